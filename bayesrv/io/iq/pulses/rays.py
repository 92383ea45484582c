"""From a table of pulse headers to rays and sweeps of the wanted channels, with their levels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq.channels import channel_name
from bayesrv.io.iq.contents import NOT_RECORDED, Contents, Cube, Quantity, check_cube
from bayesrv.io.iq.cutting import FEWEST_PULSES, check_count, interpolated, mean_angle, padded
from bayesrv.io.iq.pulses import blocks, gather
from bayesrv.io.iq.pulses.clock import Train, cycle_length, pulse_train
from bayesrv.io.iq.pulses.phases import SZ_CYCLE, transmit_phases
from bayesrv.io.iq.pulses.stream import CROSS, RECEIVER, Format, H, Stream, V
from bayesrv.limits import MAX_PULSES, check_shape

_DWELL = 64
"""Pulses in a ray of a fixed antenna, if the file names no number."""
_MOST_SETUPS = 64
"""Only this many of the commonest settings are compared."""
_PROBED_RAYS, _CLEARLY = 8, 1.5
"""Over this many rays, chance does not make samples more coherent by this factor."""


class _Channel(NamedTuple):
    role: int
    """H, V or CROSS."""
    receiver: np.ndarray
    """For each header, the receiver that holds it; -1 if none does."""


class _Rays(NamedTuple):
    pulse: np.ndarray
    """(ray, pulse) places in the train; -1 pads a short ray."""
    stretch: np.ndarray
    """(ray,) rises wherever the schedule may have changed."""


def into_rays(
    path: Path,
    stream: Stream,
    form: Format,
    *,
    channel: int | str | None = None,
    ray_width: float | None = None,
    ray_pulses: int | None = None,
    navigation: Callable[[np.ndarray], dict[str, Quantity]] | None = None,
) -> Contents:
    """Time the pulses of `stream` and gather them into rays.

    `navigation` gives the platform's quantities at the pulses in these rows of the table.
    """
    if ray_width is not None and (ray_pulses is not None or not 0 < ray_width <= 90):
        raise BayesrvError("give a ray width above 0 and up to 90 degrees, or a count of pulses")
    count, table, notes = check_count(ray_pulses), stream.table, stream.notes
    if stream.damaged:
        notes.append(f"damaged in {stream.damaged} places, which were skipped")
    for name in ("azimuth", "elevation"):
        table[name] = _mended_angles(table[name], name, notes)
    timed = ("counter", "seconds", "nanoseconds", "before", "after", "gap")
    train = pulse_train(*(table[name] for name in timed))
    if lost := np.sum(train.row < 0):
        notes.append(f"{lost} pulses were lost")
    setup, usable = _commonest_setup(stream, form)
    usable &= ~(table["moving"] & ~table["moving"].all())
    channels = _channels(table, usable, channel_name(channel))
    phases = transmit_phases(table, train)
    rays = _rays(stream, train, usable, channels, phases.is_sz, ray_width or 1.0, count)
    if stream.cut:
        notes.append(f"cut short; its {len(rays.pulse)} whole rays are used")

    sent = rays.pulse >= 0
    rows = np.where(sent, train.row[rays.pulse], -1)
    shape = *rows.shape, int(table["n_gates"][rows[rows >= 0]].max())
    check_cube(shape)
    check_shape(shape[0], shape[1], shape[2])
    times = np.where(sent, train.time[rays.pulse], np.nan)
    found = _pointing(table, rows, times, rays.stretch) | _levels(stream, rows, channels)
    found |= {
        "pulse_time": Quantity(times, "s"),
        "range": Quantity(form.ranges(setup, shape[2]), "m"),
    }
    if setup[0] > 0:
        found["wavelength"] = Quantity(np.asarray(setup[0]), "m")
    if navigation is not None:
        found |= navigation(np.nanmedian(np.where(rows >= 0, rows, np.nan), axis=1).astype(int))

    def samples(channel: _Channel, turn: np.ndarray) -> _Samples:
        if stream.apart is not None:
            turn = turn + stream.apart[rows, channel.receiver[rows]]
        receiver = channel.receiver
        return _Samples(path.absolute(), form, table, rows, receiver, np.nan_to_num(turn), shape[2])

    phase = np.where(sent, phases.degrees[rays.pulse], np.nan)
    # NaN marks the pulses whose samples are to be left as they are, in every receiver.
    unreferred = np.where((rows < 0) | table["referred"][rows], np.nan, phase)
    if stream.code_is_guessed and np.nan_to_num(unreferred).any():
        raw, turned = (samples(channels[0], u) for u in (np.nan * unreferred, unreferred))
        if _coherence(raw) > _CLEARLY * _coherence(turned):
            notes.append("its burst phases are not used: the echoes are coherent without them")
            phase, unreferred = 0 * phase, np.nan * unreferred
        else:
            notes.append("it names no phase mode and is not cohered, so its burst phases are used")
    elif stream.code_is_guessed:
        notes.append("it is not cohered but gives no burst phases, so it is taken as it is")
    if np.nan_to_num(phase).any():
        found["tx_phase"] = Quantity(phase, "degrees")
    elif table["coded"][rows[rows >= 0]].mean() > 0.5 and not stream.code_is_guessed:
        notes.append("it names a phase code but gives no phases, so far echoes will pass for noise")
    end = _full_scale(table["end"][rows[rows >= 0]], turned=bool(np.nan_to_num(unreferred).any()))
    cubes = [Cube(shape, samples(channel, unreferred), 1, end) for channel in channels]
    attrs = stream.attrs | {"start_time": _start(table[0], times[0, 0])}
    cube_v = cubes[1] if cubes[1:] else None
    vertical = channels[0].role == V
    # Both LROSE and the RVP add the loss in gases to the calibration that their files state.
    return Contents(
        cubes[0], found, attrs, tuple(notes), cube_v, vertical=vertical, gas_attenuation=True
    )


@dataclass(frozen=True, eq=False)
class _Samples:
    """Reads one channel of the rays whose headers are `rows`."""

    path: Path
    form: Format
    table: np.ndarray
    rows: np.ndarray
    receiver: np.ndarray
    unreferred: np.ndarray
    """Degrees of transmit phase that are still in the samples."""
    n_gates: int

    def __call__(self, rays: slice, pulses: slice) -> np.ndarray:
        rows, unreferred = self.rows[rays, pulses], self.unreferred[rays, pulses]
        samples = np.full((*rows.shape, self.n_gates), NOT_RECORDED, np.complex64)
        with self.path.open("rb") as file, np.errstate(all="ignore"):
            for ray, pulse in np.argwhere((rows >= 0) & (self.receiver[rows] >= 0)).tolist():
                row = rows[ray, pulse]
                gates = self.form.gates(file, self.table[row], int(self.receiver[row]))
                if turn := unreferred[ray, pulse]:
                    gates = gates * np.exp(-1j * np.radians(turn))
                samples[ray, pulse, : gates.size] = gates
        return samples


def _coherence(samples: _Samples) -> float:
    """The size of the correlation between neighbouring samples, summed over a few rays' gates."""
    total = 0.0
    for ray in np.unique(np.linspace(0, len(samples.rows) - 1, _PROBED_RAYS).astype(int)):
        z = samples(slice(ray, ray + 1), slice(_DWELL))[0]
        z = z[np.isfinite(z).any(axis=1)]
        with np.errstate(all="ignore"):
            total += np.abs(np.nansum(np.sign(z[:-1].conj() * z[1:]), axis=0)).sum()
    return total


