"""KDP and attenuation for the sweeps of a volume, each with its error."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.constants import speed_of_light
from tqdm import tqdm

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.fields import field_attrs
from bayesrv.io.freezing_level import read_freezing_level
from bayesrv.io.results import result_from
from bayesrv.io.sweeps.opening import File
from bayesrv.io.sweeps.pulsing import wavelength_of
from bayesrv.io.sweeps.volume import (
    field_names,
    ray_dimension,
    site_of,
    sweeps_of,
    sweeps_with_carrier,
)
from bayesrv.phase.attenuation import Coefficients, MeltingLevel, coefficients_at
from bayesrv.phase.sweep import Retrieval, Scan, phase_trend, retrieve
from bayesrv.phase.system import Trend, period_of
from bayesrv.pipeline.phase.inputs import SYSTEM_PHASE, field_name, scan_of, without_our_names
from bayesrv.pipeline.phase.joining import as_joined_volume
from bayesrv.pipeline.unfolding.sources import describe_source
from bayesrv.radar.model import Model, ModelLike, load_model, parse_model

_NEXRAD_WAVELENGTH = 0.107
"""Level II files state none, but every WSR-88D is within 7% of this."""
_OWN_OPTIONS = '{"command": "kdp"'
_SYSTEM_PHASE_ATTRS = {"long_name": "differential phase of the radar itself", "units": "degrees"}


def kdp(
    source: File | Sequence[File] | xr.DataTree | xr.Dataset | Any,
    *,
    freezing_level: float | None = None,
    sounding: PathLike | Any | None = None,
    model: ModelLike | None = None,
    field: str | None = None,
    wavelength: float | None = None,
    phase_period: float | None = None,
    phase_sign: int | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Find KDP from the differential phase, and correct Z and ZDR for attenuation.

    The system phase, the wrapping, the noise and the smoothness all come from the data.

    Parameters
    ----------
    source
        Whatever `dealias` takes. Files in a list that hold different fields of the same sweeps
        are joined.
    freezing_level
        The height of 0 C in metres above sea level. Phase that is gained in ice adds no
        attenuation. By default the level is unknown, about 4,000 m give or take 1,500.
    sounding
        Heights and temperatures that give the freezing level: a text or NetCDF file, a DataFrame
        or a Dataset, read by its headings and units; or rows of altitude (m) and temperature (C).
    model
        A model whose ``[attenuation]`` section sets the coefficients. By default it is the one that
        a result of `invert` records.
    field
        The field of the differential phase. By default it is found by its name or standard name.
    wavelength
        In metres. It overrides the header.
    phase_period
        The degrees at which the phase wraps, 180 or 360. By default the data show it.
    phase_sign
        1 if the phase rises with range in rain, and -1 if it falls. By default the data show it,
        and one that falls is turned round with a `BayesrvWarning`.
    progress
        Show a progress bar.

    Returns
    -------
    The input's sweeps and fields, with ``KDP`` (degrees a km, one way), ``PHIDP_FIT`` (the
    propagation phase), ``PIA`` (dB, two ways), ``DBZHC`` and ``ZDRC``, each with ``_SD``; and the
    ``system_phase`` of each ray. A field of the input's own with such a name gets ``_INPUT``.

    Raises
    ------
    BayesrvError
        If the source cannot be read, or has no differential phase or no wavelength.
    """
    _check(freezing_level, sounding, wavelength, phase_period, phase_sign)
    volume, name = as_joined_volume(source), describe_source(source)
    altitude = site_of(volume)[2]
    setup = _model_of(volume, model)
    if sounding is not None:
        freezing_level = read_freezing_level(sounding, altitude or 0.0)
    elif freezing_level is None:
        freezing_level = setup.freezing_level

    sweeps = [without_our_names(sweep) for sweep in sweeps_of(volume)]
    notes: list[str] = []
    try:
        groups = _groups(volume, sweeps, field, wavelength, setup)
    except BayesrvError as error:
        raise BayesrvError(f"{name}: {error}") from error
    scans = [
        scan_of([sweeps[i] for i in numbers], field, length, altitude or 0.0)
        for numbers, length in groups
    ]
    period = phase_period or period_of(np.concatenate([scan.phase.ravel() for scan in scans]))
    sign = _sign(scans, period, freezing_level, phase_sign, notes)

    found: dict[int, Retrieval] = {}
    coefficients = [_coefficients(scan.wavelength, setup, notes) for scan in scans]
    rays = sum(len(scan.phase) for scan in scans)
    with tqdm(total=rays, desc="kdp", unit="ray", disable=not progress, leave=False) as bar:
        for (numbers, _), scan, priors in zip(groups, scans, coefficients, strict=True):
            scan = scan._replace(phase=sign * scan.phase)
            result = retrieve(scan, period, freezing_level, priors, bar.update)
            notes += _remarks(scan, result)
            found |= _by_sweep(result, numbers, sweeps)
    if not any(np.isfinite(result.fields["KDP"]).any() for result in found.values()):
        notes.append("no gate has the steady phase of weather, so KDP is empty")
    for note in dict.fromkeys(notes):
        warnings.warn(f"{name}: {note}", BayesrvWarning, stacklevel=2)

    record = {
        "field": field_name(sweeps[groups[0][0][0]], "PHIDP", field),
        "wavelength": scans[0].wavelength,
        "phase_period": float(period),
        "phase_sign": int(sign),
        "freezing_level": None if freezing_level is None else float(freezing_level),
        **(coefficients[0]._asdict() if coefficients[0] else {}),
    }
    # What an earlier command recorded of itself stays.
    attrs: dict[Any, Any] = {"bayesrv_model": "", **volume.attrs, "bayesrv_kdp": json.dumps(record)}
    if str(attrs.get("bayesrv_options", _OWN_OPTIONS)).startswith(_OWN_OPTIONS):
        attrs["bayesrv_options"] = json.dumps({"command": "kdp", **record})
    if model is not None and not attrs["bayesrv_model"]:
        attrs["bayesrv_model"] = setup.text
    return result_from(volume, _with_results(sweeps, found, sign, period), attrs)


