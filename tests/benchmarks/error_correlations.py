"""Fit and score the correlations of the polarimetric errors with the power's.

    python -m tests.benchmarks.error_correlations

A cell is one echo, drawn many times. The correlation of its errors is compared with the mean of
those that `invert` reports. The constants that this prints go into `moments/polar/correlations`.
"""

import numpy as np
from scipy.optimize import least_squares

import bayesrv
from bayesrv.moments.gate.priors import NEPER
from bayesrv.moments.polar.correlations import FITTED, Constants, with_power
from bayesrv.moments.polar.variables import Variables
from bayesrv.radar.echo import fold
from tests import scenes
from tests.benchmarks import atlas
from tests.benchmarks.hazards import fields
from tests.benchmarks.polarimetry import pair, with_second
from tests.spectra_zoo import TDWR, noise

NAMES = "SNRH", "ZDR", "PHIDP", "RHOHV"
RADARS = {  # and whether H and V alternate
    "C 64, four PRIs": (TDWR, False),
    "S 17": (atlas.RADARS["S 17"], False),
    "S 52, alternating": (atlas.RADARS["S 52"], True),
}
N_FITTED = 2  # The others are kept out of the fit.


def draw_cells(rng, count):
    """(cell, 4): SNR in dB, width over the Nyquist velocity, ZDR in dB and RhoHV."""
    snr = rng.uniform(0, np.where(rng.random(count) < 0.5, 20, 50))
    width = np.exp(rng.uniform(np.log(0.02), np.log(0.25), count))
    loss = np.exp(rng.uniform(np.log(0.003), np.log(0.5), count))
    return np.column_stack([snr, width, rng.normal(0, 3, count), 1 - loss])


def inverted(rng, schedule, cells, repeats, *, alternating=False, clutter=False):
    """The fields (cell, repeat) of echoes with the values of `cells`, and their errors."""
    nyquist = atlas.nyquist_of(schedule) / (1 + alternating)
    velocity = rng.uniform(-0.8 * nyquist, 0.8 * nyquist, (len(cells), repeats))
    phidp = rng.uniform(-180, 180, velocity.shape)
    echoes = [
        pair(rng, schedule, snr, speeds, width * nyquist, zdr, phases, rhohv)
        for (snr, width, zdr, rhohv), speeds, phases in zip(cells, velocity, phidp, strict=True)
    ]
    z = np.concatenate(echoes, axis=1)
    z = z + noise(rng, z.shape)
    if alternating:
        z[0, :, 1::2] = z[1, :, ::2] = np.nan
    # Shuffled, since a ray of equal echoes is not what the check of its noise expects.
    order = rng.permutation(z.shape[1])
    h, v = z[:, order].reshape(2, -1, 50, z.shape[2]).mT
    data = with_second(scenes.dataset(h, schedule, spacing=30.0), v)
    result = bayesrv.invert(data, max_velocity=nyquist, spatial=False, clutter=clutter)
    found = {
        name: values.ravel()[np.argsort(order)].reshape(velocity.shape)
        for name, values in fields(result).items()
        if values.ndim == 2
    }
    truth = cells[:, :1], cells[:, 2:3], phidp, cells[:, 3:]
    return found, {n: fold(found[n] - true, 180) for n, true in zip(NAMES, truth, strict=True)}


def measured(errors, name):
    """(cell,) the correlation of the errors of `name` with the power's."""
    a, b = (errors[n] - np.nanmean(errors[n], axis=1, keepdims=True) for n in ("SNRH", name))
    return np.nanmean(a * b, axis=1) / (np.nanstd(a, axis=1) * np.nanstd(b, axis=1))


def misses(constants, found, errors):
    """(2, cell) by how much the correlations of ZDR and RhoHV are overstated."""
    variables = (
        np.stack([NEPER * found[f"ZDR{end}"], found[f"PHIDP{end}"], found[f"RHOHV{end}"]], axis=-1)
        for end in ("", "_SD")
    )
    power = NEPER * found["SNRH"], NEPER * found["SNRH_SD"]
    stated = with_power(*power, Variables(*variables), Constants(*constants))
    return np.nanmean(stated, axis=2) - [measured(errors, name) for name in ("ZDR", "RHOHV")]


def over_predicted(schedule, alternating, cells, errors):
    """(3, cell) the RMS errors of ZDR, PhiDP and RhoHV over those of `predict_errors`."""
    nyquist = atlas.nyquist_of(schedule) / (1 + alternating)
    snr, width, zdr, rhohv = cells.T
    echo = {"snr_db": snr, "width": width * nyquist, "zdr": zdr, "rhohv": rhohv}
    sent = "alternating" if alternating else "simultaneous"
    predicted = bayesrv.predict_errors(schedule, max_velocity=nyquist, polarisation=sent, **echo)
    return np.sqrt([np.nanmean(errors[name] ** 2, axis=1) for name in NAMES[1:]]) / predicted[4:]


def run(schedule, alternating):
    rng = np.random.default_rng(0)
    cells = draw_cells(rng, 80)
    return cells, *inverted(rng, schedule, cells, 400, alternating=alternating)


def report(runs):
    def residuals(constants):
        return np.ravel([misses(constants, *data[1:]) for data in runs[:N_FITTED]])

    fit = least_squares(residuals, [1.0] * 4, bounds=(0, 10)).x
    print("fit:", Constants(*fit.round(2).tolist()), "in use:", FITTED)
    for (name, radar), (cells, found, errors) in zip(RADARS.items(), runs, strict=True):
        miss = *misses(FITTED, found, errors), measured(errors, "PHIDP")
        ratio = over_predicted(*radar, cells, errors)[:, cells[:, 0] > 10]
        print(name, "- RMS miss of ZDR, RhoHV, PhiDP:", np.round([*map(atlas.rms, miss)], 2))
        print("errors over the predicted:", np.quantile(ratio, [0.1, 0.5, 0.9], axis=1).T.round(2))


if __name__ == "__main__":
    report([run(*radar) for radar in RADARS.values()])
