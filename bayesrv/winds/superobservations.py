"""Means over blocks of gates, with errors that count the correlation between the gates.

The mean of a block's n gates, whose errors have the SDs s, has the variance

    sum over i, j of s[i] s[j] (c + (1 - c) rho[i, j]) / n**2.

The correlation rho comes from shared samples, and is measured in the sweep (`correlation`). The
share c is that of a stated error which the gates do not show in their scatter, and so must have in
common: an error of navigation, say, or of a smooth fit. A field that states no error has that of
its scatter.
"""

from typing import NamedTuple

import numpy as np

from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.moments.gate.priors import NEPER
from bayesrv.winds.correlation import Correlations, error_correlations
from bayesrv.winds.scatter import apparent_errors, scaled_by_scatter

_CALIBRATED = 0.7
"""A stated variance whose 90% interval covers 95% is too large by the inverse of this. Only a
larger gap between it and the scatter shows a common error."""


class Blocks(NamedTuple):
    """A sweep's rows and gates in groups. The last group of either may be incomplete."""

    rows: np.ndarray
    """(block, ray): the rows of each block, then -1."""
    gates: int

    @classmethod
    def of(cls, grid: Grid, rays: int, gates: int) -> "Blocks":
        """Blocks of so many `rays` and `gates`. None reaches across a gap in the scan."""
        rows = np.flatnonzero(grid.ray >= 0)
        rays, runs = min(rays, rows.size), np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        padded = [np.pad(run, (0, -run.size % rays), constant_values=-1) for run in runs]
        return cls(np.concatenate(padded).reshape(-1, rays), min(gates, grid.shape[1]))

    def split(self, values: np.ndarray) -> np.ndarray:
        """(row, gate) to (row block, gate block, ray, gate), with NaN for what is missing."""
        padding = (0, 1), (0, -values.shape[1] % self.gates)
        values = np.pad(values, padding, constant_values=np.nan)[self.rows]
        return values.reshape(*self.rows.shape, -1, self.gates).transpose(0, 2, 1, 3)


class Superobservations(NamedTuple):
    """Arrays are (row block, gate block)."""

    mean: np.ndarray
    sd: np.ndarray
    spread: np.ndarray
    """The SD of the gates' values."""
    n_gates: np.ndarray


def superobservations(
    grid: Grid,
    blocks: Blocks,
    values: np.ndarray,
    sd: np.ndarray | None,
    *,
    period: float = 0.0,
    is_power: bool = False,
) -> Superobservations:
    """Average `values` (row, gate), whose errors are `sd` if that is known.

    Values with a `period` are averaged on the circle, and a power in dB in linear units.
    """
    is_stated = sd is not None
    sd, correlations, common = _errors(grid, values, sd, period)
    parts = blocks.split(values)
    known = np.isfinite(parts)
    count, sd = known.sum(axis=(2, 3)), np.where(known, blocks.split(sd), 0)
    if period:
        turns = block_mean(np.exp(parts * np.complex64(2j * np.pi / period)))
        middle = (np.angle(turns) * (period / (2 * np.pi)))[..., None, None]
        unwrapped = middle + wrap(parts - middle, period)
        mean = _on_their_turn(block_mean(unwrapped), block_mean(parts), values, period)
        parts = unwrapped
    else:
        mean = block_mean(parts)
    scatter = block_mean((parts - block_mean(parts)[..., None, None]) ** 2)
    spread = np.sqrt(scatter * count / np.where(count > 1, count - 1, np.nan))

    weight, bias = known / np.maximum(count, 1)[..., None, None], 0.0
    if is_power:
        # Powers are taken relative to the mean in dB, so that none overflows.
        linear = np.exp(NEPER * (parts - mean[..., None, None]).astype(float))
        gain = block_mean(linear)
        mean, weight = (
            mean + np.log(gain) / NEPER,
            weight * np.nan_to_num(linear / gain[..., None, None]),
        )
    if is_power and is_stated:
        # A measured power is unbiased in linear units, but one with an SD in dB may be so in dB.
        bias = NEPER / 2 * np.sum(weight * sd**2, axis=(2, 3)) * (1 - 1 / np.maximum(count, 1))
    variance = _variance(weight * sd, correlations, common) + bias**2
    return Superobservations(mean, np.where(count > 0, np.sqrt(variance), np.nan), spread, count)


def block_mean(parts: np.ndarray) -> np.ndarray:
    """The mean of what is known in each block of `Blocks.split`."""
    known = np.isfinite(parts)
    count = known.sum(axis=(2, 3))
    total = np.where(known, parts, 0).sum(axis=(2, 3))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _errors(
    grid: Grid, values: np.ndarray, stated: np.ndarray | None, period: float
) -> tuple[np.ndarray, Correlations, float]:
    """Each gate's SD, the correlations of the errors that it shows, and their common share."""
    correlations = error_correlations(grid, values, period)
    apparent = apparent_errors(grid, values, correlations, period)
    if stated is not None:
        usable = np.isfinite(apparent) & (stated > 0)
        shown = np.mean(apparent[usable] / stated[usable]) ** 2 if usable.any() else 1.0
        return stated, correlations, max(1 - float(shown) / _CALIBRATED, 0.0)
    if not np.any(apparent > 0):
        return np.full(grid.shape, np.nan), correlations, 0.0
    usual = np.full(grid.shape, np.nanmean(apparent), np.float32)
    return scaled_by_scatter(grid, apparent, usual), correlations, 0.0


def _variance(errors: np.ndarray, correlations: Correlations, common: float) -> np.ndarray:
    """Of the sum of each block's `errors`, which are SDs."""
    lags = (np.subtract.outer(np.arange(n), np.arange(n)) for n in errors.shape[2:])
    across, along = (axis.at(lag) for axis, lag in zip(correlations, lags, strict=True))
    shown = np.sum(errors * (across @ errors @ along), axis=(2, 3))
    return (1 - common) * shown + common * errors.sum(axis=(2, 3)) ** 2


def _on_their_turn(
    mean: np.ndarray, plain: np.ndarray, values: np.ndarray, period: float
) -> np.ndarray:
    """The `mean` in the interval that holds `values`; if they are unwrapped, near `plain`."""
    low, high = np.nanmin(values), np.nanmax(values)
    start = 0.0 if low >= 0 else -period / 2
    if low < start - period / 50 or high > start + period * 1.02:
        return plain + wrap(mean - plain, period)
    return start + (mean - start) % period
