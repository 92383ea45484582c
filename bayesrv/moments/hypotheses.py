"""Weather, clutter, both or neither: one fit of a gate from its fits with and without clutter.

The two fits' evidence is that of Gaussian spectra. Real weather has second peaks that the clutter's
forms will take, and real clutter has skirts that pass for weather. So the probabilities come from a
regression on a simulated prior that holds both, which ``tests/benchmarks/calibrate_clutter.py``
states.
"""

import jax
import numpy as np
from scipy.special import logit, softmax

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate import AnyArray, ground
from bayesrv.moments.gate.estimate import Network, regress, stored_network
from bayesrv.moments.gate.priors import IN_THE_RUNNING, NEGLIGIBLE, RULED_OUT, Priors
from bayesrv.moments.gate.results import GateFit
from bayesrv.status import Status

WEATHER, CLUTTER = np.array([[1, 1, 0, 0], [0, 1, 1, 0]])
"""Which of the four hypotheses hold each."""
_NATS = 4.0
"""For each unit of the network's outputs, so that they span all odds that matter."""


def describe(engine: Engine, count: AnyArray, without: GateFit, with_: GateFit) -> np.ndarray:
    """(gate, feature) what the two fits of `count` pulses show, in units free of the radar."""
    priors, grids = engine.priors, engine.grids
    assert priors.clutter_width is not None
    core, reach = priors.clutter_width, engine.clutter_reach
    logs = np.array([without.log_echo, with_.log_echo, with_.log_empty, without.log_empty], float)
    first, second = np.triu_indices(len(logs), 1)
    odds = (logs[first] - logs[second]).clip(-1e4, 1e4)
    clutter_power = with_.state.clutter + 0.5
    sizes = {
        "pulses": count,
        "core over resolution": core / grids.resolution,
        "core over alias spacing": core / grids.separation,
        "skirt over core": reach / core,
        "clutter": clutter_power,
        "clutter over echo": clutter_power / with_.state.power,
        "echo under clutter over echo without": np.exp(with_.moments[:, 0] - without.moments[:, 0]),
        "residual at rest": without.at_rest + 1,
    }
    each = (_sizes_of(fit, core, reach) for fit in (without, with_))
    values = *sizes.values(), *(value for named in each for value in named.values())
    orders = np.log(np.maximum(np.broadcast_arrays(*values), 1e-9))
    features = np.arcsinh(odds), orders, ground.FORMS[with_.state.form].T ** 0.25
    return np.nan_to_num(np.concatenate(features).T).astype(np.float32)


def _sizes_of(fit: GateFit, core: float, reach: float) -> dict[str, AnyArray]:
    """The features of one fit, given the widths of the clutter's core and skirt."""
    log_power, velocity, width = fit.moments.T
    sd = np.sqrt(np.einsum("gii->ig", fit.covariance))
    return {
        "speed over its error": np.abs(velocity) / sd[1] + 0.3,
        "speed over core": np.abs(velocity) / core + 0.3,
        "speed over width": np.abs(velocity) / width + 0.3,
        "width over core": width / core,
        "width over skirt": width / reach,
        "reference's width over core": fit.state.width / core,
        "error of log power": sd[0],
        "error of velocity over core": sd[1] / core,
        "relative error of width": sd[2] / width,
        "power": np.exp(log_power),
        "floor": fit.state.floor + 1,
        "chi-square": fit.chi_square + 0.1,
    }


def log_weights(network: Network, features: AnyArray) -> AnyArray:
    """(gate, hypothesis) under the default priors, up to a constant."""
    return _NATS * regress(network, features)


def merge(
    engine: Engine, count: AnyArray, without: GateFit, with_: GateFit
) -> tuple[GateFit, np.ndarray]:
    """One fit from the two of the same gates of `count` pulses, and the probability of clutter.

    The moments are those of weather under clutter if that is more likely than not, or if weather
    alone is ruled out. The covariance covers the other fit in proportion to its chance.
    """
    priors, usual = engine.priors, Priors()
    logs = log_weights(stored_network("clutter"), describe(engine, count, without, with_))
    logs += WEATHER * (logit(priors.echo_probability) - logit(usual.echo_probability))
    logs += CLUTTER * (logit(priors.clutter_probability) - logit(usual.clutter_probability))
    failed = np.isnan(with_.log_echo + with_.moments.sum(axis=1))
    clear, under, alone, none = softmax(np.where(failed[:, None] * CLUTTER, -np.inf, logs), 1).T
    probability, cluttered = under + alone, under > np.where(clear < RULED_OUT, clear, 0.5)

    def pick(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(cluttered.reshape(-1, *[1] * (a.ndim - 1)), b, a)

    best, other = jax.tree.map(pick, without, with_), jax.tree.map(pick, with_, without)
    rival = np.where(cluttered, clear, under) / (clear + under)
    # A rival without weather speaks of its power only; one at another alias lowers the odds.
    gap = other.moments - best.moments
    apart = np.abs(gap[:, 1]) > engine.grids.separation
    second = np.where(apart, 0, rival)
    scale = np.sqrt(np.stack([np.where(cluttered, clear, probability), second, second], 1))
    kept = np.sqrt(np.maximum(1 - scale**2, 0))
    added = np.nan_to_num(other.covariance + gap[:, :, None] * gap[:, None])
    covariance = best.covariance * kept[:, :, None] * kept[:, None]
    covariance += added * scale[:, :, None] * scale[:, None]
    # An echo is surely there, and may be the ground's or the weather's.
    weather = clear + under * (with_.log_odds > NEGLIGIBLE)
    either = (weather >= RULED_OUT) & (alone > IN_THE_RUNNING)
    flags = (probability > 0.5) * (Status.CLUTTER.value + either * Status.UNDETERMINED.value)
    merged = best._replace(
        covariance=covariance,
        log_probability=best.log_probability + np.log1p(-rival * apart)[:, None],
        log_echo=np.log(clear + under) - logit(priors.echo_probability),
        log_empty=np.log(alone + none),
        status=best.status | flags,
        clutter=with_.clutter,
    )
    return merged, probability
