"""The exact likelihood of every tabled Gaussian spectrum, for samples brought to rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.lanes import apart, first_max, one_hot, power_of, when
from bayesrv.moments.gate.priors import log_power_prior, profile_ratio, rescaled
from bayesrv.moments.gate.tables import LOG_SNRS, Tables


class Weighed(NamedTuple):
    """The posterior over width and SNR at one velocity, and its best cell."""

    log_evidence: Float[Array, " gate"]
    width: Int[Array, " gate"]
    snr: Int[Array, " gate"]
    """Index of the echo's power over the floor."""
    log_floor: Float[Array, " gate"]
    """Of the white power over what was stated."""
    posterior: Float[Array, "4 gate"]
    """Means of the log power and log width, then their variances."""
    modes: Float[Array, "mode 2 gate"]
    """The samples in the eigenvectors of the best width."""
    from_profile: Float[Array, "3 gate"]
    """What a profile adds to the log evidence, and to the means of the log power and log width."""

    @property
    def ratio(self) -> Float[Array, " gate"]:
        """The echo's power over the floor."""
        return jnp.asarray(np.exp(LOG_SNRS))[self.snr]


def every_other_width(tables: Tables) -> Tables:
    """Tables that `weigh` takes in half the time, to compare aliases with."""
    names = "widths", "vectors", "gains", "log_variances", "log_det", "log_prior"
    halved = tables._replace(**{name: getattr(tables, name)[::2] for name in names})
    return halved._replace(
        modes=tables.modes._replace(values=tables.modes.values[:, ::2]),
        log_prior=halved.log_prior + np.float32(np.log(2)),
    )


def weigh(
    tables: Tables,
    still: Float[AnyArray, "pulse 2 gate"],
    power_prior: Float[AnyArray, "2 gate"],
    kept: Float[AnyArray, "mode gate"] | None = None,
    profile: Float[AnyArray, "2 gate"] | None = None,
) -> Weighed:
    """Sum over the tables. `kept` is the share of each mode that a filter has left in `still`.

    `profile` is a second prior on the power, which bears on `Weighed.from_profile` alone.
    """
    n_gates = still.shape[-1]
    modes = jnp.tensordot(tables.vectors, still, 1)
    energies = tables.gains @ power_of(modes)
    if kept is None:
        log_det, count = tables.log_det[..., None], tables.real.sum()
    else:
        log_det, count = tables.log_variances @ kept, jnp.maximum(kept.sum(axis=0), 1)

    def cells(energies: Array, log_det: Array) -> tuple[Array, Array]:
        fitted, log_floor = rescaled(energies, count, tables.log_floor_prior)
        log_power = LOG_SNRS[:, None] + log_floor
        prior = log_power_prior(log_power, *power_prior) + tables.log_prior[..., None]
        return (fitted - log_det + prior).reshape(-1, n_gates), log_power.reshape(-1, n_gates)

    joint, log_power = apart(cells, energies, log_det)
    top, best = joint.max(axis=0), first_max(joint)
    weight = apart(lambda joint, top: jnp.exp(jnp.maximum(joint - top, -30)), joint, top)
    total = weight.sum(axis=0)
    log_width = jnp.repeat(jnp.log(tables.widths), LOG_SNRS.size)[:, None]
    means = [(weight * x).sum(axis=0) / total for x in (log_power, log_width)]
    spreads = [
        (weight * (x - mean) ** 2).sum(axis=0) / total
        for x, mean in zip((log_power, log_width), means, strict=True)
    ]

    def informed(weight: Array, log_power: Array) -> Array:
        assert profile is not None
        weight = weight * jnp.asarray(profile_ratio(log_power, profile, power_prior))
        mass = weight.sum(axis=0)
        power, width = ((weight * x).sum(axis=0) / mass for x in (log_power, log_width))
        return jnp.stack([jnp.log(mass / total), power - means[0], width - means[1]])

    from_profile = jnp.zeros((3, n_gates), jnp.float32)
    if profile is not None:
        differs = profile[1] != power_prior[1]
        from_profile = jnp.where(differs, when(differs.any(), informed, weight, log_power), 0)
    width, snr = jnp.divmod(best, LOG_SNRS.size)
    return Weighed(
        log_evidence=top + jnp.log(total),
        width=width,
        snr=snr,
        log_floor=log_power[best, np.arange(n_gates)] - jnp.asarray(LOG_SNRS)[snr],
        posterior=jnp.stack(means + spreads),
        modes=by_width(lambda index: modes[index], width, still),
        from_profile=from_profile,
    )


def to_pulses(
    tables: Tables, width: Int[Array, " gate"], modes: Float[Array, "mode 2 gate"]
) -> Float[Array, "pulse 2 gate"]:
    """Samples from their `modes` at each gate's `width`."""
    flat, both = modes.reshape(len(modes), -1), jnp.tile(width, 2)
    return by_width(lambda index: tables.vectors[index].T @ flat, both, flat).reshape(modes.shape)


def by_width(function: Callable[[Array], Array], width: Array, like: AnyArray) -> Array:
    """Each gate's part of ``function(index)``, (..., gate), for the index that is its `width`.

    A product with the table of each width in the block is cheaper than fetching one for each gate.
    """

    def add(so_far: tuple) -> tuple:
        index = jnp.where(width > so_far[0], width, width.max()).min()
        return index, jnp.where(width == index, function(index), so_far[1])

    start = jnp.full((), -1, width.dtype), jnp.zeros_like(like)
    return jax.lax.while_loop(lambda so_far: so_far[0] < width.max(), add, start)[1]


def noise_left(tables: Tables, weighed: Weighed) -> tuple[Array, Array]:
    """The samples less their Wiener estimate of the echo, and each mode's echo over the floor."""
    signal = tables.modes.values @ one_hot(weighed.width, tables.widths.size) * weighed.ratio
    return to_pulses(tables, weighed.width, weighed.modes / (1 + signal)[:, None]), signal
