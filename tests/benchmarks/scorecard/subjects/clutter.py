"""Weather at 20 dB and 4 m/s wide under ground clutter on four PRIs; 2,000 gates a case."""

import numpy as np

from tests.benchmarks.overlay import clutter_case
from tests.benchmarks.scorecard.subjects._gates import gate_figures, misses

# The weather's greatest speed, the clutter's dB over the noise and width, and degrees of jitter.
CASES = {
    "50 dB of clutter": (45, 70, 0.25, 0),
    "0 dB of clutter": (45, 20, 0.25, 0),
    "at rest under 40 dB": (0, 60, 0.25, 0),
    "50 dB with 0.1 degrees of phase noise": (45, 70, 0.25, 0.1),
}


def measure():
    rng = np.random.default_rng(3)
    for label, case in CASES.items():
        sweep, velocity = clutter_case(rng, 2000, *case)
        yield from gate_figures(label, misses(sweep, 20, velocity), 3)
