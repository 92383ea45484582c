"""Which fields an overview shows, if the user names none."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from bayesrv.io.sweeps.quantities import COMPANIONS, odim_names
from bayesrv.io.sweeps.volume import field_names

_POWERS = ("DBZH", "SNRH", "TH")
_POLARIMETRIC = ("ZDR", "PHIDP", "RHOHV")
_FROM_PHASE = ("KDP", "PIA", "DBZHC", "ZDRC")


def quantities_of(data: xr.Dataset, options: Mapping[str, Any]) -> dict[str, str]:
    """What each field is, by ODIM's name for it. The field that was unfolded is ``VRADH``."""
    names = odim_names(data)
    found = {name: names.get(name, name) for name in field_names(data)}
    found = {name: "VRADH" if kind == "VRAD" else kind for name, kind in found.items()}
    unfolded = str(options.get("field")) if "VRADDH" in found else ""
    unfolded = "VRADDH_INPUT" if unfolded == "VRADDH" else unfolded
    if unfolded in found:  # It comes last, and so takes the place of any other.
        found.pop(unfolded)
        found[unfolded] = "VRADH"
    return found


def usual_rows(data: xr.Dataset, options: Mapping[str, Any], *, along_ray: bool) -> list[list[str]]:
    """The fields of each row. Along a ray, the errors are bands and need no panels."""
    quantities = quantities_of(data, options)
    named = {kind: name for name, kind in quantities.items()}

    def held(*kinds: str) -> list[str]:
        return [named[kind] for kind in kinds if kind in named]

    def with_errors(row: list[str]) -> list[list[str]]:
        return [row, [f"{name}_SD" for name in row]]

    power = [name for name in held(*_POWERS) if data[name].notnull().any()][:1] or held(*_POWERS)[
        :1
    ]
    polarimetric = [name for name in held(*_POLARIMETRIC) if data[name].notnull().any()]
    if any(f"{name}_COUNT" in quantities for name in quantities):
        averaged = [name for name in quantities if f"{name}_COUNT" in quantities]
        chosen = power + (held("VRADDH") or held("VRADH")) + held("ZDR", "KDP")
        chosen = [name for name in chosen if name in averaged] or averaged[:3]
        rows = [[name + x for x in ("", "_SD", "_SPREAD", "_COUNT")] for name in chosen]
    elif "PHIDP_FIT" in quantities and options.get("command") != "dealias":
        rows = [power + held("ZDR", "PHIDP", "PHIDP_FIT"), *with_errors(held(*_FROM_PHASE))]
    elif "VRADDH_PROB" in quantities:
        rows = [power + held("VRADH", "VRADDH", "VRADDH_GROUND")]
        rows.append(["VRADDH_ECHO_PROB", "VRADDH_SD", "VRADDH_PROB", "VRADDH_GROUND_SD"])
        rows += with_errors(polarimetric)
    else:
        rows = with_errors(power + held("VRADH", "WRADH"))
        rows[0] += held("VRADH_PROB", "VRADDH")
        rows += with_errors(polarimetric)
    rows = [
        [x for x in row if x in quantities and not (along_ray and x[-3:] == "_SD")] for row in rows
    ]
    others = [name for name in quantities if not name.endswith(COMPANIONS)]
    return [row for row in rows if row] or [others[:3]]
