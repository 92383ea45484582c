"""IWRF's burst phases and system PhiDP, as LROSE defines them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesrv
from bayesrv import BayesrvWarning, open_iq
from bayesrv.radar.model import parse_model
from tests.pulse_files import iwrf_packets, scan

RAW = {(128, "i"): np.zeros(64, int)}
RANDOM = np.random.default_rng(1).uniform(-180, 180, (64, 2))


def steady(phidp=0.0, **changes):
    """Echoes of one speed in H and V."""
    pulses = scan(n_channels=2, **changes)
    echo = 1e-2 * np.exp(0.5j * np.arange(64))[:, None] * np.exp(1j * np.radians([0, phidp]))
    pulses.iq = 0.05 * pulses.iq + echo[:, :, None]
    return pulses


def assert_cohered(recording, cohered):
    found = np.stack([recording.iq[:], recording.iq_v[:]], axis=2).reshape(cohered.shape)
    assert_allclose(found, cohered, atol=2e-6)


def sent_with(pulses, phases):
    """Put the burst `phases` (pulse, channel) into the samples, and return them as they were."""
    cohered = pulses.iq.copy()
    pulses.iq = cohered * np.exp(1j * np.radians(phases))[:, :, None]
    return cohered


@pytest.mark.parametrize("reopened", [False, True])
@pytest.mark.parametrize("from_model", [False, True])
def test_the_system_phidp_is_in_the_flipped_sense(reopened, from_model):
    calibration = [] if from_model else [(224, "f", 40.0)]
    source = b"".join(iwrf_packets(steady(phidp=-(10 + 40)), calibration=calibration))
    model = parse_model("[radar]\nphidp_offset_deg = 40", "radar") if from_model else None
    source = open_iq(source, model=model) if reopened else source
    result = bayesrv.invert(source, model=model, flip_velocity=True, method="pulse-pair")
    assert_allclose(result["sweep_0"]["PHIDP"], 10, atol=0.5)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("where", ["header", "changes", "samples"])
def test_each_receiver_is_referred_to_its_own_burst(where, order):
    steps = -np.diff(RANDOM, axis=0, prepend=0)
    fields = {
        "header": {(172, "f"): RANDOM[:, 0], (176, "f"): RANDOM[:, 1]},
        "changes": {(188, "f"): steps[:, 0], (192, "f"): steps[:, 1]},
        "samples": {},
    }
    pulses = steady(extra=RAW | fields[where])
    cohered = sent_with(pulses, RANDOM)
    bursts = {"n_burst": 2, "bursts": RANDOM} if where == "samples" else {}
    source = b"".join(iwrf_packets(pulses, phase_mode=2, order=order, **bursts))
    assert_cohered(open_iq(source), cohered)


@pytest.mark.parametrize("unset", [0.0, -9999.0])
def test_a_receiver_without_a_burst_shares_the_first_ones(unset):
    pulses = steady(extra=RAW | {(172, "f"): RANDOM[:, 0], (176, "f"): np.full(64, unset)})
    cohered = sent_with(pulses, RANDOM[:, :1])
    assert_cohered(open_iq(b"".join(iwrf_packets(pulses, phase_mode=2))), cohered)


@pytest.mark.parametrize(
    ("stated", "present", "words"),
    [
        (1, 1, "so its burst phases are used"),
        (1, 0, "coherent without them"),
        (0, 0, "gives no burst phases"),
    ],
)
def test_raw_samples_without_a_phase_mode(stated, present, words):
    pulses = steady(extra=RAW | {(172, "f"): stated * RANDOM[:, 0]})
    cohered = sent_with(pulses, present * RANDOM[:, :1])
    with pytest.warns(BayesrvWarning, match=words):
        recording = open_iq(b"".join(iwrf_packets(pulses, phase_mode=0)))
    assert_cohered(recording, cohered)
    assert recording.tx_phase.any() == bool(present)


def test_a_recording_prints_as_a_summary():
    text = str(open_iq(b"".join(iwrf_packets(steady()))))
    assert "4 rays of 16 pulses and 6 gates" in text and "H and V" in text
    assert len(text.splitlines()) < 12
