"""Cases on simulated archives that the tests, the benchmarks and the scorecard share."""

import numpy as np

import bayesrv
from tests.archived import KINDS, archived, eddying_wind, three_kinds, untidy
from tests.wind_fields import fold, radial_wind, rankine

Z90 = 1.645


def is_kept(result, name="sweep_0"):
    return np.isfinite(bayesrv.screen(result)[name]["VRADDH"].values)


def cover_by_kind(fields, oversampling, seed=0, n_rays=180, **radar):
    """The share of each of `KINDS` within its 90% interval."""
    rng = np.random.default_rng(seed)
    azimuth, ranges = np.arange(n_rays) * 360 / n_rays, 250 / oversampling * np.arange(20, 220)
    truth = eddying_wind(azimuth, 0.5, ranges, rng)
    kind, snr, width = three_kinds(truth.shape, rng)
    sweep = archived(snr, truth, width, azimuth, ranges, rng, fields, oversampling, **radar)
    found = bayesrv.dealias(sweep)["sweep_0"]
    error = fold(found["VRADDH"].values - truth, float(sweep["nyquist_velocity"]))
    inside = np.abs(error) < Z90 * found["VRADDH_SD"].values
    return {name: inside[kind == i].mean() for i, name in enumerate(KINDS)}


def kept_by_class(speed, fields, seed=0, **size):
    """The share of each class of gates that a default `screen` keeps."""
    sweep, _, masks = untidy(np.random.default_rng(seed), speed, fields, **size)
    kept = is_kept(bayesrv.dealias(sweep))
    return {name: kept[mask].mean() for name, mask in masks.items()}


def vortex_core(radius, peak, seed):
    """For the gates within 1.5 radii of a Rankine vortex 29 km out: kept, and wrong."""
    rng = np.random.default_rng(seed)
    azimuth, ranges = np.arange(0, 360, 0.5), 20000 + 250.0 * np.arange(72)
    centre = rng.uniform(0, 360), 29000 + rng.uniform(-125, 125)
    truth, distance = rankine(azimuth, ranges, *centre, peak, radius)
    truth += radial_wind(azimuth, 0.5, ranges, rng.uniform(0, 15))
    core = distance < 1.5 * radius
    result = bayesrv.dealias(archived(25, truth, 2 + 3 * core, azimuth, ranges, rng, pulses=16))
    wrong = np.abs(result["sweep_0"]["VRADDH"].values - truth) > 25
    return is_kept(result)[core], wrong[core]


def block_means(values, rays, gates):
    return values.reshape(len(values) // rays, rays, -1, gates).mean(axis=(1, 3))


def covers(result, truths, rays, gates):
    """For each field, the share of blocks whose true mean lies within the 90% interval."""
    coarse, shares = bayesrv.average(result, rays=rays, gates=gates)["sweep_0"], {}
    for name, truth in truths.items():
        if name in ("DBZH", "SNRH"):
            mean = 10 * np.log10(block_means(10 ** (truth / 10), rays, gates))
        else:
            mean = block_means(truth, rays, gates)
        shares[name] = np.mean(
            np.abs(coarse[name].values - mean) < Z90 * coarse[f"{name}_SD"].values
        )
    return shares


def archived_scene(oversampling, rng, n_rays=360):
    """A result of `dealias` on pulse-pair moments, and its truth."""
    azimuth, ranges = np.arange(n_rays) * 360 / n_rays, 250 / oversampling * np.arange(40, 280)
    wind = eddying_wind(azimuth, 0.5, ranges, rng)
    snr = 20 + 2 * eddying_wind(azimuth, 0.5, ranges, rng, speed=0)
    result = bayesrv.dealias(archived(snr, wind, 2.0, azimuth, ranges, rng, "all", oversampling))
    return result, {"VRADDH": wind, "SNRH": snr}
