"""Everything in a gate's samples that is not its echo: the B of ``C = S + B + 1``.

| B | from | solved by |
| --- | --- | --- |
| none: `White` | | the tables alone |
| of low rank | ground clutter | Woodbury's identity |
| diagonal | gaps, and echoes that a phase code has whitened | a real Cholesky factor |
| dense | other ranges' echoes, with any clutter | a complex one |

The last three are `Coloured`, and differ only in `Gate.others`. Both classes tell `fit` the same
things: which aliases there are, how likely each is, and what one step from a reference shows.
They work on NumPy arrays, and on JAX's inside a trace.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from bayesrv.moments.gate import AnyArray, solve
from bayesrv.moments.gate import ground as clutter
from bayesrv.moments.gate.aliases import Weights, at_their_tops, in_doubt
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.ground import Ground
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import LOUD, NEGLIGIBLE, least_log_odds, rescaled
from bayesrv.moments.gate.results import Residual, State, first_state
from bayesrv.moments.gate.search import SPARSE, Candidates, find_aliases, no_candidates
from bayesrv.moments.gate.stages import Resident, Runner, Stage, choose, namespace
from bayesrv.moments.gate.step import IMPURE, Glance, Step, glance, step
from bayesrv.moments.gate.tables import Tables

_TRUSTED = 3.0
"""The tables only approximate the likelihood, so they may raise its exact log by at most this."""
_APART = 6.0
"""Widths between two aliases at which their spectra just touch."""
_MARGIN = 1.15
"""Half a step of the tables' widths, of which a glance takes every other."""


class Setup(NamedTuple):
    """What a schedule fixes for the gates that hold the same pulses."""

    grids: Grids
    tables: Tables
    ground: Ground | None
    run: Runner


@dataclass(frozen=True)
class White:
    """Noise alone, with any floor. The `gates` hold the pulses of the setup's tables."""

    setup: Setup
    gates: Gate

    def search(self, start: State, due: Bool[AnyArray, " gate"]) -> tuple[Weights, State]:
        """The aliases with their weights, and the reference to step from."""
        gates, tables, xp = self.gates, self.setup.tables, namespace(due)
        candidates = self.setup.run(find_aliases, due, gates.samples, gates.recorded)
        doubtful, first = in_doubt(candidates) & due[:, None], self.setup.grids.ranks == 0
        exact = self._evidence(candidates.velocity, doubtful & first, coarse=True)

        # If the highest peak leaves a gate empty even with equal rivals, those are not weighed.
        power, count = gates.mean_power, tables.real.sum()
        empty = rescaled(power * count, count, tables.log_floor_prior)[0]
        most = exact[:, 0] + xp.log(xp.maximum(doubtful.sum(axis=1, dtype="f4"), 1))
        may_hold_echo = (~doubtful[:, 0] | (most - empty > least_log_odds(power > LOUD)))[:, None]
        doubtful &= may_hold_echo
        exact += self._evidence(candidates.velocity, doubtful & ~first, coarse=True)
        rough = xp.where(may_hold_echo | first, candidates.rough, -np.inf)
        weights = Weights(candidates._replace(rough=rough), doubtful, exact)
        close = doubtful & candidates.nearly_coincident[:, None]
        return at_their_tops(self._evidence, weights, close, candidates.width), start

    def step(self, reference: State, due: Bool[AnyArray, " gate"]) -> Step:
        """What the `due` gates show at the velocity of `reference`."""
        gates, xp = self.gates, namespace(due)
        zero = 0 * reference.power
        kept = xp.broadcast_to(self.setup.tables.real, gates.recorded.shape)
        given = solve.Equivalent(gates.samples, zero + 1, kept, 0 * gates.recorded, *[zero] * 3)
        arrays = given, zero + np.nan, reference, gates.power_prior
        return self.setup.run(step, due, *arrays)

    def _evidence(self, velocities: AnyArray, wanted: AnyArray, coarse: bool = False) -> AnyArray:
        gates, zero = self.gates, 0 * velocities
        arrays = gates.samples, gates.power_prior, zero[:, 0]
        found = self.setup.run(
            glance.given(coarse), wanted, *arrays, case=velocities, otherwise=Glance(*[zero] * 3)
        )
        return found.log_evidence


