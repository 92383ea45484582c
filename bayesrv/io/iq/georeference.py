"""IWRF's georeference packets: the attitude, velocity and position of a platform through a file.

A pulse has an azimuth and an elevation, but IWRF does not say what they are measured from. On an
aircraft we take the beam from the packets' rotation and tilt, about the fuselage, as LROSE does. On
a ship or a vehicle the pulses' angles are relative to the deck, unless the packets show that the
attitude is already in them.
"""

import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesrv.io.iq.contents import Quantity
from bayesrv.io.iq.platform import ANGLES
from bayesrv.io.iq.pulses.stream import Stream
from bayesrv.radar.platform import beam_vector, earth_angles

_KINDS = {2: "vehicle", 3: "ship", 4: "aircraft"}
_FIX, _CORRECTION = "24xqi20xi4xf4x9f28x2d", "56x6f4x9f"
"""The layouts of the two packets. After the time and the unit, a fix holds `_NAMES`."""
_NAMES = (
    *("altitude", "eastward_velocity", "northward_velocity", "vertical_velocity"),
    *("heading", "roll", "pitch", "drift", "rotation", "tilt", "longitude", "latitude"),
)
_UNSET = 999
"""No true value is this large, with the altitude in km. The format's stand-in is -9999."""
_STALE = 1.0
"""Seconds for which a fix holds, as in LROSE."""
_SAME_BEAM = 1.0
"""Degrees within which two statements of a direction agree: a usual beamwidth."""
_FOLLOWED = 90.0
"""Degrees of rotation between fixes, past which it is not sure which way the antenna went."""


