"""What we write is valid in its format, and what others write in their own way is understood."""

import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyart
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayesrv import BayesrvError, save, screen
from bayesrv.io.results import build_tree, open_result
from bayesrv.io.sweeps.no_echo import mask_fill
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import field_names, site_of, sweeps_of
from bayesrv.pipeline.unfolding.sources import as_volume
from tests.results import made_up_result, made_up_sweep
from tests.sweep_files import (
    NOON,
    cfradial_items,
    codes,
    odim_items,
    open_with_xradar,
    with_our_fields,
    write_hdf,
    write_netcdf,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pyart|xradar)")
GATES = ("time", "range")


def anew(source, path):
    """Save what `dealias` would make of `source`, as it would if that were one of several files."""
    result = with_our_fields(source)
    save(build_tree(sweeps_of(result) * 2, attrs=result.attrs), path)
    return path


def quantities(dataset):
    groups = (dataset[name] for name in dataset if name.startswith("data"))
    return {data["what"].attrs["quantity"].decode(): data for data in groups}


def tasks(group):
    found = (group[name] for name in group if name.startswith("quality"))
    return {quality["how"].attrs["task"].decode(): quality for quality in found}


def test_cfradial_ties_companions_to_their_fields(tmp_path):
    sweep = made_up_sweep()
    sweep = sweep.assign({f"rain{x}": sweep["DBZH"].copy() for x in ("", "_SPREAD", "_COUNT")})
    sweep["rain"].attrs["ancillary_variables"] = "left_behind WRADH"
    save(made_up_result(sweep), tmp_path / "new.nc")
    save(with_our_fields(write_netcdf(tmp_path / "in.nc", cfradial_items())), tmp_path / "old.nc")
    with netCDF4.Dataset(tmp_path / "new.nc") as new, netCDF4.Dataset(tmp_path / "old.nc") as old:
        assert new["VRADH"].ancillary_variables == "VRADH_SD VRADH_PROB VRADH_SECOND STATUS"
        assert new["rain"].ancillary_variables == "WRADH rain_SPREAD rain_COUNT STATUS"
        assert old["VRADDH"].ancillary_variables == "VRADDH_PROB"


def test_odim_ties_companions_and_keeps_their_names(tmp_path):
    result = made_up_result()
    save(result, tmp_path / "all.h5")
    save(screen(tmp_path / "all.h5", min_prob=0.9), tmp_path / "sure.h5")
    for name in ("all.h5", "sure.h5"):
        with h5py.File(tmp_path / name) as file:
            found = quantities(file["dataset1"])
            linked = tasks(found["VRADH"])
            assert len(linked) == 4
            assert_array_equal(linked["bayesrv.VRADH_SD"]["data"], found["VRADH_SD"]["data"])
        assert field_names(sweeps_of(open_result(tmp_path / name))[0]) == field_names(
            made_up_sweep()
        )


def test_a_stored_result_with_linked_companions_still_opens():
    """It is `made_up_result` of four rays and three gates, and is never rewritten."""
    (found,) = sweeps_of(open_result(Path(__file__).parents[1] / "formats" / "result-2-linked.h5"))
    expected = made_up_sweep(np.arange(0.0, 360, 90), n_gates=3)
    assert field_names(found) == field_names(expected)
    for name in field_names(expected):
        assert_allclose(found[name], expected[name])


def test_companions_follow_their_field_into_odims_name_and_unit(tmp_path):
    fields = {"velocity": 500.0, "velocity_SD": 50.0, "velocity_COUNT": 4.0}
    sweep = made_up_sweep()[["STATUS"]]
    sweep = sweep.assign(
        {k: (GATES, np.full((36, 40), x), {"units": "cm/s"}) for k, x in fields.items()}
    )
    save(made_up_result(sweep), tmp_path / "out.h5")
    found = open_result(tmp_path / "out.h5")["sweep_0"]
    assert [float(found[f"VRADH{x}"].mean()) for x in ("", "_SD", "_COUNT")] == [5, 0.5, 4]


