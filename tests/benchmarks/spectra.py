"""Spectra and sampling: ``python -m tests.benchmarks.spectra [lags|prfs|nuts|speed]``."""

import os
import sys
import time

import numpy as np
from scipy.optimize import nnls

import bayesrv
from bayesrv.simulate import Echo, gates
from tests import spectral_cases as cases
from tests.benchmarks.power import timed
from tests.rain import rain_spectra
from tests.spectral_cases import LAGS, VELOCITY, WAVELENGTH, bell, covered


def smoothed_nnls(acf, truth):
    """Misplaced power of nonnegative least squares with the best penalty on first differences."""
    kernel = np.exp(-4j * np.pi * np.outer(LAGS, VELOCITY) / WAVELENGTH)
    steps = np.diff(np.eye(VELOCITY.size), axis=0)
    errors = []
    for weight in (0.1, 0.2, 0.4, 0.8):
        design = np.concatenate([kernel.real, kernel.imag, weight * steps])
        found = [nnls(design, np.r_[a.real, a.imag, np.zeros(len(steps))])[0] for a in acf]
        errors.append(np.abs(found - truth).sum(axis=1).mean() / 2)
    return min(errors)


def lags(n=64):
    print("Luosto, 29 lags, noise 0.02")
    print(f"{'':22} misplaced  NNLS   cover of bins over 5% of the top   right count of peaks")
    rng = np.random.default_rng(0)
    centre = rng.uniform(-33, 33, n)
    for name, truth, count in [
        ("two peaks", cases.two_peaks(centre), 2),
        ("four peaks", cases.four_peaks(centre), 4),
        ("one peak, 2 m/s", bell(VELOCITY, centre, 2), 1),
        ("one peak, 4 m/s", bell(VELOCITY, centre, 4), 1),
    ]:
        acf = cases.noisy_acf(rng, truth)
        found = bayesrv.invert_spectrum(acf, LAGS, VELOCITY, wavelength=WAVELENGTH, acf_sd=0.02)
        misplaced = np.abs(found.estimate - truth).sum(axis=1).mean() / 2
        cover = covered(found, truth)[truth > 0.05 * truth.max()].mean()
        peaks = np.isfinite(bayesrv.spectrum_peaks(found).estimate[..., 0]).sum(axis=1)
        rival = smoothed_nnls(acf[:8], truth[:8])
        print(
            f"{name:22} {misplaced:9.1%} {rival:5.1%} {cover:34.1%} {np.mean(peaks == count):22.1%}"
        )


def prfs(n=48):
    print("Relative error, against the pseudoinverse at its best smoothing; cover of 90% bands")
    print(f"{'':40} error  pseudoinverse  ratio   cover  a CPU second, the first with compiling")
    rng = np.random.default_rng(0)

    def report(name, truth, lengths, count):
        folded, start = cases.periodograms(rng, truth, lengths, count), time.process_time()
        found = bayesrv.dealias_spectra(
            folded, lengths, cases.bins(truth.shape[1]), n_averaged=count
        )
        rate = len(truth) / (time.process_time() - start)
        ours = cases.relative_error(np.asarray(found.estimate), truth)
        theirs = cases.best_pseudoinverse(folded, truth)
        name = f"{'/'.join(map(str, lengths))} x {count}, {name}"
        cover = covered(found, truth).mean()
        errors = f"{ours:5.3f} {theirs:14.3f} {ours / theirs:6.2f}"
        print(f"{name:40} {errors} {cover:7.1%} {rate:6.0f}", flush=True)

    for lengths, size, count in ((cases.TWO_PRFS, 340, 171), (cases.THREE_PRFS, 504, 77)):
        for kind in ("one peak", "shoulder", "three peaks", "peaks a PRF apart", "nearly flat"):
            report(kind, cases.wide_spectra(rng, kind, n, size), lengths, count)
    report("narrow line", cases.wide_spectra(rng, "narrow line", n, 340), cases.TWO_PRFS, 171)
    for kind in ("two Lorentzians", "two skewed peaks", "flat top"):
        report(kind, cases.wide_spectra(rng, kind, n, 340), cases.TWO_PRFS, 171)
    if "BAYESRV_DATA" in os.environ:
        rain = rng.permutation(rain_spectra())[:200]
        for count in (57, 171):
            report("measured rain", rain, (32, 33), count)
    kind = "broad, narrow and a floor"
    report(kind, cases.wide_spectra(np.random.default_rng(1), kind, n, 340), cases.TWO_PRFS, 171)