def _check(
    freezing_level: float | None,
    sounding: Any,
    wavelength: float | None,
    period: float | None,
    sign: int | None,
) -> None:
    if freezing_level is not None and sounding is not None:
        raise BayesrvError("give a freezing level or a sounding, not both")
    if freezing_level is not None and (0 < freezing_level < 10 or not abs(freezing_level) <= 1e5):
        raise BayesrvError(f"the freezing level must be a height in metres, not {freezing_level}")
    if wavelength is not None and not 0.001 <= wavelength <= 0.3:
        raise BayesrvError(f"the wavelength must be in metres, 0.001 to 0.3, not {wavelength}")
    if period not in (None, 180, 360):
        raise BayesrvError(f"the phase's period must be 180 or 360 degrees, not {period}")
    if sign not in (None, 1, -1):
        raise BayesrvError(f"the phase's sign must be 1 or -1, not {sign}")


def _model_of(volume: xr.DataTree, model: ModelLike | None) -> Model:
    if model is not None:
        return load_model(model)
    recorded = str(volume.attrs.get("bayesrv_model", ""))
    return parse_model(recorded, "recorded") if recorded.strip() else Model("none", "")


def _groups(
    volume: xr.DataTree,
    sweeps: Sequence[xr.Dataset],
    field: str | None,
    wavelength: float | None,
    setup: Model,
) -> list[tuple[list[int], float]]:
    """The numbers of the sweeps with a phase that share their gates, and their wavelength."""
    numbers = [i for i, sweep in enumerate(sweeps) if field_name(sweep, "PHIDP", field)]
    if not numbers:
        held = ", ".join(dict.fromkeys(key for sweep in sweeps for key in field_names(sweep)))
        missing = f"no values in a field {field}" if field else "no differential phase"
        raise BayesrvError(
            f"has {missing} (it has {held or 'no fields'}); name one with --field, or join the "
            "file that holds it with --volume"
        )
    stated = [wavelength_of(sweep) for sweep in sweeps_with_carrier(volume)]
    usual = next(filter(None, stated), speed_of_light / setup.frequency if setup.frequency else 0)
    if not usual and "NEXRAD" in str(volume.attrs.get("source_format")):
        usual = _NEXRAD_WAVELENGTH
    groups = defaultdict(list)
    for number in numbers:
        ranges, length = sweeps[number]["range"].values, wavelength or stated[number] or usual
        if not 0.001 <= length <= 0.3:
            lack = f"a wavelength of {length:.3g} m" if length else "no wavelength"
            raise BayesrvError(f"states {lack}; pass --wavelength in metres, such as 0.053")
        if ranges.size < 2 or not np.all(np.diff(ranges) >= 1):
            raise BayesrvError(
                f"sweep {number} needs two or more gates, at rising ranges in metres"
            )
        groups[ranges.tobytes(), length].append(number)
    return [(members, float(length)) for (_, length), members in groups.items()]


