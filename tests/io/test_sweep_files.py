"""Reading sweep files, and the traps in their headers."""

import gzip
import warnings

import h5py
import numpy as np
import pyart
import pytest
import xarray as xr
from scipy.constants import speed_of_light

from bayesrv import BayesrvError, BayesrvWarning, dealias, save
from bayesrv.io.results import build_tree
from bayesrv.io.sweeps.no_echo import mask_fill
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.pulsing import pulsing_of
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.pipeline.unfolding.sources import as_volume
from bayesrv.pipeline.unfolding.velocity import read_velocity
from tests.sweep_files import open_with_xradar
from tests.wind_fields import fold, make_sweep, radial_wind

AZIMUTH, RANGE = np.arange(1.5, 360, 3), 250 + 500.0 * np.arange(40)
WIND = radial_wind(AZIMUTH, 1.0, RANGE)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pyart|xradar)")


def write_odim(path, how, *, nyquist=16.0, fraction=False, shared_coding=False, quantity="VRAD"):
    """An 8-bit scan with the least that the format allows, and no echo past gate 30."""
    limit = 1.0 if fraction else nyquist
    coding = {"gain": limit / 126.5, "offset": -limit * 127.5 / 126.5, "nodata": 255, "undetect": 0}
    raw = np.round(fold(WIND, nyquist) / nyquist * 126.5 + 127.5).astype(np.uint8)
    raw[:, 30:35], raw[:, 35:] = 0, 255
    groups = {
        "what": {"object": "SCAN", "date": "20240501", "time": "120000"},
        "where": {"lat": 50.0, "lon": 5.0, "height": 100.0},
        "how": how,
        "dataset1/where": {"elangle": 1.0, "nbins": 40, "nrays": 120, "rscale": 500.0},
        "dataset1/what": coding if shared_coding else {},
        "dataset1/data1/what": {"quantity": quantity} | ({} if shared_coding else coding),
    }
    with h5py.File(path, "w") as file:
        file["dataset1/data1/data"] = file["dataset1/quality1/data"] = raw
        for name, attrs in groups.items():
            file.require_group(name).attrs.update(attrs)
    return path


def assert_unfolded(tree):
    velocity = tree["sweep_0"]["VRADDH"].values
    np.testing.assert_allclose(velocity[:, :30], WIND[:, :30], atol=0.2)
    assert np.isnan(velocity[:, 30:]).all()


@pytest.mark.parametrize(
    ("how", "layout"),
    [
        ({"NI": 16.0}, {}),
        ({"NI": 16.0}, {"fraction": True}),
        ({"NI": "16.0"}, {"shared_coding": True, "quantity": "VRADH"}),
        ({"highprf": 1280, "lowprf": 0, "wavelength": 5.0}, {}),
        ({"highprf": 1280, "lowprf": 1280, "wavelength": 0.05}, {}),
        ({"highprf": 1280, "lowprf": 320, "wavelength": 5.0}, {}),
        ({"prf": np.tile([640.0, 426.7], 60), "wavelength": 5.0}, {}),
        ({"NI": 8.0, "highprf": 640, "lowprf": 426.7, "wavelength": 5.0}, {}),
    ],
)
def test_odim_headers_of_many_networks(tmp_path, how, layout):
    assert_unfolded(dealias(write_odim(tmp_path / "scan", how, **layout)))


def test_a_missing_nyquist_is_taken_from_the_packing(tmp_path):
    path = write_odim(tmp_path / "scan.h5", {"wavelength": 5.0})
    with pytest.warns(BayesrvWarning, match=r"scan.h5: .*packing.*--nyquist"):
        assert_unfolded(dealias(path))
    assert_unfolded(dealias(path, nyquist=16))


def test_content_decides_not_the_name(tmp_path):
    plain = write_odim(tmp_path / "plain", {"NI": 16.0})
    (tmp_path / "scan.nc").write_bytes(gzip.compress(plain.read_bytes()))
    assert_unfolded(dealias(tmp_path / "scan.nc"))


def test_cfradial_2(tmp_path):
    velocity = np.where(RANGE < 15000, fold(WIND, 16), np.nan)
    tree = build_tree([make_sweep(velocity, AZIMUTH, 1.0, RANGE, nyquist_velocity=16.0)])
    tree["sweep_0"] = tree["sweep_0"].to_dataset().swap_dims(azimuth="time")
    tree.to_netcdf(tmp_path / "volume", engine="netcdf4")
    assert open_sweeps(tmp_path / "volume").attrs["source_format"] == "CfRadial 2"
    assert_unfolded(dealias(tmp_path / "volume"))


def test_an_xradar_tree_gets_the_header_that_xradar_dropped(tmp_path):
    velocity = np.where(RANGE < 15000, fold(WIND, 16), np.nan)
    pulsing = {"prt": 1 / 1280, "frequency": speed_of_light / 0.05}
    save(build_tree([make_sweep(velocity, AZIMUTH, 1.0, RANGE, **pulsing)]), tmp_path / "scan.h5")
    assert_unfolded(dealias(open_with_xradar(str(tmp_path / "scan.h5"))))


