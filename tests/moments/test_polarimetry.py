"""Two channels through `invert`, against another simulator and the conventional estimators."""

import json

import numpy as np
import pytest

import bayesrv
from bayesrv import BayesrvWarning, simulate
from bayesrv.radar.echo import fold
from tests import scenes
from tests.benchmarks.error_correlations import inverted, measured, over_predicted
from tests.benchmarks.hazards import IPIX, fields
from tests.benchmarks.polarimetry import NAMES, compare, pair, with_second
from tests.moments.test_overlay import RANGE_UNIT, UNIFORM
from tests.spectra_zoo import TDWR, noise


def recorded(snr=25, count=100, schedule=TDWR, velocity=9.0, phidp=170.0):
    rng = np.random.default_rng(0)
    z = pair(rng, schedule, snr, np.full(count, velocity), 2.5, 2.0, np.full(count, phidp), 0.98)
    return (z + noise(rng, z.shape)).reshape(2, -1, 50, z.shape[2]).mT


def invert(h, v, schedule=TDWR, **options):
    return bayesrv.invert(with_second(scenes.dataset(h, schedule), v), spatial=False, **options)


@pytest.mark.parametrize("case", ["rain", "weak echo", "two peaks", "rain under clutter"])
def test_the_intervals_cover_and_the_errors_match_the_conventional_ones(case):
    row = compare(TDWR, case, count=300)
    assert min(row[f"cover {name}"] for name in NAMES) > 0.8
    assert row["largest RHOHV"] <= 1 and abs(row["bias ZDR"]) < 0.2
    assert max(row[f"ratio {name}"] for name in NAMES) < 1.1


def test_the_errors_are_correlated_with_the_powers_as_stated_and_of_the_predicted_size():
    cells = np.array([(30, 0.15, 1, 0.99), (25, 0.1, -2, 0.7), (4, 0.15, 2, 0.9)])
    found, errors = inverted(np.random.default_rng(3), TDWR, cells, 800, clutter=True)
    for name in ("ZDR", "RHOHV"):
        stated = np.nanmean(found[f"CORR_SNRH_{name}"], axis=1)
        assert stated == pytest.approx(measured(errors, name), abs=0.15), name
    assert abs(measured(errors, "PHIDP")).max() < 0.12
    ratio = over_predicted(TDWR, False, cells, errors)
    assert ratio.min() > 0.8 and ratio.max() < 1.35


def test_the_second_channel_sharpens_a_weak_echo_and_leaves_its_power_that_of_h():
    h, v = recorded(snr=-2, count=400)
    both, alone = (fields(invert(h, v, **options)) for options in ({}, {"channel": "H"}))
    assert "ZDR" not in alone
    wrong = [np.mean(~(abs(found["VRADH"] - 9) < 3)) for found in (both, alone)]
    assert wrong[0] < 0.7 * wrong[1]
    assert np.nanmean(both["SNRH"]) == pytest.approx(-2, abs=0.7)


def test_noise_levels_and_offsets_enter_and_are_recorded():
    h, v = recorded()
    data = with_second(scenes.dataset(h, TDWR), 2 * v).assign(noise_power_v=4.0, zdr_offset=-6.02)
    result = bayesrv.invert(data, spatial=False, phidp_offset=-30)
    sweep = result["sweep_0"]
    assert float(sweep["ZDR"].mean()) == pytest.approx(2, abs=0.15)
    assert float(sweep["PHIDP"].mean()) == pytest.approx(-160, abs=1)
    assert sweep["ZDR"].attrs["offset_subtracted"] == pytest.approx(-6.02)
    assert json.loads(result.attrs["bayesrv_options"])["phidp_offset"] == -30
    limit = float(sweep["ZDR_SD"].median())
    kept = bayesrv.screen(result, max_sd={"ZDR": limit})["sweep_0"]
    assert int(kept["ZDR"].count()) == 50 and int(kept["PHIDP"].count()) == 100


