"""Far ranges that the samples say little of: twins of a near gate, and those with no echo found.

On one PRT without a phase code, an echo looks the same from every trip. Each of n such twins then
gets the echo and 1/n of its probability.
"""

import numpy as np

from bayesrv.moments.gate.priors import FEWEST_PULSES
from bayesrv.moments.overlay.layout import Layout, is_coded
from bayesrv.moments.rows import put, take
from bayesrv.moments.triage import Fits, Rays
from bayesrv.status import Status


def find_twins(rays: Rays, layout: Layout) -> np.ndarray:
    """(ray, range) ranges whose echo would look just like one in the gate where it lands."""
    twins = np.zeros((len(rays.samples), layout.ranges.size), bool)
    landed = layout.gate >= 0
    gate = layout.folds_onto
    there = (landed & ~layout.own & (layout.gate == gate[:, None])).sum(axis=1)
    alike = (there > 0.9 * landed.sum(axis=1)) & (there > 0.75 * layout.own.sum(axis=1)[gate])
    late = np.where(landed, layout.pulse - np.arange(landed.shape[1]), 0).max(axis=1)
    for lag in np.unique(late[alike]):
        twins[:, alike & (late == lag)] = ~is_coded(rays.phases, lag)[:, None]
    return twins


def report_unseen(rays: Rays, layout: Layout, n_wanted: int, fits: Fits, twins: np.ndarray) -> None:
    """Flag the folded ranges where no echo was found, and share the doubt between twins."""
    n_rays, n_ranges = twins.shape
    status = fits.fit.status.reshape(n_rays, n_ranges)
    recorded = np.isfinite(rays.samples)
    count = layout.heard(recorded)
    unseen = (status == Status.NO_DATA) & (count >= FEWEST_PULSES)
    status[unseen] = Status.NO_SIGNAL
    masked = layout.heard(np.abs(rays.samples) > 2) > 0.5 * count
    status[unseen & masked] |= Status.OVERLAID | Status.UNDETERMINED

    ray, far = np.nonzero(twins[:, :n_wanted])
    near = ray * n_ranges + layout.folds_onto[far]
    far += ray * n_ranges
    profiled, expected = rays.profiled.ravel(), rays.expected.ravel()
    # Past the profile's end a range may own any echo that the profile does not account for.
    open_ = ~profiled[far] & ~expected[near] & (fits.fit.status[near] != Status.NO_DATA)
    put(fits, far[open_], take(fits, near[open_]))
    alike = open_ | (expected[far] & expected[near])
    near, far = near[alike], far[alike]
    pairs = np.concatenate([near, far])
    shares = 1 / (1 + np.bincount(near, minlength=status.size)[np.tile(near, 2)])
    fits.share[pairs] = shares
    fits.fit.status[pairs] |= Status.OVERLAID | Status.UNDETERMINED
