"""One wide Doppler spectrum from periodograms that several PRFs have folded differently.

Sosnytskiy (2012): each averaged periodogram is a folding matrix times the spectrum. He applies
the pseudoinverse; here the spectrum is positive and smooth, and the likelihood is that of averaged
periodograms. Two priors are weighed by their evidence: a spline alone, and a spline about a few
Gaussian peaks. A spectrum with more detail than either holds is fitted again bin by bin.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from bayesrv import arguments, averaged
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.posterior import Density, flag, goodness_of_fit
from bayesrv.solve import jit, map_batch, without_blas_threads
from bayesrv.spectra.periodograms import outline, taper
from bayesrv.spectra.periodograms.checks import look_like_decibels
from bayesrv.spectra.periodograms.geometry import Geometry, geometry
from bayesrv.spectra.periodograms.log_spline import MAX_STEPS, Fit, Problem, knots
from bayesrv.spectra.periodograms.mixture import mixed_density
from bayesrv.spectra.spectral import SpectrumPosterior
from bayesrv.status import Status

_KNOTS = 64
"""Of the coarse spline. A grid with at most twice as many bins has a knot in every bin."""
_OUTLIER = 25.0
"""The misfit of one sample, 5 SDs squared, that shows detail which the spline has missed."""
_CLEAR = 2.5
"""SDs of a miss that about one bin in a hundred has by chance."""
_PILOT_STEPS = 5
"""Of the first fit under a window, which serves to find the samples' correlation."""
_LEAST_WEIGHT = 0.01
"""Of a prior that is worth sampling."""
_WIDEST_NOTCH = 0.25
"""If a larger share of a periodogram is absent, its noise was cut out."""
_CENSORED = 10.0
"""Averages that a zero counts for: power at the least recorded level is then 2 SDs too much."""


def dealias_spectra(
    spectra: Sequence[ArrayLike],
    prfs: ArrayLike,
    frequency: ArrayLike,
    *,
    n_averaged: Any,
    noise_power: ArrayLike = 0.0,
    window: Any = None,
) -> SpectrumPosterior:
    """One spectrum over a band wider than any PRF, from periodograms at several PRFs.

    If the PRFs cannot determine so wide a band, this warns, marks the bins UNDETERMINED, and
    widens their errors by what the PRFs cannot see. Spectra that look like decibels, or that hold
    negative values, get a warning and POOR_FIT.

    Args:
        spectra: one (..., N) averaged periodogram per PRF, in `fftshift` order and in linear
            units: ``|fft(w z) / N|^2`` for a taper ``w`` of unit mean square. Lengths are free.
            Leave the noise in. NaN, a mask or a fill value such as -9999 marks a missing bin, as
            in a clutter notch. So does 0 if there is a `noise_power`; if not, 0 stands for
            anything under the least positive value. If over a quarter of a periodogram is NaN or
            0, its noise was cut out, and all those bins stand for that.
        prfs: (prf,) Hz.
        frequency: (bin,) an even grid in Hz that holds all of the spectrum.
        n_averaged: independent periodograms in each average: one number, or one entry per PRF
            that broadcasts against its spectrum.
        noise_power: (...) receiver noise per sample, which is white at every PRF and is then left
            out of the estimate. By default noise counts as part of the spectrum, though
            the moments of a single PRF leave out its floor.
        window: the taper behind the periodograms: "boxcar" for none, "hann", anything else that
            `scipy.signal.get_window` takes, an array (N,) of any scale, or a list with one of
            these per PRF. Give it for all measured spectra, since every FFT leaks. By default
            each bin is the sum of just what folds onto it, and the bins are independent.

    Returns:
        A `Posterior` of the power per bin of `frequency`, in the units of `spectra`, with the
        bins' centres as `grid`.
    """
    return without_blas_threads(
        _invert, *_prepare(spectra, prfs, frequency, n_averaged, noise_power, window)
    )


def density(
    spectra: Sequence[ArrayLike],
    prfs: ArrayLike,
    frequency: ArrayLike,
    *,
    n_averaged: Any,
    noise_power: ArrayLike = 0.0,
    window: Any = None,
) -> Density:
    """The posterior that `dealias_spectra` summarises: its two priors, mixed by their evidence."""
    shared, _, *data = _prepare(spectra, prfs, frequency, n_averaged, noise_power, window)
    arguments.require_single(data[0].shape[:-1])
    problem, unit = _scale(shared, *data)
    models, weights = jit(_coarse_fits)(shared, problem)
    if _too_coarse(*models[int(weights.argmax())]):
        models, weights = [jit(_fine_fit)(*models[1], True)], jnp.ones(1)
    kept = np.flatnonzero(weights > _LEAST_WEIGHT)
    models, weights = [models[k] for k in kept], weights[kept]
    if shared.leakages:
        mean = weights @ jnp.stack([each.spectrum(fit.x) for each, fit in models]) / weights.sum()
        unit = unit * _conserving(models[0][0], mean)
    return mixed_density(models, weights.tolist(), unit, np.asarray(frequency))


