"""A result of `doppler_spectra`: a spectrogram, one spectrum, and time against height."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from bayesrv.errors import BayesrvError
from bayesrv.io.spectra.axes import is_gate_dim
from bayesrv.plot.canvas import banded
from bayesrv.plot.colours import PROBABILITY_TICKS, colours

_USUAL = ("power", "mean_velocity", "width", "mean_velocity_sd", "alias_probability", "n_peaks")
_KINDS = {"mean_velocity": "VRADH", "peak_velocity": "VRADH", "width": "WRADH", "power": "SNRH"}
_MOST_RAYS = 2000
"""More are thinned, as no picture could show them."""
_SPAN = 60.0
"""dB under the strongest bin that are drawn, at most."""


def draw_spectra(
    figure: Figure,
    result: xr.Dataset,
    fields: Sequence[str] | None = None,
    *,
    ray: int | None = None,
    gate: int | None = None,
    first_ray: int = 0,
) -> Figure:
    """Fill `figure` with the spectra of one `ray`, and with `fields` against time and height.

    By default the ray is the one with the most echo, and the `gate` of the single spectrum is its
    strongest. Of any further dimension, the first entry is drawn. `first_ray` is the number
    of the result's first ray.
    """
    result, ray_dim, gate_dim = as_profiles(result)
    names = [name for name in _USUAL if name in result] if fields is None else list(fields)
    drawable = [str(name) for name in result.data_vars if not str(name).startswith("spectrum")]
    drawable = [name for name in drawable if {ray_dim, gate_dim} <= set(result[name].dims)]
    if unknown := [name for name in names if name not in drawable]:
        raise BayesrvError(f"has no field {unknown[0]} to draw; it has {', '.join(drawable)}")
    stride = -(-result.sizes[ray_dim] // _MOST_RAYS)
    thinned = result.isel({ray_dim: slice(None, None, stride)})
    if ray is None:
        ray = first_ray + stride * int(thinned["power"].notnull().sum(gate_dim).values.argmax())
    row = _checked("ray", ray, first_ray + result.sizes[ray_dim]) - first_ray
    profile = result.isel({ray_dim: row}).compute()
    if gate is None:
        gate = int(profile["power"].fillna(0).values.argmax())
    one = profile.isel({gate_dim: _checked("gate", gate, result.sizes[gate_dim])})

    n_rows = 1 + -(-len(names) // 2)
    figure.set_size_inches(12, 1.8 + 2.6 * n_rows)
    grid = figure.add_gridspec(n_rows, 2, height_ratios=[1.4] + [1] * (n_rows - 1))
    _spectrogram(figure.add_subplot(grid[0]), profile, gate_dim, f"ray {ray}")
    _spectrum(figure.add_subplot(grid[1]), one, f"ray {ray}, gate {gate}")
    for k, name in enumerate(names):
        field = thinned[name].isel(peak=0, missing_dims="ignore").transpose(gate_dim, ray_dim)
        _time_height(figure.add_subplot(grid[2 + k]), field, ray_dim, gate_dim)
    return figure


def as_profiles(result: xr.Dataset) -> tuple[xr.Dataset, str, str]:
    """The result on just two dimensions beside velocity and peak, and their names."""
    dims = [str(dim) for dim in result["power"].dims]
    gates = list(filter(is_gate_dim, dims))
    gate_dim = gates[0] if gates else dims[-1] if len(dims) > 1 else "gate"
    others = [dim for dim in dims if dim != gate_dim]
    ray_dim = next((dim for dim in others if "time" in dim.lower()), [*others, "ray"][0])
    result = result.isel({dim: 0 for dim in others if dim != ray_dim})
    return result.expand_dims([d for d in (ray_dim, gate_dim) if d not in dims]), ray_dim, gate_dim


def _checked(kind: str, index: int, count: int) -> int:
    if not 0 <= index < count:
        raise BayesrvError(f"there is no {kind} {index}: the {kind}s are 0 to {count - 1}")
    return index


def _decibels(power: Any) -> np.ndarray:
    power = np.asarray(power, float)
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _along(table: xr.Dataset | xr.DataArray, dim: str) -> tuple[np.ndarray, str]:
    """The values to draw along `dim`, and their label. Any that do not run one way are counted."""
    values = table[dim].values
    if values.dtype.kind in "iufM":
        steps = np.diff(values).astype(float)
        if (steps > 0).all() or (steps < 0).all():
            unit = table[dim].attrs.get("units")
            return values, f"{dim} ({unit})" if unit else dim
    return np.arange(values.size), f"{dim} (index)"


def _edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        half: Any = np.timedelta64(1, "s") if centres.dtype.kind == "M" else 0.5
        return np.array([centres[0] - half, centres[0] + half])
    half = np.diff(centres) / 2
    return np.concatenate([centres[:1] - half[:1], centres[:-1] + half, centres[-1:] + half[-1:]])


def _spectrogram(ax: Axes, profile: xr.Dataset, gate_dim: str, title: str) -> None:
    """Height against velocity. Each bin is drawn at the alias of the peak that is nearest to it."""
    height, label = _along(profile, gate_dim)
    spectrum = profile["spectrum"].transpose(gate_dim, ...)
    level = _decibels(spectrum.where(spectrum > profile["spectrum_sd"]))
    grids = np.broadcast_to(profile["velocity"].values, level.shape)
    known = level[np.isfinite(level)] if np.isfinite(level).any() else np.zeros(1)
    limits = {"vmin": max(np.percentile(known, 2), known.max() - _SPAN), "vmax": known.max()}
    found = profile.get("peak_velocity", profile["mean_velocity"].expand_dims("peak"))
    peaks = found.transpose(gate_dim, "peak").values
    tops, mesh = _edges(height), None
    for gate in np.flatnonzero(np.isfinite(level).any(axis=1) & np.isfinite(peaks[:, 0])):
        grid = grids[gate][np.isfinite(grids[gate])]
        step = grid[1] - grid[0]
        apart = (grid[:, None] - peaks[gate]) / (grid.size * step)
        nearest = np.nanargmin(np.abs(apart - np.round(apart)), axis=1)
        index = np.arange(grid.size)
        place = index - grid.size * np.round(apart[index, nearest]).astype(int)
        shown = np.isfinite(level[gate, : grid.size])
        first, last = place[shown].min(), place[shown].max()
        row = np.full((1, last - first + 1), np.nan)
        row[0, place[shown] - first] = level[gate, : grid.size][shown]
        sides = grid[0] + step * (np.arange(first, last + 2) - 0.5)
        mesh = ax.pcolormesh(sides, tops[gate : gate + 2], row, cmap="viridis", **limits)
    if mesh is not None:
        ax.figure.colorbar(mesh, ax=ax, label="power in the bin (dB)")
    ax.plot(peaks, height, ".", color="crimson", markersize=3)
    for end in (np.nanmin(grids, axis=1), np.nanmax(grids, axis=1)):
        ax.plot(end, height, ":", color="0.4", linewidth=1)
    ax.set_title(f"spectra and peaks, {title}; measured interval dotted")
    ax.set(xlabel="velocity (m/s), positive away", ylabel=label)


def _spectrum(ax: Axes, one: xr.Dataset, title: str) -> None:
    level, high = _decibels(one["spectrum"]), _decibels(one["spectrum_high"])
    velocity = one["velocity"].values
    if np.isfinite(high).any():
        top = np.nanmax(high)
        bottom = top - _SPAN
        if "noise_power_sd" in one:
            noise = float(_decibels(one["noise_power"] / np.isfinite(velocity).sum()))
            ax.axhline(noise, color="0.4", linestyle="--", linewidth=1, label="noise")
            bottom = min(noise, top) - 15
        low = np.fmax(_decibels(one["spectrum_low"]), bottom - 1)
        banded(ax, velocity, level, (low, high), 0.9)
        ax.set_ylim(bottom, top + 3)
        ax.legend(fontsize="small")
    ax.set(title=title, xlabel="velocity as measured (m/s)", ylabel="power in the bin (dB)")


def _time_height(ax: Axes, field: xr.DataArray, ray_dim: str, gate_dim: str) -> None:
    name, values = str(field.name), field.values.astype(float)
    unit, kind = field.attrs.get("units", "1"), _KINDS.get(name, name.upper())
    style: dict[str, Any] = {}
    if "power" in name:
        values, unit, kind = _decibels(values), "dB", "SNRH"
    elif name.endswith("probability"):
        kind = "_PROB"
    elif name == "n_peaks":
        values, style = np.where(values > 0, values, np.nan), {"vmin": 1, "vmax": 4}
    (time, xlabel), (height, ylabel) = _along(field, ray_dim), _along(field, gate_dim)
    ax.set_facecolor("0.85")
    style = colours(kind, values, style)
    mesh = ax.pcolormesh(_edges(time), _edges(height), values, rasterized=True, **style)
    ticks = {"_PROB": PROBABILITY_TICKS, "N_PEAKS": range(1, 5)}.get(kind)
    ax.figure.colorbar(mesh, ax=ax, label="" if unit == "1" else unit, ticks=ticks, format="%.4g")
    if time.dtype.kind == "M":
        ax.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(title=name, xlabel=xlabel, ylabel=ylabel)
