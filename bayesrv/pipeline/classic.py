"""The classic methods applied to a whole recording, ray by ray."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayesrv import classic
from bayesrv.classic.pairs import SAME_INTERVAL, Moments, lag_product, pair_sets, signal_power
from bayesrv.classic.polarimetry import Polarimetric
from bayesrv.classic.pri_blocks import MultiPri
from bayesrv.classic.zero_lag import ray_profile
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.methods import METHODS
from bayesrv.moments.rays import sweep_slices
from bayesrv.radar.echo import fold
from bayesrv.radar.recording import Recording
from bayesrv.radar.schedule import Schedule
from bayesrv.radar.trips import extend, first_trip, gather
from bayesrv.spectra.acf_fit import fit_acf
from bayesrv.spectra.lags import pairs_of

__all__ = ["METHODS", "classic_fields"]

_RAYS_PER_READ = 16
_SMPRF_LAGS = 21
"""As many as in Pirttila's Fig. 3."""


class _Second(NamedTuple):
    """The V channel of a ray."""

    iq: np.ndarray
    noise_power: float
    zdr_offset: float
    phidp_offset: float


class _Ray(NamedTuple):
    iq: np.ndarray
    """(pulse, gate)."""
    schedule: Schedule
    gates: np.ndarray
    """(gate,) metres."""
    ranges: np.ndarray
    """(range,) metres at which moments are wanted: the gates, cut short or carried on."""
    noise_power: float
    max_velocity: float
    profile: np.ndarray | None
    second: _Second | None

    @property
    def series(self) -> np.ndarray:
        """(gate, pulse) samples of the first trip."""
        return first_trip(self.iq, self.schedule, self.gates)[: self.ranges.size]


def _pulse_pair(ray: _Ray) -> Moments | Polarimetric:
    if ray.second is None:
        return classic.pulse_pair(ray.series, ray.schedule, noise_power=ray.noise_power)
    v = ray.second
    found = classic.polarimetric(
        ray.series,
        ray._replace(iq=v.iq).series,
        ray.schedule,
        noise_power=ray.noise_power,
        noise_power_v=v.noise_power,
        phidp_near=v.phidp_offset,
    )
    return found._replace(
        zdr=found.zdr - v.zdr_offset, phidp=fold(found.phidp - v.phidp_offset, 180)
    )


def _pulse_pair_r1r2(ray: _Ray) -> Moments | Polarimetric:
    own = classic.pulse_pair(ray.series, ray.schedule, noise_power=ray.noise_power, width="r1/r2")
    return own if ray.second is None else _pulse_pair(ray)._replace(width=own.width)


def _dual_prf(ray: _Ray) -> Moments | Polarimetric:
    """A ray of one PRF stays folded here, and is unfolded later by its neighbour."""
    folded = classic.folded_velocities(ray.series, ray.schedule)
    if folded.nyquist.size == 1:
        return _pulse_pair(ray)
    velocity = classic.unfold_dual_prf(folded.velocity, folded.nyquist).mean(axis=-1)
    return _pulse_pair(ray)._replace(velocity=velocity)


def _staggered(ray: _Ray) -> Moments:
    return classic.staggered_prt(ray.series, ray.schedule, **_limits(ray))


def _warde(ray: _Ray) -> Moments:
    return classic.staggered_overlay(ray.iq, ray.schedule, ray.gates, **_limits(ray))


def _adpdf(ray: _Ray) -> Moments:
    return classic.adpdf(ray.series, ray.schedule, noise_power=ray.noise_power)


def _triple_prt(ray: _Ray) -> Moments:
    return classic.triple_prt(ray.series, ray.schedule, **_limits(ray))


def _multi_pri(ray: _Ray, clutter: bool = False) -> MultiPri:
    series = ray.series
    clean = np.ones(series.shape, bool)
    if ray.profile is not None:
        ranges = extend(ray.gates, max(ray.profile.size, len(series)))
        profile = np.pad(ray.profile, (0, ranges.size - ray.profile.size))
        clean = classic.clean_pulses(profile, ray.schedule, ranges)[: len(series)]
    return classic.multi_pri(series, ray.schedule, clean=clean, clutter=clutter, **_limits(ray))


