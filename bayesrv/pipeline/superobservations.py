"""`average`: from whatever holds radar sweeps to coarser sweeps, with errors."""

import json
import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesrv.aliases.interval import interval_of
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.reading import naming
from bayesrv.io.results import build_tree
from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.opening import File
from bayesrv.io.sweeps.pulsing import gate_nyquist, stated_nyquist
from bayesrv.io.sweeps.quantities import COMPANIONS, odim_names
from bayesrv.io.sweeps.volume import (
    assemble,
    field_names,
    joined_beams,
    ray_dimension,
    site_of,
    sweeps_of,
    text,
)
from bayesrv.pipeline.archive import JOB_ATTR
from bayesrv.pipeline.screen import SCREEN_ATTR, screen
from bayesrv.pipeline.unfolding.scans import Scan, scans_of
from bayesrv.pipeline.unfolding.sources import as_volume, describe_source
from bayesrv.pipeline.unfolding.unfolded import unfolded
from bayesrv.pipeline.unfolding.velocity import unpacked, velocity_name
from bayesrv.winds.superobservations import Blocks, block_mean, superobservations

_NOT_MEASURES = re.compile(
    r"^(CORR_|CHI2$|STATUS$|quality\d|QIND$|QC)|CLASS|FLAG|MASK|_ID$", re.IGNORECASE
)
"""Matches the names of classes, flags and diagnostics, whose mean would mean nothing."""
_POWERS = re.compile(r"SNR|^U?(DB[ZTM]|T[HV]$)|signal_to_noise|reflectivity_factor", re.IGNORECASE)
_PHASES = re.compile(r"PHI|phase", re.IGNORECASE)
_WIDTHS = re.compile(r"^U?WRAD|^SW$|width", re.IGNORECASE)
_KEPT_ATTRS = ("long_name", "standard_name", "units", "positive")


