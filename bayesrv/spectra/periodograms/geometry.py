"""All that the PRFs, the FFTs and the grid fix, before any data: what a batch shares."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrv import arguments
from bayesrv.errors import BayesrvError
from bayesrv.solve import jit
from bayesrv.spectra.periodograms import taper
from bayesrv.spectra.periodograms.folding import Blindness, Folding, blindness, folding_matrix
from bayesrv.spectra.periodograms.taper import Leakage


class Geometry(NamedTuple):
    grid: Float[Array, " bin"]
    landing: Float[Array, "sample bin"]
    """Where each bin folds to, leakage apart."""
    folding: Folding
    """The mean periodograms per unit of power in each bin."""
    leakages: tuple[Leakage, ...]
    """One for each PRF; none without a window."""
    blind: Blindness | None
    """None if the PRFs are known to determine the band."""
    prfs: Float[Array, " prf"]

    @property
    def period(self) -> Float[Array, ""]:
        """The span of the grid if that is a whole number of turns at every PRF, else 0."""
        spacing = (self.grid[-1] - self.grid[0]) / (self.grid.size - 1)
        span = spacing * self.grid.size
        miss = span - self.prfs * jnp.round(span / self.prfs)
        return jnp.where(jnp.all(jnp.abs(miss) < 0.1 * spacing), span, 0)


def geometry(sizes: tuple[int, ...], prfs: Any, frequency: Any, window: Any) -> Geometry:
    """Checked, and cached unless an argument is traced."""
    if arguments.traced(prfs):
        prfs = jnp.asarray(prfs)
    if not sizes or np.shape(prfs) != (len(sizes),):
        raise BayesrvError(f"expected a spectrum for each PRF, got {len(sizes)} for {prfs}")
    arguments.require("prfs", prfs, "positive", lambda prf: np.isfinite(prf) & (prf > 0))
    arguments.require_grid("frequency", frequency)
    with jax.ensure_compile_time_eval():
        tapers = [] if window is None else taper.tapers(window, sizes)
    grid = arguments.as_array("frequency", frequency)
    if arguments.traced(prfs, frequency, tapers):
        # The band is at most the sum of the PRFs, which bounds the width of a bin.
        n_lines = taper.LINES * -(-len(sizes) * max(sizes) // grid.size)
        return _build(sizes, n_lines, arguments.as_array("prfs", prfs), grid, tapers)
    keys = (tuple(np.asarray(a, float).tolist()) for a in (prfs, frequency, *tapers))
    return _known(sizes, grid.dtype, *keys)


@partial(jit, static=(0, 1))
def _build(
    sizes: tuple[int, ...], n_lines: int, prfs: Array, grid: Array, tapers: list[Array]
) -> Geometry:
    with jax.default_matmul_precision("highest"):
        landing = folding_matrix(sizes, prfs, grid)
        leakages = tuple(Leakage.of(each, prfs[k], grid, n_lines) for k, each in enumerate(tapers))
        matrix = jnp.concatenate([each.matrix for each in leakages]) if leakages else landing
        return Geometry(grid, landing, Folding(matrix), leakages, blindness(landing, sizes), prfs)


@lru_cache(maxsize=8)
def _known(sizes: tuple[int, ...], dtype: Any, *values: tuple[float, ...]) -> Geometry:
    prfs, grid, *tapers = (np.asarray(each, dtype) for each in values)
    per_bin = (grid[1] - grid[0]) * np.max(np.array(sizes) / prfs)
    n_lines = max(int(np.ceil(taper.LINES * per_bin - 0.01)), 1)
    # Computed at once even while a caller is being traced, so that a warning can be given.
    with jax.core.eval_context():
        found = _build(sizes, n_lines, prfs, grid, tapers)
        return found._replace(
            folding=Folding.known(found.folding.matrix),
            blind=found.blind if found.blind.undetermined.any() else None,
        )
