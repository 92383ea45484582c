"""A batch of rays, from its samples as they were recorded to the fits of its ranges."""

from typing import NamedTuple

import numpy as np

from bayesrv.moments import rays
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.estimate import with_profile
from bayesrv.moments.gate.grids import default_max_velocity
from bayesrv.moments.gate.priors import Priors
from bayesrv.moments.noise import ray_levels
from bayesrv.moments.overlay.layout import make_layout, spacing
from bayesrv.moments.overlay.run import invert_overlay
from bayesrv.moments.polar import alternating
from bayesrv.moments.rows import put, take
from bayesrv.moments.triage import Fits, Profiled, Rays, invert_singly
from bayesrv.radar.recording import Recording
from bayesrv.radar.schedule import Schedule
from bayesrv.radar.trips import extend
from bayesrv.status import Status

HORIZON = 460e3
"""Metres past which even a level beam has left the weather."""
_MOST_TRIPS = 6


class Inverted(NamedTuple):
    """Some rays of a recording."""

    rays: np.ndarray
    fits: Fits
    """On (ray * range,)."""
    noise: list[np.ndarray]
    """(ray,) the power that was used, for each channel."""
    phase_per_alias: float
    """Radians of PhiDP for each m/s of another alias; 0 unless the channels take turns."""


def ranges_heard(schedule: Schedule, gates: np.ndarray, n_wanted: int) -> np.ndarray:
    """Metres: the wanted ranges, and as many more as may hold an echo that folds onto them."""
    reach = min(HORIZON, _MOST_TRIPS * schedule.unambiguous_range)
    beyond = int(np.clip((reach - gates[-1]) // spacing(gates), 0, 8 * _MOST_TRIPS * gates.size))
    return extend(gates, max(n_wanted, gates.size + beyond))


def invert_batch(
    recording: Recording,
    batch: rays.Batch,
    channels: list[np.ndarray],
    priors: Priors,
    profiled: Profiled,
    n_wanted: int,
) -> list[Inverted]:
    """The first `n_wanted` ranges, from the samples (ray, pulse, gate) of H and maybe of V.

    `profiled` is on the `ranges_heard`. The samples are overwritten.
    """
    phases = np.nan_to_num(recording.tx_phase[batch.rays, batch.pulses])
    noise = []
    clipped = [rays.clipped(samples, recording.full_scale) for samples in channels]
    spoilt = np.zeros(batch.rays.size, bool)
    for samples, stated in zip(
        channels, (recording.noise_power, recording.noise_power_v), strict=False
    ):
        assert stated is not None
        samples *= (stated[batch.rays, None, None] ** -0.5).astype(np.float32)
        spoilt |= rays.drop_interference(samples)
        level = ray_levels(samples, phases, batch.schedule)
        samples[level != 1] *= (level[level != 1, None, None] ** -0.5).astype(np.float32)
        noise.append(stated[batch.rays] * level)

    n_ranges, gates = profiled.prior.shape[1], recording.range
    reach = extend(gates, n_ranges)[-1]
    earlier = [rays.earlier_pulses(recording, batch, ray, reach) for ray in batch.rays]
    groups = alternating.turns(*channels) if len(channels) > 1 else [(np.s_[:], None)]
    results = []
    for rows, of_h in groups:
        h, *v = (samples[rows] for samples in channels)
        numbers, whole = np.arange(batch.rays.size)[rows], batch.schedule
        sent: np.ndarray | slice
        if of_h is None:
            schedule, sent, second = whole, np.s_[:], v[0] if v else None
        else:
            schedule = Schedule(whole.times[of_h], whole.frequency[of_h], duration=whole.duration)
            priors = priors._replace(
                max_velocity=priors.max_velocity or default_max_velocity(whole)
            )
            sent, second = of_h, None
        prior, known, echo = take(profiled, rows)
        before = [earlier[number][sent] for number in numbers]
        given = Rays(h[:, sent], second, phases[rows][:, sent], prior, known, echo, before)
        engine, layout = engine_for(schedule, priors), make_layout(schedule, gates, n_ranges)
        fits, residual = invert_singly(engine, given, layout)
        invert_overlay(engine, given, layout, n_wanted, fits, residual)

        index = np.arange(numbers.size)[:, None] * n_ranges + np.arange(n_ranges)
        turn = 0.0
        if of_h is not None:
            near = index[:, : gates.size].ravel()
            own, series = take(fits, near), [a.mT.reshape(near.size, -1) for a in (h, *v)]
            alternating.add_second(engine_for(whole, priors), series[0], series[1], of_h, own)
            put(fits, near, own)
            turn = alternating.phase_per_alias(whole, of_h)
        status = fits.fit.status.reshape(index.shape)
        status[spoilt[rows]] |= Status.INTERFERENCE.value
        for at_end in clipped:
            if at_end is not None:
                heard = make_layout(whole, gates, n_ranges).heard(at_end[rows])
                status[heard > 0] |= Status.SATURATED.value
        wanted = take(fits, index[:, :n_wanted].ravel())
        wanted = wanted._replace(fit=with_profile(wanted.fit, prior[:, :n_wanted].reshape(-1, 2)))
        results.append(Inverted(batch.rays[rows], wanted, take(noise, rows), turn))
    return results
