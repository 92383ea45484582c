"""Folds in the core of a vortex, where neighbours may differ by more than the Nyquist velocity.

Continuity alone would flatten such a core. But its velocity steepens smoothly towards the
centre, so the folds of its gates are chosen together for the least curvature (a thin plate).
"""

import numpy as np
from scipy import ndimage

from bayesrv.aliases.field.integers import Ties, fold_posterior
from bayesrv.aliases.spatial.folds import Unfolded
from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.aliases.spatial.local import Local
from bayesrv.compiling import jit

_LEAST_GATES, _MOST_GATES, _MOST_CORES = 9, 96, 8
_REACH = 10
# No vortex is as smooth as a thin plate, so none of its gates is ever called certain.
_MOST_PROBABLE = 0.98
# Where the best folds still bend the field by this share of the period, the gates do not resolve
# the core, and a stronger, smaller vortex may look the same. Its gates are at most so probable.
_UNRESOLVED, _MOST_PROBABLE_UNRESOLVED = 2 / 3, 0.9
_SECOND_DIFFERENCES = (
    {(-1, 0): 1.0, (0, 0): -2.0, (1, 0): 1.0},
    {(0, -1): 1.0, (0, 0): -2.0, (0, 1): 1.0},
    {(0, 0): 2**0.5, (0, 1): -(2**0.5), (1, 0): -(2**0.5), (1, 1): 2**0.5},
)
_solve = jit(fold_posterior, tuned=False)


def unfold_cores(
    grid: Grid, local: Local, unfolded: Unfolded, period: float, tied: np.ndarray | None
) -> None:
    """Revise `unfolded` in place around each vortex."""
    for row, gate in _centres(grid, local, period):
        if tied is not None and not tied[row, gate]:
            continue
        rows = np.arange(row - _REACH, row + _REACH + 1)
        rows = rows % grid.shape[0] if grid.closed else rows[(rows >= 0) & (rows < grid.shape[0])]
        gates = np.arange(max(gate - _REACH, 0), min(gate + _REACH + 1, grid.shape[1]))
        window = np.ix_(rows, gates)
        valid, field = local.coherent[window], unfolded.field[window]
        roughness = ndimage.gaussian_filter(local.roughness[window], 1) * valid
        free = np.argsort(-roughness, axis=None)[: min(_MOST_GATES, valid.sum() // 2)]
        # The rim comes first, as it is the best tied to the gates that stay fixed.
        free = free[::-1]
        fold, probability = _thin_plate(field, valid, free, period)
        at_row, at_gate = np.unravel_index(free, field.shape)
        index = rows[at_row], gates[at_gate]
        shared = np.quantile(unfolded.probability[window][valid], 0.9)
        field.flat[free] += period * fold
        is_resolved = _sharpest_bend(field, valid).flat[free] < _UNRESOLVED * period
        ceiling = np.where(is_resolved, _MOST_PROBABLE, _MOST_PROBABLE_UNRESOLVED)
        steep = local.roughness[index] > (period / 12) ** 2
        index = index[0][steep], index[1][steep]
        unfolded.field[index] += period * fold[steep]
        unfolded.probability[index] = shared * np.minimum(probability, ceiling)[steep]
        unfolded.pinned[index] = True


def _centres(grid: Grid, local: Local, period: float) -> list[tuple[int, ...]]:
    """The roughest gate of each steep patch whose slopes persist, as those of noise do not."""
    steep = local.coherent & (local.roughness > min(period / 8, 4.0) ** 2)
    if steep.sum() < _LEAST_GATES:
        return []
    agreement = np.zeros(grid.shape, np.float32)
    for rows, gates in ((1, 0), (0, 1)):
        both = local.coherent & grid.shifted(local.coherent, rows, gates)
        slope = both * wrap(grid.shifted(local.velocity, rows, gates) - local.velocity, period)
        slope = np.sign(slope) * (np.abs(slope) < period / 4)
        agreement += slope * grid.shifted(slope, -rows, -gates)
    agreement = grid.total(agreement, 9) / (2 * 9**2)
    label, count = ndimage.label(steep)
    patch = label[steep]
    size = np.bincount(patch, minlength=count + 1)
    score = np.bincount(patch, agreement[steep], count + 1) / np.maximum(size, 1)
    best = [i for i in np.argsort(-score) if size[i] >= _LEAST_GATES and score[i] > 0.08]
    where = np.argwhere(steep)
    return [
        tuple(where[np.argmax(local.roughness[steep] * (patch == i))]) for i in best[:_MOST_CORES]
    ]


def _sharpest_bend(field: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The greatest second difference at or next to each gate."""
    known = np.where(valid, field, np.nan)
    bends = [ndimage.correlate1d(known, [1, -2, 1], axis, mode="nearest") for axis in (0, 1)]
    return ndimage.maximum_filter(np.nan_to_num(np.abs(bends)).max(axis=0), 3)


def _thin_plate(
    field: np.ndarray, valid: np.ndarray, free: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Folds of the gates `free` that bend `field` least, and their probabilities."""
    number = np.pad(
        np.where(valid, np.arange(field.size).reshape(field.shape), -1), 1, constant_values=-1
    )
    blocks = []
    for stencil in _SECOND_DIFFERENCES:
        taps = np.stack([np.roll(number, (-i, -j), (0, 1)).ravel() for i, j in stencil], axis=1)
        taps = taps[(taps >= 0).all(axis=1)]
        block = np.zeros((len(taps), field.size), np.float32)
        np.put_along_axis(block, taps, np.array(list(stencil.values())), axis=1)
        blocks.append(block)
    bend = np.concatenate(blocks) / (0.3 * period)
    design = np.zeros((len(bend), _MOST_GATES), np.float32)
    design[:, : free.size] = period * bend[:, free]
    ridge = np.where(np.arange(_MOST_GATES) < free.size, 0.01, 1e4).astype(np.float32)
    precision, shift = design.T @ design + np.diag(ridge), -design.T @ (bend @ field.ravel())
    fold, probability = _solve(precision, shift, 0 * ridge, Ties(0 * precision, 0 * precision))
    return np.asarray(fold)[: free.size], np.asarray(probability)[: free.size]
