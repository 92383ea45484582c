"""Dealiasing of spectra from several PRFs by the pseudoinverse (Sosnytskiy 2012)."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from bayesrv.classic.pairs import unmasked
from bayesrv.errors import BayesrvError


def measurement_matrix(lengths: Sequence[int], n_bins: int | None = None) -> np.ndarray:
    """The matrix M of eq. 4, which folds a spectrum onto DFTs of these `lengths`, stacked.

    All spectra are in fftshift order and share one bin width, so each PRF is proportional to its
    length (eq. 5). By default `n_bins` is the greatest rank that M can reach: the number of
    distinct fractions ``k / length``. For two lengths that is ``N1 + N2 - gcd(N1, N2)``.
    """
    if len(lengths) == 0 or min(lengths) < 1 or (n_bins is not None and n_bins < 1):
        raise BayesrvError(f"spectra need one or more bins each, got {lengths} and {n_bins}")
    if n_bins is None:
        n_bins = len({Fraction(k, length) for length in lengths for k in range(length)})
    frequency = np.arange(n_bins) - n_bins // 2
    return np.concatenate([np.eye(n)[:, (frequency + n // 2) % n] for n in lengths])


def pseudoinverse_spectrum(
    spectra: Sequence[ArrayLike], *, n_bins: int | None = None, smoothing: float = 0.0
) -> np.ndarray:
    """The dealiased spectrum (..., n_bins) of eq. 6. It may be negative.

    Args:
        spectra: one (..., N_k) array for each PRF, as for `measurement_matrix`.
        n_bins: by default as many as the spectra determine.
        smoothing: SD, in bins, of a Gaussian filter against the fluctuations that the
            pseudoinverse amplifies (section 4).
    """
    from scipy.ndimage import gaussian_filter1d

    measured = [np.atleast_1d(unmasked(spectrum).astype(float)) for spectrum in spectra]
    if len({spectrum.shape[:-1] for spectrum in measured}) != 1:
        shapes = [spectrum.shape for spectrum in measured]
        raise BayesrvError(f"spectra must share their leading axes, got {shapes}")
    if not smoothing >= 0:
        raise BayesrvError(f"smoothing must not be negative, got {smoothing}")
    matrix = measurement_matrix([spectrum.shape[-1] for spectrum in measured], n_bins)
    inverse = np.linalg.pinv(matrix, rcond=1e-10)
    if smoothing > 0:
        inverse = gaussian_filter1d(inverse, smoothing, axis=0, mode="wrap")
    return np.concatenate(measured, axis=-1) @ inverse.T
