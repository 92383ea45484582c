"""`average`: the means, and errors that count the correlation between gates."""

import numpy as np
import pytest

import bayesrv
from bayesrv import BayesrvError, average
from bayesrv.cli import main
from bayesrv.io.results import build_tree, open_result
from tests.archived_cases import archived_scene, block_means, covers
from tests.wind_fields import fold, make_sweep, radial_wind

AZIMUTH, RANGE = np.arange(0.0, 360, 3), 250.0 * np.arange(1, 97)
SHAPE = AZIMUTH.size, RANGE.size


def sweep_with(azimuth=AZIMUTH, **fields):
    """Each field is (values, units), and there is no velocity."""
    variables = {k: (("time", "range"), x, {"units": unit}) for k, (x, unit) in fields.items()}
    return make_sweep(np.zeros(SHAPE), azimuth, 0.5, RANGE, **variables).drop_vars("VRADH")


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(SHAPE)


@pytest.mark.parametrize("oversampling", [1, 4])
def test_the_errors_cover_on_independent_and_on_oversampled_gates(oversampling):
    result, truths = archived_scene(oversampling, np.random.default_rng(0))
    for size in ((1, 4), (4, 8)):
        for name, share in covers(result, truths, *size).items():
            assert 0.8 < share < 0.97, (name, size)


def test_independent_errors_fall_as_the_root_and_a_common_one_does_not():
    ones = np.ones(SHAPE)
    fields = {"ZDR": (noise(), "dB"), "ZDR_SD": (ones, "dB")}
    fields |= {"PIA": (0.01 * noise(1), "dB"), "PIA_SD": (ones, "dB")}
    found = average(sweep_with(**fields), rays=4, gates=4)["sweep_0"]
    np.testing.assert_allclose(found["ZDR"], block_means(noise(), 4, 4), atol=1e-5)
    np.testing.assert_allclose(found["ZDR_SD"], 0.25, rtol=0.02)
    np.testing.assert_allclose(found["PIA_SD"], 1, rtol=0.01)
    assert float((found["ZDR_SPREAD"] ** 2).mean()) == pytest.approx(1, rel=0.05)


def test_powers_are_averaged_in_linear_units():
    power = 30 + 10 * noise()
    found = average(sweep_with(DBZH=(power, "dBZ"), SNR=(power, "dB")), rays=2, gates=3)["sweep_0"]
    for name in ("DBZH", "SNR"):
        np.testing.assert_allclose(
            10 ** (found[name] / 10), block_means(10 ** (power / 10), 2, 3), 1e-4
        )
    assert found["DBZH"].attrs["units"] == "dBZ" and found["DBZH_SD"].attrs["units"] == "dB"


@pytest.mark.parametrize(("start", "period"), [(0, 360), (-180, 360), (0, 180)])
def test_phases_are_averaged_on_the_circle(start, period):
    phase = start + (5 * noise()) % period
    found = average(sweep_with(PHIDP=(phase, "degrees")), rays=4, gates=4)["sweep_0"]
    miss = fold(found["PHIDP"].values - start - block_means(5 * noise(), 4, 4), period / 2)
    assert np.abs(miss).max() < 1e-2
    assert start <= found["PHIDP"].min() and found["PHIDP"].max() <= start + period
    assert float(found["PHIDP_SD"].median()) == pytest.approx(5 / 4, rel=0.1)


def test_a_phase_that_is_unwrapped_stays_so():
    phase = RANGE / 40 + noise()
    found = average(sweep_with(PHIDP_FIT=(phase, "degrees")), rays=1, gates=4)["sweep_0"]
    np.testing.assert_allclose(found["PHIDP_FIT"], block_means(phase, 1, 4), atol=1e-2)


def test_a_raw_volume_is_unfolded_and_screened_first():
    wind = radial_wind(AZIMUTH, 0.5, RANGE) + 0.5 * noise()
    measured = fold(wind, 12)
    measured[:, 80:] = np.random.default_rng(1).uniform(-12, 12, (120, 16))
    sweep = make_sweep(measured, AZIMUTH, 0.5, RANGE, nyquist_velocity=12)
    found = average(sweep, rays=1, gates=8)["sweep_0"]
    miss = found["VRADDH"].values - block_means(wind, 1, 8)
    assert np.abs(miss[:, :9]).max() < 0.5 and found["VRADDH_COUNT"][:, 11].mean() < 0.1
    # The measured field still folds, but no block is a mixture of its two ends.
    assert np.abs(fold(found["VRADH"].values - block_means(wind, 1, 8), 12))[:, :9].max() < 1e-2


def test_blocks_follow_the_scan_and_count_what_is_there():
    azimuth, values = (300 + np.arange(120.0)) % 360, noise()
    values[:7, :10] = np.nan
    order = np.random.default_rng(0).permutation(120)
    fields = {"ZDR": (values[order], "dB"), "HCLASS": (np.ones(SHAPE), "1")}
    found = average(sweep_with(azimuth[order], **fields), rays=7, gates=10)["sweep_0"]
    assert found["ZDR"].shape == (18, 10) and "HCLASS" not in found
    np.testing.assert_allclose(found["azimuth"][[0, 8, 17]], [303, 359, 59], atol=1e-6)
    np.testing.assert_allclose(found["range"], 1375 + 2500 * np.arange(10))
    assert found["ZDR_COUNT"].sum() == np.isfinite(values).sum()
    assert found["ZDR_COUNT"][0, 0] == 0 and found["ZDR_COUNT"][-1, -1] == 6
    assert np.isnan(found["ZDR"][0, 0]) and np.isnan(found["ZDR_SD"][0, 0])


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_the_command_then_screen_and_plot(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    wind = radial_wind(AZIMUTH, 0.5, RANGE) + noise() * np.where(RANGE < 12e3, 0.3, 1.5)
    bayesrv.save(
        bayesrv.dealias(make_sweep(fold(wind, 20), AZIMUTH, 0.5, RANGE), nyquist=20), "in.nc"
    )
    assert main(["average", "in.nc", "-o", f"mean{suffix}", "--rays", "2", "--gates", "5"]) == 0
    assert main(["screen", f"mean{suffix}", "-o", "kept.nc", "--max-sd", "VRADDH=0.25"]) == 0
    assert main(["plot", "kept.nc", "-o", "kept.png"]) == 0
    assert main(["average", "in.nc", "-o", "in.nc", "--overwrite", "--rays", "2"]) == 1
    kept = open_result("kept.nc")["sweep_0"]
    assert kept["VRADDH"].shape == (60, 20)
    assert kept["VRADDH"][:, :8].notnull().all() and kept["VRADDH_SPREAD"][:, 11:].isnull().all()


@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (np.nan, {}, "is empty"),
        (1.0, {"rays": 0}, "whole number"),
        (1.0, {"gates": 2.5}, "whole number"),
    ],
)
def test_bad_input_is_refused_by_name(value, options, cause):
    with pytest.raises(BayesrvError, match=cause):
        average(build_tree([sweep_with(DBZH=(np.full(SHAPE, value), "dBZ"))]), **options)
