"""`dealias_spectra` on ideal periodograms of 170 and 180 bins, and on windowed ones of I/Q."""

import numpy as np

import bayesrv
from tests import spectral_cases as cases
from tests.benchmarks.instruments import windowed
from tests.benchmarks.scorecard.figures import LOWER, NOMINAL, mean, share
from tests.benchmarks.scorecard.subjects._moments import moment_figures

SPECTRA, GATES = 48, 192


def measure():
    rng = np.random.default_rng(0)
    for kind in ("one peak", "three peaks", "peaks a PRF apart", "two skewed peaks"):
        truth = cases.wide_spectra(rng, kind, SPECTRA, 340)
        folded = cases.periodograms(rng, truth, cases.TWO_PRFS, 171)
        found = bayesrv.dealias_spectra(folded, cases.TWO_PRFS, cases.bins(340), n_averaged=171)
        error = np.linalg.norm(found.estimate - truth, axis=1) / np.linalg.norm(truth, axis=1)
        yield mean(f"{kind}: relative error", error, LOWER)._replace(style=".2%")
        yield share(f"{kind}: bins covered", cases.covered(found, truth), NOMINAL)
    for label, case in {"Hann, 25 Hz": (25, 600), "Hann, 80 Hz, notched": (80, 120, 2)}.items():
        found, truth = windowed(GATES, "hann", *case)
        yield from moment_figures(label, bayesrv.spectrum_moments(found), truth)
