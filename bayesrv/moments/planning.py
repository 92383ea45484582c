"""Choosing a schedule: the errors and the alias risk to expect before any pulse is sent.

The echo has a Gaussian spectrum, and the samples the covariance ``C = I + G`` once the noise is
scaled to one. Errors are the Cramer-Rao bounds of `bounds`. The risk of each alias is the error
rate of the likelihood-ratio test between it and the truth. Nothing here sees data, so it is NumPy
in double precision: ``C`` is too ill-conditioned for single at the SNRs that a planner tries.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import minimum_filter1d
from scipy.special import erf, erfcx

from bayesrv.arguments import require, require_positive
from bayesrv.classic.pairs import pair_sets
from bayesrv.errors import BayesrvError
from bayesrv.moments import bounds
from bayesrv.radar.channels import channel_pulses
from bayesrv.radar.echo import gaussian_correlation, phase_per_velocity
from bayesrv.radar.schedule import Schedule
from bayesrv.radar.trips import as_ranges, landing, overlaid_power

_ORDERS = {"gaussian": 3, "free": 7}
"""How many Hermite terms of the spectrum are unknown. The first three are the moments."""
_MOST_SNR_DB = 100.0
_MOST_ALIASES = 24
_MOST_SHIFTS = 4096
_ELEMENTS = 500_000
"""Matrix elements in one chunk of gates."""


class Prediction(NamedTuple):
    """RMS errors within the right alias, and the chance of a wrong one. Each is (...)."""

    power_sd: np.ndarray
    """dB."""
    velocity_sd: np.ndarray
    """m/s."""
    width_sd: np.ndarray
    """m/s."""
    alias_risk: np.ndarray
    """The chance, for a gate taken singly, of an error above the smallest Nyquist velocity."""


class PolarimetricPrediction(NamedTuple):
    """A `Prediction` for two channels, and the RMS errors of their variables. Each is (...)."""

    power_sd: np.ndarray
    velocity_sd: np.ndarray
    width_sd: np.ndarray
    alias_risk: np.ndarray
    zdr_sd: np.ndarray
    """dB."""
    phidp_sd: np.ndarray
    """Degrees."""
    rhohv_sd: np.ndarray


class Choice(NamedTuple):
    """How several schedules do on one power profile."""

    best: np.ndarray
    """(...) index of the schedule with the highest score."""
    score: np.ndarray
    """(..., schedule) the expected share of the ranges that get a good velocity."""
    prediction: Prediction
    """Of arrays (..., schedule, range); NaN at ranges without echo or without weight."""


def predict_errors(
    schedule: Schedule,
    *,
    snr_db: ArrayLike,
    width: ArrayLike,
    max_velocity: float,
    shape: Literal["free", "gaussian"] = "free",
    polarisation: Literal["single", "simultaneous", "alternating"] = "single",
    zdr: ArrayLike | None = None,
    rhohv: ArrayLike | None = None,
) -> Prediction | PolarimetricPrediction:
    """What one dwell of `schedule` can tell of a gate without overlay or clutter.

    Args:
        schedule: the pulses.
        snr_db: (...) of each sample; NaN gives NaN.
        width: (...) of the spectrum, m/s.
        max_velocity: the true velocity is anywhere within this, m/s.
        shape: what the inversion will assume of the spectrum, as in `invert_moments`.
        polarisation: how H and V are sent. Alternation starts with H, and `schedule` holds the
            pulses of both. With two channels, `snr_db` is that of H.
        zdr: (...) dB by which the SNR of H exceeds that of V; 0 by default.
        rhohv: (...) of the echo; 0.99, as in rain, by default.

    Returns:
        ``power_sd``, ``velocity_sd``, ``width_sd`` and ``alias_risk``; with two channels also
        ``zdr_sd``, ``phidp_sd`` and ``rhohv_sd``.
    """
    snr = _linear(snr_db)
    if polarisation == "single":
        if zdr is not None or rhohv is not None:
            raise BayesrvError("zdr and rhohv need polarisation='simultaneous' or 'alternating'")
        return _predict(schedule, snr, width, np.ones(1), max_velocity, shape)
    _check(width, max_velocity, shape)
    zdr, rhohv = 0.0 if zdr is None else zdr, 0.99 if rhohv is None else rhohv
    require("zdr", zdr, "in decibels, and within 50", lambda z: ~(np.abs(z) > 50))
    require("rhohv", rhohv, "from 0 to 1", lambda size: ~(size < 0) & ~(size > 1))
    echo = _broadcast(snr_db=snr, width=width, zdr=zdr, rhohv=rhohv)
    return _predict_two(schedule, polarisation, echo, max_velocity, shape)


def best_schedule(
    schedules: Sequence[Schedule],
    snr_db: ArrayLike,
    ranges: ArrayLike,
    *,
    width: ArrayLike,
    max_velocity: float,
    weights: ArrayLike = 1.0,
    tolerance: float = 2.0,
) -> Choice:
    """Pick, for each ray, the schedule that gets the most velocities right.

    Overlaid echoes count as white noise in the samples that they reach, as under random
    transmit phases, and echoes that arrive during a pulse are lost. Schedules are compared as
    given, so give them equal dwells.

    Args:
        schedules: the candidates.
        snr_db: (..., range) as from a long-PRI scan; NaN where there is no echo.
        ranges: (range,) metres, evenly spaced from the first gate to the last echo.
        width: (..., range) of the spectra, m/s.
        max_velocity: m/s.
        weights: (..., range) how much each range matters. One of zero weight costs no time,
            and still overlays the others.
        tolerance: a velocity is good if within this many m/s of the truth.
    """
    if len(schedules) == 0:
        raise BayesrvError("give at least one schedule to choose from")
    require_positive(tolerance=tolerance)
    require("weights", weights, "zero or more", lambda w: np.isfinite(w) & (w >= 0))
    profile = np.nan_to_num(np.atleast_1d(_linear(snr_db)))
    distance = as_ranges(ranges, profile.shape[-1])
    profile, weight = _broadcast(snr_db=profile, weights=weights)
    weight = np.where(profile > 0, weight, 0)
    wanted = np.where(weight > 0, profile, np.nan)

    predictions = []
    for schedule in schedules:
        heard = landing(schedule, distance, distance)[1].T >= 0
        precision = heard / (1 + overlaid_power(profile, schedule, distance))
        predictions.append(_predict(schedule, wanted, width, precision, max_velocity, "free"))
    prediction = Prediction(*np.stack(predictions, axis=-2))
    good = (1 - prediction.alias_risk) * erf(tolerance / (2**0.5 * prediction.velocity_sd))
    total = weight.sum(axis=-1, keepdims=True)
    score = np.nansum(good * weight[..., None, :], axis=-1) / np.where(total > 0, total, 1)
    return Choice(score.argmax(axis=-1), score, prediction)


def _linear(snr_db: ArrayLike) -> np.ndarray:
    decibels: np.ndarray = np.ma.asarray(snr_db, dtype=float).filled(np.nan)
    if (decibels > _MOST_SNR_DB).any():
        raise BayesrvError(f"snr_db is in decibels, and at most {_MOST_SNR_DB:g}")
    return 10 ** (decibels / 10)


def _broadcast(**arrays: ArrayLike) -> tuple[np.ndarray, ...]:
    try:
        return np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {np.shape(a)}" for name, a in arrays.items())
        raise BayesrvError(f"{shapes} do not broadcast together") from None


def _predict(
    schedule: Schedule,
    snr: np.ndarray,
    width: ArrayLike,
    precision: np.ndarray,
    max_velocity: float,
    shape: str,
) -> Prediction:
    """`precision` (..., pulse) is the noise power over that of all that disturbs each sample."""
    _check(width, max_velocity, shape)
    snr, widths = _broadcast(snr_db=snr, width=width)
    n_pulses = schedule.times.size
    amplitude = np.sqrt(snr[..., None] * np.broadcast_to(precision, (*snr.shape, n_pulses)))
    amplitude, widths = amplitude.reshape(-1, n_pulses), widths.ravel()
    lags, nyquist = _Lags.of(schedule), pair_sets(schedule)[-1].nyquist

    result = np.full((len(Prediction._fields), widths.size), np.nan)
    for chunk in _chunks(amplitude[:, 0] + widths, n_pulses**2):
        signal = lags.covariance(amplitude[chunk], widths[chunk])
        inverse = np.linalg.inv(signal + np.eye(n_pulses))
        result[:3, chunk] = bounds.errors(signal, inverse, lags.rate, widths[chunk], _ORDERS[shape])
        result[3, chunk] = _alias_risk(signal, inverse, lags.rate, nyquist, max_velocity)
    return Prediction(*result.reshape(len(result), *snr.shape))


def _predict_two(
    schedule: Schedule,
    polarisation: str,
    echo: tuple[np.ndarray, ...],
    max_velocity: float,
    shape: str,
) -> PolarimetricPrediction:
    """`echo` is the linear SNR, the width, ZDR and RhoHV, all of one shape."""
    sends_h, sends_v = channel_pulses(schedule, polarisation)
    pulses = np.concatenate([np.flatnonzero(sends_h), np.flatnonzero(sends_v)])
    is_v = np.arange(pulses.size) >= sends_h.sum()
    lags, nyquist = _Lags.of(schedule, pulses), pair_sets(schedule)[-1].nyquist
    snr, width, zdr, rhohv = (values.ravel() for values in echo)

    result = np.full((len(PolarimetricPrediction._fields), snr.size), np.nan)
    for chunk in _chunks(snr + width + zdr + rhohv, 4 * pulses.size**2):
        amplitude = np.sqrt(snr[chunk, None] * 10 ** (-is_v.astype(int) * zdr[chunk, None] / 10))
        alike = lags.covariance(amplitude, width[chunk])
        signal, changes = bounds.two_channels(alike, is_v, rhohv[chunk])
        inverse = np.linalg.inv(signal + np.eye(pulses.size))
        sd = bounds.errors(signal, inverse, lags.rate, width[chunk], _ORDERS[shape], changes)
        result[:3, chunk], result[4:, chunk] = sd[:3], sd[3:]
        if polarisation == "simultaneous":
            result[3, chunk] = _alias_risk(signal, inverse, lags.rate, nyquist, max_velocity)
    if polarisation == "alternating":
        # PhiDP turns the samples of V just as another alias does, so H has to choose alone.
        own = Schedule(schedule.times[sends_h], schedule.frequency[sends_h])
        result[3] = _predict(own, snr, width, np.ones(1), max_velocity, "gaussian").alias_risk
    return PolarimetricPrediction(*result.reshape(len(result), *echo[0].shape))


def _check(width: ArrayLike, max_velocity: float, shape: str) -> None:
    if shape not in _ORDERS:
        raise BayesrvError(f"shape must be 'free' or 'gaussian', got {shape!r}")
    require_positive(max_velocity=max_velocity)
    require("width", width, "positive", lambda w: ~(w <= 0))


def _chunks(values: np.ndarray, elements: int) -> list[np.ndarray]:
    """The gates whose `values` are finite, a few at a time if each needs so many `elements`."""
    live, step = np.flatnonzero(np.isfinite(values)), max(_ELEMENTS // elements, 1)
    return [live[start : start + step] for start in range(0, live.size, step)]


class _Lags(NamedTuple):
    """Between each two samples."""

    seconds: np.ndarray
    wavelength: np.ndarray
    """(sample, 1) metres."""
    coherent: np.ndarray
    """Whether they share a carrier."""
    rate: np.ndarray
    """Radians per m/s."""

    @classmethod
    def of(cls, schedule: Schedule, pulses: np.ndarray | slice = np.s_[:]) -> Self:
        lag = np.subtract.outer(schedule.times[pulses], schedule.times[pulses])
        wavelength = schedule.wavelength[pulses, None]
        coherent = wavelength == wavelength.T
        return cls(lag, wavelength, coherent, coherent * phase_per_velocity(lag, wavelength))

    def covariance(self, amplitude: np.ndarray, width: np.ndarray) -> np.ndarray:
        """(gate, sample, sample) of an echo at rest, whose RMS `amplitude` is (gate, sample)."""
        signal = amplitude[:, :, None] * amplitude[:, None, :] * self.coherent
        signal *= gaussian_correlation(self.seconds, width[:, None, None], self.wavelength)
        # Far lags would underflow to subnormal numbers, on which LAPACK crawls.
        signal[signal < 1e-20] = 0
        return signal


def _alias_risk(
    signal: np.ndarray, inverse: np.ndarray, rate: np.ndarray, nyquist: float, max_velocity: float
) -> np.ndarray:
    divergence = _Divergence.of(signal, inverse, rate)
    shifts = _aliases(divergence, nyquist, max_velocity)
    distance, chance = _mistake(signal, rate, shifts)
    odds = chance / (1 - chance) * _breadth(divergence, shifts, distance, nyquist)
    return _risk(shifts, odds, max_velocity)


class _Divergence(NamedTuple):
    """Kullback-Leibler divergence of a velocity shift: ``sum(weight (cos(rate shift) - 1))``."""

    weight: np.ndarray
    """(gate, lag): ``inv(C) C``, element by element, summed over each lag."""
    rate: np.ndarray
    """(lag,) radians per m/s."""

    @classmethod
    def of(cls, signal: np.ndarray, inverse: np.ndarray, rate: np.ndarray) -> Self:
        rates, which = np.unique(np.round(np.abs(rate), 6), return_inverse=True)
        weight = np.array([np.bincount(which.ravel(), w.ravel()) for w in inverse * signal])
        return cls(weight[:, 1:], rates[1:])

    def around(self, shift: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Values (gate, alias, offset) at each `shift` (gate, alias) plus each offset."""
        phase, turn = shift[..., None] * self.rate, np.outer(self.rate, offsets)
        weight = self.weight[:, None]
        moved = (weight * np.cos(phase)) @ np.cos(turn) - (weight * np.sin(phase)) @ np.sin(turn)
        return moved - weight.sum(axis=-1, keepdims=True)