def _mended_angles(angles: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    known = np.abs(angles) <= 720
    if not known.any():
        notes.append(f"the pulses have no {name}; 0 is assumed")
        return np.zeros(angles.size)
    return interpolated(angles, known)


def _commonest_setup(stream: Stream, form: Format) -> tuple[tuple, np.ndarray]:
    """A setting, and the pulses that share its wavelength and, as far as they reach, its gates."""
    table, keys = stream.table, list(stream.setups)
    counts = np.bincount(table["setup"])
    ranked = [n for n in np.argsort(-counts, kind="stable")[:_MOST_SETUPS].tolist() if counts[n]]
    reach = {n: int(table["n_gates"][table["setup"] == n].max()) for n in ranked}
    widest, alike = ranked[0], ranked[:1]
    for other in ranked[1:]:
        shared = min(reach[widest], reach[other])
        ours = form.ranges(keys[widest], shared)
        try:
            same = np.allclose(form.ranges(keys[other], shared), ours, rtol=0, atol=0.5)
        except BayesrvError:
            same = False
        if same and keys[other][0] == keys[widest][0]:
            alike.append(other)
            widest = max(widest, other, key=reach.__getitem__)
    usable = np.isin(table["setup"], alike)
    if others := np.sum(~usable):
        stream.note(f"{others} pulses have other gates or another wavelength, and are left out")
    return keys[widest], usable


def _channels(table: np.ndarray, usable: np.ndarray, wanted: int | str | None) -> list[_Channel]:
    """The co-polar channels that there are, or the one that is `wanted`."""
    both = [_Channel(H, table["h"]), _Channel(V, table["v"])]
    # A few pulses in another mode are a damaged header, or the tail of another scan.
    there = [
        c for c in both if np.sum(c.receiver[usable] >= 0) >= min(FEWEST_PULSES, usable.sum() / 2)
    ]
    if isinstance(wanted, int):
        if wanted >= (most := table["n_receivers"].max()):
            raise BayesrvError(f"has no channel {wanted}: it has {most}")
        for channel in there[::-1] if wanted else there:
            if (channel.receiver == wanted).any():
                return [channel]
        heard = (table["n_receivers"] > wanted) & (there[0].receiver >= 0 if there else True)
        return [_Channel(CROSS, np.where(heard, wanted, -1))]
    chosen = [c for c in there if wanted in (None, "hv"[c.role])]
    if not chosen:
        name = "H or V" if wanted is None else wanted.upper()
        raise BayesrvError(
            f"the radar did not transmit {name}, or did not record its co-polar receiver; "
            "--channel 0 reads a receiver whatever it holds"
        )
    return chosen


def _rays(
    stream: Stream,
    train: Train,
    usable: np.ndarray,
    channels: list[_Channel],
    is_sz: np.ndarray,
    width: float,
    count: int | None,
) -> _Rays:
    """Gather the usable pulses that hold any of `channels`."""
    table, nearest, heard = stream.table, np.maximum.accumulate(train.row), train.row >= 0
    changes = (np.diff(table["sweep"], prepend=0) != 0) | (np.diff(usable, prepend=True) != 0)
    held = sum((c.receiver >= 0) * (1 + n) for n, c in enumerate(channels)) + np.zeros(table.size)
    # If one of two alternating channels is wanted, a lost pulse may have been the other's.
    kept = np.flatnonzero(usable[nearest] & (held[nearest] > 0) & (heard | held[usable].all()))
    run, time = (train.run + np.cumsum(changes)[nearest])[kept], train.time[kept]
    angles = [np.interp(time, train.time[heard], table[name]) for name in ("azimuth", "elevation")]
    pattern = np.where(heard, held[nearest], np.nan)[kept]
    edges = [0]
    for first, stop in pairwise([0, *np.flatnonzero(np.diff(run)) + 1, run.size]):
        changed = blocks.stretches(*(values[first:stop] for values in (time, *angles)))
        edges += [*first + changed, stop]

    found: list[tuple[int, int, int]] = []
    dwell, fewest = _DWELL, min(FEWEST_PULSES, count or FEWEST_PULSES)
    for stretch, (first, stop) in enumerate(pairwise(edges if kept.size else [])):
        part = slice(first, stop)
        dwell = stream.levels[table["levels"][nearest[kept[first]]]].dwell
        dwell = dwell if FEWEST_PULSES <= dwell <= MAX_PULSES // 2 else _DWELL
        turns = cycle_length(pattern[part][:64]) or 1
        period = math.lcm(turns, SZ_CYCLE if is_sz[kept[part]].mean() > 0.5 else 1)
        pointing = angles[0][part], angles[1][part]
        sizes = gather.ray_sizes(time[part], *pointing, width, dwell, period, count)
        starts = first + np.cumsum([0, *sizes])[:-1]
        found += [(a, n, stretch) for a, n in zip(starts, sizes, strict=True) if n >= fewest]
    if stream.cut and found and found[-1][1] < (found[-2][1] if found[1:] else count or dwell):
        del found[-1]
    recorded = (heard & (table["n_gates"][nearest] > 0))[kept]
    found = [(a, n, stretch) for a, n, stretch in found if recorded[a : a + n].any()]
    if not found:
        raise BayesrvError("holds no whole ray" + (": it is cut short" if stream.cut else ""))
    start, size, stretches = np.array(found).T
    check_shape(start.size, int(size.max()), 1)
    index, sent = padded(start, size)
    return _Rays(np.where(sent, kept[index], -1), stretches)


def _pointing(
    table: np.ndarray, rows: np.ndarray, times: np.ndarray, stretch: np.ndarray
) -> dict[str, Quantity]:
    """The angles and sweeps of the rays whose headers are `rows`."""
    azimuth, elevation = (
        mean_angle(np.where(rows >= 0, table[name][rows], np.nan))
        for name in ("azimuth", "elevation")
    )
    stated = table["sweep"][rows.max(axis=1)]
    cuts = gather.new_cuts(stretch, np.nanmean(np.diff(times, axis=1), axis=1))
    if (stated >= 0).all() and np.ptp(stated) > 0:
        starts = cuts | (np.diff(stated, prepend=stated[0]) != 0)
    else:
        pieces = [slice(*pair) for pair in pairwise([0, *np.flatnonzero(cuts), cuts.size])]
        turns = [gather.new_sweeps(azimuth[piece], elevation[piece]) for piece in pieces]
        starts = cuts | np.concatenate(turns)
    return {
        "azimuth": Quantity(azimuth),
        "elevation": Quantity(elevation),
        "sweep": Quantity(np.cumsum(starts)),
    }


def _levels(stream: Stream, rows: np.ndarray, channels: list[_Channel]) -> dict[str, Quantity]:
    """The noise of each ray and channel, and the calibration if it holds for all rays."""
    latest = rows.max(axis=1)
    numbers, which = np.unique(stream.table["levels"][latest], return_inverse=True)

    def in_force(name: str) -> np.ndarray:
        return np.array([getattr(stream.levels[number], name) for number in numbers])[which]

    def of_channel(name: str, channel: _Channel) -> np.ndarray:
        receiver = np.where(rows >= 0, channel.receiver[rows], -1).max(axis=1)
        values = in_force(name)
        own, by_receiver = (
            values[:, channel.role],
            values[np.arange(len(rows)), RECEIVER + receiver],
        )
        return np.where(receiver < 0, np.nan, np.where(np.isnan(own), by_receiver, own))

    found = {}
    for name, channel in zip(("noise_power", "noise_power_v"), channels, strict=False):
        if np.isfinite(noise := of_channel("noise", channel)).any():
            found[name] = Quantity(noise)
    # With each, the change that matters little beside the accuracy that users ask of it.
    constants = [("dbz0", "calibration", of_channel("dbz0", channels[0]), 0.5)]
    if channels[1:]:
        constants.append(("zdr_offset", "ZDR offset", in_force("zdr_offset"), 0.1))
        constants.append(("phidp_offset", "PhiDP offset", in_force("phidp_offset"), 2.0))
    for name, words, values, slack in constants:
        known = values[np.isfinite(values)]
        if known.size and np.ptp(known) > slack:
            stream.note(f"the {words} changes within the file, and is not used")
        elif known.size:
            found[name] = Quantity(np.asarray(np.median(known)))
    return found


def _full_scale(ends: np.ndarray, *, turned: bool) -> float | None:
    """Where the numbers end, from where each pulse's do.

    A writer that scales each pulse to its own largest sample reaches an end every time, which
    means nothing unless several pulses reach the same one.
    """
    ends = ends[(ends > 0) & np.isfinite(ends)]
    if not ends.size or np.sum(ends == ends.max()) < 3:
        return None
    # However a clipped sample is turned, its I or its Q keeps this much.
    return float(ends.max() * (0.5**0.5 if turned else 1) * (1 - 1e-6))


def _start(first: np.void, later: float) -> str:
    if not 0 < first["seconds"] < 2**32:
        return ""
    microseconds = round(1e-3 * first["nanoseconds"] + 1e6 * later)
    return str(np.datetime64(int(first["seconds"]), "s") + np.timedelta64(microseconds, "us"))
