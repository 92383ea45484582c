"""The figures of a `Posterior` of power, mean and width."""

import numpy as np

from tests.benchmarks.scorecard.figures import LOWER, NOMINAL, mean, share
from tests.spectral_cases import covered


def moment_figures(label, found, truth):
    """`truth` is (gate, 3). The error of the mean is in true widths, and counts up to one."""
    inside = covered(found, truth)
    for moment, hits in zip(("power", "mean", "width"), inside.T, strict=True):
        yield share(f"{label}: {moment} covered", hits, NOMINAL)
    error = abs(np.asarray(found.estimate)[:, 1] - truth[:, 1]) / truth[:, 2]
    yield mean(f"{label}: error of the mean, in widths", np.fmin(error, 1), LOWER)
