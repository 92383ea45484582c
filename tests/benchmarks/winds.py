"""How honest the errors of `wind_profile` and `average` are.

    python -m tests.benchmarks.winds [SECTION ...]

The sections are simulated and averages, and thirds and speed, which need the folder of measured
data in BAYESRV_DATA.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import replace

import numpy as np

import bayesrv
from bayesrv import simulate
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import sweeps_of
from tests.archived import eddying_wind, series
from tests.archived_cases import Z90, archived_scene, covers
from tests.benchmarks.velocity_errors import dealiased, measured_files, options_for, title_of
from tests.wind_volumes import Air, errors, volume


def pyart_vads(result, heights):
    """u + i v at `heights` in m by Browning's and Michelson's methods, averaged over the sweeps."""
    import pyart

    found = []
    for sweep in sweeps_of(result):
        sweep = sweep.sel(range=slice(0, 40e3 / np.cos(np.radians(sweep["elevation"].values[0]))))
        radar = pyart.testing.make_empty_ppi_radar(*sweep["VRADDH"].shape[::-1], 1)
        for name in ("azimuth", "elevation", "range"):
            getattr(radar, name)["data"] = sweep[name].values
        radar.fixed_angle["data"][:] = sweep["elevation"].values[0]
        radar.add_field("velocity", {"data": np.ma.masked_invalid(sweep["VRADDH"].values)})
        vads = [
            method(radar, "velocity", z_want=heights)
            for method in (pyart.retrieve.vad_browning, pyart.retrieve.vad_michelson)
        ]
        found.append([np.ma.filled(x.u_wind + 1j * x.v_wind, np.nan) for x in vads])
    return np.nanmean(found, axis=0)


def simulated():
    print(
        f"{'gaps, eddies':22}{'cover %':>8}{'median SD':>10}  RMS, m/s: ours, Browning, Michelson"
    )
    for gaps, strength in itertools.product(("none", "patches", "sector"), (0.7, 2.0, 4.0)):
        runs, misses = [], []
        for seed in range(8):
            rng = np.random.default_rng([seed, len(gaps), round(10 * strength)])
            air = Air(rng, strength)
            result = bayesrv.dealias(volume(air, rng, gaps, fall=rng.uniform(1, 8)))
            profile = bayesrv.wind_profile(result).dropna("height")
            runs.append(errors(profile, air))
            heights = profile["height"].values
            winds = [profile["u"].values + 1j * profile["v"].values, *pyart_vads(result, heights)]
            misses.append(np.abs(winds - air.disc_mean(heights / 1e3)))
        miss, sd = np.concatenate(runs, axis=-1)
        misses = np.concatenate(misses, axis=1)
        rms = np.sqrt(np.mean(misses[:, np.isfinite(misses).all(axis=0)] ** 2, axis=1) / 2)
        cover = 100 * np.mean(np.abs(miss) < Z90 * sd)
        print(
            f"{gaps:10}{strength:4} m/s    {cover:8.1f}{np.median(sd):10.2f}{'':12}", *rms.round(2)
        )


def in_sector(result, start, width=120):
    """`result` with the velocities of one sector alone."""
    part = result.copy()
    for name, sweep in zip(result.children, sweeps_of(result), strict=False):
        part[name]["VRADDH"] = sweep["VRADDH"].where((sweep["azimuth"] - start) % 360 < width)
    return part


def third_scores(result, starts=range(0, 360, 60)):
    """The whole profile, and each third's differences from it in u and v over their joint SD."""
    whole, scores = bayesrv.wind_profile(result), []
    for start in starts:
        try:
            third = bayesrv.wind_profile(in_sector(result, start))
        except bayesrv.BayesrvError:
            continue
        for name in "uv":
            joint = np.hypot(third[f"{name}_sd"], whole[f"{name}_sd"])
            scores.append((abs(third[name] - whole[name]) / joint).dropna("height").values)
    return whole, np.concatenate(scores)


def thirds():
    print(f"{'':30}{'layers':>7}{'birds':>7}{'median SD':>10}{'thirds agree %':>16}")
    for path in (path for path in measured_files() if path.parent.name != "airborne"):
        try:
            whole, scores = third_scores(dealiased(path))
        except bayesrv.BayesrvError as error:
            print(f"{title_of(path):30}{str(error).partition(': ')[2]:.50}")
            continue
        whole = whole.dropna("height")
        birds = np.sum(whole["status"].values & bayesrv.Status.BIRDS.value > 0)
        print(
            f"{title_of(path):30}{whole.sizes['height']:7}{birds:7}"
            f"{np.median([whole['u_sd'], whole['v_sd']]):10.2f}{100 * np.mean(scores < Z90):16.1f}",
            flush=True,
        )


def inverted_scene(oversampling, rng, n_rays=48):
    """A result of `invert`, and its truth."""
    schedule = bayesrv.Schedule.uniform(1e-3, 32, wavelength=0.1)
    azimuth, ranges = np.arange(float(n_rays)), 250 / oversampling * np.arange(40, 280)
    wind = eddying_wind(azimuth, 0.5, ranges, rng, speed=10)
    snr = 20 + 2 * eddying_wind(azimuth, 0.5, ranges, rng, speed=0)
    samples = series(snr, wind, 2.0, 25.0, 32, rng, oversampling).transpose(0, 2, 1)
    empty = simulate.sweep(schedule, simulate.Echo(0, 0, 1), ranges=ranges, azimuth=azimuth)
    result = bayesrv.invert(replace(empty, iq=samples))
    return result, {"VRADH": wind, "SNRH": snr, "WRADH": np.full(wind.shape, 2.0)}


def averages():
    print("90% intervals cover, %")
    for scene, times in itertools.product((archived_scene, inverted_scene), (1, 4)):
        result, truths = scene(times, np.random.default_rng(times))
        for rays, gates in ((1, 4), (2, 8), (4, 16)):
            shares = covers(result, truths, rays, gates)
            listed = ", ".join(f"{name} {100 * share:.1f}" for name, share in shares.items())
            print(f"{scene.__name__}, oversampled {times} times, {rays} x {gates}: {listed}")


def seconds(function, *arguments, **options):
    """The least CPU time of three calls after the first."""
    times = []
    for _ in range(4):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times[1:])


def speed():
    print(f"{'CPU seconds, in memory':30}{'dealias':>8}{'wind':>8}{'average':>8}")
    for path in measured_files():
        if path.name.startswith(("Z__C", "T_PAZE", "CDV", "40_", "KLBB")):
            result = dealiased(path)
            times = (
                seconds(bayesrv.dealias, open_sweeps(path), **options_for(path)),
                seconds(bayesrv.wind_profile, result),
                seconds(bayesrv.average, result, rays=4, gates=4),
            )
            print(f"{title_of(path):30}", *(f"{x:7.2f}" for x in times))


def main():
    sections = {f.__name__: f for f in (simulated, averages, thirds, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().sections:
        sections[name]()


if __name__ == "__main__":
    main()
