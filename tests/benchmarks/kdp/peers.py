"""Py-ART's KDP. It is given the phase of the weather alone, already unwrapped and from zero."""

import warnings

import numpy as np
import pyart

WINDOWS = [(size, passes) for size in (4, 6, 8, 10, 14, 20, 28) for passes in (1, 10)]
"""Gates, and iterations: ten are the default, and smooth far more than the window says."""
SMOOTHINGS = (1e-2, 1.0, 1e2)


def _radar(truth):
    rays, gates = truth.phase.shape
    radar = pyart.testing.make_empty_ppi_radar(gates, rays, 1)
    radar.range["data"] = truth.ranges
    radar.add_field("differential_phase", {"data": np.ma.masked_invalid(truth.unwrapped)})
    return radar


def _filled(field):
    return np.ma.filled(np.ma.masked_less(field["data"], -999).astype(float), np.nan)


def vulpiani(truth, band, window):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"band": band, "windsize": window[0], "n_iter": window[1]}
        return _filled(pyart.retrieve.kdp_vulpiani(_radar(truth), **options)[0])


def maesaka(truth, smoothing=1.0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _filled(pyart.retrieve.kdp_maesaka(_radar(truth), Clpf=smoothing)[0])
