"""How a sweep was pulsed: PRFs and Nyquist velocity, to and from CfRadial's variables.

Headers are often partial or at odds with each other, so a reader stores what it finds with
`describe`, and `pulsing_of` weighs it against the velocities.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.constants import speed_of_light

from bayesrv.io.speeds import speed_factor
from bayesrv.io.sweeps.volume import ray_dimension, text, word
from bayesrv.radar.echo import fold_together

VARIABLES = ("nyquist_velocity", "prt", "prt_ratio", "prt_middle", "prt_mode", "frequency")
# Headers round their PRFs and wavelengths; velocities closer than this are the same.
_TOLERANCE = 0.04


@dataclass(frozen=True)
class Pulsing:
    """Where velocities fold, and which other aliases the processor could have picked."""

    nyquist: np.ndarray
    """m/s for each ray; the extended one if there are several PRFs."""
    singles: tuple[float, ...] | None
    """Nyquist velocity of each PRF, highest first: empty for one PRF, None if unknown."""


def positive(value: Any) -> np.ndarray:
    """The positive numbers in a header value, which may be absent, text or an array."""
    try:
        numbers = np.ravel(np.ma.filled(np.ma.asarray(value).astype(float), np.nan))
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers[np.isfinite(numbers) & (numbers > 0)]


def describe(
    sweep: xr.Dataset, *, nyquist: Any, prfs: Iterable[Any], wavelength: Any
) -> xr.Dataset:
    """`sweep` with what a header says. PRFs are in Hz; the wavelength is in cm or m."""
    ray = ray_dimension(sweep)
    sweep = sweep.drop_vars(VARIABLES, errors="ignore")
    found: dict[str, float] = {}
    if positive(nyquist).size:
        found["nyquist_velocity"] = positive(nyquist)[0]
    rates = _levels(np.concatenate([positive(prf) for prf in prfs]))
    if rates:
        found |= {"prt": 1 / rates[0], "prt_ratio": rates[-1] / rates[0]}
        sweep = sweep.assign(prt_mode=("fixed", "dual", "staggered")[min(len(rates), 3) - 1])
    if len(rates) == 3:
        found["prt_middle"] = 1 / rates[1]
    if positive(wavelength).size:
        length = positive(wavelength)[0]
        # Weather radars span 3 mm to 25 cm, so the two units do not overlap.
        sweep = sweep.assign(frequency=speed_of_light / (length / 100 if length > 0.28 else length))
    return sweep.assign({name: (ray, np.full(sweep.sizes[ray], x)) for name, x in found.items()})


def _levels(values: np.ndarray) -> list[float]:
    """The distinct values, highest first, with jitter removed."""
    ordered = np.sort(values)[::-1]
    groups = np.split(ordered, np.flatnonzero(ordered[1:] < 0.98 * ordered[:-1]) + 1)
    return [float(np.median(group)) for group in groups if group.size]


def _read(sweep: xr.Dataset, name: str) -> np.ndarray:
    return positive(sweep.variables[name].values) if name in sweep.variables else np.empty(0)


def prfs_of(sweep: xr.Dataset) -> list[float]:
    """The PRFs in Hz, highest first. A ratio of PRTs may be written either way up."""
    rates = _levels(1 / np.concatenate([_read(sweep, "prt"), _read(sweep, "prt_middle")]))
    ratio = _ratio(sweep)
    if rates and ratio < 0.98 and rates[-1] > 1.02 * rates[0] * ratio:
        rates.append(rates[0] * ratio)
    return rates


def _ratio(sweep: xr.Dataset) -> float:
    ratios = _read(sweep, "prt_ratio")
    return float(np.median(np.minimum(ratios, 1 / ratios))) if ratios.size else 1.0


def wavelength_of(sweep: xr.Dataset) -> float | None:
    """The wavelength in m."""
    frequency = _read(sweep, "frequency")
    frequency = frequency[frequency > 1e6]
    return speed_of_light / float(frequency[0]) if frequency.size else None


def same_speed(a: float, b: float) -> bool:
    """Whether two velocities differ by no more than a header's rounding."""
    return abs(a - b) <= _TOLERANCE * b


def is_uniform(pulsing: Pulsing) -> bool:
    """Whether all rays have one Nyquist velocity."""
    return len(_levels(pulsing.nyquist)) == 1


