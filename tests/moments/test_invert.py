"""`invert` from samples to fields: clutter, noise, the result's layout, and measured data."""

import json

import numpy as np
import pytest

import bayesrv
from bayesrv import BayesrvError, Status
from bayesrv.moments.gate.estimate import WEIGHTS
from tests import scenes
from tests.benchmarks import refit
from tests.benchmarks.moments import superdarn_errors
from tests.spectra_zoo import TDWR, noise, peak

N = 100


def invert(iq, **options):
    result = bayesrv.invert(scenes.single_gates(iq, TDWR), spatial=False, **options)
    return {name: field.values.ravel() for name, field in result["sweep_0"].data_vars.items()}


def weather(seed, velocity, snr=20, width=4.0, cnr=np.nan, clutter_width=0.25, phase_noise=0.0):
    rng = np.random.default_rng(seed)
    iq = scenes.echoes(rng, TDWR, peak(0, width), np.full(N, snr), velocity)
    iq += scenes.ground(rng, TDWR, np.full(N, cnr), clutter_width)
    return iq * np.exp(1j * phase_noise * rng.normal(size=iq.shape)) + noise(rng, iq.shape)


@pytest.mark.parametrize(
    ("fastest", "cnr", "width"), [(45, 70, 0.25), (0, 60, 0.25), (45, 60, 0.4), (0, np.nan, 0.25)]
)
def test_weather_is_recovered_under_clutter(fastest, cnr, width):
    velocity = np.linspace(-fastest, fastest, N)
    found = invert(weather(0, velocity, cnr=cnr, clutter_width=width))
    error = np.abs(found["VRADH"] - velocity)
    assert np.mean(error < 3) >= 0.94
    assert np.mean(error < 1.645 * found["VRADH_SD"]) > 0.8
    assert np.mean(found["SNRH"]) == pytest.approx(20, abs=1)
    assert np.mean(found["CLUTTER_PROB"]) == pytest.approx(int(np.isfinite(cnr)), abs=0.1)
    if np.isfinite(cnr):
        assert np.nanmedian(found["CLUTTER_SNR"]) == pytest.approx(cnr, abs=4)
        assert np.mean(found["STATUS"] & Status.CLUTTER > 0) > 0.95


def test_without_the_clutter_model_the_clutter_is_the_echo():
    found = invert(weather(1, 20.0, cnr=60), clutter=False)
    assert np.median(np.abs(found["VRADH"])) < 0.5
    assert "CLUTTER_PROB" not in found


def test_phase_noise_widens_the_errors_whether_stated_or_not(tmp_path):
    velocity = np.linspace(-40, 40, N)
    pure = invert(weather(2, velocity, cnr=70))
    iq = weather(2, velocity, cnr=70, phase_noise=np.radians(0.1))
    model = tmp_path / "radar.toml"
    model.write_text("[radar]\nphase_noise_deg = 0.1\n")
    for found in (invert(iq), invert(iq, model=model)):
        error = np.abs(found["VRADH"] - velocity)
        assert np.nanmedian(found["VRADH_SD"]) > 1.2 * np.median(pure["VRADH_SD"])
        assert np.mean((error > 4 * found["VRADH_SD"]) & (found["VRADH_PROB"] > 0.95)) < 0.04


def test_narrow_still_weather_is_not_confidently_taken_for_either():
    found = invert(weather(3, 0.0, width=0.25))
    assert 0.3 < np.median(found["CLUTTER_PROB"]) < 0.9
    assert np.nanmedian(found["VRADH_PROB"]) < 0.7
    assert np.mean(np.abs(found["SNRH"] - 20) < 1.645 * found["SNRH_SD"]) > 0.75


@pytest.mark.parametrize("snr", [np.nan, 25])
def test_the_noise_is_estimated_with_or_without_empty_gates(snr):
    data = scenes.single_gates(3e-4 * weather(4, 12.0, snr=snr, width=2), TDWR)
    result = bayesrv.invert(data.drop_vars("noise_power"), spatial=False)
    assert result["sweep_0"]["noise_power"].values == pytest.approx(9e-8, rel=0.12)


