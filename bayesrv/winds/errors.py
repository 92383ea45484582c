"""The SD of an archived velocity.

    SD**2 = max(scale**2 expected**2, step**2 / 12)

`expected` is the SD that the file states, or else that of pulse pair. The scale comes from the
scatter of the velocities around the gate, and `step` is that of their packing, whose rounding is
part of that scatter. A velocity that is probably not the air's says nothing of the air within its
alias, so its SD tends to that of a value anywhere in the Nyquist interval.
"""

import numpy as np

from bayesrv.aliases.spatial.grid import Grid
from bayesrv.winds.correlation import error_correlations
from bayesrv.winds.scatter import apparent_errors, scaled_by_scatter


def velocity_sd(
    grid: Grid, velocity: np.ndarray, air: np.ndarray, expected: np.ndarray, nyquist: float
) -> np.ndarray:
    """The SD (row, gate) of the unfolded `velocity`, which is the `air`'s with that probability."""
    is_air = air > 0.5
    # Differences are folded, so that a gate at a wrong alias does not raise the scatter.
    good, period = np.where(is_air, velocity, np.float32("nan")), 2 * nyquist
    apparent = apparent_errors(grid, good, error_correlations(grid, good, period), period)
    variance = scaled_by_scatter(grid, apparent, expected) ** 2
    variance = np.where(is_air, variance, air * variance + (1 - air) * np.float32(nyquist**2 / 3))
    return np.sqrt(variance)


def packing_sd(measured: np.ndarray) -> float:
    """The SD of the rounding of `measured` values, from the usual step between their levels."""
    known = measured[np.isfinite(measured)]
    levels = np.unique(known[:: known.size // 20_000 + 1])
    # Only where levels recur is their spacing that of the packing.
    if levels.size < 2 or levels.size > min(known.size, 20_000) / 4:
        return 0.0
    return float(np.quantile(np.diff(levels), 0.25, method="lower")) / 12**0.5
