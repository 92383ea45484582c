"""The velocities worth trying: peaks of the matched filter for a Gaussian spectrum."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.lanes import apart, first_max, gates_first, phasor, power_of, to_parts
from bayesrv.moments.gate.priors import NEGLIGIBLE, log_velocity_prior
from bayesrv.moments.gate.stages import namespace, stage
from bayesrv.moments.gate.tables import Pairs, Tables

SPARSE = 2
"""Samples for each whole pair of neighbours, past which most pairs have lost a sample."""
_ALIKE = (0.9, 0.9995)
"""Two velocities nearly coincide, or do so exactly, if they turn the pulse pairs this alike."""
_LEAST_OUTSIDE = 0.1
"""Of the power: what a Gaussian filter's own slopes leave out, as far as it matters here."""
_MOST_COHERENT = 0.97
"""The rough likelihood is not trusted to tell higher coherences apart."""


class Candidates(NamedTuple):
    """Peaks of the matched filter, highest first."""

    velocity: Float[AnyArray, "gate alias"]
    log_prior: Float[AnyArray, "gate alias"]
    """-inf in an empty slot."""
    rough: Float[AnyArray, "gate alias"]
    """The log likelihood of a first-order autoregression."""
    width: Float[AnyArray, " gate"]
    """That of pulse pair, with the noise left in."""
    gain: Float[AnyArray, " gate"]
    """Rough nats by which the first peak beats white samples."""
    paired: Bool[AnyArray, " gate"]
    """Whether most pairs of neighbouring pulses are whole."""
    nearly_coincident: Bool[AnyArray, " gate"]
    """Whether some aliases nearly coincide."""

    @property
    def contending(self) -> Bool[AnyArray, "gate alias"]:
        weight = self.rough + self.log_prior
        return weight > weight.max(axis=1, keepdims=True) - NEGLIGIBLE


def no_candidates(like: Float[AnyArray, " gate"], n_aliases: int) -> Candidates:
    """For gates that are not searched."""
    zero = namespace(like).zeros_like(like)
    slots = zero[:, None].repeat(n_aliases, axis=1)
    return Candidates(slots, slots, slots, zero, zero, zero == 0, zero > 0)


