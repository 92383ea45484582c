"""Pirttila et al. (2005): the lags and velocity spans of his codes, and the zero-lag inversion."""

import numpy as np

from bayesrv import classic, invert_moments, invert_power, load_model, simulate
from tests.benchmarks.papers import percent, table

UNIT = 150e-6
LAGS = "5 7 8 10 12 13 17 18 20 22 23 25"


def span_rows(name, span, width):
    """The span of a code, and how many velocities across it come back."""
    schedule = load_model(name).schedule
    limit = schedule.unambiguous_velocity
    truth = np.random.default_rng(0).uniform(-1, 1, 2000) * (limit - 2)
    iq = simulate.gates(schedule, simulate.Echo(20, truth, width))
    theirs = classic.multi_pri(iq, schedule, max_velocity=limit).velocity
    ours = invert_moments(iq, schedule, noise_power=1.0, max_velocity=limit).estimate[:, 1]
    yield f"span of `{name}`, m/s", span, f"{limit:.1f}", "same"
    right = (percent(abs(found - truth) < 3) for found in (theirs, ours))
    yield f"velocities across it within 3 m/s, at 20 dB and {width} m/s", "", *right


def rows():
    schedule = load_model("smprf").schedule
    yield (
        "lags of 5-8-10-7",
        LAGS,
        " ".join(f"{t / UNIT:g}" for t in schedule.lags(25 * UNIT)),
        "same",
    )
    yield from span_rows("luosto", 53, 1.5)
    yield from span_rows("smprf", 89, 1.5)

    ambiguity = schedule.ambiguity(UNIT, 20)
    matrix = ambiguity.matrix
    shape = "{} x {}, rank {}".format(*matrix.shape, ambiguity.rank)
    yield "equations of Table 1", "26 x 20, solvable", shape, "same"
    rng = np.random.default_rng(1)
    truth = 10 ** rng.uniform(1, 3, (300, 20))
    power = (truth @ matrix.T + 1) * rng.gamma(22, 1 / 22, (300, len(matrix)))
    found = (
        classic.zero_lag_inversion(power, matrix, noise_power=1),
        invert_power(power, matrix, n_averaged=22, noise_power=1.0).estimate,
    )
    close = (percent((f > truth / 2) & (f < 2 * truth)) for f in found)
    yield "powers of 10-30 dB within 3 dB, 22 averages", "", *close


def main():
    table("Pirttila et al.", ("", "paper", "our classic", "our Bayesian"), rows())
