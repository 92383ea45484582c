"""The aliases that a dual-PRF, staggered or triple-PRT processor could have picked.

Such a processor measures a velocity at one PRF and chooses its fold with the help of the
others. A wrong choice leaves the gate off by a whole number of that PRF's Nyquist intervals.
Which PRF each ray had, and how often the choice fails, are read from the jumps in the data:
headers seldom say, and the parity of the first ray differs from file to file.
"""

import numpy as np

from bayesrv.aliases.field.gates import continuity
from bayesrv.aliases.spatial.grid import Grid, wrap

_LOG_SLIP = np.log(2e-3)
_MOST_GATES = 40_000
_COMMON_RATE = 0.01
# Smaller jumps cannot be told from turbulence without a header that vouches for them.
_LEAST_BLIND_JUMP = 9.0
# A peak of jumps needs so many gates, and must stand this far over the valley before it.
_LEAST_PEAK, _BLIND, _AGAINST_HEADER = 20, 1.6, 3.0
# Log odds that a header's PRFs are right. They are large, as outliers come in clusters.
_HEADER_ODDS = 100.0


def alias_offsets(
    grid: Grid, velocity: np.ndarray, nyquist: float, singles: tuple[float, ...] | None
) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """Offsets that may need adding to `velocity` and their priors (candidate, row, gate), and the
    Nyquist velocities of the PRFs that they come from.

    `singles` are those that the header states: empty for one PRF, and None if it is silent. Two
    other PRFs take their place only where the data show their jumps clearly.
    """
    single = np.zeros((1, grid.shape[0], 1), np.float32), np.ones((1, 1, 1), np.float32), ()
    # The edge of the surface's echo has jumps that no processor made.
    velocity = np.where(grid.surface > 0, np.float32("nan"), velocity)
    if not singles and not _may_have_outliers(velocity, nyquist):
        return single
    jump, smooth = _jumps(grid, velocity, 2 * nyquist)
    row, gate = (index[:: smooth.sum() // _MOST_GATES + 1] for index in np.nonzero(smooth))
    sample, n_rows = (row, jump[row, gate], nyquist), grid.shape[0]
    fits = {singles: _fit(*sample, singles, n_rows)} if singles else {}
    for pair in _detect(sample[1], nyquist, _BLIND if singles is None else _AGAINST_HEADER):
        if not (singles and np.allclose(pair, singles[:2], rtol=0.04)):
            score, *rest = _fit(*sample, pair, n_rows)
            fits[pair] = (score - _HEADER_ODDS, *rest)  # type: ignore[assignment]
    if not fits:
        return single
    singles = max(fits, key=lambda key: fits[key][0])
    _, offset, usual = fits[singles]
    offset, usual = (part[..., None].astype(np.float32) for part in (offset, usual))

    # Wrong choices gather where the signal is weak or the spectrum wide, and there any alias is
    # about as likely as another. Data that were already corrected have few anywhere.
    valid = np.isfinite(velocity)
    count = grid.total(valid, 5)
    wrong = grid.total(valid & (count > 3.5) & (np.abs(jump) > singles[-1]), 5) / (count + 3)
    chaos = np.clip(1.3 * wrong, 0, 0.6) * min((1 - float(usual[0].mean())) / _COMMON_RATE, 1) ** 2
    even = (usual > 0) / np.sum(usual > 0, axis=0, dtype=np.float32)
    return offset, (1 - chaos) * usual + chaos * even, singles


def _may_have_outliers(velocity: np.ndarray, nyquist: float) -> bool:
    """Whether enough gates stand apart from both neighbours on their ray; a quick first look."""
    if 2 * nyquist / 3 < _LEAST_BLIND_JUMP:
        return False
    apart = np.abs(wrap(np.diff(velocity, axis=1), 2 * nyquist)) > _LEAST_BLIND_JUMP / 2
    return bool(np.sum(apart) > _LEAST_PEAK)


def _jumps(grid: Grid, velocity: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """What would bring each gate level with its surroundings, and whether those are smooth."""
    valid = np.isfinite(velocity)
    phase = np.nan_to_num(velocity) * np.float32(2 * np.pi / period)
    cosine, sine = np.cos(phase), np.sin(phase)
    weight = valid.astype(np.float32)
    for _ in range(3):
        x, y = (grid.total(weight * part, 5) - weight * part for part in (cosine, sine))
        jump = wrap(
            np.arctan2(y, x) * np.float32(period / (2 * np.pi)) - np.nan_to_num(velocity), period
        )
        weight = valid / (1 + (jump / 3) ** 2) ** 2
    level = grid.total(weight, 5) - weight
    return jump, valid & (level > 3) & (level > 0.5 * grid.total(valid, 5))


def _fit(
    row: np.ndarray, jump: np.ndarray, nyquist: float, singles: tuple[float, ...], n_rows: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit the rates of wrong choices and the PRF of each row; returns the log likelihood too."""
    counts = np.array([round(nyquist / single) for single in singles])
    slot = np.arange(counts.max())
    turn = (slot + 1) // 2 * np.where(slot % 2, 1, -1)
    exists = slot < counts[:, None]
    offset = 2 * np.array(singles)[:, None] * turn
    core = max(float(np.median(np.abs(jump))) if jump.size else 1.0, 0.5) ** 2 * 1.7
    # A wrong choice is made where the velocity is noisy, so outliers scatter more than the rest.
    variance = np.where(turn == 0, core, core + 1.5)[:, None]
    density = np.asarray(continuity(wrap(jump - offset[..., None], 2 * nyquist), variance))
    size = np.abs(turn)
    usual = np.where(size == 0, 0.97, 0.01 / np.maximum(size, 1) ** 3)
    rate, noise = usual, 0.01
    for _ in range(4):
        joint = (exists * rate)[..., None] * density
        total = joint.sum(axis=1) + noise / (2 * nyquist)
        by_row = np.stack([np.bincount(row, np.log(part), n_rows) for part in total], axis=1)
        score, kind = _sequence(by_row)
        pick = (kind[row], slice(None), np.arange(row.size))
        share = (joint[pick] / total[pick[0], pick[2], None]).sum(axis=0)
        noise = (row.size - share.sum() + 1) / (row.size + 100)
        rate = (np.bincount(size, share) / np.bincount(size))[size]
        rate = (rate + 1000 * usual) / (row.size + 1000)
    prior = exists * rate
    return score, offset[kind].T, (prior / prior.sum(axis=1, keepdims=True))[kind].T


def _sequence(by_row: np.ndarray) -> tuple[float, np.ndarray]:
    """The most probable PRF of each row: the same in all, or in turn with a rare slip."""
    n_rows, n_kinds = by_row.shape
    constant = by_row.sum(axis=0)
    move = np.where(np.roll(np.eye(n_kinds, dtype=bool), 1, axis=1), 0, _LOG_SLIP)
    score, back = by_row[0], np.zeros((n_rows, n_kinds), int)
    for row in range(1, n_rows):
        paths = score[:, None] + move
        back[row], score = paths.argmax(axis=0), paths.max(axis=0) + by_row[row]
    if constant.max() > score.max() + 1:
        return float(constant.max()), np.full(n_rows, constant.argmax())
    kind = np.full(n_rows, score.argmax())
    for row in range(n_rows - 1, 0, -1):
        kind[row - 1] = back[row, kind[row]]
    return float(score.max()), kind


def _detect(jump: np.ndarray, nyquist: float, contrast: float) -> list[tuple[float, ...]]:
    """The pairs of PRFs, in a ratio N : N + 1, whose jumps stand out as a peak."""
    found: list[tuple[float, ...]] = []
    for order in (2, 3, 4):
        high, low = singles = (nyquist / order, nyquist / (order + 1))
        width = 2 * (high - low) + 3
        peak = np.sum(np.abs(np.abs(jump) - (high + low)) < width / 2) / width
        valley = np.sum(np.abs(np.abs(jump) - 1.25 * low) < 0.25 * low) / (0.5 * low)
        # Noise alone would fill the peak and the valley before it evenly.
        if 2 * low > _LEAST_BLIND_JUMP and peak * width > _LEAST_PEAK + contrast * valley * width:
            found.append(singles)
    return found
