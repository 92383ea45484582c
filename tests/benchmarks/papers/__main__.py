"""Run as ``python -m tests.benchmarks.papers [PART...] [--picture cho.png]``."""

import argparse
from importlib import import_module

PARTS = ("torres", "warde", "cho", "dow8", "pirttila", "sosnytskiy", "planning")

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.papers")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all")
parser.add_argument("--picture", help="where to draw Cho's Figs. 2-4")
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
for part in args.parts or PARTS:
    options = {"picture": args.picture} if part == "cho" else {}
    import_module(f"{__package__}.{part}").main(**options)
