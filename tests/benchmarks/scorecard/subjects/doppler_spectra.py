"""`doppler_spectra` on simulated snow over folded rain, at -3 to 18 dB."""

from tests.benchmarks import doppler
from tests.benchmarks.scorecard import inputs
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, rms, share

CASES = {
    "noise in": {"noise": "in"},
    "noise in, two peaks, Hann": {"noise": "in", "peaks": 2, "window": "hann"},
    "cut": {"noise": "cut"},
    "subtracted, two peaks": {"noise": "subtracted, despeckled", "peaks": 2},
    "subtracted, skewed": {"noise": "subtracted, despeckled", "shape": "skewed"},
}


def measure():
    inputs.require("doppler_spectra")
    for seed, (label, case) in enumerate(CASES.items(), start=100):
        found, truth = doppler.scene(seed, (-3, 18), size=(24, 40, 256), **case)
        for name in doppler.MOMENTS:
            covered = doppler.covered(found, truth, name)
            yield share(f"{label}: {name.replace('_', ' ')} covered", covered, NOMINAL)
        wrong, seen = doppler.wrong_alias(found, truth), found["width"].notnull().values
        yield share(f"{label}: at a wrong alias", wrong, LOWER)
        right_count = found["n_peaks"].values == case.get("peaks", 1)
        yield share(f"{label}: right count of peaks", right_count, HIGHER)
        error = found["width"].values - truth["width"]
        yield rms(f"{label}: width error, m/s", error, seen & ~wrong)._replace(style=".4f")
