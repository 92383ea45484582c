"""The fit of gates on one schedule, over NumPy arrays of any length.

Gates are grouped by the tables that serve them, and each group is fitted over its background.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate import ground as clutter
from bayesrv.moments.gate.aliases import Aliases
from bayesrv.moments.gate.background import Coloured, Setup, White
from bayesrv.moments.gate.estimate import estimate, network_for
from bayesrv.moments.gate.fit import fit_gates
from bayesrv.moments.gate.grids import Grids, make_grids
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import FEWEST_PULSES, LEAST_POWER, Priors
from bayesrv.moments.gate.results import GateFit, Residual, State, first_state
from bayesrv.moments.gate.search import Candidates, find_aliases
from bayesrv.moments.gate.stages import Runner
from bayesrv.moments.gate.tables import make_tables
from bayesrv.moments.rows import by_gaps, in_parts, put, take
from bayesrv.radar.schedule import Schedule
from bayesrv.status import Status

_WORTH_A_TABLE = 100
"""Gates with the same gaps for which tables cost less than factorising each."""
_FEW_PATTERNS = 8
"""With no more patterns of gaps than this, all get tables, which spares a compilation."""

_building = Lock()


class Outcome(NamedTuple):
    """Of fitting some gates under one hypothesis on clutter."""

    fit: GateFit
    residual: Residual
    aliases: Aliases


@dataclass(frozen=True)
class Engine:
    """The inversions for one schedule."""

    schedule: Schedule
    priors: Priors

    @cached_property
    def grids(self) -> Grids:
        return make_grids(self.schedule, self.priors)

    @property
    def clutter_reach(self) -> float:
        """m/s: the widest spectrum that clutter has; 0 if none is modelled."""
        return clutter.reach(self.priors) if self.priors.clutter_width else 0.0

    def setup(self, recorded: AnyArray | None = None, *, tabled: bool = True) -> Setup:
        """For gates with these pulses, or all. Unless `tabled`, only the clutter knows of gaps."""
        whole = (True,) * self.schedule.times.size
        mask = whole if recorded is None else tuple((recorded > 0).tolist())
        with _building:
            return _setup(self, mask if tabled else whole, mask)

    def invert(
        self,
        gates: Gate,
        start: State | None = None,
        known: tuple[np.ndarray, Aliases] | None = None,
    ) -> Outcome:
        """Each gate over the cheapest background that describes it.

        `start` says where to start, and which gates have clutter. Without it none has. `known` is
        as for `fit_gates`.
        """
        count, outcome = len(gates.samples), None
        for index, background in self._backgrounds(gates, start):
            due = background.gates.recorded.sum(axis=1) >= FEWEST_PULSES
            if not due.any():
                continue
            if start is None:
                first = first_state(np.maximum(background.gates.mean_power - 1, LEAST_POWER))
            else:
                first = take(start, index)
            # Gates that are not due, and empty slots of aliases, hold values that mean nothing.
            with np.errstate(all="ignore"):
                fit = fit_gates(background, first, due, take(known, index))
            estimated = background.setup.run(estimate, due, fit)
            found = Outcome(estimated, fit.step.residual, fit.aliases)
            if due.sum() == count:
                return found
            outcome = outcome or self.blank_outcome(count)
            put(outcome, np.arange(count)[index][due], take(found, due))
        return outcome or self.blank_outcome(count)

    def start_clutter(self, gates: Gate, *, skirts: bool = True) -> clutter.Start:
        """Where to start the fit of gates under clutter."""
        count = len(gates.samples)
        found: Any = None
        for index in by_gaps(gates.recorded):
            run, due = self.setup(gates.recorded[index[0]], tabled=False).run, np.zeros(count, bool)
            due[index] = True
            found = run(clutter.start, due, gates.samples, np.full(count, skirts), otherwise=found)
        return found

    def search(self, samples: AnyArray, recorded: AnyArray) -> Candidates:
        """The matched filter's peaks, for samples (gate, pulse) in white noise."""
        return self.setup().run(find_aliases, np.ones(len(samples), bool), samples, recorded)

    def blank_fit(self, count: int) -> GateFit:
        """Of `count` gates that have no data."""
        n_aliases = self.grids.ranks.size

        def full(value: float, *shape: int) -> np.ndarray:
            return np.full((count, *shape), value, np.float32)

        return GateFit(
            moments=full(np.nan, 3),
            covariance=full(np.nan, 3, 3),
            velocities=full(0, n_aliases),
            log_probability=full(-np.inf, n_aliases),
            log_echo=full(-np.inf),
            log_empty=full(0),
            at_rest=full(0),
            chi_square=full(np.nan),
            status=np.full(count, Status.NO_DATA.value, np.int32),
            clutter=full(0),
            state=first_state(full(0)),
        )

    def blank_outcome(self, count: int) -> Outcome:
        """Likewise."""
        fit, shape = self.blank_fit(count), (count, self.schedule.times.size)
        residual = Residual(np.zeros(shape, np.complex64), np.zeros(shape, np.float32))
        slots = fit.velocities.copy(), fit.log_probability.copy()
        return Outcome(fit, residual, Aliases(*slots, np.zeros(count, bool), fit.at_rest.copy()))

    def _backgrounds(
        self, gates: Gate, start: State | None
    ) -> Iterator[tuple[np.ndarray | slice, White | Coloured]]:
        """The gates in groups, each with its background."""

        def rows(index: np.ndarray) -> np.ndarray | slice:
            return np.s_[:] if index.size == left.size else index

        left = np.ones(len(gates.samples), bool)
        groups = by_gaps(gates.recorded) if gates.others is None else []
        for index in groups:
            pulses = gates.recorded[index[0]]
            if pulses.sum() < FEWEST_PULSES:
                left[index] = False
            elif index.size >= _WORTH_A_TABLE or len(groups) <= _FEW_PATTERNS:
                kind = White if start is None else Coloured
                yield rows(index), kind(self.setup(pulses), take(gates, rows(index)))
                left[index] = False

        grounded = np.zeros_like(left) if start is None else start.clutter > 0
        pattern = np.where(grounded[left, None], gates.recorded[left], 1)
        for group in by_gaps(pattern):
            setup, group = self.setup(pattern[group[0]], tabled=False), np.flatnonzero(left)[group]
            dense = gates.dense or grounded[group].any()
            for part in in_parts(group, setup.run.most_matrices if dense else left.size):
                chosen = take(gates, rows(part))
                chosen = chosen.with_others() if dense else chosen._replace(others=chosen.overlay)
                yield rows(part), Coloured(setup, chosen)


@lru_cache(maxsize=16)
def engine_for(schedule: Schedule, priors: Priors) -> Engine:
    """The engine of a schedule, kept for later rays and files."""
    return Engine(schedule, priors)


@lru_cache(maxsize=64)
def _setup(engine: Engine, tabled: tuple[bool, ...], grounded: tuple[bool, ...]) -> Setup:
    schedule, priors = engine.schedule, engine.priors
    tables = make_tables(schedule, tabled, priors)
    ground = clutter.make_ground(schedule, grounded, priors) if priors.clutter_width else None
    network = network_for(priors.shape)
    run = Runner(len(tabled), grids=engine.grids, tables=tables, ground=ground, network=network)
    return Setup(engine.grids, tables, ground, run)
