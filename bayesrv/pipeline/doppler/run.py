"""`doppler_spectra`, and the same straight to a file."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from bayesrv.arguments import require_positive
from bayesrv.atomic import PathLike, atomic_output
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.locks import LOCK
from bayesrv.io.reading import naming
from bayesrv.io.spectra.layout import Axis, Spectra
from bayesrv.io.spectra.opening import holds_spectra, is_netcdf, open_spectra
from bayesrv.io.spectra.results import in_file, in_memory
from bayesrv.pipeline.doppler import from_iq
from bayesrv.pipeline.doppler.from_spectra import Filler, Settings, survey_band
from bayesrv.pipeline.doppler.header import describe
from bayesrv.pipeline.doppler.powers import scale_of

_OF_SPECTRA = {
    "var": "--var NAME",
    "n_averaged": "--averages",
    "subtracted": "--floor",
    "decibels": "--decibels or --linear",
    "velocity_unit": "--velocity-unit",
    "nyquist": "--nyquist",
}
"""The options that only spectra take, with their flags."""
_OF_BOTH = ("noise_power", "flip_velocity", "max_velocity", "ray", "gate", "progress")


def doppler_spectra(
    source: Any,
    *,
    var: str | Sequence[str] | None = None,
    noise_power: Any = None,
    n_averaged: float | None = None,
    subtracted: bool | None = None,
    decibels: bool | None = None,
    velocity_unit: str | None = None,
    nyquist: float | None = None,
    flip_velocity: bool = False,
    max_velocity: float | None = None,
    ray: int | slice | None = None,
    gate: int | slice | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **iq_options: Any,
) -> xr.Dataset:
    """Noise-free spectra, and the unfolded moments of the whole and of each peak, with errors.

    Whatever is not stated is learnt from the source. Bins that are NaN, zero or negative were cut
    out, and lie under a threshold, if more than 15% of the bins are so; if not, they are missing.

    Args:
        source: averaged Doppler spectra, as a NetCDF file, a file of an MRR-2, a Dataset, or a
            DataArray with a coordinate in m/s. Or I/Q, in any form that `open_iq` takes.
        var: the variable that holds the spectra, or one for each chirp.
        noise_power: the noise in all the bins of a spectrum together, in linear units: a number,
            or a DataArray on some of the spectra's other dimensions.
        n_averaged: independent periodograms in each average.
        subtracted: whether the noise was taken off the spectra.
        decibels: whether the spectra are in dB, over what their units say.
        velocity_unit: the unit of the axis, over what it says.
        nyquist: m/s, for an axis that is cropped, or that holds frequencies or bin numbers.
        flip_velocity: the axis is positive toward the radar and does not say so, or the reverse.
        max_velocity: the largest speed considered, m/s.
        ray, gate: do only these indices along time and along range.
        output: write the result to this NetCDF file, in memory that does not grow with it. The
            Dataset that is returned then reads from that file.
        overwrite: replace an existing `output`.
        progress: show a progress bar.
        iq_options: for I/Q, ``model`` and the other keywords of `open_iq`.

    Returns:
        ``spectrum``, ``power``, ``mean_velocity`` and ``width``, each with ``_sd``, ``_low`` and
        ``_high``, on the source's other dimensions; and ``noise_power``, ``chi_square`` and
        ``status``. From spectra, also ``peak_power``, ``peak_velocity`` and ``peak_width``,
        ``alias_probability`` and ``n_averaged``. Velocities are positive away from the radar.
    """
    options: dict[str, Any] = iq_options | {
        "var": var,
        "noise_power": noise_power,
        "n_averaged": n_averaged,
        "subtracted": subtracted,
        "decibels": decibels,
        "velocity_unit": velocity_unit,
        "nyquist": nyquist,
        "flip_velocity": flip_velocity,
        "max_velocity": max_velocity,
        "ray": ray,
        "gate": gate,
        "progress": progress,
    }
    if output is not None:
        inputs = [source] if _is_path(source) else []
        with atomic_output(output, overwrite=overwrite, inputs=inputs) as partial:
            write_spectra(source, partial, {}, **options)
        with LOCK:
            return xr.open_dataset(output, engine="netcdf4")
    if var or holds_spectra(source):
        with _named(source):
            return _from_spectra(source, None, {}, **options)
    with tempfile.TemporaryDirectory() as folder:
        write_spectra(source, path := Path(folder) / "spectra.nc", {}, **options)
        with LOCK:
            return xr.load_dataset(path, engine="netcdf4")


def write_spectra(source: Any, path: Path, attrs: Mapping[str, Any], **options: Any) -> None:
    """Write the result of `doppler_spectra` to a new file, with these further attributes."""
    with _named(source):
        if options.get("var") or holds_spectra(source):
            _from_spectra(source, path, attrs, **options)
            return
        with _neither(source):
            stated = {name: options.pop(name, None) for name in _OF_SPECTRA}
            picks = {name: options.pop(name, None) for name in ("ray", "gate", "progress")}
            recording, limit = from_iq.open_recording(source, **options)
        if flags := [_OF_SPECTRA[name] for name, value in stated.items() if value is not None]:
            raise BayesrvError(f"holds I/Q, and {flags[0]} is only for files of spectra")
        from_iq.write_gates(recording, path, attrs, max_velocity=limit, **picks)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _named(source: Any) -> AbstractContextManager:
    return naming(str(Path(source))) if _is_path(source) else nullcontext()


@contextmanager
def _neither(source: Any) -> Iterator[None]:
    """Add to a complaint that there is no I/Q that there are no spectra either."""
    try:
        yield
    except BayesrvError as error:
        labelled = isinstance(source, xr.Dataset) or (
            _is_path(source) and Path(source).is_file() and is_netcdf(Path(source))
        )
        if not labelled or "I/Q" not in str(error):
            raise
        cause = str(error).removeprefix(f"{source}: " if _is_path(source) else "")
        raise BayesrvError(
            "holds no Doppler spectra, as no variable lies along a velocity axis (name one with "
            f"--var), nor can it be read as I/Q: {cause}"
        ) from error


def _from_spectra(
    source: Any, path: Path | None, attrs: Mapping[str, Any], **options: Any
) -> xr.Dataset:
    """The result in memory; or, if it goes to `path`, only its coordinates."""
    given = SimpleNamespace(**{name: options.pop(name, None) for name in (*_OF_SPECTRA, *_OF_BOTH)})
    if unused := [name for name, value in options.items() if value is not None]:
        raise BayesrvError(f"holds Doppler spectra, for which there is no option {unused[0]}")
    require_positive(nyquist=given.nyquist, max_velocity=given.max_velocity)
    var, n_averaged = given.var, given.n_averaged
    if n_averaged is not None and not (np.ndim(n_averaged) == 0 and 0.5 <= n_averaged <= 1e5):
        raise BayesrvError(f"n_averaged must be one number from 0.5 to 100000, got {n_averaged}")
    names = [var] if isinstance(var, str) else list(var or ())
    axis = Axis(given.velocity_unit, given.nyquist, bool(given.flip_velocity))
    with open_spectra(source, names, axis) as whole:
        noise, scale = _stated_noise(given.noise_power, whole), scale_of(whole, given.decibels)
        settings = Settings(scale, noise, n_averaged, given.subtracted, given.max_velocity)
        wanted = zip(("ray", "gate"), (given.ray, given.gate), whole.shape, strict=True)
        rays, gates = (np.sort(from_iq.pick(*each)) for each in wanted)
        spectra = whole.picked(rays, gates)
        # All rays and gates take part in the survey, however few were picked.
        surveyed = [band for band in whole.bands if np.isin(band.gates, gates).any()]
        if noise is not None:
            noise = noise.isel({whole.ray_dim: rays, whole.gate_dim: gates}, missing_dims="ignore")

        header, fields, sizes = describe(spectra, settings.scale.units)
        header = header.assign_attrs(attrs)
        if path is None:
            header = in_memory(header, fields, sizes)
            target: Any = nullcontext({name: header[name].values for name in fields})
        else:
            target = in_file(path, header, fields, sizes)
        count = int(np.prod(list(spectra.sizes.values())))
        bar = tqdm(total=count, unit="spectra", disable=not given.progress, leave=False)
        any_data = False
        with target as variables, bar:
            for outer in np.ndindex(*spectra.outer.values()):
                instruments = [survey_band(whole, band, settings, outer) for band in surveyed]
                filler = Filler(spectra, replace(settings, noise_power=noise), variables, outer)
                any_data |= filler.fill(instruments, bar)
    if not any_data:
        warnings.warn("every spectrum is empty", BayesrvWarning, stacklevel=3)
    return header


def _stated_noise(noise_power: Any, spectra: Spectra) -> xr.DataArray | None:
    if noise_power is None:
        return None
    if not isinstance(noise_power, xr.DataArray):
        rank = np.ndim(noise_power)
        dims = [*(f"axis {k}" for k in range(rank)), *spectra.sizes][len(spectra.sizes) :]
        noise_power = xr.DataArray(noise_power, dims=dims)
    if any(spectra.sizes.get(str(dim)) != size for dim, size in noise_power.sizes.items()):
        raise BayesrvError(
            f"noise_power must lie on {dict(spectra.sizes)}, got {dict(noise_power.sizes)}"
        )
    if (noise_power <= 0).any() or np.isinf(noise_power).any():
        raise BayesrvError("noise_power must be positive, in linear units")
    return noise_power.compute()
