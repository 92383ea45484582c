"""The power profile of a long-PRI scan, as a prior on the powers of another (Cho, 2005)."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.sweeps.volume import sweeps_of
from bayesrv.moments.gate.priors import ANY_POWER, NEPER
from bayesrv.moments.rays import sweep_slices
from bayesrv.moments.triage import Profiled
from bayesrv.radar.platform import beam_vector
from bayesrv.radar.recording import Recording
from bayesrv.radar.trips import nearest_gate

_CHANGE = 3.0
"""dB by which an echo may differ between the two scans."""
_EMPTY = (-5.0, 12.0)
"""Mean and SD of the SNR in dB where the profile shows nothing."""
_FARTHEST_RAY = 2.0
"""Degrees past which the profile says nothing of a ray."""
_SAME_TILT, _LONGER = 0.2, 1.8
"""The two sweeps of a split cut are within these degrees, and their PRTs past this ratio."""


class Profile(NamedTuple):
    """SNR in dB along some rays; NaN where there is no echo."""

    snr: np.ndarray
    """(row, gate)."""
    ranges: np.ndarray | None
    """(gate,) metres; None for the recording's own ranges."""
    row: np.ndarray
    """(ray,) which row serves each ray of the recording; -1 for none."""
    sd: np.ndarray | None = None
    """(row, gate) the error of `snr`, if that is known."""

    def error_along(self, rays: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """(ray, range) dB: the profile's own error, with the change between the scans."""
        sd = np.zeros_like(self.snr) if self.sd is None else self.sd
        return np.hypot(_CHANGE, np.nan_to_num(self._replace(snr=sd).along(rays, ranges)[0]))

    def along(self, rays: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(ray, range) SNR in dB, and where the profile has anything to say."""
        gate = np.arange(ranges.size) if self.ranges is None else nearest_gate(self.ranges, ranges)
        gate = np.where(gate < self.snr.shape[1], gate, -1)
        known = (self.row[rays, None] >= 0) & (gate >= 0)
        return np.where(known, self.snr[self.row[rays, None], gate], np.nan), known


def make_profile(source: xr.DataTree | ArrayLike, recording: Recording) -> Profile:
    """From a result, matched by angle and range, or from SNRs in dB on the recording's ranges."""
    n_rays = recording.azimuth.size
    if not isinstance(source, xr.DataTree):
        snr = np.atleast_2d(np.asarray(source, dtype=float))
        if snr.ndim != 2 or len(snr) not in (1, n_rays) or snr.size == 0:
            raise BayesrvError(
                f"the profile must be (range,) or ({n_rays}, range), got {snr.shape}"
            )
        return Profile(np.where(np.isfinite(snr), snr, np.nan), None, np.arange(n_rays) % len(snr))

    sweeps = [sweep for sweep in sweeps_of(source) if "SNRH" in sweep]
    if not sweeps:
        raise BayesrvError("the profile has no field SNRH")
    ranges = max((sweep["range"].values for sweep in sweeps), key=np.max).astype(float)
    rows, errors = [], []
    for sweep in sweeps:
        snr = sweep["SNRH"].values
        if "DBZH" in sweep and recording.dbz0 is not None:
            snr = sweep["DBZH"].values - snr_to_dbz(recording.dbz0, sweep["range"].values)
            snr = snr - np.asarray(sweep.get("GAS_ATTENUATION", 0.0))
        gate = nearest_gate(sweep["range"].values, ranges)
        rows.append(np.where(gate >= 0, snr[:, gate], np.nan))
        errors.append(sweep["SNRH_SD"].values[:, gate] if "SNRH_SD" in sweep else 0 * rows[-1])
    theirs = np.concatenate(
        [beam_vector(s["azimuth"].values, s["elevation"].values) for s in sweeps]
    )
    row = _nearest(theirs, beam_vector(recording.azimuth, recording.elevation))
    near = row >= 0
    if not near.any():
        raise BayesrvError(
            f"no ray of the profile lies within {_FARTHEST_RAY:g} degrees of the data"
        )
    if not near.all():
        message = f"the profile misses {np.sum(~near)} rays, which are inverted without it"
        warnings.warn(message, BayesrvWarning, stacklevel=2)
    return Profile(np.concatenate(rows), ranges, row, np.concatenate(errors))


def split_cuts(recording: Recording) -> np.ndarray:
    """(ray,) the ray of a neighbouring sweep that serves as each one's profile; -1 for none.

    That is a sweep at the same elevation whose pulses are all much farther apart.
    """
    row, sweeps = np.full(recording.azimuth.size, -1), sweep_slices(recording)
    steps = [np.diff(recording.pulse_time[sweep], axis=1) for sweep in sweeps]
    directions = beam_vector(recording.azimuth, recording.elevation)
    for long in range(len(sweeps)):
        for short in (long + 1, long - 1):
            if not 0 <= short < len(sweeps) or (row[sweeps[short]] >= 0).any():
                continue
            tilts = [np.median(recording.elevation[sweeps[k]]) for k in (long, short)]
            shortest = np.median(np.fmin.reduce(steps[long], axis=1))
            longest = np.median(np.fmax.reduce(steps[short], axis=1))
            if abs(tilts[0] - tilts[1]) < _SAME_TILT and shortest > _LONGER * longest:
                found = _nearest(directions[sweeps[long]], directions[sweeps[short]])
                row[sweeps[short]] = np.where(found >= 0, found + sweeps[long].start, -1)
    return row


def _nearest(theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """For each of our directions the nearest of theirs; -1 if none is near."""
    row = np.array([np.nan_to_num(theirs @ direction, nan=-1).argmax() for direction in ours])
    return np.where((theirs[row] * ours).sum(axis=1) > np.cos(np.radians(_FARTHEST_RAY)), row, -1)


def power_prior(profile: Profile | None, rays: np.ndarray, ranges: np.ndarray) -> Profiled:
    """What `profile` says of these rays and ranges."""
    prior = np.broadcast_to(np.array(ANY_POWER, "f4"), (rays.size, ranges.size, 2))
    if profile is None:
        nowhere = np.zeros(prior.shape[:2], bool)
        return Profiled(prior, nowhere, nowhere)
    snr, known = profile.along(rays, ranges)
    echo = np.stack([snr, profile.error_along(rays, ranges)], axis=-1)
    informed = NEPER * np.where(np.isnan(snr)[..., None], _EMPTY, echo)
    return Profiled(np.where(known[..., None], informed, prior).astype("f4"), known, snr > 0)


def snr_to_dbz(dbz0: float, ranges: np.ndarray) -> np.ndarray:
    """dB to add to an SNR at `ranges` (m) to make it a reflectivity; NaN at the antenna."""
    return dbz0 + 20 * np.log10(np.where(ranges > 0, ranges, np.nan) / 1e3)
