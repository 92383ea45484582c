"""Fit the calibration of two channels. ``python -m tests.benchmarks.refit`` runs this.

The prior: spectra as for single gates, with SNRs flat from -3 to 60 dB. Half of the echoes are two
peaks whose ZDRs differ by 2 dB and whose phases by 4 degrees, RMS. 1 - RhoHV is log-flat from 0.002
to 0.4, and for a fifth of the echoes flat. V's SNR is within 3 dB of H's, or for a tenth 12 dB.
In white noise the references are the inversion's own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesrv import Schedule, classic
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.grids import rates
from bayesrv.moments.gate.lanes import gates_last
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, NEPER, NO_ECHO, Priors
from bayesrv.moments.gate.results import first_state
from bayesrv.moments.polar import channels, filters, variables
from bayesrv.moments.rows import put, take
from tests.benchmarks.atlas import nyquist_of
from tests.benchmarks.calibrate import CLUTTER_WIDTH, process, unit_acf, white
from tests.benchmarks.regression import CELL, fit, interval_loss, rivalry_loss, store

MARGINS = 0.95, 0.95, 0.95  # of the conventional errors, which no cell should pass
RADARS = [
    (np.ones(8), False),
    (np.ones(14), True),
    (np.ones(28), False),
    (np.resize([3, 4], 36) / 3, False),
    (np.repeat([1, 1.15, 1.3, 1.45], 15), True),
    (np.ones(72), True),
    (np.ones(150), False),
]  # intervals, and whether clutter and other echoes are simulated too


def pair(rng, covariance, ratio, phase, size):
    """H and V (2, gate, pulse) of unit power in H."""
    h, apart = (process(rng, covariance, len(size)) for _ in range(2))
    turn = np.exp(1j * phase - ratio / 2)[:, None]
    return np.stack([h, turn * (size[:, None] * h + np.sqrt(1 - size[:, None] ** 2) * apart)])


def any_pair(rng, covariance, count):
    kind = rng.normal(0, 5 * NEPER, count), rng.uniform(0, 7, count), rng.uniform(0.5, 1, count)
    return pair(rng, covariance, *kind)


def simulate(rng, rate, nyquist, dense):
    """One spectrum's gates: samples, references, other echoes and the true variables."""

    turn, width = rate[:, None] - rate, nyquist * np.exp(rng.uniform(np.log(0.008), np.log(0.4)))
    power = np.full(CELL, 10 ** (rng.uniform(-3, 20 if rng.random() < 0.4 else 60) / 10))
    ratio = np.full(CELL, rng.normal(0, (12 if rng.random() < 0.1 else 3) * NEPER))
    loss = rng.random() if rng.random() < 0.2 else np.exp(rng.uniform(np.log(0.002), np.log(0.4)))
    size = np.full(CELL, 1 - loss)
    parts = [(1.0, unit_acf(rng, width * turn, "free"), 0.0, 0.0)]
    if rng.random() < 0.5:
        share, gap = rng.uniform(0.2, 0.8), rng.uniform(0.5, 5)
        unit = width / np.sqrt(1 + gap**2 * share * (1 - share))
        bell = np.exp(-0.5 * (unit * turn) ** 2)
        first, second = (bell * np.exp(1j * unit * gap * k * turn) for k in (share - 1, share))
        steps = rng.normal(0, 2 * NEPER), np.radians(rng.normal(0, 4))
        parts = [(share, first, 0.0, 0.0), (1 - share, second, *steps)]
    z = sum(p**0.5 * pair(rng, acf, ratio + a, b + 0 * ratio, size) for p, acf, a, b in parts)
    in_v = sum(p * np.exp(-ratio - a) for p, _, a, _ in parts)
    cross = size * sum(p * np.exp(1j * b - (ratio + a) / 2) for p, _, a, b in parts)
    truth = np.stack([-np.log(in_v), np.angle(cross), abs(cross) / in_v**0.5], axis=1)

    # The reference misses the truth as the inversion's does.
    resolution = 2 * nyquist / rate.size
    velocity = rng.uniform(-0.9 * nyquist, 0.9 * nyquist, CELL)
    slip = np.sqrt(width * min(width, resolution) / 7 + width * resolution / power)
    state = first_state(power * np.mean(abs(z[0]) ** 2, axis=1) * np.exp(rng.normal(0, 0.2, CELL)))
    spread = np.sqrt(0.1 * min(resolution / width, 2) + 0.1 / power)
    state = state._replace(
        velocity=velocity + slip * rng.normal(size=CELL),
        width=np.hypot(width * np.exp(rng.normal(0.05, spread)), 0.2 * resolution * power**-0.3),
    )
    z *= power[:, None] ** 0.5 * np.exp(1j * np.outer(velocity, rate))
    others = np.zeros((CELL, rate.size, rate.size), np.complex64) if dense else None
    if dense and rng.random() < 0.5:
        strength = np.minimum(power * 10 ** rng.uniform(-1, 4.5, CELL), 1e8)
        bell = np.exp(-0.5 * (CLUTTER_WIDTH * turn) ** 2)
        z += strength[:, None] ** 0.5 * any_pair(rng, bell, CELL)
        state = state._replace(clutter=strength, form=np.full(CELL, 2, np.int32))
    elif dense:
        index = np.arange(rate.size)
        where = [index >= 0, index < rng.uniform(0.2, 0.8) * rate.size, index % 2 == 0][
            rng.integers(3)
        ]
        code = where * np.exp(1j * rng.uniform(0, 7, rate.size))
        bell = np.exp(-0.5 * (nyquist * rng.uniform(0.03, 0.16) * turn) ** 2)
        strength = np.minimum(power * 10 ** rng.uniform(-2, 3, CELL), 1e6)
        z += strength[:, None] ** 0.5 * any_pair(rng, bell, CELL) * code
        others[:] = strength[:, None, None] * bell * np.outer(code, code.conj())
    elif rng.random() < 0.15:
        state = state._replace(floor=power * 10 ** rng.uniform(-3, 0, CELL))
        z += state.floor[:, None] ** 0.5 * any_pair(rng, np.eye(rate.size), CELL)
    state = state._replace(**{n: np.float32(getattr(state, n)) for n in state._fields[:-1]})
    return (z + white(rng, *z.shape)).swapaxes(0, 1).astype("c8"), state, others, truth, velocity


