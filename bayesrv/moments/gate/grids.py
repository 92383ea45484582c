"""The velocity grids of one schedule, computed once in NumPy."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.lanes import single
from bayesrv.moments.gate.priors import Priors
from bayesrv.radar.echo import gaussian_correlation, nyquist_velocity, phase_per_velocity
from bayesrv.radar.schedule import Schedule

MOST_PULSES = 1024
"""In a dwell. The tables grow with the square of its length, and their making with the cube."""
_FASTEST_WIND = 90.0
"""m/s: the limit on a schedule that has no unambiguous velocity within reach."""
_MOST_ALIASES, _SPARSE_ALIASES = 16, 7
_MOST_LINES = 20_000
_LINES_A_CELL = 1.5
"""Of the periodogram, in each cell that the dwell resolves."""
_SMOOTHING = 0.62
"""SD, in steps of a coarse grid, of the narrowest Gaussian that leaves no ripple (under 0.1%)."""


class Grids(NamedTuple):
    """What the search and the priors need to know of a schedule. A pytree of arrays."""

    rate: AnyArray
    """(pulse,) radians per m/s, from the middle of the dwell."""
    together: AnyArray
    """(pulse, pulse) 1 where the two are on one carrier."""
    members: AnyArray
    """(carrier, slot) its pulses, padded with any."""
    fourier: AnyArray
    """(carrier, line, slot) cosines and then sines, for the positive half of the lines."""
    velocity: AnyArray
    """(trial,) m/s that the search tries, one for every two lines."""
    down: tuple[AnyArray, ...]
    """(point, trial) smooths the trials onto ever coarser grids."""
    up: AnyArray
    """(trial, point) and back from all of those."""
    kernel_widths: AnyArray
    """(kernel,) m/s by which the trials themselves, and each of those round trips, smooth."""
    kernels: AnyArray
    """(kernel, pulse, pulse) the squared correlation of Gaussian spectra of those widths."""
    ranks: AnyArray
    """(alias,) 0, 1, ...: as many as are kept for a gate."""
    usual_velocity: AnyArray
    """The prior is flat to here, and low from here to the limit."""
    max_velocity: AnyArray
    resolution: AnyArray
    """m/s that one carrier's dwell resolves."""
    typical_width: AnyArray
    """The median of its prior."""
    max_width: AnyArray
    separation: AnyArray
    """m/s within which two velocities count as the same alias."""


def default_max_velocity(schedule: Schedule) -> float:
    """The unambiguous velocity, unless it holds more aliases than a gate can keep."""
    nyquists = nyquist_velocity(schedule.intervals, schedule.wavelength)
    if schedule.unambiguous_velocity <= _MOST_ALIASES * np.median(nyquists):
        return schedule.unambiguous_velocity
    return max(_FASTEST_WIND, nyquists.max())


def correlation(rate: Any, width: Any) -> Any:
    """(pulse, pulse) correlation of a Gaussian spectrum at zero velocity."""
    return gaussian_correlation(rate[:, None] - rate, width, 4 * np.pi)


def rates(schedule: Schedule) -> np.ndarray:
    """As `Grids.rate`, in double precision."""
    return phase_per_velocity(schedule.times - schedule.times.mean(), schedule.wavelength)


