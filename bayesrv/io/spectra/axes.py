"""The velocity axis of a variable of spectra: where a Dataset keeps it, its unit and its sign."""

import re
import warnings

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.spectra.layout import FEWEST_BINS, Axis
from bayesrv.io.speeds import is_toward, speed_factor
from bayesrv.io.sweeps.volume import number, text

_NAMED = re.compile(r"vel|doppler|dopp\b", re.IGNORECASE)
_MRR_PRO_BINS = "spectrum_n_samples"


def unit_of(variable: xr.Variable | xr.DataArray) -> str:
    """The unit as it is stated, under any of the usual keys."""
    keys = ("units", "Units", "unit", "UNITS")
    return next((text(variable.attrs[key]) for key in keys if key in variable.attrs), "").strip()


def axis_name(table: xr.Dataset, name: str) -> tuple[str, str] | None:
    """The variable that gives the bins of `name` their velocities, and the dimension of the bins.

    One in a unit of speed is preferred to one that only has the name of a velocity.
    """
    dims, found = table[name].dims, []
    for key, variable in table.variables.items():
        last = str(variable.dims[-1]) if variable.ndim else ""
        if last not in dims or key == name or variable.dtype.kind not in "iuf":
            continue
        # A mean velocity lies along time or range, and has no more than the spectra's dimensions.
        if is_gate_dim(last) or "time" in last.lower():
            continue
        if variable.ndim > 2 or (variable.ndim == 2 and set(variable.dims) == set(dims)):
            continue
        known = speed_factor(unit_of(variable)) is not None
        if (known or _NAMED.search(str(key))) and (key == last or _is_ramp(variable)):
            found.append((not known, last != dims[-1], key != last, str(key), last))
    return min(found)[3:] if found else None


def _is_ramp(variable: xr.Variable) -> bool:
    """Whether it mostly climbs or falls in equal steps, unlike a series of measured speeds."""
    steps = np.diff(np.asarray(variable[(0,) * (variable.ndim - 1)].values, float))
    steps = steps[np.isfinite(steps) & (steps != 0)]
    if steps.size < FEWEST_BINS - 1:
        return False
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.3 * np.abs(np.median(steps))) > 0.6)


def is_gate_dim(dim: str) -> bool:
    return bool(re.search(r"range|height|gate|altitude|^alt$|^z$", dim, re.IGNORECASE))


def has_velocity_axis(table: xr.Dataset, name: str) -> bool:
    """Whether `name` lies along something that is, or is called, a velocity."""
    dims = table[name].dims
    called = bool(dims) and (dims[-1] == _MRR_PRO_BINS or bool(_NAMED.search(str(dims[-1]))))
    return called or axis_name(table, name) is not None


def velocity_axis(table: xr.Dataset, name: str, axis: Axis) -> tuple[xr.Variable, str]:
    """The velocities of the bins of `name`, in m/s and positive away; and their dimension."""
    last = str(table[name].dims[-1])
    size = table.sizes[last]
    # The MRR-PRO's bins run from rest to a fall speed that only its mean velocity states.
    fastest = number(table["VEL"].attrs.get("fold_limit_upper")) if "VEL" in table else None
    if last == _MRR_PRO_BINS and fastest:
        return xr.Variable(last, -np.linspace(0, fastest, size)), last
    key, dim = axis_name(table, name) or (last if last in table.variables else "", last)
    stored = table.variables[key] if key else xr.Variable(dim, np.arange(size))
    values = np.array(stored.values, float)
    values[np.abs(values) > 1e30] = np.nan
    unit = axis.unit or unit_of(stored)
    factor = speed_factor(unit)
    if axis.unit and factor is None:
        raise BayesrvError(f"--velocity-unit {axis.unit!r} is no unit of speed; try m/s or cm/s")
    counted = not key or np.all(np.nan_to_num(values) % 1 == 0)
    if factor is None and axis.nyquist and (unit or counted) and stored.ndim == 1:
        # Frequencies or bin numbers: the bins span the Nyquist interval, with rest in the middle.
        rank = np.argsort(np.argsort(values))
        values, factor = (rank - rank.size // 2) * 2 * axis.nyquist / rank.size, 1.0
    elif factor is None and not unit and not counted and _NAMED.search(key):
        message = f"the axis {key} states no unit, and is taken to be in m/s; see --velocity-unit"
        warnings.warn(message, BayesrvWarning, stacklevel=2)
        factor = 1.0
    elif factor is None or not key:
        cause = f"is in {unit!r}, which is no known unit of speed" if unit else "states no unit"
        raise BayesrvError(
            f"the axis {key or dim} of {name} {cause if key else 'has no values'}; give "
            "--velocity-unit, or --nyquist if its bins span the Nyquist interval"
        )
    from_mrr = "spectrum_index" in table.variables and key == "velocity_bins"
    toward = from_mrr or is_toward(dict(table[name].attrs) | dict(stored.attrs))
    return xr.Variable(stored.dims, values * (-factor if toward else factor)), dim
