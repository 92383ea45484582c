"""IRIS, NEXRAD Level II, UF, and the NetCDF of EDGE and of NEXRAD, decoded by Py-ART.

xradar 0.12 does not read the last two. It returns the others' "no echo" codes as velocities, puts
IRIS velocities one ray off, misreads a negative first range in Level II, and leaves out the PRFs.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from xradar.io.backends.iris import iris_mapping
from xradar.io.backends.nexrad_level2 import nexrad_mapping
from xradar.io.backends.uf import uf_mapping

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.netcdf import netcdf_file
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.quantities import quantity_attrs
from bayesrv.io.sweeps.radar_object import from_radar
from bayesrv.io.sweeps.volume import noted, signed

# On import, Py-ART prints a banner and turns off all warnings.
with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
    import pyart

_CUT_SHORT = "is cut short"
_EDGE_NEEDS = ("TypeName", "Elevation", "Time", "MaximumRange-value")
_CDM_NAMES = {
    **{"reflectivity": "DBZH", "velocity": "VRADH", "spectrum_width": "WRADH"},
    **{"differential_reflectivity": "ZDR", "differential_phase": "PHIDP"},
    "cross_correlation_ratio": "RHOHV",
}
_IRIS_16_BIT = Packing(np.dtype("u2"), 0.01, -327.68, no_data=65535, no_echo=0)


@contextlib.contextmanager
def _quietly(path: Path) -> Iterator[BinaryIO]:
    """The open file, with Py-ART's warnings silenced; the filters are shared by all threads."""
    with LOCK, warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="pyart")
        warnings.filterwarnings("error", ".*truncated")
        try:
            yield file
        except UserWarning as warning:
            raise BayesrvError(f"{_CUT_SHORT} ({warning})") from warning


def read_iris(path: Path) -> xr.DataTree:
    """Read an IRIS (Sigmet) RAW product."""
    with _quietly(path) as file:
        header = pyart.io.sigmet.SigmetFile(file).ingest_header
        file.seek(0)
        radar = pyart.io.read_sigmet(file, file_field_names=True)
    # Py-ART works the gates' length out of the span, one gate short, and gives the ground's height.
    if (step := header["task_configuration"]["task_range_info"]["step_output_bins"] / 100) > 0:
        ranges = radar.range["data"][0] + step * np.arange(radar.ngates)
        radar.range = {"data": ranges.astype(np.float32), "units": "meters"}
    if radar.altitude["data"].size == 1 and header["ingest_configuration"]["altitude_radar"]:
        radar.altitude["data"][0] = header["ingest_configuration"]["altitude_radar"] / 100
    if radar.scan_type == "ppi":
        radar.fixed_angle["data"] = signed(radar.fixed_angle["data"].astype(float))
    step = float(radar.instrument_parameters["nyquist_velocity"]["data"][0]) / 127
    packings = dict.fromkeys(("VEL2", "VELC2", "DBT2", "DBZ2", "ZDR2", "KDP2"), _IRIS_16_BIT)
    for name in set(packings) & set(radar.fields):  # Py-ART leaves "not scanned" as 327.67.
        radar.fields[name]["data"] = np.ma.masked_greater(radar.fields[name]["data"], 327.665)
    packings["VEL"] = Packing(np.dtype("u1"), step, -128 * step, no_data=0, no_echo=0)
    names = {key.removeprefix("DB_"): name for key, name in iris_mapping.items()}
    return _volume(radar, names, packings)


