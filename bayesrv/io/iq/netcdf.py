"""Our own I/Q format: NetCDF with ``I`` and ``Q`` on (ray, pulse, gate)."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesrv.atomic import PathLike, atomic_output
from bayesrv.errors import BayesrvError
from bayesrv.io.iq.contents import (
    AXES,
    OPTIONAL,
    SITE,
    Contents,
    Cube,
    Quantity,
    check_cube,
    end_of_type,
    nearest_end,
    optional,
)
from bayesrv.io.iq.samples import LazySamples, to_complex
from bayesrv.io.locks import LOCK
from bayesrv.io.netcdf_classic import is_cut_short
from bayesrv.io.reading import damaged
from bayesrv.radar.recording import PLATFORM_UNITS, Recording, Samples
from bayesrv.version import __version__

FORMAT = 2
_FORMAT_ATTR = "bayesrv_iq_format"
QUANTITIES = (
    *("pulse_time", "frequency", "wavelength", "tx_phase", "range"),
    *("azimuth", "elevation", "sweep", "noise_power", "dbz0"),
)
_MOUNTING = ("platform_type", "primary_axis", "georefs_applied")
"""Attributes, which may also be variables as in CfRadial."""
_SAMPLES = ("I", "Q", "I_V", "Q_V")
_KIND = "a NetCDF file"


def read_netcdf(path: Path) -> Contents:
    """What the file holds. It is opened anew for each block of samples, and never left open."""
    absolute = path.absolute()

    @contextmanager
    def opened() -> Iterator[xr.Dataset]:
        with (
            LOCK,
            xr.open_dataset(
                absolute,
                engine="netcdf4",
                decode_times=False,
                decode_timedelta=False,
                cache=False,
                # An index would load its axis before its claimed length has been checked.
                create_default_indexes=False,
            ) as dataset,
        ):
            yield dataset

    with damaged(_KIND), opened() as dataset:
        if is_cut_short(path):
            raise BayesrvError(f"{_KIND} that is cut short")
        return _contents(dataset, opened)


def read_dataset(dataset: xr.Dataset) -> Contents:
    """What a Dataset in the I/Q layout holds."""

    @contextmanager
    def opened() -> Iterator[xr.Dataset]:
        with LOCK:  # Its values may still lie in a file.
            yield dataset

    with opened():
        return _contents(dataset, opened)


def to_dataset(recording: Recording) -> xr.Dataset:
    """The recording in the I/Q layout, with all its samples in memory."""
    times, phases, carriers = recording.pulse_time, recording.tx_phase, recording.frequency
    timed: tuple[str, ...] = ("ray", "pulse")
    if not recording.continuous:
        # Two axes of time that run on from ray to ray would read back as continuous.
        times = times - times[:, :1]
        if np.allclose(times, times[0], rtol=0, atol=1e-12):
            times, timed = times[0], ("pulse",)
    variables: dict[str, Any] = {
        **_parts(recording.iq, ""),
        **_parts(recording.iq_v, "_V"),
        "pulse_time": (timed, times, {"units": "s"}),
        "frequency": (*_one_or_each("pulse", carriers), {"units": "Hz"}),
        "range": ("gate", recording.range, {"units": "m"}),
        "azimuth": ("ray", recording.azimuth, {"units": "degrees"}),
        "elevation": ("ray", recording.elevation, {"units": "degrees"}),
    }
    if phases.any():
        shared = timed == ("pulse",) and (phases == phases[0]).all()
        layout = ("pulse", phases[0]) if shared else (AXES[:2], phases)
        variables["tx_phase"] = (*layout, {"units": "radians"})
    if recording.sweep is not None:
        variables["sweep"] = ("ray", recording.sweep.astype(np.int32))
    for name in ("noise_power", "noise_power_v"):
        if (noise := getattr(recording, name)) is not None:
            variables[name] = (*_one_or_each("ray", noise), {"units": "1"})
    units = {"dbz0": "dBZ", "zdr_offset": "dB", "phidp_offset": "degrees", "full_scale": "1"}
    for name, unit in units.items():
        if (value := getattr(recording, name)) is not None:
            variables[name] = ((), value, {"units": unit})
    attrs: dict[str, Any] = {
        _FORMAT_ATTR: _oldest_format(variables),
        "bayesrv_version": __version__,
    }
    attrs |= {name: at for name in SITE if np.isfinite(at := getattr(recording, name))}
    if carrier := recording.platform:
        attrs |= {"platform_type": carrier.kind, "primary_axis": carrier.primary_axis}
        for name, values in carrier.values.items():
            variables[name] = ("ray", values, {"units": PLATFORM_UNITS[name]})
    if gases := recording.gas_attenuation:
        attrs["gas_attenuation"] = "standard" if gases is True else gases
    if recording.start_time is not None:
        attrs["time_coverage_start"] = np.datetime_as_string(recording.start_time, "us") + "Z"
    dataset = xr.Dataset(variables, attrs=recording.attrs | attrs)
    if isinstance(recording.iq, LazySamples):
        dataset.encoding["source"] = recording.iq.source
    return dataset


def write_iq(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a Dataset in the I/Q layout, whole or not at all."""
    inputs = [dataset.encoding["source"]] if "source" in dataset.encoding else []
    with atomic_output(path, overwrite=overwrite, inputs=inputs) as partial, LOCK:
        marked = dataset.assign_attrs({_FORMAT_ATTR: _oldest_format(dataset.variables)})
        marked.to_netcdf(partial, engine="netcdf4")


