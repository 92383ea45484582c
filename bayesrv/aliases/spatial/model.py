"""Alias posteriors over whole sweeps: the one spatial model behind `invert` and `dealias`.

1. Each gate's candidates are weighed by those of its neighbours, up to a fold (`local`).
2. Coherent gates join into regions that are continuous within (`regions`).
3. A wind field gives each region of the volume its fold, with a probability (`folds`).
   The core of a vortex is then unfolded by its curvature (`cores`).
4. Each gate is weighed again, against the unfolded field around it (`local`).

Steps 2 and 3 are needed only where the likelihood repeats with a period. The densities are
evaluated in JAX (`field`); labels and graphs, whose sizes
depend on the data, are kept in NumPy.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesrv.aliases.spatial.cores import unfold_cores
from bayesrv.aliases.spatial.folds import Unfolded, unfold_regions
from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.aliases.spatial.local import Local, Sweep, most_probable, pool, refine
from bayesrv.aliases.spatial.regions import find_regions

OF_NOISE = 1 / 3
"""The highest probability that the alias of noise gets."""
# Candidates whose log likelihoods differ by less than this may be exact aliases.
_TIE = 0.5
_ROWS_TRIED = 24
# The side, in rays and gates, of a wide area.
_WIDE = 31
_LEAST_LOG_LIKELIHOOD = -60.0


class Candidates(NamedTuple):
    """The velocities that each gate of a sweep could have."""

    velocity: np.ndarray
    """(ray, gate, K), m/s."""
    log_likelihood: np.ndarray
    """(ray, gate, K), up to a constant for each gate; -inf in an empty slot."""
    sd: np.ndarray
    """(ray, gate, K): the spread within each candidate, m/s."""
    signal_probability: np.ndarray
    """(ray, gate); 0 where there is nothing."""
    azimuth: np.ndarray
    """(ray,), degrees."""
    elevation: np.ndarray
    """(ray,), degrees."""
    range: np.ndarray
    """(gate,), m."""
    origin: np.ndarray | None = None
    """(ray, 3): where a moving radar is, as in `Grid`. The velocities are then over the ground."""


class Unfolding(NamedTuple):
    """Arrays are (row, gate)."""

    velocity: np.ndarray
    """The most probable one."""
    probability: np.ndarray
    """Of its alias."""
    noise_share: np.ndarray
    """The prior that the gate is noise, from how alike the gates around it are."""
    is_vortex: np.ndarray
    """The gate lies in the core of a vortex."""


def resolve(sweeps: Sequence[Candidates]) -> list[np.ndarray]:
    """Posterior probabilities (ray, gate, K) of the candidates in each sweep of a volume.

    They sum to one in each gate that has a candidate. A gate without signal keeps its own
    likelihood.
    """
    posteriors, folding = {}, {}
    for i, sweep in enumerate(map(_prepare, sweeps)):
        if not np.any(np.sum(sweep.likelihood > 0, axis=0) * (sweep.signal > 0) > 1):
            posteriors[i] = _restored(sweep, sweep.likelihood)
        elif sweep.period:
            folding[i] = sweep
        else:
            # Only folds tie sweeps together, so the others need not all be in memory at once.
            (posteriors[i],) = _resolve([sweep])
    posteriors.update(zip(folding, _resolve(list(folding.values())), strict=True))
    return [posteriors[i] for i in range(len(sweeps))]


def _resolve(sweeps: list[Sweep]) -> Iterator[np.ndarray]:
    for sweep, (local, unfolded) in zip(sweeps, _unfold(sweeps, None), strict=True):
        posterior = _refine(sweep, local, unfolded, sweep.velocity, sweep.likelihood, sweep.span)
        if sweep.period:
            posterior = _share_doubt(sweep, posterior, unfolded)
        posterior = np.where(_undecided(sweep, local), local.belief, posterior)
        yield _restored(sweep, np.where(sweep.signal > 0, posterior, sweep.likelihood))


def _restored(sweep: Sweep, posterior: np.ndarray) -> np.ndarray:
    return np.moveaxis(sweep.grid.restore(posterior), 0, -1)


def unfold(sweeps: Sequence[Sweep], profile: np.ndarray | None = None) -> list[Unfolding]:
    """The best velocity of each gate and its probability, where any fold is a candidate too.

    `profile` is a prior wind: rows of height above the radar (m), u and v (m/s).
    """
    results = []
    for sweep, (local, unfolded) in zip(sweeps, _unfold(sweeps, profile), strict=True):
        # Of each candidate's folds, the two either side of the surroundings are enough.
        count = sweep.grid.total(local.coherent, 3)
        around = sweep.grid.total(local.coherent * unfolded.field, 3) / np.maximum(count, 1)
        around = np.where(count > 0.5, around, unfolded.background[0])
        around = np.where(unfolded.pinned, unfolded.field, around)
        below = sweep.velocity + sweep.period * np.floor((around - sweep.velocity) / sweep.period)
        # Clutter needs one more, the measured velocity at its slowest.
        slowest = wrap(sweep.velocity[:1], sweep.period)
        new = np.abs(slowest - below[:1] - sweep.period / 2) > sweep.period
        velocity = np.concatenate([below, below + sweep.period, slowest])
        likelihood = np.concatenate(
            [sweep.likelihood, sweep.likelihood, new * sweep.likelihood[:1]]
        )
        posterior = _refine(sweep, local, unfolded, velocity, likelihood, 3 * sweep.span)
        best = most_probable(velocity, posterior)
        probability = posterior.max(axis=0)
        noise = ~local.coherent & (local.noise_share > 0.7) & (probability < 0.9)
        if noise.any():
            noise &= (sweep.grid.total(noise, 15) > 0.4 * 15**2) | (local.speckle > 0.5)
            probability = np.where(noise, np.minimum(probability, OF_NOISE), probability)
            best = np.where(_aimless(sweep, local, unfolded, noise), sweep.velocity[0], best)
        probability *= unfolded.probability
        results.append(Unfolding(best, probability, local.noise_share, unfolded.pinned))
    return results


def _aimless(sweep: Sweep, local: Local, unfolded: Unfolded, noise: np.ndarray) -> np.ndarray:
    """The `noise` in which no alias is better than another, so that the measured one stays.

    That is speckle, and wide areas that do not scatter about the wind as birds and eddies do.
    """
    grid, is_speckle = sweep.grid, local.speckle > 0.5
    wide = grid.total(noise, _WIDE) > 0.3 * _WIDE**2
    if wide.any():
        weight = sweep.signal * ~local.coherent * ~is_speckle
        phase = (sweep.velocity[0] - unfolded.background[0]) * np.float32(2 * np.pi / sweep.period)
        # Each gate of pure noise adds a variance of a half.
        chance = np.sqrt(np.abs(grid.total(weight, _WIDE)) / 2)
        wide &= grid.total(weight * np.cos(phase), _WIDE) < 3 * chance
    return noise & (wide | is_speckle)


def _unfold(sweeps: Sequence[Sweep], profile: np.ndarray | None) -> list[tuple[Local, Unfolded]]:
    pooled = [pool(sweep) for sweep in sweeps]
    folding = [i for i, sweep in enumerate(sweeps) if sweep.period]
    regions = [
        find_regions(sweeps[i].grid, pooled[i], sweeps[i].period, sweeps[i].tied) for i in folding
    ]
    found = unfold_regions([sweeps[i] for i in folding], regions, profile) if folding else []
    unfolded = dict(zip(folding, found, strict=True))
    for i in folding:
        unfold_cores(sweeps[i].grid, pooled[i], unfolded[i], sweeps[i].period, sweeps[i].tied)
    return [
        (local, unfolded[i] if i in unfolded else _as_it_is(sweeps[i], local))
        for i, local in enumerate(pooled)
    ]


def _refine(
    sweep: Sweep,
    local: Local,
    unfolded: Unfolded,
    velocity: np.ndarray,
    likelihood: np.ndarray,
    span: float,
) -> np.ndarray:
    if unfolded.pinned.any():
        elsewhere = unfolded.pinned & (np.abs(velocity - unfolded.field) > sweep.period / 2)
        likelihood = np.where(elsewhere, np.float32(1e-12), 1) * likelihood
    field, background = unfolded.field, unfolded.background
    surface = sweep.grid.surface
    clutter_odds = np.maximum(unfolded.clutter_odds, local.speckle + surface / (1.01 - surface))
    return refine(sweep, local, field, background, clutter_odds, velocity, likelihood, span)


def _as_it_is(sweep: Sweep, local: Local) -> Unfolded:
    """Without a period there are no folds to settle, and nothing is expected from afar."""
    background = np.zeros((2, *sweep.grid.shape), np.float32)
    background[1] = (4 * sweep.span) ** 2
    sure = np.ones(sweep.grid.shape, np.float32)
    return Unfolded(local.velocity, background, sure, 0 * sure, sure == 0)


def _undecided(sweep: Sweep, local: Local) -> np.ndarray:
    """Wide areas that no gate's data can settle. They would agree on an alias by chance alone."""
    open_ = sweep.signal * (local.belief.max(axis=0) < 0.6) * ~np.asarray(sweep.tied)
    return sweep.grid.total(open_, 7) > 0.7 * sweep.grid.total(sweep.signal, 7)


