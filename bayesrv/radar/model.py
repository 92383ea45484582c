"""Model files: one radar set-up in TOML, with its schedule, priors and screening limits."""

from __future__ import annotations

import codecs
import difflib
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.limits import MAX_GATES, MAX_MODEL_BYTES, MAX_PULSES
from bayesrv.radar.echo import SPEED_OF_LIGHT
from bayesrv.radar.schedule import Schedule

FORMAT = 1
SCREENED = (
    *("SNRH", "DBZH", "VRADH", "WRADH", "ZDR", "PHIDP", "RHOHV"),
    *("KDP", "PHIDP_FIT", "PIA", "DBZHC", "ZDRC"),
)
"""The fields whose SD a model file can limit."""
ARRAY_ROLES = (
    *("iq", "i", "q", "pulse_time", "intervals", "prf", "frequency", "wavelength", "tx_phase"),
    *("range", "first_gate", "gate_spacing", "azimuth", "elevation", "noise_power", "dbz0"),
    *("iq_v", "i_v", "q_v", "noise_power_v", "zdr_offset", "phidp_offset", "full_scale"),
)
"""What the variables of an array file can stand for."""
POLARISATIONS = ("single", "simultaneous", "alternating")


@dataclass(frozen=True, eq=False)
class Model:
    """A radar set-up. Whatever its file leaves out is None. Units are SI unless stated.

    Attributes:
        name: the built-in name, or the stem of the file.
        text: the TOML source, which results record.
        schedule: the pulses of one ray.
        phase_code: "none", "random" or "sz".
        frequency: the carrier, if the model names exactly one.
        beamwidth, rotation_rate: degrees, and degrees per second.
        phase_noise: of the transmitter, in radians RMS.
        phase_memory: the longest pause, in seconds, through which the radar keeps its phase.
        dbz0: dBZ at 1 km for an SNR of 0 dB.
        noise_power: in units of ``I^2 + Q^2``.
        first_gate, gate_spacing, n_gates: the gates sampled after each pulse.
        max_range, max_velocity, max_width: the support of the priors.
        shape: of the spectrum, "free" or "gaussian".
        clutter, clutter_width: whether to model ground clutter, and its spectrum width.
        spatial: whether neighbouring gates help to choose the alias.
        min_prob, max_sd: the limits of `screen`; `max_sd` is by field, in the field's units.
        axes, variables: the axis order and the variable names of an array file.
        polarisation: how H and V are sent: "single", "simultaneous" or "alternating".
        noise_power_v: of the V channel, like `noise_power`.
        zdr_offset, phidp_offset: of the system, in dB and degrees, to be subtracted.
        usual_velocity, typical_width, clutter_skirt: of the priors, in m/s.
        echo_probability, floor_probability, clutter_probability: that a gate has each.
        gas_attenuation: whether to correct the reflectivity for a standard atmosphere's gases, or
            their two-way loss in dB a km.
        alpha, alpha_sd, beta, beta_sd: the priors of `kdp` for the attenuation and the
            differential attenuation in rain, in dB for each degree of phase.
        freezing_level: the height of 0 C above sea level.
    """

    name: str
    text: str = field(repr=False)
    schedule: Schedule | None = None
    phase_code: str | None = None
    frequency: float | None = None
    beamwidth: float | None = None
    rotation_rate: float | None = None
    phase_noise: float | None = None
    phase_memory: float | None = None
    dbz0: float | None = None
    noise_power: float | None = None
    first_gate: float | None = None
    gate_spacing: float | None = None
    n_gates: int | None = None
    max_range: float | None = None
    max_velocity: float | None = None
    max_width: float | None = None
    shape: str | None = None
    clutter: bool | None = None
    clutter_width: float | None = None
    spatial: bool | None = None
    min_prob: float | None = None
    max_sd: dict[str, float] | None = None
    axes: str | None = None
    variables: dict[str, str] | None = None
    polarisation: str | None = None
    noise_power_v: float | None = None
    zdr_offset: float | None = None
    phidp_offset: float | None = None
    usual_velocity: float | None = None
    typical_width: float | None = None
    clutter_skirt: float | None = None
    echo_probability: float | None = None
    floor_probability: float | None = None
    clutter_probability: float | None = None
    gas_attenuation: bool | float | None = None
    alpha: float | None = None
    alpha_sd: float | None = None
    beta: float | None = None
    beta_sd: float | None = None
    freezing_level: float | None = None


