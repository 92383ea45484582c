"""The inversions of powers and spectra are pure JAX: jit, vmap, CUDA and double precision."""

import jax
import numpy as np
import pytest

import bayesrv
from tests import spectral_cases as cases
from tests.spectral_cases import LAGS, WAVELENGTH

RNG = np.random.default_rng(0)
GRID = np.linspace(-15, 15, 61)
ACF = cases.noisy_acf(RNG, cases.bell(GRID, [-5, 8], 1.5), grid=GRID)
ERRORS = {"wavelength": WAVELENGTH, "acf_sd": 0.02}
POWER = cases.averages(RNG, np.full((2, 26), 100.0), 22)
FOLDED = cases.periodograms(RNG, cases.wide_spectra(RNG, "one peak", 2, 140), (70, 71), 171)
CASES = {
    "power": (
        bayesrv.invert_power,
        POWER,
        [cases.code_matrix()],
        {"n_averaged": 22, "noise_power": 1},
    ),
    "fit": (bayesrv.fit_acf, ACF, [LAGS], ERRORS | {"max_velocity": 53.0}),
    "spectrum": (bayesrv.invert_spectrum, ACF, [LAGS, GRID], ERRORS),
    "prfs": (bayesrv.dealias_spectra, FOLDED, [(70, 71), cases.bins(140)], {"n_averaged": 171}),
}


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_under_vmap_without_retracing(name):
    inversion, data, args, keywords = CASES[name]
    traces = []

    def run(data):
        traces.append(1)
        found = inversion(data, *args, **keywords)
        return found.estimate, found.covariance, found.interval(0.9)

    compiled = jax.jit(jax.vmap(run))
    module = jax.export.export(compiled, platforms=["cuda"])(data).mlir_module()
    assert "callback" not in module and "lapack" not in module
    compiled.trace(jax.tree.map(lambda values: 2 * values, data))
    assert len(traces) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_traced_arguments_in_double_precision_give_the_same_answer(name):
    inversion, data, args, keywords = CASES[name]
    plain = inversion(data, *args, **keywords)
    with jax.enable_x64(True):
        mapped = jax.vmap(lambda d, a, k: inversion(d, *a, **k), (0, None, None))
        estimate = np.asarray(jax.jit(mapped)(data, args, keywords).estimate)
    assert estimate.dtype == np.float64
    assert np.max(np.abs(estimate - np.asarray(plain.estimate)) / np.asarray(plain.sd)) < 0.3
