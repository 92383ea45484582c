"""`kdp` and its command, on sweeps as users have them."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning
from bayesrv.cli import main
from bayesrv.io.freezing_level import read_freezing_level
from bayesrv.io.results import build_tree, open_result
from bayesrv.pipeline.phase.inputs import ADDED
from tests.benchmarks.kdp import measured, simulated
from tests.phase.storms import FREEZING_LEVEL, as_sweep, cells, storm

GATES = 250


@pytest.fixture(scope="module")
def truth():
    return cells("C", 3, gates=GATES)


@pytest.fixture(scope="module")
def sweep(truth):
    return as_sweep(truth)


@pytest.fixture(scope="module")
def found(sweep):
    return run(sweep)


def run(source, **options):
    return bayesrv.kdp(source, **options)["sweep_0"].to_dataset()


def write(sweep, path):
    bayesrv.save(build_tree([sweep], latitude=45, longitude=5, altitude=0), path)
    return str(path)


@pytest.mark.parametrize("band", "SCX")
def test_every_field_is_covered_by_its_error(band):
    truth = storm(band, 5, gates=GATES)
    result = simulated.retrieved(truth, freezing_level=FREEZING_LEVEL)
    figures = {x.name: x.value for x in simulated.figures(truth, result)}
    assert figures["weather without KDP"] < 0.08
    for name in ("PHIDP_FIT", "PIA", "DBZHC", "ZDRC"):
        assert 0.75 < figures[f"{name} covered"] < 0.99, name


def test_the_input_is_kept_and_a_second_run_replaces_the_first(sweep, found):
    own = sweep.assign(KDP=sweep["ZDR"] * 0 + 7)
    again = run(bayesrv.kdp(own))
    assert set(again) >= {*ADDED, *sweep} and "KDP_INPUT_INPUT" not in again
    assert (again["KDP_INPUT"] == 7).all() and (own["KDP"] == 7).all()
    np.testing.assert_array_equal(again["PHIDP"], sweep["PHIDP"])
    np.testing.assert_array_equal(again["KDP"], found["KDP"])


@pytest.mark.slow
def test_other_names_units_and_periods_give_the_same(sweep, found):
    other = sweep.rename_vars(PHIDP="PSIDP", DBZH="DBZHC", RHOHV="cross_correlation_ratio")
    other["PSIDP"] = np.radians(other["PSIDP"]).assign_attrs(units="radians")
    np.testing.assert_allclose(run(other)["DBZHC"], found["DBZHC"], atol=0.01)
    halved = bayesrv.kdp(sweep.assign(PHIDP=sweep["PHIDP"] % 180))
    assert json.loads(halved.attrs["bayesrv_kdp"])["phase_period"] == 180
    assert np.abs(halved["sweep_0"]["PHIDP_FIT"] - found["PHIDP_FIT"]).max() < 5


@pytest.mark.slow
def test_a_phase_that_falls_is_turned_with_a_warning(sweep, found):
    falling = sweep.assign(PHIDP=-sweep["PHIDP"])
    with pytest.warns(BayesrvWarning, match="falls with range.*--phase-sign"):
        turned = run(falling)
    np.testing.assert_allclose(turned["KDP"], found["KDP"], atol=1e-4)
    np.testing.assert_array_equal(turned["PHIDP"], falling["PHIDP"])
    with pytest.warns(BayesrvWarning, match="--phase-sign 1 is used"):
        run(falling, phase_sign=1)


def test_a_drift_near_the_radar_is_not_rain(sweep, truth):
    drift = 60 * np.exp(-sweep["range"] / 2500)
    with pytest.warns(BayesrvWarning, match="the radar's own"):
        result = run(sweep.assign(PHIDP=(sweep["PHIDP"] - drift) % 360))
    assert abs(np.nanmedian(result["PHIDP_FIT"][:, -1] - truth.propagation[:, -1])) < 4


@pytest.mark.slow
def test_rain_over_the_radar_is_not_a_drift(sweep):
    km = 0 * sweep["DBZH"] + sweep["range"] / 1e3
    noise = np.random.default_rng(0).normal(0, 2, km.shape)
    result = run(sweep.assign(PHIDP=4 * km + noise, DBZH=47 - 0.36 * km))
    assert float(result["KDP"][:, :20].mean()) == pytest.approx(2, rel=0.15)


def test_ice_adds_no_attenuation(sweep, found):
    frozen = run(sweep, freezing_level=-1000)
    assert frozen["PIA"].max() == 0 and frozen["KDP"].max() > 3 and found["PIA"].max() > 3


def test_a_model_file_sets_the_coefficients(sweep, tmp_path):
    path = tmp_path / "mine.toml"
    keys = "alpha_db_per_deg = 0.1\nalpha_sd_db_per_deg = 0.05\nfreezing_level_m = 9000"
    path.write_text(f"[attenuation]\n{keys}")
    far = run(sweep, model=path).isel(range=-1)
    np.testing.assert_allclose(far["PIA"], 0.1 * far["PHIDP_FIT"], rtol=0.01)
    assert np.all(far["PIA_SD"] >= 0.49 * far["PIA"])


@pytest.mark.slow
def test_a_band_without_coefficients_gets_kdp_alone(sweep):
    with pytest.warns(BayesrvWarning, match="no attenuation coefficients.*--model"):
        result = run(sweep, wavelength=0.0086)
    assert "KDP" in result and "PIA" not in result


@pytest.mark.slow
def test_a_stated_noise_is_used(sweep, found):
    noisy = run(sweep.assign(PHIDP_SD=0 * sweep["PHIDP"] + 12))
    assert noisy["PHIDP_FIT_SD"].mean() > 1.3 * found["PHIDP_FIT_SD"].mean()


@pytest.mark.parametrize("ending", [".nc", ".h5"])
@pytest.mark.slow
def test_fields_in_separate_files_are_joined(sweep, found, tmp_path, ending):
    names = ["DBZH", "PHIDP", "RHOHV", "ZDR"]
    paths = [write(sweep[[name, "frequency"]], tmp_path / f"{name}{ending}") for name in names]
    output, kept = tmp_path / f"out{ending}", tmp_path / f"kept{ending}"
    assert main(["kdp", *paths, "--volume", "-o", str(output)]) == 0
    (result,) = open_result(output).children.values()
    assert set(result) >= {*names, *ADDED}
    np.testing.assert_allclose(result["KDP"], found["KDP"], atol=0.1)
    assert main(["screen", str(output), "-o", str(kept), "--max-sd", "KDP=0.3"]) == 0
    screened = open_result(kept)["sweep_0"]
    np.testing.assert_array_equal(screened["KDP"].notnull(), result["KDP_SD"] <= 0.3)


@pytest.mark.slow
def test_a_join_keeps_what_differs_and_leaves_other_scans_apart(sweep):
    first = sweep.drop_vars("ZDR").assign_attrs(title="one")
    second = sweep[["ZDR", "DBZH"]].isel(range=slice(200), azimuth=slice(None, None, -1)) + 1
    later = sweep[["ZDR"]].assign_coords(time=sweep["time"] + np.timedelta64(5, "m"))
    tree = bayesrv.kdp([first, second.assign_attrs(title="two"), later])
    assert len(tree.children) == 2 and tree.attrs["title_2"] == "two"
    for name, source in (("ZDR", "ZDR"), ("DBZH_2", "DBZH")):
        np.testing.assert_allclose(tree["sweep_0"][name][:, :200], sweep[source][:, :200] + 1)
    np.testing.assert_array_equal(tree["sweep_0"]["DBZH"], sweep["DBZH"])


@pytest.mark.parametrize(("lost", "flag"), [("PHIDP", "--field"), ("frequency", "--wavelength")])
def test_what_is_missing_is_named_in_one_line(sweep, tmp_path, capsys, lost, flag):
    path = write(sweep.drop_vars(lost), tmp_path / "in.nc")
    assert main(["kdp", path, "-o", str(tmp_path / "out.nc")]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert flag in line and not (tmp_path / "out.nc").exists()


@pytest.mark.parametrize(
    "text",
    [
        "height,temperature\n0,20\n2000,5\n4000,-5\n",
        "Alt (km);Dew point (K);Temp (K)\n0;280;293,15\n2;270;278,15\n4;250;268,15\n",
        "0 20\n2000 5\n4000 -5\n",
        "z_ft\tT (F)\n0\t68\n6562\t41\n13123\t23\n",
        "   PRES   HGHT   TEMP   DWPT   DRCT   SKNT\n    hPa      m      C      C    deg   knot\n"
        " 1000.0      0   -2.0   -5.0    180     10\n  800.0   2000    5.0    1.0    200     20\n"
        "  600.0   4000   -5.0   -9.0    220     30\n",
    ],
)
def test_a_sounding_gives_the_freezing_level(tmp_path, text):
    (tmp_path / "sounding.txt").write_text(text)
    assert read_freezing_level(tmp_path / "sounding.txt", 100) == pytest.approx(3000, abs=1)


def test_a_sounding_may_be_a_table_and_must_reach_the_level(sweep):
    table = xr.Dataset({"tdry": ("alt", [10.0, -10.0])}, {"alt": [0.0, 3000.0]})
    tree = bayesrv.kdp(sweep, sounding=table)
    assert json.loads(tree.attrs["bayesrv_kdp"])["freezing_level"] == pytest.approx(1500)
    assert read_freezing_level([[0, -6.5], [1000, -13]], 0) == pytest.approx(-1000)
    with pytest.raises(BayesrvError, match=r"ends at 900 m.*--freezing-level"):
        bayesrv.kdp(sweep, sounding=[[0, 20], [900, 14]])
    with pytest.raises(BayesrvError, match="a height and a temperature"):
        bayesrv.kdp(sweep, sounding={"height": [0, 1], "u": [1, 2], "v": [1, 2]})


@pytest.mark.slow
def test_hidden_stretches_of_measured_rain_are_predicted(data):
    phase, narrower, slope, weak = measured.hidden_figures(measured.lowest_sweep(data, "Corozal"))
    assert phase.value > 0.8 and narrower.value < 0.98
    assert 0.8 < slope.value < 0.98 and weak.value < 0.01


@pytest.mark.slow
def test_a_result_of_invert_is_taken_with_its_errors():
    ranges = np.arange(1e3, 41e3, 500)
    rain = bayesrv.simulate.Echo(snr=25, velocity=5, width=2, phidp=2e-3 * ranges, rhohv=0.99)
    schedule = bayesrv.load_model("tdwr4").schedule
    where = {"ranges": ranges, "azimuth": [0, 1], "polarisation": "simultaneous"}
    moments = bayesrv.invert(bayesrv.simulate.sweep(schedule, rain, **where))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no reflectivity")
        tree = bayesrv.kdp(moments)
    assert float(tree["sweep_0"]["KDP"].mean()) == pytest.approx(1, abs=0.15)
    assert tree.attrs["bayesrv_options"] == moments.attrs["bayesrv_options"]
