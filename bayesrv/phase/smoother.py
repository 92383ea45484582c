"""The Gaussian posterior of a phase profile, by a Kalman filter and its backward pass.

With unit Ornstein-Uhlenbeck processes x, w and d, and with all prior means taken out,

    rise[i] = slow[i] x[i] + fast[i] w[i]                      (of the phase, across gate i)
    propagation[i] = rise[0] + ... + rise[i - 1] + rise[i] / 2
    measured[i] = system + propagation[i] + backscatter[i] d[i] + noise.

The state is (system, propagation up to the near edge of the gate, x, w, d). The backward pass
carries the gradient and the curvature of the log likelihood of the gates beyond, so that no
matrix is inverted and a gate without data needs no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrv.phase.windows import Gates

SYSTEM, PATH, SLOW, FAST, BACKSCATTER = range(5)
Vector = Float[Array, "state ray"]
Matrix = Float[Array, "state state ray"]


class Chain(NamedTuple):
    """The linear model. Amplitudes are in degrees."""

    slow: Gates
    fast: Gates
    backscatter: Gates
    precision: Gates
    """Of the noise; 0 where nothing was measured."""
    keep: Float[Array, "gate 3 ray"]
    """Correlations of x, w and d with their values in the next gate."""


class Smoothed(NamedTuple):
    """The posterior at each gate. In the state, `PATH` is now taken to the gate's centre."""

    mean: Float[Array, "state gate ray"]
    variance: Float[Array, "state gate ray"]
    slow_with_fast: Gates
    """The covariance of x and w."""
    surprise: Gates
    """The gate's phase, less what all the other gates predict, over the SD of that difference."""


class _Filtered(NamedTuple):
    """The state given the gates before, and what this gate's phase adds."""

    mean: Vector
    covariance: Matrix
    gain: Vector
    miss: Float[Array, " ray"]
    weight: Float[Array, " ray"]
    """One over the variance of `miss`."""


def smooth(chain: Chain, measured: Gates, system_sd: Float[Array, " ray"]) -> Smoothed:
    """The posterior given `measured`, which must be finite."""
    past = _filter(chain, measured, system_sd)

    def backward(carry: tuple[Vector, Matrix], step: tuple[Chain, _Filtered]) -> tuple:
        gate, before = step
        carry, surprise = _step_back(*carry, gate, before)
        gradient, curvature = carry
        mean = before.mean + _times(before.covariance, gradient)
        # Columns of the covariance of the state with the five quantities that are reported.
        cross = _to_centre(gate, before.covariance)
        pulled = _times(cross.swapaxes(0, 1)[:, :, None], curvature)
        prior = _to_centre(gate, cross.swapaxes(0, 1))
        explained = _times(pulled.swapaxes(0, 1), cross.swapaxes(0, 1))
        variance = jnp.stack([prior[k, k] for k in range(5)]) - explained
        both = prior[SLOW, FAST] - _times(pulled[SLOW], cross[FAST])
        return carry, (_to_centre(gate, mean), jnp.maximum(variance, 0), both, surprise)

    end = jnp.zeros_like(past.mean[0]), jnp.zeros_like(past.covariance[0])
    found: tuple[Array, ...] = jax.lax.scan(backward, end, (chain, past), reverse=True)[1]
    mean, variance, both, surprise = found
    return Smoothed(mean.swapaxes(0, 1), variance.swapaxes(0, 1), both, surprise)


def covariance_of(
    chain: Chain, system_sd: Float[Array, " ray"], slow: Gates, fast: Gates
) -> Float[Array, "gate gate ray"]:
    """The posterior covariance of ``slow x + fast w`` between all gates."""
    past = _filter(chain, jnp.zeros_like(slow), system_sd)
    index = jnp.arange(len(slow))

    def backward(carry: tuple, step: tuple) -> tuple:
        # Column j of `later` turns a covariance with this gate's state into one with gate j's sum.
        (curvature, later), (gate, before, number, a, b) = carry, step
        (_, curvature), _ = _step_back(jnp.zeros_like(before.mean), curvature, gate, before)
        later = _move_back(gate, later)
        later -= _row(gate)[:, None] * _times(later, before.gain)
        row = jnp.zeros_like(before.mean).at[SLOW].set(a).at[FAST].set(b)
        cross = _times(before.covariance, row)
        later = later.at[:, number].set(row - _times(curvature, cross))
        return (curvature, later), _times(later, cross)

    end = jnp.zeros_like(past.covariance[0]), jnp.zeros((5, *slow.shape), slow.dtype)
    upper: Array = jax.lax.scan(backward, end, (chain, past, index, slow, fast), reverse=True)[1]
    return jnp.where((index[:, None] <= index)[..., None], upper, upper.swapaxes(0, 1))


