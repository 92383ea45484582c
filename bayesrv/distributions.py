"""The forward models as NumPyro distributions, for models of your own.

Each gives the probability of one kind of data, given a spectrum. Leading axes are batch axes, NaN
in the data is missing data, and `jax.grad`, `jax.vmap` and `jax.jit` pass through them.
"""

from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float
from numpyro.distributions import Distribution, constraints

from bayesrv import arguments, averaged
from bayesrv.errors import BayesrvError
from bayesrv.moments.gate import model
from bayesrv.posterior import pytree
from bayesrv.radar.echo import CORRELATIONS, peak_acf
from bayesrv.radar.schedule import Schedule
from bayesrv.solve import one_at_a_time
from bayesrv.spectra.periodograms import taper
from bayesrv.spectra.periodograms.geometry import geometry

__all__ = ["IQ", "Lags", "Periodograms", "PolarimetricIQ", "Spectrum"]


@pytree
class Spectrum:
    """A Doppler spectrum for `IQ` and `Lags`. Make one with `peak` or `binned`, and add them."""

    _terms: tuple[tuple[Array, ...], ...]
    """For each part of the sum, its powers, velocities and widths as (..., peak) arrays."""
    _shapes: tuple[str, ...] = field(metadata={"static": True})
    """Of each part's ACF."""

    @classmethod
    def peak(
        cls, power: ArrayLike, velocity: ArrayLike, width: ArrayLike, shape: str = "gaussian"
    ) -> Self:
        """One peak in each gate. The arguments broadcast to the batch.

        Args:
            power: in units of ``|iq|^2``.
            velocity: m/s, positive away.
            width: m/s, as `fit_acf` defines it for the `shape`.
            shape: of the ACF: "gaussian" or "exponential".
        """
        if shape not in CORRELATIONS:
            raise BayesrvError(f"shape must be one of {', '.join(CORRELATIONS)}, got {shape!r}")
        parts = _broadcast(power=power, velocity=velocity, width=width)
        return cls(_terms=(tuple(part[..., None] for part in parts),), _shapes=(shape,))

    @classmethod
    def binned(cls, power: ArrayLike, velocity: ArrayLike) -> Self:
        """Any shape: lines of `power` (..., bin) at `velocity` (bin,) m/s, as `invert_spectrum`."""
        powers, velocities = _broadcast(power=power, velocity=jnp.atleast_1d(jnp.asarray(velocity)))
        return cls(_terms=((powers, velocities, jnp.zeros_like(powers)),), _shapes=("gaussian",))

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(_terms=self._terms + other._terms, _shapes=self._shapes + other._shapes)

    def acf(self, lags: ArrayLike, wavelength: ArrayLike) -> Complex[Array, "*batch lag"]:
        """``E[conj(z(t)) z(t + lag)]`` at `lags` (lag,) in s, for a `wavelength` in m."""
        times = arguments.as_array("lags", lags)
        parts = (
            peak_acf(shape, times, p[..., None], v[..., None], w[..., None], wavelength).sum(-2)
            for (p, v, w), shape in zip(self._terms, self._shapes, strict=True)
        )
        return sum(parts, jnp.zeros((), complex))


class IQ(Distribution):
    """The samples (..., pulse) of one range: a complex Gaussian process in white noise.

    This is the exact likelihood, at a cost that grows as the cube of the pulses. In single
    precision it adds noise 55 dB under the echo; past 40 dB, use `numpyro.enable_x64`.

    Args:
        schedule: the pulses. Each sample is in its own pulse's phase, as for `invert_moments`.
        spectrum: of the echo.
        noise_power: (...) in units of ``|iq|^2``.

    Attributes:
        covariance: (..., pulse, pulse) ``E[z z^H]``.
    """

    support = constraints.independent(constraints.complex, 1)
    pytree_data_fields = ("covariance",)

    def __init__(self, schedule: Schedule, spectrum: Spectrum, *, noise_power: ArrayLike) -> None:
        _require(schedule, Schedule)
        _require(spectrum, Spectrum)
        arguments.require("noise_power", noise_power, "nonnegative", lambda noise: ~(noise < 0))
        # A phase depends on the lag per wavelength alone, and many pairs share one.
        lag = np.subtract.outer(schedule.times, schedule.times) / schedule.wavelength
        distinct, which = np.unique(lag.round(12), return_inverse=True)
        shared = schedule.frequency[:, None] == schedule.frequency
        echo = spectrum.acf(distinct, 1.0)[..., which.reshape(lag.shape)] * shared
        noise = arguments.as_array("noise_power", noise_power)[..., None, None]
        self.covariance = echo + noise * jnp.eye(len(lag))
        super().__init__(self.covariance.shape[:-2], (len(lag),), validate_args=False)

    def log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of complex samples (..., pulse)."""
        return _log_circular(_event("iq", value, self.event_shape, complex), self.covariance)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Complex samples (*sample_shape, ..., pulse)."""
        return _draw(key, self.covariance, self.shape(sample_shape))


