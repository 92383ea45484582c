"""CPU time of whole commands, over that of commit 1bad5c8 in the same run.

Each scene runs in the order reference, ours, ours, reference, which cancels a steady drift in the
machine's speed. The scatter of the log times about each pair's mean, pooled over the scenes, gives
the relative error of one run.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import bayesrv
from tests.benchmarks.scorecard import commits
from tests.benchmarks.scorecard.figures import LOWER, Figure
from tests.benchmarks.scorecard.inputs import Skip
from tests.benchmarks.scorecard.subjects._timed_scenes import SCENES

REFERENCE = "1bad5c8"
PROGRAM = "import sys; from bayesrv.cli import program; sys.exit(program())"


def cpu_seconds(source, words, cache):
    """Of the command line in `source`, with its defaults, keeping compiled code under `cache`."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    output = Path(words[1]).with_name("result.nc")
    before = sum(os.times()[2:4])
    subprocess.run(
        [sys.executable, "-P", "-c", PROGRAM, *words, "-o", str(output), "--overwrite"],
        env=clean | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(source)},
        check=True,
    )
    return sum(os.times()[2:4]) - before


def warm_seconds(source, words, cache):
    """A run that adds to the cache has compiled something, and is made again."""
    held = set(cache.rglob("*"))
    seconds = cpu_seconds(source, words, cache)
    return seconds if set(cache.rglob("*")) <= held else cpu_seconds(source, words, cache)


def cold_seconds(source, words, cache):
    """With nothing compiled. What it compiles is then added to `cache`."""
    with tempfile.TemporaryDirectory() as empty:
        seconds = cpu_seconds(source, words, empty)
        shutil.copytree(empty, cache, dirs_exist_ok=True)
    return seconds


def ratios(names, warm, cold):
    """`warm` is (scene, side, repeat) and `cold` (side,), of the first scene; ours is side 1."""
    logs, repeats = np.log(warm), warm.shape[2]
    scatter = np.sqrt(logs.var(axis=2, ddof=1).mean())
    for name, (reference, ours) in zip(names, logs.mean(axis=2), strict=True):
        ratio = np.exp(ours - reference)
        yield Figure(name, ratio, ratio * scatter * np.sqrt(2 / repeats), LOWER, ".2f", False)
    running = warm[0].mean(axis=1)
    compiling = cold - running
    relative = scatter * np.sqrt(np.sum((cold**2 + running**2 / repeats) / compiling**2))
    ratio = compiling[1] / compiling[0]
    yield Figure(f"compiling for the {names[0]}", ratio, abs(ratio) * relative, LOWER, ".2f", False)


def measure():
    cache, warm, cold = commits.cache_folder() / "commands", [], None
    with tempfile.TemporaryDirectory() as folder:
        try:
            reference = commits.extract(REFERENCE, Path(folder, "reference"))
        except commits.GitError as error:
            raise Skip(f"it needs commit {REFERENCE} in this clone ({error})") from error
        sides = reference, Path(bayesrv.__file__).parents[1]
        for source in sides:
            compileall.compile_dir(source / "bayesrv", quiet=2)
        for write in SCENES.values():
            words = write(Path(folder, "input.nc"))
            if cold is None:
                cold = [cold_seconds(source, words, cache) for source in sides]
            a, b, c, d = (warm_seconds(sides[side], words, cache) for side in (0, 1, 1, 0))
            warm.append([(a, d), (b, c)])
    yield from ratios(list(SCENES), np.array(warm), np.array(cold))
