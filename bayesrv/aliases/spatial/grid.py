"""A sweep laid out so that neighbours in space are neighbours in the array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesrv.aliases.field.gates import HALO
from bayesrv.aliases.field.process import Places
from bayesrv.radar.platform import beam_vector

_TILE = (64, 128)
_EFFECTIVE_EARTH_KM = 4 / 3 * 6371
# Clutter grows rarer by a factor e over this height.
_CLUTTER_KM = 3.0
# A beam that moves by less than this many radians stares. The air drifts through it by about so
# many km from one ray to the next: 10 m/s for 2 s.
_STARING, _DRIFT_KM = 0.035, 0.02
# An airborne radar's pulse is taken to be this long, and its beam twice so many radians wide.
_PULSE_KM, _HALF_BEAM = 0.15, np.radians(1.0)


@dataclass(frozen=True)
class Grid:
    """Rows are rays in order of angle, with blank rows where the scan has a gap."""

    ray: np.ndarray
    """The ray of each row; -1 for a blank."""
    azimuth: np.ndarray
    elevation: np.ndarray
    range: np.ndarray
    closed: bool
    """The last row is next to the first."""
    step: float
    """Degrees between rows."""
    origin: np.ndarray | None = None
    """(row, 3): where a moving radar is, in km east and north of a site and above the ground."""

    @classmethod
    def of(
        cls,
        azimuth: np.ndarray,
        elevation: np.ndarray,
        range: np.ndarray,
        origin: np.ndarray | None = None,
    ) -> "Grid":
        """Arrange rays, given in degrees and in any order, with gates at `range` in m.

        The rays of a moving radar, which have an `origin`, are given in the order of time.
        """
        azimuth, elevation = (_filled(angles) for angles in (azimuth, elevation))
        order, closed = (_order_at_rest if origin is None else _order_in_motion)(azimuth, elevation)
        beams = beam_vector(azimuth[order], elevation[order])
        steps = np.degrees(np.linalg.norm(np.diff(beams, axis=0), axis=1))
        step = float(np.quantile(steps, 0.75, method="lower")) if steps.size else 0.0
        breaks = np.flatnonzero(steps > max(2.5 * step, 3.0)) + 1
        ray = np.insert(order, np.repeat(breaks, HALO), -1)
        near = np.insert(order, np.repeat(breaks, HALO), np.repeat(order[breaks], HALO))
        origin = None if origin is None else origin[near]
        ranges = np.asarray(range, float)
        return cls(ray, azimuth[near], elevation[near], ranges, closed, step, origin)

    @property
    def shape(self) -> tuple[int, int]:
        return self.ray.size, self.range.size

    @property
    def spacing(self) -> float:
        """Metres between gates."""
        return float(np.median(np.abs(np.diff(self.range)))) if self.range.size > 1 else 250.0

    @cached_property
    def is_staring(self) -> bool:
        """Whether the beam stays within a few degrees, so that the rows follow time."""
        return bool(np.ptp(beam_vector(self.azimuth, self.elevation), axis=0).max() < _STARING)

    @property
    def is_vertical(self) -> bool:
        """Whether the beam stares straight up or down."""
        return self.is_staring and bool(np.abs(np.cos(np.radians(self.elevation))).max() < _STARING)

    @cached_property
    def height(self) -> np.ndarray:
        """(row, gate): km above a radar at rest, or above the ground under one that moves."""
        km, sine = self.range / 1000, np.sin(np.radians(self.elevation))[:, None]
        height = sine * km + (1 - sine**2) * km**2 / (2 * _EFFECTIVE_EARTH_KM)
        return (height if self.origin is None else height + self.origin[:, 2:]).astype(np.float32)

    @cached_property
    def clutter_profile(self) -> np.ndarray:
        """(row, gate): how common ground clutter is, against its rate at the ground."""
        return np.exp(-np.maximum(self.height, 0) / _CLUTTER_KM)

    @cached_property
    def surface(self) -> np.ndarray:
        """The probability that an aircraft's gate (row, gate) holds the echo of the surface.

        It is 1 under the surface, and a half where the beam or the pulse touches it.
        """
        if self.origin is None or self.origin[:, 2].max() < _PULSE_KM:
            return np.zeros((1, 1), np.float32)
        level = np.abs(np.cos(np.radians(self.elevation)))[:, None]
        touches = self.height < _PULSE_KM + _HALF_BEAM * level * self.range / 1000
        return np.where(self.height < 0, 1, touches / 2).astype(np.float32)

    def arrange(self, values: np.ndarray, blank: float = 0.0) -> np.ndarray:
        """(..., ray, gate) to (..., row, gate), in single precision."""
        rows = np.take(values, self.ray, axis=-2).astype(np.float32, copy=False)
        rows[..., self.ray < 0, :] = blank
        return rows

    def restore(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `arrange`."""
        return np.take(rows, np.argsort(self.ray)[np.sum(self.ray < 0) :], axis=-2)

    def shifted(self, values: np.ndarray, rows: int, gates: int, blank: float = 0) -> np.ndarray:
        """The values at (row + rows, gate + gates); `blank` beyond the sweep."""
        return self._window(values, rows, gates, self.shape, blank)

    def second_difference(self, values: np.ndarray, rows: int, gates: int) -> np.ndarray:
        """Over steps of so many `rows` and `gates`; NaN where it reaches beyond the sweep."""
        before, after = (self.shifted(values, k * rows, k * gates, np.nan) for k in (-1, 1))
        return before + after - 2 * values

    def _window(
        self, values: np.ndarray, row: int, gate: int, size: Sequence[int], blank: float = 0
    ) -> np.ndarray:
        """A copy of the block of this `size` whose corner is at (row, gate)."""
        window = np.full((*values.shape[:-2], *size), blank, values.dtype)
        n_rows, n_gates = self.shape
        left, right = max(gate, 0), min(gate + size[1], n_gates)
        for start in (row + n_rows, row, row - n_rows) if self.closed else (row,):
            top, bottom = max(start, 0), min(start + size[0], n_rows)
            if top < bottom and left < right:
                part = values[..., top:bottom, left:right]
                window[..., top - start : bottom - start, left - gate : right - gate] = part
        return window

    def total(self, values: np.ndarray, size: int) -> np.ndarray:
        """Sums over windows of `size` rows by `size` gates; `size` is odd."""
        half, (n_rows, n_gates) = size // 2, self.shape
        values = values.astype(np.float32, copy=False)
        if self.closed and n_rows < size:
            padded = np.pad(np.pad(values, ((half, half), (0, 0)), "wrap"), ((0, 0), (half, half)))
        else:
            padded = self._window(values, -half, -half, (n_rows + size - 1, n_gates + size - 1))
        return _running_sum(_running_sum(padded, size).T, size).T

    def tiled(
        self,
        kernel: Callable[..., object],
        arrays: Sequence[np.ndarray],
        wanted: np.ndarray,
        out: np.ndarray,
    ) -> np.ndarray:
        """Fill `out` from `kernel`, on each tile that has a `wanted` gate.

        Tiles have one size, so that sweeps of all sizes share the compiled kernel.
        """
        height, width = _TILE
        arrays = [array.astype(np.float32, copy=False) for array in arrays]
        n_rows, n_gates = self.shape
        size = (n_rows + -n_rows % height + 2 * HALO, n_gates + -n_gates % width + 2 * HALO)
        padded = [self._window(array, -HALO, -HALO, size) for array in arrays]
        pending = []
        for row in range(0, n_rows, height):
            for gate in range(0, n_gates, width):
                inner = np.s_[..., row : row + height, gate : gate + width]
                outer = np.s_[..., row : row + height + 2 * HALO, gate : gate + width + 2 * HALO]
                if wanted[inner].any():
                    pending.append((out[inner], kernel(*(array[outer] for array in padded))))
        for target, result in pending:
            target[...] = np.asarray(result)[..., : target.shape[-2], : target.shape[-1]]
        return out

    def places(self, row: np.ndarray, gate: np.ndarray) -> Places:
        """Position in km, on the four-thirds earth, and direction of the beam at these gates."""
        direction = beam_vector(self.azimuth, self.elevation)[row]
        position = direction * (self.range[gate, None] / 1000)
        position[:, 2] += (position[:, 0] ** 2 + position[:, 1] ** 2) / (2 * _EFFECTIVE_EARTH_KM)
        if self.origin is not None:
            position += self.origin[row]
        if self.is_staring:
            position[:, 0] += _DRIFT_KM * row
        return Places(position, direction)


