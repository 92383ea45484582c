"""Where and when the gates of an ODIM dataset lie, from the most exact thing that it states."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.volume import above_horizon, halfway, number, signed, text
from bayesrv.io.times import as_times, epoch_seconds


@dataclass
class Geometry:
    """The attributes that apply to an array of `n_rays` by `n_gates`."""

    what: Mapping[str, Any]
    where: Mapping[str, Any]
    how: Mapping[str, Any]
    n_rays: int
    n_gates: int
    si_units: bool
    """From version 2.4, ranges are in metres throughout."""
    notes: list[str] = field(default_factory=list)

    @property
    def in_elevation(self) -> bool:
        """Whether this is an RHI."""
        held = any(name in self.where for name in ("az_angle", "azangle"))
        return held or text(self.what.get("product", "")) == "RHI"

    def fixed_angle(self) -> float | None:
        """The angle that the antenna was told to hold."""
        if self.in_elevation:
            return number(self.where.get("az_angle", self.where.get("azangle")))
        return number(self.where.get("elangle"))

    def ranges(self) -> np.ndarray:
        """Metres to the centre of each gate."""
        unit = 1.0 if self.si_units else 1e3
        start, step = unit * (number(self.where.get("rstart")) or 0), self.where.get("rscale")
        if step is None and (reach := number(self.where.get("range"))):
            step = (unit * reach - start) / self.n_gates
        if not 0 < (step := number(step) or 0) < 1e6 or abs(start) > 1e8:
            raise BayesrvError("where/rscale and rstart do not give the ranges of its gates")
        return (start + step * (np.arange(self.n_gates) + 0.5)).astype(np.float32)

    def azimuth(self) -> np.ndarray:
        """Degrees from north to the centre of each ray."""
        start, stop = self._edges("startazA", "stopazA", "azangles")
        if start is not None:
            if stop is None:
                width = np.median(np.abs(signed(np.diff(start)))) if start.size > 1 else 0.0
                stop = start + width * self._direction()
            return halfway(start, stop) % 360
        if self.in_elevation:
            return self._held("where/az_angle")
        first, last = (number(self.where.get(name)) for name in ("startaz", "stopaz"))
        if first is not None and last is not None and (last - first) % 360:
            return self._across(first, (last - first) % 360) % 360
        offset = number(self.how.get("astart"))
        return self._across((first or 0.0) if offset is None else offset, 360) % 360

    def elevation(self) -> np.ndarray:
        """Degrees above the horizon of the centre of each ray."""
        start, stop = self._edges("startelA", "stopelA", "elangles")
        if start is None and self.in_elevation:
            listed = self.per_ray(self.where, "angles")
            start = None if listed is None else listed[0]
        if start is not None:
            return above_horizon(start if stop is None else halfway(start, stop))
        if not self.in_elevation:
            return self._held("where/elangle")
        first, last = (number(self.where.get(name)) for name in ("startel", "stopel"))
        if first is None or last is None:
            raise BayesrvError("is an RHI without how/startelA, where/angles or where/startel")
        return self._across(first, last - first)

    def times(self) -> np.ndarray:
        """The middle of each ray's dwell."""
        for part in ("T", "azT", "elT"):
            start, stop = self._edges(f"start{part}", f"stop{part}")
            if start is not None and (start > 0).any():
                return as_times(start if stop is None else start / 2 + stop / 2)
        begun = self._stamp("start", "")
        begun = number(self.how.get("startepochs")) or 0.0 if begun is None else begun
        start, stop = self._edges("aztimes")
        if start is not None and stop is not None:
            # Times of day as HHMMSS.sss, which may pass midnight.
            clock = sum(x // 1e4 * 3600 + x // 100 % 100 * 60 + x % 100 for x in (start, stop))
            return as_times((clock / 2 - begun + 21600) % 43200 - 21600, begun)
        ended = self._stamp("end") or begun
        first = number(self.where.get("a1gate")) or 0
        turn = self._direction() * (np.arange(self.n_rays) - first) % self.n_rays
        return as_times((turn + 0.5) * max(ended - begun, 0) / self.n_rays, begun)

    def per_ray(self, attrs: Mapping[str, Any], name: str) -> np.ndarray | None:
        """One or two rows with a number for each ray. Version 2.0 has text: ``0:1,1:2``."""
        if name not in attrs:
            return None
        values = np.asarray(attrs[name])
        try:
            if values.dtype.kind not in "iuf":
                rows = [row.split(":") for row in text(values).split(",") if row.strip()]
                values = np.array(rows, float)
        except ValueError:
            values = np.empty(0)
        values = np.atleast_1d(values).astype(float)
        if values.shape not in ((self.n_rays,), (self.n_rays, 1), (self.n_rays, 2)):
            self.notes.append(f"{name} does not have a number for each ray, and is not used")
            return None
        return np.where(np.abs(values) < 1e12, values, np.nan).reshape(self.n_rays, -1).T

    def _edges(self, *names: str) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The start and stop of each ray: from two arrays, or from one that may hold both."""
        if len(names) > 1 and (start := self.per_ray(self.how, names[0])) is not None:
            stop = self.per_ray(self.how, names[1])
            return start[0], None if stop is None else stop[0]
        both = self.per_ray(self.how, names[-1]) if len(names) != 2 else None
        return (None, None) if both is None else (both[0], both[1] if len(both) > 1 else None)

    def _direction(self) -> int:
        """-1 if the antenna turned anticlockwise. The rays are stored clockwise all the same."""
        speed = number(self.how.get("antspeed", self.how.get("rpm"))) or 0
        return -1 if speed < 0 and not self.in_elevation else 1

    def _across(self, first: float, span: float) -> np.ndarray:
        return first + span / self.n_rays * (np.arange(self.n_rays) + 0.5)

    def _held(self, name: str) -> np.ndarray:
        if (angle := self.fixed_angle()) is None:
            raise BayesrvError(f"has no {name}")
        return np.full(self.n_rays, angle)

    def _stamp(self, *prefixes: str) -> float | None:
        for prefix in prefixes:
            date, time = (text(self.what.get(f"{prefix}{x}", "")) for x in ("date", "time"))
            if match := re.fullmatch(
                r"(\d{4})(\d\d)(\d\d) (\d\d)(\d\d)(\d\d)", f"{date} {time:0>6}"
            ):
                return epoch_seconds("{}-{}-{} {}:{}:{}".format(*match.groups()))
        return None
