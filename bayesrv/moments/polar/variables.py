"""From the filtered channels to ZDR, PhiDP and RhoHV, with their errors.

The weather's 2 x 2 covariance is a weighted sum over the modes, less the noise's. Weights that
follow the Wiener gain give the power-weighted values. Weights that whiten the echo count more
independent samples, but assume that nothing varies across the spectrum. As for the moments, a
regression on the simulated prior chooses between them, and scales the first-order errors.
``tests/benchmarks/calibrate_polarimetry.py`` states that prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.estimate import Network, regress
from bayesrv.moments.gate.lanes import gates_last
from bayesrv.moments.gate.priors import NEPER
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.polar.filters import Filtered

N_OUTPUTS = 9
_KNEES = np.array([np.inf, 100, 3], np.float32)[:, None, None]
"""SNRs of a mode past which each set of weights whitens it."""
_ANY_RATIO = 12 * NEPER
"""The SD of the widest part of the prior on the channels' log ratio."""
ANY_PHASE = 0.9 * np.pi / 1.645
"""The SD whose 90% interval holds 90% of the circle."""


class Evidence(NamedTuple):
    """What the channels show, with the gates first."""

    centre: Float[AnyArray, "gate 3"]
    """The log of H's SNR over V's, the phase of V, and minus the log of their correlation."""
    scale: Float[AnyArray, "gate 3"]
    """Errors to first order, of the first two and of the correlation."""
    offsets: Float[AnyArray, "gate 2 2"]
    """By how much the whitening weights move the first two."""
    features: Float[AnyArray, "gate feature"]


class Variables(NamedTuple):
    """The log of H's SNR over V's, the phase of V in radians, and their correlation."""

    estimate: Float[AnyArray, "gate 3"]
    sd: Float[AnyArray, "gate 3"]


