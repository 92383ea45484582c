"""Rays regrouped into scans, in each of which the antenna moves along one line or stands still.

A file may declare several tilts as one sweep, or each ray of a fixed beam as a sweep of its own.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.aliases.spatial.grid import Grid
from bayesrv.io.sweeps.platform import Motion, motion_of
from bayesrv.io.sweeps.volume import number, signed, site_of, sweeps_of, text
from bayesrv.io.units import unit_factor
from bayesrv.pipeline.unfolding.notes import Notes
from bayesrv.winds.platform import navigation_sd

# So many rays make a scan. They hold an angle if they keep it within this many degrees.
_LEAST_RAYS, _STEADY = 8, 0.15
# Rays further than this, in degrees, from any held angle are taken while the antenna swings.
_SWINGING = 2.0
_LONGEST_VOLUME = np.timedelta64(30, "m")
_FLYING = 50.0
"""m/s: no ship or vehicle is this fast."""


class Scan(NamedTuple):
    """Arrays are (ray, ...), but for `range`."""

    sweep: np.ndarray
    ray: np.ndarray
    """Where each ray is in the volume."""
    azimuth: np.ndarray
    elevation: np.ndarray
    """Degrees, relative to the earth; past 90 where an RHI goes over the top."""
    origin: np.ndarray | None
    """Where a moving radar is: km east and north of the site, and above the ground."""
    along_beam: np.ndarray | None
    """The velocity of a moving radar along its beam, m/s, if that is known."""
    navigation_sd: np.ndarray | None
    """The SD of that."""
    range: np.ndarray
    """(gate,), m."""
    gates: slice = slice(None)
    """Which of the sweep's gates those are."""
    in_transition: bool = False
    """The file says that the antenna was on its way to the sweep."""

    @property
    def is_uncertain(self) -> bool:
        """Whether the beam's direction, or the radar's motion, is not to be relied on."""
        return self.in_transition or (self.origin is not None and self.along_beam is None)

    def grid(self) -> Grid:
        """The rays laid out as neighbours."""
        return Grid.of(self.azimuth, self.elevation, self.range, self.origin)

    def take(self, rays: np.ndarray) -> "Scan":
        """These rays alone."""
        by_ray = (None if part is None else part[rays] for part in self[:_BY_RAY])  # type: ignore[index]
        return Scan._make([*by_ray, *self[_BY_RAY:]])

    def gather(self, values: Mapping[int, np.ndarray]) -> np.ndarray:
        """The scan's share of an array (ray,) or (ray, gate) for each sweep."""
        pieces = [values[self.sweep[run[0]]][self.ray[run]] for run in self._runs()]
        whole = np.concatenate(pieces)
        return whole[:, self.gates] if whole.ndim > 1 else whole

    def scatter(self, values: np.ndarray, targets: Sequence[np.ndarray]) -> None:
        """The inverse of `gather`: put the scan's `values` into the array of each sweep."""
        for run in self._runs():
            index = (self.ray[run], self.gates)[: values.ndim]
            targets[self.sweep[run[0]]][index] = values[run]

    def _runs(self) -> list[np.ndarray]:
        return np.split(np.arange(self.ray.size), np.flatnonzero(np.diff(self.sweep)) + 1)


_BY_RAY = Scan._fields.index("range")


def scans_of(
    volume: xr.DataTree, numbers: Iterable[int] | None = None, notes: Notes | None = None
) -> tuple[list[Scan], float]:
    """The scans that hold each ray once, and the altitude of the ground in m.

    `numbers` are those of the sweeps, by default all. What a platform omits goes to `notes`.
    """
    sweeps, notes = sweeps_of(volume), notes or Notes()
    numbers = range(len(sweeps)) if numbers is None else numbers
    motions = {number: motion_of(sweeps[number], volume) for number in numbers}
    altitude = float(np.nan_to_num(site_of(volume)[2] or 0.0))
    flights = [(sweeps[i], m) for i, m in motions.items() if m and _is_flying(sweeps[i], m)]
    ground = _ground_below(*flights[0], altitude) if flights else altitude

    wholes = []
    for i, motion in motions.items():
        scan = _whole(i, sweeps[i])
        if motion:
            for note in motion.notes:
                notes.add(note, i)
            scan = _in_motion(scan, motion, altitude - ground, sweeps[i]["time"].values)
        wholes += _apart_from_transition(scan, sweeps[i])

    def kind(scan: Scan) -> object:
        is_beam = scan.ray.size == 1
        return (scan.range.tobytes(), *(x is None for x in scan)) if is_beam else object()

    scans: list[Scan] = []
    for _, group in groupby(wholes, kind):
        first, *rest = group
        by_ray = zip(*(part[:_BY_RAY] for part in (first, *rest)), strict=True)
        joined = (None if parts[0] is None else np.concatenate(parts) for parts in by_ray)  # type: ignore[arg-type]
        scan = Scan._make([*joined, *first[_BY_RAY:]])
        scans += _split(scan) if scan.origin is None and not scan.in_transition else [scan]
    return scans, ground


def epochs_of(scans: Sequence[Scan], sweeps: Sequence[xr.Dataset]) -> list[int]:
    """A number for each scan, shared by those that are close enough in time to see one wind."""
    starts = [sweeps[scan.sweep[0]].variables["time"].values[scan.ray[0]] for scan in scans]
    epochs, first = [0] * len(scans), None
    for i in np.argsort(starts):
        if first is None or starts[i] - starts[first] > _LONGEST_VOLUME:
            first = i
        epochs[i] = int(first)
    return epochs


