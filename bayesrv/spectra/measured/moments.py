"""The echo in each bin of a measured spectrum, and the moments of its peaks, with their errors.

With the outline's echo ``g`` and noise ``N``, the echo in bin `j` is taken as

    s_j = g_j + t_j (y_j - N - g_j).

The trust ``t_j`` is 1 wherever the echo stands clear of the noise, so there the moments are plain
sums of the measured bins, whatever the shape of the peak. It falls to 0 in the far tails, where a
bin holds little but noise. A bin that was cut out enters as its expectation under the threshold.
All of this is linear in the bins' errors, directly and through the outline, and that gives the
covariance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from bayesrv.spectra.measured import outline
from bayesrv.spectra.measured.bins import Bins, Scatter, residuals
from bayesrv.spectra.summits import find_summits
from bayesrv.status import Status

MOST_PEAKS = 4
_POOR_FIT = 2.0
"""A chi-square per degree of freedom past which, if chance cannot explain it, a fit is poor."""
_OVERLAP = 0.05
"""An echo that nowhere falls to this share of its top overlaps its own alias."""
_BLOCK = 2**17
"""Bins that are fitted at once, so that the work stays in the processor's cache."""


class Peaks(NamedTuple):
    """The peaks of some spectra, strongest first. Positions and widths are in bins."""

    moments: Float[np.ndarray, "*batch peak 3"]
    """Power, mean and variance. An unused slot has no power."""
    covariance: Float[np.ndarray, "*batch peak*3 peak*3"]


class Echoes(NamedTuple):
    """All that is found in some spectra, in the units of their `Bins`."""

    spectrum: Float[np.ndarray, "spectrum bin"]
    spectrum_sd: Float[np.ndarray, "spectrum bin"]
    noise: Float[np.ndarray, " spectrum"]
    """In one bin."""
    noise_sd: Float[np.ndarray, " spectrum"]
    chi_square: Float[np.ndarray, " spectrum"]
    status: Int[np.ndarray, " spectrum"]
    moments: Float[np.ndarray, "spectrum peak 3"]
    covariance: Float[np.ndarray, "spectrum peak*3 peak*3"]


