"""The time-series archive of Sigmet and Vaisala processors, which NEXRAD calls Level I.

A block of ``key=value`` lines describes the file. Each pulse has such a block too, followed at
once by its samples as (channel, sample, 2) 16-bit floats, the first few of them the transmit
burst. Decoded samples are in units whose square is milliwatts.
"""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq import sigmet_float
from bayesrv.io.iq.contents import Contents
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

MARKER = re.compile(rb"rvp(?:8|ts)Pulse(Info|Hdr) start")
_START = re.compile(rb"[\0\s]{0,64}" + MARKER.pattern)
_END = re.compile(rb"rvp(?:8|ts)Pulse(?:Info|Hdr) end ?\n")
_LINE = re.compile(r"^([^=\n]+)=(.*)$", re.M)
_BLOCK_BYTES = (1024, 2**15)
"""Enough for the usual block of a pulse, and for the longest of a file."""
_TURN = 2**16
_H_ONLY, _V_ONLY, _ALTERNATING, _SIMULTANEOUS = range(4)
_HYBRID, _GAP, _BLANKED = 1 << 1, 1 << 1, 1 << 5
"""Bits of ``iFlags``: the first in the block of the file, the others in that of a pulse."""
_PROBED, _CO_POLAR = 256, 2.0
"""Over this many pulses, a receiver with this many times the other's power is the co-polar one."""
_BURST_SAMPLES, _FIRST_MASK_BIT = 2, 2


def recognise(head: bytes) -> bool:
    """Whether a file that starts with `head` is a TS archive."""
    return MARKER.search(head) is not None


def read_ts_archive(
    path: Path,
    *,
    burst_samples: int | None = None,
    first_mask_bit: int | None = None,
    phase_bits: int | None = None,
    legacy_float: bool = False,
    h_polar_bit: int | None = None,
    **gathering: Any,
) -> Contents:
    """Pass once over the blocks of a file, and describe its rays.

    In Vaisala's guide, sample 0 is the burst and sample k belongs to the k-th set bit of the range
    mask. By default we skip sample 1 as well, as LROSE does: it usually lies at range 0.
    """
    if burst_samples not in (None, *range(17)) or first_mask_bit not in (None, *range(1, 18)):
        raise BayesrvError("burst_samples must be from 0 to 16, and first_mask_bit from 1 to 17")
    if phase_bits not in (None, 8, 16):
        raise BayesrvError(f"phase_bits must be 8 or 16, got {phase_bits}")
    if h_polar_bit not in (None, 0, 1):
        raise BayesrvError(f"h_polar_bit must be 0 or 1, got {h_polar_bit}")
    skipped = (first_mask_bit or burst_samples or _FIRST_MASK_BIT) - 1

    def ranges(setup: tuple[Any, ...], n_gates: int) -> np.ndarray:
        return _ranges(setup[1], setup[2], skipped, n_gates)

    def decode(file: BinaryIO, pulse: np.void) -> np.ndarray:
        codes = read_codes(file, "<u2", int(pulse["n_gates"]))
        return sigmet_float.unpack(codes, legacy=legacy_float) * pulse["scale"]

    scanner, form = _Scanner(burst_samples, 2 ** (phase_bits or 16)), Format(ranges, decode)
    with path.open("rb") as file:
        scanner.stream.scan(file, MARKER, scanner.read_block)
        _choose_clock(scanner.stream.table, scanner.infos)
        _find_co_polar(file, form, scanner, h_polar_bit)
    if phase_bits is None and len(scanner.phases) > 1 and max(scanner.phases) < 2**8:
        raise BayesrvError("iTxPhase stays under 256: say with --phase-bits if that is a full turn")
    return into_rays(path, scanner.stream, form, **gathering)


def _numbers(block: dict[str, str], key: str) -> list[float]:
    try:
        numbers = [float(word) for word in block.get(key, "").split()]
    except ValueError:
        raise Damage from None
    if not all(abs(number) < 1e18 for number in numbers):
        raise Damage
    return numbers


def _number(block: dict[str, str], key: str, default: float | None = None) -> float:
    if key not in block and default is not None:
        return default
    try:
        number = float(block[key])
    except (KeyError, ValueError):
        raise Damage from None
    if not abs(number) < 1e18:
        raise Damage
    return number


