"""The storm scene on four PRIs, by how many of them hold a stronger far echo; three seeds."""

import numpy as np

import bayesrv
from tests.benchmarks.overlay import storm_places, storm_scene
from tests.benchmarks.scorecard.figures import LOWER, share
from tests.benchmarks.scorecard.subjects._gates import gate_figures, joined, misses

SEEDS = 3


def measure():
    parts = []
    for seed in range(SEEDS):
        recording, weather, spoilt = storm_scene(np.arange(1.0, 360, 2), seed)
        sweep = bayesrv.invert(recording, max_velocity=48, max_range=180e3)["sweep_0"]
        parts.append(misses(sweep, weather.snr, weather.velocity))
    found, ranges, near = joined(parts), sweep["range"].values, np.s_[: spoilt.shape[1]]
    snr, spoilt = (np.tile(values, (SEEDS, 1)) for values in (weather.snr, spoilt))
    first_trip = {name: values[:, near] for name, values in found.items()}
    wrong = ~(abs(first_trip["VRADH"]) <= 5)
    for place, among in storm_places(spoilt, ranges[near]).items():
        yield share(f"{place}: wrong", wrong, LOWER, among, SEEDS)
    yield from gate_figures("any PRI overlaid", first_trip, 5, spoilt > 0, SEEDS)
    yield from gate_figures("far cells", found, 5, (snr > 10) & (ranges > 90e3), SEEDS)
