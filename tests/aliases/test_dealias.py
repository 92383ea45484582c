"""`dealias` on synthetic sweeps whose velocities are known, and on measured ones."""

import json

import numpy as np
import pytest
from scipy.constants import speed_of_light

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning, compiling, dealias
from bayesrv.aliases.field import gates as field_gates
from bayesrv.aliases.field import wind as field_wind
from bayesrv.cli import main
from bayesrv.io.results import build_tree, open_result
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import sweeps_of
from tests.wind_fields import (
    fold,
    local_median,
    make_sweep,
    radial_wind,
    rankine,
    squall_line,
    storm_rhi,
)

AZIMUTH, RANGE = np.arange(0.0, 360, 2), 1000 + 500.0 * np.arange(100)


def noisy(velocity, sd=0.7, seed=0):
    return velocity + sd * np.random.default_rng(seed).standard_normal(velocity.shape)


def unfold(truth, nyquist, azimuth=AZIMUTH, elevation=1.0, ranges=RANGE, **options):
    """Which gates come back wrong, and their probabilities."""
    sweep = make_sweep(fold(truth, nyquist), azimuth, elevation, ranges)
    result = dealias(sweep, nyquist=nyquist, **options)["sweep_0"]
    found = result["VRADDH"].values
    np.testing.assert_array_equal(np.isnan(found), np.isnan(truth))
    assert np.nanmax(np.abs(fold(found - truth, nyquist))) < 1e-3
    return np.abs(found - truth) > 1, result["VRADDH_PROB"].values


@pytest.mark.parametrize("seed", range(4))
def test_any_wind_in_any_ray_order_is_unfolded(seed):
    rng = np.random.default_rng(seed)
    azimuth = rng.permutation(np.linspace(0, 360, rng.integers(170, 190), endpoint=False))
    truth = noisy(radial_wind(azimuth, 1.0, RANGE, rng.uniform(0, 45), rng.uniform(0, 360)))
    truth[rng.random(truth.shape) < 0.2] = np.nan
    wrong, probability = unfold(truth, rng.uniform(6, 15), azimuth)
    assert not wrong.any()
    assert np.nanmedian(probability) > 0.99


def test_the_wind_carries_the_fold_to_a_detached_echo():
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    detached = truth[25:35, 80:95].copy()
    truth[:, 40:] = np.nan
    truth[25:35, 80:95] = detached
    assert not unfold(truth, 8.0)[0].any()


def test_a_narrow_echo_is_doubtful_until_a_profile_or_another_sweep_speaks():
    rays, gates = slice(26, 34), slice(60, 90)
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))[rays, gates]
    place = (AZIMUTH[rays], 1.0, RANGE[gates])
    assert unfold(truth, 8.0, *place)[1].max() < 0.7

    wrong, probability = unfold(truth, 8.0, *place, wind=[[0, 21.7, 12.5], [2000, 29.1, 10.6]])
    assert not wrong.any()
    assert np.median(probability) > 0.8

    full = make_sweep(fold(noisy(radial_wind(AZIMUTH, 2.0, RANGE)), 12), AZIMUTH, 2.0, RANGE)
    sweeps = [
        make_sweep(fold(truth, 8), *place, nyquist_velocity=8),
        full.assign(nyquist_velocity=12),
    ]
    result = dealias(build_tree(sweeps))["sweep_0"]
    np.testing.assert_allclose(result["VRADDH"], truth, atol=1e-3)
    assert result["VRADDH_PROB"].median() > 0.95


def test_noise_is_never_sure_and_does_not_spoil_the_echo():
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    truth[:, 50:] = np.random.default_rng(1).uniform(-12, 12, (180, 50))
    wrong, probability = unfold(truth, 12.0)
    assert not wrong[:, :49].any()
    assert np.median(probability[:, 54:]) < 0.6
    assert np.mean(probability[:, 54:] > 0.99) < 0.005


def test_specks_of_clutter_stay_at_rest():
    rng = np.random.default_rng(0)
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    truth[:, :40] = np.nan
    truth[::4, 2:30:4] = 0.3 * rng.standard_normal((45, 7))
    assert unfold(truth, 8.0)[0][::4, 2:30:4].mean() < 0.05


