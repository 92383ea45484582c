"""A volume's velocities cut into parts whose gates are neighbours and fold alike."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesrv.aliases.outliers import alias_offsets
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.aliases.spatial.local import Sweep
from bayesrv.errors import BayesrvError
from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.pulsing import Pulsing, extended_nyquist
from bayesrv.io.sweeps.volume import field_names, text
from bayesrv.pipeline.unfolding.header import Claim, judge
from bayesrv.pipeline.unfolding.measured import Measured
from bayesrv.pipeline.unfolding.notes import Notes
from bayesrv.pipeline.unfolding.scans import Scan
from bayesrv.pipeline.unfolding.velocity import unpacked
from bayesrv.winds.platform import over_ground_probability

_UNSTATED = "no Nyquist velocity, nor a PRF and a wavelength, and the data do not show it"
_OVER_GROUND = re.compile(r"^(VG|VU|VRADDH_GROUND) |ground|(platform|aircraft|ship).motion", re.I)
"""Matches the name, followed by the long name, of a field without the platform's motion."""


class Part(NamedTuple):
    """The velocities of `model` are over the ground."""

    scan: Scan
    nyquist: np.ndarray
    """(ray,)."""
    model: Sweep
    single: float
    """The Nyquist velocity of the highest PRF."""
    shift: np.ndarray
    """(row, 1): what was added to the measured velocities for the platform's motion."""
    shift_probability: np.ndarray
    """(row, 1): that this was right, as far as it bears on the aliases."""


def parts_of(
    sweeps: Sequence[xr.Dataset],
    measured: Mapping[int, Measured],
    scans: Sequence[Scan],
    is_given: bool,
    notes: Notes,
) -> list[Part]:
    """All gates that have a velocity and a Nyquist velocity, ready for the spatial model."""
    values = {number: each.field.values for number, each in measured.items()}
    stated = [pair for scan in scans for pair in _as_stated(scan, measured)]
    claims = []
    for scan, pulsing in stated:
        first = measured[scan.sweep[0]]
        velocity = scan.grid().arrange(scan.gather(values), np.nan) - first.field.centre
        claims.append(Claim(pulsing, first.field.reach, velocity, first.is_certain))
    parts: list[Part] = []
    verdicts = judge(claims, is_given=is_given)
    for (scan, said), (pulsing, note) in zip(stated, verdicts, strict=True):
        if pulsing:
            speeds = (float(np.median(each.nyquist)) for each in (said or pulsing, pulsing))
            notes.add(note, scan.sweep, *speeds)
            limits = np.resize(pulsing.nyquist, scan.ray.size)
            motion = _motion_to_add(scan, sweeps, measured, float(np.median(limits)), notes)
            parts += _split(scan, scan.gather(values), motion, limits, pulsing.singles, notes)
    left = set(measured).difference(*(part.scan.sweep.tolist() for part in parts))
    if left and not parts:
        raise BayesrvError(f"gives {_UNSTATED}; pass --nyquist")
    if left:
        notes.add(f"they give {_UNSTATED}, so they stay folded; pass --nyquist", sorted(left))
    return parts


def _as_stated(
    scan: Scan, measured: Mapping[int, Measured]
) -> Iterator[tuple[Scan, Pulsing | None]]:
    """The scan with its stated pulsing, or each run of its gates that has one of its own."""
    own = {int(number): measured[number] for number in np.unique(scan.sweep)}
    by_gate = {number: each.by_gate for number, each in own.items() if each.by_gate is not None}
    known = {number: each.pulsing for number, each in own.items() if each.pulsing}
    if len(by_gate) == len(own):
        limits = np.nan_to_num(scan.gather(by_gate))
        edges = [0, *np.flatnonzero(np.diff(limits, axis=1).any(axis=0)) + 1, scan.range.size]
        for start, stop in pairwise(edges):
            if (rays := np.flatnonzero(limits[:, start])).size:
                run = scan.take(rays)._replace(gates=slice(start, stop))
                yield run._replace(range=scan.range[run.gates]), Pulsing(limits[rays, start], ())
    elif len(known) == len(own):
        nyquist = scan.gather({number: pulsing.nyquist for number, pulsing in known.items()})
        yield scan, Pulsing(nyquist, known[scan.sweep[0]].singles)
    elif not any(each.field.is_fraction for each in own.values()):
        yield scan, None


