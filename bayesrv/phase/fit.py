"""KDP from the unwrapped phase: rounds of a linear smoother, each of which refines its model.

After each round,

- each amplitude is rescaled toward the value that makes the nearby gates most probable. For a
  unit process x that is where the squared posterior mean equals 1 - var(x), on average;
- a gate that its neighbours do not predict loses weight;
- the reflectivity is corrected for the attenuation found so far.

At the end, the profile is moved to a nearby one whose phase does not fall in rain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from bayesrv.phase.prior import Prior, expected
from bayesrv.phase.smoother import BACKSCATTER, FAST, PATH, SLOW, SYSTEM, Chain, Smoothed, smooth
from bayesrv.phase.windows import Gates, held, running_sum, window_sums

_ROUNDS = 5
_FIRST_SCALE = 9.0
"""The first round has three times the amplitudes, so that it takes no true rise for outliers."""
_SURPRISE = 2.5
"""Standard deviations past which a gate loses weight."""


class Rays(NamedTuple):
    """What the fit is given."""

    phase: Gates
    """Unwrapped, less the prior mean of the system phase; NaN where it is not weather's."""
    variance: Gates
    dbz: Gates
    rhohv: Gates
    """Both smoothed, and finite."""
    unknown: Gates
    """1 where there is weather without a reflectivity."""
    ice: Gates
    step: Gates
    """The length of each gate, in km."""
    system_sd: Float[Array, " ray"]


class Fit(NamedTuple):
    """The posterior, in degrees and km."""

    kdp: Gates
    kdp_variance: Gates
    propagation: Gates
    propagation_variance: Gates
    backscatter: Gates
    system: Float[Array, " ray"]
    surprise: Gates
    chain: Chain
    slow: Gates
    fast: Gates
    """The amplitudes of KDP."""
    scales: Float[Array, "3 gate ray"]
    """As they were used, within their ceiling."""


class _Model(NamedTuple):
    """What one round hands to the next."""

    scales: Float[Array, "3 gate ray"]
    """Of the variances of the slow and fast parts of KDP, and of the backscatter phase."""
    weight: Gates
    attenuation: Gates


def fit(rays: Rays, prior: Prior, wavelength: ArrayLike, alpha: ArrayLike) -> Fit:
    """Invert `rays`. `alpha` is the attenuation of rain, in dB for each degree of phase."""
    one = jnp.ones_like(rays.phase)
    first = _Model(jnp.stack([_FIRST_SCALE * one, _FIRST_SCALE * one, one]), one, 0 * one)

    def refine(state: tuple[_Model, Fit], _: None) -> tuple[tuple[_Model, Fit], None]:
        found, smoothed = _solve(state[0], rays, prior, wavelength)
        return (_refined(state[0], found, smoothed, rays, prior, alpha), found), None

    shapes = jax.eval_shape(_solve, first, rays, prior, wavelength)[0]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    model, found = jax.lax.scan(refine, (first, blank), length=_ROUNDS)[0]
    score = found.kdp / jnp.sqrt(found.kdp_variance)
    may_fall = _may_be_negative(score, rays.ice, rays.dbz + model.attenuation)
    rise = _without_falls(2 * rays.step * found.kdp, may_fall)
    return found._replace(kdp=rise / (2 * rays.step), propagation=running_sum(rise))


def _lengths_in_gates(rays: Rays, prior: Prior) -> Float[Array, "3 gate ray"]:
    lengths = jnp.stack([prior.slow_length, prior.fast_length, prior.backscatter_length])
    return lengths[:, None, None] / rays.step


