"""Solvers for one small problem, and the way to run them over a batch.

This is the only module that imports jaxopt, which is no longer maintained.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float
from threadpoolctl import threadpool_limits

from bayesrv.compiling import jit as jit
from bayesrv.compiling import tracing

_STEP_LENGTHS = (1.5, 1.0, 0.6, 0.3, 0.1, 0.02, 0.0)


class Solution(NamedTuple):
    """Where a solver stopped, and whether that is a minimum."""

    x: Float[Array, " x"]
    converged: Bool[Array, ""]


def least_squares(
    residual: Callable[[Array], Array], start: Float[Array, " x"]
) -> Float[Array, " x"]:
    """Minimise ``sum(residual(x)**2)`` by Levenberg-Marquardt. Scale `x` to errors near 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from jaxopt import LevenbergMarquardt

    solver = LevenbergMarquardt(
        residual,
        damping_parameter=1e-3,
        solver=lambda product, vector, ridge, **_: solve_small(
            jax.jacfwd(product)(vector) + ridge * jnp.eye(vector.size, dtype=vector.dtype), vector
        ),
    )
    # `solver.run` would compile the step twice.
    found, _ = jax.lax.while_loop(
        lambda now: (now[1].error > 1e-3) & (now[1].iter_num < 30),
        lambda now: tuple(solver.update(*now)),
        (start, solver.init_state(start)),
    )
    return jnp.where(jnp.isfinite(found).all(), found, start)


def solve_small(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Array:
    """Solve a positive definite system of a few unknowns by elimination, which XLA can fuse."""
    size = len(matrix)
    rows = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where(jnp.arange(size)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, size:].reshape(right.shape)


def best_step(cost: Callable[[Array], Array], dtype: Any) -> Float[Array, ""]:
    """The length of step, from a short list, with the least `cost(length)`; 0 if none helps."""
    lengths = jnp.asarray(_STEP_LENGTHS, dtype)
    costs = jax.vmap(cost)(lengths)
    return lengths[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]


def backtrack(cost: Callable[[Array], Array], dtype: Any) -> tuple[Array, Array]:
    """A length of step of at most 1, and its `cost`; 0 if none helps.

    It halves the step for as long as that lowers the cost, or the cost is above that at 0. For a
    dear `cost` and steps that are mostly good, this is cheaper than `best_step`.
    """

    def halve(state: tuple) -> tuple:
        trial, best, least, _ = state
        value = cost(trial)
        better = (trial == 0) | (value < least)
        best, least = jnp.where(better, trial, best), jnp.where(better, value, least)
        going = (trial == 0) | (better | (best == 0)) & (trial > 0.02)
        return jnp.where(trial == 0, 1, trial / 2), best, least, going

    zero = jnp.zeros((), dtype)
    return jax.lax.while_loop(lambda state: state[3], halve, (zero, zero, zero, True))[1:3]


def descend(
    cost: Callable[[Array], Array],
    newton: Callable[[Array], tuple[Array, Array]],
    start: Float[Array, " x"],
    *,
    max_steps: int,
) -> Solution:
    """Minimise a negative log density by Newton-like steps with a line search.

    `newton(x)` gives the step and its squared length in posterior SDs. The search ends when that
    is negligible or when rounding stops all progress; within one SD counts as converged.
    """

    def advance(state: tuple) -> tuple:
        x, _, _, count = state
        step, distance = newton(x)
        length = best_step(lambda t: cost(x + t * step), x.dtype)
        moved = jnp.where(length > 0, x + length * step, x)
        return moved, distance, (length > 0) & (distance > 1e-3), count + 1

    state = start, jnp.asarray(jnp.inf, start.dtype), jnp.asarray(True), 0
    x, distance, _, _ = jax.lax.while_loop(lambda s: s[2] & (s[3] < max_steps), advance, state)
    return Solution(x, distance < 1)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of a factorisation a loop on CPUs, and leave it batched elsewhere.

    A batched LAPACK call holds one of XLA's threads while it waits for the others. Two such calls
    at once on two cores wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))

    @functools.wraps(function)
    def choose(*arrays: Array) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=function)

    return choose


@one_at_a_time
def ridge_root(rows: Float[Array, "row n"]) -> Float[Array, "n n"]:
    """`inverse_root` of ``1 + rows.T @ rows``, by QR: the product would square the condition."""
    eye = jnp.eye(rows.shape[1], dtype=rows.dtype)
    return solve_triangular(jnp.linalg.qr(jnp.concatenate([rows, eye]), mode="r"), eye)


@one_at_a_time
def inverse_root(precision: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A triangular `root` with ``root @ root.T`` the inverse of a positive definite matrix.

    The matrix is scaled to a unit diagonal first, so that the jitter which guards against
    rounding is relative to each element.
    """
    scale = jax.lax.rsqrt(jnp.diagonal(precision))
    eye = jnp.eye(len(precision), dtype=precision.dtype)
    unit = precision * scale[:, None] * scale + 4 * jnp.finfo(precision.dtype).eps * eye
    factor = jax.lax.linalg.cholesky(unit, symmetrize_input=False)
    return scale[:, None] * solve_triangular(factor, eye, lower=True).T


def without_blas_threads(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a compiled `function` with BLAS on one thread, as its own only slow small matrices."""
    if tracing(arguments):
        return function(*arguments)
    # JAX takes its LAPACK from SciPy, and only a library that is loaded can be limited.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        return jax.block_until_ready(function(*arguments))


def map_blocks(
    function: Callable[..., Any], batch: tuple[int, ...], *arrays: Any, chunk: int
) -> Any:
    """Apply `function` to blocks of at most `chunk` elements of the leading axes `batch`.

    It takes and returns arrays with one leading axis. Blocks bound the memory, and spare most
    elements the wait for the slowest. Matrix products keep full precision, which GPUs would
    otherwise trade for speed.
    """
    size = math.prod(batch)
    n_chunks = max(-(-size // chunk), 1)
    width = max(-(-size // n_chunks), 1)

    def split(array: Array) -> Array:
        flat = array.reshape(size, *array.shape[len(batch) :])
        # Repeating the last element fills the last chunk, so that one shape is compiled.
        last = flat[-1:] if size else jnp.ones((1, *flat.shape[1:]), flat.dtype)
        filled = jnp.concatenate([flat, jnp.repeat(last, n_chunks * width - size, axis=0)])
        return filled.reshape(n_chunks, width, *flat.shape[1:])

    def join(array: Array) -> Array:
        shape = array.shape[2:]
        return array.reshape(n_chunks * width, *shape)[:size].reshape((*batch, *shape))

    with jax.default_matmul_precision("highest"):
        blocks = jax.lax.map(lambda parts: function(*parts), jax.tree.map(split, arrays))
    return jax.tree.map(join, blocks)


def map_batch(
    function: Callable[..., Any], batch: tuple[int, ...], *arrays: Any, chunk: int
) -> Any:
    """Apply `function` of one element over the leading axes `batch`, `chunk` at a time."""

    def run(*parts: Any) -> Any:
        if len(jax.tree.leaves(parts)[0]) != 1:
            return jax.vmap(function)(*parts)
        # Without vmap, a branch that is not taken costs nothing.
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], parts)))

    return map_blocks(run, batch, *arrays, chunk=chunk)
