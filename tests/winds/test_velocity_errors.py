"""`VRADDH_SD` and `VRADDH_ECHO_PROB`, on simulated pulse-pair moments and on measured ones."""

import numpy as np
import pytest

import bayesrv
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.winds.correlation import error_correlations
from bayesrv.winds.pulse_pair import Moments, expected_sd
from tests.archived import archived, eddying_wind, pulse_pair, series
from tests.archived_cases import Z90, cover_by_kind, is_kept, kept_by_class, vortex_core
from tests.benchmarks import velocity_errors as benchmark
from tests.wind_fields import fold, make_sweep, radial_wind, rankine

AZIMUTH, RANGE = np.arange(0.0, 360, 2), 250.0 * np.arange(4, 124)


@pytest.mark.parametrize(("fields", "times"), [("all", 1), ("all", 4), ("velocity", 1)])
def test_the_sd_covers_narrow_wide_and_weak_echo(fields, times):
    for kind, share in cover_by_kind(fields, times, n_rays=360).items():
        assert 0.8 < share < 0.97, kind


@pytest.mark.parametrize(("snr", "width"), [(30, 2), (30, 5), (5, 2), (0, 4)])
def test_the_expected_sd_is_that_of_pulse_pair(snr, width):
    samples = series(snr, np.zeros((20, 100)), width, 25.0, 64, np.random.default_rng(0))
    grid, ones = Grid.of(AZIMUTH[:20], np.ones(20), RANGE[:100]), np.ones((20, 100), np.float32)
    expected = expected_sd(grid, Moments(width * ones, snr * ones, pulses=64), 25.0)
    assert pulse_pair(samples, 25.0)[1].std() == pytest.approx(expected.mean(), rel=0.2)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shared", [1, 2, 4])
def test_shared_samples_are_told_from_eddies(shared, axis):
    rng = np.random.default_rng(shared)
    white = rng.standard_normal((AZIMUTH.size, RANGE.size))
    errors = sum(np.roll(white, k, axis) for k in range(shared)) / shared**0.5
    values = eddying_wind(AZIMUTH, 0.5, RANGE, rng) + errors
    found = error_correlations(Grid.of(AZIMUTH, 0 * AZIMUTH, RANGE), values)
    assert found[axis].next == pytest.approx(1 - 1 / shared, abs=0.08)
    assert found[1 - axis].next < 0.1


def sd_of(velocity, nyquist=40, **variables):
    sweep = make_sweep(fold(velocity, nyquist), AZIMUTH, 0.5, RANGE, **variables)
    return bayesrv.dealias(sweep, nyquist=nyquist)["sweep_0"]["VRADDH_SD"].values


def test_shear_is_not_noise():
    waves = 10 * np.sin(RANGE / 500) + 5 * np.cos(np.radians(10 * AZIMUTH))[:, None]
    noise = 0.4 * np.random.default_rng(0).standard_normal(waves.shape)
    assert np.quantile(sd_of(waves + noise), [0.05, 0.95]) == pytest.approx(0.4, rel=0.15)


def test_the_sd_is_no_less_than_the_rounding():
    assert sd_of(np.round(radial_wind(AZIMUTH, 0.5, RANGE) / 2) * 2).min() >= 0.999 * 2 / 12**0.5


def test_a_stated_sd_gives_each_gate_its_own():
    rng = np.random.default_rng(0)
    stated = rng.choice([0.3, 1.2], (AZIMUTH.size, RANGE.size))
    velocity = radial_wind(AZIMUTH, 0.5, RANGE) + stated * rng.standard_normal(stated.shape)
    found = sd_of(velocity, VRADH_SD=(("time", "range"), stated))
    assert np.quantile(found / stated, [0.1, 0.9]) == pytest.approx(1, abs=0.2)


def test_a_field_that_says_nothing_of_the_errors_does_no_harm():
    rng = np.random.default_rng(0)
    velocity = radial_wind(AZIMUTH, 0.5, RANGE) + rng.standard_normal((AZIMUTH.size, RANGE.size))
    found = sd_of(velocity, SNRH=(("time", "range"), 40 * np.sin(RANGE / 3000) + 0 * velocity))
    assert np.quantile(found, [0.05, 0.95]) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("fields", ["all", "velocity"])
def test_a_default_screen_keeps_weather_and_drops_noise_and_clutter(fields):
    kept = kept_by_class(15.0, fields, n_rays=360)
    assert kept["weather"] > 0.9 and kept["zero isodop"] > 0.8
    assert kept["noise"] < 0.01 and kept["lone clutter"] < 0.05 and kept["patches"] < 0.1


def test_a_clean_zero_isodop_stays_and_clutter_alone_goes():
    rng = np.random.default_rng(0)
    wind = eddying_wind(AZIMUTH, 0.5, RANGE, rng, speed=8, strength=1)
    kept = is_kept(bayesrv.dealias(archived(20, wind, 2.0, AZIMUTH, RANGE, rng)))
    assert kept[np.abs(wind) < 1].mean() > 0.95
    ground = archived(40, 0 * wind, 0.25, AZIMUTH, RANGE, rng)
    assert is_kept(bayesrv.dealias(ground)).mean() < 0.01


@pytest.mark.parametrize(("radius", "peak"), [(1000, 30), (1000, 60), (2000, 45)])
def test_a_resolved_vortex_survives_the_screen(radius, peak):
    kept, wrong = vortex_core(radius, peak, seed=0)
    assert kept.mean() > 0.8 and not wrong.any()


def test_a_core_that_the_gates_do_not_resolve_is_the_airs_but_not_sure():
    azimuth, ranges = np.arange(0, 360, 0.5), 20000 + 250.0 * np.arange(72)
    truth, distance = rankine(azimuth, ranges, 90.2, 29050, peak=80, radius=250)
    sweep = archived(25, truth + 5, 2.0, azimuth, ranges, np.random.default_rng(0))
    result = bayesrv.dealias(sweep)
    wrong = np.abs(result["sweep_0"]["VRADDH"].values - truth - 5) > 25
    assert not is_kept(result)[wrong].any()
    assert np.median(result["sweep_0"]["VRADDH_ECHO_PROB"].values[distance < 500]) > 0.95


def test_the_limit_on_a_velocitys_sd_holds_for_the_unfolded_one():
    rng = np.random.default_rng(0)
    wind = radial_wind(AZIMUTH, 0.5, RANGE)
    result = bayesrv.dealias(
        archived(np.where(RANGE < 15e3, 30, 0), wind, 1.0, AZIMUTH, RANGE, rng)
    )
    for name in ("VRADH", "VRADDH"):
        kept = bayesrv.screen(result, max_sd={name: 0.8})["sweep_0"]
        assert kept["VRADDH"][:, :50].notnull().mean() > 0.95
        assert kept["VRADDH_SD"][:, 60:].notnull().mean() < 0.1


def test_hidden_gates_of_measured_rain_are_predicted_within_their_errors(data):
    scores = benchmark.hidden_scores(data / "sweeps/SUR210819000227.RAWKPJV")[0]
    assert 0.8 < np.mean(scores < Z90) < 0.98


@pytest.mark.slow
def test_few_kept_gates_of_a_measured_low_sweep_stand_out(data):
    total, _, _, kept, far = benchmark.far_from_median(
        benchmark.dealiased(data / "sweeps/scan_with_arrays.h5")
    )
    assert kept > 0.8 * total and far < 0.003 * kept