def _motion_to_add(
    scan: Scan,
    sweeps: Sequence[xr.Dataset],
    measured: Mapping[int, Measured],
    nyquist: float,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """The platform's velocity along each beam, unless the field is without it already, and the
    probability that the beam's aliases do not suffer from a mistake in that. Both are (ray, 1)."""
    sure = np.ones((scan.ray.size, 1), np.float32)
    if scan.along_beam is None or not np.nan_to_num(scan.along_beam).any():
        return 0 * sure, sure
    number, along_beam = int(scan.sweep[0]), scan.along_beam[:, None].astype(np.float32)
    if measured[number].is_own:
        return along_beam, sure
    sweep, name, grid = sweeps[number], measured[number].name, scan.grid()
    values = scan.gather({number: each.field.values for number, each in measured.items()})
    others = [
        grid.arrange(scan.gather({number: unpacked(sweep.variables[other])[0]}), np.nan)
        for other in (field_names(sweep) if np.all(scan.sweep == number) else ())
        if other != name and speed_factor(text(sweep[other].attrs.get("units", "")))
    ]
    title = f"{name} {text(sweep[name].attrs.get('long_name', ''))}"
    velocity, is_named_so = grid.arrange(values, np.nan), bool(_OVER_GROUND.search(title))
    arranged = grid.arrange(along_beam)
    chance = over_ground_probability(grid, velocity, arranged, 2 * nyquist, others, is_named_so)
    # The other answer would put a ray at another alias only if the motion is over half a fold.
    trust = np.where(np.abs(along_beam) > nyquist, np.float32(max(chance, 1 - chance)), sure)
    if chance < 0.5:
        return along_beam, trust
    notes.add(f"{name} is over the ground already, so no motion is taken out of it", scan.sweep)
    return np.zeros_like(along_beam), trust


def _split(
    scan: Scan,
    values: np.ndarray,
    motion: tuple[np.ndarray, np.ndarray],
    nyquist: np.ndarray,
    singles: tuple[float, ...] | None,
    notes: Notes,
) -> Iterator[Part]:
    """The scan as one part, or as one for each sector that has a Nyquist velocity of its own."""
    levels, kind = np.unique(np.round(np.log(nyquist / nyquist.min()) / 0.01), return_inverse=True)
    common = extended_nyquist(sorted(np.unique(nyquist), reverse=True)) if levels.size > 1 else None
    alternating = common is not None and np.mean(np.diff(kind) != 0) > 0.2
    for group in [kind >= 0] if alternating else [kind == i for i in range(levels.size)]:
        rays = np.flatnonzero(group)
        grid = scan.take(rays).grid()
        velocity = grid.arrange(values[rays] + motion[0][rays], np.nan)
        if alternating and common:
            # Each ray is folded at its own PRF, so all its folds within the common one are open.
            limit, own = common, nyquist[rays][grid.ray]
            turn = np.arange(round(limit / own.min()))[:, None]
            count, single = np.round(limit / own), float(own.max())
            offset, prior = (2 * own * turn)[..., None], ((turn < count) / count)[..., None]
        else:
            limit = float(np.median(nyquist[rays]))
            offset, prior, shown = alias_offsets(grid, velocity, limit, singles)
            single = max(shown, default=limit)
            if singles is not None and shown != singles:
                order = round(limit / shown[0])
                note = f"the jumps in the data show PRFs in the ratio {order + 1}:{order}"
                notes.add(f"{note}, which is used in place of the header's", scan.sweep)
        model = _model(grid, velocity, offset, prior, limit)
        yield Part(
            scan.take(rays), nyquist[rays], model, single, *(grid.arrange(x[rays]) for x in motion)
        )


def _model(
    grid: Grid, velocity: np.ndarray, offset: np.ndarray, prior: np.ndarray, nyquist: float
) -> Sweep:
    valid = np.isfinite(velocity).astype(np.float32)
    candidates = np.nan_to_num(velocity) + offset.astype(np.float32)
    likelihood = valid * prior.astype(np.float32)
    return Sweep(grid, candidates, likelihood, 0 * valid, valid, 2 * nyquist, 2 * nyquist)
