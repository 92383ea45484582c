"""The one loop of the overlay: ranges take turns to fit their echoes, until none has news.

In its turn a range fits its echo to its samples, given the others' messages, and posts a new
message. It is due again when a message in its samples has changed enough to be news. The trips take
turns, since if all spoke at once they would all take and drop the same power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesrv.moments.overlay.members import Members


class Turn(NamedTuple):
    """What came of the turn of some members."""

    news: np.ndarray
    """(member, pulse) the samples in which their messages are news."""
    again: np.ndarray
    """(member,) those that want another turn even without news."""
    moved: np.ndarray
    """(member,) those whose estimates the turn has moved by more than their errors."""


def take_turns(
    members: Members,
    groups: list[np.ndarray],
    turn: Callable[[np.ndarray], Turn],
    most_rounds: int,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """Give each due member of the `groups` its `turn`; returns which members have settled.

    The members of a group must not bear on each other. If `first` is given, only those go in the
    first round. A member has not settled if its last turn moved it, and it is still due when the
    rounds run out.
    """
    latest_news = np.zeros(members.n_samples, np.int32)
    last_turn, moved = np.full(members.usable.size, -1), np.zeros(members.usable.size, bool)

    def due(rows: np.ndarray) -> np.ndarray:
        heard = (latest_news[members.sample[rows]] * members.recorded[rows]).max(axis=1)
        return rows[heard > last_turn[rows]]

    for clock, group in enumerate(groups * most_rounds, 1):
        rows = due(group if first is None or clock > len(groups) else group[first[group]])
        if rows.size:
            news, again, moved[rows] = turn(rows)
            latest_news[members.sample[rows][news]] = clock
            last_turn[rows] = np.where(again, -1, clock)
    settled = np.ones_like(moved)
    settled[due(np.flatnonzero(moved))] = False
    return settled
