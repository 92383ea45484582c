"""I/Q samples with what is needed to invert them, whatever file they came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bayesrv.radar.schedule import Schedule

PLATFORM_UNITS = {
    **dict.fromkeys(("heading", "pitch", "roll", "drift", "rotation", "tilt"), "degrees"),
    **dict.fromkeys(("eastward_velocity", "northward_velocity", "vertical_velocity"), "m s-1"),
    **{"latitude": "degrees_north", "longitude": "degrees_east", "altitude": "meters"},
}
"""What can be known of a platform at each ray, under CfRadial's names."""


class Platform(NamedTuple):
    """The ship, vehicle or aircraft that carries a radar."""

    kind: str
    """CfRadial's ``platform_type``."""
    primary_axis: str
    """That of the antenna's ``rotation``, as in CfRadial."""
    values: dict[str, np.ndarray]
    """(ray,) those of `PLATFORM_UNITS` that are known."""


class Samples(Protocol):
    """Complex samples (ray, pulse, gate), read a slice of rays at a time. An array will do."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rays: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False, repr=False)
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
        azimuth, elevation: (ray,) degrees, relative to the earth.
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
        platform: its attitude, velocity and track; None for a radar on the ground.
        phidp_offset_flips: whether `phidp_offset` changes sign with ``flip_velocity``. It does not
            if it was stated for the true PhiDP, as in IWRF and in a model.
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
    platform: Platform | None = None
    phidp_offset_flips: bool = True

    def __repr__(self) -> str:
        n_rays, n_pulses, n_gates = self.iq.shape
        n_sweeps = 1 if self.sweep is None else np.unique(self.sweep).size
        carriers = ", ".join(f"{hertz / 1e6:g}" for hertz in np.unique(self.frequency)[:4])
        start = self.start_time
        lines = {
            "source": getattr(self.iq, "source", None),
            "channels": "H and V" if self.iq_v is not None else "V" if self.vertical else "H",
            "carrier": f"{carriers} MHz",
            "range": f"{self.range[0] / 1e3:g} to {self.range[-1] / 1e3:g} km",
            "azimuth": f"{self.azimuth[0]:g} to {self.azimuth[-1]:g} degrees",
            "elevation": f"{self.elevation.min():g} to {self.elevation.max():g} degrees",
            "start": None if start is None else f"{np.datetime_as_string(start, 's')}Z",
            "platform": self.platform and self.platform.kind,
        }
        head = (
            f"<Recording: {n_rays} rays of {n_pulses} pulses and {n_gates} gates, "
            f"in {n_sweeps} sweep{'s' * (n_sweeps > 1)}>"
        )
        return "\n".join([head, *(f"  {name}: {text}" for name, text in lines.items() if text)])

    def schedule(self, ray: int) -> Schedule:
        """The pulses of one ray, without its padding."""
        sent = np.isfinite(self.pulse_time[ray])
        return Schedule(self.pulse_time[ray, sent], self.frequency[sent], self.tx_phase[ray, sent])