@pytest.mark.parametrize("ratio", [4 / 3, 0.75, 1.0])
def test_a_prt_ratio_may_be_either_way_up_or_false(ratio):
    header = {"prt": 1e-3, "prt_ratio": ratio, "frequency": speed_of_light / 0.05}
    sweep = make_sweep(WIND, AZIMUTH, 1.0, RANGE, nyquist_velocity=37.5, prt_mode="dual", **header)
    np.testing.assert_allclose(pulsing_of(sweep, 30.0).singles, [12.5, 9.375])
    assert pulsing_of(sweep, 30.0, nyquist=8.0).singles == ()


@pytest.mark.parametrize("fills", [(-327.68,), (-64.5, -64.0), (-16.1,), (67.0,), (-9999.0,)])
def test_undeclared_fill_values_are_found(fills):
    velocity = np.round(fold(WIND, 16) * 4) / 4
    for i, fill in enumerate(fills):
        velocity[:, 30 + 8 * i :] = fill
    masked = mask_fill(velocity, 16.0, zero_is_fill=False)
    np.testing.assert_array_equal(np.isnan(masked), np.broadcast_to(RANGE > 15000, WIND.shape))


@pytest.mark.parametrize(
    ("path", "kind", "field"),
    [
        (pyart.testing.UF_FILE, "UF", "VRADH"),
        (pyart.testing.SIGMET_RHI_FILE, "IRIS", "DBZH"),
        (pyart.testing.NEXRAD_ARCHIVE_MSG1_FILE, "NEXRAD Level II", "VRADH"),
    ],
    ids=["uf", "iris", "nexrad"],
)
def test_pyarts_samples_keep_their_gates_and_ranges(path, kind, field):
    tree, radar = open_sweeps(path), pyart.io.read(path)
    theirs = radar.fields["velocity" if field == "VRADH" else "reflectivity"]["data"]
    ours = np.concatenate([sweep[field].values for sweep in sweeps_of(tree)])
    assert tree.attrs["source_format"] == kind
    np.testing.assert_array_equal(ours, np.ma.filled(theirs.astype(np.float32), np.nan))
    # Py-ART divides the IRIS span by the number of gates, where the header states their length.
    ranges = 75.0 * np.arange(radar.ngates) if kind == "IRIS" else radar.range["data"]
    np.testing.assert_array_equal(tree["sweep_0"]["range"], ranges)


def test_a_nexrad_volume_that_stops_early_is_reported():
    with pytest.warns(BayesrvWarning, match="cut short"):
        open_sweeps(pyart.testing.NEXRAD_ARCHIVE_MSG31_COMPRESSED_FILE)


def test_broken_files_get_one_line(tmp_path):
    whole = write_odim(tmp_path / "whole", {"NI": 16.0}).read_bytes()
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "table")
    with open(pyart.testing.SIGMET_PPI_FILE, "rb") as file:
        iris = file.read()
    cases = [
        (b"", "is empty"),
        (b"time,speed\n1,2\n", "not radar sweep data"),
        ((tmp_path / "table").read_bytes(), "unknown layout; it holds x"),
        (whole[: len(whole) // 2], "cut short"),
        (gzip.compress(whole)[:-200], "cut short"),
        (iris[:-5000], "cut short"),
        (iris, r"no velocity field \(it has DBZH\)"),
    ]
    for content, cause in cases:
        (tmp_path / "broken").write_bytes(content)
        with pytest.raises(BayesrvError, match=f"broken: .*{cause}") as caught:
            dealias(tmp_path / "broken")
        assert "\n" not in str(caught.value)
    with pytest.raises(BayesrvError, match="no such file"):
        dealias(tmp_path / "absent")


@pytest.mark.parametrize(
    ("pattern", "nyquist", "singles"),
    [
        ("*.mvol", 30.52, [7.63, 6.10]),
        ("*.vol", 28.4, [9.47, 7.1]),
        ("CDV*", 39.98, [13.33, 9.99]),
        ("scan_with*", 29.15, [7.29, 5.83]),
        ("T_PAZE*", 58.6, [7.33, 6.51, 5.86]),
        ("var-*", 24.07, [8.02, 6.02]),
        ("*DOW8*", 15.86, [7.93, 5.29]),
        ("SUR*", 7.61, []),
    ],
)
def test_the_pulsing_of_measured_files(data, pattern, nyquist, singles):
    (path,) = (data / "sweeps").glob(pattern)
    pulsing = pulsing_of(sweeps_of(open_sweeps(path))[0], 0.0)
    np.testing.assert_allclose(pulsing.nyquist, nyquist, rtol=0.002)
    np.testing.assert_allclose(pulsing.singles, singles, rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "engine", "tolerance"),
    [("T_PAZE*", "odim", 0), ("*.vol", "rainbow", 0), ("SUR*", "iris", 0), ("CDV*", "iris", 0.02)],
)
def test_xradars_no_echo_values_are_masked(data, pattern, engine, tolerance):
    (path,) = (data / "sweeps").glob(pattern)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sweep = xr.load_dataset(str(path), engine=engine, group="sweep_0")
    expected = int(open_sweeps(path)["sweep_0"]["VRADH"].count())
    (sweep,) = sweeps_of(as_volume(sweep))
    found = read_velocity(sweep, "VRADH", pulsing_of(sweep, 0.0).nyquist.max()).values
    assert np.isfinite(found).sum() == pytest.approx(expected, tolerance)
