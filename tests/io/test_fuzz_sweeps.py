"""A short, seeded run of the sweep fuzzer, in a process of its own because it caps its memory."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_damaged_sweep_files_are_read_or_refused():
    command = [sys.executable, "-m", "tests.benchmarks.fuzz_sweeps", "25"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    rows = [list(map(int, row.split()[-4:-1])) for row in run.stdout.splitlines()[1:]]
    assert len(rows) == 9 and all(read > 2 and failed == 0 for read, _, failed in rows)
    assert sum(refused for _, refused, _ in rows) > 100
