"""One step of a fit: the tables weigh every Gaussian spectrum against the equivalent samples.

    p(P, w | z) ~ p(P) p(w) exp(-sum_m [|y_m|^2 / (1 + P l_m(w)) + k_m log(1 + P l_m(w))])

with y the samples in the eigenvectors of the width w, l their eigenvalues, and k the share of each
that is kept. The best spectrum is the next reference. In white noise this is exact, and one step is
enough. Over any other background, the slope of the exact likelihood vanishes at the fixed point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from bayesrv.moments.gate import AnyArray, lanes
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.likelihood import Weighed, every_other_width, noise_left, weigh
from bayesrv.moments.gate.priors import rescaled, without_profile
from bayesrv.moments.gate.results import Residual, State
from bayesrv.moments.gate.solve import Equivalent
from bayesrv.moments.gate.stages import stage
from bayesrv.moments.gate.summary import Summary, summarise
from bayesrv.moments.gate.tables import Tables

IMPURE = 1e5
"""Clutter whose floor passes the noise at 0.2 degrees of phase noise, as klystrons have."""


class Glance(NamedTuple):
    """The tables' verdict on samples in white noise, at one velocity."""

    log_evidence: Float[AnyArray, "*gate"]
    width: Float[AnyArray, "*gate"]
    floor: Float[AnyArray, "*gate"]


class Step(NamedTuple):
    """What the gates show under one reference."""

    state: State
    """The best spectrum, moved off the tables' grid towards the top of the likelihood."""
    origin: Float[AnyArray, " gate"]
    """The reference's velocity, from which the summary measures."""
    summary: Summary
    log_level: Float[AnyArray, " gate"]
    """Of the background that the summary takes for its unit of power."""
    log_echo: Float[AnyArray, " gate"]
    """Evidence for an echo at that velocity."""
    log_empty: Float[AnyArray, " gate"]
    at_rest: Float[AnyArray, " gate"]
    """Whitened power at zero velocity; exponential with mean 1 unless there is clutter."""
    residual: Residual


@stage("grids", "tables")
def glance(
    grids: Grids,
    tables: Tables,
    samples: Complex[Array, "gate pulse"],
    power_prior: Float[Array, "gate 2"],
    clutter: Float[Array, " gate"],
    velocity: Float[Array, " gate"],
    coarse: bool,
) -> Glance:
    """With every other width if `coarse`. `clutter` is what has been taken out of the samples."""
    tables = _with_floor_under(clutter, every_other_width(tables) if coarse else tables)
    weighed = weigh(tables, at_rest(grids, lanes.to_parts(samples), velocity), power_prior.T)
    return Glance(weighed.log_evidence, tables.widths[weighed.width], jnp.expm1(weighed.log_floor))


@stage("grids", "tables")
def step(
    grids: Grids,
    tables: Tables,
    given: Equivalent,
    tilt: Float[Array, " gate"],
    reference: State,
    power_prior: Float[Array, "gate 2"],
) -> Step:
    """`tilt` is the slope of ``log det C`` with the velocity, or NaN if it was not measured."""
    still, kept = at_rest(grids, lanes.to_parts(given.samples), reference.velocity), given.kept.T
    # The regression knows nothing of profiles, so the summary must not either.
    vague, informed = (
        jnp.asarray(prior).T.at[0].add(-jnp.log(given.level))
        for prior in (without_profile(power_prior), power_prior)
    )
    weighed = weigh(_with_floor_under(reference.clutter, tables), still, vague, kept, informed)
    left, _ = noise_left(tables, weighed)
    summary = summarise(grids, tables, weighed, still, left, kept, given.skews.T, tilt)

    (grow, shift, widen), floor = summary.steps, jnp.exp(weighed.log_floor)
    more_evidence, more_power, more_width = weighed.from_profile
    state = reference._replace(
        power=given.level * floor * weighed.ratio * jnp.exp(grow.clip(-0.5, 0.5) + more_power),
        velocity=reference.velocity + shift,
        width=tables.widths[weighed.width] * jnp.exp(widen.clip(-0.2, 0.2) + more_width),
        floor=given.level * (floor - 1),
    )
    return Step(
        state,
        reference.velocity,
        lanes.gates_first(summary),
        jnp.log(given.level),
        weighed.log_evidence + more_evidence,
        rescaled(lanes.power_of(still).sum(axis=0), kept.sum(axis=0), tables.log_floor_prior)[0],
        *_unexplained(grids, tables, weighed, left, reference.velocity),
    )


def at_rest(grids: Grids, parts: Float[AnyArray, "pulse 2 gate"], velocity: AnyArray) -> Array:
    """Samples with each gate's `velocity` taken out."""
    return lanes.turned(parts, -grids.rate[:, None] * velocity)


def _with_floor_under(clutter: AnyArray, tables: Tables) -> Tables:
    """A transmitter whose phase noise is not stated may well leave a floor under strong clutter."""
    usual = tables.log_floor_prior
    likely = jnp.where(clutter > IMPURE, jnp.maximum(usual, -1), usual)
    return tables._replace(log_floor_prior=likely)


def _unexplained(
    grids: Grids, tables: Tables, weighed: Weighed, left: AnyArray, velocity: AnyArray
) -> tuple[Array, Residual]:
    """The whitened power at rest, and the residual, of what the filter has `left` at rest."""
    at, scale = (weighed.width, weighed.snr), jnp.exp(-weighed.log_floor)
    left = at_rest(grids, left, -velocity)
    error = lanes.from_parts(left) * jax.lax.rsqrt(jnp.maximum(tables.precision[at], 1e-12))
    place = jnp.minimum(jnp.abs(velocity) / tables.offset_step, tables.log_lines.shape[-1] - 1.001)
    below, above = (tables.log_lines[(*at, place.astype(jnp.int32) + k)] for k in (0, 1))
    power = (
        lanes.power_of(left.sum(axis=0)) * scale * jnp.exp((below - above) * (place % 1) - below)
    )
    return power, Residual(error * jnp.sqrt(scale)[:, None], lanes.square(error))
