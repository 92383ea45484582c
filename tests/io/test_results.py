"""Results written as CfRadial 1 and ODIM, and read back by us, by xradar and by Py-ART."""

from pathlib import Path

import netCDF4
import numpy as np
import pyart
import pytest
import xarray as xr

from bayesrv import BayesrvError, Status, save
from bayesrv.fields import field_attrs
from bayesrv.io.results import FORMAT, build_tree, open_result
from bayesrv.io.sweeps.volume import sweeps_of
from tests.results import made_up_result, made_up_sweep
from tests.sweep_files import open_with_xradar
from tests.wind_fields import make_sweep

STORED = Path(__file__).parents[1] / "formats"
MODEL = '# Météo, "quoted"\nformat = 1\n'
pytestmark = pytest.mark.filterwarnings(
    "ignore:Py-ART's (CfRadial|ODIM) module", "ignore:.*the sweeps' gates differ"
)


def example_sweep(n_rays, n_gates, spacing, elevation):
    velocity = np.arange(n_rays * n_gates, dtype=np.float32).reshape(n_rays, n_gates) / 4 - 5
    velocity[1, 2] = np.nan
    status = np.where(np.isnan(velocity), Status.NO_SIGNAL, 0).astype(np.int16)
    azimuth = (100 + np.arange(n_rays) * 360 / n_rays) % 360
    ranges = (np.arange(n_gates) + 0.5) * spacing
    sweep = make_sweep(velocity, azimuth, elevation, ranges, nyquist_velocity=16.0)
    sweep["VRADH"].attrs = field_attrs("VRADH")
    return sweep.assign(STATUS=(("time", "range"), status, field_attrs("STATUS")))


def example(spacing=1000.0, later=0):
    """What the files in tests/formats hold. They are never rewritten: add one for a new format."""
    sweeps = [example_sweep(12, 6, 250.0, 0.5), example_sweep(9, 4, spacing, 3.0)]
    sweeps[1] = sweeps[1].assign_coords(time=sweeps[1]["time"] + np.timedelta64(later, "s"))
    attrs = {"bayesrv_model": MODEL, "bayesrv_options": "{}"}
    return build_tree(sweeps, latitude=60.5, longitude=-3.25, altitude=80.0, attrs=attrs)


def assert_same(found, expected, *, sort):
    for ours, theirs in zip(sweeps_of(found), sweeps_of(expected), strict=True):
        theirs = theirs.sortby("azimuth") if sort else theirs
        for name in ("VRADH", "STATUS", "azimuth", "elevation", "range", "nyquist_velocity"):
            np.testing.assert_allclose(ours[name].values, theirs[name].values, atol=1e-4)
        assert np.abs(ours["time"].values - theirs["time"].values).max() < np.timedelta64(1, "ms")
        assert ours["STATUS"].dtype == np.int16
        assert ours["STATUS"].attrs["flag_meanings"].startswith("no_data no_signal")
        assert ours["VRADH"].attrs["units"] == "m s-1"
    assert found.attrs["bayesrv_model"] == MODEL
    assert float(found["longitude"]) == -3.25


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_a_volume_with_two_gate_sizes_comes_back_whole(tmp_path, suffix):
    path = tmp_path / f"result{suffix}"
    save(example(), path)
    assert_same(open_result(path), example(), sort=suffix == ".h5")
    assert open_result(path).attrs["bayesrv_format"] == FORMAT
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["result-1.nc", "result-1.h5", "result-2.nc", "result-2.h5"])
def test_stored_results_still_open(name):
    assert_same(open_result(STORED / name), example(), sort=name.endswith(".h5"))


def test_stored_results_that_amend_their_input_still_open():
    odim, cfradial = (
        open_result(STORED / f"result-2-amended.{x}")["sweep_0"] for x in ("h5", "nc")
    )
    assert odim["azimuth"][1] == 9 and (cfradial["nyquist_velocity"] == 11.5).all()
    for sweep, name in ((odim, "VRADH"), (cfradial, "velocity")):
        np.testing.assert_allclose(sweep[name][0, 1], 0.09 * 15 - 11.5, atol=1e-5)
        np.testing.assert_allclose(sweep["VRADDH"], sweep[name] + 24, atol=1e-5)


