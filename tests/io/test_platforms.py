"""Moving platforms and cloud radars: what their files state is kept, and means what it should."""

import numpy as np
import pyart
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayesrv import BayesrvWarning, save
from bayesrv.io.results import build_tree, open_result
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.pulsing import gate_nyquist, stated_nyquist
from bayesrv.io.sweeps.volume import SITE, TRACK, site_of, sweeps_of
from bayesrv.pipeline.unfolding.sources import as_volume
from tests.sweep_files import cfradial_items, open_with_xradar, write_netcdf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pyart|xradar)")
RAY, SECONDS = ("time",), np.arange(49) / 2
METRES_NORTH, METRES_EAST = 111_229.0, 71_696.0  # In a degree, at 50 N.


def word(value):
    return ("string_length",), np.array([value], "S32").view("S1"), {}


def per_ray(**values):
    return {name: (RAY, np.broadcast_to(x, 49).astype(float), {}) for name, x in values.items()}


TRACKED = per_ray(
    latitude=50 + 40 * SECONDS / METRES_NORTH,
    longitude=8 + 30 * SECONDS / METRES_EAST,
    altitude=3000 - SECONDS,
)
STATED = per_ray(eastward_velocity=30, northward_velocity=40, vertical_velocity=-1)
ATTITUDE = per_ray(rotation=30 * SECONDS, tilt=2, heading=37, pitch=0, roll=0)
NOSE = {"platform_type": word("aircraft_nose"), "primary_axis": word("axis_z")}
NOSE |= TRACKED | STATED | ATTITUDE | per_ray(georefs_applied=0)


@pytest.fixture
def flight(tmp_path):
    def write(*changes, **attrs):
        return write_netcdf(tmp_path / "in.nc", cfradial_items(), *changes, **attrs)

    return write


def motion(source, number=1):
    volume = as_volume(source)
    return motion_of(sweeps_of(volume)[number], volume)


def rewritten(volume, path):
    """`volume` after it has been written anew, not as an amendment of its file."""
    sweeps = [sweep.drop_encoding() for sweep in sweeps_of(volume)]
    site = dict(zip(SITE, site_of(volume), strict=True))
    save(build_tree(sweeps, attrs=volume.attrs, **site), path)
    return open_result(path)


def version_2(path, items):
    groups = {name: items[name] for name in ("platform_type", "primary_axis")}
    groups["georeference_correction/tilt_correction"] = items["tilt_correction"]
    for number, rays in enumerate((slice(24), slice(25, 49))):
        groups[f"sweep_{number}/range"] = items["range"]
        for name, (dims, values, attrs) in items.items():
            if dims[:1] == RAY:
                below = "georeference/" if name in NOSE else ""
                groups[f"sweep_{number}/{below}{name}"] = (dims, values[rays], attrs)
    return write_netcdf(path, groups)


@pytest.mark.parametrize("ending", [None, ".nc", ".h5"])
@pytest.mark.parametrize("kind", ["CfRadial 1", "CfRadial 2", "xradar", "Py-ART"])
def test_every_source_and_round_trip_keeps_the_platform(flight, tmp_path, kind, ending):
    items = cfradial_items() | NOSE | {"tilt_correction": ((), 0.5, {})}
    source = flight(items, platform_is_mobile="true")
    if kind == "CfRadial 2":
        source = version_2(tmp_path / "two.nc", items)
    elif kind == "xradar":
        source = open_with_xradar(source).load()
        source["georeferencing_correction"] = xr.Dataset({"tilt_correction": 0.5})
    elif kind == "Py-ART":
        source = pyart.io.read_cfradial(str(source))
    volume = as_volume(source)
    volume = rewritten(volume, tmp_path / f"out{ending}") if ending else volume
    sweep = sweeps_of(volume)[1].sortby("time")
    assert (volume["platform_type"], sweep["primary_axis"]) == ("aircraft_nose", "axis_z")
    assert "antenna_transition" in sweep and not sweep["georefs_applied"].any()
    found, seconds = motion_of(sweep, volume), SECONDS[25:]
    assert_allclose(found.azimuth, (37 + 30 * seconds) % 360)
    assert_allclose(found.elevation, 2 if kind == "Py-ART" else 2.5)  # It reads no corrections.
    assert_allclose(found.velocity, np.broadcast_to([30, 40, -1], (24, 3)))
    assert_allclose(found.position, np.outer(seconds, [30, 40, -1]), atol=0.5)


