"""How a radar moved during a sweep, from the variables that CfRadial has for a moving platform."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import savgol_filter

from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.volume import SITE, TRACK, number, ray_dimension, signed, site_of, text, word
from bayesrv.io.times import as_seconds
from bayesrv.radar.platform import PRIMARY_AXES, beam_vector, earth_angles

_VELOCITY = ("eastward_velocity", "northward_velocity", "vertical_velocity")
_ANGLES = ("rotation", "tilt", "heading", "pitch", "roll")
_FLYING = ("aircraft", "satellite")
_TAIL_RADARS = ("aircraft_tail", "aircraft_fore", "aircraft_aft")
_UNDECLARED_FILLS = (-999, -9999, -32768)
_EQUATOR, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # WGS 84
_WANDER = 30.0
"""Metres by which the satellite fixes of a parked radar may differ."""
PARKED_SPEED = 0.1
"""The speed, in m/s, that the navigation of a parked radar may show."""
_WINDOWS = (10.0, 10.0, 2.0)
"""Seconds over which a track is fitted, east, north and up: a turn is slow, but a ship heaves."""


class Motion(NamedTuple):
    """Each ray's direction, and the platform's place and velocity, with the file's corrections."""

    azimuth: np.ndarray
    """(ray,) degrees clockwise from true north."""
    elevation: np.ndarray
    """(ray,) degrees above the horizon."""
    position: np.ndarray
    """(ray, 3) metres east, north and up from the volume's site."""
    velocity: np.ndarray | None
    """(ray, 3) m/s east, north and up; None if the platform moves and nothing says how."""
    range_correction: float
    """Metres to add to the range of each gate."""
    from_track: bool
    """The horizontal velocity is not stated, and was found from the positions."""
    notes: tuple[str, ...]
    """What the sweep leaves unsaid, in words for a warning."""

    @property
    def along_beam(self) -> np.ndarray | None:
        """(ray,) m/s to add to a measured velocity, to get the one over the ground."""
        if self.velocity is None:
            return None
        return np.sum(self.velocity * beam_vector(self.azimuth, self.elevation), axis=-1)


def motion_of(sweep: xr.Dataset, volume: xr.DataTree) -> Motion | None:
    """The motion during `sweep`, one of `volume`'s. None for a radar at rest with true angles."""
    kind = word(sweep, "platform_type").lower()
    flagged = text(volume.attrs.get("platform_is_mobile", "")).lower() == "true"
    navigated = any(name in sweep.variables for name in (*TRACK.values(), *_VELOCITY))
    if not (flagged or navigated or kind.startswith((*_FLYING, "ship", "vehicle"))):
        return None
    seconds = as_seconds(sweep["time"].values)
    position = _position(sweep, site_of(volume), seconds)
    velocity, from_track = _velocity(sweep, kind, flagged, position, seconds)
    azimuth, elevation, notes = _direction(sweep, kind, seconds)
    if velocity is None:
        notes.append(
            "the radar is on a moving platform, but neither eastward_velocity and "
            "northward_velocity nor a track say how it moves"
        )
    elif np.abs(velocity).max() < PARKED_SPEED and np.abs(position[:, :2]).max() <= _WANDER:
        stored = beam_vector(sweep["azimuth"].values, sweep["elevation"].values)
        if not (np.abs(beam_vector(azimuth, elevation) - stored) > 1e-4).any():
            return None
    shift = _correction(sweep, "range")
    return Motion(azimuth, elevation, position, velocity, shift, from_track, tuple(notes))


