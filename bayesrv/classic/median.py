"""Correction of false dealiasing by an SQI-weighted median (Cho 2005, section 3c)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesrv.classic.pri_blocks import MultiPri
from bayesrv.errors import BayesrvError


def correct_false_dealiasing(sweep: MultiPri, *, size: int = 3, wrap: bool = False) -> np.ndarray:
    """Of each gate's first choice, second choice and raw velocity, the nearest to the median.

    Args:
        sweep: from `multi_pri`, on (..., ray, gate).
        size: the median is over `size` x `size` gates, each weighted by its SQI.
        wrap: whether the last ray lies next to the first.
    """
    if sweep.velocity.ndim < 2:
        raise BayesrvError(f"expected velocities (..., ray, gate), got {sweep.velocity.shape}")
    if size < 1 or size % 2 == 0:
        raise BayesrvError(f"the size of the median must be odd and positive, got {size}")

    def neighbours(field: np.ndarray) -> np.ndarray:
        batch, edge = [(0, 0)] * (field.ndim - 2), (size // 2, size // 2)
        field = np.pad(field, [*batch, edge, (0, 0)], mode="wrap" if wrap else "constant")
        windows = sliding_window_view(np.pad(field, [*batch, (0, 0), edge]), (size, size), (-2, -1))
        return windows.reshape(*sweep.velocity.shape, size * size)

    values = neighbours(sweep.velocity)
    weights = neighbours(np.where(np.isnan(sweep.velocity + sweep.sqi), 0, sweep.sqi))
    order = np.argsort(values, axis=-1)
    running = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    middle = np.argmax(running >= running[..., -1:] / 2, axis=-1)[..., None]
    median = np.take_along_axis(values, np.take_along_axis(order, middle, axis=-1), axis=-1)

    choices = np.stack([sweep.velocity, sweep.second, sweep.raw], axis=-1)
    nearest = np.nan_to_num(np.abs(choices - median), nan=np.inf).argmin(axis=-1)
    return np.take_along_axis(choices, nearest[..., None], axis=-1)[..., 0]