def _oldest_format(variables: Iterable[Hashable]) -> int:
    """The first version that holds these variables, so that older releases read what they can."""
    return FORMAT if {*_SAMPLES[2:], *OPTIONAL} & set(variables) else 1


def _parts(samples: Samples | None, suffix: str) -> dict[str, Any]:
    if samples is None:
        return {}
    iq = np.asarray(samples[:])
    parts = {"I": iq.real, "Q": iq.imag}
    return {n + suffix: (AXES, v.astype(np.float32), {"units": "1"}) for n, v in parts.items()}


def _one_or_each(dim: str, values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    return ((), values[0]) if (values == values[0]).all() else ((dim,), values)


def _contents(
    dataset: xr.Dataset, opened: Callable[[], AbstractContextManager[xr.Dataset]]
) -> Contents:
    version = dataset.attrs.get(_FORMAT_ATTR, 1)
    if str(version).removesuffix(".0") not in map(str, range(1, FORMAT + 1)):
        raise BayesrvError(f"I/Q format {version}, but this release reads formats 1 to {FORMAT}")
    names = {str(name).lower(): name for name in dataset.variables}
    names |= {n.lower(): n for n in (*_SAMPLES, *QUANTITIES, *OPTIONAL) if n in dataset.variables}
    if "i" not in names or "q" not in names:
        held = ", ".join(map(str, list(dataset.data_vars)[:8])) or "nothing"
        raise BayesrvError(f"not I/Q data: it lacks the variable I or Q (it holds {held})")
    variables = {name: dataset.variables[key] for name, key in names.items()}
    _check_like_i(variables, "i", "q")
    dims = _find_axes(variables)
    shape = tuple(variables["i"].sizes.get(dim, 1) for dim in dims)
    check_cube(shape)

    def cube(*parts: str) -> Cube:
        def read(rays: slice, pulses: slice) -> np.ndarray:
            index = {dims[0]: rays, dims[1]: pulses}
            with damaged(_KIND), opened() as source:
                pieces = [source.variables[names[part]].isel(index, "ignore") for part in parts]
                return to_complex(*(piece.compute().set_dims(dims).values for piece in pieces))

        real = variables[parts[0]]
        # Unless the file is chunked, rays lie apart only if they are its slowest axis.
        together = 1 if real.dims[0] == dims[0] else shape[0]
        together = real.encoding.get("preferred_chunks", {}).get(dims[0], together)
        return Cube(
            shape, read, together, nearest_end(_full_scale(variables[part]) for part in parts)
        )

    cube_v: Cube | BayesrvError | None = None
    if "i_v" in names or "q_v" in names:
        try:
            _check_like_i(variables, "i_v", "q_v")
            cube_v = cube("i_v", "q_v")
        except BayesrvError as error:
            cube_v = error
    attrs = {str(name).lower(): value for name, value in dataset.attrs.items()}
    attrs |= {n: variables[n].values for n in SITE if n in variables and variables[n].size == 1}
    quantities = {name: Quantity(np.asarray(attrs[name])) for name in OPTIONAL if name in attrs}
    attrs |= {n: _one_value(variables[n]) for n in _MOUNTING if n in variables}
    notes: list[str] = []
    for name in (*QUANTITIES, *OPTIONAL, *PLATFORM_UNITS):
        if name in variables and not (name in SITE and variables[name].size == 1):
            with optional(notes, when=name not in QUANTITIES):
                quantities[name] = _quantity(name, variables[name], dims, shape[0])
    gases = _gas_attenuation(attrs.get("gas_attenuation", "none"), notes)
    return Contents(cube("i", "q"), quantities, attrs, tuple(notes), cube_v, gas_attenuation=gases)


def _one_value(variable: xr.Variable) -> str:
    """The first value of `variable`, as text."""
    first = variable[(slice(1),) * variable.ndim].values.ravel().tolist()
    return "".join(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in first)


def _gas_attenuation(stated: Any, notes: list[str]) -> bool | float:
    """The attribute of that name: "standard", "none", or two-way dB a km."""
    if (word := str(stated).strip().lower()) in ("standard", "none"):
        return word == "standard"
    with suppress(ValueError):
        if 0 <= float(word) <= 100:
            return float(word)
    notes.append(f'gas_attenuation is {word!r:.40}, not "standard" or dB a km, so it is not used')
    return False


def _check_like_i(variables: dict[str, xr.Variable], *parts: str) -> None:
    """Refuse the two `parts` of a channel unless both are real numbers on the dimensions of I."""
    for part, other in (parts, parts[::-1]):
        if part not in variables:
            raise BayesrvError(f"there is {other.upper()} but no {part.upper()}")
        sizes, dtype = dict(variables[part].sizes), variables[part].dtype
        if sizes != variables["i"].sizes:
            raise BayesrvError(f"I is {dict(variables['i'].sizes)} but {part.upper()} is {sizes}")
        if dtype.kind not in "fiu":
            raise BayesrvError(f"{part.upper()} must be real numbers, got {dtype}")


def _full_scale(part: xr.Variable) -> float | None:
    """Where the integers end that `part` is stored as, in the units that it is read in."""
    packing = part.encoding
    dtype = np.dtype(packing.get("dtype", part.dtype))
    if dtype.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = (np.ravel(packing.get(*p))[0] for p in (("scale_factor", 1), ("add_offset", 0)))
    end = end_of_type(dtype, float(scale), float(offset))
    # If the last code stands for "missing", a clipped sample has the one before it.
    if end and np.isin(np.iinfo(dtype.name).max, packing.get("_FillValue", np.nan)):
        return end - abs(float(scale))
    return end


def _find_axes(variables: dict[str, xr.Variable]) -> tuple[Hashable, ...]:
    """The file's names for ray, pulse and gate: ours, or those that its coordinates lie on."""
    dims = variables["i"].dims
    found = {axis: dim for dim in dims if (axis := str(dim).lower().removesuffix("s")) in AXES}
    timed = ("pulse", "pulse_time")
    for axis, name in (("gate", "range"), timed, ("ray", "azimuth"), timed):
        if axis not in found and name in variables:
            free = [dim for dim in variables[name].dims if dim not in found.values()]
            if len(free) == 1 and free[0] in dims:
                found[axis] = free[0]
    if set(found.values()) != set(dims) or "pulse" not in found:
        raise BayesrvError(f"I and Q must have the dimensions ray, pulse and gate, got {dims}")
    return tuple(found.get(axis, axis) for axis in AXES)


def _quantity(
    name: str, variable: xr.Variable, dims: tuple[Hashable, ...], n_rays: int
) -> Quantity:
    ray, pulse, gate = dims
    allowed = {"range": {gate}, "pulse_time": {ray, pulse}, "tx_phase": {ray, pulse}}
    allowed |= {"frequency": {pulse}, "wavelength": {pulse}, "dbz0": set()}
    wanted = allowed.get(name, {ray})
    # An angle may be given for each pulse, unless that would be the same for several rays.
    by_pulse = pulse in variable.dims and (ray in variable.dims or n_rays == 1)
    if by_pulse and name in ("azimuth", "elevation", *PLATFORM_UNITS):
        wanted = {ray, pulse}
    strays = [dim for dim in variable.dims if dim not in wanted]
    # Sizes alone would not show a wrong axis where two axes are equally long.
    if math.prod(variable.sizes[dim] for dim in strays) != 1 or (
        pulse in wanted and variable.dims == (ray,)
    ):
        axes = ", ".join(str(dim) for dim in dims if dim in wanted) or "none"
        raise BayesrvError(f"{name} has the dimensions {variable.dims}; it may have: {axes}")
    ordered = variable.squeeze(strays).transpose(*dims, missing_dims="ignore")
    attrs = {str(key).lower(): value for key, value in variable.attrs.items()}
    unit = attrs.get("units", attrs.get("unit"))
    return Quantity(ordered.values, None if unit is None else str(unit))
