"""A batch of rays, with each gate inverted by the cheapest model that its samples allow.

Every gate is first taken as one echo in white noise. Its residuals then show whether a spike,
clutter or another range's echo is present, and only those gates are inverted again.
"""

from typing import NamedTuple

import numpy as np

from bayesrv.moments.clutter import with_or_without
from bayesrv.moments.engine import Engine
from bayesrv.moments.gate.lanes import square
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.gate.results import GateFit, Residual
from bayesrv.moments.overlay.layout import Layout
from bayesrv.moments.polar import channels
from bayesrv.moments.polar.filters import Second
from bayesrv.moments.polar.variables import Variables
from bayesrv.moments.rows import put, take
from bayesrv.status import Status

_SPIKE = 14.0
"""Squared residual that one gate in 20,000 reaches by chance."""


class Profiled(NamedTuple):
    """What a power profile says of each (ray, range)."""

    prior: np.ndarray
    """With a last axis of 2: the centre and SD of the log SNR."""
    known: np.ndarray
    """Where it says whether there is an echo."""
    echo: np.ndarray
    """Where it shows one."""


class Rays(NamedTuple):
    """The input of a batch, in units of the noise."""

    samples: np.ndarray
    """(ray, pulse, gate); NaN where not recorded."""
    second: np.ndarray | None
    """The same of V, if that is sent together with H."""
    phases: np.ndarray
    """(ray, pulse) transmitted."""
    power_prior: np.ndarray
    profiled: np.ndarray
    expected: np.ndarray
    """These three are those of `Profiled`."""
    earlier: list[np.ndarray]
    """For each ray, (pulse, earlier pulse) metres that the previous rays' pulses have gone."""


class Fits(NamedTuple):
    """The output of a batch. The fits are on (ray * range,)."""

    fit: GateFit
    clutter_probability: np.ndarray
    share: np.ndarray
    """Probability that the echo is at this range, and not at one that would look the same."""
    variables: Variables


def blank_fits(engine: Engine, count: int) -> Fits:
    """Fits of `count` gates that have no data."""
    none, whole = np.zeros(count, np.float32), np.ones(count, np.float32)
    return Fits(engine.blank_fit(count), none, whole, channels.blank_variables(count))


def invert_singly(engine: Engine, rays: Rays, layout: Layout) -> tuple[Fits, Residual]:
    """Invert each gate on its own. Spikes are blanked in `rays`.

    The residuals are on (ray, pulse, gate).
    """
    n_rays, n_pulses, n_gates = rays.samples.shape
    prior = rays.power_prior[:, :n_gates].reshape(-1, 2)
    own = gates = Gate(*_first_trip(rays.samples, layout), prior)
    if rays.second is not None:
        second = Second(*_first_trip(rays.second, layout))
        gates, multiple = channels.combined(own, second)
    everywhere = np.ones(len(prior), bool)
    fit, probability, (_, residual, _) = with_or_without(
        engine, gates, engine.invert(gates), everywhere
    )

    spiked, pulse = _spikes(residual)
    if spiked.size:
        gates.samples[spiked, pulse] = gates.recorded[spiked, pulse] = 0
        rays.samples[spiked // n_gates, pulse, spiked % n_gates] = np.nan
        chosen = take(gates, spiked)
        again = with_or_without(engine, chosen, engine.invert(chosen), everywhere[spiked])
        put((fit, probability, residual), spiked, (*again[:2], again.likelier.residual))
    fit.status[spiked] |= Status.INTERFERENCE.value

    n_ranges = layout.ranges.size
    fits = blank_fits(engine, n_rays * n_ranges)
    index = (np.arange(n_rays)[:, None] * n_ranges + np.arange(n_gates)).ravel()
    if rays.second is not None:
        variables = channels.measure(engine, own, second, fit)
        channels.back_to_h(fit, multiple, variables)
        put(fits.variables, index, variables)
    put(fits[:2], index, (fit, probability))
    on_samples = (a.reshape(n_rays, n_gates, n_pulses).transpose(0, 2, 1) for a in residual)
    return fits, Residual(*on_samples)


def _first_trip(samples: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """(ray * gate, pulse) what each gate's range returns before the next pulse, and where."""
    _, n_pulses, n_gates = samples.shape
    series = samples.mT.copy()
    recorded = np.isfinite(series) & layout.own[:n_gates]
    series[~recorded] = 0
    return series.reshape(-1, n_pulses), recorded.astype(np.float32).reshape(-1, n_pulses)


def _spikes(residual: Residual) -> tuple[np.ndarray, np.ndarray]:
    """Gates and pulses of single samples that nothing predicts, unlike a block of overlay."""
    gates = np.flatnonzero(residual.excess.max(axis=1) > _SPIKE)
    errors = square(residual.error[gates])
    ranked = np.sort(errors, axis=1)
    # A spike also spoils the prediction of a few neighbours.
    alone = ranked[:, -1] > np.maximum(6 * ranked[:, -min(7, errors.shape[1])], _SPIKE)
    return gates[alone], errors[alone].argmax(axis=1)
