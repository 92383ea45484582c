"""A few lines on what a file holds."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.constants import speed_of_light

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.iq.opening import find_reader, open_iq
from bayesrv.io.profiles import is_profile, open_profiles
from bayesrv.io.reading import naming
from bayesrv.io.results import open_result
from bayesrv.io.spectra.opening import holds_spectra
from bayesrv.io.spectra.results import is_spectra_result, open_spectra_result
from bayesrv.io.sweeps.odim.attributes import FOLD_LIMITS
from bayesrv.io.sweeps.opening import NotSweeps, open_sweeps
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.pulsing import (
    gate_nyquist,
    positive,
    prfs_of,
    pulsing_of,
    stated_nyquist,
    wavelength_of,
)
from bayesrv.io.sweeps.quantities import COMPANIONS
from bayesrv.io.sweeps.volume import (
    MOUNTING,
    field_names,
    joined_beams,
    number,
    ray_dimension,
    site_of,
    sweeps_of,
    text,
)
from bayesrv.radar.echo import delay_to_range, nyquist_velocity
from bayesrv.radar.jitter import JITTER, without_jitter
from bayesrv.radar.model import ModelLike
from bayesrv.radar.recording import Recording, Samples
from bayesrv.radar.schedule import Schedule

Lines = list[tuple[str, str]]
_RAYS_READ = 8
_SHOWN = 4


def describe(path: PathLike, *, model: ModelLike | None = None, **reader_options: Any) -> Lines:
    """Labels and values for a file of I/Q or of sweeps, or for a result."""
    if is_profile(path):
        return [("file", str(path)), *_profiles(open_profiles(path))]
    if is_spectra_result(path):
        with open_spectra_result(path) as result:
            return [("file", str(path)), *_table(result, "spectrum")]
    try:
        recording = open_iq(path, model=model, **reader_options)
    except BayesrvError as not_iq:
        spectra = _spectra(path)
        try:
            volume = open_sweeps(path)
        except NotSweeps as not_sweeps:
            if spectra:
                return [("file", str(path)), *spectra]
            raise _neither(str(path), not_iq, not_sweeps) from None
        with naming(str(path)):
            return [("file", str(path)), *_volume(open_result(volume)), *spectra]
    with naming(str(path)):
        return [
            ("file", str(path)),
            ("format", find_reader(Path(path)).name),
            *((name.replace("_", " "), value) for name, value in recording.attrs.items()),
            *_scan(recording),
            *_channels(recording),
            *_calibration(recording),
            *_schedules(recording),
        ]


def _spectra(path: PathLike) -> Lines:
    with suppress(BayesrvError, OSError):
        if holds_spectra(path):
            return [("spectra", "it holds Doppler spectra, which bayesrv spectrum takes")]
    return []


def _table(result: xr.Dataset, command: str) -> Lines:
    """A result that is a plain Dataset."""
    lines = [("format", f"result of bayesrv {command} {result.attrs.get('bayesrv_version', '')}")]
    if "bayesrv_options" in result.attrs:
        lines.append(("options", text(result.attrs["bayesrv_options"])))
    sizes = ", ".join(f"{dim} {size}" for dim, size in result.sizes.items())
    return [*lines, ("dimensions", sizes), ("variables", ", ".join(map(str, result.data_vars)))]


def _profiles(result: xr.Dataset) -> Lines:
    first, last = (f"{x}Z" for x in result["time"].values[[0, -1]].astype("datetime64[s]"))
    heights = result["height"].values[result["u"].notnull().any("time").values]
    filled = f", at {_span(heights, 'm', 5)} above sea level" if heights.size else ""
    return [
        *_table(result, "wind"),
        ("site", _site(*site_of(result))),
        ("time", first if first == last else f"{first} to {last}"),
        ("layers with a wind", f"{heights.size} of {result.sizes['height']}{filled}"),
    ]


def _neither(name: str, not_iq: BayesrvError, not_sweeps: BayesrvError) -> BayesrvError:
    """The reason why a file is not I/Q, and why not sweeps where that says more."""
    cause = str(not_sweeps).removeprefix(f"{name}: ")
    if "unknown layout" in cause or all("in a known format" in str(x) for x in (not_iq, cause)):
        return BayesrvError(f"{not_iq}; as sweeps, it {cause}")
    return not_iq


def _span(values: np.ndarray, unit: str = "", digits: int = 4) -> str:
    low, high = (f"{float(f'{value:.{digits}g}'):g}" for value in (np.min(values), np.max(values)))
    return f"{low if low == high else f'{low} to {high}'} {unit}".strip()


def _site(*site: float | None) -> str:
    forms = "latitude {:.4f}", "longitude {:.4f}", "altitude {:.0f} m"
    known = (form.format(x) for form, x in zip(forms, site, strict=True) if number(x) is not None)
    return ", ".join(known) or "unknown"


def _gates(ranges: np.ndarray) -> str:
    steps = f", every {_span(np.diff(ranges), 'm', 5)}" if ranges.size > 1 else ""
    return f"{ranges.size}, at {_span(ranges / 1e3, 'km', 5)}{steps}"


def _scan(recording: Recording) -> Lines:
    start, sweeps = recording.start_time, recording.sweep
    return [
        ("site", _site(recording.latitude, recording.longitude, recording.altitude)),
        ("start", "unknown" if start is None else f"{start.astype('datetime64[s]')}Z"),
        ("sweeps", str(1 if sweeps is None else sweeps[-1] + 1)),
        ("rays", str(recording.azimuth.size)),
        ("azimuth", _span(recording.azimuth, "deg")),
        ("elevation", _span(recording.elevation, "deg", 3)),
        ("pulses per ray", _span(np.isfinite(recording.pulse_time).sum(axis=1), digits=6)),
        ("gates", _gates(recording.range)),
    ]


def _channels(recording: Recording) -> Lines:
    """Which channels there are, with the power in a few rays and the noise of each."""
    rays = np.unique(np.linspace(0, recording.iq.shape[0] - 1, _RAYS_READ).astype(int))
    sent = np.isfinite(recording.pulse_time[rays])
    channels = [("", recording.iq, recording.noise_power)]
    if recording.iq_v is not None:
        channels = [("H ", *channels[0][1:]), ("V ", recording.iq_v, recording.noise_power_v)]
    lines, heard = [], []
    for name, samples, noise in channels:
        found, pulses = _recorded(samples, rays, sent)
        heard.append(pulses)
        level = "not given; invert estimates it" if noise is None else _span(noise)
        lines += [(f"{name}samples ({rays.size} rays)", found), (f"{name}noise power", level)]
    if recording.iq_v is None:
        return [("channels", "one"), *lines]
    in_turn = heard[0].any() and heard[1].any() and not (heard[0] & heard[1]).any()
    offsets = ("ZDR", recording.zdr_offset, "dB"), ("PhiDP", recording.phidp_offset, "deg")
    return [
        ("channels", f"H and V, {'alternating' if in_turn else 'simultaneous'}"),
        *lines,
        *((f"{n} offset", "none" if v is None else f"{v:.4g} {unit}") for n, v, unit in offsets),
    ]


def _recorded(samples: Samples, rays: np.ndarray, sent: np.ndarray) -> tuple[str, np.ndarray]:
    """In words, how much of `rays` was recorded and how strong; and which of their pulses."""
    powers, pulses, recorded = [], [], 0.0
    for ray, own in zip(rays, sent, strict=True):
        power = np.abs(samples[ray : ray + 1][0]).astype(float) ** 2
        counts = np.isfinite(power).sum(axis=0)
        powers.append(np.nansum(power, axis=0)[counts > 0] / counts[counts > 0])
        pulses.append(np.isfinite(power).any(axis=1))
        recorded += np.isfinite(power[own]).mean() / rays.size
    gates = np.concatenate(powers)
    found = f"{recorded:.0%} recorded"
    if gates.size:
        found += f"; gate power {_span(gates, digits=3)}"
    return found, np.array(pulses)


def _calibration(recording: Recording) -> Lines:
    dbz0, end = recording.dbz0, recording.full_scale
    return [
        *([] if end is None else [("full scale", f"{end:.5g}")]),
        ("calibration", "none" if dbz0 is None else f"{dbz0:.1f} dBZ at 1 km for an SNR of 0 dB"),
        ("wavelength", _span(100 * recording.schedule(0).wavelength, "cm")),
        ("phase code", "yes" if np.ptp(recording.tx_phase) > 0 else "none"),
    ]


def _schedules(recording: Recording) -> Lines:
    """The commonest sets of intervals, each with what it can resolve."""
    steps = without_jitter(np.diff(recording.pulse_time, axis=1))
    patterns, first, counts = np.unique(
        np.nan_to_num(steps, nan=-1), axis=0, return_index=True, return_counts=True
    )
    kinds: Counter[tuple[float, ...]] = Counter()
    examples: dict[tuple[float, ...], int] = {}
    for at in np.argsort(-counts, kind="stable"):
        kind = tuple(dict.fromkeys(patterns[at][patterns[at] >= 0].tolist()))
        kind = next((known for known in examples if set(known) == set(kind)), kind)
        kinds[kind] += counts[at]
        examples.setdefault(kind, first[at])
        if len(examples) > 100:
            break
    lines = []
    for kind, count in kinds.most_common(_SHOWN):
        own = steps[examples[kind]]
        times = np.concatenate([[0], np.cumsum(own[np.isfinite(own)])])
        shown = "/".join(f"{1e6 * step:.5g}" for step in kind[:12]) + "/..." * (len(kind) > 12)
        lines.append(("intervals", f"{shown} us" + f", in {count} of the rays" * (len(kinds) > 1)))
        lines += _reach(Schedule(times, recording.frequency[: times.size]))
    if len(kinds) > _SHOWN:
        lines.append(("intervals", "other rays have others"))
    return lines


def _reach(schedule: Schedule) -> Lines:
    intervals = schedule.intervals
    heard = intervals > 0
    distance = f"{delay_to_range(intervals[heard].min()) / 1e3:.1f} km after every pulse"
    nyquist = nyquist_velocity(intervals[heard], schedule.wavelength[heard])
    fastest = schedule.unambiguous_velocity
    speed = f"+-{fastest:.1f} m/s" if np.isfinite(fastest) else "no exact repeat"
    if np.ptp(nyquist) > JITTER * nyquist.max():
        distance += f", {delay_to_range(intervals.max()) / 1e3:.1f} km after the longest interval"
        speed += f" (each interval alone: {_span(nyquist, 'm/s', 3)})"
    return [("unambiguous range", distance), ("unambiguous velocity", speed)]


def _volume(tree: xr.DataTree) -> Lines:
    kind, sweeps = text(tree.attrs["source_format"]), joined_beams(sweeps_of(tree))
    if "bayesrv_format" in tree.attrs:
        kind = f"result of bayesrv {tree.attrs.get('bayesrv_version', '')}, as {kind}"
    lines = [("format", kind)]
    for key in ("instrument_name", "bayesrv_options", "bayesrv_screen"):
        if value := text(tree.attrs.get(key, "")):
            lines.append((key.removeprefix("bayesrv_").replace("_", " "), value))
    start = text(tree["time_coverage_start"].values)
    lines += [("site", _site(*site_of(tree))), ("start", "unknown" if start < "1971" else start)]
    wavelengths = np.array([length for sweep in sweeps if (length := wavelength_of(sweep))])
    lines.append(("wavelength", _span(100 * wavelengths, "cm") if wavelengths.size else "unknown"))
    if len(sweeps) < len(tree.children):
        lines.append(
            ("sweeps", f"{len(tree.children)} in the file; those of a fixed beam are joined")
        )
    for index, sweep in enumerate(sweeps):
        scan = f"{text(sweep['sweep_mode'].values)} at {float(sweep['sweep_fixed_angle']):.1f} deg"
        size = f"{sweep.sizes[ray_dimension(sweep)]} rays x {sweep.sizes['range']} gates"
        lines += [
            (f"sweep {index}", f"{scan}, {size}, to {float(sweep['range'].max()) / 1e3:.4g} km"),
            *_platform(sweep, tree),
            ("  pulsing", _pulsing(sweep)),
            ("  filled", _filled(sweep)),
        ]
    return lines


def _platform(sweep: xr.Dataset, tree: xr.DataTree) -> Lines:
    if (motion := motion_of(sweep, tree)) is None:
        return []
    parts = [text(sweep[name].values) for name in MOUNTING if name in sweep]
    if motion.velocity is not None:
        speed = _span(np.hypot(*motion.velocity.T[:2]), "m/s", 3)
        parts.append(f"{speed} over the ground" + " (from its track)" * motion.from_track)
    return [("  platform", "; ".join([", ".join(parts), *motion.notes]).lstrip("; "))]


def _pulsing(sweep: xr.Dataset) -> str:
    """What the header states, which `dealias` goes on to check against the velocities."""
    prfs = "/".join(f"{prf:.4g}" for prf in prfs_of(sweep)[:_SHOWN])
    parts = [f"PRF {prfs} Hz" if prfs else "PRF not stated"]
    reach = positive(sweep["unambiguous_range"].values if "unambiguous_range" in sweep else ())
    if reach.size and not prfs:
        parts = [f"PRF {_span(speed_of_light / 2 / reach, 'Hz', 3)} (from the unambiguous range)"]
    if (by_gate := gate_nyquist(sweep)) is not None:
        parts.append(f"Nyquist velocity {_span(positive(by_gate), 'm/s')}, by gate")
    elif (pulsing := pulsing_of(sweep, 0.0)) is not None:
        implied = " (from the PRF)" * (stated_nyquist(sweep) is None)
        parts.append(f"Nyquist velocity {_span(pulsing.nyquist, 'm/s')}{implied}")
    else:
        parts.append("Nyquist velocity not stated")
    for name in field_names(sweep):
        low, high = (number(sweep[name].attrs.get(key)) for key in FOLD_LIMITS)
        if low is not None and high is not None and abs(low + high) > 0.01 * (high - low):
            parts.append(f"{name} folds from {low + 0:.4g} to {high + 0:.4g}")
    return ", ".join(parts)


def _filled(sweep: xr.Dataset) -> str:
    """The share of the gates at which each field has a value, and the errors that go with it."""
    names = field_names(sweep)
    own = {name: [x for x in COMPANIONS if name + x in names] for name in names}
    companions = {name + ending for name, endings in own.items() for ending in endings}
    return ", ".join(
        f"{name} {float(sweep[name].notnull().mean()):.0%}" + f" (with {' '.join(x)})" * bool(x)
        for name, x in own.items()
        if name not in companions
    )
