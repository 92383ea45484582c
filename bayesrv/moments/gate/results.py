"""What the inversion of a gate gives back, on the way and at the end."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from bayesrv.moments.gate import AnyArray
from bayesrv.moments.gate.priors import LOUD, least_log_odds
from bayesrv.status import Status


class State(NamedTuple):
    """The reference: the Gaussian spectrum, floor and clutter that filter a gate's samples."""

    power: Float[AnyArray, ""]
    velocity: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    """0 while only the power is known."""
    floor: Float[AnyArray, ""]
    """White power beyond the noise and the other echoes."""
    clutter: Float[AnyArray, ""]
    """0 for the hypothesis of none."""
    form: Int[AnyArray, ""]
    """Which of the clutter's spectra."""


def first_state(power: Any) -> State:
    """The state of gates of which only rough powers are known. Works on NumPy arrays too."""
    zero = (0 * power).astype(np.float32)
    return State(
        power.astype(np.float32), zero + 0, zero + 0, zero + 0, zero + 0, zero.astype(np.int32)
    )


class Residual(NamedTuple):
    """What the other samples of a gate fail to predict of each."""

    error: Complex[AnyArray, " pulse"]
    """In SDs of the prediction."""
    excess: Float[AnyArray, " pulse"]
    """Its square, in variances that hold the stated background only."""


class GateFit(NamedTuple):
    """One gate under one hypothesis on clutter."""

    moments: Float[AnyArray, " 3"]
    """Log power, velocity and width, within the first alias."""
    covariance: Float[AnyArray, "3 3"]
    velocities: Float[AnyArray, " alias"]
    """Most probable first."""
    log_probability: Float[AnyArray, " alias"]
    """Of each alias, given an echo."""
    log_echo: Float[AnyArray, ""]
    """Evidence for an echo."""
    log_empty: Float[AnyArray, ""]
    """Evidence for none."""
    at_rest: Float[AnyArray, ""]
    chi_square: Float[AnyArray, ""]
    status: Int[AnyArray, ""]
    clutter: Float[AnyArray, ""]
    """Its power if there is any. The `state` holds it only if the moments are those under it."""
    state: State

    @property
    def log_odds(self) -> AnyArray:
        """The log Bayes factor of an echo."""
        return self.log_echo - self.log_empty

    @property
    def heard(self) -> AnyArray:
        """Whether there are moments to report."""
        loud = (self.state.power > LOUD) & (self.status & Status.OVERLAID.value == 0)
        return (self.log_odds >= least_log_odds(loud)) | self.may_be_ground

    @property
    def may_be_ground(self) -> AnyArray:
        """Whether they are those of an echo that may be clutter."""
        both = (Status.CLUTTER | Status.UNDETERMINED).value
        return self.status & both == both
