"""Fields of a sweep: in plan (PPI), in section (RHI) and along one ray."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayesrv.errors import BayesrvError
from bayesrv.io.profiles import is_profile
from bayesrv.io.reading import naming
from bayesrv.io.results import open_result, options_of
from bayesrv.io.spectra.results import is_spectra_result, open_spectra_result
from bayesrv.io.speeds import is_toward, speed_factor
from bayesrv.io.sweeps.opening import File, is_file, name_of, open_sweeps
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.volume import MOUNTING, conform, joined_beams, sweeps_of, text
from bayesrv.plot import views
from bayesrv.plot.canvas import axes, banded, new_figure
from bayesrv.plot.colours import PROBABILITY_SCALE, PROBABILITY_TICKS, colours
from bayesrv.plot.panels import quantities_of, usual_rows
from bayesrv.plot.spectra import draw_spectra
from bayesrv.plot.winds import wind

Source = File | xr.DataTree | xr.Dataset
_SPEED = re.compile(r"m s-1|met(er|re)s?[ _]per[ _]seconds?")
_BOUNDS = {"WRADH": (0, np.inf), "RHOHV": (0, 1), "PIA": (0, np.inf)}
_VELOCITIES = ("VRADDH_GROUND", "VRADDH", "VRADH")


def ppi(
    result: Source,
    field: str | None = None,
    *,
    sweep: int | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a field in plan view, with a colour bar.

    Args:
        result: a result or any other volume, its path, or one sweep as a Dataset.
        field: its name; by default the velocity.
        sweep: number of the sweep, from 0; by default the first with a velocity.
        style: for `pcolormesh`, such as ``vmin``, ``vmax`` and ``cmap``.
    """
    data = _sweep(_opened(result), sweep)
    view = views.against_time(data) if views.is_vertical(data) else views.plan(data)
    return _draw(axes(ax, (5.6, 4.6)), data, _field(data, field), view, None, style)


