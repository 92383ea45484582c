import jax
import numpy as np
import pytest

from bayesrv import BayesrvError, BayesrvWarning, Status, dealias_spectra
from bayesrv.classic import measurement_matrix
from bayesrv.spectra.periodograms.folding import folding_matrix
from tests import spectral_cases as cases
from tests.rain import rain_spectra
from tests.spectral_cases import TWO_PRFS, bins, covered

N = 24


def dealias(truth, lengths, count):
    folded = cases.periodograms(np.random.default_rng(1), truth, lengths, count)
    return folded, dealias_spectra(folded, lengths, bins(truth.shape[-1]), n_averaged=count)


def singly(folded, prfs, frequency, count):
    """One gate at a time, in shapes that the notebook compiles too."""
    found = [
        dealias_spectra(one, prfs, frequency, n_averaged=count) for one in zip(*folded, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def wide(kind, size):
    return cases.wide_spectra(np.random.default_rng(0), kind, N, size)


def test_equal_resolutions_give_the_papers_matrix():
    found = folding_matrix(TWO_PRFS, np.array([500, 529.4]), bins(340) * 500 / 170)
    np.testing.assert_allclose(found, measurement_matrix(TWO_PRFS), atol=1e-4)


def test_it_beats_the_best_pseudoinverse():
    truth = wide("shoulder", 340)
    folded, found = dealias(truth, TWO_PRFS, 171)
    error = cases.relative_error(found.estimate, truth)
    assert error < 0.6 * cases.best_pseudoinverse(folded, truth)
    assert 0.8 < covered(found, truth).mean() < 0.98
    assert found.chi_square.mean() == pytest.approx(1, abs=0.1)


def test_the_band_allows_for_a_floor_under_the_aliases():
    truth = cases.wide_spectra(np.random.default_rng(0), "broad, narrow and a floor", N, 340)
    assert 0.8 < covered(dealias(truth, TWO_PRFS, 171)[1], truth).mean() < 0.98


def test_a_narrow_line_is_fitted_bin_by_bin():
    truth = wide("one peak", 340)
    truth[0, 250] = 30
    _, found = dealias(truth, TWO_PRFS, 171)
    assert found.estimate[0, 250] == pytest.approx(30, rel=0.25)
    assert found.estimate[0, 248] < 2


def test_measured_rain(data):
    truth = rain_spectra(data)[::130][:N]
    folded, found = dealias(truth, (32, 33), 57)
    error = cases.relative_error(found.estimate, truth)
    assert error < 0.4 * cases.best_pseudoinverse(folded, truth)
    assert 0.8 < covered(found, truth).mean() < 0.98


def test_units_noise_and_bad_elements():
    truth = wide("one peak", 64)
    rng = np.random.default_rng(0)
    clean = cases.periodograms(rng, truth, (32, 33), 1e12)
    folded = [1e-14 * cases.averages(rng, part + 5 / part.shape[1], 500) for part in clean]
    folded[0][0], folded[1][:2], folded[0][2, 7] = np.nan, np.nan, np.nan
    found = dealias_spectra(folded, (32, 33), bins(64), n_averaged=500, noise_power=5e-14)
    assert np.isnan(found.estimate[0]).all() and (found.status[0] == Status.NO_DATA).all()
    assert (found.status[1] & Status.UNDETERMINED).all()
    assert not (found.status[2:] & Status.UNDETERMINED).any()
    assert cases.relative_error(1e14 * np.asarray(found.estimate[2:]), truth[2:]) < 0.15
    assert covered(found, 1e-14 * truth)[1:].mean() > 0.8


@pytest.mark.slow
def test_power_of_two_lengths():
    """The periodograms are binned from a far finer spectrum, by a route of their own."""
    prfs, fine = (500, 625), np.linspace(-500, 500, 128_000, endpoint=False) + 1 / 256
    density = np.exp(-0.5 * ((fine - 60) / 140) ** 2) + 0.01
    rng = np.random.default_rng(0)
    means = [np.bincount(np.round(fine / prf * 64 + 32).astype(int) % 64, density) for prf in prfs]
    folded = [cases.averages(rng, np.tile(mean, (N, 1)), 200) for mean in means]
    found = singly(folded, prfs, fine.reshape(128, -1).mean(axis=1), 200)
    truth = density.reshape(128, -1).sum(axis=1)
    assert cases.relative_error(found.estimate, truth) < 0.06
    assert covered(found, truth).mean() > 0.8


@pytest.mark.slow
def test_too_wide_a_band_warns_and_widens_the_errors():
    truth = wide("three peaks", 64)
    folded = cases.periodograms(np.random.default_rng(1), truth, (16, 32), 171)
    with pytest.warns(BayesrvWarning, match="cannot determine the band"):
        found = singly(folded, (16, 32), bins(64), 171)
    assert (found.status & Status.UNDETERMINED).all()
    assert covered(found, truth).mean() > 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prfs": [32]}, "a spectrum for each PRF"),
        ({"prfs": [32, -33]}, "prfs must be positive"),
        ({"spectra": [np.ones((2, 32)), np.ones(33)]}, "same leading axes"),
        ({"frequency": bins(64)[::-1]}, "increasing"),
        ({"n_averaged": [1, 2, 3]}, "one per PRF"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"spectra": [np.ones(32), np.ones(33)], "prfs": [32, 33], "frequency": bins(64)}
    with pytest.raises(BayesrvError, match=message):
        dealias_spectra(**good | {"n_averaged": 10} | change)
