"""From the fits of gates to the fields of a result."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit, logit

from bayesrv.moments.batch import Inverted
from bayesrv.moments.gate.priors import IN_THE_RUNNING, NEPER, Priors
from bayesrv.moments.polar.correlations import with_power
from bayesrv.moments.polar.variables import Variables
from bayesrv.moments.triage import Fits
from bayesrv.radar.echo import fold
from bayesrv.radar.recording import Recording
from bayesrv.status import Status

_DECIBELS = 1 / NEPER
_UNKNOWN = 2.0
"""SD of the log power, near 9 dB, past which an estimate is called undetermined."""
PHASE_PER_ALIAS = "phase_per_alias"
_CORRELATIONS = {"CORR_SNRH_VRADH": (0, 1), "CORR_SNRH_WRADH": (0, 2), "CORR_VRADH_WRADH": (1, 2)}


class Aliases(NamedTuple):
    """On (ray, range, alias), or without the last axis."""

    velocity: np.ndarray
    log_probability: np.ndarray
    """Given an echo, from the gate's own samples; -inf in an empty slot."""
    echo: np.ndarray
    """Probability of an echo; 0 in a gate that is left empty."""
    share: np.ndarray
    """Probability that the echo is at this range."""


class Collected:
    """The fields on (ray, range) or (ray,), and the aliases, of a recording as they come in."""

    def __init__(self, n_rays: int, n_ranges: int) -> None:
        shape = n_rays, n_ranges
        self.fields = {"STATUS": np.full(shape, Status.NO_DATA.value, np.int16)}
        slots = np.zeros((*shape, 0), np.float32)
        self.aliases = Aliases(
            slots, slots, np.zeros(shape, np.float32), np.ones(shape, np.float32)
        )

    def add(self, rays: np.ndarray, fields: dict[str, np.ndarray], aliases: Aliases) -> None:
        n_rays, _, n_slots = self.aliases.velocity.shape
        for name, values in fields.items():
            if name not in self.fields:
                self.fields[name] = np.full((n_rays, *values.shape[1:]), np.nan, values.dtype)
            self.fields[name][rays] = values
        if aliases.velocity.shape[2] > n_slots:
            more = (0, 0), (0, 0), (0, aliases.velocity.shape[2] - n_slots)
            self.aliases = self.aliases._replace(
                velocity=np.pad(self.aliases.velocity, more),
                log_probability=np.pad(self.aliases.log_probability, more, constant_values=-np.inf),
            )
        for whole, part in zip(self.aliases, aliases, strict=True):
            whole[..., : part.shape[-1]][rays] = part


def ray_fields(
    part: Inverted, priors: Priors, recording: Recording
) -> tuple[dict[str, np.ndarray], Aliases]:
    """The fields that do not depend on the choice of alias, and the aliases, of some rays."""
    flat = _gate_fields(part.fits, priors), part.fits.variables
    (fields, aliases), (estimate, sd) = jax.tree.map(
        lambda a: a.reshape(part.rays.size, -1, *a.shape[1:]), flat
    )
    fields["noise_power"] = part.noise[0]
    if len(part.noise) > 1:
        gains = _DECIBELS * np.log(part.noise[0] / part.noise[1]) - (recording.zdr_offset or 0)
        units = np.where(np.isnan(fields["SNRH"][..., None]), np.nan, [_DECIBELS, 180 / np.pi, 1])
        for k, name in enumerate(("ZDR", "PHIDP", "RHOHV")):
            fields[name], fields[f"{name}_SD"] = (
                np.float32((a * units)[..., k]) for a in (estimate, sd)
            )
        power = NEPER * fields["SNRH"], NEPER * fields["SNRH_SD"]
        fields["CORR_SNRH_ZDR"], fields["CORR_SNRH_RHOHV"] = (
            a.astype(np.float32) for a in with_power(*power, Variables(estimate, sd))
        )
        fields["ZDR"] += gains[:, None]
        fields["PHIDP"] -= recording.phidp_offset or 0
        fields["noise_power_v"] = part.noise[1]
        fields[PHASE_PER_ALIAS] = np.full(part.rays.size, np.degrees(part.phase_per_alias), "f4")
    return fields, aliases