def _velocity(
    sweep: xr.Dataset, kind: str, flagged: bool, position: np.ndarray, seconds: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """The platform's velocity if anything gives it, and whether that is the track."""
    flies, extent = kind.startswith(_FLYING), np.hypot(*np.ptp(position[:, :2], axis=0))
    travels = extent > (0 if flies or kind == "ship" else _WANDER)
    # A vehicle's radar is nearly always parked, and so is any whose own track stands still.
    tracked = any(name in sweep.variables for name in TRACK.values())
    may_rest = tracked or kind == "vehicle" or not (kind == "ship" or flagged)
    parked = may_rest and not (flies or travels)
    rates = np.zeros(position.shape)
    if not parked:
        rates = np.stack([_rate(seconds, *x) for x in zip(position.T, _WINDOWS, strict=True)], -1)

    stated = np.stack([_bridged(seconds, _speed(sweep, name)) for name in _VELOCITY], axis=-1)
    # Some writers put zeros where they know no velocity.
    is_blank = not stated[:, :2].any() and (flies or extent > _WANDER)
    if is_blank or np.isnan(stated[:, :2]).any():
        known = (travels or parked) and np.isfinite(rates).all()
        return (rates, bool(travels)) if known else (None, False)
    stated = np.where(np.isnan(stated), np.nan_to_num(rates), stated)
    east, north, up = (stated + [_correction(sweep, name) for name in _VELOCITY]).T
    # The course is the heading plus the drift, so their corrections turn the velocity.
    turn = np.radians(_correction(sweep, "heading") + _correction(sweep, "drift"))
    course = (north + 1j * east) * np.exp(1j * turn)
    return np.stack([course.imag, course.real, up], axis=-1), False


def _per_ray(sweep: xr.Dataset, name: str) -> np.ndarray:
    """The variable `name` for each ray; NaN where it is missing."""
    ray = ray_dimension(sweep)
    variable = sweep.variables.get(name)
    if variable is None or variable.dtype.kind not in "biuf" or variable.dims not in ((), (ray,)):
        return np.full(sweep.sizes[ray], np.nan)
    values = np.broadcast_to(variable.values.astype(float), sweep.sizes[ray])
    return np.where(np.isin(values, _UNDECLARED_FILLS) | np.isinf(values), np.nan, values)


def _speed(sweep: xr.Dataset, name: str) -> np.ndarray:
    unit = text(sweep[name].attrs.get("units", "")) if name in sweep else ""
    return _per_ray(sweep, name) * (speed_factor(unit) or 1.0)


def _correction(sweep: xr.Dataset, name: str) -> float:
    """What the file says is to be added to `name`."""
    return number(_per_ray(sweep, f"{name}_correction")) or 0.0


def _bridged(seconds: np.ndarray, values: np.ndarray, period: float | None = None) -> np.ndarray:
    """`values` with their gaps filled by interpolation in time. An angle has a `period`."""
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return values
    clock = seconds if np.ptp(seconds) > 0 else np.arange(values.size)
    order = np.argsort(clock[~missing], kind="stable")
    known = values[~missing][order]
    known = np.unwrap(known, period=period) if period else known
    return np.where(missing, np.interp(clock, clock[~missing][order], known), values)


def _position(sweep: xr.Dataset, site: list[float | None], seconds: np.ndarray) -> np.ndarray:
    """Metres east, north and up from `site`, along the parallel and the meridian."""
    offsets = []
    for name, origin in zip(SITE, site, strict=True):
        track = _bridged(
            seconds, _per_ray(sweep, TRACK[name]), 360 if name == "longitude" else None
        )
        offset = track - (track[0] if origin is None else origin)
        offsets.append(np.nan_to_num(offset) + _correction(sweep, name))
    north, east, up = offsets
    latitude = np.radians(site[0] or 0.0)
    flattened = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    across = _EQUATOR / np.sqrt(flattened)
    along = across * (1 - _ECCENTRICITY_SQUARED) / flattened
    parallel = across * np.cos(latitude + np.radians(north) / 2)
    return np.stack([parallel * np.radians(signed(east)), along * np.radians(north), up], axis=-1)


def _rate(seconds: np.ndarray, track: np.ndarray, window: float) -> np.ndarray:
    """The slope of parabolas fitted to `track` over `window` seconds; NaN without times."""
    timed = np.isfinite(seconds)
    times, which = np.unique(seconds[timed], return_inverse=True)
    if times.size < 2:
        return np.full(track.shape, np.nan)
    fixes = np.bincount(which, track[timed]) / np.bincount(which)
    # A fix is repeated until the next one comes, so only a change tells when it was taken.
    fresh = np.flatnonzero(np.diff(fixes)) + 1
    if 1 < fresh.size < times.size - 1:
        times, fixes = times[fresh], fixes[fresh]
    even, step = np.linspace(times[0], times[-1], times.size, retstep=True)
    length = int(min(max(window / step, 3), times.size))
    slope = savgol_filter(np.interp(even, times, fixes), length, min(length - 1, 2), 1, step)
    return np.interp(_bridged(np.arange(track.size), seconds), even, slope)


def _direction(
    sweep: xr.Dataset, kind: str, seconds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The azimuth and elevation relative to the earth, and what stood in the way of finding them.

    ``georefs_applied`` says that a ray's stored angles are those already. Absent, it counts as 0.
    """
    azimuth, elevation = _per_ray(sweep, "azimuth"), _per_ray(sweep, "elevation")
    flag = _per_ray(sweep, "georefs_applied")
    pending = ~(flag > 0)
    if not pending.any():
        return azimuth, elevation, []
    angles = {name: _bridged(seconds, _per_ray(sweep, name), 360) for name in _ANGLES}
    missing = [name for name in _ANGLES[:3] if np.isnan(angles[name]).any()]
    # Zeros throughout, under an antenna that points elsewhere, only hold the variables' place.
    if not (angles["rotation"].any() or angles["tilt"].any()) and (
        azimuth.any() or elevation.any()
    ):
        missing = ["rotation", "tilt", *missing]
    axis = word(sweep, "primary_axis").lower()
    axis = axis or ("axis_y_prime" if kind in _TAIL_RADARS else "axis_z")
    notes = []
    if missing or axis not in PRIMARY_AXES:
        found = azimuth + _correction(sweep, "azimuth"), elevation + _correction(sweep, "elevation")
        cause = (
            f"no {' or '.join(missing)}" if missing else f"the unknown primary_axis {axis[:40]!r}"
        )
        if (flag == 0).any() or not missing or kind.startswith("aircraft"):
            notes.append(
                f"georefs_applied is 0 or absent, and with {cause} the platform's attitude cannot "
                "be applied; azimuth and elevation are taken as relative to the earth"
            )
    else:
        if level := [name for name in _ANGLES[3:] if np.isnan(angles[name]).any()]:
            notes.append(f"the platform gives no {' or '.join(level)}, and is taken to be level")
        corrected = [np.nan_to_num(angles[name]) + _correction(sweep, name) for name in _ANGLES]
        rotation, tilt, heading, pitch, roll = corrected
        found = earth_angles(rotation, tilt, heading, pitch, roll, axis)
    return np.where(pending, found[0], azimuth), np.where(pending, found[1], elevation), notes
