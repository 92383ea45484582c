"""Ground clutter as it is measured: a steady line, a core and a skirt, all at rest.

Every such spectrum lies within a few slow modes of the samples, so its form and power are fitted
to those alone, from shared tables.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Complex, Float, Int

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.grids import Grids, correlation, make_grids, rates
from bayesrv.moments.gate.lanes import (
    first_max,
    from_parts,
    one_hot,
    power_of,
    single,
    square,
    to_parts,
)
from bayesrv.moments.gate.priors import LEAST_POWER, NEPER, Priors
from bayesrv.moments.gate.results import State, first_state
from bayesrv.moments.gate.stages import stage
from bayesrv.radar.schedule import Schedule

_SPREADS = ((0.4, 0.0), (1.0, 0.0), (1.6, 0.0), (0.4, 1e-3), (1.0, 1e-3), (1.0, 0.02))
FORMS = np.array([(0, 0, 0), *((*spread, steady) for steady in (0, 300) for spread in _SPREADS)])
"""The equally likely spectra: the core's width over the stated one, and the powers of the skirt and
of a steady line over the core's. The first is a line alone."""
_WEAKEST, _STRONGEST, _STEP = 0.0, 90.0, 4.0
"""dB over the noise, between which the clutter's prior is flat, and the step of its grid."""
_RATIOS = single(10 ** (np.arange(-4, _STRONGEST + _STEP, _STEP) / 10))
_NEARBY = single(10 ** (_STEP * np.arange(-4, 3) / 10))


class Ground(NamedTuple):
    """The clutter's spectra, for gates with the same recorded pulses. A pytree of arrays."""

    basis: AnyArray
    """(slow, pulse) orthonormal, and spanning them all."""
    rotations: AnyArray
    """(form, mode, slow) to the eigenvectors of each."""
    values: AnyArray
    """(form, mode) their eigenvalues, at unit power."""
    roots: AnyArray
    """(form, mode, pulse) with ``roots.T @ roots`` the correlation."""
    skirted: AnyArray
    """(form,) 1 or 0."""
    leak: AnyArray
    """(slow, trial) the power that a line of unit power puts into each slow mode."""


class Clutter(NamedTuple):
    """The best form and power for each gate."""

    power: Float[AnyArray, " gate"]
    form: Int[AnyArray, " gate"]
    log_occam: Float[AnyArray, " gate"]
    """What the evidence over all forms and powers lacks of the best likelihood."""


class Start(NamedTuple):
    """Where to start the fit of each gate under clutter."""

    state: State
    gain: Float[AnyArray, " gate"]
    """Nats that the clutter seems to gain, under weather that is flat across it."""
    log_occam: Float[AnyArray, " gate"]


def reach(priors: Priors) -> float:
    """m/s: the width of the skirt, which the antenna's sweep widens as it does the core."""
    return float(np.hypot(FORMS[:, 0].max() * (priors.clutter_width or 0), priors.clutter_skirt))


