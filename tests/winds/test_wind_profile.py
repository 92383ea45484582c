"""`wind_profile`, against simulated air whose mean is known and against a dense oracle."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bayesrv
from bayesrv import BayesrvError, Status, plot, wind_profile
from bayesrv.aliases.field.process import TYPICAL, Places, covariance_terms
from bayesrv.cli import main
from bayesrv.io.profiles import open_profiles
from bayesrv.io.results import build_tree
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.winds import layer
from tests.archived_cases import Z90
from tests.benchmarks.velocity_errors import dealiased
from tests.benchmarks.winds import in_sector, third_scores
from tests.wind_fields import make_sweep
from tests.wind_volumes import Air, errors, volume

FORMATS = Path(__file__).parents[1] / "formats"


def scene(seed=0, strength=1.0, tilts=(3.0, 12.0), **options):
    rng = np.random.default_rng(seed)
    air = Air(rng, strength)
    return air, bayesrv.dealias(volume(air, rng, tilts=tilts, **options))


@pytest.fixture(scope="module")
def calm():
    air, result = scene()
    return air, result, wind_profile(result)


def test_a_layer_is_the_conditional_of_one_joint_gaussian():
    rng, size = np.random.default_rng(0), 96
    angle, distance = rng.uniform(0, 3, size), rng.uniform(3, 40, size)
    direction = np.column_stack([0.98 * np.sin(angle), 0.98 * np.cos(angle), 0.2 + 0 * angle])
    position = direction * distance[:, None] * [1, 1, 0] + [0, 0, 2]
    velocity, used = direction[:, 0] * 12 + rng.standard_normal(size), np.arange(size) < 60
    parts = (np.float32(x) for x in (position, direction, velocity * used, used, 0 * angle))
    centre, radius, trial = np.float32([0, 0, 2]), np.float32(40), 217
    found = layer.fit_layer(
        layer.LayerCells(Places(next(parts), next(parts)), *parts), centre, radius
    )

    disc = layer._disc(centre, radius)
    every = Places(
        *(np.vstack([x[used], y]) for x, y in zip((position, direction), disc, strict=True))
    )
    mesoscale, convection, own = layer.VARIANCES[trial]
    joint = np.array(
        covariance_terms(every, every, 0).total(TYPICAL[0], mesoscale, convection), float
    )
    joint += (layer.FALL_MARGIN**2 - 1) * np.array(covariance_terms(every, every, 0).fixed)
    level, place = every.direction[:, :2], every.position[:, :2]
    joint += level @ level.T * (30**2 + layer._GRADIENTS[trial % 3] ** 2 * place @ place.T)
    mean = np.kron(np.eye(2), np.full(128, 1 / 128))
    cross = mean @ joint[60:, :60]
    gain = np.linalg.solve(joint[:60, :60] + own * np.eye(60), cross.T).T
    np.testing.assert_allclose(found.mean[trial], gain @ velocity[used], atol=0.02)
    covariance = mean @ joint[60:, 60:] @ mean.T - gain @ cross.T
    np.testing.assert_allclose(found.covariance[trial], covariance, atol=0.02, rtol=0.02)


def test_the_intervals_cover_with_eddies_and_gaps():
    runs = []
    for seed in range(6):
        air, result = scene(
            seed, (1.0, 3.0)[seed % 2], gaps=("patches", "sector", "none")[seed % 3]
        )
        runs.append(errors(wind_profile(result, layer=400), air))
    miss, sd = np.concatenate(runs, axis=-1)
    assert 0.8 < np.mean(np.abs(miss) < Z90 * sd) < 0.99


def test_the_dataset_is_on_a_fixed_grid_with_consistent_variables(calm):
    air, _, profile = calm
    np.testing.assert_array_equal(profile["height"], np.arange(100, 16000, 200))
    filled = profile.sel(height=slice(200, 4800))
    assert np.abs(errors(filled, air)[0]).max() < 2 and not filled["status"].any()
    assert profile["u"].sel(height=slice(5200, None)).isnull().all()
    assert (profile["status"].sel(height=slice(5200, None)) == Status.NO_DATA).all()
    source = np.radians(filled["direction"])
    np.testing.assert_allclose(-filled["speed"] * np.sin(source), filled["u"], atol=1e-6)
    np.testing.assert_allclose(-filled["speed"] * np.cos(source), filled["v"], atol=1e-6)
    across = filled["speed"] * np.radians(filled["direction_sd"])
    np.testing.assert_allclose(
        np.hypot(across, filled["speed_sd"]), np.hypot(filled["u_sd"], filled["v_sd"])
    )


def test_a_gap_widens_the_errors_across_the_beams(calm):
    _, result, whole = calm
    part = wind_profile(in_sector(result, 25, 40)).dropna("height")
    assert (part["u_sd"] / whole["u_sd"]).median() > 2
    assert part["uv_correlation"].median() < -0.3


def test_doubt_about_a_fold_widens_the_errors(calm):
    sure = in_sector(calm[1], 0, 120)
    doubtful = sure.copy()
    for sweep in doubtful.children.values():
        sweep["VRADDH_PROB"] = sweep["VRADDH_PROB"] * 0.7
    before, after = (wind_profile(x)["u_sd"].median() for x in (sure, doubtful))
    assert after > 3 * before


@pytest.mark.parametrize("gaps", ["none", "sector"])
def test_the_fall_speed_does_not_bias_the_wind(gaps):
    # The same air, in snow and in heavy rain.
    runs = [scene(1, 0.5, tilts=(8.0, 25.0), fall=fall, gaps=gaps) for fall in (1.0, 8.0)]
    (snow, _), (rain, sd) = (errors(wind_profile(result), air) for air, result in runs)
    assert np.mean(np.abs(rain) < Z90 * sd) > 0.8
    assert np.median(np.abs(rain - snow) / sd, axis=1).max() < (0.1 if gaps == "none" else 1)


def test_a_layer_that_scatters_like_birds_is_flagged_unless_it_is_rain():
    result = scene(scatter=3.0, tilts=(5.0,))[1]
    assert (wind_profile(result).dropna("height")["status"] & Status.BIRDS.value > 0).mean() > 0.8
    result["sweep_0"]["RHOHV"] = 0.99 + 0 * result["sweep_0"]["VRADH"]
    assert not (wind_profile(result)["status"] & Status.BIRDS.value).any()


def test_a_raw_volume_gives_what_its_result_gives(calm):
    raw = [sweep[["VRADH", "nyquist_velocity"]] for sweep in sweeps_of(calm[1])]
    xr.testing.assert_allclose(
        wind_profile(build_tree(raw, latitude=50, longitude=10, altitude=0)), calm[2]
    )


def sweep_of(azimuth, elevation, value=3.0):
    velocity = value + np.random.default_rng(0).standard_normal((40, 50))
    return make_sweep(velocity, azimuth, elevation, 200.0 * np.arange(1, 51), nyquist_velocity=20)


CIRCLE = np.arange(0.0, 360, 9)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (sweep_of(CIRCLE, 2.0).rename(VRADH="DBZH"), {}, "no velocity field"),
        (sweep_of(CIRCLE, 2.0, np.nan), {}, "is empty"),
        (sweep_of(30.0, np.arange(2.0, 162, 4)), {}, "lone RHI"),
        (sweep_of(CIRCLE, 90.0), {}, "only vertical beams"),
        (sweep_of(CIRCLE, 2.0).isel(range=slice(20, None)), {"radius": 2}, "larger --radius"),
        (sweep_of(CIRCLE, 2.0), {"radius": 40e3}, "radius must be"),
        (sweep_of(CIRCLE, 2.0), {"layer": 0.2}, "layer must be"),
    ],
)
def test_what_shows_no_wind_is_refused_by_name(source, options, cause):
    with pytest.raises(BayesrvError, match=cause):
        wind_profile(source, **options)


def test_the_command_writes_netcdf_and_odim_and_skips_what_is_done(
    calm, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    bayesrv.save(calm[1], "in.nc")
    assert main(["wind", "in.nc", "-o", "wind.nc"]) == main(["wind", "in.nc", "-o", "wind.h5"]) == 0
    for name in ("wind.nc", "wind.h5"):
        xr.testing.assert_allclose(open_profiles(name).squeeze("time"), calm[2], atol=1e-3)
    with h5py.File("wind.h5") as file:
        assert file["what"].attrs["object"] == b"VP" and file["where"].attrs["interval"] == 200
        assert file["dataset1/data1/data"].shape == (file["where"].attrs["levels"], 1)
    for _ in range(2):
        assert main(["wind", "in.nc", "-o", "all/", "--odim", "--layer", "1000"]) == 0
    assert "0 done, 1 skipped" in capsys.readouterr().out
    assert main(["wind", "in.nc", "-o", "in.nc", "--overwrite"]) == 1
    assert main(["wind", "in.nc", "-o", "other.nc", "--nyquist", "10"]) == 1
    assert "unfolded already" in capsys.readouterr().err


def test_volumes_an_hour_apart_give_time_against_height(calm):
    first = sweeps_of(calm[1])
    later = [x.assign_coords(time=x["time"] + np.timedelta64(1, "h")) for x in first]
    both = wind_profile(build_tree(later + first, altitude=0), layer=1000)
    assert both["u"].dims == ("time", "height") and both["time"][0] < both["time"][1]
    assert len(plot.wind(both, figure=Figure()).axes) == 4
    assert len(plot.wind(calm[2], figure=Figure()).axes) == 3
    with pytest.raises(BayesrvError, match="different layers"):
        plot.wind([both, calm[2]], figure=Figure())


@pytest.mark.parametrize("name", ["wind-1.nc", "wind-1.h5"])
def test_the_stored_formats_open(name):
    profile = open_profiles(FORMATS / name).squeeze("time")
    assert profile.sizes["height"] == 16 and profile["u"].count() == 5
    assert float(profile["speed"][2]) == pytest.approx(14.022, abs=1e-3)


@pytest.mark.slow
def test_a_third_of_a_measured_volume_agrees_with_the_whole(data):
    whole, scores = third_scores(dealiased(data / "sweeps/var-20111127T194500Z.h5"), (0, 120, 240))
    assert 0.8 < np.mean(scores < Z90) < 0.99 and whole["u_sd"].median() < 1.2
