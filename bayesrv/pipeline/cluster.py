"""The jobs of an archive on Dask, one file a task."""

import logging
import threading
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.pipeline.archive import Job, Outcome, Task, failure

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_ONE_AT_A_TIME = threading.Lock()


def run_on_dask(
    task: Task, jobs: Sequence[Job], *, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Yield the outcomes as they come, from `workers` new local processes or from `scheduler`.

    Workers read and write the files themselves, so they must see them under the same paths. The
    job of a worker that dies goes to another, and fails only if it keeps killing them.
    """
    try:
        import distributed
    except ImportError:
        raise BayesrvError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    with ExitStack() as stack:
        where = scheduler or stack.enter_context(local_cluster(min(workers or 1, len(jobs))))
        try:
            client = distributed.Client(where, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BayesrvError(f"{scheduler}: no Dask scheduler answers ({error})") from error
        stack.enter_context(client)
        if not client.nthreads():
            message = f"{scheduler}: the scheduler has no workers; waiting for one"
            warnings.warn(message, BayesrvWarning, stacklevel=2)
        run = uuid.uuid4().hex
        pending = {f"bayesrv-{run}-{number}": job for number, job in enumerate(jobs)}
        futures = client.map(_attempt, jobs, key=list(pending), task=task)
        for future in distributed.as_completed(futures, loop=client.loop):
            job = pending[future.key]
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield failure(job, BayesrvError("each worker that took it died; out of memory?"))
            except Exception as error:
                yield failure(job, error)
            future.release()


def local_cluster(workers: int) -> Any:
    """A scheduler and `workers` processes that listen on this machine only, without dashboards."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        scheduler_port=0,
        # The scheduler serves HTTP even without a dashboard, by default on the fixed port 8787.
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        # Dask can neither see nor spill JAX's memory: its limit would only pause the workers.
        memory_limit=0,
        silence_logs=logging.ERROR,
    )


def _attempt(job: Job, task: Task) -> Outcome:
    # The NetCDF library and the capture of warnings both belong to the whole process.
    with _ONE_AT_A_TIME:
        return task.attempt(job)
