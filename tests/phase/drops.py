"""Rain as a radar sees it, from T-matrix scattering by single drops.

``python -m tests.phase.drops`` computes the table again. Only that needs the package rustmatrix.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

WAVELENGTHS = {"S": 0.111, "C": 0.0535, "X": 0.0333}
TEMPERATURES = (0, 10, 20)
DIAMETERS = np.arange(0.125, 7, 0.25)
"""Millimetres."""
_TABLE = Path(__file__).with_name("drops.npy")


class Rain(NamedTuple):
    z_h: np.ndarray
    z_v: np.ndarray
    """mm^6 m^-3."""
    backscatter: np.ndarray
    kdp: np.ndarray
    a_h: np.ndarray
    a_v: np.ndarray
    """One way, in dB/km."""


@cache
def _table():
    return np.load(_TABLE)


def rain(band, temperature, water, intercept, shape):
    """A normalised gamma distribution of `water` g/m^3, with N_w = `intercept` and mu = `shape`."""
    # Break-up keeps the mean diameter under 3 mm; more water then means more drops.
    mean = np.clip((256e3 * water / (np.pi * intercept)) ** 0.25, 0.3, 3.0)
    intercept = 256e3 * water / (np.pi * mean**4)
    size = DIAMETERS / mean[..., None]
    norm = 6 / 256 * (4 + shape) ** (4 + shape) / gamma(4 + shape)
    count = 0.25 * intercept[..., None] * norm * size**shape * np.exp(-(4 + shape) * size)
    drops = _table()[list(WAVELENGTHS).index(band), TEMPERATURES.index(temperature)]
    z_h, z_v, real, imaginary, *forward = np.moveaxis(count @ drops, -1, 0)
    return Rain(z_h, z_v, np.degrees(np.arctan2(imaginary, real)), *forward)


def _scatter(wavelength, temperature, diameter):
    from rustmatrix import Scatterer, radar, refractive, tmatrix_aux

    millimetres = round(1e3 * wavelength, 1)
    drop = Scatterer(
        radius=diameter / 2,
        wavelength=millimetres,
        m=getattr(refractive, f"m_w_{temperature}C")[millimetres],
        axis_ratio=1 / tmatrix_aux.dsr_thurai_2007(diameter),
    )
    drop.set_geometry(tmatrix_aux.geom_horiz_back)
    z_h, z_v = radar.refl(drop), radar.refl(drop, False)
    cross = np.sqrt(z_h * z_v) * np.exp(1j * radar.delta_hv(drop))
    drop.set_geometry(tmatrix_aux.geom_horiz_forw)
    return z_h, z_v, cross.real, cross.imag, radar.Kdp(drop), radar.Ai(drop), radar.Ai(drop, False)


if __name__ == "__main__":
    rows = [
        [[_scatter(wavelength, t, d) for d in DIAMETERS] for t in TEMPERATURES]
        for wavelength in WAVELENGTHS.values()
    ]
    np.save(_TABLE, np.array(rows, np.float32))
