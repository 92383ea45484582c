"""A plain NetCDF table of profiles, as cloud radars write it (ARM's KAZR, Cloudnet, MIRA).

It has no sweeps: fields lie on (time, range), and the beam is vertical unless angles are given.
The Nyquist velocity and the like stand in variables, or as text in global attributes.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.netcdf import in_our_units, ray_times, read_table
from bayesrv.io.sweeps.volume import SITE, assemble, first_known, noted, number, text
from bayesrv.io.units import unit_factor

# Names are compared in lower case, without underscores and spaces.
_NYQUIST = (
    *("nyquistvelocity", "nyquist", "unambiguousvelocity", "ambiguousvelocity"),
    *("foldingvelocity", "maxvel"),
)
_CHIRP_STARTS = ("chirpstartindices", "rangeoffsets", "rngoffs")
_FREQUENCY = ("frequency", "radarfrequency", "radaroperatingfrequency", "operatingfrequency")
_PRF = ("prf", "pulserepetitionfrequency")
_SITE = (("latitude", "lat"), ("longitude", "lon"), ("altitude", "alt"))
_MEASURE = re.compile(r"\s*(?:\+/?-|\N{PLUS-MINUS SIGN})?\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)")


def read_zenith(path: Path) -> xr.DataTree:
    """Read the whole table as one sweep."""
    return profiles_of(read_table(path))


def profiles_of(table: xr.Dataset) -> xr.DataTree:
    """A table that is already in memory, as a volume of one sweep."""
    if table["time"].ndim != 1 or table["range"].ndim != 1:
        raise BayesrvError("needs one time for each profile and one range for each gate")
    ray, gate = table["time"].dims[0], table["range"].dims[0]
    names = {ray: "time", gate: "range"}
    times = table.variables["time"] if table["time"].dtype.kind == "M" else ray_times(table, table)
    variables = {
        name: xr.Variable([names[dim] for dim in old.dims], old.values, old.attrs, old.encoding)
        for name, old in (dict(table.variables) | {"time": times}).items()
        if set(old.dims) <= {ray, gate} and name not in ("nyquist_velocity", "frequency", *SITE)
    }
    sweep = xr.Dataset(variables)
    n_rays, notes = sweep.sizes["time"], []

    found = {"azimuth": _angle(table, "azimuth", "azimuthangle", "azi")}
    found["elevation"] = _angle(table, "elevation", "elevationangle", "elv")
    if (tilt := _angle(table, "zenithangle")) is not None and found["elevation"] is None:
        found["elevation"] = 90 - tilt
    for name, default in (("azimuth", 0.0), ("elevation", 90.0)):
        found[name] = np.array(default) if found[name] is None else found[name]
    if (nyquist := _stated(table, _NYQUIST)) is not None:
        unit = text(nyquist.attrs.get("units", ""))
        if (factor := speed_factor(unit or "m/s")) is None:
            notes.append(f"its Nyquist velocity is in {unit!r}, which is unknown, and is not used")
        elif (limit := _by_ray_or_gate(table, nyquist)) is None:
            notes.append(
                "its Nyquist velocity differs by chirp, and no variable says where each starts"
            )
        else:
            dims = [names[dim] for dim in limit.dims]
            sweep["nyquist_velocity"] = (dims, factor * limit.values, {"units": "m s-1"})
    if (prf := _hertz(table, _PRF)) and "prt" not in sweep:
        found["prt"] = np.array(1 / prf)
    for name, values in found.items():
        sweep[name] = ("time", np.broadcast_to(np.asarray(values, float), n_rays).copy())
    if frequency := _hertz(table, _FREQUENCY):
        sweep["frequency"] = frequency
    places = [_stated(table, aliases) for aliases in _SITE]
    for name, place in zip(SITE, places, strict=True):
        if place is not None and place.dims == (ray,) and place.max() > place.min():
            sweep[name] = ("time", _signed(place))
    site = [None if place is None else first_known(_signed(place)) for place in places]
    return noted(assemble([sweep], site, table.attrs), notes)


def _stated(table: xr.Dataset, names: tuple[str, ...]) -> xr.Variable | None:
    """The first of `names` that is a variable or an attribute, such as ``"5.96 m/s"``."""
    on_fields = [field.attrs for field in table.variables.values() if field.ndim == 2]
    items = {
        re.sub("[_ ]", "", str(key)).lower(): value
        for attrs in (*on_fields, table.attrs)
        for key, value in attrs.items()
    }
    items |= {
        str(key).replace("_", "").lower(): value
        for key, value in table.variables.items()
        if value.dtype.kind in "iuf" and np.isfinite(value.values).any()
    }
    for item in (items[name] for name in names if name in items):
        if isinstance(item, xr.Variable):
            return item
        match = _MEASURE.fullmatch(text(item)) if np.size(item) == 1 else None
        if match and (value := number(match[1])) is not None:
            return xr.Variable((), value, {"units": match[2].strip()})
    return None


def _by_ray_or_gate(table: xr.Dataset, nyquist: xr.Variable) -> xr.Variable | None:
    """`nyquist` on those of the table's two dimensions along which it changes; else on time.

    None if it has a value for each chirp, and the first gate of each chirp is not given.
    """
    ray, gate = table["time"].dims[0], table["range"].dims[0]
    nyquist = nyquist.astype(float)
    for dim in sorted(nyquist.dims, key=lambda dim: dim == ray):
        if not (nyquist.max([dim]) > nyquist.min([dim])).any():
            nyquist = nyquist.max([dim])
    for chirp in set(nyquist.dims) - {ray, gate}:
        starts = _stated(table, _CHIRP_STARTS)
        if starts is None or chirp not in starts.dims or gate in nyquist.dims:
            return None
        first = starts.max([dim for dim in starts.dims if dim != chirp]).values
        if first[0] not in (0, 1) or not np.all(np.diff(first) > 0):  # They count from 0 or 1.
            return None
        own = np.searchsorted(first - first[0], np.arange(table.sizes[gate]), "right") - 1
        nyquist = nyquist.isel({chirp: xr.Variable(gate, own)})
    if not nyquist.ndim:
        return xr.Variable(ray, np.full(table.sizes[ray], nyquist.values))
    return nyquist.transpose(ray, gate, missing_dims="ignore")


def _angle(table: xr.Dataset, *names: str) -> np.ndarray | None:
    angle = _stated(table, names)
    if angle is None or angle.dims not in ((), table["time"].dims):
        return None
    # An "elevation" in metres is that of the site.
    if text(angle.attrs.get("units", "")).lower().startswith("m"):
        return None
    return in_our_units(names[0], angle, "angle").values


def _hertz(table: xr.Dataset, names: tuple[str, ...]) -> float | None:
    stated = _stated(table, names)
    if stated is None or not np.nanmin(stated) == np.nanmax(stated) > 0:
        return None
    try:
        factor = unit_factor(names[0], "frequency", text(stated.attrs.get("units", "")))
    except BayesrvError:
        return None
    return factor * float(np.nanmax(stated))


def _signed(place: xr.Variable) -> np.ndarray:
    """The values, negative if their unit says south or west, as in ``"97.5 W"``."""
    words = re.split(r"[\s_]", text(place.attrs.get("units", "")).lower())
    return place.values * (-1.0 if words[-1] in ("s", "w", "south", "west") else 1.0)
