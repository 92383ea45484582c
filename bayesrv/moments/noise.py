"""The receiver's noise power: of a recording that does not state it, and of rays that belie it."""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, gammaincinv

from bayesrv.errors import BayesrvError
from bayesrv.moments import rays
from bayesrv.moments.clutter import with_or_without
from bayesrv.moments.engine import Engine
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, FEWEST_PULSES
from bayesrv.moments.rows import take
from bayesrv.radar.recording import Samples
from bayesrv.radar.schedule import Schedule

_RAYS, _GATES = 24, 1024
"""The estimate looks at these many gates, from at least these many rays."""
_COHERENT = 6.0
"""Nats of the matched filter under which a gate counts as noise alone."""
_UNDER = 8.0
"""The trial noise lies this far under the last estimate, so that the fits must find the floor."""
_TOLERANCE, _SCORE = 0.1, 4.0
"""A ray's noise belies the stated one if it is off by this share, and by this many of its SDs."""
_WIDEST = 0.4
"""Nyquists: the widest spectrum that may fill a ray. Its coherence tells it from noise."""
_ODDS = 100.0
"""Prior odds against a ray with raised noise."""
_TRIPS = 4


def estimate_noise(
    channel: Samples, batches: list[rays.Batch], engine_of: Callable[[Schedule], Engine]
) -> float:
    """The white floor under the weakest gates, echo or none, in units of ``|iq|^2``."""
    by_schedule: dict[Schedule, list[rays.Batch]] = {}
    for batch in batches:
        by_schedule.setdefault(batch.schedule, []).append(batch)
    schedule, alike = max(by_schedule.items(), key=lambda item: sum(b.rays.size for b in item[1]))
    series, each = [], -(-max(_RAYS, _GATES // channel.shape[2]) // len(alike))
    for number in np.unique(np.linspace(0, len(alike) - 1, _RAYS).astype(int)):
        batch = alike[number]
        samples = rays.read(channel, batch._replace(rays=batch.rays[:each]))
        rays.drop_interference(samples)
        series.append(samples.transpose(0, 2, 1).reshape(-1, schedule.times.size))
    samples = np.concatenate(series)
    recorded = np.isfinite(samples)
    prior = np.tile(np.array(ANY_POWER, "f4"), (len(samples), 1))
    gates = Gate(np.where(recorded, samples, 0), recorded.astype(np.float32), prior)
    power = gates.mean_power
    usable = np.flatnonzero((recorded.sum(axis=1) >= FEWEST_PULSES) & (power > 0))
    if usable.size == 0:
        raise BayesrvError("holds no samples from which to estimate the noise")

    # The cut is far enough over the weakest gates not to favour those weak by chance.
    noise = float(np.quantile(power[usable], 0.03))
    weak = usable[power[usable] < 4 * noise]
    weak = weak[:: -(-weak.size // _GATES)]
    gates, power, engine = take(gates, weak), power[weak], engine_of(schedule)
    gates = gates._replace(samples=gates.samples / np.float32(noise**0.5))
    coherent = engine.search(gates.samples, gates.recorded).gain > _COHERENT
    unit, power, noise = noise, power / noise, 1.0
    for _ in range(4):
        trial = noise / _UNDER
        scaled = gates._replace(samples=gates.samples / np.float32(trial**0.5))
        fit, residual, _ = with_or_without(engine, scaled, engine.invert(scaled), coherent).likelier
        floor = residual.excess.sum(axis=1) / gates.recorded.sum(axis=1)
        floors = np.where(coherent, np.where(fit.state.floor > 0, floor, 1) * trial, power)
        # A wide echo may hide its floor. That says nothing, unless nearly all do.
        shown = ~coherent | (fit.state.floor > 0)
        floors = floors[shown] if shown.mean() > 0.2 else floors
        noise = _lowest_mode(floors[np.isfinite(floors)])
        if noise > 0.4 * _UNDER * trial:
            break
    return noise * unit


def _lowest_mode(floors: np.ndarray) -> float:
    """The centre of the lowest cluster: overlay and unseen echoes only ever raise a floor."""
    centre = np.quantile(floors, 0.25)
    for _ in range(5):
        centre = np.median(floors[floors <= 1.6 * centre])
    return float(centre)


def ray_levels(samples: np.ndarray, phases: np.ndarray, schedule: Schedule) -> np.ndarray:
    """(ray,) the noise in `samples` (ray, pulse, gate), which is 1 unless they show otherwise.

    The weakest gates of a ray cluster at its noise power, if they hold no echo. A cluster under 1
    speaks for itself. One over 1 counts if it is clearly white, in every trip's phase.
    """
    power = square(samples)
    count = np.isfinite(power).sum(axis=1)
    usable = count >= FEWEST_PULSES
    count = np.maximum(count, 1)
    power = np.where(usable, np.nansum(power, axis=1, dtype=float) / count, np.inf)
    counts, which = np.unique(count, return_inverse=True)
    cut = gammaincinv(counts, 0.99)
    below = (gammainc(counts + 1, cut) / 0.99)[which].reshape(count.shape)
    cut = (cut / counts)[which].reshape(count.shape)
    level = np.take_along_axis(np.sort(power), usable.sum(axis=1, keepdims=True) // 10, 1)
    for _ in range(6):
        weakest = usable & (power <= level * cut)
        total = np.maximum((count * weakest).sum(axis=1, keepdims=True), 1)
        level = np.sum(power * count / below, axis=1, where=weakest, keepdims=True) / total
    level, error = level[:, 0], np.maximum(_SCORE / np.sqrt(total[:, 0]), _TOLERANCE)
    as_stated = (usable & ~weakest & (power < cut)).sum(axis=1)
    lower = (level > 0) & (level < np.exp(-error)) & (weakest.sum(axis=1) > as_stated)
    higher = level > np.exp(error)
    for ray in np.flatnonzero(higher):
        white = _whiteness(samples[ray][:, weakest[ray]], phases[ray], schedule, 1 - 1 / level[ray])
        higher[ray] = white > np.log(_ODDS)
    return np.where(lower | higher, level, 1.0)


def _whiteness(samples: np.ndarray, phases: np.ndarray, schedule: Schedule, share: float) -> float:
    """Log Bayes factor of noise, against a wide echo with this `share` of the gates' power."""
    order = np.argsort(schedule.frequency, kind="stable")
    samples, phases, steps = samples[order], phases[order], np.diff(schedule.times[order])
    steps = np.where(np.diff(schedule.frequency[order]) == 0, steps, np.inf)
    lags, group = np.unique(np.round(steps / steps.min(), 2), return_inverse=True)
    groups = (np.arange(lags.size)[:, None] == group).astype(np.float32)
    products = samples[1:] * samples[:-1].conj() / np.nanmean(square(samples), axis=0)
    n_pairs = groups @ np.isfinite(products).astype(np.float32)
    excess = n_pairs * (share * np.exp(-0.5 * (np.pi * _WIDEST * lags[:, None]) ** 2)) ** 2
    factors = []
    for late in range(_TRIPS):
        turn = np.exp(1j * np.diff(phases - np.roll(phases, late)))[:, None]
        coherent = square(groups @ np.nan_to_num(products * turn)) / np.maximum(n_pairs, 1)
        factors.append((np.log1p(excess) - coherent * excess / (1 + excess)).sum())
    return float(min(factors))
