"""NetCDF groups as Datasets, with missing values as the format defines them.

xarray's own decoding is not used. It keeps the library's default fill and values outside the
valid range as numbers, and takes the zone in "10:08:25 0:00" for the time of day.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, combine_locks

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.volume import check_size, number, text
from bayesrv.io.times import decode_times
from bayesrv.io.units import unit_factor

PACKING_ATTRS = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Undetect", "_Unsigned"),
    *("valid_min", "valid_max", "valid_range"),
)
"""They describe the stored numbers, so they are not passed on with the values."""
_XARRAY_LOCK = combine_locks([NETCDFC_LOCK, HDF5_LOCK])
_KINDS = {
    "length": ("range", "ray_start_range", "ray_gate_spacing", "altitude", "unambiguous_range"),
    "angle": ("azimuth", "elevation", "fixed_angle", "sweep_fixed_angle"),
    "time": ("prt", "pulse_width"),
    "frequency": ("frequency",),
}
_OUR_UNITS = {"length": "meters", "angle": "degrees", "time": "seconds", "frequency": "s-1"}


@contextmanager
def netcdf_file(path: Path, mode: Literal["r", "w", "a"] = "r") -> Iterator[netCDF4.Dataset]:
    """The open file, while no other thread of ours or of xarray's is in the library.

    Lazily loaded data would wait for ever inside, so load them first.
    """
    with LOCK, _XARRAY_LOCK, netCDF4.Dataset(path, mode) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def attrs_of(item: Any) -> dict[str, Any]:
    """The attributes of a group or a variable."""
    return {name: item.getncattr(name) for name in item.ncattrs()}


def load(group: netCDF4.Dataset) -> xr.Dataset:
    """The numbers and text of `group` that have up to two dimensions, in SI units and degrees."""
    wanted = {
        name: variable
        for name, variable in group.variables.items()
        if variable.ndim <= 2
        and (variable.dtype is str or not isinstance(variable.datatype, netCDF4.VLType))
        and np.dtype(variable.dtype).kind in "iufSU"
        and len(set(variable.dimensions)) == variable.ndim
    }
    check_size(sum(math.prod(variable.shape) for variable in wanted.values()))
    variables = {name: _decoded(variable) for name, variable in wanted.items()}
    for kind, names in _KINDS.items():
        for name in set(names) & set(variables):
            variables[name] = in_our_units(name, variables[name], kind)
    # A scalar may not take the name of a dimension, and indexes are of no use yet.
    dims = {dim for variable in variables.values() for dim in variable.dims}
    data = {name: value for name, value in variables.items() if name not in dims}
    coords = {name: value for name, value in variables.items() if name in dims and value.ndim}
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs_of(group))


def read_table(path: Path) -> xr.Dataset:
    """What `load` gives of the root of a file."""
    with netcdf_file(path) as file:
        return load(file)


def in_our_units(name: str, variable: xr.Variable, kind: str) -> xr.Variable:
    """`variable` in m, degrees, s or Hz. Only the range is refused for a unit that is unknown."""
    factor, stated = 1.0, text(variable.attrs.get("units", ""))
    with suppress(*(() if name == "range" else (BayesrvError,))):
        factor = unit_factor(name, kind, stated)
    if factor == 1 or variable.dtype.kind not in "iuf":
        return variable
    attrs = variable.attrs | {"units": _OUR_UNITS[kind]}
    return xr.Variable(variable.dims, variable.values.astype(float) * factor, attrs)


def ray_times(table: xr.Dataset, root: xr.Dataset) -> xr.Variable:
    """The variable ``time`` of `table`. Some writers give its origin only elsewhere in `root`."""
    if "time" not in table.variables or table["time"].dtype.kind not in "iuf":
        raise BayesrvError("has no numeric variable time")
    origins = [
        text(root[name].values if name in root.variables else root.attrs.get(name, ""))
        for name in ("time_reference", "time_coverage_start")
    ]
    time = table.variables["time"]
    units = text(time.attrs.get("units", ""))
    return xr.Variable(time.dims, decode_times(time.values, units, origins))


def packing_of(variable: netCDF4.Variable) -> Packing:
    """How the numbers of `variable` are stored."""
    attrs, dtype = attrs_of(variable), np.dtype(variable.dtype)
    codes = [number(attrs.get(name)) for name in ("_FillValue", "missing_value", "_Undetect")]
    if dtype.kind == "i" and text(attrs.get("_Unsigned", "")).lower() == "true":
        dtype = np.dtype(dtype.str.replace("i", "u"))
        codes = [code and code % 256**dtype.itemsize for code in codes]
    gain, offset = number(attrs.get("scale_factor")), number(attrs.get("add_offset"))
    no_data = codes[1] if codes[0] is None else codes[0]
    return Packing(dtype, 1.0 if gain is None else gain, offset or 0.0, no_data, codes[2])


def _decoded(variable: netCDF4.Variable) -> xr.Variable:
    attrs, dims, raw = attrs_of(variable), variable.dimensions, np.asarray(variable[...])
    kept = {key: value for key, value in attrs.items() if key not in PACKING_ATTRS}
    kept.pop("coordinates", None)
    if raw.dtype.kind == "S" and dims:
        rows = raw.reshape(math.prod(raw.shape[:-1]), raw.shape[-1])
        words = [text(row.tobytes().lstrip(b"\0").partition(b"\0")[0]) for row in rows]
        return xr.Variable(dims[:-1], np.array(words, str).reshape(raw.shape[:-1]), kept)
    if raw.dtype.kind not in "iuf":
        return xr.Variable(dims, np.vectorize(text, [str])(raw), kept)
    packing = packing_of(variable)
    stored = raw.astype(np.dtype(variable.dtype)).view(packing.dtype)
    missing = _missing(raw, stored, attrs)
    if packing == Packing(packing.dtype) and not missing.any():
        return xr.Variable(dims, stored.astype(packing.encoding["dtype"]), kept, packing.encoding)
    values = packing.unpack(stored)
    values[missing] = np.nan
    return xr.Variable(dims, values, kept, packing.encoding)


def _missing(raw: np.ndarray, stored: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Where a number is no value, for a reason other than the codes of its packing."""
    missing = np.zeros(raw.shape, bool)
    if "_FillValue" not in attrs and raw.dtype.itemsize > 1:
        missing |= raw == raw.dtype.type(netCDF4.default_fillvals[raw.dtype.str[1:]])
    codes = np.ravel(attrs.get("missing_value", ()))
    if codes.size and codes.dtype.kind in "iuf":
        with np.errstate(over="ignore"):
            missing |= np.isin(raw, codes.astype(raw.dtype) if raw.dtype.kind == "f" else codes)
    limits = np.ravel(attrs.get("valid_range", ()))
    low, high = limits if limits.size == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    for limit, beyond in ((low, np.less), (high, np.greater)):
        limit = np.asarray(limit).ravel()
        # A limit in another type than the stored one may be meant for the unpacked values.
        if limit.size == 1 and limit.dtype.str[1:] == raw.dtype.str[1:]:
            missing |= beyond(stored, limit.astype(stored.dtype)[0])
    return missing
