"""Writing a volume anew as ODIM_H5 2.3, whose rays run clockwise from north."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.odim.attributes import (
    FIELD_ATTRS,
    HOW,
    PER_GATE,
    PER_RAY,
    PER_SWEEP,
    ROOT_ATTRS,
    instrument_attrs,
    set_attrs,
)
from bayesrv.io.sweeps.odim.quality import (
    OUR_NAME,
    QUALITY,
    link_companions,
    new_quality,
    plain,
    qualities_of,
)
from bayesrv.io.sweeps.odim.terms import in_odim_terms, source_of
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.pulsing import VARIABLES, prfs_of, stated_nyquist, wavelength_of
from bayesrv.io.sweeps.volume import (
    MOUNTING,
    SITE,
    field_names,
    joined_beams,
    number,
    ray_dimension,
    signed,
    sweeps_of,
    text,
)
from bayesrv.io.times import EPOCH, as_seconds

_NODATA, _UNDETECT = -9999.0, -8888.0
_COPOLAR = {"SNRH": "SNRHC", "SNRV": "SNRVC"}
"""ODIM's names for these in dB. Its own SNRH and SNRV run from 0 to 1."""
_NAVIGATION = (
    r"(?!r_calib).*_correction|(eastward|northward|vertical)_velocity"
    r"|rotation|tilt|heading|pitch|roll|drift|georefs_applied"
)
_STATED = ("NI", "highprf", "midprf", "lowprf", "prf", "wavelength", "frequency")
"""What a sweep's variables say, whatever the ``how`` that it was read with said."""
# They describe the layout of the file that was read.
_NOT_CARRIED = re.compile(
    r"bayesrv_.*|astart|(start|stop)(az|el)?[AT]|(az|el)(angles|times)|scan_(index|count)"
)
_FROM_SI_UNITS = dict.fromkeys(("minrange", "maxrange", "radhoriz", "freeze"), 1e-3)
_FROM_SI_UNITS |= dict.fromkeys(("melting_layer_top", "melting_layer_bottom"), 1e-3)
"""From the metres of version 2.4 to km."""
_NOT_CARRIED_FROM_2_4 = ("gasattn", "peakpwr", "avgpwr", "TXpower")
"""Their units too are no longer those of version 2.3."""


def write_odim(tree: xr.DataTree, path: Path) -> None:
    """Write the volume `tree`, with its moments under ODIM's names."""
    sweeps = [in_odim_terms(sweep) for sweep in joined_beams(sweeps_of(tree))]
    date, time = _stamp(np.datetime64(text(tree["time_coverage_start"].values)[:-1]))
    in_elevation = all("elevation" in sweep.dims for sweep in sweeps)
    kind = "ELEV" if in_elevation else "PVOL" if len(sweeps) > 1 else "SCAN"
    order = Counter(name for sweep in sweeps for name in _quantities(sweep)).most_common()
    if not order:
        raise BayesrvError("ODIM cannot hold a volume without a field")
    # Version 1.8 of HDF5 is the first to hold the angles of more than 8,000 rays in an attribute.
    with LOCK, h5py.File(path, "w", libver=("v108", "v108")) as file:
        set_attrs(file, {"Conventions": "ODIM_H5/V2_3"})
        what = {"object": kind, "version": "H5rad 2.3", "date": date, "time": time}
        set_attrs(file.create_group("what"), what | {"source": source_of(tree.attrs)})
        place = (float(tree[name]) for name in SITE)
        set_attrs(
            file.create_group("where"), dict(zip(("lat", "lon", "height"), place, strict=True))
        )
        # Some readers look for the wavelength and the like at the root only.
        hows = [instrument_attrs(sweep) | _pulsing(sweep) for sweep in sweeps]
        shared = {key: x for key, x in hows[0].items() if all(how.get(key) == x for how in hows)}
        set_attrs(file.create_group("how"), shared | root_how(tree.attrs))
        for index, (sweep, how) in enumerate(zip(sweeps, hows, strict=True), start=1):
            group = file.create_group(f"dataset{index}")
            _write_sweep(group, sweep, how, [name for name, _ in order])


