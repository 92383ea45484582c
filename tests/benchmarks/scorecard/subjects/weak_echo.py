"""`invert_moments` on four PRIs at -4 to 6 dB and 4 m/s wide, and on noise alone."""

import numpy as np

import bayesrv
from tests.benchmarks.moments import WRONG
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, mean, rms, share
from tests.spectra_zoo import TDWR, gates, noise, peak
from tests.spectral_cases import covered

GATES = 8192


def measure():
    rng = np.random.default_rng(1)
    snr, velocity = rng.uniform(-4, 6, GATES), rng.uniform(-45, 45, GATES)
    iq, width = gates(rng, peak(0, 4), snr, velocity)
    found = bayesrv.invert_moments(iq, TDWR, noise_power=1.0)
    error, chance = np.asarray(found.estimate)[:, 1] - velocity, found.alias_probability[:, 0]
    right = (abs(error) < WRONG) & (np.asarray(found.status)[:, 1] & bayesrv.Status.NO_SIGNAL == 0)
    kept = np.asarray(chance) > 0.95
    yield share("wrong or empty", ~right, LOWER)
    yield mean("mean probability less the share right", np.asarray(chance) - right, 0.0)
    yield share("kept at a probability of 0.95", kept, HIGHER)
    yield share("wrong among those", ~right, LOWER, kept)
    yield rms("error of the right velocities, m/s", error, right)
    inside = covered(found, np.column_stack([10 ** (snr / 10), velocity, width]))
    for moment, hits in zip(("power", "velocity", "width"), inside.T, strict=True):
        yield share(f"{moment} covered", hits, NOMINAL, right)

    empty = bayesrv.invert_moments(noise(rng, iq.shape), TDWR, noise_power=1.0)
    yield share("noise kept at 0.95", empty.alias_probability[:, 0] > 0.95, LOWER)
    yield share("noise left empty", empty.status[:, 0] & bayesrv.Status.NO_SIGNAL > 0, HIGHER)
