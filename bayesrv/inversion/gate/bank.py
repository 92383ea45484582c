"""Band powers and their response for any covariance, through a bank of filters on lines."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.linalg import block_diag

from bayesrv.inversion.gate import bands, covariance, model
from bayesrv.inversion.gate.clutter import Ground
from bayesrv.inversion.gate.covariance import Gate, State
from bayesrv.inversion.gate.grids import Grids

_REACH = 5.4
"""The bank spans this many reference widths on either side."""


class Filtered(NamedTuple):
    """Products under the inverse of the reference covariance.

    The filters are the lines, then the clutter's modes, then the samples. Carriers are summed.
    """

    cross: Float[Array, "filter filter"]
    """Squared magnitudes."""
    own: Float[Array, " filter"]
    log_determinant: Float[Array, ""]
    samples: Complex[Array, " pulse"]
    """The inverse covariance times the samples."""


def apply_bank(grids: Grids, ground: Ground, gate: Gate, state: State, velocity: Array) -> Filtered:
    """Filter a gate whose reference is the spectrum of `state` at `velocity`."""
    bumps = state.power * bands.bump_powers(state.shape)
    echo = covariance.echo_covariance(grids, gate, velocity, state.width, bumps)
    factor = covariance.factorise(ground, gate, state, echo, state.power)
    lines = covariance.comb(grids, velocity, state.width * _offsets(grids.members.shape[1]))
    rows = jnp.vstack([lines, ground.modes[state.spread].T, gate.samples]) * gate.recorded
    white = covariance.whiten(factor, rows.T)
    # Carriers are independent, so each has its own products.
    apart = white[None]
    if len(grids.members) > 1:
        apart = white.at[grids.members].get(mode="fill", fill_value=0)
    gram = apart.conj().mT @ apart
    return Filtered(
        model.square(gram).sum(axis=0),
        jnp.diagonal(gram, axis1=1, axis2=2).real.sum(axis=0),
        covariance.log_determinant(factor),
        covariance.whiten(factor, white[:, -1], back=True),
    )


def band_powers(
    grids: Grids, gate: Gate, state: State, filtered: Filtered
) -> tuple[Float[Array, " row"], bands.Response, Float[Array, ""]]:
    """Relative band powers, their response, and the whitened power at rest."""
    offsets = _offsets(grids.members.shape[1])
    n_modes = filtered.own.size - 1 - offsets.size
    shares = bands.line_shares(offsets, bands.BUMP)
    weights = block_diag(shares, np.ones((n_modes, 1)), 1).astype(np.float32)
    means = filtered.own @ weights[:, :-1]
    products = weights.T @ filtered.cross @ weights

    count = gate.recorded.sum()
    powers = jnp.append(products[-1, :-1] / means, filtered.own[-1] / count)
    overlap = jnp.pad(
        products[:-1, :-1] / means[:, None] / means, (0, 1), constant_values=1 / count
    )
    response = overlap[:, :-1] * means
    heard = _true_share(grids, state.width, offsets[1] - offsets[0])
    to_bumps = state.power * response[:, :-1].at[:-2].multiply(heard)
    to_clutter = state.clutter * response[:, -1]
    explained = to_bumps @ bands.bump_powers(state.shape) + to_clutter
    cut = 1 / jnp.maximum(explained, 1)
    result = bands.Response(
        parts=jnp.vstack([to_bumps.T * cut, to_clutter * cut, jnp.maximum(1 - explained, 0)]),
        covariance=overlap,
        weight=bands.independent_counts(overlap),
    )
    return powers, result, filtered.cross[-1, -1 - n_modes] / filtered.own[-1 - n_modes]


@cache
def _offsets(n_pulses: int) -> np.ndarray:
    """The lines, in reference widths: as many as a carrier has pulses."""
    n_lines = max(48, 16 * -(-n_pulses // 16))
    return np.linspace(-_REACH, _REACH, n_lines, dtype=np.float32)


def _true_share(grids: Grids, width: Array, step: float) -> Float[Array, ""]:
    """Lines too sparse for the dwell also hear lags at which a true bump has no correlation."""
    turn, period = grids.rate[::3, None] - grids.rate, 2 * np.pi / (width * step)
    folded = turn - period * jnp.round(turn / period)
    true, heard = (
        (jnp.exp(-((lag * bands.BUMP * width) ** 2)) * grids.together[::3]).sum()
        for lag in (turn, folded)
    )
    return true / heard
