"""The inputs and outputs of the regression for the moments, by name and in order.

None has a unit of the radar's, and no input changes when the spectrum is mirrored. A field with a
first axis is that many inputs. The weights hold a fingerprint of the inputs' values, so after any
change to them run ``python -m tests.benchmarks.refit``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrv.moments.gate import AnyArray

Number = Float[Array, " gate"]


class Sizes(NamedTuple):
    """Positive inputs, which enter by their logs. Most have a little added, to stay off zero."""

    independent_samples: Number
    pulses: Number
    snr: Number
    power_information: Number
    width_information: Number
    velocity_bound_over_width: Number
    width_in_radians_a_pulse: Number
    noise_modes: Number
    unseen_share: Number
    """Of the echo's power, that the filter can only infer."""
    width_over_resolution: Number
    power_variance: Number
    width_variance: Number
    """These two are of the logs, over the tables' posterior."""
    whitened_power: Float[Array, "depth gate"]
    """At each depth under the spectrum's peak, and last in the noise."""


class Contrasts(NamedTuple):
    """Inputs of either sign, which enter by their inverse hyperbolic sines."""

    power_over_reference: Number
    width_over_reference: Number
    tabled_power_over_power: Number
    tabled_width_over_width: Number
    """These four are logs."""
    power_step: Number
    width_step: Number
    lost_share: Number
    """Of the echo's power, that the background has taken."""
    information_kept: Number
    modes_kept: Number
    log_floor: Number
    power_width_coupling: Number
    mean_power_surplus: Number
    lag_spread: Number
    squared_offsets: Float[Array, "offset gate"]
    """Of the `Offsets`, in SDs."""
    offsets_times_first: Float[Array, "offset-1 gate"]
    neighbouring_offsets: Float[Array, "offset-5 gate"]


class Offsets(NamedTuple):
    """m/s by which other estimates of the velocity differ from the filtered pulse pair."""

    likelihood_top: Number
    second_lag: Number
    from_reference: Number
    lost_modes: Number
    """What a loss of modes to one side would do."""
    sides: Float[Array, "depth gate"]
    """From the excess of whitened power on one side of the peak."""
    unfiltered: Number


class Outputs(NamedTuple):
    """Corrections to the first-order estimates and errors, with the gates first."""

    power: Number
    width: Number
    log_sds: Float[Array, "gate 3"]
    power_width_correlation: Number
    power_velocity_correlation: Float[Array, "gate 2"]
    velocity_width_correlation: Float[Array, "gate 2"]
    trust: Number
    surplus_weight: Number
    offset_weights: Float[Array, "gate offset"]

    @classmethod
    def of(cls, columns: Float[AnyArray, "gate output"]) -> "Outputs":
        """From the network's last layer."""
        parts = jnp.split(columns, [1, 2, 5, 6, 8, 10, 11, 12], axis=1)
        return cls(*(part[:, 0] if part.shape[1] == 1 else part for part in parts))
