"""Sums over the neighbours of each gate, at a cost that does not grow with the window."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Gates = Float[Array, "gate ray"]


def wrapped(angle: Array, period: ArrayLike) -> Array:
    """`angle` within half a period of zero."""
    return angle - period * jnp.round(angle / period)


def one_sided_sums(values: Array, length: ArrayLike) -> tuple[Array, Array]:
    """Sums up to each gate and from it on, with weights that fall by e in `length` gates."""
    keep = jnp.exp(-1 / jnp.asarray(length, values.dtype))

    def add(total: Array, value: Array) -> tuple[Array, Array]:
        total = keep * total + value
        return total, total

    zero = jnp.zeros_like(values[0])
    return jax.lax.scan(add, zero, values)[1], jax.lax.scan(add, zero, values, reverse=True)[1]


def window_sums(length: ArrayLike, *values: Gates) -> Float[Array, "value gate ray"]:
    """Sums of each of `values` around each gate, with weights exp(-distance / length)."""
    stacked = jnp.stack(values, axis=1)
    before, after = one_sided_sums(stacked, length)
    return jnp.moveaxis(before + after - stacked, 1, 0)


def running_sum(values: Gates) -> Gates:
    """The sum up to the centre of each gate, which counts half."""
    return one_sided_sums(values, jnp.inf)[0] - values / 2


def shifted(values: Gates, gates: int) -> Gates:
    """Each gate gets the value of the one that is `gates` nearer the radar, or NaN."""
    padded = jnp.pad(values, ((abs(gates),) * 2, (0, 0)), constant_values=jnp.nan)
    return padded[abs(gates) - gates :][: len(values)]


def held(values: Gates) -> Gates:
    """`values` with each NaN replaced by the last number before it, if there is one."""

    def hold(last: Array, value: Array) -> tuple[Array, Array]:
        last = jnp.where(jnp.isnan(value), last, value)
        return last, last

    return jax.lax.scan(hold, values[0], values)[1]
