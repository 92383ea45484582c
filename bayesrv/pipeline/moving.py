"""`invert` on a ship or an aircraft: where its rays are, and its velocities over the ground."""

import numpy as np
import xarray as xr

from bayesrv.io.results import build_tree
from bayesrv.io.sweeps.volume import SITE
from bayesrv.moments.rays import sweep_slices
from bayesrv.pipeline.instrument import platform_variables, ray_times
from bayesrv.pipeline.unfolding.outcome import FIELDS, GROUND_FIELDS
from bayesrv.pipeline.unfolding.run import dealias_volume
from bayesrv.pipeline.unfolding.scans import scans_of
from bayesrv.radar.recording import Recording


def motion_of_rays(recording: Recording) -> tuple[np.ndarray | None, np.ndarray]:
    """Each ray's origin as `Grid` takes it, or None at rest; and the velocity along its beam."""
    n_rays = recording.azimuth.size
    origin, along_beam = np.zeros((n_rays, 3)), np.zeros(n_rays, np.float32)
    if recording.platform is None:
        return None, along_beam
    slices = sweep_slices(recording)
    angles = {"azimuth": recording.azimuth, "elevation": recording.elevation}
    by_ray = angles | {"time": ray_times(recording)}
    sweeps = [
        xr.Dataset(
            platform_variables(recording, rays),
            {name: ("time", x[rays]) for name, x in by_ray.items()} | {"range": recording.range},
        )
        for rays in slices
    ]
    volume = build_tree(sweeps, **{name: getattr(recording, name) for name in SITE})
    scans = [scan for scan in scans_of(volume)[0] if scan.origin is not None]
    for scan in scans:
        rays = np.array([part.start for part in slices])[scan.sweep] + scan.ray
        origin[rays] = scan.origin
        along_beam[rays] = 0 if scan.along_beam is None else scan.along_beam
    return origin if scans else None, along_beam


def with_ground_velocity(result: xr.DataTree, recording: Recording, name: str) -> xr.DataTree:
    """`result`, with the fields of `dealias` if the radar moves, which may fold any velocity."""
    if not motion_of_rays(recording)[1].any() or "VRADH" not in result["sweep_0"]:
        return result
    unfolded = dealias_volume(result, name, field="VRADH")
    for key, sweep in result.children.items():
        found = unfolded.children[key].variables
        sweep.update({field: found[field] for field in FIELDS + GROUND_FIELDS if field in found})
    return result
