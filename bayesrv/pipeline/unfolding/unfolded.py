"""A source whose velocities are unfolded and have errors, for the commands that need them so."""

from typing import Any

import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.results import check_format
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.pipeline.unfolding.outcome import FIELDS
from bayesrv.pipeline.unfolding.run import dealias_volume


def is_unfolded(volume: xr.DataTree) -> bool:
    """Whether `volume` has all the fields of `dealias`."""
    return any(set(FIELDS) <= set(sweep.variables) for sweep in sweeps_of(volume))


def unfolded(volume: xr.DataTree, name: str, progress: bool, **options: Any) -> xr.DataTree:
    """`volume` itself if it is a result of `dealias`, and else what that makes of it."""
    if "bayesrv_format" in volume.attrs:
        check_format(volume.attrs, f"{name}: ")
    if not is_unfolded(volume):
        return dealias_volume(volume, name, progress=progress, **options)
    if given := [key for key, value in options.items() if value is not None]:
        raise BayesrvError(f"{name}: is unfolded already; give --{given[0]} to dealias instead")
    return volume