def find_echoes(bins: Bins, scatter: Scatter) -> Echoes:
    """Fit each spectrum, and sum its peaks."""
    count, size = bins.power.shape
    found = Echoes(
        np.zeros((count, size), np.float32),
        np.zeros((count, size), np.float32),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.where(bins.cut.any(axis=1), Status.NO_SIGNAL.value, Status.NO_DATA.value),
        np.zeros((count, MOST_PEAKS, 3)),
        np.zeros((count, 3 * MOST_PEAKS, 3 * MOST_PEAKS)),
    )
    usable = np.flatnonzero(bins.seen.any(axis=1) & ((bins.seen | bins.cut).sum(axis=1) > size / 4))
    for block in np.array_split(usable, usable.size * size // _BLOCK + 1) if usable.size else ():
        for rows, fit in outline.fit_outlines(bins.take(block), scatter):
            parts = _summarise(bins.take(block[rows]), scatter, fit)
            for whole, part in zip(found, parts, strict=True):
                whole[(block[rows], *(slice(n) for n in part.shape[1:]))] = part
    return found


def _summarise(bins: Bins, scatter: Scatter, fit: outline.Outline) -> Echoes:
    (count, size), n, redundancy = bins.power.shape, scatter.averages, scatter.redundancy
    noise, echo, slope = outline.evaluate(fit.x, size)
    mean = noise + echo
    excess, information, cost = residuals(bins, mean, n)
    relative = slope / mean[:, None]
    precision = outline.prior(fit.x, bins)[1]
    root = outline.inverse_root(
        outline.curvature(relative, n / redundancy * information, precision)
    )
    covariance, root = root @ root.mT, root.astype(np.float32)
    noise_sd = noise[:, 0] * np.sqrt(covariance[:, 0, 0])

    used = np.sum(1 - precision * np.einsum("sii->si", covariance), axis=1)
    n_seen = bins.seen.sum(axis=1)
    freedom = np.maximum(n_seen - used * redundancy, n_seen / 2)
    chi_square = np.sum(cost * bins.seen, axis=1) * 12 * n**2 / (6 * n + 1) / freedom
    poor = chi_square > np.maximum(_POOR_FIT, 1 + 5 * np.sqrt(2 * redundancy / freedom))
    status = poor * Status.POOR_FIT.value | ~fit.converged * Status.NOT_CONVERGED.value
    # An echo too faint to find could lie anywhere: about the noise of a mean over a peak's bins.
    unseen = noise * np.full(size, np.sqrt(redundancy / n / max(size / 16, 1)), np.float32)
    if fit.x.shape[1] == 1:
        nothing = np.zeros((count, 0, 3)), np.zeros((count, 0, 0))
        status |= Status.NO_SIGNAL.value
        return Echoes(echo, unseen, noise[:, 0], noise_sd, chi_square, status, *nothing)

    # Wiener's weight, if the echo may differ from its outline by all of itself over one width.
    widths = np.exp(fit.x[outline.WIDTH][..., None]).astype(np.float32)
    extent = np.sum(slope[outline.HEIGHT] * widths, axis=1) / echo
    clear = (echo / noise) ** 2 * np.maximum(extent / np.float32(redundancy), 1) * np.float32(n)
    trust = clear / (1 + clear)
    spectrum = echo + trust * excess * mean
    measured = trust * information
    # The change of the spectrum per unknown of the outline, with the bins held.
    slope *= (1 - measured)[:, None]
    slope[:, 0] = -measured * noise
    echo_root = (relative * mean[:, None])[:, 1:].mT @ root[:, 1:]
    basins, position, overlap = _basins(echo, echo_root)

    # Each peak's power, mean and variance, and their slopes per unit of power in each bin.
    power = np.sum(basins * spectrum[:, None], axis=-1, keepdims=True)
    expected = np.sum(basins * echo[:, None], axis=-1, keepdims=True)
    real = power > 0.2 * expected
    share = basins * real / np.where(real, power, 1)
    centre = np.sum(share * (spectrum * position)[:, None], axis=-1, keepdims=True)
    offset = position[:, None] - centre
    variance = np.sum(share * spectrum[:, None] * offset**2, axis=-1, keepdims=True)
    change = np.stack([share * power, share * offset, share * (offset**2 - variance)], axis=2)
    change = change.reshape(count, -1, size)

    through = (change @ slope.mT) @ covariance
    influence = change * (trust * mean)[:, None]
    influence += (through * (n / redundancy)).astype(np.float32) @ relative
    # Where the outline misses the bins, their own size says more of their scatter.
    influence *= np.sqrt(information * np.maximum(1 + trust * excess, 0.1) / np.float32(n))[:, None]
    coloured = influence
    if redundancy > 1.001:
        coloured = fft.irfft(fft.rfft(influence) * scatter.transfer(size), size)
    total = influence.astype(float) @ coloured.mT + (through * precision[:, None]) @ through.mT

    spectrum_variance = (trust * mean) ** 2 * information / np.float32(n)
    spectrum_variance += ((1 - trust) * unseen) ** 2
    spectrum_variance += np.sum((root.mT @ slope) ** 2, axis=1)
    moments = np.concatenate([power * real, centre % size, variance], axis=-1)
    order = np.argsort(-moments[..., 0], axis=1)[:, :MOST_PEAKS, None]
    rows = (3 * order + np.arange(3)).reshape(count, -1)
    status |= overlap * Status.UNDETERMINED.value
    status |= ~real.any(axis=(1, 2)) * Status.NO_SIGNAL.value
    return Echoes(
        np.maximum(spectrum, 0),
        np.sqrt(spectrum_variance),
        noise[:, 0],
        noise_sd,
        chi_square,
        status,
        np.take_along_axis(moments, order, axis=1),
        total[np.arange(count)[:, None, None], rows[:, :, None], rows[:, None]],
    )


def _basins(echo: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bins of each peak (spectrum, peak, bin), on a circle that is opened at its emptiest.

    Also each bin's position on the opened circle, and whether the echo overlaps its own alias.
    """
    (count, size), n_bells = echo.shape, root.shape[-1] // outline.PER_BELL
    index, rows = np.arange(size), np.arange(count)[:, None]
    # Far from all bells the outline is level. There the bin opposite the top is taken.
    distance = np.abs(outline.around(index - echo.argmax(axis=1)[:, None], size))
    first = np.argmin(echo * (1 - 1e-3 * distance / size), axis=1)[:, None]
    position = first + (index - first) % size
    overlap = echo.min(axis=1) > _OVERLAP * echo.max(axis=1)
    if n_bells == 1:
        return np.ones((count, 1, size), np.float32), position.astype(np.float32), overlap
    turned = (first + index) % size
    height = echo[rows, turned]
    # Rounding would make summits of the level stretches.
    height = np.maximum(height, 1e-12 * height.max(axis=1, keepdims=True))
    found = find_summits(height, root[rows, turned], n_bells)
    # Peaks beyond the last slot join their nearest neighbour, so that the whole loses nothing.
    kept = found.distinct & (np.cumsum(found.distinct, axis=1) <= MOST_PEAKS)
    apart = np.abs(found.index[:, :, None] - found.index[:, None]) + size * ~kept[:, None]
    joins = (apart.argmin(axis=2)[:, None] == np.arange(n_bells)[:, None]) & found.distinct[:, None]
    basins = joins.astype(np.float32) @ found.basin.astype(np.float32)
    basins = np.take_along_axis(basins, (position - first)[:, None], axis=2)
    return basins, position.astype(np.float32), overlap


def whole_moments(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """Power, mean and variance (..., 3) of all the peaks together, and their variances."""
    power, centre, variance = np.moveaxis(peaks.moments, -1, 0)
    total = power.sum(axis=-1, keepdims=True)
    total = np.where(total > 0, total, np.nan)
    share = power / total
    mean = np.sum(share * centre, axis=-1, keepdims=True)
    offset = centre - mean
    spread = np.sum(share * (variance + offset**2), axis=-1, keepdims=True)
    one, zero = np.ones_like(share), np.zeros_like(share)
    rows = (
        (one, zero, zero),
        (offset / total, share, zero),
        ((variance + offset**2 - spread) / total, 2 * share * offset, share),
    )
    slope = np.stack([np.stack(row, axis=-1) for row in rows], axis=-3)
    slope = slope.reshape(*share.shape[:-1], 3, 3 * share.shape[-1])
    errors = np.sum((slope @ peaks.covariance) * slope, axis=-1)
    return np.concatenate([total, mean, spread], axis=-1), errors
