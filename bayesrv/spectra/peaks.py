"""Moments of an inverted spectrum, whole or peak by peak, with errors from its covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayesrv.errors import BayesrvError
from bayesrv.posterior import Posterior, Root, flag, from_covariance, pytree
from bayesrv.radar.echo import fold
from bayesrv.solve import jit, map_batch
from bayesrv.spectra import lag_data
from bayesrv.spectra.self_noise import shortfall
from bayesrv.spectra.spectral import SpectrumPosterior
from bayesrv.spectra.spectrum import AcfSpectrumPosterior
from bayesrv.spectra.summits import find_summits
from bayesrv.status import Status

_FOOT = 0.005
"""A peak ends where it falls to this share of its height: 3.3 widths out, for a Gaussian."""
_TAILS = 4.5, lag_data.EDGE
"""Widths from its mean to which a peak counts in the whole, from periodograms and from lags.

A Gaussian cut there is 0.01% and 1.3% too narrow. Lags have one error for all velocities, so the
trace that they leave farther out would do more harm than that.
"""
_MOST_NOISE = 0.25
"""A white part with more of the power than this could as well be a wide echo, and counts."""
_STEPS = 4.0
"""Noise is nowhere denser than in one PRF's band; this allows for a grid of four such bands."""
_OVER_RIPPLE = 5.0
"""SDs of one bin of noise by which a second peak must top the floor of a single periodogram.

A receiver's floor is not flat and its bins are correlated, so a sum over many bins proves less than
its error says. At 20 averages, noise reaches this in one bin of 20,000.
"""
_DETECTION = lag_data.SIGNIFICANT
"""SDs by which the power of a peak must stand over zero."""


@pytree
class Moments(Posterior):
    """Power, mean and width of a spectrum or of a peak."""

    def _quantile(self, score: Float[Array, ""]) -> Float[Array, "*batch element"]:
        # The width's square is linear in the spectrum, so nothing skews it away from zero.
        even = jnp.maximum(self.estimate + score * self.sd, 0)
        return jnp.where((score < 0) & (jnp.arange(3) == 2), even, super()._quantile(score))


def spectrum_moments(spectrum: SpectrumPosterior) -> Posterior:
    """Power, mean and width (..., 3) of a result of `invert_spectrum` or `dealias_spectra`.

    Mean and width are in the units of the grid. Lags and leakage leave a trace of power all over
    the grid, which would swamp the width; there, what lies outside the peaks counts only if clear.
    From periodograms with a `window` but no `noise_power`, a low floor is left out as noise;
    from a single PRF, so is any floor.
    On a grid of one whole Nyquist interval, a peak may wrap round the ends.

    Returns:
        A `Posterior` of "power", "velocity" or "frequency", and "width".
    """
    return _whole(_checked(spectrum))


def spectrum_peaks(spectrum: SpectrumPosterior, *, max_peaks: int = 6) -> Posterior:
    """Power, mean and width (..., peak, 3) of each separate peak, in the order of the grid.

    Peaks part at the lowest bin between them. Slots past the last peak hold NaN and NO_SIGNAL.
    If there are more than `max_peaks` (static under `jit`), the strongest are kept.
    """
    if not isinstance(max_peaks, int) or max_peaks < 1:
        raise BayesrvError(f"max_peaks must be a positive whole number, got {max_peaks}")
    return _peaks(_checked(spectrum), max_peaks)


def _checked(spectrum: SpectrumPosterior) -> SpectrumPosterior:
    if not isinstance(spectrum, SpectrumPosterior):
        raise BayesrvError(f"expected an inverted spectrum, got {type(spectrum).__name__}")
    return spectrum


def _less_floor(one: SpectrumPosterior) -> SpectrumPosterior:
    """Less the median of the bins that do not stand out from the lowest quarter, with its error."""
    tenth, quarter = jnp.quantile(one.estimate, jnp.array([0.1, 0.25]))
    error = jnp.mean(one.sd, where=one.estimate <= quarter)
    quiet = one.estimate <= quarter + jnp.minimum(_DETECTION * error, quarter)
    # Under a wide peak only the very lowest bins are floor. A few may lie in a receiver's notch.
    level = jnp.nanmedian(jnp.where(quiet, one.estimate, jnp.nan))
    level = jnp.minimum(level, tenth + _DETECTION * error)
    unit = one.estimate.max()
    root = one.root(unit)
    root -= jnp.mean(root, axis=0, where=quiet[:, None])
    sd = jnp.maximum(jnp.linalg.norm(root, axis=1), 1e-18)
    estimate = jnp.maximum(one.estimate - level, 1e-12 * unit)
    return replace(one, estimate=estimate, sd=sd * unit, coupling=Root(root / sd[:, None]))


