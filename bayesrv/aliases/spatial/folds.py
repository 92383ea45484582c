"""The fold of each region of a volume, from the wind and from the echoes nearest to it.

The largest regions are weighed together against the wind (`field.wind`). They then
give a background, which is the wind corrected by the nearest of their gates in any sweep, and
each smaller region is weighed against that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bayesrv.aliases import fitted
from bayesrv.aliases.field.gates import AT_REST, continuity
from bayesrv.aliases.field.integers import Ties
from bayesrv.aliases.field.process import Places, cell_error, fall_speed
from bayesrv.aliases.field.wind import Cells, Wind, fit_wind, predict_wind
from bayesrv.aliases.spatial.clutter import IN_WEATHER, among_clutter, clutter_odds, plateau_odds
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.aliases.spatial.local import Sweep
from bayesrv.aliases.spatial.regions import Regions

# Cells and regions of the wind fit: for one or two sweeps, and for a volume.
_SMALL, _LARGE = (448, 64), (1024, 128)
_LEAST_GATES = 12
_MESH = (32, 24)
_BLOCK_ROWS, _BLOCK_METRES = 3, 1500.0
# Prior SD, in m/s, of each component of the large-scale wind at the ground.
SYNOPTIC_SD, _SYNOPTIC_SD_GIVEN_PROFILE = 5.0, 2.5
# The wind's local error is correlated over this many km, and this many times less in height.
_REACH_KM, _FLATNESS = 10.0, 12.0
# Prior odds that even a large echo is not carried by the wind.
_LEAST_STRAY = 3e-3
# The boundaries that no merger took often lie along one front, and repeat what the wind says of
# the cells either side. So only this share of their log odds counts.
_TIE_SHARE = 0.2
_NEAREST = 6
_STILL = 1.2


class Unfolded(NamedTuple):
    """Arrays end in (row, gate)."""

    field: np.ndarray
    """Velocity of each coherent gate."""
    background: np.ndarray
    """Mean and variance of the velocity to expect where there are no coherent gates."""
    probability: np.ndarray
    """Of the fold that the gate shares with its region, or with the echo nearest to it."""
    clutter_odds: np.ndarray
    """Prior odds that the gate is at rest, whatever its surroundings."""
    pinned: np.ndarray
    """The gate's fold is final (see `cores`)."""


class _Pieces(NamedTuple):
    """The parts of regions that fall in blocks of a few gates, for all sweeps."""

    sweep: np.ndarray
    row: np.ndarray
    gate: np.ndarray
    region: np.ndarray
    size: np.ndarray
    velocity: np.ndarray
    probability: np.ndarray
    roughness: np.ndarray
    position: np.ndarray
    direction: np.ndarray


