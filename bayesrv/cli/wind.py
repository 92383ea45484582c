"""Find the mean wind over a radar, layer by layer, with its errors.

Takes a result of dealias, or any file that dealias reads, which is then unfolded first. Writes
NetCDF, or an ODIM vertical profile for a name in .h5. `bayesrv plot` draws one result as a
profile, and several as time against height.
"""

import argparse

from bayesrv.cli.dealias import add_unfolding_options, unfolding_options
from bayesrv.cli.volumes import add_volume_options, run_volumes


def configure(parser: argparse.ArgumentParser) -> None:
    add_volume_options(parser)
    parser.add_argument(
        "--radius", type=float, default=40.0, metavar="KM", help="of the disc (default: 40)"
    )
    parser.add_argument(
        "--layer",
        type=float,
        default=200.0,
        metavar="M",
        help="thickness of a layer (default: 200)",
    )
    add_unfolding_options(parser.add_argument_group("for an input that is not unfolded yet"))


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.wind import wind_profile

    options = {"radius": args.radius, "layer": args.layer}
    return run_volumes(wind_profile, args, options | unfolding_options(args))