def _smprf(ray: _Ray) -> Moments:
    ranges = extend(ray.gates, max(ray.gates.size, ray.ranges.size))
    power = ray_profile(ray.iq, ray.schedule, ray.gates, ranges, noise_power=ray.noise_power)
    series = gather(ray.iq, ray.schedule, ray.gates, ray.ranges)
    first, second, which, lags = pairs_of(ray.schedule)
    lags = lags[: 1 + _SMPRF_LAGS]
    sets = [which == index for index in range(lags.size)]
    acf = np.stack([lag_product(series, first[s], second[s]) for s in sets], axis=-1)
    # Only the zero lag is biased by overlay, and the inversion has undone that.
    acf[:, 0] = power[: len(acf)]
    scatter = signal_power(series, 0.0)[:, None] / np.sqrt(2 * np.sum(sets, axis=1))
    scatter[:, 0] = scatter[:, 1]
    wavelength = float(ray.schedule.wavelength[0])
    fit = fit_acf(acf, lags, wavelength=wavelength, acf_sd=scatter, max_velocity=ray.max_velocity)
    return Moments(power, *np.asarray(fit.estimate).T[1:])


def _limits(ray: _Ray) -> dict[str, float]:
    return {"noise_power": ray.noise_power, "max_velocity": ray.max_velocity}


class _Method(NamedTuple):
    estimate: Callable[[_Ray], Moments | MultiPri | Polarimetric]
    needs: str
    suits: Callable[[int, int], bool]
    """Of the numbers of PRIs and of carriers."""


_ONE = "one PRI", lambda pris, _: pris == 1
_SEVERAL = "two or more PRIs", lambda pris, _: pris > 1
_METHODS = {
    "pulse-pair": _Method(_pulse_pair, *_ONE),
    "pulse-pair-r1r2": _Method(_pulse_pair_r1r2, *_ONE),
    "dual-prf": _Method(_dual_prf, "two PRFs", lambda pris, _: pris <= 2),
    "staggered": _Method(_staggered, *_SEVERAL),
    "warde": _Method(_warde, "two PRTs on one carrier", lambda *counts: counts == (2, 1)),
    "adpdf": _Method(_adpdf, "two carriers", lambda _, carriers: carriers == 2),
    "triple-prt": _Method(_triple_prt, "three or more PRTs", lambda pris, _: pris > 2),
    "clustering": _Method(_multi_pri, *_SEVERAL),
    "cho": _Method(_multi_pri, *_SEVERAL),
    "cho-clutter": _Method(lambda ray: _multi_pri(ray, clutter=True), *_SEVERAL),
    "smprf": _Method(_smprf, *_SEVERAL),
}


