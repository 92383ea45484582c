"""From a gate's summary to its moments and their errors, by a regression on the simulated prior.

    moments = centre + scale g(features),    SD = scale exp(h(features))

The regression is a small neural network, so it is the posterior given the summary: its estimates
are unbiased under the prior, and 1.645 of its SDs hold 90% of the errors. It sees only numbers free
of the radar's units, and corrects first-order estimates by bounded amounts, so one fit serves every
schedule. ``tests/benchmarks/calibrate.py`` states the prior.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from bayesrv.errors import BayesrvError
from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.features import Outputs
from bayesrv.moments.gate.fit import Fit
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.lanes import apart, gates_first
from bayesrv.moments.gate.priors import ANY_POWER, log_velocity_prior, profile_ratio
from bayesrv.moments.gate.results import GateFit
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.gate.summary import Summary
from bayesrv.posterior import flag
from bayesrv.status import Status

WEIGHTS = Path(__file__).with_name("calibration.npz")
SHAPES = ("free", "gaussian")
N_OUTPUTS = 22
_POOR_FIT_SCORE = 8.0
"""SDs of the reduced chi-square, whose tail is long, past which a fit is poor."""
_LEAST_TRUST = 0.75
"""The summary is of one alias only, so it may discount the evidence between them no further."""
_MATTERS = 0.1
"""A poor fit is flagged if the floor that it leaves has this share of the echo's power."""
_SCORES = np.linspace(-5, 5, 81, dtype=np.float32)[:, None]
"""SDs from a power's estimate at which its posterior under a profile is summed."""


class Network(NamedTuple):
    """A pytree of arrays."""

    low: AnyArray
    high: AnyArray
    """(feature,) the span that the fit has seen. Features are held within it."""
    first: AnyArray
    second: AnyArray
    last: AnyArray
    """(input + 1, output) weights of each layer, with the bias in the last row."""


class Calibrated(NamedTuple):
    """With the gates first."""

    moments: Float[Array, "gate 3"]
    """Log power, velocity from the reference's, and width."""
    sd: Float[Array, "gate 3"]
    correlations: Float[Array, "gate 3"]
    """Of power with velocity, power with width, and velocity with width."""
    trust: Float[Array, " gate"]
    """The power to which the Gaussian spectra's likelihoods of the aliases are raised."""


def network_for(shape: str) -> Network:
    """The fit for the prior on spectra that is named `shape`."""
    if shape not in SHAPES:
        raise BayesrvError(f"unknown shape {shape!r}; use 'free' or 'gaussian'")
    return stored_network(shape)


@cache
def stored_network(name: str) -> Network:
    """From the package's file of weights."""
    with np.load(WEIGHTS) as stored:
        return Network(*(stored[f"{name}_{part}"] for part in Network._fields))


def regress(
    network: Network, features: Float[AnyArray, "gate feature"]
) -> Float[AnyArray, "gate output"]:
    """The network's outputs, each within 3 of zero. NumPy arrays stay on the host."""
    x = 4 * ((features - network.low) / (network.high - network.low)).clip(0, 1) - 2
    tanh = x.__array_namespace__().tanh
    for layer in (network.first, network.second):
        x = (x @ layer[:-1] + layer[-1]) / 2
        x = x * (1 + tanh(x))
    return 3 * tanh((x @ network.last[:-1] + network.last[-1]) / 3)


def calibrate(network: Network, summary: Summary) -> Calibrated:
    """Apply the regression to summaries with the gates first."""
    out = Outputs.of(regress(network, summary.features))
    (log_power, shift, width), scale = summary.centre.T, summary.scale
    moments = [
        log_power + out.power * scale[:, 0] + out.surplus_weight * summary.surplus,
        shift + (out.offset_weights * summary.offsets).sum(axis=1),
        width * jnp.exp(out.width * scale[:, 2] * 2),
    ]
    sd = jnp.asarray(scale).at[:, 2].multiply(moments[2]) * jnp.exp(out.log_sds)
    # What changes sign with the spectrum's mirror image can only follow the offsets.
    leans = jnp.tanh(summary.offsets[:, :4:3] / scale[:, 1:2])
    both = 0.95 * jnp.tanh(out.power_width_correlation)
    first, partial = (
        0.9 * jnp.tanh((weights * leans).sum(axis=1))
        for weights in (out.power_velocity_correlation, out.velocity_width_correlation)
    )
    second = first * both + partial * jnp.sqrt((1 - first**2) * (1 - both**2))
    trust = jnp.exp(out.trust / 2).clip(_LEAST_TRUST)
    return Calibrated(jnp.stack(moments, axis=1), sd, jnp.stack([first, both, second], 1), trust)


