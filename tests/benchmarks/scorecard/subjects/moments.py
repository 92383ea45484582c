"""The atlas on its five kept-out radars: four shapes, five widths, five SNRs, 200 gates a cell."""

import numpy as np
import pandas as pd

from tests.benchmarks import atlas
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, mean, proportion, share

SHAPES = atlas.SHAPES | {"ramp": atlas.KEPT_OUT_SHAPES["ramp"]}
MOMENTS = {"P": "power", "V": "velocity", "W": "width"}
GATES = 200


def of_gates(name, cells, column, better):
    """The cells are fixed and only their gates are drawn, so the error is binomial."""
    return proportion(name, cells[column].mean(skipna=False), GATES * len(cells), better)


def measure():
    tables = []
    for radar, schedule in atlas.KEPT_OUT_RADARS.items():
        cells = atlas.survey(schedule, SHAPES, count=GATES)
        tables.append(cells)
        for letter, moment in MOMENTS.items():
            yield of_gates(f"{radar}: {moment} covered", cells, f"cover {letter}", NOMINAL)
    cells = pd.concat(tables)
    covers = cells[[f"cover {letter}" for letter in MOMENTS]].to_numpy()
    yield share("intervals that cover 85-95%", (covers >= 0.85) & (covers <= 0.95), HIGHER)
    for kind in ("honest", "sharp", "good"):
        yield share(f"{kind} cells", cells[kind], HIGHER)
    for letter, moment in MOMENTS.items():
        yield mean(f"{moment} error over the classic one", cells[f"ratio {letter}"], LOWER)
    yield mean("power bias beyond the mean power's, dB", np.abs(cells["bias"]), LOWER)
    yield of_gates("gates found at the right alias", cells, "seen", HIGHER)
    yield of_gates("gates sure and wrong", cells, "sure and wrong", LOWER)
    yield of_gates("gates that claim clutter", cells, "clutter", LOWER)