@pytest.mark.parametrize(("spacing", "later"), [(250.0, 30), (1000.0, 0), (1000.0, -30)])
def test_xradar_and_pyart_find_each_value_at_its_place(tmp_path, spacing, later):
    save(example(spacing, later), tmp_path / "result.nc")
    assert_same(open_result(tmp_path / "result.nc"), example(spacing, later), sort=False)
    tree = open_with_xradar(tmp_path / "result.nc")
    radar = pyart.io.read(str(tmp_path / "result.nc"))
    for number, sweep in enumerate(sweeps_of(example(spacing))):
        theirs = tree[f"sweep_{number}"].ds.sel(azimuth=sweep["azimuth"], range=sweep["range"])
        np.testing.assert_array_equal(theirs["VRADH"].values, sweep["VRADH"].values)
        assert theirs["STATUS"].dtype == np.int16
        field = radar.get_field(number, "VRADH")
        own = np.isin(radar.range["data"], sweep["range"])
        np.testing.assert_array_equal(field[:, own].filled(np.nan), sweep["VRADH"].values)
        assert field.count() == sweep["VRADH"].count()
        assert radar.get_nyquist_vel(number) == 16


def test_xradar_and_pyart_open_odim(tmp_path):
    save(example(250.0), tmp_path / "result.h5")
    expected = sweeps_of(example(250.0))[0].sortby("azimuth")["VRADH"].values
    tree = open_with_xradar(tmp_path / "result.h5")
    np.testing.assert_array_equal(tree["sweep_0"]["VRADH"].values, expected)
    radar = pyart.aux_io.read_odim_h5(str(tmp_path / "result.h5"), file_field_names=True)
    np.testing.assert_array_equal(radar.get_field(0, "VRADH").filled(np.nan), expected)


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_an_rhi_stays_one(tmp_path, suffix):
    sweep = make_sweep(np.eye(5, dtype=np.float32), 40.0, np.arange(5.0), np.arange(1, 6) * 100)
    save(build_tree([sweep]), tmp_path / f"rhi{suffix}")
    (found,) = sweeps_of(open_result(tmp_path / f"rhi{suffix}"))
    assert found["VRADH"].dims == ("elevation", "range")
    assert (str(found["sweep_mode"].values), float(found["sweep_fixed_angle"])) == ("rhi", 40)
    np.testing.assert_allclose(found["elevation"], np.arange(5.0))


def test_nothing_is_replaced_unasked_and_the_input_never(tmp_path):
    path = tmp_path / "result.nc"
    save(example(), path)
    with pytest.raises(BayesrvError, match="exists"):
        save(example(), path)
    save(example(), path, overwrite=True)
    with pytest.raises(BayesrvError, match="is the input"):
        save(open_result(path), path, overwrite=True)


def test_a_failed_write_leaves_nothing(tmp_path):
    uneven = make_sweep(np.ones((4, 3)), np.arange(4.0), 1.0, [100, 200, 900])
    with pytest.raises(BayesrvError, match="unevenly spaced"):
        save(build_tree([uneven]), tmp_path / "result.h5")
    assert not list(tmp_path.iterdir())


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "result.nc"
    save(example(), path)
    with netCDF4.Dataset(path, "a") as file:
        file.bayesrv_format = FORMAT + 1
    with pytest.raises(BayesrvError, match=rf"result.nc: has result format {FORMAT + 1}.*upgrade"):
        open_result(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(BayesrvError, match=r"result.nc: is damaged"):
        open_result(path)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(BayesrvError, match="not a bayesrv result"):
        open_result(tmp_path / "other.nc")


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_polarimetry_and_high_flags_come_back_exactly(tmp_path, suffix):
    sweep = made_up_sweep(polarimetric=True)
    sweep["STATUS"] |= 256
    save(made_up_result(sweep), tmp_path / f"result{suffix}")
    (found,) = sweeps_of(open_result(tmp_path / f"result{suffix}"))
    assert {"ZDR", "PHIDP_SD", "RHOHV", "noise_power_v"} < set(sweep)
    for name in sweep:
        np.testing.assert_array_equal(found[name].values, sweep[name].values, strict=True)
