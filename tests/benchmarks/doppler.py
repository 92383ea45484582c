"""Spectra: ``python -m tests.benchmarks.doppler [cover|shapes|aliases|measured|speed]``."""

import gzip
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import bayesrv
from tests import doppler_cases as cases

MOMENTS = ("power", "mean_velocity", "width")
NOISES = ("in", "cut", "subtracted", "cut, despeckled", "subtracted, despeckled", "clipped")


def scene(seed, snr, noise, *, peaks=1, nyquist=5.0, shape="gaussian", size=(16, 40, 256), **radar):
    """The result and the truth for snow over rain, whose rain folds if `nyquist` is under 7."""
    rng, averages = np.random.default_rng(seed), radar.get("averages", 20)
    velocity = cases.rain_under_snow(rng, *size[:2])
    snr = rng.uniform(*snr, velocity.shape) if np.ndim(snr) else snr
    echoes = [(snr, velocity, 0.2 + 0.08 * abs(velocity))]
    if peaks == 2:
        echoes.append((snr - 5, velocity + 1.2 + 0.25 * abs(velocity), 0.15))
    axis, echo, truth = cases.echoes(echoes, nyquist, size[2], shape)
    spectra = cases.stored(cases.measure(rng, echo, averages, radar.get("window")), averages, noise)
    return bayesrv.doppler_spectra(cases.labelled(spectra, axis)), truth


def covered(found, truth, name):
    return ((found[name + "_low"] <= truth[name]) & (truth[name] <= found[name + "_high"])).values


def wrong_alias(found, truth):
    return abs(found["mean_velocity"].values - truth["mean_velocity"]) > 1


def row(label, found, truth):
    cover = ", ".join(f"{100 * covered(found, truth, name).mean():.0f}" for name in MOMENTS)
    wrong = wrong_alias(found, truth)
    sure = wrong & (found["alias_probability"].values > 0.99)
    print(
        f"{label:52} {cover:12} wrong {wrong.mean():5.1%}, sure {sure.mean():5.1%}; "
        f"peaks {float(found['n_peaks'].mean()):.2f}; flagged {np.mean(found['status'] > 0):5.1%}; "
        f"averages {float(found['n_averaged'].median()):.1f}",
        flush=True,
    )


def cover():
    print("Coverage (%) of power, mean and width")
    for noise in NOISES:
        for seed, (snr, peaks, nyquist) in enumerate(
            [(-3, 1, 5), (-3, 2, 5), (3, 2, 10), (8, 1, 10), (18, 1, 5), (18, 2, 5)]
        ):
            label = f"{noise}, {snr} dB, {peaks} peaks, {'folded' if nyquist < 7 else 'unfolded'}"
            row(label, *scene(seed, snr, noise, peaks=peaks, nyquist=nyquist))


def shapes():
    print("Outside the model, at -3 to 18 dB, folded")
    for noise in ("in", "subtracted, despeckled"):
        for seed, case in enumerate(
            [
                {"shape": "skewed"},
                {"shape": "exponential tails"},
                {"window": "hann"},
                {"averages": 2},
                {"averages": 400},
                {"size": (16, 40, 64)},
            ]
        ):
            row(f"{noise}, {case}", *scene(10 + seed, (-3, 18), noise, **case))
    rng = np.random.default_rng(0)
    noise = cases.measure(rng, np.zeros((50, 100, 256)), 20)
    found = bayesrv.doppler_spectra(cases.labelled(noise, np.arange(-128, 128) / 25.6))
    score = (found["noise_power"] - 256) / found["noise_power_sd"]
    print(f"noise alone: {np.mean(found['n_peaks'] > 0):.2%} with an echo;", end=" ")
    print(f"its level is covered in {np.mean(abs(score) < 1.645):.0%}")


def aliases():
    print("Rain at 6.5 m/s under snow, at 5 dB")
    for nyquist in (2.5, 3, 4, 6):
        for peaks in (1, 2):
            row(
                f"Nyquist {nyquist}, {peaks} peaks",
                *scene(20, 5, "in", nyquist=nyquist, peaks=peaks),
            )


def mrr2(folder):
    with gzip.open(folder / "signal" / "mrr2_20240308.raw.gz", "rt") as file:
        lines = [line for line in file if line.startswith("F")]
    counts = np.genfromtxt(lines, delimiter=[3] + 32 * [9])[:, 1:].reshape(-1, 64, 32)
    return cases.labelled(counts.mT, -0.1887 * np.arange(64), 150.0).assign_attrs(units="1")


