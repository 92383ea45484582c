"""Sweep files laid out in each way that their specifications allow."""

import gzip
import io

import h5py
import netCDF4
import numpy as np
import pyart
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesrv import BayesrvError, BayesrvWarning
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.packing import Packing
from bayesrv.io.sweeps.radar_object import from_radar, is_radar
from bayesrv.io.sweeps.volume import field_names, site_of, sweeps_of
from bayesrv.io.times import decode_times
from tests.sweep_files import (
    NOON,
    cfradial_items,
    codes,
    odim_items,
    ragged,
    write_gamic,
    write_hdf,
    write_netcdf,
    write_rainbow,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pyart|xradar)")
RAY = np.arange(40.0)
HOW, WHERE = "dataset1/how", "dataset1/where"
RHI = {"dataset1/what": {"product": "RHI"}, WHERE: {"az_angle": 30.0, "elangle": None}}


def first(path):
    return sweeps_of(open_sweeps(path))[0]


def seconds(sweep):
    return (sweep["time"].values - np.datetime64("2024-05-01T12:00")) / np.timedelta64(1, "s")


@pytest.fixture
def odim(tmp_path):
    return lambda *changes: write_hdf(tmp_path / "in.h5", odim_items(), *changes)


@pytest.fixture
def cfradial(tmp_path):
    return lambda *more, **attrs: write_netcdf(tmp_path / "in.nc", cfradial_items(), *more, **attrs)


@pytest.mark.parametrize(
    ("changes", "azimuth"),
    [
        ({}, 9 * RAY + 4.5),
        ({HOW: {"startazA": 130 - RAY, "stopazA": 129 - RAY}}, 129.5 - RAY),
        ({HOW: {"startazA": (20 - RAY) % 360, "stopazA": (19 - RAY) % 360}}, (19.5 - RAY) % 360),
        ({HOW: {"startazA": (RAY - 0.25) % 360, "stopazA": RAY + 0.75}}, RAY + 0.25),
        ({HOW: {"startazA": RAY + 100}}, RAY + 100.5),
        ({HOW: {"startazA": RAY + 100, "rpm": -2.0}}, RAY + 99.5),
        ({HOW: {"azangles": ",".join(f"{x}:{x + 1}" for x in RAY)}}, RAY + 0.5),
        ({WHERE: {"startaz": 300.0, "stopaz": 340.0}}, RAY + 300.5),
        ({WHERE: {"startaz": 340.0, "stopaz": 20.0}}, (RAY + 340.5) % 360),
        ({WHERE: {"startaz": 0.0, "stopaz": 360.0}}, 9 * RAY + 4.5),
        ({HOW: {"astart": -4.5}}, 9 * RAY),
        ({"how": {"astart": np.array([-4.5])}}, 9 * RAY),
    ],
)
def test_odim_azimuths(odim, changes, azimuth):
    sweep = first(odim(changes))
    assert_allclose(sweep["azimuth"], azimuth)
    assert sweep["sweep_mode"] == (
        "azimuth_surveillance" if azimuth[1] > 8 > azimuth[0] else "sector"
    )


@pytest.mark.parametrize(
    "changes",
    [
        {HOW: {"startelA": (RAY - 1) % 360, "stopelA": RAY}},
        {HOW: {"elangles": RAY - 0.5}},
        {WHERE: {"angles": RAY - 0.5, "range": 3.0, "rscale": None, "rstart": None}},
        {WHERE: {"startel": -1.0, "stopel": 39.0}},
    ],
)
def test_odim_rhis(odim, changes):
    sweep = first(odim(RHI, changes))
    assert_allclose(sweep["elevation"], RAY - 0.5)
    assert_allclose(sweep["range"], 250 + 500 * np.arange(6))
    assert sweep["VRADH"].dims[0] == "elevation" and (sweep["azimuth"] == 30).all()


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({WHERE: {"a1gate": 10}}, 60.25 + (RAY - 10) % 40 / 2),
        ({WHERE: {"a1gate": 10}, HOW: {"antspeed": -18.0}}, 60.25 + (10 - RAY) % 40 / 2),
        ({HOW: {"startT": NOON + RAY, "stopT": NOON + RAY + 0.002}}, RAY + 0.001),
        ({HOW: {"startazT": NOON + RAY, "stopazT": NOON + RAY + 1}}, RAY + 0.5),
        ({HOW: {"aztimes": ",".join(f"{120100 + x}:{120101 + x}" for x in RAY)}}, RAY + 60.5),
        ({"dataset1/what": None}, 0 * RAY),
    ],
)
def test_odim_times(odim, changes, expected):
    assert_allclose(seconds(first(odim(changes))), expected, atol=1e-5)


