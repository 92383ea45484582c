"""IWRF time series, the format of NCAR's LROSE and of CSU-CHILL.

A file is packets end to end, each starting with its kind and length, in its writer's byte order.
A metadata packet holds until the next of its kind. Offsets below count bytes from the start of
a packet. Decoded samples are in units whose square is milliwatts.
"""

import math
import re
import struct
from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq import sigmet_float
from bayesrv.io.iq.contents import Contents
from bayesrv.io.iq.georeference import Navigation
from bayesrv.io.iq.pulses.rays import into_rays
from bayesrv.io.iq.pulses.stream import (
    NONE,
    Damage,
    Format,
    Levels,
    Stream,
    from_decibels,
    if_set,
    read_codes,
)

_FIRST_ID, _N_KINDS = 0x77770000, 0x3E8
_RADAR, _PROCESSING, _CALIBRATION, _PULSE, _RVP8 = 0x02, 0x05, 0x08, 0x0C, 0x70
_GEOREFERENCE, _CORRECTION = 0x111, 0x112
_LEAST_BYTES = {_RADAR: 256, _PROCESSING: 256, _CALIBRATION: 512, _PULSE: 256, _RVP8: 2048}
_LEAST_BYTES |= {_GEOREFERENCE: 256, _CORRECTION: 256}
_PREFIX, _LONGEST_PACKET = 56, 2**24
MARKER = re.compile(rb"[\x01\x02\x05\x08\x0c]\x00ww...\x00|ww\x00[\x01\x02\x05\x08\x0c]\x00", re.S)
"""The start of a packet that we use, in either byte order."""

_PULSE_HEADER = {
    order: struct.Struct(order + "20xiqi20xq8x2i8x4f4x6i40x4f4f2fi2f8xf") for order in "<>"
}
_SAMPLE_TYPES = {1: "f4", 2: "i2", 3: "i2", 4: "u2", 5: "i4"}
_POLAR, _SIGMET = 3, 4
_BIG_ENDIAN = 8
"""Added to the encoding in the table of pulses."""
_SATURATION_DBM = 6.0
_SIGMET_SCALE = 10 ** (_SATURATION_DBM / 20)
_FOR_ZERO = np.float32(1e-20)
"""What LROSE writes in place of 0, with which short pulses are padded."""
_CODED = (2, 3)
_BURST_PHASES = 172
"""Where a pulse has the burst phase of four receivers, and then the change in each."""
_SENT_V, _SENT_BOTH = 0, 3
_SWITCHED, _TURNS = 6, (2, 3, 4, 9)
# By transmit and receive mode, the receivers of co-polar (H, V) after a pulse marked H, and V.
_RECEIVERS = {
    1: ((0, NONE), (0, NONE)),  # H alone
    2: ((0, NONE), (NONE, 0)),  # alternating, one receiver
    3: ((0, NONE), (NONE, 0)),  # alternating, a co-polar and a cross-polar receiver
    4: ((0, NONE), (NONE, 1)),  # alternating, an H and a V receiver
    5: ((0, 1), (0, 1)),  # simultaneous
    6: ((0, 1), (1, 0)),  # simultaneous, the receivers changing places
    7: ((0, NONE), (0, NONE)),  # H sent, an H and a V receiver
    8: ((NONE, 1), (NONE, 1)),  # V sent, likewise
    9: ((0, NONE), (NONE, 1)),  # H, H, V, V, likewise
    10: ((NONE, 0), (NONE, 0)),  # V alone
}
# By polarisation, the mode that stands in for a missing one, with one receiver and with more.
_IMPLIED = {1: (1, 7), 2: (10, 8), 3: (2, 0), 4: (5, 5), 5: (2, 9)}
_H_ALONE, _V_ALONE, _IN_TURN = 1, 2, 3


def recognise(head: bytes) -> bool:
    """Whether a file that starts with `head` is IWRF, if need be after some damage."""
    return _prefix(head) is not None or any(
        (found := _prefix(head[match.start() :])) and _prefix(head[match.start() + found[2] :])
        for match in MARKER.finditer(head)
    )


