"""Draw a sweep of a result, with its errors and alias probability.

Also draws spectra, a wind profile, or several wind profiles as time against height.
"""

import argparse
from pathlib import Path
from typing import Any


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="IN",
        help="a result or any file of sweeps; or several wind profiles, or a folder of them",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a .png, .pdf or .svg file"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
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
    from bayesrv.pipeline.archive import plan

    sources: list[Any] = []
    for path in args.inputs:
        # A folder gives the files that a batch would take from it.
        inside = plan([path], f"{args.output}.results") if Path(path).is_dir() else None
        sources += [path] if inside is None else [job.source for job in inside]
    check_output(args.output, overwrite=args.overwrite, inputs=sources)
    # A bare Figure needs no display, and leaves pyplot's choice of backend alone.
    figure = Figure(layout="constrained")
    plot.overview(
        sources, args.field, sweep=args.sweep, ray=args.ray, figure=figure, window=args.window
    )
    plot.save(figure, Path(args.output), overwrite=args.overwrite)
