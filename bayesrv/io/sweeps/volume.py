"""The layout of a radar volume in memory: an xradar-style DataTree with one child a sweep."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.times import EPOCH, as_seconds, as_times, epoch_seconds
from bayesrv.limits import MAX_LOADED_BYTES

SITE = ("latitude", "longitude", "altitude")
TRACK = {name: f"platform_{name}" for name in SITE}
"""Where a sweep keeps the position of each ray, if its source gives one."""
MOUNTING = ("platform_type", "primary_axis")
WHOLE_VOLUME = "whole_volume"
"""Key in the encoding of a sweep's variable: it stood once in the file, for all sweeps."""
_MODES = (
    *("sector", "coplane", "rhi", "vertical_pointing", "idle", "azimuth_surveillance"),
    *("elevation_surveillance", "sunscan", "pointing", "calibration", "manual_ppi", "manual_rhi"),
    *("sunscan_rhi", "doppler_beam_swinging", "complex_trajectory", "electronic_steering"),
)
_ROOT_DEFAULTS = {"volume_number": 0, "platform_type": "fixed", "instrument_type": "radar"}
_SHARED_GROUPS = ("radar_parameters", "georeference_correction", "georeferencing_correction")
# The names in CfRadial 2, FM 301 and xradar that CfRadial 1 has another for.
_VERSION_1_NAMES = {
    **{f"{x}_{y}": f"radar_{x}_{y}" for x in ("beam_width", "antenna_gain") for y in "hv"},
    "receiver_bandwidth": "radar_receiver_bandwidth",
    "radar_altitude_correction": "altitude_correction",
    "eastward_ground_speed_correction": "eastward_velocity_correction",
    "northward_ground_speed_correction": "northward_velocity_correction",
}


def sweeps_of(tree: xr.DataTree) -> list[xr.Dataset]:
    """The sweeps of `tree` in the order of their numbers, without the root's coordinates."""
    names = [name for name in tree.children if re.fullmatch(r"sweep_\d+", name)]
    names.sort(key=lambda name: int(name.removeprefix("sweep_")))
    return [tree.children[name].to_dataset(inherit=False) for name in names]


def sweeps_with_carrier(tree: xr.DataTree) -> list[xr.Dataset]:
    """As `sweeps_of`, each with what the root says of the radar: its frequency, track and so on."""
    groups = {name: node.to_dataset(inherit=False) for name, node in tree.children.items()}
    root = tree.to_dataset(inherit=False)
    shared = shared_variables(root, groups)
    sweeps = []
    for sweep in with_track(sweeps_of(tree), root):
        missing = {name: value for name, value in shared.items() if name not in sweep.variables}
        if "r_calib_index" in sweep:
            missing["r_calib_index"] = sweep.variables["r_calib_index"]
        missing = with_calibration(missing)
        sweeps.append(sweep.assign(missing) if missing else sweep)
    return sweeps


def with_track(sweeps: list[xr.Dataset], root: xr.Dataset) -> list[xr.Dataset]:
    """`sweeps`, each with its part of the track that `root` holds for all rays in order of time.

    If rays have been left out, the track is taken to span the volume's time coverage evenly.
    """
    track = {name: root.variables[name] for name in SITE if name in root.variables}
    track = {name: x for name, x in track.items() if x.ndim == 1 and x.size > 1}
    times = [sweep["time"].values for sweep in sweeps if "time" in sweep.variables]
    if (
        not track
        or len(times) < len(sweeps)
        or any(x.dtype.kind != "M" or x.ndim != 1 for x in times)
    ):
        return sweeps
    seconds = as_seconds(np.concatenate(times), EPOCH)
    names = ("time_coverage_start", "time_coverage_end")
    start, end = (epoch_seconds(word(root, x)) for x in names)
    # The coverage is stated in whole seconds, so the rays' own times are better where they agree.
    first, last = np.fmin.reduce(seconds), np.fmax.reduce(seconds)
    start = first if start is None or abs(first - start) <= 1 else start
    end = last if end is None or abs(last - end) <= 1 else end
    sweeps, edges = list(sweeps), np.cumsum([x.size for x in times])[:-1]
    for name, variable in track.items():
        if variable.size == seconds.size:
            values = variable.values[seconds.argsort(kind="stable").argsort()]
        elif end > start:
            values = np.interp(seconds, np.linspace(start, end, variable.size), variable.values)
        else:
            continue
        for i, own in enumerate(np.split(values, edges)):
            if TRACK[name] not in sweeps[i]:
                sweeps[i] = sweeps[i].assign(
                    {TRACK[name]: (sweeps[i]["time"].dims, own, variable.attrs)}
                )
    return sweeps