def test_a_track_is_kept_when_xradar_has_left_sweeps_out(flight):
    ends = {"time_coverage_start": word("2024-05-01T12:00:00Z")}
    ends["time_coverage_end"] = word("2024-05-01T12:00:24Z")
    found = motion(open_with_xradar(flight(NOSE, ends), sweep=[1]), 0)
    assert_allclose(np.sort(found.position[:, 1]), 40 * SECONDS[25:], atol=0.5)


@pytest.mark.parametrize("held", [1, 4])
@pytest.mark.parametrize("blank", [{}, per_ray(eastward_velocity=0, northward_velocity=0)])
def test_a_velocity_that_is_not_stated_comes_from_the_track(flight, held, blank):
    """The navigation gives a new fix at every ray, or at every fourth."""
    track = {k: (RAY, np.repeat(x[::held], held)[:49], {}) for k, (_, x, _) in TRACKED.items()}
    found = motion(flight(track, blank))
    assert found.from_track
    assert_allclose(found.velocity, np.broadcast_to([30, 40, -1], (24, 3)), atol=0.05)


def test_gaps_in_the_navigation_are_bridged(flight):
    gaps = per_ray(eastward_velocity=np.where(SECONDS == 20, -999, SECONDS))
    gaps |= per_ray(heading=np.where(SECONDS == 20, np.nan, (SECONDS - 20) % 360))
    found = motion(flight(NOSE, gaps))
    assert_allclose(found.velocity[:, 0], SECONDS[25:])
    assert_allclose(found.azimuth, (31 * SECONDS[25:] - 20) % 360)


@pytest.mark.parametrize("kind", ["ship", "aircraft_tail", None])
def test_a_platform_that_does_not_say_how_it_moves(flight, kind):
    found = motion(flight({"platform_type": kind and word(kind)}, platform_is_mobile="true"))
    assert found.velocity is None and found.along_beam is None
    assert "how it moves" in found.notes[-1]


def test_radars_at_rest_have_no_motion(flight):
    wander = per_ray(latitude=50 + 3 * np.sin(SECONDS) / METRES_NORTH, altitude=10 + SECONDS % 3)
    truck = {"platform_type": word("vehicle")} | per_ray(georefs_applied=0, heading=70)
    assert motion(flight()) is None and motion(flight(wander)) is None
    assert motion(flight(truck, per_ray(rotation=0, tilt=0), platform_is_mobile="true")) is None
    turned = motion(flight(truck, ATTITUDE))
    assert not turned.velocity.any()
    assert_allclose(turned.azimuth, (37 + 30 * SECONDS[25:]) % 360)


def test_stored_angles_stand_if_they_are_the_earths_or_nothing_better_is_given(flight):
    stored = cfradial_items()["azimuth"][1][25:]
    applied = motion(flight(NOSE, per_ray(georefs_applied=1)))
    assert_allclose(applied.azimuth, stored)
    assert not applied.notes
    bare = motion(flight(NOSE, {"heading": None}))
    assert_allclose(bare.azimuth, stored)
    assert "no heading" in bare.notes[0]


