"""The Kalman smoother against the dense Gaussian posterior of the same model."""

import jax
import numpy as np
import pytest

from bayesrv.phase.smoother import BACKSCATTER, FAST, PATH, SLOW, Chain, covariance_of, smooth

N = 30


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    slow, fast, bump, precision = rng.uniform(0.1, 2, (4, N))
    precision[[0, 7, 8, 9, N - 1]] = 0
    keep, measured = rng.uniform(0.5, 0.99, (3, N)), rng.normal(0, 3, N).cumsum()

    # The unknowns are the system phase, then x, w and d at every gate.
    prior = np.zeros((1 + 3 * N,) * 2)
    prior[0, 0] = 20.0**2
    for k, kept in enumerate(keep):
        place = np.concatenate([[0], np.cumsum(np.log(kept[:-1]))])
        prior[1 + k * N :, 1 + k * N :][:N, :N] = np.exp(-np.abs(place[:, None] - place))
    x, w, d = np.eye(1 + 3 * N)[1:].reshape(3, N, -1)
    rise = slow[:, None] * x + fast[:, None] * w
    path = rise.cumsum(0) - rise / 2
    design = np.eye(1 + 3 * N)[0] + path + bump[:, None] * d
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T * precision @ design)
    chain = Chain(*(np.float32(a)[..., None] for a in (slow, fast, bump, precision, keep.T)))
    rows = {PATH: path, SLOW: x, FAST: w, BACKSCATTER: d, "rise": rise, "seen": design}
    return chain, measured, covariance @ design.T @ (precision * measured), covariance, rows, prior


def test_means_variances_and_surprises_are_the_dense_ones(case):
    chain, measured, mean, covariance, rows, prior = case
    found = jax.jit(smooth)(chain, np.float32(measured)[:, None], np.float32([20]))
    close = {"rtol": 5e-3, "atol": 5e-3}
    for k in (PATH, SLOW, FAST, BACKSCATTER):
        np.testing.assert_allclose(found.mean[k, :, 0], rows[k] @ mean, **close)
        variance = np.diag(rows[k] @ covariance @ rows[k].T)
        np.testing.assert_allclose(found.variance[k, :, 0], variance, **close)
    both = np.diag(rows[SLOW] @ covariance @ rows[FAST].T)
    np.testing.assert_allclose(found.slow_with_fast[:, 0], both, **close)

    used = chain.precision[:, 0] > 0
    seen = rows["seen"][used]
    inverse = np.linalg.inv(seen @ prior @ seen.T + np.diag(1 / chain.precision[used, 0]))
    left_out = inverse @ measured[used] / np.sqrt(np.diag(inverse))
    np.testing.assert_allclose(found.surprise[used, 0], left_out, **close)


def test_the_covariance_between_gates_is_the_dense_one(case):
    chain, _, _, covariance, rows, _ = case
    found = jax.jit(covariance_of)(chain, np.float32([20]), chain.slow, chain.fast)[..., 0]
    np.testing.assert_allclose(found, rows["rise"] @ covariance @ rows["rise"].T, atol=3e-3)
