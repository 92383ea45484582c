"""H and V sent in turn.

The receiver of one hears nothing of the other's pulses, so H is inverted on its own pulses alone.
That leaves aliases which V cannot settle either, since PhiDP turns V's samples just as they do.
"""

from collections.abc import Iterator

import numpy as np

from bayesrv.moments.engine import Engine, engine_for
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.priors import ANY_POWER
from bayesrv.moments.gate.results import GateFit
from bayesrv.moments.polar.channels import WEAK, measure
from bayesrv.moments.polar.filters import Second
from bayesrv.moments.rows import put, take
from bayesrv.moments.triage import Fits
from bayesrv.radar.echo import phase_per_velocity
from bayesrv.radar.schedule import Schedule, independent
from bayesrv.status import Status


def turns(h: np.ndarray, v: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Groups of the rays of samples (ray, pulse, gate), each with its pulses of H.

    The pulses are None where the two channels are sent together.
    """
    sent = [np.isfinite(samples).any(axis=2) for samples in (h, v)]
    if (sent[0] & sent[1]).any() or not (sent[0].any() and sent[1].any()):
        yield np.arange(len(h)), None
        return
    signs = sent[0].astype(int) - sent[1]
    # Rays of an odd length start with either channel.
    same = signs @ signs[np.abs(signs).sum(axis=1).argmax()] >= 0
    pattern = np.where(same, 1, -1) @ signs > 0
    for rays, pulses in ((same, pattern), (~same, ~pattern)):
        if rays.any():
            yield np.flatnonzero(rays), pulses


def phase_per_alias(schedule: Schedule, of_h: np.ndarray) -> float:
    """Radians that PhiDP gains for each m/s by which the velocity moves to another alias."""
    then_v = np.flatnonzero(of_h[:-1] & ~of_h[1:])[0]
    lag = schedule.times[then_v + 1] - schedule.times[then_v]
    return -phase_per_velocity(lag, schedule.wavelength[then_v])


def add_second(engine: Engine, h: np.ndarray, v: np.ndarray, of_h: np.ndarray, fits: Fits) -> None:
    """Bring V into the `fits` of H. `engine` and the samples (gate, pulse) are on all pulses."""
    prior = np.tile(np.array(ANY_POWER, "f4"), (len(h), 1))
    gates = Gate(np.nan_to_num(h), np.isfinite(h).astype(np.float32), prior)
    second = Second(np.nan_to_num(v), np.isfinite(v).astype(np.float32))
    fit = fits.fit
    overlaid = fit.status & Status.OVERLAID.value > 0
    power = gates.mean_power
    weak = np.maximum(power, Gate(*second, prior).mean_power) < 1 + WEAK / 2
    weak = np.flatnonzero(weak & (fits.clutter_probability < 0.5) & ~overlaid & fit.heard)
    if weak.size:
        both = Gate(gates.samples + second.samples, gates.recorded + second.recorded, prior)
        schedule = independent(engine.schedule, ~of_h)
        together = engine_for(schedule, engine.priors).invert(take(both, weak)).fit
        put(fit, weak, _with_power_of(take(fit, weak), together))
    # Other ranges' echoes count as a floor of unknown polarimetry.
    rest = np.maximum(power - 1 - fit.state.power - fit.state.clutter, 0)
    state = fit.state._replace(floor=np.where(overlaid, np.float32(rest), fit.state.floor))
    found = measure(engine, gates, second, fit._replace(state=state))
    put(fits.variables, np.s_[:], found)


def _with_power_of(own: GateFit, together: GateFit) -> GateFit:
    """The velocities and width of both channels, which were taken as independent."""
    count = own.velocities.shape[1]
    spare = [(0, 0), (0, max(count - together.velocities.shape[1], 0))]
    # Only their noise is, so the errors grow with the share of the echo.
    growth = np.sqrt(1 + own.state.power / (1 + own.state.power))
    first = np.sqrt(own.covariance[:, 0, 0] / together.covariance[:, 0, 0])
    scale = np.stack([first, growth, growth], axis=1)
    return own._replace(
        moments=np.column_stack([own.moments[:, 0], together.moments[:, 1:]]),
        covariance=together.covariance * scale[:, :, None] * scale[:, None],
        velocities=np.pad(together.velocities, spare)[:, :count],
        log_probability=np.pad(together.log_probability, spare, constant_values=-np.inf)[:, :count],
        state=together.state._replace(power=own.state.power),
    )
