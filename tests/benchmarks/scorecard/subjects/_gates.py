"""The figures that every sweep with a known truth is scored by."""

import numpy as np

from tests.benchmarks.scorecard.figures import HIGHER, LOWER, coverage, mean, rms, share

FIELDS = "SNRH", "SNRH_SD", "VRADH", "VRADH_SD", "VRADH_PROB"


def misses(sweep, snr, velocity, where=np.s_[:]):
    """The fields (ray, gate) at `where`, with the truth taken from the power and the velocity."""
    found = {name: sweep[name].values[where] for name in FIELDS}
    return found | {"SNRH": found["SNRH"] - snr, "VRADH": found["VRADH"] - velocity}


def joined(parts):
    """The rays of several `misses`."""
    return {name: np.concatenate([part[name] for part in parts]) for name in FIELDS}


def gate_figures(label, found, limit, among=True, repeats=1):
    """A gate is wrong if it is empty or over `limit` m/s off, and sure if it claims not to be."""
    error, excess = found["VRADH"], found["SNRH"]
    right = abs(error) <= limit
    sure = (found["VRADH_PROB"] > 0.95) & (found["VRADH_SD"] < limit / 3)
    yield share(f"{label}: wrong", ~right, LOWER, among, repeats)
    yield share(f"{label}: sure and wrong", sure & ~right, LOWER, among, repeats)
    yield share(f"{label}: sure and right", sure & right, HIGHER, among, repeats)
    yield rms(f"{label}: error of the right velocities, m/s", error, right & among, repeats)
    yield coverage(f"{label}: velocity covered", error, found["VRADH_SD"], among, repeats)
    yield coverage(f"{label}: power covered", excess, found["SNRH_SD"], among, repeats)
    yield mean(f"{label}: power bias, dB", excess, 0.0, np.isfinite(excess) & among, repeats)
