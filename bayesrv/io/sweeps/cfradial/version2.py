"""Reading CfRadial 2, which keeps each sweep in a NetCDF group.

xradar's reader is not used: it sorts the rays, drops the calibration, and calls a sweep's pulsing
"fixed" where the file does not say.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.netcdf import load, netcdf_file, ray_times
from bayesrv.io.sweeps.volume import (
    SITE,
    assemble,
    shared_variables,
    site_of,
    text,
    with_calibration,
    with_track,
)

# Names that some writers use in place of the standard's.
_RENAMED = {
    "fixed_angle": "sweep_fixed_angle",
    "calib_index": "r_calib_index",
    "time_us": "time",
    "range_m": "range",
    "azimuth_deg": "azimuth",
    "elevation_deg": "elevation",
}
_DIMS = {"ntime": "time", "nrange": "range"}


def read_cfradial2(path: Path) -> xr.DataTree:
    """Read every sweep of a file, with its rays in the file's order."""
    with netcdf_file(path) as file:
        root = load(file)
        groups = {name: load(group) for name, group in file.groups.items()}
        below = {
            name: list(map(load, group.groups.values())) for name, group in file.groups.items()
        }
    listed = [
        root[name].values for name in ("sweep_group_name", "sweep_group_names") if name in root
    ]
    names = [text(name) for name in np.ravel(listed[:1])]
    if not names or not set(names) <= set(groups):
        names = [name for name in groups if re.fullmatch(r"sweep_?\d+", name)]
        names.sort(key=lambda name: int(name.removeprefix("sweep").lstrip("_")))
    shared = shared_variables(root, groups)
    sweeps = [_sweep(groups[name], below[name], shared, root) for name in dict.fromkeys(names)]
    stated = [root.attrs.get(name) for name in ("Latitude", "Longitude", "Height")]
    site = site_of(root) if SITE[0] in root or not sweeps else site_of(sweeps[0])
    site = [other if own is None else own for own, other in zip(site, stated, strict=True)]
    attrs = {"instrument_name": root.attrs.get("RadarName")} | root.attrs
    return assemble(with_track(sweeps, root), site, attrs)


def _sweep(
    group: xr.Dataset, below: list[xr.Dataset], shared: dict[str, xr.Variable], root: xr.Dataset
) -> xr.Dataset:
    """One sweep, with what its subgroups (georeference, monitoring) and the root say of it."""
    variables = dict(shared)
    for part in (*below, group):
        for name, old in part.variables.items():
            dims = [_DIMS.get(str(dim), dim) for dim in old.dims]
            name = (
                name if _RENAMED.get(str(name)) in part.variables else _RENAMED.get(str(name), name)
            )
            variables[str(name)] = xr.Variable(dims, old.values, old.attrs, old.encoding)
    for name in ("time", "range"):
        if name not in variables or variables[name].ndim != 1:
            raise BayesrvError(f"a sweep has no variable {name} of one dimension")
    variables["time"] = ray_times(xr.Dataset({"time": variables["time"]}), root)
    if "carrier_frequency_hz" in variables and "frequency" not in variables:
        variables["frequency"] = xr.Variable((), variables["carrier_frequency_hz"].values.flat[0])
    held = {*variables["time"].dims, "range", "frequency"}
    own = with_calibration(variables)
    return xr.Dataset({name: value for name, value in own.items() if set(value.dims) <= held})