def _each(function: Callable[..., Posterior], spectrum: SpectrumPosterior) -> Posterior:
    def unwrapped(one: SpectrumPosterior) -> Posterior:
        """On a grid that wraps round, cut it opposite the echo, lest the ends part a peak."""
        one = one if one._ripple is None else _less_floor(one)
        first, period = one.grid[0], jnp.where(one._period > 0, one._period, 1)
        turn = jnp.exp(2j * jnp.pi * (one.grid - first) / period)
        cut = first + period * (jnp.angle(-one.estimate @ turn) / (2 * jnp.pi) % 1)
        grid = jnp.where((one._period > 0) & (one.grid < cut), one.grid + period, one.grid)
        order = jnp.argsort(grid)
        rows = {name: getattr(one, name)[order] for name in ("estimate", "sd", "status")}
        found = function(
            replace(one, grid=grid[order], coupling=Root(one.coupling.values[order]), **rows)
        )
        middle, mean = (first + one.grid[-1]) / 2, found.estimate[..., 1]
        mean = jnp.where(one._period > 0, middle + fold(mean - middle, period / 2), mean)
        return replace(found, estimate=found.estimate.at[..., 1].set(mean))

    return map_batch(unwrapped, spectrum.chi_square.shape, spectrum, chunk=16)


@jit
def _whole(spectrum: SpectrumPosterior) -> Posterior:
    def whole(one: SpectrumPosterior) -> Posterior:
        from_lags, everywhere = isinstance(one, AcfSpectrumPosterior), jnp.ones(one.sd.shape, bool)
        summits, extents, real = _find(one, 16)
        # Noise that the PRFs fold differently takes the shape of steps, which are no peaks.
        noisy = (one._ripple is None) & (one._white > 0) & (one._white < _MOST_NOISE)
        real &= ~noisy | (one.estimate[summits] > _STEPS * one._white * one.estimate.mean())
        mean, width = jax.vmap(lambda extent: _moments(one, extent).estimate[1:])(extents).T
        tails = jnp.abs(one.grid - mean[:, None]) < _TAILS[from_lags] * width[:, None]
        echo = jnp.any((extents | tails) & real[:, None], axis=0)
        echo |= ~real.any()
        if isinstance(one, AcfSpectrumPosterior):
            echo |= one.estimate > _DETECTION * one.sd
            return _moments(one, echo | _significant(one, ~echo), one._shown)
        if one._ripple is not None:
            return _moments(one, echo)
        floor = jnp.nan_to_num(jnp.nanmedian(jnp.where(noisy & ~echo, one.estimate, jnp.nan)))
        echo |= one.status & Status.UNDETERMINED.value > 0
        clear = echo | (one.estimate > _DETECTION * one.sd)
        # A floor too faint to be sure of can still matter. Then it counts, with its errors.
        part, full = _moments(one, clear), _moments(one, everywhere)
        clear |= full.estimate[2] - part.estimate[2] > _DETECTION * part.sd[2]
        clear |= _significant(one, ~clear)
        rest = replace(one, estimate=jnp.maximum(one.estimate - floor, 0))
        return _moments(rest, jnp.where(noisy, echo, clear) | one._floor_is_echo)

    return _each(whole, spectrum)


@partial(jit, static=1)
def _peaks(spectrum: SpectrumPosterior, max_peaks: int) -> Posterior:
    found = _each(lambda one: _separate(one, max_peaks), spectrum)
    order = jnp.argsort(found.estimate[..., 1], axis=-1)

    def ordered(leaf: Array) -> Array:
        index = order.reshape(*order.shape, *(1,) * (leaf.ndim - order.ndim))
        return jnp.take_along_axis(leaf, index, axis=order.ndim - 1)

    return jax.tree.map(ordered, found)


