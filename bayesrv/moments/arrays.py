"""Power, velocity and width of single gates from their I/Q, on any schedule."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bayesrv.arguments import as_array
from bayesrv.compiling import jit, tracing
from bayesrv.errors import BayesrvError
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.background import Coloured, Setup, White
from bayesrv.moments.gate.estimate import estimate
from bayesrv.moments.gate.fit import fit_gates
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER, FEWEST_PULSES, LEAST_POWER, Priors
from bayesrv.moments.gate.results import GateFit, first_state
from bayesrv.moments.gate.stages import choose
from bayesrv.posterior import Posterior, flag, from_covariance, pytree
from bayesrv.radar.schedule import Schedule
from bayesrv.status import Status


@pytree
class Moments(Posterior):
    """Power, velocity and width within the most probable alias.

    Attributes:
        aliases: velocities (m/s) that fit the samples, most probable first; NaN in empty slots.
        alias_probability: that there is an echo, and at that alias. The rest is that of noise.
    """

    aliases: Float[Array, "*batch alias"]
    alias_probability: Float[Array, "*batch alias"]


def invert_moments(
    iq: ArrayLike,
    schedule: Schedule,
    *,
    noise_power: ArrayLike,
    max_velocity: float | None = None,
    max_width: float | None = None,
    shape: str = "free",
) -> Moments:
    """The power-weighted moments of each gate's spectrum, with the posterior of its aliases.

    Each gate is one echo in white noise. For clutter and overlaid echoes use `invert`.

    Args:
        iq: (..., pulse) complex samples, each in its pulse's phase; NaN where not recorded.
        schedule: the pulses. Like the limits and `shape`, it is static under `jit`.
        noise_power: (...) in units of ``|iq|^2``.
        max_velocity: m/s. By default the schedule's unambiguous velocity or 90 m/s, with speeds
            over 48 m/s taken as unlikely.
        max_width: m/s; by default 0.6 of the Nyquist velocity of the shortest interval.
        shape: "free", or "gaussian", which is sharper on Gaussian spectra and wrong on others.
    """
    samples, noise = normalised(iq, schedule, noise_power)
    engine = engine_for(schedule, priors_from(max_velocity, max_width, shape))
    setup, xp = engine.setup(), jnp if tracing(samples) else np
    flat = xp.asarray(samples).reshape(-1, schedule.times.size)
    recorded = xp.isfinite(flat)
    prior = xp.tile(np.array(ANY_POWER, np.float32), (len(flat), 1))
    gates = Gate(xp.where(recorded, flat, 0), recorded.astype(np.float32), prior)
    if len(flat) == 0:
        fit = engine.blank_fit(0)
    else:
        fit = engine.invert(gates).fit if xp is np else _in_a_trace(setup, gates)
    fit = jax.tree.map(lambda a: a.reshape(noise.shape + a.shape[1:]), fit)
    return _moments(fit, noise, (recorded.sum(axis=1) < FEWEST_PULSES).reshape(noise.shape))


def priors_from(max_velocity: float | None, max_width: float | None, shape: str) -> Priors:
    """With plain numbers, since the tables are cached by them."""
    velocity, width = (
        None if limit is None else float(limit) for limit in (max_velocity, max_width)
    )
    return Priors(velocity, width, shape)


def normalised(iq: ArrayLike, schedule: Schedule, noise_power: ArrayLike) -> tuple[Array, Array]:
    """Samples in units of the noise, and the noise power."""
    if not isinstance(schedule, Schedule):
        raise BayesrvError(f"expected a Schedule, got {type(schedule).__name__}")
    samples, noise = as_array("iq", iq, complex), as_array("noise_power", noise_power)
    if samples.shape[-1:] != schedule.times.shape or not np.iscomplexobj(iq):
        raise BayesrvError(
            f"expected complex samples of shape (..., {schedule.times.size}), "
            f"got {getattr(iq, 'dtype', 'a list of')} {samples.shape}"
        )
    if not isinstance(noise, jax.core.Tracer) and ((noise <= 0) | jnp.isinf(noise)).any():
        raise BayesrvError("the noise power must be positive and finite")
    try:
        noise = jnp.broadcast_to(noise, samples.shape[:-1]).astype(jnp.float32)
    except ValueError:
        raise BayesrvError(
            f"expected noise powers of shape {samples.shape[:-1]}, got {noise.shape}"
        ) from None
    return (samples / jnp.sqrt(noise)[..., None]).astype(jnp.complex64), noise


def _in_a_trace(setup: Setup, gates: Gate) -> GateFit:
    """Which gates share their gaps is not known here, so each gate with gaps is factorised."""
    count = gates.recorded.sum(axis=1)
    whole, usable = count == setup.run.n_pulses, count >= FEWEST_PULSES
    start = first_state(jnp.maximum(gates.mean_power - 1, LEAST_POWER))
    with_gaps = Coloured(setup, gates._replace(others=gates.overlay))
    fits = (
        fit_gates(White(setup, gates), start, whole),
        fit_gates(with_gaps, start, usable & ~whole),
    )
    return setup.run(estimate, usable, choose(whole, *fits))


@jit
def _moments(fit: GateFit, noise: Array, empty: Array) -> Moments:
    moments = jnp.asarray(fit.moments)
    blank = jnp.where(empty, jnp.nan, 1)[..., None]
    power = jnp.exp(fit.moments[..., 0]) * noise
    unit = jnp.ones_like(fit.moments).at[..., 0].set(power)
    status = jnp.where(
        empty, Status.NO_DATA.value, fit.status | flag(~jnp.asarray(fit.heard), Status.NO_SIGNAL)
    )
    probability = jnp.exp(fit.log_probability) * jax.nn.sigmoid(fit.log_odds)[..., None]
    return from_covariance(
        Moments,
        moments.at[..., 0].set(1) * blank,
        blank[..., None] * fit.covariance,
        unit=unit,
        chi_square=fit.chi_square * blank[..., 0],
        status=jnp.broadcast_to(status[..., None], unit.shape),
        positive=(True, False, True),
        names=("power", "velocity", "width"),
        aliases=jnp.where(jnp.isfinite(fit.log_probability), fit.velocities, jnp.nan) * blank,
        alias_probability=jnp.where(empty[..., None], 0, probability),
    )
