"""`invert_spectrum` and `fit_acf` on the Luosto code's lags, and on those of one dwell of I/Q."""

import numpy as np

import bayesrv
from tests import spectra_zoo as zoo
from tests import spectral_cases as cases
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, mean, share
from tests.benchmarks.scorecard.subjects._moments import moment_figures
from tests.spectral_cases import LAGS, VELOCITY, WAVELENGTH, bell, covered

SPECTRA, GATES = 64, 192


def spectra(rng):
    centre = rng.uniform(-33, 33, SPECTRA)
    for label, truth, count in [
        ("two peaks", cases.two_peaks(centre), 2),
        ("four peaks", cases.four_peaks(centre), 4),
        ("one peak of 4 m/s", bell(VELOCITY, centre, 4), 1),
    ]:
        acf = cases.noisy_acf(rng, truth)
        found = bayesrv.invert_spectrum(acf, LAGS, VELOCITY, wavelength=WAVELENGTH, acf_sd=0.02)
        misplaced = np.abs(found.estimate - truth).sum(axis=1) / 2
        peaks = np.isfinite(bayesrv.spectrum_peaks(found).estimate[..., 0]).sum(axis=1)
        strong = truth > 0.05 * truth.max()
        yield mean(f"{label}: misplaced power", misplaced, LOWER)._replace(style=".2%")
        yield share(f"{label}: bins covered", covered(found, truth), NOMINAL, strong)
        yield share(f"{label}: right count of peaks", peaks == count, HIGHER)


def fits(rng):
    velocity, width = rng.uniform(-33, 33, GATES), rng.uniform(1, 3, (GATES, 1))
    acf = cases.noisy_acf(rng, bell(VELOCITY, velocity, width))
    found = bayesrv.fit_acf(acf, LAGS, wavelength=WAVELENGTH, acf_sd=0.02, max_velocity=53.0)
    truth = np.column_stack([np.ones(GATES), velocity, width])
    yield from moment_figures("fit of 29 lags", found, truth)


def dwells(rng):
    schedule = bayesrv.Schedule.staggered([1e-3, 1.5e-3], 48, wavelength=zoo.WAVELENGTH)
    limit = schedule.unambiguous_velocity
    grid = np.linspace(-limit, limit, 212, endpoint=False)
    for label, shapes in {
        "1.5 m/s": zoo.peak(0, 1.5),
        "random mixtures": zoo.SHAPES["random mixtures"](rng, GATES),
    }.items():
        velocity = rng.uniform(-0.6, 0.6, GATES) * limit
        iq, width = zoo.gates(rng, shapes, np.full(GATES, 20), velocity, schedule)
        truth = np.column_stack([np.full(GATES, 100), velocity, width])
        acf, lags, covariance, _ = bayesrv.estimate_acf(iq, schedule, noise_power=1.0)
        errors = {"wavelength": zoo.WAVELENGTH, "acf_covariance": covariance}
        found = bayesrv.spectrum_moments(bayesrv.invert_spectrum(acf, lags, grid, **errors))
        yield from moment_figures(f"spectrum of a dwell, {label}", found, truth)
        if shapes.ndim == 1:
            found = bayesrv.fit_acf(acf, lags, max_velocity=limit, **errors)
            yield from moment_figures(f"fit of a dwell, {label}", found, truth)


def measure():
    for seed, part in enumerate((spectra, fits, dwells)):
        yield from part(np.random.default_rng(seed))
