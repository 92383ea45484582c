"""How honest `VRADDH_SD` and `VRADDH_ECHO_PROB` are.

    python -m tests.benchmarks.velocity_errors [SECTION ...]

The sections are cover, screening and vortices, which are simulated, and hidden, outliers and
two_prts, which need the folder of measured data in BAYESRV_DATA.
"""

import argparse
import functools
import itertools
import os
import warnings
from pathlib import Path

import numpy as np

import bayesrv
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import ray_dimension, sweeps_of
from bayesrv.pipeline.unfolding.scans import scans_of
from bayesrv.pipeline.unfolding.velocity import velocity_name
from bayesrv.winds.correlation import error_correlations
from tests.archived import KINDS
from tests.archived_cases import Z90, cover_by_kind, kept_by_class, vortex_core
from tests.wind_fields import local_median


def cover():
    print(f"{'90% intervals cover, %':58}", *(f"{kind:>7}" for kind in KINDS))
    radars = ((25.0, 32), (13.3, 64), (25.0, 16))
    for (nyquist, pulses), fields, times in itertools.product(
        radars, ("all", "reflectivity", "velocity"), (1, 4)
    ):
        shares = cover_by_kind(fields, times, pulses, 360, nyquist=nyquist, pulses=pulses)
        title = f"{nyquist} m/s, {pulses} pulses, {fields}, oversampled {times} times"
        print(f"{title:58}", *(f"{100 * share:7.1f}" for share in shares.values()))


def screening():
    for speed in (5.0, 12.0, 30.0):
        runs = [kept_by_class(speed, "all", seed, n_rays=360) for seed in range(3)]
        shares = (f"{name} {100 * np.mean([run[name] for run in runs]):.1f}" for name in runs[0])
        print(f"kept in a wind of {speed} m/s, %:", ", ".join(shares))


def vortices():
    for radius, peak in (
        (150, 70),
        (250, 80),
        (400, 55),
        (500, 35),
        (1000, 30),
        (1000, 60),
        (2000, 45),
    ):
        kept, wrong = np.concatenate([vortex_core(radius, peak, seed) for seed in range(8)], axis=1)
        print(
            f"radius {radius} m, {peak} m/s: {wrong.mean():.1%} wrong, {kept.mean():.1%} kept,",
            f"{wrong[kept].sum() / max(kept.sum(), 1):.1%} of those wrong",
        )


def measured_files():
    root = Path(os.environ["BAYESRV_DATA"])
    paths = [*root.glob("sweeps/*"), *root.glob("networks/*"), *root.glob("airborne/*")]
    return sorted(path for path in (*paths, *root.glob("rain/KLBB*")) if path.suffix != ".json")


def title_of(path):
    return path.name[-28:] if path.name.startswith("cfrad") else path.name[:28]


def options_for(path):
    """The typhoon's file states no Nyquist velocity."""
    return {"nyquist": 70.0} if path.name.startswith("Z__C") else {}


@functools.cache
def dealiased(path):
    return bayesrv.dealias(path, **options_for(path))


def on_grids(result, *arrays):
    """For each scan of `result`, its grid and each of `arrays` (by sweep) on its rows."""
    for scan in scans_of(result)[0]:
        grid = scan.grid()
        yield grid, *(grid.arrange(scan.gather(x), np.nan) for x in arrays)


def field(result, name):
    return [sweep[name].values for sweep in sweeps_of(result)]


def air_velocity(result):
    return field(result, "VRADDH_GROUND" if "VRADDH_GROUND" in result["sweep_0"] else "VRADDH")


