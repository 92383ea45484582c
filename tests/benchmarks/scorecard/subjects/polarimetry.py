"""ZDR, PhiDP and RhoHV on 64 pulses, with RMS errors over those of the conventional estimators."""

import pandas as pd

from tests.benchmarks.hazards import X_BAND
from tests.benchmarks.polarimetry import NAMES, compare
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, mean, proportion
from tests.spectra_zoo import TDWR

SEEDS, GATES = 10, 200
RUNS = {
    "rain": (TDWR, "rain", False),
    "melting layer": (TDWR, "melting layer", False),
    "weak echo": (TDWR, "weak echo", False),
    "rain under clutter": (TDWR, "rain under clutter", False),
    "rain, H and V in turn": (X_BAND, "rain", True),
}


def measure():
    for label, (schedule, case, alternating) in RUNS.items():
        rows = pd.DataFrame(
            compare(schedule, case, alternating=alternating, count=GATES, seed=seed)
            for seed in range(SEEDS)
        )
        shares = rows.mean(skipna=False)
        for name in NAMES:
            cover = shares[f"cover {name}"]
            yield proportion(f"{label}: {name} covered", cover, SEEDS * GATES, NOMINAL)
            yield mean(f"{label}: {name} error ratio", rows[f"ratio {name}"], LOWER)
        yield mean(f"{label}: ZDR bias, dB", rows["bias ZDR"], 0.0)
        yield proportion(f"{label}: kept by screen", shares["kept"], SEEDS * GATES, HIGHER)
