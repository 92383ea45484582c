"""The choice among each gate's aliases, alone or with its neighbours."""

import numpy as np
from scipy.ndimage import uniform_filter

from bayesrv.aliases.spatial.model import Candidates, resolve
from bayesrv.moments import rays
from bayesrv.pipeline import report
from bayesrv.pipeline.moving import motion_of_rays
from bayesrv.radar.recording import Recording


def choose_aliases(
    recording: Recording,
    ranges: np.ndarray,
    fields: dict[str, np.ndarray],
    aliases: report.Aliases,
    *,
    spatial: bool,
) -> dict[str, np.ndarray]:
    """The other `fields`, with those that depend on the alias."""
    if spatial:
        fields = fields | _among_neighbours(recording, ranges, fields, aliases)
    else:
        fields = fields | report.alias_fields(aliases, np.exp(aliases.log_probability))
    if report.PHASE_PER_ALIAS in fields:
        fields |= report.phidp_fields(fields, aliases)
        del fields[report.PHASE_PER_ALIAS]
    return fields


def _among_neighbours(
    recording: Recording, ranges: np.ndarray, fields: dict[str, np.ndarray], aliases: report.Aliases
) -> dict[str, np.ndarray]:
    sd = np.nan_to_num(fields["VRADH_SD"], nan=1.0)[..., None]
    origin, along_beam = motion_of_rays(recording)
    sweeps = [
        Candidates(
            aliases.velocity[part] + along_beam[part, None, None],
            aliases.log_probability[part],
            np.broadcast_to(sd[part], aliases.velocity[part].shape),
            aliases.echo[part],
            recording.azimuth[part],
            recording.elevation[part],
            ranges,
            None if origin is None else origin[part],
        )
        for part in rays.sweep_slices(recording)
    ]
    probability = np.concatenate(resolve(sweeps))
    # Doubt about clutter is not of the kind that neighbours can lift.
    lifted = np.concatenate([_echo_among(sweep.signal_probability) for sweep in sweeps])
    echo = np.where(fields.get("CLUTTER_PROB", 0) > 0.2, aliases.echo, lifted)
    return report.alias_fields(aliases._replace(echo=echo), probability)


def _echo_among(echo: np.ndarray) -> np.ndarray:
    """Probabilities (ray, range) of an echo, with the prior raised where echo is all round."""
    around = (15 * uniform_filter(echo, (3, 5), mode="nearest") - echo) / 14
    prior = np.clip(around, 0.5, 0.97)
    return echo * prior / (echo * prior + (1 - echo) * (1 - prior))
