"""Running a stage of the fit on the gates that are due.

A stage is a pure JAX function of a schedule's tables and of some gates' arrays. The gates that are
due are gathered into dense batches, so a gate costs only the stages that it needs, on a CPU and on
a GPU alike. No stage branches from gate to gate.

Given NumPy arrays, the gathering is done on the host and each stage is compiled once for a
schedule. Inside a trace the same steps become part of the caller's program.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bayesrv.compiling import call_by_name, kinds
from bayesrv.moments.gate import AnyArray

Carry = TypeVar("Carry")
_BATCH = 64
"""Gates in a batch: so few that their arrays stay in a core's cache."""
_BATCHES_A_CALL = 8
_MOVED_ENTRIES, _RESIDENT_ENTRIES = 2**18, 2**21
"""Of the gates' matrices: in one call that takes or gives them, and on the device at a time."""
_ALIGNMENT = 64
"""Bytes. A CPU reads arrays that start at a multiple of this without copying them."""
_SINGLE = {"f": np.float32, "c": np.complex64, "i": np.int32, "b": np.bool_}


@dataclass(frozen=True, repr=False)
class Stage:
    """``function(*shared, *arrays, *options)``, whose arrays and results have the gates first."""

    function: Callable[..., Any]
    shared: tuple[str, ...]
    """The names of the tables that it takes."""
    one_gate: bool
    """Whether it is written for a single gate, as is all that builds or factorises a matrix."""
    moves_matrices: bool
    """Whether it takes or gives one for each gate, other than `Resident` ones."""
    options: tuple = ()

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}{self.options}"

    def given(self, *options: Any) -> "Stage":
        """With these last arguments, for each choice of which it is compiled."""
        return replace(self, options=options)


def stage(
    *shared: str, one_gate: bool = False, moves_matrices: bool = False
) -> Callable[[Callable[..., Any]], Stage]:
    """Make a `Stage` of a function."""
    return lambda function: Stage(function, shared, one_gate, moves_matrices)


class Resident(NamedTuple):
    """Arrays that stay on the device for several stages, which fetch their own rows of them."""

    arrays: Any


