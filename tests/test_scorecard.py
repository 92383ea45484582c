"""The scorecard's standard errors, and its rule for a figure that is worse."""

import numpy as np
import pytest

from tests.benchmarks.scorecard import __main__ as command
from tests.benchmarks.scorecard import comparing, figures, running
from tests.benchmarks.scorecard.comparing import BETTER, MISSING, NEW, SAME, WORSE
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, Figure
from tests.benchmarks.scorecard.running import Outcome


@pytest.mark.parametrize(
    ("better", "before", "after", "expected"),
    [
        (LOWER, 0.05, 0.05, SAME),
        (LOWER, 0.05, 0.069, SAME),
        (LOWER, 0.05, 0.071, WORSE),
        (LOWER, 0.05, 0.029, BETTER),
        (HIGHER, 0.5, 0.479, WORSE),
        (HIGHER, 0.5, 0.521, BETTER),
        (0.9, 0.9, 0.93, WORSE),
        (0.9, 0.9, 0.87, WORSE),
        (0.9, 0.85, 0.95, SAME),
        (0.9, 0.95, 0.91, BETTER),
        (0.0, 0.1, -0.2, WORSE),
        (LOWER, 0.05, np.nan, MISSING),
    ],
)
def test_a_figure_is_worse_beyond_two_stored_errors(better, before, after, expected):
    # The new figure's large error must not excuse it.
    stored, now = Figure("x", before, 0.01, better), Figure("x", after, 1.0, better)
    assert comparing.verdict(stored, now) == expected


def test_unchanged_timings_pass_and_slower_ones_fail():
    from tests.benchmarks.scorecard.subjects.speed import ratios

    rng = np.random.default_rng(0)

    def run(slower):
        warm = np.array([[15], [15 * slower]]) * rng.lognormal(0, 0.04, (6, 2, 2))
        cold = np.array([60, 60 * slower]) * rng.lognormal(0, 0.04, 2)
        return list(ratios("abcdef", warm, cold))

    def failing(slower):
        rows = [row for _ in range(300) for row in comparing.compare(run(1), run(slower))]
        return len(comparing.failures(rows)) / len(rows)

    assert failing(1) < 0.01
    assert failing(1.5) > 0.9


@pytest.mark.parametrize("shared", [0.0, 2.0])
def test_errors_match_the_scatter_of_repeats_when_a_ray_s_gates_are_correlated(shared):
    rng, repeats = np.random.default_rng(0), []
    for _ in range(400):
        x = rng.normal(size=(60, 20)) + shared * rng.normal(size=(60, 1))
        among = rng.random(x.shape) < 0.7
        mean, share = figures.mean("", x, 0.0, among), figures.share("", x > 1, LOWER, among)
        found = mean, share, figures.rms("", x, among), figures.coverage("", x, 1.0, among)
        repeats.append([(figure.value, figure.error) for figure in found])
    values, errors = np.transpose(repeats, (2, 0, 1))
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.15)


def test_what_is_fixed_in_a_scene_is_no_part_of_the_error():
    rng = np.random.default_rng(0)
    scene = np.tile(rng.normal(0, 5, (40, 1)), (3, 10))
    found = [
        figures.mean("", scene + rng.normal(size=(120, 1)), 0.0, repeats=3) for _ in range(400)
    ]
    scatter = np.std([figure.value for figure in found])
    assert np.mean([figure.error for figure in found]) == pytest.approx(scatter, rel=0.15)


def test_a_share_of_nothing_allows_two_gates_in_a_thousand_but_not_three():
    none, two, three = (figures.share("x", np.arange(1000) < k, LOWER) for k in (0, 2, 3))
    assert [comparing.verdict(none, now) for now in (two, three)] == [SAME, WORSE]


def test_a_figure_that_is_no_longer_measured_fails_and_a_new_one_passes():
    rows = comparing.compare([Figure("old", 1, 0.1, LOWER)], [Figure("new", 1, 0.1, LOWER)])
    assert [row.verdict for row in rows] == [NEW, MISSING]
    assert comparing.failures(rows) == rows[1:]


def test_what_is_stored_passes_until_it_gets_worse(tmp_path, capsys):
    def failed(value, store=False):
        outcome = Outcome([Figure("wrong", value, 0.005, LOWER, ".1%")])
        return command.report("rain", outcome, "abc1234", store, tmp_path)

    assert failed(0.02, store=True) == failed(0.02) == []
    assert failed(0.05) == ["rain: wrong is **worse**"]
    assert "| wrong | lower | 2.0% | 5.0% ± 0.5% | 1.0% | **worse** |" in capsys.readouterr().out
    assert failed(np.nan, store=True) == ["rain: wrong is **missing**"]
    assert comparing.load("rain", tmp_path)[1][0].value == 0.02
    assert failed(0.05, store=True) == failed(0.05) == []


def test_a_subject_without_its_data_is_skipped_with_the_reason(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("BAYESRV_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    outcome = running.run("dealiasing")
    assert command.report("dealiasing", outcome, "abc1234", True, tmp_path) == []
    assert "Skipped: it needs measured data; set BAYESRV_DATA" in capsys.readouterr().out
    assert not (tmp_path / "dealiasing.json").exists()


def test_a_subject_that_crashes_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    outcome = running.run("absent")
    assert "ModuleNotFoundError" in outcome.crashed
    assert command.report("absent", outcome, "abc1234", False, tmp_path)
