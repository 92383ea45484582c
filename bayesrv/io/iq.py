"""Open I/Q in any format that we read."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from bayesrv.io import iq_netcdf
from bayesrv.io.assemble import assemble
from bayesrv.io.reading import naming
from bayesrv.model import ModelLike, load_model
from bayesrv.recording import Recording


def open_iq(source: Any, *, model: ModelLike | None = None, **reader_options: Any) -> Recording:
    """Open a file of I/Q, or a Dataset in the I/Q layout."""
    if isinstance(source, Recording):
        return source
    setup = None if model is None else load_model(model)
    in_memory = isinstance(source, xr.Dataset)
    name = source.encoding.get("source", "the Dataset") if in_memory else os.fspath(source)
    with naming(name):
        found = iq_netcdf.read_dataset(source) if in_memory else iq_netcdf.read_netcdf(Path(name))
        return assemble(name, found, setup, **reader_options)
