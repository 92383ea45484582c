"""Every batch of rays through the inversion, on all cores, into arrays for the recording."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from typing import Any

import numpy as np
from tqdm import tqdm

from bayesrv.moments import rays
from bayesrv.moments.batch import invert_batch, ranges_heard
from bayesrv.moments.gate.priors import Priors
from bayesrv.pipeline import report
from bayesrv.pipeline.profile import Profile, power_prior
from bayesrv.radar.recording import Recording

_MOST_THREADS = 8


def invert_batches(
    recording: Recording,
    batches: list[rays.Batch],
    priors: Priors,
    profile: Profile | None,
    into: report.Collected,
    bar: tqdm,
) -> None:
    """Put the fields that do not depend on the choice of alias, and the aliases, `into` place."""
    channels = [samples for samples in (recording.iq, recording.iq_v) if samples is not None]
    n_wanted = into.fields["STATUS"].shape[1]

    def work(batch: rays.Batch, samples: list[np.ndarray]) -> list[tuple]:
        ranges = ranges_heard(batch.schedule, recording.range, n_wanted)
        profiled = power_prior(profile, batch.rays, ranges)
        parts = invert_batch(recording, batch, samples, priors, profiled, n_wanted)
        return [(part.rays, *report.ray_fields(part, priors, recording)) for part in parts]

    read = ((batch, [rays.read(samples, batch) for samples in channels]) for batch in batches)
    for parts in in_threads(work, read):
        for numbers, fields, aliases in parts:
            into.add(numbers, fields, aliases)
            bar.update(numbers.size)


def in_threads(work: Callable[..., Any], jobs: Iterable[tuple]) -> Iterator[Any]:
    """``work(*job)`` for each job as it ends, on every core, with few jobs in memory at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    n_threads = min(cores or 1, _MOST_THREADS)
    running: set[Future] = set()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for job in jobs:
            running.add(pool.submit(work, *job))
            if len(running) > n_threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        yield from (future.result() for future in as_completed(running))
    finally:
        pool.shutdown(cancel_futures=True)
