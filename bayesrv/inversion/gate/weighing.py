"""The evidence for each alias, and for no echo, in gates with a covariance of their own."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayesrv.inversion.gate import bands, covariance, model
from bayesrv.inversion.gate.clutter import Ground
from bayesrv.inversion.gate.covariance import Gate, State, each_gate
from bayesrv.inversion.gate.grids import Grids
from bayesrv.inversion.gate.search import Candidates

TAILS = 0.01
"""White share of the Gaussian spectra that weigh the aliases, in place of unknown tails."""
_MOST_EXACT = 6
"""Aliases past this many keep their rough likelihood."""
_SURE_ECHO = 5.5
"""Score of the search past which the hypothesis of no echo goes unweighed."""
DOUBT = 1e-4
"""A white floor this far under the clutter may exist though no phase noise was stated."""
_TEMPER = 0.75
"""Aliases under clutter are weighed at widths and floors fitted to the best, which flatters it."""
_CLUTTER_OCCAM = 2.3
"""Nats that the clutter's unknown power costs."""
_RULED_OUT = -1e30


def weigh(
    grids: Grids,
    ground: Ground,
    gates: Gate,
    states: State,
    candidates: Candidates,
    wanted: Bool[Array, " gate"],
) -> tuple[Float[Array, "gate alias"], Float[Array, " gate"]]:
    """Log weights of the aliases and of no echo: exact where the search leaves them in doubt."""
    in_doubt = (candidates.contenders > 1) | ~(candidates.score > _SURE_ECHO)
    rough = candidates.handicap, jnp.full_like(candidates.score, _RULED_OUT)
    exact = partial(_exact, grids, ground)
    log_likelihood, log_empty = each_gate(
        exact, wanted & in_doubt, gates, states, candidates, otherwise=rough
    )
    return log_likelihood + candidates.log_prior, log_empty


def _exact(
    grids: Grids, ground: Ground, gate: Gate, state: State, candidates: Candidates
) -> tuple[Float[Array, " alias"], Float[Array, ""]]:
    """Log likelihood of a Gaussian spectrum at each alias, and of no echo."""
    log_power, _, width = bands.moments(state.shape)
    signals = model.signals(grids, jnp.append(0, candidates.velocity))
    n_exact = jnp.minimum(candidates.contenders, _MOST_EXACT)

    def trials(power: Array, width: Array, floor: Array) -> tuple[Array, Array]:
        """Trial 0 is that of no echo."""
        correlation = covariance.envelope(grids, gate, width)

        def add(trial: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            strength, signal = power * (trial > 0), signals[trial]
            echo = (strength * signal)[:, None] * signal.conj() * correlation
            white = TAILS * strength + floor - state.floor
            factor = covariance.factorise(ground, gate, state, echo, strength, white)
            energy = model.square(covariance.whiten(factor, gate.samples)).sum()
            fitted, scale = model.rescaled(energy, gate.recorded.sum())
            fitted -= covariance.log_determinant(factor)
            return so_far[0].at[trial].set(fitted), jnp.where(trial == 0, scale, so_far[1])

        return jax.lax.fori_loop(1 * (candidates.score > _SURE_ECHO), n_exact + 1, add, nothing)

    nothing = jnp.full(len(signals), -jnp.inf, log_power.dtype), jnp.zeros_like(log_power)
    # A wide spectrum at one alias can pass for a narrow one on a floor at another, so where a
    # floor is possible the other reading is weighed too.
    power, width = state.power * jnp.exp(log_power), width * state.width
    floor = jnp.where(state.floor > 0.05 * power, 0, jnp.minimum(DOUBT * state.clutter, power / 4))
    floor = jnp.where(floor > 0, floor + state.floor, 0)
    readings = jnp.array(
        [
            [power, width, state.floor],
            [power + state.floor - floor, width * jnp.where(floor > 0, 0.75, 1.5), floor],
        ]
    )

    def add(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        found, scale = trials(*readings[index])
        return jnp.logaddexp(so_far[0], found), jnp.where(index == 0, scale, so_far[1])

    n_readings = 1 + (jnp.abs(floor - state.floor) > 0.05 * power)
    exact, scale = jax.lax.fori_loop(0, n_readings, add, nothing)
    log_empty = model.log_empty(exact[0], scale) - _CLUTTER_OCCAM * (state.clutter > 0)
    weighed = grids.ranks < n_exact
    behind = jnp.minimum(candidates.handicap - candidates.handicap[n_exact - 1], 0)
    log_weights = jnp.where(weighed, exact[1:], exact[1:].min(where=weighed, initial=1e30) + behind)
    lag = log_weights.max() - log_weights
    return log_weights + (1 - _TEMPER) * (state.clutter > 0) * lag, jnp.maximum(
        log_empty, _RULED_OUT
    )
