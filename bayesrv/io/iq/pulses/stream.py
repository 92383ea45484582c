"""What one pass over a pulse-by-pulse file yields: a table of pulse headers."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.limits import MAX_DAMAGED, MAX_FILE_PULSES, MAX_GATES

PULSE = np.dtype(
    [
        ("position", "i8"),  # of gate 0 of receiver 0, in bytes
        ("stride", "i4"),  # bytes from one receiver's samples to the next's
        ("n_receivers", "i1"),
        ("h", "i1"),  # the receiver that holds co-polar H; -1 if none does
        ("v", "i1"),
        ("n_gates", "i4"),  # 0 if nothing was sent
        ("encoding", "i1"),
        ("scale", "f8"),
        ("offset", "f8"),
        ("end", "f8"),  # the size of I or Q at which its numbers end; NaN for none
        ("counter", "i8"),
        ("seconds", "i8"),
        ("nanoseconds", "i8"),
        ("before", "f8"),  # s since the pulse before
        ("after", "f8"),  # s to the next
        ("gap", "?"),  # the radar says that pulses are missing before it
        ("azimuth", "f8"),
        ("elevation", "f8"),
        ("sweep", "i8"),  # negative if unknown
        ("moving", "?"),  # the antenna is between sweeps
        ("coded", "?"),  # the transmit phase varies
        ("referred", "?"),  # the transmit phase has been taken out of the samples
        ("stated", "f8"),  # degrees of transmit phase, as commanded,
        ("burst", "f8"),  # as measured,
        ("change", "f8"),  # and as measured for the pulse before, less that for this one
        ("levels", "i4"),  # index of the `Levels` in force
        ("setup", "i4"),  # index of its wavelength and gates
    ]
)
H, V, CROSS, RECEIVER = range(4)
"""Places in `Levels.noise` and `Levels.dbz0`; receiver k has the place ``RECEIVER + k``."""
_N_GATES = (PULSE.names or ()).index("n_gates")
NONE = -1
"""In place of the number of a receiver."""
_BATCH = 4096
_CHUNK = 2**16


class Damage(Exception):
    """Bytes that cannot be what the radar wrote."""

    def __init__(self, *, nothing_starts: bool = False, skip: int = 1) -> None:
        self.nothing_starts = nothing_starts
        """They are not even the start of a packet or a block."""
        self.skip = skip
        """Bytes to pass before looking for the next one."""


class Levels(NamedTuple):
    """The calibration in force, NaN wherever it is unknown."""

    noise: tuple[float, ...]
    """mW of co-polar H, co-polar V and the cross-polar echo; then, failing those, by receiver."""
    dbz0: tuple[float, ...]
    zdr_offset: float = np.nan
    phidp_offset: float = np.nan
    dwell: int = 0
    """The nominal pulses in a ray."""


@dataclass
class Stream:
    """What one pass over the headers of a file finds."""

    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    damaged: int = 0
    """Places at which bytes had to be skipped."""
    cut: bool = False
    code_is_guessed: bool = False
    """Pulses are marked as coded only because their samples are said to hold the burst's phase."""
    apart: np.ndarray | None = None
    """(pulse, receiver) degrees by which each receiver's burst leads that of receiver 0."""
    levels: list[Levels] = field(default_factory=list)
    """The last is in force."""
    setups: dict[tuple[Any, ...], int] = field(default_factory=dict)
    """Each distinct wavelength (m) with what defines its gates, numbered as they come."""
    _rows: list[tuple[Any, ...]] = field(default_factory=list)
    _batches: list[np.ndarray] = field(default_factory=list)

    def add(self, *values: Any, setup: tuple[Any, ...]) -> None:
        """Note a pulse, by the fields of `PULSE` but the last two."""
        if (n_gates := values[_N_GATES]) > MAX_GATES:
            raise BayesrvError(f"{n_gates:,} gates, past the limit of {MAX_GATES:,}")
        if len(self._rows) == _BATCH:
            self._batches.append(np.array(self._rows, PULSE))
            self._rows.clear()
            if len(self._batches) * _BATCH >= MAX_FILE_PULSES:
                raise BayesrvError(f"more pulses than the limit of {MAX_FILE_PULSES:,}")
        number = self.setups.setdefault(setup, len(self.setups))
        self._rows.append((*values, len(self.levels) - 1, number))

    @property
    def n_pulses(self) -> int:
        """How many have been added so far."""
        return len(self._batches) * _BATCH + len(self._rows)

    def note(self, text: str) -> None:
        """Have `text` warned of, once."""
        if text not in self.notes:
            self.notes.append(text)

    def scan(
        self, file: BinaryIO, marker: re.Pattern[bytes], read: Callable[[BinaryIO, int, int], int]
    ) -> None:
        """Pass once over `file`, and after any damage go on from the next `marker`.

        ``read(file, position, size)`` takes in one packet or block of a file of `size` bytes. It
        returns where the next one starts, or raises `Damage`.
        """
        size = file.seek(0, os.SEEK_END)
        position: int | None = 0
        after_pulse = False
        while position is not None and position < size:
            before = self.n_pulses
            try:
                following: int | None = read(file, position, size)
            except Damage as damage:
                # Where nothing starts, the pulse before may have lost bytes and run on.
                if after_pulse and damage.nothing_starts and self._rows:
                    self._rows.pop()
                following = self._next_marker(file, position + damage.skip, marker)
            position, after_pulse = following, self.n_pulses > before

    def _next_marker(self, file: BinaryIO, position: int, marker: re.Pattern[bytes]) -> int | None:
        """The first `marker` from `position` on, or None if the file ends before one."""
        if self.damaged >= MAX_DAMAGED:
            raise BayesrvError(f"damaged in more than {MAX_DAMAGED:,} places")
        while True:
            file.seek(position)
            chunk = file.read(_CHUNK)
            if found := marker.search(chunk):
                self.damaged += 1
                return position + found.start()
            if len(chunk) < _CHUNK:
                self.cut = True
                return None
            position += _CHUNK - 32

    @cached_property
    def table(self) -> np.ndarray:
        """All pulses, as an array of `PULSE`, once the pass has ended."""
        table = np.concatenate([*self._batches, np.array(self._rows, PULSE)])
        self._batches.clear()
        if table.size < 2:
            state = "cut short or damaged" if self.cut or self.damaged else "empty"
            raise BayesrvError(f"holds {table.size} whole pulses: the recording is {state}")
        return table


