"""What a gate's samples show beside their reference spectrum, in units free of the radar.

The reference, of covariance S, filters the samples:

    E[s s^H | z] = y y^H + S - S C^-1 S,    y = S C^-1 z.

The pulse-pair moments of that posterior signal follow any shape where the echo is strong, and fall
back on the reference where it is weak. The likelihood's own steps are sharper if the shape is
Gaussian. `estimate` chooses between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.features import Contrasts, Offsets, Sizes
from bayesrv.moments.gate.grids import Grids
from bayesrv.moments.gate.lanes import apart, one_hot, power_of
from bayesrv.moments.gate.likelihood import Weighed
from bayesrv.moments.gate.tables import Tables

_DEPTHS = np.array([0.0, 0.7, 2.0, 4.0, 8.0, 14.0], np.float32)
"""Nats under the spectrum's peak around which the whitened power is averaged."""


class Summary(NamedTuple):
    """With the gates on the last axis. Powers are in units of the stated background."""

    centre: Float[AnyArray, "3 gate"]
    """Log power, velocity from the reference's, and width of the posterior signal."""
    scale: Float[AnyArray, "3 gate"]
    """Their errors to first order, the width's being relative."""
    offsets: Float[AnyArray, "offset gate"]
    """m/s by which other estimates of the velocity differ."""
    surplus: Float[AnyArray, " gate"]
    """By which the log of the samples' mean power, less the noise, differs; held within 1."""
    features: Float[AnyArray, "feature gate"]
    """The `Sizes` and then the `Contrasts`."""
    steps: Float[AnyArray, "3 gate"]
    """Towards the top of the likelihood, in log power, velocity and log width."""
    chi_square: Float[AnyArray, " gate"]


