"""Gates in white noise, inverted from shared tables."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Complex, Float

from bayesrv.inversion.gate import model
from bayesrv.inversion.gate.bands import N_UNKNOWNS, Prior, Response, fit_bands
from bayesrv.inversion.gate.grids import Grids
from bayesrv.inversion.gate.model import GateFit, Reference, Residual
from bayesrv.inversion.gate.search import Candidates, first_max, periodogram
from bayesrv.inversion.gate.tables import COARSE, SNR_STEP, SNRS, Tables
from bayesrv.solve import map_blocks

_STEP = 0.3
"""Of a width: as far as the likelihood is trusted to be a parabola in velocity."""
_BLOCK = 64
"""Gates in a block: so few that LAPACK does not wait on XLA's threads (`solve.one_at_a_time`)."""


class Weighed(NamedTuple):
    """The evidence for each alias, and the Gaussian spectrum that fits best."""

    log_weights: Float[Array, " alias"]
    velocity: Float[Array, ""]
    width: Array
    """Index into the tables."""
    snr: Array
    """Index into the tables' coarse axis."""
    modes: Complex[Array, " mode"]
    """The samples in that spectrum's eigenbasis."""


class Whitened(NamedTuple):
    """A gate as the band fit sees it."""

    reference: Reference
    powers: Float[Array, " row"]
    response: Response
    prior: Prior
    residual: Residual


def invert_tabled(
    grids: Grids,
    tables: Tables,
    deviation: Float[Array, ""],
    samples: Complex[Array, "gate pulse"],
    power_prior: Float[Array, "gate 2"],
    candidates: Candidates,
) -> tuple[GateFit, Residual]:
    """Invert gates, in blocks. A block is quicker the fewer aliases its gates leave in doubt."""
    block = partial(_invert_block, grids, tables, deviation)
    return map_blocks(block, samples.shape[:1], samples, power_prior, candidates, chunk=_BLOCK)


def _invert_block(
    grids: Grids,
    tables: Tables,
    deviation: Array,
    samples: Array,
    power_prior: Array,
    candidates: Candidates,
) -> tuple[GateFit, Residual]:
    tiers = np.array([1, 2, grids.ranks.size])
    weighed = jax.lax.switch(
        (candidates.contenders.max() > tiers).sum(),
        [jax.vmap(partial(weigh, grids, tables, int(n_exact))) for n_exact in tiers],
        samples,
        power_prior,
        candidates,
    )

    def finish(z: Array, prior: Array, found: Candidates, best: Weighed) -> tuple:
        gate = whiten(grids, tables, deviation, prior, best)
        fit = fit_bands(gate.powers, gate.response, gate.prior, jnp.zeros(N_UNKNOWNS, prior.dtype))
        log_empty = model.log_empty(*model.rescaled(model.square(z).sum(), tables.recorded.sum()))
        result = model.conclude(
            grids, fit, gate.reference, found.velocity, best.log_weights, found.log_prior, log_empty
        )
        # For weak echoes the sum over the tables is truer than Laplace's approximation.
        return result._replace(log_odds=logsumexp(best.log_weights) - log_empty), gate.residual

    return jax.vmap(finish)(samples, power_prior, candidates, weighed)


