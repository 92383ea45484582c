"""Recognise a source of Doppler spectra, and open it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.netcdf_classic import is_cut_short
from bayesrv.io.reading import damaged
from bayesrv.io.spectra.labelled import read_labelled, spectra_in
from bayesrv.io.spectra.layout import Axis, Spectra
from bayesrv.io.spectra.mrr2 import is_mrr2, read_mrr2
from bayesrv.io.spectra.results import FORMAT_ATTR


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4).startswith((b"\x89HDF", b"CDF"))


def holds_spectra(source: Any) -> bool:
    """Whether `source` has anything that looks like Doppler spectra."""
    if isinstance(source, xr.DataArray | xr.DataTree | np.ndarray):
        return True
    if isinstance(source, xr.Dataset):
        return "Q" not in source and bool(spectra_in(source))
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        return False
    if not is_netcdf(Path(source)):
        return is_mrr2(Path(source))
    with _netcdf(Path(source), None) as table:
        return holds_spectra(table)


@contextmanager
def open_spectra(source: Any, names: Sequence[str], axis: Axis) -> Iterator[Spectra]:
    """The spectra of a file, a DataArray or a Dataset; those in the variables `names`, if any."""
    with ExitStack() as stack:
        if isinstance(source, xr.DataTree):
            tables = (node.to_dataset() for node in source.subtree)
            source = next(filter(spectra_in, tables), source.to_dataset())
        if isinstance(source, xr.DataArray):
            names = ["spectra" if source.name in (None, *source.coords) else str(source.name)]
            source = source.to_dataset(name=names[0])
        elif isinstance(source, str | os.PathLike):
            if is_mrr2(path := Path(source)):
                spectra = read_mrr2(path, axis)
                stack.callback(spectra.close)
                yield spectra
                return
            if not is_netcdf(path):
                raise BayesrvError("is neither NetCDF nor an MRR's file, so --var needs ROLE=NAME")
            group = names[0].rpartition("/")[0] if names else None
            names = [name.rpartition("/")[2] for name in names]
            source = stack.enter_context(_netcdf(path, group or None))
        if not isinstance(source, xr.Dataset):
            kind = type(source).__name__
            raise BayesrvError(f"expected spectra as a path, a DataArray or a Dataset, got {kind}")
        if FORMAT_ATTR in source.attrs:
            raise BayesrvError("is a result of bayesrv spectrum already; draw it with bayesrv plot")
        with LOCK:
            spectra = read_labelled(source, names, axis)
        yield spectra


@contextmanager
def _netcdf(path: Path, group: str | None) -> Iterator[xr.Dataset]:
    """The file with its arrays left on disk. Times are decoded later, by our own rules."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    with LOCK, damaged("a NetCDF file"):
        if is_cut_short(path):
            raise BayesrvError("a NetCDF file that is cut short")
        try:
            table = xr.open_dataset(path, engine="netcdf4", group=group, **options)
        except OSError as error:
            if "group not found" in str(error):
                raise BayesrvError(f"has no group {group} for --var") from None
            raise
    try:
        yield table
    finally:
        with LOCK:
            table.close()
