"""The errors of `kdp` on simulated sweeps."""

import numpy as np

import bayesrv
from tests.benchmarks.scorecard.figures import LOWER, coverage, rms, share
from tests.phase.storms import as_sweep

HEAVY = 0.1
"""KDP times the wavelength in metres, past which rain is heavy: about 45 mm/h."""


def retrieved(truth, **options):
    """The fields of `kdp` as arrays."""
    sweep = bayesrv.kdp(as_sweep(truth), **options)["sweep_0"]
    return {name: field.values for name, field in sweep.data_vars.items() if field.ndim == 2}


def joined(truths, results):
    """Several sweeps of one band, and their results, as one."""
    arrays = zip(*(truth[2:] for truth in truths), strict=True)
    truth = type(truths[0])(*truths[0][:2], *map(np.concatenate, arrays))
    return truth, {name: np.concatenate([x[name] for x in results]) for name in results[0]}


def figures(truth, found):
    given = truth.echo & np.isfinite(found["KDP"])
    error, sd = found["KDP"] - truth.kdp, found["KDP_SD"]
    yield share("weather without KDP", ~given, LOWER, truth.echo)
    yield rms("KDP error", error, given)
    yield coverage("KDP covered", error, sd, given)
    kinds = {
        "heavy rain": truth.kdp * truth.wavelength > HEAVY,
        "hail": truth.hail,
        "ice": truth.ice,
    }
    for kind, where in kinds.items():
        if where.any():
            yield coverage(f"in {kind}", error, sd, given & where)
    yield rms("PIA error", found["PIA"] - truth.pia, given)
    true = {"PHIDP_FIT": truth.propagation, "PIA": truth.pia}
    for name, value in (true | {"DBZHC": truth.true_dbz, "ZDRC": truth.true_zdr}).items():
        yield coverage(f"{name} covered", found[name] - value, found[f"{name}_SD"], given)
