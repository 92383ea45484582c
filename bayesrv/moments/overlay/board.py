"""Where ranges that share samples post their messages, and read those of the others.

A range's background is the sum of the other ranges' covariances over the samples that they share,

    B_ij = sum_r [r lands in samples i and j] S_r(p_r(i), p_r(j)),

with p_r(i) the pulse whose echo from range r lands in sample i.
"""

import numpy as np

from bayesrv.moments.gate.messages import Message
from bayesrv.moments.gate.model import Gate
from bayesrv.moments.overlay.members import Members
from bayesrv.moments.rows import in_parts

_NEWS = 0.5
"""Change in a message's variance, over that of all in the sample, that counts as news."""
_SHOWS_UNDER = 0.01
"""The others count for this share, since an echo matters beside the edges of far stronger ones."""
_IN_CACHE = 2**15
"""Entries of covariances that are gathered at a time."""


class Board:
    """The messages of some members, in the receiver's phase.

    Each member opens as white noise of its `power`.
    """

    def __init__(self, members: Members, power: np.ndarray) -> None:
        self._members, n = members, members.n_pulses
        keys = np.random.default_rng(0).integers(1, 2**36, (power.size, 1)).astype(float)
        company = np.where(members.recorded, members.total(keys) + members.column, -1)
        self.blocks = (company % (2**31 - 1)).astype(np.int32)
        """(member, pulse) the same for samples that hold the same members."""

        self._trips, trip = np.unique(members.trip, return_inverse=True)
        member, pulse = np.nonzero(members.shared)
        self._sender = np.full((self._trips.size, members.n_samples), -1, np.int32)
        """(trip, sample) the flat (member, pulse) whose echo lands there; -1 for none."""
        self._sender[trip[member], members.sample[member, pulse]] = member * n + pulse

        # The last row of each stays zero, for the samples in which a trip has no member.
        self._mean = np.zeros((power.size + 1, n), np.complex64)
        self._variance = np.zeros((power.size + 1, n), np.float32)
        self._variance[:-1] = power[:, None] * members.recorded
        self._covariance = np.empty((power.size + 1, n, n), np.complex64)
        self._covariance[-1] = 0
        self._coloured = np.zeros(power.size + 1, bool)
        """Whether a member has a `_covariance`. If not, its message is its `_variance`."""
        self._announced = self._variance[:-1].copy()
        """The variances as of each one's last news."""

    def read(self, index: np.ndarray) -> Gate:
        """The samples less what the others predict, with the covariance of what they miss."""
        members, n = self._members, self._members.n_pulses
        senders = self._senders(index)
        back = members.phasors[index].conj()
        left = (members.samples[index] - self._mean.ravel()[senders].sum(axis=0)) * back
        coloured = self._coloured[senders // n]
        recorded = members.recorded[index].astype(np.float32)
        white = (self._variance.ravel()[senders] * ~coloured).sum(axis=0)
        gates = Gate(left, recorded, members.prior[index], white, members.slip[index])
        if not coloured.any():
            return gates
        others = np.empty((index.size, n, n), np.complex64)
        others[~coloured.any(axis=(0, 2))] = 0
        heard = np.flatnonzero(coloured.any(axis=(0, 2)))
        for rows in in_parts(heard, max(_IN_CACHE // n**2, 1)):
            trips = coloured[:, rows].any(axis=(1, 2))
            first, *more = np.where(coloured[:, rows], senders[:, rows], -1)[trips]
            summed = self._between(first)
            for of_trip in more:
                summed += self._between(of_trip)
            summed *= back[rows, :, None]
            summed *= back[rows, None].conj()
            others[rows] = summed
        np.einsum("kii->ki", others)[:] += white
        return gates._replace(others=others)

    def hears_colour(self, index: np.ndarray) -> np.ndarray:
        """(member,) whether any message in its samples is more than white noise."""
        return self._coloured[self._senders(index) // self._members.n_pulses].any(axis=(0, 2))

    def post(self, index: np.ndarray, message: Message) -> None:
        """Replace the messages of the members `index`, where the new ones are finite."""
        variance = np.einsum("kii->ki", message.covariance).real
        sound = np.isfinite(variance.sum(axis=1) + message.mean.sum(axis=1))
        rows = np.s_[:] if sound.all() else sound
        index = index[rows]
        self._mean[index], self._covariance[index] = message.mean[rows], message.covariance[rows]
        self._variance[index], self._coloured[index] = np.maximum(variance[rows], 0), True

    def post_white(self, index: np.ndarray, power: np.ndarray) -> None:
        """Replace them by white noise."""
        self._mean[index], self._coloured[index] = 0, False
        self._variance[index] = power[:, None] * self._members.recorded[index]

    def news(self, index: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """(member, pulse) where the latest messages change the noise that their receivers see.

        Those that have `moved` have a new spectrum, and change its colour.
        """
        variance = self._variance[index]
        total = variance + self._variance.ravel()[self._senders(index)].sum(axis=0)
        change = np.abs(variance - self._announced[index]) + moved[:, None] * variance
        news = self._members.shared[index] & (
            change > _NEWS * (2 + variance + _SHOWS_UNDER * total)
        )
        self._announced[index] = np.where(news, variance, self._announced[index])
        return news

    def _senders(self, index: np.ndarray) -> np.ndarray:
        """(trip, member, pulse) as `_sender`, for the others in the samples of the members."""
        senders = self._sender[:, self._members.sample[index]]
        return np.where(self._trips[:, None, None] == self._members.trip[index, None], -1, senders)

    def _between(self, senders: np.ndarray) -> np.ndarray:
        """(member, pulse, pulse) the covariance between samples that have the same sender."""
        n = self._members.n_pulses
        member, pulse = np.divmod(senders, n)
        entries = (senders.astype(np.intp) * n)[:, :, None] + pulse[:, None]
        # Negative entries count from the end, where the zeros are.
        entries = np.where(member[:, :, None] == member[:, None], entries, -1)
        return self._covariance.ravel().take(entries)
