"""The atlas on its five kept-out radars: four shapes, five widths, five SNRs; twice 200 gates."""

import numpy as np
import pandas as pd

from tests.benchmarks import atlas
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, mean, proportion, share

SHAPES = atlas.SHAPES | {"ramp": atlas.KEPT_OUT_SHAPES["ramp"]}
MOMENTS = {"P": "power", "V": "velocity", "W": "width"}
GATES, SEEDS = 200, 2


def of_gates(name, cells, column, better):
    """The cells are fixed and only their gates are drawn, so the error is binomial."""
    return proportion(name, cells[column].mean(skipna=False), GATES * len(cells), better)


def geometric_mean(name, ratios):
    """A plain mean would follow the few cells whose RMS error one gate spoils."""
    logarithm = mean(name, np.log(ratios), LOWER, repeats=SEEDS)
    value = np.exp(logarithm.value)
    return logarithm._replace(value=value, error=value * logarithm.error)


def measure():
    cells = pd.concat(
        atlas.survey(schedule, SHAPES, count=GATES, seed=SEEDS * number + seed).assign(radar=radar)
        for seed in range(SEEDS)
        for number, (radar, schedule) in enumerate(atlas.KEPT_OUT_RADARS.items())
    )
    for radar, own in cells.groupby("radar", sort=False):
        for letter, moment in MOMENTS.items():
            yield of_gates(f"{radar}: {moment} covered", own, f"cover {letter}", NOMINAL)
    covers = cells[[f"cover {letter}" for letter in MOMENTS]].to_numpy()
    near = (covers >= 0.85) & (covers <= 0.95)
    yield share("intervals that cover 85-95%", near, HIGHER, repeats=SEEDS)
    for kind in ("honest", "sharp", "good"):
        yield share(f"{kind} cells", cells[kind], HIGHER, repeats=SEEDS)
    for letter, moment in MOMENTS.items():
        yield geometric_mean(f"{moment} error over the classic one", cells[f"ratio {letter}"])
    bias = np.abs(cells["bias"])
    yield mean("power bias beyond the mean power's, dB", bias, LOWER, repeats=SEEDS)
    yield of_gates("gates found at the right alias", cells, "seen", HIGHER)
    yield of_gates("gates sure and wrong", cells, "sure and wrong", LOWER)
    yield of_gates("gates that claim clutter", cells, "clutter", LOWER)
