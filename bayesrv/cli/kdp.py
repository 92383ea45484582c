"""Find KDP and correct the reflectivity for attenuation, each with its error.

Reads what dealias reads, and results of invert. Keeps the input's fields and adds KDP, PHIDP_FIT,
PIA, DBZHC and ZDRC, each with _SD. With --volume, fields in separate files are joined.
"""

import argparse

from bayesrv.cli.volumes import add_volume_options, run_volumes


def configure(parser: argparse.ArgumentParser) -> None:
    add_volume_options(parser)
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--freezing-level",
        type=float,
        metavar="M",
        help="the height of 0 C above sea level; ice does not attenuate (default: about 4000, "
        "give or take 1500)",
    )
    level.add_argument(
        "--sounding", metavar="FILE", help="a sounding whose temperatures give that height"
    )
    parser.add_argument("--model", metavar="MODEL", help="a model file with [attenuation]")
    wrong = parser.add_argument_group("if the file lacks it, or has it wrong")
    wrong.add_argument("--field", metavar="NAME", help="the field of the differential phase")
    wrong.add_argument("--wavelength", type=float, metavar="M", help="in metres, such as 0.053")
    wrong.add_argument(
        "--phase-period",
        type=float,
        choices=(180, 360),
        metavar="DEG",
        help="180 or 360, at which the phase wraps (default: from the data)",
    )
    wrong.add_argument(
        "--phase-sign",
        type=int,
        choices=(1, -1),
        help="1 if the phase rises with range in rain, -1 if it falls (default: from the data)",
    )


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.phase.run import kdp

    names = ("freezing_level", "sounding", "model", "field", "wavelength", "phase_period")
    return run_volumes(kdp, args, {name: getattr(args, name) for name in (*names, "phase_sign")})
