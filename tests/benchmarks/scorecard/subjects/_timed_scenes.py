"""The inputs that are timed. Each function writes its file, and returns its command's words.

Each is sized so that the reference spends about ten CPU seconds on it, starting up included.
"""

import numpy as np

from bayesrv import Schedule, simulate
from tests import scenes
from tests.spectra_zoo import TDWR
from tests.wind_fields import fold, squall_line

RANGES = 150.0 * np.arange(1, 1201)


def circle(n_rays):
    return 360 * (np.arange(n_rays) + 0.5) / n_rays


def record(path, schedule, echoes, ranges, azimuth, n_gates=None):
    """Simulate a running radar with random phases, and write its I/Q in the documented layout."""
    options = {"ranges": ranges, "azimuth": azimuth, "n_gates": n_gates, "phase_code": "random"}
    recording = simulate.sweep(schedule, echoes, **options)
    data = scenes.dataset(recording.iq[:], schedule, ranges[0], recording.tx_phase)
    timed = {"pulse_time": (("ray", "pulse"), recording.pulse_time), "azimuth": ("ray", azimuth)}
    data.assign(timed).to_netcdf(path)
    return "invert", str(path)


def storms(path):
    return record(path, TDWR, simulate.storms(RANGES, circle(20)), RANGES, circle(20), 600)


def far_storm(path):
    """Echo of 25 dB beyond 136 km, which four PRIs fold onto nearly all of a near one of 20 dB."""
    near = simulate.Echo(np.where(np.arange(1200) < 600, 20.0, np.nan), 17.0, 2.5)
    far = simulate.Echo(np.where(np.arange(1200) >= 910, 25.0, np.nan), -9.0, 2.5)
    return record(path, TDWR, [near, far], RANGES, np.arange(4.0), 600)


def long_dwell(path):
    """50 gates of 256 coded pulses, with a second trip 15 dB under the first."""
    schedule, number = Schedule.uniform(5e-4, 256, wavelength=0.053), np.arange(1, 102)
    ranges = scenes.C * 5e-4 / 2 / 51 * number
    snr = np.select([number < 51, number > 51], [35.0, 20.0], np.nan)
    velocity = np.random.default_rng(0).uniform(-24, 24, (1, 101))
    words = record(path, schedule, simulate.Echo(snr, velocity, 2), ranges, np.zeros(1), 50)
    return *words, "--max-range", f"{ranges[-1] / 1e3:.3f}"


def filled(path):
    """Echo in every gate, from 35 dB down to 3, with clutter in the nearest tenth."""
    azimuth = circle(180)
    velocity = 30 * np.cos(np.radians(azimuth))[:, None] * np.linspace(0.6, 1.2, 600)
    ground = np.where(np.arange(600) < 60, np.linspace(70, -200, 600), np.nan)
    echoes = [simulate.Echo(np.linspace(35, 3, 600), velocity, 2.5), simulate.Echo(ground, 0, 0.25)]
    return record(path, TDWR, echoes, RANGES[:600], azimuth, 600)


def smprf(path):
    """The 5-8-10-7 code with all 599 ranges filled at 15-30 dB."""
    rng, ranges = np.random.default_rng(0), scenes.C * 5e-6 / 2 * np.arange(1, 600)
    echo = simulate.Echo(rng.uniform(15, 30, (10, 599)), rng.uniform(-50, 50, (10, 599)), 1.5)
    words = record(path, scenes.SMPRF, echo, ranges, np.arange(10.0))
    return *words, "--max-range", "449", "--max-velocity", "50", "--no-spatial"


def folded_volume(path):
    """Six low sweeps of 360 x 600 through a squall line, folded at 10 m/s, as CfRadial."""
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(600, 360, 6)
    radar.range["data"], angles = RANGES[:600], 0.5 + 0.4 * np.arange(6)
    radar.azimuth["data"] = np.tile(circle(360), 6)
    radar.fixed_angle["data"], radar.elevation["data"] = angles, np.repeat(angles, 360)
    radar.time["data"] = np.arange(2160) / 18
    noise = np.random.default_rng(0).normal(0, 0.5, (2160, 600))
    velocity = np.tile(squall_line(circle(360), RANGES[:600], 0), (6, 1)) + noise
    field = np.ma.masked_invalid(fold(velocity, 10).astype("f4"))
    radar.add_field("VRADH", {"data": field, "units": "m/s", "_FillValue": -9999.0})
    pyart.io.write_cfradial(str(path), radar)
    return "dealias", str(path), "--nyquist", "10"


SCENES = {
    "storm scene, 20 rays": storms,
    "far storm on four PRIs, 4 rays": far_storm,
    "256 coded pulses with a second trip, 1 ray": long_dwell,
    "filled sweep, 180 rays": filled,
    "SMPRF, 10 rays": smprf,
    "dealias, 6 sweeps": folded_volume,
}
