"""Say what a file holds, and the range and velocity that it can resolve.

Given I/Q, show its schedule, noise and calibration.
Given a file of sweeps or a result, list its sweeps, fields, PRFs and Nyquist velocities.
"""

import argparse

from bayesrv.cli.options import add_reader_options, printable, reader_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="FILE", help="I/Q or sweeps in any format, or a result")
    parser.add_argument("--model", metavar="NAME|FILE", help="supplies what the file lacks")
    add_reader_options(parser)


def run(args: argparse.Namespace) -> None:
    from bayesrv.pipeline.describe import describe

    lines = describe(args.input, model=args.model, **reader_options(args))
    width = max(len(label) for label, _ in lines)
    for label, value in lines:
        print(f"{label:<{width}}  {printable(value)}")
