"""`dealias` on headers that are wrong or silent, on other units, and on other kinds of source."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.constants import speed_of_light

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning, dealias
from bayesrv.aliases.interval import interval_of
from bayesrv.cli import main
from bayesrv.io.results import build_tree, open_result
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.pipeline.unfolding.scans import scans_of
from tests import scenes
from tests.spectra_zoo import TDWR, noise, peak
from tests.sweep_files import altered
from tests.wind_fields import fold, make_sweep, radial_wind

AZIMUTH, RANGE = np.arange(1.5, 360, 3), 1250 + 500.0 * np.arange(50)
NOISE = 0.7 * np.random.default_rng(0).standard_normal((120, 50))
WIND = radial_wind(AZIMUTH, 1.0, RANGE) + NOISE


def sweep_of(velocity, elevation=1.0, attrs=None, **header):
    sweep = make_sweep(velocity, AZIMUTH, elevation, RANGE, **header)
    sweep["VRADH"].attrs.update(attrs or {})
    return sweep


def assert_wind(tree, truth=WIND, number=0, atol=0.2):
    np.testing.assert_allclose(tree[f"sweep_{number}"]["VRADDH"], truth, atol=atol)


def write_odim(path, velocity, low, high, how=None, elevation=1.0, latitude=50.0):
    """An 8-bit scan whose codes 1 to 254 run from `low` to `high`."""
    gain = (high - low) / 253
    groups = {
        "what": {"object": "SCAN", "date": "20240501", "time": "120000"},
        "where": {"lat": latitude, "lon": 5.0, "height": 100.0},
        "how": how or {},
        "dataset1/where": {"elangle": elevation, "nbins": 50, "nrays": 120, "rscale": 500.0},
        "dataset1/data1/what": {"quantity": "VRAD", "gain": gain, "offset": low - gain},
    }
    groups["dataset1/data1/what"] |= {"nodata": 255, "undetect": 0}
    with h5py.File(path, "w") as file:
        file["dataset1/data1/data"] = np.round((velocity - low) / gain + 1).astype(np.uint8)
        for name, attrs in groups.items():
            file.require_group(name).attrs.update(attrs)
    return path


@pytest.mark.parametrize(("true", "stated"), [(15, 11), (13, 26), (9, 10), (12, None)])
def test_the_folds_overrule_the_header(true, stated):
    header = {"nyquist_velocity": stated} if stated else {}
    with pytest.warns(BayesrvWarning, match=rf"the data fold at {true}\.0 m/s"):
        result = dealias(sweep_of(fold(WIND, true), **header))
    assert_wind(result)
    np.testing.assert_allclose(result["sweep_0"]["nyquist_velocity"], true, atol=0.05)


def test_a_sweep_without_folds_follows_one_that_has_them():
    sweeps = [sweep_of(fold(x, 13), nyquist_velocity=26.0) for x in (WIND, 0.3 * WIND)]
    with pytest.warns(BayesrvWarning, match=r"sweeps \[0, 1\].*fold at 13\.0"):
        assert_wind(dealias(sweeps), 0.3 * WIND, 1)


def test_the_users_nyquist_stands_but_is_questioned():
    with pytest.warns(BayesrvWarning, match=r"fold at 13\.0 m/s, but 26\.0"):
        result = dealias(sweep_of(fold(WIND, 13)), nyquist=26)
    assert (result["sweep_0"]["nyquist_velocity"] == 26).all()


@pytest.mark.parametrize("seed", range(20))
def test_winds_and_shear_lines_that_have_not_folded_prove_nothing(seed):
    rng = np.random.default_rng(seed)
    wind = radial_wind(AZIMUTH, 1.0, RANGE, rng.uniform(0, 30), rng.uniform(0, 360), 0)
    wind += rng.uniform(0, 20) * np.sign(RANGE - 9000) + rng.uniform(0.2, 3) * NOISE
    assert not interval_of(np.round(2 * wind) / 2).filled


def test_noise_shows_the_interval_but_no_folds():
    found = interval_of(np.random.default_rng(0).uniform(-9, 9, WIND.shape))
    assert found.filled and not found.folded
    assert found.half_span == pytest.approx(9, abs=0.02)


def test_velocities_that_were_unfolded_before_stay_or_are_mended():
    with pytest.warns(BayesrvWarning, match="without folding"):
        assert_wind(dealias(sweep_of(WIND, nyquist_velocity=10.0)))
    spoiled = WIND.copy()
    spoiled[10:20, 10:30] -= 20
    assert_wind(dealias(sweep_of(spoiled, nyquist_velocity=10.0)))


@pytest.mark.parametrize(
    ("velocity", "limits", "how", "note"),
    [
        (WIND, (-53.3, 53.3), {"highprf": 500, "wavelength": 5.3}, "6.6 m/s.*packing, 53.3"),
        (fold(WIND, 12), (-12, 12), {}, r"the packing, (11.9|12.0)"),
        (fold(WIND, 12), (-63.5, 63.5), {}, r"fold at (11\.9|12\.[01])"),
        (WIND, (WIND.min(), WIND.max()), {}, "packing|span"),
    ],
)
def test_the_packing_speaks_for_the_header(tmp_path, velocity, limits, how, note):
    with pytest.warns(BayesrvWarning, match=note):
        assert_wind(dealias(write_odim(tmp_path / "a.h5", velocity, *limits, how)), atol=0.5)


def test_what_the_data_leave_open_is_asked_for(tmp_path):
    fraction = write_odim(tmp_path / "b.h5", fold(WIND, 12) / 12, -1, 1)
    for source in (sweep_of(WIND), write_odim(tmp_path / "a.h5", WIND, -63.5, 63.5), fraction):
        with pytest.raises(BayesrvError, match="--nyquist"):
            dealias(source)


@pytest.mark.parametrize("header", [{"prt": 1 / 2880}, {"prt": 1 / 1440, "prt_ratio": 2 / 3}])
def test_the_jumps_overrule_the_prfs(header):
    turns = np.random.default_rng(0).choice([-1, 0, 1], WIND.shape, p=[0.025, 0.95, 0.025])
    measured = fold(WIND + 2 * np.resize([12.0, 9.0], 120)[:, None] * turns, 36)
    with pytest.warns(BayesrvWarning, match="ratio 4:3"):
        result = dealias(sweep_of(measured, frequency=speed_of_light / 0.05, **header))
    assert np.mean(np.abs(result["sweep_0"]["VRADDH"].values - WIND) > 0.1) < 0.002


@pytest.mark.parametrize(
    ("factor", "attrs"),
    [
        (100, {"units": "cm/s"}),
        (3.6, {"units": "km h-1"}),
        (1 / 0.514444, {"units": "knots"}),
        (-1, {"standard_name": "radial_velocity_of_scatterers_toward_instrument"}),
        (-1, {"positive": "down"}),
        (-1, {"comment": "Motion toward the radar is positive"}),
        (-1, {"long_name": "velocity (negative away from the radar)"}),
        (1, {"comment": "Positive values are away from the radar, negative toward it"}),
        (1, {"scale_factor": 0.01, "units": "meters_per_second"}),
    ],
)
def test_units_and_signs_are_honoured_and_the_field_is_kept(factor, attrs):
    sweep = sweep_of(factor * fold(WIND, 10), attrs=attrs, nyquist_velocity=10.0)
    result = dealias(sweep)
    assert_wind(result)
    np.testing.assert_array_equal(result["sweep_0"]["VRADH"], sweep["VRADH"])
    assert result["sweep_0"]["VRADH"].attrs == attrs


def test_fractions_come_back_in_metres_a_second_but_their_file_keeps_them(tmp_path):
    path = write_odim(tmp_path / "in.h5", fold(WIND, 12) / 12, -1, 1, {"NI": 12.0})
    result = dealias(path)
    for name in ("out.nc", "out.h5"):
        bayesrv.save(bayesrv.screen(result), tmp_path / name)
    for tree in (result, open_result(tmp_path / "out.nc"), dealias(result)):
        np.testing.assert_allclose(tree["sweep_0"]["VRAD"], fold(WIND, 12), atol=0.05)
    assert altered(path, tmp_path / "out.h5") == []
    result["sweep_0"]["VRAD"].values[0] = 5
    bayesrv.save(result, tmp_path / "edited.h5")
    edited = open_result(tmp_path / "edited.h5")
    np.testing.assert_array_equal(edited["sweep_0"]["VRAD"], result["sweep_0"]["VRAD"])


def test_the_measured_field_loses_its_fill_values_and_each_ray_gets_its_nyquist_velocity():
    measured = np.where(RANGE < 15000, fold(WIND, 10), np.nan)
    result = dealias(sweep_of(np.nan_to_num(measured, nan=-327.68), nyquist_velocity=10.0))
    np.testing.assert_array_equal(result["sweep_0"]["VRADH"], measured)
    assert result["sweep_0"]["nyquist_velocity"].values.tolist() == [10.0] * 120


@pytest.mark.parametrize(("factor", "attrs"), [(3.6, {"units": "kph"}), (-1, {"positive": "down"})])
def test_odim_is_written_in_metres_a_second_away(tmp_path, factor, attrs):
    sweep = sweep_of(factor * fold(WIND, 10), attrs=attrs, nyquist_velocity=10.0)
    bayesrv.save(dealias(sweep), tmp_path / "out.h5")
    found = open_result(tmp_path / "out.h5")["sweep_0"]["VRADH"]
    np.testing.assert_allclose(found, fold(WIND, 10), atol=1e-4)


def test_a_field_that_is_still_packed():
    raw = np.round(fold(WIND, 10) / 0.08 + 128).astype(np.uint8)
    raw[:, 40:] = 0
    attrs = {"scale_factor": 0.08, "add_offset": -10.24, "_FillValue": 0}
    result = dealias(sweep_of(raw, attrs=attrs, nyquist_velocity=10.0))
    assert_wind(result, np.where(raw > 0, WIND, np.nan))
    for unexplained in (raw, 100 * fold(WIND, 10)):
        with pytest.raises(BayesrvError, match="cannot be m/s"):
            dealias(sweep_of(unexplained, nyquist_velocity=10.0))


def test_one_volume_in_several_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    paths = [write_odim(f"in/{i}.h5", fold(WIND, 12), -12, 12, {"NI": 12.0}, i) for i in (1, 2)]
    assert_wind(dealias(paths), number=1)
    assert main(["dealias", "--volume", "in", "-o", "out.nc"]) == 0
    assert_wind(open_result("out.nc"), number=1)
    assert main(["dealias", "--volume", *paths, "-o", paths[1], "--overwrite"]) == 1
    far = write_odim("far.h5", WIND, -48, 48, latitude=55.0)
    with pytest.raises(BayesrvError, match=r"far\.h5: is from another site"):
        dealias([paths[0], far])


def test_the_input_file_is_kept_under_a_wrong_header(tmp_path):
    path = write_odim(tmp_path / "in.h5", fold(WIND, 13), -13, 13, {"NI": 26.0})
    with pytest.warns(BayesrvWarning):
        bayesrv.save(dealias(path), tmp_path / "out.h5")
    with h5py.File(path) as before, h5py.File(tmp_path / "out.h5") as after:
        assert after["how"].attrs["NI"] == 26
        np.testing.assert_array_equal(after["dataset1/data1/data"], before["dataset1/data1/data"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["velocity", "velocity_horizontal"])
def test_a_pyart_radar(name):
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(50, 120, 1)
    radar.azimuth["data"], radar.range["data"] = AZIMUTH, RANGE
    radar.add_field(name, {"data": np.ma.masked_where(NOISE > 1, fold(WIND, 10))})
    radar.instrument_parameters = {"nyquist_velocity": {"data": np.full(120, 10.0)}}
    assert_wind(dealias(radar), np.where(NOISE > 1, np.nan, WIND))


def xradar_style(elevation=1.0):
    sweep = sweep_of(fold(WIND, 10), elevation, nyquist_velocity=("time", np.full(120, 10.0)))
    return sweeps_of(build_tree([sweep.assign(prt_mode="fixed", prt=1e-3)]))[0]


def test_a_sweep_that_was_masked_as_a_whole():
    sweep = xradar_style()
    kept = sweep["VRADH"].copy(data=NOISE < 1)
    assert_wind(dealias(sweep.where(kept)), np.where(kept, WIND, np.nan))


@pytest.mark.parametrize("dim", ["sweep", "azimuth"])
def test_sweeps_that_xarray_has_concatenated(tmp_path, dim):
    for i in (1, 2):
        xradar_style(i).to_netcdf(tmp_path / f"{i}.nc")
    options = {"combine": "nested", "data_vars": "all", "coords": "different", "compat": "equals"}
    with xr.open_mfdataset(sorted(tmp_path.iterdir()), concat_dim=dim, **options) as table:
        found = [sweep["VRADDH"].values for sweep in sweeps_of(dealias(table))]
    np.testing.assert_allclose(np.concatenate(found), np.tile(WIND, (2, 1)), atol=1e-3)


def test_a_result_of_invert():
    # The schedule and options of the tests of moments, whose compiled code this then shares.
    rng = np.random.default_rng(0)
    iq = scenes.echoes(rng, TDWR, peak(0, 4), np.full(100, 20), 12.0) + noise(rng, (100, 64))
    inverted = bayesrv.invert(scenes.single_gates(iq, TDWR), spatial=False)
    assert inverted["sweep_0"]["VRADH"].count() == 100
    assert_wind(dealias(inverted), inverted["sweep_0"]["VRADH"].values)


def test_tilts_that_are_declared_as_one_sweep():
    tilts = np.repeat([0.5, 4.0, 10.0], 120)
    truth = radial_wind(np.tile(AZIMUTH, 3), tilts, RANGE, 12, shear=6) + np.tile(NOISE, (3, 1))
    sweep = make_sweep(fold(truth, 10), np.tile(AZIMUTH, 3), tilts, RANGE, nyquist_velocity=10.0)
    assert_wind(dealias(sweep), truth)


@pytest.mark.parametrize(
    ("azimuth", "elevation", "sizes"),
    [
        (AZIMUTH, 1 + 0.3 * np.sin(np.radians(AZIMUTH)), [120]),
        (AZIMUTH, np.where(NOISE[:, 0] > 0, 0.48, 0.57), [120]),
        (np.repeat(AZIMUTH, 2), np.tile([0.5, 0.7], 120), [120, 120]),
        (np.repeat([10.0, 100], 60), np.tile(np.arange(60.0), 2), [60, 60]),
        (np.r_[0:20:4, np.full(60, 30)], np.r_[np.zeros(5), 0:60], [5, 60]),
        (np.repeat([30.0, 210], 90), np.r_[0:90, 90:0:-1], [180]),
        (AZIMUTH, 90.0, [120]),
    ],
    ids=["tilted", "jitter", "interleaved", "two planes", "swinging", "over the top", "vertical"],
)
def test_rays_are_regrouped_by_where_they_point(azimuth, elevation, sizes):
    sweep = make_sweep(np.zeros((len(azimuth), 50)), azimuth, elevation, RANGE)
    assert sorted(scan.ray.size for scan in scans_of(build_tree([sweep]))[0]) == sizes


def test_a_vertical_beam_as_a_plain_table_or_as_one_sweep_a_ray(tmp_path):
    ranges = 100 + 150.0 * np.arange(50)
    truth = np.interp(ranges, [2000, 3000], [-7, -1]) + 0.3 * NOISE[:24]
    sweep = make_sweep(fold(truth, 6), 0.0, 90.0, ranges)
    table = sweep.drop_vars(["azimuth", "elevation"]).assign_attrs(nyquist_velocity="6.0 m/s")
    table.to_netcdf(tmp_path / "cloud.nc")
    rays = build_tree([sweep.isel(time=[i]).assign(nyquist_velocity=6.0) for i in range(24)])
    for source in (table, tmp_path / "cloud.nc", rays):
        sweeps = sweeps_of(dealias(source))
        found, sure = (np.concatenate([s[k] for s in sweeps]) for k in ("VRADDH", "VRADDH_PROB"))
        np.testing.assert_allclose(found, truth, atol=1e-3)
        assert np.mean(sure >= 0.99) > 0.9
    assert len(sweeps) == 24
