"""Unfolding the velocities in radar sweeps, with a probability for each gate."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from tqdm import tqdm

from bayesrv.aliases.spatial.model import unfold
from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.results import result_from
from bayesrv.io.sweeps.opening import File
from bayesrv.io.sweeps.volume import field_names, sweeps_of
from bayesrv.io.wind import read_wind
from bayesrv.pipeline.unfolding.measured import is_from_invert, measured_of, with_measured
from bayesrv.pipeline.unfolding.notes import Notes
from bayesrv.pipeline.unfolding.outcome import FIELDS, GROUND_FIELDS, fields_of, with_outcome
from bayesrv.pipeline.unfolding.parts import parts_of
from bayesrv.pipeline.unfolding.scans import epochs_of, scans_of
from bayesrv.pipeline.unfolding.sources import as_volume, describe_source
from bayesrv.pipeline.unfolding.velocity import velocity_name


def dealias(
    source: File | Sequence[File] | xr.DataTree | xr.Dataset | Any,
    *,
    nyquist: float | None = None,
    field: str | None = None,
    wind: PathLike | ArrayLike | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Unfold radial velocities and correct multi-PRF outliers, over a whole volume at once.

    A velocity moves only by a whole alias; nothing is smoothed and no gate is removed. The field's
    unit, sign convention and packing are honoured. The header's Nyquist velocity and PRFs are
    checked against the data; what is used in their place is named in a `BayesrvWarning`.

    Parameters
    ----------
    source
        A sweep file (ODIM, CfRadial 1 or 2, IRIS, NEXRAD Level II, GAMIC, Rainbow, UF or a cloud
        radar's NetCDF, compressed or not), a list of files that make one volume, a Py-ART
        ``Radar``, a DataTree from xradar or `invert`, or a Dataset of one sweep or of several.
    nyquist
        The velocity at which the data fold, in m/s; the extended one for several PRFs.
        It overrides the header.
    field
        The field to unfold. By default it is found by its name or its standard name.
    wind
        A prior wind profile: a sounding as a text or NetCDF file, a DataFrame or a Dataset, read
        by its headings and units; or rows of altitude above sea level (m), eastward and northward
        wind (m/s).
    progress
        Show a progress bar.

    Returns
    -------
    The input's sweeps and fields, with ``VRADDH`` (m/s, positive away from the radar);
    ``VRADDH_PROB``, the posterior probability of its alias; ``VRADDH_SD``, the error of the
    measurement within that alias; and ``VRADDH_ECHO_PROB``, the probability that it is the air's
    velocity and not that of noise, clutter or an outlier. From a moving platform there is also
    ``VRADDH_GROUND``, the velocity over the ground, with its ``VRADDH_GROUND_SD``.
    ``nyquist_velocity`` is the one that was used. The measured velocity has NaN for no echo, and is
    in m/s if it was stored as a fraction of the Nyquist velocity. A ``VRADDH`` that the input had
    is kept as ``VRADDH_INPUT``.

    Raises
    ------
    BayesrvError
        If the source cannot be read, has no velocity, or leaves its Nyquist velocity open.
    """
    volume, name = as_volume(source), describe_source(source)
    return dealias_volume(volume, name, nyquist, field, wind, progress)


def dealias_volume(
    volume: xr.DataTree,
    name: str,
    nyquist: float | None = None,
    field: str | None = None,
    wind: PathLike | ArrayLike | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """`dealias` for a `volume` that is open already, which messages call `name`."""
    if nyquist is not None and not 0.1 <= nyquist <= 1000:
        raise BayesrvError(f"the Nyquist velocity must be from 0.1 to 1000 m/s, not {nyquist}")
    sweeps, notes = sweeps_of(volume), Notes()
    names = [velocity_name(sweep, field) for sweep in sweeps]
    if not any(names):
        held = ", ".join(dict.fromkeys(key for sweep in sweeps for key in field_names(sweep)))
        missing = f"no field {field}" if field else "no velocity field"
        raise BayesrvError(
            f"{name}: has {missing} (it has {held or 'none'}); name one with --field"
        )

    try:
        measured = {
            number: measured_of(sweep, key, nyquist, is_from_invert(sweep, volume))
            for number, (sweep, key) in enumerate(zip(sweeps, names, strict=True))
            if key and np.isfinite(sweep.variables[key].values).any()
        }
        for number, each in measured.items():
            notes.add(each.field.note, number)
        scans, ground = scans_of(volume, measured, notes)
        parts = parts_of(sweeps, measured, scans, nyquist is not None, notes)
    except BayesrvError as error:
        raise BayesrvError(f"{name}: {error}") from error
    profile = None if wind is None else read_wind(wind, ground)
    notes.warn(name)

    added = FIELDS + GROUND_FIELDS * any(scan.along_beam is not None for scan in scans)
    shapes = [(sweep["time"].size, sweep["range"].size) for sweep in sweeps]
    found = [{key: np.full(shape, np.nan, np.float32) for key in added} for shape in shapes]
    used = [np.full(shape[0], np.nan) for shape in shapes]
    epochs = epochs_of([part.scan for part in parts], sweeps)
    # Rays from a swinging antenna are unfolded apart, so that they have no vote on the others.
    groups = [(epoch, part.scan.in_transition) for epoch, part in zip(epochs, parts, strict=True)]
    with tqdm(total=len(parts), desc="dealias", disable=not progress, leave=False) as bar:
        for group in set(groups):
            chosen = [part for part, own in zip(parts, groups, strict=True) if own == group]
            unfoldings = unfold([part.model for part in chosen], profile)
            for part, unfolding in zip(chosen, unfoldings, strict=True):
                for key, values in fields_of(part, unfolding, sweeps, measured).items():
                    part.scan.scatter(values, [fields[key] for fields in found])
                part.scan.scatter(part.nyquist, used)
                bar.update()

    for number, each in measured.items():
        sweeps[number] = with_measured(sweeps[number], each)
    options: dict[str, Any] = {"command": "dealias", "nyquist": nyquist and float(nyquist)}
    options |= {"field": next(filter(None, names)), "wind": None}
    if profile is not None:
        options["wind"] = (profile + np.array([ground, 0, 0])).tolist()
    attrs = {"bayesrv_model": "", **volume.attrs, "bayesrv_options": json.dumps(options)}
    attrs.pop("bayesrv_screen", None)
    unfolded = [with_outcome(*each) for each in zip(sweeps, found, used, strict=True)]
    return result_from(volume, unfolded, attrs)
