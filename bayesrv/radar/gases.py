"""Two-way attenuation by oxygen and water vapour, which a reflectivity has to make up for.

Through a standard atmosphere, at a range r in km and an elevation e in degrees, the loss is

    K(wavelength) (0.4 + 3.45 exp(-e / 1.8)) (1 - exp(-r / (27.8 + 154 exp(-e / 2.2))))  dB.

This is Doviak and Zrnic's fit for a radar at sea level, as NCAR's LROSE applies it. K is 1 at
10 cm, 1.2 at 5 cm and 1.5 at 3.3 cm.
"""

import numpy as np

_WAVELENGTHS, _FACTORS = (0.025, 0.033, 0.05, 0.10, 0.15), (1.64, 1.5, 1.2, 1.0, 0.8)
"""Metres, and K at each. The two ends carry on the lines between the three published values."""


def standard_holds(wavelength: float) -> bool:
    """Whether the fit applies: at S, C and X band. At shorter waves humidity decides the loss."""
    return _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[-1]


def standard_attenuation(
    ranges: np.ndarray, elevation: np.ndarray, wavelength: float
) -> np.ndarray:
    """(ray, range) dB, for `ranges` in metres and an `elevation` in degrees for each ray."""
    # Past the zenith a beam comes down again, and one that points down counts as level.
    above = np.maximum(np.degrees(np.arcsin(np.sin(np.radians(elevation)))), 0)[:, None]
    whole_path = 0.4 + 3.45 * np.exp(-above / 1.8)
    scale = 1e3 * (27.8 + 154 * np.exp(-above / 2.2))
    factor = np.interp(wavelength, _WAVELENGTHS, _FACTORS)
    return -factor * whole_path * np.expm1(-np.maximum(ranges, 0) / scale)
