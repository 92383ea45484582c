"""Ranges that share samples, inverted together by passing messages until they agree."""

import numpy as np

from bayesrv.inversion.gate import clutter
from bayesrv.inversion.gate.covariance import Gate, State, first_state
from bayesrv.inversion.gate.model import ANY_POWER, FEWEST_PULSES, Residual
from bayesrv.pipeline.engine import Engine, put, take
from bayesrv.pipeline.layout import Layout
from bayesrv.pipeline.triage import Rays, blank_fits
from bayesrv.status import Status

_MOST_SWEEPS = 10
_MOST_UNPROMPTED = 3
"""Rounds after which only news or a failed fit makes a range think again."""
_NEWS = 0.5
"""Change in a message's variance, over that of all in the sample, that counts as news."""
_BATCH = 128


class Joint:
    """The joint inversion of the ranges marked in `members` (ray, range).

    Everything here is in the receiver's phase, and on (member, pulse) by the pulse that made
    the echo.
    """

    def __init__(self, engine: Engine, rays: Rays, layout: Layout, members: np.ndarray) -> None:
        self.engine = engine
        self.ray, self.range = np.nonzero(members)
        _, self.n_pulses, n_gates = rays.samples.shape
        ray, self.pulse, gate = self.ray[:, None], layout.pulse[self.range], layout.gate[self.range]
        samples = np.where(gate >= 0, rays.samples[ray, self.pulse, gate], np.nan)
        self.recorded = np.isfinite(samples)
        self.place = np.broadcast_arrays(ray, self.pulse, gate)
        phasors = np.exp(1j * rays.phases).astype(np.complex64)
        self.phasors = phasors[self.ray]
        self.samples = np.where(self.recorded, samples * phasors[ray, self.pulse], 0)
        self.prior = rays.power_prior[self.ray, self.range]
        self.slip, self.trip = layout.slip[self.range], layout.trip[self.range]
        self.grounded = layout.own[self.range].sum(axis=1) > 0

        # Number the gates and samples in use; the last of each collects what was not recorded.
        used, column = np.unique(
            np.where(self.recorded, ray * n_gates + gate, members.size + n_gates),
            return_inverse=True,
        )
        self.sample = column.reshape(gate.shape) * self.n_pulses + self.pulse
        n_samples = used.size * self.n_pulses
        keys = np.random.default_rng(0).integers(1, 2**36, self.ray.size).astype(float)
        company = np.bincount(self.sample.ravel(), np.repeat(keys, self.n_pulses), n_samples)
        blocks = np.where(self.recorded, company[self.sample] + column.reshape(gate.shape), -1)
        self.blocks = np.unique(blocks, return_inverse=True)[1].reshape(gate.shape).astype(np.int32)

        power = self._powers(n_samples)
        self.mean = np.zeros_like(self.samples)
        self.variance = power[:, None] * self.recorded
        self.covariance = np.zeros((*gate.shape, self.n_pulses), np.complex64)
        np.einsum("kii->ki", self.covariance)[:] = self.variance
        self.total_mean = np.zeros(n_samples, np.complex128)
        self.total = np.zeros(n_samples * self.n_pulses, np.complex128)
        diagonal = np.bincount(self.sample.ravel(), self.variance.ravel(), n_samples)
        np.einsum("gii->gi", self.total.reshape(-1, self.n_pulses, self.n_pulses))[:] = (
            diagonal.reshape(-1, self.n_pulses)
        )
        self.stale = np.zeros(n_samples, int)

        self.states = first_state(power)
        self.cluttered = first_state(power)
        self.fits = blank_fits(engine, power.size)
        self.residual = Residual(np.zeros_like(self.samples), np.ones(gate.shape, np.float32))

    def solve(self) -> None:
        """Refit each range, trip by trip, while it or its neighbours' messages still change."""
        usable = self.recorded.sum(axis=1) >= FEWEST_PULSES
        restless, seen, clock = usable.copy(), np.zeros(usable.size, int), 0
        # The strongest trip goes first, so that the weaker start from its prediction.
        trips = np.unique(self.trip)
        strength = [np.log(self.states.power[self.trip == trip]).mean() for trip in trips]
        for sweep in range(_MOST_SWEEPS):
            if sweep >= _MOST_UNPROMPTED:
                restless &= self.fits.fit.status > 0
            for trip in trips[np.argsort(strength)[::-1]]:
                clock += 1
                news = (self.stale[self.sample] * self.recorded).max(axis=1) > seen
                due = np.flatnonzero(usable & (self.trip == trip) & (restless | news))
                seen[due] = clock
                for start in range(0, due.size, _BATCH):
                    index = due[start : start + _BATCH]
                    restless[index] = self._refit(index, clock)
        status = self.fits.fit.status
        status[usable & (status == Status.NO_DATA)] = Status.NOT_CONVERGED
        shared = np.bincount(self.sample[self.recorded], minlength=self.stale.size) > 1
        status[(shared[self.sample] & self.recorded).any(axis=1)] |= Status.OVERLAID

    def _powers(self, n_samples: int) -> np.ndarray:
        """Rough powers, by multiplicative steps on the likelihood of the samples' powers."""
        square = np.abs(self.samples).astype(float) ** 2
        count = np.maximum(self.recorded.sum(axis=1), 1)
        power = np.maximum(square.sum(axis=1) / count, 0.3)
        informed = self.prior[:, 1] < ANY_POWER[1]
        power[informed] = np.exp(self.prior[informed, 0])
        for _ in range(12):
            spread = (power[:, None] * self.recorded).ravel()
            weight = (
                self.recorded
                / (1 + np.bincount(self.sample.ravel(), spread, n_samples))[self.sample]
            )
            power *= (square * weight**2).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-30)
            power = np.maximum(power, 0.3)
        return power

    def _refit(self, index: np.ndarray, clock: int) -> np.ndarray:
        """One round for members that share no sample; returns which have not settled."""
        engine, recorded, sample = self.engine, self.recorded[index], self.sample[index]
        blocks = self.blocks[index]
        same = (blocks[:, :, None] == blocks[:, None]) & recorded[:, None]
        cells = (sample[:, :, None] * self.n_pulses + self.pulse[index, None])[same]
        sent = self.covariance[index][same]
        others = np.zeros(same.shape, np.complex64)
        phasors = self.phasors[index]
        turns = (phasors[:, :, None] * phasors[:, None].conj())[same]
        others[same] = (self.total[cells] - sent) * turns.conj()
        left = self.samples[index] - (self.total_mean[sample] - self.mean[index]) * recorded
        gates = Gate(
            (left * phasors.conj()).astype(np.complex64),
            recorded.astype(np.float32),
            self.prior[index],
            others,
            self.slip[index],
        )
        outcome, message = engine.shared(gates, take(self.states, index), blocks)
        whole = _finite(outcome.state, message)
        put(self.states, index[whole], take(outcome.state, whole))
        fit, probability = outcome.fit, np.zeros(index.size, np.float32)

        width = engine.settings.clutter_width
        known = self.cluttered.clutter[index] > 0
        doubted = np.flatnonzero(
            (
                known
                | (clutter.suspect(engine.ground, gates.samples, fit, width) & self.grounded[index])
            )
            if width
            else []
        )
        if width and doubted.size:
            fresh = doubted[~known[doubted]]
            if fresh.size:
                put(self.cluttered, index[fresh], engine.with_clutter(take(gates, fresh)))
            states = take(self.cluttered, index[doubted])
            second, answer = engine.shared(take(gates, doubted), states, blocks[doubted])
            sound = _finite(second.state, answer)
            put(self.cluttered, index[doubted[sound]], take(second.state, sound))
            merged, probability[doubted] = clutter.decide(take(fit, doubted), second.fit, width)
            wins = (probability[doubted] > 0.5) & sound
            settled = second.settled & (wins | outcome.settled[doubted])
            put((outcome, message), doubted[wins], take((second, answer), wins))
            put(fit, doubted, merged)
            outcome.settled[doubted], whole[doubted[wins]] = settled, True
            # Clutter that a settled fit has ruled out is not tried again unless it shows again.
            self.cluttered.clutter[index[doubted[settled & (probability[doubted] < 0.01)]]] = 0

        shift = np.abs(fit.moments[:, 1] - self.fits.fit.moments[index, 1])
        moved = ~(shift < fit.moments[:, 2])
        put(self.fits[:2], index[whole], take((fit, probability), whole))
        put(self.residual, index[whole], take(outcome.residual, whole))
        message.mean[...] *= phasors
        message.covariance[same] *= turns
        message.mean[~whole] = self.mean[index[~whole]]
        message.covariance[~whole] = self.covariance[index[~whole]]
        self.total[cells] += message.covariance[same].astype(np.complex128) - sent
        self.total_mean[sample] += (message.mean - self.mean[index]) * recorded
        self.mean[index], self.covariance[index] = message.mean * recorded, message.covariance

        # A message is news if it changes the noise that its receivers see, or its colour.
        variance = np.maximum(np.einsum("kii->ki", message.covariance).real, 0)
        total = 2 + np.abs(self.total[sample * self.n_pulses + self.pulse[index]].real)
        change = np.abs(variance - self.variance[index]) + moved[:, None] * variance
        news = recorded & (change > _NEWS * total)
        self.stale[sample[news]] = clock
        self.variance[index] = np.where(news, variance, self.variance[index])
        return (
            whole
            & ~outcome.settled
            & ((fit.log_odds > -1) | (fit.status > 0) | (fit.background > 2))
        )


def _finite(state: State, message: tuple) -> np.ndarray:
    return np.isfinite(state.power + state.shape.sum(axis=1) + message[0].sum(axis=1))