def _prepare(
    spectra: Any, prfs: Any, frequency: Any, n_averaged: Any, noise_power: Any, window: Any
) -> tuple:
    """The geometry; which spectra are suspect; then each sample's power, count, noise and cut."""
    parts = [arguments.as_measured("spectra", spectrum) for spectrum in spectra]
    batch = parts[0].shape[:-1] if parts else ()
    if any(p.ndim == 0 or p.shape[:-1] != batch or p.shape[-1] < 2 for p in parts):
        shapes = [part.shape for part in parts]
        raise BayesrvError(f"expected spectra (..., N) with the same leading axes, got {shapes}")
    shared = geometry(tuple(part.shape[-1] for part in parts), prfs, frequency, window)
    arguments.require("noise_power", noise_power, "nonnegative", lambda noise: ~(noise < 0))
    counts = arguments.counts_of(n_averaged, [part.shape for part in parts])
    noise = arguments.spread("noise_power", noise_power, batch)[..., None]
    if shared.blind is not None and not arguments.traced(shared):
        centres = np.asarray(frequency)
        warnings.warn(
            f"PRFs of {'/'.join(f'{prf:g}' for prf in np.asarray(prfs))} Hz cannot determine the "
            f"band {centres[0]:g} to {centres[-1]:g} Hz; narrow it or add a PRF",
            BayesrvWarning,
            stacklevel=3,
        )
    cut = [_cut_out(part, noise) for part in parts]
    columns = parts, counts, [jnp.broadcast_to(noise / p.shape[-1], p.shape) for p in parts], cut
    data = [jnp.concatenate(column, axis=-1) for column in columns]
    suspect = arguments.any_negative("spectra", data[0]) | look_like_decibels(parts, counts)
    return shared, suspect, *data


def _cut_out(spectrum: Array, noise: Array) -> Bool[Array, "*batch sample"]:
    """The samples of one periodogram that lay under a threshold, as opposed to missing ones."""
    absent = jnp.isnan(spectrum) | (spectrum == 0)
    share = absent.mean(axis=-1, keepdims=True)
    return absent & (share > _WIDEST_NOTCH) & (share < 1) | (spectrum == 0) & (noise == 0)


def _scale(
    shared: Geometry, power: Array, count: Array, noise: Array, censored: Array
) -> tuple[Problem, Array]:
    """The problem in units of its typical power, and that unit."""
    # A cut sample says only that the power was under the least that was kept. That much noise,
    # added to the datum and the model, makes its likelihood one-sided.
    least = jnp.min(power, where=power > 0, initial=jnp.inf)
    trace = averaged.trace(power) + jnp.where(censored, least, 0)
    power = jnp.where(censored, noise, power)
    count = jnp.where(censored, jnp.minimum(count, _CENSORED), count)
    known = jnp.isfinite(noise) & (censored | (power > 0))
    power, count = averaged.usable(power + trace, jnp.where(known, count, 0))
    good = count > 0
    unit = jnp.exp(jnp.sum(jnp.log(power) * good) / jnp.maximum(good.sum(), 1))
    power, noise = (jnp.where(good, level / unit, 1) for level in (power, noise + trace))
    return Problem(shared.folding, power, count, noise, jnp.ones_like(power), censored), unit


def _correlated(shared: Geometry, problem: Problem, spectrum: Array) -> Problem:
    """The problem with its samples weighted for their correlation under this `spectrum`.

    Taken as independent, each with a weight of one over the sum of its correlations, they have the
    right scatter in any smooth sum, and too much in any other.
    """
    if not shared.leakages:
        return problem
    correlation = taper.correlation(shared.leakages, spectrum, problem.noise)
    share = 1 / jnp.maximum(correlation @ (problem.averages > 0), 1)
    return problem._replace(share=share, correlation=correlation)


