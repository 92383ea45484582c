"""The spatial model, on candidates whose truth and likelihood are known."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from bayesrv.aliases.field import gates as field_gates
from bayesrv.aliases.field import wind as field_wind
from bayesrv.aliases.field.integers import Ties, fold_posterior
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.aliases.spatial.model import Candidates, resolve
from tests.wind_fields import fold, radial_wind

AZIMUTH, RANGE = np.arange(0.0, 360, 3), 2000 + 500.0 * np.arange(60)
WIND = radial_wind(AZIMUTH, 1.0, RANGE)


def candidates(velocity, log_likelihood, azimuth=AZIMUTH, signal=1.0):
    shape = velocity.shape[:2]
    return Candidates(
        velocity,
        log_likelihood,
        np.full(velocity.shape, 0.7),
        np.broadcast_to(signal, shape),
        azimuth,
        np.ones(shape[0]),
        RANGE[: shape[1]],
    )


def noisy_aliases(truth, contrast, seed=0):
    """Five aliases 17 m/s apart, wrapped; the true one scores `contrast` SDs over the others."""
    rng = np.random.default_rng(seed)
    measured = truth + 0.7 * rng.standard_normal(truth.shape)
    velocity = fold(measured[..., None] + 17.0 * np.arange(5), 42.5)
    score = rng.standard_normal(velocity.shape) + contrast * (np.arange(5) == 0)
    return velocity, contrast * score


def exact_aliases(truth, nyquist, limit):
    """Every fold within the limit, all equally likely. `nyquist` broadcasts to (ray, gate)."""
    measured = truth + 0.5 * np.random.default_rng(1).standard_normal(truth.shape)
    nyquist = np.broadcast_to(nyquist, truth.shape)
    velocity = fold(measured, nyquist)[..., None] + 2 * nyquist[..., None] * np.arange(-2, 3)
    return velocity, np.where(np.abs(velocity) <= limit, 0.0, -np.inf)


def outcome(velocity, posterior, truth):
    chosen = np.take_along_axis(velocity, posterior.argmax(axis=-1)[..., None], -1)[..., 0]
    return np.abs(chosen - truth) > 5, posterior.max(axis=-1)


def own_posterior(log_likelihood):
    weight = np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    return weight / weight.sum(axis=-1, keepdims=True)


def test_neighbours_settle_doubtful_gates_with_honest_probabilities():
    velocity, log_likelihood = noisy_aliases(WIND, 1.5)
    assert outcome(velocity, own_posterior(log_likelihood), WIND)[0].mean() > 0.3
    (posterior,) = resolve([candidates(velocity, log_likelihood)])
    wrong, probability = outcome(velocity, posterior, WIND)
    np.testing.assert_allclose(posterior.sum(axis=-1), 1, atol=1e-4)
    assert wrong.mean() < 0.01
    assert wrong[probability > 0.99].mean() < 0.005


@pytest.mark.parametrize("fastest", [40, 25])
def test_independent_gates_keep_their_own_likelihood(fastest):
    truth = np.random.default_rng(2).uniform(-fastest, fastest, WIND.shape)
    velocity, log_likelihood = noisy_aliases(truth, 2.5)
    (posterior,) = resolve([candidates(velocity, log_likelihood)])
    np.testing.assert_allclose(posterior, own_posterior(log_likelihood), atol=0.03)


def test_a_decisive_gate_stands_against_its_neighbours():
    truth = 0.5 * WIND
    truth[::9, ::7] += 17
    truth[:, 30:33] -= 17
    velocity, log_likelihood = noisy_aliases(truth, 0.0)
    log_likelihood[..., 0] = 15
    (posterior,) = resolve([candidates(velocity, log_likelihood)])
    assert not outcome(velocity, posterior, truth)[0].any()


@pytest.mark.parametrize("nyquist", [10.0, np.tile([[12.0], [9.0]], (60, 1))], ids=["one", "dual"])
def test_exact_aliases_are_unfolded(nyquist):
    velocity, log_likelihood = exact_aliases(WIND, nyquist, 45)
    wrong, probability = outcome(velocity, *resolve([candidates(velocity, log_likelihood)]), WIND)
    assert wrong.mean() < 0.002
    assert np.median(probability) > 0.99


def test_ranges_that_fold_take_their_fold_from_those_that_do_not():
    truth = np.full((6, 60), 45.0)
    velocity, log_likelihood = exact_aliases(truth, 10.7, 60)
    log_likelihood[:, :40][np.abs(velocity[:, :40] - 45) > 5] -= 40
    (posterior,) = resolve([candidates(velocity, log_likelihood, np.arange(6.0))])
    wrong, probability = outcome(velocity, posterior, truth)
    assert not wrong.any()
    assert np.median(probability[:, 40:]) > 0.9


def test_a_narrow_echo_is_one_doubt_however_many_gates_it_has():
    truth = np.full((20, 60), 9.0)
    velocity, log_likelihood = exact_aliases(truth, 10.0, 45)
    (posterior,) = resolve([candidates(velocity, log_likelihood, np.arange(20) / 4)])
    assert 0.3 < np.median(posterior.max(axis=-1)) < 0.8


def test_empty_and_tiny_sweeps_are_harmless():
    velocity, log_likelihood = noisy_aliases(WIND[:8, :5], 2.0)
    log_likelihood[0, 0], velocity[0, 0] = -np.inf, np.nan
    silent, single, partial = resolve(
        [
            candidates(velocity, log_likelihood, AZIMUTH[:8], signal=0.0),
            candidates(velocity[1:2, :1], log_likelihood[1:2, :1], AZIMUTH[:1]),
            candidates(velocity, log_likelihood, np.full(8, np.nan)),
        ]
    )
    np.testing.assert_allclose(silent[1:], own_posterior(log_likelihood[1:]), atol=1e-5)
    np.testing.assert_allclose(single, own_posterior(log_likelihood[1:2, :1]), atol=0.02)
    assert np.isfinite(partial).all()
    assert not partial[0, 0].any()


@pytest.mark.slow
def test_double_precision_gives_the_same_answer():
    sweep = candidates(*noisy_aliases(WIND[:20, :20], 1.5), AZIMUTH[:20])
    (single,) = resolve([sweep])
    with jax.enable_x64(True):
        (double,) = resolve([sweep])
    np.testing.assert_allclose(single, double, atol=1e-3)


def test_the_grid_orders_rays_and_parts_them_at_gaps():
    azimuth = np.random.default_rng(0).permutation(np.r_[350:360, 0:10, 50:60].astype(float))
    grid = Grid.of(azimuth, np.ones(30), RANGE)
    assert not grid.closed
    assert azimuth[grid.ray[:20]].tolist() == [*range(350, 360), *range(10)]
    assert (grid.ray[20 : 20 + field_gates.HALO] == -1).all()
    values = np.arange(30.0 * 60).reshape(30, 60)
    np.testing.assert_array_equal(grid.restore(grid.arrange(values)), values)


def test_support_matches_a_direct_sum():
    rng = np.random.default_rng(0)
    velocity, belief = rng.uniform(-9, 9, (3, 9, 9)), rng.uniform(0, 0.3, (3, 9, 9))
    variance = rng.uniform(0, 1, (9, 9))
    stencil = field_gates.Stencil(
        np.array([[1, 0], [-2, 3]]), np.array([1.0, 2]), np.array([0.8, 0.5]), np.array([1, 0.4])
    )
    expected = np.zeros(3)
    for (i, j), scale, link, weight in zip(*stencil, strict=True):
        gap = fold(velocity[:, 4, 4, None] - velocity[:, 4 + i, 4 + j], 9)
        sd = np.sqrt(scale + variance[4, 4] + variance[4 + i, 4 + j])
        ratio = (18 * stats.t.pdf(gap, 3, scale=sd) - 1) @ belief[:, 4 + i, 4 + j]
        expected += weight * np.log(1 + link * ratio)
    found = field_gates.support(velocity, belief, variance, stencil, 18.0, 18.0)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_fold_probabilities_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    lower = np.diag([3.0, 6, 5]) - np.tril(rng.uniform(0, 4, (3, 3)), -1)
    centre = rng.uniform(-2, 2, 3).round() + rng.uniform(-0.3, 0.3)
    folds = np.array(list(itertools.product(range(-8, 9), repeat=3)))
    ties = Ties(*np.zeros((2, 3, 3)))
    ties.step[2, 1], ties.log_odds[2, 1] = np.round(centre[2] - centre[1]) + seed % 2, 1.5
    weight = np.exp(1.5 * (folds[:, 2] - folds[:, 1] == ties.step[2, 1]))
    handed = np.zeros(folds.shape)
    for i in range(3):
        expected = -handed @ lower[i] / lower[i, i]
        misfit = lower[i, i] * (folds[:, i] - centre[i] - expected)
        weight *= stats.t.pdf(misfit, 5)
        handed[:, i] = expected + np.minimum(6 / (5 + misfit**2), 1) * misfit / lower[i, i]
    best = folds[weight.argmax()]
    precision = lower.T @ lower
    found, probability = jax.jit(fold_posterior)(precision, precision @ centre, np.zeros(3), ties)
    np.testing.assert_array_equal(found, best)
    np.testing.assert_allclose(probability, weight @ (folds == best) / weight.sum(), atol=0.06)


def test_a_region_that_fits_at_no_fold_is_not_moved_to_suit_small_ones():
    # As for sea clutter among specks: the large region is 7 SDs off, and the specks lean on it.
    lower = np.diag([20.0, *[6.0] * 11])
    lower[1:, 0] = -2.2
    target = np.array([-7.0, *[-2.2] * 11])
    stray, ties = np.array([3e-3, *[0.1] * 11]), Ties(*np.zeros((2, 12, 12)))
    found, _ = jax.jit(fold_posterior)(lower.T @ lower, lower.T @ target, stray, ties)
    assert not found.any()


def test_the_jax_part_lowers_for_cuda():
    def array(*shape):
        return np.ones(shape, np.float32)

    stencil = field_gates.Stencil(np.ones((4, 2), np.int32), array(4), array(4), array(4))
    many, one = array(3, 16, 16), array(16, 16)
    places = field_wind.Places(array(8, 3), array(8, 3))
    cells = field_wind.Cells(places, array(8), array(8), array(8), array(8, 2), array(2), array(2))
    problem = cells, Ties(array(2, 2), array(2, 2)), 6.0, 3.0, 4.0
    calls = [
        (field_gates.support, (many, many, one, stencil, 16.0, 16.0)),
        (field_gates.settle, (many, many, one, one, one, many[:2], one, one, stencil, 16.0)),
        (field_wind.fit_wind, problem),
        (field_wind.predict_wind, (jax.eval_shape(field_wind.fit_wind, *problem), places)),
    ]
    for function, arguments in calls:
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()
