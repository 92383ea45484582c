"""A power profile as a prior: it must sharpen the power, and a wrong one must do little harm."""

import numpy as np
import pytest

import bayesrv
from tests import scenes
from tests.spectra_zoo import noise, peak

N = 1000
SCHEDULE = bayesrv.Schedule.uniform(1e-3, 16, wavelength=0.1)


def errors(snr, width, profile):
    """Of the power in dB, with their SDs."""
    rng = np.random.default_rng(0)
    iq = scenes.echoes(rng, SCHEDULE, peak(0, width), snr, rng.uniform(-20, 20, N))
    data = scenes.single_gates(iq + noise(rng, iq.shape), SCHEDULE)
    sweep = bayesrv.invert(data, spatial=False, clutter=False, profile=profile)["sweep_0"]
    return sweep["SNRH"].values.ravel() - snr, sweep["SNRH_SD"].values.ravel()


def test_a_true_profile_sharpens_the_power_of_a_narrow_echo():
    snr = np.full(N, 30.0)
    profile = np.random.default_rng(1).normal(snr, 3).reshape(-1, 50)
    (alone, alone_sd), (error, sd) = errors(snr, 0.5, None), errors(snr, 0.5, profile)
    assert np.mean(sd) < 0.8 * np.mean(alone_sd)
    assert np.std(error) < 0.8 * np.std(alone)
    assert 0.83 < np.mean(abs(error) < 1.645 * sd) < 0.96
    assert np.mean(error) == pytest.approx(0, abs=0.4)


@pytest.mark.parametrize("width", [0.5, 4])
def test_the_samples_overrule_a_profile_that_is_far_off(width):
    error, sd = errors(np.full(N, 40.0), width, np.full(50, 10.0))
    assert np.mean(abs(error) < 1.645 * sd) > 0.83