def test_weather_that_folds_near_rest_among_clutter_is_not_sure():
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE, 15, shear=0))
    hole = truth[27:33, 8:14].copy()
    truth[:, :22] = noisy(np.zeros((180, 22)), 0.15)
    truth[:, 22:30] = np.nan
    truth[27:33, 8:14] = hole
    wrong, probability = unfold(truth, 8.0)
    # A gate that folds to within 1 m/s of zero cannot be told from the clutter.
    moving = np.abs(fold(truth, 8.0)) > 1
    assert moving[27:33, 8:14].sum() > 10
    assert probability[wrong & moving].max(initial=0) < 0.99
    assert np.nanmedian(probability[:, 30:]) > 0.99


@pytest.mark.parametrize("centre", [(90.0, 29000.0), (90.25, 29125.0)])
def test_a_tornado_keeps_its_couplet(centre):
    azimuth, ranges = np.arange(0, 360, 0.5), 20000 + 250.0 * np.arange(80)
    truth = noisy(rankine(azimuth, ranges, *centre)[0] + radial_wind(azimuth, 0.5, ranges, 10))
    wrong, probability = unfold(truth, 22.0, azimuth, 0.5, ranges)
    assert wrong.sum() <= 2
    assert probability[wrong].max(initial=0) < 0.99


def test_an_rhi():
    elevation, ranges = np.arange(1.0, 179), 200 + 100.0 * np.arange(100)
    truth = noisy(
        radial_wind(60.0, elevation, ranges, 15) - 4 * np.sin(np.radians(elevation))[:, None]
    )
    assert not unfold(truth, 8.0, 60.0, elevation, ranges)[0].any()


def test_an_rhi_through_a_storm_is_sure():
    elevation, ranges = np.arange(0.5, 60), 400.0 * np.arange(1, 128)
    truth = storm_rhi(elevation, ranges)
    wrong, probability = unfold(truth, 13.3, 60.0, elevation, ranges)
    assert not wrong.any()
    assert np.mean(probability[np.isfinite(truth)] >= 0.99) > 0.9


def test_speckle_that_crowds_at_the_nyquist_velocity_has_no_vote():
    rng = np.random.default_rng(0)
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE, 12))
    speckle = fold(8 + 0.3 * rng.standard_normal((180, 85)), 8)
    truth[:, 15:] = np.where(rng.random(speckle.shape) < 0.25, speckle, np.nan)
    wrong, probability = unfold(truth, 8.0)
    assert not wrong[:, :15].any()
    assert np.median(probability[:, :15]) > 0.99
    assert np.nanmax(probability[:, 18:]) < 0.99
    assert np.mean(wrong[:, 18:]) < 0.02


@pytest.mark.parametrize("outflow", [5.0, -7.5])
def test_a_flow_outward_or_inward_on_all_sides_is_not_sure(outflow):
    assert unfold(noisy(np.full((180, 100), outflow), 0.1), 8.0)[1].max() < 0.99


def test_the_air_behind_a_gust_front_is_right_or_doubtful():
    azimuth, ranges = np.arange(360.0), 250.0 * np.arange(2, 300)
    truth = squall_line(azimuth, ranges, seed=11)
    wrong, probability = unfold(truth, 8.0, azimuth, 0.8, ranges)
    assert wrong[probability >= 0.99].mean() < 0.003
    assert np.mean(probability[np.isfinite(truth)] >= 0.99) > 0.75


def test_rain_falls_on_a_vertical_beam():
    ranges = 200 + 50.0 * np.arange(100)
    truth = noisy(np.tile(np.interp(ranges, [2500, 3000], [-7.5, -1.2]), (90, 1)), 0.3)
    assert not unfold(truth, 5.0, np.arange(0.0, 360, 4), 90.0, ranges)[0].any()


def with_outliers(truth, singles, extended, rate=0.05):
    """`singles` is the Nyquist velocity of each ray."""
    rng = np.random.default_rng(3)
    turns = rng.choice([-1, 0, 1], truth.shape, p=[rate / 2, 1 - rate, rate / 2])
    return fold(truth + 2 * singles[:, None] * turns, extended)


