"""Each subject runs in a process of its own, which imports bayesrv from a given folder."""

import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks.scorecard import subjects
from tests.benchmarks.scorecard.commits import ROOT, cache_folder
from tests.benchmarks.scorecard.figures import Figure
from tests.benchmarks.scorecard.inputs import Skip


class Outcome(NamedTuple):
    figures: list
    title: str = ""
    cpu_seconds: float = 0.0
    skipped: str = ""
    """The reason, if it was."""
    crashed: str = ""
    """The end of its error output, if it did."""


def subject_names():
    return [m.name for m in pkgutil.iter_modules(subjects.__path__) if not m.name.startswith("_")]


def run(subject, source=ROOT):
    """Measure one subject of this checkout on the package in the folder `source`."""
    defaults = {
        "OPENBLAS_NUM_THREADS": "1",
        "MPLBACKEND": "Agg",
        "JAX_COMPILATION_CACHE_DIR": str(cache_folder() / "subjects"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    path = {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "outcome.json")
        # -P keeps the current folder, and so the checkout's own package, off the import path.
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, subject, str(answer)],
            env=defaults | os.environ | path,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            last = done.stderr.splitlines()[-20:]
            return Outcome([], crashed="\n".join([*last, f"exit status {done.returncode}"]))
        figures, *rest = json.loads(answer.read_text())
    return Outcome([Figure(*figure) for figure in figures], *rest)


def measure_here(subject):
    try:
        module = import_module(f"{subjects.__name__}.{subject}")
        figures = list(module.measure())
    except Skip as reason:
        return Outcome([], skipped=str(reason))
    return Outcome(figures, (module.__doc__ or "").split("\n")[0], sum(os.times()[:4]))


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(measure_here(sys.argv[1]), default=float))