def _filter(chain: Chain, measured: Gates, system_sd: Float[Array, " ray"]) -> _Filtered:
    identity = jnp.eye(5, dtype=measured.dtype)[..., None]

    def forward(state: tuple[Vector, Matrix], step: tuple[Chain, Array]) -> tuple:
        (mean, covariance), (gate, phase) = state, step
        row = _row(gate)
        cross = _times(covariance, row)
        weight = gate.precision / (1 + gate.precision * _times(cross, row))
        gain, miss = cross * weight, phase - _times(mean, row)
        after = covariance - cross[:, None] * cross * weight
        moved = _move(gate, _move(gate, after).swapaxes(0, 1)) + identity * (1 - _kept(gate) ** 2)
        state = _move(gate, mean + gain * miss), moved
        return state, _Filtered(mean, covariance, gain, miss, weight)

    one = jnp.ones_like(measured[0])
    variances = jnp.stack([system_sd**2 * one, 0 * one, one, one, one])
    return jax.lax.scan(forward, (0 * variances, identity * variances), (chain, measured))[1]


def _step_back(
    gradient: Vector, curvature: Matrix, gate: Chain, before: _Filtered
) -> tuple[tuple[Vector, Matrix], Array]:
    """Add one gate to the log likelihood of those beyond it; also give that gate's surprise."""
    gradient = _move_back(gate, gradient)
    curvature = _move_back(gate, _move_back(gate, curvature).swapaxes(0, 1))
    row, pulled = _row(gate), _times(curvature, before.gain)
    residual = before.miss * before.weight - _times(gradient, before.gain)
    variance = before.weight + _times(pulled, before.gain)
    curvature += row[:, None] * row * variance - (row[:, None] * pulled + pulled[:, None] * row)
    return (gradient + row * residual, curvature), residual / jnp.sqrt(variance + 1e-20)


def _times(array: Array, vector: Vector) -> Array:
    """The product along the first axis, written out so that it fuses with its neighbours."""
    return sum((array[k] * vector[k] for k in range(1, 5)), array[0] * vector[0])


def _row(gate: Chain) -> Vector:
    """What the measured phase is of the state."""
    one = jnp.ones_like(gate.slow)
    return jnp.stack([one, one, gate.slow / 2, gate.fast / 2, gate.backscatter])


def _kept(gate: Chain) -> Vector:
    return jnp.concatenate([jnp.ones_like(gate.keep[:2]), gate.keep])


def _with_rise(gate: Chain, state: Array, share: float) -> Array:
    rise = share * (gate.slow * state[SLOW] + gate.fast * state[FAST])
    is_path = (jnp.arange(5) == PATH).reshape(5, *[1] * rise.ndim)
    return state + is_path * rise


def _to_centre(gate: Chain, state: Array) -> Array:
    return _with_rise(gate, state, 0.5)


def _along_first(vector: Vector, like: Array) -> Array:
    return vector if like.ndim == 2 else vector[:, None]


def _move(gate: Chain, state: Array) -> Array:
    """The transition to the next gate, applied along the first axis."""
    return _along_first(_kept(gate), state) * _with_rise(gate, state, 1.0)


def _move_back(gate: Chain, state: Array) -> Array:
    """The transpose of `_move`."""
    zero = jnp.zeros_like(gate.slow)
    rise = jnp.stack([zero, zero, gate.slow, gate.fast, zero])
    return _along_first(_kept(gate), state) * state + _along_first(rise, state) * state[PATH]
