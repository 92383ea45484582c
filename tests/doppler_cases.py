"""Averaged Doppler spectra as cloud radars store them, simulated without the package's models."""

import numpy as np
import xarray as xr
from scipy.signal import get_window

SHAPES = {
    "gaussian": lambda x: np.exp(-0.5 * x**2),
    "skewed": lambda x: np.exp(1.28 * x - np.exp(np.minimum(1.28 * x, 30))),
    "exponential tails": lambda x: np.cosh(np.minimum(0.907 * abs(x), 200)) ** -2.0,
}
"""Each has an SD of 1."""


def echoes(peaks, nyquist, size, shape="gaussian"):
    """The velocity axis, the folded echo per bin over the noise per bin, and its true moments.

    `peaks` lists (SNR in dB, velocity, width), as arrays that broadcast together.
    """
    step = 2 * nyquist / size
    wide = (np.arange(5 * size) - 5 * size // 2) * step
    total = 0
    for snr, velocity, width in (np.broadcast_arrays(*peak) for peak in peaks):
        bell = SHAPES[shape]((wide - velocity[..., None]) / width[..., None])
        total = total + size * 10 ** (snr[..., None] / 10) * bell / bell.sum(-1, keepdims=True)
    power = total.sum(axis=-1)
    mean = total @ wide / power
    width = np.sqrt(total @ wide**2 / power - mean**2)
    folded = total.reshape(*power.shape, 5, size).sum(axis=-2)
    truth = {"power": power, "mean_velocity": mean, "width": width}
    return wide[2 * size : 3 * size], folded, truth


def measure(rng, echo, averages, window=None):
    """Averaged spectra of `echo` in a noise of 1 a bin. With a `window` they come from I/Q."""
    if window is None:
        return (echo + 1) * rng.gamma(averages, 1 / averages, echo.shape)
    taper = get_window(window, echo.shape[-1])
    taper /= np.sqrt(np.mean(taper**2))
    total = 0
    for _ in range(averages):
        lines = np.sqrt((echo + 1) / 2) * (rng.normal(size=(*echo.shape, 2)) @ [1, 1j])
        total = total + abs(np.fft.fft(np.fft.ifft(lines) * taper)) ** 2
    return total / averages


def stored(spectra, averages, noise):
    """The spectra with the `noise` left "in", or with the bins under 3 SDs of it cut out."""
    if noise == "in":
        return spectra
    if noise == "clipped":
        return np.maximum(spectra - 1, 0)
    kept = spectra > 1 + 3 / np.sqrt(averages)
    if "despeckled" in noise:
        three = kept & np.roll(kept, 1, -1) & np.roll(kept, -1, -1)
        kept = three | np.roll(three, 1, -1) | np.roll(three, -1, -1)
    return np.where(kept, spectra - ("subtracted" in noise), np.nan)


def labelled(spectra, velocity, spacing=60.0):
    """(time, range, bin) spectra as a DataArray."""
    times, gates, _ = spectra.shape
    coords = {
        "time": np.datetime64("2024-03-08", "ns") + np.arange(times) * np.timedelta64(2, "s"),
        "range": ("range", 150 + spacing * np.arange(gates), {"units": "m"}),
        "doppler": ("doppler", velocity, {"units": "m s-1"}),
    }
    return xr.DataArray(spectra, coords, ("time", "range", "doppler"), name="spectra")


def rain_under_snow(rng, times, gates, fall=6.5):
    """Velocities (time, gate): snow at 1 m/s, melting over a few gates, in waves and eddies."""
    time, gate = np.ogrid[:times, :gates]
    melted = 1 / (1 + np.exp((gate - 0.45 * gates) / 1.2))
    waves = 0.4 * np.sin(time / 5 + gate / 9 + rng.uniform(0, 6))
    return -1 - (fall - 1) * melted + waves + 0.08 * rng.normal(size=(times, gates))
