"""Average blocks of gates into superobservations, with errors that count their correlation.

Takes any result, which is screened with the defaults unless it has been screened already, or any
file that dealias reads. Each field gets _SD, the error of its mean, _SPREAD and _COUNT.
"""

import argparse

from bayesrv.cli.dealias import add_unfolding_options, unfolding_options
from bayesrv.cli.volumes import add_volume_options, run_volumes


def configure(parser: argparse.ArgumentParser) -> None:
    add_volume_options(parser)
    parser.add_argument(
        "--rays", type=int, default=1, metavar="N", help="rays in a block (default: 1)"
    )
    parser.add_argument(
        "--gates",
        type=int,
        default=1,
        metavar="M",
        help="gates along a ray in a block (default: 1)",
    )
    add_unfolding_options(parser.add_argument_group("for an input that is not unfolded yet"))


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.superobservations import average

    options = {"rays": args.rays, "gates": args.gates}
    return run_volumes(average, args, options | unfolding_options(args))
