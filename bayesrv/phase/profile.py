"""KDP along rays from the measured differential phase, with its errors.

    PhiDP(r) = system phase + 2 int_0^r KDP(s) ds + backscatter phase(r) + noise,

known only up to whole turns, and only in the gates that hold weather.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bayesrv import tables
from bayesrv.arguments import as_array, as_measured, require, require_positive, spread
from bayesrv.errors import BayesrvError
from bayesrv.phase.attenuation import BANDS
from bayesrv.phase.fit import Fit, Rays, fit
from bayesrv.phase.gates import correlation_factor, looks_like_weather, noise_variance
from bayesrv.phase.prior import Prior, rain_kdp
from bayesrv.phase.smoother import Chain, covariance_of
from bayesrv.phase.unwrap import unwrap
from bayesrv.phase.windows import Gates, window_sums
from bayesrv.posterior import Posterior, flag, goodness_of_fit, pytree, split_covariance
from bayesrv.status import Status

BLOCK = 64
"""Rays that are inverted side by side."""
UNKNOWN_ICE = 0.1
"""The probability of ice where nothing is known of the melting layer."""
_FEWEST_GATES = 5
_USUAL_DECORRELATION = 0.02
"""1 - RhoHV where it is not known."""
_FREE_SYSTEM_SD = 30.0
"""Degrees about the start of the unwrapped path, for a system phase that is not known."""
_NO_ECHO_DBZ = -35.0
"""At 1 km: what a gate without an echo is taken to hold, just under a usual radar's noise."""


class Coupling(NamedTuple):
    """The last linear model of each ray, from which its correlations follow on request."""

    chain: Chain
    slow: Array
    fast: Array
    system_sd: Array

    def dense(self) -> Float[Array, "*batch gate gate"]:
        batch, n_gates = self.slow.shape[:-1], self.slow.shape[-1]
        chain, slow, fast, system_sd = jax.tree.map(
            lambda x: jnp.moveaxis(jnp.reshape(x, (-1, *x.shape[len(batch) :])), 0, -1), self
        )
        covariance = jnp.moveaxis(covariance_of(chain, system_sd, slow, fast), -1, 0)
        return split_covariance(covariance)[1].reshape(*batch, n_gates, n_gates)


@pytree
class PhaseProfile(Posterior):
    """A `Posterior` whose elements are the KDP of each gate, in degrees a km, one way.

    `status` is UNDETERMINED at a gate whose own phase was missing or was not that of weather, and
    NO_DATA throughout a ray with under five gates of weather.

    Attributes:
        ranges: of the gates, in metres.
        phase, phase_sd: the two-way propagation phase since the radar, in degrees.
        backscatter: the backscatter phase.
        system_phase: of each ray. With `phase` and `backscatter` it adds up to the measured one.
        noise_sd: of each gate's measured phase, as given or estimated.
    """

    ranges: Float[Array, "*batch gate"]
    phase: Float[Array, "*batch gate"]
    phase_sd: Float[Array, "*batch gate"]
    backscatter: Float[Array, "*batch gate"]
    system_phase: Float[Array, "*batch"]
    noise_sd: Float[Array, "*batch gate"]

    @property
    def correlation(self) -> Float[Array, "*batch gate gate"]:
        """Posterior correlation between the gates, in memory quadratic in their number."""
        coupling: Any = self.coupling
        return coupling.dense()

    def _axis(self) -> tables.Axis:
        ranges = np.reshape(self.ranges, (-1, self.ranges.shape[-1]))[0]
        return tables.Axis("kdp", "range", ranges)


class Measured(NamedTuple):
    """The arguments of `invert_phase`, NaN where they are not known."""

    phase: Gates
    phase_sd: Gates
    dbz: Gates
    rhohv: Gates
    ice: Gates
    system_phase: Float[Array, " ray"]
    system_sd: Float[Array, " ray"]


