"""Stored spectra as linear powers, and a sample of them from all over the source."""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesrv.errors import BayesrvWarning
from bayesrv.io.spectra.layout import Band, Spectra
from bayesrv.spectra.measured.decibels import scatter_like_decibels
from bayesrv.spectra.measured.survey import SAMPLE

_BLOCK = 2**19
"""Bins that are read and fitted at once, unless one profile has more."""
_PLACES = 8
"""Stretches of time that a sample is drawn from, if they hold enough echo."""
_PER_VELOCITY = re.compile(r"/\(?(m/s|ms-1)\)?$|\((m/s|ms-1)\)-1$|s/?m-1$|s/m$")


class Scale(NamedTuple):
    """How stored values become the power in a bin."""

    decibels: bool
    density: bool
    """They are per m/s."""
    units: str
    """Of that power."""

    def linear(self, stored: np.ndarray, band: Band) -> np.ndarray:
        values = without_fills(stored)
        if self.decibels:
            # Values this far out are codes for a bin without echo.
            values = np.exp(np.where(np.abs(values) < 300, values, np.nan) * (np.log(10) / 10))
        return values * band.step if self.density else values


def without_fills(stored: np.ndarray) -> np.ndarray:
    """With NaN for the fill values that a file may not have declared."""
    values = np.array(stored, float)
    values[~((values > -999) & (values < 1e30))] = np.nan
    return values


def blocks(band: Band, start: int, stop: int) -> Iterator[slice]:
    """The rays from `start` to `stop`, a few at a time."""
    count = -(-(stop - start) * band.gates.size * band.velocity.size // _BLOCK)
    ends = np.unique(np.linspace(start, stop, count + 1).astype(int)).tolist()
    return map(slice, ends[:-1], ends[1:])


def sample_blocks(
    spectra: Spectra, band: Band, outer: tuple[int, ...]
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Blocks from all over the source, until they hold enough spectra that are not empty.

    Yields the rays, their stored values, and the flat indices of the spectra to take from them.
    """
    every, rng, wanted = list(blocks(band, 0, spectra.shape[0])), np.random.default_rng(0), SAMPLE
    stride = -(-len(every) // _PLACES)
    share = -(-SAMPLE // len(every[::stride]))
    for first in range(stride):
        for rays in every[first::stride]:
            stored = without_fills(band.read(outer, rays))
            held = np.flatnonzero(np.any(np.isfinite(stored) & (stored != 0), axis=-1))
            if held.size:
                chosen = np.sort(rng.permutation(held)[:share])
                wanted -= chosen.size
                yield rays, stored, chosen
        if wanted < SAMPLE / 2:
            return


def scale_of(spectra: Spectra, decibels: bool | None) -> Scale:
    """From the stated units; without any, from the look of the values."""
    units = re.sub(r"[\s^*.]", "", spectra.units)
    if decibels is None and units:
        decibels = bool(re.search(r"db|decibel|10log", units, re.IGNORECASE))
    if decibels is None:
        found = sample_blocks(spectra, spectra.bands[0], (0,) * len(spectra.outer))
        rows = [stored.reshape(-1, stored.shape[-1])[chosen] for _, stored, chosen in found]
        decibels = bool(rows) and scatter_like_decibels(np.concatenate(rows))
        if decibels:
            message = "the spectra state no unit, and look like dB; see --decibels and --linear"
            warnings.warn(message, BayesrvWarning, stacklevel=2)
    density = bool(_PER_VELOCITY.search(units))
    if not decibels:
        summed = f"({spectra.units}) m s-1" if density else spectra.units
        return Scale(False, density, summed or "1")
    known = {"dbz": "mm6 m-3", "dbm": "mW", "dbw": "W"}
    return Scale(True, density, known.get(units[:3].lower(), "1"))
