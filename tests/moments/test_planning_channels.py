"""Predicted errors of two channels, against a dense Fisher matrix and Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesrv import BayesrvError, Schedule, classic, predict_errors
from tests.benchmarks.polarimetry import pair
from tests.spectra_zoo import WAVELENGTH, noise

UNIFORM = Schedule.uniform(1e-3, 32, wavelength=WAVELENGTH)
STAGGER = Schedule.staggered([1e-3, 1.5e-3], 24, wavelength=WAVELENGTH)


def covariance(schedule, snr_db, velocity, width, zdr, phidp, rhohv):
    """Of H followed by V, in unit noise."""
    rate = 4 * np.pi * np.subtract.outer(schedule.times, schedule.times) / WAVELENGTH
    acf = 10 ** (snr_db / 10) * np.exp(-1j * rate * velocity - 0.5 * (rate * width) ** 2)
    cross = rhohv * 10 ** (-zdr / 20) * np.exp(1j * np.radians(phidp))
    return np.kron([[1, cross.conjugate()], [cross, 10 ** (-zdr / 10)]], acf) + np.eye(2 * len(acf))


@pytest.mark.parametrize("polarisation", ["simultaneous", "alternating"])
@pytest.mark.parametrize("truth", [(3.0, 11, 3, -1, 120, 0.8), (30.0, -4, 1, 2.5, -30, 0.99)])
def test_gaussian_errors_are_the_cramer_rao_bound(polarisation, truth):
    kept = np.s_[:] if polarisation == "simultaneous" else np.r_[0:32:2, 33:64:2]

    def dense(values):
        return covariance(UNIFORM, *values)[kept][:, kept]

    slopes = [(dense(truth + step) - dense(truth - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    scaled = np.linalg.solve(dense(truth), np.array(slopes))
    expected = np.sqrt(np.linalg.inv(np.einsum("aij,bji->ab", scaled, scaled).real).diagonal())
    given = {"snr_db": truth[0], "width": truth[2], "zdr": truth[3], "rhohv": truth[5]}
    given |= {"max_velocity": 13, "polarisation": polarisation}
    bound, free = (predict_errors(UNIFORM, shape=shape, **given) for shape in ("gaussian", "free"))
    assert_allclose(np.delete(bound, 3), expected, rtol=1e-4)
    assert (np.delete(free, 3) >= 0.999 * expected).all()


@pytest.mark.parametrize(("snr_db", "rhohv"), [(30, 0.98), (15, 0.9)])
def test_a_free_shape_gives_a_little_under_the_conventional_scatter(snr_db, rhohv):
    rng, zeros = np.random.default_rng(0), np.zeros(3000)
    z = pair(rng, UNIFORM, snr_db, zeros, 2.5, 1.0, zeros, rhohv)
    found = classic.polarimetric(*z + noise(rng, z.shape), UNIFORM, noise_power=1)
    given = {"snr_db": snr_db, "width": 2.5, "zdr": 1, "rhohv": rhohv, "max_velocity": 13}
    ratio = predict_errors(UNIFORM, polarisation="simultaneous", **given)[4:] / np.std(found[3:], 1)
    assert (ratio > 0.65).all() and (ratio < 1.02).all()


def test_the_alias_risk_of_two_channels_is_that_of_maximum_likelihood():
    rng, grid = np.random.default_rng(0), np.arange(-26, 26.1, 0.25)
    truth = rng.uniform(-26, 26, 3000)
    z = pair(rng, STAGGER, -1, truth, 2.0, 0.0, 0 * truth, 0.99)
    z = np.hstack(z + noise(rng, z.shape))
    roots = (np.linalg.cholesky(covariance(STAGGER, -1, v, 2, 0, 0, 0.99)) for v in grid)
    found = grid[np.argmin([np.linalg.norm(z @ np.linalg.inv(r).T, axis=1) for r in roots], axis=0)]
    given = {"snr_db": -1, "width": 2, "max_velocity": 26}
    both = predict_errors(STAGGER, polarisation="simultaneous", **given).alias_risk
    # At risks near 5% the prediction is about 1.4 times too high, for one channel as for two.
    assert 0.8 < both / np.mean(abs(found - truth) > WAVELENGTH / 6e-3) < 1.7
    assert both < predict_errors(STAGGER, **given).alias_risk


def test_alternation_halves_the_nyquist_velocity():
    given = {"snr_db": [30, np.nan], "width": 1, "max_velocity": WAVELENGTH / 4e-3}
    found = predict_errors(UNIFORM, polarisation="alternating", **given)
    assert found.alias_risk[0] == pytest.approx(0.5, abs=0.01)
    assert np.isnan(np.array(found)[:, 1]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"zdr": 1}, "need polarisation"),
        ({"polarisation": "slant"}, "unknown polarisation"),
        ({"polarisation": "simultaneous", "rhohv": 99}, "rhohv must be from 0 to 1"),
        ({"polarisation": "simultaneous", "zdr": [1, 2], "rhohv": [1, 1, 1]}, "broadcast"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(BayesrvError, match=cause):
        predict_errors(UNIFORM, snr_db=10, width=2, max_velocity=13, **options)
