"""I/Q in a researcher's own arrays: which is what, in which unit, with which axis order."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.io.iq import channels
from bayesrv.io.iq.array_files import Stored
from bayesrv.io.iq.contents import (
    AXES,
    OPTIONAL,
    Contents,
    Cube,
    Quantity,
    check_cube,
    nearest_end,
    optional,
)
from bayesrv.io.iq.samples import to_complex
from bayesrv.io.reading import damaged
from bayesrv.io.units import unit_factor
from bayesrv.radar.model import ARRAY_ROLES, POLARISATIONS, Model

_PARTS = "iq"
"""The axis, of length 2, that holds I and Q."""
_SYNONYMS = {"azimuth": "ray", "range": "gate", "sample": "gate"}
_H, _V = ("iq", "i", "q"), ("iq_v", "i_v", "q_v")
_SAMPLES = _H + _V
_POLARISATION = "polarisation"
"""A role that takes a word, and no array."""
# Ways to say one thing. If the user names one, variables that suggest another are passed over.
_RIVALS = (
    (("iq",), ("i", "q")),
    (("iq_v",), ("i_v", "q_v")),
    (("pulse_time",), ("intervals",), ("prf",)),
    (("frequency",), ("wavelength",)),
    (("range",), ("first_gate", "gate_spacing")),
)
_LONE_RANGE = 1000.0
"""Metres to a single gate of unknown range: there a reflectivity needs no range correction."""
_KIND = "an array file"


def read_arrays(
    path: Path,
    lister: Callable[[Path], dict[str, Stored]],
    *,
    model: Model | None = None,
    axes: str | Sequence[str] | None = None,
    variables: Mapping[str, str] | None = None,
) -> Contents:
    """Describe the I/Q among the arrays that `lister` finds in `path`.

    `variables` maps roles to ``NAME[:UNIT]``, where numbers may stand for the name. A role that
    it and the `model` leave out goes to the array of that name, if there is one.
    """
    model = model or Model("none", "")
    named = _overridden(model.variables or {}, variables or {})
    polarisation = named.pop(_POLARISATION, model.polarisation or "simultaneous").strip().lower()
    if polarisation not in POLARISATIONS:
        raise BayesrvError(f"polarisation is {' or '.join(POLARISATIONS)}, got {polarisation!r}")
    with damaged(_KIND):
        arrays = lister(path.absolute())
    specs = _with_defaults(named, arrays)
    parts = _sample_arrays(specs, arrays)
    others = {role: _resolve(role, specs[role], arrays) for role in specs if role not in _SAMPLES}
    lengths = {role: stored for role, (stored, _) in others.items()}
    order = _axis_order(model.axes if axes is None else axes, parts[0].shape, lengths)
    cube = _cube(parts, order)
    cube_v = _v_channel(specs, arrays, parts, order, named=bool(named.keys() & set(_V)))

    shape, sent_h = cube.shape, None
    notes: list[str] = []
    # Samples that already have a gap at every pulse of the other channel are on one axis.
    if polarisation == "alternating" and not channels.leaves_room(cube):
        sent_h = np.arange(2 * shape[1]) % 2 == 0
        cube = channels.on_one_axis(cube, second=False)
        cube_v = channels.on_one_axis(cube_v, second=True) if isinstance(cube_v, Cube) else cube_v
    if shape[2] == 1 and "range" not in named and "range" in others:
        # Several ranges are those of the recording that the one gate was taken from.
        others = {r: o for r, o in others.items() if r != "range" or math.prod(o[0].shape) == 1}

    pulse_first = "ray" in order and order.index("pulse") < order.index("ray")
    quantities = {}
    for role, (stored, unit) in others.items():
        with optional(notes, when=role in OPTIONAL):
            quantities[role] = Quantity(_values(role, stored, cube.shape, pulse_first), unit)
    if sent_h is not None:
        quantities = {role: _for_both(role, given, shape) for role, given in quantities.items()}
    for role in ("intervals", "prf"):
        if role in quantities:
            typed = _typed(specs[role].partition(":")[0]) is not None
            steps = _steps(role, quantities.pop(role), shape, typed)
            steps = steps if sent_h is None else np.repeat(steps / 2, 2, axis=-1)
            quantities["pulse_time"] = Quantity(np.cumsum(steps, axis=-1) - steps, "s")
    if missing := [name for name in ("azimuth", "elevation") if name not in quantities]:
        quantities |= {name: Quantity(np.zeros(())) for name in missing}
        notes.append(f"has no {' or '.join(missing)}; 0 is assumed")
    if shape[2] == 1 and not quantities.keys() & {"range", "first_gate"} and not model.first_gate:
        quantities["range"] = Quantity(np.asarray(_LONE_RANGE), "m")
        notes.append(f"has no range for its one gate; {_LONE_RANGE:g} m is assumed")
    return Contents(cube, quantities, {}, tuple(notes), cube_v, sent_h)


def _cube(parts: list[Stored], order: tuple[str, ...]) -> Cube:
    """The samples in a complex array, or in two real ones, whose axes are in this `order`."""
    if (len(parts) == 2 or parts[0].is_complex) == (_PARTS in order):
        raise BayesrvError(
            "the samples must be complex, or two real arrays (--var i=NAME --var q=NAME), or "
            f"real with an axis {_PARTS!r} of length 2"
        )
    sizes = dict(zip(order, _fitted(parts[0].shape, len(order)), strict=True))
    shape = tuple(sizes.get(axis, 1) for axis in AXES)
    check_cube(shape)
    moved = [order.index(axis) for axis in (_PARTS, *AXES) if axis in order]

    def piece(part: Stored, wanted: dict[str, slice]) -> np.ndarray:
        if len(part.shape) == len(order):
            return part.get(tuple(wanted.get(axis, slice(None)) for axis in order)).transpose(moved)
        index = iter(wanted.get(axis, slice(None)) for axis in order)
        stored = part.get(tuple(next(index) if n > 1 else slice(None) for n in part.shape))
        return stored.squeeze(tuple(np.flatnonzero(np.equal(part.shape, 1)))).transpose(moved)

    def read(rays: slice, pulses: slice) -> np.ndarray:
        with damaged(_KIND):
            pieces = [piece(part, {"ray": rays, "pulse": pulses}) for part in parts]
        if len(pieces) == 1:
            pieces = list(pieces[0]) if _PARTS in order else [pieces[0].real, pieces[0].imag]
        return to_complex(*pieces).reshape(len(range(shape[0])[rays]), -1, shape[2])

    slowest = parts[0].slowest
    apart = slowest is None or (len(parts[0].shape) == len(order) and order[slowest] == "ray")
    return Cube(
        shape, read, 1 if apart else shape[0], nearest_end(part.full_scale for part in parts)
    )


def _fitted(shape: tuple[int, ...], n_axes: int) -> tuple[int, ...]:
    """`shape`, without its axes of length 1 if it has more than `n_axes`, as in MATLAB."""
    return shape if len(shape) <= n_axes else tuple(n for n in shape if n != 1)


def _v_channel(
    specs: dict[str, str],
    arrays: dict[str, Stored],
    of_h: list[Stored],
    order: tuple[str, ...],
    *,
    named: bool,
) -> Cube | BayesrvError | None:
    """The V channel, or why it cannot be read. A name that the file lacks is the user's slip."""
    parts = [_resolve(role, specs[role], arrays)[0] for role in _V if role in specs]
    if not parts or (not named and any(part is other for part in parts for other in of_h)):
        return None
    if "iq_v" not in specs and len(parts) == 1:
        return BayesrvError("it needs both i_v and q_v")
    shapes = [_fitted(part.shape, len(order)) for part in (of_h[0], *parts)]
    if len(set(shapes)) > 1:
        return BayesrvError(f"its shape is {max(shapes, key=shapes[0].__ne__)}, not {shapes[0]}")
    if len(parts) == 2 and any(part.is_complex for part in parts):
        return BayesrvError("i_v and q_v must be real")
    try:
        return _cube(parts, order)
    except BayesrvError as error:
        return error


