"""How the errors of neighbouring gates are correlated because they share samples.

Gates that are shorter than the pulse, and rays from overlapping windows of pulses, have errors
whose correlation k gates or rays apart is taken to be

    rho(k) = rho_1 ** (k ** shape).

It shows in the second differences x[i - k] - 2 x[i] + x[i + k], whose variance is

    S(k) = sigma**2 (6 - 8 rho(k) + 2 rho(2 k)) + b k**p.

The errors' part levels off beyond the samples that are shared, while the weather's part goes on
growing. A second difference along the other axis is taken first, which removes most of the weather.
"""

import functools
from typing import NamedTuple

import numpy as np

from bayesrv.aliases.spatial.grid import Grid

_LAGS = np.array([1, 2, 3, 4, 6])
_FEWEST_GATES, _MOST_GATES = 100, 8000
# The values of rho_1, shape, p and b / sigma**2 that are tried. Eight gates to a pulse give a rho_1
# of 0.77, and the p of turbulence rises from 2/3 to 4 as the beam smooths it.
_NEXT, _SHAPES, _POWERS = np.arange(0, 0.81, 0.025), (1.0, 1.25, 1.5, 2.0), (2 / 3, 1.0, 2.0, 4.0)
_WEATHER = np.append(0, np.geomspace(1e-3, 30, 19))
_MODEL_ERROR = 0.02
"""Prior SD of the misfit of ln S(k) that remains with any number of gates."""


class Correlation(NamedTuple):
    """Of errors along one axis."""

    next: float = 0.0
    """Between neighbours."""
    shape: float = 1.0

    def at(self, lag: np.ndarray | int) -> np.ndarray:
        """The correlation between gates or rays `lag` apart."""
        return np.asarray(self.next ** (np.abs(lag) ** self.shape))

    def of_second_difference(self, lag: np.ndarray | int = 1) -> np.ndarray:
        """The variance of a second difference of errors that have unit variance."""
        return 6 - 8 * self.at(lag) + 2 * self.at(2 * lag)


class Correlations(NamedTuple):
    """That of two gates is the product of the two."""

    rays: Correlation = Correlation()
    gates: Correlation = Correlation()


def error_correlations(grid: Grid, values: np.ndarray, period: float = 0.0) -> Correlations:
    """Measure them in `values` (row, gate), which are NaN where unknown, and may have a `period`.

    Where too few gates have neighbours to show a correlation, none is assumed.
    """
    reach = _LAGS[-1]
    padded = np.pad(values, reach, constant_values=np.nan)
    if grid.closed and len(values) > reach:
        padded[:reach], padded[-reach:] = padded[-2 * reach : -reach], padded[reach : 2 * reach]
    known = np.flatnonzero(np.isfinite(padded[reach:-reach])) + reach * padded.shape[1]
    tried = np.random.default_rng(0).choice(known, min(known.size, 3 * _MOST_GATES), replace=False)
    tried = tried[np.argsort(tried % padded.shape[1], kind="stable")]
    # Rays are closest near the radar, where a difference across them removes the weather best. Far
    # from it, the weather changes most from ray to ray, and cannot pass for a shared error.
    ray = padded.shape[1]
    return Correlations(
        _along(padded.ravel(), tried[::-1], ray, 1, period),
        _along(padded.ravel(), tried, 1, ray, period),
    )


def _along(
    flat: np.ndarray, tried: np.ndarray, step: int, other: int, period: float
) -> Correlation:
    """From the gates `tried`, the best first, along the axis whose stride in `flat` is `step`."""
    offsets = step * np.concatenate([-_LAGS, [0], _LAGS])
    block = flat[tried + offsets[:, None] + other * np.arange(-1, 2)[:, None, None]]
    whole = np.flatnonzero(np.isfinite(block.sum(axis=(0, 1))))
    block = block[..., whole[: max(whole.size // 2, min(whole.size, _MOST_GATES // 4))]]
    if period:
        block = (block - block[1, _LAGS.size] + period / 2) % period
    line = block[0] - 2 * block[1] + block[2]
    before, centre, after = np.split(line, [_LAGS.size, _LAGS.size + 1])
    size = np.abs(before - 2 * centre + after).sum(axis=1)
    if line.shape[1] < _FEWEST_GATES or not size.all():
        return Correlation()
    kinds, curves, log_prior = _trials()
    misfit = 2 * np.log(size) - curves
    misfit -= misfit.mean(axis=1, keepdims=True)
    # The log of a mean absolute value of n normal variables has the variance (pi / 2 - 1) / n.
    variance = 4 * (np.pi / 2 - 1) / line.shape[1] + _MODEL_ERROR**2
    return kinds[np.argmax(log_prior - np.sum(misfit**2, axis=1) / (2 * variance))]


@functools.cache
def _trials() -> tuple[list[Correlation], np.ndarray, np.ndarray]:
    """Each trial's correlation, its ln S(k), and its log prior. Half the prior is on none."""
    weather = np.concatenate([_WEATHER[:, None] * _LAGS**power for power in _POWERS])
    shared = [Correlation(float(rho), shape) for rho in _NEXT[1:] for shape in _SHAPES]
    kinds = [Correlation(), *shared]
    curves = [np.log(kind.of_second_difference(_LAGS) + weather) for kind in kinds]
    log_prior = np.repeat([0.0] + [-np.log(len(shared))] * len(shared), len(weather))
    return [kind for kind in kinds for _ in weather], np.concatenate(curves), log_prior