def read_nexrad(path: Path) -> xr.DataTree:
    """Read a NEXRAD Level II volume. Coarse reflectivity gates are repeated, not interpolated."""
    with _quietly(path) as file:
        radar = pyart.io.read_nexrad_archive(file, file_field_names=True, linear_interp=False)
    last = radar.get_azimuth(radar.nsweeps - 1)
    # The format has no length field, but its sweeps are always full circles.
    short = np.sum(np.abs(signed(np.diff(last)))) < 350 and last.size < 715
    notes = [f"{_CUT_SHORT}: its last sweep has {last.size} rays"] * bool(short)
    radar.instrument_parameters["prt_mode"] = {"data": ["fixed"] * radar.nsweeps}
    if not (radar.latitude["data"][0] or radar.longitude["data"][0]):  # Old files have no site.
        radar.latitude = radar.longitude = radar.altitude = None
    # Velocities come in steps of 0.5 or 1 m/s about the code 129; 1 stands for range folding.
    speeds = np.ma.compressed(radar.fields.get("VEL", {}).get("data", ()))
    step = 0.5 if (speeds % 1).any() or not speeds.size else 1.0
    packings = {"VEL": Packing(np.dtype("u1"), step, -129 * step, no_data=1, no_echo=0)}
    names = {key.strip(): name for key, name in nexrad_mapping.items()}
    return noted(_volume(radar, names, packings), notes)


def read_uf(path: Path) -> xr.DataTree:
    """Read a Universal Format file."""
    with _quietly(path) as file:
        first = pyart.io.uffile.UFFile(file).rays[0]
        file.seek(0)
        radar = pyart.io.read_uf(file, file_field_names=True)
    if not first.field_headers[0]["wavelength_cm"]:
        del radar.instrument_parameters["frequency"]
    missing = first.mandatory_header["missing_data_value"]
    packings = {
        name: Packing(np.dtype("i2"), 1 / header["scale_factor"], no_data=missing)
        for name, header in zip(radar.fields, first.field_headers, strict=False)
    }
    return _volume(radar, uf_mapping, packings)


def read_edge(path: Path) -> xr.DataTree:
    """Read the one field of one sweep that a file of EEC's EDGE holds."""
    with netcdf_file(path) as file:
        if missing := [name for name in _EDGE_NEEDS if name not in file.ncattrs()]:
            raise BayesrvError(f"is laid out like EDGE NetCDF, but has no {', '.join(missing)}")
    with _quietly(path):
        radar = pyart.aux_io.read_edge_netcdf(str(path))
    return from_radar(radar)


def read_nexrad_cdm(path: Path) -> xr.DataTree:
    """Read a Level II volume that Unidata's tools have turned into NetCDF."""
    with netcdf_file(path) as file:
        gates = {
            name[8]: x[:2].tolist() for name, x in file.variables.items() if name[:8] == "distance"
        }
    with _quietly(path):
        radar = pyart.io.read_nexrad_cdm(str(path))
    # Py-ART puts all moments on one range axis, though old volumes have longer gates for one.
    notes = []
    if gates.get("R") != radar.range["data"][:2].tolist():
        del radar.fields["reflectivity"]
        notes.append("its reflectivity has other gates than its velocity, and is left out")
    elif gates.get("V", gates["R"]) != gates["R"]:
        raise BayesrvError(
            "its velocity has other gates than its reflectivity; use the Level II file"
        )
    radar.instrument_parameters = {"prt_mode": {"data": ["fixed"] * radar.nsweeps}}
    return noted(_volume(radar, _CDM_NAMES, {}), notes)


def _volume(radar: Any, names: Mapping[str, str], packings: Mapping[str, Packing]) -> xr.DataTree:
    """A Py-ART radar as a volume, with its fields under xradar's `names`."""
    fields, encodings = {}, {}
    for key in sorted(radar.fields):
        name = names.get(key, key) if names.get(key) not in fields else key
        values = np.ma.filled(radar.fields.pop(key)["data"].astype(np.float32), np.nan)
        fields[name] = {"data": values, **quantity_attrs(name)}
        encodings[name] = packings[key].encoding if key in packings else {}
    radar.fields = fields
    radar.metadata = {key: value for key, value in radar.metadata.items() if np.size(value) == 1}
    tree = from_radar(radar)
    for sweep in tree.children.values():
        for name, encoding in encodings.items():
            sweep.variables[name].encoding = dict(encoding)
    return tree
