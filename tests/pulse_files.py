"""Writers of mock IWRF files and TS archives, field by field, sharing no code with the readers."""

import struct
from dataclasses import dataclass, field

import numpy as np

START = 1_700_000_000


@dataclass
class Pulses:
    """What a radar sent and heard. `steps` is the interval after each pulse."""

    iq: np.ndarray  # (pulse, channel, gate), in sqrt(mW)
    steps: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    lost: tuple = ()
    extra: dict = field(default_factory=dict)

    @property
    def times(self):
        return np.cumsum(self.steps) - self.steps

    def kept(self):
        return [k for k in range(len(self.iq)) if k not in self.lost]


def scan(n_rays=4, n_pulses=16, intervals=(1e-3,), n_gates=6, n_channels=1, **changes):
    """Noise, from an antenna that turns by one degree in `n_pulses`."""
    n = n_rays * n_pulses
    parts = 1e-3 * np.random.default_rng(0).standard_normal((n, n_channels, n_gates, 2))
    fields = {
        "iq": parts[..., 0] + 1j * parts[..., 1],
        "steps": np.resize(np.asarray(intervals, float), n),
        "azimuth": (358 + (np.arange(n) + 0.5) / n_pulses) % 360,
        "elevation": np.full(n, 0.5),
    }
    return Pulses(**(fields | changes))


def sigmet_codes(values, legacy=False):
    """The 16-bit floats nearest to `values`, worked out by their bits."""
    bits, bias = (10, 40) if legacy else (11, 25)
    codes = []
    for value in np.ravel(values):
        whole, exponent = value * 2.0 ** (bias - (not legacy)), int(not legacy)
        while not -(2 ** (bits + 1)) <= round(whole) < 2 ** (bits + 1):
            whole, exponent = whole / 2, exponent + 1
        whole = round(whole)
        if whole == -(2**bits) and exponent > 1:
            whole, exponent = 2 * whole, exponent - 1
        if not legacy and -(2**bits) <= whole < 2**bits:
            exponent = 0
        codes.append(exponent << (bits + 1) | (whole < 0) << bits | whole % 2**bits)
    return np.reshape(codes, np.shape(values))


def packet(kind, size, fields=(), payload=b"", order="<"):
    """An IWRF packet from (offset, struct format, value) triples."""
    body = bytearray(size)
    for offset, layout, value in (
        (0, "i", 0x77770000 + kind),
        (4, "i", size + len(payload)),
        *fields,
    ):
        struct.pack_into(order + layout, body, offset, value)
    return bytes(body) + payload


def iwrf_packets(
    pulses,
    *,
    encoding=1,
    order="<",
    n_burst=0,
    mode=None,
    phase_mode=1,
    saturation=None,
    following=False,
    counted=True,
    polarisation=0,
    calibration=(),
    platform=0,
    bursts=None,
):
    """The packets of an IWRF file: metadata, then one for each pulse.

    `pulses.extra` maps (offset, format) to that header field's value for each pulse. `bursts`
    (pulse, channel) are the phases of the burst samples, in degrees.
    """
    n_channels = pulses.iq.shape[1]
    radar = [(56, "f", 40.0), (60, "f", -105.0), (64, "f", 1600.0), (80, "f", 10.7)]
    mode = (1 if n_channels == 1 else 5) if mode is None else mode
    processing = [(56, "i", mode), (60, "i", phase_mode), (92, "f", 1000.0), (96, "f", 250.0)]
    noise = [(116 + 4 * k, "f", -80.0 + k) for k in range(4)]
    dbz0 = [(148 + 4 * k, "f", -45.0 + k) for k in range(4)]
    packets = [
        packet(0x01, 64, [(56, "8s", b"****~~~~")], order=order),
        packet(0x02, 256, [*radar, (68, "i", platform), (192, "32s", b"MOCK")], order=order),
        packet(0x05, 256, [*processing, (100, "i", 16), (128, "i", polarisation)], order=order),
        packet(0x08, 512, [*noise, *dbz0, *calibration], order=order),
        packet(0x12, 128, payload=b"<status/>", order=order),
    ]
    if saturation is not None:
        packets.append(packet(0x70, 2048, [(200, "f", saturation)], order=order))
    times = pulses.times
    for k in pulses.kept():
        gates = pulses.iq[k][:, np.isfinite(pulses.iq[k, 0])]
        turn = 1 if bursts is None else np.exp(1j * np.radians(bursts[k]))[:, None]
        samples = np.concatenate([np.full((n_channels, n_burst), 5e-3) * turn, gates], axis=1)
        level = 6.0 if saturation is None else saturation
        payload, scale, offset = _encoded(samples, encoding, order, level)
        seconds, nanoseconds = divmod(round(times[k] * 1e9), 10**9)
        around = (pulses.steps[k], 0.0) if following else (pulses.steps[k - 1], pulses.steps[k])
        fields = [
            *((24, "q", START + seconds), (32, "i", nanoseconds), (56, "q", (500 + k) * counted)),
            *((76, "i", -1), (88, "f", pulses.elevation[k]), (92, "f", pulses.azimuth[k])),
            *((96, "f", around[0]), (100, "f", around[1]), (108, "i", gates.shape[1])),
            *((112, "i", n_channels), (116, "i", encoding), (120, "i", 1), (128, "i", 1)),
            *((204, "f", scale), (208, "f", offset), (212, "i", n_burst)),
            *((*where, values[k]) for where, values in pulses.extra.items()),
        ]
        packets.append(packet(0x0C, 256, fields, payload, order))
    return packets