@lru_cache(maxsize=32)
def make_ground(schedule: Schedule, recorded: tuple[bool, ...], priors: Priors) -> Ground:
    """The spectra that `priors` allow."""
    assert priors.clutter_width is not None
    grids, mask, rate = make_grids(schedule, priors), np.array(recorded), rates(schedule)
    width, widest = priors.clutter_width, reach(priors)
    forms = [
        (correlation(rate, spread * width) + skirt * correlation(rate, widest) + steady)
        / (1 + skirt + steady)
        for spread, skirt, steady in FORMS
    ]
    matrices = np.array(forms) * grids.together
    # The count of modes sets the shape of the compiled code, so the gaps must not change it.
    seen = np.linalg.eigvalsh(matrices.mean(axis=0)) > 10 ** (-0.1 * (_STRONGEST - 10))
    count = min(4 * -(-int(seen.sum()) // 4), mask.size)
    basis = np.zeros((count, mask.size))
    slow = np.linalg.eigh(matrices.mean(axis=0)[mask][:, mask]).eigenvectors.T[::-1][:count]
    basis[: len(slow), mask] = slow
    values, vectors = np.linalg.eigh(basis @ matrices @ basis.T)
    values = np.maximum(values, 0)
    offsets = np.array([-1, 0, 1]) * (grids.velocity[1] - grids.velocity[0]) / 3
    lines = np.exp(1j * rate[:, None] * (grids.velocity + offsets[:, None, None]))
    ground = Ground(
        basis=basis,
        rotations=vectors.mT,
        values=values,
        roots=np.sqrt(values)[..., None] * (vectors.mT @ basis),
        skirted=FORMS[:, 1] > 0,
        leak=square(basis @ lines).mean(axis=0),
    )
    return jax.tree.map(single, ground)


def _guess(
    ground: Ground, parts: Float[Array, "pulse 2 gate"], skirts: AnyArray
) -> tuple[Clutter, Array, Array]:
    """Clutter under weather that is flat across it, the nats that it gains, and that level."""
    energies, count = _energies(ground, parts), jnp.round((ground.basis**2).sum())
    variances = 1 + _RATIOS[:, None] * ground.values[:, None]

    def fitted(energy: Array) -> tuple[Array, Array]:
        level = jnp.maximum(energy / count, 1)
        return -energy / level - count * jnp.log(level), level

    likelihood, level = fitted((1 / variances) @ energies)
    likelihood -= jnp.log(variances).sum(axis=2)[..., None]
    likelihood = jnp.where((ground.skirted[:, None, None] == 0) | skirts, likelihood, -jnp.inf)
    clutter, best = _best(likelihood, level * _RATIOS[:, None])
    gain = likelihood[best] + clutter.log_occam - fitted(energies[0].sum(axis=0))[0]
    return clutter, gain, level[best]


@stage("grids", "ground")
def refit(
    grids: Grids, ground: Ground, samples: Complex[Array, "gate pulse"], state: State, white: Array
) -> Clutter:
    """Clutter near that of `state`, given its echo and `white` power."""
    parts = to_parts(samples)
    step = grids.velocity[1] - grids.velocity[0]
    width = jnp.hypot(state.width, step / 3)
    spectrum = jnp.exp(-0.5 * ((grids.velocity[:, None] - state.velocity) / width) ** 2)
    spectrum = jnp.where(spectrum > 1e-12, spectrum, 0)
    weather = ground.leak @ spectrum * (state.power * step / (width * (2 * np.pi) ** 0.5))
    power = jnp.maximum(state.clutter, 1) * _NEARBY[:, None]
    variances = (ground.rotations**2 @ weather + white)[:, :, None]
    variances += ground.values[..., None, None] * power
    terms = _energies(ground, parts)[:, :, None] / variances + jnp.log(variances)
    return _best(-terms.sum(axis=1), jnp.broadcast_to(power, terms[:, 0].shape))[0]


@stage("ground")
def start(ground: Ground, samples: Complex[Array, "gate pulse"], skirts: Array) -> Start:
    """Among all forms of clutter where `skirts`, and elsewhere among those without a skirt."""
    parts = to_parts(samples)
    clutter, gain, level = _guess(ground, parts, skirts)
    state = first_state(level)._replace(clutter=clutter.power, form=clutter.form)
    rest, lost = _notched(ground, parts, state, level)
    count = (ground.basis != 0).any(axis=0).sum(dtype=jnp.float32)
    power = power_of(rest).sum(axis=0) / jnp.maximum(count - lost, 1) - 1
    return Start(state._replace(power=jnp.maximum(power, LEAST_POWER)), gain, clutter.log_occam)


@stage("ground")
def notch(
    ground: Ground, samples: Complex[Array, "gate pulse"], state: State, level: Array
) -> tuple[Complex[Array, "gate pulse"], Float[Array, " gate"]]:
    """The samples less the clutter's posterior mean, and how many modes that takes.

    All else is taken as white at `level`.
    """
    rest, lost = _notched(ground, to_parts(samples), state, level)
    return from_parts(rest), lost


def _notched(
    ground: Ground, parts: Float[Array, "pulse 2 gate"], state: State, level: Array
) -> tuple[Float[Array, "pulse 2 gate"], Float[Array, " gate"]]:
    signal = ground.values[..., None] * state.clutter
    gain = signal / (signal + level) * one_hot(state.form, len(signal))[:, None]
    modes = jnp.tensordot(ground.rotations, jnp.tensordot(ground.basis, parts, 1), 1)
    slow = jnp.tensordot(ground.rotations, modes * gain[:, :, None], ((0, 1), (0, 1)))
    return parts - jnp.tensordot(ground.basis.T, slow, 1), gain.sum(axis=(0, 1))


def _energies(ground: Ground, parts: Array) -> Float[Array, "form mode gate"]:
    return power_of(jnp.tensordot(ground.rotations, jnp.tensordot(ground.basis, parts, 1), 1))


def _best(likelihood: Float[Array, "form step gate"], power: Array) -> tuple[Clutter, tuple]:
    n_forms, n_steps, n_gates = likelihood.shape
    allowed = jnp.where(power >= np.exp(NEPER * _WEAKEST - 0.01), likelihood, -jnp.inf)
    allowed = allowed.reshape(-1, n_gates)
    best = *jnp.divmod(first_max(allowed), n_steps), np.arange(n_gates)
    cell = float(np.log(_STEP / (_STRONGEST - _WEAKEST) / n_forms))
    return Clutter(power[best], best[0], logsumexp(allowed, 0) - likelihood[best] + cell), best
