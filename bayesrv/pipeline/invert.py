"""From a recording of I/Q to moments with their errors."""

import json
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  Loads JAX's LAPACK, so that its threads can be limited.
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesrv.errors import BayesrvError
from bayesrv.inversion.gate.bands import deviation_of
from bayesrv.inversion.gate.grids import default_max_velocity
from bayesrv.io.atomic import PathLike
from bayesrv.io.iq import open_iq
from bayesrv.io.reading import naming
from bayesrv.io.results import build_tree, open_result
from bayesrv.limits import check_shape
from bayesrv.model import ModelLike, load_model
from bayesrv.pipeline import rays, report
from bayesrv.pipeline.choices import Choices
from bayesrv.pipeline.engine import engine_for, take
from bayesrv.pipeline.layout import make_layout, spacing
from bayesrv.pipeline.noise import estimate_noise
from bayesrv.pipeline.overlay import invert_overlay
from bayesrv.pipeline.profile import Profile, make_profile, power_prior
from bayesrv.pipeline.spatial import Candidates, resolve
from bayesrv.pipeline.triage import Rays, invert_singly
from bayesrv.recording import Recording
from bayesrv.status import Status
from bayesrv.trips import extend

_HORIZON = 460e3
"""Metres past which even a level beam has left the weather."""
_MOST_TRIPS = 6
_MOST_THREADS = 8


def invert(
    source: PathLike | xr.Dataset | Recording,
    *,
    model: ModelLike | None = None,
    max_range: float | None = None,
    max_velocity: float | None = None,
    shape: str | None = None,
    clutter: bool | None = None,
    spatial: bool | None = None,
    noise_power: float | None = None,
    profile: PathLike | xr.DataTree | ArrayLike | None = None,
    method: str = "bayes",
    progress: bool = False,
    **reader_options: Any,
) -> xr.DataTree:
    """Power, velocity and width at every range of every ray, with their posterior errors.

    Args:
        source: I/Q, as anything that `open_iq` takes.
        model: a model's name or file. The keywords below override it.
        max_range: metres; by default the last gate. Farther echoes are still modelled where they
            clearly show, but are not reported.
        max_velocity: m/s. By default the schedule's unambiguous velocity or 90 m/s, with speeds
            over 48 m/s taken as unlikely.
        shape: of the spectrum: "free" (the default) or "gaussian".
        clutter: whether to model ground clutter; on by default.
        spatial: whether neighbouring gates help to choose the alias; on by default.
        noise_power: in units of ``I^2 + Q^2``; by default the file's, or else estimated.
        profile: the powers from a long-PRI scan, as a prior: its result, or the path of that; or
            SNRs in dB, (range,) or (ray, range) from the first gate on, NaN where there is no echo.
        method: "bayes", or a published estimator such as "pulse-pair", which gives no errors.
        progress: show a progress bar.
        reader_options: as for `open_iq`.

    Returns:
        An xradar-style DataTree with a child for each sweep, and rays in the input's order.
    """
    setup = None if model is None else load_model(model)
    recording = open_iq(source, model=setup, **reader_options)
    origin = source if isinstance(source, str | os.PathLike) else None
    if isinstance(source, xr.Dataset):
        origin = source.encoding.get("source")
    if isinstance(profile, str | os.PathLike):
        profile = open_result(profile)
    given = Choices(max_range, max_velocity, None, noise_power, shape, clutter, spatial=spatial)

    # LAPACK's own threads only get in the way on matrices this small.
    with naming(str(origin or "the data")), threadpool_limits(1), jax.enable_x64(True):
        choices = given.completed(setup, recording)
        deviation_of(str(choices.shape))
        ranges = _ranges(recording, choices.max_range)
        prior = None if profile is None else make_profile(profile, recording)
        batches = list(rays.batches(recording, choices.phase_memory))
        if not batches:
            raise BayesrvError("no ray has enough pulses to invert")
        recording = replace(recording, noise_power=_noise(recording, batches, choices))
        limit = np.full(recording.azimuth.size, np.nan)
        for batch in batches:
            limit[batch.rays] = choices.max_velocity or default_max_velocity(batch.schedule)
        if method == "bayes":
            fields, aliases = _invert_rays(recording, batches, choices, ranges, prior, progress)
        else:
            fields = _classic(method, recording, ranges, float(np.nanmin(limit)), prior)
    if method == "bayes":
        fields |= _choose_aliases(recording, ranges, fields, aliases, spatial=bool(choices.spatial))

    per_ray = {"noise_power": np.asarray(recording.noise_power), "nyquist_velocity": limit}
    options = {"command": "invert", "method": method, **asdict(choices), **reader_options}
    options["profile"] = profile is not None
    attrs = recording.attrs | {
        "bayesrv_model": "" if setup is None else setup.text,
        "bayesrv_options": json.dumps(options, default=str),
    }
    site = {name: getattr(recording, name) for name in ("latitude", "longitude", "altitude")}
    sweeps = rays.sweep_slices(recording)
    return build_tree(
        [report.make_sweep(recording, sweep, ranges, fields, per_ray) for sweep in sweeps],
        attrs=attrs,
        source=origin and Path(origin),
        **{name: value if np.isfinite(value) else None for name, value in site.items()},
    )