def _sign(
    scans: Sequence[Scan],
    period: float,
    freezing_level: float | None,
    given: int | None,
    notes: list[str],
) -> int:
    melting = MeltingLevel.under(freezing_level)
    trend = Trend(*np.sum([phase_trend(scan, period, melting) for scan in scans], axis=0))
    if given is not None and trend._replace(seen=given * trend.seen).falls:
        way = "falls" if given > 0 else "rises"
        notes.append(f"the phase {way} with range in rain, but --phase-sign {given} is used")
    elif given is None and trend.falls:
        notes.append(
            "the phase falls with range in rain, so its sign was turned; --phase-sign -1 says so, "
            "and --phase-sign 1 overrides it"
        )
        return -1
    return given or 1


def _coefficients(wavelength: float, setup: Model, notes: list[str]) -> Coefficients | None:
    """The model's coefficients over the band's. An SD that is not given keeps its share."""
    band = coefficients_at(wavelength)
    if band is None and (setup.alpha is None or setup.beta is None):
        notes.append(
            f"there are no attenuation coefficients for {100 * wavelength:.2g} cm, so only KDP is "
            "given; set alpha_db_per_deg and beta_db_per_deg in a file for --model"
        )
        return None
    band = band or Coefficients(1.0, 0.3, 1.0, 0.3)
    alpha = band.alpha if setup.alpha is None else setup.alpha
    beta = band.beta if setup.beta is None else setup.beta
    return Coefficients(
        alpha,
        band.alpha_sd * (alpha / band.alpha) if setup.alpha_sd is None else setup.alpha_sd,
        beta,
        band.beta_sd * (beta / band.beta) if setup.beta_sd is None else setup.beta_sd,
    )


def _remarks(scan: Scan, result: Retrieval) -> list[str]:
    notes = []
    if np.isnan(scan.dbz).all():
        notes.append(
            "has no reflectivity beside the phase, so KDP is less sharp and there is no DBZHC; "
            "join the file that holds it with --volume"
        )
    if np.ptp(result.drift) > 1:
        reach = scan.ranges[np.flatnonzero(np.abs(result.drift) > 1e-6)[-1]]
        notes.append(
            f"the phase of all rays moves by {np.ptp(result.drift):.0f} degrees in the first "
            f"{reach / 1e3:.0f} km, which is taken as the radar's own and not as rain"
        )
    return notes


def _by_sweep(
    result: Retrieval, numbers: Sequence[int], sweeps: Sequence[xr.Dataset]
) -> dict[int, Retrieval]:
    edges = np.cumsum([0, *(sweeps[number]["time"].size for number in numbers)])
    return {
        number: result._replace(
            fields={name: values[start:stop] for name, values in result.fields.items()},
            system_phase=result.system_phase[start:stop],
        )
        for number, start, stop in zip(numbers, edges, edges[1:], strict=False)
    }


def _with_results(
    sweeps: Sequence[xr.Dataset], found: dict[int, Retrieval], sign: int, period: float
) -> list[xr.Dataset]:
    """All sweeps get the same fields, which are empty in one without a phase."""
    names = dict.fromkeys(
        name
        for result in found.values()
        for name, values in result.fields.items()
        if not name.startswith(("DBZHC", "ZDRC")) or np.isfinite(values).any()
    )
    completed = []
    for number, sweep in enumerate(sweeps):
        ray, blank = ray_dimension(sweep), np.full(sweep["time"].size, np.nan, np.float32)
        fields, start, _ = found.get(number, Retrieval({}, blank, blank))
        empty = np.repeat(blank[:, None], sweep["range"].size, axis=1)
        added: dict[str, Any] = {
            name: (
                (ray, "range"),
                fields[name] if name in fields else empty.copy(),
                field_attrs(name),
            )
            for name in names
        }
        start = (sign * start + period / 2) % period - period / 2
        completed.append(sweep.assign(added | {SYSTEM_PHASE: (ray, start, _SYSTEM_PHASE_ATTRS)}))
    return completed