class PolarimetricIQ(Distribution):
    """The samples (..., 2, pulse) of one range in H and V: one process, each in its own noise.

    Their covariance is the ACF of H times ``[[1, conj(c)], [c, 1 / Z]]``, where Z is the linear ZDR
    and ``c = rhohv exp(i phidp) / sqrt(Z)``. With alternating transmission, each channel's samples
    are NaN at the pulses of the other. As for `IQ`, past 40 dB use `numpyro.enable_x64`.

    Args:
        schedule: the pulses of both channels together.
        spectrum: of the echo in H.
        zdr, phidp: (...) dB, and degrees by which V leads H. They include the system's offsets.
        rhohv: (...) from 0 to 1.
        noise_power, noise_power_v: (...) in units of ``|iq|^2``; V's is by default that of H.

    Attributes:
        covariance: (..., 2 pulse, 2 pulse) ``E[z z^H]`` of H followed by V.
    """

    support = constraints.independent(constraints.complex, 2)
    pytree_data_fields = ("covariance",)

    def __init__(
        self,
        schedule: Schedule,
        spectrum: Spectrum,
        *,
        zdr: ArrayLike,
        phidp: ArrayLike,
        rhohv: ArrayLike,
        noise_power: ArrayLike,
        noise_power_v: ArrayLike | None = None,
    ) -> None:
        echo = IQ(schedule, spectrum, noise_power=0.0).covariance
        noise = {"noise_power": noise_power}
        noise["noise_power_v"] = noise_power if noise_power_v is None else noise_power_v
        for name, power in noise.items():
            arguments.require(name, power, "nonnegative", lambda level: ~(level < 0))
        arguments.require("rhohv", rhohv, "from 0 to 1", lambda size: ~(size < 0) & ~(size > 1))
        given = _broadcast(
            spectrum=echo.real[..., 0, 0], zdr=zdr, phidp=phidp, rhohv=rhohv, **noise
        )
        _, decibels, degrees, size, noise_h, noise_v = (x[..., None, None] for x in given)
        gain, eye = 10 ** (-decibels / 20), jnp.eye(echo.shape[-1])
        cross = size * gain * jnp.exp(1j * jnp.radians(degrees))
        self.covariance = jnp.block(
            [
                [echo + noise_h * eye, cross.conj() * echo],
                [cross * echo, gain**2 * echo + noise_v * eye],
            ]
        )
        super().__init__(given[0].shape, (2, len(eye)), validate_args=False)

    def log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of complex samples (..., 2, pulse), with H first."""
        samples = _event("iq", value, self.event_shape, complex)
        return _log_circular(samples.reshape(*samples.shape[:-2], -1), self.covariance)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Complex samples (*sample_shape, ..., 2, pulse) of simultaneous transmission."""
        shape = *sample_shape, *self.covariance.shape[:-1]
        return _draw(key, self.covariance, shape).reshape(self.shape(sample_shape))


