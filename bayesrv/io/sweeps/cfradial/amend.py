"""Adding to a CfRadial 1 file, and leaving all else in it as it is."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from bayesrv.io.sweeps.cfradial.read import NYQUIST_USED, PLACE, points_of_rays
from bayesrv.io.sweeps.cfradial.write import (
    blank_of,
    field_table,
    put_field,
    put_rays,
    storable,
    tie_companions,
)
from bayesrv.io.sweeps.netcdf import attrs_of, netcdf_file
from bayesrv.io.sweeps.original import Amendment, new_attrs
from bayesrv.io.sweeps.packing import repacked


def amend_cfradial(path: Path, sweeps: Sequence[Amendment], attrs: Mapping[str, Any]) -> bool:
    """Change the file in place; False if it cannot hold the changes, and is then of no use.

    An attribute that is None is removed.
    """
    _make_writable(path)
    with netcdf_file(path, "a") as file:
        for old, new in {
            old: new for sweep in sweeps for old, new in sweep.renamed.items()
        }.items():
            if not all(old in sweep.renamed for sweep in sweeps) or new in file.variables:
                return False
            file.renameVariable(old, new)
        for name in dict.fromkeys(name for sweep in sweeps for name in sweep.changed):
            if not _change(file, name, sweeps):
                return False
        for name in dict.fromkeys(name for sweep in sweeps for name in sweep.added):
            if name in file.variables or not _add(file, name, sweeps):
                return False
        for name in dict.fromkeys(name for sweep in sweeps for name in sweep.per_ray):
            _add_per_ray(file, name, sweeps)
        tie_companions(file)
        file.setncatts(storable(attrs))
        for name in {key for key, value in attrs.items() if value is None} & set(file.ncattrs()):
            file.delncattr(name)
    return True


def _make_writable(path: Path) -> None:
    """Copy item by item a file that NetCDF only reads, such as one that plain HDF5 wrote."""
    try:
        with netcdf_file(path, "a"):
            return
    except OSError:
        copy = path.with_name(f"{path.name}.copy")
    try:
        with netcdf_file(path) as file, netCDF4.Dataset(copy, "w") as other:
            _copy_group(file, other)
        copy.replace(path)
    finally:
        copy.unlink(missing_ok=True)


def _copy_group(group: netCDF4.Dataset, other: netCDF4.Dataset) -> None:
    other.setncatts(attrs_of(group))
    for name, dimension in group.dimensions.items():
        other.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in group.variables.items():
        attrs, packed = attrs_of(variable), bool((variable.filters() or {}).get("zlib"))
        fill = attrs.pop("_FillValue", None)
        dims = variable.dimensions
        copy = other.createVariable(name, variable.dtype, dims, fill_value=fill, zlib=packed)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
        copy.setncatts(attrs)
        copy[...] = variable[...]
    for name, child in group.groups.items():
        _copy_group(child, other.createGroup(name))


def _points(file: netCDF4.Dataset) -> tuple[np.ndarray, np.ndarray]:
    counts, starts = file["ray_n_gates"][...], file["ray_start_index"][...]
    return points_of_rays(counts, starts, len(file.dimensions["range"]))


def _change(file: netCDF4.Dataset, name: str, sweeps: Sequence[Amendment]) -> bool:
    variable = file[sweeps[0].renamed.get(name, name)]
    raw = variable[...]
    table = raw if variable.dimensions[0] == "time" else raw.T
    held = np.ones(table.shape, bool)
    if variable.dimensions == ("n_points",):
        held, index = _points(file)
        table = np.zeros(held.shape, raw.dtype)
        table[held] = raw[index]
    for sweep in (sweep for sweep in sweeps if name in sweep.changed):
        place = sweep.stored.encoding[PLACE]
        field, before = sweep.changed[name], sweep.stored.variables[name]
        codes = repacked(table[place], field, before)
        if codes is None or not np.isnan(field.values[~held[place]]).all():
            return False
        # Past a valid range, a new value would be read as missing.
        limited = any(key.startswith("valid_") for key in variable.ncattrs())
        if limited and not np.all(np.isnan(field.values) | (field.values == before.values)):
            return False
        table[place] = codes
        variable.setncatts(storable(new_attrs(field.attrs, before.attrs)))
    if variable.dimensions == ("n_points",):
        raw[index] = table[held]
    variable[...] = raw
    return True


def _add(file: netCDF4.Dataset, name: str, sweeps: Sequence[Amendment]) -> bool:
    parts = [(s.stored.encoding[PLACE], s.added[name]) for s in sweeps if name in s.added]
    table = field_table(file, name, parts)
    attrs = parts[0][1].attrs
    if "n_points" not in file.dimensions:
        put_field(file, name, ("time", "range"), table, attrs)
        return True
    held, index = _points(file)
    blank = blank_of(name, table.dtype)
    points = np.full(len(file.dimensions["n_points"]), blank, table.dtype)
    points[index] = table[held]
    put_field(file, name, ("n_points",), points, attrs)
    return bool(np.all(table[~held] == blank))


def _add_per_ray(file: netCDF4.Dataset, name: str, sweeps: Sequence[Amendment]) -> None:
    values = np.full(len(file.dimensions["time"]), np.nan)
    attrs: dict[Any, Any] = {}
    for sweep in sweeps:
        variable: xr.Variable | None = sweep.per_ray.get(name, sweep.stored.variables.get(name))
        if variable is not None:
            values[sweep.stored.encoding[PLACE][0]], attrs = variable.values, variable.attrs
    if name == "nyquist_velocity" and name in file.variables:
        name = NYQUIST_USED
        attrs = {"long_name": "Nyquist velocity that was used", "units": "meters per second"}
    if name not in file.variables:
        put_rays(file, name, values, attrs)
    elif name == NYQUIST_USED:
        file[name][...] = np.nan_to_num(values, nan=blank_of(name, values.dtype))
