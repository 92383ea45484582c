"""Times as NetCDF files state them: a number of units since a date."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bayesrv.errors import BayesrvError
from bayesrv.io.units import unit_factor

_DATE = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)"
    r"(?:[T _]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    # UDUNITS lets a zone go without its sign, as in ARM's "10:08:25 0:00".
    r"(?: *(?:Z|UTC|GMT))?(?: *([-+ ])(\d\d?)(?::?(\d\d))?)?(?: *(?:Z|UTC|GMT))?",
    re.IGNORECASE | re.ASCII,
)
EPOCH = np.datetime64(0, "s")
_MOST_SECONDS = 9e9
"""From 1970, either way: about as far as nanoseconds in 64 bits reach."""


def epoch_seconds(date: str) -> float | None:
    """Seconds from 1970 to an ISO or UDUNITS date with any time zone; None if it is no date."""
    match = _DATE.fullmatch(" ".join(date.split()))
    if not match:
        return None
    year, month, day, *clock, sign, zone_hours, zone_minutes = match.groups("0")
    hour, minute, second = map(float, clock)
    try:
        midnight = np.datetime64(f"{year}-{month:0>2}-{day:0>2}", "s").astype(float)
    except ValueError:
        return None
    if hour > 24 or max(minute, int(zone_minutes)) > 59 or second > 61 or int(zone_hours) > 14:
        return None
    zone = (3600 * int(zone_hours) + 60 * int(zone_minutes)) * (-1 if sign == "-" else 1)
    return float(midnight) + 3600 * hour + 60 * minute + second - zone


def as_times(seconds: ArrayLike, origin: float = 0.0) -> np.ndarray:
    """The times that lie `seconds` after the epoch second `origin`; NaT where there is none."""
    seconds = np.asarray(seconds, float)
    known = np.abs(seconds + origin) < _MOST_SECONDS
    # Whole seconds and their fractions are summed apart, since a double holds too few digits.
    fraction, whole = np.modf(np.where(known, seconds, -origin))
    micro = np.round((fraction + origin % 1) * 1e6).astype(np.int64)
    micro += (whole + origin // 1).astype(np.int64) * 10**6
    return np.where(known, (micro * 1000).astype("datetime64[ns]"), np.datetime64("NaT", "ns"))


def as_seconds(times: np.ndarray, origin: np.datetime64 | None = None) -> np.ndarray:
    """Seconds from `origin`, or else from the earliest of `times`; NaN where there is no time."""
    return (times - (np.fmin.reduce(times) if origin is None else origin)) / np.timedelta64(1, "s")


def decode_times(values: np.ndarray, units: str, origins: Iterable[str] = ()) -> np.ndarray:
    """Times from CF `units`. If those name no date, the first of `origins` that is one holds.

    Without any date, the values count from 1970.
    """
    unit, *date = re.split(r"(?:^|\s)since\s", units, maxsplit=1, flags=re.IGNORECASE)
    dates = [seconds for text in (*date, *origins) if (seconds := epoch_seconds(text)) is not None]
    if date and not dates and re.search(r"\d", date[0]):
        raise BayesrvError(f"time has the units {units[:80]!r}, whose date cannot be read")
    with np.errstate(over="ignore"):
        seconds = np.asarray(values, float) * unit_factor("time", "time", unit)
    return as_times(seconds, dates[0] if dates else 0.0)
