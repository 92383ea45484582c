"""A spectrum from its ACF, as a cosine series in its logarithm.

The prior makes the series a Gaussian process (Matern 5/2), whose correlation length maximises the
evidence. There are far fewer lags than bins, so each step is solved in the space of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrv import arguments
from bayesrv.radar.echo import fold, gaussian_correlation, line_acf, phase_per_velocity
from bayesrv.solve import best_step, ridge_root
from bayesrv.spectra import lag_data
from bayesrv.spectra.lag_data import LagData, stack
from bayesrv.spectra.self_noise import PEAKS, hold_peaks
from bayesrv.spectra.summits import highest

_SHAPE_SD = 3.0
"""Prior SD of the log spectrum about its level: 13 dB."""
_LEVEL, _LEVEL_SD = -4.0, 4.0
"""Prior on that level, against a flat spectrum of the same power: most of a grid is empty."""
_MAX_STEPS = 40
_LEAST_ERROR = 1e-4
"""No ACF sample is trusted to a smaller share of the largest: the model is no more exact."""
_ALIASES = 4
"""Shifted copies of the spectrum that are weighed against it."""


class Fit(NamedTuple):
    series: Float[Array, " wave"]
    """Cosine coefficients of the log spectrum."""
    length: Float[Array, ""]
    log_evidence: Float[Array, ""]
    distance: Float[Array, ""]
    """Squared length of the last step, in posterior SDs."""


class Problem(NamedTuple):
    data: LagData
    lags: Float[Array, " lag"]
    velocity: Float[Array, " bin"]
    wavelength: Any
    fourier: Float[Array, "part bin"]
    response: Float[Array, "row bin"]
    """`fourier`, whitened; then a row for the floor, which is zero if the zero lag is known."""
    omitted: Float[Array, "row peak"]
    """What the whitened errors lack: see `hold_peaks`."""
    cosines: Float[Array, "bin wave"]
    """Orthogonal, each with a mean square of 1."""
    narrow: Float[Array, "bin bin"]
    """The narrowest peak, centred on each bin in turn."""
    narrow_acf: Float[Array, "part bin"]

    @classmethod
    def builder(
        cls, lags: Array, velocity: Array, wavelength: Any, n_waves: int
    ) -> Callable[[Array, Array], "Problem"]:
        """What turns an ACF and its errors into a problem, with all that a batch shares done."""
        fourier = stack(line_acf(lags[:, None], velocity, wavelength))
        index = np.arange(velocity.size)
        waves = np.cos(np.pi * np.outer(index + 0.5, index[:n_waves]) / index.size)
        cosines = jnp.asarray(waves * np.where(index[:n_waves] > 0, np.sqrt(2), 1), velocity.dtype)
        narrow = _bumps(velocity, velocity, lag_data.resolution(lags, wavelength))
        shared = cosines, narrow, fourier @ narrow.T

        def build(acf: Array, error: Array) -> "Problem":
            # The model has lines at the bins' centres. Two of them stand in for a line between,
            # but over a lag long enough to tell them apart they lose some of its power.
            half = jnp.abs(phase_per_velocity(lags, wavelength)) * (velocity[1] - velocity[0]) / 2
            lines = jnp.nan_to_num(jnp.nanmedian(jnp.where(half > 0.5, jnp.abs(acf), jnp.nan)))
            coarse = lines * (1 - jnp.cos(jnp.minimum(half, np.pi / 2)))
            if error.ndim == 1:
                error = jnp.hypot(error, coarse)
            else:
                error += jnp.diag(jnp.tile(coarse, 2) ** 2)
            data = LagData.build(acf, error, lags, _LEAST_ERROR)
            data, omitted = hold_peaks(data, lags, velocity, wavelength, PEAKS)
            response, omitted = (
                jnp.pad(each, ((0, 1), (0, 0))) for each in (data.whiten(fourier), omitted)
            )
            return cls(
                data, lags, velocity, wavelength, fourier, response, omitted, *shared
            ).without_floor()

        return build

    @property
    def spacing(self) -> Array:
        return (self.velocity[-1] - self.velocity[0]) / (self.velocity.size - 1)

    @property
    def period(self) -> Array:
        """The span of the grid if no lag can tell its one end from the other, else 0."""
        span = self.spacing * jnp.array([self.velocity.size, self.velocity.size - 1])
        miss = jnp.abs(line_acf(self.lags[:, None], span, self.wavelength) - 1).max(axis=0)
        return jnp.where(miss.min() < 0.05, span[miss.argmin()], 0)

    @property
    def finest(self) -> Array:
        """The width (m/s) of the narrowest peak that both the lags and the grid can show."""
        return jnp.maximum(lag_data.resolution(self.lags, self.wavelength), self.spacing / 2)

    def amplitude(self, length: Array) -> Float[Array, " wave"]:
        """Prior SD of each cosine coefficient."""
        size, n_waves = self.cosines.shape
        wavenumber = jnp.pi * jnp.arange(n_waves, dtype=length.dtype) / (size * self.spacing)
        density = (1 + (wavenumber * length) ** 2 / 5) ** -3
        variance = _SHAPE_SD**2 * density / density.sum()
        return jnp.sqrt(variance.at[0].add(_LEVEL_SD**2))

    def spectrum(self, series: Array) -> Float[Array, " bin"]:
        return jnp.exp(self.cosines @ series + _LEVEL) / self.velocity.size

    def series(self, spectrum: Array) -> Float[Array, " wave"]:
        size = self.velocity.size
        return (jnp.log(spectrum * size) - _LEVEL) @ self.cosines / size

    def residual(self, spectrum: Array) -> Float[Array, " row"]:
        miss = self.data.whiten(self.data.values - self.fourier @ spectrum)
        return jnp.append(miss, -self.response[-1] @ spectrum)

    def cost(self, series: Array, amplitude: Array) -> Array:
        """Minus the log posterior."""
        misfit = jnp.sum(self.residual(self.spectrum(series)) ** 2)
        return 0.5 * (misfit + jnp.sum((series / amplitude) ** 2))

    def slope(self, spectrum: Array, amplitude: Array) -> Float[Array, "part wave"]:
        """Change of the whitened ACF per prior SD of each coefficient."""
        return (self.response * spectrum) @ self.cosines * amplitude

    def refine(self, series: Array, length: Array, adapt: Any, rival: Any = -np.inf) -> Fit:
        """Gauss-Newton steps on the spectrum, and scoring steps on the evidence for `length`.

        It gives up once its progress shows that it will not overtake the `rival` log evidence.
        """

        def bounded(wanted: Array, fixed: Array) -> Array:
            span = self.velocity.size * self.spacing
            return jnp.where(adapt, jnp.clip(wanted, 3 * self.finest, span / 3), fixed)

        def advance(state: tuple) -> tuple:
            (series, length, before, _), _, count = state
            amplitude, change = jax.jvp(self.amplitude, (length,), (length,))
            spectrum = self.spectrum(series)
            slope = self.slope(spectrum, amplitude)
            seen, inverse, log_volume = factor(slope)
            now = series / amplitude
            target = (seen @ now + inverse @ self.residual(spectrum)) @ seen
            step = (target - now) * amplitude
            # Precise data leave a narrow valley that the exponential bends: follow the bend.
            excess = self.response @ (0.5 * spectrum * jnp.minimum((self.cosines @ step) ** 2, 4))
            bend = -(inverse @ excess) @ seen * amplitude
            t = best_step(
                lambda t: self.cost(series + t * (step + t * bend), amplitude), step.dtype
            )
            series += t * (step + t * bend)
            cost = self.cost(series, amplitude)
            distance = jnp.sum((target - now) ** 2) + jnp.sum((slope @ (target - now)) ** 2)
            share, rate = jnp.sum(seen**2, axis=0), change / amplitude
            pull = (target**2 - share) @ rate
            stiffness = 0.5 + 2 * jnp.sum(((seen * rate) @ seen.T) ** 2)
            moved = bounded(length * jnp.exp(jnp.clip(pull / stiffness, -0.4, 0.4)), length)
            distance += stiffness * jnp.log(moved / length) ** 2
            evidence = -cost - log_volume
            may_win = evidence + 4 * jnp.abs(evidence - before) > rival + 1
            going = may_win & (distance > 0.5) & (count < _MAX_STEPS)
            return Fit(series, moved, evidence, distance), going, count + 1

        far = jnp.asarray(jnp.inf, series.dtype)
        start = Fit(series, bounded(length, length), -far, far)
        return jax.lax.while_loop(lambda state: state[1], advance, (start, True, 1))[0]

    def without_floor(self) -> "Problem":
        """The problem with a white floor taken for noise, if the zero lag is missing.

        No other lag sees such a floor, and the prior would raise it without end, to make the log
        spectrum smooth. So one more datum says that far from the peaks there is nothing, as
        surely as a typical lag is known.
        """
        weight = self.data.weight
        typical = jnp.nanmedian(jnp.where(weight > 0, weight, jnp.nan))
        blind = jnp.max(weight[: self.lags.size], where=self.lags == 0, initial=0) < 0.1 * typical

        def row() -> Array:
            gain, power, centre, width = self.data.peel(
                self.lags, self.velocity, self.wavelength, PEAKS
            )
            # What a first peak's rough fit leaves is no peak.
            real = ((gain > lag_data.LEAST_GAIN) & (power > 0.1 * power[0])).at[0].set(True)
            offset = self.velocity - centre[:, None]
            offset = jnp.where(self.period > 0, fold(offset, self.period / 2), offset)
            widths = jnp.abs(offset) / jnp.maximum(width, self.finest / 2)[:, None]
            distance = jnp.min(widths, axis=0, where=real[:, None], initial=jnp.inf)
            empty = distance >= jnp.minimum(lag_data.EDGE, jnp.quantile(distance, 0.75))
            tails = (real * power) @ jax.nn.softmax(-0.5 * widths**2) @ empty
            return empty / jnp.hypot(1 / typical, tails)

        floor = jax.lax.cond(blind, row, lambda: jnp.zeros_like(self.velocity))
        return self._replace(response=self.response.at[-1].set(floor))

    def search(self, smoothness: Array) -> Fit:
        """The better of two fits, since the posterior has a mode for each way to alias a peak.

        Nonnegative least squares finds any number of narrow peaks, but it spreads a wide one
        over its aliases. The best single Gaussian does not. A `smoothness` of NaN is learned.
        """
        gain, power, width = self.data.scan(self.lags, self.velocity, self.wavelength)
        best = jnp.argmax(gain)
        single = power[best] * _bumps(self.velocity, self.velocity[best], width[best])
        floor = 0.02 / self.velocity.size
        starts = jax.vmap(self.series)(jnp.stack([self.nonnegative(), single]) + floor)
        adapt = jnp.isnan(smoothness)
        lengths = jnp.where(adapt, jnp.stack([10 * self.finest, 4 * width[best]]), smoothness)
        plain = (
            jnp.sum((self.data.weight * self.data.values) ** 2) - gain[best] < 2 * self.data.size
        )
        order = jnp.where(plain, jnp.array([1, 0]), jnp.array([0, 1]))

        def challenge(holder: Fit, index: Array) -> tuple[Fit, None]:
            fit = self.refine(starts[index], lengths[index], adapt, holder.log_evidence)
            wins = fit.log_evidence > holder.log_evidence + 1
            return jax.tree.map(lambda new, old: jnp.where(wins, new, old), fit, holder), None

        far = jnp.asarray(jnp.inf, starts.dtype)
        return jax.lax.scan(challenge, Fit(starts[0], lengths[0], -far, far), order)[0]

    def nonnegative(self) -> Float[Array, " bin"]:
        """A least-squares sum of narrow peaks, by accelerated projected gradients."""
        design = self.narrow_acf
        # Even weights keep the problem well conditioned, and each row's norm bounds the step.
        rows = self.data.weight > 0
        weight = jnp.minimum(
            self.data.weight / jnp.nanmedian(jnp.where(rows, self.data.weight, jnp.nan)), 1
        )
        weight = jnp.where(rows, weight, 0)
        bound = jnp.max(weight * (jnp.abs(design @ design.T) @ weight)) + 1e-20

        def advance(k: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead = state[0] + k / (k + 3) * (state[0] - state[1])
            descent = (weight**2 * (self.data.values - design @ ahead)) @ design
            return jnp.maximum(ahead + descent / bound, 0), state[0]

        zero = jnp.zeros_like(self.velocity)
        return jax.lax.fori_loop(0, 60, advance, (zero, zero))[0] @ self.narrow

    def hidden(self, length: Array) -> Float[Array, " bin"]:
        """The height of a peak too faint to notice, per prior SD of the log spectrum."""
        width = jnp.maximum(length / 4, self.spacing / 2)
        envelope = jnp.tile(gaussian_correlation(self.lags, width, self.wavelength), 2)
        notice = jnp.linalg.norm(self.data.whiten(envelope[:, None] * self.fourier), axis=0)
        return 0.4 * self.spacing / (np.sqrt(2 * np.pi).item() * width * _SHAPE_SD * (notice + 1))

    def aliases(self, spectrum: Array) -> tuple[Array, Array]:
        """The shifts in bins that fit best, starting with 0, and their probabilities.

        The prior does not care where a spectrum lies, so the likelihood alone weighs them.
        """
        size = self.velocity.size
        shifts = jnp.arange(size) - jnp.argmax(spectrum)
        real, imaginary = jnp.split(self.fourier @ spectrum, 2)
        turn = line_acf(self.lags[:, None], shifts * self.spacing, self.wavelength)
        moved = stack((real + 1j * imaginary)[:, None] * turn)
        fit = -0.5 * jnp.sum(self.data.whiten(self.data.values[:, None] - moved) ** 2, axis=0)
        own = fit[-shifts[0]]
        heights, where = highest(jnp.where(shifts == 0, jnp.inf, fit), _ALIASES)
        return shifts[where], jax.nn.softmax(heights.at[0].set(own))

    def shifted(self, series: Array, shift: Array) -> Array:
        return self.series(jnp.roll(self.spectrum(series), shift))


def count_waves(lags: Any, velocity: Any, wavelength: Any) -> int:
    """How many cosines to keep: a little past the finest ripple that the longest lag sees."""
    if arguments.traced(lags, velocity, wavelength):
        return len(velocity)
    rate = -phase_per_velocity(np.abs(np.asarray(lags)).max(), float(wavelength))
    return min(len(velocity), max(int(1.2 * rate * np.ptp(np.asarray(velocity)) / np.pi), 96))


def _bumps(velocity: Array, centre: Array, width: Array) -> Float[Array, "... bin"]:
    """Gaussians of unit power, none narrower than half a bin."""
    offset = (velocity - centre[..., None]) / jnp.maximum(width, (velocity[1] - velocity[0]) / 2)
    return jax.nn.softmax(-0.5 * jnp.minimum(offset**2, 60))


def factor(slope: Float[Array, "part wave"]) -> tuple[Array, Array, Array]:
    """``L^-1 slope``, ``L^-1`` and ``log det L``, where ``L L^T = 1 + slope slope^T``."""
    inverse = ridge_root(slope.T).T
    return inverse @ slope, inverse, -jnp.log(jnp.abs(jnp.diagonal(inverse))).sum()
