"""Velocities that were measured from an aircraft or a ship.

A radar that moves with the velocity p, and whose beam points along the unit vector b, measures

    v = v_ground - p . b.

Some fields have had p . b added already, and few of them say so.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit

from bayesrv.aliases.field.gates import AT_REST, continuity
from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.radar.platform import beam_vector

# Prior SDs of the navigation: of the platform's velocity in m/s, of the beam's direction in
# radians, and of a velocity that was fitted to the track, as a share of the speed.
_VELOCITY_SD, _POINTING_SD, _TRACK_SD = 0.3, np.radians(0.5), 0.03
_NAME_LOG_ODDS = 4.0
"""That a field is what its name says: over the ground if it is named so, and else as measured."""
_WIND_SD, _FALL_SD = 15.0, 3.0
"""Prior scales, m/s, of a component of the wind and of the mean vertical velocity."""
_SAME = 0.25
"""m/s: two fields that differ by p . b to within this were made from each other."""
_FEWEST_GATES = 20


def navigation_sd(speed: np.ndarray, is_from_track: bool) -> np.ndarray:
    """The SD in m/s of p . b, for a platform of this `speed`."""
    return np.sqrt(_VELOCITY_SD**2 + speed**2 * (_POINTING_SD**2 + is_from_track * _TRACK_SD**2))


def over_ground_probability(
    grid: Grid,
    velocity: np.ndarray,
    along_beam: np.ndarray,
    period: float,
    others: Iterable[np.ndarray],
    is_named_so: bool,
) -> float:
    """That the platform's motion has been taken out of `velocity` (row, gate) already.

    `along_beam` (row, 1) is p . b, and `others` are the sweep's other velocities. One of those that
    differs by p . b settles it. Else the name is weighed with the echo of the surface, which is at
    rest over the ground, and with the mean wind that each answer implies.
    """
    # The least misfit of any other field, taken as this one's measured or ground velocity.
    from_measured = from_ground = np.inf
    for gap in (velocity - other for other in others):
        if np.isfinite(gap).sum() >= _FEWEST_GATES:
            same, less, more = (
                np.nanmedian(np.abs(wrap(gap - k * along_beam, period))) for k in (0, 1, -1)
            )
            from_measured = min(from_measured, less if less < same else np.inf)
            from_ground = min(from_ground, more if more < same else np.inf)
    if (from_measured < _SAME) != (from_ground < _SAME):
        return float(from_measured < _SAME)
    as_stored, corrected = (_log_evidence(grid, velocity + k * along_beam, period) for k in (0, 1))
    return float(expit(as_stored - corrected + _NAME_LOG_ODDS * (1 if is_named_so else -1)))


def _log_evidence(grid: Grid, velocity: np.ndarray, period: float) -> float:
    """That `velocity` is over the ground."""
    known = np.isfinite(velocity)
    aloft, below = known & (grid.surface == 0), known & (grid.surface == 1)
    evidence = 0.0
    if aloft.any():
        turns = np.exp(2j * np.pi * velocity[aloft] / period).mean()
        east, north, up = (
            aloft.sum(axis=1) @ beam_vector(grid.azimuth, grid.elevation) / aloft.sum()
        )
        variance = _WIND_SD**2 * (east**2 + north**2) + _FALL_SD**2 * (1 + up**2)
        mean = period * (np.angle(turns) / (2 * np.pi) + np.arange(-5, 6))
        # Velocities that fill the interval have no mean to speak of.
        share = abs(turns) ** 2
        evidence += np.log(share * continuity(mean, variance).sum() + (1 - share) / period)
    if below.any():
        # The first gate under the surface is its echo. Rays share most of their errors, so that
        # all together count as three.
        rows = np.flatnonzero(below.any(axis=1))
        first = wrap(velocity[rows, below[rows].argmax(axis=1)], period)
        density = (continuity(first, AT_REST + 1) + 1 / period) / 2
        evidence += min(rows.size, 3) * np.log(density).mean()
    return float(evidence)