class Lags(Distribution):
    """ACF estimates (..., lag) with Gaussian errors of a known size, as `fit_acf` takes them.

    Errors that come from the echo itself are Gaussian only if it has many independent samples. For
    one short dwell or a steady line, use `IQ`. The imaginary part at zero lag is left out.

    Args:
        lags: (lag,) seconds.
        spectrum: of the echo.
        wavelength: metres.
        acf_sd: error of each real and each imaginary part. Broadcasts against (..., lag).
        acf_covariance: instead of `acf_sd`, (..., 2 lag, 2 lag) for the real parts followed by the
            imaginary parts, as `estimate_acf` gives it.

    Attributes:
        acf: (..., lag) the mean.
    """

    support = constraints.independent(constraints.complex, 1)
    pytree_data_fields = ("acf", "_sd", "_covariance", "_varies")

    def __init__(
        self,
        lags: ArrayLike,
        spectrum: Spectrum,
        *,
        wavelength: float,
        acf_sd: ArrayLike | None = None,
        acf_covariance: ArrayLike | None = None,
    ) -> None:
        _require(spectrum, Spectrum)
        arguments.require_positive(wavelength=wavelength)
        times = arguments.as_array("lags", lags)
        if times.ndim != 1 or (acf_sd is None) == (acf_covariance is None):
            raise BayesrvError("give lags (lag,), and either acf_sd or acf_covariance")
        self.acf, self._covariance = spectrum.acf(times, wavelength), None
        if acf_covariance is None:
            arguments.require("acf_sd", acf_sd, "positive", lambda sd: ~(sd <= 0))
            self._sd = jnp.tile(_broadcast(acf_sd=acf_sd, lags=times)[0], 2)
        else:
            self._covariance = _event("acf_covariance", acf_covariance, (2 * times.size,) * 2)
            self._sd = jnp.sqrt(jnp.diagonal(self._covariance, axis1=-2, axis2=-1))
        self._varies = jnp.concatenate([jnp.isfinite(times), times != 0]) & (self._sd > 0)
        batch = _broadcast(spectrum=self.acf.real[..., 0], errors=self._sd[..., 0])[0].shape
        super().__init__(batch, times.shape, validate_args=False)

    def log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of complex estimates (..., lag)."""
        measured = _event("acf", value, self.event_shape, complex)
        known, miss = jnp.tile(jnp.isfinite(measured), 2) & self._varies, measured - self.acf
        parts = jnp.concatenate([miss.real, miss.imag], axis=-1)
        if self._covariance is None:
            sd = jnp.where(known, self._sd, 1)
            terms = (jnp.where(known, parts, 0) / sd) ** 2 + 2 * jnp.log(sd)
            total = terms.sum(axis=-1)
        else:
            total = jnp.add(*_gaussian(parts, self._covariance, known))
        return -0.5 * (total + known.sum(axis=-1) * np.log(2 * np.pi))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Complex estimates (*sample_shape, ..., lag)."""
        shape = *sample_shape, *self.batch_shape, self._sd.shape[-1]
        if self._covariance is None:
            error = self._sd * jax.random.normal(key, shape)
        else:
            error = _draw(key, _among(self._covariance, self._varies), shape)
        real, imaginary = jnp.split(jnp.where(self._varies, error, 0), 2, axis=-1)
        return self.acf + real + 1j * imaginary


class Periodograms(Distribution):
    """Averaged periodograms at several PRFs, joined end to end along the last axis.

    Each bin is Gamma distributed. With a `window`, a Gaussian copula correlates the bins, which
    is accurate from about ten averages up. Values that are not positive count as missing.

    Args:
        power: (..., bin) the spectrum, as power per bin of `frequency`.
        prfs: (prf,) Hz.
        frequency: (bin,) an even grid in Hz.
        sizes: the length of each PRF's FFT.
        n_averaged, noise_power, window: as for `dealias_spectra`.

    Attributes:
        level: (..., sample) the mean.
        correlation: (..., sample, sample) of the bins; None without a `window`.
    """

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("level", "_count", "correlation")

    def __init__(
        self,
        power: ArrayLike,
        prfs: ArrayLike,
        frequency: ArrayLike,
        *,
        sizes: tuple[int, ...],
        n_averaged: Any,
        noise_power: ArrayLike = 0.0,
        window: Any = None,
    ) -> None:
        sizes = tuple(int(size) for size in sizes)
        shared = geometry(sizes, prfs, frequency, window)
        spectrum = _event("power", power, shared.grid.shape)
        noise = arguments.as_array("noise_power", noise_power)[..., None] / np.repeat(sizes, sizes)
        self.level = jnp.matmul(spectrum, shared.folding.matrix.T, precision="highest") + noise
        batch = self.level.shape[:-1]
        counts = arguments.counts_of(n_averaged, [(*batch, size) for size in sizes])
        self._count, self.correlation = jnp.concatenate(counts, axis=-1), None
        if shared.leakages:
            self.correlation = jnp.vectorize(
                lambda *one: taper.correlation(shared.leakages, *one), signature="(b),(s)->(s,s)"
            )(spectrum, noise)
        super().__init__(batch, (sum(sizes),), validate_args=False)

    def log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of periodograms (..., sample)."""
        power, count = averaged.usable(_event("spectra", value, self.event_shape), self._count)
        known = count > 0
        n, level = jnp.where(known, count, 1), jnp.where(known, self.level, 1)
        terms = n * (jnp.log(n) - 1) - gammaln(n) - jnp.log(power)
        total = jnp.sum(terms - 0.5 * averaged.deviance(power, level, n), axis=-1, where=known)
        if self.correlation is None:
            return total
        # The cube root of a Gamma variable is nearly normal (Wilson and Hilferty).
        scores = 3 * jnp.sqrt(n) * (jnp.cbrt(power / level) - 1 + 1 / (9 * n))
        joint = jnp.add(*_gaussian(scores, self.correlation, known))
        return total - 0.5 * (joint - jnp.sum(scores**2, axis=-1, where=known))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Periodograms (*sample_shape, ..., sample)."""
        n, shape = self._count, self.shape(sample_shape)
        if self.correlation is None:
            return self.level * jax.random.gamma(key, n, shape) / n
        root = 1 - 1 / (9 * n) + _draw(key, self.correlation, shape) / (3 * jnp.sqrt(n))
        return self.level * jnp.maximum(root, 1e-3) ** 3