class _Info:
    """The block that describes the file."""

    def __init__(self, block: dict[str, str]) -> None:
        if int(_number(block, "iFlags", 0)) & _HYBRID:
            raise BayesrvError("two-pulse (hybrid) recordings are not supported")
        clocks = (1e6 * _number(block, key, 0) for key in ("fSyClkMHz", "fAqClkMHz"))
        self.clocks = [clock for clock in clocks if clock > 1]
        saturation = _number(block, "fSaturationDBM", math.nan)
        if not self.clocks or not abs(saturation) < 100:
            raise BayesrvError(
                "its PulseInfo block lacks a usable fSaturationDBM, or fSyClkMHz or fAqClkMHz"
            )
        self.scale = 10 ** (saturation / 20)
        self.polarisation = _number(block, "iPolarization", _H_ONLY)
        if self.polarisation not in range(4):
            raise BayesrvError(f"iPolarization is {self.polarisation:g}, which is no known mode")
        self.levels = _levels(block, self.polarisation == _ALTERNATING)
        self.coded = _number(block, "iPhaseModSeq", 0) != 0
        self.sweep = int(_number(block, "taskID.iSweep", -1))
        mask = np.array(_numbers(block, "iRangeMask")).astype(np.int64).astype("<u2").tobytes()
        wavelength = _number(block, "fWavelengthCM", 0) / 100
        self.setup = wavelength, _number(block, "fRangeMaskRes", 0), mask


def _levels(block: dict[str, str], alternating: bool) -> Levels:
    def decibels(key: str) -> list[float]:
        """Four values. The processor writes "nan" for one that it has not measured."""
        try:
            return [*(float(word) for word in block.get(key, "").split()), *[math.nan] * 4][:4]
        except ValueError:
            raise Damage from None

    noise, calibrated = (
        np.array([*map(from_decibels, decibels(key))]) for key in ("fNoiseDBm", "fNoiseCalib")
    )
    first, second = (if_set(decibels(key)[0], 200) for key in ("fDBzCalib", "fDBzCalibCx"))
    dbz0 = np.array([first, first if math.isnan(second) else second, math.nan, math.nan])
    # It holds for the noise at calibration, whereas we count the SNR from the present noise.
    dbz0 += np.nan_to_num([if_set(ratio, 20) for ratio in 10 * np.log10(noise / calibrated)])
    of_v = dbz0[1] if alternating else math.nan
    return Levels(
        noise=(*[math.nan] * 3, *noise),
        dbz0=(math.nan, of_v, math.nan, *dbz0),
        # The processor adds GDR to the ratio of the powers, and our offset is subtracted.
        zdr_offset=-if_set(decibels("fGdrOffset")[0], 100),
        dwell=int(_number(block, "iSampleSize", 0)),
    )


@dataclass
class _Scanner:
    """The user's choices, the blocks that describe the file, and the pulses so far."""

    burst_samples: int | None
    phase_turn: int
    stream: Stream = field(default_factory=Stream)
    infos: list[_Info] = field(default_factory=list)
    """In step with the stream's levels."""
    phases: set[int] = field(default_factory=set)
    """The values of ``iTxPhase`` in coded pulses."""

    def read_block(self, file: BinaryIO, position: int, size: int) -> int:
        """Take in the block at `position`, and return where it or its samples end."""
        for length in _BLOCK_BYTES:
            file.seek(position)
            text = file.read(length)
            start = _START.match(text)
            end = _END.search(text) if start else None
            if end or not start:
                break
        if not start:
            if len(text) < 64 and not text.strip(b"\0\r\n "):
                return size
            raise Damage(nothing_starts=len(text) >= 32)
        try:
            # Text from two blocks means that the end of the first is missing.
            if not end or MARKER.search(text, start.end(), end.start()):
                raise Damage
            block = dict(_LINE.findall(text[: end.start()].decode("latin-1")))
            if start[1] != b"Info":
                return self.add_pulse(block, position + end.end(), size)
            self.note(block)
        except Damage:
            raise Damage(skip=start.end()) from None
        return position + end.end()

    def note(self, block: dict[str, str]) -> None:
        self.infos.append(_Info(block))
        self.stream.levels.append(self.infos[-1].levels)
        site = block.get("sSiteName", "").strip() or None
        self.stream.attrs |= {"instrument_name": site, "site_name": site}

    def add_pulse(self, block: dict[str, str], position: int, size: int) -> int:
        """Add a pulse whose samples start at `position`, and return where they end."""
        if "iNumVecs[0]" in block:
            raise BayesrvError("two-pulse (hybrid) recordings are not supported")
        if not self.infos:
            raise BayesrvError("the PulseInfo block at its start is missing or damaged")
        n_samples, n_channels = (int(_number(block, key)) for key in ("iNumVecs", "iVIQPerBin"))
        n_burst = self.burst_samples
        if n_burst is None:
            once = _numbers(block, "uiqOnce.iLong")
            n_burst = int(once[1]) if once[1:] and once[0] == 9999 else _BURST_SAMPLES
        end = position + 4 * n_samples * n_channels
        if not 0 < n_channels <= 4 or not 0 <= n_burst < n_samples or end > size:
            raise Damage
        info, flags = self.infos[-1], int(_number(block, "iFlags", 0))
        second = min(n_channels - 1, 1)
        odd = int(_number(block, "iPolarBits", 0)) % 2
        receivers = {
            _H_ONLY: (0, NONE),
            _V_ONLY: (NONE, second),
            _ALTERNATING: (NONE, second) if odd else (0, NONE),
            _SIMULTANEOUS: (0, second or NONE),
        }[int(info.polarisation)]
        fraction = _number(block, "iMSecUTC", 0)
        # LROSE's writer puts nanoseconds where the milliseconds belong.
        nanoseconds = _number(block, "iNanoUTC", 0) or fraction * (1e6 if fraction < 1e3 else 1)
        phase = change = 0.0
        if info.coded:
            phase, change = (
                _number(block, key, 0) % _TURN for key in ("iTxPhase", "RX[0].iBurstArg")
            )
            self.phases.add(int(phase))
        self.stream.add(
            *(position + 4 * n_burst, 4 * n_samples, n_channels, *receivers),
            *(0 if flags & _BLANKED else n_samples - n_burst, 0, info.scale, 0.0, info.scale),
            int(_number(block, "iSeqNum", 0)) % 2**32,
            *(int(_number(block, "iTimeUTC", 0)), int(nanoseconds) % 10**9),
            *(_number(block, key, 0) / info.clocks[0] for key in ("iPrevPRT", "iNextPRT")),
            bool(flags & _GAP),
            *(_number(block, key, math.nan) % _TURN * 360 / _TURN for key in ("iAz", "iEl")),
            *(info.sweep, False, info.coded, True),
            *(phase % self.phase_turn * 360 / self.phase_turn, 0.0, change * 360 / _TURN),
            setup=info.setup,
        )
        return end


