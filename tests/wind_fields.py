"""Synthetic sweeps with a known velocity, and the scoring of unfolded ones."""

import numpy as np
import xarray as xr
from scipy import ndimage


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


def eddies(x, y, size, rng):
    """A random field of unit variance, smooth over `size`; all in km, within 100 of the origin."""
    field = ndimage.gaussian_filter(rng.standard_normal((420, 420)), 2 * size)
    return ndimage.map_coordinates(field / field.std(), [2 * x + 210, 2 * y + 210], order=1)


def squall_line(azimuth, ranges, seed):
    """A ragged gust front of 14 to 26 m/s and about 1 km, with turbulent rain behind it."""
    rng, angle = np.random.default_rng(seed), np.radians(azimuth)[:, None]
    x, y = ranges * np.sin(angle) / 1000, ranges * np.cos(angle) / 1000

    def noise(size):
        return eddies(x, y, size, rng)

    ahead = 0.87 * x - 0.5 * y - rng.uniform(-40, 40) + 5 * noise(12) + noise(2)
    behind = (1 - np.tanh(ahead / np.exp(rng.uniform(-1.5, 0) + 0.6 * noise(8)))) / 2
    gust = behind * rng.uniform(14, 26) * np.exp(np.minimum(ahead, 0) / 40) * (1 + 0.2 * noise(8))
    cells = np.exp(-(((ahead + 6) / 9) ** 2))
    velocity = (0.87 * gust - 3) * np.sin(angle) + (10 - 0.5 * gust) * np.cos(angle)
    velocity += (1 + 3 * cells) * noise(1.5) + (0.5 + 2 * cells) * noise(0.4)
    velocity += (0.6 + cells) * rng.standard_normal(x.shape)
    return np.where((ahead > 6 + 8 * noise(3)) & (ranges > 25e3 + 8e3 * noise(2)), np.nan, velocity)


def storm_rhi(elevation, ranges, seed=0):
    """A cell 25 km out in a sheared wind, with its updraught, inflow, outflow and falling rain."""
    rng, angle = np.random.default_rng(seed), np.radians(elevation)[:, None]
    x, z = ranges * np.cos(angle) / 1000, ranges * np.sin(angle) / 1000
    u = 8 + 2 * z + 1.6 * (z - 6) * np.tanh((x - 25) / 4) * np.exp(-(((x - 25) / 12) ** 2))
    w = 12 * np.exp(-(((x - 25) / 4) ** 2)) * np.sin(np.pi * z / 12) - np.where(z < 4, 6, 1.5)
    velocity = u * np.cos(angle) + w * np.sin(angle) + 1.5 * eddies(x, z, 0.5, rng)
    velocity += 0.7 * rng.standard_normal(x.shape)
    return np.where(z < 12 * np.exp(-(((x - 25) / 35) ** 2)), velocity, np.nan)


def local_median(velocity, size=5):
    """Median of the valid gates in a square window that wraps in azimuth."""
    half = size // 2
    padded = np.pad(velocity, ((half, half), (0, 0)), mode="wrap")
    padded = np.pad(padded, ((0, 0), (half, half)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size))
    ordered = np.sort(windows.reshape(*velocity.shape, size**2), axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
