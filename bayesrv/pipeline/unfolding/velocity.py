"""A sweep's radial velocity in m/s, positive away from the radar, however it was stored."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.speeds import is_toward, speed_factor
from bayesrv.io.sweeps.no_echo import mask_fill
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.volume import field_names, number, text

# In order of preference: the measured horizontal velocity first, corrected ones last.
_NAMES = (
    *("VRADH", "VRAD", "VEL", "VR", "V", "VELOCITY", "MEAN_DOPPLER_VELOCITY", "DOPPLER_VELOCITY"),
    *("RADIAL_VELOCITY", "VELOCITY_HORIZONTAL", "VELH", "VH", "VE", "VEL_F"),
    *("VRADV", "VELOCITY_VERTICAL", "UVRADH", "VU"),
    *("MEAN_DOPPLER_VELOCITY_COPOL", "MEANDOPPLERVELOCITY", "MDV", "VELG", "VEL_HC"),
)
_CORRECTED = ("VRADDH", "CORRECTED_VELOCITY", "VELC", "VELC2", "VC")
_WILDEST = 300.0
_OFF_CENTRE = 0.05
"""An interval is about zero unless its middle is further off than this share of it."""


class Velocity(NamedTuple):
    """One field of one sweep."""

    values: np.ndarray
    """(ray, gate), NaN where there is no echo."""
    is_fraction: bool
    """The values are shares of the Nyquist velocity, not m/s."""
    reach: float | None
    """The greatest speed that its packing holds, if that is of 8 bits and about zero."""
    note: str | None
    limits: tuple[float, float] | None = None
    """The ends of the interval into which the field says that it was folded."""
    centre: float = 0.0
    """The middle of the interval, which a profiler may put to one side of zero."""


def velocity_name(sweep: xr.Dataset, field: str | None) -> str | None:
    """The field to unfold, if the sweep has one."""
    names = field_names(sweep)
    if field is not None:
        return field if field in names else None
    by_name = {name.upper(): name for name in names}
    measured = [by_name[name] for name in _NAMES if name in by_name]
    standard = [
        name
        for name in names
        if str(sweep.variables[name].attrs.get("standard_name")).startswith("radial_velocity_of")
    ]
    found = measured + standard + [by_name[name] for name in _CORRECTED if name in by_name]
    filled = (name for name in found if np.isfinite(sweep.variables[name].values).any())
    return next(filled, found[0] if found else None)


def read_velocity(sweep: xr.Dataset, name: str, nyquist: float | None) -> Velocity:
    """The field `name`. `nyquist` is the header's, by which undeclared fill values are found."""
    field = sweep.variables[name]
    values, packing = unpacked(field)
    unit = text(field.attrs.get("units", ""))
    factor, note = speed_factor(unit), None
    is_fraction = _is_fraction(values, unit, packing) and (nyquist is None or nyquist > 2)
    if factor is None and not is_fraction and unit.lower() not in ("", "1", "none", "unknown"):
        note = f"{name} has the unit {unit!r}, which is no known speed; it is taken as m/s"
    scale = np.float32((factor or 1.0) * (-1 if is_toward(field.attrs) else 1))
    values = values * scale

    levels = np.unique(values[np.abs(values) > _WILDEST / 2][:10_000])
    whole = values[np.isfinite(values)]
    is_raw = levels.size > 8 and np.all(levels == np.round(levels)) and whole.min() >= 0
    if is_raw or np.sum(np.abs(levels) > _WILDEST) > max(8, levels.size / 2):
        raise BayesrvError(
            f"{name} runs from {whole.min():g} to {whole.max():g}, which cannot be m/s; it needs "
            "the attribute units, or scale_factor and add_offset if it is still packed"
        )
    # xradar leaves no NaN at all in an 8-bit IRIS field.
    zero_is_fill = sweep.encoding.get("engine") == "iris" and np.all(np.abs(values) < _WILDEST)
    limit = nyquist or float(np.median(np.abs(whole))) if whole.size else 1.0
    values = mask_fill(values, 1.0 if is_fraction else limit, zero_is_fill=bool(zero_is_fill))
    reach = _reach(packing)
    limits = None if is_fraction else _fold_limits(field, float(scale))
    centre = 0.0 if is_fraction else _centre(values, limits, nyquist)
    return Velocity(values, is_fraction, reach and reach * abs(float(scale)), note, limits, centre)


def _fold_limits(field: xr.Variable, scale: float) -> tuple[float, float] | None:
    lower, upper = (number(field.attrs.get(f"fold_limit_{end}")) for end in ("lower", "upper"))
    if lower is None or upper is None or not 0.2 <= (upper - lower) * abs(scale) <= 2 * _WILDEST:
        return None
    return min(scale * lower, scale * upper), max(scale * lower, scale * upper)


def _centre(values: np.ndarray, limits: tuple[float, float] | None, nyquist: float | None) -> float:
    """As the `limits` say, or else that of a one-sided interval which the data fit."""
    if limits:
        middle = sum(limits) / 2
        return middle if abs(middle) > _OFF_CENTRE * (limits[1] - limits[0]) else 0.0
    known = values[np.isfinite(values)]
    if nyquist and known.size and known.min() * known.max() >= 0:
        fastest = known[np.abs(known).argmax()]
        if 1 + _OFF_CENTRE < abs(fastest) / nyquist < 2 + _OFF_CENTRE:
            return float(np.sign(fastest)) * nyquist
    return 0.0


def unpacked(field: xr.Variable) -> tuple[np.ndarray, Packing]:
    """The values and their packing, which is still to be undone if it stands in the attributes."""
    attrs, values = field.attrs, field.values
    gain, offset = (
        number(attrs.get(cf, attrs.get(odim)))
        for cf, odim in (("scale_factor", "gain"), ("add_offset", "offset"))
    )
    if values.dtype.kind == "i" and text(attrs.get("_Unsigned", "")).lower() == "true":
        values = values.astype(f"u{values.dtype.itemsize}")
    # Attributes can outlive their use, but packed values are whole numbers.
    is_packed = (gain, offset) != (None, None) and not np.any(np.abs(values - np.round(values)) > 0)
    found = values.astype(np.float32)
    for key in ("_FillValue", "missing_value", "_Undetect", "nodata", "undetect"):
        is_raw_code = key not in ("_FillValue", "missing_value")
        if (code := number(attrs.get(key))) is not None and (is_packed or not is_raw_code):
            found[(values == code) | (field.values == code)] = np.nan
    if not is_packed:
        return found, Packing.of(field)
    packing = Packing(values.dtype, gain or 1.0, offset or 0.0)
    return (found * np.float64(packing.gain) + packing.offset).astype(np.float32), packing


def _reach(packing: Packing) -> float | None:
    if packing.dtype.kind not in "iu" or packing.dtype.itemsize > 1:
        return None
    # The first and last codes are nearly always reserved.
    codes = np.iinfo(packing.dtype)
    low, high = sorted(packing.gain * np.array([codes.min + 1, codes.max - 1]) + packing.offset)
    return float(max(-low, high)) if low < 0 < high else None


def _is_fraction(values: np.ndarray, unit: str, packing: Packing) -> bool:
    values = values[np.isfinite(values)]
    if not values.size or np.abs(values).max() > 1.02:
        return False
    if packing.dtype.kind == "u" and packing.offset:
        return 0.95 < -packing.offset < 1.05
    is_stated = unit.lower() in ("1", "fraction") or "nyquist" in unit.lower()
    return is_stated or bool(values.min() < -0.97 < 0.97 < values.max())
