"""The fields that `dealias` adds, from the unfolded parts of a volume."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayesrv.aliases.spatial.model import OF_NOISE, Unfolding
from bayesrv.fields import field_attrs
from bayesrv.io.sweeps.pulsing import gate_nyquist, stated_nyquist
from bayesrv.io.sweeps.volume import ray_dimension
from bayesrv.pipeline.unfolding.measured import Measured, moment, pulses_of
from bayesrv.pipeline.unfolding.parts import Part
from bayesrv.winds.air import air_probability
from bayesrv.winds.errors import packing_sd, velocity_sd
from bayesrv.winds.pulse_pair import Moments, expected_sd

FIELDS = ("VRADDH", "VRADDH_PROB", "VRADDH_SD", "VRADDH_ECHO_PROB")
GROUND_FIELDS = ("VRADDH_GROUND", "VRADDH_GROUND_SD")
_MOST_IF_UNCERTAIN = 0.5
"""The highest probability of an alias where the beam's direction or motion is not known."""
_EVIDENCE = {
    "width": ("WRADH", "WRAD"),
    "snr": ("SNRH", "SNR"),
    "reflectivity": ("DBZH", "TH", "DBTH"),
}


def fields_of(
    part: Part, unfolding: Unfolding, sweeps: Sequence[xr.Dataset], measured: Mapping[int, Measured]
) -> dict[str, np.ndarray]:
    """The fields of one part, on (ray, gate) of its scan."""
    scan, grid, nyquist = part.scan, part.model.grid, part.model.period / 2
    numbers = np.unique(scan.sweep).tolist()

    def on_grid(*quantities: str) -> np.ndarray | None:
        found = {i: x for i in numbers if (x := moment(sweeps[i], *quantities)) is not None}
        return grid.arrange(scan.gather(found), np.nan) if len(found) == len(numbers) else None

    present = part.model.signal > 0
    velocity = np.where(present, unfolding.velocity, np.float32("nan"))
    rounding = packing_sd(measured[numbers[0]].field.values)
    stated = on_grid(f"{measured[numbers[0]].name}_SD")
    if stated is not None and np.any(stated > 0):
        expected = np.where(stated > 0, stated, np.median(stated[stated > 0]))
    else:
        evidence = {key: on_grid(*quantities) for key, quantities in _EVIDENCE.items()}
        moments = Moments(**evidence, pulses=pulses_of(sweeps[numbers[0]]))
        expected = expected_sd(grid, moments, part.single)
    # `invert` has told weather from clutter in the spectrum, which is better than we can here.
    is_filtered = "CLUTTER_PROB" in sweeps[numbers[0]]
    air = air_probability(
        grid, velocity, unfolding.noise_share, rounding, nyquist, unfolding.is_vortex, is_filtered
    )
    sd = np.maximum(velocity_sd(grid, velocity, air, expected, nyquist), rounding)

    probability = unfolding.probability * part.shift_probability
    probability = np.clip(probability, 0, _MOST_IF_UNCERTAIN if scan.is_uncertain else 1)
    if grid.is_vertical:
        # What is not the air's in a vertical beam is noise, whose aliases are all alike.
        velocity = np.where(air < 0.5, part.model.velocity[0], velocity)
        probability = np.where(air < 0.5, np.minimum(probability, OF_NOISE), probability)
    found = dict(zip(FIELDS, (velocity - part.shift, probability, sd, air), strict=True))
    if scan.along_beam is not None and scan.navigation_sd is not None:
        ground_sd = np.hypot(sd, grid.arrange(scan.navigation_sd[:, None]))
        found |= zip(GROUND_FIELDS, (velocity, ground_sd), strict=True)
    return {name: grid.restore(np.where(present, x, np.nan)) for name, x in found.items()}


def with_outcome(
    sweep: xr.Dataset, fields: Mapping[str, np.ndarray], nyquist: np.ndarray
) -> xr.Dataset:
    """`sweep` with `fields`, and the Nyquist velocity (ray,) that was used if that is news."""
    if "VRADDH" in sweep and "VRADDH_PROB" not in sweep:
        sweep = sweep.rename_vars(VRADDH="VRADDH_INPUT")
    ray, stated = ray_dimension(sweep), stated_nyquist(sweep)
    added = {name: ((ray, "range"), data, field_attrs(name)) for name, data in fields.items()}
    is_new = stated is None or not (sweep["nyquist_velocity"].ndim and np.allclose(stated, nyquist))
    if is_new and np.isfinite(nyquist).any() and gate_nyquist(sweep) is None:
        added |= {"nyquist_velocity": (ray, nyquist, {"units": "m s-1"})}  # type: ignore[dict-item]
    return sweep.assign(added)
