"""The size of a field's errors, from its scatter about its neighbours.

The second difference across rays of the second difference along them,

    d = sum over i, j of h[i] h[j] x[ray + i, gate + j],    h = (1, -2, 1),

is zero for any shear, and for any field that varies along one axis alone. So it measures the
errors, once it is divided by what their correlation leaves of it. Gates that lack neighbours use
one second difference.

The SD that is expected at each gate is scaled by the mean of |d|, first over the sweep and then
over two windows around the gate. Each window moves the log of the scale by the share
tau**2 / (tau**2 + v), where v is the variance of its estimate, and tau**2 is the variance by which
the windows of this sweep truly differ.
"""

import numpy as np

from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.winds.correlation import Correlations

_WINDOWS = (21, 7)
_LOG_VARIANCE = np.pi / 2 - 1
"""Of the mean of n absolute normal variables, times n."""
_REDUNDANCY = (35 / 18) ** 2
"""So many neighbouring values of d count as one: the sum of their squared correlations."""
_MOST_GATES, _BINS = 20_000, 8
# Prior SDs: of the log of a sweep's scale, of the exponent of the expected SD, and the least tau.
_SWEEP_SD, _EXPONENT_SD, _LEAST_TAU = 1.0, 0.5, 0.1


def apparent_errors(
    grid: Grid, values: np.ndarray, correlations: Correlations, period: float = 0.0
) -> np.ndarray:
    """|d| (row, gate), scaled so that its mean is the errors' SD; NaN where it is unknown."""
    across, along = (
        np.float32(np.sqrt(2 / np.pi * axis.of_second_difference())) for axis in correlations
    )
    on_ray = wrap(grid.second_difference(values, 0, 1), period) / along
    found = np.abs(grid.second_difference(on_ray, 1, 0)) * np.float32(np.sqrt(2 / np.pi) / across)
    np.copyto(found, np.abs(on_ray), where=np.isnan(found))
    if np.any(np.isnan(found) & np.isfinite(values)):
        on_ring = wrap(grid.second_difference(values, 1, 0), period) / across
        np.copyto(found, np.abs(on_ring), where=np.isnan(found))
    return found


def scaled_by_scatter(grid: Grid, apparent: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The SD (row, gate) of the errors, from the `apparent` ones and the SD that is `expected`.

    `expected` is positive everywhere. It stands where there is no scatter to go by.
    """
    known = np.isfinite(apparent)
    if not known.any():
        return expected
    count = known * np.float32(1 / _REDUNDANCY)
    sample = np.flatnonzero(known)[:: int(known.sum()) // _MOST_GATES + 1]
    apparent = np.where(known, apparent, 0)
    if np.ptp(expected) > 0:
        around = np.sqrt(grid.total(expected**2, 3) / grid.total(np.ones_like(expected), 3))
        exponent = _exponent(apparent.flat[sample], around.flat[sample])
        middle = np.float32(np.median(around.flat[sample]))
        expected, around = (middle * (x / middle) ** exponent for x in (expected, around))
    else:
        around = expected
    ratio = apparent / around * count

    doubt = np.float32(1 / (1 / _SWEEP_SD**2 + count.sum() / _LOG_VARIANCE))
    log_scale = np.log(ratio.sum() / count.sum() + 1e-3) * (1 - doubt / _SWEEP_SD**2)
    for size in _WINDOWS:
        n = grid.total(count, size) + np.float32(1e-6)
        variance = _LOG_VARIANCE / n
        # One pseudo-count of the coarser scale keeps a window of equal values from giving zero.
        excess = np.log((grid.total(ratio, size) * np.exp(-log_scale) + 0.1) / (n + 0.1))
        excess += np.minimum(variance, 1) / 2
        weight = n.flat[sample] ** 2
        spread = np.average(excess.flat[sample] ** 2 - variance.flat[sample], weights=weight)
        prior = np.float32(max(spread, _LEAST_TAU**2)) + doubt
        share = prior / (prior + variance)
        log_scale, doubt = log_scale + share * excess, share * variance
    return expected * np.exp(log_scale + doubt)


def _exponent(apparent: np.ndarray, expected: np.ndarray) -> np.float32:
    """The power of `expected` that the errors follow: 1 if it is right, 0 if it tells nothing."""
    bins = [part for part in np.array_split(np.argsort(expected), _BINS) if apparent[part].any()]
    if not bins:
        return np.float32(1)
    x, y = (np.log([values[part].mean() for part in bins]) for values in (expected, apparent))
    x -= x.mean()
    precision = apparent.size / _BINS / _REDUNDANCY / _LOG_VARIANCE
    slope = (precision * x @ y + _EXPONENT_SD**-2) / (precision * x @ x + _EXPONENT_SD**-2)
    return np.float32(np.clip(slope, 0, 1 + 2 * _EXPONENT_SD))
