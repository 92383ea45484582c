"""The likelihood of the bins of an averaged spectrum, some of which may have been cut out.

A bin `y` with the mean ``mu`` (echo plus noise) is Gamma distributed, with a shape of `n` averages.
A bin that was cut out is known to lie under a threshold `T`, so its likelihood is ``P(y < T)``.
A taper or a regridding correlates bins that lie `k` apart by ``exp(-(k / length)^2)``.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammainc, gammainccinv, gammaincinv

_OUTLIER = 1e-5
"""The chance of a bin so high that it is taken for a peak which the model still lacks."""
_TABLE = 2048


class Scatter(NamedTuple):
    """How the bins of an instrument scatter about their means."""

    averages: float
    """The number of independent periodograms that would scatter as much."""
    length: float = 0.0
    """Bins over which the correlation falls to 1/e."""

    def correlation(self, lag: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum((lag / max(self.length, 1e-3)) ** 2, 80))

    @property
    def redundancy(self) -> float:
        """The number of neighbouring bins that are worth one independent bin."""
        return float(self.correlation(np.arange(-200, 201)).sum())

    def transfer(self, size: int) -> Float[np.ndarray, " wave"]:
        """The eigenvalues of the correlation matrix of a circle of bins, in `rfft` order."""
        lag = np.minimum(np.arange(size), size - np.arange(size))
        return np.maximum(np.fft.rfft(self.correlation(lag)).real, 0).astype(np.float32)


class Bins(NamedTuple):
    """Spectra with their noise in, in units of the noise per bin that is expected of each."""

    power: Float[np.ndarray, "spectrum bin"]
    """The measured power; the threshold where a bin was cut out; 1 where it is missing."""
    seen: Bool[np.ndarray, "spectrum bin"]
    cut: Bool[np.ndarray, "spectrum bin"]
    noise_sd: Float[np.ndarray, " spectrum"]
    """Prior SD of the logarithm of the noise."""

    def take(self, rows: np.ndarray) -> "Bins":
        return Bins(*(part[rows] for part in self))


class Residuals(NamedTuple):
    """What each bin says of a model's mean."""

    excess: Float[np.ndarray, "spectrum bin"]
    """``y / mu - 1``, or its expectation for a bin that was cut out."""
    information: Float[np.ndarray, "spectrum bin"]
    """As a share of that in a measured bin. The variance of `excess` is this over `n`."""
    cost: Float[np.ndarray, "spectrum bin"]
    """Minus the log likelihood over `n`, less its least value."""


def residuals(bins: Bins, mean: np.ndarray, averages: float, *, robust: bool = False) -> Residuals:
    """Compare the bins with their `mean`. If `robust`, a bin far over it has a bounded pull."""
    ratio = bins.power / mean
    log_ratio = np.log(ratio)
    information = bins.seen.astype(np.float32)
    if robust:
        most = np.float32(gammainccinv(averages, _OUTLIER) / averages)
        beyond = np.maximum(log_ratio - np.log(most), 0)
        excess = (np.minimum(ratio, most) - 1) * information
        cost = (excess + most * beyond - log_ratio) * information
        # With this weight, one scoring step goes the whole way to such a bin.
        information *= (most - 1) / (most - 1 + beyond)
    else:
        excess = (ratio - 1) * information
        cost = (excess - log_ratio) * information
    if bins.cut.any():
        low, step, tables = _under_threshold(averages)
        place = (log_ratio[bins.cut] - low) / step
        index = np.clip(place, 0, _TABLE - 2).astype(np.intp)
        part = np.minimum(place - index.astype(np.float32), 1)
        excess[bins.cut], information[bins.cut] = tables[0][index], tables[1][index]
        # The cost goes on rising, along its tangent, below the start of the table.
        cost[bins.cut] = tables[2][index] + part * tables[3][index]
    return Residuals(excess, information, cost)


@lru_cache(maxsize=16)
def _under_threshold(n: float) -> tuple[np.float32, np.float32, np.ndarray]:
    """`Residuals` of a cut bin, and the steps of its cost, on an even grid of ``log(T / mu)``."""
    ends = np.log([max(gammaincinv(n, 1e-200), 1e-4 * n) / n, gammainccinv(n, 1e-9) / n])
    grid, step = np.linspace(ends[0], ends[1], _TABLE, retstep=True)
    mass, first, second = (gammainc(n + k, n * np.exp(grid + step / 2)) for k in range(3))
    mean = first / mass
    variance = (1 + 1 / n) * second / mass - mean**2
    cost = -np.log(gammainc(n, n * np.exp(grid))) / n
    tables = mean - 1, np.clip(1 - n * variance, 0, 1), cost, np.gradient(cost)
    return np.float32(ends[0]), np.float32(step), np.array(tables, np.float32)
