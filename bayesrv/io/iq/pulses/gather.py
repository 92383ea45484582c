"""Gather a stream of pulses into rays, and rays into sweeps, by where the antenna points."""

import math

import numpy as np

from bayesrv.io.iq.cutting import FEWEST_PULSES
from bayesrv.io.iq.pulses import blocks
from bayesrv.io.iq.pulses.clock import cycle_length
from bayesrv.limits import MAX_PULSES
from bayesrv.radar.echo import fold

_HELD = 0.3
"""Degrees by which the angle that a sweep holds may wander."""
_FEWEST_RAYS = 5
_FLICKER = 0.1
"""Share by which a ray's count may seem to differ: two steps of a 13-bit encoder in one degree."""
_OTHER_CUT = 1.55
"""A mean interval that changes by this factor starts a sweep; dual PRF changes by 3/2 at most."""


def ray_sizes(
    time: np.ndarray,
    azimuth: np.ndarray,
    elevation: np.ndarray,
    width: float,
    dwell: int,
    period: int,
    count: int | None,
) -> list[int]:
    """The number of pulses in each ray of one unbroken run on one schedule.

    A ray ends when the antenna has turned by `width` degrees, jumps or reverses, or, for a fixed
    antenna, after `dwell` pulses. Its length is rounded to whole cycles of the intervals and of
    whatever else repeats in `period` pulses, so that rays share a schedule. Batch cycles and the
    blocks of dual PRF are kept whole. With `count`, every ray has that many pulses.
    """
    if count or time.size < FEWEST_PULSES:
        return np.diff(np.arange(0, time.size, count or FEWEST_PULSES), append=time.size).tolist()
    cycle = math.lcm(cycle_length(np.diff(time[:2048])) or 1, period)
    found = blocks.find_blocks(time)
    batches = blocks.batch_edges(found)
    edges = blocks.prf_edges(found) if batches is None else batches
    usual = 0.0 if edges is None else float(np.median(np.diff(edges, append=time.size)))
    reach = int(min(blocks.LONGEST_DWELL * max(width, 1), MAX_PULSES // 2))
    steady = _steady_count(azimuth, elevation, width)
    sizes: list[int] = []
    start, last = 0, None
    while start < time.size:
        ahead = slice(start, start + reach + 1)
        turn = _turn(azimuth[ahead], elevation[ahead], width)
        if turn is None:
            near_end = last is not None and start + reach >= time.size
            turn = last if last and near_end else dwell, 0.0
        wanted, jump = turn
        whole_batches = batches is not None and jump <= 2 * width
        if edges is not None and (
            whole_batches or (not jump and usual / 1.5 <= wanted < 1.5 * usual)
        ):
            size = _to_edge(edges, start, max(round(wanted / usual), 1), time.size)
            last = wanted
        elif jump:
            size = last = max(wanted, FEWEST_PULSES)
        else:
            # A steady antenna keeps its count, though its encoder flickers.
            if abs(wanted - steady) <= _FLICKER * steady:
                size = _whole_cycles(steady, cycle)
            else:
                size = last if last and abs(wanted - last) <= 1 else _whole_cycles(wanted, cycle)
            size = last = max(size, FEWEST_PULSES)
        sizes.append(min(size, time.size - start))
        start += sizes[-1]
    return sizes


def _steady_count(azimuth: np.ndarray, elevation: np.ndarray, width: float) -> int:
    """The pulses in which the antenna turns by `width` at its usual speed; 0 if it is fixed."""
    lag = min(azimuth.size // 4, blocks.LONGEST_DWELL // 2)
    turned = np.hypot(*(angle[lag:] - angle[:-lag] for angle in (azimuth, elevation)))
    middle = np.sort(turned)[turned.size // 2]
    speed = turned[np.abs(turned - middle) <= _FLICKER * middle].mean() / lag
    return round(width / speed) if speed * MAX_PULSES > width else 0


def _to_edge(edges: np.ndarray, start: int, count: int, end: int) -> int:
    """Pulses from `start` over `count` edges, or to the next if `start` is at none."""
    following = int(np.searchsorted(edges, start, side="right"))
    if following and edges[following - 1] == start:
        following += count - 1
    return min((int(edges[following]) if following < edges.size else end) - start, MAX_PULSES)


def _whole_cycles(size: int, cycle: int) -> int:
    return size if cycle > 1.5 * size else cycle * max(round(size / cycle), 1)


def _turn(azimuth: np.ndarray, elevation: np.ndarray, width: float) -> tuple[int, float] | None:
    """The pulses until the antenna has turned by `width`, jumps or reverses; and any jump."""
    across, up = fold(azimuth - azimuth[0], 180), elevation - elevation[0]
    turned, steps = np.hypot(across, up)[1:], np.hypot(fold(np.diff(across), 180), np.diff(up))
    pulses = np.arange(1, azimuth.size)
    jumps = (steps > width / 4) & (steps * (pulses - 1) > 5 * (turned - steps))
    ends = (jumps | (turned * (1 + 0.5 / pulses) >= width)) & (pulses >= FEWEST_PULSES)
    returned = np.maximum.accumulate(turned) - turned > width / 3
    if returned.any() and not ends[: returned.argmax() + 1].any():
        return int(pulses[turned[: returned.argmax()].argmax()]) + 1, width
    if not ends.any():
        return None
    return int(pulses[ends.argmax()]), float((jumps * steps)[ends.argmax()])


def new_cuts(stretch: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Whether each ray starts another part of a split cut, given its stretch and mean interval."""
    _, first, counts = np.unique(stretch, return_index=True, return_counts=True)
    pace = (np.add.reduceat(interval, first) / counts)[counts > 1]
    starts = np.zeros(stretch.size, bool)
    starts[first[counts > 1][1:]] = np.abs(np.diff(np.log(pace))) > np.log(_OTHER_CUT)
    return starts


def new_sweeps(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Whether each ray starts a sweep, after a full turn, a reversal or a new held angle."""
    scanned, held = (np.unwrap(angle, period=360) for angle in (azimuth, elevation))
    if np.abs(np.diff(held)).sum() > np.abs(np.diff(scanned)).sum():
        scanned, held = held, scanned
    steps = np.diff(scanned, prepend=scanned[0])
    usual = np.median(np.abs(steps))
    starts = np.zeros(scanned.size, bool)
    first = 0
    for ray in range(1, scanned.size - _FEWEST_RAYS + 1):
        turned = scanned[ray - 1] - scanned[first]
        if (
            abs(held[ray] - held[first]) > _HELD
            or abs(turned + steps[ray]) >= 360 - usual / 2
            or (abs(turned) > 1 and steps[ray] * np.sign(turned) < -max(0.3 * usual, 0.1))
        ):
            # Rays taken on the way to the next held angle join the sweep that follows.
            starts[ray] = ray - first >= _FEWEST_RAYS
            first = ray
    return starts
