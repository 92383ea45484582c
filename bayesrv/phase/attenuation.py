"""Attenuation from the propagation phase, with the doubt in its coefficients.

    PIA = alpha phase_in_rain,    differential PIA = beta phase_in_rain,

where ``phase_in_rain`` is the part of the two-way phase that was gained under the melting layer.
Ice turns the phase but absorbs next to nothing. Hail absorbs but does not turn the phase, so it
adds to the error and not to the estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr, ndtri

from bayesrv.phase.prior import rise_in_rain


class Coefficients(NamedTuple):
    """Decibels for each degree of phase in rain, and their prior SDs."""

    alpha: float
    alpha_sd: float
    beta: float
    beta_sd: float


BANDS = {
    "S": (0.075, 0.15, Coefficients(0.022, 0.009, 0.003, 0.001)),
    "C": (0.0375, 0.075, Coefficients(0.09, 0.025, 0.02, 0.009)),
    "X": (0.025, 0.0375, Coefficients(0.27, 0.04, 0.042, 0.011)),
}
"""The shortest and longest wavelength of each band, and its priors."""


class MeltingLevel(NamedTuple):
    """The height above sea level under which precipitation absorbs as rain does, in metres."""

    height: float
    sd: float

    @classmethod
    def under(cls, freezing_level: float | None) -> "MeltingLevel":
        """Snow melts in the 500 m under the level of 0 C. Without one, a warm season is assumed."""
        return cls(4000.0, 1500.0) if freezing_level is None else cls(freezing_level - 250, 300.0)

    def ice_probability(self, height: np.ndarray) -> np.ndarray:
        return ndtr((height - self.height) / self.sd)


class Attenuation(NamedTuple):
    """Two-way losses up to each gate, in dB."""

    pia: np.ndarray
    pia_sd: np.ndarray
    differential: np.ndarray
    differential_sd: np.ndarray


_LEVELS = 15
"""Equally probable melting levels over which the phase in rain is averaged."""
_HAIL_DBZ, _HAIL_SHARE = 50.0, 1 / 3
"""Above this reflectivity, hail may absorb this share of what rain as bright would, RMS."""
_NOISE_GATES = 31


def coefficients_at(wavelength: float) -> Coefficients | None:
    """The priors of the band that holds `wavelength`, in metres; None outside S, C and X band."""
    return next((x for low, high, x in BANDS.values() if low <= wavelength < high), None)


def attenuation(
    phase: np.ndarray,
    phase_sd: np.ndarray,
    dbz: np.ndarray,
    height: np.ndarray,
    *,
    elevation: np.ndarray,
    ranges: np.ndarray,
    wavelength: float,
    melting: MeltingLevel,
    coefficients: Coefficients,
) -> Attenuation:
    """The losses along rays. `phase` is the propagation phase, and `dbz` that of the weather."""
    alpha, alpha_sd, beta, beta_sd = coefficients
    rise = np.maximum(np.diff(phase, axis=-1, prepend=0), 0)
    first, second = np.zeros_like(phase), np.zeros_like(phase)
    for score in ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS):
        is_rain = height < melting.height + score * melting.sd
        gained = np.cumsum(rise * is_rain, axis=-1)
        first += gained / _LEVELS
        second += (gained**2 + np.maximum.accumulate(phase_sd * is_rain, axis=-1) ** 2) / _LEVELS

    # Hail absorbs without turning the phase, and so do drops that are seen from below. The phase
    # that average rain of their reflectivity would have given stands for that doubt. Rain
    # itself may have as little as half of it.
    corrected = np.nan_to_num(dbz, nan=-50.0) + alpha * first
    as_rain = rise_in_rain(np.minimum(corrected, 60), ranges, wavelength)
    unseen = (corrected > _HAIL_DBZ) * np.maximum(as_rain - 2 * rise, 0) * _HAIL_SHARE
    unseen += as_rain * np.sin(np.radians(elevation))[:, None] ** 2
    unseen *= 1 - melting.ice_probability(height)
    variance = np.maximum(second - first**2, 0) + np.cumsum(unseen, axis=-1) ** 2
    return Attenuation(
        alpha * first,
        np.sqrt(alpha**2 * variance + alpha_sd**2 * second),
        beta * first,
        np.sqrt(beta**2 * variance + beta_sd**2 * second),
    )


def gate_noise(field: np.ndarray, usual: float) -> np.ndarray:
    """The SD of a field's noise, from its second differences along the ray.

    They hold the weather's own texture too, so this errs on the high side. Where gates are few, it
    tends to `usual`.
    """
    bends = np.abs(np.diff(field, 2, axis=-1, prepend=np.nan, append=np.nan))
    total, count = (
        _NOISE_GATES * uniform_filter1d(x, _NOISE_GATES, axis=-1, mode="constant")
        for x in (np.nan_to_num(bends, posinf=0), 1.0 * np.isfinite(bends))
    )
    # The second difference of Gaussian noise has a mean size of sqrt(12 / pi) times its SD.
    return (total / np.sqrt(12 / np.pi) + 2 * usual) / (count + 2)
