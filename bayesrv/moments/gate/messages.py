"""What one range tells the others that share its samples.

The receivers subtract a message's mean from their samples, and add its covariance to their
background. The simplest is the echo's covariance, summed over its aliases (`spectrum`):

    S = sum_a p_a P D(v_a) rho(w) D(v_a)^H.

A range's samples fall into blocks, each shared with one set of other ranges. Where one block
predicts another, it sends the mean and covariance of its echo in each block, given its other blocks
(`prediction`). With two ranges that is the exact joint likelihood; with more it ignores only the
correlation around loops of ranges. Where a phase code whitens the other trips, a mean and one
variance will do (`wiener`).

An echo that is poorly known is poorly cancelled, and the others' errors grow to match.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from bayesrv.moments.gate import AnyArray, lanes, model, solve
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.ground import Ground
from bayesrv.moments.gate.likelihood import every_other_width, noise_left, weigh
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.results import State
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.gate.step import at_rest
from bayesrv.moments.gate.tables import Tables


class Echo(NamedTuple):
    """What is known of a range's echo."""

    state: State
    velocities: Float[AnyArray, "*gate alias"]
    powers: Float[AnyArray, "*gate alias"]
    """The reference's power, times the probability of each alias."""
    scatter: Float[AnyArray, "*gate"]
    """White power that goes with it."""


class Message(NamedTuple):
    """An echo in each block of its samples, given the other blocks. In the receiver's phase."""

    mean: Complex[AnyArray, "*gate pulse"]
    covariance: Complex[AnyArray, "*gate pulse pulse"]
    """Zero between blocks."""


class Denoised(NamedTuple):
    """The posterior of an echo in unit white noise, at one alias."""

    log_evidence: Float[AnyArray, "*gate"]
    mean: Complex[AnyArray, "*gate pulse"]
    variance: Float[AnyArray, "*gate"]
    """Summed over the pulses."""


@stage("grids", one_gate=True, moves_matrices=True)
def spectrum(
    grids: Grids,
    echo: Echo,
    phasors: Complex[Array, " pulse"],
    slip: Float[Array, " pulse"],
) -> Complex[Array, "pulse pulse"]:
    """The echo's covariance. `phasors` turn it to the receiver's phase, and are 0 in a gap."""
    return _covariance(grids, echo, phasors, slip) + jnp.diag(echo.scatter * lanes.square(phasors))


@stage("grids", "tables", "ground", one_gate=True, moves_matrices=True)
def prediction(
    grids: Grids,
    tables: Tables,
    ground: Ground | None,
    gate: Gate,
    echo: Echo,
    phasors: Complex[Array, " pulse"],
    blocks: Int[Array, " pulse"],
) -> Message:
    """The echo and any clutter in each block; `blocks` label the samples."""
    assert gate.others is not None and gate.slip is not None
    state, identity = echo.state, jnp.eye(blocks.size, dtype=jnp.float32)
    own = _covariance(grids, echo, gate.recorded, gate.slip)
    precision = _inverse(solve.covariance(tables, ground, gate, state, own, solve.finest()))
    same = (blocks[:, None] == blocks) | (identity > 0)
    unexplained = _inverse(precision * same)
    mean = gate.samples - (unexplained * (precision * gate.samples).sum(axis=1)).sum(axis=1)
    untold = 1 + state.floor + tables.phase_variance * state.power - echo.scatter
    covariance = (unexplained - gate.others - untold * identity).astype("c8") * same
    return Message(mean.astype("c8") * phasors, model.turned_by(covariance, phasors))


@stage("grids", "tables")
def wiener(
    grids: Grids,
    tables: Tables,
    samples: Complex[Array, "gate pulse"],
    power_prior: Float[Array, "gate 2"],
    velocity: Float[Array, " gate"],
) -> Denoised:
    """With the best tabled spectrum at `velocity`."""
    # A floor would take the place of the other ranges' echoes.
    tables = every_other_width(tables)._replace(log_floor_prior=jnp.float32(-jnp.inf))
    still = at_rest(grids, lanes.to_parts(samples), velocity)
    weighed = weigh(tables, still, power_prior.T)
    left, signal = noise_left(tables, weighed)
    echo = lanes.from_parts(at_rest(grids, still - left, -velocity))
    return Denoised(weighed.log_evidence, echo, (signal / (1 + signal)).sum(axis=0))


def _covariance(grids: Grids, echo: Echo, phasors: AnyArray, slip: AnyArray) -> Array:
    lines = jax.lax.complex(*lanes.phasor(-grids.rate[:, None] * echo.velocities))
    real, imag = solve.gram(lines * jnp.sqrt(echo.powers) * phasors.conj()[:, None])
    envelope = model.envelope(grids, echo.state.width, slip)
    return jax.lax.complex(real * envelope, imag * envelope)


def _inverse(matrix: Array) -> Array:
    root = model.whitened(model.factor_of(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
    return jax.lax.complex(*solve.gram(root.T))
