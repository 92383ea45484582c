"""The colour map and the scale for each kind of field."""

from typing import Any

import cmweather  # noqa: F401  (registers the radar colour maps)
import numpy as np
from matplotlib.colors import FuncNorm

from bayesrv.io.speeds import speed_factor

PROBABILITY_TICKS = (0, 0.5, 0.9, 0.99, 0.999, 1)
_LEAST_DOUBT = 1e-4
_STRETCH = 4
"""A scale ends at this many times the upper quartile, or the spread between the quartiles."""


def _nines(probability: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(1 - probability, -_LEAST_DOUBT / 2) + _LEAST_DOUBT)


def _from_nines(nines: np.ndarray) -> np.ndarray:
    return 1 + _LEAST_DOUBT - 10.0**-nines


PROBABILITY_SCALE = _nines, _from_nines
"""To and from the number of nines, on which 0, 0.9, 0.99, 0.999 and 1 are evenly spaced."""


def colours(
    name: str, values: np.ndarray, style: dict[str, Any], units: str = ""
) -> dict[str, Any]:
    """The keywords of `pcolormesh` for the quantity `name`, under those in the user's `style`.

    A few wild gates cannot stretch the limits.
    """
    known = values[np.isfinite(values)].astype(float)
    low, high = np.percentile(known, [0.2, 99.8]) if known.size else (0.0, 1.0)
    lower, upper = np.percentile(known, [25, 75]) if known.size else (0.0, 0.0)
    moment = name.removeprefix("U")  # Uncorrected.
    if name.endswith("_PROB"):
        cmap, low, high = "viridis", 0.0, 1.0
    elif name.endswith(("_SD", "_SPREAD")):
        cmap, low, high = "magma_r", 0.0, np.percentile(known, 98) if known.size else 1.0
        high = min(high, _STRETCH * upper) if upper > 0 else high
    elif name.endswith("_COUNT") or name in ("PHIDP_FIT", "PIA"):
        cmap, low = "viridis", 0.0
    elif name.startswith("KDP"):
        # It is small nearly everywhere, so the few gates in cores set the scale.
        cmap, high = "HomeyerRainbow", max(high, 1.0)
        low = -high / 5
    elif name.startswith("CORR_"):
        cmap, low, high = "balance", -1.0, 1.0
    elif moment.startswith(("VRAD", "VEL")) or (speed_factor(units) and low < 0):
        fastest = max(-low, high, 1e-3)
        cmap, low, high = "balance", -fastest, fastest
    elif moment.startswith(("WRAD", "WIDTH")):
        cmap, low = "HomeyerRainbow", 0.0
        high = min(high, _STRETCH * upper) if upper > 0 else high
    elif name.startswith(("DBZ", "TH")) and high < 100:
        cmap, low, high = "ChaseSpectral", min(low, -10.0), 70.0
    elif moment in ("ZDR", "ZDRC"):
        cmap, low, high = "ChaseSpectral", -2.0, 6.0
    elif moment == "RHOHV":
        cmap, low, high = "plasmidis", 0.7, 1.0
    elif moment == "PHIDP":
        # A whole turn. Matplotlib's other cyclic maps pass through the grey of an empty gate.
        low = -180.0 if (known < 0).any() and not (known > 180).any() else 0.0
        cmap, high = "hsv", low + 360
    else:
        cmap = "ChaseSpectral" if "SNR" in name else "viridis"
        if reach := _STRETCH * (upper - lower):
            low, high = max(low, lower - reach), min(high, upper + reach)
    if "norm" in style:
        return {"cmap": cmap} | style
    chosen: dict[str, Any] = {"cmap": cmap, "vmin": low, "vmax": max(high, low + 1e-3)} | style
    if name.endswith("_PROB"):
        chosen["norm"] = FuncNorm(PROBABILITY_SCALE, chosen.pop("vmin"), chosen.pop("vmax"))
    return chosen
