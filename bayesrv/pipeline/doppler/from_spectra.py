"""Measured spectra through the survey, the fits and the aliases, into a result.

Spectra are written as soon as they are fitted. Only their peaks are kept, for one stretch of time,
until their aliases are chosen. So the memory in use does not grow with the source.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesrv.aliases.peaks import SURE, Profiles, gather_peaks, unfold_peaks
from bayesrv.errors import BayesrvWarning
from bayesrv.io.locks import LOCK
from bayesrv.io.spectra.layout import Band, Spectra
from bayesrv.io.spectra.results import PARTS
from bayesrv.pipeline.batches import in_threads
from bayesrv.pipeline.doppler.powers import Scale, blocks, sample_blocks
from bayesrv.spectra.measured import estimates
from bayesrv.spectra.measured.levels import Instrument, Levels, as_bins
from bayesrv.spectra.measured.moments import MOST_PEAKS, Peaks, find_echoes, whole_moments
from bayesrv.spectra.measured.survey import survey
from bayesrv.status import Status

_STRETCH, _MOST_GATES = 256, 2**16
"""The most rays, and the most spectra, whose aliases are chosen together."""
_CONTEXT = 16
"""Rays before a stretch that are weighed with it."""


@dataclass(frozen=True)
class Settings:
    """What the user has stated; None where the spectra are to show it."""

    scale: Scale
    noise_power: xr.DataArray | None
    n_averaged: float | None
    subtracted: bool | None
    max_velocity: float | None

    def levels(
        self, spectra: Spectra, band: Band, outer: tuple[int, ...], rays: slice, stored: np.ndarray
    ) -> Levels:
        """The `stored` values of these `rays` as powers, with any stated noise."""
        noise: Any = np.nan
        if self.noise_power is not None:
            dims = spectra.ray_dim or "ray", spectra.gate_dim or "gate"
            place = dict(zip((*spectra.outer, *dims), (*outer, rays, band.gates), strict=True))
            noise = self.noise_power.variable.isel(place, missing_dims="ignore")
            noise = noise.set_dims(dims).values / band.velocity.size
        return Levels.of(self.scale.linear(stored, band), noise)


def survey_band(
    spectra: Spectra, band: Band, settings: Settings, outer: tuple[int, ...]
) -> Instrument:
    """What the spectra of one band share, from a sample of them."""
    parts = [
        settings.levels(spectra, band, outer, rays, stored).take(chosen)
        for rays, stored, chosen in sample_blocks(spectra, band, outer)
    ]
    parts = parts or [Levels.of(np.full((1, 1, band.velocity.size), np.nan))]
    sample = Levels(*map(np.concatenate, zip(*parts, strict=True)))
    sample = sample.take(np.isfinite(sample.least))
    subtracted = spectra.subtracted if settings.subtracted is None else settings.subtracted
    with threadpool_limits(1):
        instrument = survey(sample, averages=settings.n_averaged, subtracted=subtracted)
    if sample.least.size and np.isinf(instrument.averages_sd):
        warnings.warn(
            "the spectra are too few to show the number of averages, which is taken to be "
            f"{instrument.scatter.averages:g}; see --averages",
            BayesrvWarning,
            stacklevel=2,
        )
    return instrument


@dataclass(frozen=True)
class Filler:
    """Puts the results for one set of profiles into `variables`, which take NumPy's indexing."""

    spectra: Spectra
    settings: Settings
    variables: Mapping[str, Any]
    outer: tuple[int, ...]

    def fill(self, instruments: list[Instrument], bar: tqdm) -> bool:
        """Do all rays, with one of `instruments` for each band. Return whether any held data."""
        n_rays, n_gates = self.spectra.shape
        count = -(-n_rays // int(np.clip(_MOST_GATES // n_gates, _CONTEXT, _STRETCH)))
        ends = np.linspace(0, n_rays, count + 1).astype(int).tolist()
        earlier: list[Profiles] = []
        any_data = False
        for rays in map(slice, ends[:-1], ends[1:]):
            pairs = zip(self.spectra.bands, instruments, strict=True)
            fitted = [self._fit(band, instrument, rays, bar) for band, instrument in pairs]
            unfolded, earlier = self._unfold([peaks for peaks, _ in fitted], earlier, rays)
            for band, (peaks, status), aliases in zip(
                self.spectra.bands, fitted, unfolded, strict=True
            ):
                self._put(band, rays, _moment_fields(peaks, status, *aliases))
                any_data |= bool(np.any(status != Status.NO_DATA.value))
        return any_data

    def _fit(
        self, band: Band, instrument: Instrument, rays: slice, bar: tqdm
    ) -> tuple[Peaks, np.ndarray]:
        """Write the spectra and the noise of these `rays`; return their peaks and flags."""

        def read() -> Iterator[tuple[slice, np.ndarray]]:
            for block in blocks(band, rays.start, rays.stop):
                yield block, band.read(self.outer, block)

        def work(block: slice, stored: np.ndarray) -> tuple[slice, dict[str, np.ndarray]]:
            levels = self.settings.levels(self.spectra, band, self.outer, block, stored)
            fields = _spectrum_fields(levels, instrument, band)
            return block, {k: v.reshape(*stored.shape[:2], *v.shape[1:]) for k, v in fields.items()}

        kept = {}
        with threadpool_limits(1):
            for block, fields in in_threads(work, read()):
                kept[block.start] = [fields.pop(name) for name in (*Peaks._fields, "status")]
                self._put(band, block, fields)
                bar.update(fields["chi_square"].size)
        *peaks, status = map(np.concatenate, zip(*(kept[k] for k in sorted(kept)), strict=True))
        return Peaks(*peaks), status

    def _unfold(
        self, found: list[Peaks], earlier: list[Profiles], rays: slice
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[Profiles]]:
        """Each band's velocities with their probabilities, and the context for the next stretch."""
        spectra, parts = self.spectra, []
        for band, (moments, covariance) in zip(spectra.bands, found, strict=True):
            velocity = np.where(moments[..., 0] > 0, moments[..., 1], np.nan)
            sd = np.sqrt(np.abs(np.einsum("...ii->...i", covariance)[..., 1::3]))
            ranges = band.gates if spectra.range is None else spectra.range[band.gates]
            parts.append(Profiles(velocity, sd, band.period, ranges))
        if spectra.range is None or not all(part.period for part in parts):
            alone = [gather_peaks(part.velocity, part.period) for part in parts]
            return [(velocity, np.full(velocity.shape, np.nan)) for velocity in alone], []
        n_earlier = len(earlier[0].velocity) if earlier else 0
        for k, before in enumerate(earlier):
            velocity, sd = map(np.concatenate, zip(before[:2], parts[k][:2], strict=True))
            parts[k] = parts[k]._replace(velocity=velocity, sd=sd)
        span = slice(rays.start - n_earlier, rays.stop)
        angles = spectra.azimuth[span], spectra.elevation[span]
        unfolded = unfold_peaks(parts, *angles, self.settings.max_velocity)
        last = [p._replace(velocity=p.velocity[-_CONTEXT:], sd=p.sd[-_CONTEXT:]) for p in parts]
        return [(velocity[n_earlier:], chance[n_earlier:]) for velocity, chance in unfolded], last

    def _put(self, band: Band, rays: slice, fields: Mapping[str, np.ndarray]) -> None:
        """Write arrays (ray, gate, ...) to their places, in the source's order of dimensions."""
        spectra = self.spectra
        place: dict[Any, Any] = dict(zip(spectra.outer, self.outer, strict=True))
        place[spectra.ray_dim] = rays
        place[spectra.gate_dim] = slice(int(band.gates[0]), int(band.gates[-1]) + 1)
        dims = spectra.ray_dim, spectra.gate_dim
        swapped = tuple(dim for dim in spectra.sizes if dim in dims) == dims[::-1]
        for name, values in fields.items():
            index = (*(place[dim] for dim in spectra.sizes), *map(slice, values.shape[2:]))
            values = values.swapaxes(0, 1) if swapped else values
            with LOCK:
                self.variables[name][index or ...] = values[
                    tuple(slice(None) if dim else 0 for dim in dims)
                ]


def _named(name: str, estimate: estimates.Estimate) -> dict[str, np.ndarray]:
    return {name + end: values for end, values in zip(PARTS, estimate, strict=True)}


def _spectrum_fields(levels: Levels, instrument: Instrument, band: Band) -> dict[str, np.ndarray]:
    """All that does not depend on the aliases, and the fields of `Peaks`."""
    bins, unit = as_bins(levels, instrument)
    echoes = find_echoes(bins, instrument.scatter)
    peaks = estimates.peaks_on_axis(echoes, unit, band.velocity[0], band.step)
    fitted = np.where(np.isfinite(echoes.noise), 1, np.nan)
    return {
        **_named("spectrum", estimates.spectrum_estimate(echoes, unit * fitted)),
        **peaks._asdict(),
        "noise_power": echoes.noise * unit * band.velocity.size,
        "noise_power_sd": echoes.noise_sd * unit * band.velocity.size,
        "n_averaged": fitted * instrument.scatter.averages,
        "n_averaged_sd": fitted * instrument.averages_sd,
        "bin_correlation": fitted * instrument.scatter.correlation(np.array(1)),
        "chi_square": echoes.chi_square,
        "status": echoes.status,
    }


def _moment_fields(
    peaks: Peaks, status: np.ndarray, velocity: np.ndarray, probability: np.ndarray
) -> dict[str, np.ndarray]:
    """The moments of each peak at its `velocity`, and of the whole."""
    moments = peaks.moments.copy()
    moments[..., 1] = np.nan_to_num(velocity)
    variances = np.einsum("...ii->...i", peaks.covariance).reshape(*status.shape, MOST_PEAKS, 3)
    whole = estimates.moment_estimates(*whole_moments(peaks._replace(moments=moments)))
    each = estimates.moment_estimates(moments, variances)
    # The whole is right only if every peak is.
    least = np.fmin.reduce(probability, axis=-1)
    fields = {
        "alias_probability": least,
        "peak_alias_probability": probability,
        "n_peaks": np.sum(moments[..., 0] > 0, axis=-1),
        "status": status | (least < SURE) * Status.UNDETERMINED.value,
    }
    names = ("power", "mean_velocity", "width", "peak_power", "peak_velocity", "peak_width")
    for name, estimate in zip(names, whole + each, strict=True):
        fields |= _named(name, estimate)
    return fields
