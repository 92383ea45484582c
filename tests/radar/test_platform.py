"""The direction of a beam on a moving platform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesrv.radar.platform import beam_vector, earth_angles


@pytest.mark.parametrize(
    ("axis", "rotation", "tilt", "heading", "pitch", "roll", "azimuth", "elevation"),
    [
        ("axis_z", 30, 5, 100, 0, 0, 130, 5),
        ("axis_z", 0, 0, 40, 3, 0, 40, 3),  # The bow rises.
        ("axis_z", 90, 0, 0, 0, 7, 90, -7),  # The right side dips.
        ("axis_y_prime", 90, 20, 0, 0, 0, 70, 0),  # Over the right wing, and a little ahead.
        ("axis_y_prime", 260, 0, 0, 0, 10, 270, 0),
        ("axis_y", 0, 20, 0, 0, 0, 70, 0),
        ("axis_y", 60, 0, 0, 0, 0, 90, 60),
        ("axis_x", 90, 20, 0, 0, 0, 20, 0),
        ("axis_x", 120, 0, 0, 0, 0, 0, -30),
    ],
)
def test_plain_cases(axis, rotation, tilt, heading, pitch, roll, azimuth, elevation):
    found = earth_angles(rotation, tilt, heading, pitch, roll, axis)
    assert_allclose(beam_vector(*found)[0], beam_vector(azimuth, elevation), atol=1e-12)


def test_a_tail_radars_elevation_is_the_closed_form():
    rotation, tilt, heading, pitch, roll = np.random.default_rng(0).uniform(-1, 1, (5, 50))
    rise = np.cos(rotation + roll) * np.cos(tilt) * np.cos(pitch) + np.sin(pitch) * np.sin(tilt)
    angles = np.degrees([rotation, tilt, heading, pitch, roll])
    angles[2, 0], rise[0] = np.nan, np.nan
    assert_allclose(earth_angles(*angles, "axis_y_prime")[1], np.degrees(np.arcsin(rise)))
