"""Fit the constants in `bayesrv.aliases.fitted`, and score each radar without its own.

    python -m tests.benchmarks.spatial_fit [--write] [--picture FILE]

It needs the folder of measured data in BAYESRV_DATA. Each sweep is folded again and unfolded on
its own: for the fit, whole at 7, 9 and 11.5 m/s and in sectors at 8 and 10.5; for the score, whole
at 13.3 and 8.
"""

import argparse
import functools
import itertools
import re
import warnings
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.optimize import minimize

from bayesrv.aliases import fitted
from bayesrv.aliases.field.wind import fit_wind
from bayesrv.aliases.spatial import regions
from bayesrv.aliases.spatial.folds import SYNOPTIC_SD, pose
from bayesrv.aliases.spatial.grid import Grid
from bayesrv.aliases.spatial.local import Sweep, pool
from bayesrv.aliases.spatial.model import unfold
from tests.benchmarks.refolded import RADARS, fields_of, pyart_wrong
from tests.wind_fields import fold

SCORED = (13.3, 8.0)
# These are tried in every combination.
TRIALS = {"OWN_WIND": (2.0, 3.0, 4.0, 6.0), "TEMPER": (0.0, 2.0, 4.0, 8.0)}
# The mergers that are learnt from are made with these weights, so that every run gives the same.
FIRST_BOUNDARY = (0.8, 0.15)
MOST_FOLDS = 20
BINS = (0.5, 0.7, 0.9, 0.97, 0.99, 0.999)


def folded(field, nyquist):
    """The model's input, and the truth and the scored gates on its rows."""
    grid = Grid.of(*field[2:])
    truth = grid.arrange(field.truth, np.nan)
    valid = np.isfinite(truth).astype(np.float32)
    velocity = np.nan_to_num(fold(truth, nyquist))[None]
    sweep = Sweep(grid, velocity, valid[None], 0 * valid, valid, 2 * nyquist, 2 * nyquist)
    return sweep, truth, grid.arrange(field.scored) > 0


def cases_of(radar, rng):
    """As `folded`, with what the neighbours say of each gate, which no fitted constant changes."""
    cases = []
    for field in fields_of(radar):
        echo = field.scored.sum(axis=1)
        cases += [folded(field, nyquist) for nyquist in (7.0, 9.0, 11.5)]
        for nyquist in (8.0, 10.5):
            middle = rng.choice(field.azimuth, p=echo / echo.sum())
            cases.append(folded(field.sector(middle - 60, 120), nyquist))
    return [(*case, pool(case[0])) for case in cases]


