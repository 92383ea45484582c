"""Archived moments as a radar's processor makes them: pulse pair on I/Q. No code is bayesrv's."""

import numpy as np
from scipy import ndimage

from tests.wind_fields import eddies, make_sweep, radial_wind

WAVELENGTH = 0.1
KINDS = {"narrow": (25.0, 0.8), "wide": (25.0, 5.0), "weak": (0.0, 2.0)}
"""SNR in dB and width in m/s."""


def white(shape, rng):
    return (rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]


def series(snr, velocity, width, nyquist, pulses, rng, oversampling=1):
    """(ray, gate, pulse), in noise of unit power. So many gates share each scatterer and noise."""
    shape = (len(velocity), velocity.shape[1] + oversampling - 1, pulses)

    def shared(x):
        windows = np.lib.stride_tricks.sliding_window_view(x, oversampling, axis=1)
        return windows.sum(axis=-1) / np.float32(oversampling**0.5)

    echo, lag = shared(white(shape, rng)), np.arange(pulses) * np.float32(np.pi / nyquist)
    width = np.broadcast_to(width, velocity.shape)
    for each in np.unique(width):
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (each * (lag[:, None] - lag)) ** 2.0))
        echo[width == each] = echo[width == each] @ (vectors * np.sqrt(values.clip(0))).T
    phase = np.float32(velocity)[..., None] * lag
    amplitude = np.float32(10 ** (np.asarray(snr) / 20))[..., None]
    return amplitude * echo * (np.cos(phase) - 1j * np.sin(phase)) + shared(white(shape, rng))


def pulse_pair(samples, nyquist):
    """SNR in dB, velocity and width."""
    power = np.maximum(np.mean(np.abs(samples) ** 2, axis=-1) - 1, 0.01)
    first = np.mean(samples[..., :-1].conj() * samples[..., 1:], axis=-1)
    width = nyquist / np.pi * np.sqrt(2 * np.log(np.maximum(power / np.abs(first), 1)))
    return 10 * np.log10(power), -nyquist / np.pi * np.angle(first), width


def eddying_wind(azimuth, elevation, ranges, rng, speed=20.0, strength=2.5):
    """A sheared wind with eddies of 3 km and, weaker, of 1 km."""
    angle = np.radians(azimuth)[:, None]
    x, y = ranges * np.sin(angle) / 1000, ranges * np.cos(angle) / 1000
    wind = radial_wind(azimuth, elevation, ranges, speed, rng.uniform(0, 360))
    return wind + strength * (eddies(x, y, 3, rng) + 0.3 * eddies(x, y, 1, rng))


def archived(snr, truth, width, azimuth, ranges, rng, fields="all", oversampling=1, **radar):
    """A sweep at 0.5 degrees with the `fields` "all", "reflectivity" or "velocity"."""
    nyquist, pulses = radar.get("nyquist", 25.0), radar.get("pulses", 32)
    samples = series(snr, truth, width, nyquist, pulses, rng, oversampling)
    snr, velocity, width = pulse_pair(samples, nyquist)
    reflectivity = snr - 35 + 20 * np.log10(ranges / 1000)
    others = {"velocity": {}, "reflectivity": {"DBZH": reflectivity}}
    others["all"] = {"DBZH": reflectivity, "SNRH": snr, "WRADH": width}
    variables = {name: (("time", "range"), x) for name, x in others[fields].items()}
    header = {"n_samples": pulses} if fields == "all" else {}
    return make_sweep(
        velocity, azimuth, 0.5, ranges, nyquist_velocity=nyquist, **variables, **header
    )


def three_kinds(shape, rng):
    """Which of `KINDS` each gate is, in patches some 20 gates across; and its SNR and width."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape), 14, mode="wrap")
    kind = np.digitize(field, np.quantile(field, [1 / 3, 2 / 3]))
    snr, width = np.array(list(KINDS.values())).T
    return kind, snr[kind], width[kind]


def untidy(rng, speed=20.0, fields="all", n_rays=180, n_gates=160):
    """Rain beside unmasked noise, with clutter in lone gates and in patches.

    Returns the sweep, the wind, and masks by name.
    """
    azimuth, ranges = np.arange(n_rays) * 360 / n_rays, 250.0 * np.arange(4, n_gates + 4)
    wind = eddying_wind(azimuth, 0.5, ranges, rng, speed, speed / 8)
    cloud, ground = (ndimage.gaussian_filter(rng.standard_normal(wind.shape), x) for x in (16, 2.5))
    snr = np.minimum(40 * (cloud / cloud.std() + 0.5), 30)
    patches = (ground > np.quantile(ground, 0.9)) & (ranges < ranges[n_gates // 3])
    lone = (rng.random(wind.shape) < 0.02) & ~ndimage.binary_dilation(patches)
    clutter = patches | lone
    snr, width = np.where(clutter, 40, np.where(snr < 0, -99, snr)), np.where(clutter, 0.25, 2.0)
    sweep = archived(snr, wind * ~clutter, width, azimuth, ranges, rng, fields)
    rain, windy = (snr >= 0) & ~clutter, np.abs(wind) > 3
    # Clutter in the zero isodop reads what the air would.
    harmful = windy | (cloud < -0.5 * cloud.std())
    masks = {"weather": rain, "zero isodop": rain & (np.abs(wind) < 1), "noise": snr < 0}
    return sweep, wind, masks | {"lone clutter": lone & harmful, "patches": patches & harmful}