def _choose_clock(table: np.ndarray, infos: list[_Info]) -> None:
    """If the file names two clocks, count the intervals by the one that fits the time stamps."""
    ratio = np.array([info.clocks[0] / info.clocks[-1] for info in infos])[table["levels"]]
    elapsed = np.diff(table["seconds"].astype(float)) + 1e-9 * np.diff(table["nanoseconds"])
    steps = table["before"][1:]
    # The stamps may be good to a millisecond only, but their errors cancel along a run.
    unbroken = (np.diff(table["counter"]) == 1) & (np.abs(elapsed - steps) < 0.02)
    total = elapsed[unbroken].sum()
    errors = [abs((steps * by)[unbroken].sum() - total) for by in (1.0, ratio[1:])]
    if total > 0 and errors[1] + 2e-3 < errors[0]:
        table["before"] *= ratio
        table["after"] *= ratio


def _find_co_polar(file: BinaryIO, form: Format, scanner: _Scanner, h_bit: int | None) -> None:
    """Settle which pulses are H, and which receiver is co-polar after V.

    Both depend on how the radar is wired, which the file does not say. With two receivers the
    echo may: the co-polar one is much the stronger.
    """
    table = scanner.stream.table
    mode = np.array([info.polarisation for info in scanner.infos])[table["levels"]]

    def stronger(pulses: np.ndarray) -> int | None:
        rows = np.flatnonzero(pulses & (table["n_receivers"] > 1))
        powers = np.zeros(2)
        for row in rows[:: max(rows.size // _PROBED, 1)]:
            powers += [np.sum(np.abs(form.gates(file, table[row], r)) ** 2) for r in (0, 1)]
        return int(powers.argmax()) if powers.max() > _CO_POLAR * powers.min() else None

    if stronger(mode == _V_ONLY) == 0:
        table["v"][mode == _V_ONLY] = 0
    if not (turns := mode == _ALTERNATING).any():
        return
    odd = table["h"] == NONE
    if odd[turns].all() or not odd[turns].any():
        raise BayesrvError("it has alternating H and V, but iPolarBits does not say which is which")
    found = stronger(turns & ~odd), stronger(turns & odd)
    if h_bit is None and found in ((0, 1), (1, 0)):
        h_bit = found.index(0)
    elif h_bit is None:
        scanner.stream.note(
            "H and V alternate; pulses whose iPolarBits is even are taken for H (--h-polar-bit)"
        )
    sent_h = odd == bool(h_bit)
    of_v = 0 if found == (0, 0) else np.minimum(table["n_receivers"] - 1, 1)
    table["h"][turns] = np.where(sent_h, 0, NONE)[turns]
    table["v"][turns] = np.where(sent_h, NONE, of_v)[turns]


def _ranges(resolution: float, mask: bytes, skipped: int, n_gates: int) -> np.ndarray:
    """Metres of the set bits of `mask` after the first `skipped`, continued at the last step."""
    bits = np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), bitorder="little"))
    if bits.size < 2 or not resolution > 0:
        raise BayesrvError("its PulseInfo block lacks a usable iRangeMask or fRangeMaskRes")
    beyond = bits[-1] + (bits[-1] - bits[-2]) * np.arange(1, skipped + n_gates + 1)
    return resolution * np.concatenate([bits, beyond])[skipped : skipped + n_gates]
