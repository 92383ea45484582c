"""What a sample of an instrument's spectra shows of how they were made.

Stored spectra seldom say how many periodograms were averaged, how far the bins are correlated, or
what was done to the noise. All three show in the fine scatter of the bins about their outline:

- Third differences over `h` bins pass over any smooth misfit. Their variance is
  ``(20 - 30 rho(h) + 12 rho(2h) - 2 rho(3h)) / n``, which at two spacings gives `n` and ``rho``.
- The scatter is in proportion to echo plus noise. If the noise was subtracted before the weak bins
  were cut out, the scatter does not vanish with the stored value, and its remainder is the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.special import gammaincc, gammainccinv, gammaincinv, polygamma, softmax

from bayesrv.spectra.measured.bins import Bins, Scatter
from bayesrv.spectra.measured.outline import evaluate, fit_outlines

SAMPLE = 400
"""Spectra that are enough for a survey."""
_CUT_SHARE = 0.15
"""With more of the bins absent than this, they were cut out. Fewer are a notch or dropouts."""
_THRESHOLD, _LOG_THRESHOLD_SD = 3.0, 0.5
"""Prior on a threshold, in SDs of the noise over its mean: about the highest bin of pure noise."""
_FREE_NOISE_SD, _STATED_NOISE_SD = 1.0, 1e-3
"""Prior SDs of the log noise: about the lowest stretch of a spectrum, and about a stated value."""
_CLIPPED = 0.1
"""A threshold under this share of the typical value beside a gap is taken to be zero."""
_SHORT_RUNS = 1.0
"""SDs over the threshold from which bins seldom stand alone, so that despeckling spares them."""
_NEIGHBOURS = 9
"""Successive spectra of a gate over which its threshold is taken to be steady."""
_THIRD = np.array([1, -3, 3, -1])
_OVERLAP = 2.31
"""Successive third differences share bins. This is the sum of their squared correlations."""
_OUTLIER = 3.5
"""SDs past which a difference is put down to the shape of the spectrum."""
_FEWEST = 12
"""Differences that say anything of the scatter."""
_USUAL_AVERAGES, _MOST_AVERAGES = 10.0, 1e5
"""Assumed if the spectra cannot show their number; and the most that single precision can use."""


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
    # Single precision bounds the span of a spectrum, to 120 dB.
    unit = np.maximum(unit, 1e-12 * np.max(stored, axis=1, where=seen, initial=0))
    unit = np.where(seen.any(axis=1), unit, np.nan)
    power = np.where(seen, stored, levels.least[:, None]) / unit[:, None] + instrument.subtracted
    cut = ~seen & instrument.cut
    if instrument.cut:
        cut &= ~_notches(power, seen, scatter.averages, size // 16)
    if instrument.despeckled:
        # Only the bin that ends a run is sure to be under the threshold.
        apart = cut & ~np.roll(seen, 1, axis=1) & ~np.roll(seen, -1, axis=1)
        power += apart * (_SHORT_RUNS / np.sqrt(scatter.averages))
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


def survey(
    sample: Levels, *, averages: float | None = None, subtracted: bool | None = None
) -> Instrument:
    """Learn from a `sample` of spectra, none of them empty, whatever is not stated."""
    absent = np.isnan(sample.stored)
    cut = bool(absent.size and (subtracted or absent.mean() > _CUT_SHARE))
    found = Instrument(*_scatter(np.log(sample.stored), averages), cut=cut)
    if not absent.size:
        return found
    if cut:
        clipped = subtracted is not False and np.median(sample.threshold / sample.edge) < _CLIPPED
        found, subtracted = found._replace(clipped=bool(clipped)), True if clipped else subtracted
        if subtracted:
            shifted = sample.stored + 3 * sample.edge[:, None]
            found = found._replace(scatter=_scatter(np.log(shifted), averages)[0])
        usual = np.sqrt(found.scatter.averages) / (1 if clipped else _THRESHOLD)
        found = _with_threshold(found, sample, usual * bool(subtracted), 0.5, 0.0)
    for _ in range(3 if cut else 1):
        bins, unit = as_bins(sample, found)
        level, quiet = np.empty(bins.power.shape), np.empty_like(bins.seen)
        for rows, fit in fit_outlines(bins, found.scatter):
            noise, echo, _ = evaluate(fit.x, absent.shape[1])
            level[rows] = (noise + echo - found.subtracted) * unit[rows, None]
            quiet[rows] = echo < 0.1 * noise / np.sqrt(found.scatter.averages)
        if cut:
            surviving = _surviving_share(bins.seen, quiet)
            found = found._replace(despeckled=not surviving)
            # Under the threshold only the highest bins are left, which say little of the scatter.
            margin = found.despeckled * _SHORT_RUNS / np.sqrt(found.scatter.averages)
            lowest = np.maximum(sample.least, sample.end(found))
            lowest += margin * (lowest + found.subtracted * unit)
            level[level < lowest[:, None]] = np.nan
            ratio, doubt, n = _subtracted_noise(sample, level, found, subtracted)
            offset = np.where(sample.noise > 0, sample.noise, ratio * sample.end(found))
            offset, least = (ratio > 0) * offset[:, None], sample.least[:, None]
            mean, variance = _over_threshold(level + offset, least + offset, n)
            logs = (sample.stored + offset - mean) * np.sqrt(polygamma(1, n) / variance)
        else:
            logs = np.log(sample.stored / level)
        scatter, error = _scatter(logs, averages)
        if np.isfinite(error):
            found = found._replace(scatter=scatter, averages_sd=error)
        if cut:
            found = _with_threshold(found, sample, ratio, doubt, surviving)
    return found


def _with_threshold(
    found: Instrument, sample: Levels, ratio: float, doubt: float, surviving: float
) -> Instrument:
    """With the noise of cut spectra, from `_subtracted_noise` and `_surviving_share`."""
    n, size, subtracted = found.scatter.averages, sample.stored.shape[1], bool(ratio > 0)
    if subtracted:
        # The instrument judged the noise from about half of the bins.
        variance = 2 * found.scatter.redundancy / (n * size)
    elif surviving:
        ratio, variance = n / gammainccinv(n, surviving), 0.2**2 / n
    else:
        ratio = 1 / (1 + _THRESHOLD / np.sqrt(n))
        variance = (_LOG_THRESHOLD_SD * (1 - ratio)) ** 2
    noise_sd = float(np.sqrt(variance + doubt * 0.5**2))
    return found._replace(subtracted=subtracted, noise_ratio=ratio, noise_sd=noise_sd)


def _surviving_share(seen: np.ndarray, quiet: np.ndarray) -> float:
    """The share of the `quiet` bins that passed the threshold; 0 if too few did so alone."""
    lone = seen & quiet & ~np.roll(seen, 1, axis=1) & ~np.roll(seen, -1, axis=1)
    if lone.sum() < _FEWEST:
        return 0.0
    passed, tried = np.sum(seen & quiet, axis=1), quiet.sum(axis=1)
    # An echo too weak to detect raises the count of its spectrum, which is then left out.
    expected = tried * passed.sum() / tried.sum()
    usual = passed < expected + 4 * np.sqrt(expected) + 2
    return float(np.clip(passed[usual].sum() / max(tried[usual].sum(), 1), 1e-6, 0.9))


def _third_differences(values: np.ndarray, spacing: int) -> np.ndarray:
    a, b, c, d = (np.roll(values, -k * spacing, axis=1) for k in range(4))
    return a - 3 * b + 3 * c - d


def _response(length: float, spacing: int) -> float:
    """The variance of a third difference over that of one bin."""
    return float(Scatter(1, length).correlation(spacing * np.arange(4)) @ [20, -30, 12, -2])


def _mean_square(values: np.ndarray) -> float:
    """Of Gaussian `values` among outliers. The divisors allow for the quartile and the cut."""
    squares = values**2
    found = max(np.quantile(squares, 0.75) / 1.323, 1e-30)
    for _ in range(3):
        found = max(np.mean(squares[squares <= _OUTLIER**2 * found]) / 0.9939, 1e-30)
    return float(found)


def _scatter(logs: np.ndarray, averages: float | None) -> tuple[Scatter, float]:
    """The scatter of log spectra that are NaN where they cannot be used, and the SD of its `n`."""
    variances: list[float] = []
    counts: list[int] = []
    while 2 ** len(variances) <= max(logs.shape[1] // 16, 1):
        values = _third_differences(logs, 2 ** len(variances))
        values = values[np.isfinite(values)]
        if values.size < _FEWEST:
            break
        variance = _mean_square(values)
        # As the spacing outgrows the correlation the variance levels off. If it gathers pace
        # instead, it is the shape of the spectra that shows.
        if len(variances) > 1 and variance / variances[-1] > 1.5 * variances[-1] / variances[-2]:
            break
        variances.append(variance)
        counts.append(values.size)
        if len(variances) > 1 and variance < 3.5 * variances[-2]:
            break
    if not variances:
        return Scatter(averages or _USUAL_AVERAGES), 0.0 if averages else np.inf
    length, spacing = 0.0, 2 ** (len(variances) - 1)
    error = np.sqrt(2 * _OVERLAP * max(spacing / 2, 1) / counts[-1])
    if len(variances) > 1 and (growth := variances[-1] / variances[-2]) > 1 + 3 * error:
        length = brentq(
            lambda x: _response(x, spacing) / _response(x, spacing // 2) - min(growth, 20),
            0.05 * spacing,
            2 * spacing,
        )
    elif spacing == 2:
        spacing, error = 1, np.sqrt(2 * _OVERLAP / counts[0])
        variances.pop()
    if averages:
        return Scatter(averages, length), 0.0
    # The logarithm of a Gamma variable has the variance trigamma(n).
    variance = np.clip(variances[-1] / _response(length, spacing), 1 / _MOST_AVERAGES, 4)
    n = brentq(lambda n: polygamma(1, n) - variance, 0.3, 2 * _MOST_AVERAGES)
    return Scatter(n, length), float(n * error)


def _over_threshold(
    mean: np.ndarray, threshold: np.ndarray, n: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of the bins that pass a `threshold`, which is no higher than `mean`."""
    grid = np.linspace(max(1 - 5 / np.sqrt(n), 0), 1, 64)
    mass, first, second = (gammaincc(n + k, n * grid) for k in range(3))
    variance = (1 + 1 / n) * second / mass - (first / mass) ** 2
    place = np.nan_to_num((threshold / mean - grid[0]) / (grid[1] - grid[0]))
    index = np.clip(place + 0.5, 0, grid.size - 1).astype(np.intp)
    return mean * (first / mass)[index], mean**2 * variance[index]