def weigh(
    grids: Grids,
    tables: Tables,
    n_exact: int,
    samples: Complex[Array, " pulse"],
    power_prior: Float[Array, " 2"],
    candidates: Candidates,
) -> Weighed:
    """Sum the exact likelihood over Gaussian spectra, for the first `n_exact` candidates."""
    still = samples * model.signals(grids, -candidates.velocity[:n_exact])
    vectors = tables.vectors.reshape(samples.size, -1)

    def project(part: Array) -> Array:
        return (part @ vectors).reshape(n_exact, -1, samples.size)

    real, imag = project(still.real), project(still.imag)
    squares = jnp.einsum("kwn,wns->kws", real**2 + imag**2, tables.gains)
    fitted, log_scale = model.rescaled(squares, tables.recorded.sum())

    snr_step = SNR_STEP * np.log(10).item() / 10
    log_prior = (
        model.log_width_prior(grids, tables.widths)
        + jnp.log(jnp.gradient(jnp.log(tables.widths)) * snr_step)
    )[:, None] + model.log_alias_share(grids, tables.velocity_sd)
    spread = jnp.hypot(power_prior[1], snr_step / 2)
    joint = fitted + (log_prior - tables.log_det)
    joint += model.log_normal(np.log(SNRS) + log_scale, power_prior[0], spread)
    joint = joint.reshape(n_exact, -1)

    exact, best = logsumexp(joint, axis=1), jax.vmap(first_max)(joint)
    aliases, (width, snr) = np.arange(n_exact), jnp.divmod(best, SNRS.size)
    real, imag = real[aliases, width], imag[aliases, width]
    if n_exact > 1:
        # The search misses each alias's best velocity by a little; one Newton step makes it up.
        turned = still * grids.rate
        turning = imag * project(turned.real)[aliases, width]
        turning -= real * project(turned.imag)[aliases, width]
        slope = 2 * (turning * tables.gains[width, :, snr]).sum(axis=1)
        slope *= jnp.exp(-log_scale[aliases, width, snr])
        variance, reach = tables.velocity_sd[width, snr] ** 2, _STEP * tables.widths[width]
        step = jnp.clip(slope * variance, -reach, reach)
        exact += step * (slope - 0.5 * step / variance)
    log_weights = jnp.concatenate([exact, exact[0] + candidates.handicap[n_exact:]])
    log_weights += candidates.log_prior
    alias = jnp.argmax(log_weights[:n_exact])
    coarse = jnp.minimum((snr[alias] + 1) // COARSE, tables.band_means.shape[1] - 1)
    modes = jax.lax.complex(real[alias], imag[alias])
    return Weighed(log_weights, candidates.velocity[alias], width[alias], coarse, modes)


def whiten(
    grids: Grids, tables: Tables, deviation: Array, power_prior: Array, best: Weighed
) -> Whitened:
    """Band powers and residuals under the best Gaussian spectrum."""
    at = best.width, best.snr
    filtered = best.modes * tables.gains[best.width, :, best.snr * COARSE]
    square = (best.modes.conj() * filtered).real.sum()
    fitted, log_scale = model.rescaled(square, tables.recorded.sum())
    scale = jnp.exp(log_scale)

    # A product with every width's table at once is cheaper than fetching one for each gate.
    chosen = jnp.arange(tables.widths.size)[:, None] == best.width
    parts = jnp.stack([filtered.real, filtered.imag])[:, None] * chosen
    u = jax.lax.complex(*jnp.einsum("cwn,pwn->cp", parts, tables.vectors))
    lines = periodogram(grids, tables.fourier, u) / scale
    bands = (lines @ tables.band_weights).reshape(tables.widths.size, -1)[best.width]
    powers = jnp.concatenate([bands, jnp.full(2, square / scale)]) / tables.band_means[at]

    u *= model.signals(grids, best.velocity)
    at_rest = model.square(grids.carriers @ u)
    line = jnp.round((-best.velocity - grids.lines[0]) / (grids.lines[1] - grids.lines[0]))
    error = u * jax.lax.rsqrt(jnp.maximum(tables.precision[at], 1e-12))
    snr = jnp.asarray(SNRS[::COARSE])[best.snr]
    reference = Reference(
        power=scale * snr,
        velocity=best.velocity,
        width=tables.widths[best.width],
        clutter=jnp.zeros_like(scale),
        background=scale,
        log_likelihood=fitted - tables.log_det[best.width, best.snr * COARSE],
        still=at_rest.sum() / scale / tables.line_means[(*at, line.astype(int))],
    )
    background_sd = jnp.where(log_scale > 0, model.UNKNOWN_BACKGROUND, model.KNOWN_BACKGROUND)
    return Whitened(
        reference=reference,
        powers=powers,
        response=jax.tree.map(lambda table: table[at], tables.response),
        prior=model.band_prior(grids, reference, snr, power_prior, (0.0, background_sd), deviation),
        residual=Residual(error * jax.lax.rsqrt(scale), model.square(error)),
    )
