"""Archived velocities, simulated: their errors, a default `screen`, the wind, and averages."""

import numpy as np

import bayesrv
from tests.archived_cases import archived_scene, cover_by_kind, covers, kept_by_class, vortex_core
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, coverage, mean, rms
from tests.benchmarks.scorecard.inputs import require
from tests.wind_volumes import Air, errors, volume

SEEDS = range(10)


def measure():
    require("wind_profile")
    runs = [cover_by_kind("all", 1 + 3 * (seed % 2), seed) for seed in SEEDS]
    for kind in runs[0]:
        yield mean(f"VRADDH_SD covers {kind} echo", [run[kind] for run in runs], NOMINAL)
    runs = [kept_by_class(15.0, "all", seed) for seed in SEEDS]
    for kind in runs[0]:
        better = HIGHER if kind in ("weather", "zero isodop") else LOWER
        yield mean(f"kept: {kind}", [run[kind] for run in runs], better)
    kept = [vortex_core(1000, 50, seed)[0].mean() for seed in SEEDS]
    yield mean("kept: a vortex of 1 km", kept, HIGHER)

    runs = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        air = Air(rng, (1.0, 3.0)[seed % 2])
        sweeps = volume(air, rng, ("none", "patches", "sector")[seed % 3], tilts=(3.0, 12.0))
        miss, sd = errors(bayesrv.wind_profile(sweeps, layer=400), air)
        runs.append([np.resize(x, 20) for x in (miss, sd)])
    miss, sd = np.moveaxis(runs, 1, 0)
    yield rms("wind: error, m/s", miss)
    yield coverage("wind: covered", miss, sd)

    for times in (1, 4):
        scenes = (archived_scene(times, np.random.default_rng(seed), 120) for seed in SEEDS)
        shares = [covers(result, {"VRADDH": truths["VRADDH"]}, 2, 8) for result, truths in scenes]
        label = f"averages of gates oversampled {times} times: covered"
        yield mean(label, [run["VRADDH"] for run in shares], NOMINAL)