def read_iwrf(path: Path, *, channel: int | str | None = None, **gathering: Any) -> Contents:
    """Pass once over the packets of a file, and describe its rays."""
    scanner = _Scanner(channel)
    with path.open("rb") as file:
        scanner.stream.scan(file, MARKER, scanner.read_packet)
        table = scanner.stream.table
        scanner.check()
        scanner.stream.apart = _read_bursts(file, table)
    stream, navigation = scanner.stream, scanner.navigation
    stream.attrs |= navigation.point(stream)
    gathering |= {"channel": channel, "navigation": navigation.of_rays}
    contents = into_rays(path, stream, Format(_ranges, _decode), **gathering)
    # LROSE subtracts the system PhiDP after it has changed the sign of the phases, if it does.
    return contents._replace(phidp_offset_flips=False)


def _prefix(head: bytes) -> tuple[str, int, int] | None:
    """The byte order, kind and length of the packet that `head` starts, if it starts one."""
    for order in "<>" if len(head) >= 8 else "":
        identifier, length = struct.unpack_from(order + "ii", head)
        kind = identifier - _FIRST_ID
        if 0 < kind <= _N_KINDS and _LEAST_BYTES.get(kind, _PREFIX) <= length <= _LONGEST_PACKET:
            return order, kind, length
    return None


