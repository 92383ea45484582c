"""Moments of single gates on the four-PRI schedule: ``python -m tests.benchmarks.moments``."""

import os
import sys

import numpy as np
import pandas as pd

import bayesrv
from tests import scenes
from tests.spectra_zoo import SHAPES, TDWR, gates, noise, peak, pulse_pair

WRONG = 8.0  # m/s: half the distance to the nearest alias of any PRI


def rms(values):
    return np.sqrt(np.mean(values**2))


def compare(rng, spectra, n, shape="free"):
    """Coverage of the three 90% intervals, errors relative to pulse pair, and wrong aliases."""
    snr, velocity = rng.uniform(15, 40, n), rng.uniform(-45, 45, n)
    iq, width = gates(rng, spectra, snr, velocity)
    found = bayesrv.invert_moments(iq, TDWR, noise_power=1.0, shape=shape)
    truth = np.column_stack([10 ** (snr / 10), velocity, width])
    low, high = found.interval(0.9)
    error = np.asarray(found.estimate) - truth
    right = np.abs(error[:, 1]) < WRONG
    classic = np.column_stack(pulse_pair(iq, velocity)) - truth[:, 1:]
    ratios = [rms(error[right, k + 1]) / rms(classic[:, k]) for k in range(2)]
    return *np.mean((low < truth) & (truth < high), axis=0), *ratios, 1 - right.mean()


def shapes(n=4096):
    print("SNR 15-40 dB. Targets: cover 85-95%; RMS over pulse pair's 1.05 and 0.85; wrong 0.3%")
    print(f"{'':34} cover: power  velocity  width   RMS: velocity  width   wrong")
    rng = np.random.default_rng(0)
    cases = [
        (name, "free") for name in SHAPES if "rain" not in name or "BAYESRV_DATA" in os.environ
    ]
    for name, shape in [*cases, ("Gaussian 2 m/s", "gaussian")]:
        row = compare(rng, SHAPES[name](rng, n), n, shape)
        print(
            f"{name:24} {shape:9}", "{:12.1%} {:9.1%} {:6.1%} {:15.2f} {:6.2f} {:7.2%}".format(*row)
        )


def weak(n=8192):
    print("SNR -4..6 dB, 4 m/s. Targets: wrong 9.5%; mean probability within 0.04 of the share")
    print("right; at 0.95, 60% kept with 1.5% wrong, and under 1% of pure noise")
    rng = np.random.default_rng(1)
    snr, velocity = rng.uniform(-4, 6, n), rng.uniform(-45, 45, n)
    iq, width = gates(rng, peak(0, 4), snr, velocity)
    truth = np.column_stack([10 ** (snr / 10), velocity, width])
    for limit in (None, 45.0):
        options = {"noise_power": 1.0, "max_velocity": limit}
        found = bayesrv.invert_moments(iq, TDWR, **options)
        empty = bayesrv.invert_moments(noise(rng, iq.shape), TDWR, **options)
        right = np.abs(found.estimate[:, 1] - velocity) < WRONG
        right &= found.status[:, 1] & bayesrv.Status.NO_SIGNAL == 0
        chance, (low, high) = found.alias_probability[:, 0], found.interval(0.9)
        cover = np.mean(((low < truth) & (truth < high))[right], axis=0)
        print(
            f"limit {limit}: wrong {1 - right.mean():.1%}, mean probability {chance.mean():.3f},"
            f" kept {np.mean(chance > 0.95):.1%} with {1 - right[chance > 0.95].mean():.2%} wrong,"
            f" noise kept {np.mean(empty.alias_probability[:, 0] > 0.95):.2%} and left empty"
            f" {np.mean(empty.status[:, 0] & bayesrv.Status.NO_SIGNAL > 0):.0%};"
            " cover {:.0%} {:.0%} {:.0%}".format(*cover)
        )


def close(n=4096):
    print("Dual PRF 1000/914 Hz, whose aliases nearly coincide")
    rng, schedule = (
        np.random.default_rng(2),
        bayesrv.Schedule.dual_prf([1000, 914], 24, wavelength=0.053),
    )
    skewed = 0.7 * peak(0, 1.5) + 0.3 * peak(3.7, 3)
    cases = {
        "2 m/s": (20, peak(0, 2)),
        "4 m/s": (20, peak(0, 4)),
        "4 m/s, weak": (8, peak(0, 4)),
        "skewed": (30, skewed),
    }
    for name, (snr, shape) in cases.items():
        velocity = rng.uniform(-45, 45, n)
        iq = scenes.echoes(rng, schedule, shape, snr, velocity) + noise(rng, (n, 48))
        found = bayesrv.invert_moments(iq, schedule, noise_power=1.0, max_velocity=48)
        wrong, chance = (
            np.abs(found.estimate[:, 1] - velocity) > WRONG,
            found.alias_probability[:, 0],
        )
        kept = chance > 0.95
        print(
            f"{name:12} {snr} dB: wrong {wrong.mean():.1%}, stated {1 - chance.mean():.1%},"
            f" kept at 0.95 {kept.mean():.0%} with {wrong[kept].mean():.1%} wrong"
        )


def superdarn_errors(folder):
    """Our velocities less those of FITACF, and the SD that the two errors together allow."""
    table = pd.read_csv(f"{folder}/signal/superdarn_saskatoon_fitacf.csv")
    result = bayesrv.invert(f"{folder}/signal/superdarn_saskatoon_iq.nc", model="superdarn")
    ours, sd = (result["sweep_0"][n].values[table.ray, table.gate] for n in ("VRADH", "VRADH_SD"))
    return np.nan_to_num(ours - table.velocity, nan=np.inf), np.hypot(sd, table.velocity_error)


def superdarn():
    if "BAYESRV_DATA" not in os.environ:
        return print("SuperDARN: skipped, as BAYESRV_DATA is not set")
    error, sd = map(np.abs, superdarn_errors(os.environ["BAYESRV_DATA"]))
    print(
        f"{error.size} gates against FITACF: median {np.median(error):.1f} m/s (target 3),"
        f" {np.mean(error < 15):.0%} within 15 m/s (90%), {np.mean(error < 1.645 * sd):.0%} within"
        " the 90% interval"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("shapes", "weak", "close", "superdarn"):
        globals()[part]()
