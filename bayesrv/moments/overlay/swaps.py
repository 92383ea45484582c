"""Two ranges that share most of their samples without a code, as in a batch cut.

Those samples show two echoes, and only the few others say which is whose. Passing messages settles
on one answer, so the other is weighed here.
"""

import numpy as np
from scipy.special import expit

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate.grids import rates
from bayesrv.moments.gate.priors import FEWEST_PULSES
from bayesrv.moments.gate.results import State
from bayesrv.moments.overlay.members import Members
from bayesrv.moments.rows import put, take
from bayesrv.moments.triage import Fits
from bayesrv.radar.echo import gaussian_acf

_MOST = 0.6
"""Share of their samples that two ranges must have in common."""


def weigh_swaps(engine: Engine, members: Members, fits: Fits) -> None:
    """Exchange the `fits` of such pairs where that is likelier, and doubt them where it may be."""
    near, far = uncoded_pairs(members)
    states, own = fits.fit.state, members.recorded & ~members.shared
    clear = np.maximum(fits.clutter_probability[near], fits.clutter_probability[far]) < 0.5
    clear &= np.minimum(fits.fit.log_odds[near], fits.fit.log_odds[far]) > 0
    near, far = near[clear], far[clear]
    pulses = np.flatnonzero(own[near].any(axis=0) | own[far].any(axis=0))
    if near.size == 0:
        return
    rate, samples = rates(engine.schedule)[pulses], members.samples * members.phasors.conj()

    def log_likelihood(whose: np.ndarray, which: np.ndarray) -> np.ndarray:
        seen = own[whose][:, pulses]
        return _log_likelihood(rate, samples[whose][:, pulses] * seen, seen, take(states, which))

    odds = log_likelihood(near, far) + log_likelihood(far, near)
    odds -= log_likelihood(near, near) + log_likelihood(far, far)
    here, there = np.append(near[odds > 0], far[odds > 0]), np.append(far[odds > 0], near[odds > 0])
    put(fits.fit, here, take(fits.fit, there))

    # The other's moments count as an error of these, or as a rival where they are far off.
    fit, one, other = fits.fit, np.append(near, far), np.append(far, near)
    doubt, gap = np.tile(expit(-np.abs(odds)), 2), fit.moments[other] - fit.moments[one]
    apart = np.abs(gap[:, 1]) > np.maximum(fit.moments[one, 2], fit.moments[other, 2])
    fit.log_probability[one] += np.log1p(-doubt * apart)[:, None]
    gap[:, 1] *= ~apart
    fit.covariance[one] += doubt[:, None, None] * gap[:, :, None] * gap[:, None]


def uncoded_pairs(members: Members) -> tuple[np.ndarray, np.ndarray]:
    """Members that are alone together in most of their samples, and whose phases turn alike."""
    numbers = np.arange(members.ray.size)[:, None]
    partner = np.where(
        members.shared & (members.total(1.0) == 2), members.total(numbers) - numbers, -1
    )
    usual = np.median(partner, axis=1).astype(int)
    common = partner == usual[:, None]
    enough = common.sum(axis=1) > _MOST * members.recorded.sum(axis=1)
    enough &= (members.recorded & ~members.shared).sum(axis=1) >= FEWEST_PULSES
    far = np.flatnonzero(enough & (usual >= 0) & (usual < numbers[:, 0]) & enough[usual])
    code = (
        np.take_along_axis(members.phasors[far], members.pulse[far], 1)
        * members.phasors[far].conj()
    )
    uncoded = np.abs((code * common[far]).sum(axis=1)) > 0.99 * common[far].sum(axis=1)
    return usual[far[uncoded]], far[uncoded]


def _log_likelihood(
    rate: np.ndarray, samples: np.ndarray, seen: np.ndarray, state: State
) -> np.ndarray:
    power, velocity, width = (part[:, None, None].astype(float) for part in state[:3])
    echo = gaussian_acf(rate - rate[:, None], power, velocity, width, 4 * np.pi)
    covariance = echo * seen[:, None] * seen[..., None] + np.eye(rate.size)
    filtered = np.linalg.solve(covariance, samples[..., None])[..., 0]
    return -np.vecdot(samples, filtered).real - np.linalg.slogdet(covariance).logabsdet
