"""The law of one gate's samples, which the fit, `sample` and `distributions` share.

    log p(z) = -z^H C^-1 z - log det C - N log pi,    C = P D(v) rho(w) D(v)^H + B + 1

in units of the noise. P, v and w are the echo's power, velocity and width, D(v) is the diagonal of
the phases that the velocity gives the pulses, and the background B is all else in the samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float, Inexact

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.grids import Grids, correlation
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.stages import namespace

ROUNDING = 2e-6
"""Covariances come in single precision, whose rounding must stay under this much white power."""


class Gate(NamedTuple):
    """The samples of one range, and what is known of other ranges' echoes in them."""

    samples: Complex[AnyArray, "*gate pulse"]
    """By the pulse that made the echo, in its phase; 0 where not recorded."""
    recorded: Float[AnyArray, "*gate pulse"]
    power_prior: Float[AnyArray, "*gate 2"]
    """The centre and SD of the log SNR."""
    others: Inexact[AnyArray, "..."] | None = None
    """The covariance (pulse, pulse) of what is left of those echoes, or just its diagonal."""
    slip: Float[AnyArray, "*gate pulse"] | None = None
    """Gates by which each sample misses the range, where intervals are not whole gates."""

    @property
    def dense(self) -> bool:
        """Whether `others` holds whole matrices."""
        return self.others is not None and self.others.ndim > self.samples.ndim

    @property
    def overlay(self) -> Float[AnyArray, "*gate pulse"]:
        """The variance of the other echoes in each sample."""
        if self.others is None:
            return 0 * self.recorded
        variance = self.others.diagonal(0, -2, -1).real if self.dense else self.others
        return namespace(variance).abs(variance)

    def with_others(self) -> "Gate":
        """With whole matrices for `others` and an array for `slip`, as the dense stages take."""
        others, slip = self.others, 0 * self.recorded if self.slip is None else self.slip
        if not self.dense:
            others = self.overlay[..., None] * np.eye(self.samples.shape[-1], dtype=np.complex64)
        return self._replace(others=others, slip=slip)

    @property
    def mean_power(self) -> Float[AnyArray, "*gate"]:
        """Of the recorded samples."""
        count = namespace(self.samples).maximum(self.recorded.sum(axis=-1), 1)
        return square(self.samples).sum(axis=-1) / count


def envelope(
    grids: Grids, width: AnyArray, slip: AnyArray | None = None
) -> Float[Array, "pulse pulse"]:
    """rho(w): the correlation of the samples for a Gaussian spectrum at rest."""
    at_rest = correlation(grids.rate, width) * grids.together
    at_rest = jnp.where(at_rest > 1e-12, at_rest, 0)
    if slip is None:
        return at_rest
    # Two samples share the scatterers that lie within a gate's length of both.
    return at_rest * jnp.maximum(1 - jnp.abs(slip[:, None] - slip), 0)


def turned_by(
    matrix: AnyArray, phasors: Complex[AnyArray, " pulse"]
) -> Complex[Array, "pulse pulse"]:
    """``D matrix D^H``, with `phasors` on the diagonal of D."""
    return jnp.asarray(matrix) * (phasors[:, None] * phasors.conj())


def factor_of(covariance: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangular L with ``C = L L^H``."""
    # LAPACK reads by columns. The conjugate's transpose is the same matrix, and needs no copy.
    return jax.lax.linalg.cholesky(covariance.conj().T, symmetrize_input=False)


def whitened(factor: Inexact[Array, "n n"], columns: AnyArray) -> Array:
    """``L^-1 columns``."""
    return solve_triangular(factor, columns, lower=True)


def log_determinant(factor: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """``log det C``."""
    return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1).real).sum(axis=-1)


def log_likelihood(covariance: Inexact[Array, "n n"], samples: AnyArray) -> Float[Array, ""]:
    """``log p(z)``, without its constant."""
    factor = factor_of(covariance)
    return -square(whitened(factor, samples)).sum() - log_determinant(factor)