def shared_variables(root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Variable]:
    """What a root and the groups beside its sweeps say of all sweeps, under CfRadial 1's names."""
    shared = {}
    for part in (root, *map(groups.get, _SHARED_GROUPS)):
        for name, variable in ({} if part is None else part.variables).items():
            if name == "frequency" and variable.size:
                variable = xr.Variable((), np.ravel(variable.values)[0], variable.attrs)
            if variable.ndim or name in SITE or str(name).startswith(("time_coverage", "sweep_")):
                continue
            if name in MOUNTING:
                variable = xr.Variable((), text(variable.values), variable.attrs)
            if variable.values.item() not in (None, _ROOT_DEFAULTS.get(str(name))):
                shared[_VERSION_1_NAMES.get(str(name), str(name))] = of_volume(variable)
    for name, variable in groups.get("radar_calibration", xr.Dataset()).variables.items():
        if variable.ndim <= 1 and name not in (*SITE, "r_calib", "calib", "frequency"):
            entries = xr.Variable("r_calib", np.ravel(variable.values), variable.attrs)
            shared[f"r_calib_{str(name).removeprefix('r_calib_')}"] = entries
    return shared


def of_volume(variable: xr.Variable) -> xr.Variable:
    """`variable`, marked as one that holds for all sweeps."""
    return xr.Variable(variable.dims, variable.values, variable.attrs, {WHOLE_VOLUME: True})


