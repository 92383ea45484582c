"""The H and V channels: which the user wants, whether they alternate, and a V that is unsound."""

import warnings

import numpy as np

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.iq.contents import FILL, NOT_RECORDED, Cube
from bayesrv.io.iq.cutting import Picks

_PIECE_SAMPLES = 2**21
_GLANCE = 64
"""Pulses of a ray that show whether H and V alternate."""


def channel_name(channel: int | str | None) -> int | str | None:
    """The user's choice of channel as "h", "v", a receiver's number, or None for both."""
    if channel is None:
        return None
    name = str(channel).strip().lower()
    if name not in ("h", "v", "0", "1", "2", "3"):
        raise BayesrvError(f"the channel must be H, V or a number from 0 to 3, got {channel!r}")
    return int(name) if name.isdigit() else name


def tried(cube: Cube | BayesrvError | None) -> Cube | BayesrvError | None:
    """`cube`, or the complaint that reading its first pulses brings."""
    try:
        if isinstance(cube, Cube):
            cube.read(slice(1), slice(2))
    except BayesrvError as error:
        return error
    return cube


def forgiving(source: str, cube: Cube) -> Cube:
    """The V channel `cube` with NaN wherever it proves damaged, so that H is not lost with it."""

    def read(rays: slice, pulses: slice) -> np.ndarray:
        try:
            return cube.read(rays, pulses)
        except BayesrvError as error:
            lost = range(cube.shape[0])[rays]
            note = f"{source}: the V channel of rays {lost[0]} to {lost[-1]} is lost: {error}"
            warnings.warn(note, BayesrvWarning, stacklevel=2)
            shape = len(lost), len(range(cube.shape[1])[pulses]), cube.shape[2]
            return np.full(shape, NOT_RECORDED, np.complex64)

    return cube._replace(read=read)


def alternate(h: Cube, v: Cube) -> bool:
    """Whether each of two channels has pulses, and none together with the other, at a glance."""
    in_h, in_v = _glance(h), _glance(v)
    return bool(in_h.any() and in_v.any() and not (in_h & in_v).any())


def leaves_room(cube: Cube) -> bool:
    """Whether, at a glance, a channel has a gap for the other at about every second pulse."""
    heard = _glance(cube)
    changes = (heard[:, 1:] != heard[:, :-1])[heard.any(axis=1)]
    return bool(changes.size and changes.mean() > 0.4)


def pulses_of(cube: Cube) -> np.ndarray:
    """(ray, pulse) whether a channel holds any sample, found by one pass over it in pieces."""
    n_rays, n_pulses, n_gates = cube.shape
    length = max(_PIECE_SAMPLES // n_gates, 1)
    count = max(length // n_pulses, 1)
    heard = np.zeros((n_rays, n_pulses), bool)
    for ray in range(0, n_rays, count):
        for pulse in range(0, n_pulses, length):
            piece = slice(ray, ray + count), slice(pulse, pulse + length)
            heard[piece] = _heard(cube.read(*piece))
    return heard


def on_one_axis(series: Cube, second: bool) -> Cube:
    """A channel's own `series` on the pulses of both: the even ones, or if `second` the odd."""
    both = np.arange(2 * series.shape[1])
    return Picks.within(series.shape[0], np.where(both % 2 == second, both // 2, -1)).samples(
        series
    )


def _glance(cube: Cube) -> np.ndarray:
    rays = sorted({0, cube.shape[0] // 2, cube.shape[0] - 1})
    return np.concatenate([_heard(cube.read(slice(r, r + 1), slice(_GLANCE))) for r in rays])


def _heard(samples: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    return ((size > 0) & (size < FILL)).any(axis=-1)
