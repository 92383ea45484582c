"""``C^-1 z`` and ``log det C`` for one gate under one reference, where the tables do not suffice.

Clutter is of low rank, so Woodbury's identity adds it to the tables' eigenvectors. Other ranges'
echoes, and gaps, take a factorisation of the whole covariance. All is solved with the reference's
velocity taken out, which leaves the covariance real if the background is diagonal.

From such a solution follow the *equivalent* samples: those that a gate in white noise would need
for the same filtered signal, with the share of each mode that the background has left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Complex, Float

from bayesrv.moments.gate import AnyArray, model
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.ground import Ground
from bayesrv.moments.gate.lanes import apart, phasor, square
from bayesrv.moments.gate.model import ROUNDING, Gate
from bayesrv.moments.gate.priors import rescaled
from bayesrv.moments.gate.results import State
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.gate.tables import Tables

SINGLE_UP_TO = 2e4
"""Power over the noise up to which single precision will do for the factor."""


class Likelihood(NamedTuple):
    """Of one reference."""

    value: Float[AnyArray, "*gate"]
    """The log likelihood, with a white floor added if that is likelier."""
    log_det: Float[AnyArray, "*gate"]


class Equivalent(NamedTuple):
    """A gate in white noise that stands in for one over a background, near one reference."""

    samples: Complex[AnyArray, "*gate pulse"]
    """In units of `level`."""
    level: Float[AnyArray, "*gate"]
    """The power of that white noise."""
    kept: Float[AnyArray, "*gate mode"]
    """The share of each mode that is not lost to the background."""
    skews: Float[AnyArray, "*gate mode"]
    """The means that the loss gives the whitened products of neighbouring modes."""
    log_det: Float[AnyArray, "*gate"]
    exact: Float[AnyArray, "*gate"]
    """The log likelihood of the reference."""
    tabled: Float[AnyArray, "*gate"]
    """What the tables make of that, from these samples."""


class Solved(NamedTuple):
    """Modes are the eigenvectors of the reference's correlation."""

    energy: Float[Array, ""]
    """``z^H C^-1 z``."""
    log_det: Float[Array, ""]
    filtered: Complex[Array, " mode"]
    """``C^-1 z``."""
    precision: Float[Array, " mode"]
    """The diagonal of ``C^-1``."""
    links: Float[Array, " mode"]
    """The imaginary part of its entry between each mode and the next."""


@stage("grids", "tables", "ground", one_gate=True)
def likelihood(
    grids: Grids,
    tables: Tables,
    ground: Ground | None,
    gate: Gate,
    state: State,
    velocity: Array,
    kind: type,
) -> Likelihood:
    """Of the reference `state` moved to `velocity`, factorised in the precision `kind`."""
    state = state._replace(velocity=velocity)
    if gate.others is None:
        energy, log_det, *_ = solve_low_rank(grids, tables, ground, gate, state)
    else:
        factor, back = _factor_at_rest(grids, tables, ground, gate, state, kind)
        white = model.whitened(factor, _as_columns(gate.samples * back, factor))
        energy, log_det = square(white).sum(), model.log_determinant(factor)
    count = jnp.maximum(gate.recorded.sum(), 1)
    value = rescaled(energy, count, tables.log_floor_prior)[0] - log_det
    return Likelihood(value, log_det)


@stage("tables", "ground", one_gate=True)
def flattened(tables: Tables, ground: Ground | None, gate: Gate, state: State, kind: type) -> Array:
    """``C^-1 z`` if the echo were white."""
    white = state._replace(floor=state.floor + state.power)
    factor = single_factor(covariance(tables, ground, gate, white, 0.0, kind))
    return cho_solve((factor, True), gate.samples)