def _moments(
    spectrum: SpectrumPosterior, inside: Bool[Array, " bin"], shown: Array | None = None
) -> Posterior:
    """Moments of the bins `inside`, by the delta method.

    `shown` is the power that they should hold, and its error.
    """
    power = jnp.sum(spectrum.estimate, where=inside)
    power = jnp.where(power > 0, power, jnp.nan)
    share = jnp.where(inside, spectrum.estimate / power, 0)
    mean = share @ spectrum.grid
    offset = spectrum.grid - mean
    spacing = spectrum.grid[1] - spectrum.grid[0]
    width = jnp.sqrt(share @ offset**2 + (1 / 12 if spectrum._filled else 1e-6) * spacing**2)
    slope = inside * jnp.stack(
        [jnp.ones_like(offset), offset, (offset**2 - width**2) / (2 * width)]
    )
    root = slope @ spectrum.root(power)
    if isinstance(spectrum, AcfSpectrumPosterior):
        # The prior broadens a peak by up to the resolution, and the lags cannot show that it has.
        root = jnp.column_stack([root, jnp.array([0, 0, spectrum._finest**2 / (2 * width)])])
    if spectrum._filled:
        # The model spreads power evenly over each bin, but a narrower peak lies somewhere in it.
        anywhere = jnp.maximum(1 - width / spacing, 0) / 12**0.5
        root = jnp.hstack([root, jnp.diag(anywhere * jnp.stack([1, spacing, spacing]))])
    # The variance is linear in the spectrum; its root grows more slowly than the tangent says.
    relative = jnp.linalg.norm(root[2]) / width
    root = root.at[2].multiply(2 / (1 + jnp.sqrt(1 + 2 * relative)))
    # UNDETERMINED bins count wherever they lie: they may hold a rival of this peak.
    status = jax.lax.reduce(spectrum.status, jnp.int32(0), jnp.bitwise_or, (0,))
    if shown is not None:
        lost, poor = shortfall(shown, power, width)
        root, status = jnp.hstack([root, lost.at[0].divide(power)]), status | poor
    return from_covariance(
        Moments,
        jnp.stack([1, mean, width]),
        root @ root.T,
        unit=jnp.stack([power, 1, 1]),
        chi_square=spectrum.chi_square,
        status=jnp.full(3, status),
        positive=(True, False, True),
        names=("power", spectrum._along, "width"),
    )


def _significant(spectrum: SpectrumPosterior, inside: Bool[Array, "... bin"]) -> Array:
    unit = spectrum.estimate.max()
    error = jnp.linalg.norm(inside @ spectrum._doubt(unit), axis=-1)
    return inside @ (spectrum.estimate / unit) > _DETECTION * error


def _find(spectrum: SpectrumPosterior, count: int) -> tuple[Array, Array, Array]:
    """The `count` highest summits, the bins that belong to each, and which are real peaks."""
    tallest = spectrum.estimate.max()
    height, index = spectrum.estimate / tallest, jnp.arange(spectrum.estimate.size)
    summits, distinct, basins = find_summits(height, spectrum.root(tallest), count)
    floor = 2 * jnp.median(height)

    def between_feet(summit: Array) -> Bool[Array, " bin"]:
        foot = height < jnp.clip(floor, _FOOT * height[summit], 0.1 * height[summit])
        left = jnp.max(index, where=foot & (index < summit), initial=-1)
        right = jnp.min(index, where=foot & (index > summit), initial=index.size)
        return (index > left) & (index < right)

    extents = (basins | (index == summits[:, None])) & jax.vmap(between_feet)(summits)
    # An echo too weak to be sure of is still the echo, unless the inversion found nothing.
    only = (jnp.arange(summits.size) == 0) & (spectrum.status[0] & Status.NO_SIGNAL.value == 0)
    clear = _significant(spectrum, extents)
    if spectrum._ripple is not None:
        clear &= spectrum.estimate[summits] > _OVER_RIPPLE * spectrum._ripple
    return summits, extents, distinct & (clear | only)


def _separate(spectrum: SpectrumPosterior, max_peaks: int) -> Posterior:
    summits, extents, real = _find(spectrum, 2 * max_peaks + 4)
    peaks = jax.vmap(lambda extent: _moments(spectrum, extent))(extents)
    power = peaks.estimate[:, 0]
    strongest = jnp.argsort(jnp.where(real, -power, jnp.inf))
    strongest = jnp.take(strongest, jnp.arange(max_peaks), mode="clip")
    real = real[strongest] & (jnp.arange(max_peaks) < summits.size)
    peaks, real = jax.tree.map(lambda leaf: leaf[strongest], peaks), real[:, None]
    return replace(
        peaks,
        estimate=jnp.where(real, peaks.estimate, jnp.nan),
        sd=jnp.where(real, peaks.sd, jnp.nan),
        status=peaks.status | flag(~real, Status.NO_SIGNAL),
    )
