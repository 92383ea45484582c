"""One peak fitted to ACF samples by Levenberg-Marquardt (Pirttila et al. 2005).

The fit starts from each of the best aliases of a coarse scan, and each result is weighed by its
posterior mass. Priors are flat in velocity and nearly scale-free in power and width, which is too
weak to move a fit, but keeps the vast volume of very wide spectra from outweighing a narrow one.
"""

from dataclasses import field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from bayesrv import arguments
from bayesrv.errors import BayesrvError
from bayesrv.posterior import Density, Posterior, flag, goodness_of_fit, pytree, split_covariance
from bayesrv.radar.echo import peak_acf, phase_per_velocity
from bayesrv.solve import jit, least_squares, map_batch, solve_small
from bayesrv.spectra import lag_data
from bayesrv.spectra.alias_mass import alias_mass
from bayesrv.spectra.lag_data import LagData, stack
from bayesrv.spectra.self_noise import dwell_power, hold_peaks, shortfall
from bayesrv.spectra.summits import highest
from bayesrv.status import Status

_NAMES = ("power", "velocity", "width", "clutter")
_STARTS = 8
_ORDERS = {"gaussian": 2, "exponential": 1}
"""The power of lag times width in the exponent of each shape of ACF."""
_KNEE = 0.1
"""The prior on the power is even below this share of the largest lag, and in decibels above."""


@pytree
class AcfFit(Posterior):
    """Power, velocity, width and perhaps clutter power, within the most probable alias.

    Attributes:
        aliases: velocities (m/s) that fit, most probable first; NaN in empty slots.
        alias_probability: the posterior mass nearest to each, within the Nyquist velocity of the
            shortest lag. The rest lies elsewhere, as in spectra too wide to have an alias.
        acf_shape: "gaussian" or "exponential", as it was asked for.
    """

    aliases: Float[Array, "*batch alias"]
    alias_probability: Float[Array, "*batch alias"]
    _proportional: Bool[Array, "*batch"]
    """Whether the errors are the echo's own, so that they grow with its power and width."""
    acf_shape: str = field(default="gaussian", metadata={"static": True})

    def _quantile(self, score: Float[Array, ""]) -> Float[Array, "*batch element"]:
        # Errors of the ACF that do not depend on the power leave nothing to skew its posterior.
        value = self.estimate + score * self.sd
        value = jnp.where(jnp.asarray(self.positive), jnp.maximum(value, 0), value)
        return jnp.where(self._proportional[..., None], super()._quantile(score), value)


def fit_acf(
    acf: ArrayLike,
    lags: ArrayLike,
    *,
    wavelength: float,
    acf_sd: ArrayLike | None = None,
    max_velocity: float,
    acf_covariance: ArrayLike | None = None,
    clutter: bool = False,
    shape: str = "gaussian",
) -> AcfFit:
    """Power (in the units of `acf`), velocity and width (m/s) of one peak.

    On any other spectrum it follows the strongest peak. It then reports POOR_FIT, and scales its
    covariance by the chi-square.

    Args:
        acf: (..., lag) complex, without noise at the zero lag; NaN, masked or a fill value
            such as -9999 where missing.
        lags: (lag,) seconds.
        wavelength: metres.
        acf_sd: error of each real and each imaginary part. Broadcasts against `acf`.
        max_velocity: the largest speed and width considered, in m/s.
        acf_covariance: instead of `acf_sd`, as for `invert_spectrum`.
        clutter: fit the power of a steady echo as a fourth element. Static under `jit`.
        shape: of the ACF; static under `jit`. With "gaussian" the width is the spectrum's SD. With
            "exponential", usual for the ionosphere, the spectrum is Lorentzian and the width is
            its half-width at half height: half of SuperDARN's ``w_l``.

    Returns:
        A `Posterior` of "power", "velocity", "width" and perhaps "clutter" within the most probable
        alias, with all of them ranked in `aliases` and `alias_probability`.
    """
    prepared = _prepare(acf, lags, wavelength, acf_sd, acf_covariance, max_velocity, shape)
    return _fit(*prepared, wavelength, clutter, shape)