@pytest.mark.parametrize(("version", "start", "width"), [("2_2", 3.0, 0.8), ("2_4", 3e3, 8e-7)])
def test_odim_units_follow_the_version(odim, version, start, width):
    changes = {"/": {"Conventions": f"ODIM_H5/V{version}"}, WHERE: {"rstart": start}}
    sweep = first(odim(changes, {HOW: {"pulsewidth": width}}))
    assert sweep["range"][0] == 3250 and sweep["pulse_width"] == pytest.approx(8e-7)


def test_odim_attributes_hold_below_their_group(odim):
    coding = {"quantity": "VRADH", "gain": 0.09, "offset": -11.5, "nodata": 255, "undetect": 0}
    moved = {"dataset1/data2/what": None, "dataset1/what": coding, "where": {"rscale": 125.0}}
    qualities = dict.fromkeys(
        ["dataset1/quality1/data", "dataset1/data1/quality1/data"], codes(40, 6)
    )
    sweep = first(
        odim(moved, qualities, {WHERE: {"rscale": None}, "dataset1/data2/how": {"NI": 9}})
    )
    raw = codes(40, 6)
    assert_allclose(sweep["VRADH"], np.where(raw % 255, 0.09 * raw - 11.5, np.nan), atol=1e-6)
    assert sweep["range"][0] == 62.5 and (sweep["nyquist_velocity"] == 9).all()
    assert_array_equal(sweep["quality1"], raw)
    assert field_names(sweep) == ["DBZH", "VRADH", "quality1", "DBZH_quality1"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"what": {"object": "COMP"}}, "ODIM 'COMP' product"),
        ({WHERE: {"nrays": 360}}, "dataset1: where/nrays is 360, but data1 has 40"),
        ({WHERE: {"rscale": 0.0}}, "where/rscale"),
        ({WHERE: {"elangle": None}}, "no where/elangle"),
        ({"dataset1/data2/where": {"rscale": 250.0}}, "data2 has other gates"),
        ({"dataset1/data2/what": {"gain": "none"}}, "gain of 'VRADH' is not a number"),
        (RHI, "is an RHI without"),
    ],
)
def test_odim_that_cannot_be_placed_is_refused(odim, changes, cause):
    with pytest.raises(BayesrvError, match=f"in.h5: .*{cause}"):
        open_sweeps(odim(changes))


def test_odim_angles_of_the_wrong_length_are_reported(odim):
    with pytest.warns(BayesrvWarning, match="in.h5: startazA does not have a number for each ray"):
        assert first(odim({HOW: {"startazA": RAY[1:], "stopazA": RAY[1:]}}))["azimuth"][0] == 4.5


def test_a_malfunction_is_reported(odim):
    with pytest.warns(BayesrvWarning, match="in.h5: how/malfunc"):
        open_sweeps(odim({HOW: {"malfunc": "True"}}))