def gate_nyquist(sweep: xr.Dataset) -> np.ndarray | None:
    """The Nyquist velocity (ray, gate) in m/s, if it differs by gate, as between chirps.

    It is NaN at a gate for which none is stated.
    """
    variable = sweep.variables.get("nyquist_velocity")
    if variable is None or "range" not in variable.dims or variable.dtype.kind not in "iuf":
        return None
    sizes = {dim: sweep.sizes[dim] for dim in (ray_dimension(sweep), "range")}
    limits = variable.set_dims(sizes).values.astype(float)
    limits[~(np.isfinite(limits) & (limits > 0))] = np.nan
    if not np.any(np.fmax.reduce(limits, axis=1) > np.fmin.reduce(limits, axis=1)):
        return None
    return limits * (speed_factor(text(variable.attrs.get("units", ""))) or 1.0)


def stated_nyquist(sweep: xr.Dataset) -> np.ndarray | None:
    """The header's Nyquist velocity for each ray, in m/s; None too if it is a `gate_nyquist`."""
    if not (stated := _read(sweep, "nyquist_velocity")).size or gate_nyquist(sweep) is not None:
        return None
    variable = sweep.variables["nyquist_velocity"]
    n_rays = sweep.sizes[ray_dimension(sweep)]
    given = np.ravel(variable.values).astype(float) if variable.size == n_rays else np.zeros(n_rays)
    factor = speed_factor(text(variable.attrs.get("units", ""))) or 1.0
    return factor * np.where(np.isfinite(given) & (given > 0), given, np.median(stated))


def pulsing_of(sweep: xr.Dataset, fastest: float, nyquist: float | None = None) -> Pulsing | None:
    """The pulsing of `sweep`, whose greatest speed is `fastest`; None if it cannot be found.

    `nyquist` overrides the header. PRFs that do not explain the Nyquist velocity are ignored,
    as the data have then been folded again or the header is stale.
    """
    n_rays = sweep.sizes[ray_dimension(sweep)]
    wavelength = wavelength_of(sweep)
    singles = [wavelength * prf / 4 for prf in prfs_of(sweep)] if wavelength else []
    extended = extended_nyquist(singles)

    stated = stated_nyquist(sweep)
    if nyquist is not None:
        per_ray = np.full(n_rays, nyquist)
    elif stated is not None:
        per_ray = stated
        if extended and 1.1 * per_ray.max() < fastest and per_ray.max() < 1.1 * singles[0]:
            per_ray = np.full(n_rays, extended)  # The header gives that of a single PRF.
    elif singles:
        per_ray = np.full(n_rays, extended or singles[0])
    else:
        return None

    if len(_levels(per_ray)) > 1:
        return Pulsing(per_ray, ())
    limit = float(np.median(per_ray))
    if extended and same_speed(extended, limit):
        return Pulsing(per_ray, tuple(single * limit / extended for single in singles))
    if (
        nyquist is not None
        and stated is not None
        and not same_speed(limit, float(np.median(stated)))
    ):
        return Pulsing(per_ray, ())
    mode = word(sweep, "prt_mode")
    return Pulsing(per_ray, _implied(limit, singles, _ratio(sweep), mode))


def extended_nyquist(singles: list[float]) -> float | None:
    """The velocity at which all the PRFs fold together, if that extends the interval."""
    if len(singles) < 2:
        return None
    if len(singles) == 2 and singles[1] > 0.55 * singles[0]:
        order = singles[1] / (singles[0] - singles[1])
        if abs(order - round(order)) < 0.15:
            return round(order) * singles[0]
    multiples, misfit = fold_together(np.array(singles), 16)
    fitting = multiples[1:][misfit[1:] < 0.05]
    return float(fitting[0]) if fitting.size and singles[-1] > 0.55 * singles[0] else None


def _implied(
    limit: float, singles: list[float], ratio: float, mode: str
) -> tuple[float, ...] | None:
    """Two PRFs in the ratio N : N + 1, from a header that gives only part of the story."""
    if singles and same_speed(singles[0], limit):
        return ()
    for order in (2, 3, 4, 5):
        by_prt = len(singles) == 1 and same_speed(order * singles[0], limit)
        by_ratio = not singles and abs(ratio - order / (order + 1)) < 0.01
        if (by_prt and mode != "fixed") or by_ratio:
            return (limit / order, limit / (order + 1))
    return None if mode in ("dual", "staggered") or (not singles and mode != "fixed") else ()
