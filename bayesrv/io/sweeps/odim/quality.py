"""ODIM's quality groups: those that came with the input, and those that tie an error to its field.

Our errors and probabilities are quantities of their own, where xradar and Py-ART find them by name.
Each is also a quality group of its field, whose array is a link and takes no room.
"""

import re
from collections.abc import Mapping
from typing import Any

import h5py
import xarray as xr

from bayesrv.io.sweeps.odim.attributes import attrs_of, numbered, set_attrs
from bayesrv.io.sweeps.quantities import companions_of
from bayesrv.io.sweeps.volume import field_names, text

QUALITY = "odim_quality"
"""Key in a field's encoding: the quantity that it qualifies (or None), its ``what`` and ``how``."""
OUR_NAME = "bayesrv_name"
"""In a quantity's ``how``: the name of the field, where ODIM's for it is another."""
_TASK = "bayesrv."


def qualities_of(sweep: xr.Dataset) -> dict[str, str | None]:
    """The quality fields, each with the field that it belongs to, or None for the whole sweep."""
    names = field_names(sweep)
    found: dict[str, str | None] = {}
    for name in names:
        if QUALITY in (encoding := sweep.variables[name].encoding):
            found[name] = encoding[QUALITY][0]
        elif match := re.fullmatch(r"(?:(.+)_)?quality\d+", name):
            found[name] = match[1]
    return {name: of if of in names and of not in found else None for name, of in found.items()}


def new_quality(parent: h5py.Group, like: str = "") -> h5py.Group:
    """A quality group below `parent`, with the number at the end of `like` if that is free."""
    match = re.search(r"quality\d+$", like)
    if match and match[0] not in parent:
        return parent.create_group(match[0])
    last = max(
        (int(name.removeprefix("quality")) for name in numbered(parent, "quality")), default=0
    )
    return parent.create_group(f"quality{last + 1}")


def is_link(quality: h5py.Group) -> bool:
    """Whether `link_companions` made this group, which then holds nothing of its own."""
    linked = isinstance(quality.get("data", getlink=True), h5py.SoftLink)
    return linked and text(attrs_of(quality, "how").get("task", "")).startswith(_TASK)


def link_companions(dataset: h5py.Group) -> None:
    """Give each quantity of `dataset` a quality group for each of its companions."""
    groups = {}
    for data in (dataset[name] for name in numbered(dataset, "data")):
        stated = attrs_of(data, "how").get(OUR_NAME) or attrs_of(data, "what").get("quantity", "")
        groups[text(stated)] = data
    for parent in (dataset, *groups.values()):
        for name in (name for name in numbered(parent, "quality") if is_link(parent[name])):
            del parent[name]
    for name, data in groups.items():
        if OUR_NAME in attrs_of(data, "how"):  # Under this name too, xradar finds it.
            _link(dataset, name, data)
        if companions := companions_of(name, groups):
            set_attrs(data.require_group("how"), {"ancillary_variables": " ".join(companions)})
        for other in companions:
            _link(data, other, groups[other])


def _link(parent: h5py.Group, name: str, data: h5py.Group) -> None:
    quality = new_quality(parent)
    quality["data"] = h5py.SoftLink(f"{data.name}/data")
    set_attrs(quality.create_group("what"), plain(attrs_of(data, "what")) | {"quantity": name})
    set_attrs(quality.create_group("how"), {"task": f"{_TASK}{name}"})


def plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as they were read, with their text as `set_attrs` takes it."""
    return {key: text(x) if isinstance(x, bytes | str) else x for key, x in attrs.items()}
