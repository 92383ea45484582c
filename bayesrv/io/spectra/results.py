"""The result of `bayesrv spectrum`: its variables, filled piece by piece in a file or in memory."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.locks import LOCK
from bayesrv.io.reading import damaged, naming
from bayesrv.io.sweeps.opening import our_attrs
from bayesrv.tables import flag_attributes

FORMAT_ATTR = "bayesrv_spectra_format"
FROM_IQ, FROM_SPECTRA = 1, 2
"""The formats. A new one is needed whenever a name or a unit changes its meaning."""
PARTS = {
    "": "",
    "_sd": "posterior SD of the ",
    "_low": "lower end of the 90% interval of the ",
    "_high": "upper end of the 90% interval of the ",
}


class Field(NamedTuple):
    """One variable of a result."""

    dims: tuple[str, ...]
    attrs: Mapping[str, Any]
    dtype: str = "f4"


def with_errors(name: str, dims: tuple[str, ...], meaning: str, units: str) -> dict[str, Field]:
    """A quantity with its SD and its interval."""
    return {
        name + end: Field(dims, {"long_name": part + meaning, "units": units})
        for end, part in PARTS.items()
    }


def quality(dims: tuple[str, ...], flagged: str) -> dict[str, Field]:
    """The misfit and the flags."""
    flags = {"long_name": flagged, "units": "1", **flag_attributes("i4")}
    return {
        "chi_square": Field(dims, {"long_name": "misfit per degree of freedom", "units": "1"}),
        "status": Field(dims, flags, "i4"),
    }


def in_memory(header: xr.Dataset, fields: Mapping[str, Field], sizes: Mapping[str, int]) -> Any:
    """`header` with the empty `fields`."""
    empty = {"f4": np.nan, "i4": 0}
    return header.assign(
        {
            name: (dims, np.full([sizes[dim] for dim in dims], empty[dtype], dtype), attrs)
            for name, (dims, attrs, dtype) in fields.items()
        }
    )


@contextmanager
def in_file(
    path: Path, header: xr.Dataset, fields: Mapping[str, Field], sizes: Mapping[str, int]
) -> Iterator[Any]:
    """A new file with `header` and the empty `fields`. Hold the `LOCK` to fill them."""
    with LOCK:
        header.to_netcdf(path, engine="netcdf4")
        file = netCDF4.Dataset(path, "a")
    try:
        with LOCK:
            for dim in sizes.keys() - file.dimensions.keys():
                file.createDimension(dim, sizes[dim])
            for name, (dims, attrs, dtype) in fields.items():
                fill: Any = np.nan if dtype == "f4" else False
                file.createVariable(name, dtype, dims, fill_value=fill).setncatts(dict(attrs))
        yield file
    finally:
        with LOCK:
            file.close()


def is_spectra_result(source: Any) -> bool:
    """Whether `source` is a result of `doppler_spectra`, as a Dataset or in a file."""
    if isinstance(source, xr.Dataset):
        return FORMAT_ATTR in source.attrs
    try:
        with damaged("a result"):
            return isinstance(source, str | os.PathLike) and FORMAT_ATTR in our_attrs(Path(source))
    except BayesrvError:
        return False


@contextmanager
def open_spectra_result(path: Any) -> Iterator[xr.Dataset]:
    """The result in a file, with its arrays left on disk. A Dataset passes through."""
    if isinstance(path, xr.Dataset):
        yield path
        return
    with LOCK, naming(str(path)):
        with damaged("a result"):
            result = xr.open_dataset(path, engine="netcdf4")
        with result:
            if (number := result.attrs.get(FORMAT_ATTR)) not in (FROM_IQ, FROM_SPECTRA):
                raise BayesrvError(f"has spectra format {number}, which needs a later bayesrv")
            yield result