def _require(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise BayesrvError(f"expected a {kind.__name__}, got {type(value).__name__}")


def _broadcast(**values: Any) -> list[Array]:
    arrays = {name: arguments.as_array(name, value) for name, value in values.items()}
    try:
        return jnp.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise BayesrvError(f"these do not broadcast together: {shapes}") from None


def _event(name: str, value: Any, shape: tuple[int, ...], dtype: type = float) -> Array:
    array = arguments.as_array(name, value, dtype)
    if array.shape[-len(shape) :] != shape:
        raise BayesrvError(f"expected {name} to end in axes {shape}, got {array.shape}")
    return array


def _among(covariance: Array, known: Array) -> Array:
    """`covariance` with whatever is not `known` made independent, of unit variance."""
    both = known[..., :, None] & known[..., None, :]
    return jnp.where(both, covariance, jnp.eye(known.shape[-1], dtype=covariance.dtype))


def _guarded(covariance: Array) -> Array:
    """With enough on the diagonal that rounding leaves it positive definite."""
    eye = jnp.eye(covariance.shape[-1], dtype=covariance.dtype)
    return covariance * (1 + 25 * jnp.finfo(covariance.dtype).eps * eye)


def _gaussian(miss: Array, covariance: Array, known: Array) -> tuple[Array, Array]:
    """``miss^H covariance^-1 miss`` and ``log det covariance``, over the `known` parts."""
    whitener = _whitener(_guarded(_among(covariance, known)))
    white = jnp.sum(whitener * jnp.where(known, miss, 0)[..., None, :], axis=-1)
    return jnp.sum(white.real**2 + white.imag**2, axis=-1), -model.log_determinant(whitener)


def _log_circular(samples: Array, covariance: Array) -> Array:
    """The log density of a zero-mean complex Gaussian, over the finite `samples`."""
    known = jnp.isfinite(samples)
    square, log_det = _gaussian(samples, covariance, known)
    return -square - log_det - known.sum(axis=-1) * np.log(np.pi)


def _draw(key: Any, covariance: Array, shape: tuple[int, ...]) -> Array:
    guarded = _guarded(covariance)
    root = jnp.matmul(guarded, _whitener(guarded).conj().mT, precision="highest")
    return jnp.sum(root * jax.random.normal(key, shape, root.dtype)[..., None, :], axis=-1)


@jax.custom_jvp
def _whitener(covariance: Array) -> Array:
    """The inverse of the Cholesky factor. Its derivative is given, as `one_at_a_time` has none."""

    @one_at_a_time
    def one(matrix: Array) -> Array:
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        return model.whitened(model.factor_of(matrix), eye)

    return jnp.vectorize(one, signature="(n,n)->(n,n)")(covariance)


@_whitener.defjvp
def _whitener_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitener = _whitener(*primals)
    size = whitener.shape[-1]
    lower = jnp.asarray(np.tri(size) - np.eye(size) / 2, whitener.dtype)
    with jax.default_matmul_precision("highest"):
        return whitener, -(lower * (whitener @ tangents[0] @ whitener.conj().mT)) @ whitener
