"""Blank the estimates of a result that are too uncertain.

A gate without evidence of weather, or with a STATUS that distrusts its fit, loses every moment.
Otherwise each moment is judged on its own. Limits that are not given come from the model that
the result was made with.
"""

import argparse
import json

from bayesrv.cli.options import add_file_options, assignment


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser, "a result of invert, dealias, kdp or average", "the screened result")
    parser.add_argument(
        "--max-sd",
        action="append",
        default=[],
        type=_limit,
        metavar="FIELD=X",
        help="largest posterior SD of any field that has one, in its units, such as VRADH=1 "
        "or KDP=0.5; may be repeated",
    )
    parser.add_argument(
        "--min-prob",
        type=float,
        metavar="P",
        help="least probability of weather, and of its alias (default: the model's, or 0.95)",
    )
    parser.add_argument(
        "--keep-flagged",
        action="store_true",
        help="judge gates without evidence of weather, or with a bad STATUS, like any others",
    )


def run(args: argparse.Namespace) -> None:
    from bayesrv.atomic import check_output
    from bayesrv.io.results import save
    from bayesrv.pipeline.screen import screen

    check_output(args.output, overwrite=args.overwrite, inputs=[args.input])
    screened = screen(
        args.input, max_sd=dict(args.max_sd), min_prob=args.min_prob, keep_flagged=args.keep_flagged
    )
    save(screened, args.output, overwrite=args.overwrite)
    record = json.loads(screened.attrs["bayesrv_screen"])
    for name, (after, before) in record["kept"].items():
        rules = [f"SD <= {record['max_sd'][name]:g}"] if name in record["max_sd"] else []
        if name.startswith("VRAD"):
            rules.append(f"probability >= {record['min_prob']:g}")
        share = f" ({after / before:.1%})" if before else ""
        print(f"{name}: kept {after} of {before}{share}; {', '.join(rules) or 'no limit'}")


def _limit(text: str) -> tuple[str, float]:
    name, value = assignment(text)
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected FIELD=NUMBER, got {text!r}") from None
