"""What a file of I/Q says of a ship, a vehicle or an aircraft, under CfRadial's names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq import quantities
from bayesrv.io.iq.contents import SITE, Quantity, optional
from bayesrv.radar.platform import PRIMARY_AXES, earth_angles
from bayesrv.radar.recording import PLATFORM_UNITS, Platform

ANGLES = tuple(name for name, unit in PLATFORM_UNITS.items() if unit.startswith("degrees"))
_KINDS = {"m s-1": "speed", "meters": "length"}
_UNSIGNED = ("heading", "rotation")
"""These run from 0 to 360 degrees, and the other angles from -180 to 180."""


def read_series(
    found: Mapping[str, Quantity], shape: tuple[int, ...], notes: list[str]
) -> dict[str, np.ndarray]:
    """The platform's quantities as (ray,) or (ray, pulse). One that is unsound is left out."""
    series = {}
    for name, unit in PLATFORM_UNITS.items():
        if name in found:
            with optional(notes):
                series[name] = quantities.series(found, name, _KINDS.get(unit, "angle"), shape)
    return series


def on_earth(
    azimuth: np.ndarray,
    elevation: np.ndarray,
    values: dict[str, np.ndarray],
    attrs: Mapping[str, Any],
) -> tuple[np.ndarray, np.ndarray, Platform | None]:
    """Each ray's angles relative to the earth, and the platform if the file tells of one.

    The angles are relative to the platform only if the attribute ``georefs_applied`` is 0.
    """
    kind = str(attrs.get("platform_type", "fixed")).strip().lower()
    axis = str(attrs.get("primary_axis", "axis_z")).strip().lower()
    if str(attrs.get("georefs_applied", 1)).strip().lower() in ("0", "0.0", "false"):
        if axis not in PRIMARY_AXES:
            raise BayesrvError(f"primary_axis must be one of {', '.join(PRIMARY_AXES)}")
        if "heading" not in values:
            raise BayesrvError("its angles are relative to the platform, but it has no heading")
        values = values | {"rotation": azimuth, "tilt": elevation}
        heading, pitch, roll = (values.get(name, 0.0) for name in ("heading", "pitch", "roll"))
        azimuth, elevation = earth_angles(azimuth, elevation, heading, pitch, roll, axis)
    if kind == "fixed" and all(name in SITE and np.ptp(v) == 0 for name, v in values.items()):
        return azimuth, elevation, None
    for name in values.keys() & ANGLES:
        lowest = 0 if name in _UNSIGNED else -180
        values[name] = (values[name] - lowest) % 360 + lowest
    return azimuth, elevation, Platform(kind, axis, values)
