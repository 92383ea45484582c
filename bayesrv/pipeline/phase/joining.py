"""One sweep from several files that each hold some of its fields."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.io.sweeps.original import same
from bayesrv.io.sweeps.volume import (
    assemble,
    field_names,
    ray_dimension,
    signed,
    site_of,
    sweeps_with_carrier,
)
from bayesrv.pipeline.unfolding.sources import as_volume

_SAME_ANGLE, _SAME_RANGE = 0.1, 1.0
"""Degrees and metres."""
_SAME_TIME = np.timedelta64(2, "s")


def as_joined_volume(source: Any) -> xr.DataTree:
    """`as_volume`, but sweeps of a list that have the same rays and other fields become one.

    Where two hold different things under one name, be it a variable or an attribute, the later
    gets ``_2``, ``_3`` and so on.
    """
    if not isinstance(source, list | tuple) or len(source) < 2:
        return as_volume(source)
    parts = [as_volume(part) for part in source]
    volume = as_volume(parts)
    sweeps: list[xr.Dataset] = []
    for sweep in sweeps_with_carrier(volume):
        for number, earlier in enumerate(sweeps):
            is_new = set(field_names(sweep)) - set(field_names(earlier))
            if is_new and (order := _matching_rays(earlier, sweep)) is not None:
                sweeps[number] = _merged(earlier, sweep.isel({ray_dimension(sweep): order}))
                break
        else:
            sweeps.append(sweep)
    if len(sweeps) == len(volume.children):
        return volume
    attrs = dict(volume.attrs)
    for part in parts[1:]:
        for key, value in part.attrs.items():
            attrs[_place_for(key, value, attrs)] = value
    tree = assemble(sweeps, site_of(volume), attrs)
    tree.encoding.update(volume.encoding)
    return tree


def _matching_rays(first: xr.Dataset, other: xr.Dataset) -> np.ndarray | None:
    """The ray of `other` for each ray of `first`; None unless they are one scan."""
    shared = min(first["range"].size, other["range"].size)
    if first["time"].size != other["time"].size or ray_dimension(first) != ray_dimension(other):
        return None
    if np.any(
        np.abs(first["range"].values[:shared] - other["range"].values[:shared]) > _SAME_RANGE
    ):
        return None
    ours, theirs = (np.argsort(x[ray_dimension(x)].values, kind="stable") for x in (first, other))
    for order in (np.arange(ours.size), theirs[np.argsort(ours)]):
        turned = [first[key].values - other[key].values[order] for key in ("azimuth", "elevation")]
        late = np.abs(first["time"].values - other["time"].values[order]) > _SAME_TIME
        if not late.any() and not np.any(np.abs(signed(np.array(turned))) > _SAME_ANGLE):
            return order
    return None


def _merged(first: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    longest = max(first["range"], other["range"], key=np.size)
    first, other = (_with_gates(sweep, longest) for sweep in (first, other))
    held = {name: variable.values for name, variable in first.variables.items()}
    added = {
        place: variable
        for name, variable in other.data_vars.variables.items()
        if not str(name).startswith("sweep_")
        and (place := _place_for(name, variable.values, held)) not in held
    }
    return first.assign(added)


def _with_gates(sweep: xr.Dataset, ranges: xr.DataArray) -> xr.Dataset:
    if sweep["range"].size == ranges.size:
        return sweep
    return sweep.reindex(range=ranges, method="nearest", tolerance=_SAME_RANGE)


def _place_for(name: Any, value: Any, held: Mapping[Any, Any]) -> str:
    """The first of name, name_2, name_3... that is free, or that holds `value` already."""
    names = (f"{name}_{number}" if number > 1 else str(name) for number in count(1))
    return next(key for key in names if key not in held or same(held[key], value))