class _Scanner:
    """The metadata in force, and the pulses so far."""

    def __init__(self, channel: int | str | None) -> None:
        self.stream, self.channel = Stream(), channel
        self.navigation = Navigation()
        self.wavelengths: dict[int, float] = {}
        self.mode = self.phase_mode = self.polarisation = self.dwell = 0
        self.first_gate = self.gate_spacing = self.saturation = math.nan
        self.zdr_offset = self.phidp_offset = math.nan
        unknown: tuple[float, ...] = (math.nan,) * 4
        self.noise = self.dbz0 = self.rvp8_noise = unknown
        self.radars: Counter[int] = Counter()
        self.marks: Counter[tuple[int, bool]] = Counter()
        """Pulses by mode and by whether they are marked V, where the marks must tell them apart."""
        self.stream.levels.append(self.levels())

    def read_packet(self, file: BinaryIO, position: int, size: int) -> int:
        """Take in the packet at `position`, and return where it ends."""
        file.seek(position)
        head = file.read(_LEAST_BYTES[_PULSE])
        order, kind, length = _prefix(head) or ("<", 0, 0)
        if not kind or position + length > size:
            raise Damage(nothing_starts=not kind and len(head) >= 8)
        if kind == _PULSE:
            self.add_pulse(order, head, position, length)
        else:
            self.note(order, kind, head + file.read(min(length, 2048) - min(length, 256)))
        return position + length

    def note(self, order: str, kind: int, packet: bytes) -> None:
        def at(offset: int, layout: str) -> tuple[Any, ...]:
            return struct.unpack_from(order + layout, packet, offset)

        if kind == _RADAR:
            names = [n.split(b"\0")[0].decode(errors="replace").strip() for n in at(192, "32s32s")]
            keys = ("latitude", "longitude", "altitude", "instrument_name", "site_name")
            values = (*at(56, "3f"), *(name or None for name in names))
            self.stream.attrs |= dict(zip(keys, values, strict=True))
            self.navigation.name_platform(at(68, "i")[0])
        elif kind == _GEOREFERENCE:
            self.navigation.add_fix(order, packet, self.stream.n_pulses)
        elif kind == _CORRECTION:
            self.navigation.add_correction(order, packet, self.stream)
        elif kind == _PROCESSING:
            self.mode, self.phase_mode = (max(value, 0) for value in at(56, "2i"))
            self.first_gate, self.gate_spacing, self.dwell = at(92, "2fi")
            (self.polarisation,) = at(128, "i")
        elif kind == _CALIBRATION:
            correction = np.nan_to_num(if_set(at(280, "f")[0], 100))
            self.noise = tuple(map(from_decibels, at(116, "4f")))
            self.dbz0 = tuple(if_set(level, 200) + correction for level in at(148, "4f"))
            # The file's correction is added to ZDR, and our offset subtracted.
            self.zdr_offset = -if_set(at(212, "f")[0], 100)
            self.phidp_offset = if_set(at(224, "f")[0], 360)
        elif kind == _RVP8:
            (level,) = at(200, "f")
            self.saturation = 10 ** ((level if abs(level) < 100 else _SATURATION_DBM) / 20)
            self.rvp8_noise = tuple(map(from_decibels, at(1232, "4f")))
        offset = {_RADAR: 80, _CALIBRATION: 56, _RVP8: 196}.get(kind)
        if offset and 0 < (centimetres := at(offset, "f")[0]) < 1e5:
            self.wavelengths[kind] = float(f"{centimetres:.7g}") / 100
        if kind in (_PROCESSING, _CALIBRATION, _RVP8):
            self.stream.levels.append(self.levels())

    def levels(self) -> Levels:
        """The calibration lists H co-polar, H cross-polar, V co-polar and V cross-polar."""
        v_alone = self.mode in (8, 10) or (not self.mode and self.polarisation == _V_ALONE)
        places = 0, 2, 1 if v_alone else 3
        noise = (*(self.noise[place] for place in places), *self.rvp8_noise)
        dbz0 = (*(self.dbz0[place] for place in places), *(math.nan,) * 4)
        return Levels(noise, dbz0, self.zdr_offset, self.phidp_offset, self.dwell)

    def add_pulse(self, order: str, head: bytes, position: int, length: int) -> None:
        """Add a pulse to the stream, unless its header cannot be right."""
        radar, *values = _PULSE_HEADER[order].unpack_from(head)
        seconds, nanoseconds, counter, volume, sweep, elevation, azimuth, before, after = values[:9]
        n_gates, n_channels, encoding, mark, moving, cohered = values[9:15]
        scale, offset, n_burst, first_gate, gate_spacing, stated_phase = values[23:]
        n_burst = 0 if n_burst == -9999 else n_burst
        if encoding not in _SAMPLE_TYPES or not 0 < n_channels <= 4 or n_gates < 1 or n_burst < 0:
            raise Damage
        pair = 2 * int(_SAMPLE_TYPES[encoding][1])
        if len(head) + pair * n_channels * (n_burst + n_gates) > length:
            raise Damage
        unnamed_code = not self.phase_mode and cohered == 0
        self.stream.code_is_guessed |= unnamed_code
        self.radars[radar] += 1
        if encoding == _SIGMET:
            scale, offset = self.saturation if self.saturation > 0 else _SIGMET_SCALE, 0.0
        elif encoding == 1:
            scale, offset = 1.0, 0.0
        end = self.saturation if self.saturation > 0 else _end(encoding, scale, offset)
        first_gate = first_gate if first_gate and first_gate != -9999 else self.first_gate
        gate_spacing = gate_spacing if gate_spacing > 0 else self.gate_spacing
        known = abs(first_gate) < 1e7 and first_gate != -9999 and 0 < gate_spacing < 1e7
        wavelength = self.wavelengths[min(self.wavelengths)] if self.wavelengths else 0.0
        self.stream.add(
            *(position + len(head) + pair * n_burst, pair * (n_burst + n_gates), n_channels),
            *(r if r < n_channels else NONE for r in self.receivers(n_channels, mark)),
            *(n_gates, encoding + _BIG_ENDIAN * (order == ">"), scale, offset, end),
            *(counter % 2**32, seconds, nanoseconds, round(before, 9), round(after, 9), False),
            *(azimuth, elevation, -1 if sweep < 0 else max(volume, 0) * 2**31 + sweep, moving == 1),
            *(self.phase_mode in _CODED or unnamed_code, cohered == 1),
            *(p if abs(p) <= 720 else 0.0 for p in (stated_phase, values[15], values[19])),
            setup=(wavelength, first_gate, gate_spacing) if known else (wavelength,),
        )

    def receivers(self, n_channels: int, mark: int) -> tuple[int, int]:
        """Which receivers hold co-polar H and V after a pulse with this mark of polarisation."""
        mode = self.mode or _IMPLIED.get(self.polarisation, (1, 0))[n_channels > 1]
        if not mode:
            return self.unnamed(mark)
        if mode not in _RECEIVERS:
            raise BayesrvError(f"its transmit and receive mode, {mode}, is none that IWRF defines")
        if mark == _SENT_BOTH and mode in (4, 9):
            return 0, 1
        if mode == _SWITCHED or (mode in _TURNS and self.polarisation not in (_H_ALONE, _V_ALONE)):
            self.marks[mode, mark == _SENT_V] += 1
        return _RECEIVERS[mode][mark == _SENT_V]

    def unnamed(self, mark: int) -> tuple[int, int]:
        """Likewise for several receivers in no named mode: all that is sure is that 0 holds H."""
        in_turn = self.polarisation == _IN_TURN
        if not in_turn and (mark == _SENT_BOTH or self.channel is not None):
            return 0, 1
        if self.channel is None:
            self.stream.note("it does not say whether receiver 1 is co-polar V, so H is used alone")
        if in_turn:
            self.marks[0, mark == _SENT_V] += 1
        return NONE if in_turn and mark == _SENT_V else 0, NONE

    def check(self) -> None:
        """Refuse pulses that would be taken for one series, and are not."""
        if sum(n > self.radars.total() / 10 for n in self.radars.values()) > 1:
            raise BayesrvError("the pulses of several radars in one file are not supported")
        for (mode, marked_v), count in self.marks.items():
            if count > self.stream.table.size / 2 and not self.marks[mode, not marked_v]:
                what = "switched receivers" if mode == _SWITCHED else "alternating H and V"
                raise BayesrvError(f"it has {what}, but the pulses do not say which is which")