def _aliases(divergence: _Divergence, nyquist: float, max_velocity: float) -> np.ndarray:
    """The shifts (gate, alias) that the data tell worst from none; NaN pads.

    They are the minima of the divergence between one Nyquist velocity and `2 max_velocity`.
    """
    weight, rate = divergence
    if 2 * max_velocity <= nyquist:
        return np.empty((len(weight), 0))
    step = max(min(1 / rate.max(), nyquist / 8), 2 * max_velocity / _MOST_SHIFTS)
    grid = np.arange(nyquist - step, 2 * max_velocity + 2 * step, step)
    values = weight @ np.cos(np.outer(rate, grid))
    window = 2 * max(int(nyquist / step), 1) + 1
    lowest = values <= minimum_filter1d(values, window, axis=1, mode="nearest")
    lowest[:, [0, -1]] = False
    count = min(math.ceil(max_velocity / nyquist) + 1, _MOST_ALIASES)
    best = np.argsort(np.where(lowest, values, np.inf), axis=1)[:, :count]
    shift = grid[best]
    for _ in range(2):
        phase = shift[..., None] * rate
        slope = -np.einsum("gl,gal->ga", weight * rate, np.sin(phase))
        curve = -np.einsum("gl,gal->ga", weight * rate**2, np.cos(phase))
        shift = shift - np.clip(slope / np.where(curve > 0, curve, np.inf), -step, step)
    return np.where(np.take_along_axis(lowest, best, axis=1), shift, np.nan)


