"""Tables that serve every gate with the same recorded pulses.

In white noise the covariance is ``D(v) (snr * rho(width) + 1) D(v)^H`` with D diagonal, so one
eigendecomposition for each width turns every likelihood into matrix products.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.grids import Grids, correlation, make_grids, rates
from bayesrv.moments.gate.lanes import single, square
from bayesrv.moments.gate.priors import (
    ANY_POWER,
    NEPER,
    Priors,
    log_floor_prior,
    log_power_prior,
    log_width_prior,
)
from bayesrv.radar.schedule import Schedule

LOG_SNRS = single(NEPER * np.r_[-10.5:6:1.5, 6:21:2.5, 21:86:4])
"""Closest where echoes are weak, and the evidence has to be right to a fraction of a nat."""
_N_WIDTHS = 16
_ROUNDING = 1e-8
"""Of an echo's power: the white floor that single precision scatters out of it."""


class Pairs(NamedTuple):
    """Each recorded pulse with the one before it on its carrier."""

    previous: AnyArray
    """(pulse,) that one; itself if there is none."""
    lag: AnyArray
    """(pulse,) radians per m/s between the two; 0 if there is none."""
    groups: AnyArray
    """(group, pulse) 1 for the pairs that share a lag."""
    lags: AnyArray
    """(group,) that lag."""


class Modes(NamedTuple):
    """Properties of the eigenvectors of each width's correlation, on (mode, width)."""

    values: AnyArray
    slopes: AnyArray
    """Of the eigenvalues, by the log of the width."""
    steps: AnyArray
    """Weighted sum over the pairs of half the squared difference."""
    levels: AnyArray
    """The same of half the sum of the squares."""
    links: AnyArray
    """The entry of the rate between this mode and the next."""


class Tables(NamedTuple):
    """Indexed by the reference's width and SNR. A pytree of arrays."""

    recorded: AnyArray
    """(pulse,) 1 or 0."""
    real: AnyArray
    """(mode,) 0 for as many modes as there are pulses missing."""
    pairs: Pairs
    widths: AnyArray
    """(width,) m/s."""
    vectors: AnyArray
    """(width, mode, pulse) eigenvectors of each width's correlation, strongest first."""
    modes: Modes
    weights: AnyArray
    """(pulse, width) of each pair: its correlation."""
    gains: AnyArray
    """(width, snr, mode) eigenvalues of the inverse covariance."""
    log_variances: AnyArray
    """(width, snr, mode) logs of those of the covariance."""
    log_det: AnyArray
    """(width, snr) their sum."""
    log_prior: AnyArray
    """(width, snr) of the width, of the velocities that one peak stands for, and the SNR's step."""
    velocity_sd: AnyArray
    """(width, snr) Cramer-Rao bound, m/s."""
    precision: AnyArray
    """(width, snr, pulse) diagonal of the inverse covariance."""
    log_lines: AnyArray
    """(width, snr, offset) log mean whitened power of a line, by its offset from the echo."""
    offset_step: AnyArray
    log_floor_prior: AnyArray
    phase_variance: AnyArray
    """Share of an echo's power that the transmitter scatters into a white floor."""


