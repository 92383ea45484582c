"""`invert_power` on the 5-8-10-7 code: 1,000 profiles of 20 ranges a case."""

import numpy as np

import bayesrv
from tests.benchmarks.scorecard.figures import HIGHER, NOMINAL, share
from tests.spectral_cases import averages, code_matrix, covered

SHAPE = 1000, 20


def measure():
    rng, matrix = np.random.default_rng(0), code_matrix()

    def drawn(low, high):
        return 10 ** rng.uniform(low / 10, high / 10, SHAPE)

    walk = 10 ** (3 + np.cumsum(rng.normal(0, 0.25, SHAPE), axis=1))
    for label, truth, count, smoothness in [
        ("10-40 dB", drawn(10, 40), 22, None),
        ("10-40 dB, 3 averages", drawn(10, 40), 3, None),
        ("-10 to 70 dB", drawn(-10, 70), 22, None),
        ("70% of ranges empty", drawn(10, 50) * (rng.random(SHAPE) < 0.3), 22, None),
        ("random walk, smoothness=16", walk, 22, 16.0),
    ]:
        power = averages(rng, truth @ matrix.T + 1, count)
        found = bayesrv.invert_power(
            power, matrix, n_averaged=count, noise_power=1.0, smoothness=smoothness
        )
        estimate = np.asarray(found.estimate)
        near = (estimate > truth * 10**-0.3) & (estimate < truth * 10**0.3)
        yield share(f"{label}: within 3 dB", near, HIGHER, truth > 0)
        yield share(f"{label}: covered", covered(found, truth), NOMINAL)
