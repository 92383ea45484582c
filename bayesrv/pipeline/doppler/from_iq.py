"""The spectra of a recording's gates, written to NetCDF a few at a time."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  Loads JAX's LAPACK, so that its threads can be limited.
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesrv import arguments
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.iq.opening import open_iq
from bayesrv.io.locks import LOCK
from bayesrv.io.spectra.results import FORMAT_ATTR, FROM_IQ, PARTS, in_file, quality, with_errors
from bayesrv.pipeline.averages import read_ray
from bayesrv.pipeline.batches import in_threads
from bayesrv.radar.echo import nyquist_velocity
from bayesrv.radar.model import ModelLike, load_model
from bayesrv.radar.recording import Recording
from bayesrv.radar.schedule import Schedule
from bayesrv.radar.trips import gather
from bayesrv.spectra.lags import default_lags, estimate_acf
from bayesrv.spectra.peaks import spectrum_moments
from bayesrv.spectra.spectrum import invert_spectrum
from bayesrv.status import Status
from bayesrv.version import __version__

FEWEST_SAMPLES = 4
_FASTEST = 60.0
"""m/s covered by default on a schedule that could tell faster echoes apart."""
_BLOCK = 32
"""Gates inverted at once. Every block has this size, so that it is compiled once."""
_QUANTITIES = {
    "spectrum": ("power in the velocity bin, in units of |iq|^2", "1"),
    "power": ("power of the echo, in units of |iq|^2", "1"),
    "mean_velocity": ("power-weighted mean velocity, positive away", "m s-1"),
    "width": ("power-weighted SD of the velocity", "m s-1"),
}


def velocity_grid(schedules: list[Schedule], limit: float | None) -> np.ndarray:
    """Bins over +-`limit` m/s, by default all that the schedules can tell apart."""
    arguments.require_positive(max_velocity=limit)
    limits, finest = [], np.inf
    for schedule in schedules:
        lags = default_lags(schedule)
        coarse, fine = nyquist_velocity(lags[[1, -1]], schedule.wavelength[0])
        limits.append(min(schedule.unambiguous_velocity, max(_FASTEST, coarse)))
        finest = min(finest, fine)
    limit = max(limits) if limit is None else limit
    size = int(np.clip(8 * limit / finest, 128, 512))
    return np.linspace(-limit, limit, size, endpoint=False) + limit / size


def pick(kind: str, wanted: int | slice | None, count: int) -> np.ndarray:
    """The indices of the rays or gates that are `wanted`: one, a slice, or all."""
    every, wanted = np.arange(count), slice(None) if wanted is None else wanted
    chosen = every[wanted] if isinstance(wanted, slice) else every[every == wanted]
    if not chosen.size:
        shown = "in that span" if isinstance(wanted, slice) else wanted
        raise BayesrvError(f"there is no {kind} {shown}: the {kind}s are 0 to {count - 1}")
    return chosen


def open_recording(
    source: Any,
    *,
    model: ModelLike | None = None,
    noise_power: float | None = None,
    max_velocity: float | None = None,
    **reader_options: Any,
) -> tuple[Recording, float | None]:
    """The recording with any stated noise, and the largest speed that is to be considered."""
    arguments.require_positive(noise_power=noise_power, max_velocity=max_velocity)
    setup = None if model is None else load_model(model)
    recording = open_iq(source, model=setup, **reader_options)
    if noise_power is not None:
        recording = replace(recording, noise_power=np.full(recording.iq.shape[0], noise_power))
    return recording, getattr(setup, "max_velocity", None) if max_velocity is None else max_velocity


def write_gates(
    recording: Recording,
    path: Path,
    attrs: Mapping[str, Any],
    *,
    ray: int | slice | None,
    gate: int | slice | None,
    max_velocity: float | None,
    progress: bool,
) -> None:
    """Invert the gates that are picked into a new file, in memory that does not grow with them."""
    n_rays, _, n_gates = recording.iq.shape
    rays, gates = pick("ray", ray, n_rays), pick("gate", gate, n_gates)
    sent = np.isfinite(recording.pulse_time[rays]).sum(axis=1) >= FEWEST_SAMPLES
    if not sent.any():
        raise BayesrvError("the rays have too few pulses for a spectrum")
    grid = velocity_grid(list({recording.schedule(ray) for ray in rays[sent]}), max_velocity)
    noise = np.full(rays.size, np.nan)
    if recording.noise_power is not None:
        noise = np.asarray(recording.noise_power, float)[rays]
    if not (noise[sent] >= 0).all():
        warnings.warn(
            "the noise power is unknown, so any white floor is taken for noise; see --noise-power",
            BayesrvWarning,
            stacklevel=2,
        )
    header = _header(recording, rays, gates, grid, noise).assign_attrs(attrs)
    each = "ray", "range"
    fields = quality(each, "flags of any bin")
    for name, (meaning, units) in _QUANTITIES.items():
        dims = (*each, "velocity") if name == "spectrum" else each
        fields |= with_errors(name, dims, meaning, units)
    bar = tqdm(total=sent.sum() * gates.size, unit="gate", disable=not progress, leave=False)

    def blocks() -> Iterator[tuple]:
        size = min(_BLOCK, gates.size)
        for row in np.flatnonzero(sent):
            iq, schedule = read_ray(recording, rays[row])
            series = gather(iq, schedule, recording.range, recording.range[gates])
            for start in range(0, gates.size, size):
                yield row, start, series[start : start + size], schedule, size

    def work(row: int, start: int, series: np.ndarray, schedule: Schedule, size: int) -> tuple:
        found = _invert_block(series, schedule, grid, noise[row], size)
        return (row, slice(start, start + len(series))), found

    with in_file(path, header, fields, {}) as file, bar, threadpool_limits(1):
        for place, found in in_threads(work, blocks()):
            with LOCK:
                for name, values in found.items():
                    file[name][place] = values
            bar.update(len(found["status"]))
        with LOCK:
            for row in np.flatnonzero(~sent):
                file["status"][row] = Status.NO_DATA.value


def _invert_block(
    series: np.ndarray, schedule: Schedule, grid: np.ndarray, noise: float, size: int
) -> dict[str, np.ndarray]:
    """The file's variables for the gates of `series` (gate, pulse), inverted as `size` gates."""
    block = np.pad(series, ((0, size - len(series)), (0, 0)), constant_values=np.nan)
    block[np.count_nonzero(np.nan_to_num(block), axis=1) < FEWEST_SAMPLES] = np.nan
    # Weak samples would underflow in the covariance, which is of their fourth power.
    unit = np.nan_to_num(np.abs(block)).max(axis=1).astype(float) ** 2
    unit[unit == 0] = 1
    acf, lags, covariance, wavelength = estimate_acf(
        block / np.sqrt(unit)[:, None], schedule, noise_power=np.fmax(noise, 0) / unit
    )
    acf = acf if noise >= 0 else acf.at[:, 0].set(np.nan)
    spectrum = invert_spectrum(acf, lags, grid, wavelength=wavelength, acf_covariance=covariance)
    bins, moments = spectrum.to_xarray(), spectrum_moments(spectrum).to_xarray()
    found = {name: moments[name].values for name in ("chi_square", "status")}
    heard = np.where(found["status"] & Status.NO_SIGNAL.value, np.nan, 1)
    for end in PARTS:
        found["spectrum" + end] = bins["spectrum" + end].values * unit[:, None]
        found["power" + end] = moments["power" + end].values * heard * unit
        found["mean_velocity" + end] = moments["velocity" + end].values * heard
        found["width" + end] = moments["width" + end].values * heard
    return {name: each[: len(series)] for name, each in found.items()}