def rhi(
    result: Source,
    field: str | None = None,
    *,
    sweep: int | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a field in vertical section, with a colour bar. The arguments are those of `ppi`.

    Rays past the zenith lie at negative distances, whether it is their elevation that goes beyond
    90 degrees or their azimuth that turns around. A tail radar's sweep is a disc, seen from behind.
    """
    data = _sweep(_opened(result), sweep)
    return _draw(axes(ax), data, _field(data, field), views.section(data), None, style)


def profile(
    result: Source,
    field: str | None = None,
    *,
    ray: int = 0,
    sweep: int | None = None,
    probability: float = 0.9,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a field along one ray, with the band that holds it with `probability`.

    A velocity's band is the spread within its alias, so the second most probable velocity is
    marked too, wherever the first has less than `probability`. `style` is for the line.
    """
    data = _sweep(_opened(result), sweep)
    name = _field(data, field)
    if not 0 <= ray < len(data[name]):
        raise BayesrvError(f"there is no ray {ray}: they run from 0 to {len(data[name]) - 1}")
    if not 0 < probability < 1:
        raise BayesrvError(f"the probability must lie between 0 and 1, got {probability}")
    ax, distance, line = axes(ax), data["range"].values / 1e3, data[name].values[ray]
    band = None
    if f"{name}_SD" in data:
        reach = ndtri((1 + probability) / 2) * data[f"{name}_SD"].values[ray]
        low, high = _BOUNDS.get(name, (-np.inf, np.inf))
        band = np.maximum(line - reach, low), np.minimum(line + reach, high)
    banded(ax, distance, line, band, probability, **style)
    if f"{name}_SECOND" in data and f"{name}_PROB" in data:
        doubtful = data[f"{name}_PROB"].values[ray] < probability
        if doubtful.any():
            second = data[f"{name}_SECOND"].values[ray, doubtful]
            ax.plot(distance[doubtful], second, "x", color="0.5", ms=3, label="second alias")
    if name.endswith("_PROB"):
        ax.set_yscale("function", functions=PROBABILITY_SCALE)
        _probability_ticks(ax.yaxis, 0, 1)
        ax.set_ylim(-0.3, 1.00003)
    ax.set_xlabel("range (km)")
    ax.set_ylabel(_label(data[name]), parse_math=False)
    ax.legend(fontsize="small")
    return ax


def overview(
    result: Source | list[Source],
    fields: Sequence[str] | None = None,
    *,
    sweep: int | None = None,
    ray: int | None = None,
    figure: Figure | None = None,
    window: Sequence[float] | None = None,
) -> Figure:
    """Draw a panel for each of `fields`: by default the moments, their errors and the alias.

    The panels are PPIs, RHIs or time series, as suits the scan, or with `ray` profiles along it.
    They show where there is echo, or else the `window` (left, right, bottom, top) in the units of
    the axes. Along a ray, only its left and right count. A result of `doppler_spectra` gets the
    spectrogram of one `ray`, and its moments against time and height. A wind profile, or a list of
    them, is drawn by `wind`.
    """
    fields = [fields] if isinstance(fields, str) else fields
    if isinstance(result, list | tuple) and len(result) == 1:
        (result,) = result
    if isinstance(result, list | tuple) or is_profile(result):
        for source in result if isinstance(result, list | tuple) else ():
            if not is_profile(source):
                raise BayesrvError(
                    f"{name_of(source)}: is no wind profile; only those are drawn together"
                )
        if fields or any(option is not None for option in (sweep, ray, window)):
            raise BayesrvError("wind profiles are drawn whole, with no field, sweep, ray or window")
        return wind(result, figure=figure)
    if is_spectra_result(result):
        if sweep is not None or window is not None:
            raise BayesrvError("spectra are drawn whole; pick a profile with --ray")
        with open_spectra_result(result) as spectra:
            figure = new_figure() if figure is None else figure
            return draw_spectra(figure, spectra, fields or None, ray=ray)
    if window is not None and not (
        len(window) == 4
        and np.isfinite(window).all()
        and window[0] < window[1]
        and window[2] < window[3]
    ):
        raise BayesrvError(f"the window needs left < right and bottom < top, got {list(window)}")
    tree = _opened(result)
    with naming(tree.encoding.get("source", "the result")):
        data = _sweep(tree, sweep)
        options = options_of(data.attrs)
        rows = [[_field(data, name) for name in fields] if fields else [_field(data, None)]]
        rows = rows if fields else usual_rows(data, options, along_ray=ray is not None)
        names = [name for row in rows for name in row]
        if ray is not None or len(rows) == 1:
            columns = 1 if ray is not None else min(len(names), 4 if len(names) > 6 else 3)
            columns = 2 if columns == 3 and len(names) == 4 else columns
            rows = [names[start : start + columns] for start in range(0, len(names), columns)]
        columns = max(map(len, rows))
        places = [columns * i + j + 1 for i, row in enumerate(rows) for j in range(len(row))]
        figure = new_figure() if figure is None else figure
        width, height = (4.6, 3.8) if ray is None else (9.0, 2.2)
        figure.set_size_inches(width * columns, height * len(rows) + 0.4)
        if ray is not None:
            reach = views.gate_edges(data)[[0, -1]] / 1e3 if window is None else window[:2]
            for place, name in zip(places, names, strict=True):
                ax = figure.add_subplot(len(rows), columns, place)
                profile(data, name, ray=ray, ax=ax).set_xlim(*reach)
        else:
            view = views.view_for(data)(data)
            window = (
                _echo_window(data, names if fields else rows[0], view) if window is None else window
            )
            # Folded and unfolded velocities are drawn to be compared, so they share a scale.
            kinds = quantities_of(data, options)
            speeds = [name for name in names if kinds[name] in _VELOCITIES[1:]]
            speeds = [
                x for x in speeds if speed_factor(text(data[x].attrs.get("units", ""))) in (1, None)
            ]
            shared = colours("VRADH", np.array([_for_scale(data, name) for name in speeds]), {})
            del shared["cmap"]
            for place, name in zip(places, names, strict=True):
                ax = figure.add_subplot(len(rows), columns, place)
                _draw(ax, data, name, view, window, shared if name in speeds else {})
    figure.suptitle(_title(tree, data, ray), parse_math=False)
    return figure


def _opened(source: Source) -> xr.DataTree | xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    return open_result(open_sweeps(source) if is_file(source) else source)


def _sweep(source: xr.DataTree | xr.Dataset, number: int | None) -> xr.Dataset:
    """One sweep, with its angles relative to the earth and the attributes of its volume."""
    volume = xr.DataTree() if isinstance(source, xr.Dataset) else source
    sweeps = [source] if isinstance(source, xr.Dataset) else sweeps_of(source)
    if number is None:
        sweeps = joined_beams(sweeps) if len(sweeps) > 1 else sweeps
        phased = "PHIDP_FIT" in sweeps[0] and options_of(source.attrs).get("command") != "dealias"
        wanted = ("PHIDP_FIT",) if phased else _VELOCITIES
        number = next((i for i, sweep in enumerate(sweeps) if _filled(sweep, wanted)), 0)
    if not 0 <= number < len(sweeps):
        raise BayesrvError(f"there is no sweep {number}: they run from 0 to {len(sweeps) - 1}")
    data = conform(sweeps[number], number).assign_attrs(source.attrs)
    # xradar states the mounting at the root.
    data = data.assign(
        {x: volume.variables[x] for x in MOUNTING if x in volume.variables and x not in data}
    )
    if (motion := motion_of(data, volume)) is None:
        return data
    ray = data["azimuth"].dims
    return data.assign_coords(azimuth=(ray, motion.azimuth), elevation=(ray, motion.elevation))


def _filled(data: xr.Dataset, kinds: Sequence[str]) -> bool:
    names = (name for name, kind in quantities_of(data, {}).items() if kind in kinds)
    return any(data[name].notnull().any() for name in names)


def _field(data: xr.Dataset, name: str | None) -> str:
    known = quantities_of(data, options_of(data.attrs))
    usual = ("VRADDH", *(own for own, kind in known.items() if kind == "VRADH"), *known)
    for wanted in usual if name is None else (name, name.upper()):
        if wanted in known:
            return wanted
    raise BayesrvError(
        f"there is no field {name or 'to draw'}; there are {', '.join(known) or 'none'}"
    )


def _for_scale(data: xr.Dataset, name: str) -> np.ndarray:
    """The values that set a colour scale. Noise does not set that of an unfolded velocity."""
    values = data[name].values
    if not name.startswith("VRADDH") or "VRADDH_ECHO_PROB" not in data:
        return values
    of_air = np.where(data["VRADDH_ECHO_PROB"].values > 0.5, values, np.nan)
    return of_air if np.isfinite(of_air).any() else values


def _echo_window(data: xr.Dataset, names: Sequence[str], view: views.View) -> Sequence[float]:
    """Flags and counts have a value where there is no echo too, so they count only if alone."""
    measured = [
        x for x in names if data[x].dtype.kind == "f" and not x.endswith(("_COUNT", "_PROB"))
    ]
    return view.limits(data[name].values for name in measured or names)


def _title(tree: xr.DataTree | xr.Dataset, data: xr.Dataset, ray: int | None) -> str:
    start = data["time"].values[0].astype("datetime64[s]")
    if ray is None:
        held = "azimuth" if "elevation" in data.dims else "elevation"
        angles = {held: float(data["sweep_fixed_angle"])}
        if views.turns_about_track(data):
            angles = {"tilt": float(data["tilt"].median())} if "tilt" in data else {}
    else:
        angles = {name: float(data[name].values[ray]) for name in ("azimuth", "elevation")}
    parts = [
        " ".join(text(tree.attrs.get("instrument_name", "")).split())[:60],
        f"{start} UTC".replace("T", " ", 1) if start > np.datetime64("1971") else "",
        *(f"{name} {angle:.1f}\N{DEGREE SIGN}" for name, angle in angles.items()),
    ]
    return ", ".join(part for part in parts if part)


def _draw(
    ax: Axes,
    data: xr.Dataset,
    name: str,
    view: views.View,
    window: Sequence[float] | None,
    style: dict[str, Any],
) -> Axes:
    field, kind = data[name], quantities_of(data, options_of(data.attrs))[name]
    values = view.arrange(field.values)
    chosen = colours(kind, _for_scale(data, name), style, text(field.attrs.get("units", "")))
    if kind in _VELOCITIES and is_toward(field.attrs) and "cmap" not in style:
        chosen["cmap"] += "_r"  # Red is away from the radar in every panel.
    chosen.setdefault("rasterized", True)
    # Painting the empty gates beyond the last echo would take most of the time.
    end = 1 + np.flatnonzero(np.isfinite(values).any(axis=0)).max(initial=0)
    mesh = ax.pcolormesh(view.x[:, : end + 1], view.y[:, : end + 1], values[:, :end], **chosen)
    left, right, bottom, top = _echo_window(data, [name], view) if window is None else window
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1], xlim=(left, right), ylim=(bottom, top))
    if view.to_scale:
        ax.set_aspect("equal")
    clipped = (values < mesh.norm.vmin).any() + 2 * (values > mesh.norm.vmax).any()
    # Zero velocity is nearly white, and must not look like a blank gate.
    ax.set_facecolor("0.8")
    title = textwrap.fill(text(field.attrs.get("long_name", "")) or name, 44, max_lines=2)
    ax.set_title(title, size="medium", parse_math=False)
    bar = ax.figure.colorbar(
        mesh, ax=ax, pad=0.02, extend=("neither", "min", "max", "both")[clipped]
    )
    bar.set_label(_label(field), parse_math=False)
    if name.endswith("_PROB") and "norm" not in style:
        _probability_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return ax


def _probability_ticks(axis: Axis, low: float, high: float) -> None:
    ticks = [tick for tick in PROBABILITY_TICKS if low <= tick <= high]
    axis.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])


def _label(field: xr.DataArray) -> str:
    units = _SPEED.sub("m/s", str(field.attrs.get("units", "")))
    return f"{field.name} ({units})" if units not in ("", "1") else str(field.name)