@stage("grids", "tables", "ground", one_gate=True)
def equivalent(
    grids: Grids, tables: Tables, ground: Ground | None, gate: Gate, state: State, kind: type
) -> Equivalent:
    """Near the reference `state`."""
    if gate.others is None:
        solved = solve_low_rank(grids, tables, ground, gate, state)
    else:
        solved = solve_whole(grids, tables, ground, gate, state, kind)
    index = width_index(tables, state.width)
    signal = tables.modes.values[:, index] * state.power
    precision, level = jnp.maximum(solved.precision, 0), white_level(tables, state)
    if gate.others is not None:
        # The white level that the best kept modes see.
        seen = (precision * (1 - precision * signal)).sum()
        level = jnp.maximum(seen / jnp.maximum((precision**2).sum(), 1e-30), level)
    stated, variance = jnp.maximum(level - state.floor, 1), level + signal
    kept, modes = variance * precision, solved.filtered * (variance * jax.lax.rsqrt(stated))
    still = jax.lax.complex(*(jnp.stack([modes.real, modes.imag]) @ tables.vectors[index]))
    spread = jnp.sqrt(variance * jnp.roll(variance, -1))
    return Equivalent(
        samples=still * jax.lax.complex(*phasor(grids.rate * state.velocity)),
        level=stated,
        kept=kept,
        skews=-solved.links * tables.modes.links[:, index] * spread,
        log_det=solved.log_det,
        exact=-solved.energy - solved.log_det,
        tabled=-(variance * square(solved.filtered) + kept * jnp.log(variance / stated)).sum(),
    )


def white_level(tables: Tables, state: State) -> AnyArray:
    """The noise, the floor, and what the transmitter scatters out of the clutter."""
    return 1 + state.floor + tables.phase_variance * state.clutter


def width_index(tables: Tables, width: AnyArray) -> Array:
    """Of the nearest tabled width."""
    return (width[..., None] ** 2 > tables.widths[1:] * tables.widths[:-1]).sum(-1, dtype=jnp.int32)


def solve_low_rank(
    grids: Grids, tables: Tables, ground: Ground | None, gate: Gate, state: State
) -> Solved:
    """An echo, clutter and white noise."""
    assert ground is not None
    index = width_index(tables, state.width)
    variance = white_level(tables, state) + state.power * tables.modes.values[:, index]
    gain = jnp.asarray(tables.real / variance)
    cos, sin = phasor(-grids.rate * state.velocity)
    root = ground.roots[state.form] * jnp.sqrt(state.clutter)
    still = gate.samples * jax.lax.complex(cos, sin)
    rows = jnp.concatenate([root * cos, still.real[None], root * sin, still.imag[None]])
    modes = jax.lax.complex(*jnp.split(rows @ tables.vectors[index].T, 2))
    clutter, samples = modes[:-1], modes[-1]

    inner = jax.lax.complex(*gram(clutter * jnp.sqrt(gain)))
    inner += jnp.diag(1 + ROUNDING * jnp.diagonal(inner).real)
    factor, weighted = model.factor_of(inner), clutter.conj() * gain
    amplitudes, rest = jnp.zeros_like(clutter[:, 0]), samples
    # The second pass removes what rounding has left of a strong clutter.
    for _ in range(2):
        amplitudes += cho_solve((factor, True), (weighted * rest).sum(axis=1) - amplitudes)
        rest = samples - (amplitudes[:, None] * clutter).sum(axis=0)
    lost, links = _products(*_in_parts(model.whitened(factor, weighted)))
    return Solved(
        (gain * square(rest)).sum() + square(amplitudes).sum(),
        (tables.real * jnp.log(variance)).sum() + model.log_determinant(factor),
        gain * rest,
        gain - lost,
        -links,
    )


def solve_whole(
    grids: Grids, tables: Tables, ground: Ground | None, gate: Gate, state: State, kind: type
) -> Solved:
    """As `solve_low_rank`, with other echoes and any gaps."""
    factor, back = _factor_at_rest(grids, tables, ground, gate, state, kind)
    still = _as_columns(gate.samples * back, factor)
    vectors = tables.vectors[width_index(tables, state.width)] * gate.recorded
    both = model.whitened(factor, jnp.concatenate([vectors.astype(factor.dtype), still.T]).T)
    white, modes = _from_columns(both[:, len(vectors) :]), _in_parts(both[:, : len(vectors)])
    sums = [jnp.stack([white.real, white.imag]) @ part for part in modes]
    filtered = jax.lax.complex(sums[0][0] + sums[1][1], sums[0][1] - sums[1][0])
    return Solved(square(white).sum(), model.log_determinant(factor), filtered, *_products(*modes))


