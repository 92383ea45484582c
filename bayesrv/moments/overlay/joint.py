"""Ranges that share samples, inverted together by passing covariances until they agree.

Each range is one gate over the background that the `Board` holds for it. Once its alias is decided
it is not searched again, and a turn costs it only its steps.
"""

import numpy as np
from scipy.special import expit

from bayesrv.moments.clutter import Decided, with_or_without
from bayesrv.moments.engine import Engine
from bayesrv.moments.gate import messages
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import LEAST_POWER, LOUD, NEGLIGIBLE
from bayesrv.moments.gate.results import GateFit, Residual, first_state
from bayesrv.moments.overlay.board import Board
from bayesrv.moments.overlay.members import Members
from bayesrv.moments.overlay.rounds import Turn, take_turns
from bayesrv.moments.overlay.swaps import uncoded_pairs, weigh_swaps
from bayesrv.moments.polar.channels import measure
from bayesrv.moments.polar.filters import Second
from bayesrv.moments.rows import in_parts, put, take
from bayesrv.moments.triage import Fits, blank_fits
from bayesrv.status import Status

_MOST_ROUNDS = 7
_FAR_OFF = 1.0
"""Change in a log power after which a range is searched again."""
_MOST_RESTARTS = 2
"""A range that needs more is swinging between two answers."""
_EDGE = 3.0
"""Widths from its mean at which an echo's edge lies. It is news if that moves by a width."""
_FAINT = 1.0
"""SNR under which an echo is told to the others as white noise, which costs nothing."""
_DOMINANT = 0.75
"""Share of its samples' power with which a range's fit on its own serves as its first message."""
_INTERLEAVED = 0.25
"""Share of neighbouring pulses in different blocks from which one block predicts another."""
_WORTH_PARTING = 64
_SURE = 0.98