def invert_phase(
    phidp: Float[ArrayLike, "*batch gate"],
    ranges: Float[ArrayLike, " gate"],
    wavelength: float,
    *,
    dbz: Float[ArrayLike, "*#batch gate"] | None = None,
    rhohv: Float[ArrayLike, "*#batch gate"] | None = None,
    phidp_sd: Float[ArrayLike, "*#batch #gate"] | None = None,
    ice: Float[ArrayLike, "*#batch #gate"] = UNKNOWN_ICE,
    period: float = 360.0,
    system_phase: Float[ArrayLike, "*#batch"] | None = None,
    system_phase_sd: Float[ArrayLike, "*#batch"] = 3.0,
) -> PhaseProfile:
    """KDP along each ray, with errors that include those of smoothing.

    The phase may wrap, and may hold gaps, clutter and noise. The data choose the smoothness. Rays
    are independent, the cost is linear in the gates, and it works under `jit` and `vmap`.

    Args:
        phidp: the measured differential phase in degrees, rising with range; NaN where missing.
        ranges: of the gates' centres, in metres, increasing.
        wavelength: in metres.
        dbz: the reflectivity as measured, not corrected for attenuation. It shapes the prior.
        rhohv: the co-polar correlation, which helps to tell weather and its noise.
        phidp_sd: the noise of `phidp`; by default it is estimated along each ray.
        ice: the prior probability that a gate holds ice. KDP is nonnegative where this is 0. By
            default it is negative only in weak echo whose phase clearly falls.
        period: the degrees after which the phase wraps, 360 or 180.
        system_phase, system_phase_sd: a prior for the phase at the radar; by default none.
    """
    phase = as_measured("phidp", phidp)
    distance = as_array("ranges", ranges)
    if phase.ndim < 1 or distance.shape != phase.shape[-1:] or distance.size < 2 or not phase.size:
        raise BayesrvError(
            "phidp needs two or more gates on its last axis, and ranges one value for each; "
            f"got shapes {phase.shape} and {distance.shape}"
        )
    require("ranges", ranges, "increasing, in metres", lambda r: (np.diff(r) >= 1).all())
    require_positive(wavelength=wavelength, period=period)
    require("wavelength", wavelength, "in metres, from 0.001 to 0.3", lambda x: 1e-3 <= x <= 0.3)
    require("period", period, "in degrees, such as 360 or 180", lambda x: x >= 90)
    require("ice", ice, "a probability", lambda p: (p >= 0) & (p <= 1))
    require("system_phase_sd", system_phase_sd, "positive", lambda sd: sd > 0)
    if phidp_sd is not None:
        require("phidp_sd", phidp_sd, "zero or more", lambda sd: ~(sd < 0))

    def given(name: str, value: Any, shape: tuple[int, ...]) -> Array:
        return spread(name, np.nan if value is None else as_measured(name, value), shape)

    per_gate = {"phidp_sd": phidp_sd, "dbz": dbz, "rhohv": rhohv, "ice": ice}
    per_ray = {"system_phase": system_phase, "system_phase_sd": system_phase_sd}
    measured = Measured(
        phase,
        *(given(name, value, phase.shape) for name, value in per_gate.items()),
        *(given(name, value, phase.shape[:-1]) for name, value in per_ray.items()),
    )
    return invert_rays(measured, distance, *map(partial(as_array, "value"), (wavelength, period)))