def examine(filtered: Filtered, power: Float[Array, " gate"]) -> Evidence:
    """`power` is that of the reference, in H."""
    (h, v), (echo, noise), leak = filtered.modes, filtered.response, filtered.leak
    cross = h[:, 0] * v[:, 1] - h[:, 1] * v[:, 0]
    products = jnp.stack([(h * h).sum(1), (v * v).sum(1), (h * v).sum(1), cross])
    products = products.at[:2].add(-noise)
    echo = echo[np.array([0, 1, 2, 2])]
    own, other = power * (echo[0] + echo[1]) / 2, leak.mean(axis=0)
    rest = noise.mean(axis=0) + other + 1e-20
    gain = jnp.maximum(power * echo[2], 0) / (own + rest)
    weights = gain / (1 + own / rest / _KNEES)
    weights /= jnp.maximum((weights * own).sum(axis=1, keepdims=True), 1e-20)

    def summed(values: Array) -> Array:
        return (weights * values[..., None, :, :]).sum(axis=-2)

    # The leak's own 2 x 2 matrix shows in the modes that hold little echo. Its prior is 1.
    unit = np.array([1, 1, 0, 0], "f4")[:, None, None]
    leak, response = leak[np.array([0, 1, 0, 1])], summed(echo) + 1e-20
    first = summed(products - unit * leak) / response
    look = other / (own + rest) ** 2
    known = 1 + (look * other).sum(axis=0)
    excess = (look * (products - unit * leak - first[:, :1] * echo)).sum(axis=1) / known
    matrix = (first - excess[:, None] * summed(leak) / response) / power

    # Variances to first order: of the echo with itself, with the rest, and of the rest.
    alone, mixed, chance = ((weights**2 * x).sum(axis=1) for x in (own**2, own * rest, rest**2))
    chance += summed(other) ** 2 / known
    apart = jnp.maximum(1 - power * summed(echo[2]), 0)
    powers = (matrix[:2] + jnp.sqrt(matrix[:2] ** 2 + chance)) / 2 + 1e-12
    ratio, phase = jnp.log(powers[0] / powers[1]), jnp.arctan2(matrix[3], matrix[2])
    size = jnp.hypot(matrix[2], matrix[3]) / jnp.sqrt(powers[0] * powers[1])
    mixed, chance = mixed * (1 / powers).sum(axis=0), chance * (1 / powers**2).sum(axis=0)
    blur = jnp.sqrt(chance / 2 + (1 - size.clip(0, 1)) * mixed + apart**2 * alone + 1e-8)
    loss = ((1 - size) + jnp.sqrt((1 - size) ** 2 + blur**2)) / 2
    typical = jnp.minimum(jnp.exp(jnp.log(loss + 1e-5).mean(axis=0)), 0.9)
    unlike = (1 - (1 - typical) ** 2 + apart[0]) * alone[0]
    ratio_sd = jnp.sqrt(2 * unlike + 2 * mixed[0] + chance[0])
    phase_sd = jnp.minimum(ratio_sd / (2 * (1 - typical)), ANY_PHASE)
    size_sd = jnp.minimum(jnp.sqrt(2 * typical**2 * alone[0] + blur[0] ** 2), 0.3)

    turns = (phase[1:] - phase[0] + np.pi) % (2 * np.pi) - np.pi
    offsets = jnp.stack([ratio[1:] - ratio[0], turns])
    scores = jnp.abs(offsets / jnp.stack([ratio_sd, phase_sd])[:, None]).reshape(4, -1)
    lost = 1 - noise[0].mean(axis=0)
    sizes = {
        "variance from the echo": alone,
        "from echo with noise": mixed + 1e-7,
        "from noise": chance + 1e-9,
        "decorrelation": loss + 1e-5,
        "decorrelation by the filter": apart + 1e-4,
        "offsets in SDs": scores + 0.3,
        "leak": summed(other)[0] + 1e-4,
        "information on the leak": known,
        "ratio of the channels": jnp.abs(ratio[0]) + 0.3,
    }
    contrasts = {
        "decorrelation in SDs": (1 - size) / blur,
        "correlation": size,
        "width off the table": filtered.misfit,
        "noise filtered out": lost,
        "power over the reference": jnp.log(powers[0, 0]),
    }
    features = (
        jnp.log(jnp.vstack([*sizes.values()])),
        jnp.arcsinh(jnp.vstack([*contrasts.values()])),
    )
    return Evidence(
        centre=jnp.stack([ratio[0], phase[0], -jnp.log1p(-typical)], axis=1),
        scale=jnp.stack([ratio_sd, phase_sd, size_sd], axis=1),
        offsets=jnp.moveaxis(offsets, -1, 0),
        features=jnp.concatenate(features).T,
    )


def calibrate(network: Network, evidence: Evidence) -> Variables:
    """Apply the regression."""
    out, centre = regress(network, evidence.features), evidence.centre
    offset_weights, decorrelation, log_sds, favour = jnp.split(out, [4, 5, 8], axis=1)
    moved = centre[:, :2] + (offset_weights.reshape(-1, 2, 2) * evidence.offsets).sum(axis=2)
    # The filters were fitted to H, and so favour it.
    moved = jnp.asarray(moved).at[:, 0].add(favour[:, 0] * evidence.scale[:, 0])
    size = jnp.exp(-centre[:, 2] * jnp.exp(decorrelation[:, 0]))
    sd = (jnp.exp(log_sds) * evidence.scale).at[:, 1].min(ANY_PHASE)
    # Where a channel's power drowns in what is subtracted, only the prior bounds the ratio.
    trust = 1 / (1 + (sd[:, 0] / _ANY_RATIO) ** 2)
    estimate = jnp.column_stack([moved, size]).at[:, 0].multiply(trust)
    return Variables(estimate, sd.at[:, 0].multiply(jnp.sqrt(trust)))


@stage("network")
def variables_of(network: Network, filtered: Filtered, power: Float[Array, " gate"]) -> Variables:
    """From `filtered` channels with the gates first."""
    return calibrate(network, examine(gates_last(filtered), power))
