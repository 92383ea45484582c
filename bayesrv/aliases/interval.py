"""What the velocities of a sweep show of the interval into which they were folded.

Folded velocities fill their interval up to a hard edge at each end, and neighbours jump from one
edge to the other. A wind that has not folded thins out toward its extremes, or reaches them far
apart.
"""

from typing import NamedTuple

import numpy as np

# So many gates at each edge, and jumps between the edges, are taken as more than chance.
_LEAST_COUNT = 8
# The width of an edge, and the tolerance of a jump, as shares of the whole span.
_EDGE, _JUMP = 0.025, 0.125
# With fewer rays in a circle, a wind at the Nyquist velocity changes by over two tolerances from
# one to the next, so that a jump between them shows no fold.
_LEAST_RAYS = 12
# Among uniform noise, jumps of the whole span are a quarter as common as jumps of half of it.
_NOISE_RATIO = 0.25


class Interval(NamedTuple):
    """Velocities are in m/s."""

    fastest: float
    """The greatest speed, but for a few wild gates."""
    half_span: float
    """Half the distance between the edges: the Nyquist velocity, if the data fill it."""
    step: float
    """How far `half_span` may be off, if the data fill the interval: the spacing of the stored
    values at the edges, or more where neighbours are far apart."""
    filled: bool
    """Both edges are hard, with at least as many jumps between them as noise would make."""
    folded: bool
    """Those jumps outnumber the ones of half their size, so they lie on lines of folding."""


def interval_of(velocity: np.ndarray) -> Interval:
    """Look at `velocity` (row, gate), which is NaN where there is no echo."""
    values = velocity[np.isfinite(velocity)]
    wild = min(values.size // 2000, _LEAST_COUNT)
    if values.size < 2:
        return Interval(float(np.abs(values).max(initial=0)), 0.0, 0.0, False, False)
    ends = np.partition(values, (wild, values.size - 1 - wild))
    low, high = float(ends[wild]), float(ends[-1 - wild])
    span, fastest = high - low, max(-low, high)
    # The true extremes are the better ends, unless they stand apart.
    least, most = float(values.min()), float(values.max())
    if most - least < (1 + _EDGE) * span:
        low, high, span = least, most, most - least
    depths = (np.abs(values - end) / max(span, 1e-9) for end in (low, high))
    # Gates beyond an edge must be far fewer than those at it.
    least_count = _LEAST_COUNT * (1 + np.sum((values < low) | (values > high)))
    hard = all(
        np.sum(depth < _EDGE) >= max(least_count, 0.15 * np.sum(depth < 3 * _EDGE))
        for depth in depths
    )
    if not hard or not span:
        return Interval(fastest, span / 2, 0.0, False, False)
    whole = _count_jumps(velocity, span, _JUMP * span)
    half = _count_jumps(velocity, span / 2, _JUMP * span / 4)
    filled = whole >= max(_LEAST_COUNT, 0.5 * _NOISE_RATIO * half)
    (up, step), (down, _) = _edge(values, high, span), _edge(-values, -low, span)
    half_span = (up + down) / 2
    if filled and (bridged := _bridged_span(velocity, span) / 2) > half_span:
        # The gates either side of a fold stop short of the edges, by an amount that is not exact.
        half_span, step = bridged, max(step, bridged - half_span)
    return Interval(fastest, half_span, step, filled, filled and whole > half)


def _bridged_span(velocity: np.ndarray, span: float) -> float:
    """The size of the jumps at folds, plus what the wind itself changes by across them.

    Where rays are far apart, no gate need lie near an edge. The change across a jump is taken as
    the mean of the steps before and after it. It is 0 if the data fold along the rays too, as noise
    does, since they then reach the edges.
    """
    if np.sum(np.abs(np.diff(velocity, axis=1)) > (1 - _JUMP) * span) >= _LEAST_COUNT:
        return 0.0
    steps = np.diff(velocity, axis=0)
    before, jump, after = steps[:-2], steps[1:-1], steps[2:]
    at_fold = np.abs(jump) > (1 - _JUMP) * span
    at_fold &= np.maximum(np.abs(before), np.abs(after)) < span / 2
    return float(np.median(np.abs(jump - (before + after) / 2)[at_fold])) if at_fold.any() else 0.0


def _edge(values: np.ndarray, top: float, span: float) -> tuple[float, float]:
    """Where the values ended before they were rounded, and the step that they were rounded to."""
    near = values[(values <= top) & (values > top - _JUMP * span)]
    levels, counts = np.unique(near, return_counts=True)
    if levels.size < 2 or counts[-2] < _LEAST_COUNT:
        return top, 0.0
    step = float(levels[-1] - levels[-2])
    if step > _JUMP * span / 2:
        return top, 0.0
    # The last level holds the share of a step that lies within the edge.
    return top + step * (min(counts[-1] / counts[-2], 1.0) - 0.5), step


def has_jumps(velocity: np.ndarray, size: float) -> bool:
    """Whether neighbours differ by `size` far more often than by somewhat less."""
    at, below = (_count_jumps(velocity, share * size, _JUMP * size) for share in (1, 1 - 2 * _JUMP))
    return at > _LEAST_COUNT + 2 * below


def _count_jumps(velocity: np.ndarray, size: float, tolerance: float) -> int:
    axes = (0, 1) if len(velocity) >= _LEAST_RAYS else (1,)
    jumps = (np.abs(np.diff(velocity, axis=axis)) for axis in axes)
    return sum(int(np.sum(np.abs(jump - size) < tolerance)) for jump in jumps)