def density(
    acf: ArrayLike,
    lags: ArrayLike,
    *,
    wavelength: float,
    acf_sd: ArrayLike | None = None,
    max_velocity: float,
    acf_covariance: ArrayLike | None = None,
    clutter: bool = False,
    shape: str = "gaussian",
) -> Density:
    """The posterior that `fit_acf` summarises, over the logarithms of the positive elements."""
    samples, error, times, grid = _prepare(
        acf, lags, wavelength, acf_sd, acf_covariance, max_velocity, shape
    )
    arguments.require_single(samples.shape[:-1])
    problem = _Problem.build(samples, error, times, grid, wavelength, clutter, shape)
    modes = jit(_Problem.modes, static=1)(problem, clutter)
    modes = jax.tree.map(lambda leaf: leaf[np.asarray(modes.present)], modes)
    positive = np.arange(3 + clutter) != 1
    centre = jnp.maximum(modes.values, modes.sd)
    scale = modes.sd / jnp.where(positive, centre, 1)

    def values(x: Array) -> Array:
        return jnp.where(positive, jnp.exp(jnp.where(positive, x, 0)), x)

    def log_density(x: Array) -> Array:
        # Soft walls keep the priors proper without stopping a trajectory dead.
        beyond = jnp.maximum(jnp.abs(values(x)[1:3]) - max_velocity, 0) / (grid[1] - grid[0])
        misfit = jnp.sum(problem.residual(values(x)) ** 2) + jnp.sum((3 * beyond) ** 2)
        return jnp.sum(x, where=positive) + problem.log_prior(values(x)) - 0.5 * misfit

    def variables(x: Array) -> dict[str, Array]:
        return dict(zip(_NAMES, values(x) * problem.units(x.size), strict=False))

    return Density(
        log_density,
        modes=jnp.where(positive, jnp.log(centre), modes.values),
        roots=scale[..., None]
        * jnp.linalg.cholesky(modes.correlation + 1e-4 * jnp.eye(3 + clutter)),
        variables=variables,
        omitted=modes.omitted / jnp.where(positive, centre, 1)[..., None],
    )


class _Mode(NamedTuple):
    values: Float[Array, " element"]
    sd: Float[Array, " element"]
    correlation: Float[Array, "element element"]
    omitted: Float[Array, "element peak"]
    """A root of the covariance that `sd` lacks because the peaks' powers were held."""
    misfit: Float[Array, ""]
    present: Bool[Array, ""]
    """False for a duplicate."""
    distance: Float[Array, ""]
    """From the minimum in velocity and power, squared, in SDs."""


