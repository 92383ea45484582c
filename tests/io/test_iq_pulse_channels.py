"""H and V, calibrations and clocks in IWRF files and TS archives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesrv import BayesrvError, BayesrvWarning, open_iq
from tests.pulse_files import iwrf_packets, scan, ts_blocks

TURNS, DOUBLED, ALWAYS = np.resize([1, 0], 64), np.resize([1, 1, 0, 0], 64), np.ones(64, int)
NOTHING = np.full((64, 6), np.nan)


def read(parts, **options):
    return open_iq(b"".join(parts), **options)


def assert_channel(samples, expected):
    assert_allclose(samples[:].reshape(expected.shape), expected, rtol=1e-3, atol=1e-6)


def routed(sent_h, after_h, after_v):
    """Pulses whose receivers hold what two strings name: H, V, or x for a cross-polar echo."""
    pulses = scan(n_channels=len(after_h), extra={(120, "i"): sent_h, "iPolarBits": 1 - sent_h})
    holds = np.where(sent_h[:, None], list(after_h), list(after_v))
    pulses.iq[holds != "x"] *= 30
    h, v = NOTHING.astype(complex), NOTHING.astype(complex)
    for channel, name in ((h, "H"), (v, "V")):
        channel[(holds == name).any(axis=1)] = pulses.iq[holds == name]
    return pulses, h, v


def iwrf(pulses, **options):
    pulses.extra.pop("iPolarBits", None)
    return iwrf_packets(pulses, **options)


def archive(pulses, **info):
    pulses.extra.pop((120, "i"), None)
    return ts_blocks(pulses, info=info)


@pytest.mark.parametrize(
    ("named", "sent_h", "after_h", "after_v"),
    [
        ({"mode": 2}, TURNS, "H", "V"),
        ({"mode": 3}, TURNS, "Hx", "Vx"),
        ({"mode": 4}, 1 - TURNS, "Hx", "xV"),
        ({"mode": 5}, 3 * ALWAYS, "HV", "HV"),
        ({"mode": 6}, TURNS, "HV", "VH"),
        ({"mode": 9}, DOUBLED, "Hx", "xV"),
        ({"mode": 0, "polarisation": 3}, TURNS, "H", "V"),
        ({"mode": 0, "polarisation": 4}, ALWAYS, "HV", "HV"),
        ({"mode": 0}, 3 * ALWAYS, "HV", "HV"),
    ],
    ids=str,
)
def test_every_iwrf_mode_with_both_channels(named, sent_h, after_h, after_v):
    pulses, h, v = routed(sent_h, after_h, after_v)
    packets = iwrf(pulses, **named, calibration=[(212, "f", 0.75), (224, "f", -120.0)])
    both = read(packets)
    assert_channel(both.iq, h)
    assert_channel(both.iq_v, v)
    assert_allclose(both.pulse_time.ravel(), pulses.times, atol=1e-12)
    assert_allclose([both.noise_power[0], both.noise_power_v[0]], [1e-8, 10**-7.8])
    assert (both.dbz0, both.zdr_offset, both.phidp_offset) == (-45, -0.75, -120)
    for name, expected, noise, dbz0 in (("H", h, 1e-8, -45), ("V", v, 10**-7.8, -43)):
        one = read(packets, channel=name)
        assert_channel(one.iq, expected[np.isfinite(expected[:, 0])])
        assert (one.iq_v, one.dbz0, one.noise_power[0]) == (None, dbz0, pytest.approx(noise))


@pytest.mark.parametrize(
    ("mode", "holds", "cross_noise"),
    [(1, "H", None), (7, "Hx", -77), (8, "xV", -79), (10, "V", None)],
)
def test_every_iwrf_mode_with_one_channel(mode, holds, cross_noise):
    pulses, h, v = routed(ALWAYS * ("H" in holds), holds, holds)
    packets, (name, other) = iwrf(pulses, mode=mode), "HV" if "H" in holds else "VH"
    for channel in (None, name, holds.index(name)):
        recording = read(packets, channel=channel)
        assert_channel(recording.iq, h if name == "H" else v)
        assert (recording.iq_v, recording.dbz0) == (None, -45 if name == "H" else -43)
    with pytest.raises(BayesrvError, match=f"did not transmit {other}"):
        read(packets, channel=other)
    if cross_noise:
        cross = read(packets, channel=holds.index("x"))
        assert_channel(cross.iq, pulses.iq[:, holds.index("x")])
        assert_allclose(cross.noise_power, 10 ** (cross_noise / 10))


def test_a_receiver_that_may_be_cross_polar_is_not_taken_for_v():
    with pytest.warns(BayesrvWarning, match="does not say whether receiver 1 is co-polar V"):
        assert read(iwrf(scan(n_channels=2), mode=0)).iq_v is None
    pulses, h, _ = routed(TURNS, "H", "x")
    recording = read(iwrf(pulses, mode=4))
    assert recording.iq_v is None
    assert_channel(recording.iq, h[::2])


def test_alternating_rays_hold_whole_turns_and_keep_their_lost_pulses():
    pulses, h, v = routed(DOUBLED, "Hx", "xV")
    pulses.azimuth, pulses.lost = np.arange(64) / 15, (21,)
    with pytest.warns(BayesrvWarning, match="1 pulses were lost"):
        recording = read(iwrf(pulses, mode=9))
    h[21] = np.nan
    assert recording.iq.shape == (4, 16, 6)
    assert_channel(recording.iq, h)
    assert_channel(recording.iq_v, v)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (iwrf_packets(scan(), mode=2), "alternating H and V, but the pulses do not say"),
        (iwrf_packets(scan(), mode=8), "did not record its co-polar receiver"),
        (iwrf_packets(scan(), mode=11), "mode, 11, is none that IWRF defines"),
        (iwrf_packets(scan(extra={(20, "i"): TURNS})), "several radars"),
        (ts_blocks(scan(), info={"iPolarization": 2}), "iPolarBits does not say"),
        (ts_blocks(scan(), info={"iPolarization": 7}), "no known mode"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_told_is_refused_by_name(parts, cause):
    with pytest.raises(BayesrvError, match=cause):
        read(parts)


def test_a_moving_platform_is_warned_of():
    with pytest.warns(BayesrvWarning, match="no packet gives its aircraft's attitude"):
        read(iwrf_packets(scan(), platform=4))


def test_a_ts_archive_has_a_calibration_for_each_channel():
    pulses, h, v = routed(ALWAYS, "HV", "HV")
    parts = archive(pulses, fDBzCalibCx=-37.25, fGdrOffset=0.5)
    both = read(parts)
    assert_channel(both.iq, h)
    assert_channel(both.iq_v, v)
    assert_allclose([both.noise_power[0], both.noise_power_v[0]], [10**-8.056, 10**-8.06])
    assert (both.dbz0, both.zdr_offset, both.phidp_offset) == (-35.5, -0.5, None)
    assert read(parts, channel="V").dbz0 == -37.25
    # The noise has risen by 1 dB since the calibration, so an SNR of 0 dB is 1 dB more echo.
    assert read(archive(pulses, fNoiseCalib="-81.56 nan")).dbz0 == pytest.approx(-34.5)


@pytest.mark.parametrize("h_bit", [0, 1])
def test_the_echo_shows_how_an_alternating_ts_archive_is_wired(h_bit):
    pulses, h, v = routed(TURNS, "Hx", "xV")
    pulses.extra["iPolarBits"] = TURNS if h_bit else 1 - TURNS
    recording = read(archive(pulses, iPolarization=2))
    assert_channel(recording.iq, h)
    assert_channel(recording.iq_v, v)


@pytest.mark.parametrize("holds", [("H", "V"), ("Hx", "Vx")])
def test_if_the_echo_does_not_show_which_pulse_is_h_the_user_is_told(holds):
    pulses, h, v = routed(TURNS, *holds)
    parts = archive(pulses, iPolarization=2)
    with pytest.warns(BayesrvWarning, match="even are taken for H"):
        assert_channel(read(parts).iq_v, v)
    assert_channel(read(parts, h_polar_bit=1).iq_v, h)


@pytest.mark.parametrize(("mode", "holds"), [(0, "Hx"), (1, "xV"), (1, "Vx"), (1, "V")])
def test_a_ts_archive_of_one_polarisation_gives_its_co_polar_receiver(mode, holds):
    pulses, h, v = routed(ALWAYS, holds, holds)
    recording = read(archive(pulses, iPolarization=mode))
    assert_channel(recording.iq, v if mode else h)
    assert recording.iq_v is None


@pytest.mark.parametrize(
    "clocks",
    [
        {"fSyClkMHz": None, "fAqClkMHz": 72},
        {"fSyClkMHz": 0, "fAqClkMHz": 72},
        {"fSyClkMHz": 36, "fAqClkMHz": 72},
        {"fSyClkMHz": 72, "fAqClkMHz": 100},
    ],
)
def test_either_clock_may_count_the_intervals(clocks):
    assert_allclose(np.diff(read(archive(scan(), **clocks)).pulse_time), 1e-3)


def test_the_flags_of_a_ts_pulse_are_honoured():
    flags = np.ones(64, int)
    flags[[0, 24]], flags[50] = 3, 33
    pulses = scan(extra={"iFlags": flags})
    recording = read(archive(pulses))
    sent = np.isfinite(recording.pulse_time)
    pulses.iq[50] = np.nan
    assert sent.sum(axis=1).tolist() == [16, 8, 16, 16, 8]
    assert_channel(recording.iq[:][sent], pulses.iq[:, 0])


def test_one_burst_sample_is_followed_by_the_first_bit_of_the_mask():
    parts = ts_blocks(scan(), n_burst=1, info={"iRangeMask": "65520"})
    assert_allclose(read(parts, burst_samples=1).range, 250 * np.arange(4, 10))
    assert_allclose(read(parts).range, 250 * np.arange(5, 10))


def reaches_the_end(recording):
    iq = recording.iq[:].reshape(64, -1)
    return np.maximum(np.abs(iq.real), np.abs(iq.imag)) >= recording.full_scale


def test_sigmet_floats_end_at_the_saturation_level():
    assert read(archive(scan())).full_scale == pytest.approx(10**0.3, rel=1e-5)
    declared = iwrf(scan(), encoding=4, saturation=8.0)
    assert read(declared).full_scale == pytest.approx(10**0.4, rel=1e-5)
    assert all(read(iwrf(scan(), encoding=e)).full_scale is None for e in (1, 2, 3, 5))


@pytest.mark.parametrize("cohered", [0, 1])
def test_clipped_integers_are_found_however_they_are_turned(cohered):
    rng = np.random.default_rng(1)
    codes = np.clip(2e4 * rng.standard_normal((64, 6, 2)), -32768, 32767).astype("<i2")
    extra = {(204, "f"): 1e-7 * ALWAYS, (208, "f"): 0 * ALWAYS, (128, "i"): cohered * ALWAYS}
    pulses = scan(extra=extra | {(172, "f"): rng.uniform(0, 360, 64)})
    packets = iwrf(pulses, encoding=2, phase_mode=2)
    packets[5:] = [old[:256] + new.tobytes() for old, new in zip(packets[5:], codes, strict=True)]
    found, size = reaches_the_end(read(packets)), np.abs(codes.astype(float))
    assert found[size.max(axis=-1) >= 32767].all()
    assert not found[32767 * (1 if cohered else 0.7) > np.hypot(*size.T).T].any()
