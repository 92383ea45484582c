"""The pulses of a file's rays, gathered anew: some left out, or cut into rays of a given length."""

from typing import NamedTuple

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq.contents import NOT_RECORDED, Cube
from bayesrv.limits import MAX_PULSES

FEWEST_PULSES = 4
"""Fewer pulses than this, left over at the end of a run, make no ray."""
_PIECE_SAMPLES = 2**22
"""Rays of the file are read together up to this many samples."""
_SHORTEST_PAUSE = 16
"""An interval is a pause if a new ray, and at least this many usual intervals, would fit in it."""


class Picks(NamedTuple):
    """Where in the file each (ray, pulse) of the new rays comes from."""

    ray: np.ndarray
    pulse: np.ndarray
    """-1 for none."""

    @classmethod
    def within(cls, n_rays: int, pulse: np.ndarray) -> "Picks":
        """The same rays, with other pulses."""
        return cls(*np.broadcast_arrays(np.arange(n_rays)[:, None], pulse))

    def of(self, values: np.ndarray, padding: float = np.nan) -> np.ndarray:
        """`values` (ray, pulse) of the file, for the new rays."""
        return np.where(self.pulse >= 0, values[self.ray, self.pulse], padding)

    def samples(self, cube: Cube) -> Cube:
        """The samples of the new rays, still unread."""
        step = max(_PIECE_SAMPLES // (cube.shape[1] * cube.shape[2]), 1)

        def read(rays: slice, pulses: slice) -> np.ndarray:
            ray, pulse = self.ray[rays, pulses], self.pulse[rays, pulses]
            samples = np.full((*pulse.shape, cube.shape[2]), NOT_RECORDED, np.complex64)
            for piece in np.unique(ray[pulse >= 0] // step):
                here = (pulse >= 0) & (ray // step == piece)
                index = ray[here], pulse[here]
                spans = [slice(int(i.min()), int(i.max()) + 1) for i in index]
                stored = cube.read(*spans)
                samples[here] = stored[index[0] - spans[0].start, index[1] - spans[1].start]
            return samples

        together = cube.stored_together
        if together > 1:
            together = max(together * len(self.pulse) // cube.shape[0], 1)
        return Cube((*self.pulse.shape, cube.shape[2]), read, together, cube.full_scale)


def check_count(count: int | None) -> int | None:
    """`count` as a number of pulses in a ray."""
    if count is not None and count not in range(2, MAX_PULSES + 1):
        raise BayesrvError(f"a ray must have 2 to {MAX_PULSES} pulses, got {count!r}")
    return None if count is None else int(count)


def new_rays(times: np.ndarray, kept: np.ndarray, count: int | None, joinable: np.ndarray) -> Picks:
    """Rays of the pulses that are `kept`, `count` at a time or else as the file has them.

    Each ray of the file is cut on its own, and anew after a pause. Only if `count` is more than
    any of them holds do rays that are `joinable` to the one before, and follow it without a pause,
    make one series.
    """
    kept = kept & np.isfinite(times)
    ray, pulse = np.nonzero(kept)
    breaks = np.diff(ray) != 0
    steps = np.diff(times[kept])
    if count and (within := steps[~breaks & (steps > 0)]).size:
        pause = max(count, _SHORTEST_PAUSE) * np.median(within)
        if count > kept.sum(axis=1).max():
            breaks &= ~(joinable[ray[1:]] & (steps < 1.5 * within.max()))
        breaks |= steps > pause
    starts = np.flatnonzero(np.concatenate([[True], breaks]))
    place = np.arange(ray.size) - np.repeat(starts, np.diff(starts, append=ray.size))
    first = np.flatnonzero((place % count if count else place) == 0)
    sizes = np.diff(first, append=ray.size)
    whole = sizes >= (min(FEWEST_PULSES, count) if count else 2)
    if not whole.any():
        raise BayesrvError("holds too few pulses for a ray")
    index, sent = padded(first[whole], sizes[whole])
    return Picks(ray[index], np.where(sent, pulse[index], -1))


def padded(first: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(ray, pulse) the places of runs that start at `first`, and which of them are not padding."""
    sent = np.arange(sizes.max()) < sizes[:, None]
    return first[:, None] + np.arange(sizes.max()) * sent, sent


def carriers(frequency: np.ndarray, picks: Picks) -> np.ndarray:
    """The carrier (pulse,) of the new rays, which must all use the same ones in the same order."""
    each = np.where(picks.pulse >= 0, frequency[picks.pulse], np.nan)
    if (np.nanmin(each, axis=0) != np.nanmax(each, axis=0)).any():
        raise BayesrvError("the rays would differ in their carriers: cut whole cycles of them")
    return np.nanmax(each, axis=0)


def mean_angle(degrees: np.ndarray) -> np.ndarray:
    """The mean direction of each row of (ray, pulse), in which NaN is padding."""
    mean = np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(degrees)), axis=1)))
    return np.where(np.isnan(degrees).all(axis=1), np.nan, mean.round(6))


def interpolated(values: np.ndarray, known: np.ndarray, *, angle: bool = True) -> np.ndarray:
    """The series `values`, drawn through those that are `known`. An `angle` is unwrapped."""
    through = np.unwrap(values[known], period=360) if angle else values[known]
    return np.interp(np.arange(values.size), np.flatnonzero(known), through)
