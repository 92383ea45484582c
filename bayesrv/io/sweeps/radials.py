"""One sweep a NetCDF file, on the dimensions (radial, bin), as India's radars write it."""

from pathlib import Path

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.sweeps.netcdf import in_our_units, read_table
from bayesrv.io.sweeps.volume import number
from bayesrv.io.sweeps.zenith import profiles_of

NEEDED = {"radialAzim", "radialElev", "radialTime", "firstGateRange", "gateSize"}
_NAMES = {
    **{"radialAzim": "azimuth", "radialElev": "elevation", "radialTime": "time"},
    **{"siteLat": "latitude", "siteLon": "longitude", "siteAlt": "altitude"},
}


def read_radials(path: Path) -> xr.DataTree:
    """Read the sweep. ``firstGateRange`` is taken as the range to the centre of the first gate."""
    table = read_table(path)
    first, step = (
        number(in_our_units("range", table.variables[name], "length").values)
        for name in ("firstGateRange", "gateSize")
    )
    if first is None or not step or "bin" not in table.dims:
        raise BayesrvError("firstGateRange, gateSize and the dimension bin do not place its gates")
    table = table.rename_vars({old: new for old, new in _NAMES.items() if old in table})
    ranges = ("bin", first + step * np.arange(table.sizes["bin"]), {"units": "meters"})
    return profiles_of(table.assign(range=ranges))
