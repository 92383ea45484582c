"""The outline of a measured spectrum: a flat noise floor and a few bells on the circle.

    mu_j = N + sum_k A_k exp(-((1 + z^2)^p - 1) / (2 p)),    z = (j - c_k) / w_k,

with `j` in bins, modulo their number. A bell is a Gaussian for ``p = 1`` and has exponential tails
for ``p = 1/2``; each of its sides has its own `p`. Bells are added one at a time, where a matched
filter finds most in the residuals, for as long as the likelihood gains more than noise would give.
They are not the peaks: a peak with a shoulder takes two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from bayesrv.spectra.measured.bins import Bins, Scatter, residuals

PER_BELL = 5
HEIGHT, CENTRE, WIDTH, LEFT, RIGHT = (np.s_[:, k::PER_BELL] for k in range(1, PER_BELL + 1))
"""Where ``log A``, ``c``, ``log w`` and each side's ``log p`` lie among the unknowns. The first
unknown is ``log N``."""
_MOST_BELLS = 6
_LOG_TAIL_SD, _TAILS = 0.35, (0.3, 2.5)
"""The prior SD of ``log p`` about 0, which puts exponential tails 2 SDs out; the limits of `p`."""
_FALSE_ALARMS = 0.002
"""The share of spectra in which noise may pass for one more bell."""
_WORTH_A_TRY = 3.0
"""SDs of the matched filter from which another bell is fitted."""
_FLATNESS = 0.03
"""Prior SD of the ripple on a receiver's noise floor, which no number of averages makes an echo."""
_NARROWEST, _WIDEST = 0.35, 0.25
"""Limits on a width: in bins, and as a share of the circle."""
_LOG_WIDTH_SD, _LOG_HEIGHT_SD = 2.0, 10.0
"""Of vague priors, about a thirtieth of the circle and about the noise."""
_MAX_STEPS, _LEAST_GAIN = 25, 0.03


class Outline(NamedTuple):
    """Fits that have the same number of bells."""

    x: Float[np.ndarray, "spectrum unknown"]
    cost: Float[np.ndarray, " spectrum"]
    """Minus the log posterior."""
    converged: Bool[np.ndarray, " spectrum"]
    hessian: Float[np.ndarray, "spectrum unknown unknown"]

    def take(self, rows: np.ndarray) -> "Outline":
        return Outline(*(part[rows] for part in self))


def around(offset: np.ndarray, size: int) -> np.ndarray:
    """`offset` the short way round a circle of `size` bins."""
    return offset - size * np.rint(offset / size)


