"""Runs the per-gate inversions over NumPy arrays of any length, in blocks of a fixed shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit

from bayesrv.inversion.gate import bands, clutter, dense, messages, tabled
from bayesrv.inversion.gate.covariance import Gate, State, first_state
from bayesrv.inversion.gate.grids import Grids, make_grids
from bayesrv.inversion.gate.model import FEWEST_PULSES, GateFit, Residual, by_gaps, square
from bayesrv.inversion.gate.search import Candidates, search
from bayesrv.inversion.gate.tables import make_tables
from bayesrv.schedule import Schedule
from bayesrv.status import Status

_WORTH_A_TABLE = 300
"""Gates with the same gaps for which tables cost less than factorising each."""
_FAINT = 3.0
"""SNR under which predicting an echo would gain little."""
_MOST_ROUNDS = 5
_TABLED, _DENSE = 256, 64
"""Gates in a block."""

_search = jax.vmap(search, in_axes=(None, 0, 0))
_building = Lock()


class Settings(NamedTuple):
    """The choices that bear on a single gate."""

    max_velocity: float | None
    max_width: float | None
    shape: str
    clutter_width: float | None
    """m/s; None to model no clutter."""
    phase_noise: float


@dataclass(frozen=True)
class Engine:
    """The inversions for one schedule. Call them with double precision enabled."""

    schedule: Schedule
    settings: Settings

    @cached_property
    def grids(self) -> Grids:
        return make_grids(self.schedule, self.settings.max_velocity, self.settings.max_width)

    @cached_property
    def ground(self) -> clutter.Ground:
        limit, widest, _, width, phase_noise = self.settings
        return clutter.make_ground(self.schedule, limit, widest, width, phase_noise)

    def blank(self, count: int) -> GateFit:
        """Fits of `count` gates that have no data."""
        n_aliases = self.grids.ranks.size

        def full(value: float, *shape: int) -> np.ndarray:
            return np.full((count, *shape), value, np.float32)

        return GateFit(
            moments=full(np.nan, 3),
            covariance=full(np.nan, 3, 3),
            velocities=full(0, n_aliases),
            log_probability=full(-np.inf, n_aliases),
            log_odds=full(-np.inf),
            log_evidence=full(-np.inf),
            clutter=full(0),
            background=full(1),
            still=full(0),
            chi_square=full(np.nan),
            status=np.full(count, Status.NO_DATA.value, np.int32),
        )

    def in_noise(self, gates: Gate, *, tables: bool = True) -> tuple[GateFit, Residual]:
        """Invert gates as one echo in white noise, from tables wherever that pays."""
        fit = self.blank(len(gates.samples))
        residual = Residual(np.zeros_like(gates.samples), np.ones_like(gates.recorded))
        left = gates.recorded.sum(axis=1) >= FEWEST_PULSES
        for rank, index in enumerate(by_gaps(gates.recorded) if tables else ()):
            # A small file's commonest gaps get tables too, which spares it a compilation.
            if index.size < _WORTH_A_TABLE and (rank > 1 or self.schedule.times.size > 128):
                break
            if left[index[0]]:
                with _building:
                    table = _tables(self, tuple((gates.recorded[index[0]] > 0).tolist()))
                found = self.search(gates.samples[index], gates.recorded[index])
                # Gates that need the same few aliases and widths share blocks, which skip the rest.
                order = np.lexsort((found.width, found.contenders))
                rows = index[order]
                shared = self._shared[0], table, self._shared[2]
                arrays = gates.samples[rows], gates.power_prior[rows], take(found, order)
                put(
                    (fit, residual),
                    rows,
                    _run(lambda *a: _compiled(tabled.invert_tabled)(*shared, *a[:-1]), arrays, self._size(_TABLED)),
                )
                left[rows] = False
        if left.any():
            power = mean_power(take(gates, left))
            start = first_state(np.maximum(power - 1, 0.3))
            outcome = self.alone(take(gates, left), start)
            put((fit, residual), left, (outcome.fit, outcome.residual))
        return fit, residual

    def alone(self, gates: Gate, states: State) -> dense.Round:
        """Repeat the dense inversion of each gate until it settles."""
        outcome = self._round(gates, states)
        for _ in range(_MOST_ROUNDS - 1):
            index = np.flatnonzero(~outcome.settled & np.isfinite(outcome.fit.log_evidence))
            if index.size == 0:
                break
            put(outcome, index, self._round(*take((gates, outcome.state), index)))
        return outcome

    def with_clutter(self, gates: Gate) -> State:
        """Where to start the fit of gates under the hypothesis of clutter."""
        return first_state(*clutter.first_guess(self.ground, gates.samples, gates.recorded))

    def shared(
        self, gates: Gate, states: State, blocks: np.ndarray
    ) -> tuple[dense.Round, messages.Message]:
        """One round for ranges that share their samples, and what they then tell the others."""
        outcome = self._round(gates, states)
        # A faint echo is told to the others as white noise, which costs nothing.
        power = np.nan_to_num(outcome.mean_bumps.sum(axis=1) * expit(outcome.fit.log_odds))
        variance = (power[:, None] * gates.recorded)[:, None] * np.eye(blocks.shape[1], dtype="c8")
        message = messages.Message(np.zeros_like(gates.samples), variance)
        loud = np.flatnonzero(~(power + outcome.state.clutter < _FAINT))
        if loud.size:
            arrays = take((gates, outcome, blocks), loud)
            sent = _run(partial(_compiled(messages.send), *self._shared[:2]), arrays, self._size(_DENSE // 4))
            put((message, outcome.residual), loud, sent)
        return outcome, message

    def search(self, samples: np.ndarray, recorded: np.ndarray) -> Candidates:
        """The peaks of the matched filter in each gate."""
        return _run(lambda *a: _compiled(_search)(self._shared[0], *a[:-1]), (samples, recorded), self._size(_TABLED))

    def _round(self, gates: Gate, states: State) -> dense.Round:
        def block(gates: Gate, states: State, wanted: np.ndarray) -> dense.Round:
            if gates.others is None:
                gates = gates._replace(others=self._no_others, slip=0 * gates.recorded)
            return _compiled(dense.invert_dense)(*self._shared, gates, states, wanted)

        return _run(block, (gates, states), self._size(_DENSE))

    @cached_property
    def _no_others(self) -> jax.Array:
        """Zeros in place of None let gates with and without overlay share the compiled code."""
        count = self.schedule.times.size
        return jax.device_put(np.zeros((self._size(_DENSE), count, count), np.complex64))

    @cached_property
    def _shared(self) -> tuple:
        return jax.device_put((self.grids, self.ground, bands.deviation_of(self.settings.shape)))

    def _size(self, usual: int) -> int:
        """Gates in a block: `usual` for up to 96 pulses, and fewer for more."""
        return max(usual >> (self.schedule.times.size // 97).bit_length(), 1)


@lru_cache(maxsize=16)
def engine_for(schedule: Schedule, settings: Settings) -> Engine:
    """The engine of a schedule, kept for later rays and files."""
    return Engine(schedule, settings)


def mean_power(gates: Gate) -> np.ndarray:
    """Of each gate's recorded samples."""
    return square(gates.samples).sum(axis=1) / np.maximum(gates.recorded.sum(axis=1), 1)


def take(tree: Any, index: Any) -> Any:
    """The rows `index` of every array in `tree`."""
    return jax.tree.map(lambda array: array[index], tree)


def put(tree: Any, index: Any, rows: Any) -> None:
    """Write `rows` into the rows `index` of every array in `tree`."""
    jax.tree.map(lambda array, new: array.__setitem__(index, new), tree, rows)


@lru_cache(maxsize=32)
def _tables(engine: Engine, recorded: tuple[bool, ...]) -> Any:
    limits = engine.settings.max_velocity, engine.settings.max_width
    return jax.device_put(make_tables(engine.schedule, recorded, *limits))


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older code generator for CPUs, if it exists, compiles in two thirds of the time."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _run(function: Callable[..., Any], arrays: tuple, size: int) -> Any:
    """``function(*arrays, wanted)`` over `size` rows at a time.

    The last row pads the end, where `wanted` is false.
    """
    count = len(jax.tree.leaves(arrays)[0])
    blocks = []
    for start in range(0, count, size):
        rows = np.arange(start, start + size)
        chosen = slice(start, start + size) if start + size <= count else rows.clip(max=count - 1)
        blocks.append(jax.device_get(function(*take(arrays, chosen), rows < count)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
