"""Which pulses of a schedule leave in each polarisation."""

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.radar.schedule import Schedule


def channel_pulses(schedule: Schedule, polarisation: str) -> tuple[np.ndarray, np.ndarray]:
    """(pulse,) whether each sends H, and V. Alternation starts with H, and runs on each carrier."""
    if polarisation == "simultaneous":
        every = np.ones(schedule.times.size, bool)
        return every, every
    if polarisation != "alternating":
        raise BayesrvError(
            f"unknown polarisation {polarisation!r}; use 'single', 'simultaneous' or 'alternating'"
        )
    earlier = np.tril(schedule.frequency[:, None] == schedule.frequency, -1).sum(axis=1)
    return earlier % 2 == 0, earlier % 2 == 1
