"""What every reader hands over: samples that are not yet read, and named numbers with units."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bayesrv.errors import BayesrvError
from bayesrv.limits import check_shape

TEXT_ATTRS = ("instrument_name", "site_name", "institution", "title", "source", "comment")
"""Attributes that are carried from a recording into its result."""
AXES = ("ray", "pulse", "gate")
SITE = ("latitude", "longitude", "altitude")
OPTIONAL = ("noise_power_v", "zdr_offset", "phidp_offset", "full_scale")
"""The quantities that H can be inverted without, so that an unsound one only brings a warning."""
NOT_RECORDED = complex(np.nan, np.nan)
FILL = 1e18
"""Larger samples are fill, such as NetCDF's 9.97e36; their squares would not fit a float32."""


class Quantity(NamedTuple):
    """Numbers from a file, with the unit that it states for them."""

    values: np.ndarray
    unit: str | None = None


class Cube(NamedTuple):
    """The samples (ray, pulse, gate) of one channel, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[slice, slice], np.ndarray]
    """A new complex64 array of these rays and pulses."""
    stored_together: int = 1
    """The number of rays that the file cannot give up more cheaply than one."""
    full_scale: float | None = None
    """The size of I or of Q at which the stored numbers end, if they do."""


class Contents(NamedTuple):
    """What a reader found. Quantities bear the names, and the axis order, of our I/Q format."""

    cube: Cube
    quantities: dict[str, Quantity]
    attrs: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    """What to warn of, if the file proves usable."""
    cube_v: Cube | BayesrvError | None = None
    """The V channel, or why the one that the file has cannot be read."""
    sent_h: np.ndarray | None = None
    """(pulse,) whether H was sent, if the reader knows H and V to alternate."""
    vertical: bool = False
    """Whether `cube` is the V channel."""
    gas_attenuation: bool | float = False
    """As in `Recording`: True if the format defines its reflectivity with the loss in gases."""
    phidp_offset_flips: bool = True
    """As in `Recording`: False if the format states the offset of the true PhiDP."""


@contextmanager
def optional(notes: list[str], *, when: bool = True) -> Iterator[None]:
    """Turn the refusal of a quantity into a note that it is not used, `when` it can be spared."""
    try:
        yield
    except BayesrvError as error:
        if not when:
            raise
        notes.append(f"{error}, so it is not used")


def check_cube(shape: tuple[int, ...]) -> None:
    """Refuse samples of this (ray, pulse, gate) shape if no cutting into rays could save them."""
    if min(shape) < 1 or shape[1] < 2:
        raise BayesrvError("holds {} rays of {} pulses and {} gates: too few".format(*shape))
    check_shape(*shape, to_be_cut=True)


def nearest_end(ends: Iterable[float | None]) -> float | None:
    """The full scale of samples whose parts or channels have these `ends`."""
    return min(filter(None, ends), default=None)


def end_of_type(dtype: DTypeLike, scale: float = 1.0, offset: float = 0.0) -> float | None:
    """The full scale of samples that are stored as `dtype`; None unless that is an integer type.

    It is the nearer end of numbers that lie about zero, and otherwise the farther one.
    """
    if np.dtype(dtype).kind not in "iu":
        return None
    limits = np.iinfo(np.dtype(dtype).name)
    near, far = sorted(abs(end * scale + offset) for end in (limits.min, limits.max))
    # A sample at the end must still reach it when it has been rounded to single precision.
    level = (near if near > 0.98 * far else far) * (1 - 1e-6)
    return level if 0 < level < np.inf else None