@jax.jit
def invert_rays(
    measured: Measured,
    ranges: Float[Array, " gate"],
    wavelength: ArrayLike,
    period: ArrayLike,
    prior: Prior = Prior(),  # noqa: B008
) -> PhaseProfile:
    """`invert_phase` without its checks. Here `measured` has the gates on its last axis."""
    batch = measured.system_phase.shape
    n_rays = int(np.prod(batch))
    size = min(BLOCK, n_rays)
    prior = jax.tree.map(lambda x: jnp.asarray(x, ranges.dtype), prior)

    def into_blocks(x: Array) -> Array:
        x = x.reshape(n_rays, *x.shape[len(batch) :])
        x = jnp.pad(x, [(0, -n_rays % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(x.reshape(-1, size, *x.shape[1:]), 1, -1)

    def from_blocks(x: Array) -> Array:
        rays = jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])
        return rays[:n_rays].reshape((*batch, *x.shape[1:-1]))

    def invert(block: Measured) -> PhaseProfile:
        return _invert_block(block, ranges, wavelength, period, prior)

    return jax.tree.map(from_blocks, jax.lax.map(invert, jax.tree.map(into_blocks, measured)))


def _invert_block(
    measured: Measured, ranges: Array, wavelength: ArrayLike, period: ArrayLike, prior: Prior
) -> PhaseProfile:
    measured = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.nan), measured)
    step = jnp.broadcast_to(jnp.asarray(jnp.gradient(ranges))[:, None] / 1e3, measured.phase.shape)
    is_known = jnp.isfinite(measured.system_phase)
    offset = jnp.nan_to_num(measured.system_phase)

    is_weather = looks_like_weather(measured.phase, measured.rhohv, period)
    phase = jnp.where(is_weather, measured.phase - offset, jnp.nan)
    seen = noise_variance(phase, measured.rhohv, period)
    # In strong echo the phase itself bends, which would pass for correlated noise.
    hidden, shared = correlation_factor(jnp.where(measured.dbz > 40, jnp.nan, phase), period)
    noise = jnp.where(measured.phase_sd > 0, measured.phase_sd**2, seen * hidden)

    length = prior.dbz_length / step.mean()
    dbz, unknown = _reflectivity(measured, is_weather, ranges, length)
    # Attenuation is not yet known, so the path is allowed the KDP of a much stronger echo.
    usual = rain_kdp(jnp.clip(dbz + 5, 38, 55), wavelength)
    start_sd = jnp.where(is_known, measured.system_sd, jnp.inf)
    phase, start = unwrap(phase, noise, 2 * step * usual, start_sd, period)
    start = jnp.where(is_known, 0, start)

    system_sd = jnp.where(is_known, measured.system_sd, _FREE_SYSTEM_SD)
    dbz, unknown = _reflectivity(measured, jnp.isfinite(phase), ranges, length)
    has_rhohv = jnp.isfinite(phase + measured.rhohv)
    lack = jnp.where(has_rhohv, jnp.maximum(1 - measured.rhohv, 0), 0)
    total, count = window_sums(3.0, lack, 1.0 * has_rhohv)
    rhohv = 1 - (total + 1e-3 * _USUAL_DECORRELATION) / (count + 1e-3)
    rays = Rays(phase - start, noise * shared, dbz, rhohv, unknown, measured.ice, step, system_sd)
    shortest, longest, alphas = np.array([(*band[:2], band[2].alpha) for band in BANDS.values()]).T
    in_band = jnp.less_equal(shortest, wavelength) & jnp.less(wavelength, longest)
    alpha = jnp.where(in_band, alphas, 0).sum().astype(step.dtype)
    return _profile(fit(rays, prior, wavelength, alpha), rays, ranges, offset + start, noise)


def _reflectivity(
    measured: Measured, is_weather: Array, ranges: Array, length: Array
) -> tuple[Gates, Gates]:
    """The smoothed reflectivity of the weather, and 1 where there is weather but none is known.

    That of clutter is replaced by its neighbours'. A gate without a phase keeps its own, unless
    its RhoHV is low.
    """
    has_dbz = jnp.isfinite(measured.dbz)
    trusted = has_dbz & (is_weather | jnp.isnan(measured.phase) & ~(measured.rhohv < 0.8))
    floor = _NO_ECHO_DBZ + 20 * jnp.log10(jnp.maximum(ranges[:, None] / 1e3, 10))
    values = jnp.where(trusted, jnp.clip(measured.dbz, -30, 80) - floor, 0)
    total, count = window_sums(length, values, 1.0 * trusted)
    far_total, far_count = window_sums(4 * length + 1, values, 1.0 * trusted)
    dbz = floor + (total + 1e-2 * far_total / (far_count + 0.1)) / (count + 1e-2)
    return dbz, 1.0 * ((is_weather & (far_count < 0.1)) | ~has_dbz.any(0))


def _profile(found: Fit, rays: Rays, ranges: Array, offset: Array, noise: Gates) -> PhaseProfile:
    used = jnp.isfinite(rays.phase)
    enough = used.sum(0) >= _FEWEST_GATES
    chi_square, poor = goodness_of_fit((found.surprise**2).sum(0), used.sum(0))

    def known(x: Array) -> Array:
        return jnp.where(enough, x, jnp.nan)

    coupling: Any = Coupling(found.chain, found.slow, found.fast, rays.system_sd)
    return PhaseProfile(
        estimate=known(found.kdp),
        sd=known(jnp.sqrt(found.kdp_variance)),
        coupling=coupling,
        chi_square=known(chi_square),
        status=jnp.where(enough, flag(~used, Status.UNDETERMINED) | poor, Status.NO_DATA.value),
        ranges=jnp.broadcast_to(ranges[:, None], used.shape),
        phase=known(found.propagation),
        phase_sd=known(jnp.sqrt(found.propagation_variance)),
        backscatter=known(found.backscatter),
        system_phase=known(offset + found.system),
        noise_sd=jnp.where(used, jnp.sqrt(noise), jnp.nan),
    )