def _encoded(samples, encoding, order, saturation):
    parts = np.stack([samples.real, samples.imag], axis=-1)
    scale, offset = 1.0, 0.0
    if encoding == 1:
        codes = parts.astype(order + "f4")
    elif encoding in (2, 5):
        scale, offset = np.abs(parts).max() / (3e4 if encoding == 2 else 2e9), parts.max() / 50
        codes = np.round((parts - offset) / scale).astype(order + ("i2" if encoding == 2 else "i4"))
    elif encoding == 3:
        level = 20 * np.log10(np.abs(samples))
        scale, offset = np.ptp(level) / 6e4, (level.max() + level.min()) / 2
        pair = [(level - offset) / scale, np.angle(samples) * 32767 / np.pi]
        codes = np.round(np.stack(pair, axis=-1)).astype(order + "i2")
    else:
        codes = sigmet_codes(parts / 10 ** (saturation / 20)).astype(order + "u2")
    return codes.tobytes(), scale, offset


def ts_blocks(pulses, *, tag="rvpts", n_burst=2, legacy=False, info=(), end="end\n"):
    """The blocks of a TS archive. `pulses.extra` maps keys to their value for each pulse."""

    def block(kind, keys):
        lines = "".join(f"{key}={value}\n" for key, value in keys.items() if value is not None)
        return f"{tag}{kind} start\n{lines}{tag}{kind} {end}".encode()

    described = {
        **{"sSiteName": "KOUN", "iPolarization": 3, "iPhaseModSeq": 0, "iSampleSize": 16},
        **{"fSyClkMHz": 72, "fWavelengthCM": 11.08, "fSaturationDBM": 6, "fDBzCalib": -35.5},
        **{"fNoiseDBm": "-80.56 -80.60", "fRangeMaskRes": 250},
        "iRangeMask": "65535" + " 0" * 511,
    }
    blocks, times = [block("PulseInfo", described | dict(info))], pulses.times
    for k in pulses.kept():
        gates = pulses.iq[k][:, np.isfinite(pulses.iq[k, 0])]
        samples = np.concatenate([np.ones((len(gates), n_burst)), gates], axis=1)
        seconds, milliseconds = divmod(int(times[k] * 1e3), 1000)
        keys = {
            **{"iTimeUTC": START + seconds, "iMSecUTC": milliseconds},
            # The counter passes 2^31, where it is printed as negative.
            "iSeqNum": (k - 20) % 2**32 - 2**31,
            "iPrevPRT": round(pulses.steps[k - 1] * 72e6),
            "iNextPRT": round(pulses.steps[k] * 72e6),
            "iAz": round(pulses.azimuth[k] * 65536 / 360) % 65536,
            "iEl": round(pulses.elevation[k] * 65536 / 360) % 65536,
            **{"iNumVecs": samples.shape[1], "iMaxVecs": 4000, "iVIQPerBin": len(samples)},
            **{key: values[k] for key, values in pulses.extra.items()},
        }
        parts = np.stack([samples.real, samples.imag], axis=-1) / 10 ** (6 / 20)
        blocks.append(block("PulseHdr", keys) + sigmet_codes(parts, legacy).astype("<u2").tobytes())
    return blocks
