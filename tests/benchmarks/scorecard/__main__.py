"""Measure the headline figures, and fail if one is worse than its stored value."""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.scorecard import commits, comparing, running

TIMED = "speed"
"""This subject runs last and alone, since a busy neighbour adds even to CPU time."""


def parser():
    names = running.subject_names()
    found = argparse.ArgumentParser("python -m tests.benchmarks.scorecard", description=__doc__)
    add = found.add_argument
    add("--only", nargs="+", choices=names, default=names, metavar="SUBJECT", help=", ".join(names))
    add("--commit", metavar="REV", help="measure this commit in place of the working tree")
    add("--store", action="store_true", help="make what is measured the stored values")
    add("--jobs", type=int, default=2, metavar="N", help="subjects at a time (default 2)")
    return found


def outcomes(names, source, jobs):
    together = [name for name in names if name != TIMED]
    with ThreadPoolExecutor(jobs) as pool:
        measured = pool.map(lambda name: running.run(name, source), together)
        yield from zip(together, measured, strict=True)
    if TIMED in names:
        yield TIMED, running.run(TIMED, source)


def report(subject, outcome, commit, store, folder=comparing.STORED):
    """Print one subject, store it if asked to, and return what fails."""
    print(f"\n## {subject}\n")
    if outcome.skipped:
        print(f"Skipped: {outcome.skipped}.")
        return []
    if outcome.crashed:
        print(f"```\n{outcome.crashed}\n```")
        return [f"{subject} could not be measured"]
    then, stored = comparing.load(subject, folder)
    rows = comparing.compare(stored, outcome.figures)
    origin = f"Stored at {then}" if then else "Nothing was stored"
    print(f"{outcome.title} {origin}; measured in {outcome.cpu_seconds:.0f} CPU seconds.\n")
    print(comparing.table(rows))
    failed = comparing.failures(rows)
    if store:
        # Storing accepts a worse or a dropped figure, but not one that has no value.
        failed = [row for row in failed if row.now and row.verdict == comparing.MISSING]
        if not failed:
            comparing.store(subject, commit, outcome.figures, folder)
        print("\nNot stored, since a figure has no value." if failed else "\nStored.")
    return [f"{subject}: {(row.now or row.stored).name} is {row.verdict}" for row in failed]


def main(words=None):
    arguments = parser()
    args = arguments.parse_args(words)
    if args.jobs < 1:
        arguments.error("--jobs must be at least 1")
    failed, skipped, count, seconds = [], [], 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        try:
            commit = commits.name_of(args.commit)
            source = commits.extract(commit, folder) if args.commit else commits.ROOT
        except commits.GitError as error:
            arguments.error(str(error))
        print(f"# Scorecard of {commit}", flush=True)
        for subject, outcome in outcomes(list(dict.fromkeys(args.only)), source, args.jobs):
            failed += report(subject, outcome, commit, args.store)
            skipped += [subject] * bool(outcome.skipped)
            count, seconds = count + len(outcome.figures), seconds + outcome.cpu_seconds
            sys.stdout.flush()
    print(f"\n## {'Failed' if failed else 'Passed'}\n")
    print(f"{count} figures in {seconds / 60:.1f} CPU minutes.")
    if skipped:
        print(f"Skipped: {', '.join(skipped)}.")
    if failed:
        print("", *(f"- {line}" for line in failed), sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
