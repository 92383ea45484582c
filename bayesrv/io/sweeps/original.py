"""The file that a volume was read from, and what has been done to the volume since.

A reader ties the file's bytes to each sweep, in encodings, which follow a sweep through copying.
`save` reads those bytes again and compares. If the volume is still that file, with fields added or
changed, it writes the file with only those amendments. Nothing rests on the tie being fresh: a
volume that was cut, or put together from several files, fails the comparison and is written anew.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.io.sweeps.volume import field_names, ray_dimension, site_of, sweeps_of

INPUT_NAMES = {
    name: f"{name}_INPUT" for name in ("VRADDH", "KDP", "KDP_SD", "PIA", "DBZHC", "ZDRC")
}
"""Fields of a file that make way for ours, and what they are then called."""
_KEY, _STORED = "bayesrv_original", "bayesrv_stored"
_PLACING = ("time", "azimuth", "elevation")
# They follow from how the rays are grouped into sweeps, which the file may do otherwise.
_GROUPING = ("sweep_number", "sweep_mode", "sweep_fixed_angle")


@dataclass(frozen=True)
class Original:
    """A file's format and contents."""

    kind: str
    image: bytes = field(repr=False)

    def __deepcopy__(self, memo: Any) -> "Original":
        return self


@dataclass
class Amendment:
    """What to do to one sweep of the file. The arrays are in the order of its rays."""

    stored: xr.Dataset
    """The sweep as it is in the file."""
    renamed: dict[str, str] = field(default_factory=dict)
    """Old and new names of fields; this comes first."""
    changed: dict[str, xr.Variable] = field(default_factory=dict)
    """Fields by their old names."""
    added: dict[str, xr.Variable] = field(default_factory=dict)
    per_ray: dict[str, xr.Variable] = field(default_factory=dict)
    """New numbers for each ray, and the Nyquist velocity if it is not the file's."""


def tie(tree: xr.DataTree, original: Original) -> None:
    """Note in each sweep of `tree` which file it is from."""
    for sweep in tree.children.values():
        # Arithmetic on a whole sweep drops its encoding, but not that of its coordinates.
        sweep.encoding[_KEY] = sweep.variables["range"].encoding[_KEY] = original


def original_of(tree: xr.DataTree) -> Original | None:
    """The file that the first sweep of `tree` was read from."""
    sweep = sweeps_of(tree)[0]
    return sweep.encoding.get(_KEY) or sweep.variables["range"].encoding.get(_KEY)


def restated(stored: xr.Variable, values: np.ndarray, units: str | None) -> xr.Variable:
    """The field `stored` with `values` that say the same more plainly, perhaps in other `units`.

    Unless they are changed again, a file that is amended keeps the field as it was.
    """
    attrs = stored.attrs | ({"units": units} if units else {})
    encoding = {**({} if units else stored.encoding), _STORED: (stored, _checksum(values), attrs)}
    return xr.Variable(stored.dims, values, attrs, encoding)


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(values.tobytes())


def _as_stored(sweep: xr.Dataset) -> xr.Dataset:
    """Undo `restated`."""
    fields = {}
    for name, now in sweep.variables.items():
        if _STORED in now.encoding:
            stored, checksum, attrs = now.encoding[_STORED]
            if checksum == _checksum(now.values) and not new_attrs(now.attrs, attrs):
                fields[name] = (now.dims, stored.values, stored.attrs, stored.encoding)
    return sweep.assign(fields) if fields else sweep


def amendments(tree: xr.DataTree, stored: xr.DataTree) -> list[Amendment] | None:
    """What turns each sweep of `stored` into its part of `tree`; None if more than that differs.

    Rays are matched by their time and angles, so `tree` may order and group them otherwise.
    """
    ours, theirs = [_as_stored(sweep) for sweep in sweeps_of(tree)], sweeps_of(stored)
    if site_of(tree) != site_of(stored) or (match := _match(ours, theirs)) is None:
        return None
    owner = np.repeat(np.arange(len(ours)), [sweep["time"].size for sweep in ours])
    first = np.searchsorted(owner, np.arange(len(ours)))
    found, start = [], 0
    for sweep in theirs:
        rays = match[start : start + sweep["time"].size]
        start += rays.size
        parts = [
            _Part(ours[i], rays[owner[rays] == i] - first[i], np.flatnonzero(owner[rays] == i))
            for i in np.unique(owner[rays])
        ]
        if (amendment := _compare(parts, sweep)) is None:
            return None
        found.append(amendment)
    return found


