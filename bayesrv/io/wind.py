"""A wind profile, read by its headings and units from a sounding as people save it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.sounding import (
    Column,
    headings_of,
    height_of,
    numbers_of,
    read_sounding,
    role_of,
    units_of,
    words_of,
)
from bayesrv.io.speeds import speed_factor

_FASTEST = 200.0
_EXPECTED = (
    "expected rows of altitude (m), eastward and northward wind (m/s), or headings that name a "
    "height with u and v, or with direction and speed"
)


def read_wind(source: Any, ground: float) -> np.ndarray:
    """Rows of height above the radar (m), u and v (m/s), from the bottom up.

    `source` is a text or NetCDF file, a table with named columns, or rows of altitude, u and v.
    `ground` is the radar's altitude, above which the heights stand only if they say so.
    """
    return read_sounding(source, "wind", _EXPECTED, lambda columns: _profile(columns, ground))


def _speed(column: Column) -> np.ndarray:
    factor = next(filter(None, map(speed_factor, units_of(column.heading))), None)
    if factor is None and "sknt" in words_of(column.heading):
        factor = speed_factor("knot")
    if factor is None and re.search(r"[(\[]\s*\w", column.heading):
        raise BayesrvError(f"the column {column.heading!r} has no known unit of speed")
    return column.values * (factor or 1.0)


def _chosen(columns: Sequence[Column]) -> dict[str, Column]:
    """The numbers of the height, with either u and v or the direction and speed."""
    found = {role_of(column.heading): column for column in reversed(columns)}
    if (
        len(columns) == 3
        and not {"direction", "speed", "temperature"} & set(found)
        and "u" not in found
    ):
        if any(re.search(r"deg|hpa|\N{DEGREE SIGN}", c.heading.lower()) for c in columns):
            raise BayesrvError(_EXPECTED)
        found = dict(zip(("height", "u", "v"), columns, strict=True))
    for roles in (("height", "u", "v"), ("height", "direction", "speed")):
        if set(roles) <= set(found):
            return numbers_of({role: found[role] for role in roles}, columns)
    raise BayesrvError(f"{_EXPECTED}; it has {headings_of(columns)}")


def _profile(columns: Sequence[Column], ground: float) -> np.ndarray:
    found = _chosen(columns)
    if "u" in found:
        east, north = _speed(found["u"]), _speed(found["v"])
    else:
        words, angle = set(words_of(found["direction"].heading)), found["direction"].values
        angle = angle if words & {"rad", "radian", "radians"} else np.radians(angle)
        speed = _speed(found["speed"])
        speed = np.where((speed >= 0) & (np.abs(angle) < 6.3), speed, np.nan)
        # A wind is named by where it comes from.
        speed *= 1 if words & {"to", "toward", "towards"} else -1
        east, north = speed * np.sin(angle), speed * np.cos(angle)
    table = np.column_stack([height_of(found["height"], ground), east, north])
    table = table[np.isfinite(table).all(axis=1)]
    if not table.size:
        raise BayesrvError(f"has no row with both a height and a wind; {_EXPECTED}")
    if np.abs(table[:, 1:]).max() > _FASTEST:
        raise BayesrvError(f"has a wind over {_FASTEST:.0f} m/s; {_EXPECTED}")
    return table[np.argsort(table[:, 0])]
