"""What a result of `invert` says of the radar, and two channels through pulse pair."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesrv
from bayesrv import Schedule, classic, simulate
from bayesrv.io.results import open_result
from bayesrv.pipeline.instrument import instrument_variables
from tests.pulse_files import START, iwrf_packets, scan

WAVELENGTH = 0.107
UNIFORM = Schedule.uniform(1e-3, 64, wavelength=WAVELENGTH)
RAIN = simulate.Echo(30, 9.0, 2.0, zdr=1.5, phidp=40, rhohv=0.98)


def recorded(schedule=UNIFORM, **options):
    where = {"ranges": 1e3 * np.arange(1, 51), "azimuth": np.arange(4.0)}
    return simulate.sweep(schedule, RAIN, **where, **options)


@pytest.mark.parametrize(
    ("schedule", "mode", "prt", "ratio"),
    [
        (UNIFORM, "fixed", 1e-3, 1),
        (Schedule.staggered([1.5e-3, 1e-3], 32, wavelength=0.1), "staggered", 1e-3, 2 / 3),
        (Schedule.dual_prf([1000, 750], 16, wavelength=0.05), "dual", 1e-3, 0.75),
        (Schedule(np.cumsum([5e-5, 95e-5] * 16), np.tile([5.6e9, 5.7e9], 16)), "fixed", 1e-3, 1),
    ],
)
def test_the_pulsing_of_each_scheme(schedule, mode, prt, ratio):
    found = instrument_variables(recorded(schedule), slice(4))
    assert found["prt_mode"] == mode and found["frequency"] == schedule.frequency[0]
    assert_allclose([found["prt"], found["prt_ratio"]], [[prt] * 4, [ratio] * 4])
    assert (found["n_samples"] == schedule.times.size).all()


def test_a_prf_that_changes_from_ray_to_ray_and_a_ray_without_pulses():
    recording = recorded()
    times = UNIFORM.times * np.array([[1], [1.25], [1], [np.nan]])
    found = instrument_variables(replace(recording, pulse_time=times, continuous=False), slice(4))
    assert_allclose(found["prt"], [1e-3, 1.25e-3, 1e-3, np.nan])
    assert found["prt_mode"] == "dual" and found["n_samples"][3] == 0


@pytest.mark.parametrize(
    ("sent", "channel", "cfradial", "odim"),
    [
        ("single", None, "horizontal", "single-H"),
        ("simultaneous", "V", "vertical", "single-V"),
        ("simultaneous", None, "hv_sim", "simultaneous-dual"),
        ("alternating", None, "hv_alt", "switched-dual"),
    ],
)
def test_both_formats_state_the_radar(tmp_path, sent, channel, cfradial, odim):
    import netCDF4
    import pyart

    result = bayesrv.invert(recorded(polarisation=sent), method="pulse-pair", channel=channel)
    for name in ("out.nc", "out.h5"):
        bayesrv.save(result, tmp_path / name)
        sweep = open_result(tmp_path / name)["sweep_0"]
        assert sweep["polarization_mode"] == cfradial and (sweep["n_samples"] == 64).all()
        assert_allclose(sweep["prt"], 1e-3)
    stated = pyart.io.read_cfradial(str(tmp_path / "out.nc")).instrument_parameters
    assert_allclose(stated["frequency"]["data"], [299_792_458 / WAVELENGTH])
    assert_allclose([stated[name]["data"] for name in ("prt", "n_samples")], [[1e-3] * 4, [64] * 4])
    modes = [netCDF4.chartostring(stated[n]["data"])[0] for n in ("polarization_mode", "prt_mode")]
    assert modes == [cfradial, "fixed"]
    with h5py.File(tmp_path / "out.h5") as file:
        how = file["dataset1/how"].attrs
        assert_allclose([how[n] for n in ("wavelength", "highprf", "Vsamples")], [10.7, 1000, 64])
        assert how["polmode"].decode() == odim


def test_a_rays_time_is_the_centre_of_its_dwell():
    result = bayesrv.invert(b"".join(iwrf_packets(scan())), method="pulse-pair")
    since = (result["sweep_0"]["time"].values - np.datetime64(START, "s")) / np.timedelta64(1, "us")
    assert_allclose(since, 7500 + 16000 * np.arange(4), atol=1)


@pytest.mark.parametrize("method", ["pulse-pair", "pulse-pair-r1r2"])
@pytest.mark.parametrize("sent", ["simultaneous", "alternating"])
def test_pulse_pair_gives_the_variables_less_the_offsets(method, sent):
    recording = recorded(polarisation=sent, noise_power_v=3.0, zdr_offset=-0.7, phidp_offset=160)
    sweep = bayesrv.invert(recording, method=method)["sweep_0"]
    truth = {"ZDR": (1.5, 0.1), "PHIDP": (40, 0.6), "RHOHV": (0.98, 0.003), "VRADH": (9, 0.1)}
    for name, (value, slack) in truth.items():
        assert np.median(sweep[name]) == pytest.approx(value, abs=slack), name
    samples = recording.iq[:].mT, recording.iq_v[:].mT
    plain = classic.polarimetric(*samples, UNIFORM, noise_power=1, noise_power_v=3)
    assert_allclose(sweep["ZDR"], plain.zdr + 0.7, atol=1e-4)
    assert "ZDR_SD" not in sweep
