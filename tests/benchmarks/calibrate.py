"""Fit the calibration of single gates. ``python -m tests.benchmarks.refit`` runs this.

It simulates the prior below on radars drawn at random, summarises each gate as `invert` does, and
regresses the errors on the summaries. The atlas scores the result on other radars and shapes.

The prior: SNRs flat from -4 to 82 dB, with more weight under 12; widths log-flat from 0.005 to 0.45
of the Nyquist velocity, with more weight from 0.03 up; and as shapes a Gaussian, sums of two to
four, a gamma law, or a Gaussian with a wide shoulder. A tenth of the echoes stand on a white floor
that was not stated, as does a quarter of the clutter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr

from bayesrv import Schedule
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate import estimate
from bayesrv.moments.gate.background import Coloured, White
from bayesrv.moments.gate.fit import fit_gates
from bayesrv.moments.gate.grids import rates
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, NEPER, NO_ECHO, Priors
from bayesrv.moments.gate.results import first_state
from bayesrv.moments.rows import in_parts, take
from tests.benchmarks.regression import CELL, fit, interval_loss, rivalry_loss, store
from tests.spectra_zoo import pulse_pair

EACH = 16  # gates that share one spectrum of clutter
BIAS_WEIGHTS = 4.0, 7.0, 1.0
MARGINS = 1.0, 1.0, 0.8  # of the classic errors, which no cell should pass
LIMIT = 3  # Nyquist velocities searched on schedules that can tell them apart
CLUTTER_WIDTH = 0.27


def radars():
    """Schedules, each with the backgrounds that it is used for: plain, clutter and dense."""

    def blocks(steps, each):
        return np.repeat(steps, each)

    ms = [
        (np.ones(6), "p"),
        (np.ones(10), "p"),
        (np.resize([2, 3], 12) / 2, "p"),
        (np.ones(14), "pcd"),
        (blocks([1, 4 / 3], 10), "p"),
        (np.ones(28), "p"),
        (np.resize([3, 4], 36) / 3, "pcd"),
        (blocks([1, 1.09], 22), "p"),
        (blocks([1, 1.15, 1.3, 1.45], 15), "pcd"),
        (np.ones(72), "pcd"),
        (np.resize([4, 7, 9, 6], 80) / 4, "p"),
        (np.random.default_rng(0).uniform(1, 1.6, 40), "p"),
        (blocks([1, 1.25], 56), "p"),
        (np.ones(150), "p"),
        (np.resize([5, 7], 170) / 5, "p"),
        (np.ones(280), "p"),
    ]
    for number, (steps, kinds) in enumerate(ms):
        wavelength = (0.1, 0.055, 0.032)[number % 3]
        yield Schedule.staggered(list(8e-4 * steps), len(steps), wavelength=wavelength), kinds
    pairs = 1e-3 * np.arange(20)[:, None] * [1, 1.25] + [0, 5e-5]
    order = np.argsort(pairs.ravel())
    yield Schedule(pairs.ravel()[order], np.tile([5.6e9, 5.61e9], 20)[order]), "p"
    bursts = 1e-3 * (40 * np.arange(20)[:, None] + [0, 1, 4, 10, 12, 17])
    yield Schedule(bursts.ravel(), 3e9 * np.repeat(1 + 1e-9 * np.arange(20), 6)), "p"


def white(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def unit_acf(rng, x, shape):
    """The characteristic function at `x` of a random spectrum of zero mean and unit width."""
    kind = rng.choice(4, p=[0.15, 0.4, 0.15, 0.3]) if shape == "free" else 0
    if kind == 2:
        order, x = np.exp(rng.uniform(0.4, 2.5)), x * rng.choice([-1, 1])
        return (1 - 1j * x / order**0.5) ** -order * np.exp(-1j * x * order**0.5)
    share, mean, sd = np.ones(1), np.zeros(1), np.ones(1)
    if kind == 1:
        count = rng.choice([2, 2, 3, 4])
        share, sd = rng.dirichlet(np.full(count, 2.0)), np.exp(rng.normal(0, 0.3, count))
        mean = rng.normal(0, rng.uniform(0.8, 3), count)
    if kind == 3:
        wing = 10 ** rng.uniform(-3, -1) if rng.random() < 0.25 else rng.uniform(0.1, 0.5)
        share, sd = np.array([1 - wing, wing]), np.array([1, rng.uniform(1.3, 3.5)])
        mean = np.array([0, rng.normal(0, 1.2 * sd[1])])
    mean = mean - share @ mean
    x = x[..., None] / np.sqrt(share @ (mean**2 + sd**2))
    return np.exp(1j * x * mean - 0.5 * (x * sd) ** 2) @ share


def process(rng, covariance, count):
    try:
        root = np.linalg.cholesky(covariance + 2e-11 * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
    return white(rng, count, len(root)) @ root.T


def weather(rng, schedule, widths, shape, each):
    """`each` echoes (gate, pulse) at rest and of unit power, for a spectrum of each width."""
    rate, together = rates(schedule), schedule.frequency[:, None] == schedule.frequency
    turn = rate[:, None] - rate
    _, first, where = np.unique(turn.round(9), return_index=True, return_inverse=True)
    acfs = (unit_acf(rng, width * turn.ravel()[first], shape)[where] * together for width in widths)
    return np.concatenate([process(rng, acf, each) for acf in acfs])


def simulate(rng, schedule, limit, count, shape, each=CELL):
    """Samples (gate, pulse) in unit noise, and their true log power, velocity and width."""
    nyquist, cells = schedule.wavelength[0] / 4 / schedule.intervals.min(), count // each
    widths = np.exp(rng.uniform(np.log(0.005), np.log(0.45), cells))
    widths = nyquist * np.where(rng.random(cells) < 0.3, rng.uniform(0.03, 0.42, cells), widths)
    snr = rng.uniform(-4, np.where(rng.random(cells) < 0.35, 12, 82)).repeat(each)
    velocity = rng.uniform(-limit, limit, count)
    z = weather(rng, schedule, widths, shape, each)
    z *= np.exp(NEPER * snr[:, None] / 2 + 1j * velocity[:, None] * rates(schedule))
    under = np.where(rng.random(cells) < 0.1, rng.uniform(15, 55, cells), np.inf).repeat(each)
    z += white(rng, *z.shape) * np.sqrt(1 + 10 ** ((snr - under)[:, None] / 10))
    return z, np.stack([NEPER * snr, velocity, widths.repeat(each)], axis=1)


def classic_errors(schedule, z, truth, plain):
    """Of the mean power and of pulse pair; huge where those do not apply."""
    if not plain or np.ptp(schedule.frequency) > 0:
        return np.full(truth.shape, 1e3)
    power = np.log((np.mean(abs(z) ** 2, axis=1) - 1).clip(0.05))
    return np.column_stack([power, *pulse_pair(z, truth[:, 1], schedule)]) - truth


def add_clutter(rng, schedule, z, snr):
    rate = rates(schedule)
    for part in np.split(np.arange(len(z)), len(z) // EACH):
        turn, core = rate[:, None] - rate, rng.uniform(0, 1.6 * CLUTTER_WIDTH)
        skirt = 10 ** rng.uniform(-4, -1.7) * (rng.random() < 0.3)
        acf = np.exp(-0.5 * (core * turn) ** 2) + skirt * np.exp(-0.5 * (0.7 * turn) ** 2)
        cnr = np.minimum(np.maximum(snr[part], 10) + rng.uniform(-8, 55, part.size), 82)
        acf += np.eye(rate.size) * 10 ** rng.uniform(-6.5, -4.5) * (rng.random() < 0.25)
        z[part] += process(rng, acf, part.size) * 10 ** (cnr[:, None] / 20)


def add_others(rng, schedule, z, snr):
    """Other echoes, coded or not, in all samples, a block or every other; their covariances."""
    rate, count = rates(schedule), z.shape[1]
    others, index = np.zeros((*z.shape, count), np.complex64), np.arange(count)
    for part in np.split(np.arange(len(z)), len(z) // 4):
        begin, length = rng.integers(count), rng.integers(1, 0.8 * count)
        where = [index >= 0, (index - begin) % count < length, index % 2 == 0][
            rng.choice(3, p=[0.35, 0.35, 0.3])
        ]
        code = [rng.uniform(0, 7, count), np.pi * index**2 / 8][rng.integers(2)]
        if not where.all() and rng.random() < 0.5:
            code = 0
        turn = where * np.exp(1j * (code + rate * rng.uniform(-50, 50)))
        width = np.exp(rng.uniform(np.log(0.03), np.log(0.5))) * np.pi / abs(rate[1] - rate[0])
        acf = np.exp(-0.5 * (width * (rate[:, None] - rate)) ** 2) * np.outer(turn, turn.conj())
        most = 38 if not where.all() or width * abs(rate[1] - rate[0]) < 0.45 else 8
        power = 10 ** (np.minimum(snr[part] + rng.uniform(-25, most, part.size), 50) / 10)
        z[part] += process(rng, acf, part.size) * power[:, None] ** 0.5
        others[part] = acf * power[:, None, None]
    return others


def fitted(engine, kind, gates, rough):
    """The fits over the background of that `kind`. Under other echoes they start from `rough`."""
    setup, parts = engine.setup(gates.recorded[0], tabled=kind != "d"), []
    for index in in_parts(np.arange(len(rough.power)), setup.run.most_matrices):
        chosen, start = take((gates, rough), index)
        if kind == "c":
            start = engine.start_clutter(chosen).state
        background = (White if kind == "p" else Coloured)(setup, chosen)
        with np.errstate(all="ignore"):
            found = fit_gates(background, start, index >= 0)
        parts.append((found.step._replace(residual=None), found.aliases))
    return jax.tree.map(lambda *a: np.concatenate(a), *parts)


def examples(rng, schedule, kind, count, shape, gaps):
    """Summaries of simulated gates, the errors of their references, and their aliases."""
    nyquist = schedule.wavelength[0] / 4 / np.median(schedule.intervals)
    limit = min(schedule.unambiguous_velocity, LIMIT * nyquist)
    priors = Priors(max_velocity=limit, clutter_width=CLUTTER_WIDTH)
    z, truth = simulate(rng, schedule, limit, count, shape)
    classic = classic_errors(schedule, z, truth, kind == "p" and not gaps)
    mask = np.ones(z.shape[1], bool)
    if gaps and mask.size > 12:
        mask[rng.integers(mask.size) :][: rng.integers(1, mask.size // 2)] = False
    engine = engine_for(schedule, priors)
    if kind == "c":
        add_clutter(rng, schedule, z, truth[:, 0] / NEPER)
    others = (
        add_others(rng, schedule, z, truth[:, 0] / NEPER) * np.outer(mask, mask)
        if kind == "d"
        else None
    )
    prior = np.tile(np.float32(ANY_POWER), (count, 1))
    gates = Gate((z * mask).astype("c8"), np.tile(mask.astype("f4"), (count, 1)), prior, others)
    rough = first_state(np.exp(truth[:, 0] + rng.normal(0, 0.7, count)).clip(0.3))
    found, weighed = fitted(engine, kind, gates, rough)

    period = 2 * schedule.unambiguous_velocity
    fold = (lambda v: (v + period / 2) % period - period / 2) if period < np.inf else lambda v: v
    truth[:, 0] -= found.log_level
    misses = np.where(
        np.isfinite(weighed.log_likelihoods), abs(weighed.velocities - truth[:, 1:2]), 1e9
    )
    truth[:, 1] = fold(truth[:, 1] - found.origin)
    inside = log_ndtr((limit - abs(weighed.velocities)) / found.summary.scale[:, 1:2])
    aliases = [np.maximum(a, -80) for a in (weighed.log_likelihoods, np.asarray(inside))]
    aliases = [np.pad(a, [(0, 0), (0, 8 - a.shape[1])], constant_values=-80) for a in aliases]
    odds = found.log_echo - found.log_empty
    # A gate whose echo is not found is reported empty, and one at another alias as in doubt.
    heard = odds > NO_ECHO
    usable = heard & (abs(truth[:, 1]) < nyquist)
    if kind != "p":
        usable &= (odds > 0) & (abs(truth[:, 1]) < engine.grids.separation)
    labelled = heard & (misses.min(axis=1) < engine.grids.separation)
    sound = np.isfinite(found.summary.features).all(axis=1)
    data = found.summary, truth, *aliases, misses.argmin(axis=1), usable, labelled, classic
    cells = np.flatnonzero(sound.reshape(-1, CELL).all(axis=1).repeat(CELL))
    return jax.tree.map(lambda a: np.asarray(a[cells], "i4" if a.dtype == int else "f4"), data)


def loss(network, data):
    summary, truth, likelihoods, priors, right, usable, labelled, classic = data
    found = estimate.calibrate(network, summary)
    error = truth - found.moments
    score = jnp.clip(jax.lax.stop_gradient(error / found.sd), -2.5, 2.5)
    links = ((found.correlations - score[:, [0, 0, 1]] * score[:, [1, 2, 2]]) ** 2).sum(axis=1)
    odds = jax.nn.log_softmax(found.trust[:, None] * likelihoods + priors)
    aliases = -jnp.logaddexp(jnp.take_along_axis(odds, right[:, None], 1)[:, 0], -12.0)
    moments = interval_loss(error, found.sd, usable, BIAS_WEIGHTS)
    moments += rivalry_loss(error, classic * np.float32(MARGINS), usable)
    return moments + jnp.mean(0.1 * usable * links + labelled * aliases)


def of_one_radar(number, shape):
    schedule, kinds = list(radars())[number]
    rng, parts = np.random.default_rng([number, estimate.SHAPES.index(shape)]), []
    for kind in kinds:
        blocks = {"p": 160, "c": 80, "d": 36}[kind] // (1 + schedule.times.size // 200)
        blocks = blocks if shape == "free" else blocks // 5
        for share, gaps in ((5, False), (1, True)):
            parts.append(examples(rng, schedule, kind, CELL * blocks * share, shape, gaps))
    return parts


def train(shape, parts):
    data = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    print(shape, len(data[1]), "gates", flush=True)
    steps = 30_000 if shape == "free" else 6_000
    store(shape, fit(data, loss, estimate.N_OUTPUTS, steps=steps, hidden=64))


def main():
    for shape in estimate.SHAPES:
        train(shape, [part for n, _ in enumerate(radars()) for part in of_one_radar(n, shape)])


if __name__ == "__main__":
    main()