@pytest.mark.parametrize(
    ("pattern", "header"),
    [
        ([12.0, 9.0], True),
        ([9.0, 12.0], True),
        ([9.0, 12.0] * 20 + [9.0], True),
        ([9.0], True),
        ([12.0, 9.0], False),
    ],
    ids=["even", "odd", "slipping", "staggered", "no header"],
)
def test_outliers_move_by_their_own_rays_alias(pattern, header):
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE, speed=42))
    measured = with_outliers(truth, np.resize(pattern, 180), 36.0)
    pulsing = {"prt": 1 / 960, "prt_ratio": 0.75, "frequency": speed_of_light / 0.05}
    given = pulsing if header else {"nyquist_velocity": 36.0}
    found = dealias(make_sweep(measured, AZIMUTH, 1.0, RANGE, **given))["sweep_0"]["VRADDH"].values
    assert np.mean(np.abs(found - truth) > 0.01) < 0.002


def test_outliers_are_corrected_around_a_couplet_that_stays():
    azimuth, ranges = np.arange(0, 360, 0.5), 20000 + 250.0 * np.arange(80)
    vortex, distance = rankine(azimuth, ranges, 90, 29000, peak=35, radius=1000)
    truth = noisy(vortex + radial_wind(azimuth, 0.5, ranges, 10))
    measured = with_outliers(truth, np.resize([12.0, 9.0], 720), 36.0, 0.03)
    sweep = make_sweep(measured, azimuth, 0.5, ranges, nyquist_velocity=36.0, prt_ratio=0.75)
    wrong = np.abs(dealias(sweep)["sweep_0"]["VRADDH"].values - truth) > 1
    assert wrong.mean() < 0.001
    assert wrong[distance < 1500].mean() < 0.05


@pytest.mark.parametrize("nyquist", [np.repeat([9.0, 13.0], 90), np.resize([12.0, 9.0], 180)])
def test_the_nyquist_velocity_may_change_from_ray_to_ray(nyquist):
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    header = {"nyquist_velocity": ("time", nyquist)}
    sweep = make_sweep(fold(truth, nyquist[:, None]), AZIMUTH, 1.0, RANGE, **header)
    assert np.mean(np.abs(dealias(sweep)["sweep_0"]["VRADDH"].values - truth) > 0.01) < 0.001


def test_fields_are_kept_and_sweeps_without_velocity_pass_through():
    truth = radial_wind(AZIMUTH, 1.0, RANGE)
    doppler = make_sweep(fold(truth, 10), AZIMUTH, 1.0, RANGE, nyquist_velocity=10.0)
    doppler["VRADDH"] = doppler["VRADH"] * 2
    unknown = make_sweep(0.2 * truth, AZIMUTH, 1.0, RANGE)
    tree = build_tree([doppler.rename_vars(VRADH="DBZH").drop_vars("VRADDH"), doppler, unknown])
    before = tree.copy(deep=True)
    with pytest.warns(BayesrvWarning, match=r"sweeps \[2\].*--nyquist"):
        first, second, third = sweeps_of(dealias(tree))
    assert tree.identical(before)
    assert first["VRADDH"].count() == third["VRADDH"].count() == 0
    np.testing.assert_array_equal(first["DBZH"], doppler["VRADH"])
    np.testing.assert_array_equal(second["VRADH"], doppler["VRADH"])
    np.testing.assert_array_equal(second["VRADDH_INPUT"], doppler["VRADDH"])
    np.testing.assert_allclose(second["VRADDH"], truth, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (3, 3)])
@pytest.mark.parametrize("value", [0.0, 2.0, np.nan])
def test_tiny_and_empty_sweeps(shape, value):
    sweep = make_sweep(np.full(shape, value), AZIMUTH[: shape[0]], 1.0, RANGE[: shape[1]])
    result = dealias(sweep, nyquist=20)["sweep_0"]
    np.testing.assert_array_equal(result["VRADDH"], sweep["VRADH"])
    np.testing.assert_array_equal(result["VRADDH_PROB"] > 0, np.isfinite(value))


