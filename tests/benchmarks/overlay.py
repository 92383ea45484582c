"""Overlaid echoes and ground clutter: ``python -m tests.benchmarks.overlay``."""

import sys

import numpy as np
from matplotlib.figure import Figure

import bayesrv
from bayesrv import plot, simulate
from tests import scenes
from tests.spectra_zoo import TDWR, noise, peak

STRONG_SHAPES = {"Gaussian": peak(0, 4), "skewed": 0.7 * peak(0, 2.2) + 0.3 * peak(5.5, 4.5)}


def score(sweep, where, snr, velocity, limit):
    """Shares wrong and covered, and the power error. An empty gate counts as wrong."""
    found = {name: sweep[name].values[where] for name in sweep.data_vars if sweep[name].ndim == 2}
    error, excess = found["VRADH"] - velocity, found["SNRH"] - snr
    wrong = ~(np.abs(error) <= limit)
    sure = (found["VRADH_PROB"] > 0.95) & (found["VRADH_SD"] < limit / 3)
    covered = np.abs(error) < 1.645 * found["VRADH_SD"]
    return (
        f"wrong {wrong.mean():6.1%}  cover {covered.mean():4.0%}"
        f"  sure {sure.mean():4.0%}  sure and wrong {np.mean(sure & wrong):5.1%}"
        f"  power: bias {np.nanmean(excess):+5.2f} dB,"
        f" off by 3 dB {np.mean(~(np.abs(excess) < 3)):5.1%},"
        f" cover {np.mean(np.abs(excess) < 1.645 * found['SNRH_SD']):4.0%}"
        f"  empty {np.isnan(excess).mean():.1%}"
    )


def stagger_case(rng, shape, under, side, n_rays):
    """The sweep, where its weak echo of 20 dB lies, and that echo's true velocities."""
    third = 17
    near, far = np.s_[:, : third - 1], np.s_[:, 2 * third : 3 * third - 1]
    weak, strong = (near, far) if side == "near" else (far, near)
    velocity = rng.uniform(-45, 45, (n_rays, 3 * third - 1))
    returns = np.zeros((*velocity.shape, 64), complex)
    returns[weak] = scenes.echoes(rng, scenes.STAGGER, peak(0, 4), 20, velocity[weak])
    returns[strong] = scenes.echoes(rng, scenes.STAGGER, shape, 20 + under, velocity[strong])
    data = scenes.overlaid(rng, scenes.STAGGER, 501e-6 / third, returns, False)
    return bayesrv.invert(data, spatial=False)["sweep_0"].to_dataset(), weak, velocity[weak]


def stagger(n_rays=25):
    print("2/3 stagger: the weak echo. Wrong is over 5 m/s; targets 2% at 10 dB, 5% at 20 dB")
    rng = np.random.default_rng(1)
    for name, shape in STRONG_SHAPES.items():
        for under in (10, 20, 30):
            for side in ("near", "far"):
                sweep, weak, velocity = stagger_case(rng, shape, under, side, n_rays)
                print(f"{name:8} {under} dB {side:4}", score(sweep, weak, 20, velocity, 5))


def smprf_case(rng, n_rays):
    """The sweep with every range filled, and the true SNRs and velocities."""
    snr, velocity = rng.uniform(15, 30, (n_rays, 20)), rng.uniform(-50, 50, (n_rays, 20))
    returns = scenes.echoes(rng, scenes.SMPRF, peak(0, 1.5), snr, velocity)
    data = scenes.overlaid(rng, scenes.SMPRF, 150e-6, returns, True)
    result = bayesrv.invert(data, max_range=450e3, max_velocity=50, spatial=False)
    return result["sweep_0"].to_dataset(), snr, velocity


def smprf(n_rays=60):
    print("5-8-10-7, every range filled. Wrong is over 3 m/s; targets 8%, and 12% of powers")
    sweep, snr, velocity = smprf_case(np.random.default_rng(2), n_rays)
    print(score(sweep, np.s_[:], snr, velocity, 3))


def clutter_case(rng, n, fastest, cnr, width, jitter):
    """The sweep of weather at 20 dB under clutter, and the true velocities."""
    velocity = rng.uniform(-fastest, fastest, n)
    iq = scenes.echoes(rng, TDWR, peak(0, 4), 20, velocity)
    iq += scenes.ground(rng, TDWR, np.full(n, cnr), width)
    iq = iq * np.exp(1j * np.radians(jitter) * rng.normal(size=iq.shape)) + noise(rng, iq.shape)
    sweep = bayesrv.invert(scenes.single_gates(iq, TDWR), spatial=False)["sweep_0"].to_dataset()
    return sweep, velocity.reshape(-1, 50)


