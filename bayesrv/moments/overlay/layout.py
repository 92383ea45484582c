"""Where each range's echoes lie among a ray's samples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayesrv.radar.echo import delay_to_range
from bayesrv.radar.schedule import Schedule
from bayesrv.radar.trips import extend, landing

_ON_THE_GATE = 0.02
"""Smaller slips come from rounding in the file, not from the radar."""
_FEWEST_CYCLES = 8


class Links(NamedTuple):
    """Each pair of a range and a gate in which its echo is sampled after a later pulse."""

    gate: np.ndarray
    number: np.ndarray
    """(range, pulse) the link of each echo; -1 for none."""
    samples: csr_array
    """(link, pulse * gate) 1 for those samples."""
    ranges: csr_array
    """(range, link) 1 for each range's own."""

    def summed(self, values: np.ndarray) -> np.ndarray:
        """(ray, link) sums of `values` (ray, pulse, gate) over the samples of each link."""
        return _product(self.samples, values)

    def by_range(self, values: np.ndarray) -> np.ndarray:
        """(ray, range) sums of `values` (ray, link)."""
        return _product(self.ranges, values)


class Layout(NamedTuple):
    """Arrays on (range, pulse), by the pulse that made the echo."""

    ranges: np.ndarray
    """(range,) metres."""
    pulse: np.ndarray
    """The pulse after which it is sampled."""
    gate: np.ndarray
    """The gate in which it is sampled; -1 if in none."""
    own: np.ndarray
    """Whether it arrives before the next pulse."""
    slip: np.ndarray
    """Gates by which the sample misses the range."""
    trip: np.ndarray
    """(range,) ranges with the same number share no sample."""
    folded: np.ndarray
    """(range,) whether any of its echoes is sampled after a later pulse."""
    even: bool
    """Whether each range meets several others in turn, all through the dwell, on whole gates."""
    incidence: csr_array
    """(range, pulse * gate) 1 for each sample that holds the range's echo."""
    links: Links

    @property
    def folds_onto(self) -> np.ndarray:
        """(range,) the farthest gate in which it is sampled after a later pulse; -1 for none."""
        return np.where(self.own, -1, self.gate).max(axis=1)

    def latest(self, chosen: np.ndarray) -> int:
        """The most pulses by which an echo of the `chosen` (ray, range) arrives late."""
        late = (self.pulse - np.arange(self.pulse.shape[1])) * (self.gate >= 0)
        return int(late[chosen.any(axis=0)].max(initial=0))

    def heard(self, values: np.ndarray) -> np.ndarray:
        """(ray, range) sums of `values` (ray, pulse, gate) over the samples of each range."""
        return _product(self.incidence, values)

    def landed(self, chosen: np.ndarray) -> np.ndarray:
        """(ray, pulse, gate) the samples in which a `chosen` (ray, range) lands from afar."""
        counts = _product(self.links.samples.T, _product(self.links.ranges.T, chosen))
        return counts.reshape(len(chosen), self.pulse.shape[1], -1) > 0


def make_layout(schedule: Schedule, gates: np.ndarray, n_ranges: int) -> Layout:
    """The layout of `n_ranges` ranges that start with `gates` (m) and go on at their spacing."""
    return _make_layout(schedule, gates.astype(float).tobytes(), n_ranges)


@lru_cache(maxsize=8)
def _make_layout(schedule: Schedule, gate_bytes: bytes, n_ranges: int) -> Layout:
    gates = np.frombuffer(gate_bytes)
    ranges = extend(gates, n_ranges)
    pulse, gate = (index.T for index in landing(schedule, gates, ranges))
    sent = delay_to_range(schedule.times)
    step = spacing(gates)
    slip = np.where(gate >= 0, gates[gate] + sent[pulse] - sent - ranges[:, None], 0) / step
    nearest = max(np.floor(schedule.unambiguous_range / step + 0.4), 1)
    landed = gate >= 0
    own = landed & (pulse == np.arange(sent.size))
    cells = np.nonzero(landed)[0], (pulse * gates.size + gate)[landed]
    slip = np.where(np.abs(slip) > _ON_THE_GATE, slip, 0).astype(np.float32)
    steps, half = schedule.intervals[:-1], sent.size // 2
    cycles = range(1, sent.size // _FEWEST_CYCLES + 1)
    cyclic = any(np.allclose(steps[n:], steps[:-n], rtol=1e-3) for n in cycles)
    # On one PRT two ranges share every sample, and their exact joint likelihood is within reach.
    varied = not np.allclose(steps, steps[0], rtol=1e-3)
    slips = np.ma.array(slip[:, :half], mask=~landed[:, :half])
    late = (landed & ~own)[landed]
    pairs, link = np.unique(cells[0][late] * gates.size + gate[landed][late], return_inverse=True)
    index = np.full(gate.shape, -1, np.int32)
    index[landed & ~own] = link
    links = Links(
        pairs % gates.size,
        index,
        _ones(link, cells[1][late], (pairs.size, sent.size * gates.size)),
        _ones(pairs // gates.size, np.arange(pairs.size), (n_ranges, pairs.size)),
    )
    return Layout(
        even=bool(cyclic and varied and not (slips.ptp(axis=1) > _ON_THE_GATE).any()),
        ranges=ranges,
        pulse=pulse,
        gate=gate,
        own=own,
        slip=slip,
        trip=(np.arange(n_ranges) // nearest).astype(int),
        folded=(landed & ~own).any(axis=1),
        incidence=_ones(*cells, (n_ranges, sent.size * gates.size)),
        links=links,
    )


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(rows.size, np.float32), (rows, columns)), shape=shape)


def _product(matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """Of `matrix` with each ray's flattened `values`."""
    return (matrix @ values.reshape(len(values), -1).T.astype(np.float32)).T


def spacing(gates: np.ndarray) -> float:
    """Metres between the last gate and the ranges that follow it."""
    return float(np.diff(extend(gates, gates.size + 1)[-2:])[0])


def is_coded(phases: np.ndarray, lag: int) -> np.ndarray:
    """(ray,) whether the transmit phases scramble an echo that arrives `lag` pulses late."""
    bend = np.diff(phases[:, lag:] - phases[:, :-lag], axis=1)
    return np.abs(np.exp(1j * bend).mean(axis=1)) < 0.99