def test_odim_has_the_snr_in_decibels_under_its_own_name(tmp_path):
    save(made_up_result(instrument_name="A, B", site_name="Hill"), tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["Conventions"] == b"ODIM_H5/V2_3"
        assert file["what"].attrs["source"] == b"WMO:00000,PLC:Hill,CMT:A  B"
        assert {"SNRH", "SNRHC"} & set(quantities(file["dataset1"])) == {"SNRHC"}
    with open_with_xradar(tmp_path / "out.h5") as theirs:
        for tree in (theirs, open_result(tmp_path / "out.h5")):
            assert_allclose(tree["sweep_0"]["SNRH"], made_up_sweep()["SNRH"])


@pytest.mark.parametrize(("version", "metres"), [("2_2", 1), ("2_4", 1000)])
def test_odim_ranges_are_in_the_unit_of_the_version_written(tmp_path, version, metres):
    changes = {"/": {"Conventions": f"ODIM_H5/V{version}"}}
    changes["how"] = {"minrange": 2.0 * metres, "maxrange": 240.0 * metres}
    source = write_hdf(tmp_path / "in.h5", odim_items(), changes)
    with h5py.File(anew(source, tmp_path / "out.h5")) as file:
        assert [file["dataset1/how"].attrs[key] for key in ("minrange", "maxrange")] == [2, 240]
        assert file["what"].attrs["source"].decode() == "NOD:xxabc,PLC:Åby"


def test_odims_zdr_offset_is_subtracted_and_cfradials_correction_added(tmp_path):
    source = write_hdf(tmp_path / "in.h5", odim_items(), {"how": {"zdrcal": 0.4}})
    assert open_sweeps(source)["sweep_0"]["r_calib_zdr_correction"] == -0.4
    with h5py.File(anew(anew(source, tmp_path / "out.nc"), tmp_path / "out.h5")) as file:
        assert file["dataset1/how"].attrs["zdrcal"] == 0.4


def test_quality_groups_stay_quality_groups(tmp_path):
    paths = {"dataset1/quality1": "a", "dataset1/quality2": "b", "dataset1/data2/quality1": "c"}
    changes = {f"{path}/data": codes(40, 6) + ord(task) for path, task in paths.items()}
    changes |= {f"{path}/how": {"task": task, "keys": [1, 2]} for path, task in paths.items()}
    changes["dataset1/quality2/what"] = {"quantity": "CLASS"}
    source = write_hdf(tmp_path / "in.h5", odim_items(), changes)
    with h5py.File(anew(source, tmp_path / "out.h5")) as file:
        assert set(quantities(file["dataset1"])) == {"DBZH", "VRADH", "VRADDH", "VRADDH_PROB"}
        for path, task in paths.items():
            assert file[f"{path}/how"].attrs["task"].decode() == task
            assert file[f"{path}/how"].attrs["keys"].tolist() == [1, 2]
            assert_array_equal(file[f"{path}/data"], changes[f"{path}/data"])
        assert file["dataset1/quality2/what"].attrs["quantity"] == b"CLASS"


def version_2(path, **fields):
    items = {f"sweep_0/{name}": x for name, x in (cfradial_items() | fields).items()}
    items = {name: x for name, x in items.items() if {"time", "range"} & set(x[0])}
    items["radar_parameters/beam_width_h"] = ((), 0.9, {})
    items["radar_parameters/antenna_gain_h"] = ((), 45.0, {})
    return write_netcdf(path, items)


def test_cfradial_2s_radar_parameters_reach_odim_and_pyart(tmp_path):
    source = version_2(tmp_path / "in.nc")
    with h5py.File(anew(source, tmp_path / "out.h5")) as file:
        assert [file["how"].attrs[key] for key in ("beamwH", "antgainH")] == [0.9, 45]
    found = pyart.io.read(str(anew(source, tmp_path / "out.nc"))).instrument_parameters
    assert [found[f"radar_{key}_h"]["data"] for key in ("beam_width", "antenna_gain")] == [0.9, 45]


LINEAR = {"standard_name": "radar_linear_equivalent_reflectivity_factor_h", "units": "unitless"}


@pytest.mark.parametrize(
    ("stored", "attrs", "dbz"),
    [(1e4, LINEAR, 40), (1e4, {}, 40), (10, {"units": "mm6 m-3"}, 10), (40, {}, 40)],
)
def test_a_linear_reflectivity_goes_into_odim_in_dbz(tmp_path, stored, attrs, dbz):
    source = version_2(tmp_path / "in.nc", TH=(GATES, np.full((49, 6), float(stored)), attrs))
    assert_allclose(open_result(anew(source, tmp_path / "out.h5"))["sweep_0"]["TH"], dbz)


def test_odims_th_stays_in_dbz_though_xradar_calls_it_linear(tmp_path):
    changes = {"dataset1/data1/what": {"quantity": "TH", "gain": 0.25, "offset": 0.0}}
    source = write_hdf(tmp_path / "in.h5", odim_items(), changes)
    with open_with_xradar(source) as tree:
        save(build_tree(sweeps_of(as_volume(tree))), tmp_path / "out.h5")
    assert_allclose(*(open_sweeps(x)["sweep_0"]["TH"] for x in (source, tmp_path / "out.h5")))


@pytest.mark.parametrize("undetect", [np.finfo(float).max, -1.0, 256.0, np.nan])
def test_a_code_for_no_echo_that_cannot_be_stored_means_0(tmp_path, undetect):
    changes = {"dataset1/data2/what": {"undetect": undetect}}
    sweep = open_sweeps(write_hdf(tmp_path / "in.h5", odim_items(), changes))["sweep_0"]
    assert_array_equal(sweep["VRADH"].isnull(), np.isin(codes(40, 6), (0, 255)))


@pytest.mark.parametrize("share", [0, 0.02, 0.04, 0.12])
def test_an_undeclared_fill_just_outside_the_interval_is_found_though_rare(share):
    rng = np.random.default_rng(0)
    raw = np.where(rng.random((360, 80)) < share, 0, rng.integers(1, 255, (360, 80)))
    found = mask_fill((raw - 127.5) * 20 / 253, 10, zero_is_fill=False)
    assert_array_equal(np.isnan(found), raw == 0)


def test_a_sweep_on_radials_and_bins(tmp_path):
    ray = ("radial",)
    items = {"radialAzim": (ray, np.arange(4.5, 360, 9), {}), "radialElev": (ray, [0.5] * 40, {})}
    items["radialTime"] = (
        ray,
        NOON + np.arange(40),
        {"units": "seconds since 1970-1-1 00:00:00.00"},
    )
    items |= {"firstGateRange": ((), 1.0, {"units": "km"}), "gateSize": ((), 250.0, {})}
    items |= {"nyquist": ((), 10.0, {}), "siteLat": ((), 15.5, {})}
    items["V"] = (("radial", "bin"), codes(40, 6) / 25.5, {})
    tree = open_sweeps(write_netcdf(tmp_path / "in.nc", items))
    (sweep,) = sweeps_of(tree)
    assert (sweep["sweep_mode"], sweep["sweep_fixed_angle"]) == ("azimuth_surveillance", 0.5)
    assert (sweep["nyquist_velocity"] == 10).all() and site_of(tree)[0] == 15.5
    assert_allclose(sweep["range"], 1000 + 250 * np.arange(6))
    assert_allclose(sweep["V"], items["V"][1])
    del items["gateSize"]
    with pytest.raises(BayesrvError, match=r"unknown layout; it holds V, .*nyquist"):
        open_sweeps(write_netcdf(tmp_path / "other.nc", items))


def test_edge_netcdf(tmp_path):
    values = np.where(codes(40, 6) == 0, -99900, codes(40, 6) / 25.5)
    ray = ("Azimuth",)
    items = {"Azimuth": (ray, np.arange(4.5, 360, 9), {}), "GateWidth": (ray, [250.0] * 40, {})}
    items["Velocity"] = (("Azimuth", "Gate"), values, {"Units": "MetersPerSecond"})
    attrs = {"TypeName": "Velocity", "Elevation": 0.5, "Time": int(NOON), "MissingData": -99900.0}
    attrs |= {"Latitude": 14.0, "Longitude": 121.0, "Height": 5, "NyquistVelocity-value": 10.0}
    with pytest.raises(BayesrvError, match="like EDGE NetCDF, but has no MaximumRange"):
        open_sweeps(write_netcdf(tmp_path / "in.nc", items, **attrs))
    attrs["MaximumRange-value"] = 1.5
    (sweep,) = sweeps_of(open_sweeps(write_netcdf(tmp_path / "in.nc", items, **attrs)))
    assert_allclose(sweep["Velocity"], np.where(values < 0, np.nan, values))
    assert_allclose(sweep["range"], 125 + 250 * np.arange(6))
    assert (sweep["nyquist_velocity"] == 10).all()


@pytest.mark.slow
def test_nexrads_cdm():
    tree = open_sweeps(pyart.testing.NEXRAD_CDM_FILE)
    assert len(tree.children) == 16 and tree["time_coverage_start"] == "2013-07-17T19:50:21Z"
    assert isinstance(tree["sweep_1"]["VRADH"], xr.DataArray) and tree["sweep_1"]["VRADH"].count()
    assert tree["sweep_1"]["range"][0] == 2125


@pytest.mark.slow
def test_warnings_are_still_shown_after_the_readers_have_loaded():
    script = (
        "import warnings, bayesrv; from bayesrv.io.sweeps import gamic, pyart_formats, rainbow\n"
        "warnings.warn('still heard', bayesrv.BayesrvWarning)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "BayesrvWarning: still heard" in run.stderr
