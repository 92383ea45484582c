"""Ranges whose phase code makes each other's echoes white, separated by one variance a range.

This is vector approximate message passing (Rangan, Schniter and Fletcher 2019). Each range sees
its echo in white noise, so the tables of a plain gate serve it and nothing is factorised.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bayesrv.moments.clutter import with_or_without
from bayesrv.moments.engine import Engine, engine_for
from bayesrv.moments.gate import ground as clutter
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.messages import wiener
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import NEGLIGIBLE
from bayesrv.moments.gate.results import GateFit, Residual
from bayesrv.moments.overlay.members import Members
from bayesrv.moments.overlay.rounds import Turn, take_turns
from bayesrv.moments.polar.channels import measure
from bayesrv.moments.polar.filters import Second
from bayesrv.moments.rows import in_parts, put, take
from bayesrv.moments.triage import Fits, blank_fits
from bayesrv.status import Status

_MOST_ROUNDS = 8
_NEWS = 0.35
"""Relative change in a range's variance for which its neighbours are denoised again."""
_MOST_SPREAD = 0.95
_EVEN = 0.45
"""A range that has, in effect, less than this share of its samples is finished densely."""
_DOUBTED_NOISE: dict[str, Any] = {"floor_probability": 0.5, "floor_span": 3.0}
"""A message's variance is an estimate, which is too low as often as not."""
_RIVALS = 3
"""Aliases that a message averages over."""
_BATCH = 512


class _Seen(NamedTuple):
    """Each member's echo as its samples show it, given the others' messages."""

    echo: np.ndarray
    noise: np.ndarray
    """(member,) the power of the white noise in that."""
    left: np.ndarray
    """The samples less the others' means."""
    others: np.ndarray
    """The variance of the others in each."""


def invert_whitened(engine: Engine, members: Members) -> tuple[Fits, Residual]:
    """The fits of the `members`, and their residuals on (member, pulse)."""
    usable = members.usable
    fits = blank_fits(engine, usable.size)
    residual = Residual(np.zeros_like(members.samples), np.zeros(members.samples.shape, "f4"))
    h, settled = _separate(engine, members, members.samples)
    v = None
    if members.second is not None:
        v, _ = _separate(engine, members, np.nan_to_num(members.second) * members.recorded)
        usable_v = np.asarray(
            np.isfinite(members.second).sum(axis=1) >= members.recorded.sum(axis=1)
        )

    engine = engine_for(engine.schedule, engine.priors._replace(**_DOUBTED_NOISE))
    weight = members.recorded / (1 + h.others)
    even: np.ndarray = weight.sum(axis=1) ** 2 > _EVEN * members.n_pulses * (weight**2).sum(axis=1)
    uneven = np.flatnonzero(usable & ~even)
    for index in in_parts(np.flatnonzero(usable & even), usable.size) + in_parts(uneven, _BATCH):
        gates, unit = _gates(members, index, h, even[index[0]])
        outcome = engine.invert(gates)
        fit, probability, (_, left, _) = with_or_without(
            engine, gates, outcome, members.grounded[index]
        )
        if v is not None:
            other, unit_v = _gates(members, index, v, even[index[0]])
            second = Second(other.samples, other.recorded * usable_v[index, None])
            variables = measure(engine, gates, second, fit)
            variables.estimate[:, 0] += 2 * np.log(unit / unit_v)
            put(fits.variables, index, variables)
        put((*fits[:2], residual), index, (_rescaled(fit, unit**2), probability, left))
    fits.fit.status[~settled] |= Status.NOT_CONVERGED
    return fits, residual