def clutter(n=600):
    print("TDWR, weather at 20 dB and 4 m/s. Wrong is over 3 m/s; targets 3%, and 1 dB of bias")
    rng = np.random.default_rng(3)
    cases = [
        ("40 dB of clutter", 45, 60, 0.25, 0),
        ("50 dB of clutter", 45, 70, 0.25, 0),
        ("at rest, 40 dB", 0, 60, 0.25, 0),
        ("at rest, none", 0, np.nan, 0.25, 0),
        ("0 dB of clutter", 45, 20, 0.25, 0),
        ("40 dB, 0.15 m/s wide", 45, 60, 0.15, 0),
        ("40 dB, 0.4 m/s wide", 45, 60, 0.4, 0),
        ("50 dB, 0.1 deg phase noise", 45, 70, 0.25, 0.1),
    ]
    for name, *case in cases:
        sweep, velocity = clutter_case(rng, n, *case)
        found = f"  clutter {float(sweep['CLUTTER_PROB'].mean()):.2f}"
        print(f"{name:27}", score(sweep, np.s_[:], 20, velocity, 3), found)
    for width in (0.25, 0.5, 1.0):
        iq = scenes.echoes(rng, TDWR, peak(0, width), np.full(n, 20), 0) + noise(rng, (n, 64))
        sweep = bayesrv.invert(scenes.single_gates(iq, TDWR), spatial=False)["sweep_0"].to_dataset()
        found = f"  clutter {float(sweep['CLUTTER_PROB'].mean()):.2f}"
        print(f"{f'still weather, {width} m/s':27}", score(sweep, np.s_[:], 20, 0, 3), found)


def storm_scene(azimuth, seed=0):
    """The recording, its weather, and how many PRIs put a stronger far echo on each gate."""
    ranges = 600.0 * np.arange(1, 301)
    scene = simulate.storms(ranges, azimuth)
    options = {"n_gates": 150, "phase_code": "random", "seed": seed}
    data = simulate.sweep(TDWR, scene, ranges=ranges, azimuth=azimuth, **options)
    power = 10 ** (scene[0].snr / 10)
    second_trips = ranges[:150] + scenes.C / 2 * TDWR.intervals[::16, None]
    far = np.array([np.interp(second_trips, ranges, ray, right=0) for ray in power])
    return data, scene[0], (far > power[:, None, :150]).sum(axis=1)


def storm_places(spoilt, ranges):
    """Masks of the first trip's gates, by how many PRIs are overlaid."""
    clear = ranges > 14e3
    return {
        "no PRI overlaid": (spoilt == 0) & clear,
        "one or two": (spoilt > 0) & (spoilt < 3) & clear,
        "three or four": (spoilt > 2) & clear,
        "under clutter": (spoilt == 0) & (ranges < 12e3),
    }


def storms():
    """Cho's scene, with its far cells on the first trip, beside his method given the profile."""
    print("Storm scene, first trip. Wrong is over 5 m/s or empty")
    data, weather, spoilt = storm_scene(np.arange(1.0, 360, 2))
    snr, truth, ranges = weather.snr, weather.velocity, 600.0 * np.arange(1, 301)
    runs = {
        "Cho, with the true profile": {"method": "cho", "profile": snr},
        "bayesrv, gates singly": {"spatial": False, "max_range": 180e3},
        "bayesrv": {"max_range": 180e3},
    }
    places = storm_places(spoilt, ranges[:150])
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    for ax, (name, chosen) in zip(axes[1:], runs.items(), strict=True):
        sweep = bayesrv.invert(data, max_velocity=48, **chosen)["sweep_0"].to_dataset()
        error = np.abs(sweep["VRADH"].values - truth[:, : sweep.sizes["range"]])
        shares = (f"{k} {np.mean(~(error[:, :150] < 5)[at]):.1%}" for k, at in places.items())
        print(f"{name:27}", ", ".join(shares))
        if "VRADH_PROB" in sweep:
            cells = (snr > 10) & (ranges > 90e3)
            print("  far cells:", score(sweep, cells, snr[cells], truth[cells], 5))
            hit = np.pad(spoilt > 0, [(0, 0), (0, 150)])
            print("  overlaid: ", score(sweep, hit, snr[hit], truth[hit], 5))
        plot.ppi(sweep, "VRADH", ax=ax, vmin=-40, vmax=40).set_title(name)
    shown = sweep.assign(VRADH=sweep["VRADH"].copy(data=np.where(snr > -3, truth, np.nan)))
    plot.ppi(shown, "VRADH", ax=axes[0], vmin=-40, vmax=40).set_title("truth, over -3 dB")
    plot.save(figure, "storms.png", overwrite=True)
    print("Wrote storms.png")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("stagger", "smprf", "clutter", "storms"):
        globals()[part]()
