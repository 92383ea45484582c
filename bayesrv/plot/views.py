"""Where a sweep's gates lie when drawn: in plan, in section, round a fuselage or against time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.volume import signed, word
from bayesrv.io.times import as_seconds
from bayesrv.radar.platform import beam_vector

_GAP = 1.8
"""Rays further apart than this many usual steps have rays missing between them."""
_STRAY = 5e-4
"""The share of the gates that may lie beyond each edge, so that specks do not set the limits."""
_WEATHER_TOP = 20.0
"""The km above which a section holds only noise."""


class View(NamedTuple):
    """A mesh with a row for each ray, and blank rows where rays are missing."""

    x: np.ndarray
    y: np.ndarray
    """(row + 1, gate + 1): the corners of the cells."""
    rays: np.ndarray
    """(row,) the ray in each row, or -1."""
    labels: tuple[str, str]
    to_scale: bool = False
    """Both axes are to have one scale and one length."""
    ceiling: float = np.inf
    """How far above and below the radar the default window reaches."""

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """A field (ray, gate) in the rows of the mesh."""
        return np.where(self.rays[:, None] < 0, np.nan, values[self.rays])

    def limits(self, fields: Iterable[np.ndarray]) -> tuple[float, ...]:
        """Left, right, bottom and top of a window on the radar and on the echo in `fields`."""
        echo = self.arrange(np.any([np.isfinite(field) for field in fields], axis=0)) == 1
        below = echo & (np.abs(self.y[:-1, :-1]) < self.ceiling)
        echo = below if below.any() else echo
        found = []
        for corners in (self.x, self.y):
            low, high = corners.min(), corners.max()
            if echo.any():
                cells = np.concatenate([corners[:-1, :-1][echo], corners[1:, 1:][echo]])
                first, last = np.quantile(cells, [_STRAY, 1 - _STRAY])
                first, last = min(first, corners[:, 0].min()), max(last, corners[:, 0].max())
                margin = 0.05 * (last - first)
                low, high = max(low, first - margin), min(high, last + margin)
            found.append((low, high))
        limits = np.array(found, float)
        if self.to_scale:
            limits = limits.mean(axis=1)[:, None] + np.ptp(limits, axis=1).max() * np.array(
                [-0.5, 0.5]
            )
        return tuple(limits.ravel().tolist())


def view_for(data: xr.Dataset) -> Callable[[xr.Dataset], View]:
    """The view that suits the scan."""
    if "pointing" in word(data, "sweep_mode") or is_vertical(data):
        return against_time
    return section if "elevation" in data.dims or turns_about_track(data) else plan


def is_vertical(data: xr.Dataset) -> bool:
    """Whether every ray points up or down to within two degrees, as in a birdbath scan."""
    elevation = data["elevation"].values[np.isfinite(data["elevation"].values)]
    return bool(elevation.size) and bool(np.all(np.abs(np.abs(elevation) - 90) < 2))


def turns_about_track(data: xr.Dataset) -> bool:
    """Whether the antenna turns about an aircraft's fuselage, as a tail radar's does."""
    kind, axis = word(data, "platform_type"), word(data, "primary_axis")
    if axis.startswith("axis_y"):
        return kind not in ("fixed", "vehicle") and data["time"].size > 2
    turns = word(data, "sweep_mode") == "elevation_surveillance"
    return turns and kind.startswith("aircraft") and data["time"].size > 2


def plan(data: xr.Dataset) -> View:
    """A PPI."""
    angles, rays = _fan(data, data["azimuth"].values)
    east, north, _ = _position(data, angles[:, None], float(np.nanmedian(data["elevation"].values)))
    return View(east, north, rays, ("east (km)", "north (km)"), to_scale=True)


def section(data: xr.Dataset) -> View:
    """An RHI, or a tail radar's disc."""
    if turns_about_track(data):
        return _disc(data)
    angles, rays = _fan(data, _angles_in_plane(data))
    _, along, height = _position(data, 0.0, angles[:, None])
    return View(
        along, height, rays, ("distance (km)", "height above the radar (km)"), ceiling=_WEATHER_TOP
    )


