"""Measured sweeps that have not folded, and serve as the truth once they are folded again."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import interp1d

from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.pipeline.unfolding.velocity import read_velocity, velocity_name
from tests.wind_fields import fold, local_median, squall_line

# Each radar's file and sweeps. The truth at Captains Flat is the Bureau of Meteorology's VRADDH.
RADARS = {
    "typhoon": ("Z__C*", 0),
    "Vara": ("var-*", 4, 6),
    "Avesnes": ("T_PAZE*", 0),
    "Creu del Vent, tornadic": ("CDV*", 2, 0, 6),
    "Pulkovo": ("scan_with*", 0),
    "Rainbow file": ("*.vol", 1, 5),
    "Jabbeke": ("bejab*", 0, 3),
    "Bilogora": ("hrbil*", 2),
    "Castor Bay, with noise": ("ukcas*", 5),
    "Captains Flat, severe": ("40_*", 0, 3, 5, 8, 11),
    "Vara, birds": ("sevar*", 4),
    "Abbeville, birds": ("frabb*", 6, 3),
    "De Bilt, birds": ("nldbl*", 5),
    "Ängelholm, birds": ("volume.h5", 0),
    "squall lines, simulated": None,
}


class Field(NamedTuple):
    """Rays are in order of azimuth."""

    truth: np.ndarray
    scored: np.ndarray
    """Gates within 5 m/s of their 5 x 5 median; the others may be errors of the original."""
    azimuth: np.ndarray
    elevation: np.ndarray
    range: np.ndarray

    def sector(self, start, width):
        turned = (self.azimuth - start) % 360
        rays = np.argsort(turned)[: np.sum(turned < width)]
        return Field(*(part[rays] for part in self[:4]), self.range)


def field_of(truth, azimuth, elevation, ranges):
    return Field(truth, np.abs(truth - local_median(truth)) < 5, azimuth, elevation, ranges)


def find(pattern):
    folders = (Path(os.environ["BAYESRV_DATA"], name) for name in ("sweeps", "networks"))
    (path,) = (path for folder in folders for path in folder.glob(pattern))
    return path


@functools.cache
def fields_of(radar):
    if RADARS[radar] is None:
        azimuth, ranges = np.arange(360.0), 250.0 * np.arange(2, 300)
        lines = (squall_line(azimuth, ranges, seed) for seed in range(12))
        return [field_of(truth, azimuth, np.full(360, 0.8), ranges) for truth in lines]
    pattern, *numbers = RADARS[radar]
    sweeps, fields = sweeps_of(open_sweeps(find(pattern))), []
    for sweep in (sweeps[number].sortby("azimuth") for number in numbers):
        velocity = read_velocity(
            sweep, "VRADDH" if "VRADDH" in sweep else velocity_name(sweep, None), 70.0
        )
        truth = velocity.values
        if velocity.is_fraction:
            truth = truth * sweep["nyquist_velocity"].values[:, None]
        gates = np.flatnonzero(np.isfinite(truth).any(axis=0))[-1] + 1
        truth, angles = truth[:, :gates], (sweep[name].values for name in ("azimuth", "elevation"))
        fields.append(field_of(truth, *angles, sweep["range"].values[:gates]))
    return fields


@functools.cache
def storm_sections():
    """RHIs through the severe storm at Captains Flat, interpolated between its 14 tilts."""
    sweeps = [sweep.sortby("azimuth") for sweep in sweeps_of(open_sweeps(find("40_*")))]
    sweeps.sort(key=lambda sweep: float(sweep["sweep_fixed_angle"]))
    tilts = [float(sweep["sweep_fixed_angle"]) for sweep in sweeps]
    volume = np.array([read_velocity(sweep, "VRADDH", 70.0).values[:, :260] for sweep in sweeps])
    elevation, ranges = np.arange(tilts[0], tilts[-1], 0.5), sweeps[0]["range"].values[:260]
    sections = interp1d(tilts, volume, axis=0)(elevation)
    fullest = np.argsort(-np.isfinite(sections).sum(axis=(0, 2)))[:40:5]
    azimuth = sweeps[0]["azimuth"].values
    return [
        field_of(sections[:, i], np.full(elevation.size, azimuth[i]), elevation, ranges)
        for i in fullest
    ]


def pyart_wrong(field, nyquist, closed=True):
    """Where Py-ART's region-based method is wrong."""
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(field.range.size, field.azimuth.size, 1)
    radar.azimuth["data"], radar.range["data"] = field.azimuth, field.range
    radar.add_field("velocity", {"data": np.ma.masked_invalid(fold(field.truth, nyquist))})
    found = pyart.correct.dealias_region_based(radar, nyquist_vel=nyquist, rays_wrap_around=closed)
    return np.abs(np.ma.filled(found["data"], np.nan) - field.truth) > 1
