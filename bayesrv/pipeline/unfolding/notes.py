"""Warnings about the sweeps of a volume, each given once for all the sweeps that it concerns."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from bayesrv.errors import BayesrvWarning


class Notes:
    """In a note, ``{stated}`` and ``{used}`` stand for Nyquist velocities."""

    def __init__(self) -> None:
        self.cases: dict[str, list[tuple[Any, float, float]]] = defaultdict(list)

    def add(self, note: str | None, sweeps: Any, stated: float = 0.0, used: float = 0.0) -> None:
        if note:
            self.cases[note].append((np.ravel(sweeps), stated, used))

    def warn(self, name: str) -> None:
        for note, cases in self.cases.items():
            sweeps, *speeds = zip(*cases, strict=True)
            numbers = np.unique(np.concatenate(sweeps)).tolist()
            listed = numbers if len(numbers) < 20 else f"{numbers[0]} to {numbers[-1]}"
            for key, values in zip(("{stated}", "{used}"), speeds, strict=True):
                note = note.replace(key, ", ".join(dict.fromkeys(f"{x:.1f}" for x in values)))
            warnings.warn(f"{name}: sweeps {listed}: {note}", BayesrvWarning, stacklevel=3)
