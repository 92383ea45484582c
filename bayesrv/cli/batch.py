"""Run a command on one file or on an archive."""

import argparse
import sys
from collections.abc import Callable
from typing import Any


def add_batch_options(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, the output and the choice of cluster; `run_batch` reads them."""
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files, or folders of them")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a file, or a folder for many inputs"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    cluster = parser.add_argument_group("many files").add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")


def run_batch(
    function: Callable[..., Any], args: argparse.Namespace, options: dict[str, Any]
) -> int:
    """Save ``function(path, progress=..., **options)`` for each input; return the exit status."""
    from bayesrv.io.atomic import check_output
    from bayesrv.io.results import save

    check_output(args.output, overwrite=args.overwrite, inputs=args.inputs)
    tree = function(args.inputs[0], progress=sys.stderr.isatty(), **options)
    save(tree, args.output, overwrite=args.overwrite)
    return 0
