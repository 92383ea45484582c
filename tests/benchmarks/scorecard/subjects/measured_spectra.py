"""Micro Rain Radar spectra folded again, and SuperDARN's lags and power profiles."""

import numpy as np

import bayesrv
from tests import spectral_cases as cases
from tests.benchmarks.instruments import superdarn_fits
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, coverage, mean, share
from tests.benchmarks.scorecard.inputs import data_folder
from tests.rain import rain_spectra


def rain(folder):
    rng = np.random.default_rng(0)
    truth = rng.permutation(rain_spectra(folder))[:200]
    folded = cases.periodograms(rng, truth, (32, 33), 57)
    found = bayesrv.dealias_spectra(folded, (32, 33), cases.bins(64), n_averaged=57)
    error = np.linalg.norm(found.estimate - truth, axis=1) / np.linalg.norm(truth, axis=1)
    yield mean("rain: relative error", error, LOWER)._replace(style=".2%")
    yield share("rain: bins covered", cases.covered(found, truth), NOMINAL)


def lags(folder):
    found = superdarn_fits(folder, "self-clutter")
    echo = found["snr"] > 6
    for key, name in (("v", "velocity"), ("w", "width")):
        near = abs(found[key] - found[f"their_{key}"]) < 5
        yield share(f"SuperDARN lags: {name} within 5 m/s of LMFIT2's", near, HIGHER, echo)


def profiles(folder):
    recording = bayesrv.open_iq(folder / "signal" / "superdarn_saskatoon_iq.nc")
    estimate, sd, clean, clean_sd, _ = (x.ravel() for x in cases.first_pulse_check(recording))
    echo = clean > 2
    miss = np.abs(10 * np.log10(np.maximum(estimate[echo], 1e-3) / clean[echo]))
    yield mean("SuperDARN powers: dB from the first pulse's", miss, LOWER)
    yield share("SuperDARN powers: false echoes", estimate > 1, LOWER, clean < 0.5)
    yield coverage("SuperDARN powers: covered", estimate - clean, np.hypot(sd, clean_sd))


def measure():
    folder = data_folder()
    for part in (rain, lags, profiles):
        yield from part(folder)
