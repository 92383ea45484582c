"""Run a command on one file or on an archive."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesrv.cli.options import printable
from bayesrv.errors import BayesrvError

if TYPE_CHECKING:
    from bayesrv.pipeline.archive import Job, Outcome, Task

_LONG_TABLE = 40
"""Past this many files, the table leaves out those with nothing to report."""


def add_batch_options(parser: argparse.ArgumentParser, *, odim: bool = True) -> None:
    """Add the inputs, the output and the choice of cluster; `run_batch` reads them."""
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files, or folders of them")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a file, or a folder for many inputs"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    many = parser.add_argument_group("many files")
    if odim:
        many.add_argument(
            "--odim", action="store_true", help="fill the folder with ODIM, not CfRadial"
        )
    parser.set_defaults(odim=False)
    cluster = many.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")


def run_batch(
    function: Callable[..., Any],
    args: argparse.Namespace,
    options: dict[str, Any],
    *,
    writes: bool = False,
) -> int:
    """Save ``function(path, progress=..., **options)`` for each input; return the exit status.

    A function that `writes` makes its own file: see `Task`.
    """
    from bayesrv.atomic import check_output
    from bayesrv.io.results import ODIM_ENDINGS
    from bayesrv.pipeline.archive import Job, Task, plan

    if args.workers is not None and args.workers < 1:
        raise BayesrvError(f"--workers must be 1 or more, got {args.workers}")
    task = Task(function, _portable(options), args.overwrite, writes)
    source, output = Path(args.inputs[0]), Path(args.output)
    to_folder = output.is_dir() or str(args.output).endswith(("/", os.sep))
    if to_folder or len(args.inputs) > 1 or source.is_dir():
        if not to_folder and output.suffix.lower() in (".nc", *ODIM_ENDINGS):
            raise BayesrvError(f"{output}: many inputs need an output folder, not a file")
        return _run_archive(task, plan(args.inputs, output, ".h5" if args.odim else ".nc"), args)
    if args.odim and output.suffix.lower() not in ODIM_ENDINGS:
        raise BayesrvError(f"{output}: the name of an ODIM file ends in .h5")
    check_output(output, overwrite=args.overwrite, inputs=[source, *files_among(options)])
    if args.scheduler:
        return _run_archive(task, [Job(source.absolute(), output.absolute())], args)
    task.run(Job(source, output), progress=sys.stderr.isatty())
    return 0


def files_among(options: dict[str, Any]) -> list[Path]:
    """The files that `options` name, which a result must not replace."""
    named = (options.get(key) for key in ("model", "wind", "sounding"))
    return [Path(name) for name in named if isinstance(name, str)]


def _portable(options: dict[str, Any]) -> dict[str, Any]:
    """`options` in a form that means the same in any process. A bad model fails here, once."""
    from bayesrv.radar.model import load_model

    def absolute(path: str) -> Path:
        return Path(path).absolute()

    resolvers = {"model": load_model, "wind": absolute, "sounding": absolute}
    return options | {
        name: resolve(options[name]) for name, resolve in resolvers.items() if options.get(name)
    }


def _run_archive(task: Task, jobs: list[Job], args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from bayesrv.atomic import remove_partials
    from bayesrv.pipeline.cluster import run_on_dask

    began, outcomes = time.monotonic(), {}
    if args.workers or args.scheduler:
        arriving = run_on_dask(task, jobs, workers=args.workers, scheduler=args.scheduler)
    else:
        arriving = (task.attempt(job, progress=sys.stderr.isatty()) for job in jobs)
    try:
        for outcome in tqdm(arriving, total=len(jobs), unit="file", disable=None, leave=False):
            outcomes[outcome.job] = outcome
            kind = "error" if outcome.state == "failed" else "warning"
            for note in _notes(outcome):
                tqdm.write(printable(f"bayesrv: {kind}: {_name(outcome)}: {note}"), sys.stderr)
        remove_partials(job.target for job in jobs)
    finally:
        # An interrupted run says how far it came, too.
        if outcomes:
            _summarise([outcomes[job] for job in jobs if job in outcomes], len(jobs), began)
    return int(any(outcome.state == "failed" for outcome in outcomes.values()))


def _summarise(outcomes: list[Outcome], n_jobs: int, began: float) -> None:
    shown = outcomes if len(outcomes) <= _LONG_TABLE else [o for o in outcomes if o.notes]
    rows = [("file", "outcome", "seconds", "notes")] if shown else []
    for outcome in shown:
        notes = printable("; ".join(_notes(outcome)))
        rows.append((printable(_name(outcome)), outcome.state, f"{outcome.seconds:.1f}", notes))
    width = max((len(row[0]) for row in rows), default=0)
    for name, state, seconds, notes in rows:
        print(f"{name:<{width}}  {state:<7}  {seconds:>7}  {notes}".rstrip())
    counts = Counter(outcome.state for outcome in outcomes)
    totals = f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed"
    if len(outcomes) < n_jobs:
        totals += f", {n_jobs - len(outcomes)} not reached"
    print(f"{totals} in {time.monotonic() - began:.1f} s")


def _name(outcome: Outcome) -> str:
    source, here = outcome.job.source, Path.cwd()
    return str(source.relative_to(here) if source.is_relative_to(here) else source)


def _notes(outcome: Outcome) -> list[str]:
    return [note.removeprefix(f"{outcome.job.source}: ") for note in outcome.notes]
