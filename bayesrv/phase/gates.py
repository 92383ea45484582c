"""Which gates hold the phase of weather, and how noisy it is.

The variance of a measured phase is proportional to (1 - rho^2) / rho^2. The factor depends on the
dwell and the spectrum width, which archives do not give. It comes from second differences of the
phase, ``phase[i - 1] - 2 phase[i] + phase[i + 1]``, which a steady KDP leaves at zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from bayesrv.phase.windows import Gates, held, one_sided_sums, shifted, window_sums, wrapped

LEAST_RHOHV = 0.7
"""Of a gate of weather. Melting hail stays above it."""
_LEAST_MEAN_RHOHV = 0.8
_LEAST_COHERENCE = 0.7
"""Of the phase between neighbours. Weather with 30 degrees of noise has 0.76, and noise has 0."""
_COHERENCE_GATES, _NOISE_GATES = 4.0, 12.0
_USUAL_NOISE, _LEAST_NOISE = 3.0, 0.3
"""Degrees: what a ray with too few gates is given, and what no radar is trusted to beat."""
_CLIP = 9.0
"""A squared difference counts as at most this many variances, so that outliers weigh little."""


def looks_like_weather(phase: Gates, rhohv: Gates, period: ArrayLike) -> Bool[Array, "gate ray"]:
    """Gates whose RhoHV, if known, is high, and whose phase is steady on one side at least."""
    known = jnp.isfinite(rhohv)
    total, count = window_sums(2.0, jnp.where(known, rhohv, 0), 1.0 * known)
    correlated = ~known | (rhohv >= LEAST_RHOHV) & (total >= _LEAST_MEAN_RHOHV * count)
    phase = jnp.where(correlated, phase, jnp.nan)
    agreement = jnp.cos(2 * jnp.pi / period * (phase - shifted(held(phase), 1)))
    paired = jnp.isfinite(agreement)
    sides = one_sided_sums(jnp.stack([jnp.nan_to_num(agreement), paired], 1), _COHERENCE_GATES)
    # Half a pair that disagrees is added, so that a speckle of two gates does not pass by chance.
    steady = [side[:, 0] > _LEAST_COHERENCE * (side[:, 1] + 0.5) for side in sides]
    return jnp.isfinite(phase) & (steady[0] | steady[1])


def noise_variance(phase: Gates, rhohv: Gates, period: ArrayLike) -> Gates:
    """The variance of each gate's phase, were the noise independent between gates."""
    used = jnp.isfinite(phase)
    # The offset stands for the rounding of RhoHV, which often reads 1.
    own = jnp.nan_to_num(1 / jnp.clip(rhohv, LEAST_RHOHV, 1) ** 2 - 1, nan=0.03) + 0.015
    total, count = window_sums(2.0, own * used, 1.0 * used)
    shape = (own + (total + 1e-3 * own) / (count + 1e-3)) / 2
    expected = (shifted(shape, 1) + 4 * shape + shifted(shape, -1)) / 6
    squares = _second_difference(phase, 1, period) ** 2 / 6 / expected
    present, squares = 1.0 * jnp.isfinite(squares), jnp.nan_to_num(squares)
    usual = _USUAL_NOISE**2 / shape.mean(0)
    of_ray = usual
    for _ in range(3):
        of_ray = (jnp.minimum(squares, _CLIP * of_ray).sum(0) + usual) / (present.sum(0) + 1)
    factor = jnp.broadcast_to(of_ray, phase.shape)
    for _ in range(3):
        total, count = window_sums(_NOISE_GATES, jnp.minimum(squares, _CLIP * factor), present)
        factor = (total + 4 * of_ray) / (count + 4)
    return jnp.maximum(factor * shape, _LEAST_NOISE**2)


def correlation_factor(
    phase: Gates, period: ArrayLike
) -> tuple[Float[Array, " ray"], Float[Array, " ray"]]:
    """What a correlation between neighbouring gates does to the noise of each ray.

    Returns the true variance over the one that `noise_variance` sees, and the variance of a long
    mean over the one that independent gates would give. The correlation is taken to be r between
    neighbours and r^4 at two gates, as a Gaussian range weighting makes it. Second differences
    over one gate then have 1 - 4r/3 + r^4/3 of the variance of those over three.
    """
    near, far = (_second_difference(phase, lag, period) ** 2 for lag in (1, 3))
    both = jnp.isfinite(near + far)
    near, far = jnp.where(both, near, 0), jnp.where(both, far, 0)
    total, count = window_sums(_NOISE_GATES, near + far, 2.0 * both)
    scale = (total + _LEAST_NOISE**2) / (count + 1e-3)
    # Twenty gates without correlation are added, so that a short ray stays near none.
    seen, whole = (jnp.minimum(x / scale, _CLIP).sum(0) + 20 for x in (near, far))
    share = jnp.clip(seen / whole, 0.1, 1)
    correlation = jnp.zeros_like(share)
    for _ in range(4):
        correlation = 0.75 * (1 - share) + correlation**4 / 4
    return 1 / share, 1 + 2 * correlation + 2 * correlation**4


def _second_difference(phase: Gates, lag: int, period: ArrayLike) -> Gates:
    return wrapped(shifted(phase, lag) - 2 * phase + shifted(phase, -lag), period)
