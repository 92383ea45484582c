"""Two channels beside the conventional estimators: ``python -m tests.benchmarks.polarimetry``.

The simulator is the atlas's, which shares no code with bayesrv's. PhiDP takes any value.
"""

import sys

import numpy as np
import pandas as pd

import bayesrv
from bayesrv import classic
from tests import scenes
from tests.benchmarks import atlas
from tests.benchmarks.hazards import fields
from tests.spectra_zoo import noise
from tests.wind_fields import fold

# Each peak: SNR in dB, m/s from the mean, width in m/s, ZDR in dB, RhoHV.
CASES = {
    "rain": [(30, 0, 2, 1.5, 0.99)],
    "melting layer": [(20, 0, 2, 1.0, 0.9)],
    "weak echo": [(3, 0, 2, 0.5, 0.98)],
    "two peaks": [(27, -1.5, 1, 0.0, 0.99), (27, 1.5, 1, 3.0, 0.99)],
    "rain under clutter": [(30, 0, 2, 1.5, 0.99)],
}
NAMES = "ZDR", "PHIDP", "RHOHV"


def pair(rng, schedule, snr, velocity, width, zdr, phidp, rhohv):
    """Noise-free H and V (2, gate, pulse)."""
    h, apart = (atlas.echoes(rng, schedule, atlas.bell(0, 1), width, len(phidp)) for _ in "hv")
    turn = np.exp(-4j * np.pi * np.outer(velocity, schedule.times / schedule.wavelength))
    v = (rhohv * h + (1 - rhohv**2) ** 0.5 * apart) * np.exp(1j * np.radians(phidp))[:, None]
    return np.stack([h, v * 10 ** (-zdr / 20)]) * turn * 10 ** (snr / 20)


def with_second(data, v):
    """The Dataset `data` with a V channel (ray, pulse, gate) in unit noise."""
    dims = "ray", "pulse", "gate"
    return data.assign(
        I_V=(dims, np.float32(v.real)), Q_V=(dims, np.float32(v.imag)), noise_power_v=1.0
    )


def compare(schedule, case, *, alternating=False, count=500, seed=0):
    """Coverage, RMS error over the conventional one's, and bias, for each variable.

    "Kept" ratios are of what `screen` keeps, beside the conventional ones without clutter.
    """
    rng, nyquist = np.random.default_rng(seed), atlas.nyquist_of(schedule) / (1 + alternating)
    # Radars with a low Nyquist velocity see spectra as much narrower.
    unit = min(nyquist / 13, 1)
    velocity, phidp = (
        rng.uniform(-0.85 * nyquist, 0.85 * nyquist, count),
        rng.uniform(-180, 180, count),
    )
    peaks = CASES[case]
    z = sum(
        pair(rng, schedule, s, velocity + unit * v, unit * w, d, phidp, r)
        for s, v, w, d, r in peaks
    )
    z = z + noise(rng, z.shape)
    if alternating:
        z[0, :, 1::2] = z[1, :, ::2] = np.nan
    clear = theirs = classic.polarimetric(*z, schedule, noise_power=1.0, phidp_near=phidp)
    if "clutter" in case:
        z += pair(
            rng, schedule, 65, 0 * velocity, 0.25 * unit, -4.0, rng.uniform(0, 360, count), 0.8
        )
        theirs = classic.polarimetric(*z, schedule, noise_power=1.0, phidp_near=phidp)
    in_h, in_v = (np.array([10 ** ((s - k * d) / 10) for s, _, _, d, _ in peaks]) for k in (0, 1))
    size = np.sqrt(in_h * in_v) @ [p[4] for p in peaks] / np.sqrt(in_h.sum() * in_v.sum())
    truth = 10 * np.log10(in_h.sum() / in_v.sum()), phidp, size

    rays = z.reshape(2, -1, 50, z.shape[2]).mT
    data = with_second(scenes.dataset(rays[0], schedule, spacing=30.0), rays[1])
    result = bayesrv.invert(data, max_velocity=nyquist, spatial=False)
    found, kept = fields(result), np.isfinite(fields(bayesrv.screen(result))["ZDR"]).ravel()
    row = {"seen": np.isfinite(found["ZDR"]).mean(), "kept": kept.mean()}
    for name, true, *others in zip(NAMES, truth, theirs[3:], clear[3:], strict=True):
        ours, other, best = (fold(values.ravel() - true, 180) for values in (found[name], *others))
        seen = np.isfinite(ours)
        row[f"cover {name}"] = np.mean((abs(ours) < 1.645 * found[f"{name}_SD"].ravel())[seen])
        row[f"ratio {name}"] = atlas.rms(ours) / atlas.rms(other[seen])
        row[f"bias {name}"] = np.nanmean(ours)
        row[f"kept {name}"] = atlas.rms(ours[kept]) / atlas.rms(best[kept])
        row[f"kept bias {name}"] = ours[kept].mean()
    return row | {"largest RHOHV": np.nanmax(found["RHOHV"])}


def main(names):
    radars = atlas.RADARS | atlas.KEPT_OUT_RADARS
    runs = [(name, False) for name in names or radars]
    runs += [
        (name, True) for name in names or ("S 52", "X 128") if np.ptp(radars[name].intervals) < 1e-9
    ]
    table = pd.DataFrame(
        {"radar": name, "in turn": in_turn, "case": case}
        | compare(radars[name], case, alternating=in_turn)
        for name, in_turn in runs
        for case in CASES
    ).drop(columns=["bias PHIDP", "kept bias PHIDP", "kept bias RHOHV"])
    with pd.option_context(
        "display.width", 260, "display.max_rows", 500, "display.max_columns", 30
    ):
        print(table.round(2))
        print(
            table.drop(columns="radar")
            .groupby(["in turn", "case"], sort=False)
            .agg(["min", "max"])
            .round(2)
            .T
        )


if __name__ == "__main__":
    main(sys.argv[1:])
