"""The mean wind of one layer over a disc, from the mean radial velocities y of its cells.

    y = H m + f + e

The wind is a constant m, whose part along the beams is H m, plus the Gaussian process f of
`aliases.field.process`: shear, eddies and the fall speed. Each cell also has an error e of its own.
What is wanted is m plus the mean of f over the disc. Its posterior is that of universal kriging,
and is found for each of a grid of variances together with their evidence.

Least squares takes thousands of gates as independent, so its errors are far too small wherever the
echo does not surround the radar. Here an eddy in a gap, or across the beams, stays unknown.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from bayesrv.aliases.field.process import TYPICAL, Places, covariance_terms
from bayesrv.solve import jit

VARIANCES = np.array(
    list(
        itertools.product(4.0 ** np.arange(-3, 2), 4.0 ** np.arange(-3, 2), 6.0 ** np.arange(-2, 2))
    )
) * np.array(TYPICAL[1:])
"""(trial, 3): those of the mesoscale, of convection and of a cell's own error that are tried."""
_WIND_SD = 30.0
"""Prior SD, m/s, of each component of the constant wind."""
_REGION_KM = 40.0
"""Cells this near each other are likely to share the doubt about their fold."""
_DISC_POINTS = 128


class LayerCells(NamedTuple):
    """Arrays have one size for all layers, so that they share the compiled code."""

    places: Places
    velocity: Float[ArrayLike, " cell"]
    """Less the prior mean of the fall speed's part."""
    error: Float[ArrayLike, " cell"]
    """Relative variance of the cell's own error; 0 marks a cell without data."""
    fold_sd: Float[ArrayLike, " cell"]
    """The SD that doubt about its fold adds, m/s."""


class Trials(NamedTuple):
    """The posterior of (u, v) under each of `VARIANCES`."""

    log_evidence: Float[Array, " trial"]
    mean: Float[Array, "trial 2"]
    covariance: Float[Array, "trial 2 2"]


def _fit_layer(cells: LayerCells, centre: Float[Array, " 3"], radius: Float[Array, ""]) -> Trials:
    """The disc has this `centre` and `radius`, in km."""
    used = jnp.asarray(cells.error) > 0
    velocity = jnp.asarray(cells.velocity)
    position, direction = map(jnp.asarray, cells.places)
    disc = _disc(centre, radius)

    def by_component(term: Array) -> Array:
        return term.reshape(*term.shape[:-1], 2, _DISC_POINTS).mean(axis=-1)

    # The constant stands for the synoptic term, whose large variance would cost precision.
    among = jax.tree.map(
        lambda x: x * used * used[:, None], covariance_terms(cells.places, cells.places, 0)
    )
    across = jax.tree.map(
        lambda x: by_component(x) * used[:, None], covariance_terms(cells.places, disc, 0)
    )
    within = jax.tree.map(
        lambda x: by_component(by_component(x).T), covariance_terms(disc, disc, 0)
    )
    apart = jnp.linalg.norm(position[:, None] - position, axis=-1)
    fold_sd = jnp.asarray(cells.fold_sd)
    folds = jnp.outer(fold_sd, fold_sd) * jnp.exp(-apart / _REGION_KM)
    beams, eye = direction[:, :2] * used[:, None], jnp.eye(2, dtype=velocity.dtype)

    def krige(variances: Array) -> Trials:
        eddies, own = (TYPICAL[0], variances[0], variances[1]), variances[2] * cells.error
        root = jnp.linalg.cholesky(among.total(*eddies) + folds + jnp.diag(jnp.where(used, own, 1)))
        columns = jnp.column_stack([velocity, beams, across.total(*eddies)])
        data, design, cross = jnp.split(solve_triangular(root, columns, lower=True), [1, 3], axis=1)
        precision = design.T @ design + eye / _WIND_SD**2
        spread = jnp.linalg.inv(precision)
        constant = spread @ design.T @ data
        residual, left = data - design @ constant, eye - cross.T @ design
        misfit = jnp.sum(residual**2) + jnp.sum(constant**2) / _WIND_SD**2
        volume = jnp.log(jnp.diag(root)).sum() + jnp.log(jnp.linalg.det(precision)) / 2
        covariance = within.total(*eddies) - cross.T @ cross + left @ spread @ left.T
        return Trials(-misfit / 2 - volume, (constant + cross.T @ residual)[:, 0], covariance)

    with jax.default_matmul_precision("highest"):
        return jax.lax.map(krige, jnp.asarray(VARIANCES, velocity.dtype))


fit_layer = jit(_fit_layer)


def _disc(centre: Array, radius: Array) -> Places:
    """Points spread evenly over the disc in a spiral, looking east and then north."""
    count = np.arange(_DISC_POINTS) + 0.5
    seeds = np.sqrt(count / _DISC_POINTS) * np.exp(1j * np.pi * (3 - 5**0.5) * count)
    unit = np.tile(np.column_stack([seeds.real, seeds.imag, 0 * count]), (2, 1))
    looks = np.repeat(np.eye(2, 3), _DISC_POINTS, axis=0)
    return Places(centre + radius * unit.astype(centre.dtype), looks.astype(centre.dtype))
