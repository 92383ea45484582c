"""The spatial model at the scale of regions: a wind field, and the fold of each region.

The wind is a Gaussian process in three dimensions, of which a radar sees the part along its
beam. Its covariance has a synoptic term, which on its own gives the sinusoid of a
velocity-azimuth display (Browning and Wexler, 1968), and terms for shear, for the mesoscale and
for convection, whose strengths are fitted. The data are mean velocities of cells, each known up
to the fold of its region. Since the cells are correlated, a large region does not count as many
independent gates, and an echo seen over a narrow sector stays uncertain however large it is.

Lengths are in km and velocities in m/s. Arrays are padded to fixed sizes, so that every volume
runs the same compiled code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

# Prior variances of shear, mesoscale, convection and of a cell's own error.
_TYPICAL = (16.0, 9.0, 4.0, 1.0)
_PRIOR_CELLS = 4.0
_FIT_STEPS = 3
_FALL_SD = 2.5
# Real winds stray from any Gaussian, so each region's misfit is scored as a Student t.
_DEGREES = 5.0
_PARTICLES = 512
_REACH = 3


class Places(NamedTuple):
    """Where the radar looks."""

    position: Float[ArrayLike, "n 3"]
    """East, north and up from the radar."""
    direction: Float[ArrayLike, "n 3"]
    """Unit vector along the beam, or its mean over a cell."""


class Cells(NamedTuple):
    """Mean velocities of parts of regions."""

    places: Places
    velocity: Float[ArrayLike, " n"]
    """Less the prior mean."""
    error: Float[ArrayLike, " n"]
    """Relative variance of the cell's own error; 0 marks padding."""
    period: Float[ArrayLike, "n region"]
    """What one fold of each region adds to each cell. The best-seen regions come first."""


class Wind(NamedTuple):
    """The posterior of the folds, and of the wind given the most probable ones."""

    fold: Int[Array, " region"]
    probability: Float[Array, " region"]
    """Marginal probability of each region's `fold`."""
    places: Places
    weights: Float[Array, " n"]
    whitener: Float[Array, "n n"]
    variances: Float[Array, " 4"]
    synoptic_sd: Float[Array, ""]


def _terms(a: Places, b: Places, synoptic_sd: Array) -> tuple[Array, Array]:
    """Covariances between places: the fixed part, and three parts of unit variance."""
    (x, y, z), (east, north, up) = (jnp.asarray(part).T[..., None] for part in a)
    (x2, y2, z2), (east2, north2, up2) = (jnp.asarray(part).T[:, None] for part in b)
    across, height = (x - x2) ** 2 + (y - y2) ** 2, (z - z2) ** 2
    along = east * east2 + north * north2

    def matern(horizontal: float, vertical: float) -> Array:
        distance = jnp.sqrt(3 * (across / horizontal**2 + height / vertical**2))
        return (1 + distance) * jnp.exp(-distance)

    def strength(z: Array) -> Array:
        return synoptic_sd * (1 + jnp.clip(z, 0, 10) / 10)

    layers = matern(400.0, 1.2)
    fixed = strength(z) * strength(z2) * along * matern(1500.0, 8.0)
    fixed += _FALL_SD**2 * up * up2 * (1 + layers) / 2
    convection = jnp.exp(-jnp.sqrt(across / 12.0**2 + height / 1.0**2))
    fitted = [along * layers, along * matern(60.0, 2.5), (along + up * up2) * convection]
    return fixed, jnp.stack(fitted)


