"""I/Q samples with what is needed to invert them, whatever file they came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bayesrv.radar.schedule import Schedule


class Samples(Protocol):
    """Complex samples (ray, pulse, gate), read a slice of rays at a time. An array will do."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rays: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Recording:
    """One or more sweeps of I/Q, in SI units and degrees.

    Attributes:
        iq: (ray, pulse, gate), each sample referred to the phase of the pulse before it; NaN
            where nothing was recorded.
        pulse_time: (ray, pulse) float64 seconds; NaN pads the end of a ray with fewer pulses.
        frequency: (pulse,) Hz.
        tx_phase: (ray, pulse) radians.
        continuous: whether `pulse_time` runs on from ray to ray, so that earlier rays' pulses
            echo into later ones. If not, each ray starts from silence.
        range: (gate,) metres.
        azimuth, elevation: (ray,) degrees.
        sweep: (ray,) number of the sweep, from 0 and never falling; None for a single sweep.
        noise_power: (ray,) in units of ``|iq|^2``; None if unknown.
        dbz0: dBZ at 1 km for an SNR of 0 dB; None if uncalibrated.
        start_time: UTC of the first pulse; None if unknown.
        latitude, longitude, altitude: of the site, in degrees and metres; NaN if unknown.
        attrs: text to carry into results, such as ``instrument_name``.
        iq_v: the co-polar V channel, like `iq`, which is then H; None for one channel. With
            alternating transmission each channel is NaN at the pulses of the other.
        noise_power_v: (ray,) in units of ``|iq_v|^2``; None if unknown.
        zdr_offset, phidp_offset: of the system, in dB and degrees, to be subtracted; None if
            unknown.
        full_scale: the size of I or of Q at which the receiver's numbers end, in units of `iq`;
            None if they have no end.
        gas_attenuation: what is added to the reflectivity for the loss in oxygen and water vapour:
            True for that of a standard atmosphere, a number for two-way dB a km, False for nothing.
        vertical: whether `iq` is the V channel, alone.
    """

    iq: Samples
    pulse_time: np.ndarray
    frequency: np.ndarray
    tx_phase: np.ndarray
    continuous: bool
    range: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    sweep: np.ndarray | None = None
    noise_power: np.ndarray | None = None
    dbz0: float | None = None
    start_time: np.datetime64 | None = None
    latitude: float = np.nan
    longitude: float = np.nan
    altitude: float = np.nan
    attrs: dict[str, str] = field(default_factory=dict)
    iq_v: Samples | None = None
    noise_power_v: np.ndarray | None = None
    zdr_offset: float | None = None
    phidp_offset: float | None = None
    full_scale: float | None = None
    gas_attenuation: bool | float = False
    vertical: bool = False

    def schedule(self, ray: int) -> Schedule:
        """The pulses of one ray, without its padding."""
        sent = np.isfinite(self.pulse_time[ray])
        return Schedule(self.pulse_time[ray, sent], self.frequency[sent], self.tx_phase[ray, sent])