def _end(encoding: int, scale: float, offset: float) -> float:
    """The size of I or Q that a sample has at least, once it is at the end of its numbers."""
    if encoding == _POLAR:
        decibels = 32767 * abs(scale) + offset
        return 10 ** (decibels / 20) / math.sqrt(2) if abs(decibels) < 300 else math.nan
    if encoding in (2, 5):
        return (2 ** (15 if encoding == 2 else 31) - 1) * abs(scale) - abs(offset)
    return scale if encoding == _SIGMET else math.nan


def _read_bursts(file: BinaryIO, table: np.ndarray) -> np.ndarray | None:
    """Put the burst phase of raw, coded pulses into `table`, and return `Stream.apart`.

    It is that of the last burst sample if this varies, as in LROSE, and otherwise the header's.
    A receiver whose phases never vary has none of its own.
    """
    rows = np.flatnonzero(table["coded"] & ~table["referred"])
    form, stated = Format(_ranges, _decode), np.zeros((rows.size, 2, 4))
    sampled = np.zeros((rows.size, 4))
    with np.errstate(all="ignore"):
        for place, pulse in enumerate(table[rows]):
            big, encoding = divmod(int(pulse["encoding"]), _BIG_ENDIAN)
            pair = 2 * np.dtype(_SAMPLE_TYPES[encoding]).itemsize
            burst_bytes = int(pulse["stride"]) - pair * int(pulse["n_gates"])
            file.seek(int(pulse["position"]) - burst_bytes - _LEAST_BYTES[_PULSE] + _BURST_PHASES)
            stated[place] = read_codes(file, "<>"[big] + "f4", 4).reshape(2, 4)
            pulse["position"], pulse["n_gates"] = pulse["position"] - pair, 1
            for receiver in range(pulse["n_receivers"] if burst_bytes else 0):
                sampled[place, receiver] = np.angle(form.gates(file, pulse, receiver)[0], deg=True)
        phases, changes = np.where(np.abs(stated) <= 720, stated, 0.0).swapaxes(0, 1)

    def varies(values: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.diff(values, axis=0), axis=0) > 0

    sampled = np.nan_to_num(sampled)
    phases = np.where(varies(sampled), sampled, phases)
    table["burst"][rows] = phases[:, 0]
    if not varies(phases)[0]:
        phases = -np.cumsum(changes, axis=0)
    apart = np.zeros((table.size, 4), np.float32)
    apart[rows] = (phases - phases[:, :1]) % 360 * (varies(phases) & varies(phases)[0])
    return apart if apart.any() else None


def _ranges(setup: tuple[Any, ...], n_gates: int) -> np.ndarray:
    if len(setup) == 1:
        raise BayesrvError("neither its pulses nor a processing packet give the gates' ranges")
    return setup[1] + setup[2] * np.arange(n_gates)


def _decode(file: BinaryIO, pulse: np.void) -> np.ndarray:
    big, encoding = divmod(int(pulse["encoding"]), _BIG_ENDIAN)
    codes = read_codes(file, "<>"[big] + _SAMPLE_TYPES[encoding], int(pulse["n_gates"]))
    if encoding == _SIGMET:
        return sigmet_float.unpack(codes) * pulse["scale"]
    if encoding == 1:
        return np.where(codes == _FOR_ZERO, 0, codes).astype(np.float32).view(np.complex64)[:, 0]
    values = codes * pulse["scale"] + pulse["offset"]
    if encoding == _POLAR:
        return 10 ** (values[:, 0] / 20) * np.exp(1j * np.pi / 32767 * codes[:, 1])
    return values.view(np.complex128)[:, 0]
