"""The likelihood of each alias that the search has found, relative to the best.

The search's own rough likelihood rules most aliases out. Those left in doubt get the exact one, and
those that it can hardly tell apart are followed to their tops.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.search import Candidates
from bayesrv.moments.gate.stages import namespace, while_due

_STRIDES = 0.4, 0.12
"""Widths between the points of the first parabola that is laid through a top, and of the second."""


class Weights(NamedTuple):
    """The candidates, with the exact log likelihood of those in doubt."""

    candidates: Candidates
    doubtful: Bool[AnyArray, "gate alias"]
    exact: Float[AnyArray, "gate alias"]


class Aliases(NamedTuple):
    """What a fit knows of a gate's aliases. A later fit may go on from it without a search."""

    velocities: Float[AnyArray, "gate alias"]
    log_likelihoods: Float[AnyArray, "gate alias"]
    """Relative to the alias that is fitted; -inf in an empty slot."""
    sparse: Bool[AnyArray, " gate"]
    """Whether most pairs of neighbouring pulses have lost a sample."""
    gain: Float[AnyArray, " gate"]
    """As `Candidates.gain`."""


def in_doubt(candidates: Candidates) -> Bool[AnyArray, "gate alias"]:
    """Those that only the exact likelihood can choose between."""
    contending = candidates.contending
    return contending & (contending.sum(axis=1, keepdims=True) > 1)


def ranked(weights: Weights) -> tuple[Float[AnyArray, " gate"], Aliases]:
    """The best velocity, and all the aliases beside it."""
    candidates, doubtful, exact = weights
    xp = namespace(exact)
    known = xp.where(doubtful, exact, 0)
    best = xp.where(candidates.contending, known + candidates.log_prior, -np.inf).argmax(axis=1)

    def own(values: AnyArray) -> AnyArray:
        return xp.take_along_axis(values, best[:, None], axis=1)

    rough = xp.minimum(candidates.rough - own(candidates.rough), 0)
    relative = xp.where(doubtful, known - own(known), rough)
    relative = xp.where(candidates.log_prior > -np.inf, relative, -np.inf)
    aliases = Aliases(candidates.velocity, relative, ~candidates.paired, candidates.gain)
    return own(candidates.velocity)[:, 0], aliases


def at_their_tops(
    log_likelihood: Callable[[AnyArray, AnyArray], AnyArray],
    weights: Weights,
    wanted: AnyArray,
    width: AnyArray,
) -> Weights:
    """With the `wanted` aliases moved to the tops of ``log_likelihood(velocities, wanted)``.

    The search misses each top by a different amount. Where two aliases fit nearly alike, that alone
    would decide between them, and with false certainty. So a parabola is laid through three points,
    and another through three around its top.
    """
    xp = namespace(wanted)

    def nearer(wanted: AnyArray, now: tuple) -> tuple[AnyArray, tuple]:
        velocity, heights, stride = now
        points = xp.concatenate([velocity - stride, velocity, velocity + stride], axis=1)
        left, here, right = xp.split(log_likelihood(points, xp.tile(wanted, 3)), 3, axis=1)
        slope, bend = (right - left) / 2, xp.maximum(2 * here - left - right, 1e-3)
        shift = xp.where(wanted, xp.clip(slope / bend, -1.5, 1.5), 0)
        heights = xp.where(wanted, here + shift * (slope - shift * bend / 2), heights)
        return wanted, (velocity + shift * stride, heights, stride * (_STRIDES[1] / _STRIDES[0]))

    start = weights.candidates.velocity, weights.exact, _STRIDES[0] * width[:, None]
    velocity, heights, _ = while_due(nearer, wanted, start, len(_STRIDES))
    return Weights(weights.candidates._replace(velocity=velocity), weights.doubtful, heights)
