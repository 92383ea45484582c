"""Writing a volume anew as CfRadial 1.4.

The format has one range axis. Sweeps whose gates differ are written on the union of their
ranges, so that any reader finds each value at its true range and nothing is resampled;
``sweep_has_gate`` records which of those gates each sweep owns.

Sweeps are stored in order of time, under their own numbers, because xradar sorts the whole table
by time before it cuts out the sweeps. For the same reason a ray from before the end of the sweep
ahead of it is put at that end; ``ray_time_delay`` has the seconds that were added.
"""

import re
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from bayesrv.io.sweeps.cfradial.read import DELAY, GATE_NYQUIST, OWN_GATES
from bayesrv.io.sweeps.netcdf import PACKING_ATTRS, netcdf_file
from bayesrv.io.sweeps.original import same
from bayesrv.io.sweeps.pulsing import positive, prfs_of, same_speed, wavelength_of
from bayesrv.io.sweeps.quantities import companions_of
from bayesrv.io.sweeps.volume import (
    SITE,
    TRACK,
    WHOLE_VOLUME,
    field_names,
    number,
    ray_dimension,
    sweeps_of,
    text,
    word,
)
from bayesrv.io.times import as_seconds
from bayesrv.status import Status

Place = tuple[slice, np.ndarray]
"""The rows and columns of a sweep in the table."""
_FILL = -9999.0
_TEXT_LENGTH = 32
# The standard has a value of these for each ray.
_INSTRUMENT = {
    "nyquist_velocity": "meters per second",
    "unambiguous_range": "meters",
    "prt": "seconds",
    "prt_ratio": "1",
    "pulse_width": "seconds",
    "n_samples": "1",
    "scan_rate": "degrees per second",
}
_GROUPS = {"r_calib_": "radar_calibration", "radar_": "radar_parameters"}
_GROUPS |= dict.fromkeys((*_INSTRUMENT, "frequency", "polarization_mode"), "instrument_parameters")
_RESTATED = (*TRACK.values(), "sweep_fixed_angle", "ray_start_range", "ray_gate_spacing")
"""Variables of a sweep that the table states in another way."""
_REQUIRED = ("title", "institution", "references", "source", "history", "comment")


def write_cfradial(tree: xr.DataTree, path: Path) -> list[str]:
    """Write the volume `tree`, keeping the order of its rays. Returns what to warn of."""
    sweeps = [_with_prt_mode(sweep) for sweep in sweeps_of(tree)]
    for i, sweep in enumerate(sweeps):
        if "nyquist_velocity" in sweep and sweep["nyquist_velocity"].dims == ("range",):
            sweeps[i] = sweep.rename_vars(nyquist_velocity=GATE_NYQUIST)
    ranges = [sweep["range"].values.astype(np.float32) for sweep in sweeps]
    axis = np.unique(np.concatenate(ranges))
    start = text(tree["time_coverage_start"].values)
    seconds = [as_seconds(sweep["time"].values, np.datetime64(start[:-1])) for sweep in sweeps]
    order = np.argsort([np.fmin.reduce(own) for own in seconds], kind="stable")
    edges = np.cumsum([0] + [seconds[i].size for i in order])
    places = [
        (slice(edges[at], edges[at + 1]), np.searchsorted(axis, own))
        for at, own in zip(np.argsort(order), ranges, strict=True)
    ]
    with netcdf_file(path, "w") as file:
        sizes = {"time": edges[-1], "range": axis.size, "sweep": len(sweeps)}
        for name, size in (sizes | {"string_length": _TEXT_LENGTH}).items():
            file.createDimension(name, size)
        _write_volume(file, tree, sweeps, places)
        _write_range(file, axis, [columns for _, columns in places])
        _write_times(file, [seconds[i] for i in order], start)
        _write_calibration(file, sweeps, places)
        fields = dict.fromkeys(name for sweep in sweeps for name in field_names(sweep))
        for name in dict.fromkeys(str(name) for sweep in sweeps for name in sweep.variables):
            if name not in (*file.variables, *fields, *_RESTATED):
                _write_other(file, name, sweeps, places)
        for name in fields:
            pairs = zip(places, sweeps, strict=True)
            parts = [(place, sweep.variables[name]) for place, sweep in pairs if name in sweep]
            table = field_table(file, name, parts)
            put_field(
                file, name, ("time", "range"), table, parts[0][1].attrs, {*fields, *file.variables}
            )
        tie_companions(file)
        mobile = text(tree["platform_type"].values).startswith(("aircraft", "ship", "satellite"))
        attrs = {"platform_is_mobile": str(mobile).lower()} | tree.attrs
        _write_attrs(file, attrs, list(fields))
    if any((np.diff(columns) > 1).any() for _, columns in places):
        return [
            "the sweeps' gates differ, and CfRadial 1 has one range axis, so Py-ART and xradar see "
            "empty gates among each sweep's own; ODIM (a name ending in .h5) holds each as it is"
        ]
    return []


def storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes in types that every kind of NetCDF holds."""
    kept = {}
    for key, value in attrs.items():
        # A limit copied from the input would hide unfolded or rescaled values from its readers.
        if key in (*PACKING_ATTRS, "coordinates") or str(key).startswith("_") or value is None:
            continue
        plain = isinstance(value, int | float | np.number | np.ndarray) or (
            isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value)
        )
        if not plain or np.asarray(value).dtype.kind not in "iuf":
            value = text(value) if isinstance(value, bytes) else str(value)
        kept[_legal(str(key))] = value
    return kept


def _legal(name: str) -> str:
    """`name`, with an underscore for each character that NetCDF does not allow where it stands."""
    return re.sub(r"^(?=\W|$)|[\x00-\x1f\x7f/]| $", "_", name[:200])


def blank_of(name: str, dtype: np.dtype) -> float:
    """What a field holds where it has nothing."""
    return _FILL if dtype.kind == "f" else int(Status.NO_DATA) if name == "STATUS" else 0


def field_table(
    file: netCDF4.Dataset, name: str, parts: Sequence[tuple[Place, xr.Variable]]
) -> np.ndarray:
    """The field `name` of all sweeps on (time, range), in a type that `file` holds."""
    dtype = np.result_type(*(field.dtype for _, field in parts), np.int8)
    shape = (len(file.dimensions["time"]), len(file.dimensions["range"]))
    # Only flags have a number for "nothing"; any other field with gaps needs a fill value.
    whole = name == "STATUS" or sum(field.size for _, field in parts) == shape[0] * shape[1]
    if not whole or dtype == np.float16 or (dtype == np.int64 and file.data_model != "NETCDF4"):
        dtype = np.result_type(dtype, np.float32)
    table = np.full(shape, blank_of(name, dtype), dtype)
    for (rays, columns), field in parts:
        values = np.where(np.isnan(field.values), _FILL, field.values).astype(dtype)
        steady = np.all(np.diff(columns) == 1)
        table[rays, slice(columns[0], columns[-1] + 1) if steady else columns] = values
    return table


def put_field(
    file: netCDF4.Dataset,
    name: str,
    dims: tuple[str, ...],
    table: np.ndarray,
    attrs: Mapping[Any, Any],
    beside: Container[str] = (),
) -> None:
    """Store what `field_table` gave. `beside` has the names of the file's other variables."""
    # Deflating a table full of distinct floats takes long and saves little.
    sample = table.ravel()[:: table.size // 4000 | 1]
    repetitive = np.unique(sample).size < sample.size / 2
    # Along an unlimited dimension, the library would make a chunk of each ray.
    growing = any(file.dimensions[dim].isunlimited() for dim in dims)
    rows = min(len(table), max(2**20 * len(table) // table.size, 1))
    chunked = growing and file.data_model.startswith("NETCDF4")
    # An integer field has no fill value, since xarray would turn it into floats to mask that.
    variable = file.createVariable(
        _legal(name),
        table.dtype.str[1:],
        dims,
        fill_value=_FILL if table.dtype.kind == "f" else None,
        zlib=repetitive,
        complevel=1,
        shuffle=False,
        chunksizes=(rows, *table.shape[1:]) if chunked else None,
    )
    # What went with the field in its source may not have come along.
    stated = text(attrs.get("ancillary_variables", "")).split()
    attrs = {**attrs, "ancillary_variables": " ".join(x for x in stated if x in beside) or None}
    variable.setncatts(storable(attrs) | {"coordinates": "elevation azimuth range"})
    variable.set_auto_maskandscale(False)
    variable[...] = table


def tie_companions(file: netCDF4.Dataset) -> None:
    """Name each field's errors, probabilities and flags in its ``ancillary_variables``."""
    for name, variable in file.variables.items():
        stated = text(getattr(variable, "ancillary_variables", "")).split()
        if added := [x for x in companions_of(name, file.variables) if x not in stated]:
            kept = [other for other in stated if other in file.variables]
            variable.ancillary_variables = " ".join(kept + added)


def put_rays(
    file: netCDF4.Dataset, name: str, values: np.ndarray, attrs: Mapping[Any, Any]
) -> None:
    """Store a number for each ray."""
    if name in _INSTRUMENT:
        attrs = {**attrs, "units": _INSTRUMENT[name]}
    elif name in ("azimuth", "elevation"):
        attrs = {**attrs, "units": "degrees", "standard_name": f"ray_{name}_angle"}
    _put(file, name, ("time",), values, attrs)


def _put(
    file: netCDF4.Dataset,
    name: str,
    dims: tuple[str, ...],
    values: Any,
    attrs: Mapping[Any, Any] | None = None,
) -> None:
    values, fill = np.asarray(values), None
    if values.dtype.kind in "US":
        encoded = np.char.encode(values) if values.dtype.kind == "U" else values
        length = _TEXT_LENGTH * -(-max(encoded.itemsize, 1) // _TEXT_LENGTH)
        dims = (*dims, "string_length" + f"_{length}" * (length > _TEXT_LENGTH))
        if dims[-1] not in file.dimensions:
            file.createDimension(dims[-1], length)
        values = encoded.astype(f"S{length}").reshape(-1).view("S1").reshape(*values.shape, length)
    elif values.dtype.kind == "f" and np.isnan(values).any():
        values, fill = np.where(np.isnan(values), _FILL, values), _FILL
    variable = file.createVariable(_legal(name), values.dtype.str[1:], dims, fill_value=fill)
    group = next((group for start, group in _GROUPS.items() if name.startswith(start)), None)
    variable.setncatts(storable({"meta_group": group, **(attrs or {})}))
    variable.set_auto_maskandscale(False)
    variable[...] = values


def _with_prt_mode(sweep: xr.Dataset) -> xr.Dataset:
    """`sweep` with the mode and the ratio that its pulsing implies: readers assume "fixed"."""
    prfs, wavelength = prfs_of(sweep), wavelength_of(sweep)
    mode = word(sweep, "prt_mode")
    # A result of `invert` knows its pulses, and its Nyquist velocity is a limit of the search.
    if not prfs or (mode and "noise_power" in sweep):
        return sweep
    ratio, several = prfs[-1] / prfs[0], mode if mode in ("dual", "staggered") else None
    if len(prfs) == 1:
        limits = positive(sweep["nyquist_velocity"].values if "nyquist_velocity" in sweep else ())
        order = 4 * np.median(limits) / (wavelength * prfs[0]) if wavelength and limits.size else 1
        if order < 1.5:
            return sweep.assign(prt_mode=several or "fixed")
        # One PRF cannot reach that Nyquist velocity. Two in the ratio N : N + 1 reach N times it.
        if order > 5.5 or not same_speed(order, round(order)):
            return sweep.drop_vars("prt_ratio", errors="ignore").assign(prt_mode=several or "")
        ratio = round(order) / (round(order) + 1)
    sweep = sweep.assign(prt_mode=several or ("dual" if len(prfs) < 3 else "staggered"))
    stated = "prt_ratio" in sweep and bool((abs(sweep["prt_ratio"] - 1) > 0.02).any())
    return sweep if stated else sweep.assign(prt_ratio=ratio)


def _write_attrs(file: netCDF4.Dataset, given: Mapping[Any, Any], fields: list[str]) -> None:
    attrs = dict.fromkeys((*_REQUIRED, "instrument_name"), "") | storable(given)
    groups = {getattr(variable, "meta_group", "") for variable in file.variables.values()}
    parts = ["instrument_parameters", *sorted(groups & {"radar_parameters", "radar_calibration"})]
    attrs |= {"Conventions": " ".join(["CF/Radial", *parts]), "version": "1.4"}
    attrs |= {"n_gates_vary": "false", "field_names": ",".join(fields)}
    attrs["ray_times_increase"] = str(bool(np.all(np.diff(file["time"][...]) >= 0))).lower()
    file.setncatts(attrs)


def _per_ray(
    file: netCDF4.Dataset, name: str, sweeps: Sequence[xr.Dataset], places: Sequence[Place]
) -> np.ndarray:
    """The variable `name` for each ray of the table; NaN or no text in sweeps that lack it."""
    pairs = zip(places, sweeps, strict=True)
    parts = [(rays, s.variables[name].values) for (rays, _), s in pairs if name in s.variables]
    dtype = np.result_type(*(values.dtype for _, values in parts))
    values = np.zeros(len(file.dimensions["time"]), np.int8 if dtype.kind == "b" else dtype)
    if len(parts) < len(sweeps) and dtype.kind != "U":
        values = np.full(values.size, np.nan)
    for rays, own in parts:
        values[rays] = own
    return values


def _write_volume(
    file: netCDF4.Dataset, tree: xr.DataTree, sweeps: list[xr.Dataset], places: list[Place]
) -> None:
    _put(file, "volume_number", (), np.int32(number(tree["volume_number"].values) or 0))
    for name in ("platform_type", "instrument_type", "time_coverage_start", "time_coverage_end"):
        _put(file, name, (), text(tree[name].values))
    moving = any(name in sweep for name in TRACK.values() for sweep in sweeps)
    for name in SITE:
        place = tree[name].values
        if moving:
            tracks = [xr.Dataset({name: s.variables.get(TRACK[name], place)}) for s in sweeps]
            place = _per_ray(file, name, tracks, places)
        _put(file, name, ("time",) * moving, place, tree[name].attrs)
    first, stop = np.array([(rays.start, rays.stop) for rays, _ in places], np.int32).T
    _put(file, "sweep_number", ("sweep",), np.arange(len(sweeps), dtype=np.int32))
    _put(file, "fixed_angle", ("sweep",), tree["sweep_fixed_angle"].values, {"units": "degrees"})
    _put(file, "sweep_start_ray_index", ("sweep",), first)
    _put(file, "sweep_end_ray_index", ("sweep",), stop - 1)
    carriers = [np.ravel(sweep["frequency"].values) for sweep in sweeps if "frequency" in sweep]
    frequency = np.unique(np.concatenate([[], *carriers]).astype(float))
    if (frequency := frequency[frequency > 0]).size:
        file.createDimension("frequency", frequency.size)
        _put(file, "frequency", ("frequency",), frequency, {"units": "s-1"})


def _write_range(file: netCDF4.Dataset, axis: np.ndarray, columns: list[np.ndarray]) -> None:
    steps = np.diff(axis)
    constant = steps.size > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    attrs: dict[str, Any] = {
        "standard_name": "projection_range_coordinate",
        "long_name": "range_to_measurement_volume",
        "units": "meters",
        "axis": "radial_range_coordinate",
        "spacing_is_constant": str(constant).lower(),
        "meters_to_center_of_first_gate": axis[0],
    }
    if constant:
        attrs["meters_between_gates"] = steps[0]
    _put(file, "range", ("range",), axis, attrs)
    owned = np.array([np.isin(np.arange(axis.size), own) for own in columns], dtype=np.int8)
    if not owned.all():
        _put(file, OWN_GATES, ("sweep", "range"), owned, {"long_name": "the sweep has this gate"})


def _write_times(file: netCDF4.Dataset, sweeps: list[np.ndarray], start: str) -> None:
    """`sweeps` holds the seconds after `start` of each sweep's rays, in the table's order."""
    stored, latest = [], 0.0
    for own in sweeps:
        stored.append(np.fmax(own, latest))
        latest = stored[-1].max()
    seconds = np.concatenate(stored)
    attrs = {"standard_name": "time", "units": f"seconds since {start}"}
    _put(file, "time", ("time",), seconds, attrs)
    if (delay := seconds - np.concatenate(sweeps)).any():
        _put(file, DELAY, ("time",), delay, {"long_name": "seconds added to the true time"})


def _write_calibration(
    file: netCDF4.Dataset, sweeps: list[xr.Dataset], places: list[Place]
) -> None:
    """One entry for each distinct calibration, and for each ray the number of its own."""
    attrs = {
        str(name): variable.attrs
        for sweep in sweeps
        for name, variable in sweep.variables.items()
        if str(name).startswith("r_calib_") and name != "r_calib_index"
        if variable.dtype.kind in "iufU" and variable.dims in ((), (ray_dimension(sweep),))
    }
    if not attrs:
        return
    columns = {name: _per_ray(file, name, sweeps, places) for name in attrs}
    kinds = np.stack([np.unique(values, return_inverse=True)[1] for values in columns.values()])
    _, first, index = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
    file.createDimension("r_calib", first.size)
    _put(file, "r_calib_index", ("time",), index.ravel().astype(np.int32))
    for name, values in columns.items():
        _put(file, name, ("r_calib",), values[first], attrs[name])


def _write_other(
    file: netCDF4.Dataset, name: str, sweeps: list[xr.Dataset], places: list[Place]
) -> None:
    """Any other numbers or text: for each ray, each gate, each sweep, or the whole volume."""
    holders = [sweep for sweep in sweeps if name in sweep.variables]
    found = [sweep.variables[name] for sweep in holders]
    kinds = {"U" if x.dtype.kind in "US" else "f" if x.dtype.kind in "biuf" else "" for x in found}
    dims = {x.dims == (ray_dimension(s),) or x.dims for x, s in zip(found, holders, strict=True)}
    attrs, alike = found[0].attrs, all(same(x.values, found[0].values) for x in found)
    if kinds not in ({"U"}, {"f"}) or name == "frequency":
        return
    n_gates = len(file.dimensions["range"])
    if dims == {("range",)} and alike and found[0].size == n_gates and len(found) == len(sweeps):
        _put(file, name, ("range",), found[0].values, attrs)
    elif dims == {("range",)} and kinds == {"f"}:
        table = np.full((len(sweeps), n_gates), np.nan)
        for row, sweep, (_, columns) in zip(table, sweeps, places, strict=True):
            row[columns] = sweep.variables[name].values if name in sweep.variables else np.nan
        _put(file, name, ("sweep", "range"), table, attrs)
    elif dims == {()} and name not in _INSTRUMENT:
        if alike and (found[0].encoding.get(WHOLE_VOLUME) or name.startswith("radar_")):
            _put(file, name, (), found[0].values, attrs)
        elif kinds == {"U"}:
            words = [word(sweep, name) for sweep in sweeps]
            _put(file, name, ("sweep",), words, attrs)
        else:
            first = [rays.start for rays, _ in places]
            _put(file, name, ("sweep",), _per_ray(file, name, sweeps, places)[first], attrs)
    elif dims <= {(), True} and kinds == {"f"}:
        put_rays(file, name, _per_ray(file, name, sweeps, places), attrs)
