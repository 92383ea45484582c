"""`invert` on measured I/Q: the IPIX sea-clutter radar, and SuperDARN against FITACF."""

import numpy as np

from tests.benchmarks.hazards import ipix_dwells, ipix_series, kept
from tests.benchmarks.moments import superdarn_errors
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, coverage, mean, proportion, share
from tests.benchmarks.scorecard.inputs import data_folder


def stretches(values):
    """Dwells in groups of about two seconds, since an echo outlasts a dwell."""
    return values[: values.size // 32 * 32].reshape(-1, 32)


def agreement(name, one, other, field, among=True):
    gap, sd = one[field] - other[field], np.hypot(one[f"{field}_SD"], other[f"{field}_SD"])
    return coverage(name, stretches(gap), stretches(sd), stretches(np.isfinite(gap) & among))


def ipix(folder):
    steady, _ = ipix_dwells(ipix_series(folder, 1, "vv"))
    early, late = ({n: v[part] for n, v in steady.items()} for part in (np.s_[:-2], np.s_[2:]))
    for field in ("SNRH", "VRADH", "WRADH"):
        yield agreement(f"IPIX, steady echo: dwells two apart agree in {field}", early, late, field)
    yield share("IPIX, steady echo: found", stretches(steady["ECHO_PROB"] > 0.95), HIGHER)
    yield share("IPIX, steady echo: sure", stretches(steady["VRADH_PROB"] > 0.95), HIGHER)
    empty, result = ipix_dwells(ipix_series(folder, 1, "hh"))
    yield proportion("IPIX, noise alone: kept", kept(result, "SNRH"), empty["SNRH"].size, LOWER)

    series = ipix_series(folder, 0, "vv")
    full, _ = ipix_dwells(series)
    yield share("IPIX, waves: sure", stretches(full["VRADH_PROB"] > 0.95), HIGHER)
    offset, _ = ipix_dwells(series + np.std(series) * 10**1.5 * np.exp(1j))
    thinned, _ = ipix_dwells(series, np.isin(np.arange(64) % 5, (0, 2)))
    for label, found in (("with a 30 dB offset", offset), ("thinned to a 2/3 stagger", thinned)):
        sure, off = found["VRADH_PROB"] > 0.95, abs(found["VRADH"] - full["VRADH"]) > 1
        yield share(f"IPIX, waves {label}: sure", stretches(sure), HIGHER)
        yield share(f"IPIX, waves {label}: sure and 1 m/s off", stretches(sure & off), LOWER)


def superdarn(folder):
    error, sd = (np.abs(np.asarray(part)) for part in superdarn_errors(folder))
    yield share("SuperDARN: within 15 m/s", error < 15, HIGHER)
    yield mean("SuperDARN: mean difference of those, m/s", error, LOWER, error < 15)
    yield coverage("SuperDARN: within the joint interval", error, sd)


def measure():
    folder = data_folder()
    yield from ipix(folder)
    yield from superdarn(folder)
