"""From a file's samples and named quantities to a checked `Recording`, in our units."""

import warnings
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.iq import channels, cutting, platform, quantities, timing
from bayesrv.io.iq.contents import (
    TEXT_ATTRS,
    Contents,
    Cube,
    Quantity,
    check_cube,
    nearest_end,
    optional,
)
from bayesrv.io.iq.cutting import Picks
from bayesrv.io.iq.samples import LazySamples
from bayesrv.limits import check_shape
from bayesrv.radar.model import Model
from bayesrv.radar.recording import Recording

_POINTING = ("azimuth", "elevation")


def assemble(
    source: str,
    contents: Contents,
    model: Model | None,
    *,
    flip_velocity: bool = False,
    channel: int | str | None = None,
    ray_pulses: int | None = None,
) -> Recording:
    """Check and convert `contents`. The model supplies only what the file lacks."""
    count, notes = cutting.check_count(ray_pulses), list(contents.notes)
    check_cube(contents.cube.shape)
    n_rays, n_pulses, n_gates = contents.cube.shape
    if count is None:
        _check_rays(contents.cube.shape)
    found = dict(contents.quantities)
    if flip_velocity and contents.phidp_offset_flips and "phidp_offset" in found:
        # The file's offset is that of its samples, whose phases are about to change sign.
        values, unit = found["phidp_offset"]
        found["phidp_offset"] = Quantity(
            -1.0 * values if values.dtype.kind in "fiu" else values, unit
        )
    own_offset = found.get("phidp_offset")
    found = quantities.with_model(found, model, n_pulses, bool(count), contents.vertical)
    offset_flips = contents.phidp_offset_flips and found.get("phidp_offset") is own_offset

    frequency = quantities.frequency(found, n_pulses)
    seconds, start = quantities.pulse_times(found, n_rays, n_pulses)
    times = np.broadcast_to(seconds, (n_rays, n_pulses))
    timing.check_order(times, frequency)
    times, origin = timing.mend_gaps(times, frequency)
    continuous = (seconds.ndim == 2 or (n_rays == 1 and bool(count))) and timing.runs_on(times)
    if not continuous and np.ptp(times[:, 0]) > np.nanmax(times[0]) - times[0, 0]:
        notes.append("the rays overlap or are out of order in time: each is taken on its own")
    phase, origin = quantities.phases(found, times, origin)
    series = {n: quantities.series(found, n, "angle", times.shape, notes) for n in _POINTING}
    series |= platform.read_series(found, times.shape, notes)
    vertical = channels.channel_name(channel) in ("v", 1)
    cubes, kept = _wanted(source, contents, channels.channel_name(channel), notes)
    levels = _levels(found, n_rays, vertical, len(cubes) == 2, notes)
    if origin is not None:
        mended = Picks.within(n_rays, origin)
        cubes = [mended.samples(cube) for cube in cubes]
        if (origin >= 0).any(axis=1).all():
            series |= {name: mended.of(v) for name, v in series.items() if v.ndim == 2}
        kept = None if kept is None else mended.of(kept, True)
    sweep = quantities.sweeps(found, *(_by_ray(name, series[name]) for name in _POINTING))

    if count or kept is not None:
        joinable = np.diff(np.zeros(n_rays) if sweep is None else sweep, prepend=0) == 0
        kept = np.ones(times.shape, bool) if kept is None else kept
        picks = cutting.new_rays(times, kept, count, joinable & continuous)
        check_shape(len(picks.pulse), picks.pulse.shape[1], n_gates)
        if count and picks.pulse.shape[1] < count:
            notes.append(f"no run of pulses is longer than {picks.pulse.shape[1]}")
        cubes = [picks.samples(cube) for cube in cubes]
        for name, values in series.items():
            if values.ndim == 2 or (count or 0) > n_pulses:
                values = picks.of(np.broadcast_to(values.reshape(n_rays, -1), kept.shape))
                series[name] = _by_ray(name, values)
            else:
                series[name] = values[picks.ray[:, 0]]
        times, phase, rays = picks.of(times), picks.of(phase, 0.0), picks.ray[:, 0]
        levels |= {name: v[rays] for name, v in levels.items() if isinstance(v, np.ndarray)}
        frequency = cutting.carriers(frequency, picks)
        if sweep is None:
            sweep = quantities.sweeps({}, *(series[n] for n in _POINTING)) if n_rays == 1 else None
        else:
            sweep = np.unique(sweep[rays], return_inverse=True)[1]

    series, attrs = {name: _by_ray(name, v) for name, v in series.items()}, contents.attrs
    azimuth, elevation = series.pop("azimuth"), series.pop("elevation")
    azimuth, elevation, carrier = platform.on_earth(azimuth, elevation, series, attrs)
    site = {**attrs, **{name: values[0] for name, values in series.items()}}
    if start is None:
        stamp = attrs.get("time_coverage_start", attrs.get("start_time", ""))
        start = timing.in_calendar(timing.parse_time(str(stamp)))
    samples = [_lazy(source, cube, flip_velocity) for cube in cubes]
    full_scale = nearest_end(cube.full_scale for cube in cubes)
    with optional(notes):
        full_scale = quantities.full_scale(found) or full_scale
    recording = Recording(
        iq=samples[0],
        iq_v=samples[1] if samples[1:] else None,
        pulse_time=np.array(times),
        frequency=frequency,
        tx_phase=-phase if flip_velocity else phase,
        continuous=continuous,
        range=quantities.ranges(found, n_gates),
        azimuth=np.where((azimuth < 0) | (azimuth >= 360), azimuth % 360, azimuth),
        elevation=quantities.below_horizon(elevation),
        sweep=sweep,
        full_scale=full_scale,
        gas_attenuation=gas_attenuation(contents.gas_attenuation, model),
        vertical=vertical or contents.vertical,
        start_time=start,
        latitude=quantities.site(site, "latitude", 90),
        longitude=quantities.site(site, "longitude", 360),
        altitude=quantities.site(site, "altitude", 9000 if carrier is None else np.inf),
        platform=carrier,
        phidp_offset_flips=offset_flips,
        attrs={name: str(attrs[name]) for name in TEXT_ATTRS if attrs.get(name) is not None},
        **levels,
    )
    if notes:
        warnings.warn(f"{source}: {'; '.join(notes)}", BayesrvWarning, stacklevel=3)
    return recording


