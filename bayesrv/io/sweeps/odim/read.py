"""Reading ODIM_H5 2.0 to 2.4. An attribute holds for every group below its own, unless restated.

xradar's reader is not used: it looks for each attribute in one place only, and misplaces the rays
of sectors, of anticlockwise scans and of scans that do not start at north.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from scipy.constants import speed_of_light

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.odim.attributes import (
    FIELD_ATTRS,
    HOW,
    PER_GATE,
    PER_RAY,
    PER_SWEEP,
    ROOT_ATTRS,
    attrs_of,
    instrument_variables,
    numbered,
)
from bayesrv.io.sweeps.odim.geometry import Geometry
from bayesrv.io.sweeps.odim.quality import OUR_NAME, QUALITY, is_link
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.pulsing import describe, positive
from bayesrv.io.sweeps.quantities import quantity_attrs
from bayesrv.io.sweeps.volume import assemble, check_size, noted, number, of_volume, signed, text

Levels = dict[str, dict[str, Any]]
"""The attributes of ``what``, ``where`` and ``how`` that apply to a group."""
_PLACING = ("rstart", "rscale", "elangle")
_RESERVED = ("time", "range", "azimuth", "elevation", "sweep_mode", "sweep_fixed_angle")


def read_odim(path: Path) -> xr.DataTree:
    """Read a volume or a scan. Each field has the name of its group in ``encoding["group"]``."""
    notes: list[str] = []
    with LOCK, h5py.File(path) as file:
        root = _levels(file, {"what": {}, "where": {}, "how": {}})
        kind = text(root["what"].get("object", "PVOL"))
        if kind not in ("PVOL", "SCAN", "ELEV", "RAY", "AZIM"):
            raise BayesrvError(f"holds an ODIM {kind[:20]!r} product, not radar sweeps")
        stated = text(file.attrs.get("Conventions", "")) + text(root["what"].get("version", ""))
        version = re.search(r"(\d)[._](\d)", stated)
        si_units = version is not None and version.groups() >= ("2", "4")
        groups = [file[name] for name in numbered(file, "dataset")]
        groups = [group for group in groups if numbered(group, "data")]
        check_size(sum(data["data"].size or 0 for group in groups for data in _arrays(group)))
        sweeps = []
        for group in groups:
            try:
                sweeps.append(_sweep(group, _levels(group, root), si_units, notes))
            except BayesrvError as error:
                raise BayesrvError(f"{group.name[1:]}: {error}") from error
    source = text(root["what"].get("source", ""))
    named = dict(item.strip().partition(":")[::2] for item in re.split("[,;]", source))
    attrs = {"odim_source": source}
    attrs["instrument_name"] = named.get("PLC") or named.get("NOD") or named.get("CMT", "")
    for name, value in root["how"].items():
        if name in ROOT_ATTRS or str(name).startswith("bayesrv_"):
            attrs[name] = text(value)
    site = [root["where"].get(name) for name in ("lat", "lon", "height")]
    return noted(assemble(sweeps, site, attrs), notes)


def _levels(group: h5py.Group, above: Levels) -> Levels:
    return {name: attrs | attrs_of(group, name) for name, attrs in above.items()}


def _arrays(group: h5py.Group) -> Iterator[h5py.Group]:
    """The groups below `group` that hold an array: the quantities, then the quality fields."""
    quantities = [group[name] for name in numbered(group, "data")]
    qualities = [part[name] for part in (group, *quantities) for name in numbered(part, "quality")]
    qualities = [quality for quality in qualities if not is_link(quality)]
    return (
        data for data in (*quantities, *qualities) if isinstance(data.get("data"), h5py.Dataset)
    )


def _sweep(group: h5py.Group, shared: Levels, si_units: bool, notes: list[str]) -> xr.Dataset:
    fields: dict[str, xr.Variable] = {}
    names: dict[str, str] = {}
    geometry, pulsing = None, None
    for data in _arrays(group):
        base, array = data.name.rpartition("/")[2], data["data"]
        plain = array.ndim == 2 and array.size and array.dtype.kind in "biuf"
        if base.startswith("quality"):
            levels = _levels(data, {name: {} for name in shared})
            if not (geometry and plain and array.shape == (geometry.n_rays, geometry.n_gates)):
                continue
        else:
            levels = _levels(data, shared)
            if not plain:
                raise BayesrvError(f"{base} is not an array of numbers by ray and gate")
            n_rays, n_gates = array.shape
            own = Geometry(
                levels["what"], levels["where"], levels["how"], n_rays, n_gates, si_units
            )
            _check_shape(own, geometry := geometry or own, base)
        name = text(levels["how"].get(OUR_NAME) or levels["what"].get("quantity", "")) or base
        if data.parent.name in names:
            name = f"{names[data.parent.name]}_{name}"
        if name in fields or name in _RESERVED:
            name = f"{name}_{base}"
        names[data.name] = name = name.replace("/", "_")
        fields[name] = _field(data, name, levels["what"])
        if base.startswith("quality"):
            owner = names.get(data.parent.name)
            fields[name].encoding[QUALITY] = owner, levels["what"], levels["how"]
        if pulsing is None and name.startswith("VRAD") and not name.startswith("VRADD"):
            pulsing = levels["how"]
    if geometry is None:
        raise BayesrvError("holds no array")
    how = pulsing or dict(geometry.how)
    azimuth = geometry.azimuth()
    coords = {
        "time": geometry.times(),
        "range": ("range", geometry.ranges(), {"units": "meters"}),
        "azimuth": ("time", azimuth, {"units": "degrees"}),
        "elevation": ("time", geometry.elevation(), {"units": "degrees"}),
    }
    others: dict[str, Any] = {"follow_mode": "not_set"}
    others |= instrument_variables(how, si_units=si_units)
    others["sweep_mode"] = text(how.get("bayesrv_sweep_mode", "")) or _mode(geometry, azimuth)
    if (angle := geometry.fixed_angle()) is not None:
        others["sweep_fixed_angle"] = angle
    sweep = _with_pulsing(xr.Dataset(others | fields, coords), how)
    for key, value in shared["how"].items():
        ours = re.fullmatch(f"({PER_RAY}|{PER_GATE}|{PER_SWEEP})(.+)", str(key))
        if not ours or (name := ours[2]) in (*fields, *_RESERVED):
            continue
        if ours[1] == PER_SWEEP:
            value = text(value) if number(value) is None else number(value)
            sweep[name] = of_volume(xr.Variable((), value))
        elif ours[1] == PER_GATE and np.shape(value) == (geometry.n_gates,):
            sweep[name] = ("range", value)
        elif ours[1] == PER_RAY and (rows := geometry.per_ray(how, key)) is not None:
            sweep[name] = ("time", rows[0])
    sweep.encoding[HOW] = {key: value for key, value in how.items() if np.size(value) == 1}
    sweep.encoding[HOW]["si_units"] = si_units
    notes += geometry.notes
    if text(how.get("malfunc", "")).lower() == "true":
        notes.append("how/malfunc says that the radar was faulty")
    return sweep


def _check_shape(own: Geometry, first: Geometry, name: str) -> None:
    for key, count in (("nrays", own.n_rays), ("nbins", own.n_gates)):
        if (stated := number(own.where.get(key))) not in (None, count):
            raise BayesrvError(f"where/{key} is {stated:g}, but {name} has {count}")
    moved = any(number(own.where.get(key)) != number(first.where.get(key)) for key in _PLACING)
    if moved or (own.n_rays, own.n_gates) != (first.n_rays, first.n_gates):
        raise BayesrvError(f"{name} has other gates than the quantities before it")


def _field(data: h5py.Group, name: str, what: dict[str, Any]) -> xr.Variable:
    raw = data["data"][...]
    raw = raw.astype(np.uint8) if raw.dtype.kind == "b" else raw
    attrs: dict[str, Any] = dict(quantity_attrs(name))
    for key, value in attrs_of(data, "how").items():
        if key in FIELD_ATTRS:
            attrs[key] = value if np.asarray(value).dtype.kind in "iuf" else text(value)
    coding = {key: number(what.get(key)) for key in ("gain", "offset", "nodata", "undetect")}
    for key in ("gain", "offset"):
        if key in what and coding[key] is None:
            raise BayesrvError(f"the {key} of {name[:40]!r} is not a number")
    gain = 1.0 if coding["gain"] is None else coding["gain"]
    no_echo = coding["undetect"]
    # A code that the array's type cannot hold is a writer's slip, and the usual one is meant.
    if raw.dtype.kind == "u" and coding["offset"] and "undetect" in what:
        no_echo = no_echo if no_echo is not None and 0 <= no_echo < 256**raw.itemsize else 0
    packing = Packing(raw.dtype, gain, coding["offset"] or 0.0, coding["nodata"], no_echo)
    field = packing.field(raw, attrs)
    if "flag_masks" in attrs and raw.dtype.kind in "iu" and np.array_equal(field.values, raw):
        field = xr.Variable(field.dims, raw.astype(field.encoding["dtype"]), attrs)
    field.encoding["group"] = data.name
    return field


def _mode(geometry: Geometry, azimuth: np.ndarray) -> str:
    if geometry.in_elevation:
        return "rhi"
    turned = np.nansum(np.abs(signed(np.diff(azimuth)))) * azimuth.size / max(azimuth.size - 1, 1)
    return "azimuth_surveillance" if turned > 350 else "sector" if turned else "pointing"


def _with_pulsing(sweep: xr.Dataset, how: dict[str, Any]) -> xr.Dataset:
    prfs = [how.get(name) for name in ("highprf", "midprf", "lowprf")]
    if not any(positive(prf).size for prf in prfs) or positive(how.get("prf")).size > 1:
        prfs = [how.get("prf")]
    wavelength = how.get("wavelength")
    if not positive(wavelength).size and positive(how.get("frequency")).size:
        wavelength = 100 * speed_of_light / positive(how["frequency"])[0]
    return describe(sweep, nyquist=how.get("NI"), prfs=prfs, wavelength=wavelength)