@jax.jit
def examined(filtered, power):
    return variables.examine(gates_last(filtered), power)


def references(schedule, masks, gates, second):
    """The inversion's own, and which gates it hears."""
    own = masks[0]
    if own.all():
        gates, _ = channels.combined(gates, second)
    else:
        schedule = Schedule(
            schedule.times[own], schedule.frequency[own], duration=schedule.duration
        )
        gates = gates._replace(samples=gates.samples[:, own], recorded=gates.recorded[:, own])
    limit = min(schedule.unambiguous_velocity, nyquist_of(schedule))
    found = engine_for(schedule, Priors(max_velocity=limit)).invert(gates).fit
    return found.state._replace(velocity=found.moments[:, 1]), found.log_odds >= NO_ECHO


def examples(rng, schedule, alternating, dense, cells):
    priors, count = Priors(clutter_width=CLUTTER_WIDTH), schedule.times.size
    masks = (
        np.arange(count) % 2 == np.arange(2)[:, None] if alternating else np.ones((2, count), bool)
    )
    response = filters.make_response(schedule, tuple(masks.ravel().tolist()), priors)
    run = engine_for(schedule, priors).setup().run.with_tables(response=response)
    nyquist = nyquist_of(schedule) / (1 + alternating)
    drawn = [simulate(rng, rates(schedule), nyquist, dense) for _ in range(cells)]
    z, states, others, truth, velocity = jax.tree.map(lambda *a: np.concatenate(a), *drawn)
    recorded = np.tile(masks.astype("f4"), (len(z), 1, 1))
    prior = np.tile(np.float32(ANY_POWER), (len(z), 1))
    gates = Gate(z[:, 0] * masks[0], recorded[:, 0], prior, others)
    second = filters.Second(z[:, 1] * masks[1], recorded[:, 1])
    usable, theirs = np.ones(len(z), bool), np.full(truth.shape, 1e3)
    if not dense:
        clear = states.floor == 0
        fitted, heard = references(schedule, masks, gates, second)
        usable = ~clear | (heard & (abs(fitted.velocity - velocity) < nyquist))
        put(states, clear, take(fitted, clear))
        sent, near = np.where(masks, z, np.nan).swapaxes(0, 1), np.degrees(truth[:, 1])
        found = classic.polarimetric(*sent, schedule, noise_power=1.0, phidp_near=near)
        found = np.column_stack(found[3:]) * [NEPER, np.pi / 180, 1]
        theirs = np.where(clear[:, None] & np.isfinite(found), wrapped(found - truth), 1e3)
    due = np.ones(len(z), bool)
    filter_ = (
        filters.among_others.given(jnp.float64, not alternating) if dense else filters.in_noise
    )
    evidence = examined(run(filter_, due, gates, second, states), states.power)
    sound = np.isfinite(evidence.features).reshape(cells, -1).all(axis=1).repeat(CELL)
    return jax.tree.map(lambda a: np.float32(a[sound]), (evidence, truth, usable, theirs))


def wrapped(error):
    """With the phase's within half a turn."""
    return error - 2 * np.pi * np.float32([0, 1, 0]) * (error / (2 * np.pi)).round()


def loss(network, data):
    evidence, truth, usable, theirs = data
    found = variables.calibrate(network, evidence)
    error = wrapped(truth - found.estimate)
    # RhoHV is fitted by the log of its distance from 1, where rain and snow differ.
    sd, loss = jax.lax.stop_gradient(found.sd), 1.002 - found.estimate[:, 2]
    folds = jnp.log(loss / (1.002 - truth[:, 2])) * jax.lax.stop_gradient(loss)
    score = error.at[:, 2].set(folds) / sd
    rivalry = rivalry_loss(error, theirs * np.float32(MARGINS), usable)
    return interval_loss(error, found.sd, usable, (8.0, 4.0, 1.0), score) + rivalry


def simulated():
    rng, parts = np.random.default_rng(0), []
    for steps, dense in RADARS:
        schedule = Schedule.staggered(list(8e-4 * steps), len(steps), wavelength=0.08)
        for alternating in (False, True)[: 1 + (np.ptp(steps) == 0 or dense)]:
            cells = (500 if alternating else 900) // (1 + len(steps) // 100)
            parts.append(examples(rng, schedule, alternating, False, cells))
            if dense:
                parts.append(examples(rng, schedule, alternating, True, cells // 4))
    return jax.tree.map(lambda *a: np.concatenate(a), *parts)


def train(data):
    print(len(data[1]), "gates", flush=True)
    store("polarimetry", fit(data, loss, variables.N_OUTPUTS, steps=16_000, hidden=48))


if __name__ == "__main__":
    train(simulated())
