"""Opening a file of radar sweeps, whose format is recognised by its content."""

import bz2
import gzip
import io
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import xarray as xr

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.locks import LOCK
from bayesrv.io.netcdf_classic import is_cut_short
from bayesrv.io.sweeps.netcdf import attrs_of, netcdf_file
from bayesrv.io.sweeps.original import Original, tie
from bayesrv.io.sweeps.radials import NEEDED as RADIALS
from bayesrv.io.sweeps.volume import text
from bayesrv.limits import MAX_LOADED_BYTES

File = PathLike | bytes | bytearray | memoryview | IO[bytes]
"""A path, the contents of a file, or a file that is open for reading bytes."""

# Each format's name, and the module and function that read it; they load on demand.
_READERS = {
    "ODIM": ("odim.read", "read_odim"),
    "CfRadial 1": ("cfradial.read", "read_cfradial"),
    "CfRadial 2": ("cfradial.version2", "read_cfradial2"),
    "IRIS": ("pyart_formats", "read_iris"),
    "NEXRAD Level II": ("pyart_formats", "read_nexrad"),
    "GAMIC": ("gamic", "read_gamic"),
    "Rainbow": ("rainbow", "read_rainbow"),
    "UF": ("pyart_formats", "read_uf"),
    "NetCDF profiles": ("zenith", "read_zenith"),
    "NetCDF radials": ("radials", "read_radials"),
    "EDGE NetCDF": ("pyart_formats", "read_edge"),
    "NEXRAD CDM": ("pyart_formats", "read_nexrad_cdm"),
}
_OTHER_RESULTS = {
    "bayesrv_wind_format": "a wind profile",
    "bayesrv_spectra_format": "a result of bayesrv spectrum",
}
_AMENDED = ("ODIM", "CfRadial 1")
"""The formats that `save` can add to, so that their bytes are worth keeping."""


class NotSweeps(BayesrvError):
    """The file is in none of the formats, as opposed to a faulty file in one of them."""


def is_file(source: Any) -> bool:
    """Whether `source` is a `File`."""
    if isinstance(source, xr.Dataset | xr.DataTree):
        return False
    whole = isinstance(source, str | os.PathLike | bytes | bytearray | memoryview)
    return whole or callable(getattr(source, "read", None))


def name_of(source: File) -> str:
    """What a message calls `source`."""
    if isinstance(source, str | os.PathLike):
        return str(source if isinstance(source, str) else os.fspath(source))
    names = (getattr(source, key, None) for key in ("name", "path"))
    return next((name for name in names if isinstance(name, str) and name), "the data")


def open_sweeps(source: File, vet: Callable[[dict[str, str]], None] | None = None) -> xr.DataTree:
    """Read a whole file into memory, with NaN where there is no echo.

    Whatever the header says of the pulsing is kept in each sweep (see `pulsing`), how a field was
    stored in its encoding (see `packing`), and the name of the format in the attribute
    ``source_format``. An open file is read from its start if it can seek, and is left open.

    `vet` is given the attributes that bayesrv wrote into the file, before anything else is read.
    It marks the file as a result, which keeps the ``source_format`` that it was saved with.
    """
    name, kind = name_of(source), None
    try:
        with _on_disk(source) as path, _unpacked(path) as plain:
            ours = our_attrs(plain)
            for key in ours.keys() & _OTHER_RESULTS:
                raise BayesrvError(f"is {_OTHER_RESULTS[key]}, not sweeps; bayesrv plot draws it")
            if vet:
                vet(ours)
            kind = _recognise(plain)
            module, function = _READERS[kind]
            tree = getattr(import_module(f"bayesrv.io.sweeps.{module}"), function)(plain)
            _check_gates(tree)
            if kind in _AMENDED:
                tie(tree, Original(kind, plain.read_bytes()))
    except BayesrvError as error:
        raise (BayesrvError if kind else NotSweeps)(
            f"{name}: {' '.join(str(error).split())}"
        ) from error
    except PermissionError as error:
        raise BayesrvError(f"{name}: {error.strerror or error}") from error
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # The decoders fail on damaged bytes in every possible way.
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:160]
        what = f"this {kind} file is" if kind else "is"
        raise (BayesrvError if kind else NotSweeps)(
            f"{name}: {what} damaged or cut short ({detail})"
        ) from error
    for note in tree.encoding.pop("notes", ()):
        warnings.warn(f"{name}: {note}", BayesrvWarning, stacklevel=2)
    if not vet:
        tree.attrs["source_format"] = kind
    if os.path.isfile(name):
        tree.encoding["source"] = str(Path(name).absolute())
    return tree


