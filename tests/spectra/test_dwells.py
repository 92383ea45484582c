"""From the I/Q of one dwell to lags, fits and spectra, and the command that does so for a file.

Gates are taken one at a time and on the command's grid, so that the tests share one compilation.
"""

import jax
import numpy as np
import pytest
import xarray as xr

import bayesrv
from bayesrv import Status
from bayesrv.cli import main
from bayesrv.io.iq.netcdf import to_dataset, write_iq
from bayesrv.pipeline.doppler.from_iq import velocity_grid
from bayesrv.simulate import Echo, gates, sweep
from tests import spectra_zoo as zoo
from tests import spectral_cases as cases
from tests.benchmarks.dwells import beside_a_line
from tests.spectral_cases import LAGS, WAVELENGTH, bell, covered

LUOSTO = bayesrv.Schedule.staggered([1750e-6, 2e-3, 2500e-6], 48, wavelength=WAVELENGTH)
GRID = velocity_grid([LUOSTO], None)
CENTRE = np.linspace(-33, 33, 48)


def each(function, *arrays):
    found = [function(*one) for one in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def estimate(iq):
    return each(lambda z: bayesrv.estimate_acf(z, LUOSTO, noise_power=1.0), iq)


def spectrum(acf, covariance):
    return bayesrv.invert_spectrum(
        acf, LAGS, GRID, wavelength=WAVELENGTH, acf_covariance=covariance
    )


def fit(acf, covariance, **options):
    return bayesrv.fit_acf(
        acf, LAGS, wavelength=WAVELENGTH, acf_covariance=covariance, max_velocity=53.0, **options
    )


def test_lag_estimates_scatter_as_their_covariance_says():
    iq = gates(LUOSTO, Echo(10, np.full(400, 9.0), 1.0))
    iq[:, 7] = np.nan
    found = estimate(iq)
    np.testing.assert_allclose(found.lags[0], LAGS, atol=1e-8)
    truth = cases.noisy_acf(np.random.default_rng(0), 10 * bell(GRID, 9, 1), 0, GRID)
    np.testing.assert_allclose(found.acf.mean(axis=0), truth, atol=0.4)
    scatter = np.cov(np.c_[found.acf.real, found.acf.imag].T)
    assert np.linalg.norm(found.covariance.mean(axis=0) - scatter) < 0.4 * np.linalg.norm(scatter)


@pytest.mark.slow
def test_one_dwell_is_within_its_errors():
    acf, _, covariance, _ = estimate(gates(LUOSTO, Echo(20, CENTRE, 1)))
    truth = np.stack(np.broadcast_arrays(100, CENTRE, 1), axis=-1)
    whole = each(lambda *one: bayesrv.spectrum_moments(spectrum(*one)), acf, covariance)
    fitted = each(fit, acf, covariance)
    for found in (whole, fitted):
        assert (covered(found, truth).mean(axis=0) > 0.75).all()
    # No bump of the dwell's spectrum passes for the whole peak.
    assert np.mean(fitted.estimate[:, 2] < 0.4) < 0.07


@pytest.mark.slow
def test_a_lost_peak_shows_in_the_errors():
    """Two peaks a Nyquist velocity apart, of which a short dwell's lags often show only one."""
    rng, two = np.random.default_rng(0), zoo.SHAPES["two peaks, apart"]
    iq, width = zoo.gates(rng, two(rng, 48), np.full(48, 20), CENTRE, LUOSTO)
    acf, _, covariance, _ = estimate(iq)
    found = each(lambda *one: bayesrv.spectrum_moments(spectrum(*one)), acf, covariance)
    far = abs(found.estimate[:, 1:] - np.c_[CENTRE, width]) > 4 * found.sd[:, 1:]
    assert far.any(axis=1).mean() < 0.07
    lost = found.estimate[:, 0] < 0.6 * acf[:, 0].real
    assert lost.any() and (found.status[lost] & Status.POOR_FIT).all()


@pytest.mark.slow
def test_a_steady_line_is_kept():
    centre = CENTRE[::3, None]
    iq = gates(LUOSTO, Echo(20, centre[:, 0], 1))
    iq += 12 * np.exp(-4j * np.pi * (centre + 6) * LUOSTO.times / WAVELENGTH)
    acf, _, covariance, _ = estimate(iq)
    line = np.sum(each(spectrum, acf, covariance).estimate * (abs(GRID - centre - 6) < 1), axis=1)
    assert 0.7 < np.median(line) / 144 < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("over", [-99, 15])
def test_weather_is_fitted_beside_a_steady_line(over):
    iq, truth = beside_a_line(LUOSTO, over, 48)
    acf, _, covariance, _ = estimate(iq)
    found = each(lambda *one: fit(*one, clutter=True), acf, covariance)
    right = abs(found.estimate[:, 1] - truth[:, 1]) < 3
    assert right.mean() > 0.75 and np.mean(~right & (found.alias_probability[:, 0] > 0.9)) < 0.05
    inside = covered(found, np.pad(truth, ((0, 0), (0, 1))))
    assert (inside[right, :3].mean(axis=0) > 0.75).all()


@pytest.mark.slow
def test_noise_is_seldom_taken_for_an_echo():
    acf, _, covariance, _ = estimate(gates(LUOSTO, Echo(-99, np.zeros(100), 1)))
    assert np.mean(each(spectrum, acf, covariance).status[:, 0] & Status.NO_SIGNAL == 0) < 0.07


@pytest.mark.slow
def test_a_full_covariance():
    """An error common to all lags looks like clutter unless the covariance owns up to it."""
    truth, steady = cases.two_peaks(CENTRE[::3], GRID), np.r_[np.ones(29), np.zeros(29)]
    covariance = 0.02**2 * np.eye(58) + np.outer(steady, steady)
    acf = cases.noisy_acf(np.random.default_rng(0), truth, grid=GRID) + 0.5
    found = each(lambda one: spectrum(one, covariance), acf)
    assert np.median(np.abs(found.estimate - truth).sum(axis=1)) / 2 < 0.08


@pytest.fixture
def command(tmp_path):
    recording = sweep(LUOSTO, Echo(20, 21, 1), ranges=[1e3, 2e3], azimuth=[0, 1])
    write_iq(to_dataset(recording), tmp_path / "iq.nc", overwrite=False)
    return ["spectrum", str(tmp_path / "iq.nc"), "-o", str(tmp_path / "gate.png")]


@pytest.mark.slow
def test_the_command_draws_a_gate(command, tmp_path, capsys):
    assert main([*command, "--ray", "1", "--gate", "1"]) == 0
    assert (tmp_path / "gate.png").read_bytes().startswith(b"\x89PNG")
    peak = capsys.readouterr().out.split("peak:")[1]
    assert float(peak.split("velocity")[1].split()[0]) == pytest.approx(21, abs=0.7)


@pytest.mark.parametrize(("ray", "gate", "cause"), [("2", "0", "no ray 2"), ("0", "-1", "no gate")])
def test_the_command_names_a_missing_gate(command, tmp_path, capsys, ray, gate, cause):
    assert main([*command, "--ray", ray, "--gate", gate]) == 1
    message = capsys.readouterr().err
    assert "iq.nc" in message and cause in message and not (tmp_path / "gate.png").exists()


@pytest.mark.slow
def test_the_command_writes_every_gate(tmp_path):
    """The second gate's peak lies across the Nyquist velocity, and the third has no echo."""
    schedule = bayesrv.Schedule.uniform(1e-3, 32, wavelength=WAVELENGTH)
    echo = Echo([20, 20, np.nan], [-5, 13, 0], 1.5)
    recording = sweep(schedule, echo, ranges=[1e3, 2e3, 3e3], azimuth=[0, 1, 2])
    write_iq(to_dataset(recording), tmp_path / "iq.nc", overwrite=False)
    command = ["spectrum", str(tmp_path / "iq.nc"), "-o", str(tmp_path / "out.nc"), "--ray", "1:"]
    assert main(command) == 0 and main(command) == 1
    with xr.open_dataset(tmp_path / "out.nc") as found:
        assert found["spectrum_sd"].dims == ("ray", "range", "velocity")
        assert list(found["ray"]) == [1, 2] and found.bayesrv_spectra_format == 1
        assert all("units" in each.attrs for each in found.variables.values())
        miss = (found["mean_velocity"].values[:, :2] - [-5, 13] + 13.25) % 26.5 - 13.25
        assert (abs(miss) < 1.5).all() and (found["width"][:, :2] < 3).all()
        np.testing.assert_allclose(found["spectrum"].sum("velocity")[:, :2], 100, rtol=0.8)
        assert (found["status"][:, 2] & Status.NO_SIGNAL).all()
