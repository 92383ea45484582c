"""How well and how fast `dealias` and the spatial model of `invert` choose aliases.

    python -m tests.benchmarks.dealiasing [SECTION ...] [--pictures FOLDER]

The sections are sectors, outliers, vortex, rhi, iq, files and speed. All but vortex and iq need the
folder of measured data in BAYESRV_DATA. Whole sweeps are scored by `spatial_fit`.
"""

import argparse
import functools
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pyart
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure

import bayesrv
from bayesrv.aliases.spatial.model import Candidates, resolve
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.pulsing import pulsing_of
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.pipeline.unfolding.velocity import read_velocity, velocity_name
from tests.benchmarks.refolded import (
    RADARS,
    Field,
    field_of,
    fields_of,
    find,
    pyart_wrong,
    storm_sections,
)
from tests.wind_fields import fold, local_median, make_sweep, radial_wind, rankine, storm_rhi


def ours(field, nyquist):
    sweep = make_sweep(fold(field.truth, nyquist), *field[2:])
    result = bayesrv.dealias(sweep, nyquist=nyquist)["sweep_0"]
    return np.abs(result["VRADDH"].values - field.truth) > 1, result["VRADDH_PROB"].values


def sectors(_):
    print(f"{'100 degrees, 8 m/s':20}{'sectors':>8}{'right':>7}{'Py-ART':>8}{'surest wrong':>14}")
    for name in list(RADARS)[:4]:
        right, peer, surest = [], [], 0.0
        for start in range(0, 360, 30):
            part = fields_of(name)[0].sector(start, 100)
            truth = part.truth[part.scored]
            if truth.size > 1000 and max(np.mean(truth > 0), np.mean(truth < 0)) > 0.8:
                wrong, probability = (x[part.scored] for x in ours(part, 8.0))
                right.append(wrong.mean() < 0.5)
                peer.append(pyart_wrong(part, 8.0, closed=False)[part.scored].mean() < 0.5)
                surest = max(surest, 0 if right[-1] else probability[wrong].max())
        print(f"{name[:19]:20}{len(right):8}{sum(right):7}{sum(peer):8}{surest:14.2f}")
    print()


def outliers(_):
    print(f"{'dual PRF':28}{'outliers %':>11}{'gone %':>8}{'good moved %':>14}{'all moved %':>13}")
    for pattern in ("CDV*", "*.mvol", "scan_with*", "var-*", "40_*", "volume.h5", "*.vol"):
        counts = []
        for sweep in sweeps_of(bayesrv.dealias(find(pattern))):
            before, after = sweep[velocity_name(sweep, None)].values, sweep["VRADDH"].values
            pulsing = pulsing_of(sweep, 0.0)
            # This file has a velocity in every gate, whether there is an echo or not.
            echo = sweep["DBZH"].values > 10 if pattern == "*.mvol" else np.isfinite(before)
            limit, extended = pulsing.singles[0], pulsing.nyquist[0]
            jump = np.abs(fold(before - local_median(before), extended))
            moved = np.abs(fold(after - before, extended)) > 1
            left = np.abs(after - local_median(after)) > limit
            masks = (echo, jump > limit, left, jump < 3, moved & (jump < 3), moved)
            counts.append([np.sum(echo & mask) for mask in masks])
        total, bad, left, good, harmed, moved = np.sum(counts, axis=0)
        print(
            f"{find(pattern).name[:27]:28}{100 * bad / total:11.1f}{100 - 100 * left / bad:8.1f}"
            f"{100 * harmed / good:14.2f}{100 * moved / total:13.2f}"
        )
    print()


def vortex(_):
    azimuth, ranges = np.arange(0, 360, 0.5), 250.0 * np.arange(1, 200)
    rng = np.random.default_rng(0)
    wrong, peer, surest = [], [], 0.0
    for _ in range(24):
        truth, _ = rankine(azimuth, ranges, rng.uniform(0, 360), 29000 + rng.uniform(-125, 125))
        truth += radial_wind(azimuth, 0.5, ranges, rng.uniform(0, 15)) + rng.normal(
            size=truth.shape
        )
        field = Field(truth, None, azimuth, 0.5, ranges)
        missed, probability = ours(field, 22.0)
        wrong.append(missed.sum())
        peer.append(pyart_wrong(field, 22.0).sum())
        surest = max(surest, probability[missed].max(initial=0))
    print(f"24 vortices, wrong gates: mean {np.mean(wrong):.1f}, most {max(wrong)};")
    print(f"Py-ART: mean {np.mean(peer):.1f}, most {max(peer)}; surest wrong gate {surest:.2f}\n")


