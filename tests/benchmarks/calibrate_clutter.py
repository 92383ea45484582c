"""Fit the choice between weather and clutter. ``python -m tests.benchmarks.refit`` runs this.

It simulates the prior below, fits each gate both ways as `invert` does, and regresses what the gate
held on the two fits. The atlas, `hazards` and `overlay` score the result.

The prior: weather and clutter occur independently, with the default probabilities. Weather is as
for single gates, but a share of it is as still and narrow as the ground, as snow and fog can be.
Clutter is flat from 0 to 85 dB. It is a steady line, a Gaussian or exponential core of up to 1.7
times the stated width, or both; a third has a skirt 15 to 40 dB down, and a tenth a white floor.
Weather that the fit under clutter has missed counts as absent, since no result would describe it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesrv import Schedule
from bayesrv.moments import clutter, hypotheses
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.grids import rates
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, NEPER, NO_ECHO, Priors
from bayesrv.moments.rows import take
from tests.benchmarks.calibrate import LIMIT, process, simulate, weather, white
from tests.benchmarks.regression import CELL, fit, store

EACH = 16  # gates that share a spectrum
MISSED = 6.0  # dB beyond its error by which a fit must be off to describe something else
STILL = 0.06  # of the weather
RADARS = [
    (np.ones(7), 2.8e-3, 0.1, 0.5),
    (np.ones(14), 2.5e-3, 0.1, 0.3),
    (np.ones(21), 1.6e-3, 0.053, 0.4),
    (np.resize([3, 4], 36) / 3, 6e-4, 0.055, 0.35),
    (np.ones(44), 9e-4, 0.1, 0.6),
    (np.repeat([1, 1.15, 1.3, 1.45], 15), 6e-4, 0.053, 0.27),
    (np.ones(72), 8e-4, 0.032, 0.12),
    (np.resize([4, 5, 6], 110) / 4, 1.2e-3, 0.055, 0.25),
    (np.ones(220), 1.5e-4, 0.004, 0.27),
]  # intervals over the shortest, that one, the wavelength, and the clutter's width


class Seen(NamedTuple):
    features: np.ndarray


def ground(rng, turn, core, reach):
    """The correlation of one random spectrum of clutter."""
    spread = rng.uniform(0.1, 1.7) * core * turn
    acf = np.exp(-0.5 * spread**2) if rng.random() < 0.85 else 1 / (1 + spread**2 / 2)
    skirt = np.exp(-0.5 * (rng.uniform(0.6, 1.2) * reach * turn) ** 2)
    acf = acf + skirt * 10 ** rng.uniform(-4, -1.5) * (rng.random() < 1 / 3)
    acf = acf + rng.choice([0, 10 ** rng.uniform(-1, 3), 1e12], p=[0.6, 0.28, 0.12])
    return acf / acf[0, 0]


def gates_of(rng, engine, count):
    """Samples, the weather's log power, velocity and width, and which hold weather and clutter."""
    schedule, priors, cells = engine.schedule, engine.priors, count // EACH
    rate, core = rates(schedule), priors.clutter_width
    z, truth = simulate(rng, schedule, priors.max_velocity, count, "free", EACH)
    still = np.flatnonzero((rng.random(cells) < STILL).repeat(EACH))
    widths = core * np.exp(rng.uniform(np.log(0.15), np.log(2), still.size // EACH))
    truth[still, 1:] = np.column_stack([rng.normal(0, core, still.size), widths.repeat(EACH)])
    z[still] = weather(rng, schedule, widths, "free", EACH) * np.exp(
        truth[still, :1] / 2 + 1j * truth[still, 1:2] * rate
    ) + white(rng, still.size, rate.size)
    wet = rng.random(count) < priors.echo_probability
    z[~wet] = white(rng, (~wet).sum(), rate.size)

    grounded = rng.random(count) < priors.clutter_probability
    for part in np.array_split(rng.permutation(np.flatnonzero(grounded)), grounded.sum() // 8):
        echo = process(
            rng, ground(rng, rate[:, None] - rate, core, engine.clutter_reach), part.size
        )
        echo += white(rng, *echo.shape) * 10 ** rng.uniform(-3, -2) * (rng.random() < 0.1)
        z[part] += echo * np.exp(NEPER * rng.uniform(0, 85, (part.size, 1)) / 2)
    return z.astype("c8"), truth, wet, grounded


def examples(rng, steps, interval, wavelength, core, count):
    schedule = Schedule.staggered(list(interval * steps), len(steps), wavelength=wavelength)
    limit = min(schedule.unambiguous_velocity, LIMIT * wavelength / 4 / schedule.intervals.mean())
    engine = engine_for(schedule, Priors(max_velocity=limit, clutter_width=core))
    z, truth, wet, grounded = gates_of(rng, engine, count)
    gates = Gate(z, np.ones(z.shape, "f4"), np.tile(np.float32(ANY_POWER), (count, 1)))
    without = engine.invert(gates).fit
    index, (with_, *_) = clutter.fit_doubtful(engine, gates, without, np.ones(count, bool), True)
    truth, wet, grounded = take((truth, wet, grounded), index)

    miss = abs(with_.moments[:, 0] - truth[:, 0]) - 2 * np.sqrt(with_.covariance[:, 0, 0])
    found = (with_.log_odds > NO_ECHO) & (miss < MISSED * NEPER)
    wet &= found | ~grounded
    label = (wet[:, None] == hypotheses.WEATHER) & (grounded[:, None] == hypotheses.CLUTTER)
    pulses = np.full(index.size, len(steps))
    return Seen(hypotheses.describe(engine, pulses, take(without, index), with_)), label


def loss(network, data):
    seen, label = data
    logs = jax.nn.log_softmax(hypotheses.log_weights(network, seen.features))
    return -jnp.mean((label * logs).sum(axis=1))


def train(parts):
    data = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    order = np.random.default_rng(0).permutation(len(data[1]) // CELL * CELL)
    print(order.size, "gates", data[1].mean(axis=0).round(3), flush=True)
    store("clutter", fit(take(data, order), loss, 4, steps=12_000, hidden=64))


def of_one_radar(number):
    rng, radar = np.random.default_rng(number), RADARS[number]
    with jax.enable_x64(True):
        return [examples(rng, *radar, 32_000) for _ in range(8 // (1 + len(radar[0]) // 70))]


if __name__ == "__main__":
    train([part for number in range(len(RADARS)) for part in of_one_radar(number)])
