"""Blank the estimates whose posterior error is too large, or whose alias is in doubt."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real

import numpy as np
import xarray as xr

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.reading import naming
from bayesrv.io.results import open_result
from bayesrv.io.sweeps.quantities import COMPANIONS
from bayesrv.io.sweeps.volume import field_names, sweeps_of
from bayesrv.pipeline.archive import JOB_ATTR
from bayesrv.radar.model import Model, parse_model
from bayesrv.status import Status

_MIN_PROB = 0.95
SCREEN_ATTR = "bayesrv_screen"
_DISTRUSTED = (
    Status.NO_SIGNAL
    | Status.NOT_CONVERGED
    | Status.POOR_FIT
    | Status.UNDETERMINED
    | Status.SATURATED
)
_SAME_ERROR = {"SNRH": "DBZH", "DBZH": "SNRH", "VRADH": "VRADDH"}
"""A limit on one of these holds for the other too, unless that has its own."""
_DERIVED_FROM = {"VRADDH_GROUND": "VRADDH"}
"""A field is as probable as the one that it is derived from."""


def screen(
    result: PathLike | xr.DataTree,
    *,
    max_sd: Mapping[str, float] | None = None,
    min_prob: float | None = None,
    keep_flagged: bool = False,
) -> xr.DataTree:
    """A copy of a result, with doubtful estimates set to NaN.

    A gate without evidence of weather, or whose `STATUS` says that its errors cannot be trusted,
    loses every moment. Otherwise each moment is judged on its own: a gate whose alias is in doubt
    keeps its reflectivity. An unfolded velocity goes if its alias is in doubt, or if it may be
    that of noise, clutter or an outlier.
    A limit that is not given comes from the model recorded in the result.

    Args:
        result: a DataTree, or the path of a saved one.
        max_sd: the largest posterior SD to keep, by field and in its units, such as
            ``{"VRADH": 1.0}``. Any field that has an ``_SD`` can be limited. Infinity lifts the
            model's limit.
        min_prob: the least probability of weather for which a gate is kept, and of its alias for
            which a velocity is; 0.95 if the model sets none.
        keep_flagged: judge the moments of those gates like any others.

    Returns:
        The screened result. Its attribute ``bayesrv_screen`` is JSON text with the limits, and
        under ``"kept"``, for each field judged, the counts of estimates after and before.
    """
    asked = _checked_limits(max_sd or {})
    if min_prob is not None and not (isinstance(min_prob, Real) and 0 <= min_prob <= 1):
        raise BayesrvError(f"min_prob must lie between 0 and 1, got {min_prob}")
    tree = open_result(result)
    with naming(tree.encoding.get("source", "the result")):
        model = _recorded_model(tree)
        present = {name for sweep in sweeps_of(tree) for name in field_names(sweep)}
        if not any(name.endswith(("_SD", "_PROB")) for name in present):
            raise BayesrvError("holds no errors or probabilities to screen by")
        asked = {_field_meant(key, present): most for key, most in asked.items()}
    if min_prob is None:
        min_prob = _MIN_PROB if model.min_prob is None else model.min_prob
    limits = _shared(model.max_sd or {}) | _shared(asked)
    limits = {name: most for name, most in limits.items() if name in present and most < math.inf}

    screened = tree.copy()
    screened.encoding = dict(tree.encoding)
    before: Counter[str] = Counter()
    after: Counter[str] = Counter()
    for node in screened.children.values():
        sweep = node.to_dataset(inherit=False)
        sound = True if keep_flagged else is_sound(sweep, float(min_prob))
        verdicts = {
            name: _passes(sweep, name, limits.get(name, math.inf), float(min_prob))
            for name in field_names(sweep)
        }
        for name, keep in verdicts.items():
            if keep is not None:
                before[name] += int(sweep[name].count())
                sweep = _blanked(sweep, name, keep & sound)
                after[name] += int(sweep[name].count())
        node.dataset = sweep
    kept = {name: [after[name], before[name]] for name in before}
    record = {"min_prob": float(min_prob), "max_sd": limits, "kept": kept}
    record["keep_flagged"] = bool(keep_flagged)
    screened.attrs = {**tree.attrs, SCREEN_ATTR: json.dumps(record)}
    screened.attrs.pop(JOB_ATTR, None)
    return screened


def _checked_limits(max_sd: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(max_sd, Mapping):
        raise BayesrvError(f"max_sd maps fields to limits, as in {{'VRADH': 1.0}}; got {max_sd!r}")
    limits: dict[str, float] = {}
    for key, limit in max_sd.items():
        if not (isinstance(limit, Real) and float(limit) > 0):
            raise BayesrvError(f"the limit on the SD of {key} must be positive, got {limit!r}")
        limits[str(key)] = float(limit)
    return limits


def _field_meant(key: str, present: set[str]) -> str:
    """The field that a limit is for, whatever the case of `key`."""
    with_sd = {name.upper(): name for name in sorted(present) if f"{name}_SD" in present}
    name = key.upper().removesuffix("_SD")
    if "VRADH" in with_sd and "VRADDH" in present:
        with_sd["VRADDH"] = "VRADDH"
    if name in with_sd or _SAME_ERROR.get(name) in with_sd:
        return with_sd.get(name, name)
    choices = f"; choose from {', '.join(with_sd.values())}" if with_sd else ""
    raise BayesrvError(f"has no {name}_SD, so there can be no limit on {key!r}{choices}")


def _shared(limits: Mapping[str, float]) -> dict[str, float]:
    return {_SAME_ERROR.get(name, name): most for name, most in limits.items()} | dict(limits)


def _recorded_model(tree: xr.DataTree) -> Model:
    text = str(tree.attrs.get("bayesrv_model", ""))
    return parse_model(text, "recorded") if "=" in text else Model("none", "")


def is_sound(sweep: xr.Dataset, min_prob: float) -> xr.Variable | bool:
    """Where a result of `invert` holds weather, with errors that can be trusted."""
    sound: xr.Variable | bool = True
    if "STATUS" in sweep and "VRADH_PROB" in sweep:
        sound = sweep["STATUS"].variable.fillna(0).astype(int) & _DISTRUSTED.value == 0
    if "ECHO_PROB" in sweep:
        sound = sound & ~(sweep["ECHO_PROB"].variable < min_prob)
    return sound


def _passes(sweep: xr.Dataset, name: str, max_sd: float, min_prob: float) -> xr.Variable | None:
    """Where the field `name` meets its limits; None if it comes with nothing to judge it by."""
    source = _DERIVED_FROM.get(name, name)
    sd = sweep.variables.get(f"{name}_SD")
    doubts = [f"{source}_PROB", f"{source}_ECHO_PROB"]
    if sd is None and name == "VRADDH":
        # Earlier releases gave no VRADDH_SD. A move by whole aliases leaves the error as it was.
        sd = sweep.variables.get("VRADH_SD")
    probabilities = [sweep.variables[key] for key in doubts if key in sweep]
    if sd is None and not probabilities:
        return None
    keep = sweep[name].variable.notnull()
    if sd is not None and max_sd < math.inf:
        keep = keep & (sd <= max_sd)
    for probability in probabilities if min_prob > 0 else ():
        keep = keep & (probability >= min_prob)
    if source == "VRADDH" and "VRADH_PROB" in sweep:
        # Unfolding does not lift the doubt that `invert` had of the gate.
        keep = keep & ~(sweep["VRADH_PROB"].variable < min_prob)
    return keep


def _blanked(sweep: xr.Dataset, name: str, keep: xr.Variable) -> xr.Dataset:
    """`sweep` without the rejected estimates of `name`, or anything that describes them."""
    keep = keep | sweep[name].variable.isnull()
    described = [
        other
        for other in field_names(sweep)
        if other in (name, *(name + ending for ending in COMPANIONS))
        or (other.startswith("CORR_") and name in other.split("_"))
    ]
    fields = {other: sweep[other].variable for other in described}
    return sweep.assign(
        {
            other: field.copy(data=np.where(keep.set_dims(field.dims).values, field.values, np.nan))
            for other, field in fields.items()
        }
    )
