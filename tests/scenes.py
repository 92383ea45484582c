"""I/Q Datasets with overlay and clutter, made without bayesrv's simulator or geometry."""

import numpy as np
import xarray as xr

from bayesrv import Schedule
from tests.spectra_zoo import noise, observe, peak

C = 299_792_458.0
STAGGER = Schedule.staggered([1002e-6, 1503e-6], 64, wavelength=0.1)
SMPRF = Schedule.smprf([5, 8, 10, 7], 150e-6, 88, wavelength=0.0535)


def dataset(iq, schedule, spacing=150.0, phases=None):
    """Samples (ray, pulse, gate) in unit noise, as an I/Q Dataset."""
    variables = {
        "I": (("ray", "pulse", "gate"), iq.real.astype("f4")),
        "Q": (("ray", "pulse", "gate"), iq.imag.astype("f4")),
        "pulse_time": ("pulse", schedule.times),
        "frequency": ("pulse", schedule.frequency),
        "range": ("gate", spacing * np.arange(1, iq.shape[2] + 1)),
        "azimuth": ("ray", np.arange(len(iq)) % 360.0),
        "elevation": ("ray", np.full(len(iq), 0.5)),
        "noise_power": 1.0,
    }
    if phases is not None:
        variables["tx_phase"] = ("ray", "pulse"), phases
    return xr.Dataset(variables)


def single_gates(iq, schedule, per_ray=50):
    """Samples (gate, pulse) laid out as rays of first-trip gates."""
    return dataset(iq.reshape(-1, per_ray, iq.shape[1]).transpose(0, 2, 1), schedule)


def echoes(rng, schedule, spectra, snr, velocity):
    """Noise-free (..., pulse) echoes; none where `snr` is NaN."""
    snr, velocity = np.broadcast_arrays(snr, velocity)
    power = np.where(np.isnan(snr), -300.0, snr).ravel()
    iq, _ = observe(rng, schedule.times, schedule.wavelength, spectra, power, velocity.ravel())
    return iq.reshape(*snr.shape, -1)


def ground(rng, schedule, cnr, width=0.25):
    return echoes(rng, schedule, peak(0, width), cnr, 0.0)


def overlaid(rng, schedule, unit, returns, random_phases):
    """A Dataset from the `returns` (ray, range, pulse) of ranges 1, 2, ... times `unit` seconds."""
    n_rays, n_ranges, n_pulses = returns.shape
    sent = np.round(schedule.times / unit).astype(int)
    listened = np.round(schedule.intervals / unit).astype(int)
    phases = rng.uniform(-np.pi, np.pi, (n_rays, n_pulses)) * random_phases
    line = np.zeros((n_rays, sent[-1] + n_ranges + listened.max() + 1), complex)
    for pulse, start in enumerate(sent):
        echo = returns[:, :, pulse] * np.exp(1j * phases[:, pulse, None])
        line[:, start + 1 : start + 1 + n_ranges] += echo
    line += noise(rng, line.shape)
    gates = np.arange(1, listened.max())
    iq = line[:, sent[:, None] + gates] * np.exp(-1j * phases[:, :, None])
    iq[:, gates >= listened[:, None]] = np.nan
    return dataset(iq, schedule, C * unit / 2, phases if random_phases else None)