def covariance(
    tables: Tables,
    ground: Ground | None,
    gate: Gate,
    state: State,
    echo: AnyArray | float,
    kind: type,
    back: Complex[Array, " pulse"] | None = None,
) -> Array:
    """Of the samples in the precision `kind`, given that of their `echo`.

    `back` are phasors by which the samples have been turned, if any; the `echo` is that of those.
    """
    rounded = state.power + gate.overlay + (0 if kind is jnp.float64 else state.clutter)
    white = white_level(tables, state) + tables.phase_variance * state.power + ROUNDING * rounded
    identity = jnp.asarray(np.eye(gate.recorded.size, dtype="f4"))
    if not gate.dense:
        return (identity * jnp.where(gate.recorded > 0, white + gate.overlay, 1)).astype(
            kind
        ) + echo
    background = jnp.asarray(gate.others, jnp.promote_types(kind, jnp.complex64))
    if ground is not None:
        root = (ground.roots[state.form] * gate.recorded * jnp.sqrt(state.clutter)).astype(kind)
        background += jax.lax.cond(
            state.clutter > 0, lambda: root.T @ root, lambda: 0 * identity.astype(kind)
        )
    if back is not None:
        background = model.turned_by(background, back.astype(background.dtype))
    return background + echo + identity * jnp.where(gate.recorded > 0, white, 1)


def finest() -> type:
    """The best precision that JAX has been allowed."""
    return jnp.float64 if jax.config.values["jax_enable_x64"] else jnp.float32


def single_factor(matrix: Array) -> Array:
    """The Cholesky factor, worked out in the precision of `matrix` and kept in single."""
    return model.factor_of(matrix).astype("c8" if jnp.iscomplexobj(matrix) else "f4")


def gram(rows: Complex[Array, "row column"]) -> tuple[Array, Array]:
    """Real and imaginary parts of ``conj(rows) @ rows.T``.

    Their sum takes half the work of both, and loses nothing: one is symmetric, the other is
    antisymmetric.
    """
    real, imag = rows.real, rows.imag
    both = jnp.hstack([real, imag]) @ jnp.hstack([real + imag, imag - real]).T / 2
    return both + both.T, both - both.T


def _factor_at_rest(
    grids: Grids, tables: Tables, ground: Ground | None, gate: Gate, state: State, kind: type
) -> tuple[Array, Array]:
    """The factor for samples with the velocity taken out, and the phasors that take it out."""
    back = jax.lax.complex(*phasor(-grids.rate * state.velocity))
    shape = model.envelope(grids, tables.widths[width_index(tables, state.width)], gate.slip)
    echo = shape * (state.power * gate.recorded[:, None] * gate.recorded)
    return single_factor(covariance(tables, ground, gate, state, echo, kind, back)), back


def _as_columns(samples: Complex[AnyArray, " pulse"], factor: AnyArray) -> Array:
    """One complex column, or two real ones for a real `factor`."""
    if jnp.iscomplexobj(factor):
        return jnp.asarray(samples)[:, None]
    return jnp.stack([samples.real, samples.imag], axis=1)


def _from_columns(columns: Array) -> Complex[Array, " pulse"]:
    return columns[:, 0] if jnp.iscomplexobj(columns) else jax.lax.complex(*columns.T)


def _in_parts(matrix: Array) -> tuple[Array, Array]:
    """Real and imaginary parts, stored apart so that a CPU can take whole rows at a time."""
    return apart(lambda matrix: (matrix.real, matrix.imag), matrix)


def _products(real: Array, imag: Array) -> tuple[Array, Array]:
    """Of ``M^H M``: the diagonal, and the imaginary part of the one above it."""
    ones = jnp.ones(len(real), np.float32)
    cross = real[:, :-1] * imag[:, 1:] - imag[:, :-1] * real[:, 1:]
    return ones @ (real**2 + imag**2), jnp.append(ones @ cross, np.float32(0))
