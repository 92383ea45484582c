"""A figure with its standard error, and the ways to measure one.

Most figures are a mean over the chosen elements of an array. Its first axis counts G independent
groups, such as rays, within which elements may be correlated. With the sum s_g and the count n_g of
each group,

    value = sum(s_g) / sum(n_g),    error^2 = G / (G - 1) sum((s_g - value n_g)^2) / sum(n_g)^2.

In a fixed scene the rays differ by design, which is no Monte Carlo error. Record such a scene with
several seeds, join the recordings along the first axis, and pass their number as `repeats`. Each
ray is then compared only with its own repeats.
"""

from typing import NamedTuple

import numpy as np

LOWER, HIGHER = "lower", "higher"
NOMINAL = 0.9
"""The probability of the intervals whose coverage is scored."""
HALF_INTERVAL = 1.645
"""Half of such an interval, in SDs."""


class Figure(NamedTuple):
    name: str
    value: float
    error: float
    """The standard error of `value`."""
    better: str | float
    """LOWER, HIGHER, or the nominal value that it should be near."""
    style: str = ".3f"
    """The format in which it is printed."""
    repeatable: bool = True
    """Whether the same code gives the same value again. Timings do not."""


def _by_group(values, among):
    values = np.asarray(values, float)
    among = np.broadcast_to(among, values.shape).reshape(len(values), -1)
    return np.where(among, values.reshape(among.shape), 0).sum(axis=1), among.sum(axis=1)


def _ratio(sums, counts, repeats):
    groups = np.count_nonzero(counts)
    if groups < 2:
        return np.nan, np.nan
    value = sums.sum() / counts.sum()
    residuals = sums - value * counts
    if repeats == 1:
        scatter = np.sum(residuals**2) * groups / (groups - 1)
    else:
        scatter = repeats * residuals.reshape(repeats, -1).var(axis=0, ddof=1).sum()
    return float(value), float(np.sqrt(scatter) / counts.sum())


def mean(name, values, better, among=True, repeats=1):
    """The mean of `values` (group, ...) where `among` holds. A NaN there makes it NaN."""
    return Figure(name, *_ratio(*_by_group(values, among), repeats), better)


def proportion(name, value, count, better):
    """A share of `count` independent trials.

    The binomial error is taken as if two more had succeeded and two more failed, so that a share
    of 0 or 1 has one too.
    """
    padded = (value * count + 2) / (count + 4)
    error = np.sqrt(padded * (1 - padded) / (count + 4))
    return Figure(name, float(value), float(error), better, ".2%")


def grouped_share(name, hits, trials, better, repeats=1):
    """A share from each group's counts. Its error is at least the binomial one."""
    value, error = _ratio(hits, trials, repeats)
    binomial = proportion(name, value, trials.sum(), better)
    return binomial._replace(error=max(binomial.error, error))


def share(name, hits, better, among=True, repeats=1):
    """The share of `hits` (group, ...) that are true, where `among` holds."""
    return grouped_share(name, *_by_group(hits, among), better, repeats)


def coverage(name, errors, sd, among=True, repeats=1):
    """The share of `errors` inside the 90% intervals of `sd`. A NaN counts as outside."""
    return share(name, np.abs(errors) < HALF_INTERVAL * np.asarray(sd), NOMINAL, among, repeats)


def rms(name, errors, among=True, repeats=1):
    """The root mean square of `errors` (group, ...)."""
    square = mean(name, np.square(errors), LOWER, among, repeats)
    value = square.value**0.5
    return square._replace(value=value, error=square.error / (2 * value) if value else 0.0)


def average(name, figures):
    """The plain mean of figures of one kind that were measured on independent inputs."""
    values, errors = np.array([(figure.value, figure.error) for figure in figures]).T
    error = np.linalg.norm(errors) / len(figures)
    return figures[0]._replace(name=name, value=float(values.mean()), error=float(error))
