"""Synthetic sweeps with a known velocity, and the scoring of unfolded ones."""

import numpy as np
import xarray as xr


def fold(velocity, nyquist):
    return (velocity + nyquist) % (2 * nyquist) - nyquist


def make_sweep(velocity, azimuth, elevation, ranges, **variables):
    """An xradar-style sweep; `azimuth` or `elevation` may be a single angle."""
    n_rays = len(velocity)
    coords = {
        "azimuth": ("time", np.broadcast_to(azimuth, n_rays).astype(float)),
        "elevation": ("time", np.broadcast_to(elevation, n_rays).astype(float)),
        "time": np.datetime64("2024-05-01T12:00", "ns") + np.arange(n_rays) * 50_000_000,
        "range": np.asarray(ranges, float),
    }
    return xr.Dataset({"VRADH": (("time", "range"), velocity), **variables}, coords)


def radial_wind(azimuth, elevation, ranges, speed=25.0, towards=60.0, shear=3.0):
    """A wind that strengthens by `shear` m/s a km, and veers by 5 degrees a km, with height."""
    azimuth, elevation = (np.radians(np.atleast_1d(x))[:, None] for x in (azimuth, elevation))
    height = (ranges * np.sin(elevation) + ranges**2 / 1.7e7) / 1000
    heading = np.radians(towards + 5 * height)
    return (speed + shear * height) * np.cos(azimuth - heading) * np.cos(elevation)


def rankine(azimuth, ranges, centre_azimuth, centre_range, peak=55.0, radius=400.0):
    """Radial velocity of a Rankine vortex, and the distance of each gate from its centre."""
    angle = np.radians(azimuth - centre_azimuth)[:, None]
    x, y = ranges * np.sin(angle), ranges * np.cos(angle) - centre_range
    distance = np.hypot(x, y)
    spin = peak * radius / np.maximum(distance, radius) ** 2
    return spin * (x * np.cos(angle) - y * np.sin(angle)), distance


def local_median(velocity):
    """Median of the valid gates in a 5 x 5 window that wraps in azimuth."""
    padded = np.pad(velocity, ((2, 2), (0, 0)), mode="wrap")
    padded = np.pad(padded, ((0, 0), (2, 2)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (5, 5))
    ordered = np.sort(windows.reshape(*velocity.shape, 25), axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
