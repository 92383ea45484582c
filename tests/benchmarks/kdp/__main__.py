"""python -m tests.benchmarks.kdp [simulated] [peers] [measured] [speed] [coefficients]"""

import sys
import time

import jax
import numpy as np

import bayesrv
from tests.benchmarks.kdp import measured, peers, simulated
from tests.benchmarks.scorecard.inputs import data_folder
from tests.phase import drops
from tests.phase.storms import FREEZING_LEVEL, as_sweep, cells, storm

NOISES = (1, 3, 5)


def _row(label, figures):
    print(label, *(f"{x.name} {x.value:{x.style}}" for x in figures), sep=" | ", flush=True)


def _sweeps(make, band):
    return [make(band, 10 * ord(band) + noise, noise=noise) for noise in NOISES]


def on_simulated():
    for make, level in ((storm, None), (storm, FREEZING_LEVEL), (cells, None)):
        for band in "SCX":
            truths = _sweeps(make, band)
            results = [simulated.retrieved(truth, freezing_level=level) for truth in truths]
            figures = simulated.figures(*simulated.joined(truths, results))
            _row(f"{make.__name__} {band}, freezing level {level}", figures)


def _ratio(truth, ours, candidates):
    """Our RMS error over that of the best candidate, on the gates that both give."""

    def ratio(theirs):
        both = truth.echo & np.isfinite(ours + theirs)
        return np.linalg.norm((ours - truth.kdp)[both]) / np.linalg.norm((theirs - truth.kdp)[both])

    return max(map(ratio, candidates))


def on_peers():
    for make in (storm, cells):
        for band in "SCX":
            for noise, truth in zip(NOISES, _sweeps(make, band), strict=True):
                ours = simulated.retrieved(truth)["KDP"]
                first = _ratio(truth, ours, (peers.vulpiani(truth, band, n) for n in peers.WINDOWS))
                second = _ratio(truth, ours, (peers.maesaka(truth, c) for c in peers.SMOOTHINGS))
                print(f"{make.__name__} {band} {noise}: Vulpiani {first:.2f}, Maesaka {second:.2f}")


def on_measured():
    for radar in measured.FILES:
        sweep = measured.lowest_sweep(data_folder(), radar)
        _row(radar, measured.hidden_figures(sweep))
        if "KDP" in sweep:
            correlation, ratio = measured.against_own(measured.run(sweep))
            print(f"  with its own KDP: correlation {correlation:.2f}, ratio of sums {ratio:.2f}")


def _seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - start)
    return times[0], min(times)


def on_speed():
    truth = storm("C", 0, rays=360, gates=1000)
    first, later = _seconds(lambda: bayesrv.kdp(as_sweep(truth)), 2)
    theirs = _seconds(lambda: peers.maesaka(truth))[0]
    print(f"360 x 1000: {later:.1f} CPU s, {first:.1f} at first; Maesaka {theirs:.1f}")

    def along(gates):
        fields = (np.resize(x, (64, gates)) for x in (truth.phase, truth.dbz, truth.rhohv))
        given = dict(zip(("phidp", "dbz", "rhohv"), fields, strict=True))
        given |= {"ranges": 250.0 * np.arange(1, gates + 1), "wavelength": truth.wavelength}
        return _seconds(lambda: bayesrv.invert_phase(**given), 3)[1]

    print(f"4,000 gates take {along(4000) / along(400):.1f} times as long as 400")


def on_coefficients():
    rng = np.random.default_rng(0)
    for band in "SCX":
        water, intercept = 10 ** rng.uniform(-1.3, 0.7, 500), 10 ** rng.normal(3.8, 0.35, 500)
        kinds = [(t, shape) for t in drops.TEMPERATURES for shape in (0, 2, 5)]
        rain = drops.Rain(*np.hstack([drops.rain(band, t, water, intercept, m) for t, m in kinds]))
        dbz = 10 * np.log10(rain.z_h)
        chosen = (dbz > 20) & (dbz < 55)
        slope, level = np.polyfit(dbz[chosen] - 45, np.log10(rain.kdp[chosen]), 1)
        line = f"{band}: KDP = {10**level * drops.WAVELENGTHS[band]:.3f} / wavelength"
        line += f" x 10^({slope:.3f} (dBZ - 45))"
        for name, loss in (("alpha", rain.a_h), ("beta", rain.a_h - rain.a_v)):
            ratio = (loss / rain.kdp)[chosen & (dbz > 35)]
            line += f", {name} {ratio.mean():.4f} +- {ratio.std():.4f}"
        print(line)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("simulated", "peers", "measured", "speed", "coefficients"):
        globals()[f"on_{part}"]()
