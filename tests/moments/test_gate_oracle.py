"""Each fast path against the dense Gaussian law, written out in double precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesrv import Schedule, Status
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate import ground, lanes, likelihood, messages, model, solve, stages
from bayesrv.moments.gate.background import Coloured, White
from bayesrv.moments.gate.estimate import estimate
from bayesrv.moments.gate.fit import fit_gates
from bayesrv.moments.gate.grids import make_grids
from bayesrv.moments.gate.priors import ANY_POWER, Priors
from bayesrv.moments.gate.results import State, first_state
from bayesrv.moments.gate.search import spectrum_on_trials
from bayesrv.moments.gate.tables import LOG_SNRS, make_tables
from bayesrv.moments.polar import filters
from tests.spectra_zoo import noise

SCHEDULE = Schedule.multi_pri([6e-4, 8e-4], 12, wavelength=0.05)
PRIORS = Priors(max_velocity=40.0, clutter_width=0.27)
N = 24
RATE = -4 * np.pi * (SCHEDULE.times - SCHEDULE.times.mean()) / 0.05
TURN = RATE[:, None] - RATE
WHOLE = (True,) * N
GRIDS, TABLES = make_grids(SCHEDULE, PRIORS), make_tables(SCHEDULE, WHOLE, PRIORS)
GROUND = ground.make_ground(SCHEDULE, WHOLE, PRIORS)


def echo(power, velocity, width):
    return power * np.exp(1j * velocity * TURN - 0.5 * (width * TURN) ** 2)


def draw(seed, covariance):
    return np.linalg.cholesky(covariance) @ noise(np.random.default_rng(seed), N)


def energy_and_log_det(z, covariance):
    return (z.conj() @ np.linalg.solve(covariance, z)).real, np.linalg.slogdet(covariance)[1]


def gate_of(z, others=None, recorded=np.ones(N)):  # noqa: B008
    others = None if others is None else others.astype("c8" if others.ndim > 1 else "f4")
    return model.Gate(
        np.complex64(z * recorded), np.float32(recorded), np.float32(ANY_POWER), others
    )


def state_of(power, velocity, width, clutter=0.0):
    return State(*np.float32([power, velocity, width, 0, clutter]), np.int32(2))


def test_the_phasor_is_exact_to_single_precision():
    angle = np.float32(np.linspace(-30, 30, 999))
    cos, sin = lanes.phasor(angle)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(1j * angle.astype(float)), atol=5e-6)


def test_the_search_smooths_the_true_periodogram():
    z, step = draw(0, np.eye(N)), np.diff(GRIDS.velocity[:2])[0] / 2
    lines = GRIDS.velocity[:, None] + step * np.array([-1.5, -0.5, 0.5, 1.5])
    expected = abs(np.exp(-1j * lines[..., None] * RATE) @ z) ** 2 @ np.array([1, 3, 3, 1]) / 8
    found = jax.jit(spectrum_on_trials)(GRIDS, lanes.to_parts(np.complex64(z[None])))
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-3)


@pytest.mark.parametrize(("snr", "gaps"), [(3, []), (300, [0, 7, 8]), (3e6, [])])
def test_the_tables_sum_the_exact_likelihood_and_filter_as_wiener_does(snr, gaps):
    mask = ~np.isin(np.arange(N), gaps)
    tables = make_tables(SCHEDULE, tuple(mask.tolist()), PRIORS)
    tables = tables._replace(log_floor_prior=np.float32(-np.inf))
    z, both = draw(1, echo(snr, 0, 2.5) + np.eye(N)) * mask, np.ix_(mask, mask)

    def covariance(width, log_snr):
        return (
            echo(np.exp(float(log_snr)), 0, float(width)) + (1 + 1e-8 * np.exp(log_snr)) * np.eye(N)
        )[both]

    exact = [
        [-sum(energy_and_log_det(z[mask], covariance(w, s))) for s in LOG_SNRS]
        for w in tables.widths
    ]
    scale = ANY_POWER[1] / 1.643
    joint = exact + tables.log_prior - np.hypot(1, LOG_SNRS / scale) - np.log(1.204 * scale)

    @jax.jit
    def run(tables, z):
        weighed = likelihood.weigh(tables, lanes.to_parts(z), np.float32(ANY_POWER)[:, None])
        return weighed, lanes.from_parts(likelihood.noise_left(tables, weighed)[0])

    weighed, left = run(tables, np.complex64(z[None]))
    assert weighed.log_evidence[0] == pytest.approx(np.logaddexp.reduce(joint.ravel()), abs=0.02)
    best = covariance(tables.widths[weighed.width[0]], LOG_SNRS[weighed.snr[0]])
    np.testing.assert_allclose(left[0][mask], np.linalg.solve(best, z[mask]), atol=0.01)


@pytest.mark.parametrize(
    ("background", "velocity", "clutter"),
    [
        *((kind, *case) for kind in ("low rank", "dense") for case in ((1, 1e7), (-17, 1e3))),
        ("diagonal", -17, 0),
    ],
)
def test_the_solvers_give_the_inverse_covariance(background, velocity, clutter):
    width, late = float(TABLES.widths[8]), np.arange(N) > 11
    recorded = np.arange(N) != (-1 if background == "low rank" else 5)
    dense = echo(500, 9, 3) * np.outer(late, late)
    others = {"low rank": None, "diagonal": 500.0 * late, "dense": dense}[background]
    state = state_of(200, velocity, width, clutter)
    covariance = (
        echo(200, velocity, width) + echo(clutter, 0, 0.27) + (1 + 1e-8 * clutter) * np.eye(N)
    )
    covariance += {"low rank": 0, "diagonal": np.diag(500 * late), "dense": dense}[background]
    z, both = draw(2, covariance), np.ix_(recorded, recorded)
    with jax.enable_x64(True):
        given = GRIDS, TABLES, GROUND, gate_of(z, others, recorded), state
        if others is None:
            solved = jax.jit(solve.solve_low_rank)(*given)
        else:
            solved = jax.jit(solve.solve_whole, static_argnums=5)(*given, jnp.float64)
    assert solved[:2] == pytest.approx(energy_and_log_det(z[recorded], covariance[both]), abs=0.1)
    modes = (TABLES.vectors[8] * np.exp(1j * velocity * RATE)).T[recorded]
    inverse = modes.conj().T @ np.linalg.inv(covariance[both])
    np.testing.assert_allclose(solved.filtered, inverse @ z[recorded], atol=0.02)
    np.testing.assert_allclose(solved.precision, np.diagonal(inverse @ modes).real, atol=0.01)
    np.testing.assert_allclose(solved.links[:-1], np.diagonal(inverse @ modes, 1).imag, atol=0.01)


def test_a_message_is_the_conditional_of_the_joint_gaussian():
    covariance = echo(1e3, 7, 1.5)
    z, state = draw(3, covariance + np.eye(N)), state_of(1e3, 7, 1.5)
    known = messages.Echo(state, np.float32([7, 0]), np.float32([1e3, 0]), np.float32(0))
    given = gate_of(z, np.zeros((N, N))).with_others(), known, np.ones(N, "c8"), np.arange(N) % 2
    with jax.enable_x64(True):
        message = jax.jit(messages.prediction.function)(GRIDS, TABLES, None, *given)
    gain = covariance[::2, 1::2] @ np.linalg.inv(np.eye(N // 2) + covariance[1::2, 1::2])
    np.testing.assert_allclose(message.mean[::2], gain @ z[1::2], atol=0.2)
    left = covariance[::2, ::2] - gain @ covariance[1::2, ::2]
    np.testing.assert_allclose(message.covariance[::2, ::2], left, atol=0.1, rtol=0.02)


def test_the_response_of_alternating_channels_is_that_of_their_covariance():
    masks = np.arange(N) % 2 == np.arange(2)[:, None]
    response = filters.make_response(SCHEDULE, tuple(masks.ravel().tolist()), PRIORS)
    h, v = TABLES.vectors[9] * masks[:, None]
    covariance = echo(1, 0, float(TABLES.widths[9])).real
    expected = [np.diagonal(a @ covariance @ b.T) for a, b in ((h, h), (v, v), (h, v))]
    np.testing.assert_allclose(response.echo[..., 9], expected, atol=1e-4)


def some_gates(count):
    """Gates of one echo under another, and references near the first."""
    other = echo(300, -9, 2) * np.outer(*[np.arange(N) > 11] * 2)
    pairs = [
        (gate_of(draw(k, echo(99, k, 2) + other + np.eye(N)), other), state_of(99, k, 2))
        for k in range(count)
    ]
    gates, states = jax.tree.map(lambda *a: np.stack(a), *pairs)
    return gates.with_others(), states


def every_stage(gates, states):
    setup, due = engine_for(SCHEDULE, PRIORS).setup(), jnp.ones(2, bool)
    alone, run = gates._replace(others=None), setup.run
    fits = [
        run(estimate, due, fit_gates(background, states, due))
        for background in (White(setup, alone), Coloured(setup, alone), Coloured(setup, gates))
    ]
    known = messages.Echo(states, fits[0].velocities, fits[0].velocities, states.floor)
    second = filters.Second(gates.samples, gates.recorded)
    return (
        fits,
        run(messages.spectrum, due, known, gates.samples, gates.slip),
        run(messages.prediction, due, gates, known, gates.samples, jnp.int32(gates.recorded)),
        run(messages.wiener, due, gates.samples, gates.power_prior, states.velocity),
        run(filters.among_others.given(jnp.float32, False), due, gates, second, states),
    )


@pytest.mark.slow
def test_every_stage_lowers_for_cuda_without_callbacks_and_in_full_precision(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(every_stage).trace(*some_gates(2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in text
    assert "xla_ffi_python" not in text and "xla_python" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_batches_meant_for_a_gpu_hold_only_the_gates_that_are_due(monkeypatch):
    """Each row of the stage is one factorisation, so a GPU adds at most a batch's padding."""
    (gates, states), run = some_gates(70), engine_for(SCHEDULE, PRIORS).setup().run
    due, results, sizes = np.arange(70) % 7 == 3, [], []
    call = stages.call_by_name

    def counted(name, function, *arguments):
        sizes.append((name[1], int(arguments[-1])))
        return call(name, function, *arguments)

    monkeypatch.setattr(stages, "call_by_name", counted)
    for backend in ("cpu", "gpu"):
        monkeypatch.setattr(jax, "default_backend", lambda name=backend: name)
        given = run.resident(gates, 70), states
        results.append(run(solve.likelihood.given(jnp.float32), due, *given, case=states.velocity))
    assert sizes == [(1, 10), (64, 10)]
    np.testing.assert_allclose(results[1], results[0], rtol=1e-4)
    assert (results[0].value[due] < 0).all() and not results[0].value[~due].any()


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    gates, states = some_gates(20)
    engine, start = engine_for(SCHEDULE, PRIORS), first_state(states.power / 30)
    assert not engine.invert(gates, start).fit.status.any()
    monkeypatch.setattr("bayesrv.moments.gate.fit.MOST_STEPS", 1)
    assert np.mean(engine.invert(gates, start).fit.status & Status.NOT_CONVERGED > 0) > 0.8
