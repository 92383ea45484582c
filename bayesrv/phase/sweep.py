"""KDP and attenuation for the rays of one radar, which tell each other its system phase."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesrv.phase import system
from bayesrv.phase.attenuation import Coefficients, MeltingLevel, attenuation, gate_noise
from bayesrv.phase.gates import LEAST_RHOHV
from bayesrv.phase.prior import RAIN_EXPONENT, rise_in_rain
from bayesrv.phase.profile import BLOCK, UNKNOWN_ICE, invert_phase
from bayesrv.status import Status

_GATE_MULTIPLE = 128
"""Rays are padded to a multiple of this, so that files of one radar share their compiled code."""
_USUAL_DBZ_NOISE, _USUAL_ZDR_NOISE = 1.5, 0.5
_RAIN_DBZ = 30.0
_DRIFT_SCATTER = 0.1
"""The share by which one ray's drift may differ from the common one in a gate."""
_BRIDGED = 2e3
"""Metres of gates without a usable phase that still get a KDP, if weather lies on both sides."""


class Scan(NamedTuple):
    """Rays with the same gates. Fields are (ray, gate), and NaN where they are not known."""

    phase: np.ndarray
    phase_sd: np.ndarray
    dbz: np.ndarray
    dbz_sd: np.ndarray
    zdr: np.ndarray
    zdr_sd: np.ndarray
    rhohv: np.ndarray
    height: np.ndarray
    """Above sea level, in metres."""
    elevation: np.ndarray
    ranges: np.ndarray
    wavelength: float


class Retrieval(NamedTuple):
    fields: dict[str, np.ndarray]
    """By their names in a result."""
    system_phase: np.ndarray
    """Of each ray, beyond any drift."""
    drift: np.ndarray
    """The system phase at each gate, less `system_phase`."""


def phase_trend(scan: Scan, period: float, melting: MeltingLevel) -> system.Trend:
    """How the phase changes with range in rain; without a reflectivity, in any echo."""
    is_strong = scan.dbz > _RAIN_DBZ if np.isfinite(scan.dbz).any() else True
    is_rain = is_strong & (scan.height < melting.height)
    steps = system.steady_steps(scan.phase, scan.rhohv, period)
    return system.trend(steps, _usual_rise(scan, _as_if_level(scan)), is_rain, scan.ranges)


def retrieve(
    scan: Scan,
    period: float,
    freezing_level: float | None,
    coefficients: Coefficients | None,
    advance: Callable[[int], object] = lambda rays: None,
) -> Retrieval:
    """The fields of `kdp`. Without `coefficients`, those of attenuation are left out."""
    melting, dbz = MeltingLevel.under(freezing_level), _as_if_level(scan)
    rise = _usual_rise(scan, dbz)
    steps = system.steady_steps(scan.phase, scan.rhohv, period)
    change, doubt = system.drift(steps, rise, scan.ranges)
    drift = np.cumsum(change) - np.cumsum(change)[-1]
    # Nearer than where the drift could be followed, the system phase is not known.
    phase = np.where(np.arange(change.size) < np.argmax(change != 0), np.nan, scan.phase - drift)
    start, start_sd = system.system_phase(phase, np.isfinite(steps + phase), rise, period)
    ice = melting.ice_probability(scan.height)
    ice = np.maximum(ice, UNKNOWN_ICE) if freezing_level is None else np.where(ice < 0.01, 0, ice)

    given = {"phidp": phase, "phidp_sd": scan.phase_sd, "dbz": dbz, "rhohv": scan.rhohv, "ice": ice}
    found = _in_blocks(given, scan, period, start, start_sd, advance)
    drift_sd = np.hypot(doubt, _DRIFT_SCATTER * change)
    kdp_sd = np.hypot(found.kdp_sd, drift_sd / (2e-3 * np.gradient(scan.ranges)))
    # A ray without a usable phase has gained none, give or take what its echo would as rain.
    path = np.nan_to_num(found.phase)
    path_sd = np.where(np.isnan(found.phase), np.cumsum(rise, axis=-1), found.phase_sd)
    path_sd = np.hypot(path_sd, np.cumsum(doubt))

    is_weather = _weather(found.used, scan)
    fields = {"KDP": found.kdp, "KDP_SD": kdp_sd, "PHIDP_FIT": found.phase, "PHIDP_FIT_SD": path_sd}
    fields = {name: np.where(is_weather, x, np.nan) for name, x in fields.items()}
    if coefficients is not None:
        loss = attenuation(
            path,
            path_sd,
            np.where(is_weather, scan.dbz, np.nan),
            scan.height,
            elevation=scan.elevation,
            ranges=scan.ranges,
            wavelength=scan.wavelength,
            melting=melting,
            coefficients=coefficients,
        )
        has_echo = is_weather | np.isfinite(scan.dbz)
        fields["PIA"], fields["PIA_SD"] = np.where(has_echo, [loss.pia, loss.pia_sd], np.nan)
        for name, measured, sd, usual, (added, added_sd) in (
            ("DBZHC", scan.dbz, scan.dbz_sd, _USUAL_DBZ_NOISE, loss[:2]),
            ("ZDRC", scan.zdr, scan.zdr_sd, _USUAL_ZDR_NOISE, loss[2:]),
        ):
            sd = np.where(np.isfinite(sd), sd, gate_noise(measured, usual))
            fields[name] = measured + added
            fields[f"{name}_SD"] = np.where(np.isfinite(measured), np.hypot(sd, added_sd), np.nan)
    fields = {name: values.astype(np.float32) for name, values in fields.items()}
    return Retrieval(fields, found.system_phase, drift)