def _overridden(variables: Mapping[str, str], by: Mapping[str, str]) -> dict[str, str]:
    """`variables` with the roles of `by`, and without their rivals."""
    given = {str(role).lower().replace("iz", "is"): str(spec) for role, spec in by.items()}
    roles = (*ARRAY_ROLES, _POLARISATION)
    if unknown := [role for role in by if str(role).lower().replace("iz", "is") not in roles]:
        raise BayesrvError(f"unknown role {unknown[0]!r}; known are {', '.join(roles)}")
    merged = dict(variables) | given
    for ways in _RIVALS:
        named = [way for way in ways if given.keys() & set(way)]
        if len(named) > 1:
            raise BayesrvError(f"give {named[0][0]} or {named[1][0]}, not both")
        for role in itertools.chain(*(way for way in ways if named and way not in named)):
            merged.pop(role, None)
    return merged


def _with_defaults(variables: Mapping[str, str], arrays: dict[str, Stored]) -> dict[str, str]:
    found = {name.lower(): name for name in arrays if name.lower() in ARRAY_ROLES}
    # A loop counter left in a MATLAB workspace is not the in-phase part.
    found = {r: n for r, n in found.items() if r not in _SAMPLES or math.prod(arrays[n].shape) > 1}
    for ways in _RIVALS:
        for way in [way for way in ways if found.keys() & set(way)][1:]:
            found = {role: name for role, name in found.items() if role not in way}
    return _overridden(found, variables)


