"""Fit all the regressions of `bayesrv.moments` again: ``python -m tests.benchmarks.refit``.

It takes 15 to 45 minutes of one core. Each regression sees the results of the one before, so each
is fitted in a process of its own. Last, the weights get a fingerprint of the features that they
were fitted to: each feature's mean over some fixed gates. A test compares it with the code's.
"""

import subprocess
import sys

import jax
import numpy as np

from bayesrv.moments import clutter, hypotheses
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.background import Coloured, White
from bayesrv.moments.gate.estimate import WEIGHTS
from bayesrv.moments.gate.fit import fit_gates
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, Priors
from bayesrv.moments.gate.results import first_state
from bayesrv.moments.polar import channels, filters, variables
from tests import scenes
from tests.spectra_zoo import TDWR, noise, peak

N = 256


def fingerprint():
    """For each set of features, their means over fixed gates and the SDs among those gates."""
    rng, engine = np.random.default_rng(0), engine_for(TDWR, Priors(clutter_width=0.27))
    snr, velocity = np.linspace(5, 35, N), rng.uniform(-40, 40, N)
    shapes = 0.7 * peak(0, 2) + 0.3 * peak(4, 3)
    echo = scenes.echoes(rng, TDWR, shapes, snr, velocity)
    ground, other = scenes.ground(rng, TDWR, snr + 25), 10 * (np.arange(64) < 16)
    prior, due = np.tile(np.float32(ANY_POWER), (N, 1)), np.ones(N, bool)
    plain = Gate(np.complex64(echo + noise(rng, echo.shape)), np.ones((N, 64), "f4"), prior)
    grounded = plain._replace(samples=np.complex64(plain.samples + ground))
    overlaid = plain._replace(
        samples=np.complex64(plain.samples + other * noise(rng, echo.shape)),
        others=np.float32(other**2 * plain.recorded),
    )

    setup, start = engine.setup(), first_state(10 ** (snr / 10))
    fits = {
        "white": (White(setup, plain), start),
        "low_rank": (Coloured(setup, grounded), engine.start_clutter(grounded).state),
        "dense": (Coloured(setup, overlaid.with_others()), start),
    }
    with np.errstate(all="ignore"):
        found = {name: fit_gates(*fit, due).step.summary.features for name, fit in fits.items()}
    without = engine.invert(grounded).fit
    with_ = clutter.under_clutter(engine, grounded, fits["low_rank"][1]).fit
    found["clutter"] = hypotheses.describe(engine, np.full(N, 64), without, with_)

    apart = scenes.echoes(rng, TDWR, shapes, snr, velocity)
    v = np.complex64(0.8j * echo + 0.1 * apart + noise(rng, echo.shape))
    state, second = engine.invert(plain).fit.state, filters.Second(v, plain.recorded)
    run = setup.run.with_tables(response=channels._response(engine, (True,) * 128))
    filtered = run(filters.in_noise, due, plain, second, state)
    filtered = jax.tree.map(lambda a: np.moveaxis(a, 0, -1), filtered)
    found["polarimetry"] = np.asarray(jax.jit(variables.examine)(filtered, state.power).features)
    return {f"fingerprint_{name}": np.stack([x.mean(0), x.std(0)]) for name, x in found.items()}


def store_fingerprint():
    with np.load(WEIGHTS) as old:
        stored = dict(old) | fingerprint()
    np.savez(WEIGHTS, **stored)


if __name__ == "__main__":
    for script in ("calibrate", "calibrate_clutter", "calibrate_polarimetry"):
        subprocess.run([sys.executable, "-m", f"tests.benchmarks.{script}"], check=True)
    store_fingerprint()
