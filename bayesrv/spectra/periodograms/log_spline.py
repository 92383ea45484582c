"""A spectrum from averaged sums of its bins, as a spline in its logarithm about an outline.

The likelihood is Gamma. The prior is Gaussian on the spline's differences, with a stiffness that
varies along the grid, so that a sharp feature does not roughen a smooth floor. The evidence sets
it, by MacKay's fixed-point update summed over a sliding window.

The plain mode of such a posterior fills the valleys that lie under a peak's alias: it ignores
how many more spectra fit the data when a valley is empty. So the estimate is the mode per unit of
posterior volume, with ``log det(Hessian) / 2`` added to the cost.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float
from scipy.interpolate import BSpline

from bayesrv import averaged
from bayesrv.solve import backtrack, inverse_root, ridge_root
from bayesrv.spectra.periodograms import outline
from bayesrv.spectra.periodograms.folding import Folding
from bayesrv.spectra.periodograms.outline import Outline

_WINDOW = 8.0
"""SD, in knots, of the window over which the stiffness is learned."""
_STIFFNESS = 0.01, 1e7
"""Its limits. Above the upper one, the differences are lost in the rounding of float32."""
MAX_STEPS = 30
_LEAST_GAIN = 0.25
"""In log evidence, of a step that is worth another."""
_LEVEL_SD = 30.0
"""Of each coefficient about zero. It keeps an unseen stretch finite."""


@cache
def basis(n_bins: int, n_knots: int) -> np.ndarray:
    """(bin, knot) cubic B-splines, or the bins themselves if there are as many knots."""
    if n_knots == n_bins:
        return np.eye(n_bins)
    position = np.linspace(3, n_knots, n_bins)
    return BSpline.design_matrix(position, np.arange(n_knots + 4.0), 3).toarray()


def knots(values: Float[Array, " bin"], n_knots: int) -> Float[Array, " knot"]:
    """Coefficients of a spline that roughly follows `values`."""
    splines = basis(values.size, n_knots)
    return values @ jnp.asarray(splines / splines.sum(axis=0), values.dtype)


class Fit(NamedTuple):
    x: Float[Array, " x"]
    """The spline's coefficients, then the unknowns of the outline if there is one."""
    stiffness: Float[Array, " difference"]
    """Prior precision of each second or third difference."""
    leverage: Float[Array, " sample"]
    """The degrees of freedom that each sample determines."""
    distance: Float[Array, ""]
    """By how much the last step would move the measured samples: squared, in their SDs."""
    log_mass: Float[Array, ""]
    """Of the posterior by Laplace's method, but for the prior's normalisation."""

    @property
    def used(self) -> Float[Array, ""]:
        return self.leverage.sum()

    @property
    def converged(self) -> Array:
        return _near(self.distance, self.leverage)


