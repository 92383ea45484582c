"""Spectra in a Dataset, which may still be in its NetCDF file.

Three layouts are read. Spectra lie on (time, range, bin), in any order and with any further
dimensions. Or they are packed into rows that an index on (time, range) points to, as in the MRR-PRO
and ARM's KAZR. Or each chirp has a variable of its own, and these are joined along range.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.reading import damaged
from bayesrv.io.spectra.axes import (
    axis_name,
    has_velocity_axis,
    is_gate_dim,
    unit_of,
    velocity_axis,
)
from bayesrv.io.spectra.layout import Axis, Reader, Spectra
from bayesrv.io.sweeps.netcdf import in_our_units
from bayesrv.io.times import decode_times
from bayesrv.io.units import unit_factor

_INDEXES = ("index_spectra", "locator_mask", "spectrum_index")
_CHIRP_STARTS = ("chirp_start_indices", "chirp_start_index", "range_offsets", "RngOffs")
_USUAL = ("spectrum_raw", "spectrum_reflectivity", "raw_spectra_counts", "spectral_reflectivity")
_USUAL_TOO = ("doppler_spectrum", "spectra", "spectrum", "SPCco")
"""Names that are taken without asking, in this order, if a file holds several kinds of spectra."""
_SUBTRACTED = ("spectrum_reflectivity", "spectral_reflectivity")
"""The MRR's names for spectra that have had their noise taken off."""
_SITE = ("latitude", "longitude", "altitude")
_GATE_SPACING = 50.0
"""m, for gates that state no range. Only the prior on the aliases depends on it."""


def spectra_in(table: xr.Dataset) -> list[str]:
    """The variables that look like Doppler spectra."""
    names = [
        str(name)
        for name, variable in table.data_vars.items()
        if variable.dtype.kind in "iuf" and has_velocity_axis(table, str(name))
    ]
    axes = {found[0] for name in names if (found := axis_name(table, name))}
    most = max((table[name].ndim for name in names if name not in axes), default=0)
    return [name for name in names if name not in axes and table[name].ndim == most]


def read_labelled(table: xr.Dataset, names: Sequence[str], axis: Axis) -> Spectra:
    """The spectra in the variables `names`, or in the only ones that there are."""
    for name in names:
        if name not in table.variables:
            held = ", ".join(spectra_in(table) or map(str, table.data_vars))
            raise BayesrvError(f"has no variable {name} for --var; it holds {held:.300}")
        if not table[name].ndim or table[name].dtype.kind not in "iuf":
            raise BayesrvError(f"{name} is no array of real numbers; name the spectra with --var")
    parts = [_one(table, name, axis) for name in names or _chosen(table)]
    return parts[0] if len(parts) == 1 else _joined(parts)


def _chosen(table: xr.Dataset) -> list[str]:
    names = spectra_in(table)
    if not names:
        raise BayesrvError(
            "holds no Doppler spectra: no variable lies along a velocity axis; name one with --var"
        )
    if usual := [name for name in (*_USUAL, *_USUAL_TOO) if name in names]:
        return usual[:1]
    alike = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if alike and len({table[name].dims for name in names}) == len(names):
        return sorted(names)
    if len(called := [name for name in names if "spec" in name.lower()]) == 1:
        return called
    raise BayesrvError(f"holds several spectra ({', '.join(names):.300}); pick one with --var")


def _one(table: xr.Dataset, name: str, axis: Axis) -> Spectra:
    velocity, bin_dim = velocity_axis(table, name, axis)
    stored = table.variables[name]
    index = next((table.variables[key] for key in _INDEXES if key in table.variables), None)
    if index is not None and (index.ndim != 2 or set(index.dims) <= set(stored.dims)):
        index = None
    placed = stored if index is None else index
    sizes = {str(dim): size for dim, size in placed.sizes.items() if dim != bin_dim}
    if 0 in sizes.values():
        raise BayesrvError(f"{name} is empty")
    gate_dim = next(filter(is_gate_dim, sizes), None)
    along_beam, others = gate_dim is not None, [dim for dim in sizes if dim != gate_dim]
    if gate_dim is None and len(others) > 1:
        gate_dim = others.pop()
    ray_dim = next((dim for dim in others if "time" in dim.lower()), next(iter(others), None))
    outer_dims = [dim for dim in others if dim != ray_dim]
    order = [dim or f"absent {k}" for k, dim in enumerate((ray_dim, gate_dim))]

    def reader(gates: np.ndarray) -> Reader:
        def read(outer: tuple[int, ...], rays: slice) -> np.ndarray:
            place = dict(zip(outer_dims, outer, strict=True))
            span = {order[0]: rays, order[1]: slice(int(gates[0]), int(gates[-1]) + 1)}
            with LOCK, damaged("a file of spectra"):
                part = placed.isel(place | span, missing_dims="ignore").compute()
                if index is None:
                    return part.set_dims([*order, bin_dim]).values[:, gates - gates[0]]
                rows = part.set_dims(order).values[:, gates - gates[0]]
                return _unpacked(stored, rows, {order[0]: rays})

        return read

    n_rays, n_gates = (sizes.get(dim, 1) for dim in order)
    coords = _coordinates(table, sizes)
    grids = _grids(table, velocity, gate_dim, n_gates)
    return Spectra(
        sizes,
        ray_dim,
        gate_dim,
        [axis.band(gates, grid, reader(gates)) for gates, grid in grids],
        coords,
        _ranges(coords, order[1], n_gates) if along_beam else None,
        _angle(table, ("azimuth", "azi"), ray_dim, n_rays, 0.0),
        _angle(table, ("elevation", "elv"), ray_dim, n_rays, 90.0),
        unit_of(stored),
        True if name in _SUBTRACTED and index is not None else None,
        {key: _first(table[key]) for key in _SITE if key in table.variables},
    )


