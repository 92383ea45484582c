"""Cramer-Rao bounds on the moments of an echo, and on the variables of two channels.

The samples have the covariance ``C = I + G``, and Fisher's information is ``tr(C^-1 dC C^-1 dC)``.
Multiplying the spectrum by ``1 + c He_n((v - mean) / width) / sqrt(n!)`` adds
``c G (i rate width)^n / sqrt(n!)`` to C. Terms 0, 1 and 2 move the three moments, and the higher
ones change the shape alone. ZDR, PhiDP and RhoHV may vary across the spectrum by the same terms,
of which the zeroth is their power-weighted value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_N_MOMENTS = 3
_SHAPE_SD = 0.4
"""Prior SD of each higher term: a skewness of 1, or an excess kurtosis of 2."""
_ZDR_SD, _PHIDP_SD = 2 / 8**0.5, 4 / 8**0.5
"""dB and degrees by which these vary across a spectrum, RMS. In the prior of `invert`, half of the
echoes have two peaks that differ by 2 dB and 4 degrees."""
_DECIBELS = 10 / np.log(10)


class Change(NamedTuple):
    """What one unit of a variable does to the covariance."""

    slope: np.ndarray
    """(gate, sample, sample), real."""
    phase: complex
    """1 or i, by which `slope` is multiplied."""
    variation: np.ndarray | float
    """(gate,) prior SD of each term by which the variable changes across the spectrum."""


def two_channels(
    alike: np.ndarray, is_v: np.ndarray, rhohv: np.ndarray
) -> tuple[np.ndarray, list[Change]]:
    """G of two channels, given G for a RhoHV of 1; and its changes with ZDR, PhiDP and RhoHV."""
    in_v = is_v.astype(float)
    across = np.subtract.outer(in_v, in_v)
    signal = alike * np.where(across, rhohv[:, None, None], 1)
    return signal, [
        Change(-signal * np.add.outer(in_v, in_v) / (2 * _DECIBELS), 1, _ZDR_SD),
        Change(signal * np.radians(across), 1j, _PHIDP_SD),
        Change(alike * np.abs(across), 1, _SHAPE_SD * (1 - rhohv)),
    ]


def errors(
    signal: np.ndarray,
    inverse: np.ndarray,
    rate: np.ndarray,
    width: np.ndarray,
    n_terms: int,
    changes: Sequence[Change] = (),
) -> np.ndarray:
    """SDs (variable, gate) of the power in dB, the velocity, the width, and each of `changes`.

    With no more terms than moments, the spectrum is Gaussian and the variables are constant in it.
    """
    turn = rate * width[:, None, None]
    slopes, phases, has_prior = [], [], []
    for index, (term, phase, variation) in enumerate([Change(signal, 1, _SHAPE_SD), *changes]):
        wanted = 1 if index else _N_MOMENTS
        for order in range(n_terms if n_terms > _N_MOMENTS else wanted):
            # A term that has a prior is measured in SDs of that.
            unit = 1.0 if order < wanted else np.reshape(variation, (-1, 1, 1))
            slopes.append(inverse @ (unit * term))
            phases.append(phase * 1j**order)
            has_prior.append(order >= wanted)
            term = term * turn / math.sqrt(order + 1)
    stacked, flat = np.stack(slopes, axis=1), (len(signal), len(slopes), -1)
    traces = stacked.reshape(flat) @ stacked.swapaxes(2, 3).reshape(flat).swapaxes(1, 2)
    information = traces * np.outer(phases, phases).real + 1e-12 * np.eye(len(slopes))
    # The prior steadies the shape but adds no scatter, since the true spectrum is Gaussian.
    gain = np.linalg.inv(information + np.diag(has_prior))
    sd = np.sqrt((gain @ information @ gain).diagonal(axis1=1, axis2=2)).T[~np.array(has_prior)]
    return np.array([_DECIBELS * sd[0], width * sd[1], width * sd[2] / 2**0.5, *sd[3:]])