class _Blocks:
    """A sweep cut into blocks, which are the finest scale at which the wind is evaluated."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.size = (
            _BLOCK_ROWS if grid.step < 2 else 1,
            int(np.clip(_BLOCK_METRES / max(grid.spacing, 1), 1, 8)),
        )
        self.rows, self.gates = (
            np.minimum(np.arange(0, n, size) + size // 2, n - 1)
            for n, size in zip(grid.shape, self.size, strict=True)
        )
        row, gate = (np.arange(n) // size for n, size in zip(grid.shape, self.size, strict=True))
        self.index = row[:, None] * self.gates.size + gate

    def places(self, block: np.ndarray) -> Places:
        row, gate = np.divmod(block, self.gates.size)
        return self.grid.places(self.rows[row], self.gates[gate])


class Problem(NamedTuple):
    """What the wind is fitted to. Regions are numbered through the volume."""

    cells: Cells
    ties: Ties
    major: np.ndarray
    """The regions that the cells belong to, in their order there."""
    fold: np.ndarray
    """(region,): the folds that the cells have been given to start with."""
    free: np.ndarray
    """(region,): it can fold."""
    still: np.ndarray
    """(region,): it folds to rest, and may be clutter."""
    period: np.ndarray
    """(region,)."""
    first: np.ndarray
    """The first region of each sweep, then the number of all."""
    blocks: list[_Blocks]
    parts: list[_Pieces]
    """Those of each sweep."""
    pieces: _Pieces


def pose(
    sweeps: Sequence[Sweep], regions: Sequence[Regions], profile: np.ndarray | None
) -> Problem:
    """Choose the major regions of a volume, and average them over cells."""
    blocks = [_Blocks(sweep.grid) for sweep in sweeps]
    counts = [int(part.label.max()) + 1 for part in regions]
    first = np.cumsum([0, *counts])
    period = np.repeat([sweep.period for sweep in sweeps], counts)
    parts = [_cut(i, blocks[i], regions[i], first[i]) for i in range(len(sweeps))]
    pieces = _Pieces(*map(np.concatenate, zip(*parts, strict=True)))
    anomaly = pieces.velocity - _prior_mean(Places(pieces.position, pieces.direction), profile)

    size = np.bincount(pieces.region, pieces.size, first[-1])
    extent = np.bincount(pieces.region, minlength=first[-1])
    lap = period[pieces.region]
    speed = np.abs(pieces.velocity - lap * np.round(pieces.velocity / lap))
    still = np.bincount(pieces.region, pieces.size * (speed < _STILL), first[-1]) > 0.6 * size
    free = ~np.isin(np.arange(first[-1]), first[:-1][[part.ground for part in regions]])
    still &= free
    major = np.lexsort((-extent, free))
    if size[~still].sum() > 0.2 * size.sum():
        major = major[~still[major]]
    room = _SMALL if len(sweeps) <= 2 else _LARGE
    major = major[~free[major] | (size[major] >= min(_LEAST_GATES, size[major].max(initial=0)))][
        : room[1]
    ]
    # Start from small velocities, where single precision and the search for folds work best.
    fold = (
        -1.0
        * free
        * np.round(np.bincount(pieces.region, anomaly, first[-1]) / np.maximum(extent, 1) / period)
    )
    cells = _cells(
        pieces, anomaly + (fold * period)[pieces.region], major, period * free, blocks, room
    )
    ties = _ties(regions, first, major, fold, room[1])
    return Problem(cells, ties, major, fold, free, still, period, first, blocks, parts, pieces)


def unfold_regions(
    sweeps: Sequence[Sweep], regions: Sequence[Regions], profile: np.ndarray | None
) -> list[Unfolded]:
    """Give each region its fold. `profile` has rows of height above the radar (m), u and v."""
    cells, ties, major, fold, free, still, period, first, blocks, parts, pieces = pose(
        sweeps, regions, profile
    )
    synoptic_sd = SYNOPTIC_SD if profile is None else _SYNOPTIC_SD_GIVEN_PROFILE
    wind = fit_wind(cells, ties, synoptic_sd, fitted.OWN_WIND, fitted.TEMPER)
    sure = np.zeros(first[-1])
    fold[major] += free[major] * np.asarray(wind.fold)[: major.size]
    sure[major] = np.where(free[major], np.asarray(wind.probability)[: major.size], 1)

    expected = [_evaluate(wind, part, profile) for part in blocks]
    block = np.concatenate([b.index[p.row, p.gate] for b, p in zip(blocks, parts, strict=True)])
    start = np.cumsum([0] + [part.shape[1] for part in expected])
    mean, variance = np.concatenate(expected, axis=1)[:, start[pieces.sweep] + block]

    def anchors(chosen: np.ndarray) -> _Anchors:
        residual = pieces.velocity + (fold * period)[pieces.region] - mean
        trust = sure[pieces.region] * pieces.probability
        return _Anchors(pieces.position[chosen], residual[chosen], trust[chosen])

    settled = np.isin(pieces.region, major)
    shift, spread, trust = anchors(settled).predict(pieces.position[~settled], variance[~settled])
    minor, member = np.unique(pieces.region[~settled], return_inverse=True)
    stray = [
        (s.signal > 0.5) & ~np.isin(r.label, major[major >= f] - f)
        for s, r, f in zip(sweeps, regions, first, strict=False)
    ]
    clutter = [clutter_odds(*pair) for pair in zip(sweeps, stray, strict=True)]
    odds = np.concatenate([c[p.row, p.gate] for c, p in zip(clutter, parts, strict=True)])
    weight = pieces.size[~settled] / spread
    velocity, aim, spread, trust, odds = (
        np.bincount(member, weight * part) / np.bincount(member, weight)
        for part in (
            pieces.velocity[~settled],
            mean[~settled] + shift,
            spread,
            trust,
            odds[~settled],
        )
    )
    fold[minor], sure[minor] = _weigh_alone(
        velocity, aim, spread, trust, odds * still[minor], period[minor]
    )

    known = anchors(settled | (sure[pieces.region] > 0.9))
    results = []
    for i, (sweep, part) in enumerate(zip(sweeps, regions, strict=True)):
        inside = part.label >= 0
        region = part.label[inside] + first[i]
        loose = np.unique(blocks[i].index[(sweep.signal > 0) & ~inside])
        position = np.asarray(blocks[i].places(loose).position)
        shift, spread, trust = known.predict(position, expected[i][1, loose])
        table = np.vstack([expected[i], np.ones(expected[i].shape[1])]).astype(np.float32)
        table[:, loose] = table[0, loose] + shift, spread, trust
        table = table[:, blocks[i].index]
        field = part.velocity.copy()
        field[inside] += (fold * period)[region]
        table[0][inside] = field[inside]
        table[2][inside] = sure[region] * part.probability[inside]
        mixed = plateau_odds(sweep, part.velocity)
        odds = np.maximum(mixed, clutter[i] * np.where(stray[i] & ~inside, 1, IN_WEATHER))
        slow = np.nonzero(inside & (mixed > IN_WEATHER / 10) & (np.abs(field) < sweep.period / 2))
        table[2][slow] *= among_clutter(field[slow], mixed[slow], sweep.period)
        results.append(Unfolded(field, table[:2], table[2], odds, np.zeros_like(inside)))
    return results


def _weigh_alone(
    velocity: np.ndarray,
    aim: np.ndarray,
    spread: np.ndarray,
    trust: np.ndarray,
    odds_at_rest: np.ndarray,
    period: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fold and probability of small regions: near `aim`, as far as that is trusted, or at rest."""
    folds = np.round((aim - velocity) / period) + np.arange(-6, 7)[:, None]
    options = velocity + folds * period
    weather = np.asarray(continuity(options - aim, spread))
    clutter = odds_at_rest * np.asarray(continuity(options, AT_REST))
    total = np.sum(weather + clutter, axis=0)
    best = np.argmax(weather + clutter, axis=0), np.arange(velocity.size)
    return folds[best], (trust * weather + clutter)[best] / total