def _ranges(recording: Recording, max_range: float | None) -> np.ndarray:
    """Metres at which to report."""
    gates = recording.range
    if max_range is None:
        return gates
    step = spacing(gates)
    if max_range < gates[0]:
        raise BayesrvError(
            f"max_range is {max_range:g} m, short of the first gate at {gates[0]:g} m"
        )
    if gates.size == 1:
        return gates
    # A limit that was rounded to the kilometre should not lose the last range.
    reach = max_range + 0.1 * step
    count = int((gates <= reach).sum() + max((reach - gates[-1]) // step, 0))
    check_shape(recording.azimuth.size, 1, count)
    return extend(gates, count)


def _noise(recording: Recording, batches: list[rays.Batch], choices: Choices) -> np.ndarray:
    noise = choices.noise_power or recording.noise_power
    if noise is None:
        engine_of = partial(engine_for, settings=choices.settings)
        noise = estimate_noise(recording, batches, engine_of)
    return np.broadcast_to(noise, recording.azimuth.size).astype(float)


def _invert_rays(
    recording: Recording,
    batches: list[rays.Batch],
    choices: Choices,
    ranges: np.ndarray,
    profile: Profile | None,
    progress: bool,
) -> tuple[dict[str, np.ndarray], report.Aliases]:
    shape = recording.azimuth.size, ranges.size
    schedules = {batch.schedule for batch in batches}
    n_aliases = max(engine_for(s, choices.settings).grids.ranks.size for s in schedules)
    aliases = report.Aliases(
        np.zeros((*shape, n_aliases), np.float32),
        np.full((*shape, n_aliases), -np.inf, np.float32),
        np.zeros(shape, np.float32),
        np.ones(shape, np.float32),
    )
    fields = {"STATUS": np.full(shape, Status.NO_DATA.value, np.int16)}
    work = partial(_invert_batch, recording, choices, ranges.size, profile)
    read = ((batch, rays.read(recording, batch)) for batch in batches)
    with tqdm(total=shape[0], desc="invert", unit="ray", disable=not progress, leave=False) as bar:
        for batch, (found, options) in zip(batches, _in_threads(work, read), strict=True):
            for name, values in found.items():
                if name not in fields:
                    fields[name] = np.full(shape, np.nan, np.float32)
                fields[name][batch.rays] = values
            for whole, part in zip(aliases, options, strict=True):
                whole[..., : part.shape[-1]][batch.rays] = part
            bar.update(batch.rays.size)
    return fields, aliases


def _invert_batch(
    recording: Recording,
    choices: Choices,
    n_wanted: int,
    profile: Profile | None,
    batch: rays.Batch,
    samples: np.ndarray,
) -> tuple[dict[str, np.ndarray], report.Aliases]:
    """Fields and aliases on (ray, range)."""
    assert recording.noise_power is not None
    gates = recording.range
    reach = min(_HORIZON, _MOST_TRIPS * batch.schedule.unambiguous_range)
    beyond = int(np.clip((reach - gates[-1]) // spacing(gates), 0, 8 * _MOST_TRIPS * gates.size))
    layout = make_layout(batch.schedule, gates, max(n_wanted, gates.size + beyond))
    samples *= (recording.noise_power[batch.rays, None, None] ** -0.5).astype(np.float32)
    spoilt = rays.drop_interference(samples)
    given = Rays(
        samples,
        np.nan_to_num(recording.tx_phase[batch.rays, batch.pulses]),
        *power_prior(profile, batch.rays, layout.ranges),
        [rays.earlier_pulses(recording, batch, ray, layout.ranges[-1]) for ray in batch.rays],
    )
    engine = engine_for(batch.schedule, choices.settings)
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        fits, residual = invert_singly(engine, given, layout)
        invert_overlay(engine, given, layout, n_wanted, fits, residual)

    wanted = np.arange(batch.rays.size)[:, None] * layout.ranges.size + np.arange(n_wanted)
    found = report.gate_fields(take(fits, wanted.ravel()), clutter=bool(choices.clutter))
    fields, aliases = jax.tree.map(lambda a: a.reshape(*wanted.shape, *a.shape[1:]), found)
    fields["STATUS"][spoilt] |= Status.INTERFERENCE.value
    return fields, aliases


def _in_threads(work: Callable[..., Any], jobs: Iterable[tuple]) -> Iterator[Any]:
    """``work(*job)`` for each job in order, on every core, with few jobs in memory at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    n_threads = min(cores or 1, _MOST_THREADS)
    running: deque[Future] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for job in jobs:
            running.append(pool.submit(work, *job))
            if len(running) > 2 * n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _choose_aliases(
    recording: Recording,
    ranges: np.ndarray,
    fields: dict[str, np.ndarray],
    aliases: report.Aliases,
    *,
    spatial: bool,
) -> dict[str, np.ndarray]:
    if not spatial:
        return report.alias_fields(aliases, np.exp(aliases.log_probability))
    sd = np.nan_to_num(fields["VRADH_SD"], nan=1.0)[..., None]
    sweeps = [
        Candidates(
            aliases.velocity[part],
            aliases.log_probability[part],
            np.broadcast_to(sd[part], aliases.velocity[part].shape),
            aliases.echo[part],
            recording.azimuth[part],
            recording.elevation[part],
            ranges,
        )
        for part in rays.sweep_slices(recording)
    ]
    probability = np.concatenate(resolve(sweeps))
    # Doubt about clutter is not of the kind that neighbours can lift.
    lifted = np.concatenate([_echo_among(sweep.signal_probability) for sweep in sweeps])
    echo = np.where(fields.get("CLUTTER_PROB", 0) > 0.2, aliases.echo, lifted)
    return report.alias_fields(aliases._replace(echo=echo), probability)


def _echo_among(echo: np.ndarray) -> np.ndarray:
    """Probabilities (ray, range) of an echo, with the prior raised where echo is all round."""
    around = (15 * uniform_filter(echo, (3, 5), mode="nearest") - echo) / 14
    prior = np.clip(around, 0.5, 0.97)
    return echo * prior / (echo * prior + (1 - echo) * (1 - prior))


def _classic(
    method: str,
    recording: Recording,
    ranges: np.ndarray,
    max_velocity: float,
    profile: Profile | None,
) -> dict[str, np.ndarray]:
    from bayesrv.pipeline.classic import classic_fields

    snr = None
    if profile is not None:
        every = extend(recording.range, int(_HORIZON // spacing(recording.range)) + 1)
        snr = np.nan_to_num(10 ** (profile.along(np.arange(profile.row.size), every)[0] / 10))
    return classic_fields(
        method,
        recording,
        noise_power=np.asarray(recording.noise_power),
        n_ranges=ranges.size,
        max_velocity=max_velocity,
        profile=snr,
    )
