"""Whether a figure is worse than its stored value, the table that says so, and the stored files.

A figure's loss is its value, minus its value, or its distance from the nominal value. It is worse
if its loss has grown by more than its Monte Carlo error, which is two stored standard errors.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.scorecard.figures import HIGHER, LOWER, Figure

STORED = Path(__file__).with_name("stored")
WORSE, BETTER, SAME, NEW, MISSING = "**worse**", "better", "", "new", "**missing**"


class Row(NamedTuple):
    stored: Figure | None
    now: Figure | None
    verdict: str


def loss(value, better):
    if better == LOWER:
        return value
    return -value if better == HIGHER else abs(value - better)


def margin(stored, now):
    """The change of loss that is put down to chance."""
    if now.repeatable:
        # The inputs are the same, and a product that scatters more must not widen its own margin.
        return 2 * stored.error
    # Both values are noisy even for the same code, and their errors rest on few repeats.
    return 3 * np.hypot(stored.error, now.error)


def verdict(stored, now):
    if now is None or not np.isfinite([now.value, now.error]).all():
        return MISSING
    if stored is None:
        return NEW
    change = loss(now.value, now.better) - loss(stored.value, now.better)
    if abs(change) <= margin(stored, now):
        return SAME
    return BETTER if change < 0 else WORSE


def compare(stored, now):
    """A row for each figure that is measured or stored."""
    before, after = ({figure.name: figure for figure in part} for part in (stored, now))
    if len(after) < len(now):
        raise ValueError("two figures of one subject have the same name")
    pairs = ((before.get(name), after.get(name)) for name in after | before)
    return [Row(*pair, verdict(*pair)) for pair in pairs]


def failures(rows):
    return [row for row in rows if row.verdict in (WORSE, MISSING)]


def table(rows):
    """The rows in Markdown."""
    lines = ["| figure | better | stored | now | margin | |", "| --- " * 6 + "|"]
    for stored, now, judged in rows:
        name, _, _, better, style, _ = now or stored
        cells = [
            name,
            better if isinstance(better, str) else f"near {better:{style}}",
            f"{stored.value:{style}}" if stored else "",
            f"{now.value:{style}} ± {now.error:{style}}" if now else "",
            f"{margin(stored, now):{style}}" if stored and now else "",
            judged,
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def load(subject, folder=STORED):
    """The commit at which the subject was stored, and its figures. There may be none."""
    path = folder / f"{subject}.json"
    if not path.exists():
        return None, []
    held = json.loads(path.read_text(encoding="utf-8"))
    return held["commit"], [Figure(**figure) for figure in held["figures"]]


def store(subject, commit, figures, folder=STORED):
    """One figure a line, so that a diff shows which ones moved."""
    lines = []
    for figure in figures:
        rounded = {key: float(f"{getattr(figure, key):.6g}") for key in ("value", "error")}
        lines.append(json.dumps(figure._asdict() | rounded, allow_nan=False))
    text = f'{{"commit": {json.dumps(commit)}, "figures": [\n' + ",\n".join(lines) + "\n]}\n"
    (folder / f"{subject}.json").write_text(text, encoding="utf-8")