class Joint:
    """The joint inversion of `members`, of which the `held` ones only post their earlier fits."""

    def __init__(self, engine: Engine, members: Members, held: np.ndarray) -> None:
        self.engine, self.members = engine, members
        power = members.rough_powers(engine, members.samples)
        self.board, self.states = Board(members, power), first_state(power)
        self.fits = blank_fits(engine, power.size)
        _, self.residual, self.aliases = engine.blank_outcome(power.size)
        self.restarts = np.zeros(power.size, int)
        self.decided = np.zeros(power.size, bool)
        """Whether a member's echo and its alias are beyond doubt."""
        near, far = uncoded_pairs(members)
        clear = np.stack([near, far])[:, ~members.hinted[near]]
        self.paired = np.isin(np.arange(power.size), clear) & ~held
        """The `uncoded_pairs` that have shown no clutter."""
        self.held = held

    def solve(self) -> tuple[Fits, Residual]:
        """The fits of the members, and their residuals on (member, pulse)."""
        members, usable = self.members, self.members.usable & ~self.held
        self._open_pairs()
        # Those that dominate their samples go first, so that the others start from their messages.
        power = self.states.power[:, None]
        share = power / np.maximum(members.total(power), power)
        share = np.mean(share, axis=1, where=members.recorded | ~usable[:, None])
        leading = (share > 0.5) & ~self._open(usable & ~self.paired & (share > _DOMINANT))
        # The faint take nothing from each other, so one turn serves those of all trips.
        faint = self.states.power + self.states.clutter < _FAINT
        groups = [*self._groups(usable & ~faint), np.flatnonzero(usable & faint)]
        settled = take_turns(members, groups, self._turn, _MOST_ROUNDS, leading)
        self.fits.fit.status[~settled] |= Status.NOT_CONVERGED
        weigh_swaps(self.engine, members, self.fits)
        if members.second is not None:
            self._measure(members.second * members.phasors.conj())
        return self.fits, self.residual

    def _open(self, dominant: np.ndarray) -> np.ndarray:
        """Post the fits so far of the held members, and of the `dominant` that left no doubt."""
        fit, probability = self.members.so_far[:2]
        proved = _proved(fit, probability)
        opened = dominant & _finite(fit) & (proved | (probability < 1 - _SURE))
        opened = self.held | (opened & (proved | (fit.log_odds > NEGLIGIBLE)))
        # On its own, a gate's floor stood for the other ranges' echoes.
        state = fit.state._replace(floor=fit.state.floor * self.held)
        put(self.fits[:2], opened, take((fit._replace(state=state), probability), opened))
        put(self.states, opened, take(state, opened))
        self._post_first(opened)
        return opened

    def _open_pairs(self) -> None:
        """Post what each of the `paired` members shows in the samples that are its own alone.

        From any other start, the two may settle on sharing one echo, or on two blends of both.
        """
        members, index = self.members, np.flatnonzero(self.paired)
        if index.size:
            own = (members.recorded & ~members.shared)[index].astype(np.float32)
            samples = members.samples[index] * members.phasors[index].conj() * own
            fit = self.engine.invert(Gate(samples, own, members.prior[index])).fit
            put(self.fits.fit, index, fit)
            put(self.states, index, first_state(np.fmax(fit.state.power, LEAST_POWER)))
            self._post_first(self.paired)

    def _post_first(self, chosen: np.ndarray) -> None:
        for index in self._parts(chosen):
            self._post(index, take(self.fits.fit, index))
            self.board.news(index, np.ones(index.size, bool))

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The `chosen` members, in groups that share no sample."""
        trip = self.members.trip
        return [np.flatnonzero(chosen & (trip == number)) for number in np.unique(trip)]

    def _parts(self, chosen: np.ndarray) -> list[np.ndarray]:
        return [part for group in self._groups(chosen) for part in in_parts(group, self._size)]

    @property
    def _size(self) -> int:
        return self.engine.setup().run.most_matrices

    def _turn(self, rows: np.ndarray) -> Turn:
        """Members with a diagonal background cost less, if enough of them are fitted apart."""
        dense = self.board.hears_colour(rows)
        dense |= np.sum(~dense) < _WORTH_PARTING
        parts = in_parts(rows[~dense], rows.size) + in_parts(rows[dense], self._size)
        order = np.argsort(np.concatenate(parts))
        return Turn(*(np.concatenate(a)[order] for a in zip(*map(self._refit, parts), strict=True)))

    def _refit(self, index: np.ndarray) -> Turn:
        gates = self.board.read(index)
        (fit, probability, likelier), needs_new_search = self._fit(index, gates)
        sound = _finite(likelier.fit)
        self._post(index, likelier.fit, gates)
        change = np.abs(fit.moments - self.fits.fit.moments[index])
        sd = np.sqrt(np.einsum("kii->ki", fit.covariance))
        # Where the spectra of a pair overlap, their fits creep apart, so the small steps that
        # all the rounds could add up to an SD count too.
        step = np.where(self.paired[index], sd[:, 1] * _EDGE / _MOST_ROUNDS, fit.moments[:, 2])
        recoloured = ~(change[:, 1] + _EDGE * change[:, 2] < step)
        found = fit, probability, likelier.residual
        put((*self.fits[:2], self.residual), index[sound], take(found, sound))
        news = self.board.news(index, recoloured & sound)
        return Turn(news, needs_new_search, ~(change[:, :2] < sd[:, :2]).all(axis=1))

    def _fit(self, index: np.ndarray, gates: Gate) -> tuple[Decided, np.ndarray]:
        """The fits of members from their last states, and which should start afresh next time."""
        start = take(self.states, index)
        own = self.engine.invert(gates, start, take((self.decided, self.aliases), index))
        sound, state = _finite(own.fit), own.fit.state
        # A search under a power that was far off may have missed the echo.
        far_off = np.abs(np.log((1 + state.power) / (1 + start.power))) > _FAR_OFF
        afresh = far_off & (gates.overlay.mean(axis=1) > state.power)
        afresh &= self.restarts[index] < _MOST_RESTARTS
        self.restarts[index] += afresh
        state = state._replace(width=state.width * ~afresh, floor=state.floor * ~afresh)
        put((self.states, self.aliases), index[sound], take((state, own.aliases), sound))
        clear = (own.fit.log_odds > 2 * NEGLIGIBLE) & (own.fit.log_probability[:, 1] < -NEGLIGIBLE)
        self.decided[index] = sound & clear & ~far_off

        proved, members = start.clutter > 0, self.members
        may_have_clutter = members.grounded[index] & ~proved
        found = with_or_without(self.engine, gates, own, may_have_clutter, members.hinted[index])
        found.probability[proved] = self.fits.clutter_probability[index[proved]]
        found.fit.status[proved] |= Status.CLUTTER.value
        sure = ~proved & _proved(found.fit, found.probability)
        put(self.states, index[sure], take(found.fit.state, sure))
        self.decided[index[sure]] = False
        return found, afresh

    def _post(
        self, index: np.ndarray, fit: GateFit, gates: Gate | None = None, *, predict: bool = True
    ) -> None:
        """Post the messages of some members, whose `gates` may have been read already."""
        members, setup, state = self.members, self.engine.setup(), fit.state
        # Well over the noise the power is there, whether as an echo or as something flat.
        power = state.power * np.maximum(expit(fit.log_odds), state.power > LOUD)
        # A floor on samples that are none of a range's own is an echo too wide or too far to fit.
        floor = state.floor * ~members.grounded[index]
        echo = messages.Echo(
            state,
            fit.velocities + (state.velocity - fit.velocities[:, 0])[:, None],
            np.exp(fit.log_probability) * power[:, None],
            setup.tables.phase_variance * state.power + floor,
        )
        recorded, blocks = members.recorded[index], self.board.blocks[index]
        phasors, finite = members.phasors[index] * recorded, _finite(fit)
        loud = finite & (power + state.clutter > _FAINT)
        self.board.post_white(index[finite & ~loud], (power + floor)[finite & ~loud])

        pairs = recorded[:, 1:] & recorded[:, :-1]
        changes = (pairs & (blocks[:, 1:] != blocks[:, :-1])).sum(axis=1)
        # Clutter stays correlated from one long block to the next, and weather does not.
        predicts = predict & ((changes > _INTERLEAVED * pairs.sum(axis=1)) | (state.clutter > 0))
        if (rows := np.flatnonzero(loud & predicts)).size:
            given = self.board.read(index[rows]) if gates is None else take(gates, rows)
            arrays = given.with_others(), *take((echo, phasors, blocks), rows)
            self.board.post(index[rows], setup.run(messages.prediction, rows >= 0, *arrays))
        if (rows := np.flatnonzero(loud & ~predicts)).size:
            arrays = take((echo, phasors, members.slip[index]), rows)
            covariance = setup.run(messages.spectrum, rows >= 0, *arrays)
            self.board.post(index[rows], messages.Message(0 * phasors[rows], covariance))

    def _measure(self, second: np.ndarray) -> None:
        """The polarimetric variables, with the neighbours' spectra filtered out of each range."""
        fit, parts = self.fits.fit, self._parts(_finite(self.fits.fit))
        for index in parts:
            self._post(index, take(fit, index), predict=False)
        for index in parts:
            samples = self.members.samples[index] * self.members.phasors[index].conj()
            gates = self.board.read(index)._replace(samples=samples)
            given = Second(np.nan_to_num(second[index]), np.isfinite(second[index]).astype("f4"))
            put(self.fits.variables, index, measure(self.engine, gates, given, take(fit, index)))


def _proved(fit: GateFit, probability: np.ndarray) -> np.ndarray:
    """Where weather under clutter is beyond doubt, so that later rounds need weigh nothing else."""
    return _finite(fit) & (np.minimum(probability, expit(fit.log_odds)) > _SURE)


def _finite(fit: GateFit) -> np.ndarray:
    return np.isfinite(fit.moments.sum(axis=1) + fit.state.power + fit.state.velocity)