def our_attrs(path: Path) -> dict[str, str]:
    """The root attributes of an ODIM or NetCDF file whose names begin with ``bayesrv_``."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    found: dict[str, Any] = {}
    with LOCK:
        if classic:
            _check_length(path)
            with netcdf_file(path) as table:
                found = attrs_of(table)
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                linked = isinstance(file.get("how", getlink=True), h5py.HardLink)
                for attrs in (file.attrs, *([file["how"].attrs] if linked else [])):
                    found |= {key: attrs[key] for key in attrs if str(key).startswith("bayesrv_")}
    return {key: text(value) for key, value in found.items() if key.startswith("bayesrv_")}


@contextmanager
def _on_disk(source: File) -> Iterator[Path]:
    """The path of `source`, or of a temporary copy: not every decoder reads from memory."""
    if isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        path = Path(source)
        if not path.is_file():
            raise BayesrvError("is a folder" if path.is_dir() else "no such file")
        yield path
        return
    stream: Any = source
    if isinstance(source, bytes | bytearray | memoryview):
        stream = io.BytesIO(source)
    if not is_file(stream):
        raise BayesrvError(f"is a {type(source).__name__}, not a path, an open file or bytes")
    if isinstance(stream, io.TextIOBase) or getattr(stream, "closed", False):
        raise BayesrvError("must be open for reading bytes, with the mode 'rb'")
    with ExitStack() as stack:
        if getattr(stream, "seekable", bool)():
            stack.callback(stream.seek, stream.tell())
            stream.seek(0)
        yield stack.enter_context(_copied(stream))


@contextmanager
def _copied(stream: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sweeps")
        with path.open("wb") as file:
            while chunk := stream.read(2**22):
                if file.tell() + len(chunk) > MAX_LOADED_BYTES:
                    raise BayesrvError(f"is larger than the limit of {MAX_LOADED_BYTES:,} bytes")
                file.write(chunk)
        yield path


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        magic = file.read(3)
    if not magic.startswith((b"\x1f\x8b", b"BZh")):
        yield path
        return
    with (bz2 if magic == b"BZh" else gzip).open(path) as packed, _copied(packed) as plain:
        yield plain


def _recognise(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise BayesrvError("is empty")
    if head.startswith(b"CDF"):
        _check_length(path)
        with netcdf_file(path) as table:
            return _recognise_names(set(table.variables))
    with LOCK:
        if h5py.is_hdf5(path):  # Its signature may follow a header, such as a bulletin's.
            with h5py.File(path) as file:
                _check_whole(file)
                return _recognise_names(set(map(str, file)))
    if head.startswith((b"AR2V", b"ARCHIVE2")):
        return "NEXRAD Level II"
    if head.startswith(b"\x1b\x00"):
        return "IRIS"
    if b"<volume" in head:
        return "Rainbow"
    if b"UF" in (head[:2], head[2:4], head[4:6]):
        return "UF"
    raise BayesrvError(f"is not radar sweep data in a known format ({', '.join(_READERS)})")


def _recognise_names(names: set[str]) -> str:
    """The format of an HDF5 or NetCDF file that has these items at its root."""
    if {"I", "Q"} <= names:
        raise BayesrvError("holds I/Q samples, not sweeps; use bayesrv invert")
    if "sweep_start_ray_index" in names:
        return "CfRadial 1"
    if any(name.startswith("dataset") for name in names) and "what" in names:
        return "ODIM"
    if "scan0" in names:
        return "GAMIC"
    numbers = (name.removeprefix("sweep").lstrip("_") for name in names if name[:5] == "sweep")
    if any(map(str.isdigit, numbers)) or names & {"sweep_group_name", "sweep_group_names"}:
        return "CfRadial 2"
    if {"time", "range"} <= names:
        return "NetCDF profiles"
    if names >= RADIALS:
        return "NetCDF radials"
    if "Azimuth" in names and names & {"Beamwidth", "GateWidth", "Gate"}:
        return "EDGE NetCDF"
    if any(name.startswith("numRadials") for name in names) and names & {"timeR", "timeR_HI"}:
        return "NEXRAD CDM"
    held = ", ".join(sorted(name[:40] for name in names)[:30]) + ", ..." * (len(names) > 30)
    raise BayesrvError(f"is HDF5 or NetCDF in an unknown layout; it holds {held or 'nothing'}")


def _check_gates(tree: xr.DataTree) -> None:
    for index, sweep in enumerate(tree.children.values()):
        ranges = sweep.variables["range"].values
        real = ranges.dtype.kind in "iuf" and np.all(np.abs(ranges.astype(float)) < 1e9)
        if not real or np.unique(ranges.astype(np.float32)).size < ranges.size:
            raise BayesrvError(f"sweep {index} does not give each gate a range of its own")


def _check_length(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a classic file, so check its length."""
    if is_cut_short(path):
        raise BayesrvError("is cut short")


def _check_whole(file: h5py.File) -> None:
    """Refuse parts that lie in other files: a result would read from those, and write to them."""

    def elsewhere(name: str, link: Any) -> str | None:
        item = file.get(name) if isinstance(link, h5py.HardLink) else None
        outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return name if outside or isinstance(link, h5py.ExternalLink) else None

    if name := file.visititems_links(elsewhere):
        raise BayesrvError(f"keeps {name!r} in another file, which is not read")
