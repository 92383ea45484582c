import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrv
from bayesrv import BayesrvError, sampling
from bayesrv.posterior import Density
from tests import spectral_cases as cases
from tests.benchmarks.spectra import compare, problems

PROBLEMS = {problem[0]: problem[1:] for problem in problems()}
BATCHES = {bayesrv.invert_power: 200, bayesrv.fit_acf: 16, bayesrv.dealias_spectra: 24}
"""Sizes for which other tests compile these inversions."""
slow = pytest.mark.slow


def fast_and_drawn(name):
    inversion, (data, *rest), keywords, _ = PROBLEMS[name]
    if inversion in BATCHES:
        many = jax.tree.map(lambda one: np.tile(one, (BATCHES[inversion], 1)), data)
        fast = inversion(many, *rest, **keywords)[0]
    else:
        # As within `sample`, whose own call then compiles nothing more.
        with jax.default_matmul_precision("highest"):
            fast = inversion(data, *rest, **keywords)
    return fast, *compare(fast, inversion, (data, *rest), keywords)


@slow
@pytest.mark.parametrize(
    "name", ["5000 averages", "1.5 m/s, noise 0.02", "two peaks", "5000 spectra", "25 dB, 3 m/s"]
)
def test_strong_data_agree_with_the_fast_answer(name):
    inversion, *_, strong = PROBLEMS[name]
    fast, ratio, r_hat, drawn = fast_and_drawn(name)
    # 15%, plus two Monte Carlo errors of an SD from these draws.
    near_one = pytest.approx(1, abs=0.15 + 0.03)
    assert r_hat < 1.02
    if inversion is bayesrv.dealias_spectra:
        assert np.median(ratio[fast.estimate > 0.8 * fast.estimate.max()]) == near_one
    assert np.median(ratio[strong]) == near_one
    if inversion is bayesrv.invert_power:
        assert drawn.posterior["power"].dims == ("chain", "draw", "range")


@slow
def test_the_gaussian_answer_leaves_out_the_other_aliases():
    fast, ratio, _, drawn = fast_and_drawn("3 m/s, noise 0.15")
    assert ratio[1] < 0.3
    near = np.abs(drawn.posterior["velocity"].values - float(fast.estimate[1])) < 4
    # Spectra so wide that they have no alias hold real mass here.
    peaked = drawn.posterior["width"].values < 8
    assert 0.1 < 1 - peaked.mean() < 0.35
    assert near.mean() == pytest.approx(float(fast.alias_probability[0]), abs=0.1)


def test_modes_are_weighed_by_mass_and_not_by_height():
    """A wide mode with 0.8 of the mass, and a tall one whose width is misjudged."""

    def log_density(x):
        wide = jnp.log(0.8 / 2**2) - 0.5 * jnp.sum((x - 30) ** 2) / 2**2
        return jnp.logaddexp(wide, jnp.log(0.2 / 0.1**2) - 0.5 * jnp.sum(x**2) / 0.1**2)

    modes, roots = jnp.array([[30.0, 30], [0, 0]]), jnp.stack([2 * jnp.eye(2), 0.2 * jnp.eye(2)])
    drawn, _ = sampling._draw(Density(log_density, modes, roots, lambda x: {"x": x}), 0, 1000, 2)
    far = drawn["x"][..., 0] > 10
    assert far.mean() == pytest.approx(0.8, abs=0.04)
    assert drawn["x"][far].std() == pytest.approx(2, rel=0.1)


def test_bad_requests_are_named():
    with pytest.raises(BayesrvError, match="can sample invert_power"):
        bayesrv.sample(print, seed=0)
    batch = np.ones((2, 26)), cases.code_matrix()
    with pytest.raises(BayesrvError, match="one problem at a time"):
        bayesrv.sample(bayesrv.invert_power, *batch, n_averaged=22, noise_power=1, seed=0)


def test_draws_become_arviz_data_with_named_axes():
    density = Density(None, None, None, None, {"spectrum": ("velocity", [1.0, 2.0, 3.0])})
    draws = {"spectrum": np.arange(24.0).reshape(2, 4, 3)}
    drawn = sampling._to_arviz(draws, {"diverging": np.zeros((2, 4), bool)}, density)
    assert drawn.posterior["spectrum"].sel(chain=1, draw=0, velocity=3.0) == 14
    assert drawn.sample_stats["diverging"].dims == ("chain", "draw")