@lru_cache(maxsize=16)
def make_grids(schedule: Schedule, priors: Priors) -> Grids:
    """Grids for the velocities and widths that `priors` allow."""
    if schedule.times.size > MOST_PULSES:
        raise BayesrvError(
            f"a dwell of {schedule.times.size:,} pulses is past the limit of {MOST_PULSES:,}; "
            "cut it into rays with --ray-pulses (ray_pulses= in Python), such as --ray-pulses 128"
        )
    nyquists = nyquist_velocity(schedule.intervals, schedule.wavelength)
    typical = float(np.quantile(nyquists, 0.55))
    limit = default_max_velocity(schedule) if priors.max_velocity is None else priors.max_velocity
    max_width = 0.6 * nyquists.max() if priors.max_width is None else priors.max_width
    if not (0 < limit < np.inf and 0 < max_width < np.inf):
        raise BayesrvError(
            f"the velocity and width limits must be positive, got {limit} and {max_width}"
        )
    usual = priors.max_velocity or min(max(priors.usual_velocity, nyquists.max()), limit)
    separation = min(0.45 * typical, 0.9 * max_width)
    carriers = np.unique(schedule.frequency)[:, None] == schedule.frequency
    dwell = max(np.ptp(schedule.times[own]) for own in carriers)
    if dwell == 0:
        raise BayesrvError("no two pulses share a carrier, so there is no velocity to measure")
    resolution = 2 * nyquist_velocity(dwell, schedule.wavelength.min())

    # Many independent bursts place a peak more finely than one of them resolves it.
    step = min(resolution / _LINES_A_CELL / max(len(carriers) / 2, 1) ** 0.5, max_width / 8)
    spacings = 2 * step * 1.8 * 2.4 ** np.arange(8)
    spacings = spacings[: max(int((spacings < 0.5 * max_width).sum()), 1)]
    widths = np.append(0.87 * step, 2**0.5 * _SMOOTHING * spacings)
    # Rounded up, so that schedules which differ a little share their compiled code.
    half = 16 * int(np.ceil((limit + separation / 2 + 2 * widths[-1]) / (16 * step)))
    if 2 * half > _MOST_LINES:
        raise BayesrvError(
            f"a dwell of {dwell:.3g} s resolves {resolution:.3g} m/s, too fine for a search "
            f"over {limit:.4g} m/s; lower the velocity limit, or cut the rays with --ray-pulses"
        )
    velocity = 2 * step * np.arange(1 - half // 2, half // 2)
    bells = [_bell(velocity, spacing) for spacing in spacings]

    rate, together = rates(schedule), carriers.T @ carriers
    members = np.argsort(~carriers, kind="stable")[:, : carriers.sum(axis=1).max()]
    angle = step * (np.arange(half)[:, None] + 0.5) * rate[members][:, None]
    used = np.take_along_axis(carriers, members, 1)[:, None]
    # The farthest gates hear only the pulses with the longest intervals, and have more aliases.
    farthest = np.diff(schedule.times[schedule.intervals > 0.99 * schedule.intervals.max()])
    slowest = (
        nyquist_velocity(np.median(farthest), schedule.wavelength.min()) if farthest.size else 0
    )
    sparse = min(usual / slowest + 1, _SPARSE_ALIASES) if slowest else 0
    wanted = max(usual / typical + 2, limit / typical, sparse)
    grids = Grids(
        rate=rate,
        together=together,
        members=members,
        fourier=np.concatenate([np.cos(angle), np.sin(angle)], axis=1) * used,
        velocity=velocity,
        down=tuple(bell / bell.sum(axis=1, keepdims=True) for bell in bells),
        up=np.concatenate([bell / bell.sum(axis=0) for bell in bells]).T,
        kernel_widths=widths,
        kernels=np.array([correlation(rate, width) ** 2 * together for width in widths]),
        ranks=np.arange(int(np.clip(np.ceil(wanted), 3, _MOST_ALIASES))),
        usual_velocity=np.array(usual),
        max_velocity=np.array(limit),
        resolution=resolution,
        typical_width=np.array(priors.typical_width or max_width / 6),
        max_width=np.array(max_width),
        separation=np.array(separation),
    )
    return jax.tree.map(single, grids)._replace(members=members.astype(np.int32))


def _bell(velocity: np.ndarray, spacing: float) -> np.ndarray:
    """(point, trial) Gaussians around points `spacing` apart."""
    count = int(np.ceil(velocity[-1] / spacing - 1e-9))
    points = spacing * np.arange(-count, count + 1)
    return np.exp(-0.5 * ((points[:, None] - velocity) / (_SMOOTHING * spacing)) ** 2)