def mrr_pro(folder):
    with xr.open_dataset(folder / "cloud" / "mrrpro_20230322_013000.nc") as file:
        spectra = file["spectrum_reflectivity"].values
    return cases.labelled(spectra, -np.linspace(0, 11.890331, 64), 50.0).assign_attrs(units="dB")


def tripex(folder, name):
    with xr.open_dataset(folder / "cloud" / "tripex_20190113_061804.nc") as file:
        spectra, axis = file[name].values, file["doppler"].values
    return cases.labelled(spectra, axis, 36.0).assign_attrs(units="dB")


def halves(spectra, apart):
    """How often each moment agrees between two combs of bins that are `apart`."""
    first, second = (
        bayesrv.doppler_spectra(spectra.isel(doppler=slice(start, None, 2 * apart)))
        for start in (0, apart)
    )
    # A peak that is narrower than the comb's spacing falls between its teeth.
    resolved = first["width"] > 0.6 * abs(first["velocity"].diff("velocity")[0])
    both = (resolved & second["power"].notnull()).values
    agree = [
        abs(first[name] - second[name])
        < 1.645 * np.hypot(first[name + "_sd"], second[name + "_sd"])
        for name in MOMENTS
    ]
    return np.array([each.values[both].mean() for each in agree]), both.sum()


def steps_in_height(found):
    return abs(found["mean_velocity"].diff("range")).values


def measured():
    folder = Path(os.environ["BAYESRV_DATA"])
    sources = {
        "MRR-2": (mrr2(folder)[::2, 2:31], (1, 2, 4)),
        "MRR-PRO": (mrr_pro(folder), (1, 2, 4)),
    }
    sources |= {name: (tripex(folder, name), (1, 15)) for name in ("XSpecH", "KaSpecH", "WSpecH")}
    for name, (spectra, spacings) in sources.items():
        found = bayesrv.doppler_spectra(spectra)
        noise = float(found["noise_power"].median()) / spectra.shape[-1]
        print(
            f"{name}: {float(found['n_averaged'].median()):.0f} averages, correlation "
            f"{float(found['bin_correlation'].median()):.3f}, noise "
            f"{10 * np.log10(noise):.1f} dB a bin"
        )
        for apart in spacings:
            agree, count = halves(spectra, apart)
            print(f"  combs {apart} bins apart agree in {np.round(100 * agree)}% of {count}")
        if name.endswith("H"):
            power = 10 ** (spectra / 10)
            width = power.doppler.weighted(power.fillna(0)).std("doppler")
            print("  width over that of the stored bins", np.quantile(found.width / width, [0, 1]))
    found = bayesrv.doppler_spectra(folder / "signal" / "mrr2_20240308.raw.gz")
    snow = found.isel(range=slice(15, 28))
    wide = ((snow["width"] > 1) & (snow["status"] == 0)).sum() / snow["width"].count()
    print(f"MRR-2 snow: {float(wide):.2%} over 1 m/s wide and unflagged")
    path = folder / "cloud" / "mrrpro_20230322_013000.nc"
    found, theirs = bayesrv.doppler_spectra(path), xr.load_dataset(path)
    steps = steps_in_height(found)
    print(f"MRR-PRO: largest of {np.isfinite(steps).sum()} steps in height {np.nanmax(steps):.2f}")
    apart = abs(found["mean_velocity"].values + theirs["VEL"].values)
    print(
        "  from the instrument's own velocity, median and 95%:", np.nanquantile(apart, [0.5, 0.95])
    )


def speed():
    rng = np.random.default_rng(0)
    velocity = cases.rain_under_snow(rng, 50, 100)
    for peaks in ([(8, velocity, 0.5)], [(8, velocity, 0.5), (3, velocity + 2.5, 0.15)]):
        axis, echo, _ = cases.echoes(peaks, 5, 256)
        for noise in ("in", "subtracted"):
            spectra = cases.labelled(cases.stored(cases.measure(rng, echo, 20), 20, noise), axis)
            bayesrv.doppler_spectra(spectra[:8])
            began = time.process_time()
            bayesrv.doppler_spectra(spectra)
            rate = velocity.size / (time.process_time() - began)
            print(f"{len(peaks)} peaks, noise {noise}: {rate:.0f} spectra a CPU second", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayesrv.BayesrvWarning)
    for part in (cover, shapes, aliases, measured, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
