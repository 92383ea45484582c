"""The ranges of a joint inversion, and the samples that they share."""

import numpy as np

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.priors import FEWEST_PULSES, IN_THE_RUNNING, LEAST_POWER
from bayesrv.moments.overlay.layout import Layout
from bayesrv.moments.rows import take
from bayesrv.moments.triage import Fits, Rays

_BY_CHANCE, _LEAST_SHARE = 4.0, 0.02
"""Nats that the matched filter gains on white samples, and the share that those start from."""
_POWER_STEPS = 8


class Members:
    """The ranges marked in `chosen` (ray, range), which have the fits `so_far`.

    Arrays are on (member, pulse), by the pulse that made the echo.
    """

    def __init__(self, rays: Rays, layout: Layout, chosen: np.ndarray, so_far: Fits) -> None:
        n_rays, self.n_pulses, n_gates = rays.samples.shape
        self.ray, self.range = ray, distance = np.nonzero(chosen)
        self.index = np.flatnonzero(chosen)
        """Of each among the (ray * range,) fits."""
        self.prior = rays.power_prior[ray, distance]
        self.informed = rays.profiled[ray, distance]
        self.own, self.slip = layout.own[distance], layout.slip[distance]
        self.trip = layout.trip[distance]
        """Members with the same number share no sample."""
        self.grounded = self.own.sum(axis=1) > 0
        """Whether a range is near enough for clutter."""
        self.so_far = take(so_far, chosen.ravel())
        self.hinted = self.so_far.clutter_probability > IN_THE_RUNNING
        """Whether it has shown some."""
        self.pulse, gate = layout.pulse[distance], layout.gate[distance]
        self.place = tuple(np.broadcast_arrays(ray[:, None], self.pulse, gate))
        samples = np.where(gate >= 0, rays.samples[self.place], np.nan)
        self.recorded = np.isfinite(samples)
        self.usable = self.recorded.sum(axis=1) >= FEWEST_PULSES
        phasors = np.exp(1j * rays.phases).astype(np.complex64)
        self.phasors = phasors[ray]
        """From each member's phase to the receiver's."""
        self.samples = np.where(self.recorded, samples * phasors[self.place[:2]], 0)
        """In the receiver's phase."""
        self.second = None
        """The same of V, with NaN for what was not recorded."""
        if rays.second is not None:
            self.second = (
                np.where(gate >= 0, rays.second[self.place], np.nan) * phasors[self.place[:2]]
            )

        # Number the gates and samples in use; the last of each collects what was not recorded.
        in_use = np.where(self.recorded, ray[:, None] * n_gates + gate, n_rays * n_gates)
        used = np.bincount(in_use.ravel(), minlength=n_rays * n_gates + 1) > 0
        self.column = (np.cumsum(used) - 1)[in_use]
        self.sample = self.column * self.n_pulses + self.pulse
        self.n_samples = int(used.sum()) * self.n_pulses
        self.shared = self.recorded & (self.total(1.0) > 1)

    def total(self, values: AnyArray | float) -> np.ndarray:
        """(member, pulse) sums of `values` over all members in the same sample."""
        weights = (values * self.recorded).ravel()
        if np.iscomplexobj(weights):
            summed = np.zeros(self.n_samples, weights.dtype)
            np.add.at(summed, self.sample.ravel(), weights)
            return summed[self.sample]
        return np.bincount(self.sample.ravel(), weights, self.n_samples)[self.sample]

    def rough_powers(self, engine: Engine, samples: np.ndarray) -> np.ndarray:
        """(member,) by multiplicative steps on the likelihood of the samples' powers alone.

        That cannot tell apart ranges which share all their samples. So each starts from as much of
        their power as is coherent in its own phase.
        """
        seen, recorded = square(samples).astype(float), self.recorded.astype(np.float32)
        count = np.maximum(recorded.sum(axis=1), 1)
        gain = engine.search(samples * self.phasors.conj(), recorded).gain
        coherent = np.clip((gain - _BY_CHANCE) / (count / 2), _LEAST_SHARE, 1)
        power = np.maximum(coherent * seen.sum(axis=1) / count, LEAST_POWER)
        power = np.where(self.informed, np.exp(self.prior[:, 0]), power)
        for _ in range(_POWER_STEPS):
            weight = self.recorded / (1 + self.total(power[:, None]))
            power *= (seen * weight**2).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-30)
            power = np.maximum(power, LEAST_POWER)
        return power