def average(
    source: File | Sequence[File] | xr.DataTree | xr.Dataset | Any,
    *,
    rays: int = 1,
    gates: int = 1,
    nyquist: float | None = None,
    field: str | None = None,
    wind: PathLike | ArrayLike | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Superobservations: the means over blocks of gates, with errors that count their correlation.

    Powers are averaged in linear units, and phases and folded velocities on the circle. A result
    that has not been screened is screened with the defaults first. Velocities that have no errors
    yet go through `dealias`.

    Args:
        source: any result that has sweeps, or anything that `dealias` takes.
        rays: the rays in a block.
        gates: the gates along each ray in a block.
        nyquist: as for `dealias`.
        field: as for `dealias`.
        wind: as for `dealias`.
        progress: show a progress bar.

    Returns:
        Coarser sweeps. Each field comes with ``_SD``, the error of its mean; ``_SPREAD``, the SD
        of its gates' values; and ``_COUNT``, their number. A probability becomes the mean of those
        gates'. Classes, flags and correlations are left out.
    """
    for key, size in (("rays", rays), ("gates", gates)):
        if not (isinstance(size, Integral) and size >= 1):
            raise BayesrvError(f"a block needs a whole number of {key}, 1 or more, not {size!r}")
    name, volume = describe_source(source), as_volume(source)
    options = {"nyquist": nyquist, "field": field, "wind": wind}
    if any(x is not None for x in options.values()) or _needs_unfolding(volume):
        volume = unfolded(volume, name, progress, **options)
    with naming(name):
        has_doubts = any(
            "_PROB" in key for sweep in sweeps_of(volume) for key in field_names(sweep)
        )
        if has_doubts and SCREEN_ATTR not in volume.attrs:
            volume = screen(volume)
        if len(sweeps := joined_beams(sweeps_of(volume))) < len(sweeps_of(volume)):
            volume, source_file = assemble(sweeps, site_of(volume), volume.attrs), volume.encoding
            volume.encoding.update(source_file)
            sweeps = sweeps_of(volume)
        if not any(sweep[key].notnull().any() for sweep in sweeps for key in _measures(sweep)):
            raise BayesrvError("is empty: no gate has a value to average")
        scans = [x for x in scans_of(volume)[0] if not x.in_transition]
        coarse = [_averaged(scan, sweeps, int(rays), int(gates)) for scan in scans]
        record = {"command": "average", "rays": int(rays), "gates": int(gates)}
        attrs = {key: x for key, x in volume.attrs.items() if key not in (SCREEN_ATTR, JOB_ATTR)}
        latitude, longitude, altitude = site_of(volume)
        return build_tree(
            coarse,
            latitude=latitude,
            longitude=longitude,
            altitude=altitude,
            attrs={"bayesrv_model": "", **attrs, "bayesrv_options": json.dumps(record)},
            source=volume.encoding.get("source"),
        )


def _needs_unfolding(volume: xr.DataTree) -> bool:
    names = [(sweep, velocity_name(sweep, None)) for sweep in sweeps_of(volume)]
    bare = (
        name and f"{name}_SD" not in sweep and "VRADDH_SD" not in sweep for sweep, name in names
    )
    return any(bare)


def _measures(sweep: xr.Dataset) -> list[str]:
    """The fields that are quantities, and describe no other."""
    return [
        name
        for name in field_names(sweep)
        if not (name.endswith(COMPANIONS) or _NOT_MEASURES.search(name))
        and "flag_meanings" not in sweep[name].attrs
    ]


def _averaged(scan: Scan, sweeps: Sequence[xr.Dataset], rays: int, gates: int) -> xr.Dataset:
    grid, numbers = scan.grid(), np.unique(scan.sweep).tolist()
    sweep, blocks = sweeps[numbers[0]], Blocks.of(grid, rays, gates)

    def on_grid(name: str) -> np.ndarray | None:
        if not all(name in field_names(sweeps[i]) for i in numbers):
            return None
        by_sweep = {i: unpacked(sweeps[i].variables[name])[0] for i in numbers}
        values = grid.arrange(scan.gather(by_sweep), np.nan)
        return np.where(np.isfinite(values), values, np.float32("nan"))

    fields, dims = {}, (ray_dimension(sweep), "range")
    for name in _measures(sweep):
        if (values := on_grid(name)) is None:
            continue
        attrs = {key: x for key, x in sweep[name].attrs.items() if key in _KEPT_ATTRS}
        title = f"{name} {odim_names(sweep).get(name, '')} {attrs.get('standard_name', '')}"
        unit = text(attrs.get("units", "")).lower()
        is_power = unit.startswith(("dbz", "dbm")) or (unit in ("db", "") and _is_power(title))
        period = _period(sweep, name, title, unit, values)
        found = superobservations(
            grid, blocks, values, on_grid(f"{name}_SD"), period=period, is_power=is_power
        )
        for ending, values_of, about in zip(
            ("", "_SD", "_SPREAD", "_COUNT"), found, _attrs(name, attrs), strict=True
        ):
            fields[name + ending] = (
                dims,
                values_of.astype("i4" if ending == "_COUNT" else "f4"),
                about,
            )
        for key in (f"{name}_PROB", f"{name}_ECHO_PROB"):
            if (probability := on_grid(key)) is not None:
                mean = block_mean(blocks.split(np.where(np.isnan(values), np.nan, probability)))
                fields[key] = dims, mean.astype("f4"), {"long_name": f"mean of {key}", "units": "1"}
    return _coarse_header(scan, grid, blocks, sweeps).assign(fields)


def _is_power(title: str) -> bool:
    return any(_POWERS.search(word) for word in title.split())


def _period(sweep: xr.Dataset, name: str, title: str, unit: str, values: np.ndarray) -> float:
    """That of a phase or of a folded velocity, in its own unit; 0 for any other field."""
    if not np.isfinite(values).any():
        return 0.0
    if _PHASES.search(title) and unit in ("deg", "degree", "degrees", "°"):
        # Some processors give a phase of half a turn.
        seen = interval_of(values)
        return 180.0 if seen.filled and abs(seen.half_span - 90) < 2 else 360.0
    nyquist, factor = stated_nyquist(sweep), speed_factor(unit)
    factor = factor or (name == velocity_name(sweep, None))
    is_folded = factor and not (name.startswith("VRADDH") or _WIDTHS.search(title))
    if not (factor and is_folded and nyquist is not None) or np.ptp(nyquist) > 0.01 * nyquist[0]:
        return 0.0
    return 2 * float(nyquist[0]) / factor


def _attrs(name: str, attrs: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of a field's mean, error, spread and count."""
    unit = re.sub("^dB[Zm].*", "dB", text(attrs["units"])) if "units" in attrs else None
    units = {"units": unit} if unit else {}
    return [
        attrs | {"cell_methods": "range: time: mean"},
        {"long_name": f"SD of the error of the mean of {name}"} | units,
        {"long_name": f"SD of {name} among the gates that were averaged"} | units,
        {"long_name": f"number of gates of {name} that were averaged", "units": "1"},
    ]


def _coarse_header(
    scan: Scan, grid: Grid, blocks: Blocks, sweeps: Sequence[xr.Dataset]
) -> xr.Dataset:
    """All but the fields. A block has the mean angles and time, and the rest of its middle ray."""
    sweep, count = sweeps[scan.sweep[0]], np.sum(blocks.rows >= 0, axis=1)
    ray = ray_dimension(sweep)
    middle = grid.ray[blocks.rows[np.arange(count.size), count // 2]]
    is_one_sweep = np.all(scan.sweep == scan.sweep[0])
    variables = {
        name: xr.Variable(x.dims, x.values, x.attrs, x.encoding).isel(
            {ray: scan.ray[middle]}, "ignore"
        )
        for name, x in sweep.variables.items()
        if "range" not in x.dims and (is_one_sweep or ray not in x.dims)
    }
    if (by_gate := gate_nyquist(sweep)) is not None:
        variables["nyquist_velocity"] = xr.Variable(
            "range", by_gate[0, :: blocks.gates], {"units": "m s-1"}
        )

    def mean_offset(offsets: np.ndarray) -> np.ndarray:
        return np.sum(np.where(blocks.rows >= 0, offsets, 0), axis=1) / count

    members, coords = grid.ray[blocks.rows], {}
    for name, angle in (("azimuth", scan.azimuth), ("elevation", scan.elevation)):
        mean = angle[middle] + mean_offset((angle[members] - angle[middle, None] + 180) % 360 - 180)
        coords[name] = ray, mean % 360 if name == "azimuth" else mean, {"units": "degrees"}
    times = scan.gather({i: sweeps[i]["time"].values for i in set(scan.sweep)})
    late = np.nan_to_num((times[members] - times[middle, None]) / np.timedelta64(1, "us"))
    coords["time"] = ray, times[middle] + mean_offset(late).astype("timedelta64[us]"), {}
    # The last block keeps the spacing of the others, even if it has fewer gates.
    extra = scan.range[-1] + grid.spacing * np.arange(1, 1 + -scan.range.size % blocks.gates)
    centres = np.append(scan.range, extra).reshape(-1, blocks.gates).mean(axis=1)
    coords["range"] = "range", centres, {"units": "m"}
    # The scan's ranges hold a moving platform's correction already.
    outdated = [*coords, *["range_correction"] * (scan.origin is not None)]
    return xr.Dataset({key: x for key, x in variables.items() if key not in outdated}, coords)
