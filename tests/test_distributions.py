"""The NumPyro distributions, against SciPy's densities and a simulator that shares no code."""

import jax
import numpy as np
import pytest
from scipy import stats

import bayesrv
from bayesrv import BayesrvError
from bayesrv.distributions import IQ, Lags, Periodograms, PolarimetricIQ, Spectrum
from tests import spectral_cases as cases
from tests.benchmarks.polarimetry import pair
from tests.spectral_cases import LAGS, WAVELENGTH, bins

SCHEDULE = bayesrv.Schedule.staggered([1e-3, 1.5e-3], 12, wavelength=WAVELENGTH)
KEY = jax.random.key(0)


def acf(lag, velocity):
    """Of a Gaussian peak, a Lorentzian one and a line."""
    rate = 4 * np.pi * lag / WAVELENGTH
    weather = 30 * np.exp(-1j * rate * velocity - 0.5 * (2 * rate) ** 2)
    return weather + 5 * np.exp(4j * rate - abs(rate)) + 9 * np.exp(-1j * rate)


def spectrum(velocity):
    peaks = Spectrum.peak(30, velocity, 2) + Spectrum.peak(5, -4, 1, "exponential")
    return peaks + Spectrum.binned([0, 9], [0, 1])


def test_iq_density_and_gradient_with_a_missing_sample():
    iq = cases.complex_noise(np.random.default_rng(0), (2, 12), 3)
    iq[1, 5] = np.nan

    def dense(z, velocity):
        times, z = SCHEDULE.times[np.isfinite(z)], z[np.isfinite(z)]
        c = (acf(np.subtract.outer(times, times), velocity) + 2 * np.eye(z.size)) / 2
        real = np.block([[c.real, -c.imag], [c.imag, c.real]])
        return stats.multivariate_normal(cov=real).logpdf(np.r_[z.real, z.imag])

    def ours(velocity, z):
        return IQ(SCHEDULE, spectrum(velocity), noise_power=2).log_prob(z)

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(ours)))(np.array([7.0, 7.0]), iq)
    np.testing.assert_allclose(value, [dense(z, 7) for z in iq], rtol=1e-3)
    expected = [(dense(z, 7.001) - dense(z, 6.999)) / 0.002 for z in iq]
    np.testing.assert_allclose(slope, expected, rtol=1e-2)


def test_iq_draws_have_the_acf_and_carriers_are_independent():
    two = bayesrv.Schedule(SCHEDULE.times, 299_792_458 / WAVELENGTH * np.repeat([1, 1.01], 6))
    z = jax.jit(lambda key: IQ(two, spectrum(7), noise_power=0).sample(key, (4000,)))(KEY)
    found = np.mean(np.conj(z[:, :1]) * z, axis=0)
    np.testing.assert_allclose(found, np.r_[acf(two.times[:6], 7), np.zeros(6)], atol=3)


def two_channels(variables, power=None):
    zdr, phidp, rhohv = variables
    echo = spectrum(7) if power is None else Spectrum.peak(power, 7, 2)
    given = {"zdr": zdr, "phidp": phidp, "rhohv": rhohv, "noise_power": 2, "noise_power_v": 3}
    return PolarimetricIQ(SCHEDULE, echo, **given)


def test_density_and_gradient_of_simultaneous_and_alternating_channels():
    iq = cases.complex_noise(np.random.default_rng(0), (2, 2, 12), 3)
    iq[1, 0, 1::2] = iq[1, 1, ::2] = np.nan

    def dense(z, zdr, phidp, rhohv):
        # V is a turned copy of H, plus an independent echo with the same spectrum.
        mixing = np.array([[1, 0], [rhohv, (1 - rhohv**2) ** 0.5]], complex)
        mixing[1] *= 10 ** (-zdr / 20) * np.exp(1j * np.radians(phidp))
        echo = acf(np.subtract.outer(SCHEDULE.times, SCHEDULE.times), 7)
        c = np.kron(mixing @ mixing.conj().T, echo) + np.diag(np.repeat([2, 3], 12))
        known = np.isfinite(z.ravel())
        c, z = c[known][:, known] / 2, z.ravel()[known]
        real = np.block([[c.real, -c.imag], [c.imag, c.real]])
        return stats.multivariate_normal(cov=real).logpdf(np.r_[z.real, z.imag])

    truth = np.array([1.5, 70, 0.9])
    ours = jax.value_and_grad(lambda variables, z: two_channels(variables).log_prob(z))
    value, slope = jax.jit(jax.vmap(ours, (None, 0)))(truth, iq)
    np.testing.assert_allclose(value, [dense(z, *truth) for z in iq], rtol=1e-3)
    steps = 1e-4 * np.eye(3)
    expected = [[(dense(z, *truth + d) - dense(z, *truth - d)) / 2e-4 for d in steps] for z in iq]
    np.testing.assert_allclose(slope, expected, rtol=1e-2, atol=1e-4)


