"""What the neighbours of each gate say about it, whatever the fold of its region."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from bayesrv.aliases.field.gates import AT_REST, HALO, Stencil, continuity, settle, support
from bayesrv.aliases.spatial.grid import Grid, wrap
from bayesrv.aliases.spatial.speckle import speckle_probability

_OFFSETS = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3) if i or j], np.int32)
_SCALES = 0.5 * 1.5 ** np.arange(9)
_LINKS = np.array([0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 0.998])
_PAIRS_FITTED = 1500
_LEAST_NOISE, _CAUTION = 2e-3, 0.8
# An interval this many scales of continuity wide has room to tell rough weather from noise.
_ROOMY = 50
_LARGEST_CORE = 800


@dataclass(frozen=True)
class Sweep:
    """The candidate velocities of one sweep, on the rows of `grid`."""

    grid: Grid
    velocity: np.ndarray
    """(candidate, row, gate), finite everywhere."""
    likelihood: np.ndarray
    """(candidate, row, gate); sums to one, or to zero where there is no echo."""
    variance: np.ndarray
    """(row, gate): of the measurement, where it is known."""
    signal: np.ndarray
    """(row, gate): probability that there is an echo."""
    period: float
    """Velocities that differ by this much are equally likely; 0 if there is no such shift."""
    span: float
    """Width of the interval over which noise is spread."""
    tied: np.ndarray | None = None
    """(row, gate): where the period holds, if the folds are listed among the candidates.
    None if each candidate stands for all of its folds."""

    @property
    def modulus(self) -> float:
        """Candidates are compared modulo this, unless it is 0."""
        return self.period if self.tied is None else 0.0


class Local(NamedTuple):
    """A sweep after each gate has heard its neighbours. Arrays are (row, gate)."""

    belief: np.ndarray
    """(candidate, row, gate): the posterior given the neighbours' own likelihoods."""
    velocity: np.ndarray
    """The best candidate."""
    certainty: np.ndarray
    """Its probability, up to a fold."""
    coherent: np.ndarray
    """The gate belongs to an echo that is continuous."""
    noise_share: np.ndarray
    roughness: np.ndarray
    """Squared scale of the differences between neighbours around here."""
    stencil: Stencil
    speckle: np.ndarray
    """The probability that the gate is speckle that crowds at one velocity (see `speckle`)."""


