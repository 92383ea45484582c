"""The second channel of a batch of rays: what it adds to the moments, and the variables."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate.estimate import Network, stored_network
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import FEWEST_PULSES, NEPER
from bayesrv.moments.gate.results import GateFit
from bayesrv.moments.gate.stages import Stage
from bayesrv.moments.polar import filters
from bayesrv.moments.polar.filters import Second
from bayesrv.moments.polar.variables import ANY_PHASE, Variables, variables_of
from bayesrv.moments.rows import by_gaps, in_parts, put, take

WEAK = 10.0
"""SNR under which the noise, which differs between the channels, is much of a moment's error."""
_AT_A_TIME = 512
_UNLIKE_GROUND = np.array([5 * NEPER, ANY_PHASE, 0.2], np.float32)
"""SDs by which the variables of clutter differ from those of any weather under it."""


def blank_variables(count: int) -> Variables:
    """Of `count` gates that have none."""
    return Variables(*np.full((2, count, 3), np.nan, np.float32))


def measure(engine: Engine, gates: Gate, second: Second, fit: GateFit) -> Variables:
    """The variables of the gates that hold an echo, with the clutter of their states taken out."""
    found = blank_variables(len(gates.samples))
    if (gates.recorded * second.recorded).any():
        # Channels that are sent together are compared at the same pulses.
        both = gates.recorded * second.recorded
        gates = gates._replace(samples=gates.samples * both, recorded=both)
        second = Second(second.samples * both, both)
    count = np.minimum(gates.recorded.sum(axis=1), second.recorded.sum(axis=1))
    heard = (count >= FEWEST_PULSES) & fit.heard & np.isfinite(fit.moments[:, 1])
    states = fit.state._replace(velocity=fit.moments[:, 1])
    dense = (states.clutter > 0) | (gates.others is not None)
    setup = engine.setup()

    def measured(stage: Stage, index: np.ndarray, gates: Gate, **more: Any) -> None:
        run = setup.run.with_tables(network=_network(), **more)
        due, chosen = index >= 0, take(states, index)
        filtered = run(stage, due, gates, take(second, index), chosen)
        put(found, index, run(variables_of, due, filtered, chosen.power))

    plain = np.flatnonzero(heard & ~dense)
    masks = np.hstack([gates.recorded[plain], second.recorded[plain]]) > 0
    for group in by_gaps(masks):
        response = _response(engine, tuple(masks[group[0]].tolist()))
        for index in in_parts(plain[group], _AT_A_TIME):
            measured(filters.in_noise, index, take(gates, index), response=response)
    for index in in_parts(np.flatnonzero(heard & dense), _AT_A_TIME):
        chosen, state = take(gates, index).with_others(), take(states, index)
        strong = filters.needs_double(chosen, state)
        alike = bool((chosen.recorded == second.recorded[index]).all())
        for rows, kind in ((~strong, jnp.float32), (strong, jnp.float64)):
            if rows.any():
                measured(filters.among_others.given(kind, alike), index[rows], take(chosen, rows))
    found.sd[fit.may_be_ground] = np.hypot(found.sd[fit.may_be_ground], _UNLIKE_GROUND)
    found.sd[:, 1] = np.minimum(found.sd[:, 1], ANY_PHASE)
    return found


def combined(gates: Gate, second: Second) -> tuple[Gate, np.ndarray]:
    """H plus a multiple of V, in unit noise, and that multiple.

    Where the echo is weak it is V's regression on H, which adds the two echoes in phase. Where it
    is strong the noise hardly matters, and H is left alone, so that the moments are H's own.
    """
    count = np.maximum(gates.recorded.sum(axis=1), 1)
    echo = np.maximum(gates.mean_power - 1, 2 / np.sqrt(count))
    strongest = np.maximum(echo, Gate(*second, gates.power_prior).mean_power - 1)
    multiple = np.vecdot(second.samples, gates.samples) / (count * echo)
    multiple /= np.maximum(np.abs(multiple), 1) * (1 + (strongest / WEAK) ** 4)
    multiple *= (gates.recorded <= second.recorded).all(axis=1)
    samples = gates.samples + multiple[:, None] * second.samples * gates.recorded
    samples /= np.sqrt(1 + np.abs(multiple[:, None]) ** 2)
    return gates._replace(samples=samples), multiple


def back_to_h(fit: GateFit, multiple: np.ndarray, variables: Variables) -> None:
    """Turn the powers of `combined` gates into those of H, in place."""
    ratio, phase, size = np.nan_to_num(variables.estimate.T)
    added = multiple * np.exp(1j * phase - ratio / 2)
    whole = 1 + np.abs(added) ** 2 + 2 * size * added.real
    gain = np.maximum(whole / (1 + np.abs(multiple) ** 2), 0.5)
    fit.moments[:, 0] -= np.log(gain)
    slope = (np.abs(added) ** 2 + size * added.real) / np.maximum(whole, 0.5)
    fit.covariance[:, 0, 0] += np.nan_to_num(slope * variables.sd[:, 0]) ** 2


@lru_cache(maxsize=1)
def _network() -> Network:
    return jax.device_put(stored_network("polarimetry"))


@lru_cache(maxsize=32)
def _response(engine: Engine, recorded: tuple[bool, ...]) -> filters.Response:
    return jax.device_put(filters.make_response(engine.schedule, recorded, engine.priors))
