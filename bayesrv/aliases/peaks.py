"""The alias of each peak in profiles of Doppler spectra.

Peaks that continue one another in height and time make a mode, such as rain or cloud droplets.
The leading mode of each spectrum goes into one field of velocities, the next into another, and so
on. Each field goes through the spatial model of `dealias`, which knows continuity and the speed at
which rain and snow fall. Two priors are then added. A further peak shares its air with the leading
one, so it lies near it. And a radar is set up to suit its weather, so a whole echo is more often
measured as it is than folded.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, sparse

from bayesrv.aliases.spatial.grid import wrap
from bayesrv.aliases.spatial.model import Candidates, resolve

SURE = 0.9
"""An alias less probable than this is in doubt."""
_APART = 4.0
"""Prior SD in m/s of the distance between two peaks: fall speeds run from 0 to 9 m/s."""
_AS_MEASURED = 3.0
"""Prior odds that an echo lies wholly in the measured interval, against wholly in another."""
_LEAST_DOUBT = 1e-3
"""The spatial model's own errors are no rarer than this."""
_CONTINUOUS = 1 / 8
"""Of the period: the most by which peaks differ that continue one another. Unrelated peaks differ
by twice that in the median."""
_NEAR = 1 / 4
"""Of the period: peaks that are closer than this on the circle share a fold."""
_FASTEST_VERTICAL, _FASTEST_LEVEL = 15.0, 60.0
"""m/s to which aliases are tried, by default, along a vertical and along a level beam."""
_MOST_FOLDS = 8
"""Tried in either direction."""
_NEIGHBOURS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])


class Profiles(NamedTuple):
    """The peaks in some gates that share a velocity grid, strongest first."""

    velocity: Float[np.ndarray, "ray gate peak"]
    """As measured, m/s; NaN in an unused slot."""
    sd: Float[np.ndarray, "ray gate peak"]
    period: float
    """Twice the Nyquist velocity."""
    range: Float[np.ndarray, " gate"]


def unfold_peaks(
    parts: Sequence[Profiles], azimuth: np.ndarray, elevation: np.ndarray, fastest: float | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of `parts`, the unfolded velocities and the probabilities of their aliases.

    Args:
        parts: stretches of gates along the same rays, such as the chirps of an FMCW radar.
        azimuth, elevation: (ray,) degrees.
        fastest: the largest speed considered, m/s.
    """
    if fastest is None:
        level = np.abs(np.cos(np.radians(elevation))).max()
        fastest = float(np.hypot(_FASTEST_VERTICAL, _FASTEST_LEVEL * level))
        # The spatial model needs to see a fold on either side to know the period.
        fastest = max(fastest, 1.55 * max(part.period for part in parts))
    orders = [_by_mode(part) for part in parts]
    parts = [
        part._replace(velocity=_pick(part.velocity, order), sd=_pick(part.sd, order))
        for part, order in zip(parts, orders, strict=True)
    ]
    found = [(part.velocity.copy(), np.full(part.velocity.shape, np.nan)) for part in parts]
    for slot in range(parts[0].velocity.shape[-1]):
        used = [k for k, part in enumerate(parts) if np.isfinite(part.velocity[..., slot]).any()]
        fields = [_candidates(parts[k], slot, azimuth, elevation, fastest) for k in used]
        for k, field, posterior in zip(used, fields, resolve(fields), strict=True):
            velocity, probability = found[k]
            if slot:
                apart = np.nan_to_num(field.velocity - velocity[..., :1]) / _APART
                posterior = posterior + _LEAST_DOUBT * np.isfinite(field.log_likelihood)
                posterior = _normalised(posterior * np.exp(-0.5 * apart**2))
                best = posterior.argmax(axis=-1)[..., None]
            else:
                posterior, best = _favour_measured(parts[k], field.velocity, posterior)
            velocity[..., slot] = _pick(field.velocity, best)[..., 0]
            chance = _pick(posterior, best)[..., 0] * (probability[..., 0] if slot else 1)
            probability[..., slot] = np.where(field.signal_probability > 0, chance, np.nan)
            if not slot and _is_continuous(parts[k]):
                _follow_down(parts[k], velocity[..., 0], probability[..., 0])
    backs = [np.argsort(order, axis=-1) for order in orders]
    return [(_pick(v, back), _pick(p, back)) for (v, p), back in zip(found, backs, strict=True)]


def _pick(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index, axis=-1)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)


def _by_mode(part: Profiles) -> np.ndarray:
    """The order of each gate's peaks: first that whose mode is the strongest in the most gates."""
    velocity = part.velocity
    node, links = np.arange(velocity.size).reshape(velocity.shape), []
    for here, there in _NEIGHBOURS:
        gap = np.abs(wrap(velocity[here][..., None] - velocity[there][..., None, :], part.period))
        gap = np.nan_to_num(gap, nan=np.inf)
        nearest = (gap == gap.min(axis=2, keepdims=True)) & (gap == gap.min(axis=3, keepdims=True))
        ray, gate, a, b = np.nonzero(nearest & (gap < _CONTINUOUS * part.period))
        links.append([node[here][ray, gate, a], node[there][ray, gate, b]])
    ends = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(node.size, node.size))
    mode = sparse.csgraph.connected_components(graph, directed=False)[1].reshape(node.shape)
    leads = np.bincount(mode[..., 0].ravel(), minlength=node.size)
    # Peaks near the strongest would do as well as it does, and their modes are easily confused.
    near = np.abs(wrap(velocity - velocity[..., :1], part.period)) < _NEAR * part.period
    rank = np.where(near, leads[mode[..., :1]], leads[mode])
    return np.argsort(np.where(np.isnan(velocity), 1, -rank), axis=-1, kind="stable")


