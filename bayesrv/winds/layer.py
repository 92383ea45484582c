"""The mean wind of one layer over a disc, from the mean radial velocities y of its cells.

    y = H m + f + e

The wind is a linear field m, whose part along the beams is H m, plus the Gaussian process f of
`aliases.field.process`: shear, eddies and the fall speed. Within a disc, the linear field is what
that process's synoptic term comes to. Each cell also has an error e of its own. What is wanted is
the mean of both over the disc. Its posterior is that of universal kriging, and is found for each of
a grid of variances together with their evidence.

Least squares takes thousands of gates as independent, so its errors are far too small wherever the
echo does not surround the radar. Here an eddy in a gap, or across the beams, stays unknown.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Float

from bayesrv.aliases.field.process import TYPICAL, Places, covariance_terms
from bayesrv.compiling import jit

_LOCAL = TYPICAL[1:] * np.array(
    list(
        itertools.product(4.0 ** np.arange(-3, 2), 4.0 ** np.arange(-3, 2), 6.0 ** np.arange(-2, 2))
    )
)
_GRADIENTS = np.array([0.01, 0.05, 0.25])
"""SDs of the wind's gradients in m/s a km, from those of a calm day to those of a typhoon."""
VARIANCES = np.repeat(_LOCAL, _GRADIENTS.size, axis=0)
"""(trial, 3): those of the mesoscale, of convection and of a cell's own error that are tried, each
with every gradient."""
_WIND_SD = 30.0
"""Prior SD, m/s, of each component of the constant wind."""
FALL_MARGIN = 2.0
"""The prior SD of the fall speed is widened so many times, since its error would bias a sector."""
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

    # The synoptic term itself is left out, since its large variance would cost precision.
    among = jax.tree.map(
        lambda x: x * used * used[:, None], covariance_terms(cells.places, cells.places, 0)
    )
    across = jax.tree.map(
        lambda x: by_component(x) * used[:, None], covariance_terms(cells.places, disc, 0)
    )
    within = jax.tree.map(
        lambda x: by_component(by_component(x).T), covariance_terms(disc, disc, 0)
    )
    among = among._replace(fixed=FALL_MARGIN**2 * among.fixed)
    apart = jnp.linalg.norm(position[:, None] - position, axis=-1)
    fold_sd = jnp.asarray(cells.fold_sd)
    folds = jnp.outer(fold_sd, fold_sd) * jnp.exp(-apart / _REGION_KM)
    # The linear field is its value at the centre, and its change from there to the edge.
    level, offset = direction[:, :2] * used[:, None], (position - centre)[:, :2] / radius
    beams = jnp.column_stack([level, level * offset[:, :1], level * offset[:, 1:]])
    at_centre = jnp.eye(2, 6, dtype=velocity.dtype)

    def krige(variances: Array) -> Trials:
        eddies, own = (TYPICAL[0], variances[0], variances[1]), variances[2] * cells.error
        root = jnp.linalg.cholesky(among.total(*eddies) + folds + jnp.diag(jnp.where(used, own, 1)))
        columns = jnp.column_stack([velocity, beams, across.total(*eddies)])
        data, design, cross = jnp.split(solve_triangular(root, columns, lower=True), [1, 7], axis=1)
        left = at_centre - cross.T @ design

        def with_gradient(gradient: Array) -> Trials:
            prior_sd = jnp.where(jnp.arange(6) < 2, _WIND_SD, gradient * radius)
            precision = design.T @ design + jnp.diag(prior_sd**-2)
            lower = jnp.linalg.cholesky(precision)
            linear = cho_solve((lower, True), design.T @ data)
            residual = data - design @ linear
            misfit = jnp.sum(residual**2) + jnp.sum((linear[:, 0] / prior_sd) ** 2)
            volume = jnp.log(jnp.diag(root)).sum() + jnp.log(jnp.diag(lower) * prior_sd).sum()
            unseen = within.total(*eddies) - cross.T @ cross
            covariance = unseen + left @ cho_solve((lower, True), left.T)
            return Trials(-misfit / 2 - volume, (linear[:2] + cross.T @ residual)[:, 0], covariance)

        return jax.lax.map(with_gradient, jnp.asarray(_GRADIENTS, velocity.dtype))

    with jax.default_matmul_precision("highest"):
        trials = jax.lax.map(krige, jnp.asarray(_LOCAL, velocity.dtype))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trials)


fit_layer = jit(_fit_layer)


def _disc(centre: Array, radius: Array) -> Places:
    """Points spread evenly over the disc in a spiral, looking east and then north."""
    count = np.arange(_DISC_POINTS) + 0.5
    seeds = np.sqrt(count / _DISC_POINTS) * np.exp(1j * np.pi * (3 - 5**0.5) * count)
    unit = np.tile(np.column_stack([seeds.real, seeds.imag, 0 * count]), (2, 1))
    looks = np.repeat(np.eye(2, 3), _DISC_POINTS, axis=0)
    return Places(centre + radius * unit.astype(centre.dtype), looks.astype(centre.dtype))