class Runner:
    """Runs stages for dwells of `n_pulses`, with the `shared` tables that they name."""

    def __init__(self, n_pulses: int, **shared: Any) -> None:
        self.n_pulses = n_pulses
        # A caller's trace must not leave its tracers in an object that outlives it.
        with jax.ensure_compile_time_eval():
            self.shared = jax.device_put(shared)
        self._kinds = {name: repr(kinds(tables)) for name, tables in self.shared.items()}

    def __call__(
        self,
        stage: Stage,
        due: Bool[AnyArray, "gate *case"],
        *arrays: Any,
        case: AnyArray | None = None,
        otherwise: Any = None,
    ) -> Any:
        """The stage's results where `due`, and elsewhere `otherwise` or else zeros.

        `due` may have a second axis, such as of aliases. `case` has the same shape, and is the
        stage's last array. With nothing due on the host, the result is just `otherwise`.
        """
        cases = () if case is None else (case.reshape(-1),)
        if isinstance(due, np.ndarray):
            return self._from_the_host(stage, due, arrays, cases, otherwise)
        return self._in_a_trace(stage, due, arrays, cases, otherwise)

    def _from_the_host(
        self, stage: Stage, due: np.ndarray, arrays: tuple, cases: tuple, otherwise: Any
    ) -> Any:
        index, parts = np.flatnonzero(due), []
        if index.size == 0:
            return otherwise
        (batch, capacity), shared = self._sizes(stage), self._tables(stage)
        for start in range(0, index.size, capacity):
            chosen = index[start : start + capacity]
            padded = np.append(chosen, chosen[-1:].repeat(-chosen.size % batch))
            rows = padded // math.prod(due.shape[1:])
            given = [a if isinstance(a, Resident) else _gathered(a, rows, capacity) for a in arrays]
            given += _gathered(cases, padded, capacity)
            if start == 0:
                name = stage, batch, kinds(given), *(self._kinds[name] for name in stage.shared)
            arguments = shared, given, _gathered(rows, np.arange(rows.size), capacity)
            function = partial(_in_batches, stage, batch)
            parts.append(call_by_name(name, function, *arguments, np.int32(chosen.size)))
        # Only now are the results awaited, so the device has had no pause between calls.
        found = jax.tree.map(lambda *a: _joined(a, index.size), *parts)
        return _scattered(found, index, due.shape, otherwise)

    def _in_a_trace(
        self, stage: Stage, due: Array, arrays: tuple, cases: tuple, otherwise: Any
    ) -> Any:
        batch, order = min(self._sizes(stage)[0], due.size), jnp.argsort(~due.ravel())
        padded = jnp.pad(order, (0, -due.size % batch), mode="edge")
        given = [*map(Resident, arrays), *(values[padded] for values in cases)]
        rows = padded // math.prod(due.shape[1:])
        with jax.default_matmul_precision("highest"):
            found = _in_batches(stage, batch, self._tables(stage), given, rows, due.sum())
        place = jnp.argsort(order).reshape(due.shape)
        found = jax.tree.map(lambda a: a[place], found)
        zeros = jax.tree.map(jnp.zeros_like, found)
        return choose(due, found, zeros if otherwise is None else otherwise)

    def _tables(self, stage: Stage) -> tuple:
        return tuple(self.shared[name] for name in stage.shared)

    @property
    def most_matrices(self) -> int:
        """Gates with a matrix each that may be `resident` together."""
        return max(_RESIDENT_ENTRIES // self.n_pulses**2, 1)

    def resident(self, arrays: Any, count: int) -> Resident:
        """The arrays of `count` gates, which hold matrices too large to gather for each stage."""
        padded = _gathered(arrays, np.arange(count), self.most_matrices)
        return Resident(padded if jax.default_backend() == "cpu" else jax.device_put(padded))

    def with_tables(self, **more: Any) -> "Runner":
        """With these tables too, or in place of others."""
        return Runner(self.n_pulses, **self.shared | more)

    def _sizes(self, stage: Stage) -> tuple[int, int]:
        """Gates in a batch, and in a call."""
        batch = max(_BATCH >> (self.n_pulses // 129).bit_length(), 1)
        capacity = _BATCHES_A_CALL * batch
        if stage.moves_matrices:
            batch = capacity = max(min(batch, _MOVED_ENTRIES // self.n_pulses**2), 1)
        # On a CPU one matrix at a time stays in the cache. It also avoids batched LAPACK calls,
        # two of which can deadlock XLA's threads.
        return 1 if stage.one_gate and jax.default_backend() == "cpu" else batch, capacity


def namespace(array: AnyArray) -> Any:
    """NumPy for arrays on the host, and `jax.numpy` inside a trace."""
    return array.__array_namespace__()


def choose(first: AnyArray, one: Any, other: Any) -> Any:
    """Of two trees with the gates first, `one` for the gates marked in `first`."""
    where = namespace(first).where

    def pick(a: AnyArray, b: AnyArray) -> AnyArray:
        return where(first.reshape(first.shape + (1,) * (a.ndim - first.ndim)), a, b)

    return jax.tree.map(pick, one, other)


def while_due(
    advance: Callable[[AnyArray, Carry], tuple[AnyArray, Carry]],
    due: AnyArray,
    carry: Carry,
    most: int,
) -> Carry:
    """Repeat ``due, carry = advance(due, carry)`` while any gate is due, at `most` so often."""
    if isinstance(due, np.ndarray):
        for _ in range(most):
            if due.any():
                due, carry = advance(due, carry)
        return carry
    start: tuple = 0, due, carry
    return jax.lax.while_loop(
        lambda now: (now[0] < most) & now[1].any(),
        lambda now: (now[0] + 1, *advance(now[1], now[2])),
        start,
    )[2]


def _in_batches(
    stage: Stage, batch: int, shared: tuple, arrays: list, rows: Array, count: Array
) -> Any:
    """The stage on the first `count` rows of `arrays`, or those `rows` of the resident ones."""

    def function(*arrays: Any) -> Any:
        return stage.function(*shared, *arrays, *stage.options)

    def one_gate(*arrays: Any) -> Any:
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arrays)))

    @jax.jit
    def results_from(start: Array) -> Any:
        def fetch(array: Array, start: Array = start) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, batch, allow_negative_indices=False)

        def fetch_rows(array: Array) -> Array:
            return fetch(array, rows[start]) if batch == 1 else jnp.asarray(array)[fetch(rows)]

        given = [
            jax.tree.map(fetch_rows, a.arrays)
            if isinstance(a, Resident)
            else jax.tree.map(fetch, a)
            for a in arrays
        ]
        if not stage.one_gate:
            return function(*given)
        return one_gate(*given) if batch == 1 else jax.vmap(function)(*given)

    def add_batch(number: Array, results: Any) -> Any:
        def store(whole: Array, part: Array) -> Array:
            start = number * batch
            return jax.lax.dynamic_update_slice_in_dim(
                whole, part, start, 0, allow_negative_indices=False
            )

        return jax.tree.map(store, results, results_from(number * batch))

    like = results_from.eval_shape(count)
    zeros = jax.tree.map(lambda a: jnp.zeros((rows.size, *a.shape[1:]), a.dtype), like)
    return jax.lax.fori_loop(0 * count, (count + batch - 1) // batch, add_batch, zeros)


def _gathered(arrays: Any, rows: np.ndarray, capacity: int) -> Any:
    """The `rows` of each array in single precision, at the top of `capacity` rows."""

    def gather(array: np.ndarray) -> np.ndarray:
        kind, shape = np.dtype(_SINGLE[array.dtype.kind]), (capacity, *array.shape[1:])
        size = math.prod(shape) * kind.itemsize
        if array.ndim == 1:
            block = np.empty(capacity, kind)
            block[: rows.size] = array[rows]
            return block
        room = np.empty(size + _ALIGNMENT, np.uint8)
        start = -room.ctypes.data % _ALIGNMENT
        block = room[start : start + size].view(kind).reshape(shape)
        if array.dtype == kind and array.flags.c_contiguous:
            array.take(rows, axis=0, out=block[: rows.size], mode="clip")
        else:
            block[: rows.size] = array[rows]
        return block

    return jax.tree.map(gather, arrays)


def _joined(parts: tuple[Array, ...], count: int) -> np.ndarray:
    *full, last = map(np.asarray, parts)
    return np.concatenate([*full, last[: count - len(full) * len(last)]])


def _scattered(found: Any, index: np.ndarray, shape: tuple[int, ...], otherwise: Any) -> Any:
    """`otherwise` or zeros, of leading `shape`, with `found` at the flat `index`."""
    if index.size == math.prod(shape):
        return jax.tree.map(lambda new: new.reshape(shape + new.shape[1:]), found)

    def scatter(new: np.ndarray, old: np.ndarray | None = None) -> np.ndarray:
        whole = np.zeros(shape + new.shape[1:], new.dtype) if old is None else old.copy()
        whole.reshape(-1, *new.shape[1:])[index] = new
        return whole

    return jax.tree.map(scatter, found, *([] if otherwise is None else [otherwise]))