def test_draws_of_two_channels_are_like_those_of_another_simulator():
    rng, ones = np.random.default_rng(0), np.ones(4000)
    theirs = np.hstack(pair(rng, SCHEDULE, 20, 7 * ones, 2, 3.0, 70 * ones, 0.8))
    model = two_channels((np.array([0.0, 3.0]), 70, 0.8), power=100)
    ours = jax.jit(lambda key: model.sample(key, (4000,)))(KEY)
    assert ours.shape == (4000, 2, 2, 12) and model.batch_shape == (2,)
    expected = np.cov(theirs.T) + np.diag(np.repeat([2, 3], 12))
    np.testing.assert_allclose(np.cov(ours[:, 1].reshape(4000, 24).T), expected, atol=9)
    with pytest.raises(BayesrvError, match="rhohv must be from 0 to 1"):
        two_channels((0, 0, 1.1))


@pytest.mark.parametrize("correlated", [False, True])
def test_lags_density(correlated):
    lags, rng = LAGS[:5], np.random.default_rng(0)
    covariance = 4 * (np.eye(10) + correlated * 0.5)
    errors = {"acf_covariance": covariance} if correlated else {"acf_sd": 2}
    miss = cases.complex_noise(rng, 5, 2)
    miss[2] = np.nan

    @jax.jit
    def ours(value):
        model = Lags(lags, spectrum(7), wavelength=WAVELENGTH, **errors)
        return model.log_prob(value), model.sample(KEY, (2000,))

    value, draws = ours(acf(lags, 7) + miss)
    kept = [0, 1, 3, 4, 6, 8, 9]
    peer = stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)])
    assert value == pytest.approx(peer.logpdf(np.r_[miss.real, miss.imag][kept]), rel=1e-4)
    np.testing.assert_allclose(np.cov(draws.real.T), covariance[:5, :5], atol=0.7)


def test_periodograms_are_gamma_distributed():
    rng, truth = np.random.default_rng(0), cases.bell(bins(16), 2, 4)
    mean = np.hstack(cases.periodograms(rng, truth, (8, 9), 1e14)) + np.repeat(
        [1 / 8, 1 / 9], [8, 9]
    )
    value = cases.averages(rng, mean, 7)
    value[3] = np.nan

    def ours(power):
        model = Periodograms(power, (8, 9), bins(16), sizes=(8, 9), n_averaged=7, noise_power=1)
        return model.log_prob(value)

    found, slope = jax.jit(jax.value_and_grad(ours))(truth)
    assert found == pytest.approx(np.nansum(stats.gamma(7, scale=mean / 7).logpdf(value)), rel=1e-4)
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("window", ["boxcar", "hann"])
def test_a_window_gives_the_leakage_and_correlation_of_real_periodograms(window):
    rng, grid = np.random.default_rng(0), np.arange(-800, 800, 10.0)
    real = cases.real_periodograms(rng, (1000, 1250), 12, 20, window, 300, np.full(1500, 530), 50)
    real = np.hstack(real)

    def model(scale):
        keywords = {"sizes": (12, 12), "n_averaged": 20, "noise_power": 1, "window": window}
        return Periodograms(scale * cases.bell(grid, 530, 50), (1000, 1250), grid, **keywords)

    found = jax.jit(model)(300.0)
    np.testing.assert_allclose(found.level, real.mean(axis=0), rtol=0.03)
    np.testing.assert_allclose(found.correlation, np.corrcoef(real.T), atol=0.12)
    # Under the right density, the score has a mean of zero.
    score = jax.jit(jax.vmap(jax.grad(lambda s, x: model(s).log_prob(x)), (None, 0)))(300.0, real)
    assert abs(np.mean(score)) < 0.15 * np.std(score)


def test_bad_arguments_are_named():
    with pytest.raises(BayesrvError, match="expected a Spectrum"):
        IQ(SCHEDULE, np.ones(5), noise_power=1)
    with pytest.raises(BayesrvError, match=r"power \(2,\), velocity \(3,\)"):
        Spectrum.peak(np.ones(2), np.ones(3), 1)
    with pytest.raises(BayesrvError, match="shape must be one of"):
        Spectrum.peak(1, 1, 1, "square")


@pytest.mark.slow
def test_invert_has_the_errors_of_the_exact_likelihood():
    from tests.benchmarks.exact_iq import compare

    schedule = bayesrv.Schedule.staggered([1e-3, 1.5e-3], 32, wavelength=WAVELENGTH)
    found, r_hat = compare(schedule, 20, 2, 4, 200, shapes=["gaussian"])
    ratio, offset = found["gaussian"]
    assert r_hat < 1.1
    # A fast estimator may lose some of the information, but it cannot have more.
    assert (np.median(ratio, axis=0) > 0.8).all() and (np.median(ratio, axis=0) < 2).all()
    assert (np.abs(offset) < 3).all()
