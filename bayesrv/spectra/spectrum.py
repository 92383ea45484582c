"""A nonnegative Doppler spectrum from ACF samples at irregular lags.

Pirttila et al. (2005), section 4: ``acf = fourier @ s + error``, with ``s`` nonnegative, smooth,
and zero outside the grid. Here ``log s`` is a Gaussian process, and the data choose how smooth.
"""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bayesrv import arguments
from bayesrv.posterior import Density, flag, goodness_of_fit, pytree
from bayesrv.solve import jit, map_batch, ridge_root, without_blas_threads
from bayesrv.spectra import lag_data
from bayesrv.spectra.log_cosines import Fit, Problem, count_waves, factor
from bayesrv.spectra.self_noise import dwell_power
from bayesrv.spectra.spectral import SpectrumPosterior
from bayesrv.status import Status


@pytree
class AcfSpectrumPosterior(SpectrumPosterior):
    """A spectrum from an ACF.

    Attributes:
        smoothness: the correlation length of the log spectrum, in m/s.
        gain, response: the two factors of `averaging_kernel`.
    """

    _along: ClassVar[str] = "velocity"
    smoothness: Float[Array, "*batch"]
    gain: Float[Array, "*batch bin row"]
    response: Float[Array, "*batch row bin"]
    _finest: Float[Array, "*batch"]
    """The width (m/s) of the narrowest peak that it can show."""
    _shown: Float[Array, "*batch 2"]
    """The power that the dwell showed, with its error: see `dwell_power`."""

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
        acf: (..., lag) complex; NaN, masked or a fill value such as -9999 where missing. Noise
            left in the zero lag becomes a floor. Without a zero lag, a white floor is taken for
            noise and left out.
        lags: (lag,) seconds.
        velocity: (bin,) an even grid in m/s that holds all of the spectrum.
        wavelength: metres.
        acf_sd: error of each real and each imaginary part. Broadcasts against `acf`.
        acf_covariance: instead of `acf_sd`, (..., 2 lag, 2 lag) for the real parts followed by
            the imaginary parts, as `estimate_acf` gives it.
        smoothness: correlation length of the log spectrum in m/s, some four times the width of a
            peak. By default the data choose it.

    Returns:
        A `Posterior` of the bins, with their centres as `grid`, the `smoothness` that was used,
        and the `averaging_kernel`.
    """
    prepared = _prepare(acf, lags, velocity, wavelength, acf_sd, acf_covariance, smoothness)
    return without_blas_threads(_invert, *prepared, count_waves(lags, velocity, wavelength))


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
    samples, error, times, grid, carrier, length = prepared
    arguments.require_single(samples.shape[:-1])
    n_waves = count_waves(lags, velocity, wavelength)

    @jit
    def prepare() -> tuple:
        problem = Problem.builder(times, grid, carrier, n_waves)(samples, error)
        fit = problem.search(length)
        amplitude = problem.amplitude(fit.length)
        shifts, probability = problem.aliases(problem.spectrum(fit.series))

        def mode(shift: Array) -> tuple[Array, Array, Array]:
            series = problem.refine(problem.shifted(fit.series, shift), fit.length, False).series
            level = problem.spectrum(series) + problem.hidden(fit.length)
            slope = problem.slope(level, amplitude)
            root = ridge_root(slope)
            return series / amplitude, root, root @ (slope @ root).T @ problem.omitted

        return problem, amplitude, probability, *jax.vmap(mode)(shifts)

    problem, amplitude, probability, modes, roots, omitted = prepare()
    kept = np.asarray(probability > 1e-3)
    return Density(
        log_density=lambda x: -problem.cost(x * amplitude, amplitude),
        modes=modes[kept],
        roots=roots[kept],
        variables=lambda x: {"spectrum": problem.data.unit * problem.spectrum(x * amplitude)},
        axes={"spectrum": ("velocity", np.asarray(velocity))},
        omitted=omitted[kept],
    )


def _prepare(
    acf: Any, lags: Any, velocity: Any, wavelength: Any, sd: Any, covariance: Any, smoothness: Any
) -> tuple[Array, ...]:
    arguments.require_grid("velocity", velocity)
    arguments.require_positive(smoothness=smoothness)
    data = lag_data.prepare(acf, lags, wavelength, sd, covariance)
    length = np.nan if smoothness is None else smoothness
    given = {"velocity": velocity, "wavelength": wavelength, "smoothness": length}
    return *data, *(arguments.as_array(*each) for each in given.items())


@partial(jit, static=6)
def _invert(
    acf: Array,
    error: Array,
    lags: Array,
    velocity: Array,
    wavelength: Any,
    smoothness: Array,
    n_waves: int,
) -> AcfSpectrumPosterior:
    build = Problem.builder(lags, velocity, wavelength, n_waves)

    def one(acf: Array, error: Array) -> AcfSpectrumPosterior:
        problem = build(acf, error)
        return _summarise(problem, problem.search(smoothness))

    return map_batch(one, acf.shape[:-1], acf, error, chunk=1)


def _summarise(problem: Problem, fit: Fit) -> AcfSpectrumPosterior:
    data, spectrum = problem.data, problem.spectrum(fit.series)
    amplitude, hidden = problem.amplitude(fit.length), problem.hidden(fit.length)
    # Linearised about the mode, an empty bin would have no error, though a faint peak could be
    # there. So the model is linearised about the mode plus the power that could hide.
    level = spectrum + hidden
    seen, inverse, _ = factor(problem.slope(level, amplitude))
    prior = level[:, None] * problem.cosines * amplitude
    reach = prior @ seen.T
    gain = reach @ inverse

    shifts, probability = problem.aliases(spectrum)
    rivals = jax.vmap(lambda shift: jnp.roll(spectrum, shift))(shifts[1:]) - spectrum
    rivals *= jnp.sqrt(probability[1:, None])
    doubt = jnp.linalg.norm(rivals, axis=0)
    root = jnp.concatenate([prior - reach @ seen, gain, rivals.T, gain @ problem.omitted], axis=1)

    misfit = jnp.sum(problem.residual(spectrum) ** 2)
    chi_square, poor = goodness_of_fit(misfit, data.size - jnp.sum(seen**2))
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
        _n_held=problem.omitted.shape[1],
        _white=jnp.zeros_like(chi_square),
        _period=problem.period,
        _floor_is_echo=jnp.zeros_like(chi_square, bool),
        _finest=problem.finest,
        _shown=dwell_power(data, problem.lags) * data.unit,
        smoothness=fit.length,
        gain=gain,
        response=problem.response,
    )
