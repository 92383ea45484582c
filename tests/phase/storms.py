"""Rays through simulated storms, made without the prior of `invert_phase`.

Rain comes from drop-size distributions that vary along the ray, through T-matrix scattering. Hail
adds reflectivity, attenuation and backscatter phase but no KDP. Ice has a KDP of either sign that
is unrelated to its reflectivity. The radar adds a calibration error, partly blocked rays, clutter,
insects, gaps and wrapping.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.constants import speed_of_light
from scipy.ndimage import gaussian_filter1d

from tests.phase.drops import TEMPERATURES, WAVELENGTHS, rain

FREEZING_LEVEL = 3500.0
# dB/km, one way, in melting hail of 60 dBZ.
_HAIL_ATTENUATION = {"S": 0.04, "C": 0.4, "X": 1.2}


class Storm(NamedTuple):
    """The measurements and the truth, on (ray, gate)."""

    wavelength: float
    ranges: np.ndarray
    phase: np.ndarray
    dbz: np.ndarray
    zdr: np.ndarray
    rhohv: np.ndarray
    kdp: np.ndarray
    propagation: np.ndarray
    pia: np.ndarray
    true_dbz: np.ndarray
    """With the error of the calibration, which no correction for attenuation can find."""
    true_zdr: np.ndarray
    echo: np.ndarray
    """Where weather was measured."""
    ice: np.ndarray
    hail: np.ndarray
    unwrapped: np.ndarray
    """The measured phase of the weather alone, without wraps or the system phase."""


def storm(band, seed, *, noise=3.0, rays=64, gates=400, step=250.0, period=360.0, ice=0.4):
    """A sweep with `noise` degrees in strong rain. A share `ice` of the rays ends in ice."""
    rng = np.random.default_rng(seed)
    km = (np.arange(gates) + 0.5) * step / 1e3
    truth = [_ray(rng, band, km, rng.random() < ice) for _ in range(rays)]
    dbz, zdr, kdp, bump, a_h, a_dp, rhohv, frozen, hail = np.stack(truth, axis=1)
    propagation, pia, pida = (step / 1e3 * (2 * x.cumsum(1) - x) for x in (kdp, a_h, a_dp))

    blockage = (rng.random((rays, 1)) < 0.1) * rng.uniform(0, 10, (rays, 1))
    snr = 10 ** ((dbz - pia - blockage + 35 - 20 * np.log10(km)) / 10)
    echo = snr > 2
    rhohv = rhohv / (1 + 1 / np.maximum(snr, 1e-3))
    sd = noise * np.sqrt(np.maximum(1 - rhohv**2, 0.03) / 0.03) ** 0.7
    white = rng.normal(size=(rays, gates + 1))
    shared = rng.choice([0.0, 0.3])  # The pulse may be longer than a gate.
    unwrapped = (
        propagation + bump + sd * (white[:, 1:] + shared * white[:, :-1]) / np.hypot(1, shared)
    )
    system = rng.uniform(0, period)
    phase = unwrapped + system
    calibration = rng.normal(0, 1.5) - blockage
    seen_dbz = dbz - pia + calibration + rng.normal(0, 1.0, dbz.shape)
    seen_zdr = zdr - pida + rng.normal(0, 0.25, dbz.shape)
    seen_rhohv = 1 - (1 - rhohv) * rng.lognormal(0, 0.3, dbz.shape)

    clutter = rng.random(dbz.shape) < 0.005 + 0.25 * np.exp(-km / 4)
    phase = np.where(clutter | ~echo, rng.uniform(0, period, dbz.shape), phase)
    seen_dbz = np.where(clutter, np.maximum(seen_dbz, rng.uniform(20, 55, dbz.shape)), seen_dbz)
    seen_rhohv = np.where(echo, seen_rhohv, rng.uniform(0, 0.6, dbz.shape))
    seen_rhohv = np.where(clutter, rng.uniform(0.4, 0.99, dbz.shape), seen_rhohv)
    # Insects have a steady phase of their own, and show where there is little else.
    swarm = np.abs(km - rng.uniform(0, 60, (rays, 1))) < rng.uniform(0.3, 1.5, (rays, 1))
    swarm &= dbz < 10
    own = rng.normal(10, 25, (rays, 1)) + rng.normal(0, 8, dbz.shape)
    phase = np.where(swarm, system + propagation + own, phase)
    seen_dbz = np.where(swarm, rng.normal(10, 3, dbz.shape), seen_dbz)
    seen_rhohv = np.where(swarm, rng.uniform(0.7, 0.97, dbz.shape), seen_rhohv)
    clutter |= swarm
    gap = np.abs(km - rng.uniform(0, 2 * km[-1], (rays, 1))) < rng.uniform(0.3, 2, (rays, 1))
    silent = gap | ~(echo | clutter)
    # Some radars leave the phase of noise in their files.
    blank = silent if rng.random() < 0.5 else gap
    echo &= ~clutter & ~gap
    return Storm(
        WAVELENGTHS[band],
        1e3 * km,
        np.where(blank, np.nan, phase % period),
        np.where(silent, np.nan, seen_dbz),
        np.where(silent, np.nan, seen_zdr),
        np.where(blank, np.nan, seen_rhohv),
        *(kdp, propagation, pia, dbz + calibration, zdr, echo, frozen > 0.5, hail > 0.5),
        np.where(echo, unwrapped, np.nan),
    )


def _ray(rng, band, km, ends_in_ice):
    def wander(length):
        white = rng.normal(size=km.size + 400)
        width = length / (km[1] - km[0])
        return gaussian_filter1d(white, width)[200:-200] * np.sqrt(2 * np.sqrt(np.pi) * width)

    def cell(centre, width, edge=2.0):
        return 0.5 ** (np.abs(2 * (km - centre) / width) ** edge)

    water = 10 ** (rng.uniform(-1.6, -0.5) + 0.3 * wander(5)) / (1 + np.exp(-4 * wander(8) - 4))
    hail = np.zeros(km.size)
    for _ in range(1 + rng.poisson(km[-1] / 30)):
        centre, width = rng.uniform(0, km[-1]), rng.uniform(1, 5)
        peak = 10 ** rng.uniform(-0.2, 0.7)
        water += peak * cell(centre, width, rng.choice([1.5, 2, 4]))
        if rng.random() < 0.2:
            core = cell(centre + rng.normal(0, 0.7), rng.uniform(1, 3))
            hail += 10 ** rng.uniform(5.2, 6.3) * core
    water *= np.exp(0.15 * wander(0.3))
    intercept = 10 ** (rng.uniform(3.4, 4.2) + 0.2 * wander(2) + 0.08 * wander(0.4))
    drops = rain(band, rng.choice(TEMPERATURES), water, intercept, rng.uniform(0, 5))

    level = rng.uniform(0.3, 0.8) * km[-1] if ends_in_ice else 1e3 * km[-1]
    frozen = 0.5 + 0.5 * np.tanh((km - level) / 1.5)
    melting, wet = cell(level, rng.uniform(3, 8)), 1 - frozen
    snow = 10 ** (rng.uniform(1.5, 2.8) + 0.4 * wander(3)) * (frozen + 4 * melting)
    crystals = 0.05 + sum(
        rng.uniform(-0.6, 1.2) * cell(rng.uniform(level, max(level, km[-1])), rng.uniform(2, 10))
        for _ in range(3)
    )
    hail *= wet
    # Real drops are not gamma distributed: sorting by size adds up to 3 dB at the same KDP.
    sorting = 10 ** (rng.uniform(0, 0.3) * wander(rng.uniform(0.5, 2.5)))
    drops = drops._replace(z_h=sorting * drops.z_h, z_v=sorting * drops.z_v)
    z_h = wet * drops.z_h + hail + snow + 1e-6
    z_v = wet * drops.z_v + hail + snow / 1.1 + 1e-6
    stones = hail / z_h
    bump = wet * drops.z_h / z_h * drops.backscatter + stones * rng.normal(0, 5)
    a_hail = _HAIL_ATTENUATION[band] * rng.lognormal(0, 0.5) * (hail / 1e6) ** 0.8
    return (
        10 * np.log10(z_h),
        10 * np.log10(z_h / z_v),
        wet * drops.kdp + frozen * crystals * 0.0535 / WAVELENGTHS[band],
        bump + melting * rng.uniform(1, 6),
        wet * drops.a_h + a_hail,
        wet * (drops.a_h - drops.a_v) + 0.1 * a_hail,
        0.992 - 0.06 * stones - 0.05 * melting - 0.002 * np.abs(bump),
        frozen,
        stones,
    )


def cells(band, seed, *, noise=3.0, rays=64, gates=400, step=250.0):
    """Rain alone, from power laws and not from drops. No constant was fitted on these.

    Gaussian cells of KDP stand in light rain. The reflectivity follows them with 3 dB of scatter,
    the backscatter phase is in proportion to KDP, and each ray has its own alpha.
    """
    rng, wavelength = np.random.default_rng(seed), WAVELENGTHS[band]
    km, shape = (np.arange(gates) + 0.5) * step / 1e3, (rays, gates)
    limits = (0, km[-1]), (1, 5), (5, 100)
    centre, width, peak = (rng.uniform(*pair, (4, rays, 1)) for pair in limits)
    rate = rng.uniform(0.5, 5, (rays, 1)) + (peak * 0.5 ** (2 * (km - centre) / width) ** 2).sum(0)
    kdp = 0.1 / wavelength * (rate / 44) ** 1.22
    scatter = gaussian_filter1d(rng.normal(size=shape), 1500 / step)
    dbz = 10 * np.log10(250 * rate**1.5) + 3 * scatter / scatter.std()
    propagation = step / 1e3 * (2 * kdp.cumsum(1) - kdp)
    alpha = rng.uniform(*{"S": (0.015, 0.04), "C": (0.05, 0.13), "X": (0.2, 0.35)}[band], (rays, 1))
    pia, zdr = alpha * propagation, 0.5 * rate**0.35
    unwrapped = propagation + 0.6 * (band != "S") * kdp + rng.normal(0, noise, shape)
    measured = (
        (unwrapped + rng.uniform(0, 360)) % 360,
        dbz - pia + rng.normal(0, 1, shape),
        zdr - pia * rng.uniform(0.1, 0.25, (rays, 1)) + rng.normal(0, 0.25, shape),
        np.full(shape, 0.98),
    )
    never = np.zeros(shape, bool)
    truth = kdp, propagation, pia, dbz, zdr, ~never, never, never, unwrapped
    return Storm(wavelength, 1e3 * km, *measured, *truth)


def as_sweep(found):
    """The measurements as a sweep. A ray that ends in ice is tilted to meet it at its height."""
    melts_at = np.maximum(found.ranges[found.ice.argmax(axis=1)], 5e3)
    tilt = np.degrees((FREEZING_LEVEL - 250) / melts_at - melts_at / 17e6)
    elevation = np.where(found.ice.any(axis=1), tilt, 0.5)
    fields = {"PHIDP": found.phase, "DBZH": found.dbz, "ZDR": found.zdr, "RHOHV": found.rhohv}
    rays = len(found.phase)
    return xr.Dataset(
        {name: (("azimuth", "range"), x.astype(np.float32)) for name, x in fields.items()}
        | {"frequency": speed_of_light / found.wavelength},
        {
            "azimuth": np.arange(rays) * 360 / rays,
            "range": found.ranges,
            "elevation": ("azimuth", elevation),
            "time": ("azimuth", np.datetime64("2020-06-01", "ns") + np.arange(rays) * 10**8),
            **{"latitude": 45.0, "longitude": 5.0, "altitude": 0.0},
        },
    )
