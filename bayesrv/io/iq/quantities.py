"""The named numbers of a file, checked for shape and sense and converted to our units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq import timing
from bayesrv.io.iq.contents import Quantity
from bayesrv.io.iq.cutting import interpolated
from bayesrv.io.speeds import speed_factor
from bayesrv.io.units import unit_factor
from bayesrv.radar.echo import SPEED_OF_LIGHT
from bayesrv.radar.model import Model

_CARRIERS = (1e5, 1e15)
"""Hz, from below HF radar to lidar."""
_LONGEST_WAVE = 0.3
"""Metres. A longer wavelength without a stated unit may well be in centimetres."""
_FINEST_GATE = 2.0
"""Metres. Closer gates without a stated unit are kilometres in all likelihood."""
_SWEEP_STEP, _SWEEP_RAYS = 0.3, 10
"""A step in elevation of this many degrees, between runs of this many rays, starts a sweep."""
_OF_TWO_CHANNELS = ("noise_power_v", "zdr_offset", "phidp_offset")
_GEOGRAPHIC = ("latitude", "longitude")
"""Always in degrees, whose unit CF spells in a dozen ways."""
_REMEDIES = {
    name: f"; name a --model that has {section}, or for an array file use --var"
    for name, section in (
        ("pulse_time", "[schedule]"),
        ("frequency", "[radar]"),
        ("range", "[gates]"),
    )
}


def with_model(
    found: Mapping[str, Quantity], model: Model | None, n_pulses: int, repeat: bool, vertical: bool
) -> dict[str, Quantity]:
    """`found`, and what it lacks from `model`, whose schedule may `repeat` along a long series."""
    if model is None:
        return dict(found)
    names: tuple[str, ...] = ("frequency", "noise_power", "dbz0", "first_gate", "gate_spacing")
    given = {name: getattr(model, name) for name in names + _OF_TWO_CHANNELS}
    if vertical:
        given["noise_power"] = model.noise_power_v or model.noise_power
    schedule = model.schedule
    if schedule is not None and (schedule.times.size == n_pulses or repeat):
        cycle, place = np.divmod(np.arange(n_pulses), schedule.times.size)
        given["frequency"] = schedule.frequency[place]
        if "pulse_time" not in found:
            given["pulse_time"] = schedule.times[place] + cycle * schedule.duration
            given["tx_phase"] = schedule.phases[place]
    elif schedule is not None and "pulse_time" not in found:
        size = schedule.times.size
        remedy = f"; --ray-pulses {size} cuts them" * (n_pulses > size)
        raise BayesrvError(
            f"has {n_pulses} pulses a ray, but model {model.name} has {size}{remedy}"
        )
    if "wavelength" in found:
        given["frequency"] = None
    supplied = {
        name: Quantity(np.asarray(value), "m" if "gate" in name else None)
        for name, value in given.items()
        if value is not None
    }
    # A fill value in the file is no answer.
    blank = {name for name in supplied.keys() & found.keys() if _is_blank(found[name].values)}
    return supplied | {name: found[name] for name in found if name not in blank}


def _is_blank(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((np.isnan(values) | (values == -9999)).all())


def pulse_times(
    found: Mapping[str, Quantity], n_rays: int, n_pulses: int
) -> tuple[np.ndarray, np.datetime64 | None]:
    """Seconds, as (pulse,) or (ray, pulse), and the UTC of the earliest if they are time stamps."""
    return timing.to_seconds(*_shaped(found, "pulse_time", (n_pulses,), (n_rays, n_pulses)))


def _shaped(found: Mapping[str, Quantity], name: str, *shapes: tuple[int, ...]) -> Quantity:
    """The quantity `name`, which must be numbers in one of `shapes`."""
    if name not in found:
        raise BayesrvError(f"has no {name}{_REMEDIES.get(name, '')}")
    values, unit = found[name]
    if values.dtype.kind not in ("fiumM" if name == "pulse_time" else "fiu"):
        raise BayesrvError(f"{name} must be real numbers, got {values.dtype}")
    if values.shape not in shapes and values.size == 1 and () in shapes:
        values = values.reshape(())
    if values.shape not in shapes:
        wanted = " or ".join(str(shape) if shape else "a single value" for shape in shapes)
        raise BayesrvError(f"{name} has shape {values.shape}, but the samples need {wanted}")
    return Quantity(values, unit)


def _converted(
    found: Mapping[str, Quantity], name: str, kind: str, *shapes: tuple[int, ...]
) -> np.ndarray:
    """The quantity `name` in our unit of `kind`, broadcast to the last of `shapes`."""
    values, unit = _shaped(found, name, *shapes)
    if kind == "speed":
        factor = speed_factor(unit or "m/s")
        if factor is None:
            raise BayesrvError(f"{name} has the unit {unit!r}, which is no known unit of speed")
    else:
        factor = unit_factor(name, kind, None if name in _GEOGRAPHIC else unit)
    with np.errstate(over="ignore", invalid="ignore"):
        converted = values.astype(float) * factor
    return np.broadcast_to(np.where(np.abs(converted) < 1e30, converted, np.nan), shapes[-1]).copy()


def frequency(found: Mapping[str, Quantity], n_pulses: int) -> np.ndarray:
    """The carrier of each pulse, in Hz."""
    if "wavelength" in found and "frequency" not in found:
        wavelength = _converted(found, "wavelength", "length", (), (n_pulses,))
        if not (wavelength > 1e-9).all():
            raise BayesrvError(f"the wavelength must be positive, got {wavelength.min():g} m")
        if not found["wavelength"].unit and wavelength.max() > _LONGEST_WAVE:
            raise BayesrvError(f"a wavelength of {wavelength.max():g}: state its unit")
        frequency = SPEED_OF_LIGHT / wavelength
    else:
        frequency = _converted(found, "frequency", "frequency", (), (n_pulses,))
    if (odd := frequency[~((frequency > _CARRIERS[0]) & (frequency < _CARRIERS[1]))]).size:
        raise BayesrvError(f"a frequency of {odd[0]:g} Hz is no radar's: check its value and unit")
    return frequency


def phases(
    found: Mapping[str, Quantity], times: np.ndarray, origin: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Transmit phases in step with `times`, and `origin` less the pulses of unknown phase."""
    if "tx_phase" not in found:
        return np.zeros(times.shape), origin
    phase = _converted(found, "tx_phase", "phase", (), times.shape[1:], times.shape)
    if np.isnan(phase).all():
        return np.zeros(times.shape), origin
    if origin is not None:
        phase = np.where(origin < 0, 0.0, np.take_along_axis(phase, origin, axis=1))
    if np.isnan(phase).any():
        pulses = np.arange(times.shape[1]) if origin is None else origin
        origin = np.where(np.isnan(phase), -1, pulses)
    return np.nan_to_num(phase), origin