def _unpacked(stored: xr.Variable, rows: np.ndarray, rays: dict[str, slice]) -> np.ndarray:
    """The spectra (ray, gate, bin) at these `rows` of `stored`; NaN where there is no such row."""
    there = (rows >= 0) & (rows < stored.shape[-2])
    found = np.full((*rows.shape, stored.shape[-1]), np.nan)
    if there.any():
        wanted = rows[there].astype(int)
        first, last = int(wanted.min()), int(wanted.max())
        part = stored.isel(rays, missing_dims="ignore")[..., first : last + 1, :].values
        ray = (np.nonzero(there)[0],) if stored.ndim == 3 else ()
        found[there] = part[(*ray, wanted - first)]
    return found


def _grids(
    table: xr.Dataset, velocity: xr.Variable, gate_dim: str | None, n_gates: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The gates of each velocity grid, with that grid."""
    gates, grids = np.arange(n_gates), np.atleast_2d(velocity.values)
    starts = next((table[key].values for key in _CHIRP_STARTS if key in table), np.zeros(0))
    if len(grids) > 1 and velocity.dims[0] != gate_dim and starts.shape == (len(grids),):
        grids = grids[np.searchsorted(starts - starts[0], gates, side="right") - 1]
    elif velocity.dims[0] != gate_dim:
        if not np.allclose(grids, grids[0], equal_nan=True):
            raise BayesrvError(
                f"its velocity axis changes along {velocity.dims[0]}, and no variable "
                f"{_CHIRP_STARTS[0]} gives the first gate of each grid"
            )
        return [(gates, grids[0])]
    changes = np.flatnonzero(np.diff(np.nan_to_num(grids), axis=0).any(axis=1)) + 1
    return [(run, grids[run[0]]) for run in np.split(gates, changes)]


def _coordinates(table: xr.Dataset, sizes: dict[str, int]) -> xr.Dataset:
    found = {}
    for name, variable in table.variables.items():
        wanted = name in table.coords or str(name).lower() in ("time", "range", "height")
        if wanted and variable.ndim <= 1 and set(variable.dims) <= set(sizes):
            values = variable.values
            dropped = ("bounds", "coordinates", "_FillValue", "missing_value")
            attrs = {key: value for key, value in variable.attrs.items() if key not in dropped}
            if " since " in unit_of(variable) and values.dtype.kind in "iuf":
                values, attrs = decode_times(values, unit_of(variable)), {}
            found[name] = xr.Variable(variable.dims, values, attrs)
    return xr.Dataset(coords=found)


def _ranges(coords: xr.Dataset, gate_dim: str, n_gates: int) -> np.ndarray:
    for name in (gate_dim, "range", "height"):
        if name in coords.variables and coords[name].dims == (gate_dim,):
            try:
                metres = coords[name].values * unit_factor(name, "length", unit_of(coords[name]))
            except (BayesrvError, TypeError):
                continue
            if np.isfinite(metres).all() and metres.max() > n_gates:
                return metres.astype(float)
    return _GATE_SPACING * (1 + np.arange(n_gates))


def _angle(
    table: xr.Dataset, names: tuple[str, ...], ray_dim: str | None, n_rays: int, usual: float
) -> np.ndarray:
    for name, variable in table.variables.items():
        # An elevation in metres is that of the site.
        known = str(name).lower() in names and not unit_of(variable).lower().startswith("m")
        if known and variable.dims in ((), (ray_dim,)) and variable.dtype.kind in "iuf":
            degrees = in_our_units(names[0], variable, "angle").values.astype(float)
            angle = np.broadcast_to(degrees, n_rays)
            return np.where(np.abs(angle) < 1e3, angle, usual)
    return np.full(n_rays, usual)


def _first(variable: xr.DataArray) -> float:
    values = np.ravel(variable[(0,) * variable.ndim].values)
    return float(values[0]) if values.dtype.kind in "iuf" and abs(values[0]) < 1e6 else np.nan


def _joined(parts: list[Spectra]) -> Spectra:
    """The chirps `parts` as one profile along "range"."""
    first = parts[0]
    shared = [{dim: n for dim, n in part.sizes.items() if dim != part.gate_dim} for part in parts]
    ranges = [part.range for part in parts if part.range is not None]
    distinct = len({part.gate_dim for part in parts}) == len(ranges) == len(parts)
    if not distinct or any(sizes != shared[0] for sizes in shared):
        raise BayesrvError("several --var must be chirps: the same times, each with its own ranges")
    starts, metres = np.cumsum([0, *map(len, ranges)]), np.concatenate(ranges)
    bands = [
        band._replace(gates=band.gates + start)
        for part, start in zip(parts, starts, strict=False)
        for band in part.bands
    ]
    coords = first.coords.drop_dims([first.gate_dim], errors="ignore")
    return replace(
        first,
        sizes=shared[0] | {"range": metres.size},
        gate_dim="range",
        bands=bands,
        coords=coords.assign_coords(range=("range", metres, {"units": "m"})),
        range=metres,
    )
