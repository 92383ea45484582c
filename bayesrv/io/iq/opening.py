"""Open I/Q in any format that we read, which the file's first bytes tell."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.iq import array_files, iwrf, netcdf, ts_archive
from bayesrv.io.iq.arrays import read_arrays
from bayesrv.io.iq.assemble import assemble, gas_attenuation
from bayesrv.io.iq.contents import OPTIONAL, SITE, Contents, Cube, Quantity
from bayesrv.io.reading import damaged, naming
from bayesrv.radar.model import Model, ModelLike, load_model
from bayesrv.radar.recording import Recording, Samples

_HEAD_BYTES = 2**17
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_ARRAYS = ("axes", "variables")
_EVERY = ("channel", "ray_pulses")
_PULSES = (*_EVERY, "ray_width")
_DISPUTED = ("burst_samples", "first_mask_bit", "phase_bits", "legacy_float", "h_polar_bit")


class Reader(NamedTuple):
    """One format."""

    name: str
    recognise: Callable[[bytes], bool]
    read: Callable[..., Contents]
    options: tuple[str, ...] = ()
    """Its own keywords. Those of every format that it leaves out go to `assemble`."""


def _starts(*magic: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(magic)


def _arrays(name: str, magic: bytes, lister: Callable[..., Any]) -> Reader:
    return Reader(name, _starts(magic), partial(read_arrays, lister=lister), _ARRAYS)


_READERS = (
    Reader("NetCDF I/Q", _starts(b"\x89HDF", b"CDF"), netcdf.read_netcdf),
    _arrays("NumPy .npz", b"PK", array_files.list_npz),
    _arrays("NumPy .npy", b"\x93NUMPY", array_files.list_npy),
    _arrays("MATLAB 7.3", b"MATLAB 7.3", array_files.list_mat73),
    _arrays("MATLAB", b"MATLAB", array_files.list_mat),
    Reader("TS archive", ts_archive.recognise, ts_archive.read_ts_archive, _PULSES + _DISPUTED),
    Reader("IWRF", iwrf.recognise, iwrf.read_iwrf, _PULSES),
)


def open_iq(
    source: PathLike | IO[bytes] | bytes | xr.Dataset | Recording,
    *,
    model: ModelLike | None = None,
    flip_velocity: bool = False,
    **reader_options: Any,
) -> Recording:
    """Open a recording. Its samples stay in the file until a slice of rays is asked for.

    Args:
        source: a NetCDF I/Q file, IWRF, a TS archive, ``.npz``, ``.npy`` or ``.mat``, as a path,
            an open binary file or bytes; or a Dataset in the I/Q layout. A Recording passes
            through.
        model: a model's name or file, which supplies whatever the source lacks.
        flip_velocity: conjugate the samples, for a radar with the opposite sign convention.
        reader_options: for every source, ``channel`` ("H", "V" or a receiver's number) to read one
            channel alone, and ``ray_pulses`` to cut the pulses into rays of that many. For IWRF
            and TS archives, ``ray_width`` (degrees) instead. For TS archives also
            ``burst_samples``, ``first_mask_bit``, ``phase_bits``, ``legacy_float`` and
            ``h_polar_bit``. For arrays, ``axes``, such as "ray,gate,pulse", and ``variables``, such
            as ``{"wavelength": "lambda:cm"}``.

    Returns:
        The recording, with V as ``iq_v`` if it has both channels and none was chosen.

    Raises:
        BayesrvError: if the source cannot be used. One that can be used in part gives a
            `BayesrvWarning`.
    """
    setup = None if model is None else load_model(model)
    options = {k: v for k, v in reader_options.items() if v is not None and v is not False}
    if isinstance(source, Recording):
        _check_options(options, (), "a Recording")
        if (gases := gas_attenuation(source.gas_attenuation, setup)) is not source.gas_attenuation:
            source = replace(source, gas_attenuation=gases)
        return _reopened(source, flip_velocity, options)
    if isinstance(source, xr.Dataset):
        name = str(source.encoding.get("source", "the Dataset"))
        with naming(name):
            _check_options(options, (), "a Dataset")
            contents = netcdf.read_dataset(source)
            return assemble(name, contents, setup, flip_velocity=flip_velocity, **options)
    if isinstance(source, str | os.PathLike):
        name, path, copy = str(Path(source)), Path(source), None
    elif isinstance(source, bytes | bytearray | memoryview) or hasattr(source, "read"):
        name = given if isinstance(given := getattr(source, "name", None), str) else "the bytes"
        with naming(name):
            copy = _Copy(source)
        path = copy.path
    else:
        kind = type(source).__name__
        raise BayesrvError(f"expected I/Q as a path, an open file or a Dataset, got {kind}")
    with naming(name):
        contents, others = _read(path, setup, options)
        if copy is not None:
            contents = copy.held_by(contents)
        return assemble(name, contents, setup, flip_velocity=flip_velocity, **others)


def _read(
    path: Path, model: Model | None, options: dict[str, Any]
) -> tuple[Contents, dict[str, Any]]:
    """What the file holds, and the options that its reader has left undone."""
    reader = find_reader(path)
    _check_options(options, reader.options, f"the {reader.name} format")
    own = {name: options[name] for name in reader.options if name in options}
    contents = reader.read(path, **own, **({"model": model} if reader.options == _ARRAYS else {}))
    return contents, {name: options[name] for name in options if name not in own}


class _Copy:
    """Bytes in a temporary file, which lasts as long as any samples may be read from it.

    The libraries read in pieces from paths, and the caller may close an open file at any time.
    """

    def __init__(self, source: Any) -> None:
        with tempfile.NamedTemporaryFile(prefix="bayesrv-", delete=False) as file:
            self.path = Path(file.name)
            weakref.finalize(self, self.path.unlink, missing_ok=True)
            if not hasattr(source, "read"):
                file.write(source)
                return
            if getattr(source, "closed", False) or isinstance(source.read(0), str):
                raise BayesrvError('the file must be open, and in binary mode ("rb")')
            with suppress(AttributeError, OSError):
                source.seek(0)
            with damaged("a stream"):
                shutil.copyfileobj(source, file)

    def held_by(self, contents: Contents) -> Contents:
        """`contents`, whose samples keep this file in being."""
        h, v = contents.cube, contents.cube_v
        if isinstance(v, Cube):
            v = v._replace(read=partial(self._read, v))
        return contents._replace(cube=h._replace(read=partial(self._read, h)), cube_v=v)

    def _read(self, cube: Cube, rays: slice, pulses: slice) -> np.ndarray:
        return cube.read(rays, pulses)


def _reopened(recording: Recording, flip_velocity: bool, options: dict[str, Any]) -> Recording:
    """A recording with one channel chosen, its rays cut or its sign changed."""
    if options:
        name = getattr(recording.iq, "source", "the Recording")
        with naming(name):
            changed = assemble(name, _contents_of(recording), None, **options)
        recording = replace(changed, attrs=recording.attrs, start_time=recording.start_time)
    if not flip_velocity:
        return recording
    offset = recording.phidp_offset
    return replace(
        recording,
        iq=recording.iq[:].conj(),
        iq_v=None if recording.iq_v is None else recording.iq_v[:].conj(),
        tx_phase=-recording.tx_phase,
        phidp_offset=-offset if offset and recording.phidp_offset_flips else offset,
    )


def _contents_of(recording: Recording) -> Contents:
    def cube(samples: Samples) -> Cube:
        return Cube(samples.shape, lambda r, p: np.array(samples[r][:, p], np.complex64, order="C"))

    values = {name: getattr(recording, name, None) for name in (*netcdf.QUANTITIES, *OPTIONAL)}
    attrs = {name: getattr(recording, name) for name in SITE}
    if carrier := recording.platform:
        values |= carrier.values
        attrs |= {"platform_type": carrier.kind, "primary_axis": carrier.primary_axis}
    found = {name: Quantity(np.asarray(v)) for name, v in values.items() if v is not None}
    times = recording.pulse_time
    found["pulse_time"] = Quantity(times if recording.continuous else times - times[:, :1], "s")
    found["range"] = Quantity(recording.range, "m")
    return Contents(
        cube(recording.iq),
        found,
        attrs,
        cube_v=None if recording.iq_v is None else cube(recording.iq_v),
        vertical=recording.vertical,
        gas_attenuation=recording.gas_attenuation,
        phidp_offset_flips=recording.phidp_offset_flips,
    )


def find_reader(path: Path) -> Reader:
    """The reader for the format of the file at `path`."""
    if not path.is_file():
        raise BayesrvError("is not a file" if path.exists() else "no such file")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise BayesrvError("is empty")
    if head.startswith(_COMPRESSED):
        raise BayesrvError("is compressed; unpack it first")
    for reader in _READERS:
        if reader.recognise(head):
            return reader
    raise BayesrvError(f"not I/Q in a known format ({', '.join(r.name for r in _READERS)})")


def _check_options(options: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for name in options:
        if name not in (*_ARRAYS, *_PULSES, *_DISPUTED):
            raise BayesrvError(f"unknown option {name!r}")
        if name not in (*allowed, *_EVERY):
            raise BayesrvError(f"the option {name!r} does not apply to {what}")