def _solve(model: _Model, rays: Rays, prior: Prior, wavelength: ArrayLike) -> tuple[Fit, Smoothed]:
    """The posterior under one linear model."""
    used, two_way = jnp.isfinite(rays.phase), 2 * rays.step
    dbz = rays.dbz + model.attenuation
    usual = expected(prior, dbz, rays.rhohv, rays.unknown, rays.ice, wavelength)
    amplitudes = jnp.stack([usual.slow, usual.fast, usual.backscatter_sd])
    scales = model.scales.at[:2].min(_FIRST_SCALE + (usual.ceiling / amplitudes[:2]) ** 2)
    slow, fast, bump = amplitudes * jnp.sqrt(scales)
    chain = Chain(
        slow=two_way * slow,
        fast=two_way * fast,
        backscatter=bump,
        precision=jnp.where(used, model.weight / rays.variance, 0),
        keep=jnp.exp(-1 / _lengths_in_gates(rays, prior)).swapaxes(0, 1),
    )
    mean_path = running_sum(two_way * usual.mean)
    measured = jnp.where(used, rays.phase - mean_path - usual.backscatter_mean, 0)
    mean, variance, both, surprise = smoothed = smooth(chain, measured, rays.system_sd)
    kdp_variance = slow**2 * variance[SLOW] + fast**2 * variance[FAST] + 2 * slow * fast * both
    kdp = usual.mean + slow * mean[SLOW] + fast * mean[FAST]
    return Fit(
        kdp=kdp,
        kdp_variance=jnp.maximum(kdp_variance, 1e-8) + (prior.roughness * kdp) ** 2,
        propagation=mean_path + mean[PATH],
        propagation_variance=variance[PATH],
        backscatter=usual.backscatter_mean + bump * mean[BACKSCATTER],
        system=mean[SYSTEM, 0],
        surprise=surprise,
        chain=chain,
        slow=slow,
        fast=fast,
        scales=scales,
    ), smoothed


def _refined(
    model: _Model, found: Fit, smoothed: Smoothed, rays: Rays, prior: Prior, alpha: ArrayLike
) -> _Model:
    # Each gate counts as its share of a correlation length.
    share = 1 / _lengths_in_gates(rays, prior)
    shown = share * found.scales * smoothed.mean[SLOW:] ** 2
    measurable = share * (1 - smoothed.variance[SLOW:])
    sums = window_sums(prior.window / rays.step.mean(), *shown, *measurable)
    firmness = jnp.stack([prior.slow_firmness, prior.fast_firmness, prior.backscatter_firmness])
    firmness = firmness[:, None, None]
    # Past the last phase, the attenuation would feed on the KDP that it leads one to expect.
    in_rain = running_sum((1 - rays.ice) * 2 * rays.step * found.kdp)
    in_rain = jnp.nan_to_num(held(jnp.where(jnp.isfinite(rays.phase), in_rain, jnp.nan)))
    return _Model(
        scales=(sums[:3] + firmness) / (sums[3:] + firmness),
        weight=jnp.minimum(model.weight * _SURPRISE**2 / (found.surprise**2 + 1e-9), 1),
        attenuation=jnp.maximum(in_rain, 0) * alpha,
    )


def _without_falls(rise: Gates, may_fall: Array) -> Gates:
    """`rise` with each forbidden fall taken out of the rises next to it, half on either side.

    Merely cutting off the negative values would make the sum of KDP drift away from the phase.
    """

    def repay(debt: Array, gate: tuple[Array, Array]) -> tuple[Array, Array]:
        value, is_free = gate
        left = jnp.maximum(value - debt, jnp.where(is_free, jnp.minimum(value, 0), 0))
        return left - (value - debt), left

    none = jnp.zeros_like(rise[0])
    outward = jax.lax.scan(repay, none, (rise, may_fall))[1]
    unpaid, inward = jax.lax.scan(repay, none, (rise, may_fall), reverse=True)
    # A fall with no rise before it can only be taken from those after it.
    return (outward + jax.lax.scan(repay, unpaid, (inward, may_fall))[1]) / 2


def _may_be_negative(score: Gates, ice: Gates, dbz: Gates) -> Array:
    """Where KDP is more probably free to be negative, as it is in ice, than not.

    `score` is the free estimate over its SD. The Bayes factor of a nonnegative KDP is its posterior
    probability over its prior one, which in weak echo is a half. Strong echo that is not known to
    be ice is rain, where a falling phase is backscatter.
    """
    chance = ice * jnp.maximum(jax.nn.sigmoid((38 - dbz) / 2), ice**2)
    return chance > (1 - chance) * 2 * norm.cdf(score)