def _subtracted_noise(
    sample: Levels, level: np.ndarray, found: Instrument, subtracted: bool | None
) -> tuple[float, float, float]:
    """The noise that was taken off, over `Levels.end`: 0 if it was left in.

    Also the chance that this choice is wrong, and the number of averages that goes with it.
    `level` is the outline in stored units, and NaN where it cannot be used.
    """
    scatter, end = found.scatter, sample.end(found)
    spacing, threshold = max(round(scatter.length), 1), 1 if found.clipped else _THRESHOLD
    ratios = np.append(0, np.geomspace(0.1, 100, 25))
    if stated := (sample.noise > 0).any():
        ratios = np.array([0, np.nanmedian(sample.noise / end)])
    counts = np.full(ratios.size, scatter.averages)
    score = np.zeros(ratios.size)

    row, at = np.nonzero(np.isfinite(_third_differences(sample.stored - level, spacing)))
    if row.size >= _FEWEST:
        few = np.s_[:: row.size // 5000 + 1, None]
        places = row[few], (at[few] + spacing * np.arange(4)) % level.shape[1]
        parts = sample.stored[places], level[places], sample.least[row[few]]
        power, mean, least = (part / end[row[few]] for part in parts)
        weights, n = _THIRD / (mean + 1), scatter.averages
        tied = scatter.correlation(spacing * (np.arange(4) - np.arange(4)[:, None]))
        for k, ratio in enumerate(ratios):
            for _ in range(2 if k else 4):
                expected, variance = _over_threshold(mean + ratio, least + ratio, n)
                spread = weights * np.sqrt(variance)
                variance = np.einsum("ij,ij->i", spread @ tied, spread)
                miss = np.einsum("ij,ij->i", weights, power + ratio - expected)
                # Huber's bound keeps an odd spectrum from deciding.
                squares = miss**2 / variance
                squares = np.minimum(squares, _OUTLIER**2 * (1 + np.log1p(squares / _OUTLIER**2)))
                scale = max(np.mean(squares), 1e-12)
                n = counts[k] = np.clip(n / scale, 0.5, _MOST_AVERAGES)
            score[k] = -0.5 * np.sum(np.log(scale * variance)) / (_OVERLAP * spacing)
    if not stated:
        # With this much noise taken off, the stored bins end so many of its SDs over it.
        height = np.sqrt(counts[1:]) / ratios[1:]
        log_prior = -0.5 * (np.log(height / threshold) / _LOG_THRESHOLD_SD) ** 2
        step = np.log(ratios[2] / ratios[1])
        score[1:] += log_prior + np.log(step / _LOG_THRESHOLD_SD / np.sqrt(2 * np.pi))
    kept = float(softmax(score)[0]) if subtracted is None else float(not subtracted)
    if kept > 0.5:
        return 0.0, 1 - kept, counts[0]
    ratio, n = np.exp(np.log([ratios[1:], counts[1:]]) @ softmax(score[1:]))
    return float(ratio), kept, float(n)