def evaluate(x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The noise (spectrum, 1), the echo (spectrum, bin), and their sum's slope per unknown."""
    x = x.astype(np.float32)
    index = np.arange(size, dtype=np.float32)
    offset = around(index - x[CENTRE][..., None], size)
    shape = np.exp([x[part][..., None] for part in (HEIGHT, WIDTH, LEFT, RIGHT)])
    parts = _bells(offset, *shape)
    if (wide := shape[1, ..., 0] > size / 16).any():
        far = offset[wide] - np.copysign(np.float32(size), offset[wide])
        for part, more in zip(parts, _bells(far, *shape[:, wide]), strict=True):
            part[wide] += more
    slope = np.empty((*x.shape, size), np.float32)
    slope[:, 0] = noise = np.exp(x[:, :1])
    slope[HEIGHT], slope[CENTRE], slope[WIDTH], slope[LEFT], slope[RIGHT] = parts
    return noise, parts[0].sum(axis=1), slope


def _bells(
    offset: np.ndarray, height: np.ndarray, width: np.ndarray, left: np.ndarray, right: np.ndarray
) -> list[np.ndarray]:
    """The bells, which are their own slopes per log height, and their other four slopes."""
    z = offset / width
    on_left = (z < 0).astype(np.float32)
    p, base = right + on_left * (left - right), 1 + z * z
    log_power = p * np.log(base)
    power = np.exp(log_power)
    fall = (power - 1) / (2 * p)
    # Stopping short of underflow avoids slow denormal numbers.
    bell = height * np.exp(-np.minimum(fall, 35))
    inside = bell * (fall < 35)
    pull = inside * z * power / base
    tail = inside * (fall - power * log_power / (2 * p))
    return [bell, pull / width, pull * z, tail * on_left, tail * (1 - on_left)]


def prior(x: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns less their prior means, and their prior precisions."""
    size = bins.power.shape[1]
    offset, precision = x.copy(), np.empty_like(x)
    offset[CENTRE], offset[WIDTH] = 0, x[WIDTH] - np.log(size / 30)
    precision[:] = _LOG_TAIL_SD**-2
    precision[:, 0], precision[HEIGHT] = bins.noise_sd**-2.0, _LOG_HEIGHT_SD**-2
    precision[CENTRE], precision[WIDTH] = (size / 4) ** -2, _LOG_WIDTH_SD**-2
    return offset, precision


def curvature(relative: np.ndarray, weight: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The Fisher information on the unknowns, from the slopes of ``log mu``, plus the prior's."""
    hessian = ((relative * weight[:, None]) @ relative.mT).astype(float)
    diagonal = np.einsum("sii->si", hessian)
    # The relative term covers the rounding of the product in single precision.
    diagonal += precision + 1e-5 * diagonal
    return hessian


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """A root of the inverse. Unlike Cholesky's, it lets no odd spectrum stop its whole block."""
    scale = np.einsum("sii->si", hessian)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale.mT)
    return scale * vectors / np.sqrt(np.maximum(values, 1e-6))[:, None]


def fit_outlines(bins: Bins, scatter: Scatter) -> Iterator[tuple[np.ndarray, Outline]]:
    """Yield the rows that need no bell with their fits, then those that need one, and so on."""
    count, size = bins.power.shape
    rows, start = np.arange(count), np.zeros((count, 1))
    best = _refine(bins, scatter, start)
    # Each independent bin offers noise a few chances, at different widths.
    least_gain = np.log(size / scatter.redundancy / _FALSE_ALARMS)
    for _ in range(min(_MOST_BELLS, size // 8)):
        score, bell = _propose(bins, scatter, start)
        tried = np.flatnonzero(score > _WORTH_A_TRY)
        trial = _refine(bins.take(tried), scatter, np.hstack([start, bell])[tried])
        better = trial.cost < best.cost[tried] - least_gain
        going = tried[better]
        done = np.setdiff1d(np.arange(rows.size), going)
        if done.size:
            yield rows[done], best.take(done)
        if not going.size:
            return
        rows, bins, best = rows[going], bins.take(going), trial.take(better)
        start = best.x
    yield rows, best


def _propose(bins: Bins, scatter: Scatter, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best score (SDs) of a bump in the residuals, and the unknowns of a bell there."""
    size, n = bins.power.shape[1], scatter.averages
    noise, echo, _ = evaluate(x, size)
    excess = residuals(bins, noise + echo, n).excess
    # The cube root of a Gamma variable is nearly Gaussian (Wilson and Hilferty).
    normal = 3 * (np.cbrt(1 + excess) - 1) + bins.seen / np.float32(3 * n)
    index = np.arange(size, dtype=np.float32)
    widths = np.geomspace(0.6, size / 6, max(int(np.log2(size)) - 1, 2), dtype=np.float32)
    shapes = np.exp(-0.5 * np.minimum((around(index, size) / widths[:, None]) ** 2, 70))
    filters = fft.rfft(shapes).real
    variance = fft.irfft(filters**2 * scatter.transfer(size), size)[:, 0] / n
    filters /= np.sqrt(variance + (_FLATNESS * shapes.sum(axis=1)) ** 2)[:, None]
    scores = fft.irfft(fft.rfft(normal)[:, None] * filters, size).reshape(len(x), -1)
    scale, centre = np.divmod(scores.argmax(axis=1), size)

    # The moments of the excess under a window, less the window's own part in them.
    offset, reach = around(index - centre[:, None].astype(np.float32), size), 1.5 * widths[scale]
    window = np.exp(-0.5 * np.minimum((offset / reach[:, None]) ** 2, 70))
    mass = window * (np.maximum(excess, 0) * (noise + echo) + 1e-6)
    total = mass.sum(axis=1)
    shift = np.sum(mass * offset, axis=1) / total
    spread = np.maximum(np.sum(mass * offset**2, axis=1) / total - shift**2, _NARROWEST**2)
    width = np.sqrt(spread / np.maximum(1 - spread / reach**2, 0.5))
    height = total / np.sqrt(2 * np.pi * spread)
    bell = np.log(height), centre + shift, np.log(width), np.zeros((len(x), 2))
    return scores.max(axis=1), np.column_stack(bell)


def _refine(bins: Bins, scatter: Scatter, x: np.ndarray) -> Outline:
    """Fisher scoring from `x`. A step that does not lower the cost is tried again, damped."""
    size, worth = bins.power.shape[1], scatter.averages / scatter.redundancy

    def assess(x: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise, echo, slope = evaluate(x, size)
        mean = noise + echo
        excess, information, cost = residuals(bins, mean, scatter.averages, robust=True)
        slope /= mean[:, None]
        offset, precision = prior(x, bins)
        return (
            worth * cost.sum(axis=1, dtype=float) + 0.5 * np.sum(precision * offset**2, axis=1),
            worth * (slope @ excess[..., None])[..., 0] - precision * offset,
            curvature(slope, worth * information, precision),
        )

    x = x.copy()
    cost, pull, hessian = assess(x, bins)
    damping, active = np.full(len(x), 1e-3), np.arange(len(x))
    gain = np.zeros(len(x))
    for _ in range(_MAX_STEPS):
        damped = hessian[active] * (1 + damping[active, None, None] * np.eye(x.shape[1]))
        step = np.linalg.solve(damped, pull[active, :, None])[..., 0]
        gain[active] = 0.5 * np.sum(step * pull[active], axis=1)
        going = gain[active] > _LEAST_GAIN
        active, step = active[going], step[going]
        if not active.size:
            break
        # No step goes farther than the linear model could hold.
        reach = np.full_like(step, 0.7)
        reach[HEIGHT], reach[CENTRE] = 2, 1.5 * np.exp(x[active][WIDTH])
        trial = x[active] + np.clip(step, -reach, reach)
        trial[WIDTH] = np.clip(trial[WIDTH], np.log(_NARROWEST), np.log(_WIDEST * size))
        trial[:, 0], trial[HEIGHT] = np.clip(trial[:, 0], -10, 30), np.clip(trial[HEIGHT], -8, 30)
        for side in (LEFT, RIGHT):
            trial[side] = np.clip(trial[side], *np.log(_TAILS))
        found = assess(trial, bins.take(active))
        better = found[0] < cost[active]
        moved = active[better]
        x[moved] = trial[better]
        cost[moved], pull[moved], hessian[moved] = (part[better] for part in found)
        damping[active] = np.where(better, damping[active] / 5, 10 * damping[active] + 0.03)
    # Within about one SD in each unknown counts as converged.
    return Outline(x, cost, gain < x.shape[1] / 2, hessian)
