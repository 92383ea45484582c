"""The exact posterior of one gate's moments, for sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from bayesrv.errors import BayesrvError
from bayesrv.moments.arrays import invert_moments, normalised, priors_from
from bayesrv.moments.gate import priors
from bayesrv.moments.gate.grids import correlation, make_grids
from bayesrv.moments.gate.model import ROUNDING, log_likelihood, turned_by
from bayesrv.posterior import Density
from bayesrv.radar.schedule import Schedule

_SHAPE_SD = np.array([1.0, 2.5, 0.5], np.float32)
"""Of two peaks: the log odds of their powers, their distance in widths, and their log widths."""


def density(
    iq: ArrayLike,
    schedule: Schedule,
    *,
    noise_power: ArrayLike,
    max_velocity: float | None = None,
    max_width: float | None = None,
    shape: str = "free",
) -> Density:
    """For the arguments of `invert_moments`, and one gate.

    The likelihood is the Gaussian law of the samples. The coordinates are the log power, the
    velocity and the log width. A free shape is the sum of two Gaussians, and adds three more.
    """
    samples, noise = normalised(iq, schedule, noise_power)
    if samples.ndim != 1:
        raise BayesrvError(f"sampling takes one gate's pulses, got shape {samples.shape}")
    recorded = np.flatnonzero(np.isfinite(samples))
    if recorded.size < priors.FEWEST_PULSES:
        raise BayesrvError(f"the gate has only {recorded.size} recorded samples")
    limits = {"max_velocity": max_velocity, "max_width": max_width}
    fast = invert_moments(samples, schedule, noise_power=1.0, shape=shape, **limits)
    grids = make_grids(schedule, priors_from(max_velocity, max_width, shape))
    rate, together = grids.rate[recorded], grids.together[recorded][:, recorded]
    n_free = _SHAPE_SD.size * (shape == "free")

    def log_density(x: Array) -> Array:
        power, width = jnp.exp(x[0]), jnp.exp(x[2])
        odds, distance, ratio = jnp.pad(x[3:], (0, _SHAPE_SD.size - n_free)) * _SHAPE_SD
        shares = jax.nn.sigmoid(jnp.array([odds, -odds]))
        means = distance * shares[::-1] * np.array([1, -1], np.float32)
        widths = jnp.exp(jnp.array([ratio, -ratio]) / 2)
        unit = width * jax.lax.rsqrt(shares @ (means**2 + widths**2))
        covariance = (1 + ROUNDING * power) * jnp.eye(rate.size, dtype=jnp.float32)
        for share, mean, spread in zip(shares, x[1] + unit * means, unit * widths, strict=True):
            line = jnp.exp(1j * rate * mean)
            covariance += turned_by(power * share * together * correlation(rate, spread), line)
        return (
            log_likelihood(covariance, samples[recorded])
            + priors.log_power_prior(x[0], *priors.ANY_POWER)
            + priors.log_velocity_prior(x[1], fast.sd[1], grids.usual_velocity, grids.max_velocity)
            - 0.5 * ((x[2] - jnp.log(grids.typical_width)) / priors.WIDTH_SPREAD) ** 2
            - 0.5 * (x[3:] ** 2).sum()
        )

    def variables(x: Array) -> dict[str, Array]:
        return {"power": noise * jnp.exp(x[0]), "velocity": x[1], "width": jnp.exp(x[2])}

    chance = np.asarray(fast.alias_probability)
    aliases = np.asarray(fast.aliases)[chance >= chance.max() * np.exp(-priors.NEGLIGIBLE)]
    (power, _, width), sd = np.asarray(fast.estimate), np.asarray(fast.sd)
    modes = [[np.log(power), alias, np.log(width), *[0.0] * n_free] for alias in aliases]
    root = np.diag([sd[0] / power, sd[1], sd[2] / width, *[0.7] * n_free])
    return Density(log_density, jnp.array(modes), jnp.array([root] * len(modes)), variables)
