"""Wind profiles as a Dataset, as NetCDF, and as ODIM's vertical profile."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.reading import damaged, naming
from bayesrv.io.sweeps.odim.attributes import attrs_of, numbered, set_attrs
from bayesrv.io.sweeps.odim.terms import source_of
from bayesrv.io.sweeps.opening import our_attrs
from bayesrv.io.sweeps.volume import SITE, text
from bayesrv.tables import flag_attributes
from bayesrv.version import __version__

FORMAT, FORMAT_ATTR = 1, "bayesrv_wind_format"
_NODATA = -9999.0
# Each variable's CF standard name, its units and ODIM's quantity.
_WINDS = {
    "u": ("eastward_wind", "m s-1", "UWND"),
    "v": ("northward_wind", "m s-1", "VWND"),
    "speed": ("wind_speed", "m s-1", "ff"),
    "direction": ("wind_from_direction", "degree", "dd"),
}
_OTHERS = {
    "uv_correlation": {"long_name": "correlation of the errors of u and v", "units": "1"},
    "count": {"long_name": "number of gates that were used", "units": "1"},
    "status": {"long_name": "status of the layer", **flag_attributes(np.int16)},
}
_QUANTITIES = {
    **{name: odim for name, (_, _, odim) in _WINDS.items()},
    **{f"{name}_sd": f"{odim}_dev" for name, (_, _, odim) in _WINDS.items()},
    **{"uv_correlation": "uv_correlation", "count": "n", "status": "STATUS"},
}


def as_profile(
    variables: Mapping[str, np.ndarray],
    heights: np.ndarray,
    times: np.ndarray,
    site: Sequence[float | None],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """One profile, from `variables` at `heights` in m, and the `times` of its rays."""
    described: dict[str, Any] = {}
    for name, (standard, units, _) in _WINDS.items():
        own = {
            "standard_name": standard,
            "units": units,
            "ancillary_variables": f"{name}_sd status",
        }
        error = {"standard_name": f"{standard} standard_error", "units": units}
        described[name] = "height", variables[name], own
        described[f"{name}_sd"] = "height", variables[f"{name}_sd"], error
    for name, kind in zip(_OTHERS, (float, np.int32, np.int16), strict=True):
        described[name] = "height", variables[name].astype(kind), _OTHERS[name]
    times = times[~np.isnat(times)].astype("datetime64[s]")
    start, end = (times.min(), times.max()) if times.size else (np.datetime64(0, "s"),) * 2
    about = {"standard_name": "altitude", "long_name": "height above sea level", "units": "m"}
    coords: dict[str, Any] = {"height": ("height", heights, about), "time": start, "end_time": end}
    for name, value, unit in zip(SITE, site, ("degrees_north", "degrees_east", "m"), strict=True):
        coords[name] = (), np.nan if value is None else float(value), {"units": unit}
    stamp = {"Conventions": "CF-1.8", "bayesrv_version": __version__, FORMAT_ATTR: FORMAT}
    return xr.Dataset(described, coords, {**stamp, **attrs})


def is_profile(source: Any) -> bool:
    """Whether `source` is a wind profile of ours, as a Dataset or a path."""
    if isinstance(source, xr.Dataset):
        return "height" in source.coords and set(_QUANTITIES) <= set(source.variables)
    if not (isinstance(source, str | os.PathLike) and Path(source).is_file()):
        return False
    try:
        with damaged("a file"):
            return FORMAT_ATTR in our_attrs(Path(source))
    except BayesrvError:
        return False


def open_profiles(source: Any) -> xr.Dataset:
    """A profile or a list of them, as Datasets or paths, on (time, height) in the order of time."""
    sources = source if isinstance(source, list | tuple) else [source]
    profiles = [x if "time" in x.dims else x.expand_dims("time") for x in map(_opened, sources)]
    if not profiles:
        raise BayesrvError("expected wind profiles, got an empty list")
    if any(not np.array_equal(x["height"], profiles[0]["height"]) for x in profiles):
        raise BayesrvError("the profiles have different layers; make them with one --layer")
    return xr.concat(profiles, "time", "all", "different", "equals").sortby("time")


def write_netcdf(profile: xr.Dataset, path: Path) -> None:
    """Write one profile or several."""
    with LOCK:
        profile.to_netcdf(path, engine="netcdf4")


def write_odim(profile: xr.Dataset, path: Path) -> None:
    """Write one profile as an object VP of ODIM 2.2, whose ``HGHT`` is in km."""
    if profile["time"].size > 1:
        raise BayesrvError("ODIM holds one profile a file; name a .nc output")
    profile = profile.squeeze("time") if "time" in profile.dims else profile
    heights = profile["height"].values.astype(float)
    step = json.loads(profile.attrs.get("bayesrv_options", "{}")).get("layer", 2 * heights[0])
    step = float(np.diff(heights).min()) if heights.size > 1 else step
    (date, time), (last_date, last_time) = (
        str(profile[name].values.astype("datetime64[s]"))
        .replace("-", "")
        .replace(":", "")
        .split("T")
        for name in ("time", "end_time")
    )
    what = {"object": "VP", "version": "H5rad 2.2", "date": date, "time": time}
    where = {
        key: float(profile[name]) for key, name in zip(("lat", "lon", "height"), SITE, strict=True)
    }
    where |= {"levels": heights.size, "interval": step}
    where |= {"minheight": heights[0] - step / 2, "maxheight": heights[-1] + step / 2}
    ours = {key: x for key, x in profile.attrs.items() if str(key).startswith("bayesrv_")}
    span = {"startdate": date, "starttime": time, "enddate": last_date, "endtime": last_time}
    columns = {"HGHT": heights / 1000} | {
        x: profile[name].values for name, x in _QUANTITIES.items()
    }
    with LOCK, h5py.File(path, "w") as file:
        set_attrs(file, {"Conventions": "ODIM_H5/V2_2"})
        set_attrs(file.create_group("what"), what | {"source": source_of(profile.attrs)})
        set_attrs(file.create_group("where"), where)
        set_attrs(file.create_group("how"), ours | {FORMAT_ATTR: FORMAT})
        set_attrs(file.create_group("dataset1/what"), {"product": "VP"} | span)
        for index, (quantity, values) in enumerate(columns.items(), start=1):
            data = file.create_group(f"dataset1/data{index}")
            data["data"] = np.nan_to_num(values.astype(float), nan=_NODATA)[:, None]
            coding = {"gain": 1.0, "offset": 0.0, "nodata": _NODATA, "undetect": _NODATA}
            set_attrs(data.create_group("what"), {"quantity": quantity} | coding)


def _opened(source: Any) -> xr.Dataset:
    if not is_profile(source):
        name = source if isinstance(source, str | os.PathLike) else type(source).__name__
        raise BayesrvError(f"{name}: is not a result of wind")
    if isinstance(source, xr.Dataset):
        return source
    with naming(str(source)), damaged("a wind profile"):
        if (number := our_attrs(Path(source))[FORMAT_ATTR]) != str(FORMAT):
            raise BayesrvError(f"has wind format {number}, past this release's; upgrade bayesrv")
        with LOCK:
            with h5py.File(source) as file:
                if "dataset1" in file:
                    return _read_odim(file)
            return xr.load_dataset(source, engine="netcdf4")


def _read_odim(file: h5py.File) -> xr.Dataset:
    dataset, columns = file["dataset1"], {}
    for data in (dataset[name] for name in numbered(dataset, "data")):
        values = data["data"][:, 0]
        columns[text(attrs_of(data, "what")["quantity"])] = np.where(
            values == _NODATA, np.nan, values
        )
    span, where = attrs_of(dataset, "what"), attrs_of(file, "where")
    stamps = (text(span[f"{end}date"]) + text(span[f"{end}time"]) for end in ("start", "end"))
    times = [f"{x[:4]}-{x[4:6]}-{x[6:8]}T{x[8:10]}:{x[10:12]}:{x[12:]}" for x in stamps]
    attrs = {key: text(x) for key, x in attrs_of(file, "how").items() if key != FORMAT_ATTR}
    return as_profile(
        {name: columns[quantity] for name, quantity in _QUANTITIES.items()},
        np.round(1000 * columns["HGHT"], 6),
        np.array(times, "datetime64[s]"),
        [where[key] for key in ("lat", "lon", "height")],
        attrs | {"odim_source": text(attrs_of(file, "what")["source"])},
    )
