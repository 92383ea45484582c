"""Reading CfRadial 1: all sweeps of a volume in one NetCDF table, with fields on (time, range).

xradar's reader is not used: it sorts the rays and drops global attributes that it does not know.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.netcdf import ray_times, read_table
from bayesrv.io.sweeps.volume import (
    SITE,
    assemble,
    check_size,
    of_volume,
    site_of,
    with_calibration,
)
from bayesrv.io.times import as_times
from bayesrv.radar.platform import beam_vector

OWN_GATES = "sweep_has_gate"
DELAY = "ray_time_delay"
NYQUIST_USED = "bayesrv_nyquist_velocity"
"""The Nyquist velocity behind a result, where the file's own is another."""
GATE_NYQUIST = "gate_nyquist_velocity"
"""The Nyquist velocity where it differs by gate: the standard's has one number for each ray."""
PLACE = "cfradial_place"
"""Key in a sweep's encoding: its rows and columns in the table."""
_SWEEP_DELAY = "sweep_time_delay"  # Of result format 1.
_LAYOUT = ("sweep_start_ray_index", "sweep_end_ray_index", "ray_n_gates", "ray_start_index")


def read_cfradial(path: Path) -> xr.DataTree:
    """Read a whole file into memory, with the rays in the file's order."""
    return volume_of_table(read_table(path))


def volume_of_table(table: xr.Dataset) -> xr.DataTree:
    """Cut a table in CfRadial's layout into its sweeps."""
    for name in ("range", "azimuth", "elevation", *_LAYOUT[:2]):
        if name not in table.variables or table[name].dtype.kind not in "iuf":
            raise BayesrvError(f"has no numeric variable {name}")
    variables = {str(name): value for name, value in table.variables.items()}
    variables["time"] = _true_times(table)
    if variables["time"].dims != ("time",) or variables["range"].dims[-1:] != ("range",):
        raise BayesrvError("time and range do not lie on the dimensions of those names")
    if "n_points" in table.dims:
        variables |= _spread(table)
    if NYQUIST_USED in variables:
        variables["nyquist_velocity"] = variables.pop(NYQUIST_USED)
        variables.pop(GATE_NYQUIST, None)
    if "fixed_angle" in variables:
        variables["sweep_fixed_angle"] = variables.pop("fixed_angle")
    variables = {k: x for k, x in variables.items() if k not in SITE or x.dims == ("time",)}
    for name in (
        *_LAYOUT,
        DELAY,
        _SWEEP_DELAY,
        "sweep",
        "time_coverage_start",
        "time_coverage_end",
    ):
        variables.pop(name, None)
    variables = {
        name: value if value.ndim else of_volume(value) for name, value in variables.items()
    }
    spacing = _gates_of_rays(variables)
    sweeps = [_sweep(variables, i, rays, spacing) for i, rays in _rays_of_sweeps(table).items()]
    return assemble(sweeps, site_of(table), table.attrs)


def _true_times(table: xr.Dataset) -> xr.Variable:
    times = ray_times(table, table)
    delay = np.zeros(times.shape)
    if DELAY in table:
        delay += table[DELAY].values
    if _SWEEP_DELAY in table:
        for i, rays in _rays_of_sweeps(table).items():
            delay[rays] += table[_SWEEP_DELAY].values[i]
    return times.copy(data=times.values - (as_times(delay) - np.datetime64(0, "ns")))


def _rays_of_sweeps(table: xr.Dataset) -> dict[int, slice]:
    """The rays of each sweep that has any. Rays between sweeps belong to none."""
    first, last = (np.ravel(table[name].values).astype(float) for name in _LAYOUT[:2])
    n_rays = table.sizes["time"]
    last = np.where(np.isnan(last), n_rays, last)
    used = np.flatnonzero((first >= 0) & (first <= last) & (first < n_rays))
    starts = np.append(np.sort(first[used]), n_rays)
    if (np.diff(starts) < 1).any():
        raise BayesrvError("two sweeps have the same sweep_start_ray_index")
    # Some writers give the ray after the last.
    limits = starts[np.searchsorted(starts, first[used]) + 1].astype(int)
    rays = {}
    for i, limit in zip(used.tolist(), limits.tolist(), strict=True):
        start, stop = int(first[i]), int(min(last[i] + 1, limit))
        # The writers of fixed beams do not all keep the last index up to date.
        is_stale = stop < limit and _is_one_beam(table.isel(time=slice(start, limit)))
        rays[i] = slice(start, limit if is_stale else stop)
    return rays


