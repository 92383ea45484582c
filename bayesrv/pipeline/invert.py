"""From a recording of I/Q to moments with their errors."""

import json
import os
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  Loads JAX's LAPACK, so that its threads can be limited.
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesrv.atomic import PathLike
from bayesrv.errors import BayesrvError
from bayesrv.io.iq.opening import open_iq
from bayesrv.io.reading import naming
from bayesrv.io.results import build_tree, open_result
from bayesrv.limits import check_shape
from bayesrv.moments import rays
from bayesrv.moments.batch import HORIZON
from bayesrv.moments.engine import engine_for
from bayesrv.moments.gate.estimate import network_for
from bayesrv.moments.gate.grids import default_max_velocity
from bayesrv.moments.noise import estimate_noise
from bayesrv.moments.overlay.layout import spacing
from bayesrv.pipeline import report, second_channel
from bayesrv.pipeline.aliases import choose_aliases
from bayesrv.pipeline.batches import invert_batches
from bayesrv.pipeline.choices import Choices
from bayesrv.pipeline.moving import with_ground_velocity
from bayesrv.pipeline.profile import Profile, make_profile, split_cuts
from bayesrv.pipeline.sweep import make_sweep, volume_attrs
from bayesrv.radar.model import ModelLike, load_model
from bayesrv.radar.recording import Recording, Samples
from bayesrv.radar.trips import extend
from bayesrv.status import Status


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
    noise_power_v: float | None = None,
    zdr_offset: float | None = None,
    phidp_offset: float | None = None,
    **reader_options: Any,
) -> xr.DataTree:
    """Power, velocity and width at every range of every ray, with their posterior errors.

    With two channels the result also holds ZDR, PhiDP and RhoHV. From a moving platform it also
    holds the fields of `dealias`, among them ``VRADDH_GROUND``.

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
        noise_power: in units of ``I^2 + Q^2``; by default the file's, or else estimated. A ray
            whose samples belie it gets its own.
        profile: the powers from a long-PRI scan, as a prior: its result, or the path of that; or
            SNRs in dB, (range,) or (ray, range) from the first gate on, NaN where there is no echo.
        method: "bayes", or a published estimator such as "pulse-pair", which gives no errors.
        progress: show a progress bar.
        noise_power_v: as `noise_power`, for the V channel.
        zdr_offset, phidp_offset: of the system, in dB and degrees, to be subtracted; by default
            the file's, or else the model's.
        reader_options: as for `open_iq`.

    Returns:
        An xradar-style DataTree with a child for each sweep, and rays in the input's order.
    """
    setup = None if model is None else load_model(model)
    recording = open_iq(source, model=setup, **reader_options)
    origin = source if isinstance(source, str | os.PathLike) else None
    if isinstance(source, xr.Dataset):
        origin = source.encoding.get("source")
    if isinstance(source, Recording):
        origin = getattr(source.iq, "source", None)
    if isinstance(profile, str | os.PathLike):
        profile = open_result(profile)
    given = Choices(max_range, max_velocity, None, noise_power, shape, clutter, spatial=spatial)
    given = replace(
        given, noise_power_v=noise_power_v, zdr_offset=zdr_offset, phidp_offset=phidp_offset
    )

    # LAPACK's own threads only get in the way on matrices this small.
    with naming(str(origin or "the data")), threadpool_limits(1), jax.enable_x64(True):
        choices = given.completed(setup, recording)
        network_for(str(choices.shape))
        ranges = _ranges(recording, choices.max_range)
        prior = None if profile is None else make_profile(profile, recording)
        batches = list(rays.batches(recording, choices.phase_memory))
        if not batches:
            raise BayesrvError("no ray has enough pulses to invert")
        stated, recording = recording.noise_power, _completed(recording, batches, choices, method)
        limit = np.full(recording.azimuth.size, np.nan)
        for batch in batches:
            # Pulse pair stays folded at the schedule's own limit, whatever the user's.
            fastest = None if method.startswith("pulse-pair") else choices.max_velocity
            limit[batch.rays] = fastest or default_max_velocity(batch.schedule)
        if method == "bayes":
            found = _bayes(recording, batches, choices, ranges, prior, progress)
        else:
            fields = _classic(method, recording, ranges, float(np.nanmin(limit)), prior)
    if method == "bayes":
        spatial = bool(choices.spatial)
        fields = choose_aliases(recording, ranges, found.fields, found.aliases, spatial=spatial)

    per_ray = {"nyquist_velocity": limit}
    for name in ("noise_power", "noise_power_v"):
        if (level := getattr(recording, name)) is not None:
            used = fields.pop(name, level)
            per_ray[name] = np.where(np.isnan(used), level, used)
    if stated is not None:
        # The calibration holds for the noise power that came with it.
        recording = replace(recording, noise_power=stated)
    options = {"command": "invert", "method": method, **asdict(choices), **reader_options}
    options["profile"] = profile is not None
    attrs = volume_attrs(recording) | {
        "bayesrv_model": "" if setup is None else setup.text,
        "bayesrv_options": json.dumps(options, default=str),
    }
    site = {name: getattr(recording, name) for name in ("latitude", "longitude", "altitude")}
    sweeps = rays.sweep_slices(recording)
    result = build_tree(
        [make_sweep(recording, sweep, ranges, fields, per_ray) for sweep in sweeps],
        attrs=attrs,
        source=origin and Path(origin),
        **{name: value if np.isfinite(value) else None for name, value in site.items()},
    )
    return with_ground_velocity(result, recording, str(origin or "the data"))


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