def _inventory(arrays: dict[str, Stored]) -> str:
    largest = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))[:12]
    return "it holds " + (", ".join(f"{n} {arrays[n].shape}" for n in largest) or "no numbers")


def _typed(text: str) -> np.ndarray | None:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        return None


def _resolve(role: str, spec: str, arrays: dict[str, Stored]) -> tuple[Stored, str | None]:
    """The array and the unit that ``NAME[:UNIT]`` stands for."""
    name, _, unit = (part.strip() for part in spec.partition(":"))
    alike = [other for other in arrays if other.lower() == name.lower()]
    if name in arrays or len(alike) == 1:
        return arrays[name if name in arrays else alike[0]], unit or None
    if (numbers := _typed(name)) is None:
        raise BayesrvError(f"has no array {name!r} for {role}; {_inventory(arrays)}")
    return Stored(numbers.shape, False, numbers.__getitem__), unit or None


def _sample_arrays(specs: dict[str, str], arrays: dict[str, Stored]) -> list[Stored]:
    """The complex array, or the two real ones."""
    if "iq" in specs:
        return [_resolve("iq", specs["iq"], arrays)[0]]
    if "i" in specs and "q" in specs:
        real, imaginary = (_resolve(role, specs[role], arrays)[0] for role in "iq")
        # One vector may be a row and the other a column.
        vectors = _fitted(real.shape, 1) == _fitted(imaginary.shape, 1) == (math.prod(real.shape),)
        if (
            not (real.shape == imaginary.shape or vectors)
            or real.is_complex
            or imaginary.is_complex
        ):
            raise BayesrvError(f"I {real.shape} and Q {imaginary.shape} must be real and alike")
        return [real, imaginary]
    taken = specs.get("iq_v", "").partition(":")[0].strip().lower()
    free = [a for name, a in arrays.items() if a.is_complex and name.lower() != taken]
    cubes = [a for a in free if sum(n > 1 for n in a.shape) > 1]
    cubes = cubes or [a for a in free if math.prod(a.shape) > 1]
    if len(cubes) != 1:
        raise BayesrvError(
            "name the samples with --var iq=NAME, or --var i=NAME --var q=NAME; "
            + _inventory(arrays)
        )
    return cubes