def _order_at_rest(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rays by the angle that moves, and whether they close a circle."""
    order, closed = np.arange(azimuth.size), False
    around = np.argsort(azimuth % 360, kind="stable")
    gaps = np.diff(azimuth[around] % 360, append=azimuth[around[0]] % 360 + 360)
    turned = (360 - gaps.max()) * np.abs(np.cos(np.radians(np.median(elevation))))
    if np.ptp(elevation) > max(turned, 1.0):
        order = np.argsort(elevation, kind="stable")
    elif turned > 1.0 and np.median(elevation) < 88:
        closed = azimuth.size > 2 * HALO and gaps.max() < 2.5 * np.quantile(gaps, 0.75)
        order = around if closed else np.roll(around, -1 - np.argmax(gaps))
    return order, bool(closed)


def _order_in_motion(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rays as they were taken; or by their angle about the axis of the scan, if the times do
    not bring neighbours together."""
    beams = beam_vector(azimuth, elevation)
    axes = np.linalg.eigh(np.cov(beams.T))[1] if len(beams) > 2 else np.eye(3)
    orders = np.arange(len(beams)), np.argsort(np.arctan2(*(beams @ axes[:, 1:]).T), kind="stable")
    steps = [np.linalg.norm(beams[x] - beams[np.roll(x, 1)], axis=1) for x in orders]
    is_shuffled = bool(np.ptp(beams, axis=0).max() > 1 and steps[0].sum() > 4 * steps[1].sum())
    order, step = orders[is_shuffled], steps[is_shuffled]
    if is_shuffled:
        order, step = (np.roll(x, -step.argmax()) for x in (order, step))
    return order, bool(step.sum() > np.pi and step[0] < 2.5 * np.quantile(step, 0.75))


def _running_sum(values: np.ndarray, size: int) -> np.ndarray:
    """Sums of `size` rows on end, from those of 1, 2, 4 and so on. No rounding error builds up."""
    n_sums = len(values) - size + 1
    total, done, width = values[:n_sums], 1, 1
    while done < size:
        values, width = values[:-width] + values[width:], 2 * width
        if size & width:
            total, done = total + values[done : done + n_sums], done + width
    return total


def _filled(angles: np.ndarray) -> np.ndarray:
    """Angles with each missing one taken from the next ray that has one."""
    angles = np.asarray(angles, float)
    known = np.flatnonzero(np.isfinite(angles))
    if not known.size:
        return np.zeros_like(angles)
    return angles[known[np.minimum(np.searchsorted(known, np.arange(angles.size)), known.size - 1)]]


def wrap(difference: np.ndarray, period: float) -> np.ndarray:
    """`difference` folded into half a period either side of zero; as it is for a period of 0."""
    return difference - period * np.round(difference / period) if period else difference
