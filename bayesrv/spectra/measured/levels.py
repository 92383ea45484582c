"""Stored spectra, and how they become `Bins` once it is known what the instrument did to them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import gammaincinv

from bayesrv.spectra.measured.bins import Bins, Scatter

_FREE_NOISE_SD, _STATED_NOISE_SD = 1.0, 1e-3
"""Prior SDs of the log noise: about the lowest stretch of a spectrum, and about a stated value."""
SHORT_RUNS = 1.0
"""SDs over the threshold from which bins seldom stand alone, so that despeckling spares them."""
_SPAN = 1e-9
"""The least noise, as a share of the strongest bin."""
_NEIGHBOURS = 9
"""Successive spectra of a gate over which its threshold is taken to be steady."""


class Instrument(NamedTuple):
    """What the spectra of one file and one velocity grid share."""

    scatter: Scatter
    averages_sd: float = 0.0
    """Infinite if the spectra could not show the number of averages."""
    cut: bool = False
    """Absent bins lay under a threshold."""
    subtracted: bool = False
    """The noise was taken off the bins that are left."""
    noise_ratio: float = 1.0
    """With `cut`: the noise over the level at which the stored bins end."""
    noise_sd: float = 0.0
    """With `cut`: the SD of the logarithm of that ratio."""
    clipped: bool = False
    """The threshold is so near zero that the level is `Levels.edge`, and not the threshold."""
    despeckled: bool = False
    """No lone bins of noise are left, so short runs over the threshold may have been cut too."""


class Levels(NamedTuple):
    """Stored spectra (spectrum, bin), and for each the levels that its noise is judged by."""

    stored: np.ndarray
    """NaN where a bin is absent."""
    least: np.ndarray
    """The lowest stored value, which is an upper limit on any threshold."""
    threshold: np.ndarray
    """The same, lowered to that of the neighbours in time as far as its own values allow."""
    edge: np.ndarray
    """The typical value beside a gap. Unlike the least, it is steady if the threshold is zero."""
    noise: np.ndarray
    """The stated noise per bin, or NaN."""

    @classmethod
    def of(cls, spectra: np.ndarray, noise: np.ndarray | float = np.nan) -> "Levels":
        """From linear `spectra` (time, gate, bin). What is not positive and finite is absent."""
        seen = np.isfinite(spectra) & (spectra > 0)
        # Simulated spectra may have no floor at all. They get one that single precision can hold.
        spectra = spectra + _SPAN * np.max(spectra, axis=-1, where=seen, initial=0, keepdims=True)
        lowest = np.partition(np.where(seen, spectra, np.inf), 2, axis=-1)[..., :3]
        least = threshold = edge = lowest.min(axis=-1)
        if not seen.all():
            with np.errstate(invalid="ignore"):
                lower = np.nan_to_num(least * (least / lowest[..., 2]) ** 2, posinf=0)
            steady = ndimage.minimum_filter1d(least, _NEIGHBOURS, axis=0, mode="nearest")
            threshold = np.maximum(steady, lower)
            beside = seen & ~(np.roll(seen, 1, axis=-1) & np.roll(seen, -1, axis=-1))
            values = np.sort(np.where(beside, spectra, np.inf), axis=-1)
            middle = np.maximum(beside.sum(axis=-1, keepdims=True) - 1, 0) // 2
            edge = np.take_along_axis(values, middle, axis=-1)[..., 0]
            edge = np.where(np.isfinite(edge), edge, least)
            usual = ndimage.median_filter(edge, (_NEIGHBOURS, 1), mode="mirror")
            edge = np.where(np.isfinite(usual), np.clip(usual, edge / 4, edge * 4), edge)
        each = least, threshold, edge, np.broadcast_to(noise, least.shape)
        stored = np.where(seen, spectra, np.nan).reshape(-1, spectra.shape[-1])
        return cls(stored, *(np.ravel(part) for part in each))

    def end(self, instrument: Instrument) -> np.ndarray:
        """The level at which the stored bins end."""
        return self.edge if instrument.clipped else self.threshold

    def take(self, rows: np.ndarray) -> "Levels":
        return Levels(*(part[rows] for part in self))


def as_bins(levels: Levels, instrument: Instrument) -> tuple[Bins, np.ndarray]:
    """The spectra with their noise in, and the unit of each: the noise that is expected of it."""
    stored, scatter = levels.stored, instrument.scatter
    seen, size = np.isfinite(stored), stored.shape[1]
    if instrument.cut:
        unit = instrument.noise_ratio * levels.end(instrument)
        noise_sd = instrument.noise_sd
    else:
        unit, noise_sd = _lowest_stretch(stored, scatter), _FREE_NOISE_SD
    stated = levels.noise > 0
    unit = np.where(stated, levels.noise, unit)
    unit = np.maximum(unit, 0.1 * _SPAN * np.max(stored, axis=1, where=seen, initial=0))
    unit = np.where(seen.any(axis=1), unit, np.nan)
    power = np.where(seen, stored, levels.least[:, None]) / unit[:, None] + instrument.subtracted
    cut = ~seen & instrument.cut
    if instrument.cut:
        cut &= ~_notches(power, seen, scatter.averages, size // 16)
    if instrument.despeckled:
        # Only the bin that ends a run is sure to be under the threshold.
        apart = cut & ~np.roll(seen, 1, axis=1) & ~np.roll(seen, -1, axis=1)
        power += apart * (SHORT_RUNS / np.sqrt(scatter.averages))
    power = np.where((seen | cut) & np.isfinite(power), np.maximum(power, 1e-12), 1)
    doubt = np.where(stated, _STATED_NOISE_SD, noise_sd)
    return Bins(power.astype(np.float32), seen, cut, doubt), unit


def _lowest_stretch(stored: np.ndarray, scatter: Scatter) -> np.ndarray:
    """A first guess at the noise: the least mean over an eighth of the circle, less its bias."""
    seen, span = np.isfinite(stored), max(stored.shape[1] // 8, 2)
    logs = np.log(np.where(seen, stored, 1))
    total, count = (
        ndimage.uniform_filter1d(part, span, mode="wrap") for part in (logs, seen.astype(float))
    )
    least = np.min(total / np.maximum(count, 1e-9), axis=1, where=count > 1e-6, initial=700)
    n = scatter.averages
    return np.exp(least + 0.5 / n + 1.5 * np.sqrt(min(scatter.redundancy / span, 1) / n))


def _notches(power: np.ndarray, seen: np.ndarray, averages: float, longest: int) -> np.ndarray:
    """Short gaps between bins so strong that no threshold made them, such as a clutter notch."""
    size = power.shape[1]
    index = np.arange(size)
    left = np.maximum.accumulate(np.where(seen, index, -size), axis=1)
    right = np.minimum.accumulate(np.where(seen, index, 2 * size)[:, ::-1], axis=1)[:, ::-1]
    row, at = np.nonzero(~seen & (right - left <= longest + 1))
    sides = np.minimum(power[row, left[row, at]], power[row, right[row, at]])
    found = np.zeros_like(seen)
    found[row, at] = sides * gammaincinv(averages, 1e-4) / averages > 2 * power[row, at]
    return found
