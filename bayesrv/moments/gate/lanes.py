"""Small tools for kernels that keep the gates on the last axis of their arrays.

A CPU then works on many gates in each instruction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrv.moments.gate import AnyArray

_COSINE = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(2 * np.pi * np.sqrt(s)), 7, (0, 0.25))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def single(array: Any) -> np.ndarray:
    """`array` in single precision, without the subnormal numbers that slow products down."""
    kind = np.complex64 if np.iscomplexobj(array) else np.float32
    return np.asarray(np.where(np.abs(array) > 1e-20, array, 0), kind, order="C")


def square(values: Any) -> Any:
    """``|values|^2``, without the square root."""
    return values.real**2 + values.imag**2


def gates_first(tree: Any) -> Any:
    """Move the last axis of every array to the front."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def gates_last(tree: Any) -> Any:
    """Move the first axis of every array to the end."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def first_max(values: Float[Array, "n ..."]) -> Array:
    """As `argmax` along the first axis, which XLA does not vectorise on a CPU."""

    def find(values: Array) -> Array:
        index = jax.lax.broadcasted_iota(jnp.float32, values.shape, 0)
        found = jnp.where(values >= values.max(axis=0), index, len(values) - 1)
        return found.min(axis=0).astype(jnp.int32)

    # Values that were computed twice could round differently, and then none would be the largest.
    return apart(find, values)


def one_hot(index: AnyArray, count: int) -> Float[Array, "count gate"]:
    """1 at each gate's `index`. A product with it fetches rows of a small table."""
    return (np.arange(count, dtype=np.int32)[:, None] == index).astype(jnp.float32)


def phasor(angle: AnyArray) -> tuple[Array, Array]:
    """Cosine and sine to single precision, several times faster than XLA's on a CPU."""

    def cosine(turns: Array) -> Array:
        squared, total = (turns - jnp.round(turns)) ** 2, jnp.float32(_COSINE[-1])
        for coefficient in _COSINE[-2::-1]:
            total = total * squared + coefficient
        return total

    turns = angle * (0.5 / np.pi)
    turns -= jnp.round(turns)
    return apart(lambda turns: (cosine(turns), cosine(turns - 0.25)), turns)


def turned(parts: Float[AnyArray, "pulse 2 gate"], angle: Float[AnyArray, "pulse gate"]) -> Array:
    """Samples, in real and imaginary `parts`, times ``exp(i angle)``."""
    cos, sin = phasor(angle)
    real, imag = parts[:, 0], parts[:, 1]
    return jnp.stack([real * cos - imag * sin, real * sin + imag * cos], axis=1)


def to_parts(samples: AnyArray) -> Float[Array, "pulse 2 gate"]:
    """From complex samples (gate, pulse)."""
    return apart(lambda z: jnp.stack([z.real.T, z.imag.T], axis=1), samples)


def from_parts(parts: Float[Array, "pulse 2 gate"]) -> Array:
    """To complex samples (gate, pulse)."""
    return jax.lax.complex(parts[:, 0].T, parts[:, 1].T)


def power_of(parts: Float[Array, "*row 2 gate"]) -> Float[Array, "*row gate"]:
    return parts[..., 0, :] ** 2 + parts[..., 1, :] ** 2


def apart(function: Callable[..., Any], *arrays: Any) -> Any:
    """``function(*arrays)``, from stored arguments to stored results.

    On a CPU, XLA would merge it with the arithmetic around it, and then repeat it at every use,
    often without vector instructions. It merges nothing across a branch.
    """
    return when(jax.lax.optimization_barrier(np.True_), function, *arrays)


def when(condition: Array, function: Callable[..., Any], *arrays: Any) -> Any:
    """``function(*arrays)`` if `condition` holds, and otherwise zeros at no cost."""
    function = jax.jit(function)
    shapes = function.eval_shape(*arrays)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda like: jax.lax.full(like.shape, 0, like.dtype), shapes)

    return jax.lax.cond(condition, function, never, *arrays)