def hidden_scores(path):
    """Errors over their SDs, when one gate in 50 is hidden and predicted by its four neighbours.

    The second array takes the neighbours' errors as independent.
    """
    volume, rng, masks = open_sweeps(path).copy(), np.random.default_rng(0), []
    for key, sweep in zip(volume.children, sweeps_of(volume), strict=False):
        masks.append(rng.random((sweep.sizes[ray_dimension(sweep)], sweep.sizes["range"])) < 0.02)
        if name := velocity_name(sweep, None):
            volume[key][name] = sweep[name].copy(data=np.where(masks[-1], np.nan, sweep[name]))
    whole, rest = bayesrv.screen(dealiased(path)), bayesrv.dealias(volume, **options_for(path))
    rest, scores = bayesrv.screen(rest), []
    offsets = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])
    weight, lags = np.array([-1, 0.25, 0.25, 0.25, 0.25]), offsets[:, None] - offsets
    arrays = masks, air_velocity(whole), air_velocity(rest), field(rest, "VRADDH_SD")
    for grid, mask, truth, velocity, sd in on_grids(whole, *arrays):
        mean, sd = (
            np.mean([grid.shifted(x, *k, np.nan) for k in offsets[1:]], 0) for x in (velocity, sd)
        )
        rays, gates = error_correlations(grid, velocity)
        related = rays.at(lags[..., 0]) * gates.at(lags[..., 1])
        score = np.abs((truth - mean) / sd)[(mask == 1) & np.isfinite(truth - mean)]
        scores.append(score / np.sqrt([[weight @ related @ weight], [weight @ weight]]))
    return np.concatenate(scores, axis=1)


def hidden():
    print(f"{'hidden gates within 90%, %':30}{'gates':>7}{'':>7}{'as if independent':>19}")
    for path in measured_files():
        scores = hidden_scores(path)
        shares = 100 * np.mean(scores < Z90, axis=1)
        print(
            f"{title_of(path):30}{scores.shape[1]:7}{shares[0]:7.1f}{shares[1]:19.1f}", flush=True
        )


def far_from_median(result):
    """Counts of gates: all, sure, sure and over 8 m/s from the 7 x 7 median, kept, kept and far."""
    arrays = (
        air_velocity(result),
        field(result, "VRADDH_PROB"),
        air_velocity(bayesrv.screen(result)),
    )
    counts = np.zeros(5)
    for _, velocity, probability, kept in on_grids(result, *arrays):
        used = np.isfinite(velocity).any(axis=0)
        velocity, sure, kept = (
            velocity[:, used],
            probability[:, used] >= 0.95,
            np.isfinite(kept[:, used]),
        )
        if velocity.size:
            far = np.abs(velocity - local_median(velocity, 7)) > 8
            counts += [x.sum() for x in (np.isfinite(velocity), sure, sure & far, kept, kept & far)]
    return counts


def outliers():
    print(f"{'%':30}{'sure':>7}{'8 m/s off':>11}{'kept':>7}{'8 m/s off':>11}")
    for path in measured_files():
        total, sure, far_sure, kept, far_kept = far_from_median(dealiased(path))
        shares = 100 * np.array([sure / total, far_sure / sure, kept / total, far_kept / kept])
        print(
            f"{title_of(path):30}{shares[0]:7.1f}{shares[1]:11.2f}{shares[2]:7.1f}{shares[3]:11.2f}"
        )


def two_prt_scores(path, names):
    """Differences between the velocities of a staggered radar's two PRTs, over their SDs."""
    first, second = (bayesrv.screen(bayesrv.dealias(path, field=x))["sweep_0"] for x in names)
    gap = np.abs(first["VRADDH"] - second["VRADDH"]).values
    return (gap / np.hypot(first["VRADDH_SD"], second["VRADDH_SD"]).values)[np.isfinite(gap)]


def two_prts():
    for key, names in (("DOW8", ("VS1", "VL1")), ("ELDR", ("VS", "VL"))):
        (path,) = (path for path in measured_files() if key in path.name)
        scores = two_prt_scores(path, names)
        print(f"{key}: {np.mean(scores < Z90):.1%} of {scores.size} gates agree within 90%")


def main():
    sections = {f.__name__: f for f in (cover, screening, vortices, hidden, outliers, two_prts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().sections:
        sections[name]()


if __name__ == "__main__":
    main()
