"""The probability that an unfolded velocity is the air's, and not noise, clutter or an outlier.

A gate's velocity v has the density

    p(v) = (1 - a - c) t_5(v - m; s) + a / (2 V) + c N(v; 0, sigma_c).

The air's velocity is a Student t variable about the mean m of the other gates among the 5 x 5
around it, with their spread s as its scale. So a shear line or a vortex, where the neighbours
differ among themselves, is no outlier. Noise and outliers are uniform over the Nyquist interval,
with a prior a that follows their share nearby. Clutter is at rest.

A patch of clutter would vouch for itself. But its local means pile up at zero, while those of a
wind that passes through zero are as often in the next band of speeds as in the first. The ratio of
the two counts tells a patch from the zero isodop.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesrv.aliases.spatial.grid import Grid

_WINDOW, _SHARE_WINDOW, _PATCH_WINDOW = 5, 9, 21
_T5_PEAK = 0.37961
_OUTLIERS, _CLUTTER, _PATCHES = 0.02, 0.005, 0.01
"""Prior shares within continuous echo: of outliers, and at the ground of lone gates of clutter and
of its patches."""
_OUTLIER_REACH = 25.0
"""m/s: outliers are seldom further off than this, however wide the Nyquist interval."""
_MOST_SCATTER = 2.5
"""m/s: about the error of pulse pair at an SNR of 0 dB. Velocities that scatter more are noise."""
_MARGIN = 1.5
"""In noise, the variance of 24 gates seldom exceeds that which their steps imply by this factor."""
_FINEST = 0.01
"""m/s: no radar resolves less, so that equal neighbours do not predict a gate exactly."""
_CLUTTER_SD = 0.5
_CLIP, _PASSES = 2.5, 3
"""A gate so many SDs from its neighbours is left out of their means, in each of so many passes."""
_PRIOR_NEIGHBOURS = 1.5
"""The usual spread of the sweep counts as so many neighbours."""
_BAND = 0.25
"""m/s: the local mean of clutter lies within this of zero."""
_ISODOP_SD, _PRIOR_COUNT = 0.35, 2.0
"""Along a zero isodop: the prior SD of the log ratio of the counts, and what is added to each."""


class _Prediction(NamedTuple):
    """What its neighbours say of the air's velocity at each gate."""

    mean: np.ndarray
    variance: np.ndarray
    """The square of the scale."""
    sheared: np.ndarray
    """The part of that which is a gradient or a front."""
    related: np.ndarray
    """The probability that they bear on the gate at all."""


def air_probability(
    grid: Grid,
    velocity: np.ndarray,
    noise_share: np.ndarray,
    least_sd: float,
    nyquist: float,
    is_vortex: np.ndarray,
    is_filtered: bool = False,
) -> np.ndarray:
    """The probability (row, gate) for `velocity`, which is NaN where there is none.

    `noise_share` is the spatial model's prior that a gate is noise, and `least_sd` the least spread
    to expect. The gates of `is_vortex` were found to lie in the core of one. A sweep that
    `is_filtered` holds no clutter.
    """
    present = np.isfinite(velocity)
    velocity = np.where(present, velocity, np.float32(0))
    around = _prediction(grid, velocity, present * (1 - noise_share), least_sd)
    uniform = np.float32(1 / (2 * min(nyquist, _OUTLIER_REACH)))
    misfit = (velocity - around.mean) ** 2 / around.variance
    air = _T5_PEAK / (np.sqrt(around.variance) * (1 + misfit / 5) ** 3)
    air = around.related * air + (1 - around.related) * uniform
    air = np.where(is_vortex, np.maximum(air, uniform), air)

    share = _stray_share(grid, present, air / uniform, np.where(is_vortex, np.nan, noise_share))
    # A rare outlier that falls within the air's own spread does no harm.
    harmless = around.related * _OUTLIERS * (1 - np.expm1(-misfit / 8) ** 2)
    others = (share - harmless) * uniform
    if not is_filtered:
        clutter_share = np.maximum(_CLUTTER + grid.surface, share - _OUTLIERS)
        others += clutter_share * _clutter_density(grid, velocity, around)
    probability = (1 - share) * air / ((1 - share) * air + others) * (grid.surface < 1)
    if not is_filtered:
        candidates = present & ~_is_steep_isodop(grid, velocity, around)
        probability *= 1 - _in_patch(grid, velocity, around.mean, candidates)
    return np.where(present, probability, np.float32("nan"))