def _coarse_fits(shared: Geometry, problem: Problem) -> tuple[list[tuple[Problem, Fit]], Array]:
    """The fits without and with an outline, and the probability of each."""
    n_bins, dtype = shared.grid.size, problem.power.dtype
    # Third differences leave a Gaussian peak free. The outline does that too, with half the knots.
    n_knots, order, fewer = (_KNOTS, 3, _KNOTS // 2) if n_bins > 2 * _KNOTS else (n_bins, 2, n_bins)
    rough = problem.start()
    problem = _correlated(shared, problem, jnp.exp(rough))
    stiffness = jnp.full(n_knots - order, 30.0 ** (order - 1), dtype)
    steps = _PILOT_STEPS if shared.leakages else MAX_STEPS
    plain = problem.refine(knots(rough, n_knots), stiffness, max_steps=steps)
    missed = _misfit(problem, plain).max() > _OUTLIER
    pilot = jnp.where(missed, jnp.exp(rough), problem.spectrum(plain.x))
    if shared.leakages:
        problem = _correlated(shared, problem, pilot)
        plain = problem.refine(plain.x, plain.stiffness)
    peaked = problem._replace(outline=outline.Outline.under(pilot))
    about = peaked.refine(jnp.zeros(fewer + outline.SIZE, dtype), jnp.full(fewer - 2, 1e3, dtype))
    models = [(problem, plain), (peaked, about)]
    return models, jax.nn.softmax(jnp.stack([each.log_evidence(fit) for each, fit in models]))


def _misfit(problem: Problem, fit: Fit) -> Float[Array, " sample"]:
    mean = problem.mean(problem.spectrum(fit.x))
    return averaged.misfit(problem.power, mean, problem.averages)


def _goodness(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    share = jnp.where(problem.averages > 0, problem.share, 0)
    return goodness_of_fit(share @ _misfit(problem, fit), share @ (1 - fit.leverage))


def _too_coarse(problem: Problem, fit: Fit) -> Array:
    """Whether the spectrum has detail between the knots: it misfits, or takes up most of them."""
    detailed = (_goodness(problem, fit)[1] > 0) | (_misfit(problem, fit).max() > _OUTLIER)
    return (detailed | (fit.used > 0.75 * _KNOTS)) & (problem.matrix.shape[1] > 2 * _KNOTS)


def _fine_fit(problem: Problem, coarse: Fit, go: Any) -> tuple[Problem, Fit]:
    n_bins = problem.matrix.shape[1]
    stiffness = jnp.exp(jax.image.resize(jnp.log(coarse.stiffness), (n_bins - 2,), "linear"))
    x = jnp.pad(problem.split(coarse.x)[1], (n_bins, 0))
    x = x.at[:n_bins].set(problem.start() - jnp.log(problem.spectrum(x)))
    return problem, problem.refine(x, jnp.clip(10 * stiffness, 1, 1e3), max_steps=go * MAX_STEPS)


class _Summary(NamedTuple):
    spectrum: Float[Array, " bin"]
    hidden: Float[Array, " bin"]
    root: Float[Array, "bin factor"]
    chi_square: Float[Array, ""]
    status: Array


def _summarise(problem: Problem, fit: Fit) -> _Summary:
    hidden, root, _ = problem.errors(fit)
    chi_square, poor = _goodness(problem, fit)
    stopped = flag(~fit.converged, Status.NOT_CONVERGED)
    return _Summary(problem.spectrum(fit.x), hidden, root, chi_square, poor | stopped)


def _mix(first: _Summary, second: _Summary, weights: Float[Array, " 2"]) -> _Summary:
    """The mean and covariance of a mixture of the two."""
    one, two = (
        jax.tree.map(lambda leaf, w=weight: jnp.where(w > 0, leaf, 0), summary)
        for summary, weight in zip((first, second), weights, strict=True)
    )
    a, b = weights
    apart = jnp.sqrt(a * b) * (one.spectrum - two.spectrum)
    return _Summary(
        a * one.spectrum + b * two.spectrum,
        a * one.hidden + b * two.hidden,
        jnp.hstack([jnp.sqrt(a) * one.root, jnp.sqrt(b) * two.root, apart[:, None]]),
        a * one.chi_square + b * two.chi_square,
        jnp.where(a > b, one.status, two.status),
    )


@jit
def _invert(shared: Geometry, suspect: Bool[Array, "*batch"], *samples: Array) -> SpectrumPosterior:
    def widened(summary: _Summary) -> _Summary:
        spare = max(shared.grid.size, 2 * _KNOTS) + outline.SIZE + 1 - summary.root.shape[1]
        return summary._replace(root=jnp.pad(summary.root, ((0, 0), (0, spare))))

    def one(suspect: Array, *data: Array) -> SpectrumPosterior:
        problem, unit = _scale(shared, *data)
        models, weights = _coarse_fits(shared, problem)
        summary = _mix(_summarise(*models[0]), _summarise(*models[1]), weights)
        if shared.grid.size > 2 * _KNOTS:
            again = jnp.stack([_too_coarse(*model) for model in models])[weights.argmax()]
            # Under a caller's vmap both branches run; `again` keeps the fine one from iterating.
            summary = jax.lax.cond(
                again,
                lambda: widened(_summarise(*_fine_fit(*models[1], again))),
                lambda: widened(summary),
            )
        if shared.leakages:
            scale = _conserving(models[0][0], summary.spectrum)
            summary = summary._replace(
                spectrum=summary.spectrum * scale, root=summary.root * scale[:, None]
            )
        summary = summary._replace(status=summary.status | flag(suspect, Status.POOR_FIT))
        return _posterior(shared, problem, summary, unit, noisy=(data[2] == 0).all())

    return map_batch(one, samples[0].shape[:-1], suspect, *samples, chunk=1)


def _conserving(problem: Problem, spectrum: Array) -> Float[Array, " bin"]:
    """What scales each bin to the power in the samples that it fills, where it clearly misses that.

    A line leaks less than a bin's even spread does. The likelihood weighs its skirts as much as its
    top, and so loses some of its power; the sum of the samples does not.
    """
    mean, heard = problem.mean(spectrum), problem.averages > 0
    miss = (heard * (problem.power - mean)) @ problem.matrix
    variance = jnp.where(heard, mean**2 / problem.counts, 0) @ problem.matrix**2
    clear = jnp.maximum(1 - _CLEAR**2 * variance / (miss**2 + 1e-30), 0)
    return 1 + clear * miss / ((heard * mean) @ problem.matrix + 1e-30)


def _white_share(shared: Geometry, spectrum: Array) -> Array | float:
    """The share of the power that is white at every PRF. Ideal folding has met no receiver."""
    means = (leakage.matrix @ spectrum for leakage in shared.leakages)
    shares = [mean.min() / mean.mean() for mean in means]
    return jnp.stack(shares).min() if shares else 0.0


def _ripple(problem: Problem, spectrum: Array) -> Float[Array, ""]:
    """The SD of one sample of the floor, as a power per bin of the spectrum."""
    mean = problem.mean(spectrum)
    scatter = jnp.where(problem.averages > 0, mean * jax.lax.rsqrt(problem.averages), jnp.nan)
    ripple = jnp.nanquantile(scatter, 0.25) * mean.size / spectrum.size
    return jnp.where(problem.censored.any(), 0, ripple)


def _posterior(
    shared: Geometry, problem: Problem, summary: _Summary, unit: Array, noisy: Array
) -> SpectrumPosterior:
    spectrum, hidden, root, chi_square, status = summary
    ceiling = problem.ceiling(problem.mean(spectrum))
    n_heard = (problem.averages > 0) @ shared.landing
    # With fewer PRFs than were promised, nothing tells a bin from its aliases.
    lost = (n_heard < 1.5) & (shared.landing.sum(axis=0) > 1.5) & (n_heard.max() < 1.5)
    undetermined = lost | (n_heard == 0)
    if (blind := shared.blind) is not None:
        # Smoothness picks one of the spectra that fit equally well, but it may not vouch for it.
        unseen = jnp.where(blind.undetermined, ceiling, 0)[:, None] * blind.root
        root = jnp.concatenate([root, unseen], axis=1)
        hidden += 3 * jnp.linalg.norm(unseen, axis=1)
        undetermined |= blind.undetermined
    doubt = jnp.where(lost, 0.7 * ceiling, 0)
    sd = jnp.maximum(jnp.linalg.norm(root, axis=1), 1e-18)
    root *= (jnp.clip(sd, doubt, 0.7 * ceiling) / sd)[:, None]
    empty = jnp.sum(problem.averages > 0) < 2
    status |= flag(undetermined, Status.UNDETERMINED)
    return SpectrumPosterior.from_root(
        spectrum,
        root,
        hidden=hidden + 3 * doubt,
        unit=jnp.where(empty, jnp.nan, unit),
        chi_square=jnp.where(empty, jnp.nan, chi_square),
        status=jnp.where(empty, flag(empty, Status.NO_DATA), status),
        grid=shared.grid,
        _white=jnp.where(noisy, _white_share(shared, spectrum), 0),
        _period=shared.period,
        _floor_is_echo=noisy & (not shared.leakages and len(shared.prfs) > 1),
        _ripple=unit * _ripple(problem, spectrum) if len(shared.prfs) == 1 else None,
        _filled=bool(shared.leakages),
    )