def summarise(
    grids: Grids,
    tables: Tables,
    weighed: Weighed,
    still: Float[AnyArray, "pulse 2 gate"],
    left: Float[AnyArray, "pulse 2 gate"],
    kept: Float[AnyArray, "mode gate"],
    skews: Float[AnyArray, "mode gate"] | float = 0.0,
    tilt: Float[AnyArray, " gate"] | float = np.nan,
) -> Summary:
    """Of samples `still`, of which the Wiener filter has `left` the noise.

    `kept` is the share of each mode that is not lost to clutter or other echoes. Where that loss
    lies to one side, `skews` are the means that it gives the whitened products of neighbouring
    modes, times their links. They also give the slope of the log determinant with velocity, unless
    that `tilt` is known.
    """
    hot = one_hot(weighed.width, tables.widths.size)
    values, slopes, steps, levels, links = (table @ hot for table in tables.modes)
    width, ratio, count = tables.widths @ hot, weighed.ratio, tables.real.sum()
    unit = jnp.exp(-0.5 * weighed.log_floor)
    signal = ratio * values
    gain = signal / (1 + signal)
    root = jnp.sqrt(1 + signal)
    modes = weighed.modes * (unit / root)[:, None]
    whitened = power_of(modes)
    unseen = signal * jnp.maximum(1 - kept * gain, 1 / (1 + signal))
    echo, left = apart(lambda z, y: ((z - y) * unit, y * unit), still, left)

    # Lag moments of the posterior signal: of its mean, plus those of its covariance.
    power = (power_of(echo).sum(axis=0) + unseen.sum(axis=0)) / count
    pairs, weight = tables.pairs, tables.weights @ hot
    earlier = echo[pairs.previous]
    level = (weight * (power_of(echo) + power_of(earlier)) / 2 + unseen * levels).sum(axis=0)
    jump = (weight * power_of(echo - earlier) / 2 + unseen * steps).sum(axis=0)
    expected = (values * steps).sum(axis=0) / (values * levels).sum(axis=0)
    turn = (weight * _cross(earlier, echo)).sum(axis=0)
    lag = pairs.lag @ weight / weight.sum(axis=0)
    shift = jnp.arctan2(turn, level - jump) / lag
    decay = (jump * (2 * level - jump) - turn**2) / level**2
    spread = width * jnp.sqrt(_nats(decay) / _nats(expected * (2 - expected)))
    twice = weight * weight[pairs.previous]
    before = earlier[pairs.previous]
    turn = (twice * _cross(before, echo)).sum(axis=0)
    along = (twice * (before * echo).sum(axis=1)).sum(axis=0)
    farther = turn * along / (along**2 + (0.3 * level) ** 2) / (2 * lag)

    # The classic estimates, which filter nothing.
    raw = echo + left
    earlier, paired = raw[pairs.previous], (pairs.lag != 0)[:, None]
    turn, along = ((paired * x).sum(axis=0) for x in (_cross(earlier, raw), (earlier * raw).sum(1)))
    unfiltered = jnp.arctan2(turn, along) * (paired.sum(dtype="f4") / pairs.lag.sum())
    whole = jnp.maximum(power_of(raw).sum(axis=0) / count - unit**2, 0.05 * unit**2)

    # One step of Fisher's scoring, held back by a prior of one nat.
    bases = gain, ratio * slopes / (1 + signal)
    a, b = ((basis * (whitened - kept)).sum(axis=0) for basis in bases)
    aa, ab, bb = ((kept * bases[i] * bases[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1)))
    determinant = (aa + 1) * (bb + 1) - ab**2
    grow, widen = ((bb + 1) * a - ab * b) / determinant, ((aa + 1) * b - ab * a) / determinant
    seen = aa / (gain**2).sum(axis=0)
    bound = tables.velocity_sd[weighed.width, weighed.snr] / jnp.sqrt(jnp.maximum(seen, 0.02))
    fall = root / jnp.roll(root, -1, axis=0)
    tilt = jnp.where(jnp.isnan(tilt), 2 * (skews * (fall - 1 / fall)).sum(axis=0), tilt)
    slope = 2 * grids.rate @ _cross(echo, left) - tilt
    reach = width + grids.resolution
    sharp = reach * jnp.tanh(slope * bound**2 / reach)

    independent = values.sum(axis=0) ** 2 / (values**2).sum(axis=0)
    hidden = unseen.sum(axis=0) / signal.sum(axis=0)
    lost = ((1 - kept) * gain * signal).sum(axis=0) / signal.sum(axis=0)
    scale = jnp.stack(
        [
            jnp.sqrt(1 / independent + 1 / (aa + 1)),
            jnp.sqrt(spread**2 / (2 * independent) + bound**2),
            jnp.sqrt(0.25 / independent + 1 / (bb + 1)),
        ]
    )
    lean = tilt * width**2 * lost / (jnp.abs((1 - kept) * gain).sum(axis=0) + 0.1)

    # At each depth under the peak: the whitened power, and how much more of it lies on one side.
    depth = jnp.log(values[0] / jnp.maximum(values, 1e-12))
    shares = apart(_hats, depth, gain) * tables.real[:, None]
    ratios = ((shares * whitened).sum(axis=1) + 1) / ((shares * kept).sum(axis=1) + 1)
    sided = links * _cross(modes, jnp.roll(modes, -1, axis=0)) - skews
    chance = ((shares[:-2] * links) ** 2).sum(axis=1) / 2 + 0.1 * grids.rate[0] ** 2
    sides = (shares[:-2] * sided).sum(axis=1) * jax.lax.rsqrt(chance)
    offsets = jnp.vstack(
        Offsets(sharp - shift, farther - shift, shift, lean, sides * scale[1], unfiltered - shift)
    )
    odd = jnp.arcsinh(offsets / scale[1])

    log_power, log_width = jnp.log(power), jnp.log(spread)
    surplus = jnp.log(whole) - log_power
    mean_power, mean_width, power_variance, width_variance = weighed.posterior
    sizes = Sizes(
        independent_samples=independent,
        pulses=count + 0 * ratio,
        snr=ratio,
        power_information=aa + 0.1,
        width_information=bb + 0.1,
        velocity_bound_over_width=bound / width,
        width_in_radians_a_pulse=-width * lag,
        noise_modes=(kept * (1 - gain) ** 2).sum(axis=0) + 0.3,
        unseen_share=hidden + 0.01,
        width_over_resolution=width / grids.resolution,
        power_variance=power_variance + 0.003,
        width_variance=width_variance + 0.003,
        whitened_power=ratios,
    )
    contrasts = Contrasts(
        power_over_reference=log_power - jnp.log(ratio),
        width_over_reference=log_width - jnp.log(width),
        tabled_power_over_power=mean_power - weighed.log_floor - log_power,
        tabled_width_over_width=mean_width - log_width,
        power_step=grow,
        width_step=widen,
        lost_share=lost,
        information_kept=seen,
        modes_kept=kept.sum(axis=0) / count,
        log_floor=weighed.log_floor,
        power_width_coupling=ab / jnp.sqrt((aa + 1) * (bb + 1)),
        mean_power_surplus=surplus / scale[0],
        lag_spread=pairs.lag**2 @ weight / weight.sum(axis=0) / lag**2 - 1,
        squared_offsets=odd**2,
        offsets_times_first=odd[0] * odd[1:],
        neighbouring_offsets=odd[4:-1] * odd[5:],
    )
    features = jnp.log(jnp.vstack(sizes)), jnp.arcsinh(jnp.vstack(contrasts))
    return Summary(
        centre=jnp.stack([log_power + weighed.log_floor, shift, spread]),
        scale=scale,
        offsets=offsets,
        surplus=jnp.tanh(surplus),
        features=jnp.concatenate(features),
        steps=jnp.stack([grow, sharp, widen]),
        chi_square=((whitened - kept) ** 2).sum(axis=0) / (kept**2).sum(axis=0),
    )


def _cross(first: Array, second: Array) -> Array:
    """The imaginary part of ``conj(first) * second``."""
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _nats(decay: Array) -> Array:
    """``-log(1 - decay)``, which for a Gaussian spectrum grows as its squared width."""
    return -jnp.log1p(-jnp.clip(decay, 1e-8, 0.995))


def _hats(depth: Array, gain: Array) -> Float[Array, "band mode gate"]:
    """How each mode is shared between the depths, as far as it holds echo, and the noise."""
    rises = jnp.clip((depth - _DEPTHS[:-1, None, None]) / np.diff(_DEPTHS)[:, None, None], 0, 1)
    rises = jnp.concatenate([jnp.ones_like(rises[:1]), rises, jnp.zeros_like(rises[:1])])
    return jax.lax.concatenate([(rises[:-1] - rises[1:]) * gain, (1 - gain)[None]], 0)
