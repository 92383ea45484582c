"""Samples that are read from their file on demand, with NaN where none was recorded."""

import threading
from collections.abc import Callable

import numpy as np

from bayesrv.io.iq.contents import FILL, NOT_RECORDED
from bayesrv.io.reading import naming

_BLOCK_SAMPLES = 2**21
"""Samples read at a time, unless the file's layout asks for more."""
_MOST_BLOCK_SAMPLES = 2**25
_ZERO_RUN = 8
"""This many exact zeros in a row are padding: noise does not do that."""


class LazySamples:
    """Samples (ray, pulse, gate) that stay in their file until a slice of rays is asked for.

    ``read(start, stop)`` returns a new complex64 array of those rays. It is called for whole
    blocks, and the last block is kept, so that asking ray by ray costs no more than asking once.
    `stored_together` is the number of rays that the file cannot give up more cheaply than one.
    Infinities, fill values and zero padding come out as NaN.
    """

    def __init__(
        self,
        source: str,
        shape: tuple[int, ...],
        read: Callable[[int, int], np.ndarray],
        stored_together: int = 1,
    ) -> None:
        self.shape = shape
        self.source, self._read = source, read
        ray = max(shape[1] * shape[2], 1)
        block = stored_together * max(_BLOCK_SAMPLES // (ray * stored_together), 1)
        self._block = max(min(block, _MOST_BLOCK_SAMPLES // ray), 1)
        self._kept: tuple[int, np.ndarray] | None = None
        self._lock = threading.Lock()

    def __getitem__(self, rays: slice, /) -> np.ndarray:
        wanted = np.arange(self.shape[0])[rays]
        samples = np.empty((wanted.size, *self.shape[1:]), np.complex64)
        with self._lock:
            for place, ray in enumerate(wanted.tolist()):
                block, within = divmod(ray, self._block)
                samples[place] = self._load(block)[within]
        return samples

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<samples of {self.source}, shape {self.shape}>"

    def _load(self, block: int) -> np.ndarray:
        if self._kept is None or self._kept[0] != block:
            self._kept = None
            start = block * self._block
            with naming(self.source):
                samples = self._read(start, min(start + self._block, self.shape[0]))
            for ray in samples:
                _blank_unrecorded(ray)
            self._kept = block, samples
        return self._kept[1]


def to_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A new C-ordered complex64 array from its two parts."""
    samples = np.empty(real.shape, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        samples.real, samples.imag = real, imaginary
    return samples


def _blank_unrecorded(ray: np.ndarray) -> None:
    """Set to NaN, in place, the samples (pulse, gate) that stand for "nothing recorded"."""
    parts = ray.view(np.float32)
    if not -FILL < parts.min() <= parts.max() < FILL:
        usable = np.abs(parts) < FILL
        ray[~(usable[:, 0::2] & usable[:, 1::2])] = NOT_RECORDED
    # One gate of whole numbers has a zero now and then by chance.
    if (parts == 0).any() and (ray.shape[1] > 1 or (parts % 1 > 0).any() or not parts.any()):
        zero = ray == 0
        empty = zero | np.isnan(parts[:, 0::2])
        tail = np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
        tail &= (tail & zero).sum(axis=1, keepdims=True) >= _ZERO_RUN
        ray[tail | empty.all(axis=0) | empty.all(axis=1, keepdims=True)] = NOT_RECORDED
