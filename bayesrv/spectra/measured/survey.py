"""What a sample of an instrument's spectra shows of how they were made.

Stored spectra seldom say how many periodograms were averaged, how far the bins are correlated, or
what was done to the noise. All three show in the fine scatter of the bins about their outline.
That scatter is in proportion to echo plus noise. So if the noise was subtracted before the weak
bins were cut out, it does not vanish with the stored value, and its remainder gives the noise.
If the noise was left in, the share of the empty bins that passed the threshold gives it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv, polygamma, softmax

from bayesrv.spectra.measured.differences import (
    FEWEST,
    MOST_AVERAGES,
    OUTLIER,
    OVERLAP,
    THIRD,
    scatter_of,
    third_differences,
)
from bayesrv.spectra.measured.levels import SHORT_RUNS, Instrument, Levels, as_bins
from bayesrv.spectra.measured.outline import evaluate, fit_outlines, inverse_root

SAMPLE = 400
"""Spectra that are enough for a survey."""
_ROUNDS = 4
_CUT_SHARE = 0.15
"""With more of the bins absent than this, they were cut out. Fewer are a notch or dropouts."""
_CLIPPED = 0.1
"""A threshold under this share of the typical value beside a gap is taken to be zero."""
_THRESHOLD, _LOG_THRESHOLD_SD = 3.0, 0.5
"""Prior on a threshold, in SDs of the noise over its mean: about the highest bin of pure noise."""
_PEDESTAL_SD = 0.5
"""Prior SD of the log of a noise that lies wholly under the threshold."""
_SURVIVOR_SD = 0.2
"""The error, in SDs of the noise, of a threshold that is known from the bins that passed it."""
_SHAPES = 10
"""The number of spectra with unrelated shapes that a sample is taken to be worth."""


def survey(
    sample: Levels, *, averages: float | None = None, subtracted: bool | None = None
) -> Instrument:
    """Learn from a `sample` of spectra, none of them empty, whatever is not stated."""
    found = Instrument(*scatter_of(np.log(sample.stored), averages))
    if not sample.stored.size:
        return found
    if not subtracted and np.isnan(sample.stored).mean() <= _CUT_SHARE:
        return _with_scatter(found, np.log(sample.stored / _fit(sample, found).level), averages)

    clipped = subtracted is not False and np.median(sample.threshold / sample.edge) < _CLIPPED
    subtracted = True if clipped else subtracted
    if subtracted:
        found = _with_scatter(found, np.log(sample.stored + 3 * sample.edge[:, None]), averages)
    root = np.sqrt(found.scatter.averages)
    found = found._replace(
        cut=True,
        clipped=bool(clipped),
        subtracted=bool(subtracted),
        despeckled=not clipped and _is_despeckled(np.isfinite(sample.stored)),
        noise_ratio=root / _usual_height(clipped) if subtracted else root / (root + _THRESHOLD),
        noise_sd=_PEDESTAL_SD,
    )
    for _ in range(_ROUNDS):
        found = _survey_cut(sample, found, averages, subtracted)
    return found


class _Fitted(NamedTuple):
    """The outlines of a sample."""

    level: np.ndarray
    """(spectrum, bin): the mean of each stored value."""
    quiet: np.ndarray
    """(spectrum, bin): it holds noise alone."""
    unit: np.ndarray
    """(spectrum,): the noise that was expected."""
    pull: float
    """The mean slope of a spectrum's log likelihood in the log noise, at that expectation."""
    information: float
    """And its mean curvature."""


def _fit(sample: Levels, found: Instrument) -> _Fitted:
    bins, unit = as_bins(sample, found)
    level, quiet = np.empty(bins.power.shape), np.empty_like(bins.seen)
    pull, precision = np.empty((2, unit.size))
    for rows, fit in fit_outlines(bins, found.scatter):
        noise, echo, _ = evaluate(fit.x, bins.power.shape[1])
        level[rows] = (noise + echo - found.subtracted) * unit[rows, None]
        quiet[rows] = echo < 0.1 * noise / np.sqrt(found.scatter.averages)
        precision[rows] = np.sum(inverse_root(fit.hessian)[:, 0] ** 2, axis=1) ** -1
        pull[rows] = fit.x[:, 0] * precision[rows]
    information = np.maximum(precision - bins.noise_sd**-2.0, 0)
    return _Fitted(level, quiet, unit, float(pull.mean()), float(information.mean()))


def _with_scatter(found: Instrument, logs: np.ndarray, averages: float | None) -> Instrument:
    scatter, error = scatter_of(logs, averages)
    return found._replace(scatter=scatter, averages_sd=error) if np.isfinite(error) else found


def _usual_height(clipped: bool) -> float:
    """SDs of the noise over its mean at which the stored bins are expected to end."""
    return 1.0 if clipped else _THRESHOLD


