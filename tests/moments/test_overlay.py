"""Overlaid echoes, through `invert` and against the joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest

import bayesrv
from bayesrv import Schedule, Status, simulate
from bayesrv.moments.overlay.run import _whitening
from tests import scenes
from tests.benchmarks import cuts, hazards
from tests.spectra_zoo import TDWR, WAVELENGTH, peak

UNIT = 647e-6 / 8
RANGE_UNIT = scenes.C * UNIT / 2
BLOCKS = Schedule.multi_pri(UNIT * np.array([8, 9, 10, 11]), 16, wavelength=WAVELENGTH)
UNIFORM = Schedule.uniform(10 * UNIT, 64, wavelength=WAVELENGTH)


def scene(schedule, snr, coded, n_rays=8):
    """A Dataset with 2 m/s echoes of these SNRs by range, and their velocities."""
    rng = np.random.default_rng(0)
    velocity = rng.uniform(-14, 14, (n_rays, len(snr)))
    returns = scenes.echoes(rng, schedule, peak(0, 2), np.array(snr, float), velocity)
    return scenes.overlaid(rng, schedule, UNIT, returns, coded), velocity


def invert(data, n_ranges=None, **options):
    reach = n_ranges and n_ranges * RANGE_UNIT
    return bayesrv.invert(data, max_range=reach, spatial=False, **options)["sweep_0"].to_dataset()


def assert_recovered(sweep, velocity, snr, ranges):
    error = np.abs(sweep["VRADH"].values[:, ranges] - velocity[:, ranges])
    assert np.mean(error < 2) > 0.93
    assert np.mean(error < 1.645 * sweep["VRADH_SD"].values[:, ranges]) > 0.72
    assert np.nanmean(sweep["SNRH"].values[:, ranges] - np.array(snr)[ranges]) == pytest.approx(
        0, abs=1
    )


@pytest.mark.parametrize("coded", [True, False])
def test_a_long_far_patch_and_the_weak_echo_under_it_are_both_recovered(coded):
    snr = [18] * 7 + [np.nan] * 4 + [38] * 4
    data, velocity = scene(BLOCKS, snr, coded)
    sweep = invert(data, len(snr))
    assert_recovered(sweep, velocity, snr, np.arange(7))
    assert_recovered(sweep, velocity, snr, np.arange(11, 15))
    assert (sweep["STATUS"].values[:, 3] & Status.OVERLAID).all()


@pytest.mark.parametrize(("coded", "n_far"), [(True, 4), (False, 1)])
def test_echo_from_past_the_last_gate_is_cancelled_unasked(coded, n_far):
    snr = [18] * 7 + [np.nan] * 4 + [38] * n_far
    data, velocity = scene(BLOCKS, snr, coded)
    sweep = invert(data)
    assert sweep.sizes["range"] == 10
    assert_recovered(sweep, velocity, snr, np.arange(7))


@pytest.mark.slow
def test_a_phase_code_separates_the_trips_of_a_uniform_prt():
    snr = [40, 40, 20, 20] + [np.nan] * 6 + [20, 20, 40, 40]
    data, velocity = scene(UNIFORM, snr, True)
    assert_recovered(invert(data, len(snr)), velocity, snr, np.r_[:4, 10:14])


@pytest.mark.parametrize("far", [7, 30])
def test_a_coded_second_trip_leaves_no_ghost_in_an_empty_first(far):
    snr = [np.nan] * 10 + [far] * 6
    data, velocity = scene(UNIFORM, snr, True)
    sweep = invert(data, len(snr))
    assert np.mean(sweep["VRADH_PROB"].values[:, :6] > 0.95) < 0.05
    assert np.mean(np.abs(sweep["VRADH"].values - velocity)[:, 10:] < 2) > 0.93


def test_without_a_code_the_trips_of_a_uniform_prt_share_the_doubt_until_a_profile_tells():
    snr = [np.nan] * 10 + [25, 25]
    data, velocity = scene(UNIFORM, snr, False)
    sweep = invert(data, 12)
    assert sweep["VRADH_PROB"].values[:, [0, 10]] == pytest.approx(0.5, abs=0.05)
    assert (sweep["STATUS"].values[:, [0, 10]] & Status.UNDETERMINED).all()
    informed = invert(data, 12, profile=snr)
    assert_recovered(informed, velocity, snr, np.arange(10, 12))
    assert not (informed["VRADH_PROB"].values[:, :2] > 0.9).any()


def test_a_profile_that_ends_short_leaves_the_doubt_between_trips():
    data, _ = scene(UNIFORM, [np.nan] * 10 + [25, 25], False)
    sweep = invert(data, 12, profile=[np.nan] * 10)
    assert sweep["VRADH_PROB"].values[:, [0, 10]] == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_the_sz_code_separates_the_trips_of_a_uniform_prt():
    snr = np.array([40, 40, 20, 20] + [np.nan] * 6 + [20, 20, 40, 40])
    velocity = np.random.default_rng(0).uniform(-14, 14, (8, snr.size))
    options = {"ranges": RANGE_UNIT * np.arange(1, 15), "azimuth": np.arange(8), "phase_code": "sz"}
    data = simulate.sweep(UNIFORM, simulate.Echo(snr, velocity, 2), **options)
    sweep, echo = invert(data, snr.size), np.isfinite(snr)
    assert np.mean(np.abs(sweep["VRADH"].values - velocity)[:, echo] < 2) > 0.93
    for name, truth in (("VRADH", velocity), ("SNRH", snr)):
        covered = np.abs(sweep[name].values - truth) < 1.645 * sweep[f"{name}_SD"].values
        assert covered[:, echo].mean() > 0.78


@pytest.mark.slow
def test_clutter_overlay_part_gates_and_earlier_rays_together():
    ranges = 5e3 * np.arange(1, 37)
    near, far = (np.abs(ranges - middle) < half for middle, half in ((30e3, 22e3), (143e3, 16e3)))
    echoes = [
        simulate.Echo(np.where(near, 20, np.nan), -21, 2),
        simulate.Echo(np.where(near, 55, np.nan), 0, 0.25),
        simulate.Echo(np.where(far, 28, np.nan), 26, 2),
    ]
    options = {"azimuth": np.arange(4), "n_gates": 18, "phase_code": "random"}
    recording = simulate.sweep(TDWR, echoes, ranges=ranges, **options)
    sweep = bayesrv.invert(recording, max_range=180e3, spatial=False)["sweep_0"].to_dataset()
    for where, truth in ((near, -21), (far, 26)):
        error = np.abs(sweep["VRADH"].values[:, where] - truth)
        assert np.mean(error < 3) > 0.85
        assert np.mean(error < 3 * sweep["VRADH_SD"].values[:, where]) > 0.85
    assert np.mean(sweep["CLUTTER_PROB"].values[:, near]) > 0.9


def test_weather_under_clutter_and_a_stronger_far_storm_is_found():
    km = np.arange(1.0, 181)
    snr, velocity = np.select([km <= 90, abs(km - 140) < 25], [20, 35], np.nan), 22 - km / 4
    ground = simulate.Echo(np.where(km < 20, 65 - km, np.nan), 0, 0.25)
    options = {"ranges": 1e3 * km, "azimuth": [0, 1], "n_gates": 90, "phase_code": "random"}
    recording = simulate.sweep(TDWR, [simulate.Echo(snr, velocity, 2.0), ground], **options)
    sweep = bayesrv.invert(recording, max_range=180e3, spatial=False)["sweep_0"]
    wrong = ~(abs(sweep["VRADH"].values - velocity) < 5)[:, :20]
    assert wrong.mean() < 0.1
    assert not (sweep["VRADH_PROB"].values[:, :20][wrong] > 0.95).any()


def test_a_split_cut_takes_its_long_sweep_as_the_profile_of_its_short_one():
    snr = np.array([np.nan] * 10 + [25] * 4)
    options = {"ranges": RANGE_UNIT * np.arange(1, 20), "azimuth": np.arange(4)}
    echo = simulate.Echo(np.pad(snr, (0, 5), constant_values=np.nan), 5.0, 2)
    long = Schedule.uniform(20 * UNIT, 64, wavelength=WAVELENGTH)
    parts = [simulate.sweep(schedule, echo, **options) for schedule in (long, UNIFORM)]
    iq = np.full((8, 64, 19), np.nan, np.complex64)
    iq[:4], iq[4:, :, :9] = parts[0].iq, parts[1].iq
    times = np.concatenate([parts[0].pulse_time, parts[1].pulse_time + 1])
    twice = {n: np.tile(getattr(parts[0], n), 2) for n in ("azimuth", "elevation", "noise_power")}
    whole = {"iq": iq, "pulse_time": times, "tx_phase": 0 * times, "sweep": np.repeat([0, 1], 4)}
    result = bayesrv.invert(replace(parts[0], **twice, **whole), spatial=False)
    sure = result["sweep_1"]["VRADH_PROB"].values > 0.95
    assert sure[:, 10:14].all() and not sure[:, :10].any()
    assert result["sweep_1"]["VRADH"].values[:, 10:14] == pytest.approx(5, abs=2)


@pytest.mark.slow
def test_a_running_radar_leaves_no_ghosts():
    for name, share in hazards.running(n_rays=8).items():
        assert share < 0.05 if "empty" in name else share > 0.95, name


@pytest.mark.slow
def test_the_weak_trip_of_sz_survives_35_db_under():
    figures = cuts.weak_trip(35, n_rays=8)
    assert figures["off by 4 m/s"] < 0.08
    assert figures["power covered"] > 0.75


@pytest.mark.slow
def test_a_batch_cut_does_not_exchange_its_trips_with_certainty():
    figures = cuts.batch(n_rays=40)
    assert figures["empty ranges with a sure velocity"] < 0.005
    assert figures["filled: sure and off by 3 m/s"] < 0.02
    assert figures["filled: sure and right"] > 0.75


@pytest.mark.slow
def test_a_filled_smprf_ray_is_separated_by_one_variance_a_range():
    rng = np.random.default_rng(2)
    snr, velocity = rng.uniform(15, 30, (8, 20)), rng.uniform(-50, 50, (8, 20))
    returns = scenes.echoes(rng, scenes.SMPRF, peak(0, 1.5), snr, velocity)
    data = scenes.overlaid(rng, scenes.SMPRF, 150e-6, returns, True)
    sweep = bayesrv.invert(data, max_range=450e3, max_velocity=50, spatial=False)["sweep_0"]
    error = np.abs(sweep["VRADH"].values - velocity)
    assert np.mean(error < 3) > 0.88
    assert np.mean(error < 1.645 * sweep["VRADH_SD"].values) > 0.76


def test_only_a_code_without_a_pattern_whitens_the_other_trips():
    index = np.arange(64)
    random = np.random.default_rng(0).uniform(0, 2 * np.pi, 64)
    phases = np.stack([random, 0 * random, -np.pi / 8 * np.cumsum(index**2)])
    assert list(_whitening(phases, 2)) == [True, False, False]


def test_ranges_that_run_out_of_rounds_say_so(monkeypatch):
    snr = [18] * 7 + [np.nan] * 4 + [38] * 4
    data, _ = scene(BLOCKS, snr, True)

    def unsettled():
        status = invert(data, len(snr))["STATUS"].values[:, np.isfinite(snr)]
        return np.mean(status & Status.NOT_CONVERGED > 0)

    assert unsettled() < 0.03
    monkeypatch.setattr("bayesrv.moments.overlay.joint._MOST_ROUNDS", 2)
    assert unsettled() > 0.1


@pytest.mark.slow
def test_a_far_echo_too_wide_for_the_matched_filter_is_not_kept_as_a_near_one():
    """At X band, 4 m/s leaves little coherence in the 32 pulses of one PRT."""
    schedule = Schedule.multi_pri([500e-6, 667e-6], 32, wavelength=0.032)
    km = 0.5 * np.arange(1, 361)
    snr = np.where(km <= 70, 5, 38 - 3.5 * ((km - 140) / 6) ** 2)
    options = {"azimuth": np.arange(4), "n_gates": 140, "phase_code": "random"}
    echo = simulate.Echo(np.where(snr > 0, snr, np.nan), np.where(km <= 70, 9, -28), 4)
    recording = simulate.sweep(schedule, echo, ranges=1e3 * km, **options)
    sweep = bayesrv.screen(bayesrv.invert(recording, max_velocity=45))["sweep_0"]
    excess = sweep["SNRH"].values - 5
    assert np.isfinite(excess).mean() > 0.8
    assert np.mean(excess > 4 * sweep["SNRH_SD"].values) < 0.005


@pytest.mark.slow
def test_an_echo_30_db_under_another_on_a_stagger_is_not_sure_of_a_wrong_alias():
    rng = np.random.default_rng(1)
    snr = np.r_[[20] * 16, [np.nan] * 18, [50] * 16]
    velocity = rng.uniform(-45, 45, (30, 50))
    returns = scenes.echoes(rng, scenes.STAGGER, peak(0, 4), snr, velocity)
    sweep = invert(scenes.overlaid(rng, scenes.STAGGER, 501e-6 / 17, returns, False))
    wrong = ~(abs(sweep["VRADH"].values - velocity) < 5)[:, :16]
    assert wrong.mean() < 0.045
    assert np.sum(sweep["VRADH_PROB"].values[:, :16][wrong] > 0.95) <= 2
