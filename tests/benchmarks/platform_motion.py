"""The platform's velocity along the beam, against what the owners of two tail radars took out.

BAYESRV_DATA=<folder> python -m tests.benchmarks.platform_motion
"""

import os
import warnings
from pathlib import Path

import numpy as np

from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.volume import sweeps_of


def main():
    warnings.filterwarnings("ignore", "All-NaN")
    for radar, raw in (("N42RF", "VEL"), ("ELDR", "VR")):
        volume = open_sweeps(next(Path(os.environ["BAYESRV_DATA"]).glob(f"airborne/*{radar}*")))
        (sweep,) = sweeps_of(volume)
        nyquist = float(sweep["nyquist_velocity"][0])
        corrections = [name for name in sweep if name.endswith("_correction")]
        left_out = {
            "as stated": [],
            "no corrections": ["georefs_applied", *corrections],
            "track alone": ["eastward_velocity"],
        }
        for label, names in left_out.items():
            along = motion_of(sweep.drop_vars(names), volume).along_beam
            miss = sweep[raw].values + along[:, None] - sweep["VG"].values
            rays = np.nanmedian((miss + nyquist) % (2 * nyquist) - nyquist, axis=1)
            print(
                f"{radar:<7}{label:<16}mean {np.nanmean(rays):5.2f}  SD {np.nanstd(rays):.2f} m/s"
            )


if __name__ == "__main__":
    main()
