"""Draw a sweep of a result, with its errors and alias probability."""

import argparse
from pathlib import Path

from bayesrv.cli.options import add_file_options


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser, "a result, or any file of sweeps", "a .png, .pdf or .svg file")
    parser.add_argument(
        "--sweep", type=int, metavar="N", help="from 0 (default: the first with velocity)"
    )
    parser.add_argument(
        "--field", action="append", metavar="NAME", help="draw this field; may be repeated"
    )
    parser.add_argument("--ray", type=int, metavar="N", help="draw profiles along this ray instead")
    parser.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("LEFT", "RIGHT", "BOTTOM", "TOP"),
        help="the part to show, in the units of the axes (default: where there is echo)",
    )


def run(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from bayesrv import plot
    from bayesrv.atomic import check_output

    check_output(args.output, overwrite=args.overwrite, inputs=[args.input])
    # A bare Figure needs no display, and leaves pyplot's choice of backend alone.
    figure = Figure(layout="constrained")
    plot.overview(
        args.input, args.field, sweep=args.sweep, ray=args.ray, figure=figure, window=args.window
    )
    plot.save(figure, Path(args.output), overwrite=args.overwrite)
