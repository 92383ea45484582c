"""A nonnegative Doppler spectrum from ACF samples at irregular lags.

Pirttila et al. (2005), section 4: ``acf = fourier @ s + error``, with ``s`` nonnegative, smooth,
and zero outside the grid. Here ``log s`` is a Gaussian process (Matern 5/2) written as a cosine
series, whose correlation length maximises the evidence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bayesrv.echo import gaussian_correlation, line_acf
from bayesrv.inversion import arguments, lag_data
from bayesrv.inversion.lag_data import LagData, stack
from bayesrv.inversion.spectral import SpectrumPosterior
from bayesrv.posterior import Density, flag, goodness_of_fit, pytree
from bayesrv.solve import best_step, map_batch, ridge_root
from bayesrv.status import Status

_SHAPE_SD = 3.0
"""Prior SD of the log spectrum about its level: 13 dB."""
_LEVEL, _LEVEL_SD = -4.0, 4.0
"""Prior on that level, against a flat spectrum of the same power: most of a grid is empty."""
_MAX_STEPS = 40
_LEAST_ERROR = 1e-4
"""No ACF sample is trusted to a smaller share of the largest: the model is no more exact."""
_ALIASES = 4
"""Shifted copies of the spectrum that are weighed against it."""


@pytree
class AcfSpectrumPosterior(SpectrumPosterior):
    """A spectrum from an ACF.

    Attributes:
        smoothness: the correlation length of the log spectrum, in m/s.
        gain, response: the two factors of `averaging_kernel`.
    """

    smoothness: Float[Array, "*batch"]
    gain: Float[Array, "*batch bin part"]
    response: Float[Array, "*batch part bin"]

    @property
    def averaging_kernel(self) -> Float[Array, "*batch bin bin"]:
        """Change of the estimate in each bin (row) per true power in each bin (column).

        Its trace is the number of degrees of freedom that the data determine.
        """
        return jnp.matmul(self.gain, self.response, precision="highest")


def invert_spectrum(
    acf: ArrayLike,
    lags: ArrayLike,
    velocity: ArrayLike,
    *,
    wavelength: float,
    acf_sd: ArrayLike | None = None,
    acf_covariance: ArrayLike | None = None,
    smoothness: float | None = None,
) -> AcfSpectrumPosterior:
    """Power per bin of `velocity`, in the units of `acf`.

    Args:
        acf: (..., lag) complex; NaN where missing. Noise left in the zero lag becomes a floor.
        lags: (lag,) seconds. Include zero if the power is known.
        velocity: (bin,) an even grid in m/s that holds all of the spectrum.
        wavelength: metres.
        acf_sd: error of each real and each imaginary part. Broadcasts against `acf`.
        acf_covariance: instead of `acf_sd`, (..., 2 lag, 2 lag) for the real parts followed by
            the imaginary parts, as `estimate_acf` gives it.
        smoothness: correlation length of the log spectrum in m/s, some four times the width of a
            peak. By default the data choose it.
    """
    prepared = _prepare(acf, lags, velocity, wavelength, acf_sd, acf_covariance, smoothness)
    return _invert(*prepared, wavelength, smoothness)


def density(
    acf: ArrayLike,
    lags: ArrayLike,
    velocity: ArrayLike,
    *,
    wavelength: float,
    acf_sd: ArrayLike | None = None,
    acf_covariance: ArrayLike | None = None,
    smoothness: float | None = None,
) -> Density:
    """The posterior that `invert_spectrum` summarises, at the smoothness that it chooses."""
    prepared = _prepare(acf, lags, velocity, wavelength, acf_sd, acf_covariance, smoothness)
    arguments.require_single(prepared[0].shape[:-1])

    @jax.jit
    def prepare() -> tuple[_Problem, Array, Array, Array, Array]:
        problem = _Problem.build(*prepared, wavelength)
        fit = problem.search(smoothness)
        amplitude = problem.amplitude(fit.length)
        shifts, probability = problem.aliases(problem.spectrum(fit.series))

        def mode(shift: Array) -> tuple[Array, Array]:
            series = problem.refine(problem.shifted(fit.series, shift), fit.length, False).series
            level = problem.spectrum(series) + problem.hidden(fit.length)
            slope = problem.slope(level, amplitude)
            return series / amplitude, ridge_root(slope)

        return problem, amplitude, probability, *jax.vmap(mode)(shifts)

    problem, amplitude, probability, modes, roots = prepare()
    kept = np.asarray(probability > 1e-3)
    return Density(
        log_density=lambda x: -problem.cost(x * amplitude, amplitude),
        modes=modes[kept],
        roots=roots[kept],
        variables=lambda x: {"spectrum": problem.data.unit * problem.spectrum(x * amplitude)},
        axes={"spectrum": ("velocity", np.asarray(velocity))},
    )


class _Fit(NamedTuple):
    series: Float[Array, " wave"]
    """Cosine coefficients of the log spectrum."""
    length: Float[Array, ""]
    log_evidence: Float[Array, ""]
    distance: Float[Array, ""]
    """Squared length of the last step, in posterior SDs."""


class _Problem(NamedTuple):
    data: LagData
    lags: Float[Array, " lag"]
    velocity: Float[Array, " bin"]
    wavelength: Any
    fourier: Float[Array, "part bin"]
    response: Float[Array, "part bin"]
    """`fourier`, whitened."""
    cosines: Float[Array, "bin wave"]
    """Orthogonal, each with a mean square of 1."""

    @classmethod
    def build(
        cls, acf: Array, error: Array, lags: Array, velocity: Array, wavelength: Any
    ) -> "_Problem":
        data = LagData.build(acf, error, lags, _LEAST_ERROR)
        fourier = stack(line_acf(lags[:, None], velocity, wavelength))
        index = np.arange(velocity.size)
        cosines = np.cos(np.pi * np.outer(index + 0.5, index) / index.size)
        cosines = jnp.asarray(cosines * np.where(index > 0, np.sqrt(2), 1), velocity.dtype)
        return cls(data, lags, velocity, wavelength, fourier, data.whiten(fourier), cosines)

    @property
    def spacing(self) -> Array:
        return (self.velocity[-1] - self.velocity[0]) / (self.velocity.size - 1)

    @property
    def finest(self) -> Array:
        """The width (m/s) of the narrowest peak that both the lags and the grid can show."""
        return jnp.maximum(lag_data.resolution(self.lags, self.wavelength), self.spacing / 2)

    def amplitude(self, length: Array) -> Float[Array, " wave"]:
        """Prior SD of each cosine coefficient."""
        size = self.velocity.size
        wavenumber = jnp.pi * jnp.arange(size, dtype=length.dtype) / (size * self.spacing)
        density = (1 + (wavenumber * length) ** 2 / 5) ** -3
        variance = _SHAPE_SD**2 * density / density.sum()
        return jnp.sqrt(variance.at[0].add(_LEVEL_SD**2))

    def spectrum(self, series: Array) -> Float[Array, " bin"]:
        return jnp.exp(self.cosines @ series + _LEVEL) / self.velocity.size

    def series(self, spectrum: Array) -> Float[Array, " wave"]:
        size = self.velocity.size
        return (jnp.log(spectrum * size) - _LEVEL) @ self.cosines / size

    def residual(self, spectrum: Array) -> Float[Array, " part"]:
        return self.data.whiten(self.data.values - self.fourier @ spectrum)

    def cost(self, series: Array, amplitude: Array) -> Array:
        """Minus the log posterior."""
        misfit = jnp.sum(self.residual(self.spectrum(series)) ** 2)
        return 0.5 * (misfit + jnp.sum((series / amplitude) ** 2))

    def slope(self, spectrum: Array, amplitude: Array) -> Float[Array, "part wave"]:
        """Change of the whitened ACF per prior SD of each coefficient."""
        return (self.response * spectrum) @ self.cosines * amplitude

    def refine(self, series: Array, length: Array, adapt: bool, rival: Any = -np.inf) -> _Fit:
        """Gauss-Newton steps on the spectrum, and scoring steps on the evidence for `length`.

        It gives up once its progress shows that it will not overtake the `rival` log evidence.
        """
        limits = 3 * self.finest, self.velocity.size * self.spacing / 3

        def advance(state: tuple) -> tuple:
            (series, length, before, _), _, count = state
            amplitude, change = jax.jvp(self.amplitude, (length,), (length,))
            spectrum = self.spectrum(series)
            slope = self.slope(spectrum, amplitude)
            seen, inverse, log_volume = _factor(slope)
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
            if adapt:
                share, rate = jnp.sum(seen**2, axis=0), change / amplitude
                pull = (target**2 - share) @ rate
                stiffness = 0.5 + 2 * jnp.sum(((seen * rate) @ seen.T) ** 2)
                moved = jnp.clip(length * jnp.exp(jnp.clip(pull / stiffness, -0.4, 0.4)), *limits)
                distance += stiffness * jnp.log(moved / length) ** 2
                length = moved
            evidence = -cost - log_volume
            hopeful = evidence + 4 * jnp.abs(evidence - before) > rival + 1
            going = hopeful & (distance > 0.3) & (count < _MAX_STEPS)
            return _Fit(series, length, evidence, distance), going, count + 1

        far = jnp.asarray(jnp.inf, series.dtype)
        start = _Fit(series, jnp.clip(length, *limits) if adapt else length, -far, far)
        return jax.lax.while_loop(lambda state: state[1], advance, (start, True, 1))[0]

    def search(self, smoothness: Any) -> _Fit:
        """The better of two fits, since the posterior has a mode for each way to alias a peak.

        Nonnegative least squares finds any number of narrow peaks, but it spreads a wide one
        over its aliases. The best single Gaussian does not.
        """
        gain, power, width = self.data.scan(self.lags, self.velocity, self.wavelength)
        best = jnp.argmax(gain)
        single = power[best] * self.bumps(self.velocity[best], width[best])
        floor = 0.02 / self.velocity.size
        starts = jax.vmap(self.series)(jnp.stack([self.nonnegative(), single]) + floor)
        if smoothness is None:
            lengths = jnp.stack([10 * self.finest, 4 * width[best]])
        else:
            lengths = jnp.full(2, smoothness, starts.dtype)
        plain = (
            jnp.sum((self.data.weight * self.data.values) ** 2) - gain[best] < 2 * self.data.size
        )
        order = jnp.where(plain, jnp.array([1, 0]), jnp.array([0, 1]))

        def challenge(holder: _Fit, index: Array) -> tuple[_Fit, None]:
            fit = self.refine(
                starts[index], lengths[index], smoothness is None, holder.log_evidence
            )
            wins = fit.log_evidence > holder.log_evidence + 1
            return jax.tree.map(lambda new, old: jnp.where(wins, new, old), fit, holder), None

        far = jnp.asarray(jnp.inf, starts.dtype)
        return jax.lax.scan(challenge, _Fit(starts[0], lengths[0], -far, far), order)[0]

    def bumps(self, centre: Array, width: Array) -> Array:
        """(..., bin) Gaussians of unit power."""
        offset = (self.velocity - centre[..., None]) / jnp.maximum(width, self.spacing / 2)
        return jax.nn.softmax(-0.5 * jnp.minimum(offset**2, 60))

    def nonnegative(self) -> Float[Array, " bin"]:
        """A least-squares sum of narrow peaks, by accelerated projected gradients."""
        bumps = self.bumps(self.velocity, self.finest)
        design = self.fourier @ bumps.T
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
        return jax.lax.fori_loop(0, 80, advance, (zero, zero))[0] @ bumps

    def hidden(self, length: Array) -> Float[Array, " bin"]:
        """The height of a peak that would just escape notice, per prior SD of the log spectrum."""
        width = jnp.maximum(length / 4, self.spacing / 2)
        envelope = jnp.tile(gaussian_correlation(self.lags, width, self.wavelength), 2)
        notice = jnp.linalg.norm(self.data.whiten(envelope[:, None] * self.fourier), axis=0)
        return self.spacing / (np.sqrt(2 * np.pi).item() * width * _SHAPE_SD * (notice + 1))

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
        heights, where = lag_data.peaks(jnp.where(shifts == 0, jnp.inf, fit), _ALIASES)
        return shifts[where], jax.nn.softmax(heights.at[0].set(own))

    def shifted(self, series: Array, shift: Array) -> Array:
        return self.series(jnp.roll(self.spectrum(series), shift))


def _factor(slope: Float[Array, "part wave"]) -> tuple[Array, Array, Array]:
    """``L^-1 slope``, ``L^-1`` and ``log det L``, where ``L L^T = 1 + slope slope^T``."""
    inverse = ridge_root(slope.T).T
    return inverse @ slope, inverse, -jnp.log(jnp.abs(jnp.diagonal(inverse))).sum()


def _prepare(
    acf: Any, lags: Any, velocity: Any, wavelength: Any, sd: Any, covariance: Any, smoothness: Any
) -> tuple[Array, Array, Array, Array]:
    arguments.require_grid("velocity", velocity)
    arguments.require_positive(smoothness=smoothness)
    data = lag_data.prepare(acf, lags, wavelength, sd, covariance)
    return *data, arguments.as_array("velocity", velocity)


@jax.jit
def _invert(
    acf: Array, error: Array, lags: Array, velocity: Array, wavelength: Any, smoothness: Any
) -> AcfSpectrumPosterior:
    def one(acf: Array, error: Array) -> AcfSpectrumPosterior:
        problem = _Problem.build(acf, error, lags, velocity, wavelength)
        return _summarise(problem, problem.search(smoothness))

    return map_batch(one, acf.shape[:-1], acf, error, chunk=1)


def _summarise(problem: _Problem, fit: _Fit) -> AcfSpectrumPosterior:
    data, spectrum = problem.data, problem.spectrum(fit.series)
    amplitude, hidden = problem.amplitude(fit.length), problem.hidden(fit.length)
    # Linearised about the mode, an empty bin would have no error, though a faint peak could be
    # there. So the model is linearised about the mode plus the power that could hide.
    level = spectrum + hidden
    seen, inverse, _ = _factor(problem.slope(level, amplitude))
    prior = level[:, None] * problem.cosines * amplitude
    reach = prior @ seen.T
    gain = reach @ inverse

    shifts, probability = problem.aliases(spectrum)
    rivals = jax.vmap(lambda shift: jnp.roll(spectrum, shift))(shifts[1:]) - spectrum
    rivals *= jnp.sqrt(probability[1:, None])
    doubt = jnp.linalg.norm(rivals, axis=0)
    root = jnp.concatenate([prior - reach @ seen, gain, rivals.T], axis=1)

    misfit = jnp.sum(problem.residual(spectrum) ** 2)
    used = jnp.sum(_factor(problem.slope(spectrum, amplitude))[0] ** 2)
    chi_square, poor = goodness_of_fit(misfit, data.size - used)
    empty = data.size < 2
    vague = jnp.linalg.norm(root, axis=1) > 0.25 * spectrum.max()
    status = (
        poor
        | flag(~(fit.distance < 4), Status.NOT_CONVERGED)
        | flag(~data.explains(problem.fourier @ spectrum), Status.NO_SIGNAL)
        | flag(vague & (doubt > 0.2 * spectrum.max()), Status.UNDETERMINED)
    )
    return AcfSpectrumPosterior.from_root(
        spectrum,
        root,
        hidden=hidden + doubt,
        unit=jnp.where(empty, jnp.nan, data.unit),
        chi_square=jnp.where(empty, jnp.nan, chi_square),
        status=jnp.where(empty, flag(empty, Status.NO_DATA), status),
        grid=problem.velocity,
        smoothness=fit.length,
        gain=gain,
        response=problem.response,
    )