def _header(
    recording: Recording, rays: np.ndarray, gates: np.ndarray, grid: np.ndarray, noise: np.ndarray
) -> xr.Dataset:
    def described(name: str, units: str) -> dict[str, str]:
        return {"long_name": name, "units": units}

    coords: dict[str, Any] = {
        "ray": ("ray", rays, described("index of the ray in the recording", "1")),
        "range": ("range", recording.range[gates], described("range of the gate", "m")),
        "velocity": ("velocity", grid, described("centre of the bin, positive away", "m s-1")),
        "gate": ("range", gates, described("index of the gate in the recording", "1")),
        "azimuth": ("ray", recording.azimuth[rays], described("azimuth", "degrees")),
        "elevation": ("ray", recording.elevation[rays], described("elevation", "degrees")),
    }
    if recording.sweep is not None:
        coords["sweep"] = "ray", recording.sweep[rays], described("number of the sweep", "1")
    attrs: dict[str, Any] = {
        **recording.attrs,
        **{name: getattr(recording, name) for name in ("latitude", "longitude", "altitude")},
        "title": "Doppler spectra with errors",
        "bayesrv_version": __version__,
        FORMAT_ATTR: FROM_IQ,
    }
    if recording.start_time is not None:
        attrs["time_coverage_start"] = f"{np.datetime_as_string(recording.start_time, 's')}Z"
    level = "ray", noise, described("noise taken off, in units of |iq|^2", "1")
    return xr.Dataset({"noise_power": level}, coords, attrs)