def _candidates(
    part: Profiles, slot: int, azimuth: np.ndarray, elevation: np.ndarray, fastest: float
) -> Candidates:
    measured = part.velocity[..., slot, None]
    most = min(int(fastest / part.period + 0.5), _MOST_FOLDS)
    fold = np.arange(-most, most + 1)
    velocity = measured + part.period * (fold - np.round(measured / part.period))
    possible = (np.abs(velocity) <= fastest) | ((fold == 0) & np.isfinite(measured))
    sd = np.broadcast_to(part.sd[..., slot, None], velocity.shape)
    signal = np.isfinite(measured[..., 0]).astype(float)
    log_likelihood = np.where(possible, 0.0, -np.inf)
    return Candidates(velocity, log_likelihood, sd, signal, azimuth, elevation, part.range)


def _is_continuous(part: Profiles) -> bool:
    """Whether most leading peaks have a peak like them next door. A few are assumed to."""
    velocity = part.velocity
    gaps = (wrap(velocity[a][..., :1] - velocity[b], part.period) for a, b in _NEIGHBOURS)
    steps = np.concatenate([np.fmin.reduce(np.abs(gap), axis=-1).ravel() for gap in gaps])
    steps = steps[np.isfinite(steps)]
    return bool(steps.size <= 30 or np.median(steps) <= _CONTINUOUS * part.period)


def _follow_down(part: Profiles, velocity: np.ndarray, probability: np.ndarray) -> None:
    """In place: a gate whose alias is unsure takes that of a near velocity in the gate above.

    The spatial model has no melting layer, and takes its steep but steady rise of the fall speed
    for a border between two echoes. The top of an echo falls slowly, so its alias is the safer.
    """
    downward = np.argsort(-part.range)
    for above, gate in pairwise(downward):
        step = velocity[:, gate] - velocity[:, above]
        near = wrap(step, part.period)
        moved = (probability[:, gate] < SURE) & (np.abs(near) < _NEAR * part.period)
        moved &= np.abs(step - near) > part.period / 2
        velocity[moved, gate] -= (step - near)[moved]
        probability[moved, gate] = np.minimum(probability[:, gate], probability[:, above])[moved]


def _favour_measured(
    part: Profiles, aliases: np.ndarray, posterior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The leading peaks' posterior with the prior for the measured interval, and the choice.

    All gates of a connected echo get the same factor for the same shift, which keeps it continuous.
    Where the peaks show no continuity at all, the measured velocities stay.
    """
    measured, index = part.velocity[..., 0], np.arange(aliases.shape[-1])
    own = np.nan_to_num(np.abs(aliases - measured[..., None])).argmin(axis=-1)[..., None]
    if not _is_continuous(part):
        return _normalised(posterior * _AS_MEASURED ** (index == own)), own
    best = posterior.argmax(axis=-1)[..., None]
    echo, count = ndimage.label(np.isfinite(measured))
    shares = np.zeros((count + 1, 2 * index.size))
    np.add.at(shares, (echo, (own - best)[..., 0]), 1)
    posterior = _normalised(
        posterior * _AS_MEASURED ** _normalised(shares)[echo[..., None], index - best]
    )
    return posterior, posterior.argmax(axis=-1)[..., None]


def gather_peaks(velocity: Float[np.ndarray, "*batch peak"], period: float) -> np.ndarray:
    """Without neighbours: peaks as measured, but one just across the edge joins the strongest."""
    apart = wrap(velocity - velocity[..., :1], period)
    return np.where(np.abs(apart) < _NEAR * period, velocity[..., :1] + apart, velocity)