def pool(sweep: Sweep) -> Local:
    """Weigh each gate's candidates by those around it, and tell echo from noise."""
    grid, present = sweep.grid, sweep.signal > 0
    speckle = np.zeros(grid.shape, np.float32)
    if sweep.modulus:
        speckle = speckle_probability(grid, sweep.velocity[0], present, sweep.period)
        sweep = replace(sweep, signal=sweep.signal * (1 - speckle))
    # The surface is at rest whatever the wind, so that its echo has no vote.
    sweep = replace(sweep, signal=sweep.signal * (grid.surface == 0))
    stencil = _fit_stencil(sweep)

    def evidence(belief: np.ndarray, stencil: Stencil) -> np.ndarray:
        return grid.tiled(
            lambda *tiles: support(*tiles, stencil, sweep.modulus, sweep.span),
            (sweep.velocity, belief, sweep.variance),
            present,
            np.zeros_like(sweep.velocity),
        )

    # The fitted link is diluted by the sweep's noise, so that of its echo is higher. But it stays
    # short of certain, or a shear line would look like noise.
    cautious = stencil._replace(link=np.minimum(4 * np.asarray(stencil.link), np.float32(_CAUTION)))
    echo_share = 0.5
    if sweep.modulus and grid.is_staring and grid.shape[0] > HALO:
        # Gates along a ray may share samples, and so be alike in noise too. In a fixed beam, only
        # an echo lasts from ray to ray, and the fitted link is the share of such gates.
        lasting = _OFFSETS[:, 0] != 0
        echo_share = float(np.clip(np.asarray(stencil.link)[lasting].max(), 0.01, echo_share))
        link = np.full(lasting.shape, _CAUTION, np.float32)
        cautious = cautious._replace(link=link, weight=lasting.astype(np.float32))
    near = evidence(sweep.likelihood * sweep.signal, cautious)
    belief, log_factor = _weigh(sweep.likelihood, near)
    if sweep.span < _ROOMY * np.sqrt(np.min(stencil.variance)):
        # In so narrow an interval, rough weather would pass for noise under the usual scale.
        rough = cautious._replace(variance=np.maximum(stencil.variance, (sweep.span / 8) ** 2))
        _, rough_factor = _weigh(sweep.likelihood, evidence(sweep.likelihood * sweep.signal, rough))
        log_factor = np.logaddexp(log_factor, rough_factor - 1)
    # The factor is raised to a power below one since the neighbours are not independent.
    log_factor = np.clip(0.6 * log_factor, -8, 12)
    count = grid.total(sweep.signal, 7)
    share = np.full(grid.shape, echo_share, np.float32)
    for _ in range(4):
        weather = sweep.signal * expit(log_factor + logit(share))
        share = np.clip((grid.total(weather, 7) + 0.3) / (count + 0.5), 0.01, 1 - _LEAST_NOISE)

    first = belief
    if len(belief) > 1:
        wide = cautious._replace(
            offset=2 * _OFFSETS, variance=2 * stencil.variance, weight=stencil.weight / 2
        )
        belief, _ = _weigh(sweep.likelihood, near + evidence(belief * weather, wide))
    velocity = most_probable(sweep.velocity, belief)
    certainty = belief.max(axis=0)
    if sweep.tied is not None:
        twin = np.abs(wrap(sweep.velocity - velocity, sweep.period)) < 1
        certainty = np.where(sweep.tied, np.sum(belief * twin, axis=0), certainty)
    coherent = (sweep.signal > 0.5) & ((share > 0.85) | ((weather > 0.9) & (share > 0.4)))
    if sweep.period:
        coherent |= _enclosed(grid, (sweep.signal > 0.5) & ~coherent, coherent)
    roughness = _roughness(grid, velocity, coherent, sweep.period)
    # A few misfits among good gates are more often turbulence than noise, hence the power.
    noise_share = np.maximum((1 - share) ** 2.5, _LEAST_NOISE)
    moving = wrap(velocity, sweep.period) ** 2 > 3 * AT_REST
    noise_share = np.maximum(noise_share, speckle * moving)
    return Local(first, velocity, certainty, coherent, noise_share, roughness, stencil, speckle)