def gas_attenuation(stated: bool | float, model: Model | None) -> bool | float:
    """The correction for gases. It is a choice and no measurement, so the model's goes first."""
    return stated if model is None or model.gas_attenuation is None else model.gas_attenuation


def _check_rays(shape: tuple[int, ...]) -> None:
    try:
        check_shape(*shape)
    except BayesrvError as error:
        raise BayesrvError(f"{error}; cut the rays with --ray-pulses") from None


def _wanted(
    source: str, contents: Contents, channel: int | str | None, notes: list[str]
) -> tuple[list[Cube], np.ndarray | None]:
    """The channels to hand out; and, if one of two that alternate, its pulses (ray, pulse)."""
    h, v, vertical = contents.cube, channels.tried(contents.cube_v), channel in ("v", 1)
    if channel in (2, 3) or (vertical and v is None):
        held = "one channel" if v is None else "H and V"
        raise BayesrvError(f"has no channel {str(channel).upper()}: it has {held}")
    if isinstance(v, BayesrvError):
        if vertical:
            raise v
        if channel is None:
            notes.append(f"the V channel cannot be read, so H is used alone: {v}")
        v = None
    if v is not None and channel is None:
        return [h, channels.forgiving(source, v)], None
    kept = None
    if contents.sent_h is not None:
        kept = np.broadcast_to(contents.sent_h != vertical, h.shape[:2])
    elif v is not None:
        other = h if vertical else channels.forgiving(source, v)
        if channels.alternate(v if vertical else h, other):
            kept = ~channels.pulses_of(other)
    return [v if vertical and v is not None else h], kept


def _levels(
    found: dict[str, Quantity], n_rays: int, vertical: bool, both: bool, notes: list[str]
) -> dict[str, Any]:
    """The noise, calibration and offsets of the channels that are handed out."""
    noise, dbz0 = quantities.noise(found, "noise_power", n_rays), quantities.dbz0(found)
    if not (both or vertical):
        return {"noise_power": noise, "dbz0": dbz0}
    noise_v = zdr = phidp = None
    with optional(notes):
        noise_v = quantities.noise(found, "noise_power_v", n_rays)
    with optional(notes):
        zdr = quantities.offset(found, "zdr_offset")
    if both:
        with optional(notes):
            phidp = quantities.offset(found, "phidp_offset")
        of_v = {"noise_power_v": noise_v, "zdr_offset": zdr, "phidp_offset": phidp}
        return {"noise_power": noise, "dbz0": dbz0} | of_v
    if dbz0 is None or noise is None or noise_v is None:
        return {"noise_power": noise_v}
    # Z_V = Z_H - ZDR, and each channel's SNR is counted from its own noise.
    shift = float(np.median(10 * (np.log10(noise_v) - np.log10(noise)))) + (zdr or 0.0)
    return {"noise_power": noise_v, "dbz0": dbz0 + shift}


def _by_ray(name: str, values: np.ndarray) -> np.ndarray:
    """The mean over each ray of a series that may be given for each pulse."""
    if values.ndim == 1:
        return values
    is_angle = name in (*_POINTING, *platform.ANGLES)
    return cutting.mean_angle(values) if is_angle else np.nanmean(values, axis=1)


def _lazy(source: str, cube: Cube, conjugate: bool) -> LazySamples:
    def read(first: int, stop: int) -> np.ndarray:
        samples = cube.read(slice(first, stop), slice(None))
        return np.conjugate(samples, out=samples) if conjugate else samples

    return LazySamples(source, cube.shape, read, cube.stored_together)