def against_time(data: xr.Dataset) -> View:
    """Range against time, or against the number of the ray if there are no times."""
    seconds = as_seconds(data["time"].values)
    stamps, counts = np.unique(seconds, return_counts=True)
    timed = stamps.size > 1 and bool(np.isfinite(stamps).all())
    order = np.argsort(seconds, kind="stable") if timed else np.arange(seconds.size)
    centres = order.astype(float)
    if timed:  # Rays that share a coarse time stamp follow one another within it.
        share = np.concatenate([np.arange(count) / count for count in counts])
        centres = seconds[order] + share * np.sort(np.diff(stamps))[(stamps.size - 2) // 2]
    along, rays = _with_gaps(centres, order)
    x, y = np.broadcast_arrays(along[:, None], gate_edges(data) / 1e3)
    return View(x, y, rays, ("time (s)" if timed else "ray (number)", "range (km)"))


def gate_edges(data: xr.Dataset) -> np.ndarray:
    """The ranges (m) at which the gates meet."""
    centres = data["range"].values
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * max(0.02 * centres[0], 1)
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _disc(data: xr.Dataset) -> View:
    """The cone that the beam sweeps, seen from behind, with the horizon level."""
    beams = beam_vector(data["azimuth"].values, data["elevation"].values)
    known = beams[np.isfinite(beams).all(axis=1)]
    heading = np.ravel(data["heading"].values) if "heading" in data else np.empty(0)
    if np.isfinite(heading).any():
        ahead = np.nanmean(beam_vector(heading, 0.0), axis=0)
    else:  # The cone's axis, which the beam leans along. Which end is the nose is not known.
        ahead = np.linalg.eigh(np.cov(known.T))[1][:, 0] if len(known) > 2 else np.ones(3)
    right, up = beams @ np.array([ahead[1], -ahead[0], 0]) / np.hypot(*ahead[:2]), beams[:, 2]
    angles, rays = _fan(data, np.degrees(np.arctan2(right, up)))
    radius = np.nanmedian(np.hypot(right, up)) * np.maximum(gate_edges(data), 0) / 1e3
    x, y = (np.outer(part(np.radians(angles)), radius) for part in (np.sin, np.cos))
    side = "right of" if np.isfinite(heading).any() else "across"
    return View(
        x,
        y,
        rays,
        (f"{side} the aircraft (km)", "height above the aircraft (km)"),
        ceiling=_WEATHER_TOP,
    )


def _fan(data: xr.Dataset, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges (degrees) of the rows in order of angle, and their rays, less any in transition."""
    moving = data["antenna_transition"].values == 1 if "antenna_transition" in data else np.True_
    rays = np.flatnonzero(np.isfinite(angles) & (moving.all() | ~moving))
    if rays.size == 0:
        raise BayesrvError("no ray has an angle")
    rays = rays[np.argsort(angles[rays] % 360, kind="stable")]
    widest = np.diff(angles[rays] % 360, append=angles[rays[0]] % 360 + 360).argmax()
    rays = np.roll(rays, -widest - 1)
    steps = np.diff(angles[rays].astype(float)) % 360
    return _with_gaps(angles[rays[0]] + np.concatenate([[0], np.cumsum(steps)]), rays)


def _with_gaps(centres: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges of the `rays` at the ascending `centres`, and the ray of each row: -1 in a gap."""
    steps = np.diff(centres)
    usual = np.quantile(steps[steps > 1e-3], 0.5, method="lower") if (steps > 1e-3).any() else 1.0
    gaps = np.flatnonzero(steps > _GAP * usual)
    before = np.concatenate([[usual], np.where(steps > _GAP * usual, usual, steps)])
    edges = np.append(centres - before / 2, centres[-1] + usual / 2)
    return np.insert(edges, gaps + 1, centres[gaps] + usual / 2), np.insert(rays, gaps + 1, -1)


def _angles_in_plane(data: xr.Dataset) -> np.ndarray:
    """Degrees from the horizon at the RHI's azimuth, over the zenith, to the horizon behind."""
    azimuth, elevation = data["azimuth"].values, data["elevation"].values
    # Near the zenith the azimuth may be anything, so a low ray shows where the plane lies.
    low = azimuth[np.abs(elevation - 90) >= np.nanmedian(np.abs(elevation - 90))]
    away = np.abs(signed(low - float(data["sweep_fixed_angle"])))
    ahead = low[np.nan_to_num(away, nan=360).argmin()] if low.size else np.nan
    return np.where(np.abs(signed(azimuth - ahead)) > 90, 180 - elevation, elevation)


def _position(data: xr.Dataset, azimuth: Any, elevation: Any) -> list[np.ndarray]:
    """East, north and height (km) of the gates' edges, on beams bent by the standard atmosphere."""
    from xradar.georeference import antenna_to_cartesian

    points = np.broadcast_arrays(np.maximum(gate_edges(data), 0), azimuth, elevation)
    return [np.asarray(metres) / 1e3 for metres in antenna_to_cartesian(*points)]