def most_probable(velocity: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The candidate with the highest score; several times faster than ``argmax`` on axis 0."""
    best, top = velocity[0].copy(), score.max(axis=0)
    for candidate, own in zip(velocity[1:], score[1:], strict=True):
        np.copyto(best, candidate, where=own == top)
    return best


def _enclosed(grid: Grid, loose: np.ndarray, coherent: np.ndarray) -> np.ndarray:
    """Small patches of `loose` gates within coherent echo, such as the core of a vortex."""
    label, _ = ndimage.label(loose)
    patch = label[loose]
    size, inside, empty = (
        np.bincount(patch, weights, label.max() + 1)
        for weights in (
            None,
            grid.total(coherent, 3)[loose],
            9 - grid.total(coherent | loose, 3)[loose],
        )
    )
    return loose & ((size < _LARGEST_CORE) & (inside > empty))[label]


def _weigh(likelihood: np.ndarray, log_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior over candidates, and the log of its normaliser."""
    peak = np.where(likelihood > 0, log_factor, -1e4).max(axis=0)
    joint = likelihood * np.exp(np.minimum(log_factor - peak, 0))
    total = np.maximum(joint.sum(axis=0), 1e-30)
    return joint / total, peak + np.log(total)


def _fit_stencil(sweep: Sweep) -> Stencil:
    """Fit the continuity of this sweep, across rays and along them, by maximum likelihood.

    Where velocities are independent from gate to gate the links come out as zero, and every
    gate is left to its own likelihood.
    """
    (ray_scale, ray_link), (gate_scale, gate_link) = (
        _fit_pairs(sweep, 1, 0),
        _fit_pairs(sweep, 0, 1),
    )
    rays, gates = np.abs(_OFFSETS.T)
    variance = np.hypot(ray_scale**2 * rays, gate_scale**2 * gates)
    link = np.minimum(np.where(rays, ray_link, 1), np.where(gates, gate_link, 1))
    parts = (variance, link, np.ones(len(link)))
    return Stencil(_OFFSETS, *(part.astype(np.float32) for part in parts))


def _fit_pairs(sweep: Sweep, rows: int, gates: int) -> tuple[float, float]:
    echo = sweep.signal > 0.5
    row, gate = np.nonzero(echo & sweep.grid.shifted(echo, rows, gates))
    chosen = np.random.default_rng(0).choice(row.size, min(row.size, _PAIRS_FITTED), replace=False)
    here = (row[chosen], gate[chosen])
    there = ((here[0] + rows) % sweep.grid.shape[0], here[1] + gates)
    scales = _SCALES[: max(np.searchsorted(_SCALES, sweep.span / 8), 1)].astype(np.float32)
    factor = _likeness(sweep, here, there, scales)
    if row.size and not sweep.modulus:
        # Candidates may reach far beyond the winds that blow. Any two gates are then more alike
        # than noise, which is no sign of continuity. But a likeness that is far greater at small
        # scales than at the widest is that of a uniform wind, and does count.
        strangers = (np.roll(there[0], 1), np.roll(there[1], 1))
        chance = _likeness(sweep, here, strangers, scales).mean(axis=1, keepdims=True)
        factor /= np.maximum(np.minimum(chance, 1.5 * chance[-1]), 1)
    score = np.log1p(_LINKS[:, None, None] * (factor - 1)).sum(axis=-1)
    # With few pairs, expect what is usual in weather.
    score += 2 * _LINKS[:, None] - np.log(scales / 1.2) ** 2
    link, scale = np.unravel_index(score.argmax(), score.shape)
    return float(scales[scale]), float(_LINKS[link])


def _likeness(
    sweep: Sweep, here: tuple[np.ndarray, ...], there: tuple[np.ndarray, ...], scales: np.ndarray
) -> np.ndarray:
    """Bayes factors (scale, pair) of continuity against noise, for these pairs of gates."""
    (i, j), (k, m) = here, there
    gap = wrap(sweep.velocity[:, None, i, j] - sweep.velocity[:, k, m], sweep.modulus)
    mass = sweep.likelihood[:, None, i, j] * sweep.likelihood[:, k, m]
    variance = sweep.variance[here] + sweep.variance[there]
    return np.array(
        [sweep.span * np.sum(mass * continuity(gap, s**2 + variance), axis=(0, 1)) for s in scales]
    )


def _roughness(grid: Grid, velocity: np.ndarray, coherent: np.ndarray, period: float) -> np.ndarray:
    total, count = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
    for offset in ((1, 0), (0, 1)):
        both = coherent & grid.shifted(coherent, *offset)
        gap = np.abs(wrap(velocity - grid.shifted(velocity, *offset), period))
        total += both * np.minimum(gap, 10)
        count += both
    typical = (total.sum() + 1) / (count.sum() + 1)
    return ((grid.total(total, 5) + 4 * typical) / (grid.total(count, 5) + 4)) ** 2


def refine(
    sweep: Sweep,
    local: Local,
    field: np.ndarray,
    background: np.ndarray,
    clutter_odds: np.ndarray,
    velocity: np.ndarray,
    likelihood: np.ndarray,
    span: float,
) -> np.ndarray:
    """Posterior (candidate, row, gate) of the candidates `velocity`, which are no longer folded.

    `field` holds the unfolded velocity of each coherent gate, and `background` the mean and
    variance expected at the others.
    """
    distance = np.sum(_OFFSETS**2, axis=1)
    related = np.minimum(2 * np.asarray(local.stencil.link), 1)
    stencil = local.stencil._replace(weight=(related / distance**1.3).astype(np.float32))
    trust = local.coherent * local.certainty
    variance = local.roughness / 2 + sweep.variance
    wanted = sweep.signal > 0
    result = np.zeros((len(velocity) + 1, *sweep.grid.shape), np.float32)
    for _ in range(3):
        sweep.grid.tiled(
            lambda *tiles: settle(*tiles, stencil, span),
            (
                velocity,
                likelihood,
                field,
                trust,
                variance,
                background,
                local.noise_share,
                clutter_odds,
            ),
            wanted,
            result,
        )
        best = most_probable(velocity, result[:-1])
        heard = sweep.signal * result[-1] * result[:-1].max(axis=0)
        heard = np.maximum(heard, 0.5 * local.coherent)
        wanted = (heard > 0.3) & ((np.abs(best - field) > 1) | (trust == 0))
        field, trust = best, heard
        if not wanted.any():
            break
    return result[:-1]
