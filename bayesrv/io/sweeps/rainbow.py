"""Rainbow 5. xradar decodes the header and the blobs.

Its sweeps are not used: they leave out ``start_range``, turn anticlockwise rays around where they
pass north, and put rays below the horizon at 359 degrees.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xradar.io.backends.rainbow import RainbowFile, rainbow_mapping

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.pulsing import describe
from bayesrv.io.sweeps.quantities import quantity_attrs
from bayesrv.io.sweeps.volume import above_horizon, assemble, halfway, number
from bayesrv.io.times import as_times, epoch_seconds


def read_rainbow(path: Path) -> xr.DataTree:
    """Read every slice of a file."""
    with RainbowFile(str(path)) as file:
        if file.type not in ("vol", "azi", "ele"):
            raise BayesrvError(f"is a Rainbow file of type {file.type!r}, which is not read")
        sensor = file.sensorinfo or {}
        shared = dict(file.header["scan"].get("pargroup") or {})
        sweeps = [_sweep(shared | part, sensor, file.type == "ele") for part in file.slices]
    site = [sensor.get(name, sensor.get(f"@{name}")) for name in ("lat", "lon", "alt")]
    return assemble(sweeps, site, {"instrument_name": sensor.get("@name")})


def _listed(item: Any) -> list[dict[str, Any]]:
    return item if isinstance(item, list) else [item]


def _sweep(header: dict[str, Any], sensor: dict[str, Any], in_elevation: bool) -> xr.Dataset:
    def stated(name: str) -> float:
        if (value := number(header.get(name))) is None:
            raise BayesrvError(f"a slice has no {name}")
        return value

    blobs = header["slicedata"]
    variables: dict[str, Any] = {"follow_mode": "not_set"}
    nyquist = None
    for blob in _listed(blobs["rawdata"]):
        name, raw = rainbow_mapping.get(blob["@type"], blob["@type"]), blob["data"]
        packing = Packing.spanning(raw.dtype, float(blob["@min"]), float(blob["@max"]))
        variables[name] = packing.field(raw, quantity_attrs(name))
        nyquist = blob["@max"] if blob["@type"].startswith("V") else nyquist
    n_rays, n_gates = raw.shape

    edges = {blob["@refid"]: blob["data"] for blob in _listed(blobs["rayinfo"])}
    step = stated("anglestep") * (-1 if number(header.get("antdirection")) else 1)
    moving = halfway(edges["startangle"], edges.get("stopangle", edges["startangle"] + step)) % 360
    held = np.full(n_rays, stated("posangle"))
    if in_elevation:
        variables["sweep_mode"] = "rhi"
        moving = above_horizon(moving)
    first = number(header.get("start_range", header.get("startrange"))) or 0.0
    ranges = 1e3 * (first + stated("rangestep") * (np.arange(n_gates) + 0.5))
    speed = number(header.get("antspeed"))
    begun = epoch_seconds(f"{blobs['@date']} {blobs['@time']}") or 0.0
    coords = {
        "time": as_times((np.arange(n_rays) + 0.5) * (abs(step / speed) if speed else 0), begun),
        "range": ("range", ranges.astype(np.float32), {"units": "meters"}),
        "azimuth": ("time", held if in_elevation else moving),
        "elevation": ("time", moving if in_elevation else held),
    }
    variables["sweep_fixed_angle"] = held[0]
    length, width = number(header.get("pw_usec")), number(sensor.get("beamwidth"))
    instrument = {
        "radar_beam_width_h": (width, "degrees"),
        "radar_beam_width_v": (width, "degrees"),
        "pulse_width": (length and 1e-6 * length, "seconds"),
        "scan_rate": (speed and np.copysign(speed, step), "degrees per second"),
        "n_samples": (number(header.get("timesamp")), "1"),
        "r_calib_base_1km_hc": (number(header.get("noise_power_dbz")), "dBZ"),
    }
    variables |= {name: ((), x, {"units": units}) for name, (x, units) in instrument.items() if x}
    # A stale low PRF stays in the header when staggering is switched off.
    single = str(header.get("stagger")).lower() == "none" and "stagger" in header
    names = ("highprf",) if single else ("highprf", "midprf", "lowprf")
    return describe(
        xr.Dataset(variables, coords),
        nyquist=nyquist,
        prfs=[header.get(name) for name in names],
        wavelength=sensor.get("wavelen"),
    )