def rhi(_):
    print(f"{'RHI, % of gates':32}{'wrong':>7}{'kept':>7}{'wrong of kept':>15}")
    (sweep,) = sweeps_of(open_sweeps(find("*DOW8*")))
    truth = sweep["VEL"].values[:, :1000]
    # The file has a velocity in every gate. Its echo is where they scatter little.
    truth = np.where(local_median(np.abs(truth - local_median(truth))) < 1.2, truth, np.nan)
    angles = (sweep[name].values for name in ("azimuth", "elevation"))
    fields = {"DOW8": field_of(truth, *angles, sweep["range"].values[:1000])}
    for top in (60, 30):
        elevation, ranges = np.arange(0.5, top, 0.5), 150.0 * np.arange(1, 400)
        truth = storm_rhi(elevation, ranges)
        fields[f"simulated, to {top} degrees"] = field_of(truth, 60.0, elevation, ranges)
    cases = {name: [field] for name, field in fields.items()} | {"Captains Flat": storm_sections()}
    for name, group in cases.items():
        for nyquist in (25.0, 15.86, 8.0):
            runs = [[x[field.scored] for x in ours(field, nyquist)] for field in group]
            wrong, probability = np.concatenate(runs, axis=1)
            wrong = wrong > 0
            kept = probability >= 0.99
            shares = 100 * np.array(
                [wrong.mean(), kept.mean(), wrong[kept].sum() / max(kept.sum(), 1)]
            )
            print(f"{name:26}{nyquist:6}{shares[0]:7.2f}{shares[1]:7.1f}{shares[2]:15.2f}")
    print()


def iq(_):
    azimuth, ranges = np.arange(100.0, 148), 1000 + 150.0 * np.arange(100)
    smooth = radial_wind(azimuth, 0.5, ranges) + 6 * np.sin(ranges / 2500)
    independent = np.random.default_rng(0).uniform(-38, 38, smooth.shape)
    sheared = smooth - 12 * np.sign(np.sin(ranges / 700 + azimuth[:, None] / 3))
    print(f"{'from I/Q, % of gates':36}{'singly':>8}{'spatial':>9}{'stated':>8}{'empty':>7}")
    for title, model, snr, width, truth in (
        ("four PRIs, -2 dB, 4 m/s", "tdwr4", -2, 4, smooth),
        ("  with shear lines of 24 m/s", "tdwr4", -2, 4, sheared),
        ("  with independent velocities", "tdwr4", -2, 4, independent),
        ("ADPDF3, T/delta 10, 20 dB, 8 m/s", "adpdf3", 20, 8, smooth),
    ):
        echo = bayesrv.simulate.Echo(snr, truth, width)
        schedule = bayesrv.load_model(model).schedule
        recording = bayesrv.simulate.sweep(schedule, echo, ranges=ranges, azimuth=azimuth)
        results = [
            bayesrv.invert(recording, model=model, spatial=spatial)["sweep_0"]
            for spatial in (False, True)
        ]
        found = [result["VRADH"].values for result in results]
        singly, spatial = (100 * np.mean(np.abs(v - truth)[np.isfinite(v)] > 7) for v in found)
        stated = 100 * (1 - np.nanmean(results[1]["VRADH_PROB"].values))
        empty = 100 * np.isnan(found[1]).mean()
        print(f"{title:36}{singly:8.2f}{spatial:9.2f}{stated:8.2f}{empty:7.2f}")
    print()


def pyart_gates(path):
    """The number of valid velocities that Py-ART finds, if it can read the file."""
    readers = (
        pyart.io.read,
        pyart.aux_io.read_odim_h5,
        functools.partial(pyart.aux_io.read_gamic, pulse_width=[1.0] * 4),
        pyart.aux_io.read_rainbow_wrl,
    )
    for reader in readers:
        try:
            fields = reader(str(path)).fields
        except Exception:
            continue
        for name in ("velocity", "velocity_horizontal", "VEL", "corrected_velocity"):
            if name in fields:
                return np.ma.masked_invalid(fields[name]["data"]).count()
    return "-"


