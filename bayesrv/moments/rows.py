"""The rows of NumPy arrays that have the gates first, and of tuples of them."""

from typing import Any

import jax
import numpy as np

from bayesrv.moments.gate import AnyArray


def take(tree: Any, index: Any) -> Any:
    """The rows `index` of every array in `tree`."""
    return jax.tree.map(lambda array: array[index], tree)


def put(tree: Any, index: Any, rows: Any) -> None:
    """Write `rows` into the rows `index` of every array in `tree`."""
    jax.tree.map(lambda array, new: array.__setitem__(index, new), tree, rows)


def replaced(tree: Any, index: Any, rows: Any) -> Any:
    """A copy of `tree` with those `rows`."""
    copy = jax.tree.map(np.array, tree)
    put(copy, index, rows)
    return copy


def in_parts(index: np.ndarray, size: int) -> list[np.ndarray]:
    """`index` in parts of at most `size`, none of them empty."""
    return [index[start : start + size] for start in range(0, index.size, size)]


def by_gaps(recorded: AnyArray) -> list[np.ndarray]:
    """Indices of the gates that miss the same pulses, the largest group first."""
    if len(recorded) and (recorded == recorded[0]).all():
        return [np.arange(len(recorded))]
    keys = np.ascontiguousarray(np.packbits(recorded > 0, axis=1))
    _, pattern = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_inverse=True)
    groups = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
    return sorted((group for group in groups if group.size), key=len, reverse=True)
