"""Both channels in the modes of a gate's reference spectrum, and what each mode should hold.

H and V are one process: its covariance is a 2 x 2 matrix times the ACF. Whatever linear filter is
applied to both, the ratios of their second moments stay those of the weather that it passes.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from bayesrv.moments.gate import AnyArray, lanes, model, solve
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.ground import Ground
from bayesrv.moments.gate.likelihood import by_width
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import Priors
from bayesrv.moments.gate.results import State
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.gate.step import at_rest
from bayesrv.moments.gate.tables import Tables, make_tables
from bayesrv.radar.schedule import Schedule

_HARDER = 100.0
"""Clutter and other echoes are filtered as if this much stronger, since what is left of them
counts against 1 - RhoHV^2, which is about a hundredth in rain."""


class Second(NamedTuple):
    """The V channel of some gates, in units of its own noise."""

    samples: Complex[AnyArray, "gate pulse"]
    recorded: Float[AnyArray, "gate pulse"]


class Response(NamedTuple):
    """Mean powers in each mode, with a last axis of widths or of gates."""

    echo: Float[AnyArray, "3 mode last"]
    """Of an echo of unit power: in H, in V, and between the two."""
    noise: Float[AnyArray, "2 mode last"]


class Filtered(NamedTuple):
    """As `examine` takes it, with the gates last. The stages give it with the gates first."""

    modes: Float[AnyArray, "2 mode 2 gate"]
    """H and V, in real and imaginary parts."""
    response: Response
    leak: Float[AnyArray, "2 mode gate"]
    """What is left of other echoes, whose own polarimetry is unknown."""
    misfit: Float[AnyArray, " gate"]
    """Log of the reference's width over the tabled one."""


@lru_cache(maxsize=32)
def make_response(schedule: Schedule, recorded: tuple[bool, ...], priors: Priors) -> Response:
    """For gates in white noise; `recorded` marks the pulses of H and then those of V."""
    tables = make_tables(schedule, (True,) * schedule.times.size, priors)
    masks, vectors = np.reshape(recorded, (2, 1, 1, -1)), tables.vectors.astype(float)
    mixing = (vectors * masks) @ vectors.mT
    products = np.stack([mixing[0] ** 2, mixing[1] ** 2, mixing[0] * mixing[1]])
    echo = np.einsum("cwmk,kw->cmw", products, tables.modes.values)
    return Response(lanes.single(echo), lanes.single(np.einsum("cwmm->cmw", mixing)))


@stage("grids", "tables", "response")
def in_noise(
    grids: Grids, tables: Tables, response: Response, gates: Gate, second: Second, states: State
) -> Filtered:
    """Gates whose echo stands on nothing but a white floor."""
    index = solve.width_index(tables, states.width)
    still = [
        at_rest(grids, lanes.to_parts(samples), states.velocity)
        for samples in (gates.samples, second.samples)
    ]
    flat = jnp.stack(still, axis=1).reshape(grids.rate.size, -1)
    modes = by_width(lambda k: tables.vectors[k] @ flat, jnp.tile(index, 4), flat)
    echo, noise = (table @ lanes.one_hot(index, tables.widths.size) for table in response)
    filtered = Filtered(
        modes.reshape(len(flat), 2, 2, -1).swapaxes(0, 1),
        Response(echo, noise),
        noise * states.floor,
        jnp.log(states.width / tables.widths[index]),
    )
    return lanes.gates_first(filtered)


def needs_double(gates: Gate, states: State) -> AnyArray:
    """Where `among_others` must factorise in double precision."""
    background = _HARDER * (states.clutter + gates.overlay.max(axis=1))
    return ~(states.power + background < solve.SINGLE_UP_TO)


@stage("grids", "tables", "ground", one_gate=True, moves_matrices=True)
def among_others(
    grids: Grids,
    tables: Tables,
    ground: Ground | None,
    gate: Gate,
    second: Second,
    state: State,
    kind: type,
    alike: bool,
) -> Filtered:
    """A gate with clutter or other ranges' echoes; `alike` if H and V hold the same pulses."""
    others = gate.others
    assert others is not None
    index = solve.width_index(tables, state.width)
    cos, sin = lanes.phasor(grids.rate * state.velocity)
    turn = jax.lax.complex(cos, sin)
    shape = model.turned_by(model.envelope(grids, tables.widths[index], gate.slip), turn)
    level = solve.white_level(tables, state)
    wanted = (tables.vectors[index] * turn).T * (
        level + state.power * tables.modes.values[:, index]
    )
    harder = state._replace(clutter=_HARDER * state.clutter, floor=level - 1)

    def filter_of(recorded: AnyArray) -> Array:
        both = recorded[:, None] * recorded
        seen = gate._replace(recorded=recorded, others=_HARDER * others * both)
        pure = tables._replace(phase_variance=0 * tables.phase_variance)
        echo = state.power * shape * both
        factor = solve.single_factor(solve.covariance(pure, ground, seen, harder, echo, kind))
        return cho_solve((factor, True), wanted * recorded[:, None])

    def power(first: AnyArray, product: AnyArray) -> Array:
        return (first.real * product.real + first.imag * product.imag).sum(axis=0)

    def through(weights: Array) -> tuple[Array, Array, Array]:
        return weights, shape @ weights, jnp.maximum(power(weights, others @ weights), 0)

    h = through(filter_of(gate.recorded))
    v = h if alike else through(filter_of(second.recorded))
    modes = jnp.stack([gate.samples @ h[0].conj(), second.samples @ v[0].conj()])
    echo = jnp.stack([power(h[0], h[1]), power(v[0], v[1]), power(h[0], v[1])])
    noise = jnp.stack([power(h[0], h[0]), power(v[0], v[0])])
    return Filtered(
        jnp.stack([modes.real, modes.imag], axis=-1),
        Response(echo.at[:2].max(0), noise),
        jnp.stack([h[2], v[2]]) + noise * (level - 1),
        jnp.log(state.width / tables.widths[index]),
    )
