"""Adding to an ODIM file, and leaving all else in it as it is."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.odim.attributes import PER_RAY, attrs_of, numbered, set_attrs
from bayesrv.io.sweeps.odim.quality import link_companions
from bayesrv.io.sweeps.odim.write import field_how, root_how, what_of, where_of, write_field
from bayesrv.io.sweeps.original import Amendment, new_attrs
from bayesrv.io.sweeps.packing import repacked
from bayesrv.io.sweeps.volume import field_names

_CODING = ("quantity", "gain", "offset", "nodata", "undetect")


def amend_odim(path: Path, sweeps: Sequence[Amendment], attrs: Mapping[str, Any]) -> bool:
    """Change the file in place, which is always possible. An attribute that is None is removed."""
    with LOCK, h5py.File(path, "r+") as file:
        how = file.require_group("how")
        set_attrs(how, root_how({key: x for key, x in attrs.items() if x is not None}))
        for name in (key for key, value in attrs.items() if value is None and key in how.attrs):
            del how.attrs[name]
        for sweep in sweeps:
            _amend_sweep(file, sweep)
    return True


def _amend_sweep(file: h5py.File, sweep: Amendment) -> None:
    stored = {name: sweep.stored.variables[name] for name in field_names(sweep.stored)}
    groups = {name: file[field.encoding["group"]] for name, field in stored.items()}
    dataset = next(iter(groups.values())).parent
    _spell_out(dataset, groups, sweep.stored)
    for old, new in sweep.renamed.items():
        set_attrs(groups[old].require_group("what"), {"quantity": new})
    for name, field in sweep.changed.items():
        _change(groups[name], field, stored[name])
    for name, field in sweep.added.items():
        last = int(numbered(dataset, "data")[-1].removeprefix("data"))
        data = dataset.create_group(f"data{last + 1}")
        write_field(data, field)
        set_attrs(data["what"], {"quantity": name})
        limit = sweep.per_ray.get("nyquist_velocity")
        if name == "VRADDH" and limit is not None and limit.notnull().any():
            set_attrs(data["how"], {"NI": float(np.nanmedian(limit.values))})
    for name, variable in sweep.per_ray.items():
        values = variable.values.astype(float)
        set_attrs(dataset.require_group("how"), {f"{PER_RAY}{name}": values})
    link_companions(dataset)


def _spell_out(dataset: h5py.Group, groups: dict[str, h5py.Group], sweep: xr.Dataset) -> None:
    """State what the file leaves implied or inherited, where xradar and Py-ART look for it."""

    def fill(group: h5py.Group, name: str, attrs: Mapping[str, Any]) -> None:
        node = group.require_group(name)
        set_attrs(node, {key: value for key, value in attrs.items() if key not in node.attrs})

    above = attrs_of(dataset.file, "what") | attrs_of(dataset, "what")
    coding = {key: above[key] for key in _CODING if key in above}
    for data in groups.values():
        fill(data, "what", {} if data.name.rpartition("/")[2].startswith("quality") else coding)
    fill(dataset, "what", what_of(sweep))
    where = where_of(sweep) if sweep["range"].size > 1 else {}
    # The unit of rstart depends on the version, so only its default may be stated.
    where["rstart"] = attrs_of(dataset.file, "where").get("rstart", 0.0)
    fill(dataset, "where", where | attrs_of(next(iter(groups.values())), "where"))
    fill(dataset.file, "where", dict.fromkeys(("lat", "lon", "height"), np.nan))


def _change(data: h5py.Group, field: xr.Variable, before: xr.Variable) -> None:
    """Rewrite the gates that differ, or the whole array if its packing cannot hold them."""
    if (raw := repacked(data["data"][...], field, before)) is None:
        del data["data"]
        write_field(data, field)
    else:
        data["data"][...] = raw
    if attrs := field_how(new_attrs(field.attrs, before.attrs)):
        set_attrs(data.require_group("how"), attrs)