def phidp_fields(fields: dict[str, np.ndarray], aliases: Aliases) -> dict[str, np.ndarray]:
    """PhiDP at the chosen alias, with an error that covers the next if that is in the running."""
    turn = fields[PHASE_PER_ALIAS][:, None]
    phase = fold(fields["PHIDP"] + turn * (fields["VRADH"] - aliases.velocity[..., 0]), 180)
    apart = np.nan_to_num(fold(turn * (fields["VRADH_SECOND"] - fields["VRADH"]), 180))
    doubt = 1 - fields["VRADH_PROB"] / np.maximum(fields["ECHO_PROB"], 1e-30)
    variance = fields["PHIDP_SD"] ** 2 + np.where(doubt > IN_THE_RUNNING, doubt, 0) * apart**2
    return {"PHIDP": phase, "PHIDP_SD": np.sqrt(variance)}


def _gate_fields(fits: Fits, priors: Priors) -> tuple[dict[str, np.ndarray], Aliases]:
    fit = fits.fit
    status = np.array(fit.status)
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(np.einsum("gii->gi", fit.covariance))
        fitted = (status & (Status.NO_DATA | Status.NO_SIGNAL)) == 0
        failed = fitted & ~np.isfinite(sd.sum(axis=1) + fit.moments.sum(axis=1))
        status[failed] |= Status.NOT_CONVERGED
        status[fitted & ~failed & ~fit.heard] |= Status.NO_SIGNAL
        echo = fitted & ~failed & fit.heard
        # Without an echo there is no spectrum to have been fitted badly.
        status[(status & Status.NO_SIGNAL) > 0] &= ~(Status.NOT_CONVERGED | Status.POOR_FIT).value
        status[echo & (sd[:, 0] > _UNKNOWN)] |= Status.UNDETERMINED
        fields = {
            "SNRH": _DECIBELS * fit.moments[:, 0],
            "SNRH_SD": _DECIBELS * sd[:, 0],
            "VRADH_SD": sd[:, 1],
            "WRADH": fit.moments[:, 2],
            "WRADH_SD": sd[:, 2],
            "CHI2": fit.chi_square,
        }
        for name, (i, j) in _CORRELATIONS.items():
            fields[name] = np.clip(fit.covariance[:, i, j] / (sd[:, i] * sd[:, j]), -1, 1)
        fields = {name: np.where(echo, values, np.nan) for name, values in fields.items()}
        if priors.clutter_width:
            chance = fits.clutter_probability
            fields["CLUTTER_SNR"] = np.where(
                chance > IN_THE_RUNNING, _DECIBELS * np.log(fit.clutter), np.nan
            )
            fields["CLUTTER_PROB"] = np.where(status & Status.NO_DATA, np.nan, chance)
    fields = {name: values.astype(np.float32) for name, values in fields.items()}
    aliases = Aliases(
        np.where(echo[:, None], fit.velocities, 0),
        np.where(echo[:, None], fit.log_probability, -np.inf),
        np.where(echo, expit(fit.log_odds + logit(priors.echo_probability)), 0),
        fits.share,
    )
    return fields | {"STATUS": status.astype(np.int16)}, aliases


def alias_fields(aliases: Aliases, probability: np.ndarray) -> dict[str, np.ndarray]:
    """The best and second velocities, given each alias's `probability` if there is an echo."""
    probability = np.where(np.isfinite(aliases.log_probability), np.nan_to_num(probability), -1)
    fields = {}
    for name in ("VRADH", "VRADH_SECOND"):
        best = probability.argmax(axis=-1)[..., None]
        chance = np.take_along_axis(probability, best, -1)[..., 0]
        velocity = np.take_along_axis(aliases.velocity, best, -1)[..., 0]
        fields[name] = np.where(chance >= 0, velocity, np.nan)
        if name == "VRADH":
            certainty = np.minimum(chance, 1) * aliases.echo * aliases.share
            fields["VRADH_PROB"] = np.where(chance >= 0, certainty, np.nan)
        np.put_along_axis(probability, best, -1, -1)
    fields["ECHO_PROB"] = np.where(np.isnan(fields["VRADH"]), np.nan, aliases.echo * aliases.share)
    return {name: values.astype(np.float32) for name, values in fields.items()}
