"""The alias of each peak in profiles of Doppler spectra.

The strongest peaks of the spectra make a field in height and time, the second strongest make
another, and so on. Each field goes through the spatial model of `dealias`, which knows continuity
and the speed at which rain and snow fall. A weaker peak also shares its air with the strongest of
its spectrum, so its posterior is multiplied by a prior on the distance between the two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayesrv.aliases.spatial.grid import wrap
from bayesrv.aliases.spatial.model import Candidates, resolve

_APART = 4.0
"""Prior SD in m/s of the distance between two peaks: fall speeds run from 0 to 9 m/s."""
_FASTEST_VERTICAL, _FASTEST_LEVEL = 15.0, 60.0
"""m/s to which aliases are tried, by default, along a vertical and along a level beam."""
_MOST_FOLDS = 8
"""Tried in either direction."""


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
    found = [(part.velocity.copy(), np.full(part.velocity.shape, np.nan)) for part in parts]
    for slot in range(parts[0].velocity.shape[-1]):
        used = [k for k, part in enumerate(parts) if np.isfinite(part.velocity[..., slot]).any()]
        fields = [_candidates(parts[k], slot, azimuth, elevation, fastest) for k in used]
        for k, field, posterior in zip(used, fields, resolve(fields), strict=True):
            velocity, probability = found[k]
            if slot:
                apart = (field.velocity - velocity[..., :1]) / _APART
                # The spatial model's own errors are no rarer than this.
                posterior = (posterior + 1e-3 * np.isfinite(field.log_likelihood)) * np.exp(
                    -0.5 * np.nan_to_num(apart) ** 2
                )
                posterior /= np.maximum(posterior.sum(axis=-1, keepdims=True), 1e-300)
            # Of aliases that are equally probable, the measured one stays.
            measured = field.velocity == parts[k].velocity[..., slot, None]
            best = np.argmax(posterior + 1e-3 * measured, axis=-1)[..., None]
            velocity[..., slot] = np.take_along_axis(field.velocity, best, -1)[..., 0]
            chance = np.take_along_axis(posterior, best, -1)[..., 0]
            chance = chance * probability[..., 0] if slot else chance
            probability[..., slot] = np.where(field.signal_probability > 0, chance, np.nan)
    return found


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


def gather_peaks(velocity: Float[np.ndarray, "*batch peak"], period: float) -> np.ndarray:
    """Without neighbours: peaks as measured, but one just across the edge joins the strongest."""
    apart = wrap(velocity - velocity[..., :1], period)
    return np.where(np.abs(apart) < period / 4, velocity[..., :1] + apart, velocity)
