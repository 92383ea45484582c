"""Spectra and fits from one dwell of I/Q: ``python -m tests.benchmarks.dwells [PART]``.

`tails` chooses the one free constant of `estimate_acf` on the design cases. `cover` scores the
result on those, and on a schedule and spectra that had no part in the choice. `clutter` fits
weather beside a steady line.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

import bayesrv
from bayesrv import Schedule, Status
from bayesrv.pipeline.doppler.from_iq import velocity_grid
from bayesrv.solve import jit
from bayesrv.spectra import lags as lag_module
from tests import spectra_zoo as zoo
from tests.spectra_zoo import SHAPES, WAVELENGTH, peak
from tests.spectral_cases import covered

SCHEDULES = {
    "Luosto, 48": Schedule.staggered([1750e-6, 2e-3, 2500e-6], 48, wavelength=WAVELENGTH),
    "uniform, 64": Schedule.uniform(1e-3, 64, wavelength=WAVELENGTH),
    "2/3 stagger, 48": Schedule.staggered([1e-3, 1.5e-3], 48, wavelength=WAVELENGTH),
}
DESIGN = [
    (schedule, *case)
    for schedule in ("Luosto, 48", "uniform, 64")
    for case in ((0.5, 20), (1, 20), (2, 5), ("skewed, a shoulder", 20), ("two peaks, apart", 20))
]
KEPT_OUT = [
    ("2/3 stagger, 48", *case)
    for case in ((0.3, 30), (0.7, 10), (1.5, 40), (3, 15), ("skewed, a gamma law", 25))
] + [(schedule, "random mixtures", 15) for schedule in SCHEDULES]
BATCH = 32


def measure(name, shape, snr, n, fitted=True):
    """For the moments and perhaps the fit, a result and its truth for each batch."""
    schedule, rng, rows = SCHEDULES[name], np.random.default_rng(0), []
    grid = velocity_grid([schedule], None)
    for _ in range(n // BATCH):
        spectra = SHAPES[shape](rng, BATCH) if shape in SHAPES else peak(0, shape)
        velocity, level = rng.uniform(-0.6, 0.6, BATCH) * grid[-1], np.full(BATCH, snr)
        iq, width = zoo.gates(rng, spectra, level, velocity, schedule)
        truth = np.column_stack([10 ** (level / 10), velocity, width])
        acf, lags, covariance, _ = bayesrv.estimate_acf(iq, schedule, noise_power=1.0)
        errors = {"wavelength": WAVELENGTH, "acf_covariance": covariance}
        found = [bayesrv.spectrum_moments(bayesrv.invert_spectrum(acf, lags, grid, **errors))]
        if fitted:
            found.append(bayesrv.fit_acf(acf, lags, max_velocity=grid[-1], **errors))
        rows.append([(each, truth) for each in found])
    return list(zip(*rows, strict=True))


def interval_score(found, truth):
    """A proper score of 90% intervals: length plus 20 times any miss, each relative, up to 5."""
    (low, high), scale = map(np.asarray, found.interval(0.9)), truth[:, [0, 2, 2]]
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return np.fmin((high - low + 20 * miss) / scale, 5)


def tails(n=64):
    print("Mean interval score of spectrum_moments on the design cases; less is better")
    for value in (0.05, 0.1, 0.2, 0.4, 0.8):
        # A new function, since the old one's traces hold the old value.
        anew = jit(partial(lag_module._estimate.__wrapped__))
        with mock.patch.multiple(lag_module, _TAILS=value, _estimate=anew):
            cases = [measure(*case, n, fitted=False)[0] for case in DESIGN]
        score = np.mean([interval_score(*batch) for case in cases for batch in case], axis=(0, 1))
        least = np.min([share(case) for case in cases], axis=0)
        print(f"tails {value:4}: {score.mean():.3f} {score.round(2)}, least cover {least.round(2)}")


def share(batches):
    return np.mean([covered(*batch) for batch in batches], axis=(0, 1))


def misled(batches):
    """The share of gates with no flag whose mean or width is 4 SDs off."""
    far = [(abs(f.estimate - truth) > 4 * f.sd) & (f.status == 0) for f, truth in batches]
    return np.concatenate(far)[:, 1:].any(axis=1).mean()


def heard(batches):
    return np.mean([found.status[:, 0] & Status.NO_SIGNAL == 0 for found, _ in batches])


def cover(n=96):
    print("Cover of power, velocity and width: spectrum_moments; fit_acf on Gaussian peaks")
    print("In brackets, the share of gates whose mean or width is 4 SDs off with no flag")
    for title, cases in (("design", DESIGN), ("kept out", KEPT_OUT)):
        for name, shape, snr in cases:
            found = measure(name, shape, snr, n, fitted=shape not in SHAPES)
            cells = ("{:4.0%} {:4.0%} {:4.0%} ({:.0%})".format(*share(x), misled(x)) for x in found)
            print(f"{title:8} {name:15} {shape!s:20} {snr:2} dB", "; ".join(cells), flush=True)
    print("Share not flagged NO_SIGNAL, of a 1 m/s peak: spectrum, fit")
    for name in SCHEDULES:
        for snr in (-99, -3):
            print(f"{name:15} {snr:3} dB", *(f"{heard(x):.1%}" for x in measure(name, 1, snr, n)))


def beside_a_line(schedule, over, n, shape=None, line_width=0):
    """I/Q of 20 dB of weather 4 to 10 m/s from a line `over` dB stronger, and its truth."""
    rng = np.random.default_rng(0)
    velocity, width = rng.choice([-1, 1], n) * rng.uniform(4, 10, n), rng.uniform(0.7, 2, (n, 1))
    spectra = SHAPES[shape](rng, n) if shape else peak(0, width)
    iq, width = zoo.gates(rng, spectra, np.full(n, 20), velocity, schedule)
    line = 10 ** (1 + over / 20) * np.exp(2j * np.pi * rng.random((n, 1)))
    if line_width:
        ground = peak(0, line_width), np.full(n, 20 + over), np.zeros(n)
        line, _ = zoo.observe(rng, schedule.times, schedule.wavelength, *ground)
    return iq + line, np.column_stack([np.full(n, 100), velocity, width])


def clutter(n=96):
    print("fit_acf(clutter=True): cover of power, velocity and width, and the share 4 SDs off")
    print("with an alias probability over 0.9 and no flag but CLUTTER")
    outside = ({"shape": "skewed, a shoulder"}, {"line_width": 0.25})
    for over, case in [(-99, {})] + [(over, case) for case in ({}, *outside) for over in (0, 15)]:
        print(f"{over} dB", *(f"{key}: {value}" for key, value in case.items()))
        for name, schedule in SCHEDULES.items():
            iq, truth = beside_a_line(schedule, over, n, **case)
            acf, lags, covariance, _ = bayesrv.estimate_acf(iq, schedule, noise_power=1.0)
            errors = {"wavelength": WAVELENGTH, "acf_covariance": covariance, "clutter": True}
            limit = schedule.unambiguous_velocity
            found = bayesrv.fit_acf(acf, lags, max_velocity=limit, **errors)
            cover = covered(found, np.pad(truth, ((0, 0), (0, 1)))).mean(axis=0)[:3]
            far = (abs(found.estimate[:, 1:3] - truth[:, 1:]) > 4 * found.sd[:, 1:3]).any(axis=1)
            sure = (found.alias_probability[:, 0] > 0.9) & np.isin(
                found.status[:, 0], (0, Status.CLUTTER)
            )
            print(f"  {name:15}", *(f"{x:4.0%}" for x in (*cover, np.mean(far & sure))))


if __name__ == "__main__":
    for part in (tails, cover, clutter):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