def _stray_share(
    grid: Grid, present: np.ndarray, air_odds: np.ndarray, noise_share: np.ndarray
) -> np.ndarray:
    """The prior of noise and outliers, raised to their share nearby.

    `air_odds` is the likelihood ratio of the air, and `noise_share` is NaN in a vortex.
    """
    count = grid.total(present, _SHARE_WINDOW)
    # The fewer gates have a velocity around here, the less it is known that they are an echo.
    least = np.minimum(np.maximum(noise_share, 1 / (count + 1)), 0.99)
    least = share = np.fmax(least, np.float32(_OUTLIERS))
    for _ in range(2):
        stray = present * share / (share + (1 - share) * air_odds)
        share = np.maximum(grid.total(stray, _SHARE_WINDOW) / (count + 1), least)
    return share


def _clutter_density(grid: Grid, velocity: np.ndarray, around: _Prediction) -> np.ndarray:
    """That of harmful clutter. Where the air is at rest too, clutter reads what the air would."""
    density = np.exp(velocity**2 * np.float32(-0.5 / _CLUTTER_SD**2))
    density *= grid.clutter_profile / np.float32(_CLUTTER_SD * np.sqrt(2 * np.pi))
    is_windy = np.expm1(-(around.mean**2) / (2 * around.variance)) ** 2
    return density * np.maximum(is_windy, grid.surface + 1 - around.related)


def _is_steep_isodop(grid: Grid, velocity: np.ndarray, around: _Prediction) -> np.ndarray:
    """Such an isodop may lie along one ray, with no gates in the next band of speeds."""
    found = (np.abs(around.mean) < 3 * _CLUTTER_SD) & (around.sheared > _CLUTTER_SD**2)
    for side in (velocity, -velocity):
        found &= grid.total(side > _CLUTTER_SD, _WINDOW) > 0.5
    return found


def _prediction(
    grid: Grid, velocity: np.ndarray, trust: np.ndarray, least_sd: float
) -> _Prediction:
    weight = trust = trust.astype(np.float32)
    sample = np.flatnonzero(trust > 0.5)
    sample = sample[:: sample.size // 5000 + 1]
    for done in range(_PASSES):
        first = weight * velocity
        count, total, squares = (
            grid.total(part, _WINDOW) - part for part in (weight, first, first * velocity)
        )
        count = np.maximum(count, np.float32(1e-3))
        mean = total / count
        scatter, freedom = np.maximum(squares - total * mean, 0), np.maximum(count - 1, 0)
        own = (scatter.flat[sample] / np.maximum(freedom.flat[sample], 1))[freedom.flat[sample] > 1]
        usual = np.float32(np.median(own) if own.size else 1.0)
        variance = (scatter + _PRIOR_NEIGHBOURS * usual) / (freedom + _PRIOR_NEIGHBOURS)
        if done:
            # Spread that is a gradient or a front is the air's, but from gate to gate only so much.
            sheared = np.maximum(variance - _MARGIN * _gate_to_gate(grid, velocity, weight), 0)
            variance = np.minimum(variance, sheared + np.float32(_MOST_SCATTER**2))
        variance = (variance + np.float32(max(least_sd, _FINEST) ** 2)) * (
            1 + 1 / np.maximum(count, 1)
        )
        weight = trust * (((velocity - mean) ** 2 < _CLIP**2 * variance) | (count < 1))
    # Each neighbour halves the chance that the gate has nothing to do with them.
    return _Prediction(mean, variance, sheared, 1 - np.exp2(-count))


def _gate_to_gate(grid: Grid, velocity: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Half the mean squared step between adjacent gates: the variance, if they are independent."""
    squares = pairs = np.zeros(grid.shape, np.float32)
    for offset in ((1, 0), (0, 1)):
        both = weight * grid.shifted(weight, *offset)
        squares = squares + both * (velocity - grid.shifted(velocity, *offset)) ** 2
        pairs = pairs + both
    return grid.total(squares, _WINDOW) / (2 * grid.total(pairs, _WINDOW) + np.float32(1e-3))


def _in_patch(
    grid: Grid, velocity: np.ndarray, mean: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """The probability that a gate is one of a patch of clutter."""
    slow = present & (np.abs(velocity) < 3 * _CLUTTER_SD)
    # At the edge of a patch, the mean of all neighbours is a mixture, so the slow ones are asked.
    of_slow = grid.total(slow * velocity, 3) / np.maximum(grid.total(slow, 3), 1)
    level = np.abs(np.where(np.abs(mean) < 3 * _CLUTTER_SD, mean, of_slow))
    first = grid.total(slow & (level < _BAND), _PATCH_WINDOW) + _PRIOR_COUNT
    second = grid.total(slow & (level >= _BAND) & (level < 3 * _BAND), _PATCH_WINDOW) / 2
    ratio = np.maximum(np.log(first / (second + _PRIOR_COUNT)), 0)
    prior = np.log(_PATCHES * grid.clutter_profile + 1e-9)
    return slow * expit(prior + ratio**2 / (2 * (_ISODOP_SD**2 + 2 / first)))