def test_parts_in_another_file_are_refused(odim, tmp_path):
    other = write_hdf(tmp_path / "other.h5", odim_items())
    with h5py.File(odim(), "a") as file:
        file["dataset2"] = h5py.ExternalLink(other, "dataset1")
    with pytest.raises(BayesrvError, match="keeps 'dataset2' in another file"):
        open_sweeps(tmp_path / "in.h5")


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("kind", ["GAMIC", "Rainbow"])
def test_rays_of_either_turn_and_the_first_range(tmp_path, kind, turn):
    edges = (turn * (RAY - 20)) % 360, (turn * (RAY - 19)) % 360
    if kind == "GAMIC":
        path = write_gamic(tmp_path / "in", *edges, {"scan0/how": {"range_start": 3000.0}})
    else:
        path = write_rainbow(tmp_path / "in", *edges, start_range=3, stoprange=3.3)
    sweep = first(path)
    assert_allclose(sweep["azimuth"], turn * (RAY - 19.5) % 360, atol=0.01)
    assert_allclose(sweep["range"][:2], [3050, 3150] if kind == "GAMIC" else [3025, 3075])
    raw = codes(40, 6)
    assert_allclose(sweep["VRADH"], np.where(raw, 0.1 * raw - 12.8, np.nan), atol=1e-5)


def test_a_rainbow_rhi_starts_below_the_horizon(tmp_path):
    sweep = first(write_rainbow(tmp_path / "in", RAY - 2, RAY - 1, kind="ele"))
    assert_allclose(sweep["elevation"], RAY - 1.5, atol=0.01)


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("seconds since 2023-09-18 08:17:01 0:00", "2023-09-18T08:17:03"),
        ("seconds since 2023-09-18T08:17:01Z", "2023-09-18T08:17:03"),
        ("Seconds since 2023-9-18 8:17:01.5 UTC", "2023-09-18T08:17:03.5"),
        ("seconds since 2023-09-18 08:17:01 -6:00", "2023-09-18T14:17:03"),
        ("seconds since 2023-09-18T08:17:01+0530", "2023-09-18T02:47:03"),
        ("seconds since 2023-09-18 08:17:01 2", "2023-09-18T06:17:03"),
        ("hours since 2023-09-18 00:00:00 +00:00", "2023-09-18T02:00"),
        ("milliseconds since 2023-09-18", "2023-09-18T00:00:00.002"),
        ("seconds since volume start", "2001-01-01T00:00:02"),
    ],
)
def test_time_units(units, expected):
    times = decode_times(np.array([2, np.nan]), units, ["", "2001-01-01T00:00:00Z"])
    assert times[0] == np.datetime64(expected) and np.isnat(times[1])


def test_cfradial_times_rays_and_calibration(cfradial):
    time = (("time",), np.arange(49) / 2, {"units": "seconds since 2024-05-01 12:00:01 0:00"})
    sweeps = sweeps_of(open_sweeps(cfradial({"time": time})))
    assert_allclose(seconds(sweeps[1]), 1 + np.arange(25, 49) / 2)
    assert [float(sweep["r_calib_radar_constant_h"]) for sweep in sweeps] == [71, 68]
    assert not any(sweep["antenna_transition"].any() for sweep in sweeps)
    with pytest.raises(BayesrvError, match="date cannot be read"):
        open_sweeps(cfradial({"time": (*time[:2], {"units": "seconds since 1/5/2024"})}))


@pytest.mark.parametrize(
    "changes",
    [
        {"range": (("range",), 0.25 + 0.5 * np.arange(6), {"units": "km"})},
        {"range": (("sweep", "range"), 250 + np.outer([250, 500], np.arange(6.0)), {})},
        {
            "range": (("range",), 125 + 250 * np.arange(6.0), {}),
            "ray_start_range": (("time",), np.repeat([125.0, 250], [25, 24]), {}),
            "ray_gate_spacing": (("time",), np.repeat([0.25, 0.5], [25, 24]), {"units": "km"}),
        },
    ],
)
def test_cfradial_ranges(cfradial, changes):
    assert_allclose(sweeps_of(open_sweeps(cfradial(changes)))[1]["range"], 250 + 500 * np.arange(6))