def problems():
    """Name, inversion, arguments, keywords, and which elements have strong data."""
    rng, matrix, everything = np.random.default_rng(0), cases.code_matrix(), slice(None)
    profile = 10 ** rng.uniform(2, 2.7, 20)
    for count in (5000, 22):
        power = cases.averages(rng, matrix @ profile + 1, count)
        keywords = {"n_averaged": count, "noise_power": 1.0}
        yield f"{count} averages", bayesrv.invert_power, (power, matrix), keywords, everything
    for width, sd in ((1.5, 0.02), (3, 0.15)):
        acf = cases.noisy_acf(rng, bell(VELOCITY, 12, width), sd)
        keywords = {"wavelength": WAVELENGTH, "acf_sd": sd, "max_velocity": 53.0}
        yield f"{width} m/s, noise {sd}", bayesrv.fit_acf, (acf, LAGS), keywords, everything
    grid = VELOCITY[204:260]
    truth = cases.two_peaks(5, grid)
    args = cases.noisy_acf(rng, truth, grid=grid), LAGS, grid
    keywords = {"wavelength": WAVELENGTH, "acf_sd": 0.02}
    yield "two peaks", bayesrv.invert_spectrum, args, keywords, truth > 0.3 * truth.max()
    truth = cases.wide_spectra(rng, "one peak", 1, 340)[0]
    args = cases.periodograms(rng, truth, cases.TWO_PRFS, 171), cases.TWO_PRFS, cases.bins(340)
    yield "171 spectra", bayesrv.dealias_spectra, args, {"n_averaged": 171}, truth > 0.3
    truth = cases.wide_spectra(rng, "one peak", 1, 64)[0]
    args = cases.periodograms(rng, truth, (32, 33), 5000), (32, 33), cases.bins(64)
    yield "5000 spectra", bayesrv.dealias_spectra, args, {"n_averaged": 5000}, truth > 0.3
    tdwr = bayesrv.Schedule.multi_pri([647e-6, 734e-6, 821e-6, 908e-6], 8, wavelength=WAVELENGTH)
    args = gates(tdwr, Echo(25, 12, 3)), tdwr
    yield "25 dB, 3 m/s", bayesrv.invert_moments, args, {"noise_power": 1.0}, everything


def compare(fast, inversion, args, keywords):
    """The `fast` answer's SDs over those of NUTS, the largest r_hat, and the draws."""
    import arviz

    drawn = bayesrv.sample(inversion, *args, seed=0, n_chains=2, n_draws=800, **keywords)
    names = fast.names or list(drawn.posterior.data_vars)
    ratio = fast.sd / np.hstack([drawn.posterior[v].std(("chain", "draw")) for v in names])
    r_hat = max(float(arviz.rhat(drawn)[v].max()) for v in names)
    return np.asarray(ratio), r_hat, drawn


def nuts():
    print("Fast SD over that of NUTS")
    print(f"{'':40} least  median   most   elsewhere: median   r_hat  divergent")
    for name, inversion, args, keywords, strong in problems():
        if set(sys.argv) & set(bayesrv.__all__) and inversion.__name__ not in sys.argv:
            continue
        ratio, r_hat, drawn = compare(inversion(*args, **keywords), inversion, args, keywords)
        spread = "{:5.2f} {:7.2f} {:6.2f}".format(*np.quantile(ratio[strong], [0, 0.5, 1]))
        rest = "" if isinstance(strong, slice) else f"{np.median(ratio[~strong]):.2f}"
        divergent = float(drawn.sample_stats["diverging"].mean())
        title = f"{inversion.__name__}, {name}"
        print(f"{title:40} {spread} {rest:>19} {r_hat:7.3f} {divergent:10.1%}", flush=True)


def speed(n=48):
    print(f"Batches of {n}")
    print(f"{'':36} per second   per CPU second")
    rng = np.random.default_rng(0)
    grid, centre = np.linspace(-42.5, 42.25, 340), rng.uniform(-33, 33, n)
    acf = cases.noisy_acf(rng, cases.two_peaks(centre, grid), grid=grid)
    single = cases.noisy_acf(rng, bell(VELOCITY, centre, 2))
    folded = cases.periodograms(
        rng, cases.wide_spectra(rng, "shoulder", n, 340), cases.TWO_PRFS, 171
    )
    matrix = cases.code_matrix()
    power = cases.averages(rng, 10 ** rng.uniform(1, 4, (n, 20)) @ matrix.T + 1, 22)
    errors = {"wavelength": WAVELENGTH, "acf_sd": 0.02}
    for size, inversion, args, keywords in [
        (
            "340 bins",
            bayesrv.dealias_spectra,
            (folded, cases.TWO_PRFS, cases.bins(340)),
            {"n_averaged": 171},
        ),
        ("340 bins", bayesrv.invert_spectrum, (acf, LAGS, grid), errors),
        ("29 lags", bayesrv.fit_acf, (single, LAGS), errors | {"max_velocity": 53.0}),
        (
            "20 ranges",
            bayesrv.invert_power,
            (power, matrix),
            {"n_averaged": 22, "noise_power": 1.0},
        ),
    ]:
        wall, cpu = n / timed(inversion, *args, **keywords)
        print(f"{inversion.__name__ + ', ' + size:36} {wall:10.0f} {cpu:16.0f}", flush=True)


if __name__ == "__main__":
    for part in (lags, prfs, nuts, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
