"""A Py-ART ``Radar`` as a volume. Py-ART itself is not imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.cfradial.read import volume_of_table
from bayesrv.io.sweeps.netcdf import PACKING_ATTRS
from bayesrv.io.sweeps.volume import SITE, text

_PER_SWEEP = (
    *("sweep_start_ray_index", "sweep_end_ray_index", "sweep_mode", "fixed_angle"),
    *("target_scan_rate", "rays_are_indexed", "ray_angle_res"),
    *("prt_mode", "follow_mode", "polarization_mode"),
)
_PER_RAY = (
    *("time", "azimuth", "elevation", "scan_rate", "antenna_transition", "altitude_agl"),
    *("rotation", "tilt", "roll", "drift", "heading", "pitch", "georefs_applied"),
    *(f"{name}_change_rate" for name in ("heading", "pitch", "roll")),
    *(f"{x}_{y}" for x in ("eastward", "northward", "vertical") for y in ("velocity", "wind")),
)


def is_radar(source: Any) -> bool:
    """Whether `source` has the parts of a Py-ART ``Radar``."""
    parts = ("fields", "sweep_start_ray_index", "instrument_parameters")
    return not isinstance(source, xr.Dataset | xr.DataTree) and all(
        hasattr(source, name) for name in parts
    )


def from_radar(radar: Any) -> xr.DataTree:
    """The sweeps of `radar`, with its fields under their own names and NaN where they are masked.

    The instrument's parameters and calibration come along. Nothing is shared with `radar`.
    """
    n_rays, n_gates = len(radar.time["data"]), len(radar.range["data"])
    n_sweeps = len(radar.sweep_start_ray_index["data"])
    parts = {name: getattr(radar, name, None) for name in (*_PER_SWEEP, *_PER_RAY, *SITE)}
    parts |= (radar.instrument_parameters or {}) | (getattr(radar, "radar_calibration", None) or {})
    variables = {"range": _variable(radar.range, ("range",))}
    for name, part in parts.items():
        if not isinstance(part, Mapping) or part.get("data") is None:
            continue
        size = len(part["data"]) if np.ndim(part["data"]) else 1
        if name in _PER_SWEEP:
            variables |= {name: _variable(part, ("sweep",))} if size == n_sweeps else {}
        elif name.startswith("r_calib") and name != "r_calib_index":
            variables[name] = _variable(part, ("r_calib",))
        elif size == n_rays and (size > 1 or name in _PER_RAY):
            variables[name] = _variable(part, ("time",))
        elif size:
            variables[name] = _variable(part, ("first",))[0]
    for name, field in radar.fields.items():
        if np.shape(field["data"]) != (n_rays, n_gates):
            raise BayesrvError(f"the field {name} does not have {n_rays} rays of {n_gates} gates")
        variables[name] = _variable(field, ("time", "range"))
    attrs = {
        key: text(value) if isinstance(value, bytes) else value
        for key, value in (radar.metadata or {}).items()
    }
    attrs["instrument_name"] = attrs.get("instrument_name") or attrs.get("radar_name", "")
    return volume_of_table(xr.Dataset(variables, attrs=attrs))


def _variable(part: Mapping[str, Any], dims: tuple[str, ...]) -> xr.Variable:
    data: np.ndarray = np.ma.atleast_1d(np.ma.asarray(part["data"]))
    attrs = {key: part[key] for key in part if key not in (*PACKING_ATTRS, "data", "coordinates")}
    if data.dtype.kind in "SUO":
        return xr.Variable(dims, np.array([text(row) for row in data], str), attrs)
    fill = part.get("_FillValue")
    if fill is not None and data.dtype.kind == "f":
        data = np.ma.masked_equal(data, fill)
    if np.ma.is_masked(data):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    variable = xr.Variable(dims, np.array(data), attrs)
    if "scale_factor" in part and isinstance(fill, np.integer):  # As read from a packed file.
        variable.encoding = {key: part[key] for key in PACKING_ATTRS[:4] if key in part}
        variable.encoding["dtype"] = fill.dtype
    return variable
