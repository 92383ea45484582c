"""Unfold the velocities of radar sweep files, and say how sure each fold is.

Reads ODIM, CfRadial, IRIS, NEXRAD Level II, GAMIC, Rainbow, UF and cloud radars' NetCDF. Keeps
the input's fields and adds VRADDH, with VRADDH_PROB, VRADDH_SD and VRADDH_ECHO_PROB; from a moving
platform, VRADDH_GROUND too. Writes CfRadial, or ODIM for a name in .h5.
"""

import argparse
from typing import Any

from bayesrv.cli.volumes import add_volume_options, run_volumes


def configure(parser: argparse.ArgumentParser) -> None:
    add_volume_options(parser)
    add_unfolding_options(parser)


def add_unfolding_options(parser: argparse._ActionsContainer) -> None:
    """Add the options of `dealias`; `unfolding_options` reads them."""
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
        help="a sounding, read by its headings and units; without headings, columns of "
        "altitude (m), eastward and northward wind (m/s)",
    )


def unfolding_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `dealias`."""
    return {"nyquist": args.nyquist, "field": args.field, "wind": args.wind}


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.unfolding.run import dealias

    return run_volumes(dealias, args, unfolding_options(args))
