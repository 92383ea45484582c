"""Overlay in a batch of rays: find the far echoes, invert them with the near, and look again."""

import numpy as np

from bayesrv.moments.engine import Engine
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.priors import LOUD
from bayesrv.moments.gate.results import Residual
from bayesrv.moments.overlay.detection import Detector
from bayesrv.moments.overlay.joint import Joint
from bayesrv.moments.overlay.layout import Layout, spacing
from bayesrv.moments.overlay.members import Members
from bayesrv.moments.overlay.twins import find_twins, report_unseen
from bayesrv.moments.overlay.whitened import invert_whitened
from bayesrv.moments.rows import put, take
from bayesrv.moments.triage import Fits, Rays, blank_fits
from bayesrv.status import Status

_WHOLLY = 16.0
"""Factor on the squared residuals of a fit that may explain nothing, so that all stand out."""
_SEARCHES = 3
"""An echo under stronger ones may show only once those are cancelled."""
_STRAGGLERS, _FEW = 0.25, 30
"""New echoes count as few up to this share of a ray's folded ones, past the first thirty."""
_PATTERN = 0.7
"""Autocorrelation of a phase code, at any lag to half the dwell, that counts as a pattern."""
_MESSAGE_BYTES = 2**28


def invert_overlay(
    engine: Engine, rays: Rays, layout: Layout, n_wanted: int, fits: Fits, residual: Residual
) -> None:
    """Replace, in `fits`, every range that shares samples with a folded echo.

    Ranges past the first `n_wanted` are modelled only if the residuals clearly show their echo.
    """
    n_rays = len(rays.samples)
    folded = layout.folded
    if not folded.any():
        return
    loud = fits.fit.state.power + fits.fit.state.floor > LOUD
    shows = ((fits.fit.log_odds > 1) | loud).reshape(n_rays, -1)
    twins = find_twins(rays, layout)
    active = folded & np.where(rays.profiled, rays.expected, shows)
    hidden = folded & ~twins
    # Where only the profile can tell two ranges apart, the one that it shows empty is left out.
    displaced = _members(rays, layout, rays.expected & twins) & rays.profiled & ~rays.expected
    put(fits, displaced.ravel(), blank_fits(engine, displaced.sum()))
    pending: np.ndarray = np.ones(n_rays, bool)
    near = np.arange(active.size).reshape(n_rays, -1)[:, : rays.samples.shape[2]]
    detector = Detector(engine, rays, layout, n_wanted, take(fits.fit, near))
    residual.excess.mT[detector.unexplained] *= _WHOLLY
    for attempt in range(_SEARCHES):
        so_far = take(fits.fit, near)
        found = detector.find(so_far, residual, hidden & ~active & pending[:, None], active)
        if attempt:
            # A few stragglers are not worth another inversion, unless they pass for near echoes.
            few = found.sum(axis=1) <= _STRAGGLERS * (active.sum(axis=1) - _FEW).clip(0)
            found &= ~few[:, None] | detector.impostors(so_far)
        active |= found
        pending = (found if attempt else active).sum(axis=1) > 0
        members = _members(rays, layout, active & pending[:, None]) & ~displaced
        white = layout.even & _whitening(rays.phases, layout.latest(members))
        fitted = members
        if attempt:
            # Only the new ranges and their neighbours are fitted, beside the messages of the next.
            fitted = _with_neighbours(rays, layout, found, active) | white[:, None]
            members &= _with_neighbours(rays, layout, fitted & active, active)
        held = members & ~fitted
        if not pending.any():
            break
        _drop_earlier(rays, layout, members & ~held)
        for chosen in _in_groups(members, white, rays.phases.shape[1]):
            together = Members(rays, layout, chosen, fits)
            if white[together.ray[0]]:
                results = invert_whitened(engine, together)
            else:
                results = Joint(engine, together, held[chosen]).solve()
            _keep(together, ~held[chosen], *results, fits, residual)
    if active.any():
        fits.fit.status[near[detector.leftovers(take(fits.fit, near))]] |= Status.UNDETERMINED
    if folded[:n_wanted].any() or displaced.any():
        report_unseen(rays, layout, n_wanted, fits, twins)


def _in_groups(members: np.ndarray, white: np.ndarray, n_pulses: int) -> list[np.ndarray]:
    """The `members` (ray, range) of the `white` rays, and of as many others as memory holds."""
    cost = np.cumsum(members.sum(axis=1)) * 8 * n_pulses**2 // _MESSAGE_BYTES
    groups = np.where(white, -1, cost)
    return [members & (groups == k)[:, None] for k in np.unique(groups[members.any(axis=1)])]


def _keep(
    members: Members, which: np.ndarray, found: Fits, left: Residual, fits: Fits, residual: Residual
) -> None:
    """Put what was `found` of `which` members into `fits`, and what was `left` into `residual`."""
    status = found.fit.status
    status[members.usable & (status == Status.NO_DATA)] = Status.NOT_CONVERGED
    status[members.shared.any(axis=1)] |= Status.OVERLAID
    put(fits, members.index[which], take(found, which))
    kept = members.recorded & members.own & which[:, None]
    put(residual, tuple(index[kept] for index in members.place), take(left, kept))


def _whitening(phases: np.ndarray, latest: int) -> np.ndarray:
    """(ray,) whether the transmit phases leave no pattern in echoes up to `latest` pulses late."""
    white = np.ones(len(phases), bool)
    for lag in range(1, min(latest, phases.shape[1] // 2) + 1):
        code = np.exp(1j * (phases[:, lag:] - phases[:, :-lag]))
        count = code.shape[1]
        sums = np.fft.ifft(square(np.fft.fft(code, 2 * count)))[:, 1 : count // 2 + 1]
        white &= (np.abs(sums) < _PATTERN * (count - np.arange(1, count // 2 + 1))).all(axis=1)
    return white


def _members(rays: Rays, layout: Layout, active: np.ndarray) -> np.ndarray:
    """The `active` ranges, and the first-trip gates in whose samples their echoes land."""
    members = active.copy()
    ray, distance = np.nonzero(active)
    ray, gate = np.broadcast_arrays(ray[:, None], layout.gate[distance])
    landed = (gate >= 0) & np.isfinite(rays.samples[ray, layout.pulse[distance], gate])
    members[ray[landed], gate[landed]] = True
    return members


def _with_neighbours(rays: Rays, layout: Layout, far: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The `far` ranges, the gates that they land on, and the `active` ranges that land there."""
    members = _members(rays, layout, far)
    gates = members[:, None, : rays.samples.shape[2]] & np.isfinite(rays.samples)
    return members | (active & (layout.heard(gates) > 0))


def _drop_earlier(rays: Rays, layout: Layout, members: np.ndarray) -> None:
    """Blank the few samples that hold a member's echo of a previous ray's pulse.

    That echo's power and phase belong to another direction, so nothing here predicts it.
    """
    gates = layout.ranges[: rays.samples.shape[2]]
    step = spacing(gates)
    for ray in np.flatnonzero(members.any(axis=1)):
        for pulse, earlier in zip(*np.nonzero(rays.earlier[ray] <= layout.ranges[-1]), strict=True):
            distance = gates + rays.earlier[ray][pulse, earlier]
            index = np.searchsorted(layout.ranges, distance - step / 2)
            rays.samples[ray, pulse, np.append(members[ray], False)[index]] = np.nan
