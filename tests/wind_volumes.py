"""Volumes of radial velocities in a wind whose mean over a disc is known."""

import numpy as np
from scipy import ndimage

from tests.wind_fields import fold, make_sweep

TILTS = (0.7, 1.5, 3.0, 5.0, 8.0, 12.0, 20.0)
_KM = np.arange(-64.0, 64), np.arange(-64.0, 64), np.arange(0, 6.4, 0.2)


class Air:
    """A sheared wind, and eddies whose spectrum is the power law of -5/3 from 3 to 100 km."""

    def __init__(self, rng, strength=2.0):
        self.base = rng.uniform(3, 20) * np.exp(2j * np.pi * rng.random())
        self.shear = rng.uniform(0, 4) * np.exp(2j * np.pi * rng.random())
        kx, ky = np.meshgrid(*[np.fft.fftfreq(256)] * 2, indexing="ij")
        k = np.hypot(np.hypot(kx, ky), 0.01)
        amplitude = (k ** (-7 / 3) * (k < 1 / 3))[..., None]
        white = ndimage.gaussian_filter1d(rng.standard_normal((256, 256, 32)), 2.5, axis=2)
        stream = amplitude * np.fft.fft2(white, axes=(0, 1))
        # Half of the eddies' energy is turned by 90 degrees, which makes it divergent.
        field = np.fft.ifft2(stream * (ky - 1j * kx)[..., None], axes=(0, 1))[:128, :128]
        field *= np.exp(0.25j * np.pi)
        self.eddies = strength * 2**0.5 * field / field.std()

    def at(self, x, y, z):
        """u + i v."""
        index = [x + 64, y + 64, z / 0.2]
        eddies = ndimage.map_coordinates(self.eddies, index, order=1, mode="nearest")
        return self.base + self.shear * z + eddies

    def disc_mean(self, heights, radius=40.0):
        x, y = np.meshgrid(*_KM[:2])
        x, y = (part[np.hypot(x, y) <= radius] for part in (x, y))
        return np.array([self.at(x, y, z + 0 * x).mean() for z in heights])


def volume(air, rng, gaps="none", fall=5.0, scatter=0.8, nyquist=25.0, tilts=TILTS, step=2.0):
    """Sweeps of rain up to 5 km that falls at `fall`; `gaps` is "none", "patches" or "sector"."""
    azimuth, ranges = np.arange(0.5, 360, step), 500.0 * np.arange(2, 90)
    cloud = ndimage.gaussian_filter(rng.standard_normal((128, 128)), 6)
    start, width, sweeps = rng.uniform(0, 360), rng.uniform(90, 200), []
    for tilt in tilts:
        phi, theta, km = np.radians(azimuth)[:, None], np.radians(tilt), ranges / 1000
        x, y = km * np.cos(theta) * np.sin(phi), km * np.cos(theta) * np.cos(phi)
        z = km * np.sin(theta) + (km * np.cos(theta)) ** 2 / 16990 + 0 * phi
        wind = air.at(x, y, z)
        velocity = (wind.real * np.sin(phi) + wind.imag * np.cos(phi)) * np.cos(theta)
        velocity += scatter * rng.standard_normal(x.shape) - fall * np.sin(theta)
        echo = {
            "none": True,
            "patches": ndimage.map_coordinates(cloud, [x + 64, y + 64], order=1) > np.median(cloud),
            "sector": ((azimuth - start) % 360 < width)[:, None],
        }[gaps]
        velocity = np.where(echo & (z < 5), fold(velocity, nyquist), np.nan)
        sweeps.append(make_sweep(velocity, azimuth, tilt, ranges, nyquist_velocity=nyquist))
    return [sweep.assign_coords(latitude=50.0, longitude=10.0, altitude=0.0) for sweep in sweeps]


def errors(profile, air):
    """Errors (2, layer) of u and v, and their SDs, in the layers that have data."""
    profile = profile.dropna("height")
    miss = (
        profile["u"].values
        + 1j * profile["v"].values
        - air.disc_mean(profile["height"].values / 1e3)
    )
    return np.stack([miss.real, miss.imag]), np.stack([profile["u_sd"], profile["v_sd"]])