def _cut(number: int, blocks: _Blocks, regions: Regions, first: int) -> _Pieces:
    row, gate = np.nonzero(regions.label >= 0)
    label = regions.label[row, gate].astype(np.int64)
    key = label * blocks.index.size + blocks.index[row, gate]
    _, one, piece, size = np.unique(key, return_index=True, return_inverse=True, return_counts=True)
    fields = (regions.velocity, regions.probability, regions.roughness)
    *means, mid_row, mid_gate = (
        np.bincount(piece, part) / size for part in (*(x[row, gate] for x in fields), row, gate)
    )
    velocity, probability, roughness = means
    row, gate = np.round(mid_row).astype(int), np.round(mid_gate).astype(int)
    position, direction = map(np.asarray, blocks.grid.places(row, gate))
    sweep, region = np.full(one.size, number), label[one] + first
    return _Pieces(
        sweep, row, gate, region, size, velocity, probability, roughness, position, direction
    )


def _prior_mean(places: Places, profile: np.ndarray | None) -> np.ndarray:
    east, north, up = np.asarray(places.direction).T
    height = np.asarray(places.position)[:, 2]
    falling = -fall_speed(height)[0] * up
    if profile is None:
        return falling
    u, v = (np.interp(1000 * height, profile[:, 0], column) for column in profile.T[1:])
    return u * east + v * north + falling


