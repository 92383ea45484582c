"""The error that a pulse-pair velocity is expected to have, from what a file says of its gate.

For M pulses with the Nyquist velocity V, a Gaussian spectrum of width w and the signal-to-noise
ratio s, the perturbation of the phase of the first lag gives

    var(v) = (V / pi)**2 / (2 M rho**2) [(1 - rho**2) K + 2 (1 - rho**4) / s + 1 / s**2],

where rho = exp(-(pi w / V)**2 / 2) is the correlation from one pulse to the next, and
K = V / (sqrt(pi) w), kept between 1 and M, is the number of pulses in one independent sample.
"""

from typing import NamedTuple

import numpy as np

from bayesrv.aliases.spatial.grid import Grid

# What is assumed where a file is silent: the pulses, the width in m/s and the SNR in dB.
_PULSES, _WIDTH, _SNR = 32.0, 2.0, 20.0
# A radar leaves out what is weaker than about its noise, so this quantile of its powers is at 0 dB.
_WEAKEST = 0.01


class Moments(NamedTuple):
    """What a file holds beside the velocity. Fields are (row, gate), with NaN where unknown."""

    width: np.ndarray | None = None
    """m/s."""
    snr: np.ndarray | None = None
    """dB."""
    reflectivity: np.ndarray | None = None
    """dBZ."""
    pulses: float | None = None


def expected_sd(grid: Grid, moments: Moments, nyquist: float) -> np.ndarray:
    """The SD (row, gate) in m/s. For several PRFs, `nyquist` is that of one of them."""
    pulses = moments.pulses or _PULSES
    # A narrower spectrum than the dwell resolves acts as one of that width.
    width = np.clip(_width(grid, moments.width), nyquist / (np.pi**0.5 * pulses), nyquist / 2)
    noise = np.exp(np.clip(_snr(grid, moments), -10, 60) * np.float32(-np.log(10) / 10))
    rho_squared = np.exp(-((np.pi * width / nyquist) ** 2))
    own = (1 - rho_squared) * np.maximum(nyquist / (np.pi**0.5 * width), 1)
    phase = (own + 2 * (1 - rho_squared**2) * noise + noise**2) / (2 * pulses * rho_squared)
    # No phase is worse known than one that is uniform on the circle.
    sd = nyquist / np.pi * np.sqrt(np.minimum(phase, np.pi**2 / 3))
    return np.broadcast_to(sd.astype(np.float32), grid.shape)


def _width(grid: Grid, width: np.ndarray | None) -> np.ndarray:
    """The RMS over 3 x 3 gates, since one gate's estimate is noisy and is often clipped to zero."""
    if width is None or not (known := width >= 0).any():
        return np.array(_WIDTH, np.float32)
    squares = np.where(known, width, 0) ** 2
    usual = squares.sum() / np.float32(known.sum())
    return np.sqrt((grid.total(squares, 3) + 0.1 * usual) / (grid.total(known, 3) + 0.1))


def _snr(grid: Grid, moments: Moments) -> np.ndarray:
    """In dB. A velocity whose power the file has left out is taken to be among the weakest."""
    power, is_stated = moments.snr, True
    if (power is None or not np.isfinite(power).any()) and moments.reflectivity is not None:
        spreading = 20 * np.log10(np.maximum(grid.range, 1)).astype(np.float32)
        power, is_stated = moments.reflectivity - spreading, False
    if power is None or not (known := np.isfinite(power)).any():
        return np.array(_SNR, np.float32)
    weakest = np.float32(np.quantile(power[known][:: int(known.sum()) // 20_000 + 1], _WEAKEST))
    return np.where(known, power, weakest) - (0 if is_stated else weakest)
