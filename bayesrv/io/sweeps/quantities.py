"""The moments under ODIM's names: what each is, and what other formats call it."""

import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.io.sweeps.volume import field_names


class _Quantity(NamedTuple):
    long_name: str
    units: str
    standard_name: str
    aliases: str = ""
    """Names in CfRadial files, Py-ART and xradar, in capitals; the likeliest first."""


_Z = "equivalent_reflectivity_factor"
_V = "radial_velocity_of_scatterers_away_from_instrument"
_W, _SNR, _SQI = "doppler_spectrum_width", "signal_to_noise_ratio", "normalized_coherent_power"
_QUANTITIES = {
    "DBZH": _Quantity(
        "equivalent reflectivity factor",
        "dBZ",
        _Z,
        "DBZ REFLECTIVITY REFLECTIVITY_HORIZONTAL REFLECTIVITY_COPOL DBZHC REF DZ ZH",
    ),
    "DBZV": _Quantity(
        "equivalent reflectivity factor, V", "dBZ", _Z, "REFLECTIVITY_V REFLECTIVITY_VERTICAL DBZVC"
    ),
    "TH": _Quantity(
        "uncorrected reflectivity factor", "dBZ", _Z, "DBTH DBT TOTAL_POWER TOTAL_POWER_HORIZONTAL"
    ),
    "TV": _Quantity(
        "uncorrected reflectivity factor, V", "dBZ", _Z, "DBTV TOTAL_POWER_V TOTAL_POWER_VERTICAL"
    ),
    "VRADH": _Quantity(
        "mean radial velocity",
        "m s-1",
        _V,
        "VEL VR V VELOCITY VELOCITY_HORIZONTAL MEAN_DOPPLER_VELOCITY MEAN_DOPPLER_VELOCITY_COPOL "
        "DOPPLER_VELOCITY RADIAL_VELOCITY VELH VH VE",
    ),
    "VRADV": _Quantity("mean radial velocity, V", "m s-1", _V, "VELOCITY_VERTICAL VELV"),
    "VRADDH": _Quantity(
        "dealiased radial velocity", "m s-1", f"corrected_{_V}", "CORRECTED_VELOCITY VELC VELC2"
    ),
    "WRADH": _Quantity(
        "spectrum width", "m s-1", _W, "WIDTH SW SPECTRUM_WIDTH SPECTRAL_WIDTH SPECTRAL_WIDTH_COPOL"
    ),
    "WRADV": _Quantity("spectrum width, V", "m s-1", _W),
    "ZDR": _Quantity(
        "differential reflectivity",
        "dB",
        "log_differential_reflectivity_hv",
        "DIFFERENTIAL_REFLECTIVITY",
    ),
    "LDR": _Quantity(
        "linear depolarisation ratio",
        "dB",
        "log_linear_depolarization_ratio_hv",
        "LDRH LINEAR_DEPOLARIZATION_RATIO LINEAR_POLARIZATION_RATIO",
    ),
    "PHIDP": _Quantity(
        "differential phase", "degrees", "differential_phase_hv", "PHI DIFFERENTIAL_PHASE PSIDP"
    ),
    "KDP": _Quantity(
        "specific differential phase",
        "degrees/km",
        "specific_differential_phase_hv",
        "SPECIFIC_DIFFERENTIAL_PHASE",
    ),
    "RHOHV": _Quantity(
        "copolar correlation coefficient",
        "1",
        "cross_correlation_ratio_hv",
        "RHO CROSS_CORRELATION_RATIO CROSS_CORRELATION_RATIO_HV COPOL_CORRELATION_COEFF",
    ),
    "SQIH": _Quantity("signal quality index", "1", _SQI, "SQI NCP NORMALIZED_COHERENT_POWER"),
    "SQIV": _Quantity("signal quality index, V", "1", _SQI),
    "SNRH": _Quantity("signal-to-noise ratio", "dB", _SNR, "SNR SNRHC SIGNAL_TO_NOISE_RATIO"),
    "SNRV": _Quantity("signal-to-noise ratio, V", "dB", _SNR, "SNRVC"),
    "CCORH": _Quantity("clutter correction", "dB", ""),
    "CCORV": _Quantity("clutter correction, V", "dB", ""),
}
_SAME_AS = {"VRAD": "VRADH", "WRAD": "WRADH", "DBTH": "TH", "DBTV": "TV", "DBZH_CLEAN": "DBZH"}
_SAME_AS |= {"SQI": "SQIH", "SNR": "SNRH", "SNRHC": "SNRH", "SNRVC": "SNRV"}
COMPANIONS = ("_SD", "_ECHO_PROB", "_PROB", "_SECOND", "_SPREAD", "_COUNT")
"""A field whose name is another's with one of these endings says how well that one is known."""
_MOST_DBZ = 150