ModelLike = Model | str | os.PathLike[str]


def load_model(name_or_path: ModelLike) -> Model:
    """Load a built-in model by name, such as ``"tdwr4"``, or a TOML file by path."""
    if isinstance(name_or_path, Model):
        return name_or_path
    built_in = built_in_models()
    path = Path(name_or_path)
    if isinstance(name_or_path, str) and name_or_path.lower() in built_in:
        path = built_in[name_or_path.lower()]
    if not path.is_file():
        raise BayesrvError(f"{path}: no such model file; built in are {', '.join(built_in)}")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_MODEL_BYTES + 1)
        if len(raw) > MAX_MODEL_BYTES:
            raise BayesrvError(f"not a model file: longer than {MAX_MODEL_BYTES:,} bytes")
        return parse_model(_decode(raw), path.stem)
    except (BayesrvError, OSError) as error:
        raise BayesrvError(f"{path}: {error}") from None


def built_in_models() -> dict[str, Path]:
    """The model files that come with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "model_files"
    if not folder.is_dir():
        folder = package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def parse_model(text: str, name: str) -> Model:
    """The model that the TOML `text` describes."""
    # TOML spells its booleans in lower case only; people do not.
    source = re.sub(r"(?im)(=\s*)(true|false)(?=\s*(#|$))", lambda m: m[0].lower(), text)
    try:
        document = _lower_keys(tomllib.loads(source))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BayesrvError(f"not valid TOML: {error}") from None
    if not document:
        raise BayesrvError("the model is empty")
    version = document.pop("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        raise BayesrvError(f"model format {version!r}, but this release reads format {FORMAT}")
    values = _read_sections(document)
    variables = {role: values.pop(f"array_{role}", None) for role in ARRAY_ROLES}
    values["variables"] = {role: spec for role, spec in variables.items() if spec} or None
    carriers = _carriers(values.pop("wavelengths", None), values.pop("frequencies", None))
    if carriers is not None and carriers.size == 1:
        values["frequency"] = float(carriers[0])
    if (slope := values.pop("gas_db_per_km", None)) is not None:
        values["gas_attenuation"] = values.get("gas_attenuation", True) and slope
    timing = {key: values.pop(key) for key in _TIMING if key in values}
    if "phases" in timing and values.get("phase_code", "none") != "none":
        raise BayesrvError("[schedule] takes phases_deg or phase_code, not both")
    if timing:
        values["schedule"] = _schedule(carriers, **timing)
    return Model(name, text, **values)


def _decode(raw: bytes) -> str:
    """Text from bytes, as editors on any system save it."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", errors="replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            # Keys and numbers are ASCII, so a wrong code page can only garble a comment.
            text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise BayesrvError("not a model file: it is not text; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("polarization", "polarisation")
        if name in lowered:
            raise BayesrvError(f"{key!r} is given twice")
        lowered[name] = _lower_keys(value) if isinstance(value, dict) else value
    return lowered


class _Expected(Exception):
    """A value of the wrong kind; the argument says what would do."""


_Reader = Callable[[Any], Any]


def _number(scale: float = 1.0, *, low: float = -math.inf, high: float = math.inf) -> _Reader:
    def read(value: Any) -> float:
        if type(value) not in (int, float) or not abs(value) < 1e300:
            raise _Expected("a number")
        if not low <= value <= high:
            raise _Expected(f"from {low:g} to {high:g}" if high < math.inf else f"{low:g} or more")
        return value * scale

    return read


def _positive(scale: float = 1.0) -> _Reader:
    def read(value: Any) -> float:
        if (number := _number(scale)(value)) <= 0:
            raise _Expected("positive")
        return number

    return read


def _count(most: int) -> _Reader:
    def read(value: Any) -> int:
        if _number()(value) != int(value) or not 1 <= value <= most:
            raise _Expected(f"a whole number from 1 to {most}")
        return int(value)

    return read


def _several(reader: _Reader) -> _Reader:
    def read(value: Any) -> np.ndarray:
        items = value if isinstance(value, list) else [value]
        if not 1 <= len(items) <= MAX_PULSES:
            raise _Expected(f"a list of 1 to {MAX_PULSES} values")
        return np.array([reader(item) for item in items])

    return read


def _choice(*words: str) -> _Reader:
    def read(value: Any) -> str:
        if (word := _text(value).lower()) not in words:
            raise _Expected(" or ".join(f'"{word}"' for word in words))
        return word

    return read


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _Expected("true or false")
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise _Expected("text in quotes")
    return value.strip()


def _axes(value: Any) -> str:
    return ",".join(map(_text, value)) if isinstance(value, list) else _text(value)


def _limits(value: Any) -> dict[str, float]:
    fields = SCREENED
    if not isinstance(value, dict) or not {key.upper() for key in value} <= set(fields):
        raise _Expected(f"a table of limits for {', '.join(fields)}")
    return {key.upper(): _positive()(limit) for key, limit in value.items()}


_DEGREE = math.pi / 180
# section -> key in the file -> (name here, reader)
_KEYS: dict[str, dict[str, tuple[str, _Reader]]] = {
    "radar": {
        "wavelength_cm": ("wavelengths", _several(_positive(1e-2))),
        "frequency_mhz": ("frequencies", _several(_positive(1e6))),
        "beamwidth_deg": ("beamwidth", _positive()),
        "rotation_deg_per_s": ("rotation_rate", _number(low=0)),
        "phase_noise_deg": ("phase_noise", _number(_DEGREE, low=0)),
        "phase_memory_us": ("phase_memory", _positive(1e-6)),
        "dbz0": ("dbz0", _number()),
        "gas_attenuation": ("gas_attenuation", _flag),
        "gas_attenuation_db_per_km": ("gas_db_per_km", _number(low=0, high=100)),
        "noise_power": ("noise_power", _positive()),
        "polarisation": ("polarisation", _choice(*POLARISATIONS)),
        "noise_power_v": ("noise_power_v", _positive()),
        "zdr_offset_db": ("zdr_offset", _number(low=-100, high=100)),
        "phidp_offset_deg": ("phidp_offset", _number(low=-360, high=360)),
    },
    "schedule": {
        "intervals_us": ("intervals", _several(_number(1e-6, low=0))),
        "block": ("block", _several(_count(MAX_PULSES))),
        "pulses": ("pulses", _count(MAX_PULSES)),
        "times_us": ("times", _several(_number(1e-6))),
        "duration_us": ("duration", _positive(1e-6)),
        "carrier": ("carrier", _several(_count(MAX_PULSES))),
        "phases_deg": ("phases", _several(_number(_DEGREE))),
        "phase_code": ("phase_code", _choice("none", "random", "sz")),
    },
    "gates": {
        "first_m": ("first_gate", _number(low=0)),
        "spacing_m": ("gate_spacing", _positive()),
        "count": ("n_gates", _count(MAX_GATES)),
    },
    "priors": {
        "max_range_km": ("max_range", _positive(1e3)),
        "max_velocity": ("max_velocity", _positive()),
        "max_width": ("max_width", _positive()),
        "shape": ("shape", _choice("free", "gaussian")),
        "clutter": ("clutter", _flag),
        "clutter_width": ("clutter_width", _positive()),
        "spatial": ("spatial", _flag),
        "usual_velocity": ("usual_velocity", _positive()),
        "typical_width": ("typical_width", _positive()),
        "clutter_skirt": ("clutter_skirt", _positive()),
        "echo_probability": ("echo_probability", _number(low=0.001, high=0.999)),
        "floor_probability": ("floor_probability", _number(low=1e-9, high=0.999)),
        "clutter_probability": ("clutter_probability", _number(low=0.001, high=0.999)),
    },
    "attenuation": {
        "alpha_db_per_deg": ("alpha", _number(low=0, high=10)),
        "alpha_sd_db_per_deg": ("alpha_sd", _number(low=0, high=10)),
        "beta_db_per_deg": ("beta", _number(low=0, high=10)),
        "beta_sd_db_per_deg": ("beta_sd", _number(low=0, high=10)),
        "freezing_level_m": ("freezing_level", _number(low=-1e3, high=1e4)),
    },
    "screen": {"min_prob": ("min_prob", _number(low=0, high=1)), "max_sd": ("max_sd", _limits)},
    "arrays": {"axes": ("axes", _axes)} | {role: (f"array_{role}", _text) for role in ARRAY_ROLES},
}
_TIMING = ("intervals", "block", "pulses", "times", "duration", "carrier", "phases")


def _read_sections(document: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for section, table in document.items():
        if section not in _KEYS or not isinstance(table, dict):
            kind = "section" if isinstance(table, dict) else "key"
            raise BayesrvError(f"unknown {kind} {section!r}; {_hint(section, _KEYS)}")
        for key, value in table.items():
            if key not in _KEYS[section]:
                hint = _hint(key, _KEYS[section])
                raise BayesrvError(f"unknown key {key!r} in [{section}]; {hint}")
            name, read = _KEYS[section][key]
            try:
                values[name] = read(value)
            except _Expected as wanted:
                got = f"{value!r:.60}"
                raise BayesrvError(f"{key} in [{section}] must be {wanted}, got {got}") from None
    return values


def _hint(key: str, known: Iterable[str]) -> str:
    if homes := [section for section in _KEYS if key in _KEYS[section]]:
        return f"it belongs in [{homes[0]}]"
    if close := difflib.get_close_matches(key, list(known), n=1):
        return f"did you mean {close[0]!r}?"
    return f"known are {', '.join(known)}"


def _carriers(wavelengths: np.ndarray | None, frequencies: np.ndarray | None) -> np.ndarray | None:
    if wavelengths is None:
        return frequencies
    if frequencies is not None:
        raise BayesrvError("[radar] takes wavelength_cm or frequency_mhz, not both")
    return SPEED_OF_LIGHT / wavelengths


def _schedule(
    carriers: np.ndarray | None,
    *,
    intervals: np.ndarray | None = None,
    block: np.ndarray | None = None,
    pulses: int | None = None,
    times: np.ndarray | None = None,
    duration: float | None = None,
    carrier: np.ndarray | None = None,
    phases: np.ndarray | None = None,
) -> Schedule:
    if carriers is None:
        raise BayesrvError("a schedule needs wavelength_cm or frequency_mhz in [radar]")
    if times is None:
        if intervals is None:
            raise BayesrvError("[schedule] needs intervals_us or times_us")
        if duration is not None:
            raise BayesrvError("duration_us goes with times_us, not with intervals_us")
        edges = np.concatenate([[0.0], np.cumsum(_steps(intervals, block, pulses))])
        times, duration = edges[:-1], edges[-1]
    elif intervals is not None or block is not None or pulses is not None:
        raise BayesrvError("times_us lists every pulse: leave out intervals_us, block and pulses")
    if carrier is not None:
        if carrier.max() > carriers.size:
            raise BayesrvError(f"carrier {carrier.max()} is used, but [radar] has {carriers.size}")
        carriers = carriers[carrier - 1]
    phases = np.zeros(1) if phases is None else phases
    return Schedule(times, np.resize(carriers, times.size), np.resize(phases, times.size), duration)


def _steps(intervals: np.ndarray, block: np.ndarray | None, pulses: int | None) -> np.ndarray:
    """The interval after each pulse of a ray."""
    if block is None:
        if pulses is None:
            raise BayesrvError("[schedule] needs pulses (per ray) or block (pulses per interval)")
        return np.resize(intervals, pulses)
    if block.size not in (1, intervals.size):
        raise BayesrvError(f"block must be one count or {intervals.size}, got {block.size}")
    if np.broadcast_to(block, intervals.shape).sum() > MAX_PULSES:
        raise BayesrvError(f"the blocks hold more than {MAX_PULSES} pulses")
    steps = np.repeat(intervals, block)
    return np.resize(steps, pulses or steps.size)
