"""Which far ranges have an echo in what the fits so far leave unexplained.

A far echo shows in two ways. It is coherent in its own pulses' phases, which a matched filter
finds. And if it lands on only n of a gate's N samples, it makes those stronger than the rest, with
the log likelihood ratio

    N log m - n log a - (N - n) log b,

where a, b and m are the mean powers of those samples, of the rest and of all. A wide echo may show
only in the second way, and a gate that took it for its own would be far too strong.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.priors import FEWEST_PULSES, NEGLIGIBLE, VERY_WIDE
from bayesrv.moments.gate.results import GateFit, Residual
from bayesrv.moments.overlay.layout import Layout, is_coded
from bayesrv.moments.triage import Rays
from bayesrv.status import Status

_CLIP = 4.0
"""Squared residuals are cut off here, so that a few samples cannot decide."""
_SUSPICIOUS = 4.0
"""Their mean excess times the root of their count, past which a range is searched."""
_NOISE_LIKE = 0.7
"""Their mean excess for an echo as strong as the noise. Weaker ones are left as a floor."""
_UNEVEN = (9.5, 12.0)
"""The same for the logs of residuals and of samples, less their gate's mean: no search needed."""
_TELLING = 1.3
"""Their mean excess past which a range that the user wants is modelled without a search."""
_DETECTED, _DETECTED_BEYOND = 4.5, 9.0
"""Nats of the matched filter's peak, beyond chance, that show an echo: within the wanted ranges,
and past them. The peak of white samples has an exponential tail, and passes these in about 3%
and 0.2% of the ranges that are searched."""
_ALONE = 6.0
"""Nats more for a range past the wanted ones that its neighbours do not bear out. A sweep has a few
thousand searches, and at this one sweep in a hundred pays for a joint inversion by chance."""
_RUN = 7
"""Neighbouring ranges whose peaks are summed."""
_MUCH = 0.4
"""Share of its samples under very wide fits, with which a range is searched too."""
_STRONG = 2.0
"""Log SNR past which a very wide spectrum counts as wholly unexplained."""


