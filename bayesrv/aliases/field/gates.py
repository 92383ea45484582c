"""The spatial model at the scale of gates: heavy-tailed continuity, noise and clutter.

The velocities of two nearby gates differ by a Student t variable with three degrees of freedom,
whose tails let shear lines and vortices through. A gate of the noise class owes nothing to its
neighbours: its velocity is uniform over an interval of width `span`.

Both functions work on a tile with a margin of `HALO` cells on each side, and return its
interior. Velocities are in m/s.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrv.compiling import jit

HALO = 4
AT_REST = 0.5
"""Squared scale of the velocities of ground clutter."""
_T3_PEAK = 0.36755
# The neighbours of a gate share most of their errors, so all together they count as this many.
_INDEPENDENT_NEIGHBOURS = 4.0


class Stencil(NamedTuple):
    """The neighbours of a gate, and how closely each follows it."""

    offset: Int[ArrayLike, "neighbour 2"]
    """In rays and gates, at most `HALO`."""
    variance: Float[ArrayLike, " neighbour"]
    """Squared scale of the difference in velocity."""
    link: Float[ArrayLike, " neighbour"]
    """Probability that the two gates are related at all."""
    weight: Float[ArrayLike, " neighbour"]


def continuity(difference: Any, variance: Any) -> Any:
    """Density of a difference in velocity, given its squared scale; for JAX or NumPy arrays."""
    return _T3_PEAK / variance**0.5 / _fall(difference, 1 / variance) ** 2


def _fall(difference: Any, precision: Any) -> Any:
    """The root of the factor by which `continuity` has fallen from its peak."""
    return 1 + difference * difference * precision * (1 / 3)


def _shifted(tile: Array, offset: Array | tuple[int, int]) -> Array:
    lead = tile.ndim - 2
    start = [jnp.int32(0)] * lead + [jnp.int32(HALO + offset[0]), jnp.int32(HALO + offset[1])]
    size = (*tile.shape[:-2], tile.shape[-2] - 2 * HALO, tile.shape[-1] - 2 * HALO)
    return jax.lax.dynamic_slice(tile, start, size)


@partial(jit, tuned=False)
def support(
    velocity: Float[Array, "k ray gate"],
    belief: Float[Array, "k ray gate"],
    variance: Float[Array, "ray gate"],
    stencil: Stencil,
    period: float,
    span: float,
) -> Float[Array, "k inner_ray inner_gate"]:
    """Log Bayes factor of each candidate, from the candidates of its neighbours.

    `belief` is the probability of each candidate, and sums to less than one where a gate may be
    empty. `variance` is that of the measurement. Differences are taken modulo `period`, unless
    it is zero.
    """
    own, own_variance = _shifted(velocity, (0, 0)), _shifted(variance, (0, 0))
    turns = jnp.where(period > 0, 1 / period, 0)

    def add(total: Array, neighbour: Stencil) -> tuple[Array, None]:
        offset = jnp.asarray(neighbour.offset)
        theirs, mass = _shifted(velocity, offset), _shifted(belief, offset)
        spread = neighbour.variance + own_variance + _shifted(variance, offset)
        precision = 1 / spread

        # A loop, with the peak taken outside it, runs several times faster than broadcasting.
        def gather(nearness: Array, candidate: tuple[Array, Array]) -> tuple[Array, None]:
            gap = own - candidate[0]
            gap -= period * jnp.floor(gap * turns + 0.5)
            return nearness + candidate[1] / _fall(gap, precision) ** 2, None

        nearness, _ = jax.lax.scan(gather, jnp.zeros_like(own), (theirs, mass))
        excess = span * _T3_PEAK * jax.lax.rsqrt(spread) * nearness - mass.sum(axis=0)
        return total + neighbour.weight * jnp.log(1 + neighbour.link * excess), None

    return jax.lax.scan(add, jnp.zeros_like(own), stencil)[0]


@partial(jit, tuned=False)
def settle(
    velocity: Float[Array, "k ray gate"],
    likelihood: Float[Array, "k ray gate"],
    field: Float[Array, "ray gate"],
    trust: Float[Array, "ray gate"],
    variance: Float[Array, "ray gate"],
    background: Float[Array, "2 ray gate"],
    noise_share: Float[Array, "ray gate"],
    clutter_odds: Float[Array, "ray gate"],
    stencil: Stencil,
    span: float,
) -> Float[Array, "k+1 inner_ray inner_gate"]:
    """Posterior of each candidate given the `field` around it, then that of being weather.

    `trust` weighs each gate of the field from 0 to 1. `variance` is added to the stencil's.
    `background` holds the mean and the squared scale of a prediction from further away, which
    gives way as neighbours appear. `noise_share` is the prior of the noise class, and
    `clutter_odds` the prior odds of a target at rest.
    """
    tiles = (velocity, likelihood, variance, background, noise_share, clutter_odds)
    own, likelihood, variance, background, noise_share, clutter_odds = (
        _shifted(tile, (0, 0)) for tile in tiles
    )

    def add(sums: tuple[Array, ...], neighbour: Stencil) -> tuple[tuple[Array, ...], None]:
        offset = jnp.asarray(neighbour.offset)
        weight = neighbour.weight * _shifted(trust, offset)
        precision = 1 / (neighbour.variance + variance)
        fall = jnp.log(_fall(own - _shifted(field, offset), precision))
        return (sums[0] + weight * fall, sums[1] + weight * precision, sums[2] + weight), None

    start: tuple[Array, ...] = (jnp.zeros_like(own), *[jnp.zeros_like(variance)] * 2)
    (fall, precision, count), _ = jax.lax.scan(add, start, stencil)
    peak = _T3_PEAK * jnp.sqrt((precision + 1e-9) / (count + 1e-9))
    score = count * jnp.log(peak) - 2 * fall
    weight = 1 / (1 + 2 * count)
    score += weight * jnp.log(continuity(own - background[0], background[1] + variance))
    count += weight
    # The mean log density says how well the best candidate fits; the others fall short of it by
    # the evidence of several neighbours.
    score = jnp.where(likelihood > 0, score / count, -1e4)
    best = score.max(axis=0)
    density = jnp.exp(best + jnp.clip(count, 1, _INDEPENDENT_NEIGHBOURS) * (score - best))
    weather = likelihood * (1 - noise_share) * density
    joint = weather + likelihood * (noise_share / span + clutter_odds * continuity(own, AT_REST))
    total = jnp.maximum(joint.sum(axis=0), 1e-30)
    return jnp.concatenate([joint, weather.sum(axis=0, keepdims=True)]) / total