def _as_if_level(scan: Scan) -> np.ndarray:
    """The reflectivity that has as much KDP in a level beam: KDP goes as cos^2 of the elevation."""
    seen = np.maximum(np.cos(np.radians(scan.elevation)) ** 2, 0.01)
    return scan.dbz + (np.log10(seen) / RAIN_EXPONENT).astype(scan.dbz.dtype)[:, None]


def _usual_rise(scan: Scan, dbz: np.ndarray) -> np.ndarray:
    """Of the phase in each gate, if all that may be weather were average rain."""
    weather = np.where(scan.rhohv < 0.9, np.nan, np.minimum(dbz, 53))
    return rise_in_rain(weather, scan.ranges, scan.wavelength)


class _Profiles(NamedTuple):
    kdp: np.ndarray
    kdp_sd: np.ndarray
    phase: np.ndarray
    phase_sd: np.ndarray
    used: np.ndarray
    system_phase: np.ndarray


def _in_blocks(
    given: dict[str, np.ndarray],
    scan: Scan,
    period: float,
    start: float,
    start_sd: np.ndarray,
    advance: Callable[[int], object],
) -> _Profiles:
    """`invert_phase` on the rays and the ranges that hold anything, in blocks of one shape."""
    shape = scan.phase.shape
    profiles = np.full((4, *shape), np.nan, np.float32)
    used, system_phase = np.zeros(shape, bool), np.full(shape[0], np.nan)
    may_be_weather = np.isfinite(given["phidp"]) & ~(scan.rhohv < LEAST_RHOHV)
    rays = np.flatnonzero(may_be_weather.any(axis=-1))
    advance(shape[0] - rays.size)
    last = np.flatnonzero((may_be_weather | np.isfinite(scan.dbz)).any(axis=0)).max(initial=0)
    padded = (last // _GATE_MULTIPLE + 1) * _GATE_MULTIPLE
    kept = min(padded, shape[1])
    beyond = scan.ranges[-1] + (scan.ranges[-1] - scan.ranges[-2]) * np.arange(1, _GATE_MULTIPLE)
    ranges = np.concatenate([scan.ranges, beyond])[:padded]
    for first in range(0, rays.size, BLOCK):
        own = rays[first : first + BLOCK]
        block = np.resize(own, BLOCK)
        arrays = {
            name: np.pad(
                values[block, :kept],
                ((0, 0), (0, padded - kept)),
                constant_values=0 if name == "ice" else np.nan,
            )
            for name, values in given.items()
        }
        found = invert_phase(
            ranges=ranges,
            wavelength=scan.wavelength,
            period=period,
            system_phase=start,
            system_phase_sd=start_sd[block],
            **arrays,
        )
        parts = np.array([found.estimate, found.sd, found.phase, found.phase_sd])
        profiles[:, own, :kept] = parts[:, : own.size, :kept]
        status = np.asarray(found.status)[: own.size, :kept]
        used[own, :kept] = status & (Status.NO_DATA | Status.UNDETERMINED) == 0
        system_phase[own] = np.asarray(found.system_phase)[: own.size]
        advance(own.size)
    return _Profiles(profiles[0], profiles[1], profiles[2], profiles[3], used, system_phase)


def _weather(used: np.ndarray, scan: Scan) -> np.ndarray:
    """The gates whose phase was `used`, and echoes that lie closely between such gates."""
    before = np.maximum.accumulate(np.where(used, scan.ranges, -np.inf), axis=-1)
    after = np.minimum.accumulate(np.where(used, scan.ranges, np.inf)[:, ::-1], axis=-1)[:, ::-1]
    has_echo = np.isfinite(scan.dbz) | np.isnan(scan.dbz).all()
    reach = _BRIDGED + 2 * np.gradient(scan.ranges)
    return used | has_echo & (after - before <= reach) & ~(scan.rhohv < LEAST_RHOHV)