class Detector:
    """For the `rays`, whose gates had the fits `singly` (ray, gate) when each was on its own."""

    def __init__(
        self, engine: Engine, rays: Rays, layout: Layout, n_wanted: int, singly: GateFit
    ) -> None:
        self.engine, self.rays, self.layout = engine, rays, layout
        self.wanted = np.arange(layout.ranges.size) < n_wanted
        self.coded = is_coded(rays.phases, 1)[:, None]
        self.unexplained = self._very_wide(singly, _STRONG)
        self.independent = _independent_share(engine, singly)

    def find(
        self, fits: GateFit, residual: Residual, open_: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """Which of the `open_` (ray, range) have an echo, given the `fits` (ray, gate) so far."""
        layout, recorded = self.layout, np.isfinite(self.rays.samples)
        count = np.maximum(layout.heard(recorded), 1)
        open_ = open_ & (count >= FEWEST_PULSES)
        level = layout.heard((np.minimum(residual.excess, _CLIP) - 1) * recorded) / count
        suspicious = (level * np.sqrt(count) > _SUSPICIOUS) & (level > _NOISE_LIKE)
        found = open_ & suspicious & (level > _TELLING) & self.wanted
        # Without a phase code a white floor says nothing of where it came from. Then only samples
        # that are worse than the rest of their gate point past the ranges that the user expects.
        if not self.coded.all():
            powers = residual.excess, square(self.rays.samples)
            for power, least in zip(powers, _UNEVEN, strict=True):
                logs = np.where(recorded, np.log(power + np.float32(1e-3)), 0)
                logs -= (logs.sum(axis=1) / np.maximum(recorded.sum(axis=1), 1))[:, None]
                uneven = layout.heard(logs * recorded) > least * np.sqrt(count)
                found |= open_ & ~self.coded & uneven
        suspicious |= self._under(self._very_wide(fits, 0))
        searched = open_ & suspicious & ~found & (self.coded | self.wanted)
        if searched.any():
            beyond = self._coherence(residual, recorded, searched)
            alone, together = self._shown(beyond, active)
            found |= alone | (searched & together & (beyond > -1))
        return found | self._stronger(recorded, open_ & suspicious & ~found, active | found)

    def impostors(self, fits: GateFit) -> np.ndarray:
        """(ray, range) those that land on gates whose `fits` may be their echo."""
        return self._under(self._barely_coherent(fits))

    def leftovers(self, fits: GateFit) -> AnyArray:
        """(ray, gate) the `fits` that may be what is left of far echoes which outweigh them.

        A wide echo cannot be cancelled deeply, and what is left of it looks like any wide echo.
        """
        power, recorded = square(self.rays.samples), np.isfinite(self.rays.samples)
        mean = np.nansum(power, axis=1, dtype=float) / np.maximum(recorded.sum(axis=1), 1)
        own = 1 + fits.state.power + fits.state.clutter
        overlaid = fits.status & Status.OVERLAID.value > 0
        return overlaid & fits.heard & self._barely_coherent(fits) & (mean > 2 * own)

    def _barely_coherent(self, fits: GateFit) -> AnyArray:
        """Strong and very wide fits, which white samples would suit nearly as well."""
        return self._very_wide(fits, _STRONG) & (fits.log_odds < 2 * NEGLIGIBLE)

    def _under(self, gates: AnyArray) -> np.ndarray:
        """(ray, range) those with many of their samples in the marked (ray, gate)."""
        recorded = np.isfinite(self.rays.samples)
        return self.layout.heard(gates[:, None] & recorded) > _MUCH * self.layout.heard(recorded)

    def _very_wide(self, fits: GateFit, least: float) -> AnyArray:
        """The fits over the log SNR `least` that may have taken a scrambled echo for a wide one."""
        log_power, width = fits.moments[..., 0], fits.moments[..., 2]
        return (width > VERY_WIDE * self.engine.grids.max_width) & (log_power > least)

    def _coherence(
        self, residual: Residual, recorded: np.ndarray, searched: np.ndarray
    ) -> np.ndarray:
        """(ray, range) nats beyond chance of the matched filter's peak, where `searched`."""
        layout, phases, (ray, distance) = self.layout, self.rays.phases, np.nonzero(searched)
        at = ray[:, None], layout.pulse[distance], layout.gate[distance]
        present, phasors = recorded[at] & (at[2] >= 0), np.exp(1j * phases).astype(np.complex64)
        errors = residual.error[at] * phasors[at[:2]] * phasors[ray].conj() * present
        # The filter's statistic holds for samples of one size, so strong gates are scaled down.
        links, power = layout.links, np.where(recorded, square(residual.error), 0)
        level = links.summed(power) / np.maximum(links.summed(recorded), 1)
        level = np.pad(np.maximum(level, 1), [(0, 0), (0, 1)], constant_values=1)
        errors /= np.sqrt(level[ray[:, None], links.number[distance]])
        gain = self.engine.search(errors, present.astype(np.float32)).gain
        chance = np.log(self.engine.grids.velocity.size * present.mean(axis=1)) - 1
        beyond = np.zeros(searched.shape, np.float32)
        beyond[searched] = gain - chance
        return beyond

    def _stronger(self, recorded: np.ndarray, open_: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Which `open_` ranges land on samples that are stronger than the rest of their gates.

        Ranges of several trips may land on the same samples. Then the nearest is taken.
        """
        layout, found = self.layout, np.zeros_like(open_)
        rays = np.flatnonzero(open_.any(axis=1))
        if rays.size == 0:
            return found
        gate, recorded = layout.links.gate, recorded[rays]
        power = np.where(recorded, square(self.rays.samples[rays]), 0)
        inside, n = layout.links.summed(power), layout.links.summed(recorded)
        whole, count = power.sum(axis=1)[:, gate], recorded.sum(axis=1)[:, gate]
        with np.errstate(divide="ignore", invalid="ignore"):
            own, rest = inside / n, np.maximum((whole - inside) / (count - n), 1)
            mean = (n * own + (count - n) * rest) / count
            ratio = count * np.log(mean) - n * np.log(own) - (count - n) * np.log(rest)
        telling = (np.minimum(n, count - n) >= FEWEST_PULSES) & (own > rest)
        nats = np.where(telling, ratio * self.independent[rays][:, gate], 0)

        for trip in np.unique(layout.trip[open_.any(axis=0)]):
            taken = layout.landed((active | found)[rays]) & recorded
            unexplained = nats * (layout.links.summed(taken) < n / 2)
            beyond = layout.links.by_range(unexplained) * (layout.trip == trip)
            alone, together = self._shown(beyond, active[rays])
            found[rays] |= open_[rays] & (alone | (together & (beyond > _DETECTED)))
        return found

    def _shown(self, beyond: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the nats (ray, range) beyond chance show an echo: alone, and with others'."""
        needed = np.where(self.wanted, _DETECTED, _DETECTED_BEYOND)
        # Echoes span many ranges, so the neighbours count too, as do those already found.
        each = np.where(active, _DETECTED_BEYOND, np.minimum(beyond, _DETECTED_BEYOND))
        run = uniform_filter1d(each, _RUN) * _RUN**0.5
        return beyond > needed + _ALONE * ~self.wanted, run > needed


def _independent_share(engine: Engine, fits: GateFit) -> np.ndarray:
    """The share of a gate's samples whose powers are in effect independent, under its fit."""
    state, step = fits.state, np.abs(np.diff(engine.grids.rate)).mean()
    total = 1 + state.floor + state.power + state.clutter
    # The squared correlations of a Gaussian spectrum, summed over all lags.
    alike = np.clip(np.pi**0.5 / np.maximum(state.width * step, 1e-9), 1, engine.grids.rate.size)
    echo, clutter = state.power / total, state.clutter / total
    return np.nan_to_num(1 / (1 + echo**2 * (alike - 1) + clutter**2 * engine.grids.rate.size))
