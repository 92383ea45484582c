"""Model files."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesrv import BayesrvError, Schedule, load_model
from bayesrv.radar.model import built_in_models, parse_model

RADAR = "[radar]\nwavelength_cm = 5\n[schedule]\n"


def values(model):
    return {name: value for name, value in vars(model).items() if name not in ("name", "text")}


@pytest.mark.parametrize("name", built_in_models())
def test_built_in_models_are_complete_enough_to_simulate(name):
    model = load_model(name.upper())
    last = model.first_gate + (model.n_gates - 1) * model.gate_spacing
    assert model.name == name
    assert last < 0.5 * 299_792_458 * model.schedule.intervals.max()
    assert values(pickle.loads(pickle.dumps(model))) == values(load_model(model))


def test_models_give_the_figures_of_their_papers():
    assert load_model("smprf").schedule.ambiguity(150e-6, 20).matrix.shape == (26, 20)
    assert load_model("luosto").schedule.unambiguous_velocity == pytest.approx(53, abs=0.5)
    assert load_model("luosto").schedule.duration == pytest.approx(0.1)
    stagger = load_model("stagger23").schedule
    assert stagger.unambiguous_velocity == pytest.approx(50, abs=0.2)
    assert stagger.unambiguous_range == pytest.approx(150e3, abs=300)
    tdwr = load_model("tdwr4")
    assert_allclose(tdwr.schedule.intervals, np.repeat([647e-6, 734e-6, 821e-6, 908e-6], 16))
    assert -10 - tdwr.dbz0 - 20 * np.log10(90) == pytest.approx(-2, abs=0.05)


def test_units_become_si_and_absent_keys_none():
    model = parse_model("[radar]\nphase_noise_deg = 180\n[priors]\nmax_range_km = 2", "m")
    assert (model.phase_noise, model.max_range) == (np.pi, 2000)
    assert model.schedule is None and model.clutter is None and model.max_sd is None


def test_the_keys_of_a_second_channel():
    model = parse_model(
        "[radar]\npolarization = 'Alternating'\nnoise_power_v = 2\nzdr_offset_db = -0.4\n"
        "phidp_offset_deg = 35\n[screen]\nmax_sd = { ZDR = 0.3, PhiDP = 5, RHOHV = 0.02 }\n"
        "[arrays]\niq_v = 'X_v'\nnoise_power_v = 'n:dB'",
        "m",
    )
    assert (model.polarisation, model.noise_power_v) == ("alternating", 2)
    assert (model.zdr_offset, model.phidp_offset) == (-0.4, 35)
    assert model.max_sd == {"ZDR": 0.3, "PHIDP": 5, "RHOHV": 0.02}
    assert model.variables == {"iq_v": "X_v", "noise_power_v": "n:dB"}
    assert load_model("tdwr4").polarisation is None


def test_any_schedule_can_be_written_down():
    listed = parse_model(
        "[radar]\nfrequency_mhz = [5600, 5605]\n[schedule]\ntimes_us = [0, 0, 900, 1000]\n"
        "duration_us = 2000\ncarrier = [1, 2, 2, 1]\nphases_deg = [0, 90]",
        "m",
    ).schedule
    assert_allclose(listed.times, [0, 0, 9e-4, 1e-3])
    assert_allclose(listed.frequency, [5600e6, 5605e6, 5605e6, 5600e6])
    assert_allclose(listed.phases, [0, np.pi / 2] * 2)
    assert listed.duration == 2e-3
    blocks = parse_model(RADAR + "intervals_us = [1000, 1250]\nblock = [3, 2]", "m").schedule
    expected = Schedule.staggered([1e-3] * 3 + [1.25e-3] * 2, 5, wavelength=0.05)
    assert_allclose(blocks.intervals, expected.intervals)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("# 647 \N{MICRO SIGN}s\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.upper().encode(),
        lambda text: text.title().encode(),
    ],
)
def test_a_model_means_the_same_however_it_is_saved(tmp_path, saved):
    clean = load_model("tdwr4")
    (tmp_path / "mine.TOML").write_bytes(saved(clean.text))
    assert values(load_model(tmp_path / "mine.TOML")) == values(clean)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[priors]\nmax_velocty = 3", "'max_velocty' in .priors.; did you mean 'max_velocity'"),
        ("[radar]\nclutter = true", "'clutter' in .radar.; it belongs in .priors."),
        ("max_velocity = 3", "key 'max_velocity'; it belongs in .priors."),
        ("[antenna]\nx = 1", "section 'antenna'"),
        ("[radar]\nnoise_power = -1", "noise_power in .radar. must be positive"),
        ("[radar]\ndbz0 = nan", "dbz0 in .radar. must be a number"),
        ("[radar]\ndbz0 = 1\nDBZ0 = 2", "'DBZ0' is given twice"),
        ("[priors]\nshape = 'square'", 'shape in .priors. must be "free" or "gaussian"'),
        ("[priors]\nclutter = 'no'", "must be true or false"),
        ("[screen]\nmin_prob = 95", "min_prob in .screen. must be from 0 to 1"),
        ("[screen]\nmax_sd = { LDR = 1 }", "max_sd in .screen. .*ldr"),
        ("[radar]\npolarisation = 'dual'", 'must be "single" or "simultaneous" or "alternating"'),
        ("[radar]\nphidp_offset_deg = -9999", "must be from -360 to 360"),
        ("[schedule]\nintervals_us = 1000\npulses = 8", "needs wavelength_cm"),
        (RADAR + "intervals_us = 1000", "needs pulses"),
        (RADAR + "intervals_us = 1000\npulses = 1e12", "pulses in .schedule. must be a whole"),
        (RADAR + "intervals_us = [1, 2]\nblock = 16000", "more than 16384 pulses"),
        (RADAR + "times_us = [0, 2, 1]", "must increase"),
        (RADAR + "times_us = [0, 2]\ncarrier = 2", "carrier 2"),
        ("format = 2", "format 2, but this release reads format 1"),
        ("[radar", "not valid TOML"),
        ("", "empty"),
        ("\0\1\2", "not text"),
        pytest.param("#" * 2**21, "longer than", id="huge"),
    ],
)
def test_a_wrong_model_is_told_what_is_wrong(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(BayesrvError, match=rf"mine\.toml: .*{cause}"):
        load_model(tmp_path / "mine.toml")


def test_an_unknown_name_lists_the_models():
    with pytest.raises(BayesrvError, match=r"tdwr5: no such model.*tdwr4"):
        load_model("tdwr5")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(0, 40),
    st.sampled_from(
        ["0", "-1", "1e308", "1e-320", "inf", "[]", "[[1]]", "{}", "'a'", "1979-05-27"]
    ),
)
def test_any_value_is_taken_or_refused_by_name(line, value):
    lines = [text for text in load_model("tdwr4").text.splitlines() if not text.startswith("#")]
    settable = [at for at, text in enumerate(lines) if "=" in text]
    at = settable[line % len(settable)]
    lines[at] = f"{lines[at].split('=')[0]}= {value}"
    try:
        assert np.isfinite(parse_model("\n".join(lines), "m").schedule.frequency).all()
    except BayesrvError as error:
        assert "\n" not in str(error)


def test_the_stored_model_of_format_1_still_loads():
    model = load_model(Path(__file__).parents[1] / "formats" / "model_v1.toml")
    assert_allclose(model.schedule.intervals, [1e-3, 1.5e-3] * 4)
    assert (model.max_velocity, model.max_sd, model.axes) == (40, {"VRADH": 1.5}, "ray,gate,pulse")