def same(a: Any, b: Any) -> bool:
    """Whether two arrays or attributes are equal, NaN included."""
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and bool(np.all((a == b) | ((a != a) & (b != b))))


def new_attrs(now: dict[Any, Any], before: dict[Any, Any]) -> dict[Any, Any]:
    """The attributes that were added or changed."""
    return {key: x for key, x in now.items() if key not in before or not same(x, before[key])}


@dataclass
class _Part:
    """Rays that a sweep of the volume and a sweep of the file have in common."""

    sweep: xr.Dataset
    rays: np.ndarray
    stored_rays: np.ndarray


def _match(ours: Sequence[xr.Dataset], theirs: Sequence[xr.Dataset]) -> np.ndarray | None:
    """For each ray of the file, its place among all rays of the volume."""
    keys = [
        [np.concatenate([sweep.variables[name].values for sweep in sweeps]) for name in _PLACING]
        for sweeps in (ours, theirs)
    ]
    our_order, their_order = (np.lexsort(key) for key in keys)
    if not all(same(a[our_order], b[their_order]) for a, b in zip(*keys, strict=True)):
        return None
    return our_order[np.argsort(their_order)]


def _compare(parts: list[_Part], stored: xr.Dataset) -> Amendment | None:
    if not all(same(part.sweep["range"].values, stored["range"].values) for part in parts):
        return None
    n_rays, found = stored["time"].size, Amendment(stored)
    names = dict.fromkeys(str(name) for part in parts for name in part.sweep.variables)
    fields = {name for part in parts for name in field_names(part.sweep)}
    found.renamed = {
        old: new
        for old, new in INPUT_NAMES.items()
        if old in stored.variables and new in fields and new not in stored.variables
    }
    known = {found.renamed.get(str(name), name): str(name) for name in stored.variables}
    if any(found.renamed.get(name, name) not in fields for name in field_names(stored)):
        return None
    for name in (name for name in names if name not in (*_PLACING, *_GROUPING, "range")):
        before = stored.variables[known[name]] if name in known else None
        now = _gathered(parts, name, n_rays, is_field=name in fields)
        if now is None:
            given = [part.sweep.variables.get(name) for part in parts]
            by_gate = [x for x in given if x is not None and x.dims == ("range",)]
            if any(before is None or not same(x.values, before.values) for x in by_gate):
                return None
            continue
        if name in fields and before is None:
            found.added[name] = now
        elif name in fields and before is not None:
            if not same(now.values, before.values) or new_attrs(now.attrs, before.attrs):
                found.changed[known[name]] = now
        elif before is None or not _agree(now, before):
            if before is not None and name != "nyquist_velocity":
                return None
            if now.dtype.kind in "iuf":
                found.per_ray[name] = now
    return found


def _agree(per_ray: xr.Variable, stored: xr.Variable) -> bool:
    return stored.size in (1, per_ray.size) and same(
        per_ray.values, np.broadcast_to(np.ravel(stored.values), per_ray.shape)
    )


def _gathered(parts: list[_Part], name: str, n_rays: int, *, is_field: bool) -> xr.Variable | None:
    """The variable `name` in the file's order of rays; None if it is not one of the rays."""
    holders = [part for part in parts if name in part.sweep.variables]
    pieces = []
    for part in holders:
        variable = part.sweep.variables[name]
        if variable.dims[:1] == (ray_dimension(part.sweep),) and variable.ndim == 1 + is_field:
            pieces.append(variable.values[part.rays])
        elif variable.ndim == 0:
            pieces.append(np.broadcast_to(variable.values, part.rays.shape))
        else:
            return None
    values = np.concatenate(pieces)
    rows = np.concatenate([part.stored_rays for part in holders])
    if rows.size == n_rays:
        whole = np.empty_like(values)
    elif is_field:
        whole = np.full((n_rays, values.shape[1]), np.nan, np.result_type(values, np.float32))
    else:
        return None
    whole[rows] = values
    return xr.Variable(("time", "range")[: whole.ndim], whole, variable.attrs, variable.encoding)
