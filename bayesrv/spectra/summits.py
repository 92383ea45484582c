"""The peak finder: which local maxima of a spectrum are separate peaks, and where they part.

A summit is a peak of its own if the dip towards every higher one is deeper than its error.
Neighbouring peaks part at the lowest bin between them. The functions take NumPy or JAX arrays,
with any leading axes. To search a circle, turn it first so that its ends lie in a valley.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

_DIP = 1.5
"""SDs by which a peak must stand over the dip towards any higher one."""
_DEEP = 0.2
"""The error of a narrow peak's height is mostly that of its width, which is no doubt that it is
there. So a dip to this share of the height always counts."""


class Summits(NamedTuple):
    """The highest local maxima, in order of height."""

    index: Int[Any, "*batch summit"]
    distinct: Bool[Any, "*batch summit"]
    """Whether it is a peak of its own."""
    basin: Bool[Any, "*batch summit bin"]
    """The bins between the valleys that part it from the distinct summits on either side."""


def highest(values: Float[Any, "*batch n"], count: int) -> tuple[Any, Any]:
    """Heights and indices of the `count` highest local maxima; -inf where there are too few."""
    xp = values.__array_namespace__()
    padded = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)], constant_values=-np.inf)
    summit = (values > padded[..., :-2]) & (values >= padded[..., 2:])
    heights = xp.where(summit, values, -np.inf)
    if xp is not np:
        tops, index = jax.lax.top_k(heights, count)
        return tops, index
    order = np.argsort(-heights, axis=-1, kind="stable")[..., :count]
    return np.take_along_axis(heights, order, axis=-1), order


def find_summits(
    height: Float[Any, "*batch bin"], root: Float[Any, "*batch bin factor"], count: int
) -> Summits:
    """The `count` highest summits of a spectrum whose covariance is ``root @ root.T``."""
    xp, size = height.__array_namespace__(), height.shape[-1]
    tops, index = highest(height, min(count, size))
    bins, at, level = xp.arange(size), index[..., None], height[..., None, :]

    def valleys(walls: Any) -> list[tuple[Any, Any]]:
        """To the left and right: the lowest bin before the nearest wall, and if there is a wall."""
        left = xp.max(xp.where(walls & (bins < at), bins, -1), axis=-1, keepdims=True)
        right = xp.min(xp.where(walls & (bins > at), bins, size), axis=-1, keepdims=True)
        spans = (bins > left) & (bins <= at), (bins >= at) & (bins < right)
        return [
            (xp.argmin(xp.where(span, level, np.inf), axis=-1), walled[..., 0])
            for span, walled in zip(spans, (left >= 0, right < size), strict=True)
        ]

    distinct = xp.isfinite(tops)
    top = xp.take_along_axis(height, index, axis=-1)
    for lowest, walled in valleys(level > top[..., None]):
        upper, lower = (xp.take_along_axis(root, k[..., None], axis=-2) for k in (index, lowest))
        limit = xp.maximum(top - _DIP * xp.linalg.norm(upper - lower, axis=-1), _DEEP * top)
        distinct &= ~walled | (xp.take_along_axis(height, lowest, axis=-1) < limit)

    peaks = xp.any((bins == at) & distinct[..., None], axis=-2, keepdims=True)
    (left, left_walled), (right, right_walled) = valleys(peaks)
    first, last = xp.where(left_walled, left + 1, 0), xp.where(right_walled, right, size)
    return Summits(index, distinct, (bins >= first[..., None]) & (bins <= last[..., None]))