def _survey_cut(
    sample: Levels, found: Instrument, averages: float | None, subtracted: bool | None
) -> Instrument:
    """One round for cut spectra: the outlines, then the scatter, then the noise."""
    fitted, end = _fit(sample, found), sample.end(found)
    # Under the threshold only the highest bins are left, which say little of the scatter.
    margin = found.despeckled * SHORT_RUNS / np.sqrt(found.scatter.averages)
    lowest = np.maximum(sample.least, end)
    lowest += margin * (lowest + found.subtracted * fitted.unit)
    level = np.where(fitted.level < lowest[:, None], np.nan, fitted.level)
    ratio, doubt, n = _subtracted_noise(sample, level, found, subtracted)
    offset = (ratio > 0) * np.where(sample.noise > 0, sample.noise, ratio * end)[:, None]
    mean, variance = _over_threshold(level + offset, sample.least[:, None] + offset, n)
    scores = (sample.stored + offset - mean) / np.sqrt(variance)
    found = _with_scatter(found, scores * np.sqrt(polygamma(1, n)), averages)

    n, taken_off = found.scatter.averages, bool(ratio > 0)
    surviving = (
        0.0 if found.despeckled else _surviving_share(np.isfinite(sample.stored), fitted.quiet)
    )
    if taken_off:
        # The instrument judged the noise from about half of the bins.
        error = 2 * found.scatter.redundancy / (n * level.shape[1])
    elif surviving:
        ratio, error = n / gammainccinv(n, surviving), _SURVIVOR_SD**2 / n
    else:
        ratio, error = _pedestal(found, fitted)
    noise_sd = float(np.sqrt(error + doubt * _PEDESTAL_SD**2))
    return found._replace(subtracted=taken_off, noise_ratio=float(ratio), noise_sd=noise_sd)


def _pedestal(found: Instrument, fitted: _Fitted) -> tuple[float, float]:
    """The noise over the threshold, and the variance of its logarithm, if no noise is left.

    Only the shape of the peaks' flanks shows it then. Their errors of shape are largely the same in
    all spectra, so the whole sample counts for only a few.
    """
    usual = 1 / (1 + _THRESHOLD / np.sqrt(found.scatter.averages))
    if found.subtracted:
        return usual, _PEDESTAL_SD**2
    prior = _PEDESTAL_SD**-2
    # Despeckling takes away bins that the flanks should have had, which would pull the noise down.
    count = 1 if found.despeckled else fitted.unit.size
    pull = count * fitted.pull + prior * np.log(usual / found.noise_ratio)
    step = pull / (count * fitted.information + prior)
    ratio = np.clip(found.noise_ratio * np.exp(np.clip(step, -0.5, 0.5)), 0.02, 1)
    return float(ratio), 1 / (min(count, _SHAPES) * fitted.information + prior)


def _lone(seen: np.ndarray) -> np.ndarray:
    return seen & ~np.roll(seen, 1, axis=1) & ~np.roll(seen, -1, axis=1)


def _is_despeckled(seen: np.ndarray) -> bool:
    """Whether hardly a bin stands alone, as some would on the flanks after a plain threshold."""
    return bool(_lone(seen).sum() < 0.02 * len(seen))


def _surviving_share(seen: np.ndarray, quiet: np.ndarray) -> float:
    """The share of the `quiet` bins that passed the threshold; 0 if too few did so alone."""
    if np.sum(_lone(seen) & quiet) < FEWEST:
        return 0.0
    passed, tried = np.sum(seen & quiet, axis=1), quiet.sum(axis=1)
    # An echo too weak to detect raises the count of its spectrum, which is then left out.
    expected = tried * passed.sum() / tried.sum()
    usual = passed < expected + 4 * np.sqrt(expected) + 2
    return float(np.clip(passed[usual].sum() / max(tried[usual].sum(), 1), 1e-6, 0.9))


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
    spacing, threshold = max(round(scatter.length), 1), _usual_height(found.clipped)
    ratios = np.append(0, np.geomspace(0.1, 100, 25))
    if stated := (sample.noise > 0).any():
        ratios = np.array([0, np.nanmedian(sample.noise / end)])
    counts = np.full(ratios.size, scatter.averages)
    score = np.zeros(ratios.size)

    row, at = np.nonzero(np.isfinite(third_differences(sample.stored - level, spacing)))
    if row.size >= FEWEST:
        few = np.s_[:: row.size // 5000 + 1, None]
        places = row[few], (at[few] + spacing * np.arange(4)) % level.shape[1]
        parts = sample.stored[places], level[places], sample.least[row[few]]
        power, mean, least = (part / end[row[few]] for part in parts)
        weights, n = THIRD / (mean + 1), scatter.averages
        tied = scatter.correlation(spacing * (np.arange(4) - np.arange(4)[:, None]))
        for k, ratio in enumerate(ratios):
            for _ in range(2 if k else 4):
                expected, variance = _over_threshold(mean + ratio, least + ratio, n)
                spread = weights * np.sqrt(variance)
                variance = np.einsum("ij,ij->i", spread @ tied, spread)
                miss = np.einsum("ij,ij->i", weights, power + ratio - expected)
                # Huber's bound keeps an odd spectrum from deciding.
                squares = miss**2 / variance
                squares = np.minimum(squares, OUTLIER**2 * (1 + np.log1p(squares / OUTLIER**2)))
                scale = max(np.mean(squares), 1e-12)
                n = counts[k] = np.clip(n / scale, 0.5, MOST_AVERAGES)
            score[k] = -0.5 * np.sum(np.log(scale * variance)) / (OVERLAP * spacing)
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
