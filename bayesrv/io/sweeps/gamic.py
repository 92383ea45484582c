"""GAMIC HDF5.

xradar's reader is not used: it turns anticlockwise rays by 180 degrees, leaves out the range of
the first gate, and does not read moments that are stored as floats.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xradar.io.backends.gamic import gamic_mapping

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.odim.attributes import attrs_of, numbered
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.pulsing import describe, positive
from bayesrv.io.sweeps.quantities import quantity_attrs
from bayesrv.io.sweeps.volume import above_horizon, assemble, check_size, halfway, number, text
from bayesrv.io.times import as_times

_INSTRUMENT = {
    "azimuth_beam": ("radar_beam_width_h", "degrees"),
    "elevation_beam": ("radar_beam_width_v", "degrees"),
    "scan_speed": ("scan_rate", "degrees per second"),
    "time_samples": ("n_samples", "1"),
}


def read_gamic(path: Path) -> xr.DataTree:
    """Read every scan of a file."""
    with LOCK, h5py.File(path) as file:
        root, where = attrs_of(file, "how"), attrs_of(file, "where")
        scans = [file[name] for name in numbered(file, "scan")]
        check_size(sum(getattr(part, "size", 0) or 0 for scan in scans for part in scan.values()))
        sweeps = [_sweep(scan, root | attrs_of(scan, "how")) for scan in scans]
    site = [where.get(name) for name in ("lat", "lon", "height")]
    return assemble(sweeps, site, {"instrument_name": text(root.get("site_name", ""))})


def _sweep(scan: h5py.Group, how: dict[str, Any]) -> xr.Dataset:
    variables: dict[str, Any] = {"follow_mode": "not_set"}
    limits, n_gates = [], 0
    for moment in (scan[name] for name in scan if name.startswith("moment_")):
        stated = text(moment.attrs["moment"]).lower()
        low, high = (number(moment.attrs.get(f"dyn_range_{end}")) or 0.0 for end in ("min", "max"))
        packing = Packing(moment.dtype)
        if moment.dtype.kind == "u":
            spans = high > low
            packing = Packing.spanning(moment.dtype, low, high) if spans else Packing(moment.dtype)
        name = gamic_mapping.get(stated, stated)
        variables[name] = packing.field(moment[...], quantity_attrs(name))
        limits += [high] if stated in ("v", "vh", "vv") else []
        n_gates = moment.shape[1]
    if not n_gates:
        raise BayesrvError(f"{scan.name[1:]} holds no moment")
    step = (number(how.get("range_step")) or 0) * (number(how.get("range_samples")) or 1)
    if not 0 < step < 1e6:
        raise BayesrvError(f"{scan.name[1:]}: range_step does not give the length of a gate")
    ranges = (number(how.get("range_start")) or 0) + step * (np.arange(n_gates) + 0.5)
    rays = scan["ray_header"][...]
    with np.errstate(invalid="ignore"):
        azimuth = halfway(rays["azimuth_start"], rays["azimuth_stop"]) % 360
        elevation = halfway(rays["elevation_start"], rays["elevation_stop"])
    coords = {
        "time": as_times(rays["timestamp"] / 1e6),
        "range": ("range", ranges.astype(np.float32), {"units": "meters"}),
        "azimuth": ("time", azimuth),
        "elevation": ("time", above_horizon(elevation)),
    }
    kind = text(attrs_of(scan, "what").get("scan_type", "")).upper()
    in_elevation = kind == "RHI" or ("elevation" not in how and "azimuth" in how)
    if in_elevation:
        variables["sweep_mode"] = "rhi"
    if (angle := number(how.get("azimuth" if in_elevation else "elevation"))) is not None:
        variables["sweep_fixed_angle"] = round(angle, 1)
    for key, (name, units) in _INSTRUMENT.items():
        if (value := number(how.get(key))) is not None:
            variables[name] = ((), value, {"units": units})
    # `unfolding` counts 1, 2, 3 for PRFs in the ratios 2:3, 3:4, 4:5.
    unfolding, fast = positive(how.get("unfolding")), positive(how.get("PRF"))
    slow = fast * (unfolding[0] + 1) / (unfolding[0] + 2) if unfolding.size else None
    return describe(
        xr.Dataset(variables, coords),
        nyquist=how.get("nyquist_velocity", limits),
        prfs=[fast, slow],
        wavelength=how.get("radar_wave_length"),
    )
