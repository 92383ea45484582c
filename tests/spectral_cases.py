"""The papers' set-ups for power profiles and spectra, simulated without the package's models."""

import numpy as np

WAVELENGTH = 0.053
_LUOSTO = np.cumsum(np.resize([1750, 2000, 2500], 30))
LAGS = np.array([t for t in np.unique(abs(_LUOSTO[:, None] - _LUOSTO)) if t <= 25000]) * 1e-6
VELOCITY = np.linspace(-53, 53, 425)
TWO_PRFS, THREE_PRFS = (170, 180), (168, 189, 216)
_APART = (-0.3, -0.1), (0.1, 0.3)


def code_matrix(refine=1):
    """The 5-8-10-7 code sampled `refine` times a unit: that many independent groups."""
    pulses, period = refine * np.array([0, 5, 13, 23]), 30 * refine
    times = np.setdiff1d(np.arange(period), pulses)
    return np.isin((times[:, None] - np.arange(1, 20 * refine + 1)) % period, pulses).astype(float)


def averages(rng, mean, count):
    return mean * rng.gamma(count, 1 / count, mean.shape)


def bell(grid, centre, width):
    """(..., bin) Gaussians of unit sum."""
    shape = np.exp(-0.5 * ((grid - np.asarray(centre)[..., None]) / width) ** 2)
    return shape / shape.sum(axis=-1, keepdims=True)


def two_peaks(centre, grid=VELOCITY):
    return (bell(grid, np.subtract(centre, 1.75), 0.6) + bell(grid, np.add(centre, 1.75), 0.6)) / 2


FOUR = np.array([-4, -1.5, 1, 3.5])


def four_peaks(centre):
    parts = zip(FOUR, (0.2, 0.35, 0.3, 0.15), strict=True)
    return sum(power * bell(VELOCITY, np.add(centre, at), 0.4) for at, power in parts)


def complex_noise(rng, shape, sd):
    return sd * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def noisy_acf(rng, spectra, sd=0.02, grid=VELOCITY):
    acf = spectra @ np.exp(-4j * np.pi * np.outer(grid, LAGS) / WAVELENGTH)
    return acf + complex_noise(rng, acf.shape, sd)


def bins(size):
    """Frequencies in units of the bin, in which each PRF equals its FFT length."""
    return np.arange(size) - size // 2