def _cells(
    pieces: _Pieces,
    anomaly: np.ndarray,
    major: np.ndarray,
    period: np.ndarray,
    blocks: list[_Blocks],
    room: tuple[int, int],
) -> Cells:
    """Average the major regions over cells, as finely as the fixed number of cells allows."""
    n_cells, n_regions = room
    rank = np.full(period.size, -1)
    rank[major] = np.arange(major.size)
    use = rank[pieces.region] >= 0
    pieces, anomaly = _Pieces(*(part[use] for part in pieces)), anomaly[use]
    column = rank[pieces.region]
    angle = pieces.row * np.array([max(part.grid.step, 0.1) for part in blocks])[pieces.sweep]
    # Cells are shorter near the radar, where the wind is most nearly uniform around a circle.
    distance = np.sqrt(np.linalg.norm(pieces.position * [1, 1, _FLATNESS], axis=1))
    width = 4.0
    while True:
        key = (column * 4096 + (angle // width).astype(int)) * 4096 + (
            distance * 15 // width
        ).astype(int)
        _, one, cell = np.unique(key, return_index=True, return_inverse=True)
        if one.size <= n_cells:
            break
        width *= max(1.05, (one.size / n_cells) ** 0.5)
    size = np.bincount(cell, pieces.size, n_cells)

    def average(values: np.ndarray) -> np.ndarray:
        total = np.bincount(cell, pieces.size * values, n_cells)
        return (total / np.maximum(size, 1)).astype(np.float32)

    places = (
        np.stack([average(x) for x in part.T], 1) for part in (pieces.position, pieces.direction)
    )
    error = np.where(size > 0, cell_error(size), 0).astype(np.float32)
    table = np.zeros((n_cells, n_regions), np.float32)
    table[np.arange(one.size), column[one]] = period[pieces.region[one]]
    roughness = average(pieces.roughness) + 0.5
    usual = np.median(roughness[: max(one.size, 1)])
    vigour, excess = np.sqrt(roughness / usual), (roughness - usual) * size / (size + _LEAST_GATES)
    front = np.zeros(n_regions, np.float32)
    np.maximum.at(front, column[one], np.minimum(excess[: one.size], 1))
    # A region that holds nearly all of the echo is the air against which any other would differ.
    front *= 1 - np.bincount(column[one], minlength=n_regions) / max(one.size, 1)
    gates = np.bincount(column, pieces.size, n_regions)
    stray = table.any(axis=0) * (_LEAST_STRAY + 0.3 / (1 + (gates / 60) ** 1.5))
    stray = stray.astype(np.float32)
    return Cells(Places(*places), average(anomaly), error, vigour, table, stray, front)


def _ties(
    regions: Sequence[Regions], first: np.ndarray, major: np.ndarray, fold: np.ndarray, size: int
) -> Ties:
    """What the boundaries say of the folds that the major regions need beyond `fold`."""
    rank = np.full(fold.size, -1)
    rank[major] = np.arange(major.size)
    parts = [
        (part.boundaries.small + start, part.boundaries.large + start, *part.boundaries[2:4])
        for part, start in zip(regions, first, strict=False)
    ]
    a, b, step, margin = map(np.concatenate, zip(*parts, strict=True))
    use = (rank[a] >= 0) & (rank[b] >= 0) & (margin > 0)
    steps, odds = np.zeros((2, size, size), np.float32)
    pair = rank[b[use]], rank[a[use]]
    steps[pair], odds[pair] = (step - fold[b] + fold[a])[use], _TIE_SHARE * margin[use]
    return Ties(np.tril(steps - steps.T), np.tril(odds + odds.T))


def _evaluate(wind: Wind, blocks: _Blocks, profile: np.ndarray | None) -> np.ndarray:
    """Mean and variance (2, block) of the radial wind, interpolated from a coarse mesh."""
    n_rows, n_gates = blocks.grid.shape
    rows = np.round(np.linspace(0, n_rows - 1, _MESH[0])).astype(int)
    gates = np.round(np.linspace(0, 1, _MESH[1]) ** 1.5 * (n_gates - 1)).astype(int)
    mesh = blocks.grid.places(np.repeat(rows, gates.size), np.tile(gates, rows.size))
    single = Places(*(np.asarray(part, np.float32) for part in mesh))
    values = np.array(predict_wind(wind, single), float).reshape(2, *_MESH)
    left, right = (
        np.stack([np.interp(fine, coarse, unit) for unit in np.eye(coarse.size)], axis=1)
        for fine, coarse in ((blocks.rows, rows), (blocks.gates, gates))
    )
    values = (left @ values @ right.T).reshape(2, -1)
    values[0] += _prior_mean(blocks.places(np.arange(values.shape[1])), profile)
    return values


class _Anchors:
    """Places whose fold is settled, with their departures from the wind."""

    def __init__(self, position: np.ndarray, residual: np.ndarray, trust: np.ndarray) -> None:
        self.tree = cKDTree(position * [1, 1, _FLATNESS], balanced_tree=False, compact_nodes=False)
        self.residual, self.trust = residual, trust

    def predict(self, position: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """Departure from the wind, its variance, and the probability of the folds behind it."""
        if not self.residual.size:
            return np.zeros_like(variance), variance, np.ones_like(variance)
        ranks = np.arange(min(_NEAREST, self.residual.size)) + 1
        distance, near = self.tree.query(position * [1, 1, _FLATNESS], ranks, eps=0.3)
        weight = 1 / (distance + 1) ** 2
        weight /= weight.sum(axis=1, keepdims=True)
        residual = self.residual[near]
        mean = np.sum(weight * residual, axis=1)
        scatter = np.sum(weight * (residual - mean[:, None]) ** 2, axis=1)
        kept = np.exp(-distance[:, 0] / _REACH_KM)
        lost = (1 - kept**2) * (variance + np.mean(self.residual**2) + kept * mean**2)
        return kept * mean, 1.0 + kept * scatter + lost, np.sum(weight * self.trust[near], axis=1)