def _breadth(
    divergence: _Divergence, shifts: np.ndarray, distance: np.ndarray, nyquist: float
) -> np.ndarray:
    """How many rivals each alias (gate, alias) stands for: its breadth over that of the truth.

    In weak signal an alias is a broad plain on which noise has many chances to raise a peak.
    The breadth is the integral of the Bhattacharyya coefficient, whose exponent is known at the
    alias as `distance` and taken to follow the divergence around it.
    """
    offsets = nyquist * np.linspace(-1, 1, 129)
    rival = divergence.around(np.nan_to_num(shifts), offsets)
    truth = divergence.around(np.zeros((len(shifts), 1)), offsets)
    least = rival[..., offsets.size // 2, None]
    scale = np.clip(distance[..., None] / np.maximum(least, 1e-9), 0, 0.25)
    area = [
        np.exp(-scale * np.maximum(values, 0)).sum(axis=-1) for values in (rival - least, truth)
    ]
    return area[0] / area[1]


def _mistake(signal: np.ndarray, rate: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each shift's Bhattacharyya distance, and its chance to beat the truth: (2, gate, alias).

    Placed at plus and minus half the shift, the two covariances are ``M +- i K``. By that
    symmetry the saddlepoint of the log likelihood ratio lies midway, where its cumulant
    function is ``ln det C - ln det M`` and the curvature ``-4 tr((inv(M) K)^2)``.
    """
    eye = np.eye(len(rate))
    truth = np.linalg.slogdet(eye + signal)[1]
    result = np.zeros((2, *shifts.shape))
    for alias, shift in enumerate(shifts.T):
        found = np.isfinite(shift)
        half = rate * shift[found, None, None] / 2
        mean = eye + signal[found] * np.cos(half)
        ratio = np.linalg.solve(mean, signal[found] * np.sin(half))
        curvature = np.maximum(-4 * np.einsum("gij,gji->g", ratio, ratio), 0)
        cumulant = np.minimum(truth[found] - np.linalg.slogdet(mean)[1], 0)
        result[:, found, alias] = -cumulant, np.exp(cumulant) * erfcx(np.sqrt(curvature / 8)) / 2
    return result


def _risk(shifts: np.ndarray, odds: np.ndarray, max_velocity: float) -> np.ndarray:
    """The chance that any alias within `max_velocity` wins, averaged over true velocities.

    Adding odds gives the union bound for rare errors, and ``n / (n + 1)`` for n exact aliases.
    """
    truth = max_velocity * (np.arange(128) + 0.5)[:, None, None] / 128
    allowed = sum(np.abs(truth + sign * shifts) < max_velocity for sign in (-1, 1))
    total = np.sum(allowed * odds, axis=-1)
    return np.mean(total / (1 + total), axis=0)
