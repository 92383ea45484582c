"""Spectra inside and outside the model, and a simulator that shares no code with bayesrv's.

Echoes are sums of spectral lines with random amplitudes, on a grid far finer than a dwell resolves.
"""

import numpy as np

from bayesrv import Schedule
from tests.rain import BIN_WIDTH, rain_spectra

WAVELENGTH = 0.0533
TDWR = Schedule.multi_pri([647e-6, 734e-6, 821e-6, 908e-6], 16, wavelength=WAVELENGTH)
GRID = np.arange(-32, 32, 0.08)


def peak(centre, width):
    shape = np.exp(-0.5 * ((GRID - centre) / width) ** 2)
    return shape / shape.sum(axis=-1, keepdims=True)


def rain(rng, n):
    measured = rain_spectra()
    measured = np.maximum(measured - np.sort(measured)[:, :8].mean(axis=1, keepdims=True), 0)
    bins = (np.arange(64) - 32) * BIN_WIDTH
    return np.array([np.interp(GRID, bins, row, 0, 0) for row in rng.choice(measured, n)])


def _gamma(order, scale):
    x = np.maximum(GRID / scale + order, 0)
    return x ** (order - 1) * np.exp(-x)


def _mixtures(rng, n):
    parts = peak(rng.normal(0, 2, (n, 3, 1)), rng.uniform(0.7, 2.5, (n, 3, 1)))
    return np.einsum("nk,nkv->nv", rng.dirichlet(np.ones(3), n), parts)


SHAPES = {
    "Gaussian 1 m/s": lambda rng, n: peak(0, 1),
    "Gaussian 2 m/s": lambda rng, n: peak(0, 2),
    "Gaussian 4 m/s": lambda rng, n: peak(0, 4),
    "skewed, a shoulder": lambda rng, n: 0.75 * peak(0, 1.2) + 0.25 * peak(3, 2.5),
    "skewed, a gamma law": lambda rng, n: _gamma(3, 1.2),
    "two peaks, apart": lambda rng, n: 0.6 * peak(-3, 1) + 0.4 * peak(3, 1),
    "two peaks, touching": lambda rng, n: 0.65 * peak(-2, 1.3) + 0.35 * peak(3, 1.5),
    "random mixtures": _mixtures,
    "measured rain": rain,
}


def noise(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def observe(rng, times, wavelength, spectra, snr, velocity):
    """Noise-free I/Q (gate, pulse) with these mean velocities, and the true widths."""
    spectra = np.broadcast_to(spectra, (len(snr), GRID.size))
    spectra = spectra / spectra.sum(axis=1, keepdims=True)
    mean = spectra @ GRID
    width = np.sqrt(spectra @ GRID**2 - mean**2)
    rate = -4j * np.pi * np.asarray(times) / wavelength
    iq = (np.sqrt(spectra) * noise(rng, spectra.shape)) @ np.exp(np.outer(GRID, rate))
    return iq * np.exp(np.outer(velocity - mean, rate)) * 10 ** (snr[:, None] / 20), width


def gates(rng, spectra, snr, velocity, schedule=TDWR):
    """I/Q in unit noise, and the true widths."""
    iq, width = observe(rng, schedule.times, schedule.wavelength, spectra, snr, velocity)
    return iq + noise(rng, iq.shape), width


def pulse_pair(iq, velocity, schedule=TDWR):
    """Velocity and R0/R1 width over all neighbouring pulses, given the right alias."""
    rate = 4 * np.pi * np.diff(schedule.times) / schedule.wavelength[0]
    r1 = (iq[:, 1:] * iq[:, :-1].conj() * np.exp(1j * np.outer(velocity, rate))).mean(axis=1)
    r0 = np.maximum((np.abs(iq) ** 2).mean(axis=1) - 1, 1e-3)
    width = np.sqrt(2 * np.maximum(np.log(r0 / np.abs(r1)), 0) / (rate**2).mean())
    return velocity - np.angle(r1) / rate.mean(), width
