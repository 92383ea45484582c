"""A sweep in ODIM's terms: its names, which fix each unit and sign, and its order of rays."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.io.speeds import is_toward, speed_factor
from bayesrv.io.sweeps.odim.attributes import FOLD_LIMITS
from bayesrv.io.sweeps.quantities import COMPANIONS, is_linear, odim_names, quantity_attrs
from bayesrv.io.sweeps.volume import field_names, number, ray_dimension, text

_IDENTIFIERS = r"(?:^|,)(?:NOD|WMO|RAD|WIGOS):"


def source_of(attrs: Mapping[Any, Any]) -> str:
    """``what/source``, which needs an identifier. A radar without a WMO number has the number 0."""
    stated = [text(attrs.get(key, "")).replace(";", ",") for key in ("odim_source", "source")]
    if known := [source for source in stated if re.search(_IDENTIFIERS, source)]:
        return known[0]
    wmo, place, name = (
        re.sub("[,;:]", " ", text(attrs.get(key, "")))
        for key in ("wmo__id", "site_name", "instrument_name")
    )
    named = [f"{key}:{value}" for key, value in (("PLC", place), ("CMT", name)) if value]
    others = stated[:1] if stated[0] else named
    return ",".join([f"WMO:{wmo if wmo.isdecimal() else '00000'}", *others])


def in_odim_terms(sweep: xr.Dataset) -> xr.Dataset:
    """`sweep` as it is to be written."""
    # SNRHC is a name of ODIM's own.
    names = {old: new for old, new in odim_names(sweep).items() if old not in ("SNRHC", "SNRVC")}
    names |= {
        old + ending: new + ending
        for old, new in names.items()
        for ending in COMPANIONS
        if old + ending in sweep and new + ending not in sweep
    }
    sweep = sweep.rename_vars(names)
    for name in field_names(sweep):
        if re.fullmatch("[VW]RADD?[HV]?", name):
            sweep = sweep.assign(_in_metres_a_second(sweep, name))
        elif re.fullmatch("(T|DBZ)[HV]", name) and is_linear(sweep.variables[name]):
            sweep = sweep.assign(_in_decibels(sweep, name))
    ray = ray_dimension(sweep)
    sweep = sweep.assign_coords(azimuth=sweep["azimuth"].variable % 360)
    if "pointing" in text(sweep["sweep_mode"].values):
        return sweep
    order = np.argsort(sweep[ray].values, kind="stable")
    if ray == "azimuth" and text(sweep["sweep_mode"].values) == "sector":
        angles = sweep[ray].values[order]
        order = np.roll(order, -np.nan_to_num(np.diff(angles, prepend=angles[-1] - 360)).argmax())
    return sweep.isel({ray: order})


def _in_metres_a_second(sweep: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """The speed `name` and its errors in m/s, positive away; nothing if they are so already."""
    old = sweep.variables[name]
    units, standard = (str(old.attrs.get(key, "")) for key in ("units", "standard_name"))
    factor = (speed_factor(units) or 1) * (-1 if is_toward(old.attrs) else 1)
    if factor == 1:
        return {}
    attrs: dict[str, Any] = {"units": "m s-1"}
    attrs["standard_name"] = re.sub("towards?", "away_from", standard)
    limits = [factor * x for key in FOLD_LIMITS if (x := number(old.attrs.get(key))) is not None]
    if len(limits) == 2:
        attrs |= dict(zip(FOLD_LIMITS, sorted(limits), strict=True), field_folds="true")
    field = xr.Variable(old.dims, factor * old.values, attrs)
    return {name: field} | _errors(sweep, name, abs(factor), "m s-1")


def _in_decibels(sweep: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """The linear reflectivity `name` in dBZ, and its errors in dB to first order."""
    old = sweep.variables[name]
    linear = np.where(old.values > 0, old.values, np.nan)
    field = xr.Variable(old.dims, 10 * np.log10(linear), quantity_attrs(name))
    return {name: field} | _errors(sweep, name, 10 / np.log(10) / linear, "dB")


def _errors(sweep: xr.Dataset, name: str, slope: Any, units: str) -> dict[str, xr.Variable]:
    errors = {key: sweep.variables[key] for key in (f"{name}_SD", f"{name}_SPREAD") if key in sweep}
    return {
        key: xr.Variable(old.dims, slope * old.values, old.attrs | {"units": units})
        for key, old in errors.items()
    }
