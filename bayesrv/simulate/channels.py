"""The radar's channels: which pulses each one sends, with its gain and its noise."""

from typing import Literal, NamedTuple

import numpy as np

from bayesrv.errors import BayesrvError
from bayesrv.radar.channels import channel_pulses
from bayesrv.radar.schedule import Schedule

Polarisation = Literal["single", "simultaneous", "alternating"]


class Channel(NamedTuple):
    """One polarisation, sent and received."""

    rng: np.random.Generator
    """Each has its own, so that a second channel leaves the first one's samples as they were."""
    sends: np.ndarray
    """(pulse,) whether the pulse leaves in this polarisation."""
    gain: complex
    """Of the echo's amplitude."""
    noise_power: float


def make_channels(
    rng: np.random.Generator,
    schedule: Schedule,
    polarisation: str,
    noise_power_v: float,
    zdr_offset: float | None = None,
    phidp_offset: float | None = None,
) -> list[Channel]:
    """H alone, or H and V."""
    if polarisation == "single":
        if noise_power_v != 1 or zdr_offset is not None or phidp_offset is not None:
            raise BayesrvError(
                "a V noise power or a system offset needs polarisation='simultaneous' or "
                "'alternating'"
            )
        return [Channel(rng, np.ones(schedule.times.size, bool), 1.0, 1.0)]
    h, v = channel_pulses(schedule, polarisation)
    zdr, phidp = (0.0 if offset is None else offset for offset in (zdr_offset, phidp_offset))
    if np.ndim(noise_power_v) or not 0 < noise_power_v < np.inf:
        raise BayesrvError(f"noise_power_v must be one positive number, got {noise_power_v}")
    if np.ndim(zdr) or np.ndim(phidp) or not np.isfinite(zdr + phidp):
        raise BayesrvError("zdr_offset and phidp_offset must each be one finite number")
    gain = complex(10 ** (-zdr / 20) * np.exp(1j * np.radians(phidp)))
    return [Channel(rng, h, 1.0, 1.0), Channel(rng.spawn(1)[0], v, gain, float(noise_power_v))]


def noise(channel: Channel, shape: tuple[int, ...]) -> np.ndarray:
    """The channel's receiver noise."""
    return white(channel.rng, shape) * np.float32(channel.noise_power**0.5)


def white(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Complex white noise of unit power."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]