@lru_cache(maxsize=32)
def make_tables(schedule: Schedule, recorded: tuple[bool, ...], priors: Priors) -> Tables:
    """Tables for gates that hold the pulses marked in `recorded`."""
    grids, mask, rate = make_grids(schedule, priors), np.array(recorded), rates(schedule)
    together, max_width = grids.together > 0, float(grids.max_width)
    # Wide spectra are told apart more finely than narrow ones.
    narrowest = min(float(grids.resolution) / 6, max_width / 120)
    fine = np.geomspace(narrowest, max_width, 200)
    position = np.log(fine) + 4 * np.sqrt(fine / max_width)
    widths = np.interp(np.linspace(position[0], position[-1], _N_WIDTHS), position, fine)

    # The count of groups sets the shape of the compiled code, so the gaps must not change it.
    n_groups = 4 * -(-np.unique(_lags(rate, together, mask | True)[1].round(9)).size // 4)
    pairs = _pairs(rate, together, mask, n_groups)
    scatter = priors.phase_noise**2 + _ROUNDING
    offsets = np.linspace(0, grids.velocity[-1], grids.velocity.size)
    parts = [_one_width(grids, rate, mask, pairs, width, scatter, offsets) for width in widths]
    vectors, modes, weights, velocity_sd, precision, lines = jax.tree.map(
        lambda *part: np.array(part), *parts
    )
    real = np.arange(mask.size) < mask.sum()
    variances = 1 + np.exp(LOG_SNRS.astype(float))[:, None] * modes.values[:, None]
    cell = 2 * min(grids.usual_velocity, 2 * grids.separation)
    extent = (1 / (2 * np.pi * velocity_sd**2) + cell**-2.0) ** -0.5
    # An echo is one that the table holds, so the prior's mass under that goes to the rest.
    steps = np.gradient(LOG_SNRS)
    steps /= steps @ np.exp(log_power_prior(LOG_SNRS, *ANY_POWER))
    log_prior = log_width_prior(widths, float(grids.typical_width))[:, None] + np.log(steps)
    tables = Tables(
        recorded=mask,
        real=real,
        pairs=pairs,
        widths=widths,
        vectors=vectors,
        modes=Modes(*(part.T for part in modes)),
        weights=weights.T,
        gains=real / variances,
        log_variances=np.log(variances),
        log_det=np.log(variances).sum(axis=2),
        log_prior=log_prior + np.log(extent / (2 * grids.usual_velocity)),
        velocity_sd=np.minimum(velocity_sd, cell),
        precision=precision,
        log_lines=np.log(lines),
        offset_step=offsets[1],
        log_floor_prior=np.array(log_floor_prior(priors, mask.sum())),
        phase_variance=np.array(scatter),
    )
    tables = jax.tree.map(single, tables)
    return tables._replace(pairs=tables.pairs._replace(previous=pairs.previous.astype(np.int32)))


def _lags(rate: AnyArray, together: AnyArray, mask: AnyArray) -> tuple[np.ndarray, ...]:
    index = np.arange(mask.size)
    before = np.tril(together & mask & mask[:, None], -1)
    previous = np.where(before.any(axis=1), (before * (index + 1)).argmax(axis=1), index)
    return previous, np.asarray(rate - rate[previous])


def _pairs(rate: AnyArray, together: AnyArray, mask: AnyArray, n_groups: int) -> Pairs:
    previous, lag = _lags(rate, together, mask)
    lags, counts = np.unique(lag[lag != 0].round(9), return_counts=True)
    lags = np.append(lags[np.argsort(-counts, kind="stable")], np.zeros(n_groups))[:n_groups]
    return Pairs(previous, lag, (lags[:, None] == lag.round(9)) & (lag != 0), lags)


def _one_width(
    grids: Grids,
    rate: np.ndarray,
    mask: np.ndarray,
    pairs: Pairs,
    width: float,
    scatter: float,
    offsets: np.ndarray,
) -> tuple:
    turn, count = np.subtract.outer(rate, rate), mask.sum()
    rho = correlation(rate, width) * grids.together
    values, vectors = np.zeros(mask.size), np.zeros(rho.shape)
    found = np.linalg.eigh(rho[mask][:, mask])
    values[:count] = np.maximum(found.eigenvalues[::-1], 0) + scatter
    vectors[:count, mask] = found.eigenvectors.T[::-1]
    weight = np.exp(-0.5 * (width * pairs.lag) ** 2).clip(1e-6) * (pairs.lag != 0)
    earlier = vectors[:, pairs.previous]
    modes = Modes(
        values=values,
        slopes=-((vectors @ (rho * (width * turn) ** 2)) * vectors).sum(axis=1),
        steps=(vectors - earlier) ** 2 @ weight / 2,
        levels=(vectors**2 + earlier**2) @ weight / 2,
        links=(vectors * np.roll(vectors, -1, axis=0)) @ rate * (np.arange(mask.size) < count - 1),
    )
    snrs = np.exp(LOG_SNRS.astype(float))
    gains = 1 / (1 + snrs[:, None] * values)
    slope = (vectors @ (turn * rho) @ vectors.T) ** 2
    information = snrs**2 * (gains * (gains @ slope)).sum(axis=1)
    lines = square((vectors @ np.exp(1j * np.outer(rate, offsets)).view(float)).view(complex))
    return vectors, modes, weight, (information + 1e-12) ** -0.5, gains @ vectors**2, gains @ lines