def one_way(sweep):
    """The least speed that a low sweep is sure of in all four quadrants, with one sign."""
    sure = sweep["VRADDH"].where(sweep["VRADDH_PROB"] >= 0.99).values
    quadrants = [sure[sweep["azimuth"].values // 90 % 4 == i] for i in range(4)]
    if sweep["elevation"].max() > 10 or min(np.isfinite(part).sum() for part in quadrants) < 50:
        return 0.0
    medians = np.array([np.nanmedian(part) for part in quadrants])
    return max(medians.min(), -medians.max(), 0.0)


def panels(sweeps, title):
    """The fullest sweep as measured, as unfolded, and its probability, on rays and gates."""
    joined = (
        sweeps if sweeps[0]["time"].size == 1 else [max(sweeps, key=lambda s: s["VRADDH"].count())]
    )
    measured = [read_velocity(s, velocity_name(s, None), None).values for s in joined]
    images = [measured, *([s[name].values for s in joined] for name in ("VRADDH", "VRADDH_PROB"))]
    figure = Figure(figsize=(3, 7), layout="constrained")
    for axes, parts, colours in zip(
        figure.subplots(3), images, ("RdYlBu_r",) * 2 + ("viridis",), strict=True
    ):
        image = np.concatenate(parts)
        image = image[:, : np.flatnonzero(np.isfinite(image).mean(axis=0) > 0.02).max(initial=9)]
        top = np.nanquantile(np.abs(image), 0.995)
        steps = BoundaryNorm([0, 0.5, 0.9, 0.99, 0.999, 1.001], 256)
        scale = steps if colours == "viridis" else Normalize(-top, top)
        drawn = axes.imshow(image, colours, scale, aspect="auto", interpolation="nearest")
        figure.colorbar(drawn)
        axes.set_facecolor("0.5")
    figure.suptitle(title)
    return figure


def files(pictures):
    print(f"{'file':28}{'sweeps':>7}{'gates':>10}{'Py-ART':>10}{'sure %':>8}{'one way m/s':>13}")
    root = Path(os.environ["BAYESRV_DATA"])
    for path in sorted([*root.glob("networks/*"), *root.glob("sweeps/*")]):
        if path.suffix == ".json":
            continue
        sweeps = sweeps_of(bayesrv.dealias(path, nyquist=70.0 if path.match("Z__C*") else None))
        gates = sum(int(sweep["VRADDH"].count()) for sweep in sweeps)
        sure = sum(np.sum(sweep["VRADDH_PROB"].values >= 0.99) for sweep in sweeps)
        peer = pyart_gates(path) if path.parent.name == "sweeps" else "-"
        print(
            f"{path.name[:27]:28}{len(sweeps):7}{gates:10}{peer:>10}{100 * sure / gates:8.1f}"
            f"{max(map(one_way, sweeps)):13.1f}"
        )
        if pictures:
            panels(sweeps, path.name[:12]).savefig(pictures / f"{path.name[:12]}.png", dpi=70)
    print()


def seconds(function):
    """CPU time of the first call; CPU and wall time of the best of three more."""
    times = []
    for _ in range(4):
        start = np.array([time.process_time(), time.perf_counter()])
        function()
        times.append([time.process_time(), time.perf_counter()] - start)
    return times[0][0], *np.min(times[1:], axis=0)


def speed(_):
    (field,) = fields_of("typhoon")
    columns = ("first CPU", "CPU", "wall", "Py-ART CPU", "Py-ART wall")
    print(f"{'seconds':36}", *(f"{column:>11}" for column in columns))
    smaller = Field(
        field.truth[:400, :450], None, *(x[:400] for x in field[2:4]), field.range[:450]
    )
    for title, case in (
        ("512 x 600, folded at 13.3 m/s", (field, 13.3)),
        ("512 x 600, folded at 8 m/s", (field, 8.0)),
        ("400 x 450, folded at 8 m/s", (smaller, 8.0)),
    ):
        times = (
            *seconds(functools.partial(ours, *case)),
            *seconds(functools.partial(pyart_wrong, *case))[1:],
        )
        print(f"{title:36}", *(f"{x:11.2f}" for x in times))
    azimuth, ranges = np.arange(360.0), 150.0 * np.arange(1, 601)
    velocity = fold(radial_wind(azimuth, 1.0, ranges)[..., None] + 15 * np.arange(6), 45)
    score = 2 * np.random.default_rng(0).normal(size=velocity.shape) + 4 * (np.arange(6) == 0)
    ones = np.ones(velocity.shape)
    sweep = Candidates(velocity, score, ones, ones[..., 0], azimuth, ones[:, 0, 0], ranges)
    times = seconds(lambda: resolve([sweep]))
    print(f"{'360 x 600 x 6 candidates of invert':36}", *(f"{x:11.2f}" for x in times), "\n")


def main():
    sections = {f.__name__: f for f in (speed, sectors, outliers, vortex, rhi, iq, files)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--pictures", type=Path, help="a folder for the pictures")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.sections:
        sections[name](args.pictures)


if __name__ == "__main__":
    main()
