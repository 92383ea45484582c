"""The coordinates and the variables of a result for measured spectra."""

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError
from bayesrv.io.spectra.layout import Spectra
from bayesrv.io.spectra.results import FORMAT_ATTR, FROM_SPECTRA, Field, quality, with_errors
from bayesrv.spectra.measured.moments import MOST_PEAKS
from bayesrv.version import __version__

_SPEED = "m s-1"


def describe(spectra: Spectra, units: str) -> tuple[xr.Dataset, dict[str, Field], dict[str, int]]:
    """The coordinates and attributes, the variables, and the size of each dimension."""
    first, n_bins = spectra.bands[0], max(band.velocity.size for band in spectra.bands)
    about = {"long_name": "centre of the bin as measured, positive away", "units": _SPEED}
    if all(np.array_equal(band.velocity, first.velocity) for band in spectra.bands):
        bin_dim, velocity = "velocity", xr.Variable("velocity", first.velocity, about)
    else:
        grids = np.full((spectra.shape[1], n_bins), np.nan)
        for band in spectra.bands:
            grids[band.gates, : band.velocity.size] = band.velocity
        bin_dim, velocity = "bin", xr.Variable((spectra.gate_dim, "bin"), grids, about)
    fields = _fields(tuple(spectra.sizes), bin_dim, units)
    if taken := {*fields, "velocity", bin_dim, "peak"} & set(spectra.sizes):
        raise BayesrvError(f"the result needs the name {taken.pop()}; rename that dimension")
    header = spectra.coords.drop_vars([*fields, "velocity", "peak"], errors="ignore")
    header = header.assign_coords(velocity=velocity).assign_attrs(
        spectra.attrs,
        title="Doppler spectra with errors",
        bayesrv_version=__version__,
        **{FORMAT_ATTR: FROM_SPECTRA},
    )
    return header, fields, {**spectra.sizes, bin_dim: n_bins, "peak": MOST_PEAKS}


def _fields(gate: tuple[str, ...], bin_dim: str, units: str) -> dict[str, Field]:
    def plain(meaning: str, dims: tuple[str, ...] = gate, units: str = "1") -> Field:
        return Field(dims, {"long_name": meaning, "units": units})

    peak = (*gate, "peak")
    return {
        **with_errors("spectrum", (*gate, bin_dim), "power of the echo in the bin", units),
        **with_errors("power", gate, "power of the echo", units),
        **with_errors("mean_velocity", gate, "unfolded mean velocity, positive away", _SPEED),
        **with_errors("width", gate, "power-weighted SD of the velocity", _SPEED),
        "alias_probability": plain("probability of the alias of the least certain peak"),
        "n_peaks": plain("number of separate peaks")._replace(dtype="i4"),
        **with_errors("peak_power", peak, "power of the peak, strongest first", units),
        **with_errors("peak_velocity", peak, "unfolded mean velocity of the peak", _SPEED),
        **with_errors("peak_width", peak, "width of the peak", _SPEED),
        "peak_alias_probability": plain("probability of the peak's alias", peak),
        "noise_power": plain("noise in all bins together", units=units),
        "noise_power_sd": plain("posterior SD of the noise", units=units),
        "n_averaged": plain("independent periodograms in each average"),
        "n_averaged_sd": plain("SD of the number of averages; 0 if it was stated"),
        "bin_correlation": plain("correlation between the errors of neighbouring bins"),
        **quality(gate, "flags of the spectrum"),
    }