def with_calibration(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables of a sweep, each ``r_calib`` one reduced to the entries that its rays use."""
    index = variables.get("r_calib_index", xr.Variable((), 0))
    chosen = {}
    for name, variable in variables.items():
        if variable.dims == ("r_calib",):
            entry = np.nan_to_num(index.values.astype(float), nan=-1) * (variable.size > 1)
            if variable.size and np.all((entry >= 0) & (entry < variable.size)):
                one = np.ptp(entry) == 0
                values = variable.values[int(entry.flat[0]) if one else entry.astype(int)]
                chosen[name] = xr.Variable(() if one else index.dims, values, variable.attrs)
        elif name != "r_calib_index":
            chosen[name] = variable
    return chosen


def joined_beams(sweeps: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """`sweeps`, in which a fixed beam that is stored as a sweep for each ray is one sweep."""

    def beam(sweep: xr.Dataset) -> Any:
        if sweep["time"].size > 1 or "pointing" not in text(sweep["sweep_mode"].values):
            return object()
        gates = sweep["range"].values.tobytes()
        return gates, field_names(sweep), np.round(sweep["sweep_fixed_angle"].values).item()

    joined = []
    for _, group in groupby(sweeps, beam):
        first, *rest = group
        ray, variables = ray_dimension(first), dict(first.variables)
        for name, variable in first.variables.items() if rest else ():
            if ray in variable.dims and all(name in other.variables for other in rest):
                values = np.concatenate([sweep.variables[name].values for sweep in (first, *rest)])
                variables[name] = xr.Variable(variable.dims, values, variable.attrs)
            elif ray in variable.dims:
                del variables[name]
        joined.append(xr.Dataset(variables).set_coords(list(first.coords)) if rest else first)
    return joined


def ray_dimension(sweep: xr.Dataset) -> str:
    """The name of the dimension that counts rays: azimuth, elevation or time."""
    for name in ("azimuth", "elevation"):
        if name in sweep.variables and sweep[name].ndim == 1:
            return str(sweep[name].dims[0])
    raise BayesrvError("a sweep needs an azimuth or an elevation for each ray")


def field_names(sweep: xr.Dataset) -> list[str]:
    """The numeric variables that have a value at each gate of each ray."""
    dims, coords = {ray_dimension(sweep), "range"}, set(sweep.coords)
    return [
        str(name)
        for name, variable in sweep.variables.items()
        if set(variable.dims) == dims and variable.dtype.kind in "biuf" and name not in coords
    ]


def text(value: Any) -> str:
    """A header value as text, whether it was stored as bytes, characters or a string."""
    parts = np.ma.filled(value, b"") if np.ma.isMaskedArray(value) else np.asarray(value)
    joined = b"".join(
        part if isinstance(part, bytes) else str(part).encode(errors="surrogateescape")
        for part in parts.ravel().tolist()
    )
    try:
        return joined.decode().strip("\0 ")
    except UnicodeDecodeError:
        return joined.decode("latin-1").strip("\0 ")


def word(sweep: xr.Dataset, name: str) -> str:
    """The text of the variable `name`; empty if there is none."""
    return text(sweep.variables[name].values) if name in sweep.variables else ""


def first_known(values: np.ndarray) -> float | None:
    """The first of `values` that is a finite number."""
    values = np.ravel(values)
    return number(values[np.isfinite(values)] if values.dtype.kind == "f" else values)


def number(value: Any) -> float | None:
    """A header value as a number, if it is or begins with a finite one, be it text or an array."""
    try:
        first = np.ravel(value)[0]
        found = float(text(first) if isinstance(first, bytes | str) else first)
    except (TypeError, ValueError, IndexError):
        return None
    return found if np.isfinite(found) else None


def signed(angle: np.ndarray) -> np.ndarray:
    """Degrees from -180 to 180."""
    return (angle + 180) % 360 - 180


def halfway(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The angle at the centre of each ray, whichever way the antenna turned."""
    return start + signed(stop - start) / 2


def above_horizon(elevation: np.ndarray) -> np.ndarray:
    """An elevation that was stored from 0 to 360 degrees, negative below the horizon."""
    return np.where(elevation > 270, elevation - 360, elevation)


def check_size(n_values: int) -> None:
    """Refuse a file before its values are read, if they would be too many to hold."""
    if 4 * n_values > MAX_LOADED_BYTES:
        raise BayesrvError(
            f"holds {n_values:,} values, past the limit of {MAX_LOADED_BYTES // 4:,}"
        )


def noted(tree: xr.DataTree, notes: Iterable[str]) -> xr.DataTree:
    """`tree` with what its reader wants to warn of, which `open_sweeps` does by the file's name."""
    tree.encoding["notes"] = tuple(dict.fromkeys((*tree.encoding.get("notes", ()), *notes)))
    return tree


def conform(sweep: xr.Dataset, index: int) -> xr.Dataset:
    """`sweep` with the coordinates and variables that xradar expects. No ray moves."""
    if "range" not in sweep.variables:
        raise BayesrvError("a sweep needs a range coordinate")
    ray = ray_dimension(sweep)
    n_rays = sweep.sizes[ray]
    if not n_rays or not sweep["range"].size:
        raise BayesrvError(f"sweep {index} has no rays or no gates")
    track = {
        TRACK[name]: place.to_base_variable()
        for name in SITE
        if (place := sweep.variables.get(name)) is not None and place.dims == (ray,)
    }
    sweep = sweep.drop_vars(SITE, errors="ignore")
    sweep = sweep.assign(track) if track else sweep
    defaults = {"azimuth": 0.0, "elevation": 0.0, "time": np.datetime64(0, "ns")}
    for name, default in defaults.items():
        if name not in sweep.variables or sweep[name].ndim == 0:
            value = sweep[name].values if name in sweep.variables else default
            sweep = sweep.drop_vars(name, errors="ignore")
            sweep = sweep.assign_coords({name: (ray, np.full(n_rays, value))})
    sweep = sweep.set_coords(list(defaults))
    for name in ("azimuth", "elevation"):
        old = sweep.variables[name]
        if old.dtype.kind != "f" or np.isinf(old.values).any():
            angles = np.where(np.isinf(old.values.astype(float)), np.nan, old.values.astype(float))
            sweep = sweep.assign_coords({name: (old.dims, angles, old.attrs)})
    if sweep["time"].dtype.kind in "iuf":
        sweep = sweep.assign_coords(time=(ray, as_times(np.nan_to_num(sweep["time"].values))))

    azimuth, elevation = sweep["azimuth"].values, sweep["elevation"].values
    mode = word(sweep, "sweep_mode")
    mode = mode.lower() if mode.lower() in _MODES else _scan_mode(azimuth, elevation)
    in_elevation = "rhi" in mode or mode == "elevation_surveillance"
    if "sweep_fixed_angle" not in sweep or sweep["sweep_fixed_angle"].isnull().all():
        held = azimuth if in_elevation else elevation
        held = held[np.isfinite(held)]
        if in_elevation and np.any(elevation > 80) and held.size:  # Take the side that came first.
            held = held[np.abs(signed(held - held[0])) <= 90]
        angle = np.sort(held)[held.size // 2] if held.size else np.nan
        sweep = sweep.assign(sweep_fixed_angle=angle)
    sweep = sweep.assign(sweep_mode=mode, sweep_number=index)
    wanted = "elevation" if in_elevation else "azimuth"
    if ray != wanted:
        sweep = sweep.swap_dims({ray: wanted})
    return sweep.transpose(wanted, "range", ...)


def _scan_mode(azimuth: np.ndarray, elevation: np.ndarray) -> str:
    turned = np.nansum(np.abs(signed(np.diff(azimuth))))
    elevation = elevation[np.isfinite(elevation)]
    if elevation.size and np.all(np.abs(elevation - 90) < 2):
        return "vertical_pointing"
    # From horizon to horizon, the azimuth may turn by 180 degrees at the zenith.
    out_of_plane = np.nansum(np.abs(signed(2 * np.diff(azimuth)))) / 2
    if elevation.size and np.ptp(elevation) > max(out_of_plane, 1.0):
        return "rhi"
    if turned == 0:
        return "pointing"
    return "azimuth_surveillance" if turned > 300 else "sector"


def assemble(
    sweeps: Sequence[xr.Dataset], site: Sequence[float | None], attrs: Mapping[Any, Any]
) -> xr.DataTree:
    """A volume from its sweeps and its (latitude, longitude, altitude); NaN where unknown."""
    if not sweeps:
        raise BayesrvError("there are no sweeps")
    # Py-ART and some writers state the mounting in attributes.
    mounting = {x: of_volume(xr.Variable((), text(attrs[x]))) for x in MOUNTING if x in attrs}
    children = {}
    for i, sweep in enumerate(sweeps):
        missing = {name: value for name, value in mounting.items() if name not in sweep}
        children[f"sweep_{i}"] = conform(sweep.assign(missing) if missing else sweep, i)
    times = np.concatenate([sweep["time"].values for sweep in children.values()])
    times = times[~np.isnat(times)].astype("datetime64[s]")
    start, end = (times.min(), times.max()) if times.size else (np.datetime64(0, "s"),) * 2
    angles = [float(sweep["sweep_fixed_angle"]) for sweep in children.values()]
    units = ("degrees_north", "degrees_east", "meters")
    first = children["sweep_0"].variables
    places = zip(map(number, site), site_of(children["sweep_0"]), strict=True)
    place = [next((x for x in known if x is not None), np.nan) for known in places]
    root = xr.Dataset(
        {
            **{name: first.get(name, default) for name, default in _ROOT_DEFAULTS.items()},
            "time_coverage_start": f"{start}Z",
            "time_coverage_end": f"{end}Z",
            "sweep_group_name": ("sweep", list(children)),
            "sweep_fixed_angle": ("sweep", angles),
        },
        coords={
            name: ((), value, {"standard_name": name, "units": unit})
            for name, value, unit in zip(SITE, place, units, strict=True)
        },
        attrs={key: value for key, value in attrs.items() if value is not None},
    )
    return xr.DataTree.from_dict({"/": root, **children})


def site_of(dataset: xr.Dataset | xr.DataTree) -> list[float | None]:
    """Latitude, longitude and altitude, or None; a moving platform gives its first position."""
    places = (dataset.variables.get(name, dataset.variables.get(TRACK[name])) for name in SITE)
    return [None if place is None else first_known(place.values) for place in places]
