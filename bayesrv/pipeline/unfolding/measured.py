"""What a sweep says of its velocity: the values, where they fold, and the other moments."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.io.results import options_of
from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.original import restated
from bayesrv.io.sweeps.pulsing import (
    Pulsing,
    gate_nyquist,
    positive,
    prfs_of,
    pulsing_of,
    stated_nyquist,
    wavelength_of,
)
from bayesrv.io.sweeps.quantities import odim_names
from bayesrv.io.sweeps.volume import field_names, text
from bayesrv.pipeline.unfolding.velocity import Velocity, read_velocity, unpacked


class Measured(NamedTuple):
    """A sweep's velocity, in m/s if the Nyquist velocity is known, and how it is said to fold."""

    name: str
    field: Velocity
    pulsing: Pulsing | None
    by_gate: np.ndarray | None = None
    """(ray, gate): the Nyquist velocity, if it differs by gate. It takes the place of `pulsing`."""
    is_certain: bool = False
    """The data are not asked to bear the Nyquist velocity out."""
    is_own: bool = False
    """`invert` made the field."""


def measured_of(sweep: xr.Dataset, name: str, given: float | None, is_own: bool) -> Measured:
    """The field `name`. `given` is the user's Nyquist velocity, and `is_own` marks `invert`'s."""
    if given is None and (by_gate := gate_nyquist(sweep)) is not None:
        field = read_velocity(sweep, name, float(np.nanmax(by_gate)))
        return Measured(name, _in_speed(field, by_gate), None, by_gate, is_certain=True)
    pulsing = pulsing_of(sweep, 0.0, given)
    field = read_velocity(sweep, name, float(pulsing.nyquist.max()) if pulsing else None)
    n_rays = len(field.values)
    if given is None and is_own and (stated := stated_nyquist(sweep)) is not None:
        return Measured(
            name, field, Pulsing(_own_nyquist(sweep, stated), ()), is_certain=True, is_own=True
        )
    if given is None and field.limits and (pulsing is None or field.centre):
        half_span = (field.limits[1] - field.limits[0]) / 2
        return Measured(name, field, Pulsing(np.full(n_rays, half_span), None))
    if pulsing is None:
        return Measured(name, field, None)
    if field.is_fraction:
        return Measured(name, _in_speed(field, pulsing.nyquist[:, None]), pulsing)
    speeds = np.abs(field.values[np.isfinite(field.values)] - field.centre)
    fastest = float(np.quantile(speeds, 0.999)) if speeds.size else 0.0
    return Measured(name, field, pulsing_of(sweep, fastest, given))


def is_from_invert(sweep: xr.Dataset, volume: xr.DataTree) -> bool:
    """Whether `invert` made the sweep, also if it has lost its attributes on the way."""
    command = options_of(volume.attrs).get("command")
    return command == "invert" or {"VRADH_PROB", "noise_power"} <= set(sweep.variables)


def _own_nyquist(sweep: xr.Dataset, stated: np.ndarray) -> np.ndarray:
    """`invert` states the largest speed that it allowed, but the aliases of one PRF are exact."""
    prfs, wavelength = prfs_of(sweep), wavelength_of(sweep)
    is_uniform = len(prfs) == 1 and text(sweep.get("prt_mode", "")) == "fixed"
    return np.full(stated.shape, wavelength * prfs[0] / 4) if is_uniform and wavelength else stated


def _in_speed(field: Velocity, nyquist: np.ndarray) -> Velocity:
    if not field.is_fraction:
        return field
    return field._replace(values=field.values * nyquist.astype(np.float32), reach=None)


def with_measured(sweep: xr.Dataset, measured: Measured) -> xr.Dataset:
    """`sweep` without what its velocity's attributes do not declare: fractions and fill values."""
    name, field = measured[:2]
    stored = sweep.variables[name]
    if field.is_fraction and (measured.pulsing or measured.by_gate is not None):
        return sweep.assign({name: restated(stored, field.values, "m s-1")})
    is_fill = np.isnan(field.values) & ~np.isnan(stored.values)
    if not is_fill.any() or {"scale_factor", "gain", "_FillValue"} & set(stored.attrs):
        return sweep
    return sweep.assign({name: restated(stored, np.where(is_fill, np.nan, stored.values), None)})


def moment(sweep: xr.Dataset, *quantities: str) -> np.ndarray | None:
    """The first of these ODIM `quantities` that the sweep holds under any name, as (ray, gate)."""
    names = {name: name for name in field_names(sweep)}
    names |= {quantity: name for name, quantity in odim_names(sweep).items()}
    for field in (sweep.variables[names[key]] for key in quantities if key in names):
        values = unpacked(field)[0] * np.float32(speed_factor(text(field.attrs.get("units"))) or 1)
        if (known := np.isfinite(values)).any():
            return np.where(known, values, np.float32("nan"))
    return None


def pulses_of(sweep: xr.Dataset) -> float | None:
    """The number of pulses in a ray."""
    counts = positive(sweep.variables["n_samples"].values if "n_samples" in sweep else ())
    return max(float(np.median(counts)), 2.0) if counts.size else None