def _share_doubt(sweep: Sweep, posterior: np.ndarray, unfolded: Unfolded) -> np.ndarray:
    """Move the doubt about a region's fold to the other folds of each gate, nearest first."""
    best = most_probable(sweep.velocity, posterior)
    distance = np.abs(sweep.velocity - best) / sweep.period
    other = (np.abs(wrap(distance, 1.0)) < 0.1) & (distance > 0.5)
    weight = other * sweep.likelihood / np.maximum(distance, 1) ** 2
    total = weight.sum(axis=0)
    doubt = (1 - unfolded.probability) * (total > 0) * np.asarray(sweep.tied)
    # The chosen fold is the most probable one, so no other may overtake it.
    weight /= np.maximum(total, 1e-30)
    lead = posterior.max(axis=0)
    doubt = np.minimum(doubt, 0.99 * lead / np.maximum(lead + weight.max(axis=0), 1e-30))
    return (1 - doubt) * posterior + doubt * weight


def _prepare(candidates: Candidates) -> Sweep:
    grid = Grid.of(candidates.azimuth, candidates.elevation, candidates.range, candidates.origin)
    velocity, log_likelihood, sd = (
        grid.arrange(np.moveaxis(np.asarray(part), -1, 0), np.nan) for part in candidates[:3]
    )
    filled = np.isfinite(velocity) & np.isfinite(log_likelihood)
    velocity = np.where(filled, velocity, 0)
    log_likelihood = np.where(filled, log_likelihood, np.float32(-1e30))
    log_likelihood -= log_likelihood.max(axis=0)
    likelihood = filled * np.exp(np.maximum(log_likelihood, _LEAST_LOG_LIKELIHOOD))
    likelihood /= np.maximum(likelihood.sum(axis=0), 1)
    span = max(float(np.ptp(velocity[filled])), 4.0) if filled.any() else 4.0
    variance = np.sum(likelihood * np.where(sd < span, sd, span) ** 2, axis=0)
    signal = np.nan_to_num(grid.arrange(np.asarray(candidates.signal_probability)))
    signal *= filled.any(axis=0)
    period, tied = _period(grid, velocity, log_likelihood, signal)
    return Sweep(grid, velocity, likelihood, variance, signal, period, span, tied)


