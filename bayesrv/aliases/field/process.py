"""The wind as a Gaussian process in three dimensions. A radar sees the part along its beam.

Between two places whose beams point along the unit vectors a and b, the radial velocities have
the covariance

    (a_h . b_h) (synoptic + layers + mesoscale) + (a . b) convection + a_z b_z fall speed,

where h is the horizontal part and z the vertical one. Each term is a variance times a correlation
that falls with distance. The synoptic term on its own gives the sinusoid of a velocity-azimuth
display (Browning and Wexler, 1968). `dealias` weighs folds with this process, and `wind_profile`
averages it over a disc.

Lengths are in km and velocities in m/s.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

TYPICAL = (16.0, 9.0, 4.0, 1.0)
"""Prior variances of the layers, the mesoscale and convection, and of a cell's own error."""
# The km over which each term of the wind is correlated, along the ground and in height.
_SYNOPTIC, _LAYERS, _MESOSCALE, _CONVECTION = (1500.0, 16.0), (400.0, 1.2), (40.0, 2.5), (12.0, 1.0)
# The synoptic wind aloft is that at the ground plus a shear, which does not depend on it. The shear
# adds up to so many times the ground wind's SD, most of it within so many km.
_ALOFT, _SHEAR_KM = 4.0, 5.0
# Mean and SD of the fall speed. Up to the first height it may be rain's; above the second there
# is only ice, whose updraughts and hail are left to the convective term.
_RAIN_TOPS, _FALL_MEAN, _FALL_SD = (4.0, 6.0), (3.0, 1.3), (2.5, 1.2)


class Places(NamedTuple):
    """Where the radar looks."""

    position: Float[ArrayLike, "n 3"]
    """East, north and up from the radar."""
    direction: Float[ArrayLike, "n 3"]
    """Unit vector along the beam, or its mean over a cell."""


class Terms(NamedTuple):
    """Parts of the covariance between two sets of places. The last three have unit variance."""

    fixed: Float[Array, "n m"]
    """The synoptic wind and the fall speed, whose variances are not fitted."""
    layers: Float[Array, "n m"]
    mesoscale: Float[Array, "n m"]
    convection: Float[Array, "n m"]

    def total(self, layers: ArrayLike, mesoscale: ArrayLike, convection: ArrayLike) -> Array:
        """The covariance, given the three variances."""
        eddies = mesoscale * self.mesoscale + convection * self.convection
        return self.fixed + layers * self.layers + eddies


def fall_speed(height: Any) -> tuple[Any, Any]:
    """Prior mean and SD of the speed at which scatterers fall; for JAX or NumPy arrays."""
    ice = ((height - _RAIN_TOPS[0]) / (_RAIN_TOPS[1] - _RAIN_TOPS[0])).clip(0, 1)
    mean, sd = (low + ice * (high - low) for low, high in (_FALL_MEAN, _FALL_SD))
    return mean, sd


def cell_error(gates: Any) -> Any:
    """Relative variance of the mean over a cell of so many `gates`, whose errors are related."""
    return 0.3 + 4 / gates.clip(1) ** 0.5


def covariance_terms(a: Places, b: Places, synoptic_sd: ArrayLike) -> Terms:
    """`synoptic_sd` is the prior SD of each component of the large-scale wind at the ground."""
    (x, y, z), (east, north, up) = (jnp.asarray(part).T[..., None] for part in a)
    (x2, y2, z2), (east2, north2, up2) = (jnp.asarray(part).T[:, None] for part in b)
    across, height = (x - x2) ** 2 + (y - y2) ** 2, (z - z2) ** 2
    along = east * east2 + north * north2

    def matern(horizontal: float, vertical: float) -> Array:
        distance = jnp.sqrt(3 * (across / horizontal**2 + height / vertical**2))
        return (1 + distance) * jnp.exp(-distance)

    def shear(z: Array) -> Array:
        return _ALOFT * -jnp.expm1(-jnp.maximum(z, 0) / _SHEAR_KM)

    layers = matern(*_LAYERS)
    fixed = jnp.square(synoptic_sd) * (1 + shear(z) * shear(z2)) * along * matern(*_SYNOPTIC)
    fixed += fall_speed(z)[1] * fall_speed(z2)[1] * up * up2 * (1 + layers) / 2
    convection = jnp.exp(-jnp.sqrt(across / _CONVECTION[0] ** 2 + height / _CONVECTION[1] ** 2))
    mesoscale = matern(*_MESOSCALE)
    return Terms(fixed, along * layers, along * mesoscale, (along + up * up2) * convection)