@pytest.mark.parametrize(("gain", "cause"), [(0, "dead"), (0.5j, "copy of H")])
def test_a_useless_v_channel_is_named_and_h_is_kept(gain, cause):
    h, _ = recorded()
    with pytest.warns(BayesrvWarning, match=cause):
        found = fields(invert(h, gain * h))
    assert "ZDR" not in found and found["VRADH"] == pytest.approx(9, abs=2)


def test_a_missing_v_noise_is_named_and_estimated():
    h, v = recorded()
    data = with_second(scenes.dataset(h, TDWR), v).drop_vars("noise_power_v")
    with pytest.warns(BayesrvWarning, match="no noise power"):
        assert fields(bayesrv.invert(data))["noise_power_v"] == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_alternation_reports_the_alias_that_phidp_shares_with_velocity():
    h, v = recorded(schedule=UNIFORM, velocity=12.0, phidp=40.0)
    h[:, 1::2] = v[:, ::2] = np.nan
    open_ = fields(invert(h, v, UNIFORM))
    assert open_["VRADH_PROB"].max() < 0.7 and open_["PHIDP_SD"].min() > 90
    right = abs(open_["VRADH"] - 12) < 3
    assert abs(fold(open_["PHIDP"] - 40 - 180 * ~right, 180)).max() < 25
    for case in ("rain", "weak echo"):
        row = compare(UNIFORM, case, alternating=True, count=300)
        assert min(row[f"cover {name}"] for name in NAMES) > 0.8


@pytest.mark.slow
def test_ranges_that_pass_one_variance_keep_their_own_variables():
    rng, ranges = np.random.default_rng(0), scenes.C * 75e-6 * np.arange(1, 15)
    zdr, phidp = rng.uniform(-2, 4, 14), rng.uniform(-150, 150, 14)
    echo = simulate.Echo(25, rng.uniform(-40, 40, 14), 1.5, zdr=zdr, phidp=phidp, rhohv=0.98)
    options = {"azimuth": np.arange(8), "phase_code": "random", "polarisation": "simultaneous"}
    recording = simulate.sweep(scenes.SMPRF, echo, ranges=ranges, **options)
    found = fields(bayesrv.invert(recording, max_range=ranges[-1], max_velocity=50, spatial=False))
    for name, truth, most in (("ZDR", zdr, 1.0), ("PHIDP", phidp, 7)):
        error = abs(found[name] - truth)
        assert np.mean(error < 1.645 * found[f"{name}_SD"]) > 0.78, name
        assert np.nanmedian(error) < most, name


def test_each_of_two_overlaid_echoes_keeps_its_own_variables():
    far = np.arange(19) > 9
    snr, zdr, phidp = np.where(far, 40, 25), np.where(far, -2.0, 3.0), np.where(far, 100.0, -20.0)
    echo = simulate.Echo(snr, 6.0, 1.5, zdr=zdr, phidp=phidp, rhohv=0.98)
    options = {"azimuth": np.arange(8), "phase_code": "sz", "polarisation": "simultaneous"}
    recording = simulate.sweep(UNIFORM, echo, ranges=RANGE_UNIT * np.arange(1, 20), **options)
    found = fields(bayesrv.invert(recording, max_range=19 * RANGE_UNIT, spatial=False))
    for name, truth, most in (("ZDR", zdr, 1.0), ("PHIDP", phidp, 7), ("RHOHV", 0.98, 0.04)):
        error, sd = (np.delete(a, 9, axis=1) for a in (found[name] - truth, found[f"{name}_SD"]))
        assert np.mean(abs(error) < 1.645 * sd) > 0.78, name
        assert np.median(abs(error[:, :9])) < most, name


@pytest.mark.slow
def test_the_measured_ipix_channels_hardly_correlate(data):
    roles = {"i": "Ihh", "q": "Qhh", "i_v": "Ivv", "q_v": "Qvv", "polarisation": "alternating"}
    roles |= {"prf": "1000", "frequency": "9.39:GHz", "range": "1000"}
    roles |= {"azimuth": "azim", "elevation": "elev"}
    found = fields(bayesrv.invert(data / "signal" / IPIX[0], variables=roles, ray_pulses=128))
    assert np.median(found["RHOHV"][found["ECHO_PROB"] > 0.95]) < 0.6
