"""The spatial model at the scale of regions: a wind field, and the fold of each region.

The wind is the Gaussian process of `process`, whose variances are fitted to the volume. The data
are mean velocities of cells, each known up to the fold of its region. Since the cells are
correlated, a large region does not count as many independent gates, and an echo seen over a narrow
sector stays uncertain however large it is.

Lengths are in km and velocities in m/s. Arrays are padded to fixed sizes, so that every volume
runs the same compiled code.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrv.aliases.field.integers import DEGREES, Ties, fold_posterior
from bayesrv.aliases.field.process import TYPICAL, Places, covariance_terms
from bayesrv.compiling import jit

_PRIOR_CELLS = 4.0
_FIT_STEPS = 3
_OUTLIER = 2.5
_STRAY_VARIANCE = 8.0


class Cells(NamedTuple):
    """Mean velocities of parts of regions."""

    places: Places
    velocity: Float[ArrayLike, " n"]
    """Less the prior mean."""
    error: Float[ArrayLike, " n"]
    """Relative variance of the cell's own error; 0 marks padding."""
    vigour: Float[ArrayLike, " n"]
    """Relative strength of convection, which goes with the roughness of the echo."""
    period: Float[ArrayLike, "n region"]
    """What one fold of each region adds to each cell. The best-seen regions come first."""
    stray: Float[ArrayLike, " region"]
    """Odds that a region is not carried by the wind: birds, clutter or a second trip."""
    front: Float[ArrayLike, " region"]
    """From 0 to 1: how far a rough place in the region may be a front."""


class Wind(NamedTuple):
    """The posterior of the folds, and of the wind given the most probable ones."""

    fold: Int[Array, " region"]
    probability: Float[Array, " region"]
    """Marginal probability of each region's `fold`."""
    places: Places
    vigour: Float[Array, " n"]
    weights: Float[Array, " n"]
    whitener: Float[Array, "n n"]
    variances: Float[Array, " 4"]
    synoptic_sd: Float[Array, ""]


@partial(jit, tuned=False)
def fit_wind(cells: Cells, ties: Ties, synoptic_sd: float, own_sd: float, temper: float) -> Wind:
    """Fit the wind's variances, then weigh the folds of all regions together.

    `synoptic_sd` is the prior SD of each component of the wind at the ground, and `own_sd` that
    of the wind which a region behind a front has to itself. See `fitted.TEMPER` for `temper`.
    """
    with jax.default_matmul_precision("highest"):
        data, period = jnp.asarray(cells.velocity), jnp.asarray(cells.period)
        used = jnp.asarray(cells.error) > 0
        sd = jnp.asarray(synoptic_sd, data.dtype)
        fixed, layers, mesoscale, convection = covariance_terms(cells.places, cells.places, sd)
        pair = used[:, None] & used
        fixed = jnp.where(pair, fixed, 0) + jnp.diag(jnp.where(used, 0.05, 1).astype(data.dtype))
        # A region that may be a stray has an error of its own, or it would mislead the others.
        member = (period != 0).astype(data.dtype)
        fixed += (member * _STRAY_VARIANCE * jnp.sqrt(cells.stray)) @ member.T
        # Behind a front there is other air, with a wind of its own.
        level = jnp.asarray(cells.places.direction)[:, :2]
        fixed += own_sd**2 * ((member * cells.front) @ member.T) * (level @ level.T)
        vigour = jnp.asarray(cells.vigour)
        convection *= vigour[:, None] * vigour
        fitted = jnp.where(pair, jnp.stack([layers, mesoscale, convection]), 0)
        absent = jnp.diag(jnp.where(period.any(axis=0), 0, 1e4).astype(data.dtype))
        typical = jnp.array(TYPICAL, data.dtype)

        def whiten(variances: Array, error: Array) -> tuple[Array, Array, Array]:
            covariance = fixed + jnp.diag(variances[3] * error)
            covariance += sum(variances[i] * fitted[i] for i in range(3))
            root = jnp.linalg.cholesky(covariance)
            whitener = solve_triangular(root, jnp.eye(data.size, dtype=data.dtype), lower=True)
            design = whitener @ period
            return whitener, design, design.T @ design + absent

        def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # A fixed-point step of restricted maximum likelihood: with the folds left free,
            # only the variation within regions speaks.
            variances, error = state
            whitener, design, precision = whiten(variances, error)
            lifted = whitener.T @ design
            free = lifted @ cho_solve((jnp.linalg.cholesky(precision), True), lifted.T)
            projector = whitener.T @ whitener - free
            residual, sharpness = projector @ data, jnp.diag(projector)
            seen = jnp.append((fitted @ residual) @ residual, error @ residual**2)
            expected = jnp.append(jnp.sum(fitted * projector, axis=(1, 2)), error @ sharpness)
            variances = (variances**2 * seen + _PRIOR_CELLS * typical) / (
                variances * expected + _PRIOR_CELLS
            )
            # A cell far from what all the others predict for it is clutter or a bad merger.
            sharpness = jnp.maximum(sharpness, 1e-3)
            excess = (residual / sharpness) ** 2 - _OUTLIER**2 / sharpness
            return variances, error + used * jnp.maximum(excess, 0) / variances[3]

        start = typical, jnp.asarray(cells.error)
        variances, error = jax.lax.fori_loop(0, _FIT_STEPS, refit, start)
        whitener, design, precision = whiten(variances, error)
        # Where the wind's own eddies approach a fold in size, one front can mislead many regions
        # at once, so their evidence is tempered.
        eddies = (variances[1] + 8 * variances[2]) * jnp.sum(level**2) / jnp.maximum(used.sum(), 1)
        temperature = 1 + (temper * eddies / jnp.maximum(period.max(), 1) ** 2) ** 2
        shift = -design.T @ (whitener @ data)
        # The heavy tails are the wind's. Fall speeds are bounded, so steep beams have light ones.
        steepest = jnp.max(member * jnp.asarray(cells.places.direction)[:, 2:] ** 2, axis=0)
        degrees = DEGREES / jnp.maximum(1 - steepest, 0.1)
        fold, probability = fold_posterior(
            precision, shift, jnp.asarray(cells.stray), ties, temperature, degrees
        )
        weights = whitener.T @ (whitener @ (data + period @ fold.astype(data.dtype)))
        return Wind(
            fold, probability, cells.places, vigour, weights, whitener * used, variances, sd
        )


@partial(jit, tuned=False)
def predict_wind(wind: Wind, places: Places) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Mean and variance of the radial velocity at `places`, less the prior mean."""

    def covariance(a: Places, b: Places, vigour: ArrayLike = 1.0) -> Array:
        layers, mesoscale, convection, _ = wind.variances
        return covariance_terms(a, b, wind.synoptic_sd).total(
            layers, mesoscale, convection * vigour
        )

    def prior(place: Places) -> Array:
        single = jax.tree.map(lambda part: part[None], place)
        return covariance(single, single)[0, 0]

    with jax.default_matmul_precision("highest"):
        cross = covariance(wind.places, places, wind.vigour[:, None])
        explained = jnp.sum((wind.whitener @ cross) ** 2, axis=0)
        variance = jnp.maximum(jax.vmap(prior)(places) - explained, 0) + wind.variances[3]
        return wind.weights @ cross, variance
