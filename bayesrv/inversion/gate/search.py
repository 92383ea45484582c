"""The velocities worth trying: peaks of the matched filter for a Gaussian spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Complex, Float

from bayesrv.inversion.gate import Held
from bayesrv.inversion.gate.grids import Grids

_NARROW_ENOUGH = 0.72
"""A kernel suits an echo when it finds this share of the coherent power that the widest finds."""
_UNUSUAL, _UNUSUAL_SLOPE = 4.0, 20.0
"""Nats by which the prior falls past the usual velocities, and per relative excess."""
_DECISIVE = 14.0
"""Lead of the best alias, in nats of a rough likelihood, past which the others go unweighed."""


class Candidates(NamedTuple):
    """Peaks of the matched filter, highest first."""

    velocity: Float[Held, " alias"]
    log_prior: Float[Held, " alias"]
    """0 inside the velocity limit, falling outside it; -inf in an empty slot."""
    handicap: Float[Held, " alias"]
    """Rough log likelihood relative to the first."""
    width: Float[Held, ""]
    """A first guess, m/s."""
    score: Float[Held, ""]
    """Height of the first peak, as a normal score among those of white samples."""

    @property
    def contenders(self) -> Array:
        """How many of the first it takes to hold all that are in doubt."""
        doubtful = self.handicap + self.log_prior > self.log_prior[..., :1] - _DECISIVE
        return (doubtful * np.arange(1, doubtful.shape[-1] + 1)).max(axis=-1)


def periodogram(
    grids: Grids, fourier: Float[Array, "pulse 2 step"], samples: Complex[Array, " pulse"]
) -> Float[Array, " line"]:
    """Power on the lines within the reach of `fourier`, summed over carriers.

    The same four sums serve a velocity and its negative.
    """
    x = samples * grids.carriers
    sums = jnp.vstack([x.real, x.imag]) @ fourier.reshape(len(fourier), -1)
    parts = jnp.split(sums.ravel(), 4 * len(x))
    real, imag = parts[: 2 * len(x)], parts[2 * len(x) :]
    fours = list(zip(real[::2], real[1::2], imag[::2], imag[1::2], strict=True))
    away = sum((a + d) ** 2 + (c - b) ** 2 for a, b, c, d in fours)
    towards = sum((a - d) ** 2 + (c + b) ** 2 for a, b, c, d in fours)
    return jnp.concatenate([jnp.flip(towards)[:-1], jnp.asarray(away)[:-1]])


def first_max(values: Float[Array, "n ..."]) -> Array:
    """As `argmax` along the first axis, which XLA does not vectorise on a CPU."""
    index = jax.lax.broadcasted_iota(jnp.float32, values.shape, 0)
    found = jnp.where(values >= values.max(axis=0), index, len(values) - 1)
    return found.min(axis=0).astype(jnp.int32)


def search(
    grids: Grids,
    samples: Complex[Array, " pulse"],
    weight: Float[Array, " pulse"],
    *,
    notch: Float[Array, " line"] | None = None,
    least_width: Array | float = 0.0,
) -> Candidates:
    """Find the aliases of the strongest echo in `samples`, of which `weight` marks the useful.

    If a filter has taken the share `notch` out of each line, those velocities are filled in from
    the ones around them, so that an echo that straddles it keeps its place.
    """
    energy = (samples.real**2 + samples.imag**2).sum()
    excess = _smooth(grids, periodogram(grids, grids.fourier, samples))
    if notch is not None:
        excess *= (1 - notch.mean()) / jnp.maximum(1 - _smooth(grids, notch), 0.4)
    excess -= energy
    pairs = jnp.maximum(grids.kernels @ weight @ weight, 1e-6)
    coherent = excess / pairs[:, None]
    mean_power = jnp.maximum(energy / jnp.maximum((weight**2).sum(), 1), 1e-30)
    spread = mean_power * jnp.sqrt(jnp.maximum(grids.kernels**2 @ weight**2 @ weight**2, 1e-6))

    # The limit is soft, as an echo just inside it may peak just outside.
    slack = 0.05 * grids.separation
    outside = jnp.abs(grids.velocity) > grids.max_velocity + 3 * slack + grids.kernel_widths[0]
    heights = jnp.where(outside, -jnp.inf, coherent).max(axis=1)
    suits = (heights >= _NARROW_ENOUGH * heights[-1]) & (grids.kernel_widths >= least_width)
    kernel = jnp.argmax(suits.at[-1].set(True))
    curve = coherent[kernel]

    left, right = jnp.roll(curve, 1), jnp.roll(curve, -1)
    shift = jnp.clip(0.5 * (right - left) / jnp.maximum(2 * curve - left - right, 1e-30), -1, 1)
    velocity = grids.velocity + shift * (grids.velocity[1] - grids.velocity[0])
    height = curve + 0.25 * (right - left) * shift
    # Points that are not peaks come last, and matter only if the limit holds no peak at all.
    peaks = (curve >= left) & (curve >= right)
    scale = jnp.abs(curve).max()
    # Of equal aliases, the slowest should come first.
    speed = jnp.abs(velocity) / grids.usual_velocity
    unusual = jnp.clip(_UNUSUAL_SLOPE * (speed - 1), 0, _UNUSUAL) * (
        grids.max_velocity > grids.usual_velocity
    )
    merit = (
        height - scale * (2e-3 * speed + 3 * ~peaks) - unusual * spread[kernel] / pairs[kernel] / 4
    )

    def pick(merit: Array, _: Array) -> tuple[Array, Held]:
        best = first_max(merit)
        taken = jnp.abs(velocity - velocity[best]) < grids.separation
        return jnp.where(taken, -jnp.inf, merit), (best, merit[best] > -jnp.inf)

    _, (index, found) = jax.lax.scan(pick, jnp.where(outside, -jnp.inf, merit), grids.ranks)
    found &= peaks[index] | (grids.ranks == 0)
    velocity = jnp.where(peaks[index], velocity[index], grids.velocity[index])
    inside = log_ndtr((grids.max_velocity - jnp.abs(velocity)) / slack)
    log_prior = inside - unusual[index] - 0.02 * speed[index]

    # The rough likelihood is that of a first-order autoregression.
    products = samples * samples[grids.previous].conj()
    summed = jnp.concatenate([products.real, products.imag]) @ grids.turns
    n_pairs = jnp.maximum(weight @ weight[grids.previous], 1)
    coherence = jnp.clip(summed[index] / (n_pairs * mean_power), 0, 0.97)
    rough = -n_pairs * jnp.log1p(-(coherence**2))
    return Candidates(
        velocity=velocity,
        log_prior=jnp.where(found, jnp.maximum(log_prior, -20), -jnp.inf),
        handicap=rough - rough[0],
        width=_width(grids, heights, kernel),
        score=_score(jnp.maximum(heights * pairs, 0) / energy, energy / spread),
    )


def _smooth(grids: Grids, lines: Float[Array, " line"]) -> Float[Array, "kernel trial"]:
    n_shifts, block, n_kernels, n_trials = grids.smoothing.shape
    n_blocks = grids.velocity.size // n_trials
    spare = (lines.size - (n_blocks + n_shifts - 1) * block) // 2
    blocks = lines[spare : lines.size - spare].reshape(-1, block)
    windows = jnp.hstack([blocks[shift : shift + n_blocks] for shift in range(n_shifts)])
    smoothed = windows @ grids.smoothing.reshape(n_shifts * block, -1)
    return smoothed.reshape(n_blocks, n_kernels, n_trials).swapaxes(0, 1).reshape(n_kernels, -1)


def _score(excess: Float[Array, " kernel"], precision: Float[Array, " kernel"]) -> Array:
    """The normal score of the highest relative `excess`, which has a Gamma law's long tail."""
    return jnp.nan_to_num(precision * jnp.sqrt(2 * jnp.abs(excess - jnp.log1p(excess)))).max()


def _width(grids: Grids, heights: Float[Array, " kernel"], kernel: Array) -> Float[Array, ""]:
    """The width of a Gaussian echo that a kernel, placed between the given ones, just suits.

    A kernel of width k finds ``k / hypot(k, width)`` of the echo's power.
    """
    below = jnp.maximum(kernel - 1, 0)
    rise = jnp.maximum(heights[kernel] - heights[below], 1e-30)
    back = jnp.clip((heights[kernel] - _NARROW_ENOUGH * heights[-1]) / rise, 0, 1)
    suited = grids.kernel_widths[kernel] ** (1 - back) * grids.kernel_widths[below] ** back
    room = _NARROW_ENOUGH**2 - (suited / grids.kernel_widths[-1]) ** 2
    width = suited * jnp.sqrt((1 - _NARROW_ENOUGH**2) / jnp.maximum(room, 1e-3))
    # Past the widest kernel the guess is poor.
    return jnp.minimum(width, jnp.maximum(0.85 * grids.kernel_widths[-1], 1.2 * suited))
