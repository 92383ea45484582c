"""What is believed of a gate before its samples are seen."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from bayesrv.moments.gate import AnyArray

NEPER = float(np.log(10) / 10)
"""Natural log units in a decibel of power."""
ANY_POWER = (0.0, 25 * NEPER)
"""Centre and SD of the log SNR where nothing is known of it."""
FEWEST_PULSES = 4
_PROFILE_FAILS = 0.02
"""Chance that a profile says nothing of a gate, as where a cell has moved in since."""
LEAST_POWER = 0.3
"""SNR that a first guess gives even an empty gate, so that it stays open to an echo."""
NO_ECHO = -1.0
"""Log Bayes factor of an echo under which a gate is left empty."""
LOUD = 3.0
"""SNR of a reference that noise alone does not give."""
RULED_OUT = 0.01
"""Probability under which power that is surely there is not reported as weather."""
NEGLIGIBLE = 12.0
"""Nats behind the best at which a hypothesis is not worth weighing exactly."""
IN_THE_RUNNING = 0.05
"""Probability from which a rival hypothesis would bear on a 90% interval."""
VERY_WIDE = 0.4
"""A spectrum wider than this share of the widest may be a mixture of echoes."""
WIDTH_SPREAD = 1.2
"""SD of the log of the width."""
_UNUSUAL, _UNUSUAL_REACH = 4.0, 0.2
"""Nats by which the prior has fallen when a speed is over the usual by this share."""
_HIGHEST_FLOOR, _FLOOR_TAIL = 40.0, 4.0
"""dB over the stated noise past which a floor is unusual, and more dB for each nat against it."""


class Priors(NamedTuple):
    """As in the model file's section of that name, in SI units. None follows from the schedule."""

    max_velocity: float | None = None
    max_width: float | None = None
    shape: str = "free"
    clutter_width: float | None = None
    """None to model no clutter."""
    phase_noise: float = 0.0
    usual_velocity: float = 48.0
    typical_width: float | None = None
    echo_probability: float = 0.5
    floor_probability: float = 0.05
    clutter_probability: float = 0.125
    clutter_skirt: float = 0.7
    floor_span: float = _HIGHEST_FLOOR
    """dB over the stated noise within which a floor lies. No model file sets it."""


def least_log_odds(loud: AnyArray) -> AnyArray:
    """Of an echo that is reported. A `loud` one is in doubt only as being flat as a floor."""
    return NO_ECHO + loud * (float(np.log(RULED_OUT)) - NO_ECHO)


def log_power_prior(log_snr: AnyArray, centre: AnyArray | float, sd: AnyArray | float) -> AnyArray:
    """A hyperbolic law, whose long tails let the samples overrule it. Works on NumPy arrays too."""
    scale = sd / 1.643
    score = (log_snr - centre) / scale
    library = score.__array_namespace__()
    return -library.sqrt(1 + score**2) - library.log(1.204 * scale)


def without_profile(power_prior: AnyArray) -> AnyArray:
    """The centres and SDs (..., 2), with `ANY_POWER` in place of any that a profile has set."""
    usual = np.array(ANY_POWER, np.float32)
    return power_prior.__array_namespace__().where(
        power_prior[..., 1:] < usual[1], usual, power_prior
    )


def profile_ratio(
    log_snr: AnyArray, informed: AnyArray, vague: AnyArray | tuple[float, float]
) -> AnyArray:
    """The prior under a profile, over the prior without it; each is a centre and an SD."""
    log_ratio = log_power_prior(log_snr, *informed) - log_power_prior(log_snr, *vague)
    return _PROFILE_FAILS + (1 - _PROFILE_FAILS) * log_ratio.__array_namespace__().exp(log_ratio)


def log_width_prior(widths: np.ndarray, typical: float) -> np.ndarray:
    """Log-normal mass of each of `widths`, of which the first stands for all narrower ones."""
    from scipy.special import ndtr

    logs = np.log(widths / typical) / WIDTH_SPREAD
    edges = np.concatenate([[-np.inf], (logs[1:] + logs[:-1]) / 2, logs[-1:]])
    mass = np.diff(ndtr(edges))
    return np.log(np.maximum(mass / mass.sum(), 1e-9))


def log_velocity_prior(velocity: AnyArray, sd: AnyArray, usual: AnyArray, limit: AnyArray) -> Array:
    """Relative to a flat prior up to the `usual` speed, for a velocity known to within `sd`."""
    speed = jnp.abs(velocity)
    unusual = _UNUSUAL * jnp.clip((speed / usual - 1) / _UNUSUAL_REACH, 0, 1) * (limit > usual)
    inside = log_ndtr(jnp.maximum((limit - speed) / sd, -8))
    # The slight slope puts the slowest of equal aliases first.
    return inside - unusual - 0.02 * speed / usual


def rescaled(energy: AnyArray, count: AnyArray, log_floor_prior: AnyArray) -> tuple[Array, Array]:
    """``-z^H C^-1 z``, or its better with C scaled up by a white floor; and that log scale."""
    xp = energy.__array_namespace__()
    log_scale = xp.log(xp.maximum(energy / count, 1))
    unusual = xp.maximum(log_scale / NEPER - _HIGHEST_FLOOR, 0) / _FLOOR_TAIL
    freed = log_floor_prior - unusual - count * (1 + log_scale)
    return xp.maximum(freed, -energy), xp.where(freed > -energy, log_scale, 0)


def log_floor_prior(priors: Priors, count: float) -> float:
    """Prior mass of the floors that `count` samples cannot tell apart, of all in their span."""
    return float(
        np.log(
            priors.floor_probability
            * min(np.sqrt(2 * np.pi / count) / (priors.floor_span * NEPER), 1)
        )
    )
