"""The posteriors under several priors as one density, for a sampler.

The priors have different unknowns, so each is padded to the same number with standard normal ones.
A first coordinate, whose modes lie far apart, says which prior holds. Each mode is given the mass
that its evidence gives it in the fast answer. The size of a second coordinate is the height of a
hidden floor, whose prior is flat up to about the most that the periodograms allow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from bayesrv.posterior import Density
from bayesrv.solve import jit
from bayesrv.spectra.periodograms.log_spline import Fit, Problem
from bayesrv.spectra.periodograms.valley import Valley

_APART = 1000.0
"""SDs between the modes of the first coordinate, which no chain crosses."""


def mixed_density(
    models: Sequence[tuple[Problem, Fit]], weights: Sequence[float], unit: Array, frequency: Any
) -> Density:
    """The mixture of the `models`' posteriors, with the spectrum in multiples of `unit`."""
    size = max(fit.x.size for _, fit in models)
    log_densities, spectra, modes, roots = [], [], [], []
    for k, ((problem, fit), weight) in enumerate(zip(models, weights, strict=True)):
        valley, spare = jit(Valley.of)(problem, fit), size - fit.x.size
        log_mass = jnp.linalg.slogdet(valley.root)[1] - problem.cost(fit.x, fit.stiffness)
        most = problem.ceiling(problem.mean(problem.spectrum(fit.x))).min()
        offset = jnp.log(weight) - log_mass
        log_densities.append(partial(_log_density, valley, fit, k, offset, most))
        spectra.append(partial(_spectrum, valley))
        modes.append(jnp.pad(fit.x, (2, spare)).at[0].set(k * _APART))
        roots.append(block_diag(jnp.eye(2), valley.root, jnp.eye(spare)))

    def switch(branches: Sequence[Callable[[Array], Array]], x: Array) -> Array:
        return jax.lax.switch(jnp.round(x[0] / _APART).astype(int), branches, x)

    return Density(
        log_density=partial(switch, log_densities),
        modes=jnp.stack(modes),
        roots=jnp.stack(roots),
        variables=lambda x: {"spectrum": unit * switch(spectra, x)},
        axes={"spectrum": ("frequency", frequency)},
    )


def _unpack(valley: Valley, x: Array) -> tuple[Array, Array]:
    """The problem's unknowns, and the height of the floor."""
    shift = jnp.abs(x[1]) * valley.floor
    return valley.follow(x[2 : 2 + valley.mode.size] + shift[:-1]), shift[-1]


def _log_density(valley: Valley, fit: Fit, k: int, offset: Array, most: Array, x: Array) -> Array:
    problem, (own, floor), padding = valley.problem, _unpack(valley, x), x[2 + fit.x.size :]
    floored = problem._replace(noise=problem.noise + floor * problem.matrix.sum(axis=1))
    idle = (x[0] - k * _APART) ** 2 + padding @ padding + 3 * (floor / most) ** 2
    return offset - floored.cost(own, fit.stiffness) - 0.5 * idle


def _spectrum(valley: Valley, x: Array) -> Array:
    own, floor = _unpack(valley, x)
    return valley.problem.spectrum(own) + floor