def _period(
    grid: Grid, velocity: np.ndarray, log_likelihood: np.ndarray, signal: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least shift under which the likelihood repeats, or 0, and the gates where it does.

    Uniform pulses repeat at twice their Nyquist velocity, and rays of two PRFs at a common
    multiple. A staggered schedule repeats only at the ranges that its short interval misses.
    So a shift holds at a range if, on nearly every ray with room for it, a twin lies that far off.
    """
    filled = log_likelihood > -1e29
    best = most_probable(velocity, log_likelihood)
    distance = np.abs(velocity - best)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(signal.any(axis=1)))[:_ROWS_TRIED]
    echo = signal[rows] > 0.2
    shift = distance[:, rows] * (echo & (log_likelihood[:, rows] > -_TIE))
    shifts = shift[shift > 2]
    period, most = 0.0, 3.0
    if not shifts.size:
        return period, np.zeros(signal.shape, bool)
    room = np.maximum(velocity[filled].max() - best, best - velocity[filled].min())
    for trial in np.unique(np.quantile(shifts, np.linspace(0.02, 0.98, 25), method="nearest")):
        twin = np.abs(shift - trial) < 0.1 + 0.01 * trial
        found = twin.any(axis=0)
        expected = found | (echo & (room[rows] > 1.02 * trial))
        ranges = found.sum(axis=0) >= 0.8 * expected.sum(axis=0)
        if found[:, ranges].sum() > 1.1 * most:
            period, most = float(np.median(shift[twin])), found[:, ranges].sum()
    twin = (log_likelihood > -3 * _TIE) & (np.abs(distance - period) < 0.05 * period)
    able = twin.any(axis=0) | (room > period)
    share = grid.total(signal * twin.any(axis=0), 5) / (grid.total(signal * able, 5) + 1e-3)
    return period, able & (share > 0.6 - 0.3 * twin.any(axis=0))