def _whole(index: int, sweep: xr.Dataset) -> Scan:
    azimuth, elevation, ranges = (
        sweep.variables[name].values.astype(float) * _factor(sweep, name, kind, start)
        for name, kind, start in (
            ("azimuth", "angle", "rad"),
            ("elevation", "angle", "rad"),
            ("range", "length", "k"),
        )
    )
    rays = np.arange(azimuth.size)
    return Scan(np.full(rays.size, index), rays, azimuth, elevation, None, None, None, ranges)


def _is_flying(sweep: xr.Dataset, motion: Motion) -> bool:
    if text(sweep.get("platform_type", "")).lower().startswith(("aircraft", "satellite")):
        return True
    return motion.velocity is not None and bool(np.abs(motion.velocity).max() > _FLYING)


def _ground_below(sweep: xr.Dataset, motion: Motion, altitude: float) -> float:
    """The altitude of the ground under an aircraft: by its radar altimeter, or else sea level."""
    above = number(np.median(sweep["altitude_agl"].values)) if "altitude_agl" in sweep else None
    return (
        altitude + float(np.median(motion.position[:, 2])) - above if above and above > 0 else 0.0
    )


def _in_motion(scan: Scan, motion: Motion, height: float, times: np.ndarray) -> Scan:
    """`scan` from a platform that starts `height` m above the ground, in the order of time."""
    speed = None if motion.velocity is None else np.linalg.norm(motion.velocity, axis=1)
    along_beam = motion.along_beam
    scan = scan._replace(
        azimuth=motion.azimuth,
        elevation=motion.elevation,
        origin=(motion.position + np.array([0, 0, height])) / 1000,
        along_beam=None if along_beam is None else np.nan_to_num(along_beam),
        navigation_sd=None if speed is None else navigation_sd(speed, motion.from_track),
        range=scan.range + motion.range_correction,
    )
    return scan.take(np.argsort(times, kind="stable"))


def _apart_from_transition(scan: Scan, sweep: xr.Dataset) -> list[Scan]:
    """The rays of the sweep itself, and those that were taken on the way to it."""
    flag = sweep.variables.get("antenna_transition")
    if flag is None or flag.shape != scan.ray.shape or flag.dtype.kind not in "biuf":
        return [scan]
    swinging = flag.values[scan.ray] == 1
    own, other = (scan.take(np.flatnonzero(side)) for side in (~swinging, swinging))
    return [part for part in (own, other._replace(in_transition=True)) if part.ray.size]


def _factor(sweep: xr.Dataset, name: str, kind: str, start: str) -> float:
    """Readers convert units, but a Dataset may come in radians or km, which begin with `start`."""
    unit = text(sweep.variables[name].attrs.get("units", ""))
    return unit_factor(name, kind, unit) if unit.lower().startswith(start) else 1.0


def _split(scan: Scan) -> Iterator[Scan]:
    if not (np.isfinite(scan.azimuth).all() and np.isfinite(scan.elevation).all()):
        yield scan
        return
    # A vertical plane holds two opposite azimuths.
    centre = np.angle(np.exp(2j * np.radians(scan.azimuth)).sum(), deg=True) / 2
    plane = signed(2 * (scan.azimuth - centre)) / 2
    (tilt, n_tilts), (slice_, n_slices) = _levels(scan.elevation), _levels(plane)
    is_rhi = n_slices > 0 and np.sum(slice_ >= 0) / n_slices > np.sum(tilt >= 0) / max(n_tilts, 1)
    level, moving = (slice_, scan.elevation) if is_rhi else (tilt, scan.azimuth)
    groups = [np.flatnonzero(level == i) for i in np.unique(level)]
    # An angle that wanders, as on a tilted pedestal, does not pass the same place twice.
    places = np.round(moving / max(np.ptp(moving) / _LEAST_RAYS**2, 1e-6))
    if sum(np.unique(places[rays]).size for rays in groups) < 1.5 * np.unique(places).size:
        groups = [np.flatnonzero(side) for side in (level >= 0, level < 0) if side.any()]
        groups = groups if is_rhi else [np.arange(level.size)]
    for rays in groups:
        part = scan.take(rays)
        behind = np.abs(signed(part.azimuth - part.azimuth[0])) > 90
        if is_rhi and level[rays[0]] >= 0:
            azimuth = np.where(behind, (part.azimuth + 180) % 360, part.azimuth)
            elevation = np.where(behind, 180 - part.elevation, part.elevation)
            part = part._replace(azimuth=azimuth, elevation=elevation)
        yield part


def _levels(angle: np.ndarray) -> tuple[np.ndarray, int]:
    """Which of the held values each angle is, or -1, and how many are held."""
    ordered = np.sort(angle)
    below, above = (np.searchsorted(ordered, ordered + x * _STEADY / 3) for x in (-1, 1))
    held = ordered[above - below >= _LEAST_RAYS]
    if not held.size:
        return np.full(angle.size, -1), 0
    number = np.cumsum(np.diff(held, prepend=held[0]) > _STEADY)
    nearest = np.searchsorted((held[1:] + held[:-1]) / 2, angle)
    return np.where(np.abs(angle - held[nearest]) < _SWINGING, number[nearest], -1), number[-1] + 1