@pytest.mark.parametrize("dtype", ["i1", "u2", "f4"])
def test_angles_become_floats_that_are_finite_or_missing(cfradial, dtype):
    angles = np.r_[np.inf if dtype == "f4" else 49, 48:0:-1].astype(dtype)
    sweep = first(cfradial({"azimuth": (("time",), angles, {}), "sweep_mode": None}))
    assert sweep["sweep_mode"] == "sector" and sweep["azimuth"].dtype.kind == "f"
    assert not np.isinf(sweep["azimuth"]).any()


def test_gates_that_change_from_ray_to_ray_are_refused(cfradial):
    steps = (("time",), 250.0 + 250 * (np.arange(49) % 2), {})
    with pytest.raises(BayesrvError, match="ray_gate_spacing changes within sweep 0"):
        open_sweeps(cfradial({"ray_start_range": steps, "ray_gate_spacing": steps}))


@pytest.mark.parametrize(
    ("raw", "attrs"),
    [
        (np.float32([1, 9.969209968386869e36, 3]), {}),
        (np.int16([1, -32767, 3]), {"scale_factor": 0.5}),
        (np.int16([1, -9999, 300]), {"missing_value": np.int16([-9999, 300])}),
        (np.int16([1, 2, 300]), {"valid_range": np.int16([2, 200]), "add_offset": 1.0}),
        (np.int8([1, -1, -100]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        (
            np.float32([1, -9999.9, 3]),
            {"_FillValue": np.float32(-9999.9), "valid_max": np.float32(2)},
        ),
    ],
)
def test_missing_values_are_those_of_the_netcdf_library(cfradial, raw, attrs):
    path = cfradial({"velocity": (("time", "range"), np.tile(raw, (49, 2)), attrs)})
    with netCDF4.Dataset(path) as file:
        expected = file["velocity"][:24].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    assert_array_equal(first(path)["velocity"], expected)


def test_rays_of_varying_length(cfradial):
    whole = sweeps_of(open_sweeps(cfradial()))[1]["velocity"]
    short = sweeps_of(open_sweeps(cfradial(ragged(cfradial_items()))))[1]["velocity"]
    assert_array_equal(short, whole.where(whole["range"] < 2000))
    assert short.encoding == whole.encoding


def test_cfradial_2_with_named_groups_and_calibration(tmp_path):
    names = np.array([b"upper", b"lower"]).view("S1").reshape(2, 5)
    items = {"sweep_group_name": (("sweep", "n"), names, {}), "latitude": ((), 50.0, {})}
    items["radar_calibration/radar_constant_h"] = (("calib",), [71.0, 68.0], {})
    items["radar_parameters/radar_beam_width_h"] = ((), 0.9, {})
    table = cfradial_items()
    for group, rays in (("lower", slice(24)), ("upper", slice(25, 49))):
        for name in ("time", "azimuth", "elevation", "velocity", "r_calib_index"):
            dims, values, attrs = table[name]
            items[f"{group}/{name}"] = (dims, values[rays], attrs)
        items[f"{group}/range"] = table["range"]
    tree = open_sweeps(write_netcdf(tmp_path / "in.nc", items))
    upper, lower = sweeps_of(tree)
    assert (upper["sweep_fixed_angle"], lower["sweep_fixed_angle"]) == (1.5, 0.5)
    assert (upper["r_calib_radar_constant_h"], upper["radar_beam_width_h"]) == (68, 0.9)
    assert "prt_mode" not in upper and site_of(tree) == [50, None, None]


@pytest.mark.parametrize(
    ("variables", "attrs"),
    [
        (
            {"lat": ((), 36.6, {}), "lon": ((), -97.5, {}), "alt": ((), 316.0, {})},
            {"nyquist_velocity": "5.96 m/s", "radar_operating_frequency": "34.83 GHz"},
        ),
        (
            {
                "nyquist_velocity": (("range",), np.full(6, 5.96), {"units": "m s-1"}),
                "radar_frequency": ((), 34.83, {"units": "GHz"}),
                "zenith_angle": (("time",), np.zeros(49), {"units": "degree"}),
            },
            {"Latitude": "36.6 N", "Longitude": "97.5 W", "Altitude": "316 m"},
        ),
    ],
)
def test_a_cloud_radars_table_is_one_vertical_sweep(tmp_path, variables, attrs):
    items = {name: cfradial_items()[name] for name in ("time", "range", "velocity")}
    tree = open_sweeps(
        write_netcdf(tmp_path / "in", items, variables, model="NETCDF3_CLASSIC", **attrs)
    )
    (sweep,) = sweeps_of(tree)
    assert sweep["sweep_mode"] == "vertical_pointing" and sweep["velocity"].shape == (49, 6)
    assert (sweep["nyquist_velocity"] == 5.96).all() and sweep["frequency"] == pytest.approx(
        34.83e9
    )
    assert_allclose(seconds(sweep), np.arange(49) / 2)
    assert site_of(tree) == [36.6, -97.5, 316]


def test_every_reader_leaves_the_packing_of_the_velocity(odim, cfradial, tmp_path):
    paths = [odim(), cfradial(), write_gamic(tmp_path / "a", RAY, RAY + 1)]
    paths += [write_rainbow(tmp_path / "b", RAY, RAY + 1), pyart.testing.UF_FILE]
    for path in (*paths, pyart.testing.NEXRAD_ARCHIVE_MSG1_FILE):
        sweeps = sweeps_of(open_sweeps(path))
        name = "VRADH" if "VRADH" in sweeps[0] else "velocity"
        field = max((sweep.variables[name] for sweep in sweeps), key=lambda x: int(x.count()))
        assert {"dtype", "scale_factor", "add_offset", "_FillValue"} <= set(field.encoding)
        assert Packing.of(field).pack(field.values).dtype.kind in "iu"
    assert first(paths[1])["velocity"].attrs == {"units": "m/s"}


def test_a_pyart_radar(cfradial):
    radar = pyart.testing.make_velocity_aliased_radar()
    assert is_radar(radar) and not is_radar(from_radar(radar))
    (sweep,) = sweeps_of(from_radar(radar))
    assert_array_equal(sweep["velocity"], radar.fields["velocity"]["data"])
    assert (sweep["nyquist_velocity"] == 10).all() and sweep["velocity"].attrs["standard_name"]
    theirs = from_radar(pyart.io.read(str(cfradial())))
    for a, b in zip(sweeps_of(theirs), sweeps_of(open_sweeps(cfradial())), strict=True):
        assert_array_equal(a["time"], b["time"])
        for name in ("velocity", "azimuth", "pulse_width", "r_calib_radar_constant_h"):
            assert_allclose(a[name], b[name], atol=1e-5)


def test_open_files_and_bytes_are_read_as_paths_are(odim, cfradial, tmp_path):
    for path in (odim(), cfradial(), write_rainbow(tmp_path / "b", RAY, RAY + 1)):
        expected, content, written = open_sweeps(path), path.read_bytes(), io.BytesIO()
        written.write(content)
        with path.open("rb") as file:
            for source in (file, written, content, memoryview(gzip.compress(content))):
                assert open_sweeps(source).identical(expected)
            assert open_sweeps(file).encoding["source"] == str(path) and file.tell() == 0
    with (
        path.open() as file,
        pytest.raises(BayesrvError, match="b: must be open for reading bytes"),
    ):
        open_sweeps(file)
    with pytest.raises(BayesrvError, match="the data: is empty"):
        open_sweeps(b"")


def test_measured_headers(data):
    (path,) = data.glob("sweeps/CDV*")
    tree = open_sweeps(path)
    assert set(np.diff(tree["sweep_0"]["range"])) == {1000} and site_of(tree)[2] == 825
