"""The Dataset of one sweep of `invert`: its fields, their calibration, and how it was recorded."""

import warnings

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvWarning
from bayesrv.fields import field_attrs
from bayesrv.io.sweeps.platform import PARKED_SPEED
from bayesrv.pipeline.instrument import instrument_variables, platform_variables, ray_times
from bayesrv.pipeline.profile import snr_to_dbz
from bayesrv.radar import gases
from bayesrv.radar.echo import SPEED_OF_LIGHT
from bayesrv.radar.recording import Platform, Recording

_NONE, _STANDARD = "none", "standard atmosphere"


def make_sweep(
    recording: Recording,
    rays: slice,
    ranges: np.ndarray,
    fields: dict[str, np.ndarray],
    per_ray: dict[str, np.ndarray],
) -> xr.Dataset:
    """The Dataset of one sweep, from `fields` (ray, range) and values `per_ray` of all sweeps.

    The calibration is for the noise power of `recording`, whichever the inversion has used.
    """
    fields = {name: values[rays] for name, values in fields.items()}
    if recording.dbz0 is not None:
        excess = 10 * np.log10(per_ray["noise_power"] / recording.noise_power)[rays, None]
        reflectivity = fields["SNRH"] + excess + snr_to_dbz(recording.dbz0, ranges)
        if (loss := _gas_loss(recording, rays, ranges)) is not None:
            fields["GAS_ATTENUATION"] = loss.astype("f4")
            reflectivity = reflectivity + loss
        fields["DBZH"] = reflectivity.astype("f4")
        if "SNRH_SD" in fields:
            fields["DBZH_SD"] = np.where(np.isnan(fields["DBZH"]), np.nan, fields["SNRH_SD"])
    variables = {n: (("time", "range"), fields[n], field_attrs(n)) for n in sorted(fields)}
    for name, offset in (("ZDR", recording.zdr_offset), ("PHIDP", recording.phidp_offset)):
        if name in variables:
            variables[name][2]["offset_subtracted"] = offset or 0.0
    if "DBZH" in variables:
        variables["DBZH"][2]["gas_attenuation"] = _gas_correction(recording)
    others = {n: ("time", values[rays], field_attrs(n)) for n, values in per_ray.items()}
    coordinates = {
        "time": ray_times(recording)[rays],
        "range": ("range", ranges, {"units": "m"}),
        "azimuth": ("time", recording.azimuth[rays], {"units": "degrees"}),
        "elevation": ("time", recording.elevation[rays], {"units": "degrees"}),
    }
    header = instrument_variables(recording, rays) | platform_variables(recording, rays)
    return xr.Dataset({**variables, **others, **header}, coordinates)


def volume_attrs(recording: Recording) -> dict[str, str]:
    """What a result says of all its sweeps. Warns of corrections that were not made."""
    if recording.platform is not None and (speed := _top_speed(recording.platform)) > PARKED_SPEED:
        warnings.warn(
            f"the radar moves at up to {speed:.1f} m/s, and VRADH is relative to it, as is the "
            "rest at which clutter is sought; VRADDH_GROUND is the velocity over the ground",
            BayesrvWarning,
            stacklevel=3,
        )
    if recording.dbz0 is None:
        return recording.attrs
    correction = _gas_correction(recording)
    if recording.gas_attenuation is True and correction == _NONE:
        warnings.warn(
            f"DBZH is not corrected for gases: the standard atmosphere does not hold at "
            f"{100 * _wavelength(recording):.3g} cm; give gas_attenuation_db_per_km in a --model",
            BayesrvWarning,
            stacklevel=3,
        )
    return recording.attrs | {"bayesrv_gas_attenuation": correction}


def _top_speed(platform: Platform) -> float:
    squares = sum(v**2 for name, v in platform.values.items() if name.endswith("_velocity"))
    return float(np.sqrt(np.max(squares)))


def _wavelength(recording: Recording) -> float:
    return float(SPEED_OF_LIGHT / recording.frequency.mean())


def _gas_correction(recording: Recording) -> str:
    """In words, the attenuation by gases that is added to the reflectivity."""
    if recording.gas_attenuation is True:
        return _STANDARD if gases.standard_holds(_wavelength(recording)) else _NONE
    return f"{recording.gas_attenuation:g} dB/km" if recording.gas_attenuation else _NONE


def _gas_loss(recording: Recording, rays: slice, ranges: np.ndarray) -> np.ndarray | None:
    """(ray, range) two-way dB; None if no correction is made."""
    correction, elevation = _gas_correction(recording), recording.elevation[rays]
    if correction == _NONE:
        return None
    if correction == _STANDARD:
        return gases.standard_attenuation(ranges, elevation, _wavelength(recording))
    return np.tile(recording.gas_attenuation * np.maximum(ranges, 0) / 1e3, (elevation.size, 1))