def companions_of(name: str, fields: Container[str]) -> list[str]:
    """Those of `fields` that describe the field `name`. An inversion's flags hold for all."""
    own = [name + ending for ending in COMPANIONS if name + ending in fields]
    return own + [other for other in ("ECHO_PROB", "STATUS") if own and other in fields]


def is_linear(field: xr.Variable) -> bool:
    """Whether a reflectivity is in mm6/m3, as FM 301's ``TH`` is, and not in dBZ as ODIM's is.

    xradar gives ODIM's ``TH`` the attributes of the linear one, so the values must bear them out.
    """
    values = field.values[np.isfinite(field.values)]
    units = str(field.attrs.get("units", "")).lower()
    if not values.size or units.startswith("db") or values.min() < 0:
        return False
    stated = "mm" in units or "linear" in str(field.attrs.get("standard_name", ""))
    from_odim = "_Undetect" in (*field.attrs, *field.encoding) and "mm" not in units
    return bool(values.max() > _MOST_DBZ) or (stated and not from_odim)


def quantity_attrs(name: str) -> dict[str, str]:
    """CF attributes for a format that gives only a name. A leading U means uncorrected."""
    known = _QUANTITIES.get(_SAME_AS.get(name, name))
    if known is None and name.startswith("U") and name[1:] in _QUANTITIES:
        known = _QUANTITIES[name[1:]]
        known = known._replace(long_name=f"uncorrected {known.long_name}")
    pairs = zip(("long_name", "units", "standard_name"), known or (), strict=False)
    return {key: value for key, value in pairs if value}


def odim_names(sweep: xr.Dataset) -> dict[str, str]:
    """ODIM's name for each field that goes by another, unless the sweep uses that name already.

    A field is known by its name, or else by a standard name that no other field has.
    """
    fields = field_names(sweep)
    if "PHIDP_FIT" in fields:  # In a result of `kdp`, DBZHC is the corrected reflectivity.
        fields = [name for name in fields if name != "DBZHC"]
    own = {name for name in fields if name in (*_QUANTITIES, "VRAD", "WRAD")}
    taken = {_SAME_AS.get(name, name) for name in own}
    capitals = {name.upper(): name for name in fields if name not in own}
    standard = {name: str(sweep.variables[name].attrs.get("standard_name")) for name in fields}
    found: dict[str, str] = {}
    for quantity, known in _QUANTITIES.items():
        named = [capitals[key] for key in (quantity, *known.aliases.split()) if key in capitals]
        named = [name for name in named if _in_units(sweep.variables[name], known.units)]
        if named and quantity not in taken:
            found[named[0]] = quantity
    # A standard name does not tell H from V, so it stands for the first quantity that has it.
    firsts = {known.standard_name: quantity for quantity, known in reversed(_QUANTITIES.items())}
    for name, stated in standard.items():
        likely = firsts.get(re.sub("towards?", "away_from", stated)) if stated else None
        if likely is None or likely in {*taken, *found.values()} or name in {*own, *found}:
            continue
        alone = list(standard.values()).count(stated) == 1 and not name.endswith(
            ("_INPUT", *COMPANIONS)
        )
        if alone and _in_units(sweep.variables[name], _QUANTITIES[likely].units):
            found[name] = likely
    return found


def _in_units(field: xr.Variable, units: str) -> bool:
    """False for a field that says it is linear, where ODIM's quantity is in decibels."""
    stated = str(field.attrs.get("units", "")).lower()
    return not units.startswith("dB") or stated.startswith("db") or not stated
