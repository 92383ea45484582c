"""Turning the codes for "no echo", which xradar decodes as numbers, into NaN."""

import numpy as np
import xarray as xr
from scipy import ndimage

from bayesrv.io.sweeps.volume import field_names

# Raw values that the formats reserve, by the name of xradar's engine.
_RESERVED = {"rainbow": (0,), "gamic": (0,), "nexradlevel2": (0, 1)}


def mask_codes(sweep: xr.Dataset) -> xr.Dataset:
    """`sweep` from xradar, with the codes that its format reserves masked in every field."""
    masked = {}
    for name in field_names(sweep):
        field = sweep[name]
        codes = list(_RESERVED.get(sweep.encoding.get("engine", ""), ()))
        if field.attrs.get("_Undetect") is not None:
            codes.append(field.attrs["_Undetect"])
        if field.dtype.kind != "f" or not codes:
            continue
        gain = field.encoding.get("scale_factor", 1.0)
        offset = field.encoding.get("add_offset", 0.0)
        packed = np.dtype(field.encoding.get("dtype", float)).kind in "iu"
        values = field.values.astype(np.float32)
        for code in codes:
            values[np.abs(values - (code * gain + offset)) <= 0.25 * abs(gain) * packed] = np.nan
        masked[name] = field.copy(data=values)
        masked[name].encoding["_Undetect"] = masked[name].attrs.pop("_Undetect", codes[0])
    return sweep.assign(masked)


def mask_fill(velocity: np.ndarray, nyquist: float, *, zero_is_fill: bool) -> np.ndarray:
    """Mask fill values that no metadata declares.

    A fill is an extreme value that lies outside the Nyquist interval, or at its very edge, and
    is far more common than the values next to it. xradar decodes the fill of 8-bit IRIS data
    as zero; with `zero_is_fill`, only the zeros among other slow velocities are kept.
    """
    velocity = np.where(np.abs(velocity) < 300, velocity, np.nan)
    values, counts = np.unique(velocity[np.isfinite(velocity)], return_counts=True)
    usual = np.median(counts) if counts.size > 8 else np.inf
    for edge, inner in ((slice(0, 2), slice(2, 8)), (slice(-2, None), slice(-8, -2))):
        for value, count in zip(values[edge], counts[edge], strict=True):
            beside = max(usual, counts[inner].max(initial=0))
            # No measurement lies outside the interval, so less evidence will do there.
            common = count > min(20 * beside, 3 * beside + 20 if abs(value) > nyquist else np.inf)
            detached = values.size > 8 and np.abs(values[inner] - value).min() > nyquist
            if abs(value) > 0.98 * nyquist and (common or (detached and count > 20)):
                velocity[velocity == value] = np.nan
    if zero_is_fill:
        slow = (np.abs(velocity) < 2) & (velocity != 0)
        velocity[(velocity == 0) & (ndimage.uniform_filter(slow * 9.0, 3) < 1.5)] = np.nan
    return velocity
