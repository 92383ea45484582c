"""How the rays of a sweep were recorded, as CfRadial's instrument and platform variables."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.classic.pairs import SAME_INTERVAL, pair_sets
from bayesrv.errors import BayesrvError
from bayesrv.fields import field_attrs
from bayesrv.radar.echo import SPEED_OF_LIGHT
from bayesrv.radar.recording import PLATFORM_UNITS, Recording


class _Pulsing(NamedTuple):
    """Of one ray, under CfRadial's names."""

    prt: float = np.nan
    prt_ratio: float = np.nan
    prt_middle: float = np.nan
    """Only of exactly three PRTs, which ODIM has names for."""
    staggered: bool = False
    """Whether the interval changes at most pulses, and not in blocks."""


def instrument_variables(recording: Recording, rays: slice) -> dict[str, xr.Variable]:
    """The carrier, PRTs, pulse counts and polarisation of the sweep that holds `rays`."""
    numbers = range(recording.azimuth.size)[rays]
    # Finding a ray's schedule is slow, and most rays have the same intervals, to 0.1 microseconds.
    intervals = np.nan_to_num(np.diff(recording.pulse_time[rays]).round(7), nan=-1)
    _, first, kind = np.unique(intervals, return_index=True, return_inverse=True, axis=0)
    pulsings = np.array([_pulsing(recording, numbers[ray]) for ray in first])
    prt, ratio, middle, staggered = pulsings[kind].T
    per_ray = {
        "prt": prt,
        "prt_ratio": ratio,
        "n_samples": np.isfinite(recording.pulse_time[rays]).sum(axis=1, dtype=np.int32),
        "unambiguous_range": SPEED_OF_LIGHT * prt / 2,
    }
    if np.isfinite(middle).any():
        per_ray["prt_middle"] = middle
    single = {
        "frequency": recording.frequency[0],
        "prt_mode": _prt_mode(prt, ratio, staggered),
        "polarization_mode": _polarization_mode(recording, numbers),
    }
    return {
        name: xr.Variable("time" if name in per_ray else (), values, field_attrs(name))
        for name, values in (per_ray | single).items()
    }


def platform_variables(recording: Recording, rays: slice) -> dict[str, xr.Variable]:
    """The attitude, velocity and track of the sweep that holds `rays`, as far as they are known."""
    if recording.platform is None:
        return {}
    kind, axis, values = recording.platform
    scan = {}
    if axis != "axis_z" and {"rotation", "tilt"} <= values.keys():
        # The angles on the earth would not show that the antenna turns about the fuselage.
        turned = np.ptp(np.unwrap(values["rotation"][rays], period=360))
        scan["sweep_mode"] = xr.Variable((), "elevation_surveillance" if turned > 1 else "pointing")
        scan["sweep_fixed_angle"] = xr.Variable((), np.median(values["tilt"][rays]))
    return scan | {
        **{
            n: xr.Variable("time", v[rays], {"units": PLATFORM_UNITS[n]}) for n, v in values.items()
        },
        "georefs_applied": xr.Variable("time", np.ones(recording.azimuth[rays].size, np.int8)),
        "platform_type": xr.Variable((), kind),
        "primary_axis": xr.Variable((), axis),
    }


def ray_times(recording: Recording) -> np.ndarray:
    """The centre of each ray's dwell. Rays that were not timed are taken to follow one another."""
    times = recording.pulse_time
    span = np.nan_to_num(np.fmax.reduce(times, axis=1) - times[:, 0])
    if recording.continuous:
        timed = np.flatnonzero(np.isfinite(times[:, 0]))
        starts = np.interp(np.arange(len(times)), timed, times[timed, 0] - times[timed[0], 0])
    else:
        dwell = span * (1 + 1 / np.maximum(np.isfinite(times).sum(axis=1) - 1, 1))
        starts = np.cumsum(dwell) - dwell
    start = np.datetime64(0, "ns") if recording.start_time is None else recording.start_time
    return start + np.round((starts + span / 2) * 1e9).astype("timedelta64[ns]")


def _pulsing(recording: Recording, ray: int) -> _Pulsing:
    """A PRT is the interval between two pulses on one carrier."""
    try:
        schedule = recording.schedule(ray)
        sets = pair_sets(schedule)
    except BayesrvError:  # The ray has too few pulses.
        return _Pulsing()
    times = schedule.times
    prts = np.sort([np.mean(times[pairs.second] - times[pairs.first]) for pairs in sets])
    # Two carriers at one PRT have two Nyquist velocities, and so two sets of pairs.
    prts = prts[np.diff(np.log(prts), prepend=-np.inf) > SAME_INTERVAL]
    repeats = sum(np.isin(pairs.second, pairs.first).sum() for pairs in sets)
    staggered = repeats < sum(pairs.first.size for pairs in sets) / 2
    return _Pulsing(prts[0], prts[0] / prts[-1], prts[1] if prts.size == 3 else np.nan, staggered)


def _prt_mode(prt: np.ndarray, ratio: np.ndarray, staggered: np.ndarray) -> str:
    timed = np.isfinite(prt)
    if timed.any() and np.median(ratio[timed]) < 1:
        return "staggered" if np.median(staggered[timed]) > 0.5 else "dual"
    changes = np.abs(np.diff(np.log(prt[timed]))) > SAME_INTERVAL
    return "dual" if changes.size and changes.mean() > 0.5 else "fixed"


def _polarization_mode(recording: Recording, rays: range) -> str:
    """Of the channels that were inverted."""
    if recording.iq_v is None:
        return "vertical" if recording.vertical else "horizontal"
    for ray in rays:
        channels = recording.iq[ray : ray + 1], recording.iq_v[ray : ray + 1]
        h, v = (np.isfinite(samples).any(axis=-1) for samples in channels)
        if h.any() and v.any():
            return "hv_sim" if (h & v).any() else "hv_alt"
    return "horizontal"