@dataclass
class Navigation:
    """The fixes of one file, in their order."""

    kind: str = "fixed"
    _fixes: list[tuple[float, ...]] = field(default_factory=list)
    _correction: np.ndarray = field(default_factory=lambda: np.zeros(len(_NAMES)))
    _clock: np.ndarray = field(default_factory=lambda: np.empty(0))
    """When each pulse was sent, on the scale of the times in `_series`."""
    _series: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """The times and the values of each quantity that is stated, with angles unwrapped."""

    def name_platform(self, code: int) -> None:
        """Take the platform's type from the radar's packet."""
        self.kind = _KINDS.get(code, "fixed")

    def add_fix(self, order: str, packet: bytes, n_pulses: int) -> None:
        """Note a fix that comes after `n_pulses` pulses."""
        seconds, nanoseconds, unit, *stated = struct.unpack_from(order + _FIX, packet)
        values = np.where(np.abs(stated) < _UNSET, stated, np.nan)
        if not values[-2:].any():  # A longitude and a latitude of 0 are no position.
            values[[0, -2, -1]] = np.nan
        values += self._correction
        # The course is the heading plus the drift, so their corrections turn the velocity.
        if (
            turn := self._correction[_NAMES.index("heading")]
            + self._correction[_NAMES.index("drift")]
        ):
            course = (values[2] + 1j * values[1]) * np.exp(1j * np.radians(turn))
            values[1:3] = course.imag, course.real
        self._fixes.append((seconds + 1e-9 * nanoseconds, n_pulses, unit == 1, *values))

    def add_correction(self, order: str, packet: bytes, stream: Stream) -> None:
        """Note what is to be added to the fixes that follow."""
        stated = np.array(struct.unpack_from(order + _CORRECTION, packet))
        stated = np.where(np.abs(stated) < _UNSET, stated, 0.0)
        self._correction = np.concatenate([stated[5:], stated[3:5]])
        if stated[:3].any():
            stream.note("its corrections to azimuth, elevation and range are not applied")

    def point(self, stream: Stream) -> dict[str, Any]:
        """Settle what the pulses' angles mean, and return the attributes that say so."""
        attrs: dict[str, Any] = {"platform_type": self.kind}
        table = stream.table
        if not self._fixes:
            if self.kind in ("ship", "aircraft"):
                stream.note(f"no packet gives its {self.kind}'s attitude or velocity")
            return attrs
        self._interpolate(stream)
        if self.kind == "aircraft":
            if self._follows_antenna():
                table["azimuth"], table["elevation"] = map(self._at, ("rotation", "tilt"))
                return attrs | {"primary_axis": "axis_y_prime", "georefs_applied": 0}
            stream.note(
                "its packets do not follow the antenna's rotation and tilt, so azimuth and "
                "elevation are taken as relative to the earth"
            )
            return attrs
        if not any(self._at(name).any() for name in ("heading", "pitch", "roll")):
            return attrs
        if self.kind == "fixed":
            stream.note("it gives a heading, pitch or roll for a fixed radar, which is not applied")
            return attrs
        on_earth, on_deck = self._agreement(table)
        if not (on_earth or on_deck):
            stream.note(
                f"azimuth and elevation are taken as relative to the {self.kind}, and turned by "
                "its heading, pitch and roll"
            )
        return attrs | {"georefs_applied": int(on_earth and not on_deck)}

    def of_rays(self, rows: np.ndarray) -> dict[str, Quantity]:
        """Each quantity at the pulses `rows`, one for each ray."""
        units = {"altitude": "km"}
        return {name: Quantity(self._at(name, rows), units.get(name)) for name in self._series}

    def _at(self, name: str, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """`name` at the pulses `rows`; 0 if it is not stated."""
        return np.interp(self._clock[rows], *self._series.get(name, ([0.0], [0.0])))

    def _interpolate(self, stream: Stream) -> None:
        """Place the fixes among the pulses: by their stamps, or failing those by their order."""
        table, fixes = stream.table, np.array(self._fixes)
        fixes = fixes[fixes[:, 2] == fixes[:, 2].min()]  # The primary unit's, if it gives any.
        stamps = table["seconds"] + 1e-9 * table["nanoseconds"]
        nearest = stamps[fixes[:, 1].astype(int).clip(max=table.size - 1)]
        if np.ptp(stamps) > 0:
            self._clock, times = stamps, fixes[:, 0]
            if np.median(np.abs(times - nearest)) > _STALE:
                times = nearest
        else:
            self._clock, times = np.arange(table.size, dtype=float), fixes[:, 1]
        order = np.argsort(times, kind="stable")
        times = times[order]
        for name, values in zip(_NAMES, fixes[order, 3:].T, strict=True):
            if (known := np.isfinite(values)).any():
                smooth = np.unwrap(values[known], period=360) if name in ANGLES else values[known]
                self._series[name] = times[known], smooth
        # Zeros throughout only hold the place of the antenna's angles.
        if not all(name in self._series for name in ("rotation", "tilt")) or not (
            self._at("rotation").any() or self._at("tilt").any()
        ):
            self._series = {n: x for n, x in self._series.items() if n not in ("rotation", "tilt")}
        longest = max(
            np.diff(times).max(initial=0) / 2, times[0] - stamps[0], stamps[-1] - times[-1]
        )
        if self.kind in ("ship", "aircraft") and np.ptp(stamps) > 0 and longest > _STALE:
            stream.note(f"some pulses are {longest:.1f} s from any fix of the platform's attitude")

    def _follows_antenna(self) -> bool:
        """Whether the fixes give the antenna's angles, often enough to interpolate them."""
        if "rotation" not in self._series or "heading" not in self._series:
            return False
        steps = np.abs(np.diff(self._series["rotation"][1]))
        return bool(steps.size and np.median(steps) < _FOLLOWED)

    def _agreement(self, table: np.ndarray) -> tuple[bool, bool]:
        """Whether the pulses' angles are those of the fixes on the earth, and on the deck."""
        if "rotation" not in self._series:
            return False, False
        rows = np.searchsorted(self._clock, self._series["rotation"][0]).clip(max=table.size - 1)
        angles = [self._at(name, rows) for name in ("rotation", "tilt", "heading", "pitch", "roll")]
        with np.errstate(invalid="ignore"):
            stated = beam_vector(table["azimuth"][rows], table["elevation"][rows])
        earth, deck = (
            np.median(np.linalg.norm(beam_vector(*beam) - stated, axis=-1))
            for beam in (earth_angles(*angles), angles[:2])  # type: ignore[arg-type]
        )
        agrees = min(earth, deck) < np.radians(_SAME_BEAM)
        return bool(agrees and earth < deck), bool(agrees and deck <= earth)
