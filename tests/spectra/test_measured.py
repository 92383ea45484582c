"""`doppler_spectra` on simulated and on measured spectra: errors, peaks and aliases."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesrv
from bayesrv import BayesrvWarning, Status, doppler_spectra
from bayesrv.spectra.measured import outline
from bayesrv.spectra.measured.bins import Bins, residuals
from bayesrv.spectra.summits import find_summits
from tests import doppler_cases as cases
from tests.benchmarks import doppler
from tests.benchmarks.doppler import MOMENTS, covered, scene, wrong_alias


def listed(spectra, axis):
    """Spectra that are not known to be neighbours."""
    return xr.DataArray(spectra, {"bin": ("bin", axis, {"units": "m/s"})}, ("case", "bin"))


@pytest.mark.parametrize("noise", ["in", "cut", "subtracted, despeckled", "clipped"])
@pytest.mark.parametrize("peaks", [1, 2])
def test_folded_moments_are_within_their_errors(noise, peaks):
    found, truth = scene(0, (-3, 18), noise, peaks=peaks, size=(10, 30, 128))
    for name in MOMENTS:
        assert 0.8 < covered(found, truth, name).mean() < 0.98
    assert wrong_alias(found, truth).mean() < 0.03
    assert np.mean(found["n_peaks"] == peaks) > 0.95
    assert float(found["n_averaged"].median()) == pytest.approx(20, rel=0.2)


def test_a_taper_shows_in_the_correlation_of_the_bins():
    found, truth = scene(1, 8, "in", size=(10, 30, 64), window="hann")
    # Hann's amplitudes correlate by 2/3.
    assert float(found["bin_correlation"].median()) == pytest.approx(4 / 9, abs=0.05)
    assert float(found["n_averaged"].median()) == pytest.approx(20, rel=0.1)
    assert 0.8 < covered(found, truth, "power").mean() < 0.98


def test_noise_alone_has_a_level_and_no_echo():
    noise = 1e-17 * cases.measure(np.random.default_rng(0), np.zeros((400, 128)), 8)
    found = doppler_spectra(listed(noise, np.arange(-64, 64) / 12.8))
    assert np.mean(found["status"] == Status.NO_SIGNAL) > 0.99
    assert (
        0.85 < np.mean(abs(found["noise_power"] - 128e-17) < 1.645 * found["noise_power_sd"]) < 0.95
    )
    assert abs(found["n_averaged"][0] - 8) < 3 * found["n_averaged_sd"][0] < 1


def test_a_peak_across_the_edge_is_one_peak_with_a_band():
    axis, echo, truth = cases.echoes([(10, np.full(200, -4.6), 0.3)], 4.785, 128)
    found = doppler_spectra(listed(cases.measure(np.random.default_rng(0), echo, 20), axis))
    assert np.mean(found["n_peaks"] == 1) > 0.98 and found["alias_probability"].isnull().all()
    assert 0.8 < covered(found, truth, "mean_velocity").mean() < 0.98
    assert 0.8 < covered(found, {"spectrum": echo}, "spectrum")[echo > 0.3].mean() < 0.98


def test_each_peak_has_its_moments_and_what_is_stated_is_used():
    axis, echo, _ = cases.echoes([(10, np.full(200, -2), 0.4), (0, np.ones(200), 0.15)], 5, 128)
    spectra = listed(cases.measure(np.random.default_rng(0), echo, 20), axis)
    found = doppler_spectra(spectra, noise_power=128, n_averaged=20).isel(peak=[0, 1])
    truth = {"peak_power": [1280, 128], "peak_velocity": [-2, 1], "peak_width": [0.4, 0.15]}
    for name, values in truth.items():
        cover = covered(found, {name: np.array(values)}, name).mean(axis=0)
        assert ((cover > 0.8) & (cover < 0.98)).all()
    np.testing.assert_allclose(found["noise_power"], 128, rtol=1e-3)
    assert (found["n_averaged"] == 20).all() and (found["n_averaged_sd"] == 0).all()


@pytest.mark.parametrize("noise", ["in", "subtracted"])
def test_a_notch_is_bridged_and_not_taken_for_a_gap(noise):
    axis, echo, truth = cases.echoes([(15, np.full(200, -0.2), 0.5)], 5, 128)
    spectra = cases.stored(cases.measure(np.random.default_rng(0), echo, 20), 20, noise)
    spectra[:, 63:66] = np.nan
    found = doppler_spectra(listed(spectra, axis))
    assert 0.8 < covered(found, truth, "power").mean() < 0.98


def test_odd_spectra_spoil_no_others():
    axis, echo, truth = cases.echoes([(10, np.zeros(60), 0.5)], 5, 64)
    spectra = cases.measure(np.random.default_rng(0), echo, 20)
    spectra[0], spectra[1], spectra[2], spectra[3, 1:] = np.nan, 0, 7, np.nan
    spectra[4, 9], spectra[5, ::2], spectra[6, 3] = 1e25, 1e-30, np.inf
    found = doppler_spectra(listed(spectra, axis))
    assert found["status"].values[:4].tolist() == [1, 1, 2, 1] and found["status"][5] > 0
    assert covered(found, truth, "width")[6:].mean() > 0.8


def test_the_outline_has_the_slopes_that_it_states():
    x = np.array([[0.1, 3, 60, 2, -0.3, 0.2, 1, 20, 0.7, 0.1, -0.4]])
    slope = outline.evaluate(x, 64)[2][0]
    for k, step in enumerate(0.01 * np.eye(x.size)):
        above, below = (sum(outline.evaluate(x + sign * step, 64)[:2])[0] for sign in (1, -1))
        np.testing.assert_allclose(slope[k], (above - below) / 0.02, atol=0.02)


@pytest.mark.parametrize("n", [1, 20, 500])
def test_a_cut_bin_has_the_likelihood_of_lying_under_its_threshold(n):
    threshold = stats.gamma.ppf([[0.001, 0.3, 0.99]], n) / n
    cut = np.ones((1, 3), bool)
    found = residuals(Bins(threshold, ~cut, cut, np.ones(1)), np.ones((1, 3)), n)
    np.testing.assert_allclose(n * found.cost[0], -np.log([0.001, 0.3, 0.99]), atol=0.01)
    law = stats.gamma(n, scale=1 / n)
    expected = [law.expect(ub=limit, conditional=True) - 1 for limit in threshold[0]]
    np.testing.assert_allclose(found.excess[0], expected, atol=0.02 / n**0.5)


def test_summits_part_only_at_dips_deeper_than_their_errors():
    height = np.tile([0.0, 5, 10, 7, 9, 4, 0], (2, 1))
    found = find_summits(height, np.array([0.1, 3])[:, None, None] * np.eye(7), 3)
    assert found.distinct.tolist() == [[True, True, False], [True, False, False]]
    assert found.basin[0, 0].tolist() == [True] * 4 + [False] * 3 and found.basin[1, 0].all()


def test_the_mrr2s_snow_is_narrow(data):
    found = doppler_spectra(data / "signal" / "mrr2_20240308.raw.gz", ray=slice(90, 130))
    snow, rain = found.isel(range=slice(15, 24)), found.isel(range=slice(3, 10))
    assert np.mean(snow["width"] > 1) < 0.05 and 0.2 < snow["width"].median() < 0.35
    assert -1.5 < snow["mean_velocity"].median() < -0.8 and rain["mean_velocity"].max() < -3


def test_the_mrr_pros_wrapped_spectra_are_continuous(data):
    path = data / "cloud" / "mrrpro_20230322_013000.nc"
    found = doppler_spectra(path)
    assert np.nanmax(doppler.steps_in_height(found)) < 2.5
    apart = found["mean_velocity"].values + xr.load_dataset(path)["VEL"].values
    assert np.nanmedian(abs(apart)) < 0.15


@pytest.mark.parametrize("gap", [np.nan, 0.0])
def test_cut_cloud_spectra_keep_their_widths(data, gap):
    power = (10 ** (doppler.tripex(data, "XSpecH") / 10)).assign_attrs(units="mm6 m-3")
    found = bayesrv.doppler_spectra(power.fillna(gap))
    plain = power["doppler"].weighted(power.fillna(0)).std("doppler")
    np.testing.assert_allclose(found["width"], plain, rtol=0.03)
    assert not (found["status"] & Status.NOT_CONVERGED).any()
    assert (found["spectrum"].where(power.isnull().values, 0) < 2 * power.min("doppler")).all()


def test_unlabelled_cloud_spectra_say_what_was_assumed(data):
    path = data / "cloud" / "tripex_20190113_061804.nc"
    with pytest.warns(BayesrvWarning, match="--velocity-unit|--decibels") as caught:
        found = doppler_spectra(path, var="KaSpecH")
    assert len(caught) == 2
    stated = xr.load_dataset(path)["KaSpecNoiseH"].median()
    assert abs(10 * np.log10(found["noise_power"].median() / 600) - stated) < 3


SNOW_AND_RAIN = cases.rain_under_snow(np.random.default_rng(0), 12, 30)
HARD = {
    "cloud that outshines the lowest rain": [
        (np.where(np.arange(30) < 6, -2, 10), SNOW_AND_RAIN, 0.5),
        (3, np.full((12, 30), 0.3), 0.1),
    ],
    "two equal peaks": [(5, SNOW_AND_RAIN, 0.3), (5, SNOW_AND_RAIN + 2, 0.3)],
    "no continuity": [(5, np.random.default_rng(0).uniform(-4, 4, (12, 30)), 0.3)],
}


@pytest.mark.parametrize("case", HARD)
def test_aliases_where_the_strongest_peak_is_not_continuous(case):
    axis, echo, truth = cases.echoes(HARD[case], 5, 128)
    spectra = cases.measure(np.random.default_rng(0), echo, 20)
    assert wrong_alias(doppler_spectra(cases.labelled(spectra, axis)), truth).mean() < 0.03


def test_a_small_nyquist_velocity_is_followed_through_the_melting_layer():
    found, truth = scene(20, 5, "in", nyquist=2.5, size=(10, 30, 128))
    assert wrong_alias(found, truth).mean() < 0.1


def test_the_noise_under_a_high_threshold_shows_in_the_flanks():
    axis, echo, truth = cases.echoes([(0, np.zeros(300), 0.5)], 5, 128)
    spectra = cases.measure(np.random.default_rng(0), echo, 100)
    found = doppler_spectra(listed(np.where(spectra > 2, spectra, np.nan), axis))
    assert float(found["noise_power"].median()) == pytest.approx(128, rel=0.2)
    assert float((found["power"] / truth["power"]).median()) == pytest.approx(1, abs=0.05)


def test_spectra_without_noise_or_scatter_give_their_own_moments():
    axis, echo, truth = cases.echoes([(10, np.linspace(-4, 4, 9), 0.4)], 5, 64)
    found = doppler_spectra(listed(echo, axis))
    for name in MOMENTS:
        np.testing.assert_allclose(found[name], truth[name], rtol=1e-3, atol=1e-3)
