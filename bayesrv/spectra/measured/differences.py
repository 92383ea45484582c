"""The number of averages and the correlation of the bins, from the fine scatter of spectra.

Third differences over `h` bins pass over any smooth misfit. Their relative variance is

    (20 - 30 rho(h) + 12 rho(2h) - 2 rho(3h)) / n,

which at two spacings gives both `n` and the length of the correlation ``rho``.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import polygamma

from bayesrv.spectra.measured.bins import Scatter

THIRD = np.array([1, -3, 3, -1])
OVERLAP = 2.31
"""Successive third differences share bins. This is the sum of their squared correlations."""
OUTLIER = 3.5
"""SDs past which a difference is put down to the shape of the spectrum."""
FEWEST = 12
"""Differences that say anything of the scatter."""
_USUAL_AVERAGES, MOST_AVERAGES = 10.0, 1e5
"""Assumed if the spectra cannot show their number; and the most that single precision can use."""


def third_differences(values: np.ndarray, spacing: int) -> np.ndarray:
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
        found = max(np.mean(squares[squares <= OUTLIER**2 * found]) / 0.9939, 1e-30)
    return float(found)


def scatter_of(logs: np.ndarray, averages: float | None) -> tuple[Scatter, float]:
    """The scatter of log spectra that are NaN where they cannot be used, and the SD of its `n`."""
    variances: list[float] = []
    counts: list[int] = []
    while 2 ** len(variances) <= max(logs.shape[1] // 16, 1):
        values = third_differences(logs, 2 ** len(variances))
        values = values[np.isfinite(values)]
        if values.size < FEWEST:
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
    error = np.sqrt(2 * OVERLAP * max(spacing / 2, 1) / counts[-1])
    if len(variances) > 1 and (growth := variances[-1] / variances[-2]) > 1 + 3 * error:
        length = brentq(
            lambda x: _response(x, spacing) / _response(x, spacing // 2) - min(growth, 20),
            0.05 * spacing,
            2 * spacing,
        )
    elif spacing == 2:
        spacing, error = 1, np.sqrt(2 * OVERLAP / counts[0])
        variances.pop()
    if averages:
        return Scatter(averages, length), 0.0
    # The logarithm of a Gamma variable has the variance trigamma(n).
    variance = np.clip(variances[-1] / _response(length, spacing), 1 / MOST_AVERAGES, 4)
    n = brentq(lambda n: polygamma(1, n) - variance, 0.3, 2 * MOST_AVERAGES)
    return Scatter(n, length), float(n * error)
