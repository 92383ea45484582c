"""The covariance of one range's samples: its echo, clutter, other echoes and noise.

It is factorised in double precision where JAX allows it, since clutter may stand 80 dB over the
noise. Whatever is done with the factor is well conditioned, and stays in single.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float, Int

from bayesrv.echo import gaussian_correlation
from bayesrv.inversion.gate import Held, bands, model
from bayesrv.inversion.gate.clutter import Ground
from bayesrv.inversion.gate.grids import Grids


class Gate(NamedTuple):
    """The samples of one range, and everything in them that is not its echo."""

    samples: Complex[Held, " pulse"]
    """By the pulse that made the echo, in its phase; 0 where not recorded."""
    recorded: Float[Held, " pulse"]
    power_prior: Float[Held, " 2"]
    others: Complex[Held, "pulse pulse"] | None = None
    """Covariance of what is left of other ranges' echoes."""
    slip: Float[Held, " pulse"] | None = None
    """Gates by which each sample misses the range, where intervals are not whole gates."""

    @property
    def shared(self) -> Array:
        """Whether other ranges' echoes are in the samples."""
        return jnp.any(self.overlay > 0)

    @property
    def overlay(self) -> Array | float:
        """The diagonal of `others`."""
        return 0.0 if self.others is None else jnp.abs(jnp.diagonal(self.others).real)


class State(NamedTuple):
    """What is believed of a range so far."""

    power: Float[Held, ""]
    width: Float[Held, ""]
    """Of the bumps' frame; 0 to take it from the search."""
    clutter: Float[Held, ""]
    """0 for the hypothesis of none."""
    spread: Int[Held, ""]
    """Which of the clutter's widths."""
    floor: Float[Held, ""]
    """White power beyond the noise."""
    shape: Float[Held, " x"]


def first_state(power: Any, clutter: Any = 0, spread: Any = 0) -> State:
    """The state of gates of which only rough powers are known. Works on NumPy arrays too."""
    zero = (0 * power).astype(np.float32)
    return State(
        power=power.astype(np.float32),
        width=zero + 0,
        clutter=(zero + clutter).astype(np.float32),
        spread=(zero + spread).astype(np.int32),
        floor=zero + 0,
        shape=zero[:, None] + np.zeros(bands.N_UNKNOWNS, np.float32),
    )


def each_gate(function: Callable[..., Any], *arrays: Any) -> Any:
    """Map a function that factorises: a loop on a CPU, and a batch elsewhere.

    The loop keeps each matrix in the cache and skips the branches not taken. It also avoids
    batched LAPACK calls, two of which can deadlock XLA's threads (see `solve.one_at_a_time`).
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda parts: function(*parts), arrays)
    return jax.vmap(function)(*arrays)


def envelope(grids: Grids, gate: Gate, width: Array) -> Float[Array, "pulse pulse"]:
    """Correlation of the gate's samples for a Gaussian spectrum at rest."""
    at_rest = partial(gaussian_correlation, width=width, wavelength=4 * np.pi)
    correlation = model.stored(at_rest, grids.rate[:, None] - grids.rate) * grids.together
    if gate.slip is not None:
        # Two samples share the scatterers that lie within a gate's length of both.
        correlation *= jnp.maximum(1 - jnp.abs(gate.slip[:, None] - gate.slip), 0)
    return correlation


def echo_covariance(
    grids: Grids, gate: Gate, velocity: Array, width: Array, bumps: Float[Array, " bump"]
) -> Complex[Array, "pulse pulse"]:
    """Of a spectrum of `bumps` around `velocity` and `width`."""
    lines = comb(grids, velocity, width * bands.CENTRES)
    return (lines.T * bumps) @ lines.conj() * envelope(grids, gate, bands.BUMP * width)


def comb(grids: Grids, centre: Array, offsets: Array) -> Complex[Array, "line pulse"]:
    """Signals at evenly spaced `offsets`, as products of a few coarse and a few fine ones."""
    side = int(np.ceil(offsets.size**0.5))
    both = model.signals(
        grids, jnp.concatenate([offsets[:side] - offsets[0], centre + offsets[::side]])
    )
    return (both[side:, None] * both[:side]).reshape(-1, grids.rate.size)[: offsets.size]


def own_floor(ground: Ground, state: State) -> Float[Array, ""]:
    """White power that the transmitter's phase noise scatters out of this range's echoes."""
    return ground.phase_variance * (state.power + state.clutter)


def factorise(
    ground: Ground,
    gate: Gate,
    state: State,
    echo: Array | float,
    power: Array,
    white: Array | float = 0.0,
) -> Complex[Array, "pulse pulse"]:
    """Cholesky factor of the samples' covariance, given an `echo` of `power` and a `white` one."""
    covariance = jnp.asarray(echo if gate.others is None else echo + gate.others)
    wide = jnp.promote_types(ground.correlation.dtype, covariance.dtype)
    # The echoes come in single precision, whose rounding must stay under the floor.
    rounding = 3e-6 if ground.correlation.dtype == jnp.float64 else 3e-5
    diagonal = 1 + state.floor + white + own_floor(ground, state)
    diagonal += rounding * (power + gate.overlay)
    covariance = covariance.astype(wide) + state.clutter * ground.correlation[state.spread]
    covariance *= gate.recorded[:, None] * gate.recorded
    covariance += np.eye(len(covariance), dtype="f4") * jnp.where(gate.recorded > 0, diagonal, 1)
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


def whiten(factor: Array, columns: Array, *, back: bool = False) -> Array:
    """``factor^-1 columns`` in single precision, or with the factor's adjoint if `back`."""
    return solve_triangular(factor.astype(jnp.complex64), columns, lower=True, trans=2 * back)


def log_determinant(factor: Array) -> Float[Array, ""]:
    """Of the covariance."""
    return 2 * jnp.log(jnp.diagonal(factor).real.astype(jnp.float32)).sum()