def spectrum_on_trials(grids: Grids, parts: Float[Array, "pulse 2 gate"]) -> Array:
    """(trial, gate) the periodogram, summed over carriers and smoothed to the trials' step."""
    (n_carriers, n_rows, _), n_gates = grids.fourier.shape, parts.shape[-1]
    by_carrier = parts[None] if n_carriers == 1 else parts[grids.members]
    sums = grids.fourier @ by_carrier.reshape(n_carriers, -1, 2 * n_gates)

    def to_lines(sums: Array) -> Array:
        # The same four sums serve a velocity and its negative.
        cos, sin = sums[:, : n_rows // 2], sums[:, n_rows // 2 :]
        a, c, b, d = cos[..., :n_gates], cos[..., n_gates:], sin[..., :n_gates], sin[..., n_gates:]
        away, towards = (a + d) ** 2 + (c - b) ** 2, (a - d) ** 2 + (c + b) ** 2
        return jnp.concatenate([towards.sum(axis=0)[::-1], away.sum(axis=0)])

    def smooth(lines: Array) -> Array:
        even, odd = lines.reshape(-1, 2, n_gates).swapaxes(0, 1)
        return (even[:-1] + 3 * (odd[:-1] + even[1:]) + odd[1:]) / 8

    return apart(smooth, apart(to_lines, sums))


@stage("grids", "tables")
def find_aliases(
    grids: Grids,
    tables: Tables,
    samples: Complex[Array, "gate pulse"],
    sizes: Float[Array, "gate pulse"],
) -> Candidates:
    """The aliases of the strongest echo, given the `sizes` that the samples should have."""
    parts, weight = to_parts(samples), sizes.T
    energy = jnp.maximum(power_of(parts).sum(axis=0), 1e-20)
    parts = parts * jax.lax.rsqrt(energy)
    fine = spectrum_on_trials(grids, parts)
    coarse = [down @ fine for down in grids.down]

    # In white samples each smoothed power follows a Gamma law of mean 1.
    count = jnp.maximum((weight**2).sum(axis=0), 1e-6)
    freedom = count**2 / jnp.maximum((grids.kernels @ weight**2 * weight**2).sum(axis=1), 1e-12)
    heights = jnp.maximum(jnp.stack([curve.max(axis=0) for curve in (fine, *coarse)]), 1)
    gains = freedom * (heights - 1 - jnp.log(heights))
    # A filter suits the better, the less it leaves outside, and the fewer places it could stand in.
    share = freedom / (count + 1)
    outside = jnp.maximum((1 - share * heights) / (1 - share), _LEAST_OUTSIDE)
    fits = -freedom * jnp.log(heights) - (count - freedom) * jnp.log(outside)
    kernel = first_max(fits + jnp.log(grids.kernel_widths)[:, None])
    wide = jnp.concatenate([curve * (kernel == k + 1) for k, curve in enumerate(coarse)])
    curve = apart(jnp.add, grids.up @ wide, fine * (kernel == 0))

    velocity, found = _peaks(grids, curve)
    candidates = _centred(grids, tables.pairs, parts, weight, velocity)
    velocity = jnp.asarray(candidates.velocity)
    earlier = np.tri(len(velocity), k=-1, dtype=bool)[..., None]
    close = jnp.abs(velocity[:, None] - velocity) < grids.separation
    distinct = found & ~(earlier & close & found).any(axis=1)
    log_prior = jnp.where(distinct, candidates.log_prior, -jnp.inf)
    return gates_first(candidates._replace(log_prior=log_prior, gain=gains.max(axis=0)))


def _peaks(grids: Grids, curve: Float[Array, "trial gate"]) -> tuple[Array, Array]:
    """(alias, gate) the highest tops that are far enough apart, and which of them are real."""
    trials, step = grids.velocity[1:-1, None], grids.velocity[1] - grids.velocity[0]
    speed = jnp.abs(trials)
    # Of equal aliases the slowest should come first, and unusual speeds last.
    favour = 1 - 2e-3 * speed / grids.usual_velocity - 0.1 * (speed > 1.2 * grids.usual_velocity)
    favour *= speed < grids.max_velocity + jnp.maximum(grids.separation / 2, step)

    def tops(curve: Array) -> tuple[AnyArray, Array]:
        # A parabola fits the root of a peak better than the peak.
        left, here, right = (jnp.sqrt(c) for c in (curve[:-2], curve[1:-1], curve[2:]))
        shift = jnp.clip(0.5 * (right - left) / jnp.maximum(2 * here - left - right, 1e-9), -1, 1)
        is_top = (here >= left) & (here >= right)
        # Other points matter only if the limit holds no top at all.
        merit = jnp.where(is_top, 1 + here + 0.25 * (right - left) * shift, 1e-3 * here + 1e-6)
        return step * shift * is_top + trials, merit * favour

    velocity, merit = apart(tops, curve)

    def pick(merit: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        best = merit.max(axis=0)
        here = jnp.where(merit >= best, velocity, -jnp.inf).max(axis=0)
        return jnp.where(jnp.abs(velocity - here) < grids.separation, 0, merit), (here, best)

    velocity, merit = jax.lax.scan(pick, merit, jnp.asarray(grids.ranks))[1]
    return velocity, (merit > 0.5) | (grids.ranks[:, None] == 0)


def _centred(
    grids: Grids, pairs: Pairs, parts: Array, weight: Array, velocity: Array
) -> Candidates:
    """Each velocity, moved to the pulse-pair mean if that clearly differs; with the gates last.

    A skewed or split spectrum does not peak at its mean. Aliases are also put at their exact
    distance from the first, or the search's own misses would decide between them.
    """
    (real, imag), (real_0, imag_0) = parts.swapaxes(0, 1), parts[pairs.previous].swapaxes(0, 1)
    counts = pairs.groups @ (weight * weight[pairs.previous])
    n_pairs = jnp.maximum(counts.sum(axis=0), 1e-6)
    lag = jnp.minimum(pairs.lags @ counts / n_pairs, -1e-9)
    products = real * real_0 + imag * imag_0, imag * real_0 - real * imag_0
    scale = (weight**2).sum(axis=0) / n_pairs
    # Where most pairs hold a sample that is lost, the rest say little, and less of aliases.
    paired = scale < SPARSE
    scale *= paired
    along = partial(_along, pairs.lags)
    sums = [pairs.groups @ part * scale for part in products]
    size, angle = along(sums[0], sums[1], velocity)
    size = jnp.minimum(size, _MOST_COHERENT)
    variance = (1 - size**2) / (2 * n_pairs * size**2 + 1e-9)
    moved = angle**3 / (angle**2 + 4 * variance)
    velocity += moved / lag
    coherence = jnp.maximum(size * phasor(angle - moved)[0], 0)

    likeness, miss = along(counts / n_pairs, 0 * counts, velocity - velocity[0])
    is_alias = paired & (likeness > _ALIKE[0]) & (jnp.abs(miss / lag) < grids.separation / 2)
    velocity += is_alias * miss / lag
    slack = grids.separation / 8
    return Candidates(
        velocity=velocity,
        log_prior=log_velocity_prior(velocity, slack, grids.usual_velocity, grids.max_velocity),
        rough=-n_pairs * jnp.log1p(-(coherence**2)),
        width=jnp.sqrt(-2 * jnp.log(coherence.max(axis=0).clip(0.3))) / -lag,
        gain=0 * lag,
        paired=paired,
        nearly_coincident=(is_alias & (likeness < _ALIKE[1])).any(axis=0),
    )


def _along(
    lags: AnyArray, real: AnyArray, imag: AnyArray, velocity: AnyArray
) -> tuple[Array, Array]:
    """Size and angle (alias, gate) of the sum of the groups' products, turned back."""
    cos, sin = phasor(lags[:, None, None] * velocity)
    x = (real[:, None] * cos + imag[:, None] * sin).sum(axis=0)
    y = (imag[:, None] * cos - real[:, None] * sin).sum(axis=0)
    return apart(lambda x, y: (jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x)), x, y)