def ranges(found: Mapping[str, Quantity], n_gates: int) -> np.ndarray:
    """Metres to each gate."""
    if "range" not in found and {"first_gate", "gate_spacing"} <= found.keys():
        first, step = (_converted(found, n, "length", ()) for n in ("first_gate", "gate_spacing"))
        distance, stated = first + step * np.arange(n_gates), bool(found["gate_spacing"].unit)
    elif n_gates == 1:
        name = "first_gate" if "first_gate" in found and "range" not in found else "range"
        distance, stated = _converted(found, name, "length", (), (1,)), True
    else:
        distance = _converted(found, "range", "length", (n_gates,))
        stated = bool(found["range"].unit)
    steps = np.diff(distance)
    if not np.isfinite(distance).all() or (steps <= 0).any() or distance[-1] <= 0:
        raise BayesrvError("range must be positive, finite and increase from gate to gate")
    if not stated and steps.size and steps.max() < _FINEST_GATE:
        raise BayesrvError(f"the gates are {steps.max():g} m apart: state the unit of range")
    return distance


def series(
    found: Mapping[str, Quantity],
    name: str,
    kind: str,
    shape: tuple[int, ...],
    notes: list[str] | None = None,
) -> np.ndarray:
    """An angle or the like as (ray,), or as (ray, pulse) if the file has it for every pulse.

    Gaps are interpolated. Rays that needed it are told of in `notes`.
    """
    each = [shape[1:], shape] if shape[0] == 1 else [shape]
    by_pulse = _shaped(found, name, (), shape[:1], *each).values.shape in each
    values = _converted(found, name, kind, *(each if by_pulse else [(), shape[:1]]))
    flat = values.reshape(-1)
    known = np.isfinite(flat) & (np.ravel(found[name].values) != -9999)
    if not known.any():
        raise BayesrvError(f"{name} holds no value")
    if not known.all():
        if not by_pulse and notes is not None:
            notes.append(f"{np.sum(~known)} rays have no {name}: it is taken from their neighbours")
        flat[~known] = interpolated(flat, known, angle=kind == "angle")[~known]
    return values


