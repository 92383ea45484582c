"""The fit of gates over any background: search once, step, and say whether it settled.

The fit seeks the *reference*: the Gaussian spectrum, floor and clutter that maximise

    p(z | P, v, w, B) p(P) p(w),

at the likeliest alias. `estimate` then turns what the samples show beside it into moments.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.aliases import Aliases, Weights, at_their_tops, ranked
from bayesrv.moments.gate.background import Coloured, White
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.priors import NEGLIGIBLE
from bayesrv.moments.gate.results import State
from bayesrv.moments.gate.stages import choose, namespace, while_due
from bayesrv.moments.gate.step import Step

MOST_STEPS = 5
_STILL = 0.3
"""SDs of change that add under 5% to an error, and are not worth another step."""
_STRONG = 4.0
"""SNR past which missing a top can decide between aliases."""


class Fit(NamedTuple):
    """Of some gates, with the gates first."""

    step: Step
    """The last one."""
    aliases: Aliases
    settled: Bool[AnyArray, " gate"]
    """Whether that step left the reference in place, or at least the power and the velocity."""


class _Progress(NamedTuple):
    step: Any
    """The last `Step`; None before the first."""
    reference: State
    """For the next step."""
    settled: Bool[AnyArray, " gate"]


def fit_gates(
    background: White | Coloured,
    start: State,
    due: Bool[AnyArray, " gate"],
    known: tuple[Bool[AnyArray, " gate"], Aliases] | None = None,
) -> Fit:
    """Fit the `due` gates from `start`. The others get results that mean nothing.

    `known` marks gates whose aliases an earlier fit has decided, and gives those. They are not
    searched again.
    """
    grids, searched = background.setup.grids, due if known is None else due & ~known[0]
    weights, reference = background.search(start, searched)
    velocity, aliases = ranked(weights)
    reference = reference._replace(velocity=choose(searched, velocity, start.velocity))
    if isinstance(background, White):
        # Here the tables are exact, so the first step settles every gate.
        return Fit(background.step(reference, due), aliases, settled=due)

    sparse = aliases.sparse if known is None else choose(searched, aliases.sparse, known[1].sparse)
    xp = namespace(due)

    def advance(due: AnyArray, now: _Progress) -> tuple[AnyArray, _Progress]:
        found, following = background.step(now.reference, sparse, due, now.step)
        errors = found.summary.scale
        moving = _change(grids, now.reference, following, errors) > 1
        settled = ~moving
        if now.step is not None:
            # A reference may flip between two that fit alike, while the estimate stays in place.
            drift = _drift(now.step, found)
            settled, moving = settled | (drift < 1), moving & ~(drift < _STILL)
        # On sparse samples a step falls well short of the top.
        moving |= sparse & (xp.abs(following.velocity - now.reference.velocity) > errors[:, 1] / 3)
        return due & moving, _Progress(found, following, choose(due, settled, now.settled))

    unsettled, now = advance(due, _Progress(None, reference, due))
    now = while_due(advance, unsettled, now, MOST_STEPS - 1)

    # Once a strong echo's spectrum and floor are known, its closest rivals are weighed again.
    weights, again = _rivals_reweighed(background, weights, now)
    velocity, aliases = ranked(weights)
    elsewhere = again & (xp.abs(velocity - now.reference.velocity) > grids.separation)
    moved = now.reference._replace(velocity=choose(elsewhere, velocity, now.reference.velocity))
    now = while_due(advance, elsewhere, now._replace(reference=moved), MOST_STEPS)

    if known is not None:
        aliases = choose(searched, aliases, known[1])
    log_empty = background.log_empty(now.step, aliases.gain, due)
    return Fit(now.step._replace(log_empty=log_empty), aliases, now.settled)


def _rivals_reweighed(
    background: Coloured, weights: Weights, now: _Progress
) -> tuple[Weights, AnyArray]:
    """With the closest aliases at their tops, where missing those could decide; and which gates."""
    (candidates, doubtful, exact), state = weights, now.reference
    xp = namespace(exact)
    weight = xp.where(doubtful, exact + candidates.log_prior, -np.inf)
    best = weight.max(axis=1, keepdims=True)
    close = weight > best - 2 * NEGLIGIBLE
    again = (close.sum(axis=1) > 1) & (state.power > _STRONG * xp.exp(now.step.log_level))
    again &= candidates.nearly_coincident | ~candidates.paired | (state.floor > 1)
    close &= again[:, None]
    weights = at_their_tops(partial(background.log_likelihood, state), weights, close, state.width)
    # The others stay as far behind the best as they were.
    rise = xp.where(close, weights.exact, -np.inf).max(axis=1, keepdims=True) - best
    behind = exact + xp.where(again[:, None], rise, 0)
    return weights._replace(exact=xp.where(close, weights.exact, behind)), again


def _change(grids: Grids, old: State, new: State, errors: Float[AnyArray, "gate 3"]) -> AnyArray:
    """How far a reference has moved, in units of what the estimate makes up for."""
    xp = namespace(errors)
    level = 1 + xp.minimum(old.floor, new.floor)
    before, after = (xp.hypot(state.width, grids.resolution / 4) for state in (old, new))
    changes = (
        xp.log((new.power + level) / (old.power + level)),
        xp.log((1 + new.floor) / (1 + old.floor)),
        xp.log((new.clutter + 1) / (old.clutter + 1)) / 2,
        xp.log(after / before) / xp.maximum(2 * errors[:, 2], 0.5),
        (new.velocity - old.velocity) / (2 * errors[:, 1] + after / 4),
    )
    return abs(xp.stack(changes)).max(axis=0)


def _drift(first: Step, second: Step) -> Float[AnyArray, " gate"]:
    """SDs by which the power or the velocity differs between two steps."""
    change = second.summary.centre - first.summary.centre
    power = change[:, 0] + second.log_level - first.log_level
    velocity = change[:, 1] + second.origin - first.origin
    errors = second.summary.scale
    return namespace(errors).maximum(abs(power) / errors[:, 0], abs(velocity) / errors[:, 1])