def _separate(engine: Engine, members: Members, samples: np.ndarray) -> tuple[_Seen, np.ndarray]:
    """Pass messages about `samples`, in the receiver's phase; also gives which have settled."""
    usable = members.usable
    mean, variance = np.zeros_like(samples), members.rough_powers(engine, samples).astype("f4")
    total, missed = np.ones(members.n_samples), np.zeros(members.n_samples, np.complex64)
    total[members.sample] += members.total(variance[:, None])
    missed[members.sample] = samples

    def seen_by(rows: np.ndarray | slice) -> _Seen:
        sample, own = members.sample[rows], variance[rows, None]
        weight = members.recorded[rows] / np.maximum(np.float32(total[sample]), 1 + own)
        average = np.maximum(weight.mean(axis=1, keepdims=True), 1e-30)
        error = missed[sample] * members.phasors[rows].conj()
        noise, others = np.maximum(1 / average - own, 1), np.maximum(total[sample] - 1 - own, 0)
        return _Seen(
            mean[rows] + error * (weight / average), noise[:, 0], mean[rows] + error, others
        )

    trips = [np.flatnonzero(usable & (members.trip == trip)) for trip in np.unique(members.trip)]
    trips.sort(key=lambda rows: -np.log(variance[rows]).sum() / max(rows.size, 1))

    def turn(rows: np.ndarray) -> Turn:
        gates, unit = _in_noise(members.prior[rows], seen_by(rows))
        echo, spread = _denoised(engine, gates, members.grounded[rows])
        # What the posterior knows beyond the message that it was given.
        spread = np.clip(np.nan_to_num(spread, nan=1), 1e-3, _MOST_SPREAD)
        beyond = (
            np.nan_to_num(echo - spread[:, None] * gates.samples) * (unit / (1 - spread))[:, None]
        )
        step = unit**2 * spread / (1 - spread) - variance[rows]
        sample, recorded = members.sample[rows], members.recorded[rows]
        missed[sample] -= (beyond - mean[rows]) * members.phasors[rows] * recorded
        total[sample] += step[:, None] * recorded
        changed = np.abs(step) > _NEWS * (1 + variance[rows])
        # What the others have made of its samples is in doubt by more than the noise in them.
        moved = np.abs(step) > np.maximum(unit**2, variance[rows])
        mean[rows], variance[rows] = beyond, variance[rows] + step
        return Turn(changed[:, None] & recorded, changed, moved)

    settled = take_turns(members, trips, turn, _MOST_ROUNDS)
    return seen_by(np.s_[:]), settled


def _denoised(engine: Engine, gates: Gate, grounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and mean variance of all but the noise, with clutter where `grounded`."""
    setup, rest, lost = engine.setup(), gates.samples, np.zeros(grounded.size, np.float32)
    if setup.ground is not None and grounded.any():
        state, gain, _ = setup.run(clutter.start, grounded, rest, grounded)
        arrays = rest, state, 1 + state.power
        rest, lost = setup.run(clutter.notch, gain > NEGLIGIBLE, *arrays, otherwise=(rest, lost))
    found = engine.search(rest, gates.recorded)
    firsts = {
        name: getattr(found, name)[:, :_RIVALS] for name in ("velocity", "log_prior", "rough")
    }
    found = found._replace(**firsts)
    contending = found.contending | (np.arange(_RIVALS) == 0)
    echoes = setup.run(wiener, contending, rest, gates.power_prior, case=found.velocity)

    count = rest.shape[1]
    log_weights = np.where(contending, echoes.log_evidence + found.log_prior, -np.inf)
    weights = softmax(np.column_stack([log_weights, -square(rest).sum(axis=1)]), axis=1)
    weights, empty = weights[:, :-1], weights[:, -1]
    mean = (weights[..., None] * echoes.mean).sum(axis=1)
    spread = (weights * (echoes.variance + square(echoes.mean - mean[:, None]).sum(axis=2))).sum(1)
    spread += empty * square(mean).sum(axis=1)
    return mean + (gates.samples - rest), (spread + lost) / count


def _in_noise(prior: np.ndarray, seen: _Seen) -> tuple[Gate, np.ndarray]:
    """Gates in units of their own noise, and the amplitude of that."""
    unit = np.sqrt(seen.noise)
    prior = prior - np.log(seen.noise[:, None]) * np.array([1, 0], "f4")
    samples = seen.echo / unit[:, None]
    return Gate(samples, np.ones(samples.shape, np.float32), prior), unit


def _gates(members: Members, index: np.ndarray, seen: _Seen, even: bool) -> tuple[Gate, np.ndarray]:
    """`_in_noise` if `even`, and otherwise with the others' variance in each sample."""
    if even:
        return _in_noise(members.prior[index], take(seen, index))
    recorded = members.recorded[index].astype(np.float32)
    others = (seen.others[index] * recorded).astype(np.float32)
    gates = Gate(seen.left[index] * recorded, recorded, members.prior[index], others)
    return gates, np.ones(index.size, np.float32)


def _rescaled(fit: GateFit, unit: np.ndarray) -> GateFit:
    """`fit`, whose powers were in multiples of `unit`."""
    fit.moments[:, 0] += np.log(unit)
    state = fit.state
    powers = {name: getattr(state, name) * unit for name in ("power", "floor", "clutter")}
    return fit._replace(clutter=fit.clutter * unit, state=state._replace(**powers))
