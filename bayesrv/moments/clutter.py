"""Which gates have ground clutter: the doubtful are fitted with it, and the evidence decides."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesrv.moments.engine import Engine, Outcome
from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import NEGLIGIBLE, VERY_WIDE
from bayesrv.moments.gate.results import GateFit, State
from bayesrv.moments.hypotheses import merge
from bayesrv.moments.rows import replaced, take

_STANDS_OUT = 6.0
"""Whitened power at rest that a weaker line could not pay its prior with."""
_DWARFED = 100.0
"""An echo's first power is at least this far under that of the other echoes in its samples."""


class Decided(NamedTuple):
    """Gates fitted over both hypotheses."""

    fit: GateFit
    probability: np.ndarray
    """Of clutter."""
    likelier: Outcome
    """Under the likelier hypothesis alone."""


def with_or_without(
    engine: Engine,
    gates: Gate,
    without: Outcome,
    open_: AnyArray,
    hinted: AnyArray | bool = True,
) -> Decided:
    """Add the hypothesis of clutter to the fits `without` it, for the gates `open_` to it."""
    fit, probability = without.fit, np.zeros(open_.size, "f4")
    index, with_ = fit_doubtful(engine, gates, fit, open_, hinted)
    if with_ is None:
        return Decided(fit, probability, without)
    count = gates.recorded[index].sum(axis=1)
    merged, probability[index] = merge(engine, count, take(fit, index), with_.fit)
    likelier = probability[index] > 0.5
    without = replaced(without, index[likelier], take(with_, likelier))
    return Decided(replaced(fit, index, merged), probability, without)


def fit_doubtful(
    engine: Engine, gates: Gate, without: GateFit, open_: AnyArray, hinted: AnyArray | bool
) -> tuple[np.ndarray, Outcome | None]:
    """The gates that show any sign of clutter, and their fits under it.

    Weak clutter stands out of the residual of the fit `without` it. Stronger clutter draws that fit
    to itself or widens it, but stands out of the samples' slow modes, which are looked at where
    `hinted`.
    """
    reach = engine.clutter_reach
    near = np.abs(without.state.velocity) < 2 * np.maximum(without.state.width, reach)
    near |= without.state.width > VERY_WIDE * engine.grids.max_width
    stands_out = without.at_rest > _STANDS_OUT
    index = np.flatnonzero(
        open_ & (stands_out | (near & hinted & (without.log_odds > 0))) & (reach > 0)
    )
    if index.size:
        states, gain, _ = engine.start_clutter(take(gates._replace(others=None), index))
        worth = stands_out[index] | (gain > -logit(engine.priors.clutter_probability) - 2)
        index, states = index[worth], take(states, worth)
    return index, under_clutter(engine, take(gates, index), states) if index.size else None


def under_clutter(engine: Engine, gates: Gate, states: State) -> Outcome:
    """The fits from `states`; or from clutter without a skirt, if that may have hidden the echo."""
    others = gates.overlay.mean(axis=1)
    states = states._replace(power=np.maximum(states.power - others, states.power / _DWARFED))
    outcome = engine.invert(gates, states)
    fit = outcome.fit
    # Under other echoes the first power is a poor guess, and so was the search that it led to.
    outweighed = np.flatnonzero(others > np.fmin(fit.state.power, states.power))
    if outweighed.size:
        again = take(states, outweighed)._replace(power=np.fmax(fit.state.power[outweighed] / 2, 1))
        outcome = _better(outcome, outweighed, engine.invert(take(gates, outweighed), again))
    narrow = engine.start_clutter(gates, skirts=False).state
    fit = outcome.fit
    beside = np.hypot(fit.state.velocity, fit.state.width) < 4 * engine.clutter_reach
    hidden = (fit.log_odds < NEGLIGIBLE) | (fit.state.power + others < narrow.power / 4) | beside
    index = np.flatnonzero(hidden & (narrow.form != states.form))
    if index.size:
        outcome = _better(outcome, index, engine.invert(*take((gates, narrow), index)))
    return outcome


def _better(outcome: Outcome, index: np.ndarray, second: Outcome) -> Outcome:
    """`outcome`, with the `second` fits of the gates `index` where those are likelier."""
    log_empty = np.fmax(outcome.fit.log_empty[index], second.fit.log_empty)
    better = second.fit.log_echo > outcome.fit.log_echo[index]
    outcome = replaced(outcome, index[better], take(second, better))
    log_empty = replaced(outcome.fit.log_empty, index, log_empty)
    return outcome._replace(fit=outcome.fit._replace(log_empty=log_empty))
