"""A file that `bayesrv spectrum` stored keeps its meaning. The sample is never rewritten."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from bayesrv.io.spectra.results import FROM_IQ, FROM_SPECTRA, open_spectra_result
from bayesrv.plot.spectra import draw_spectra

STORED = Path(__file__).parents[1] / "formats"


def test_the_stored_spectra_open_whole():
    # Two gates of an echo at 20 dB, 5 m/s and 2 m/s wide, on 64 pulses.
    stored = xr.load_dataset(STORED / "spectra-1.nc")
    assert stored.attrs["bayesrv_spectra_format"] == 1
    assert all((STORED / f"spectra-{number}.nc").exists() for number in (FROM_IQ, FROM_SPECTRA))
    assert stored["spectrum"].dims == ("ray", "range", "velocity")
    for name in ("spectrum", "power", "mean_velocity", "width"):
        assert (stored[f"{name}_low"] <= stored[f"{name}_high"]).all()
        assert np.isfinite(stored[name] + stored[f"{name}_sd"]).all()
    for name, truth in (("power", 100), ("mean_velocity", 5), ("width", 2)):
        assert (abs(stored[name] - truth) < 3 * stored[f"{name}_sd"]).all()
    assert stored["mean_velocity"].attrs["units"] == "m s-1"


def test_the_stored_measured_spectra_open_whole():
    # 2 x 6 spectra of 64 bins in a noise of 1 a bin: 640 at -1 m/s, and 64 at 1.5 m/s.
    with open_spectra_result(STORED / "spectra-2.nc") as stored:
        assert stored["spectrum"].dims == ("time", "range", "velocity")
        assert (stored["n_peaks"] == 2).all() and (stored["alias_probability"] > 0.5).all()
        peaks = stored.isel(peak=[0, 1])
        truths = {"peak_power": [640, 64], "peak_velocity": [-1, 1.5], "peak_width": [0.4, 0.2]}
        for name, truth in (truths | {"power": 704, "noise_power": 64}).items():
            assert (abs(peaks[name] - truth) < 4 * peaks[f"{name}_sd"]).all()


@pytest.mark.parametrize("number", [FROM_IQ, FROM_SPECTRA])
def test_the_stored_spectra_are_drawn(number):
    with open_spectra_result(STORED / f"spectra-{number}.nc") as stored:
        figure = draw_spectra(Figure(), stored)
        panels = {ax.get_title(): ax for ax in figure.axes}
        drawn = panels["mean_velocity"].collections[0].get_array()
        np.testing.assert_array_equal(drawn, stored["mean_velocity"].T)
