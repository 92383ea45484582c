"""The most probable coarse path of the phase round its circle, by the Viterbi algorithm.

The path moves in whole bins. A rise is cheap where the reflectivity leads one to expect it, and a
fall is dear everywhere. A gate costs its squared distance from the path, but no more than an
outlier does. So neither clutter nor a gap can add a turn, as they do when neighbours are compared.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bayesrv.phase.windows import Gates, wrapped

BINS = 36
_MOVES = (0, 1, -1, 2, 3, 4)
_FALL_COST, _OUTLIER_COST = 7.0, 3.5
"""Minus the log probabilities of falling by a bin, and of a gate that has left the path."""
_SLACK = 6.0
"""Degrees by which weather may stray from the path, beside its noise: bins, and backscatter."""


def unwrap(
    phase: Gates,
    variance: Gates,
    rise: Gates,
    start_sd: Float[Array, " ray"],
    period: ArrayLike,
) -> tuple[Gates, Float[Array, " ray"]]:
    """The phase without wraps, NaN where it is far from the path; and where the path starts.

    `rise` is the degrees by which the phase may well rise in each gate. The path starts within
    about `start_sd` of zero.
    """
    width = jnp.asarray(period) / BINS
    centres = width * jnp.arange(BINS, dtype=phase.dtype)[:, None]
    spread = variance + _SLACK**2

    def forward(cost: Array, gate: tuple[Array, ...]) -> tuple[Array, Array]:
        measured, weight, rise_cost = gate
        ring = jnp.concatenate([cost[-max(_MOVES) :], cost, cost[:1]])
        best, chosen = cost, jnp.zeros(cost.shape, jnp.int8)
        for move in _MOVES[1:]:
            other = ring[max(_MOVES) - move :][:BINS] + (
                move * rise_cost if move > 0 else _FALL_COST
            )
            best, chosen = jnp.minimum(other, best), jnp.where(other < best, jnp.int8(move), chosen)
        misfit = weight * wrapped(measured - centres, period) ** 2
        return best + jnp.minimum(misfit, _OUTLIER_COST), chosen

    def backward(place: Array, chosen: Array) -> tuple[Array, Array]:
        move = jnp.take_along_axis(chosen, place[None] % BINS, axis=0)[0]
        return place - move, place

    weight = jnp.where(jnp.isfinite(phase), 0.5 / spread, 0)
    gates = jnp.nan_to_num(phase), weight, jnp.log1p(width / rise)
    first = wrapped(centres, period) ** 2 / (2 * (start_sd**2 + _SLACK**2))
    cost, moves = jax.lax.scan(forward, first, gates)
    origin, places = jax.lax.scan(backward, jnp.argmin(cost, axis=0), moves, reverse=True)
    start = wrapped(width * origin, period)
    path = start + width * (places - origin)
    miss = wrapped(phase - path, period)
    return jnp.where(miss**2 < 12 * spread, path + miss, jnp.nan), start