def periodograms(rng, spectra, lengths, count):
    """The spectra (..., bin) folded to each of `lengths`, and averaged `count` times."""
    index = bins(spectra.shape[-1])
    return [averages(rng, spectra @ np.eye(n)[(index + n // 2) % n], count) for n in lengths]


def wide_spectra(rng, kind, n, size):
    """(n, size) spectra that reach over most of the band, so over more than any one PRF."""
    x = np.linspace(-0.5, 0.5, size)

    def draw(low, high):
        return rng.uniform(low, high, (n, 1))

    def hump(centres, widths):
        return np.exp(-0.5 * ((x - draw(*centres)) / draw(*widths)) ** 2)

    if kind == "one peak":
        return hump((-0.1, 0.1), (0.1, 0.2)) + 0.01
    if kind == "shoulder":
        return hump((-0.1, 0.1), (0.08, 0.15)) + 0.5 * hump((-0.2, 0.2), (0.04, 0.04)) + 1e-3
    if kind == "three peaks":
        humps = sum(draw(0.1, 1) * hump((-0.4, 0.4), (0.02, 0.1)) for _ in range(3))
        return humps + 10 ** draw(-4, -2)
    if kind == "peaks a PRF apart":
        right = draw(0.2, 1) * hump((0.1, 0.3), (0.03, 0.1))
        return hump((-0.3, -0.1), (0.04, 0.12)) + right + 10 ** draw(-3, -1.5)
    if kind == "nearly flat":
        return hump((-0.1, 0.1), (0.2, 0.3)) + 0.02
    if kind == "two Lorentzians":
        left, right = (1 / (1 + ((x - draw(*at)) / draw(0.03, 0.1)) ** 2) for at in _APART)
        return left + draw(0.2, 1) * right
    if kind == "two skewed peaks":
        left, right = ((x - draw(*at)) / draw(0.03, 0.08) for at in _APART)
        gumbel = np.exp(1 + left - np.exp(left)), np.exp(1 + right - np.exp(right))
        return gumbel[0] + draw(0.2, 1) * gumbel[1] + 10 ** draw(-3, -1.5)
    if kind == "broad, narrow and a floor":
        narrow = draw(0.5, 2) * hump((0.15, 0.3), (0.01, 0.025))
        return hump((-0.15, 0), (0.1, 0.16)) + narrow + draw(0.01, 0.05)
    if kind == "flat top":
        return np.exp(-(((x - draw(-0.1, 0.1)) / draw(0.2, 0.35)) ** 6)) + 0.01
    assert kind == "narrow line"
    return hump((-0.1, 0.1), (0.1, 0.2)) + 0.01 + 30 * hump((-0.3, 0.3), (0.002, 0.002))


def relative_error(estimate, truth):
    return np.mean(np.linalg.norm(estimate - truth, axis=-1) / np.linalg.norm(truth, axis=-1))


def best_pseudoinverse(folded, truth):
    """Its relative error at the Gaussian smoothing that the truth shows to be best."""
    from scipy.ndimage import gaussian_filter1d

    from bayesrv.classic import pseudoinverse_spectrum

    raw = pseudoinverse_spectrum(folded, n_bins=truth.shape[-1])
    return min(
        relative_error(gaussian_filter1d(raw, width, mode=mode), truth)
        for width in (0.01, *np.geomspace(0.4, 30, 16))
        for mode in ("nearest", "wrap")
    )


def covered(posterior, truth, probability=0.9):
    low, high = map(np.asarray, posterior.interval(probability))
    return (low <= truth) & (truth <= high)


def first_pulse_check(recording):
    """SuperDARN: profiles without each burst's first pulse, and that pulse's own mean power.

    Returns the estimate, its SD, the clean profile, its SD and the plain mean, each (ray, gate).
    """
    from bayesrv import average_powers, invert_power

    rows = []
    for ray, noise in enumerate(recording.noise_power):
        power = np.abs(recording.iq[ray : ray + 1][0].astype(complex)) ** 2
        gates = np.isfinite(power[::7]).all(axis=0)
        power = power[:, gates]
        later = np.arange(len(power)) % 7 > 0
        samples = average_powers(recording, ray, pulses=later)
        found = invert_power(*samples[:2], n_averaged=samples.n_averaged, noise_power=noise)
        clean = np.nanmean(power[~later], axis=0)
        error = np.nanstd(power[~later], axis=0, ddof=1) / np.sqrt(np.sum(~later))
        plain = np.nanmean(power[later], axis=0)
        rows.append([found.estimate[gates], found.sd[gates], clean - noise, error, plain - noise])
    return np.array(rows, float).swapaxes(0, 1) / recording.noise_power[:, None]


def gaussian_iq(rng, times, n, power, frequency, width):
    """(n, pulse) samples of a Gaussian spectrum in Hz, in noise of unit power."""
    lag = np.subtract.outer(times, times)
    values, vectors = np.linalg.eigh(power * np.exp(-2 * (np.pi * width * lag) ** 2))
    still = complex_noise(rng, (n, len(times)), 0.5**0.5) @ (vectors * np.sqrt(abs(values))).T
    turn = np.exp(2j * np.pi * np.reshape(frequency, (-1, 1)) * times)
    return still * turn + complex_noise(rng, still.shape, 0.5**0.5)


def real_periodograms(rng, prfs, size, count, window, power, frequency, width):
    """For each PRF, (gate, size) averaged periodograms of I/Q, as an instrument makes them."""
    from scipy.signal import get_window

    taper = get_window(window, size)
    taper /= np.sqrt(np.mean(taper**2))
    found, each = [], np.repeat(frequency, count)
    for prf in prfs:
        iq = gaussian_iq(rng, np.arange(size) / prf, each.size, power, each, width)
        single = np.abs(np.fft.fftshift(np.fft.fft(iq * taper) / size, axes=-1)) ** 2
        found.append(single.reshape(-1, count, size).mean(axis=1))
    return found


def notched(folded, half_width):
    """The periodograms without their bins around zero Doppler."""
    return [np.where(abs(bins(part.shape[-1])) <= half_width, np.nan, part) for part in folded]