def test_sweeps_of_other_sizes_compile_nothing():
    kernels = (
        field_gates.support,
        field_gates.settle,
        field_wind.fit_wind,
        field_wind.predict_wind,
    )
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    unfold(truth, 9.0)
    before = [len(compiling._slots[kernel.__wrapped__]) for kernel in kernels]
    unfold(truth[::2, :71], 14.0, AZIMUTH[::2], ranges=RANGE[:71])
    assert [len(compiling._slots[kernel.__wrapped__]) for kernel in kernels] == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nyquist": -3}, "Nyquist velocity must be"),
        ({"nyquist": float("nan")}, "Nyquist velocity must be"),
        ({"nyquist": 8, "field": "VEL"}, "no field VEL"),
        ({"nyquist": 8, "wind": [1, 2]}, "expected rows of altitude"),
        ({"nyquist": 8, "wind": "absent.txt"}, "absent.txt"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(BayesrvError, match=cause):
        dealias(make_sweep(np.ones((3, 3)), AZIMUTH[:3], 1.0, RANGE[:3]), **options)


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_the_command_then_screen_and_plot(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    truth = noisy(radial_wind(AZIMUTH, 1.0, RANGE))
    truth[:, 70:] = np.random.default_rng(1).uniform(-9, 9, (180, 30))
    bayesrv.save(build_tree([make_sweep(fold(truth, 9), AZIMUTH, 1.0, RANGE)]), "in.nc")
    (tmp_path / "wind.csv").write_text("altitude,u,v\n0, 21.7, 12.5\n2000, 29.1, 10.6  # top\n")
    options = ["--nyquist", "9", "--wind", "wind.csv"]
    assert main(["dealias", "in.nc", "-o", f"out{suffix}", *options]) == 0
    assert main(["dealias", "in.nc", "-o", "in.nc", "--overwrite", *options]) == 1
    assert main(["screen", f"out{suffix}", "-o", "kept.nc", "--min-prob", "0.99"]) == 0
    assert main(["plot", f"out{suffix}", "-o", "out.png"]) == 0
    assert json.loads(open_result(f"out{suffix}").attrs["bayesrv_options"])["nyquist"] == 9
    kept = open_result("kept.nc")["sweep_0"]["VRADDH"].values
    # The few gates over two SDs from their neighbours are outliers with over 1% probability.
    assert np.nanmax(np.abs(kept - truth)[:, :60]) < 1e-3 and np.isnan(kept[:, :60]).mean() < 0.03
    assert np.isnan(kept[:, 75:]).mean() > 0.98


@pytest.mark.slow
def test_a_measured_typhoon_folded_again(data):
    (path,) = (data / "sweeps").glob("Z__C_RJTD*")
    (sweep,) = sweeps_of(open_sweeps(path))
    truth = sweep["VEL"].values
    wrong, probability = unfold(
        truth, 13.3, *(sweep[x].values for x in ("azimuth", "elevation", "range"))
    )
    good = np.abs(truth - local_median(truth)) < 5
    assert wrong[good].mean() < 2e-4
    assert np.mean(probability[good] >= 0.99) > 0.95


@pytest.mark.slow
def test_measured_sea_clutter_among_speckle_keeps_its_fold(data):
    sweeps = sweeps_of(open_sweeps(data / "networks/dkste_pvol_20151010T0000Z.h5"))
    for sweep in sweeps_of(dealias([sweep.isel(range=slice(120)) for sweep in sweeps[:3]])):
        sea = sweep["VRADDH"].sel(azimuth=slice(60, 140), range=slice(0, 5000))
        assert 2 < sea.median() < 5


def test_measured_dual_prf_outliers(data):
    sweep = sweeps_of(open_sweeps(data / "sweeps/CDV180107_tornado.RAW"))[0]
    before, after = sweep["VRADH"].values, dealias(sweep)["sweep_0"]["VRADDH"].values
    jump = np.abs(before - local_median(before))
    assert np.sum(np.abs(after - local_median(after)) > 10) < 0.1 * np.sum(jump > 10)
    assert np.mean(np.abs(after - before)[jump < 5] > 1) < 0.005
