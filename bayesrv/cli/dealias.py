"""Unfold the velocities of radar sweep files, and say how sure each fold is.

Reads ODIM, CfRadial, IRIS, NEXRAD Level II, GAMIC, Rainbow and UF. Keeps the input's fields and
adds VRADDH and VRADDH_PROB. Writes CfRadial, or ODIM if the output's name ends in .h5.
"""

import argparse

from bayesrv.cli.batch import add_batch_options, run_batch


def configure(parser: argparse.ArgumentParser) -> None:
    add_batch_options(parser)
    parser.add_argument(
        "--nyquist",
        type=float,
        metavar="M/S",
        help="the velocity at which the data fold (the extended one for dual PRF), "
        "if the file lacks it or has it wrong",
    )
    parser.add_argument("--field", metavar="NAME", help="the velocity field to unfold")
    parser.add_argument(
        "--wind",
        metavar="FILE",
        help="a wind profile: text with columns of altitude (m), eastward and northward wind (m/s)",
    )


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.dealias import dealias

    options = {"nyquist": args.nyquist, "field": args.field, "wind": args.wind}
    return run_batch(dealias, args, options)
