"""The attitude and velocity of a platform, from files of I/Q to the sweeps of a result."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning, open_iq
from bayesrv.io.iq.netcdf import to_dataset, write_iq
from bayesrv.io.results import open_result
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.volume import sweeps_of
from tests.pulse_files import START, iwrf_packets, packet, scan

FIXED, VEHICLE, SHIP, AIRCRAFT = 1, 2, 3, 4
OFFSETS = {"altitude": 64, "east": 72, "north": 76, "up": 80, "heading": 84, "roll": 88}
OFFSETS |= {"pitch": 92, "drift": 96, "rotation": 100, "tilt": 104}
ON_DECK = np.array([358.5, 359.5, 0.5, 1.5])
"""The rays of `scan`."""


def fix(pulse, *, stamped=True, unit=0, place=(0.0, 0.0), order="<", **values):
    fields = [(at, "f", values.get(name, -9999.0)) for name, at in OFFSETS.items()]
    fields += [(56, "i", unit), (144, "d", place[0]), (136, "d", place[1])]
    fields += [(24, "q", START), (32, "i", pulse * 10**6)] * stamped
    return packet(0x111, 256, fields, order=order)


def iwrf(platform, fixes, pulses=None, order="<"):
    """A file in which each of `fixes` comes before the pulse that is its key."""
    packets = iwrf_packets(pulses or scan(), platform=platform, order=order)
    body = [fixes.get(k, b"") + pulse for k, pulse in enumerate(packets[5:])]
    return b"".join([*packets[:5], *body])


def flight(**changes):
    """A tail radar that turns from the right wing down, flying east at 120 m/s."""
    steady = {"heading": 90, "pitch": 2, "roll": 5, "tilt": 20, "east": 120, "north": 0, "up": 1}
    return {
        k: fix(
            k, rotation=90 + k / 16, altitude=11, place=(25, -80 + 1.2e-6 * k), **steady | changes
        )
        for k in (0, 21, 42, 63)
    }


@pytest.mark.parametrize("order", "<>")
def test_a_vehicles_heading_turns_its_azimuths(order):
    with pytest.warns(BayesrvWarning, match="relative to the vehicle, and turned"):
        recording = open_iq(iwrf(VEHICLE, {0: fix(0, heading=130, order=order)}, order=order))
    assert_allclose(recording.azimuth, (ON_DECK + 130) % 360, atol=1e-4)
    assert_allclose(recording.elevation, 0.5, atol=1e-4)
    assert (recording.platform.kind, recording.latitude) == ("vehicle", 40)


@pytest.mark.parametrize("already", [False, True])
def test_the_packets_show_whether_the_heading_is_already_in_the_angles(already, recwarn):
    deck = scan().azimuth
    fixes = {k: fix(k, heading=130, rotation=deck[k], tilt=0.5) for k in (0, 32)}
    recording = open_iq(iwrf(VEHICLE, fixes, scan(azimuth=(deck + 130 * already) % 360)))
    assert_allclose(recording.azimuth, (ON_DECK + 130) % 360, atol=1e-3)
    assert not recwarn.list


@pytest.mark.filterwarnings("ignore:.*relative to the ship")
@pytest.mark.parametrize("stamped", [True, False])
def test_a_ships_attitude_is_interpolated_across_north(stamped):
    fixes = {
        0: fix(0, stamped=stamped, heading=359, pitch=0),
        30: fix(30, stamped=stamped, heading=200, unit=1),
        63: fix(63, stamped=stamped, heading=1, pitch=6.3),
    }
    recording = open_iq(iwrf(SHIP, fixes))
    middle = 7.5 + 16 * np.arange(4)
    assert_allclose(recording.platform.values["heading"], (359 + middle / 31.5) % 360, atol=0.02)
    # The beam points at the bow, so it rises with the pitch.
    assert_allclose(recording.elevation, 0.5 + middle / 10, atol=0.06)


def test_a_tail_radars_beam_follows_lee_and_others():
    corrections = packet(0x112, 256, [(100, "f", 1.0), (92, "f", -0.5)])
    fixes = flight()
    recording = open_iq(iwrf(AIRCRAFT, fixes | {0: corrections + fixes[0]}))
    turn, tilt, pitch = np.radians(90.47 + np.arange(4) + 5 + 1), np.radians(20), np.radians(2)
    up = np.cos(pitch) * np.cos(tilt) * np.cos(turn) + np.sin(pitch) * np.sin(tilt)
    ahead = np.cos(pitch) * np.sin(tilt) - np.sin(pitch) * np.cos(tilt) * np.cos(turn)
    assert_allclose(recording.elevation, np.degrees(np.arcsin(up)), atol=0.01)
    right = np.cos(tilt) * np.sin(turn)
    assert_allclose(recording.azimuth, 90 + np.degrees(np.arctan2(right, ahead)), atol=0.01)
    assert recording.altitude == 11_000 and recording.platform.values["vertical_velocity"][0] == 0.5


@pytest.mark.parametrize(
    ("platform", "fixes", "words"),
    [
        (FIXED, {0: fix(0, heading=130)}, "for a fixed radar, which is not applied"),
        (AIRCRAFT, {0: fix(0, heading=130)}, "taken as relative to the earth"),
        (SHIP, {}, "no packet gives its ship's attitude"),
    ],
)
def test_what_cannot_be_applied_is_warned_of(platform, fixes, words):
    with pytest.warns(BayesrvWarning, match=words):
        assert_allclose(open_iq(iwrf(platform, fixes)).azimuth, ON_DECK, atol=1e-4)


@pytest.mark.parametrize("name", ["out.nc", "out.h5"])
def test_the_motion_reaches_a_stored_result(tmp_path, name):
    with pytest.warns(BayesrvWarning, match="moves at up to 120.0 m/s"):
        result = bayesrv.invert(iwrf(AIRCRAFT, flight(pitch=0, up=0)), method="pulse-pair")
    bayesrv.save(result, tmp_path / name)
    for tree in (result, open_result(tmp_path / name)):
        motion = motion_of(sweeps_of(tree)[0], tree)
        assert_allclose(motion.along_beam, 120 * np.sin(np.radians(20)), atol=0.01)
        assert tree["platform_type"] == "aircraft" and not motion.notes
        assert tree["sweep_0"]["sweep_mode"] == "elevation_surveillance"
        assert np.ptp(motion.position[:, 0]) == pytest.approx(5.8, abs=0.1)


def test_our_own_format_holds_the_platform(tmp_path):
    recording = open_iq(iwrf(AIRCRAFT, flight()))
    write_iq(to_dataset(recording), tmp_path / "iq.nc")
    for source in (tmp_path / "iq.nc", recording):
        halves = open_iq(source, ray_pulses=8)
        assert halves.platform[:2] == ("aircraft", "axis_y_prime") and halves.altitude == 11_000
        assert_allclose(halves.azimuth[::2], recording.azimuth)
        for name, values in recording.platform.values.items():
            assert_allclose(halves.platform.values[name][::2], values, err_msg=name)


def test_the_stored_file_with_a_platform_still_opens():
    recording = open_iq(Path(__file__).parents[1] / "formats" / "iq_v1-platform.nc")
    assert recording.platform.kind == "aircraft" and recording.gas_attenuation is True
    assert len(recording.platform.values) == 11
    assert_allclose(recording.platform.values["eastward_velocity"], 120)


@pytest.mark.filterwarnings("ignore::bayesrv.BayesrvWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("platform", [FIXED, SHIP, AIRCRAFT])
def test_damaged_fixes_never_spoil_the_angles(platform):
    rng = np.random.default_rng(platform)
    for _ in range(25):
        fixes = {k: np.frombuffer(body, np.uint8).copy() for k, body in flight().items()}
        for body in fixes.values():
            body[rng.integers(24, 152, 30)] = rng.choice([0, 127, 128, 255, 66], 30)
        recording = open_iq(iwrf(platform, {k: body.tobytes() for k, body in fixes.items()}))
        assert np.isfinite(recording.azimuth + recording.elevation).all()


def test_units_gaps_and_angles_on_the_deck_in_our_own_format():
    data = to_dataset(open_iq(iwrf(FIXED, {})))
    assert open_iq(data).platform is None
    data = data.assign(
        heading=(("ray", "pulse"), np.resize([359.0, 21.0], (4, 16))),
        eastward_velocity=("ray", [10, np.nan, -9999, 40], {"units": "knots"}),
        roll=("gate", np.zeros(6)),
        platform_type="ship",
    )
    with pytest.warns(BayesrvWarning, match="roll has the dimensions"):
        recording = open_iq(data)
    assert_allclose(recording.azimuth, ON_DECK, atol=1e-4)
    assert_allclose(recording.platform.values["eastward_velocity"], 5.144 * np.arange(1, 5), 1e-3)
    on_deck = data.drop_vars("roll").assign_attrs(georefs_applied=0)
    assert_allclose(open_iq(on_deck).azimuth, (ON_DECK + 10) % 360, atol=1e-4)
    with pytest.raises(BayesrvError, match="relative to the platform, but it has no heading"):
        open_iq(on_deck.drop_vars("heading"))
