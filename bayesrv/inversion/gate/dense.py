"""Gates with a covariance of their own: clutter, other echoes, or unusual gaps.

One call is one round: search, weigh the aliases, whiten by the current spectrum, fit the bands.
The fit is the next round's reference, so rounds converge on the exact likelihood's answer.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayesrv.inversion.gate import Held, bands, bank, covariance, model
from bayesrv.inversion.gate.clutter import Ground
from bayesrv.inversion.gate.covariance import Gate, State, each_gate
from bayesrv.inversion.gate.grids import Grids
from bayesrv.inversion.gate.model import GateFit, Reference, Residual
from bayesrv.inversion.gate.search import Candidates, search

_TAILS = 0.01
"""White share of the Gaussian spectra that weigh the aliases, in place of unknown tails."""
_MOST_EXACT = 6
"""Aliases past this many keep their rough likelihood."""
_SURE_ECHO = 5.5
"""Score of the search past which the hypothesis of no echo goes unweighed."""
_OCCAM, _CLUTTER_OCCAM = 8.0, 2.3
"""Nats: more than a Gaussian spectrum's three unknowns cost, and what the clutter's power does."""
_DOUBT = 1e-4
"""A white floor this far under the clutter may exist though no phase noise was stated."""
_UNDER_CLUTTER = 0.4
"""The deviation shrinks by this, or it would put weather where the clutter hides it."""
_FIRST_WIDTH = 0.22
"""The least width of a first round, as a share of the largest."""
_TEMPER = 0.75
"""Aliases under clutter are weighed at widths and floors fitted to the best, which flatters it."""
_AMONG_OTHERS = 0.2
"""SD of the background's log scale, where it holds other echoes."""


class Round(NamedTuple):
    """The outcome of a round."""

    fit: GateFit
    state: State
    settled: Bool[Held, ""]
    """Whether the fit is so near its reference that another round would change little."""
    mean_bumps: Float[Held, " bump"]
    """The posterior mean spectrum, on bumps around the reference."""
    reference: Reference
    residual: Residual


def invert_dense(
    grids: Grids, ground: Ground, deviation: Float[Array, ""], gates: Gate, states: State
) -> Round:
    """One round for a block of gates."""
    flattened = each_gate(partial(_flatten, ground), gates, states)
    candidates, states = jax.vmap(partial(_search, grids, ground))(gates, states, flattened)
    measured = each_gate(partial(_measure, grids, ground), gates, states, candidates)
    return jax.vmap(partial(_fit, grids, ground, deviation))(gates, states, candidates, *measured)


def _flatten(ground: Ground, gate: Gate, state: State) -> Array:
    """The samples after a filter that knows the echo's power, but not its spectrum."""
    factor = covariance.factorise(ground, gate, state, 0.0, state.power, state.power)
    return covariance.whiten(factor, covariance.whiten(factor, gate.samples), back=True)


def _search(
    grids: Grids, ground: Ground, gate: Gate, state: State, flattened: Array
) -> tuple[Candidates, State]:
    level = state.power + 1 + state.floor
    strength = state.clutter * (ground.modes[state.spread] ** 2).sum(axis=0)
    candidates = search(
        grids,
        flattened * level,
        gate.recorded * level / (level + gate.overlay),
        notch=state.clutter / (strength + level) @ ground.spectra[state.spread],
        least_width=0.8 * state.width * bands.moments(state.shape)[2],
    )
    # A frame that starts too narrow stays so, with the rest of the echo taken for a floor.
    first = jnp.maximum(1.4 * candidates.width, _FIRST_WIDTH * grids.max_width)
    width = jnp.where(state.width > 0, state.width, first)
    return candidates, state._replace(width=jnp.clip(width, grids.min_width, grids.max_width))


