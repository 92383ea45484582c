"""`wind_profile`: from whatever holds radar sweeps to a Dataset on height."""

import json
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.profiles import as_profile
from bayesrv.io.reading import naming
from bayesrv.io.sweeps.opening import File
from bayesrv.io.sweeps.pulsing import gate_nyquist, stated_nyquist
from bayesrv.io.sweeps.volume import site_of, sweeps_of
from bayesrv.pipeline.screen import is_sound
from bayesrv.pipeline.unfolding.measured import moment
from bayesrv.pipeline.unfolding.scans import Scan, epochs_of, scans_of
from bayesrv.pipeline.unfolding.sources import as_volume, describe_source
from bayesrv.pipeline.unfolding.unfolded import unfolded
from bayesrv.winds.profile import SURE, Gates, mean_wind, speed_and_direction

_TOP = 16_000.0
"""The layers reach this many m above sea level."""
_LEAST_TURN, _STEEPEST = 10.0, 85.0
"""Degrees: beams must differ in azimuth by so much to show both components, and be no steeper."""
_KEPT_ATTRS = ("instrument_name", "odim_source")


def wind_profile(
    source: File | Sequence[File] | xr.DataTree | xr.Dataset | Any,
    *,
    radius: float = 40.0,
    layer: float = 200.0,
    nyquist: float | None = None,
    field: str | None = None,
    wind: PathLike | ArrayLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The mean wind over a disc around the radar, layer by layer, with its errors.

    The errors count the eddies that the radar does not see, in gaps and across its beams, the
    unknown fall speed, and any doubt about a region's fold.

    Args:
        source: a result of `dealias`, or anything that it takes, which is then unfolded first.
        radius: of the disc, in km.
        layer: the thickness of the layers, in m. They run from sea level up to 16 km.
        nyquist: as for `dealias`.
        field: as for `dealias`.
        wind: as for `dealias`. It guides the folds, and is no prior of the profile.
        progress: show a progress bar.

    Returns:
        A Dataset on ``height``, the middle of each layer in m above sea level: ``u``, ``v``,
        ``speed`` (m/s) and ``direction`` (degrees, that the wind comes from), each with its
        ``_sd``; ``uv_correlation``, that of the errors; ``count``, the gates that were used; and
        ``status``, which may be `Status.NO_DATA`, `Status.UNDETERMINED` or `Status.BIRDS`. A layer
        without data holds NaN. Sweeps that start over 30 minutes apart give profiles along
        ``time``.

    Raises:
        BayesrvError: if the source has no velocities of the air within the disc, or its beams do
            not show both components of the wind.
    """
    if not (isinstance(radius, Real) and 1 <= float(radius) <= 500):
        raise BayesrvError(f"the radius must be from 1 to 500 km, not {radius!r}")
    if not (isinstance(layer, Real) and 10 <= float(layer) <= _TOP):
        raise BayesrvError(f"a layer must be from 10 to {_TOP:.0f} m thick, not {layer!r}")
    name = describe_source(source)
    volume = unfolded(as_volume(source), name, progress, nyquist=nyquist, field=field, wind=wind)
    sweeps = sweeps_of(volume)
    fields = {i: x for i, sweep in enumerate(sweeps) if (x := _fields(sweep)) is not None}
    with naming(name):
        if not fields:
            raise BayesrvError("is empty: no gate has a velocity")
        scans, ground = scans_of(volume, fields)
        scans = [scan for scan in scans if not scan.in_transition]
        _check_beams(scans)
        heights, epochs = layer * (np.arange(round(_TOP / layer)) + 0.5), epochs_of(scans, sweeps)
        profiles = []
        for epoch in sorted(set(epochs)):
            chosen = [scan for scan, own in zip(scans, epochs, strict=True) if own == epoch]
            times = [
                scan.gather({i: sweeps[i]["time"].values for i in set(scan.sweep)})
                for scan in chosen
            ]
            variables = _variables(_gates(chosen, fields, radius), radius, heights - ground, layer)
            profiles.append((np.concatenate(times), variables))
        if not any(variables["count"].any() for _, variables in profiles):
            raise BayesrvError(
                f"has too few velocities of the air within {radius:g} km; try a larger --radius"
            )
    options = {"command": "wind", "radius": float(radius), "layer": float(layer)}
    attrs = {key: volume.attrs[key] for key in _KEPT_ATTRS if key in volume.attrs}
    attrs["bayesrv_options"] = json.dumps(options)
    found = [as_profile(x, heights, times, site_of(volume), attrs) for times, x in profiles]
    result = (
        found[0]
        if len(found) == 1
        else xr.concat(found, "time", "all", "different", "equals").sortby("time")
    )
    if "source" in volume.encoding:
        result.encoding["source"] = volume.encoding["source"]
    return result


def _fields(sweep: xr.Dataset) -> dict[str, np.ndarray] | None:
    """What `Gates` takes from a sweep, on (ray, gate); None if it has no velocities."""
    velocity = moment(sweep, "VRADDH_GROUND", "VRADDH")
    if velocity is None or "VRADDH_ECHO_PROB" not in sweep:
        return None
    nyquist, unknown = gate_nyquist(sweep), np.float32("nan")
    if nyquist is None:
        by_ray = stated_nyquist(sweep)
        nyquist = np.zeros(1) if by_ray is None else by_ray[:, None]
    probability = sweep["VRADDH_PROB"].values
    if "VRADH_PROB" in sweep:
        probability = np.fmin(probability, sweep["VRADH_PROB"].values)
    found = {
        "velocity": np.where(is_sound(sweep, SURE), velocity, unknown),
        "sd": sweep["VRADDH_SD"].values,
        "air_probability": sweep["VRADDH_ECHO_PROB"].values,
        "alias_probability": probability,
        "fold": 2 * nyquist,
        "reflectivity": moment(sweep, "DBZH", "TH"),
        "rhohv": moment(sweep, "RHOHV"),
    }
    return {
        key: np.broadcast_to(unknown if x is None else x, velocity.shape)
        for key, x in found.items()
    }


def _check_beams(scans: Sequence[Scan]) -> None:
    if any(scan.is_uncertain for scan in scans):
        raise BayesrvError("is from a platform whose motion is unknown, so it shows no wind")
    azimuth = [scan.azimuth[np.abs(np.abs(scan.elevation) - 90) > 90 - _STEEPEST] for scan in scans]
    # A beam and its opposite show the same component.
    planes = np.sort(np.concatenate([*azimuth, []]) % 180)
    planes = planes[np.isfinite(planes)]
    if not planes.size:
        raise BayesrvError("has only vertical beams, which show no horizontal wind")
    if 180 - np.diff(planes, append=planes[0] + 180).max() < _LEAST_TURN:
        raise BayesrvError(
            "is a lone RHI or a fixed beam, which shows one component of the wind; "
            "a profile needs beams in several azimuths"
        )


def _gates(scans: Sequence[Scan], fields: dict[int, dict[str, np.ndarray]], radius: float) -> Gates:
    """Those within the disc, which lies around the radar's mean position."""
    origins = [scan.origin for scan in scans if scan.origin is not None]
    centre = np.concatenate(origins).mean(axis=0) * [1, 1, 0] if origins else np.zeros(3)
    parts = []
    for scan in scans:
        grid, own = scan.grid(), {i: fields[i] for i in set(scan.sweep)}
        level = np.abs(np.cos(np.radians(grid.elevation))).min()
        near = slice(0, int(np.flatnonzero(scan.range * level <= 1000 * radius).max(initial=0)) + 1)
        values = {
            key: grid.arrange(scan.gather({i: x[key][:, near] for i, x in own.items()}), np.nan)
            for key in Gates._fields[2:]
        }
        row, gate = np.nonzero(np.isfinite(values["velocity"]) & (values["air_probability"] > 0.5))
        position, direction = map(np.asarray, grid.places(row, gate))
        gates = Gates(position - centre, direction, *(x[row, gate] for x in values.values()))
        parts.append(gates.take(np.hypot(*gates.position.T[:2]) <= radius))
    return Gates._make(np.concatenate(part) for part in zip(*parts, strict=True))


def _variables(
    gates: Gates, radius: float, heights: np.ndarray, layer: float
) -> dict[str, np.ndarray]:
    """`heights` are in m above the ground."""
    wind, covariance, status, count = mean_wind(gates, radius, heights / 1000, layer / 1000)
    sd = np.sqrt(np.einsum("lii->il", covariance))
    names = ("u", "v", "u_sd", "v_sd", "speed", "direction", "speed_sd", "direction_sd")
    found = dict(zip(names, (*wind.T, *sd, *speed_and_direction(wind, covariance)), strict=True))
    found["uv_correlation"] = covariance[:, 0, 1] / sd.prod(axis=0)
    return found | {"count": count, "status": status}
