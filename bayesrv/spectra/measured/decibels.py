"""Whether spectra that state no unit are in decibels."""

import numpy as np


def scatter_like_decibels(spectra: np.ndarray) -> bool:
    """Whether `spectra` (spectrum, bin) are mostly negative, or scatter alike at every level.

    Linear powers scatter in proportion to their level. With the noise taken off they are negative
    in at most 63% of the bins, which is the share for a single periodogram.
    """
    known = spectra[np.isfinite(spectra)]
    if np.mean(known < 0) > 0.7:
        return True
    # Every other bin, as a taper ties neighbours.
    values = spectra[:, ::2]
    scatter = np.abs(np.diff(values, 3)) / np.sqrt(20) / 0.6745
    level = (values[:, 1:-2] + values[:, 2:-1]) / 2
    level, scatter = level[np.isfinite(scatter)], scatter[np.isfinite(scatter)]
    if level.size < 200 or np.abs(known).max() > 200:
        return False
    low, high = np.quantile(level, [0.3, 0.97])
    weak, strong = np.median(scatter[level <= low]), np.median(scatter[level >= high])
    contrast = high - low > 5 * weak and (low <= 0 or high > 1.6 * low)
    return bool(contrast and 0.1 < weak < 6 and strong < 1.25 * weak)