def _completed(
    recording: Recording, batches: list[rays.Batch], choices: Choices, method: str
) -> Recording:
    """With the noise powers and offsets to use, and with V only if that is to be inverted."""
    recording = second_channel.checked(
        recording if method.startswith(("bayes", "pulse-pair")) else replace(recording, iq_v=None)
    )
    engine_of = partial(engine_for, priors=choices.priors)

    def noise(stated: Any, samples: Samples | None) -> np.ndarray | None:
        if samples is None:
            return None
        level = estimate_noise(samples, batches, engine_of) if stated is None else stated
        return np.broadcast_to(level, recording.azimuth.size).astype(float)

    return replace(
        recording,
        noise_power=noise(choices.noise_power or recording.noise_power, recording.iq),
        noise_power_v=noise(choices.noise_power_v or recording.noise_power_v, recording.iq_v),
        zdr_offset=choices.zdr_offset,
        phidp_offset=choices.phidp_offset,
    )


def _bayes(
    recording: Recording,
    batches: list[rays.Batch],
    choices: Choices,
    ranges: np.ndarray,
    profile: Profile | None,
    progress: bool,
) -> report.Collected:
    """Every ray. Without a `profile`, a split cut's long-PRT sweep serves as one for the other."""
    n_rays = recording.azimuth.size
    found = report.Collected(n_rays, ranges.size)
    row = split_cuts(recording) if profile is None else np.full(n_rays, -1)
    with tqdm(total=n_rays, desc="invert", unit="ray", disable=not progress, leave=False) as bar:
        for served in (False, True):
            chosen = [b._replace(rays=b.rays[(row[b.rays] >= 0) == served]) for b in batches]
            chosen = [batch for batch in chosen if batch.rays.size]
            if served and chosen:
                snr = np.where(found.aliases.echo > 0.5, found.fields["SNRH"], np.nan)
                heard = found.fields["STATUS"] & Status.NO_DATA == 0
                reach = np.flatnonzero(heard[row[row >= 0]].any(axis=0)).max(initial=0) + 1
                profile = Profile(
                    snr[:, :reach], None, row, found.fields["SNRH_SD"][:, :reach].copy()
                )
            invert_batches(recording, chosen, choices.priors, profile, found, bar)
    return found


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
        every = extend(recording.range, int(HORIZON // spacing(recording.range)) + 1)
        snr = np.nan_to_num(10 ** (profile.along(np.arange(profile.row.size), every)[0] / 10))
    return classic_fields(
        method,
        recording,
        noise_power=np.asarray(recording.noise_power),
        n_ranges=ranges.size,
        max_velocity=max_velocity,
        profile=snr,
    )
