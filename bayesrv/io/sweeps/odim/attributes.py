"""ODIM's attributes: reading and writing them, and what CfRadial calls those on the instrument."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from bayesrv.io.sweeps.volume import number, text, word

FOLD_LIMITS = ("fold_limit_lower", "fold_limit_upper")
FIELD_ATTRS = (
    *("long_name", "standard_name", "units", "flag_masks", "flag_values", "flag_meanings"),
    *("field_folds", *FOLD_LIMITS, "task", "task_args"),
)
"""The attributes of a field that go in its ``how``. ODIM has no other place for those of CF."""
ROOT_ATTRS = (
    *("instrument_name", "site_name", "scan_name", "title", "institution", "references"),
    *("history", "comment", "platform_is_mobile"),
)
"""Likewise, in the root's ``how``, beside those whose names begin with ``bayesrv_``."""
PER_RAY = "bayesrv_ray_"
"""Before the name of a variable with a value for each ray, in a dataset's ``how``."""
PER_GATE, PER_SWEEP = "bayesrv_gate_", "bayesrv_value_"
"""Likewise for one with a value for each gate, and for a platform's mounting and corrections."""
HOW = "odim_how"
"""Key in a sweep's encoding: the single values of its ``how``, and whether those are `si_units`."""
_MOST_FIXED_BYTES = 60_000
"""An attribute has to fit into 64 kB, unless it is a string of variable length."""


class _Item(NamedTuple):
    cfradial: str
    """Its names there. The first of these, and of `odim`, is the one that is written."""
    odim: str
    units: str
    factor: float = 1.0
    """From ODIM 2.3's unit to CfRadial's."""


_INSTRUMENT = (
    _Item("radar_beam_width_h", "beamwH beamwidth", "degrees"),
    _Item("radar_beam_width_v", "beamwV beamwidth", "degrees"),
    _Item("radar_antenna_gain_h r_calib_antenna_gain_h", "antgainH antgain", "dB"),
    _Item("radar_antenna_gain_v r_calib_antenna_gain_v", "antgainV", "dB"),
    _Item("radar_receiver_bandwidth radar_rx_bandwidth", "RXbandwidth", "s-1", 1e6),
    _Item("pulse_width r_calib_pulse_width", "pulsewidth", "seconds", 1e-6),
    _Item("scan_rate target_scan_rate", "antspeed elevspeed", "degrees per second"),
    _Item("scan_rate target_scan_rate", "rpm", "degrees per second", 6),
    _Item("n_samples", "Vsamples", "1"),
    _Item("r_calib_radar_constant_h", "radconstH", "dB"),
    _Item("r_calib_radar_constant_v", "radconstV", "dB"),
    _Item("r_calib_base_1km_hc r_calib_base_dbz_1km_hc", "NEZH NEZ", "dBZ"),
    _Item("r_calib_base_1km_vc r_calib_base_dbz_1km_vc", "NEZV", "dBZ"),
    _Item("r_calib_dbz_correction", "zcalH", "dB"),
    # CfRadial's correction is added. ODIM's offset is the bias seen in rain at the zenith.
    _Item("r_calib_zdr_correction", "zdrcal", "dB", -1),
    _Item("r_calib_system_phidp", "phasediff", "degrees"),
    _Item("r_calib_two_way_radome_loss_h", "radomelossH radomeloss", "dB", 2),
    _Item("r_calib_two_way_radome_loss_v", "radomelossV", "dB", 2),
)
_POWER = "r_calib_xmit_power_h"
_POLARISATION = {
    "single-H": "horizontal",
    "single-V": "vertical",
    "simultaneous-dual": "hv_sim",
    "switched-dual": "hv_alt",
}


def attrs_of(group: h5py.Group, name: str) -> dict[str, Any]:
    """The attributes of the subgroup `name`, if it is there."""
    found = dict(group[name].attrs) if name in group else {}
    return {key: value for key, value in found.items() if not isinstance(value, h5py.Empty)}


def numbered(group: h5py.Group, prefix: str) -> list[str]:
    """The names of the subgroups `prefix` 1, 2 and so on, in that order."""
    names = [name for name in group if str(name).removeprefix(prefix).isdecimal()]
    names = [name for name in names if isinstance(group.get(name), h5py.Group)]
    return sorted(names, key=lambda name: int(name.removeprefix(prefix)))


def set_attrs(node: h5py.HLObject, attrs: Mapping[Any, Any]) -> None:
    """Write the attributes that are not None."""
    for name, value in attrs.items():
        if isinstance(value, str):
            encoded = value.encode(errors="replace").replace(b"\0", b"")
            # ODIM asks for null-terminated strings of fixed length.
            kind = h5py.h5t.C_S1.copy()
            kind.set_size(len(encoded) + 1)
            fixed = len(encoded) < _MOST_FIXED_BYTES
            dtype = h5py.Datatype(kind) if fixed else h5py.string_dtype()
            node.attrs.create(name, encoded, dtype=dtype)
        elif value is not None:
            node.attrs[name] = value


def instrument_variables(how: Mapping[str, Any], *, si_units: bool) -> dict[str, xr.Variable]:
    """What `how` says of the instrument, under CfRadial's names. Version 2.4 has `si_units`."""
    found: dict[str, xr.Variable] = {}
    for item in _INSTRUMENT:
        stated = (number(how.get(name)) for name in item.odim.split())
        value, name = next((x for x in stated if x is not None), None), item.cfradial.split()[0]
        if value is not None and name not in found:
            # Files of every version have these two in either unit, and the size tells which.
            scaled = {"pulsewidth": value > 1e-3, "RXbandwidth": value < 1e3}.get(item.odim, True)
            value *= item.factor if scaled else 1
            found[name] = xr.Variable((), value, {"units": item.units})
    if (power := number(how.get("nomTXpower"))) and power > 0:
        power = power if si_units else 60 + 10 * np.log10(power)
        found[_POWER] = xr.Variable((), power, {"units": "dBm"})
    if mode := _POLARISATION.get(text(how.get("polmode", ""))):
        found["polarization_mode"] = xr.Variable((), mode)
    return found


def instrument_attrs(sweep: xr.Dataset) -> dict[str, Any]:
    """What `sweep` says of the instrument, under ODIM 2.3's names. The unknown is left out."""

    def usual(names: str) -> float | None:
        for name in names.split():
            if name in sweep.variables and sweep[name].dtype.kind in "iuf":
                values = np.ravel(sweep.variables[name].values)
                if np.isfinite(values).any():
                    return float(np.nanmedian(values))
        return None

    how: dict[str, Any] = {}
    for item in _INSTRUMENT:
        if (value := usual(item.cfradial)) is not None:
            how[item.odim.split()[0]] = value / item.factor
    if "beamwH" in how:
        how["beamwidth"] = how["beamwH"]
    if "Vsamples" in how:
        how["Vsamples"] = round(how["Vsamples"])
    if "elevation" in sweep.dims:
        how.pop("rpm", None)
    if (power := usual(_POWER)) is not None and power < 200:
        how["nomTXpower"] = 10 ** (power / 10 - 6)
    mode = word(sweep, "polarization_mode")
    modes = {cfradial: odim for odim, cfradial in _POLARISATION.items()}
    return how | ({"polmode": modes[mode]} if mode in modes else {})