class Problem(NamedTuple):
    """Averaged `power` with mean ``matrix @ spectrum + noise``, in units where it is near 1."""

    folding: Folding
    power: Float[Array, " sample"]
    averages: Float[Array, " sample"]
    noise: Float[Array, " sample"]
    share: Float[Array, " sample"]
    """What each sample is worth, given its correlation with the others: 1 if it has none."""
    censored: Bool[Array, " sample"]
    """The sample is known only to lie under a threshold."""
    correlation: Float[Array, "sample sample"] | None = None
    outline: Outline | None = None

    @property
    def matrix(self) -> Float[Array, "sample bin"]:
        return self.folding.matrix

    @property
    def counts(self) -> Float[Array, " sample"]:
        return self.averages * self.share

    def mean(self, spectrum: Array) -> Float[Array, " sample"]:
        return self.folding.fold(spectrum) + self.noise

    def split(self, x: Array) -> tuple[Float[Array, " knot"], Array]:
        n_knots = x.size - (0 if self.outline is None else outline.SIZE)
        return x[:n_knots], x[n_knots:]

    def spectrum(self, x: Array) -> Float[Array, " bin"]:
        log_spectrum, peaks = self.split(x)
        n_bins = self.matrix.shape[1]
        if log_spectrum.size < n_bins:
            log_spectrum = jnp.asarray(basis(n_bins, log_spectrum.size), x.dtype) @ log_spectrum
        about = 1 if self.outline is None else self.outline.spectrum(peaks, n_bins)
        return about * jnp.exp(log_spectrum)

    def directions(self, x: Array) -> Float[Array, "bin x"]:
        """Change of the log spectrum per unit of each unknown."""
        coefficients, peaks = self.split(x)
        n_bins = self.matrix.shape[1]
        splines = jnp.asarray(basis(n_bins, coefficients.size), x.dtype)
        if self.outline is None:
            return splines
        return jnp.hstack([splines, self.outline.directions(peaks, n_bins)])

    def prior_sd(self, x: Array) -> Float[Array, " x"]:
        coefficients, peaks = self.split(x)
        return jnp.concatenate([jnp.full_like(coefficients, _LEVEL_SD), jnp.ones_like(peaks)])

    def cost(self, x: Array, stiffness: Array) -> Array:
        """Minus the log posterior."""
        deviance = averaged.deviance(self.power, self.mean(self.spectrum(x)), self.counts)
        return 0.5 * deviance.sum() + self.prior_cost(x, stiffness)

    def prior_cost(self, x: Array, stiffness: Array) -> Array:
        roughness = stiffness @ self.differences(x, stiffness) ** 2
        return 0.5 * (roughness + jnp.sum((x / self.prior_sd(x)) ** 2))

    def differences(self, values: Float[Array, "x ..."], stiffness: Array) -> Array:
        """Of the spline's coefficients, of the order that leaves one for each `stiffness`."""
        n_knots = len(values) - (0 if self.outline is None else outline.SIZE)
        return jnp.diff(values[:n_knots], n_knots - stiffness.size, axis=0)

    def start(self) -> Float[Array, " bin"]:
        """A log spectrum by smoothed multiplicative updates, which move power between aliases."""

        def smooth(values: Array) -> Array:
            padded = jnp.pad(values, 1, mode="edge")
            return 0.5 * values + 0.25 * (padded[:-2] + padded[2:])

        def rescale(_: int, rough: Array) -> Array:
            log_spectrum = smooth(rough)
            mean = self.mean(jnp.exp(log_spectrum))
            weight = self.counts / mean
            more, less = self.folding.back(weight * (self.power / mean)), self.folding.back(weight)
            return log_spectrum + jnp.log((more + 1e-9) / (less + 1e-9))

        return smooth(jax.lax.fori_loop(0, 40, rescale, jnp.log(0.5 * self.ceiling(self.power))))

    def ceiling(self, power: Float[Array, " sample"]) -> Float[Array, " bin"]:
        """The most that each bin could hold if the samples had this mean `power`."""
        least = jnp.max(self.matrix * ((self.counts > 0) / power)[:, None], axis=0)
        return 1 / jnp.maximum(least, self.matrix.max(axis=0) / self.power.max())

    def linearise(self, x: Array, level: Array, stiffness: Array) -> tuple[Array, Array]:
        """The slope of the data (in SDs) per unknown, and a root of the unknowns' covariance."""
        slope = self.folding.fold(level[:, None] * self.directions(x))
        slope *= (jnp.sqrt(self.counts) / self.mean(self.spectrum(x)))[:, None]
        return slope, self.root(x, stiffness, slope)

    def root(self, x: Array, stiffness: Array, slope: Array) -> Float[Array, "x x"]:
        bends = self.differences(jnp.eye(x.size, dtype=x.dtype), stiffness)
        rows, sd = jnp.concatenate([jnp.sqrt(stiffness)[:, None] * bends, slope]), self.prior_sd(x)
        return sd[:, None] * ridge_root(rows * sd)

    def log_evidence(self, fit: Fit) -> Float[Array, ""]:
        """By Laplace's method, up to a constant that depends on the data alone."""
        prior = self.root(fit.x, fit.stiffness, jnp.zeros((0, fit.x.size), fit.x.dtype))
        value = fit.log_mass - _log_det(prior)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def refine(self, x: Array, stiffness: Array, *, max_steps: Any = MAX_STEPS) -> Fit:
        """Fisher scoring on the unknowns, each step followed by one on the `stiffness`.

        Power moves between aliases along a bent valley, in many steps that each gain little. So
        even a fit that is far behind a rival must be run to its end.
        """

        def advance(state: tuple) -> tuple:
            (x, stiffness, *_), _, count = state
            spectrum, directions = self.spectrum(x), self.directions(x)
            mean = self.mean(spectrum)
            slope, root = self.linearise(x, spectrum, stiffness)

            # The gradient of log det(Hessian) / 2, through each bin's share of each sample.
            seen, weight = slope @ root, jnp.sqrt(self.counts) / mean
            back = self.folding.back((seen @ root.T) * weight[:, None])
            leverage = jnp.sum(seen**2, axis=1)
            per_bin = jnp.sum(back * directions, axis=1)
            tilt = (spectrum * (per_bin - self.folding.back(leverage / mean))) @ directions

            whitened = (jax.grad(self.prior_cost)(x, stiffness) + tilt) @ root
            whitened += (weight * (mean - self.power)) @ seen
            step = -root @ whitened
            step /= jnp.maximum(jnp.abs(step).max() / 6, 1)
            # The tilt is held fixed along the line, so a step past 1 would set up an oscillation.
            length, cost = backtrack(
                lambda t: self.cost(x + t * step, stiffness) + t * tilt @ step, x.dtype
            )
            x += length * step
            left = stiffness * jnp.sum(self.differences(root, stiffness) ** 2, axis=1)
            free = jnp.clip(1 - left, 1e-4, 1)
            learned = _learn(stiffness, free, self.differences(x, stiffness) ** 2)
            # Under a threshold the log spectrum is all but free, and never comes to rest.
            distance = jnp.sum((seen @ whitened) ** 2, where=~self.censored)
            # Far from the mode, a step that fell short is no reason to stop.
            taken = jnp.where(_near(distance, leverage), length, length > 0)
            gain = 0.5 * taken * whitened @ whitened
            gain += 0.25 * free @ jnp.log(learned / stiffness) ** 2
            going = (gain > _LEAST_GAIN) & (count < max_steps)
            log_mass = _log_det(root) - cost + length * tilt @ step
            stiffness = jnp.where(going, learned, stiffness)
            return Fit(x, stiffness, leverage, distance, log_mass), going, count + 1

        far = jnp.asarray(jnp.inf, x.dtype)
        start = Fit(x, stiffness, jnp.zeros_like(self.power), far, -far), max_steps > 0, 1
        return jax.lax.while_loop(lambda state: state[1], advance, start)[0]

    def errors(self, fit: Fit) -> tuple[Array, Array, Array]:
        """The power that could hide in each bin, and roots of the covariance of bins and of `x`.

        Linearised about the estimate, an empty bin would have no error, though a faint peak could
        lie under a strong alias. So its error scales with the estimate plus that much power.
        The last factor of both roots is a hidden floor, whose height is a last row after `x`.
        """
        spectrum = self.spectrum(fit.x)
        information = averaged.weight(self.mean(spectrum), self.counts) @ self.matrix**2
        hidden = 0.7 * jnp.sqrt(fit.used / spectrum.size / (information + self.power.max() ** -2))
        slope, root = self.linearise(fit.x, spectrum + 0.2 * hidden, fit.stiffness)
        relative = self.directions(fit.x) @ root
        change = (spectrum + 0.2 * hidden)[:, None] * relative
        height, taken_up = self._hidden_floor(spectrum, change)
        floor = jnp.nan_to_num(height * (1 - change @ taken_up))
        if self.correlation is not None:
            # Take back what the shares overstate: the sandwich of the samples' true covariance.
            seen = slope @ root
            weighted = jnp.sqrt(self.share)[:, None] * seen
            middle = weighted.T @ self.correlation @ weighted - seen.T @ seen + jnp.eye(len(root))
            relative = relative @ (middle @ inverse_root(middle))
        # Far from any data the log spectrum is all but free, yet no more than this can hide.
        level = spectrum + hidden * jnp.minimum(2 / jnp.linalg.norm(relative, axis=1), 1)
        unknowns = jnp.column_stack(
            [jnp.pad(root, ((0, 1), (0, 0))), height * jnp.append(-root @ taken_up, 1)]
        )
        return hidden, jnp.column_stack([level[:, None] * relative, floor]), unknowns

    def _hidden_floor(self, spectrum: Array, root: Array) -> tuple[Array, Array]:
        """The RMS height of a flat floor that could lie under the peaks and their aliases.

        A logarithm that has sunk far under such a floor has no slope towards it, so the linear
        errors `root` leave it out. Here its height is one more unknown, which is linear, and
        positive. As it rises the rest of the spectrum gives way, so its error reaches every bin.
        The second result says by how much of each factor of `root`, per unit of height.
        """
        mean = self.mean(spectrum)
        weight = jnp.sqrt(self.counts) / mean
        seen = weight[:, None] * self.folding.fold(root)
        flat = weight * self.folding.fold(jnp.ones_like(spectrum))
        taken_up = flat @ seen
        sd = jax.lax.rsqrt(jnp.maximum(flat @ flat - taken_up @ taken_up, 1e-5 * flat @ flat))
        score = jnp.clip(sd * flat @ (weight * (self.power - mean)), -3, 3)
        # The mean square of a Gaussian that is cut at zero.
        square = 1 + score * (score + norm.pdf(score) / norm.cdf(score))
        height = jnp.minimum(sd * jnp.sqrt(square), self.ceiling(mean).min() / 3**0.5)
        return height, taken_up


def _near(distance: Array, leverage: Array) -> Array:
    """Whether a step is within half an SD in each direction that the data determine, or two."""
    return distance < 0.25 * leverage.sum() + 4


def _log_det(triangular: Array) -> Float[Array, ""]:
    return jnp.log(jnp.abs(jnp.diagonal(triangular))).sum()


def _learn(stiffness: Array, free: Array, roughness: Array) -> Array:
    """Degrees of freedom per squared difference, in a window about each knot."""
    index = np.arange(stiffness.size)
    window = np.exp(-0.5 * np.minimum(((index[:, None] - index) / _WINDOW) ** 2, 60))
    near = jnp.stack([free, roughness]) @ jnp.asarray(window, free.dtype)
    # Each window borrows one degree of freedom from the whole, for stretches without data.
    local = (near[0] + 1) / (near[1] + (roughness.sum() + 1e-12) / free.sum())
    return jnp.clip(jnp.clip(local, stiffness / 10, stiffness * 10), *_STIFFNESS)
