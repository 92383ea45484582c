"""`dealias` from aircraft and ships, and for cloud radars' ways of folding."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning, dealias, simulate
from bayesrv.aliases.interval import interval_of
from bayesrv.io.results import build_tree
from bayesrv.radar.recording import Platform
from tests.wind_fields import fold, make_sweep, radial_wind

RANGE = 200.0 * np.arange(2, 102)
WIND = np.array([28.0, -14.0, -4.0])


def noisy(velocity, sd=0.5):
    return velocity + sd * np.random.default_rng(0).standard_normal(np.shape(velocity))


def moving(kind, beams, motion, altitude, nyquist, seconds, name="VRADH", removed=False):
    """The volume, and the velocities over the ground and as stored. The surface is at sea level."""
    height = altitude + beams[:, 2:] * RANGE
    ground = noisy(np.where(height > 0, (beams @ WIND)[:, None], 0))
    ground[(height < -500) | (height > 9000)] = np.nan
    stored = ground - (not removed) * np.sum(beams * motion, axis=1)[:, None]
    names = ("eastward_velocity", "northward_velocity", "vertical_velocity")
    header = {
        key: ("time", x)
        for key, x in zip(names, np.broadcast_to(motion, beams.shape).T, strict=True)
    }
    header |= {"platform_type": kind, "georefs_applied": ("time", np.ones(len(beams), "i1"))}
    angles = np.degrees([np.arctan2(*beams.T[:2]) % (2 * np.pi), np.arcsin(beams[:, 2])])
    sweep = make_sweep(fold(stored, nyquist), *angles, RANGE, nyquist_velocity=nyquist, **header)
    times = sweep["time"].values[0] + (np.linspace(0, seconds, len(beams)) * 1e9).astype(int)
    sweep = sweep.assign_coords(time=times).rename(VRADH=name)
    return build_tree([sweep], latitude=15, longitude=-50, altitude=altitude), ground, stored


def tail_radar(nyquist=16.0, pitch=2, drift=5, **options):
    """Flying north-east at 120 m/s, with the beam 20 degrees forward."""
    turn, tilt = np.radians(np.arange(1.0, 360, 2)), np.radians(20)
    beams = np.column_stack(
        [np.cos(tilt) * np.sin(turn), np.sin(tilt) + 0 * turn, np.cos(tilt) * np.cos(turn)]
    )
    beams = Rotation.from_euler("xz", [pitch, drift - 45], degrees=True).apply(beams)
    return moving("aircraft_tail", beams, np.array([85.0, 85.0, 0.0]), 3000, nyquist, 4, **options)


def rolling_ship():
    """An antenna at 6 degrees over a deck that rolls by 5, at 9 m/s, heaving and swaying."""
    phase, azimuth = np.linspace(0, 5 * np.pi, 180), np.radians(np.arange(1.0, 360, 2))
    beams = np.column_stack(
        [0.9945 * np.sin(azimuth), 0.9945 * np.cos(azimuth), 0.1045 + 0 * phase]
    )
    beams = Rotation.from_euler("y", 5 * np.sin(phase)[:, None], degrees=True).apply(beams)
    motion = np.column_stack([2 * np.cos(phase), 9 + 0 * phase, np.sin(phase)])
    return moving("ship", beams / np.linalg.norm(beams, axis=1)[:, None], motion, 20, 9.0, 20)


def first(result):
    return result["sweep_0"].to_dataset()


@pytest.mark.parametrize("scene", [tail_radar, rolling_ship])
def test_the_platforms_motion_guides_the_folds(scene):
    volume, ground, stored = scene()
    found, air = first(dealias(volume)), np.abs(ground) > 3
    assert np.mean(np.abs(found["VRADDH_GROUND"].values - ground)[air] > 0.01) < 0.01
    assert np.mean(np.abs(found["VRADDH"].values - stored)[air] > 0.01) < 0.01
    assert np.mean(found["VRADDH_PROB"].values[air] >= 0.99) > 0.8
    assert (found["VRADDH_GROUND_SD"] > found["VRADDH_SD"]).values[air].all()


def test_the_surface_is_at_rest_and_is_not_the_air():
    volume, ground, _ = tail_radar()
    result = dealias(volume)
    below = 3000 + np.sin(np.radians(first(volume)["elevation"].values))[:, None] * RANGE < 0
    below &= np.isfinite(ground)
    assert np.mean(np.abs(first(result)["VRADDH_GROUND"].values[below]) < 3) > 0.99
    assert first(bayesrv.screen(result))["VRADDH_GROUND"].isnull().values[below].all()


def test_rays_whose_times_say_nothing_are_put_in_order():
    volume, ground, _ = tail_radar()
    order = np.argsort(first(volume)["azimuth"].values)
    sweep = first(volume).isel({first(volume)["time"].dims[0]: order})
    sweep["time"] = sweep["time"].copy(data=np.full(order.size, sweep["time"].values[0]))
    found = first(dealias(build_tree([sweep], altitude=3000)))["VRADDH_GROUND"].values
    assert np.mean(np.abs(found - ground[order]) > 0.01) < 0.01


@pytest.mark.parametrize("name", ["VRADH", "VG"])
def test_a_field_that_is_over_the_ground_is_not_corrected_twice(name):
    volume, ground, _ = tail_radar(
        nyquist=12.0 if name == "VRADH" else 20.5, name=name, removed=True
    )
    with pytest.warns(BayesrvWarning, match="over the ground already"):
        found = first(dealias(volume, field=name))
    assert np.mean(np.abs(found["VRADDH"].values - ground) > 0.01) < 0.01
    xr.testing.assert_equal(found["VRADDH"], found["VRADDH_GROUND"])


def test_a_field_that_could_be_either_is_not_sure():
    """The motion along the beam is one fold, so the data look the same with it and without."""
    volume, ground, _ = tail_radar(nyquist=20.5, pitch=0, drift=0, removed=True)
    found = first(dealias(volume))
    assert np.nanmedian(np.abs(found["VRADDH_GROUND"].values - ground)) < 1
    assert found["VRADDH_PROB"].max() < 0.99


def test_a_platform_that_does_not_say_how_it_moves_is_never_sure():
    sweep = first(tail_radar()[0]).drop_vars(["eastward_velocity", "northward_velocity"])
    with pytest.warns(BayesrvWarning, match="how it moves"):
        result = dealias(build_tree([sweep], altitude=3000))
    assert first(result)["VRADDH_PROB"].max() <= 0.5 and "VRADDH_GROUND" not in first(result)
    with pytest.raises(BayesrvError, match="motion is unknown"):
        bayesrv.wind_profile(result)


def test_the_wind_from_a_ship_is_over_the_ground():
    profile = bayesrv.wind_profile(rolling_ship()[0], radius=20).dropna("height")
    assert np.hypot(profile["u"] - WIND[0], profile["v"] - WIND[1]).median() < 0.5


@pytest.mark.parametrize(
    ("radar", "field", "ours", "owners"),
    [
        ("N42RF", "VEL", "VRADDH_GROUND", "VU"),
        ("N42RF", "VG", "VRADDH", "VU"),
        ("ELDR", "VS", "VRADDH", "VR"),
        ("ELDR", "VR", "VRADDH_GROUND", "VG"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesrv.errors.BayesrvWarning")
def test_measured_tail_radars_agree_with_their_owners(data, radar, field, ours, owners):
    (path,) = (data / "airborne").glob(f"*{radar}*")
    found = first(dealias(path, field=field))
    gap = np.abs(found[ours] - found[owners]).where(found["VG"].notnull()).values
    assert np.sum(gap > 10) < 0.05 * np.isfinite(gap).sum()
    assert (
        np.sum((gap > 10) & (found["VRADDH_PROB"].values >= 0.99)) < 0.01 * np.isfinite(gap).sum()
    )


HEIGHT = 40.0 * np.arange(3, 150)
RAIN = noisy(np.tile(np.interp(HEIGHT, [3600, 4000], [-6.8, -1.2]), (60, 1)), 0.2)


def test_each_chirp_has_its_own_nyquist_velocity():
    nyquist = np.array([9.0, 6.0, 4.0])[np.digitize(HEIGHT, [1200, 2500])]
    sweep = make_sweep(fold(RAIN, nyquist), 0.0, 90.0, HEIGHT, nyquist_velocity=("range", nyquist))
    found = first(dealias(sweep))
    np.testing.assert_allclose(found["VRADDH"], RAIN, atol=1e-3)
    np.testing.assert_array_equal(found["nyquist_velocity"], nyquist)


@pytest.mark.parametrize("stated", ["limits", "nyquist"])
def test_an_interval_that_is_not_centred_on_zero(stated):
    sweep = make_sweep(-RAIN % 12, 0.0, 90.0, HEIGHT)
    sweep["VRADH"].attrs["standard_name"] = "radial_velocity_of_scatterers_toward_instrument"
    if stated == "limits":
        sweep["VRADH"].attrs |= {"fold_limit_lower": 0.0, "fold_limit_upper": 12.0}
    else:
        sweep["nyquist_velocity"] = 6.0
    found = first(dealias(sweep))
    np.testing.assert_allclose(found["VRADDH"], RAIN, atol=1e-3)
    np.testing.assert_allclose(found["nyquist_velocity"], 6)


@pytest.mark.parametrize("shared", [1, 2, 4])
def test_the_noise_of_a_vertical_beam_is_not_moved_and_not_sure(shared):
    white = np.random.default_rng(0).standard_normal((20, 300 + shared, 2)) @ [1, 1j]
    noise = 5 / np.pi * np.angle(sum(white[:, k : k + 300] for k in range(shared)))
    found = first(dealias(make_sweep(noise, 0.0, 90.0, 25.0 * np.arange(1, 301)), nyquist=5))
    assert np.mean(np.abs(found["VRADDH"].values - noise) > 0.01) < 0.02
    assert found["VRADDH_PROB"].quantile(0.9) <= 0.34


def test_rays_in_transition_are_kept_without_a_vote():
    azimuth, elevation = np.arange(0.0, 400, 2) % 360, np.maximum(np.linspace(20, -160, 200), 1.0)
    truth, swinging = noisy(radial_wind(azimuth, elevation, RANGE)), np.arange(200) < 20
    truth[swinging] += 9
    flag = ("time", swinging.astype("i1"))
    found = first(
        dealias(
            make_sweep(fold(truth, 10), azimuth, elevation, RANGE, antenna_transition=flag),
            nyquist=10,
        )
    )
    np.testing.assert_allclose(found["VRADDH"][~swinging], truth[~swinging], atol=1e-3)
    assert found["VRADDH"][swinging].notnull().all() and found["VRADDH_PROB"][swinging].max() <= 0.5


@pytest.mark.parametrize("n_rays", [4, 8, 16, 24, 48])
def test_coarse_rays_do_not_lower_the_nyquist_velocity(n_rays):
    rng, azimuth = np.random.default_rng(n_rays), np.arange(n_rays) * 360 / n_rays
    for _ in range(100):
        wind = radial_wind(azimuth, 0.5, RANGE, rng.uniform(10, 60), rng.uniform(0, 360), shear=0)
        seen = interval_of(fold(wind + 0.1 * rng.standard_normal(wind.shape), 25))
        assert not seen.filled or abs(seen.half_span - 25) <= max(0.625, seen.step)


def test_the_nyquist_velocity_of_inverts_own_result_is_trusted():
    azimuth = np.arange(0.0, 360, 15)
    truth = radial_wind(azimuth, 0.5, RANGE, 35, 44, shear=0)
    # An estimate may lie a little beyond the limit, which looks like a wider interval.
    measured = noisy(fold(truth, 25), 0.7)
    ones = (("time", "range"), np.ones(truth.shape))
    fields = {"VRADH_PROB": ones, "noise_power": ("time", np.ones(24)), "nyquist_velocity": 25.0}
    found = first(dealias(make_sweep(measured, azimuth, 0.5, RANGE, **fields)))
    assert np.abs(found["VRADDH"].values - truth).max() < 3.5
    assert np.abs(fold(found["VRADDH"].values - measured, 25)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 75.0])
def test_invert_takes_the_motion_out_too(limit):
    """One PRF with a Nyquist velocity of 25 m/s, under the aircraft's 41 along the beam."""
    volume, ground, stored = tail_radar()
    sweep, schedule = first(volume), bayesrv.Schedule.uniform(1e-3, 16, wavelength=0.1)
    echo = simulate.Echo(np.where(np.isnan(stored), -99, 20), np.nan_to_num(stored), 1.5)
    angles = {name: sweep[name].values for name in ("azimuth", "elevation")}
    values = {name: sweep[name].values for name in sweep if name.endswith("ward_velocity")}
    recording = replace(
        simulate.sweep(schedule, echo, ranges=RANGE, azimuth=angles["azimuth"]),
        elevation=angles["elevation"],
        altitude=3000.0,
        platform=Platform("aircraft_tail", "axis_y_prime", values),
    )
    with pytest.warns(BayesrvWarning, match="VRADDH_GROUND"):
        found = first(bayesrv.invert(recording, max_velocity=limit, clutter=False))
    air = np.abs(ground) > 3
    score = np.abs(found["VRADDH_GROUND"].values - ground) / found["VRADDH_GROUND_SD"].values
    assert np.mean(score[air] < 3) > 0.98
    if limit:
        assert np.mean(np.abs(found["VRADH"].values - stored)[air] < 3) > 0.98
