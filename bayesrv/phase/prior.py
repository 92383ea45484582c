"""What the reflectivity leads one to expect of KDP and of the backscatter phase.

Before it is made nonnegative, KDP is ``mean + slow x + fast w``, where x and w are unit processes
with a long and a short memory. x stands for the calibration of Z and the kind of rain, and w for
what changes within a cell. Each amplitude has a part in proportion to the KDP of average rain, and
a floor that is free of Z. These are only starting values: `fit` rescales them along each ray.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from bayesrv.phase.windows import Gates

RAIN_EXPONENT = 0.085
"""Decades of KDP for each decibel of reflectivity."""
_CEILING = 1.0
"""The RMS KDP of the strongest ice, in degrees a km at 10 cm. A steeper phase in weak echo is
more likely the backscatter of something that is not weather."""


class Prior(NamedTuple):
    """Constants fitted by ``python -m tests.benchmarks.kdp.calibrate``.

    Lengths are in km, and floors in degrees a km at a wavelength of 10 cm.
    """

    slow_share: float = 1.5
    fast_share: float = 0.31
    """Of the KDP of average rain."""
    hail_share: float = 0.6
    """What is added to `fast_share` where the reflectivity may be that of hail."""
    hail_dbz: float = 52.6
    """Past this, more reflectivity brings no more KDP."""
    rain_floor: float = 0.0042
    ice_floor: float = 0.06
    slow_length: float = 13.0
    fast_length: float = 7.5
    backscatter_length: float = 5.2
    backscatter_sd: float = 1.9
    """Degrees, in big drops and hail."""
    backscatter_floor: float = 0.21
    """Degrees, anywhere."""
    backscatter_mixture: float = 12.0
    """Degrees for each unit of 1 - RhoHV: mixed scatterers differ in their phase."""
    window: float = 3.0
    """Over which the data rescale the amplitudes."""
    slow_firmness: float = 0.05
    fast_firmness: float = 0.11
    backscatter_firmness: float = 0.77
    """The starting amplitudes count as this many independent measurements of them."""
    dbz_length: float = 0.25
    """Over which the reflectivity is smoothed."""
    roughness: float = 0.06
    """The share of KDP that changes from gate to gate, which the phase cannot show."""


class Expected(NamedTuple):
    """The prior at each gate: KDP in degrees a km, and the backscatter phase in degrees."""

    mean: Gates
    slow: Gates
    fast: Gates
    backscatter_mean: Gates
    backscatter_sd: Gates
    ceiling: ArrayLike
    """What the data can raise the amplitudes of KDP to in weak echo."""


def rain_kdp(dbz: Any, wavelength: Any) -> Any:
    """The KDP of average rain: a power law through T-matrix values at S, C and X band."""
    return 0.054 / wavelength * 10 ** (RAIN_EXPONENT * (dbz - 45))


def rise_in_rain(dbz: np.ndarray, ranges: np.ndarray, wavelength: float) -> np.ndarray:
    """The two-way phase that average rain adds in each gate, in degrees; 0 without an echo."""
    return 2e-3 * np.gradient(ranges) * np.nan_to_num(rain_kdp(dbz, wavelength))


def expected(
    prior: Prior, dbz: Gates, rhohv: Gates, unknown: Gates, ice: Gates, wavelength: ArrayLike
) -> Expected:
    """The prior, from the unattenuated reflectivity and the probability of ice.

    `unknown` is 1 where there is weather but no reflectivity, so that any rain is possible.
    """
    hail = jax.nn.sigmoid((dbz - prior.hail_dbz) / 2)
    rain = rain_kdp(dbz - 2 * jax.nn.softplus((dbz - prior.hail_dbz) / 2), wavelength)
    floor = prior.rain_floor**2 + ice * prior.ice_floor**2
    floor = floor * (0.1 / wavelength) ** 2 + unknown * rain_kdp(42.0, wavelength) ** 2
    big_drops = jax.nn.sigmoid((dbz - 48) / 4)
    # By T-matrix, rain of 55 dBZ has 6 degrees of backscatter phase at C and X band, and none at S.
    resonance = 6 * jnp.clip((0.09 - wavelength) / 0.04, 0, 1) * (1 - ice)
    return Expected(
        mean=rain * (1 - ice / 2),
        slow=jnp.sqrt((prior.slow_share * rain) ** 2 + floor / 4),
        fast=jnp.sqrt(((prior.fast_share + prior.hail_share * hail) * rain) ** 2 + floor),
        backscatter_mean=resonance * big_drops * (1 - hail / 2),
        backscatter_sd=prior.backscatter_floor
        + prior.backscatter_sd * big_drops
        + prior.backscatter_mixture * (1 - rhohv),
        ceiling=_CEILING * 0.1 / wavelength,
    )