def test_the_result_holds_the_contract(tmp_path):
    import pyart

    from tests.sweep_files import open_with_xradar

    iq = weather(5, 30.0)
    iq[3], iq[4] = np.nan, noise(np.random.default_rng(0), 64) * 0.8
    data = scenes.single_gates(iq, TDWR).assign(dbz0=-40.0, azimuth=("ray", [200.0, 10.0]))
    bayesrv.save(bayesrv.invert(data, max_range=7e3), tmp_path / "out.nc")
    radar = pyart.io.read_cfradial(str(tmp_path / "out.nc"))
    fields = {name: field["data"] for name, field in radar.fields.items()}
    assert list(radar.azimuth["data"]) == [200, 10]
    assert radar.range["data"][-1] == 6900
    assert list(fields["STATUS"][0, 3:5]) == [Status.NO_DATA, Status.NO_SIGNAL]
    for name in ("SNRH", "DBZH", "VRADH", "WRADH"):
        assert (fields[f"{name}_SD"].mask == fields[name].mask).all()
        assert fields[name].mask.sum() == 2
    assert (fields["DBZH"] - fields["SNRH"])[1, 19] == pytest.approx(-40 + 20 * np.log10(3))
    assert np.abs(fields["VRADH_SECOND"] - fields["VRADH"]).min() > 5
    assert np.abs(fields["CORR_SNRH_WRADH"]).max() < 1
    assert json.loads(radar.metadata["bayesrv_options"])["max_range"] == 7e3
    assert "VRADH_PROB" in open_with_xradar(tmp_path / "out.nc")["sweep_0"]


def test_the_input_is_safe_from_a_result_of_its_open_recording(tmp_path):
    path = tmp_path / "iq.nc"
    scenes.single_gates(weather(8, 5.0), TDWR).to_netcdf(path)
    result = bayesrv.invert(bayesrv.open_iq(path), method="clustering")
    with pytest.raises(BayesrvError, match="never overwritten"):
        bayesrv.save(result, path, overwrite=True)


def test_a_ray_between_two_elevations_does_not_merge_their_sweeps():
    data = scenes.dataset(np.ones((25, 64, 2), complex), TDWR)
    data = data.assign(elevation=("ray", [0.5] * 12 + [1.0] + [1.5] * 12))
    assert list(bayesrv.open_iq(data).sweep) == [0] * 12 + [1] * 13


def test_neighbours_settle_the_aliases_of_a_weak_echo():
    rng = np.random.default_rng(6)
    iq = scenes.echoes(rng, TDWR, peak(0, 4), np.full(600, -2), 31.0) + noise(rng, (600, 64))
    results = (bayesrv.invert(scenes.single_gates(iq, TDWR), spatial=on) for on in (False, True))
    alone, together = (float((abs(r["sweep_0"]["VRADH"] - 31) > 8).mean()) for r in results)
    assert alone > 0.08
    assert together < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_range": 90}, "short of the first gate"),
        ({"max_range": 1e12}, "past the limit"),
        ({"max_velocity": -1}, "max_velocity must be a positive number"),
        ({"noise_power": np.nan}, "noise_power must be a positive number"),
        ({"shape": "round"}, "unknown shape"),
        ({"method": "guess"}, "unknown method"),
        ({"profile": np.ones((7, 9))}, r"profile must be \(range,\) or \(2, range\)"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(BayesrvError, match=cause):
        invert(weather(7, 0.0), **options)


@pytest.mark.slow
def test_measured_superdarn_velocities_agree_with_fitacf(data):
    error = np.abs(superdarn_errors(data)[0])
    assert np.median(error) < 3
    assert np.mean(error < 15) >= 0.9


def test_the_weights_were_fitted_to_the_present_features():
    """If this fails, run ``python -m tests.benchmarks.refit``."""
    with np.load(WEIGHTS) as stored:
        for name, (mean, _) in refit.fingerprint().items():
            then, sd = stored[name]
            assert not np.flatnonzero(abs(mean - then) > 0.1 * sd + 1e-4).tolist(), name