@pytest.mark.parametrize(("radar", "raw"), [("N42RF", "VEL"), ("ELDR", "VR")])
def test_the_motion_is_the_one_that_the_owners_took_out(data, radar, raw):
    volume = open_sweeps(next((data / "airborne").glob(f"*{radar}*")))
    (sweep,) = sweeps_of(volume)
    nyquist = float(sweep["nyquist_velocity"][0])
    for found in (motion_of(x, volume) for x in (sweep, sweep.drop_vars("georefs_applied"))):
        assert_allclose(found.elevation, sweep["elevation"], atol=1e-3)
        miss = sweep[raw].values + found.along_beam[:, None] - sweep["VG"].values
        assert np.nanquantile(np.abs((miss + nyquist) % (2 * nyquist) - nyquist), 0.99) < 0.1
    assert set(TRACK.values()) <= set(sweep)


LIMITS = np.repeat([9.0, 5.0], [2, 4])


@pytest.mark.parametrize("ending", [None, ".nc", ".h5"])
@pytest.mark.parametrize(
    "stated",
    [
        {"nyquist_velocity": (("range",), LIMITS, {})},
        {"nyquist_velocity": (("time", "range"), np.tile(LIMITS, (49, 1)), {})},
        {"MaxVel": (("chirp",), [9.0, 5], {}), "RngOffs": (("chirp",), [0, 2], {})},
        {"Nyquist_velocity": (("chirp",), [9.0, 5], {}), "range_offsets": (("chirp",), [1, 3], {})},
    ],
)
def test_a_nyquist_velocity_for_each_gate(tmp_path, stated, ending):
    items = {name: cfradial_items()[name] for name in ("time", "range", "velocity")}
    volume = open_sweeps(write_netcdf(tmp_path / "in", items, stated))
    (sweep,) = sweeps_of(rewritten(volume, tmp_path / f"out{ending}") if ending else volume)
    assert sweep["nyquist_velocity"].dims == ("range",) and stated_nyquist(sweep) is None
    assert_allclose(gate_nyquist(sweep), np.tile(LIMITS, (49, 1)))


def test_chirps_that_start_nowhere_are_reported(tmp_path):
    items = {name: cfradial_items()[name] for name in ("time", "range", "velocity")}
    path = write_netcdf(tmp_path / "in", items, {"nyquist": (("chirp",), [9.0, 5], {})})
    with pytest.warns(BayesrvWarning, match="differs by chirp"):
        assert "nyquist_velocity" not in open_sweeps(path)["sweep_0"]


def test_each_sweep_keeps_its_own_nyquist_velocities_by_gate(flight, tmp_path):
    volume = open_sweeps(flight())
    volume["sweep_1"]["nyquist_velocity"] = xr.Variable("range", LIMITS)
    save(build_tree(sweeps_of(volume), latitude=50, longitude=8, altitude=10), tmp_path / "out.nc")
    by_ray, by_gate = sweeps_of(open_result(tmp_path / "out.nc"))
    assert (stated_nyquist(by_ray) == 12).all() and (gate_nyquist(by_gate) == LIMITS).all()


@pytest.mark.parametrize(("ending", "limits"), [(".nc", [0, 12]), (".h5", [-12, 0])])
def test_a_one_sided_interval_and_every_ray_of_a_fixed_beam(flight, tmp_path, ending, limits):
    attrs = {"standard_name": "radial_velocity_of_scatterers_towards_instrument"}
    attrs |= {"fold_limit_lower": 0.0, "fold_limit_upper": 12.0}
    beam = per_ray(azimuth=0, elevation=90, antenna_transition=0)
    beam["velocity"] = (("time", "range"), np.full((49, 6), 7.5), attrs)
    beam |= {
        name: (("sweep",), [0], {}) for name in ("sweep_start_ray_index", "sweep_end_ray_index")
    }
    beam |= dict.fromkeys(("sweep_number", "sweep_mode", "fixed_angle"))
    (sweep,) = sweeps_of(rewritten(open_sweeps(flight(beam)), tmp_path / f"out{ending}"))
    field = sweep["velocity" if ending == ".nc" else "VRADH"]
    assert field.shape == (49, 6) and limits[0] < field.mean() < limits[1]
    assert [field.fold_limit_lower, field.fold_limit_upper] == limits