def _is_one_beam(rays: xr.Dataset) -> bool:
    """Whether all `rays` point the same way, to half a degree, and none is in transition."""
    if "antenna_transition" in rays and (rays["antenna_transition"].values == 1).any():
        return False
    beams = beam_vector(rays["azimuth"].values, rays["elevation"].values).reshape(-1, 3)
    return bool(np.all(np.ptp(beams, axis=0) < np.radians(0.5)))


def _spread(table: xr.Dataset) -> dict[str, xr.Variable]:
    """Fields that are stored ray after ray, at varying lengths, on (time, range)."""
    fields = {name: x for name, x in table.variables.items() if x.dims == ("n_points",)}
    if not set(_LAYOUT) <= set(table.variables):
        raise BayesrvError("has fields on n_points, but no ray_n_gates or ray_start_index")
    check_size(len(fields) * table.sizes["time"] * table.sizes["range"])
    counts, starts = (table[name].values for name in _LAYOUT[2:])
    held, index = points_of_rays(counts, starts, table.sizes["range"])
    if index.size and not 0 <= index.min() <= index.max() < table.sizes["n_points"]:
        raise BayesrvError("ray_start_index and ray_n_gates reach past the stored points")
    spread = {}
    for name, field in fields.items():
        values = np.full(held.shape, np.nan, np.result_type(field.dtype, np.float32))
        values[held] = field.values[index]
        spread[str(name)] = xr.Variable(("time", "range"), values, field.attrs, field.encoding)
    return spread


def points_of_rays(
    counts: np.ndarray, starts: np.ndarray, n_gates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which gates (ray, gate) are stored, and where each of those lies along ``n_points``."""
    gate = np.arange(n_gates)
    held = gate < counts[:, None]
    place = np.nan_to_num(starts.astype(float), nan=-1.0).clip(-n_gates, 2.0**53)[:, None] + gate
    return held, place[held].astype(np.int64)


def _gates_of_rays(variables: dict[str, xr.Variable]) -> np.ndarray | None:
    """First and last range of each ray (ray, 2), if the one range axis cannot serve them all.

    Where all rays agree, the axis holds: tools that cut it leave these variables stale.
    """
    start, step = (variables.get(name) for name in ("ray_start_range", "ray_gate_spacing"))
    if start is None or step is None or not start.dims == step.dims == ("time",):
        return None
    if variables["range"].ndim > 1 or OWN_GATES in variables:
        return None
    span = step.values.astype(float) * (variables["range"].size - 1)
    ends = np.stack([start.values, start.values + span], axis=1)
    ends[~(step.values > 0) | ~np.isfinite(ends).all(axis=1)] = np.nan
    known = ends[np.isfinite(ends[:, 0])]
    return ends if known.size and np.ptp(known, axis=0).max() > np.nanmedian(step) / 2 else None


def _sweep(
    variables: dict[str, xr.Variable], number: int, rays: slice, ends: np.ndarray | None
) -> xr.Dataset:
    def cut(variable: xr.Variable, **where: int | slice | np.ndarray) -> xr.Variable:
        return variable.isel(where, missing_dims="ignore") if variable.ndim else variable

    own = {name: cut(value, time=rays, sweep=number) for name, value in variables.items()}
    own = with_calibration(own)
    own = {name: x for name, x in own.items() if set(x.dims) <= {"time", "range", "frequency"}}
    # From version 1.4, each sweep may have its own range axis, padded with missing values.
    held = np.isfinite(own["range"].values)
    if OWN_GATES in own:
        held &= own.pop(OWN_GATES).values == 1
    if ends is not None and (known := ends[rays][np.isfinite(ends[rays, 0])]).size:
        first, last = np.median(known, axis=0)
        if np.ptp(known, axis=0).max() > (last - first) / max(held.size - 1, 1) / 2:
            raise BayesrvError(f"ray_start_range or ray_gate_spacing changes within sweep {number}")
        own["range"] = xr.Variable("range", np.linspace(first, last, held.size), {"units": "m"})
    if not held.all():
        own = {name: cut(value, range=held) for name, value in own.items()}
    if (by_gate := own.pop(GATE_NYQUIST, None)) is not None and by_gate.notnull().any():
        own["nyquist_velocity"] = by_gate
    sweep = xr.Dataset(own)
    sweep.encoding[PLACE] = rays, np.flatnonzero(held)
    return sweep