@jax.jit
def fit_wind(cells: Cells, synoptic_sd: float) -> Wind:
    """Fit the wind's variances, then weigh the folds of all regions together.

    `synoptic_sd` is the prior SD of each component of the wind at the ground.
    """
    with jax.default_matmul_precision("highest"):
        data, period = jnp.asarray(cells.velocity), jnp.asarray(cells.period)
        used = jnp.asarray(cells.error) > 0
        sd = jnp.asarray(synoptic_sd, data.dtype)
        fixed, fitted = _terms(cells.places, cells.places, sd)
        pair = used[:, None] & used
        fixed = jnp.where(pair, fixed, 0) + jnp.diag(jnp.where(used, 0.05, 1).astype(data.dtype))
        parts = jnp.concatenate([jnp.where(pair, fitted, 0), jnp.diag(cells.error)[None]])
        absent = jnp.diag(jnp.where(period.any(axis=0), 0, 1e4).astype(data.dtype))
        typical = jnp.array(_TYPICAL, data.dtype)

        def whiten(variances: Array) -> tuple[Array, Array, Array]:
            root = jnp.linalg.cholesky(fixed + jnp.tensordot(variances, parts, 1))
            whitener = solve_triangular(root, jnp.eye(data.size, dtype=data.dtype), lower=True)
            design = whitener @ period
            return whitener, design, design.T @ design + absent

        def refit(_: int, variances: Array) -> Array:
            # A fixed-point step of restricted maximum likelihood: with the folds left free,
            # only the variation within regions speaks.
            whitener, design, precision = whiten(variances)
            lifted = whitener.T @ design
            free = lifted @ cho_solve((jnp.linalg.cholesky(precision), True), lifted.T)
            projector = whitener.T @ whitener - free
            residual = projector @ data
            seen = variances * ((parts @ residual) @ residual)
            expected = variances * jnp.sum(parts * projector, axis=(1, 2))
            return (variances * seen + _PRIOR_CELLS * typical) / (expected + _PRIOR_CELLS)

        variances = jax.lax.fori_loop(0, _FIT_STEPS, refit, typical)
        whitener, design, precision = whiten(variances)
        fold, probability = fold_posterior(precision, -design.T @ (whitener @ data))
        weights = whitener.T @ (whitener @ (data + period @ fold.astype(data.dtype)))
        return Wind(fold, probability, cells.places, weights, whitener * used, variances, sd)


def fold_posterior(
    precision: Float[Array, "region region"], shift: Float[Array, " region"]
) -> tuple[Int[Array, " region"], Float[Array, " region"]]:
    """The most probable integers n under ``exp(shift n - n precision n / 2)``, with heavy tails.

    The quadratic form is split into one misfit a region, given the regions before it, and each
    is scored as a Student t. A particle filter runs down the regions. It resamples in proportion
    to the square root of the weight, which keeps the unlikely folds that a probability of 0.99
    has to account for. Returns the best particle and the marginal probability of each entry.
    """
    lower = jnp.linalg.cholesky(precision[::-1, ::-1]).T[::-1, ::-1]
    target = solve_triangular(lower.T, shift, lower=False)
    steps = jnp.arange(-_REACH, _REACH + 1, dtype=shift.dtype)
    comb = (jnp.arange(_PARTICLES, dtype=shift.dtype) + 0.5) / _PARTICLES

    def extend(state: tuple[Array, ...], region: Array) -> tuple[tuple[Array, ...], None]:
        folds, weight, score = state
        slope = lower[region, region]
        centre = (target[region] - folds @ lower[region]) / slope
        options = jnp.round(centre)[:, None] + steps
        misfit = slope * (options - centre[:, None])
        gain = -(_DEGREES + 1) / 2 * jnp.log1p(misfit**2 / _DEGREES)
        mass = weight[:, None] * jnp.exp(gain - gain.max())
        mass = (mass / mass.sum()).ravel()
        # Copies of one particle share its weight, so the root is taken of their whole mass.
        total = (score[:, None] + gain).ravel()
        chance = mass * jnp.exp(jnp.minimum((total.max() - total) / 2, 30))
        picks = jnp.searchsorted(jnp.cumsum(chance) / chance.sum(), comb, method="scan_unrolled")
        picks = jnp.minimum(picks, mass.size - 1)
        folds = folds[picks // steps.size].at[:, region].set(options.ravel()[picks])
        weight = mass[picks] / jnp.maximum(chance[picks], 1e-30)
        return (folds, weight / weight.sum(), total[picks] - total.max()), None

    even = jnp.ones(_PARTICLES, shift.dtype)
    start = (jnp.zeros((_PARTICLES, shift.size), shift.dtype), even, 0 * even)
    (folds, weight, score), _ = jax.lax.scan(extend, start, jnp.arange(shift.size))
    best = folds[jnp.argmax(score)]
    return best.astype(jnp.int32), weight @ (folds == best).astype(weight.dtype)


@jax.jit
def predict_wind(wind: Wind, places: Places) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Mean and variance of the radial velocity at `places`, less the prior mean."""

    def covariance(a: Places, b: Places) -> Array:
        fixed, fitted = _terms(a, b, wind.synoptic_sd)
        return fixed + jnp.sum(wind.variances[:3, None, None] * fitted, axis=0)

    def prior(place: Places) -> Array:
        single = jax.tree.map(lambda part: part[None], place)
        return covariance(single, single)[0, 0]

    with jax.default_matmul_precision("highest"):
        cross = covariance(wind.places, places)
        explained = jnp.sum((wind.whitener @ cross) ** 2, axis=0)
        variance = jnp.maximum(jax.vmap(prior)(places) - explained, 0) + wind.variances[3]
        return wind.weights @ cross, variance