@pytree
class _Problem:
    data: LagData
    omitted: Float[Array, "part peak"]
    lags: Float[Array, " lag"]
    grid: Float[Array, " velocity"]
    wavelength: Any
    shape: str = field(metadata={"static": True})

    @classmethod
    def build(
        cls,
        acf: Array,
        error: Array,
        lags: Array,
        grid: Array,
        wavelength: Any,
        clutter: bool,
        shape: str,
    ) -> "_Problem":
        data, omitted = hold_peaks(
            LagData.build(acf, error, lags), lags, grid, wavelength, 1, clutter
        )
        return cls(
            data=data, omitted=omitted, lags=lags, grid=grid, wavelength=wavelength, shape=shape
        )

    def units(self, size: int) -> Float[Array, " element"]:
        return jnp.array([self.data.unit, 1, 1, self.data.unit])[:size]

    def echo(self, values: Array) -> Array:
        power, velocity, width = values[:3]
        return peak_acf(self.shape, self.lags, power, velocity, width, self.wavelength)

    def residual(self, values: Array) -> Float[Array, " part"]:
        return self.data.whiten(self.data.values - stack(self.echo(values) + values[3:].sum()))

    def heard(self, values: Array) -> Array:
        """Whether the echo stands out of what the clutter leaves."""
        rest = self.data.values - values[3:].sum() * stack(jnp.ones_like(self.lags))
        return self.data._replace(values=rest).explains(stack(self.echo(values)))

    def log_prior(self, values: Array) -> Array:
        finest = lag_data.resolution(self.lags, self.wavelength)
        return -jnp.log((values[0] + _KNEE) * (values[2] + finest))

    def complete(self, values: Array, clutter: bool) -> Array:
        """Power, velocity and width, followed by the clutter power that best goes with them.

        The third of `values` is the root of the exponent's width term, so that the solver meets
        neither a bound nor a corner at a width of zero.
        """
        width = jnp.abs(values[2]) ** (2 // _ORDERS[self.shape])
        values = jnp.stack([jnp.abs(values[0]), values[1], width])
        if not clutter:
            return values
        steady = self.data.whiten(stack(jnp.ones_like(self.lags)))
        return jnp.append(
            values, jnp.maximum(steady @ self.residual(values), 0) / (steady @ steady)
        )

    def slope(self, values: Array) -> Float[Array, "part element"]:
        """Per unit of each element, but per squared width for a Gaussian, flat at zero width."""
        rate, echo = phase_per_velocity(self.lags, self.wavelength), self.echo(values)
        shape = self.echo(values.at[0].set(1))
        order = _ORDERS[self.shape]
        decay = -(jnp.abs(rate) ** order) / order
        columns = [shape, 1j * rate * echo, decay * echo, jnp.ones_like(echo)]
        return self.data.whiten(stack(jnp.stack(columns[: values.size], axis=1)))

    def mode(self, start: Array, clutter: bool) -> _Mode:
        limit, order = self.grid[-1], _ORDERS[self.shape]
        # Where the data say nothing, the errors are the spans of the priors.
        spans = jnp.array([10, limit, limit**order, 10])[: 3 + clutter]
        scale = 1 / (jnp.linalg.norm(self.slope(start), axis=0) + 1 / spans[:3])
        start = start.at[2].power(order / 2)
        scale = scale.at[2].set(jnp.sqrt(start[2] ** 2 + scale[2]) - start[2] + 1e-6 * start[2])
        step = least_squares(
            lambda x: self.residual(self.complete(start + scale * x, clutter)), 0 * start
        )
        values = self.complete(start + scale * step, clutter)
        slope, residual = self.slope(values), self.residual(values)
        precision = slope.T @ slope
        precision += jnp.diag(spans**-2 + 1e-6 * jnp.diagonal(precision))
        covariance = solve_small(precision, jnp.eye(values.size))
        sd, correlation = split_covariance(covariance)
        omitted = covariance @ slope.T @ self.omitted
        if order == 2:
            width, square = values[2], sd[2]
            wider = square / (jnp.sqrt(width**2 + square) + width)
            narrower = jnp.minimum(
                square / (width + jnp.sqrt(jnp.maximum(width**2 - square, 0))), width
            )
            sd = sd.at[2].set(jnp.maximum(wider, narrower))
            omitted = omitted.at[2].multiply(sd[2] / square)
        return _Mode(
            values.at[1].set(jnp.clip(values[1], -limit, limit)),
            sd,
            correlation,
            omitted,
            misfit=residual @ residual,
            present=jnp.isfinite(residual @ residual + jnp.log(sd).sum()),
            distance=jnp.sum(((residual @ slope) ** 2 / jnp.diagonal(precision))[:2]),
        )

    def modes(self, clutter: bool) -> _Mode:
        axes = self.lags, self.grid, self.wavelength
        gain, power, width = self.data.scan(*axes, clutter, self.data.own_width(*axes, clutter))
        heights, best = highest(gain, _STARTS)
        # Spare slots repeat the best start, so that they cost no extra steps.
        best = jnp.where(jnp.isfinite(heights), best, best[0])
        starts = jnp.stack([power[best] + 1e-6, self.grid[best], width[best]], axis=1)
        found = jax.vmap(lambda start: self.mode(start, clutter))(starts)
        found = jax.tree.map(lambda leaf: leaf[jnp.argsort(found.misfit)], found)
        velocity, sd = found.values[:, 1], found.sd[:, 1]
        same = jnp.abs(velocity[:, None] - velocity) < jnp.minimum(sd[:, None], sd)
        spare = jnp.tril(same, -1).any(axis=1) | ~found.present
        # A fit that has faded away has no velocity, and is no alias of an echo.
        faded = found.values[:, 0] < 0.5 * found.sd[:, 0]
        spare |= faded & self.heard(found.values[0]) & ~faded[0]
        return found._replace(present=~spare)

    def log_likelihood(self, velocity: Array, width: Array, excess: Array, clutter: bool) -> Array:
        """At each velocity and width, integrated over the powers. Variances are times `excess`."""
        unit = peak_acf(self.shape, self.lags[:, None], 1, velocity, width, self.wavelength)
        peaks, values = self.data.whiten(stack(unit)), self.data.whiten(self.data.values)[:, None]
        if clutter:
            peaks, values = (self.data.without_steady(each, self.lags) for each in (peaks, values))
        norm = jnp.sum(peaks**2, axis=0) + 1e-2
        power, sd = jnp.sum(peaks * values, axis=0) / norm, jnp.sqrt(excess / norm)
        misfit, positive = jnp.sum((values - power * peaks) ** 2, axis=0), log_ndtr(power / sd)
        # The prior on the power is taken at the mean of the likelihood's positive part.
        mean = power + sd * jnp.exp(-0.5 * (power / sd) ** 2 - positive) / (2 * np.pi) ** 0.5
        return positive - 0.5 * misfit / excess + jnp.log(sd / (jnp.maximum(mean, 0) + _KNEE))

    def masses(self, modes: _Mode, excess: Array, clutter: bool) -> Float[Array, " mode"]:
        return alias_mass(
            partial(self.log_likelihood, excess=excess, clutter=clutter),
            modes.values[:, 1:3],
            modes.sd[:, 1:3] * jnp.sqrt(excess),
            modes.present,
            limit=self.grid[-1],
            finest=lag_data.resolution(self.lags, self.wavelength),
            reach=lag_data.widest_alias(self.lags, self.wavelength),
        )


def _prepare(
    acf: Any, lags: Any, wavelength: Any, sd: Any, covariance: Any, max_velocity: Any, shape: str
) -> tuple[Array, Array, Array, Array]:
    """The data, and a grid of velocities on which the longest lag turns by about a radian."""
    data = lag_data.prepare(acf, lags, wavelength, sd, covariance)
    arguments.require_positive(max_velocity=max_velocity)
    if shape not in _ORDERS:
        raise BayesrvError(f"shape must be {' or '.join(map(repr, _ORDERS))}, got {shape!r}")
    size = 2048
    if not arguments.traced(lags, wavelength, max_velocity):
        rate = phase_per_velocity(np.abs(np.asarray(lags)).max(), float(wavelength))
        size = int(2 ** np.clip(np.ceil(np.log2(-2 * rate * float(max_velocity))), 6, 14))
    return *data, max_velocity * jnp.linspace(-1, 1, size)


@partial(jit, static=(5, 6))
def _fit(
    acf: Array, error: Array, lags: Array, grid: Array, wavelength: Any, clutter: bool, shape: str
) -> AcfFit:
    def one(acf: Array, error: Array) -> AcfFit:
        problem = _Problem.build(acf, error, lags, grid, wavelength, clutter, shape)
        modes, size = problem.modes(clutter), 3 + clutter
        chi_square, poor = goodness_of_fit(modes.misfit[0], problem.data.size - size)
        excess = jnp.where(poor > 0, chi_square, 1)
        mass = problem.masses(modes, excess, clutter)
        order = jnp.argsort(jnp.where(modes.present, -mass, jnp.inf))
        best = jax.tree.map(lambda leaf: leaf[order[0]], modes)
        empty = problem.data.size < size
        shown = dwell_power(problem.data, lags).at[0].add(-best.values[3:].sum())
        lost, short = shortfall(shown, best.values[0], best.values[2])
        status = (
            poor
            | short
            | flag(~(best.distance < excess), Status.NOT_CONVERGED)
            | flag(~problem.heard(best.values), Status.NO_SIGNAL)
            | flag(jnp.sum(best.values[3:] - 3 * best.sd[3:]) > 0, Status.CLUTTER)
        )
        units = jnp.where(empty, jnp.nan, problem.units(size))
        kept = modes.present[order] & ~empty
        omitted = jnp.hstack([best.omitted, jnp.pad(lost, ((0, size - 3), (0, 0)))])
        omitted /= best.sd[:, None]
        growth, correlation = split_covariance(excess * best.correlation + omitted @ omitted.T)
        return AcfFit(
            estimate=best.values * units,
            sd=best.sd * growth * units,
            coupling=correlation,
            chi_square=jnp.where(empty, jnp.nan, chi_square),
            status=jnp.full(size, jnp.where(empty, flag(empty, Status.NO_DATA), status)),
            positive=(True, False, True, True)[:size],
            names=_NAMES[:size],
            aliases=jnp.where(kept, modes.values[order, 1], jnp.nan),
            alias_probability=jnp.where(kept, mass[order], 0),
            _proportional=jnp.any(problem.omitted != 0),
            acf_shape=shape,
        )

    return map_batch(one, acf.shape[:-1], acf, error, chunk=32)