@dataclass(frozen=True)
class Coloured:
    """The clutter of each gate's reference, and its `others`."""

    setup: Setup
    gates: Gate

    @cached_property
    def overlay(self) -> AnyArray:
        return self.gates.overlay

    def search(self, start: State, due: Bool[AnyArray, " gate"]) -> tuple[Weights, State]:
        """As `White.search`. A reference of which only the power is known gets a spectrum."""
        (grids, tables, _, run), gates, xp = self.setup, self.gates, namespace(due)
        level = solve.white_level(tables, start) + start.power
        flat, lost = self._flattened(start, level, due)
        weight = gates.recorded / (level[:, None] + self.overlay)
        weight /= xp.maximum(weight.max(axis=1, keepdims=True), 1e-30)
        none = no_candidates(start.power, grids.ranks.size)
        candidates = run(find_aliases, due, *_clean_if_sparse(flat, weight), otherwise=none)

        new = due & (start.width == 0)
        reference = choose(
            new, self._first_spectrum(start, candidates, flat, lost, weight, new), start
        )
        # A known echo's aliases all move as the fitted one has, so that none gains by that alone.
        gaps = start.velocity[:, None] - candidates.velocity
        nearest = xp.where(candidates.log_prior > -np.inf, abs(gaps), np.inf).argmin(axis=1)
        gap = xp.take_along_axis(gaps, nearest[:, None], axis=1)
        gap = xp.where(~new[:, None] & (abs(gap) < grids.separation / 2), gap, 0)
        candidates = candidates._replace(velocity=candidates.velocity + gap)
        doubtful = in_doubt(candidates) & due[:, None]
        exact = self.log_likelihood(reference, candidates.velocity, doubtful)
        return Weights(candidates, doubtful, exact), reference

    def log_likelihood(self, reference: State, velocities: AnyArray, wanted: AnyArray) -> AnyArray:
        """(gate, alias) of the reference moved to each of the `wanted` velocities; else zero."""
        found = self._solved(solve.likelihood, reference, wanted, velocities)
        return 0 * velocities if found is None else found.value

    def step(
        self, reference: State, sparse: AnyArray, due: AnyArray, last: Step | None
    ) -> tuple[Step, State]:
        """What the `due` gates show under `reference`, and the next reference."""
        (grids, _, _, run), xp = self.setup, namespace(due)
        given = self._solved(solve.equivalent, reference, due)
        # Sparse samples also couple modes that are far apart, so there the tilt is measured.
        nudge, tilt = grids.resolution / 8, reference.power + np.nan
        nudged = self._solved(solve.likelihood, reference, due & sparse, reference.velocity + nudge)
        if nudged is not None:
            tilt = xp.where(sparse, (nudged.log_det - given.log_det) / nudge, tilt)
        found = run(step, due, given, tilt, reference, self.gates.power_prior)

        following, log_occam = self._with_clutter_refitted(found.state, due)
        log_echo = given.exact + xp.minimum(found.log_echo - given.tabled, _TRUSTED) + log_occam
        share = xp.minimum((1 + self.overlay) / xp.maximum(given.level[:, None], 1), 1)
        found = found._replace(
            log_echo=log_echo,
            log_empty=log_echo - (found.log_echo - found.log_empty),
            residual=Residual(found.residual.error * xp.sqrt(share), found.residual.excess * share),
        )
        return found if last is None else choose(due, found, last), choose(
            due, following, reference
        )

    def log_empty(self, found: Step, gain: AnyArray, due: AnyArray) -> AnyArray:
        """The exact evidence for no echo, where the search or the step leave it any chance."""
        xp, grounded = namespace(due), found.state.clutter > 0
        doubtful = due & (xp.minimum(gain, found.log_echo - found.log_empty) < 2 * NEGLIGIBLE)
        none, log_occam = first_state(xp.zeros_like(gain)), 0.0
        if self.setup.ground is not None:
            # Without an echo the clutter may take another form.
            arrays = self.gates.samples, xp.ones_like(due)
            alone = self.setup.run(clutter.start, doubtful & grounded, *arrays)
            if alone is not None:
                none = none._replace(clutter=alone.state.clutter, form=alone.state.form)
                log_occam = alone.log_occam
        exact = self.log_likelihood(none, none.velocity, doubtful)
        return xp.where(doubtful, exact + log_occam, -1e30)

    def _solved(
        self, stage: Stage, state: State, due: AnyArray, velocity: AnyArray | None = None
    ) -> Any:
        """A stage of `solve`, in double precision for the gates that need it."""
        run, arrays = self.setup.run, (self._resident, state)
        has_double = isinstance(due, np.ndarray) or solve.finest() is jnp.float64
        if self.gates.others is None or not has_double:
            return run(stage.given(jnp.float32), due, *arrays, case=velocity)
        strong = ~(state.power + state.clutter + self._strongest < solve.SINGLE_UP_TO)
        strong = strong.reshape(-1, *[1] * (due.ndim - 1))
        found = run(stage.given(jnp.float32), due & ~strong, *arrays, case=velocity)
        return run(stage.given(jnp.float64), due & strong, *arrays, case=velocity, otherwise=found)

    @cached_property
    def _resident(self) -> Gate | Resident:
        gates = self.gates
        on_host = isinstance(gates.samples, np.ndarray)
        return (
            self.setup.run.resident(gates, len(gates.samples)) if gates.dense and on_host else gates
        )

    @cached_property
    def _strongest(self) -> AnyArray:
        return self.overlay.max(axis=1)

    def _flattened(self, start: State, level: AnyArray, due: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The samples after a filter that knows the echo's power but not its spectrum.

        Also how many modes the filter for clutter alone has taken.
        """
        gates, zero = self.gates, 0 * level
        if gates.others is None:
            arrays = gates.samples, start, level
            return self.setup.run(clutter.notch, due, *arrays, otherwise=(gates.samples, zero))
        if not gates.dense:
            return gates.samples * (level[:, None] / (level[:, None] + self.overlay)), zero
        found = self._solved(solve.flattened, start, due)
        return gates.samples if found is None else found * level[:, None], zero

    def _first_spectrum(
        self,
        start: State,
        candidates: Candidates,
        flat: AnyArray,
        lost: AnyArray,
        weight: AnyArray,
        due: AnyArray,
    ) -> State:
        """From a glance at the `flat` samples, at the search's best velocity."""
        (grids, tables, _, run), xp = self.setup, namespace(due)
        leading = (candidates.rough + candidates.log_prior).argmax(axis=1)
        velocity = xp.take_along_axis(candidates.velocity, leading[:, None], axis=1)[:, 0]
        arrays = flat, self.gates.power_prior, start.clutter, velocity
        _, width, floor = run(glance.given(True), due, *arrays, otherwise=Glance(*[0 * lost] * 3))
        if self.gates.others is None:
            unstated = xp.maximum(floor - tables.phase_variance * start.clutter, 0)
            # The notch itself scatters some of the echo that it takes, which is no floor.
            beyond = unstated > start.power * 2 * (lost / tables.real.sum()) ** 2
            floor = xp.where(beyond & (start.clutter > IMPURE), unstated, start.floor)
            power = xp.maximum(start.power - floor, start.power / 4)
            start = start._replace(floor=floor, power=power)
        # Without pairs the aliases lie close, and the glance takes them for one peak on a floor.
        spacing = grids.resolution * (weight**2).sum(axis=1)
        narrow = xp.minimum(spacing, 2 * grids.separation) / _APART
        # Too wide a reference costs little, and too narrow a one takes the echo for a floor.
        return start._replace(width=xp.where(candidates.paired, width * _MARGIN, narrow))

    def _with_clutter_refitted(self, state: State, due: AnyArray) -> tuple[State, AnyArray]:
        """`state` with the clutter that best suits its echo, and the log Occam factor of that."""
        same = clutter.Clutter(state.clutter, state.form, 0 * state.power)
        if self.setup.ground is None:
            return state, same.log_occam
        white = solve.white_level(self.setup.tables, state) + self.overlay.mean(axis=1)
        arrays = self.gates.samples, state, white
        new = self.setup.run(clutter.refit, due & (state.clutter > 0), *arrays, otherwise=same)
        return state._replace(clutter=new.power, form=new.form), new.log_occam


def _clean_if_sparse(samples: AnyArray, sizes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The samples to search and their sizes, with the spoilt ones faded out where they alternate.

    What the filter leaves of an echo in those is notched, and would shift some of its peaks by
    more than its width. The clean ones put every alias in its place, for the likelihood to choose.
    """
    pairs = (sizes[:, 1:] * sizes[:, :-1]).sum(axis=1, keepdims=True)
    sparse = (sizes**2).sum(axis=1, keepdims=True) > SPARSE * pairs
    fade = namespace(sizes).where(sparse, sizes**2, 1)
    return samples * fade, sizes * fade
