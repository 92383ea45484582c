"""ACF samples and their Gaussian errors, as every inversion of an ACF takes them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bayesrv import arguments
from bayesrv.errors import BayesrvError
from bayesrv.radar.echo import (
    gaussian_acf,
    gaussian_correlation,
    line_acf,
    nyquist_velocity,
    phase_per_velocity,
)
from bayesrv.solve import inverse_root

LEAST_GAIN = 16
"""The drop in chi-square that shows a peak. The best fit to Gaussian noise gives about 8."""
EDGE = 3.0
"""Widths from its centre past which a Gaussian peak has 0.3% of its power."""
SIGNIFICANT = 3.0
"""SDs at which a power, or a lack of it, is no chance."""


def stack(values: Complex[Array, "lag ..."]) -> Float[Array, "part ..."]:
    """Real parts, then imaginary parts: the order of rows in an ACF covariance."""
    return jnp.concatenate([values.real, values.imag])


def resolution(lags: Array, wavelength: Any) -> Array:
    """The velocity (m/s) that turns the longest lag by a radian."""
    return 1 / jnp.abs(phase_per_velocity(lags, wavelength)).max()


def widest_alias(lags: Array, wavelength: Any) -> Array:
    """The Nyquist velocity (m/s) of the shortest lag."""
    return nyquist_velocity(jnp.min(jnp.abs(lags), where=lags != 0, initial=jnp.inf), wavelength)


class Peeled(NamedTuple):
    """Peaks in the order found, with the drop in chi-square that each gave."""

    gain: Float[Array, " peak"]
    power: Float[Array, " peak"]
    velocity: Float[Array, " peak"]
    width: Float[Array, " peak"]


class LagData(NamedTuple):
    """One ACF in multiples of `unit`. Parts that carry no information are zero throughout."""

    values: Float[Array, " part"]
    weight: Float[Array, " part"]
    """The inverse SD of each part."""
    decorrelate: Float[Array, "part part"] | None
    unit: Float[Array, ""]
    correlation: Float[Array, "part part"] | None = None
    own: Bool[Array, ""] | bool = False
    """Whether the errors are those of lag products, whose zero lag is exactly real."""
    squared: Float[Array, " part"] | None = None
    """If so, each part's covariance with the zero lag, which is the ACF of the squared spectrum."""
    bumpy: Bool[Array, ""] | bool = False
    """Whether, with such errors, no peak stands higher than the bumps of noise can."""

    @classmethod
    def build(cls, acf: Array, error: Array, lags: Array, least_error: float = 0.0) -> "LagData":
        """`error` is an SD per lag, or a covariance of the parts; `least_error` is relative."""
        sd = jnp.tile(error, 2) if error.ndim == 1 else jnp.sqrt(jnp.diagonal(error))
        # The imaginary part at zero lag is zero by construction.
        good = jnp.tile(jnp.isfinite(acf), 2) & jnp.concatenate([jnp.isfinite(lags), lags != 0])
        good &= jnp.isfinite(sd)
        values = jnp.where(good, stack(acf), 0)
        unit = jnp.maximum(jnp.abs(values).max(), jnp.min(jnp.where(good, sd, jnp.inf)))
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        floor = max(least_error, 30 * float(jnp.finfo(values.dtype).eps))
        weight = jnp.where(good, 1 / jnp.maximum(sd / unit, floor), 0)
        if error.ndim == 1:
            return cls(values / unit, weight, None, unit)
        scale = weight / unit
        correlation = jnp.where(good[:, None] & good, error * scale[:, None] * scale, 0)
        correlation = jnp.fill_diagonal(
            correlation, 1 + 1e-5 + (floor * weight) ** 2, inplace=False
        )
        imaginary = jnp.where(lags == 0, sd[lags.size :], 0)
        own = ~jnp.any(imaginary > 0.01 * sd[: lags.size])
        squared = error[:, jnp.argmax(lags == 0)] / unit / unit
        squared = jnp.where(good & own & jnp.any(lags == 0), jnp.nan_to_num(squared), 0)
        decorrelate = inverse_root(correlation).T
        return cls(values / unit, weight, decorrelate, unit, correlation, own, squared)

    def own_width(
        self, lags: Array, velocity: Array, wavelength: Any, clutter: bool = False
    ) -> Array | float:
        """The width of the strongest peak as the errors know it; next to 0 if they do not.

        In a short dwell a peak breaks into bumps, and least squares may take one for the whole.
        The errors were worked out for the smooth peak. With `clutter`, a steady line is no peak.
        """
        if self.squared is None:
            return 0.0
        weight = ((self.weight > 0) & jnp.tile(lags != 0, 2)).astype(self.weight.dtype)
        gain, _, widths = LagData(self.squared, weight, None, self.unit).table(
            lags, velocity, wavelength, clutter
        )
        # Squaring narrows a Gaussian by the root of 2.
        return 2**0.5 * widths[gain.max(axis=1).argmax()]

    def whiten(self, parts: Float[Array, "part ..."]) -> Float[Array, "part ..."]:
        """`parts` in coordinates where the errors are independent, with unit variance."""
        scaled = (self.weight * parts.T).T
        return scaled if self.decorrelate is None else self.decorrelate @ scaled

    def without_steady(self, whitened: Float[Array, "part ..."], lags: Array) -> Array:
        """What a steady line, of whatever power fits best, leaves of `whitened` parts."""
        steady = self.whiten(stack(jnp.ones_like(lags)))
        steady /= jnp.linalg.norm(steady) + 1e-20
        return whitened - jnp.tensordot(steady, steady @ whitened, 0)

    def scan(
        self, lags: Array, velocity: Array, wavelength: Any, clutter: bool = False, least: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """For each `velocity`, the best Gaussian spectrum: drop in chi-square, power and width.

        Correlations between lags are left out, since this only finds where to start. With `clutter`
        a constant is fitted alongside, and they count: its beat with the weather would pass for
        peaks. No width is tried that is a step under `least`.
        """
        gain, power, widths = self.table(lags, velocity, wavelength, clutter)
        gain = jnp.where(jnp.append(widths[1:], jnp.inf)[:, None] > least, gain, -1)
        best = jnp.argmax(gain, axis=0)
        return gain.max(axis=0), power[best, jnp.arange(best.size)], widths[best]

    def table(
        self, lags: Array, velocity: Array, wavelength: Any, clutter: bool = False
    ) -> tuple[Float[Array, "width velocity"], Float[Array, "width velocity"], Array]:
        """What `scan` chooses from: the drop and the power at each width, and those widths."""
        rate = jnp.abs(phase_per_velocity(lags, wavelength))
        slowest = jnp.min(rate, where=rate > 0, initial=jnp.inf)
        widths = jnp.append(0.1 / rate.max(), jnp.geomspace(0.3 / rate.max(), 2.5 / slowest, 19))
        envelope = jnp.tile(gaussian_correlation(lags, widths[:, None], wavelength), 2)
        lines = stack(line_acf(lags[:, None], velocity, wavelength))
        if clutter:
            values = self.without_steady(self.whiten(self.values), lags)

            def beside(envelope: Array) -> tuple[Array, Array]:
                shapes = self.whiten(envelope[:, None] * lines)
                left = jnp.sum(self.without_steady(shapes, lags) ** 2, axis=0)
                return values @ shapes, jnp.maximum(left, 0.01 * jnp.sum(shapes**2, axis=0))

            match, norm = jax.lax.map(beside, envelope)
        else:
            match = (envelope * self.weight**2 * self.values) @ lines
            norm = (envelope * self.weight) ** 2 @ lines**2
        match = jnp.maximum(match, 0)
        power = match / (norm + 1e-20)
        return match * power, power, widths

    def peel(
        self,
        lags: Array,
        velocity: Array,
        wavelength: Any,
        count: int,
        least: Any = 0.0,
        clutter: bool = False,
    ) -> "Peeled":
        """Gaussian peaks by `scan`, each from what the earlier ones leave, and between its bins.

        `least` is the least width of all, or of each.
        """

        def take(values: Array, least: Array) -> tuple[Array, Peeled]:
            rest = self._replace(values=values)
            gain = rest.scan(lags, velocity, wavelength, clutter, least)[0]
            near = velocity[gain.argmax()] + (velocity[1] - velocity[0]) * jnp.linspace(-1, 1, 33)
            gain, power, width = rest.scan(lags, near, wavelength, clutter, least)
            peak = Peeled(*(each[gain.argmax()] for each in (gain, power, near, width)))
            return values - stack(gaussian_acf(lags, *peak[1:], wavelength)), peak

        return jax.lax.scan(take, self.values, jnp.broadcast_to(least, count))[1]

    def explains(self, model: Float[Array, " part"]) -> Array:
        """Whether `model` fits far better than silence.

        Correlated errors mostly come from the echo itself, and would not be there in silence. So
        the drop without the correlations counts too, at a discount.
        """
        parts = jnp.stack([self.values, self.values - model], axis=1)
        whole = -jnp.diff(jnp.sum(self.whiten(parts) ** 2, axis=0))[0]
        apart = -jnp.diff(jnp.sum((self.weight[:, None] * parts) ** 2, axis=0))[0]
        return jnp.maximum(jnp.where(self.bumpy, 0, whole), apart / 2) > LEAST_GAIN

    @property
    def size(self) -> Array:
        """How many real numbers were measured."""
        return jnp.sum(self.weight > 0)


def prepare(
    acf: Any, lags: Any, wavelength: Any, acf_sd: Any, acf_covariance: Any
) -> tuple[Array, Array, Array]:
    """Checked (acf, error, lags), with the error broadcast over the batch."""
    samples = arguments.as_measured("acf", acf, complex)
    if np.ndim(lags) != 1 or len(lags) < 2 or samples.shape[-1:] != np.shape(lags):
        raise BayesrvError(
            "expected acf (..., lag) and lags (lag,) with two or more lags, "
            f"got {samples.shape} and {np.shape(lags)}"
        )
    arguments.require(
        "lags", lags, "finite and not all zero", lambda t: np.isfinite(t).all() and t.any()
    )
    arguments.require_positive(wavelength=wavelength)
    if (acf_sd is None) == (acf_covariance is None):
        raise BayesrvError("give either acf_sd or acf_covariance")
    if acf_covariance is None:
        with jax.ensure_compile_time_eval():
            acf_sd = arguments.as_measured("acf_sd", acf_sd)
        arguments.require("acf_sd", acf_sd, "positive", lambda sd: ~(sd < 0) & (sd != 0).any())
        error = arguments.spread("acf_sd", acf_sd, samples.shape)
    else:
        shape = *samples.shape[:-1], 2 * len(lags), 2 * len(lags)
        error = arguments.spread("acf_covariance", acf_covariance, shape)
    return samples, error, arguments.as_array("lags", lags)
