"""Dealias every measured sweep file, save it in both formats, and see what was kept.

    BAYESRV_DATA=<folder> python -m tests.benchmarks.round_trips [--quick] [PATTERN]

An ODIM or CfRadial file is compared item by item with its result in the same format. Every result
is opened again, by us, by xradar and by Py-ART, and must give each field's values. `--quick` adds
made-up fields in place of unfolding.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyart
import xarray as xr

from bayesrv import dealias, save
from bayesrv.io.results import open_result
from bayesrv.io.sweeps.quantities import odim_names
from bayesrv.io.sweeps.volume import field_names, sweeps_of
from tests.sweep_files import altered, items_of, open_with_xradar, with_our_fields


def values(fields):
    """All numbers of some arrays, in order of size."""
    numbers = np.concatenate(
        [np.ma.filled(np.ma.asarray(x, float), np.nan).ravel() for x in fields]
    )
    return np.sort(numbers[np.isfinite(numbers)])


def agree(ours, theirs):
    ours, theirs = values(ours), values(theirs)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-5, 1e-4)


def lost_fields(result, path):
    """The fields of `result` whose values do not come back from `path`."""
    before, after = sweeps_of(result), sweeps_of(open_result(path))
    names = {name for sweep in before for name in field_names(sweep)}
    new = {old: name for sweep in before for old, name in odim_names(sweep).items()}
    lost = []
    for name in sorted(names):
        now = name if any(name in sweep for sweep in after) else new.get(name)
        found = [sweep[now].values for sweep in after if now in sweep]
        if not found or not agree([s[name].values for s in before if name in s], found):
            lost.append(name)
    return lost


def by_xradar(path):
    if path.suffix == ".nc":
        with open_with_xradar(path) as tree:
            return [sweep.load() for sweep in sweeps_of(tree)]
    groups = {name.split("/")[0] for name in items_of(path) if name.startswith("dataset")}
    return [
        xr.load_dataset(path, engine="odim", group=f"sweep_{number}")
        for number in range(len({name.split("@")[0] for name in groups}))
    ]


def by_pyart(path):
    read = pyart.io.read_cfradial if path.suffix == ".nc" else pyart.aux_io.read_odim_h5
    radar = read(str(path), file_field_names=True)
    return [{name: field["data"] for name, field in radar.fields.items()}]


def verdict(peer, result, path):
    """Whether `peer` finds the unfolded velocities of `result` in `path`."""
    try:
        found = [np.ma.asanyarray(sweep["VRADDH"]) for sweep in peer(path) if "VRADDH" in sweep]
    except Exception as error:
        return f"refuses ({str(error)[:34]})"
    ours = [sweep["VRADDH"].values for sweep in sweeps_of(result) if "VRADDH" in sweep]
    return "same" if found and agree(ours, found) else "DIFFERS"


def opens(peer, path):
    try:
        peer(path)
    except Exception:
        return False
    return True


def main(*arguments):
    warnings.simplefilter("ignore")
    pattern = next((argument for argument in arguments if argument != "--quick"), "*")
    data = Path(os.environ["BAYESRV_DATA"])
    paths = [
        path for name in ("networks", "sweeps") for path in sorted(data.glob(f"{name}/{pattern}"))
    ]
    print(f"{'file':<16}{'to':<5}{'items':>6}{'altered':>9}{'fields lost':>13}  xradar, Py-ART")
    for path in (path for path in paths if path.suffix != ".json"):
        if "--quick" in arguments:
            result = with_our_fields(path)
        else:
            result = dealias(path, nyquist=70 if "RJTD" in path.name else None)
        for suffix in (".h5", ".nc"):
            with tempfile.TemporaryDirectory() as folder:
                out = Path(folder, "result").with_suffix(suffix)
                save(result, out)
                own = suffix == path.suffix
                changed = altered(path, out) if own else []
                counts = f"{len(items_of(path)):>6}{len(changed):>9}" if own else " " * 15
                peers = [verdict(peer, result, out) for peer in (by_xradar, by_pyart)]
                peers = [
                    "refuses the input too"
                    if own and "refuses" in said and not opens(peer, path)
                    else said
                    for peer, said in zip((by_xradar, by_pyart), peers, strict=True)
                ]
                lost = lost_fields(result, out)
                row = f"{path.name[:15]:<16}{suffix:<5}{counts}{len(lost):>13}  {', '.join(peers)}"
                print(row, *changed[:1], *lost, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
