"""The fields of sweeps that `kdp` needs, under whatever names and units they have."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from xradar.georeference import antenna_to_cartesian

from bayesrv.io.sweeps.quantities import odim_names
from bayesrv.io.sweeps.volume import field_names
from bayesrv.phase.sweep import Scan

ADDED = tuple(
    name + ending for name in ("KDP", "PHIDP_FIT", "PIA", "DBZHC", "ZDRC") for ending in ("", "_SD")
)
SYSTEM_PHASE = "system_phase"
# What stands in, in this order, where a sweep has no field that ODIM would give the first name.
_OTHER_NAMES = {
    "PHIDP": "PSIDP UPHIDP PH PHIDP_F UNCORRECTED_DIFFERENTIAL_PHASE TOTAL_DIFFERENTIAL_PHASE "
    "UNFOLDED_DIFFERENTIAL_PHASE CORRECTED_DIFFERENTIAL_PHASE",
    "DBZH": "DBZHC_INPUT CZ CORRECTED_REFLECTIVITY TH",
    "ZDR": "DR ZD ZDRM UZDR ZDRC_INPUT CORRECTED_DIFFERENTIAL_REFLECTIVITY",
    "RHOHV": "RH URHOHV UNCORRECTED_CROSS_CORRELATION_RATIO",
}
_PHASE_STANDARD_NAME = r"(radar_)?(total_)?differential_phase_hv"
# Values outside these limits are fill values that the file does not declare.
_LIMITS = {"PHIDP": (-900, 3000), "DBZH": (-90, 100), "ZDR": (-30, 30), "RHOHV": (0, 2)}


def without_our_names(sweep: xr.Dataset) -> xr.Dataset:
    """`sweep` without what an earlier `kdp` added, or with ``_INPUT`` after such names."""
    if "PHIDP_FIT_SD" in sweep:
        return sweep.drop_vars([*ADDED, SYSTEM_PHASE], errors="ignore")
    renamed = {}
    for name in (name for name in (*ADDED, SYSTEM_PHASE) if name in sweep):
        renamed[name] = f"{name}_INPUT"
        while renamed[name] in sweep:
            renamed[name] += "_INPUT"
    return sweep.rename_vars(renamed)


def field_name(sweep: xr.Dataset, quantity: str, asked: str | None = None) -> str | None:
    """The field of `sweep` that holds `quantity`, or the one `asked` for; None if it is empty."""
    fields = field_names(sweep)
    known = {name.upper(): name for name in fields}
    known |= {meaning: name for name, meaning in odim_names(sweep).items()}
    if asked:
        candidates = [asked if asked in fields else known.get(asked.upper())]
    else:
        candidates = [known.get(key) for key in (quantity, *_OTHER_NAMES[quantity].split())]
    if quantity == "PHIDP" and not asked:
        stated = {name: str(sweep[name].attrs.get("standard_name")) for name in fields}
        candidates += [x for x in fields if re.fullmatch(_PHASE_STANDARD_NAME, stated[x])]
    return next((x for x in candidates if x and np.isfinite(sweep[x].values).any()), None)


def scan_of(
    sweeps: Sequence[xr.Dataset], phase_field: str | None, wavelength: float, ground: float
) -> Scan:
    """The rays of `sweeps`, which have the same gates, one after another."""
    fields = [
        np.concatenate([_values(sweep, quantity, phase_field) for sweep in sweeps], axis=1)
        for quantity in _LIMITS
    ]
    (phase, phase_sd), (dbz, dbz_sd), (zdr, zdr_sd), (rhohv, _) = fields
    ranges = sweeps[0]["range"].values.astype(float)
    elevation = np.nan_to_num(np.concatenate([sweep["elevation"].values for sweep in sweeps]))
    height = ground + antenna_to_cartesian(np.maximum(ranges, 0), 0.0, elevation[:, None])[2]
    return Scan(
        phase, phase_sd, dbz, dbz_sd, zdr, zdr_sd, rhohv, height, elevation, ranges, wavelength
    )


def _values(sweep: xr.Dataset, quantity: str, phase_field: str | None) -> np.ndarray:
    """A field and its SD, NaN where there is none."""
    found = np.full((2, sweep["time"].size, sweep["range"].size), np.nan, np.float32)
    name = field_name(sweep, quantity, phase_field if quantity == "PHIDP" else None)
    if name is None:
        return found
    found[0] = sweep[name].values
    if f"{name}_SD" in field_names(sweep):
        found[1] = sweep[f"{name}_SD"].values
    units = str(sweep[name].attrs.get("units", "")).lower()
    found *= 180 / np.pi if units.startswith("rad") else 0.01 if units in ("%", "percent") else 1
    low, high = _LIMITS[quantity]
    is_valid = (found[0] >= low) & (found[0] <= high)
    if "ECHO_PROB" in sweep:  # `invert` gives estimates for empty gates too.
        is_valid &= ~(sweep["ECHO_PROB"].values < 0.5)
    return np.where(is_valid, found, np.nan)