def classic_fields(
    method: str,
    recording: Recording,
    *,
    noise_power: np.ndarray,
    n_ranges: int,
    max_velocity: float,
    profile: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """SNRH (dB), VRADH and WRADH (m/s) on (ray, range); NaN where the method gives nothing.

    If the recording has a V channel, with its noise power, pulse pair adds ZDR, PHIDP and RHOHV.

    Args:
        method: one of `METHODS`.
        recording: the samples.
        noise_power: (ray,) in units of ``|iq|^2``.
        n_ranges: how many ranges to give: the gates, cut short or carried on at their spacing.
        max_velocity: m/s.
        profile: (ray, range) linear SNR from a long-PRI scan, from the first gate on at the
            same spacing. Cho's methods and "clustering" drop the pulses that it shows overlaid.
    """
    if method not in METHODS:
        raise BayesrvError(f"unknown method {method!r}; the classic ones are {', '.join(METHODS)}")
    n_rays = recording.azimuth.size
    noise = np.broadcast_to(noise_power, n_rays)
    ranges = extend(recording.range, n_ranges)
    both = recording.iq_v is not None and method.startswith("pulse-pair")
    kind = Polarimetric if both else MultiPri
    found = {name: np.full((n_rays, n_ranges), np.nan) for name in kind._fields}
    nyquist = np.full(n_rays, np.nan)
    refusals = []
    for index, iq, second, schedule in _rays(recording, both):
        ray = _Ray(
            iq,
            schedule,
            recording.range,
            ranges,
            float(noise[index]),
            max_velocity,
            None if profile is None else profile[index],
            second,
        )
        try:
            _require_suitable(method, schedule)
            for field, values in zip(found.values(), _METHODS[method].estimate(ray), strict=False):
                field[index, : values.size] = values[:n_ranges]
        except BayesrvError as error:
            refusals.append(f"method {method!r} {error}")
            continue
        sets = pair_sets(schedule)
        nyquist[index] = sets[0].nyquist if len(sets) == 1 else np.inf
    if refusals and np.isnan(nyquist).all():
        raise BayesrvError(refusals[0])
    if refusals:
        message = f"{len(refusals)} of {n_rays} rays are left empty: {refusals[0]}"
        warnings.warn(message, BayesrvWarning, stacklevel=2)

    velocity, power = found["velocity"], found["power"]
    sweeps = [np.arange(n_rays)[part] for part in sweep_slices(recording)]
    if method == "dual-prf":
        velocity = _unfold_by_neighbour(velocity, nyquist, sweeps)
    if method.startswith("cho"):
        for rays in sweeps:
            sweep = MultiPri(*(field[rays] for field in found.values()))
            wrap = _is_full_circle(recording.azimuth[rays])
            velocity[rays] = classic.correct_false_dealiasing(sweep, wrap=wrap)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = 10 * np.log10(np.where(power > 0, power / noise[:, None], np.nan))
    fields = {"SNRH": snr, "VRADH": velocity, "WRADH": found["width"]}
    if both:
        fields |= {name.upper(): found[name] for name in ("zdr", "phidp", "rhohv")}
    return {name: values.astype(np.float32) for name, values in fields.items()}


def _rays(
    recording: Recording, both: bool
) -> Iterator[tuple[int, np.ndarray, _Second | None, Schedule]]:
    """Index, samples (pulse, gate), V if `both`, and schedule of each ray of two or more pulses."""
    offsets = recording.zdr_offset or 0.0, recording.phidp_offset or 0.0
    for start in range(0, recording.azimuth.size, _RAYS_PER_READ):
        block = slice(start, start + _RAYS_PER_READ)
        v = recording.iq_v[block] if both and recording.iq_v is not None else None
        for index, iq in enumerate(recording.iq[block], start):
            sent, second = np.isfinite(recording.pulse_time[index]), None
            if v is not None and recording.noise_power_v is not None:
                second = _Second(v[index - start, sent], recording.noise_power_v[index], *offsets)
            if sent.sum() > 1:
                yield index, iq[sent], second, recording.schedule(index)


def _require_suitable(method: str, schedule: Schedule) -> None:
    counts = len(pair_sets(schedule)), np.unique(schedule.frequency).size
    if not _METHODS[method].suits(*counts):
        others = ", ".join(name for name in METHODS if _METHODS[name].suits(*counts))
        raise BayesrvError(f"needs {_METHODS[method].needs}, not {schedule}; try {others}")


def _is_full_circle(azimuth: np.ndarray) -> bool:
    steps = np.abs((np.diff(azimuth, append=azimuth[0]) + 180) % 360 - 180)
    return bool(steps.sum() > 359 and steps[-1] <= 2 * np.median(steps))


def _unfold_by_neighbour(
    velocity: np.ndarray, nyquist: np.ndarray, sweeps: list[np.ndarray]
) -> np.ndarray:
    """Unfold each ray of one PRF by the ray before it, or else after it, at another PRF.

    `nyquist` is infinite for a ray that is unfolded already, and NaN for an empty one.
    """
    unfolded = np.where(np.isinf(nyquist)[:, None], velocity, np.nan)
    single = np.isfinite(nyquist)
    paired = np.isinf(nyquist)
    for rays in sweeps:
        for ray in rays[single[rays]]:
            for other in (ray - 1, ray + 1):
                if not (rays[0] <= other <= rays[-1] and single[other]):
                    continue
                if abs(np.log(nyquist[ray] / nyquist[other])) > SAME_INTERVAL:
                    pair = [ray, other]
                    unfolded[ray] = classic.unfold_dual_prf(velocity[pair].T, nyquist[pair])[:, 0]
                    paired[ray] = True
                    break
    if single.any() and not paired.any():
        raise BayesrvError(
            "method 'dual-prf' needs two PRFs, but all rays have one; try pulse-pair"
        )
    return unfolded
