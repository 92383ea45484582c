"""Sosnytskiy (2012): the ranks of his two set-ups, and a spectrum wider than any of their PRFs."""

import numpy as np

from bayesrv import classic, dealias_spectra
from tests.benchmarks.papers import table

# DFT lengths, averages, bins of the dealiased spectrum
SETUPS = (((170, 180), 171, 340), ((168, 189, 216), 77, 504))
BAND = 1000.0  # Hz


def rows(lengths, n_averaged, n_bins):
    name = "/".join(map(str, lengths))
    rank = np.linalg.matrix_rank(classic.measurement_matrix(lengths, 2 * n_bins))
    yield f"rank of {name}", n_bins, rank, ""

    frequency = (np.arange(n_bins) - n_bins // 2) * BAND / n_bins
    truth = sum(
        height * np.exp(-0.5 * ((frequency - centre) / width) ** 2)
        for height, centre, width in ((1.0, 110, 110), (0.5, -190, 80), (0.01, 0, np.inf))
    )
    rng = np.random.default_rng(0)
    spectra = [
        classic.measurement_matrix([n], n_bins)
        @ truth
        * rng.gamma(n_averaged, size=(20, n))
        / n_averaged
        for n in lengths
    ]

    def error(found):
        return np.mean(np.linalg.norm(found - truth, axis=1)) / np.linalg.norm(truth)

    plain, *smoothed = (
        error(classic.pseudoinverse_spectrum(spectra, smoothing=s)) for s in range(0, 21)
    )
    prfs = np.array(lengths) * BAND / n_bins
    ours = error(dealias_spectra(spectra, prfs, frequency, n_averaged=n_averaged).estimate)
    theirs = f"{plain:.3f}; {min(smoothed):.3f} at its best smoothing"
    yield f"relative error, {n_averaged} averages", "", theirs, f"{ours:.3f}"


def main():
    header = "", "paper", "our classic", "our Bayesian"
    table("Sosnytskiy", header, (row for setup in SETUPS for row in rows(*setup)))
