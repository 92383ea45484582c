"""Estimates with their SDs and 90% intervals, in m/s and in the instrument's units of power."""

import numpy as np
from scipy.special import ndtri

from bayesrv.spectra.measured.moments import Echoes, Peaks

_SCORE = float(ndtri(0.95))
_RESOLVED = 0.6
"""The SD in bins from which a peak's samples give its mean and width to a hundredth of a bin."""
Estimate = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The value, its SD, and the ends of its interval."""


def peaks_on_axis(echoes: Echoes, unit: np.ndarray, first: float, step: float) -> Peaks:
    """The peaks, with powers times `unit`, on an axis that starts at `first` m/s."""
    moments, covariance = echoes.moments, echoes.covariance.copy()
    # A peak narrower than a bin could lie anywhere in it, with any width up to about half of it.
    unresolved = np.maximum(1 - np.sqrt(np.abs(moments[..., 2:])) / _RESOLVED, 0)
    doubt = (unresolved * [0, 12**-0.5, 1 / 6]).reshape(len(moments), -1)
    np.einsum("sii->si", covariance)[:] += doubt**2
    scale = np.column_stack(np.broadcast_arrays(np.nan_to_num(unit), step, step**2))
    each = np.tile(scale, moments.shape[1])
    # The bins are centred on their velocities, so the measured interval starts half a bin lower.
    size = echoes.spectrum.shape[1]
    moments = moments - [0, size, 0] * (moments[..., 1:2] > size - 0.5)
    return Peaks(
        moments * scale[:, None] + [0, first, 0], covariance * each[:, None] * each[..., None]
    )


def moment_estimates(moments: np.ndarray, variances: np.ndarray) -> list[Estimate]:
    """Power, mean and width, from power, mean and variance (..., 3). NaN where there is no power.

    The power's interval is log-normal, and the width's is Gaussian in its square.
    """
    moments = np.where(moments[..., :1] > 0, moments, np.nan)
    power, mean, square = np.moveaxis(moments, -1, 0)
    power_sd, mean_sd, square_sd = np.moveaxis(np.sqrt(np.abs(variances)) + 0 * moments, -1, 0)
    factor = np.exp(np.minimum(_SCORE * power_sd / power, 10))
    square = np.maximum(square, 0)
    low, width, high = (np.sqrt(np.maximum(square + k * _SCORE * square_sd, 0)) for k in (-1, 0, 1))
    return [
        (power, power_sd, power / factor, power * factor),
        (mean, mean_sd, mean - _SCORE * mean_sd, mean + _SCORE * mean_sd),
        (width, (high - low) / (2 * _SCORE), low, high),
    ]


def spectrum_estimate(echoes: Echoes, unit: np.ndarray) -> Estimate:
    """The echo in each bin. Its interval is Gaussian in the cube root of echo plus noise."""
    unit, noise = (part[:, None].astype(np.float32) for part in (unit, echoes.noise))
    spectrum, sd = echoes.spectrum, echoes.spectrum_sd
    level = spectrum + noise
    low, high = (
        np.maximum(level * (1 + k * _SCORE * sd / (3 * level)) ** 3 - noise, 0) for k in (-1, 1)
    )
    return spectrum * unit, sd * unit, np.minimum(low, spectrum) * unit, high * unit
