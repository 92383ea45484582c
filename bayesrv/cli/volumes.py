"""Run a command on files of sweeps: on each file, or on all of them as one volume."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesrv.cli.batch import add_batch_options, files_among, run_batch
from bayesrv.errors import BayesrvError


def add_volume_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a batch and ``--volume``; `run_volumes` reads them."""
    add_batch_options(parser)
    parser.add_argument(
        "--volume",
        action="store_true",
        help="the inputs are the parts of one volume: take them together, into one file",
    )


def run_volumes(
    function: Callable[..., Any], args: argparse.Namespace, options: dict[str, Any]
) -> int:
    """Save ``function(source, progress=..., **options)`` for each volume; return the status."""
    return (
        run_together(function, args, options) if args.volume else run_batch(function, args, options)
    )


def run_together(
    function: Callable[..., Any], args: argparse.Namespace, options: dict[str, Any]
) -> int:
    """Give `function` the list of all inputs, and save its one result."""
    from bayesrv.atomic import check_output
    from bayesrv.io.results import save
    from bayesrv.pipeline.archive import plan

    if args.workers is not None or args.scheduler:
        raise BayesrvError("--volume makes one job, so it takes neither --workers nor --scheduler")
    output = Path(args.output)
    if output.is_dir() or args.output.endswith("/"):
        raise BayesrvError(f"{output}: --volume needs an output file, not a folder")
    sources = []
    for path in map(Path, args.inputs):
        # A folder gives the files that a batch would take from it.
        inside = plan([path], f"{output}.results") if path.is_dir() else None
        sources += [path] if inside is None else [job.source for job in inside]
    check_output(output, overwrite=args.overwrite, inputs=[*sources, *files_among(options)])
    result = function(sources, progress=sys.stderr.isatty(), **options)
    save(result, output, overwrite=args.overwrite)
    return 0