@dataclass(frozen=True)
class Format:
    """How to get at the gates of one format."""

    ranges: Callable[[tuple[Any, ...], int], np.ndarray]
    """Metres of so many gates, under a setup."""
    decode: Callable[[BinaryIO, np.void], np.ndarray]
    """The complex gates of a pulse, from a file that stands at them."""

    def gates(self, file: BinaryIO, pulse: np.void, receiver: int) -> np.ndarray:
        """The complex gates of one receiver after a pulse."""
        file.seek(int(pulse["position"]) + receiver * int(pulse["stride"]))
        return self.decode(file, pulse)


def from_decibels(level: float) -> float:
    """The linear power, or NaN for a level that no receiver has, such as -9999 or an unset 0."""
    return 10 ** (level / 10) if -250 < level < 250 and level != 0 else np.nan


def if_set(value: float, most: float) -> float:
    """`value`, or NaN for an unset 0 or for a stand-in, such as -9999, whose size passes `most`."""
    return value if 0 < abs(value) <= most else np.nan


def read_codes(file: BinaryIO, dtype: str, n_gates: int) -> np.ndarray:
    """The next (gate, 2) numbers of `file`."""
    size = 2 * n_gates * np.dtype(dtype).itemsize
    raw = file.read(size)
    if len(raw) < size:
        raise BayesrvError("has been cut short since it was opened")
    return np.frombuffer(raw, dtype).reshape(n_gates, 2)