def boundaries(sweep, truth, scored, local):
    """Traits, errors and weights of the mergers that are made and the boundaries that are left."""
    member, votes, size, _ = regions.cast_votes(sweep.grid, local, sweep.period, None)
    member, use = member[scored[local.coherent]], scored & local.coherent
    needed = np.round((truth - local.velocity)[use] / sweep.period).astype(int)
    rounds = list(regions.merge(votes, size))
    for now, after in itertools.zip_longest(rounds, rounds[1:]):
        offset = np.clip(needed - now.fold[member] + MOST_FOLDS // 2, 0, MOST_FOLDS - 1)
        counts = np.bincount(now.region[member] * MOST_FOLDS + offset, None, size.size * MOST_FOLDS)
        counts = counts.reshape(-1, MOST_FOLDS)
        right, gates = counts.argmax(axis=1), counts.max(axis=1)
        small, large, step, _, traits = now.boundaries
        taken = (gates[small] > 4) & (gates[large] > 0)
        if after:
            taken &= after.region[small] == after.region[large]
        small, large = small[taken], large[taken]
        weight = (gates[small] / member.size / np.bincount(small, None, size.size)[small]) ** 0.75
        yield traits[taken].T, right[large] - right[small] != step[taken], weight


def joined(samples):
    return [np.concatenate(part, axis=-1) for part in zip(*samples, strict=True)]


def fit_boundary(samples):
    """Logistic regression."""
    traits, wrong, weight = joined(samples)
    signed = traits * np.where(wrong, 1, -1)
    found = minimize(lambda x: weight @ np.logaddexp(0, x @ signed), FIRST_BOUNDARY, tol=1e-3)
    return tuple(found.x.round(2).tolist())


@jax.jit
def trial_folds(cells, ties, own_sd):
    """Folds and probabilities (TEMPER, region); all share the wind's factorisation."""
    every = jax.vmap(lambda temper: fit_wind(cells, ties, SYNOPTIC_SD, own_sd, temper)[:2])
    return every(np.array(TRIALS["TEMPER"]))


def losses(sweep, truth, scored, local):
    """The log loss of the major regions' probabilities, gate by gate, in each of the `TRIALS`."""
    found = regions.find_regions(sweep.grid, local, sweep.period, None)
    problem = pose([sweep], [found], None)
    needed = np.round((truth - found.velocity) / sweep.period)
    trials = [trial_folds(problem.cells, problem.ties, sd) for sd in TRIALS["OWN_WIND"]]
    fold, probability = map(np.array, zip(*trials, strict=True))
    total = np.zeros(fold.shape[:-1])
    for i, region in enumerate(problem.major):
        if (own := needed[scored & (found.label == region)]).size:
            is_right = fold[..., i] + problem.fold[region] == np.median(own)
            said = np.where(is_right, probability[..., i], 1 - probability[..., i])
            total -= own.size * np.log(np.maximum(said, 1e-4))
    return total / scored.sum()


def fit():
    """The constants from all radars but each one, and under the key None those from all."""
    rng = np.random.default_rng(0)
    cases = {radar: cases_of(radar, rng) for radar in RADARS}
    others = {left: [radar for radar in RADARS if radar != left] for left in (None, *RADARS)}
    with patch.object(fitted, "BOUNDARY", FIRST_BOUNDARY):
        samples = {r: joined([x for case in cases[r] for x in boundaries(*case)]) for r in RADARS}
    found = {
        left: {"BOUNDARY": fit_boundary([samples[radar] for radar in rest])}
        for left, rest in others.items()
    }
    with patch.multiple(fitted, **found[None]):
        loss = {
            radar: np.mean([losses(*case) for case in cases[radar]], axis=0) for radar in RADARS
        }
    for left, rest in others.items():
        total = sum(loss[radar] for radar in rest)
        best = np.unravel_index(total.argmin(), total.shape)
        found[left] |= {name: TRIALS[name][i] for name, i in zip(TRIALS, best, strict=True)}
    for axis, (name, values) in enumerate(TRIALS.items()):
        least = sum(loss.values()).min(axis=1 - axis)
        print(
            f"least loss at each {name}:", dict(zip(values, least.round(3).tolist(), strict=True))
        )
    return found


def is_ragged(truth, scored):
    """Where the original cannot vouch for itself: in specks, and among its own outliers."""
    present, good = (ndimage.uniform_filter(1.0 * x, 5) for x in (np.isfinite(truth), scored))
    return (present < 1 / 3) | (good < 0.75 * present)


def score(radar):
    """The probability, error, weight and raggedness of each scored gate. Cases weigh the same."""
    results, cases = [], list(itertools.product(fields_of(radar), SCORED))
    for case in cases:
        sweep, truth, scored = folded(*case)
        ((velocity, probability, *_),) = unfold([sweep])
        wrong, ragged = np.abs(velocity - truth) > 1, is_ragged(truth, scored)
        weight = np.full(scored.sum(), 1 / scored.sum() / len(cases))
        results.append((probability[scored], wrong[scored], weight, ragged[scored]))
    return joined(results)


@functools.cache
def pyart_score(radar):
    """Wrong folds in %."""
    cases = itertools.product(fields_of(radar), SCORED)
    return 100 * np.mean([pyart_wrong(field, limit)[field.scored].mean() for field, limit in cases])


def figures(probability, wrong, weight, ragged):
    """In %: wrong and kept; wrong among the kept; found and stated wrong from 0.9 to 0.99; ragged
    among the wrong."""
    kept = probability >= 0.99
    middle = (probability >= 0.9) & ~kept
    pairs = [(wrong, 1), (kept, 1), (wrong, kept), (wrong, middle), (1 - probability, middle)]
    pairs.append((ragged, wrong))
    return [
        100 * np.sum(x * weight * among) / max(np.sum(weight * among), 1e-30) for x, among in pairs
    ]


def reliability(curves):
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([1e-5, 1], [1e-5, 1], color="0.6", label="calibrated")
    for title, (probability, wrong, weight, _) in curves.items():
        which = np.digitize(probability, BINS)
        points = [
            [
                np.average(x[which == i], weights=weight[which == i])
                for x in (1 - probability, wrong)
            ]
            for i in np.unique(which)
        ]
        axes.loglog(*np.maximum(points, 1e-5).T, "o-", label=title)
    axes.set(xlabel="stated chance of a wrong fold, 1 - VRADDH_PROB", ylabel="share of wrong folds")
    axes.legend()
    return figure


def report(title, found, picture=None):
    rows = {}
    for radar in RADARS:
        with patch.multiple(fitted, **found[radar]):
            rows[radar] = score(radar)
    print(
        f"{title:24}{'wrong':>7}{'Py-ART':>8}{'kept':>6}{'wrong of kept':>15}{'0.9-0.99':>10}",
        "stated ragged",
    )
    groups = {radar: [radar] for radar in RADARS}
    groups["weather"] = [radar for radar in RADARS if "birds" not in radar and RADARS[radar]]
    groups["birds"] = [radar for radar in RADARS if "birds" in radar]
    groups["all measured"] = [radar for radar in RADARS if RADARS[radar]]
    pooled = {name: joined([rows[radar] for radar in group]) for name, group in groups.items()}
    for name, group in groups.items():
        wrong, kept, sure, middle, stated, ragged = figures(*pooled[name])
        peer = np.mean([pyart_score(radar) for radar in group])
        print(
            f"{name:24}{wrong:7.2f}{peer:8.2f}{kept:6.1f}{sure:15.3f}{middle:10.1f}{stated:7.1f}",
            f"{ragged:6.0f}",
        )
    if picture:
        reliability({name: pooled[name] for name in ("weather", "birds")}).savefig(picture, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the constants into the package")
    parser.add_argument("--picture", type=Path, help="where the reliability diagram goes")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    found = fit()
    report("%, each left out", found, args.picture)
    report("%, fitted to all", dict.fromkeys(RADARS, found[None]))
    source = Path(fitted.__file__).read_text()
    for name, values in found[None].items():
        print(name, "=", values, "without one radar:", sorted({x[name] for x in found.values()}))
        source = re.sub(rf"(?m)^{name} = .*$", f"{name} = {values}", source)
    if args.write:
        Path(fitted.__file__).write_text(source)


if __name__ == "__main__":
    main()
