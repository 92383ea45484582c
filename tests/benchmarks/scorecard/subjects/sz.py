"""The weak trip of SZ(8/64), at 15 dB and 3 m/s wide; first in half of the rays, else second."""

import numpy as np

import bayesrv
from bayesrv import simulate
from tests.benchmarks.scorecard.subjects._gates import gate_figures, joined, misses
from tests.scenes import C
from tests.wind_fields import fold

RAYS, GATES = 25, 21
"""The last gate of a trip falls on the next pulse, and is not scored."""


def weak_trip(under, width, trip):
    schedule = bayesrv.load_model("sz864").schedule
    nyquist, is_weak = schedule.unambiguous_velocity, np.arange(2 * GATES) // GATES == trip
    ranges = C * schedule.intervals[0] / 2 / GATES * np.arange(1, 2 * GATES + 1)
    velocity = np.random.default_rng(trip).uniform(-nyquist, nyquist, (RAYS, ranges.size))
    echo = simulate.Echo(np.where(is_weak, 15, 15 + under), velocity, np.where(is_weak, 3, width))
    options = {"ranges": ranges, "azimuth": np.arange(RAYS), "phase_code": "sz", "seed": trip}
    recording = simulate.sweep(schedule, echo, **options)
    sweep = bayesrv.invert(recording, max_range=ranges[-1], spatial=False)["sweep_0"]
    place = np.s_[:, trip * GATES : (trip + 1) * GATES - 1]
    found = misses(sweep, 15, velocity[place], place)
    return found | {"VRADH": fold(found["VRADH"], nyquist)}


def measure():
    for under, width in ((35, 3), (30, 5)):
        found = joined([weak_trip(under, width, trip) for trip in (0, 1)])
        yield from gate_figures(f"{under} dB under an echo of {width} m/s", found, 4)
