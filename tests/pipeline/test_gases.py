"""Attenuation by gases in the reflectivity of `invert`."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesrv
from bayesrv import BayesrvWarning
from bayesrv.io.iq.netcdf import to_dataset
from bayesrv.io.results import open_result
from bayesrv.pipeline.profile import make_profile
from bayesrv.radar.gases import standard_attenuation
from bayesrv.radar.model import parse_model
from tests.pulse_files import iwrf_packets, scan, ts_blocks

FAR = {(216, "f"): [50e3] * 64, (220, "f"): [50e3] * 64}


def far_gates(centimetres=10.0):
    """An IWRF file with gates at 50, 100, 150 and 200 km."""
    packets = iwrf_packets(scan(intervals=(2e-3,), n_gates=4, extra=FAR))
    packets[1] = packets[1][:80] + struct.pack("<f", centimetres) + packets[1][84:]
    return b"".join(packets)


def inverted(source, keys=None):
    model = keys and parse_model(f"[radar]\n{keys}", "radar")
    return bayesrv.invert(source, method="pulse-pair", model=model)


def added(result):
    """dB by which DBZH exceeds the radar equation in a vacuum."""
    sweep = result["sweep_0"]
    return (sweep["DBZH"] - sweep["SNRH"] + 45 - 20 * np.log10(sweep["range"] / 1e3)).values


@pytest.mark.parametrize(("centimetres", "loss"), [(10.0, 2.21), (5.0, 2.66), (3.3, 3.32)])
def test_iwrf_is_corrected_as_lrose_does(centimetres, loss):
    result = inverted(far_gates(centimetres))
    assert_allclose(added(result)[:, -1], loss, atol=0.01)
    assert_allclose(added(result), result["sweep_0"]["GAS_ATTENUATION"], atol=1e-4)


def test_a_ts_archive_is_corrected_too():
    result = inverted(b"".join(ts_blocks(scan())))
    assert result.attrs["bayesrv_gas_attenuation"] == "standard atmosphere"


@pytest.mark.parametrize(
    ("keys", "words", "loss"),
    [
        ("gas_attenuation = false", "none", 0),
        ("gas_attenuation_db_per_km = 0.016", "0.016 dB/km", 3.2),
        ("gas_attenuation_db_per_km = 1", "1 dB/km", 200),
        ("gas_attenuation = false\ngas_attenuation_db_per_km = 1", "none", 0),
    ],
)
def test_the_model_overrides_the_format(keys, words, loss):
    for source in (far_gates(), bayesrv.open_iq(far_gates())):
        result = inverted(source, keys)
        assert_allclose(added(result)[:, -1], loss, atol=1e-3)
        assert result["sweep_0"]["DBZH"].attrs["gas_attenuation"] == words
        assert ("GAS_ATTENUATION" in result["sweep_0"]) == bool(loss)


def test_our_own_format_is_corrected_only_if_asked():
    data = to_dataset(bayesrv.open_iq(far_gates()))
    assert_allclose(added(inverted(data))[:, -1], 2.21, atol=0.01)
    del data.attrs["gas_attenuation"]
    assert_allclose(added(inverted(data)), 0, atol=1e-4)
    assert_allclose(added(inverted(data, "gas_attenuation = true"))[:, -1], 2.21, atol=0.01)
    with pytest.warns(BayesrvWarning, match="gas_attenuation is 'humid'"):
        assert not bayesrv.open_iq(data.assign_attrs(gas_attenuation="humid")).gas_attenuation


def test_a_cloud_radar_is_asked_for_its_slope():
    with pytest.warns(BayesrvWarning, match="0.32 cm; give gas_attenuation_db_per_km"):
        result = inverted(far_gates(0.32))
    assert result.attrs["bayesrv_gas_attenuation"] == "none"
    assert_allclose(added(result), 0, atol=1e-4)


@pytest.mark.parametrize("name", ["out.nc", "out.h5"])
def test_a_stored_result_says_so_and_serves_as_a_profile(tmp_path, name):
    result = inverted(far_gates())
    bayesrv.save(result, tmp_path / name)
    stored = open_result(tmp_path / name)
    assert stored.attrs["bayesrv_gas_attenuation"] == "standard atmosphere"
    profile = make_profile(stored, bayesrv.open_iq(far_gates()))
    assert_allclose(profile.snr[profile.row], result["sweep_0"]["SNRH"], atol=1e-3)


def test_the_loss_is_the_same_past_the_zenith_and_falls_with_elevation():
    loss = standard_attenuation(np.array([1e5]), np.array([-5.0, 0, 2, 30, 178]), 0.1)[:, 0]
    assert loss[0] == loss[1] > loss[2] > loss[3] > 0
    assert loss[4] == pytest.approx(loss[2])
