"""Ground clutter: a narrow Gaussian spectrum at rest, present or not by the evidence."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesrv.echo import phase_per_velocity
from bayesrv.inversion.gate.grids import single
from bayesrv.inversion.gate.model import GateFit, correlation
from bayesrv.schedule import Schedule
from bayesrv.status import Status

_LOG_PRIOR_ODDS = -2.0
_STANDS_OUT = 5.5
"""Whitened power at rest past which clutter is worth a fit: 1 in 250 gates without any."""
_STILL_WEATHER = (0.5, 10**4.5)
"""Odds that an echo just like clutter is weather, and the SNR over which they fall away."""
_DOUBT = 1e-4
"""A white floor this far under the clutter may exist though no phase noise was stated."""


class Ground(NamedTuple):
    """The clutter's spectrum and the transmitter's purity. A pytree of arrays."""

    correlation: np.ndarray
    """(pulse, pulse) in double precision."""
    modes: np.ndarray
    """(pulse, mode) with ``modes @ modes.T`` the correlation, strongest first."""
    phase_variance: np.ndarray
    doubt: np.ndarray


@lru_cache(maxsize=16)
def make_ground(schedule: Schedule, width: float, phase_noise: float) -> Ground:
    """Clutter of `width` (m/s), lit by a transmitter with `phase_noise` (radians RMS)."""
    rates = phase_per_velocity(schedule.times, schedule.wavelength)
    matrix = correlation(rates, width) * (schedule.frequency[:, None] == schedule.frequency)
    values, vectors = np.linalg.eigh(matrix)
    n_modes = min(4 * -(-int((values > 1e-9 * values[-1]).sum()) // 4), rates.size)
    modes = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :n_modes]
    return Ground(matrix, single(modes), single(phase_noise**2), single(_DOUBT))


def suspect(fit: GateFit, width: float) -> np.ndarray:
    """Which gates, fitted without clutter of this `width`, deserve a fit with it."""
    _, velocity, spread = fit.moments.T
    at_rest = np.abs(velocity) < 2 * np.maximum(spread, width)
    leftover = (fit.background > 2) | (fit.status > 0) | (spread < 5 * width)
    return (fit.still > _STANDS_OUT) | (at_rest & leftover & (fit.log_odds > 0))


def first_guess(
    ground: Ground, samples: np.ndarray, recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Powers of the echo and the clutter in `samples` (gate, pulse), by projection."""
    energy = (np.abs(samples) ** 2).sum(axis=1, dtype=float)
    count = recorded.sum(axis=1)
    modes = ground.modes.astype(float)
    gram = (modes.T * recorded[:, None]) @ modes
    # Regularised as if all the power were clutter, so that weak clutter takes few modes.
    ridge = (count / np.maximum(energy, count))[:, None, None] * np.eye(modes.shape[1])
    inverse = np.linalg.inv(gram + ridge)
    amplitudes = (inverse @ (samples @ modes)[..., None])[..., 0]
    left = (np.abs(samples - amplitudes @ modes.T * recorded) ** 2).sum(axis=1)
    taken = (inverse * gram).sum(axis=(1, 2))
    echo = np.maximum(left / np.maximum(count - taken, 1) - 1, 0.3)
    return echo, np.maximum(energy / count - echo, 0.3 * echo)


def decide(without: GateFit, with_: GateFit, width: float) -> tuple[GateFit, np.ndarray]:
    """Merge the two fits of the same gates; also gives the probability of clutter.

    The moments are those of the hypothesis that holds more of the chance of weather, and the
    covariance covers the other in proportion to its probability.
    """
    log_odds = with_.log_evidence - without.log_evidence + _LOG_PRIOR_ODDS
    # Nothing in one gate tells still, narrow weather from the ground, however rare it is.
    log_power, velocity, spread = without.moments.T
    alike = (np.abs(velocity) < 3 * width) & (spread < 4 * width) & (without.background < 2)
    odds = _STILL_WEATHER[0] / (1 + np.exp(log_power) / _STILL_WEATHER[1])
    alone = (with_.log_odds < 2) | (np.abs(with_.moments[:, 1]) < 4 * width)
    log_odds = np.where(alike & alone, np.minimum(log_odds, -np.log(odds)), log_odds)
    probability = np.nan_to_num(expit(log_odds))

    weights = np.stack([1 - probability, probability])
    weather = weights * np.nan_to_num(expit([without.log_odds, with_.log_odds]))
    cluttered = weather[1] > weather[0]

    def pick(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(cluttered.reshape(-1, *[1] * (a.ndim - 1)), b, a)

    best, other = GateFit(*map(pick, without, with_)), GateFit(*map(pick, with_, without))
    share = np.where(cluttered, weights[0], weights[1])[:, None, None]
    rival = weather.min(axis=0) / np.maximum(weather.sum(axis=0), 1e-30)
    # A rival without weather speaks of its power only; one at another alias lowers the odds.
    gap = other.moments - best.moments
    apart = np.abs(gap[:, 1]) > 3 * np.maximum(best.moments[:, 2], other.moments[:, 2])
    second = np.where(apart, 0, rival)
    scale = np.sqrt(np.stack([share[:, 0, 0], second, second], axis=1))
    kept = np.sqrt(1 - scale**2)
    added = np.nan_to_num(other.covariance + gap[:, :, None] * gap[:, None])
    covariance = best.covariance * kept[:, :, None] * kept[:, None]
    covariance += added * scale[:, :, None] * scale[:, None]
    present = np.clip(weather.sum(axis=0) * (1 - rival * apart), 1e-30, 1 - 1e-6)
    merged = best._replace(
        covariance=covariance,
        log_odds=np.log(present / (1 - present)),
        clutter=with_.clutter,
        status=best.status | np.where(probability > 0.5, Status.CLUTTER.value, 0),
    )
    return merged, probability
