"""`dealias` on measured fields folded again to 13.3 and 8 m/s; "kept" is a probability of 0.99.

Gates fail in whole regions, so the groups of the standard error are sectors of 15 degrees. A sector
holds all of a radar's sweeps at both Nyquist velocities, since those fail together too.
"""

import json

import numpy as np

import bayesrv
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, average, grouped_share
from tests.benchmarks.scorecard.inputs import data_folder
from tests.wind_fields import fold, local_median, make_sweep

NYQUISTS, SECTORS = (13.3, 8.0), 24
# Each radar's file, and its sweeps that have not folded.
WEATHER = {
    "typhoon": ("sweeps/Z__C*", 0),
    "Vara": ("sweeps/var-*", 4, 6),
    "Avesnes": ("sweeps/T_PAZE*", 0),
    "Creu del Vent": ("sweeps/CDV*", 2, 0, 6),
    "Pulkovo": ("sweeps/scan_with*", 0),
    "Rainbow file": ("sweeps/*.vol", 1, 5),
    "Jabbeke": ("networks/bejab*", 0, 3),
    "Bilogora": ("networks/hrbil*", 2),
    "Castor Bay": ("networks/ukcas*", 5),
    "Captains Flat": ("sweeps/40_*", 0, 3, 5, 8, 11),
}
BIRDS = {
    "Vara, birds": ("networks/sevar*", 4),
    "Abbeville, birds": ("networks/frabb*", 6, 3),
    "De Bilt, birds": ("networks/nldbl*", 5),
    "Ängelholm, birds": ("sweeps/volume.h5", 0),
}


def true_fields(pattern, *numbers):
    """Each sweep's velocity as the file has it, and its azimuths, elevations and ranges.

    `dealias` is the only public reader, and returns the file's own fields beside its own.
    """
    (path,) = data_folder().glob(pattern)
    volume = bayesrv.dealias(path, nyquist=70.0 if "Z__C" in pattern else None)
    measured = json.loads(volume.attrs["bayesrv_options"])["field"]
    for number in numbers:
        sweep = volume[f"sweep_{number}"].to_dataset().sortby("azimuth")
        # At Captains Flat the truth is the Bureau of Meteorology's unfolded field.
        truth = sweep["VRADDH_INPUT" if "VRADDH_INPUT" in sweep else measured].values
        gates = np.flatnonzero(np.isfinite(truth).any(axis=0))[-1] + 1
        angles = (sweep[name].values for name in ("azimuth", "elevation"))
        yield truth[:, :gates], *angles, sweep["range"].values[:gates]


def counts(truth, azimuth, elevation, ranges):
    """(kind, sector) counts of gates: scored, wrong, kept, and both."""
    # Gates far from their neighbours may be errors of the original.
    scored = np.abs(truth - local_median(truth)) < 5
    in_sector = (azimuth % 360 * SECTORS // 360)[:, None] == np.arange(SECTORS)
    total = 0
    for nyquist in NYQUISTS:
        sweep = make_sweep(fold(truth, nyquist), azimuth, elevation, ranges)
        result = bayesrv.dealias(sweep, nyquist=nyquist)["sweep_0"]
        wrong = scored & ~(np.abs(result["VRADDH"].values - truth) <= 1)
        kept = scored & (result["VRADDH_PROB"].values >= 0.99)
        total += np.sum([scored, wrong, kept, wrong & kept], axis=2) @ in_sector
    return total


def measure():
    for group, radars in (("weather", WEATHER), ("birds", BIRDS)):
        rows = []
        for radar, source in radars.items():
            scored, wrong, kept, both = sum(counts(*field) for field in true_fields(*source))
            rows.append(
                (
                    grouped_share(f"{radar}: wrong", wrong, scored, LOWER),
                    grouped_share(f"{radar}: kept", kept, scored, HIGHER),
                    grouped_share(f"{radar}: kept and wrong", both, scored, LOWER),
                )
            )
            if radars is WEATHER:
                yield from rows[-1][:2]
        kinds = "wrong", "kept", "kept and wrong"
        for kind, figures in zip(kinds, zip(*rows, strict=True), strict=True):
            yield average(f"{group}, mean of the radars: {kind}", figures)._replace(style=".3%")