def below_horizon(elevation: np.ndarray) -> np.ndarray:
    """`elevation` with the angles that lie just under 360 degrees made negative."""
    return np.where(elevation > 270, elevation - 360, elevation)


def sweeps(
    found: Mapping[str, Quantity], azimuth: np.ndarray, elevation: np.ndarray
) -> np.ndarray | None:
    """The sweep of each ray, as stated or as the steps in elevation show; None for one sweep."""
    if "sweep" in found:
        numbers = np.broadcast_to(_shaped(found, "sweep", (), azimuth.shape).values, azimuth.shape)
        if not np.isfinite(numbers).all():
            raise BayesrvError("sweep must be a whole number for every ray")
        starts = numbers[1:] != numbers[:-1]
    else:
        elevation = below_horizon(elevation)
        starts = np.abs(np.diff(elevation)) > _SWEEP_STEP
        runs = np.diff(np.flatnonzero(np.concatenate([[True], starts, [True]])))
        held = runs >= _SWEEP_RAYS
        if runs[held].sum() < 0.8 * runs.sum() or np.ptp(azimuth) <= np.ptp(elevation):
            return None
        # Rays taken on the way to the next elevation join the sweep that follows, if any does.
        starts[starts] = held[:-1] & (np.cumsum(held[::-1])[::-1][1:] > 0)
    return np.concatenate([[0], np.cumsum(starts)]) if starts.any() else None


def noise(found: Mapping[str, Quantity], name: str, n_rays: int) -> np.ndarray | None:
    """The noise power `name` of each ray, in the units of I^2 + Q^2; None if there is none."""
    if name not in found:
        return None
    values, unit = _shaped(found, name, (), (n_rays,))
    noise = np.broadcast_to(values, n_rays).astype(float)
    if (unit or "").strip().lower() == "db":
        with np.errstate(over="ignore"):
            noise = 10 ** (noise / 10)
    elif (unit or "").strip().lower().startswith("db"):
        raise BayesrvError(f"{name} is in {unit}; give it in the units of I^2 + Q^2, or in dB")
    known = ~np.isnan(noise)
    if (odd := noise[known & ~((noise > 0) & (noise < 1e36))]).size:
        raise BayesrvError(f"{name} must be positive and finite, got {odd[0]:g}")
    return np.where(known, noise, np.median(noise[known])) if known.any() else None


def dbz0(found: Mapping[str, Quantity]) -> float | None:
    """dBZ at 1 km for an SNR of 0 dB; None for none, or for a stand-in such as -9999."""
    value = float(_shaped(found, "dbz0", ()).values) if "dbz0" in found else np.nan
    return value if abs(value) < 999 else None


def offset(found: Mapping[str, Quantity], name: str) -> float | None:
    """The system's `zdr_offset` in dB or `phidp_offset` in degrees; None if it is unknown."""
    if name not in found:
        return None
    kind = "level" if name == "zdr_offset" else "angle"
    value = float(_converted(_as_one(found, name), name, kind, ()))
    return value if abs(value) < 999 else None


def full_scale(found: Mapping[str, Quantity]) -> float | None:
    """The size of I or of Q at which the file says that its samples end; None if it does not."""
    if "full_scale" not in found:
        return None
    value = float(_shaped(found, "full_scale", ()).values)
    if value <= 0:
        raise BayesrvError(f"full_scale must be positive, got {value:g}")
    return value if np.isfinite(value) else None


def _as_one(found: Mapping[str, Quantity], name: str) -> dict[str, Quantity]:
    """The quantity `name` as a single value, if it is the same throughout."""
    values, unit = found[name]
    distinct = np.unique(values) if values.dtype.kind in "fiu" else values
    return {name: Quantity(distinct if distinct.size == 1 else values, unit)}


def site(attrs: Mapping[str, Any], name: str, most: float) -> float:
    """A coordinate of the site; NaN for none, or for a stand-in such as -9999."""
    try:
        value = float(np.asarray(attrs.get(name, np.nan), float).item())
    except (TypeError, ValueError):
        return np.nan
    return value if abs(value) <= most and value != -9999 else np.nan