def _axis_order(
    axes: str | Sequence[str] | None, shape: tuple[int, ...], others: dict[str, Stored]
) -> tuple[str, ...]:
    """The name of each axis: as given, or as the lengths of the coordinates leave no doubt of."""
    along = _fitted(shape, 1)
    series = len(along) == 1 and (
        "range" not in others or _fitted(others["range"].shape, 1) != along
    )
    if axes is None and series:
        return ("pulse",)
    if axes is None:
        lengths = {
            axis: math.prod(others[role].shape)
            for axis, role in zip(AXES, ("azimuth", "pulse_time", "range"), strict=True)
            if role in others and sum(n > 1 for n in others[role].shape) == 1
        }
        fitting = [
            order
            for order in itertools.permutations(AXES if len(shape) == 3 else AXES[1:])
            if len(shape) == len(order)
            and all(lengths.get(axis, n) == n for axis, n in zip(order, shape, strict=True))
        ]
        if len(fitting) != 1:
            raise BayesrvError(
                f"say which axis of the samples {shape} is which, as in --axes ray,pulse,gate"
            )
        return fitting[0]
    words = axes.replace(",", " ").split() if isinstance(axes, str) else axes
    order = tuple(_SYNONYMS.get(w, w) for w in (str(w).lower().removesuffix("s") for w in words))
    if len(set(order)) != len(order) or not {"pulse"} <= set(order) <= {*AXES, _PARTS}:
        raise BayesrvError(f"the axes must be pulse and at most ray, gate and iq, got {axes!r}")
    if series and _PARTS not in order:
        return ("pulse",)  # A ray of one pulse is never meant.
    fitted = _fitted(shape, len(order))
    if len(order) != len(fitted) or (_PARTS in order and fitted[order.index(_PARTS)] != 2):
        raise BayesrvError(f"the axes {', '.join(order)} do not fit the samples {shape}")
    return order


def _values(role: str, stored: Stored, shape: tuple[int, ...], pulse_first: bool) -> np.ndarray:
    """A small array without MATLAB's axes of length 1, and as (ray, pulse) if it has two."""
    if math.prod(stored.shape) > max(shape[0] * shape[1], shape[2]):
        raise BayesrvError(f"{role} has shape {stored.shape}: too large for samples of {shape}")
    with damaged(_KIND):
        values = np.squeeze(stored.get((slice(None),) * len(stored.shape)))
    if (
        values.ndim == 2
        and values.shape[1] == shape[0]
        and (pulse_first or len(values) != shape[0])
    ):
        return values.T
    return values


def _for_both(role: str, given: Quantity, shape: tuple[int, ...]) -> Quantity:
    """A quantity of each H pulse, for those of H and V together. V is sent midway between them."""
    values, unit = given
    pointing = role in ("azimuth", "elevation")
    if values.shape != shape[:2] and (values.shape != shape[1:2] or (pointing and shape[0] > 1)):
        return given
    if pointing or role in ("frequency", "wavelength"):
        return Quantity(np.repeat(values, 2, axis=-1), unit)
    if role != "pulse_time":
        return given
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ns]")
    elif values.dtype.kind == "f" or (values.dtype.kind in "iu" and values.max() < 2**52):
        values = values.astype(float)
    elif values.dtype.kind not in "iu":
        return given
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(values, axis=-1)
        steps = np.concatenate([steps, steps[..., -1:]], axis=-1)
        later = values + (steps / 2).astype(steps.dtype)
    return Quantity(np.stack([values, later], axis=-1).reshape(*values.shape[:-1], -1), unit)


def _steps(role: str, given: Quantity, shape: tuple[int, ...], typed: bool) -> np.ndarray:
    """Seconds after each pulse, from those or their reciprocals; a short list repeats."""
    values, unit = given
    if values.dtype.kind not in "fiu" or not values.size or not (values > 0).all():
        raise BayesrvError(f"{role} must be positive numbers")
    if not 1e-12 < float(values.min()) <= float(values.max()) < 1e12:
        raise BayesrvError(f"{role} of {values.min():g} to {values.max():g} is no radar's")
    if values.shape != shape[:2]:
        if values.ndim > 1 or values.size > shape[1]:
            raise BayesrvError(f"{role} has shape {values.shape}, for rays of {shape[1]} pulses")
        if values.size == shape[0] and np.ptp(values) > 0 and not typed:
            raise BayesrvError(
                f"{role} may hold one value a ray, or a cycle: store it as (ray, pulse), "
                f"or type the cycle out, as in --var {role}=A,B"
            )
        values = np.resize(values, shape[1])
    values = values.astype(float) * unit_factor(
        role, "frequency" if role == "prf" else "time", unit
    )
    return 1 / values if role == "prf" else values
