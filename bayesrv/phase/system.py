"""What all rays share, and so belongs to the radar: the phase's period, its sign and its start.

On some radars the system phase also changes over the first kilometres, as the receiver recovers
from the transmitted pulse. Taken for rain, that would be tens of degrees of false propagation.
Arrays are (ray, gate), in NumPy.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

_FEWEST_RAYS = 10
_DRIFT_REACH, _DRIFT_WINDOW = 30e3, 2e3
"""Metres: how far out a drift is followed, and over how much its slope is judged."""
_FIRST_GATES = 9
_LEAST_SD, _GREATEST_SD = 2.0, 15.0
"""Of the system phase among rays. A rotary joint alone moves it by degrees."""


class Trend(NamedTuple):
    """The change of the phase through rain, summed over rays, in degrees."""

    seen: float
    variance: float
    expected: float

    @property
    def falls(self) -> bool:
        """Whether it falls by five SDs, and by a fifth of what the rain should make it rise."""
        return self.seen < -max(5 * self.variance**0.5, self.expected / 5)


def period_of(phase: np.ndarray) -> float:
    """180 degrees if the phase fills half a turn and no more, else 360."""
    known = phase[np.isfinite(phase)]
    return 180.0 if known.size and 160 < np.ptp(known) <= 181 else 360.0


def steady_steps(phase: np.ndarray, rhohv: np.ndarray, period: float) -> np.ndarray:
    """The change of the phase from the gate before, where it is surely weather's; else NaN."""
    turn = 2 * np.pi / period
    steps = np.diff(np.where(rhohv < 0.9, np.nan, phase), axis=-1, prepend=np.nan)
    parts = (uniform_filter1d(np.nan_to_num(f(turn * steps)), 5, axis=-1) for f in (np.cos, np.sin))
    return np.where(np.hypot(*parts) > 0.9, _centred(steps, period), np.nan)


def trend(steps: np.ndarray, rise: np.ndarray, is_rain: np.ndarray, ranges: np.ndarray) -> Trend:
    """How the phase changes where `is_rain`, beyond the reach of most of a drift."""
    chosen = np.isfinite(steps) & is_rain & (ranges > min(10e3, ranges[-1] / 4))
    if not chosen.any():
        return Trend(0.0, 0.0, 0.0)
    # The steps of a stretch add up to the difference of its ends, which has one step's noise.
    stretches = np.count_nonzero(chosen[:, 1:] & ~chosen[:, :-1])
    variance = stretches * (steps[chosen].var() + _LEAST_SD**2)
    return Trend(float(steps[chosen].sum()), float(variance), float(rise[chosen].sum()))


def drift(steps: np.ndarray, rise: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change of the system phase across each gate, and its SD; zeros for most radars.

    It is what the steps of the rays in the weakest echo have in common, beyond their `rise`. It
    must begin at the radar, and be steeper there than any rain of that reflectivity could make it.
    It ends where it is no longer told from rain.
    """
    change, doubt = np.zeros((2, ranges.size))
    near = np.flatnonzero((ranges < _DRIFT_REACH) & (np.isfinite(steps).sum(0) >= _FEWEST_RAYS))
    if near.size < 3 or ranges[near[0]] > 5e3:
        return change, doubt
    rises = np.where(np.isfinite(steps[:, near]), rise[:, near], np.nan)
    weakest = rises <= np.nanmedian(rises, axis=0)
    rain = np.nanmean(np.where(weakest, rises, np.nan), axis=0)
    excess = np.where(weakest, steps[:, near] - rises, np.nan)
    noise = np.nanstd(excess, axis=0) / np.sqrt(weakest.sum(axis=0))
    # A mean between the deciles is as safe as a median, and finer than the phase's rounding.
    excess = np.nanmean(np.clip(excess, *np.nanpercentile(excess, [10, 90], axis=0)), axis=0)

    km = np.gradient(ranges)[near] / 1e3
    width = max(round(_DRIFT_WINDOW / 1e3 / km.mean()), 3)
    slope, usual = (uniform_filter1d(x / km, width, mode="nearest") for x in (excess, rain))
    is_steep = (np.abs(slope) > 3 + 6 * usual + 3 * noise / km) & (
        ranges[near] < ranges[near[0]] + 2e3
    )
    if not is_steep.any():
        return change, doubt
    is_flat = np.abs(slope) < 0.2 + usual / 2 + np.median(noise / km) / width
    stays_flat = uniform_filter1d(1.0 * is_flat, width, origin=-(width // 2)) > 0.99
    ends = np.flatnonzero(stays_flat & (np.arange(near.size) > np.argmax(is_steep)))
    inside = slice(near[0], near[ends[0] if ends.size else -1] + 1)
    change[inside] = np.interp(ranges[inside], ranges[near], excess)
    doubt[inside] = np.interp(ranges[inside], ranges[near], rain)
    return change, doubt


def system_phase(
    phase: np.ndarray, is_steady: np.ndarray, rise: np.ndarray, period: float
) -> tuple[float, np.ndarray]:
    """The phase at the radar, NaN if the rays do not agree on it, and its prior SD for each ray."""
    first = is_steady & (np.cumsum(is_steady, axis=-1) <= _FIRST_GATES)
    gained = np.cumsum(rise, axis=-1)
    pointer = np.where(first, np.exp(2j * np.pi / period * np.nan_to_num(phase - gained)), 0).sum(
        -1
    )
    own = np.where(first.sum(-1) == _FIRST_GATES, np.angle(pointer) * period / (2 * np.pi), np.nan)
    before = np.max(gained * first, axis=-1)
    clear = np.isfinite(own) & (before < 2 * _LEAST_SD)
    unknown = np.nan, np.full(len(phase), _GREATEST_SD)
    if clear.sum() < _FEWEST_RAYS:
        return unknown
    centre = np.angle(pointer[clear].sum()) * period / (2 * np.pi)
    centre += np.median(_centred(own[clear] - centre, period))
    distance = np.abs(_centred(own - centre, period))
    sd = max(1.48 * np.median(distance[clear]), _LEAST_SD)
    # A ray that starts elsewhere, with no rain to explain it, is not forced.
    return unknown if sd > _GREATEST_SD else (float(centre), np.fmax(sd, (distance - before) / 2))


def _centred(angle: np.ndarray, period: float) -> np.ndarray:
    return (angle + period / 2) % period - period / 2
