"""Where the beam of a radar on a ship, a vehicle or an aircraft points, relative to the earth.

The antenna's rotation and tilt give a unit vector ``b`` in the platform's frame, whose x axis
points to the right, y forward and z up. In the earth's frame (east, north, up) it is

    e = H(heading) P(pitch) R(roll) b

with the heading clockwise from north, the pitch positive with the nose up, and the roll positive
with the right side down. These are the conventions of CfRadial. A scatterer that moves at ``u``
over the ground shows the radial velocity ``(u - V) . e`` to a platform that moves at ``V``.

Angles are in degrees throughout.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

# The platform's axes along the beam at a rotation of 90, a rotation of 0, and a tilt of 90.
_AXES = {"axis_z": "xyz", "axis_y": "zxy", "axis_y_prime": "xzy", "axis_x": "yzx"}
PRIMARY_AXES = tuple(_AXES)
"""CfRadial's names for the axis that the antenna turns about. A tail radar has ``axis_y_prime``."""


def beam_vector(azimuth: ArrayLike, elevation: ArrayLike) -> np.ndarray:
    """The unit vector (..., 3) east, north and up along a beam."""
    turn, rise = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.sin(turn) * np.cos(rise), np.cos(turn) * np.cos(rise), np.sin(rise)], -1)


def earth_angles(
    rotation: ArrayLike,
    tilt: ArrayLike,
    heading: ArrayLike,
    pitch: ArrayLike,
    roll: ArrayLike,
    primary_axis: str = "axis_z",
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth (0 to 360) and elevation of each ray; NaN where one of its angles is missing."""
    angles = np.array(
        np.broadcast_arrays(np.atleast_1d(rotation), tilt, heading, pitch, roll), float
    )
    known = np.isfinite(angles).all(axis=0)
    rotation, tilt, heading, pitch, roll = np.where(known, angles, 0.0)
    on_platform = beam_vector(rotation, tilt)[:, [_AXES[primary_axis].index(x) for x in "xyz"]]
    attitude = Rotation.from_euler("ZXY", np.stack([-heading, pitch, roll], -1), degrees=True)
    east, north, up = np.where(known, attitude.apply(on_platform).T, np.nan)
    azimuth, elevation = np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))
    return np.degrees(azimuth) % 360, np.degrees(elevation)
