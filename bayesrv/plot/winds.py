"""Wind profiles: one against height with its errors, or several as time against height."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from bayesrv.io.profiles import open_profiles
from bayesrv.io.sweeps.volume import text
from bayesrv.plot.canvas import new_figure
from bayesrv.status import Status

_Z90 = 1.645
_MOST_BARBS = 24, 18
"""In time and in height."""
_LONGEST_GAP = 1.5
"""A profile is drawn over at most this many of the usual intervals between profiles."""


def wind(profiles: Any, *, figure: Figure | None = None) -> Figure:
    """Draw a result of `wind_profile` with its 90% intervals, or several as time against height.

    Args:
        profiles: a Dataset or the path of a saved one, or a list of them.
        figure: the figure to fill; a new one by default.
    """
    data = open_profiles(profiles)
    filled = np.flatnonzero(data["u"].notnull().any("time"))
    data = (
        data.isel(height=slice(max(filled.min(initial=99) - 1, 0), filled.max(initial=-2) + 2))
        if filled.size
        else data
    )
    figure = new_figure() if figure is None else figure
    (_one if data.sizes["time"] == 1 else _several)(figure, data)
    name = text(data.attrs.get("instrument_name", "")).strip()
    start = np.datetime_as_string(data["time"].values[0], "m").replace("T", " ")
    figure.suptitle(f"{name} wind from {start} UTC".strip(), parse_math=False)
    return figure


def _one(figure: Figure, data: xr.Dataset) -> None:
    data = data.squeeze("time")
    figure.set_size_inches(11, 5)
    components, speed, direction = figure.subplots(1, 3, sharey=True)
    height = data["height"].values / 1000
    for ax, name in ((components, "u"), (components, "v"), (speed, "speed")):
        values, half = data[name].values, _Z90 * data[f"{name}_sd"].values
        (line,) = ax.plot(values, height, ".-", markersize=4, linewidth=1.2, label=name)
        ax.fill_betweenx(height, values - half, values + half, color=line.get_color(), alpha=0.25)
    half = _Z90 * data["direction_sd"].values
    # An interval that passes north goes on at the other side.
    for turn in (-360, 0, 360):
        direction.errorbar(
            data["direction"] + turn, height, xerr=half, fmt=".", color="C0", linewidth=1
        )
    for flag, marker, label in (
        (Status.BIRDS, "x", "scatters like birds"),
        (Status.UNDETERMINED, "o", "undetermined"),
    ):
        if (flagged := _has(data, flag)).any():
            style = {"color": "C3", "fillstyle": "none", "label": label}
            speed.plot(data["speed"][flagged], height[flagged], marker, **style)
    components.set(xlabel="wind (m/s), with 90% intervals", ylabel="height above sea level (km)")
    speed.set(xlabel="speed (m/s)", xlim=(0, None))
    direction.set(
        xlabel="direction it comes from (degrees)", xlim=(0, 360), xticks=range(0, 361, 90)
    )
    for ax in (components, speed):
        ax.legend()
    for ax in (components, speed, direction):
        ax.grid(alpha=0.3)


def _several(figure: Figure, data: xr.Dataset) -> None:
    figure.set_size_inches(11, 7)
    top, bottom = figure.subplots(2, sharex=True, sharey=True)
    time, height = date2num(data["time"].values), data["height"].values / 1000
    error = np.hypot(data["u_sd"].values, data["v_sd"].values)
    _cells(top, time, height, data["speed"].values, "speed (m/s)", "YlGnBu")
    _cells(bottom, time, height, error, "SD of the wind vector (m/s)", "magma_r")
    every = tuple(
        slice(None, None, -(-n // most)) for n, most in zip(error.shape, _MOST_BARBS, strict=True)
    )
    grid = np.meshgrid(time, height, indexing="ij")
    u, v = (
        np.ma.masked_invalid(data[name].where(~_has(data, Status.UNDETERMINED)).values)
        for name in "uv"
    )
    steps = {"half": 2.5, "full": 5, "flag": 25}
    top.barbs(*(x[every] for x in (*grid, u, v)), length=5, linewidth=0.7, barb_increments=steps)
    top.set_title("a full barb is 5 m/s", size="medium")
    if (birds := _has(data, Status.BIRDS)).any():
        bottom.plot(
            *(x[birds] for x in grid), "x", color="C0", markersize=4, label="scatters like birds"
        )
        bottom.legend(loc="upper right")
    locator = AutoDateLocator()
    bottom.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    bottom.set_xlabel("time (UTC)")


def _cells(
    ax: Axes, time: np.ndarray, height: np.ndarray, values: np.ndarray, label: str, colours: str
) -> None:
    """Each profile lasts until the next, but a gap in the archive stays blank."""
    steps = np.diff(time)
    usual = float(np.median(steps[steps > 0])) if steps.any() else 1 / 288
    length = np.append(np.where(steps > _LONGEST_GAP * usual, usual, steps), usual)
    edges = np.column_stack([time, time + length]).ravel() - usual / 2
    columns = np.insert(values, np.arange(1, time.size), np.nan, axis=0)
    thickness = height[1] - height[0] if height.size > 1 else 2 * height[0]
    levels = np.append(height, height[-1] + thickness) - thickness / 2
    most = np.nanquantile(values, 0.98) if np.isfinite(values).any() else 1.0
    mesh = ax.pcolormesh(edges, levels, columns.T, cmap=colours, vmin=0, vmax=most)
    ax.set_ylabel("height above sea level (km)")
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max")


def _has(data: xr.Dataset, flag: Status) -> np.ndarray:
    return data["status"].fillna(0).values.astype(int) & flag.value > 0
