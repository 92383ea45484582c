"""Whatever `dealias` is given, as one volume in memory. The source is left unchanged."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.no_echo import mask_codes
from bayesrv.io.sweeps.opening import is_file, name_of, open_sweeps
from bayesrv.io.sweeps.pulsing import VARIABLES, gate_nyquist, positive
from bayesrv.io.sweeps.radar_object import from_radar, is_radar
from bayesrv.io.sweeps.volume import (
    SITE,
    TRACK,
    assemble,
    site_of,
    sweeps_of,
    sweeps_with_carrier,
)
from bayesrv.io.sweeps.zenith import profiles_of

_PER_SWEEP = ("sweep_number", "sweep_fixed_angle", "fixed_angle", "frequency")
_PER_RAY = (
    *("nyquist_velocity", "prt", "prt_ratio", "prt_middle", "n_samples", "azimuth", "elevation"),
    *("time", *SITE, *TRACK.values(), "altitude_agl", "antenna_transition", "georefs_applied"),
    *("heading", "roll", "pitch", "drift", "rotation", "tilt"),
    *("eastward_velocity", "northward_velocity", "vertical_velocity"),
)
# Degrees of latitude or longitude by which the files of one radar may differ.
_SAME_SITE = 0.01


def describe_source(source: Any) -> str:
    """What a message calls `source`."""
    if isinstance(source, list | tuple) and source:
        return describe_source(source[0]) + (f" and {len(source) - 1} more" * (len(source) > 1))
    return name_of(source) if is_file(source) else "the data"


def as_volume(source: Any) -> xr.DataTree:
    """A file, a Py-ART ``Radar``, a DataTree, a Dataset or a list of them, as a volume."""
    if is_file(source):
        return open_sweeps(source)
    if is_radar(source):
        return from_radar(source)
    if isinstance(source, list | tuple) and source:
        return _joined(source)
    if isinstance(source, xr.DataTree) and sweeps_of(source):
        sweeps = sweeps_with_carrier(source)
    elif isinstance(source, xr.DataTree) and "range" in source.variables:
        source = source.to_dataset(inherit="all_coords")
        sweeps = [source]
    elif isinstance(source, xr.Dataset):
        sweeps = [source]
    else:
        given = "an empty list" if isinstance(source, list | tuple) else type(source).__name__
        raise BayesrvError(
            "expected a path, a list of paths, a DataTree of sweeps, a sweep Dataset or a Py-ART "
            f"Radar, got {given}"
        )
    origin = source.encoding.get("source") or _origin(sweeps[0])
    with LOCK:
        sweeps = [sweep.compute() for sweep in sweeps]
    if not {"azimuth", "elevation"} & set(sweeps[0].variables) and _is_profiles(sweeps[0]):
        tree = profiles_of(sweeps[0])
    else:
        site = site_of(source) if "latitude" in source.variables else site_of(sweeps[0])
        sweeps = [mask_codes(_shrunk(part)) for sweep in sweeps for part in _unstacked(sweep)]
        tree = assemble(_with_header(sweeps, origin), site, source.attrs)
    if origin:
        tree.encoding["source"] = origin
    return tree


def _is_profiles(table: xr.Dataset) -> bool:
    return "time" in table.dims and "range" in table.dims


def _joined(sources: Sequence[Any]) -> xr.DataTree:
    """The sweeps of all `sources`, in their order."""
    volumes = [as_volume(source) for source in sources]
    if len(volumes) == 1:
        return volumes[0]
    sites = np.array([site_of(volume)[:2] for volume in volumes], float)
    is_moving = any(TRACK["latitude"] in sweep for sweep in sweeps_of(volumes[0]))
    for source, site in zip(sources, sites, strict=True):
        if not is_moving and np.any(np.abs(site - sites[0]) > _SAME_SITE):
            first, other = describe_source(sources[0]), describe_source(source)
            raise BayesrvError(f"{other}: is from another site than {first}, so they are no volume")
    sweeps = [sweep for volume in volumes for sweep in sweeps_with_carrier(volume)]
    tree = assemble(sweeps, site_of(volumes[0]), volumes[0].attrs)
    tree.encoding.update(volumes[0].encoding)
    return tree


def _unstacked(table: xr.Dataset) -> list[xr.Dataset]:
    """The sweeps of `table`, whose fields may have further dimensions, as from concatenation."""
    fields = [item for item in table.data_vars.values() if "range" in item.dims and item.ndim > 2]
    if not fields or any(item.ndim == 2 and "range" in item.dims for item in table.values()):
        return [table]
    # Concatenation puts its dimension first.
    dim = next(dim for dim in fields[0].dims if dim != "range")
    sweeps = []
    for i in range(table.sizes[dim]):
        part = table.isel({dim: i})
        # Sweeps whose rays differ were padded with those of the others.
        if "time" in part.variables and part["time"].ndim == 1 and part["time"].notnull().any():
            part = part.isel({part["time"].dims[0]: part["time"].notnull().values})
        sweeps += _unstacked(part)
    return sweeps


def _shrunk(sweep: xr.Dataset) -> xr.Dataset:
    """`sweep` with its header taken back from the gates, over which ``where`` spreads it."""
    shrunk: dict[Any, xr.Variable] = {}
    for name, variable in sweep.variables.items():
        is_text = variable.dtype.kind in "OSU"
        if name == "nyquist_velocity" and gate_nyquist(sweep) is not None:
            continue
        if name in _PER_RAY and variable.ndim == 2 and "range" in variable.dims:
            values = variable.transpose(..., "range")
            first = values.notnull().values.argmax(axis=1)
            per_ray = values.values[np.arange(first.size), first]
            shrunk[name] = xr.Variable(values.dims[:1], per_ray, variable.attrs)
        elif variable.ndim and (name in _PER_SWEEP or is_text) and name not in sweep.dims:
            if is_text and name not in ("sweep_mode", "prt_mode") and "range" not in variable.dims:
                continue
            if variable.dtype.kind == "S" and variable.dtype.itemsize == 1:
                continue
            known = variable.values[variable.notnull().values]
            blank = "" if is_text else np.nan
            shrunk[name] = xr.Variable((), known[0] if known.size else blank, variable.attrs)
    return sweep.assign(shrunk) if shrunk else sweep


def _origin(sweep: xr.Dataset) -> str | None:
    sources = [item.encoding.get("source") for item in (sweep, *sweep.data_vars.values())]
    return next((source for source in sources if isinstance(source, str)), None)


def _with_header(sweeps: list[xr.Dataset], origin: str | None) -> list[xr.Dataset]:
    """Fetch the PRFs and the Nyquist velocity that xradar left behind in the file."""
    bare = ["prt" not in sweep and "sweep_number" in sweep for sweep in sweeps]
    if not origin or not any(bare) or not Path(origin).is_file():
        return sweeps
    originals = []
    with contextlib.suppress(BayesrvError, OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        originals = sweeps_of(open_sweeps(origin))
    completed = []
    for sweep, wanted in zip(sweeps, bare, strict=True):
        number = int(np.nan_to_num(sweep["sweep_number"].values, nan=-1)) if wanted else -1
        header = originals[number] if 0 <= number < len(originals) else {}
        for name in VARIABLES:
            given = name in sweep and positive(sweep[name].values).size
            if name in header and not given:
                values = np.sort(np.ravel(header[name].values))
                sweep = sweep.assign({name: values[values.size // 2]})
        completed.append(sweep)
    return completed