def root_how(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Those of a volume's attributes that go into the root's ``how``."""
    return {
        key: value if isinstance(value, int) else text(value)
        for key, value in attrs.items()
        if str(key).startswith("bayesrv_") or (key in ROOT_ATTRS and text(value))
    }


def write_field(data: h5py.Group, field: xr.Variable) -> None:
    """Store `field` in the group `data`, packed as it was read if that loses nothing."""
    values, packing = field.values, Packing.of(field)
    coded = packing.no_data is not None and packing.dtype.kind in "iu"
    raw = packing.pack(values) if coded else None
    if raw is None:
        raw = values.astype(np.result_type(values.dtype, np.int16))
        packing = Packing(raw.dtype, no_data=_NODATA, no_echo=_UNDETECT)
        if raw.dtype.kind == "f":
            raw[np.isnan(raw)] = _NODATA
    image = data.create_dataset("data", data=raw, compression="gzip", compression_opts=1)
    set_attrs(image, {"CLASS": "IMAGE", "IMAGE_VERSION": "1.2"})
    no_echo = packing.no_data if packing.no_echo is None else packing.no_echo
    coding = {"gain": packing.gain, "offset": packing.offset}
    coding |= {"nodata": float(packing.no_data or 0), "undetect": float(no_echo or 0)}
    set_attrs(data.require_group("what"), coding)
    set_attrs(data.require_group("how"), field_how(field.attrs))


def field_how(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Those of a field's attributes that go into its ``how``."""
    kept = {key: attrs[key] for key in FIELD_ATTRS if attrs.get(key) is not None}
    return {key: x if np.asarray(x).dtype.kind in "iuf" else _words(x) for key, x in kept.items()}


def _words(value: Any) -> str:
    return " ".join(map(text, np.ravel(value)))


def _stamp(moment: np.datetime64) -> tuple[str, str]:
    date, time = str(moment.astype("datetime64[s]")).split("T")
    return date.replace("-", ""), time.replace(":", "")


def what_of(sweep: xr.Dataset) -> dict[str, Any]:
    """The ``what`` of a dataset."""
    times = sweep["time"].values[~np.isnat(sweep["time"].values)]
    times = times if times.size else np.zeros(1, "datetime64[s]")
    what = {"product": "RHI" if "elevation" in sweep.dims else "SCAN"}
    what["startdate"], what["starttime"] = _stamp(times.min())
    what["enddate"], what["endtime"] = _stamp(times.max())
    return what


def where_of(sweep: xr.Dataset) -> dict[str, Any]:
    """The ``where`` of a dataset, but for the limits of a sector."""
    ranges = sweep["range"].values.astype(float)
    step = (ranges[-1] - ranges[0]) / (ranges.size - 1) if ranges.size > 1 else 1.0
    if not (step > 0 and np.allclose(np.diff(ranges), step, rtol=0.01)):
        raise BayesrvError("ODIM cannot hold unevenly spaced gates; name a .nc output")
    where: dict[str, Any] = {
        "nbins": ranges.size,
        "nrays": sweep["time"].size,
        "rstart": (ranges[0] - step / 2) / 1000,
        "rscale": step,
        "a1gate": int(np.argsort(sweep["time"].values, kind="stable")[0]),
    }
    if "elevation" not in sweep.dims:
        return where | {"elangle": float(sweep["sweep_fixed_angle"])}
    where |= {"az_angle": float(sweep["sweep_fixed_angle"])}
    return where | {"angles": sweep["elevation"].values.astype(float)}


def _write_sweep(
    group: h5py.Group, sweep: xr.Dataset, how: dict[str, Any], order: list[str]
) -> None:
    azimuth, elevation = (sweep[name].values.astype(float) for name in ("azimuth", "elevation"))
    seconds = as_seconds(sweep["time"].values, EPOCH)
    turns = np.abs(signed(np.diff(azimuth[np.isfinite(azimuth)])))
    half = np.median(turns) / 2 if turns.size and "azimuth" in sweep.dims else 0.0
    start, stop = (azimuth - half) % 360, (azimuth + half) % 360
    mode = text(sweep["sweep_mode"].values)
    limits = {"startaz": start[0], "stopaz": stop[-1]} if mode == "sector" else {}
    set_attrs(group.create_group("what"), what_of(sweep))
    set_attrs(group.create_group("where"), where_of(sweep) | limits)
    how = _carried(sweep) | how | _others(sweep) | {"bayesrv_sweep_mode": mode}
    how |= {"startazA": start, "stopazA": stop, "elangles": elevation}
    set_attrs(group.create_group("how"), how | {"startazT": seconds, "stopazT": seconds})
    _write_fields(group, sweep, order)


def _quantities(sweep: xr.Dataset) -> list[str]:
    qualities = qualities_of(sweep)
    return [name for name in field_names(sweep) if name not in qualities]


def _write_fields(group: h5py.Group, sweep: xr.Dataset, order: list[str]) -> None:
    """Py-ART takes a quantity to have one number in all sweeps, so empty ones fill the gaps."""
    own = _quantities(sweep)
    last = max((order.index(name) for name in own), default=0)
    shape = sweep["time"].size, sweep["range"].size
    empty = xr.Variable(("time", "range"), np.broadcast_to(np.float32("nan"), shape))
    parents: dict[str | None, h5py.Group] = {None: group}
    for index, name in enumerate(order[: last + 1], start=1):
        data = parents[name] = group.create_group(f"data{index}")
        field = sweep.variables[name] if name in own else empty
        write_field(data, field)
        set_attrs(data["what"], {"quantity": name})
        if name in _COPOLAR and _COPOLAR[name] not in order and not _is_normalised(field):
            set_attrs(data["what"], {"quantity": _COPOLAR[name]})
            set_attrs(data["how"], {OUR_NAME: name})
    for name, owner in qualities_of(sweep).items():
        field = sweep.variables[name]
        quality = new_quality(parents[owner], field.encoding.get("group", name))
        _, what, how = field.encoding.get(QUALITY, (None, {}, {}))
        set_attrs(quality.create_group("what"), plain(what))
        set_attrs(quality.create_group("how"), plain(how))
        write_field(quality, field)
    link_companions(group)


def _is_normalised(field: xr.Variable) -> bool:
    values = field.values[np.isfinite(field.values)]
    return (
        bool(values.size) and values.min() >= 0 and values.max() <= 1 and "group" in field.encoding
    )


def _carried(sweep: xr.Dataset) -> dict[str, Any]:
    """What else the ODIM file that `sweep` was read from said of it."""
    how = dict(sweep.encoding.get(HOW, {}))
    if how.pop("si_units", False):
        how = {key: value for key, value in how.items() if key not in _NOT_CARRIED_FROM_2_4}
        for key in set(how) & set(_FROM_SI_UNITS):
            how[key] = (number(how[key]) or 0.0) * _FROM_SI_UNITS[key]
    return {
        key: text(value) if np.asarray(value).dtype.kind in "SUO" else value
        for key, value in how.items()
        if key not in _STATED and not _NOT_CARRIED.fullmatch(str(key))
    }


def _pulsing(sweep: xr.Dataset) -> dict[str, Any]:
    how: dict[str, Any] = {}
    if (nyquist := stated_nyquist(sweep)) is not None:
        how["NI"] = np.median(nyquist)
    if prfs := prfs_of(sweep):
        how |= {"highprf": prfs[0], "lowprf": prfs[-1]}
        how |= {"midprf": prfs[1]} if len(prfs) == 3 else {}
    if wavelength := wavelength_of(sweep):
        how["wavelength"] = 100 * wavelength
    return how


def _others(sweep: xr.Dataset) -> dict[str, Any]:
    """The variables that ODIM has no name for, or has only one value for."""
    found: dict[str, Any] = {}
    for name, variable in sweep.data_vars.variables.items():
        if name in MOUNTING:
            found[f"{PER_SWEEP}{name}"] = text(variable.values)
        if variable.dtype.kind not in "iuf" or variable.ndim > 1 or variable.isnull().all():
            continue
        values = variable.values.astype(float)
        if variable.dims == ("range",):
            found[f"{PER_GATE}{name}"] = values
        elif variable.dims == (ray_dimension(sweep),):
            if name not in VARIABLES or np.ptp(values) != 0:
                found[f"{PER_RAY}{name}"] = values
        elif not variable.ndim and re.fullmatch(_NAVIGATION, str(name)):
            found[f"{PER_SWEEP}{name}"] = values
    return found
