"""The height of 0 C, from the temperatures of a sounding."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.constants import convert_temperature

from bayesrv.errors import BayesrvError
from bayesrv.io.sounding import (
    Column,
    headings_of,
    height_of,
    numbers_of,
    read_sounding,
    role_of,
    words_of,
)

_EXPECTED = (
    "expected rows of altitude (m) and temperature (C), or headings that name a height and a "
    "temperature; or pass --freezing-level"
)
_LAPSE_RATE = 6.5e-3
"""Kelvin a metre, in the standard atmosphere."""
_HIGHEST = 8e3
"""Metres above the radar past which warm air is that of the stratosphere, or an error."""


def read_freezing_level(source: Any, ground: float) -> float:
    """The top of the highest layer that is warmer than 0 C, in metres above sea level.

    `source` and `ground` are as for `read_wind`. If the sounding is frozen throughout, it is
    carried downward at the standard lapse rate.
    """
    return read_sounding(source, "sounding", _EXPECTED, lambda table: _level(table, ground))


def _level(columns: Sequence[Column], ground: float) -> float:
    found = {role_of(column.heading): column for column in reversed(columns)}
    if len(columns) == 2 and not any(column.heading for column in columns):
        found = {"height": columns[0], "temperature": columns[1]}
    if not {"height", "temperature"} <= set(found):
        raise BayesrvError(f"has {headings_of(columns)}; {_EXPECTED}")
    read = numbers_of({role: found[role] for role in ("height", "temperature")}, columns)
    table = np.column_stack([height_of(read["height"], ground), _celsius(read["temperature"])])
    table = table[np.isfinite(table).all(axis=1) & (table[:, 0] < _HIGHEST)]
    if not table.size or not np.all((table[:, 1] > -100) & (table[:, 1] < 60)):
        raise BayesrvError(f"has no temperatures of the lower atmosphere; {_EXPECTED}")
    height, celsius = table[np.argsort(table[:, 0])].T
    if celsius[-1] > 0:
        raise BayesrvError(
            f"ends at {height[-1] + ground:.0f} m, under the freezing level; pass --freezing-level"
        )
    if celsius.max() <= 0:
        return float(ground + height[0] + celsius[0] / _LAPSE_RATE)
    top = np.flatnonzero(celsius > 0)[-1]
    return float(ground + np.interp(0, -celsius[top : top + 2], height[top : top + 2]))


def _celsius(column: Column) -> np.ndarray:
    if any(re.fullmatch(r"(deg|degrees?)?f|fahrenheit", word) for word in words_of(column.heading)):
        return convert_temperature(column.values, "F", "C")
    is_kelvin = np.nanmedian(column.values) > 150
    return convert_temperature(column.values, "K", "C") if is_kelvin else column.values
