"""The text files of Metek's MRR-2: raw counts (RAW), or spectral reflectivity (AVE and PRO).

xradar decodes them. It reads all of a file at once, so it is handed a few records at a time.
"""

import gzip
import io
import re
import warnings
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.reading import damaged
from bayesrv.io.spectra.labelled import read_labelled
from bayesrv.io.spectra.layout import Axis, Spectra

_HEADER = re.compile(rb"MRR (\d{12}) .* TYP (RAW|AVE|PRO)\s*$")
_BINS = 64
_LINE = {b"RAW": 3 + 32 * 9, b"AVE": 3 + 31 * 7, b"PRO": 3 + 31 * 7}
"""Characters in a line of numbers."""


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")


def is_mrr2(path: Path) -> bool:
    """Whether a record starts within the length of one."""
    try:
        with _open(path) as file:
            return any(_HEADER.match(line) for line in file.read(2**16).splitlines())
    except (OSError, EOFError):
        return False


def read_mrr2(path: Path, axis: Axis) -> Spectra:
    """Find the whole records of the file; their spectra are decoded as they are asked for."""
    with _open(path) as file:
        times, spans, kind = _records(file)
    file = _open(path)

    def decode(rays: slice) -> Spectra:
        lines = []
        with damaged("an MRR file"):
            for start, stop in spans[rays]:
                file.seek(start)
                # xradar reads what a stripped line lacks as zeros.
                lines += [line.ljust(_LINE[kind]) for line in file.read(stop - start).splitlines()]
            with xr.open_dataset(io.BytesIO(b"\n".join([*lines, b""])), engine="metek") as table:
                name = "raw_spectra_counts" if kind == b"RAW" else "spectral_reflectivity"
                return read_labelled(table[[name, "spectrum_index"]].load(), [name], axis)

    try:
        first = decode(slice(1))
    except BaseException:
        file.close()
        raise
    band = first.bands[0]._replace(
        read=lambda outer, rays: decode(rays).bands[0].read(outer, slice(None))
    )
    return Spectra(
        {**first.sizes, "time": len(times)},
        "time",
        "range",
        [band],
        first.coords.drop_vars("time").assign_coords(time=np.array(times, "datetime64[ns]")),
        first.range,
        np.zeros(len(times)),
        np.full(len(times), 90.0),
        first.units or "1",
        kind != b"RAW",
        close=file.close,
    )


def _records(file: IO[bytes]) -> tuple[list[datetime], list[tuple[int, int]], bytes]:
    """The time and the span in bytes of each whole record, and the kind of file."""
    found: list[dict[str, Any]] = []
    place, cut_short = 0, False
    try:
        for line in file:
            if line.startswith(b"MRR"):
                found.append({"start": place, "header": _HEADER.match(line), "bins": 0})
                found[-1]["header"] = found[-1]["header"] and found[-1]["header"].groups()
            place += len(line)
            if found:
                found[-1]["stop"] = place
                ended = line.endswith(b"\n") or len(line) in _LINE.values()
                found[-1]["bins"] += line.startswith(b"F") and ended
                if line.startswith(b"H"):
                    found[-1]["heights"] = hash(line.strip())
    except EOFError:
        cut_short = True
    whole = [r for r in found if r["header"] and r["bins"] == _BINS and "heights" in r]
    if not whole:
        raise BayesrvError("is an MRR file without one whole record")
    if len({(record["heights"], record["header"][1]) for record in whole}) > 1:
        raise BayesrvError("its heights or its kind of record change part way; split it there")
    if cut_short or len(whole) < len(found):
        message = f"is damaged or cut short; its {len(whole)} whole records are used"
        warnings.warn(f"{file.name}: {message}", BayesrvWarning, stacklevel=2)
    with damaged("an MRR file"):
        times = [datetime.strptime(r["header"][0].decode(), "%y%m%d%H%M%S") for r in whole]
    return times, [(record["start"], record["stop"]) for record in whole], whole[0]["header"][1]