def _measure(
    grids: Grids, ground: Ground, gate: Gate, state: State, candidates: Candidates
) -> tuple[Array, Array, bank.Filtered]:
    """Log weights of the aliases and of no echo, and the filter bank at the best alias."""
    log_weights, log_empty = jax.lax.cond(
        (candidates.contenders == 1) & (candidates.score > _SURE_ECHO),
        lambda: (candidates.handicap, jnp.full_like(candidates.score, -1e30)),
        lambda: _weigh(grids, ground, gate, state, candidates),
    )
    log_weights += candidates.log_prior
    velocity = candidates.velocity[jnp.argmax(log_weights)]
    return log_weights, log_empty, bank.apply_bank(grids, ground, gate, state, velocity)


def _weigh(
    grids: Grids, ground: Ground, gate: Gate, state: State, candidates: Candidates
) -> tuple[Float[Array, " alias"], Float[Array, ""]]:
    """Log likelihood of a Gaussian spectrum at each alias, and of no echo."""
    log_power, _, width = bands.moments(state.shape)
    n_exact = min(grids.ranks.size, _MOST_EXACT)
    signals = model.signals(grids, jnp.append(candidates.velocity[:n_exact], 0))

    def weigh(power: Array, width: Array, floor: Array) -> tuple[Array, Array]:
        correlation = covariance.envelope(grids, gate, width)

        def one(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            power, signal = trial
            echo = (power * signal)[:, None] * signal.conj() * correlation
            white = _TAILS * power + floor - state.floor
            factor = covariance.factorise(ground, gate, state, echo, power, white)
            energy = model.square(covariance.whiten(factor, gate.samples)).sum()
            fitted, scale = model.rescaled(energy, gate.recorded.sum())
            return fitted - covariance.log_determinant(factor), scale

        return jax.lax.map(one, (jnp.append(jnp.full(n_exact, power), 0), signals))

    # A wide spectrum at one alias can pass for a narrow one on a floor at another, so where a
    # floor is possible the other reading is weighed too.
    power, width = state.power * jnp.exp(log_power), width * state.width
    floor = jnp.where(state.floor > 0.05 * power, 0, jnp.minimum(_DOUBT * state.clutter, power / 4))
    floor = jnp.where(floor > 0, floor + state.floor, 0)
    readings = jnp.array(
        [
            [power, width, state.floor],
            [power + state.floor - floor, width * jnp.where(floor > 0, 0.75, 1.5), floor],
        ]
    )

    def add(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        found, scales = weigh(*readings[index])
        return jnp.logaddexp(so_far[0], found), jnp.where(index == 0, scales, so_far[1])

    n_readings = 1 + (jnp.abs(floor - state.floor) > 0.05 * power)
    nothing = jnp.full(n_exact + 1, -jnp.inf, power.dtype)
    exact, scales = jax.lax.fori_loop(0, n_readings, add, (nothing, nothing))
    behind = jnp.minimum(candidates.handicap[n_exact:] - candidates.handicap[n_exact - 1], 0)
    log_empty = model.log_empty(exact[-1], scales[-1]) - _CLUTTER_OCCAM * (state.clutter > 0)
    log_weights = jnp.concatenate([exact[:-1], exact[:-1].min() + behind])
    lag = log_weights.max() - log_weights
    return log_weights + (1 - _TEMPER) * (state.clutter > 0) * lag, log_empty


def _fit(
    grids: Grids,
    ground: Ground,
    deviation: Array,
    gate: Gate,
    state: State,
    candidates: Candidates,
    log_weights: Array,
    log_empty: Array,
    filtered: bank.Filtered,
) -> Round:
    powers, response, still = bank.band_powers(grids, gate, state, filtered)
    count, energy = gate.recorded.sum(), filtered.own[-1]
    reference = Reference(
        power=state.power,
        velocity=candidates.velocity[jnp.argmax(log_weights)],
        width=state.width,
        clutter=state.clutter,
        background=1 + state.floor,
        log_likelihood=-energy - filtered.log_determinant,
        still=still,
    )
    stated = 1 + covariance.own_floor(ground, state) + gate.overlay
    stated = count / (gate.recorded / stated).sum()
    level = stated + state.floor

    unstated = jnp.minimum(_DOUBT * state.clutter, state.power) * (ground.phase_variance == 0)
    unstated = jnp.maximum(unstated / stated, 1)
    doubtful = (state.floor > 0) | (unstated > 1) | (model.rescaled(energy, count)[1] > 0)
    usual = jnp.where(gate.shared, _AMONG_OTHERS, model.KNOWN_BACKGROUND)
    background = (
        jnp.where(unstated > 1, jnp.log(unstated**0.75 * stated / level), 0),
        jnp.where(doubtful, model.UNKNOWN_BACKGROUND, usual),
    )
    deviation *= jnp.where(state.clutter > 0, _UNDER_CLUTTER, 1)
    snr = state.power / level
    prior = model.band_prior(grids, reference, snr, gate.power_prior, background, deviation)
    found = bands.fit_bands(powers, response, prior, state.shape)
    fit = model.conclude(
        grids, found, reference, candidates.velocity, log_weights, candidates.log_prior, log_empty
    )
    # Far from its reference the band fit misjudges the evidence; the Gaussian spectra do not.
    plain_odds = jax.nn.logsumexp(log_weights) - _OCCAM - log_empty
    fit = fit._replace(log_odds=jnp.maximum(fit.log_odds, plain_odds))

    # A free floor would take the place of echoes that other ranges need to hear of.
    most = _DOUBT * (state.clutter + jnp.mean(gate.overlay)) + _TAILS * state.power
    most = jnp.where(gate.shared, most, jnp.inf)
    following, settled = _next_state(grids, state, found, level, most)
    error = filtered.samples * jax.lax.rsqrt(model.square(filtered.samples).sum() / count)
    # A floor that the clutter may well have made is no sign of another range's echo.
    foreign = jnp.maximum(following.floor - 0.1 * _DOUBT * state.clutter, 0)
    residual = Residual(error, model.square(error) * (1 + foreign))
    return Round(fit, following, settled, found.mean_bumps * state.power, reference, residual)


def _next_state(
    grids: Grids, state: State, found: bands.BandFit, level: Array, most_floor: Array
) -> tuple[State, Bool[Array, ""]]:
    """Make the fit the reference, on new bumps if it has outgrown the old."""
    power, shift, width = bands.moments(found.x)
    growth = found.x[bands.BACKGROUND]
    floor = state.floor + level * jnp.expm1(growth) * (jnp.abs(growth) > 0.4)
    # Power that the floor may not take must lie outside the bumps.
    width = jnp.where((growth > 1) & (floor > most_floor), jnp.maximum(width, 1.6), width)
    floor = jnp.minimum(floor, most_floor)
    # The frame stays on the search's velocity, so it must widen to hold a peak that lies off it.
    width = jnp.maximum(width, jnp.abs(shift) / 1.3)
    wanted = jnp.clip(1.15 * width * state.width, grids.min_width, grids.max_width) / state.width
    # Bands inside one cell of resolution say little, so the fit creeps towards a narrower peak.
    framed = wanted > jnp.where(state.width < grids.resolution, 0.9, 0.55)
    framed &= (wanted < 1.3) & (jnp.abs(shift) < 1.5)
    scales = np.array([bands.CLUTTER, bands.BACKGROUND])
    shape = found.x.at[scales].set(0).at[bands.POWER].add(-power)
    following = State(
        power=jnp.maximum(state.power * jnp.exp(power), 0.03 * level),
        width=state.width * jnp.where(framed, 1, wanted),
        clutter=state.clutter * jnp.exp(found.x[bands.CLUTTER]),
        spread=state.spread,
        floor=jnp.where(floor > 0.3, floor, 0),
        shape=jnp.where(framed, shape, 0),
    )
    moves = jnp.stack([following.power / state.power, (1 + following.floor) / (1 + state.floor)])
    near = (jnp.abs(jnp.log(moves)).max() < 1) & (jnp.abs(found.x[bands.CLUTTER]) < 2)
    return following, framed & near & found.converged