@stage("grids", "network")
def estimate(grids: Grids, network: Network, fit: Fit) -> GateFit:
    """The moments of some gates, and their aliases in order."""
    found, aliases = fit.step, fit.aliases
    moments, sd, correlations, trust = calibrate(network, found.summary)
    state, likelihoods = found.state, aliases.log_likelihoods
    own = jnp.argmin(jnp.abs(aliases.velocities - found.origin[:, None]) - likelihoods, axis=1)
    origin = jnp.take_along_axis(aliases.velocities, own[:, None], 1)
    velocities = aliases.velocities - origin + (found.origin + moments[:, 1])[:, None]
    prior = log_velocity_prior(velocities, sd[:, 1:2], grids.usual_velocity, grids.max_velocity)
    ranked, velocities = _highest_first(trust[:, None] * likelihoods + prior, velocities)

    matrix = jnp.concatenate([correlations, jnp.ones_like(trust)[:, None]], axis=1)
    matrix = matrix[:, np.array([[3, 0, 1], [0, 3, 2], [1, 2, 3]])]
    chi_square = found.summary.chi_square
    poor = chi_square > 1 + _POOR_FIT_SCORE * (8 / grids.rate.size) ** 0.5
    return GateFit(
        moments=jnp.stack(
            [
                moments[:, 0] + found.log_level,
                velocities[:, 0],
                jnp.minimum(moments[:, 2], grids.max_width),
            ],
            1,
        ),
        covariance=matrix * sd[:, :, None] * sd[:, None],
        velocities=velocities,
        log_probability=ranked - logsumexp(ranked, axis=1, keepdims=True),
        log_echo=found.log_echo + logsumexp(likelihoods + prior, axis=1),
        log_empty=found.log_empty,
        at_rest=found.at_rest,
        chi_square=chi_square,
        status=flag(poor & (state.floor > _MATTERS * state.power), Status.POOR_FIT)
        | flag(~jnp.asarray(fit.settled), Status.NOT_CONVERGED),
        clutter=state.clutter,
        state=state,
    )


def _highest_first(keys: Float[Array, "gate alias"], values: Array) -> tuple[Array, Array]:
    """Both in the order of the `keys`. For so few, counting is quicker than sorting."""

    def arranged(keys: Array, values: Array) -> tuple[Array, Array]:
        earlier = np.tri(len(keys), k=-1, dtype=bool)[..., None]
        ahead = (keys > keys[:, None]) | ((keys == keys[:, None]) & earlier)
        placed = ahead.sum(axis=1, dtype="f4") == np.arange(len(keys), dtype="f4")[:, None, None]
        return jnp.where(placed, keys, 0).sum(axis=1), jnp.where(placed, values, 0).sum(axis=1)

    return gates_first(apart(arranged, keys.T, values.T))


def with_profile(fit: GateFit, power_prior: Float[np.ndarray, "gate 2"]) -> GateFit:
    """The estimates, given also what a profile says of each gate's power.

    The regression's log power is unbiased, so with its error it stands for the likelihood. Bayes'
    rule joins that to the profile, and the other moments follow through their covariance with it.
    """
    informed = power_prior[:, 1] < np.float32(ANY_POWER[1])
    index = np.flatnonzero(informed & (fit.covariance[:, 0, 0] > 0))
    moments, covariance = fit.moments.copy(), fit.covariance.copy()
    sd = np.sqrt(covariance[index, 0, 0])
    log_power = moments[index, 0] + sd * _SCORES
    weight = np.exp(-(_SCORES**2) / 2) * profile_ratio(log_power, power_prior[index].T, ANY_POWER)
    mean = np.average(_SCORES + 0 * weight, axis=0, weights=weight)
    variance = np.average((_SCORES - mean) ** 2, axis=0, weights=weight)

    slopes = covariance[index, 0] / sd[:, None]
    covariance[index] += (variance - 1)[:, None, None] * slopes[:, :, None] * slopes[:, None]
    moments[index, :2] += slopes[:, :2] * mean[:, None]
    # The width moves by a factor, so that it stays positive.
    moments[index, 2] *= np.exp(slopes[:, 2] * mean / moments[index, 2])
    return fit._replace(moments=moments, covariance=covariance)
