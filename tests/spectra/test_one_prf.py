"""`dealias_spectra` and `spectrum_moments` on the periodograms of a single PRF."""

import numpy as np
import pytest

from bayesrv import Status, dealias_spectra, spectrum_moments, spectrum_peaks
from tests import doppler_cases as cases
from tests.benchmarks import doppler
from tests.spectral_cases import bins, covered

pytestmark = pytest.mark.slow
N = 60


def invert(spectra, **keywords):
    size = spectra.shape[-1]
    return dealias_spectra([spectra], [size], bins(size), **keywords)


@pytest.mark.parametrize("noise", ["in", "given", "NaN", "zeros"])
def test_a_peak_across_the_edge_has_its_moments_whatever_became_of_the_noise(noise):
    rng = np.random.default_rng(0)
    _, echo, truth = cases.echoes([(10, rng.uniform(29, 31, N), 2.0)], 32, 64)
    spectra = cases.measure(rng, echo, 20)
    if noise in ("NaN", "zeros"):
        spectra = cases.stored(spectra, 20, "subtracted, despeckled")
        spectra = np.nan_to_num(spectra) if noise == "zeros" else spectra
    found = invert(spectra, n_averaged=20, noise_power=64.0 * (noise == "given"))
    cover = covered(spectrum_moments(found), np.column_stack(list(truth.values())))
    assert (cover.mean(axis=0) > 0.8).all() and cover.mean() < 0.98
    assert not (found.status & Status.NOT_CONVERGED).any()
    assert np.mean(np.isfinite(spectrum_peaks(found).estimate[:, 1, 0])) < 0.05


def test_measured_snow_without_a_noise_power(data):
    # After the shower of the first minutes, which puts a second peak into some of these gates.
    snow = doppler.mrr2(data).values[60:300:4, 18]
    moments = spectrum_moments(invert(snow, n_averaged=57, noise_power=0.0))
    assert np.mean(0.1887 * moments.estimate[:, 2] > 0.45) < 0.05


def test_measured_cloud_spectra_with_their_noise_cut_out(data):
    power = 10 ** (doppler.tripex(data, "KaSpecH")[:, 2] / 10)
    found = invert(power.values, n_averaged=20)
    plain = power["doppler"].weighted(power.fillna(0)).std("doppler")
    np.testing.assert_allclose(0.01 * spectrum_moments(found).estimate[:, 2], plain, rtol=0.03)
    assert not (found.status & Status.NOT_CONVERGED).any()
    assert (
        np.where(power.isnull(), found.estimate, 0).max(axis=1) < 2 * power.min("doppler")
    ).all()
