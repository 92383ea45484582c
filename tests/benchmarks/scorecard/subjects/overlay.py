"""A weak echo under a strong one on a 2/3 stagger, and SMPRF with every range filled."""

import numpy as np

from tests.benchmarks.overlay import STRONG_SHAPES, smprf_case, stagger_case
from tests.benchmarks.scorecard.figures import LOWER, share
from tests.benchmarks.scorecard.subjects._gates import gate_figures, joined, misses

# The strong echo's shape, the dB by which it is stronger, and the rays of 16 gates on each side.
STAGGERED = ("Gaussian", 20, 25), ("Gaussian", 30, 50), ("skewed", 30, 25)


def measure():
    rng = np.random.default_rng(1)
    for shape, under, n_rays in STAGGERED:
        sides = []
        for side in ("near", "far"):
            sweep, weak, velocity = stagger_case(rng, STRONG_SHAPES[shape], under, side, n_rays)
            sides.append(misses(sweep, 20, velocity, weak))
        yield from gate_figures(f"stagger, {under} dB under a {shape} echo", joined(sides), 5)

    found = misses(*smprf_case(np.random.default_rng(2), 100))
    yield from gate_figures("SMPRF", found, 3)
    yield share("SMPRF: power off by 3 dB", ~(abs(found["SNRH"]) < 3), LOWER)
