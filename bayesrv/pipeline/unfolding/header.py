"""The header's Nyquist velocity is a claim, which the data and their packing bear out or not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesrv.aliases.interval import Interval, has_jumps, interval_of
from bayesrv.io.sweeps.pulsing import Pulsing, is_uniform, same_speed

# Data that come this close to the end of their packing show that it was chosen to fit them.
_REACHED = 0.9
# A Nyquist velocity that the data show is the stated one if it is within this share of it.
_ROUNDING = 0.025


class Claim(NamedTuple):
    """What is stated of one scan, and its data."""

    pulsing: Pulsing | None
    reach: float | None
    """The greatest speed that the packing holds."""
    velocity: np.ndarray
    """(row, gate), m/s, with neighbours next to each other, about the middle of its interval."""
    is_certain: bool = False
    """The `pulsing` is not to be checked."""


class Verdict(NamedTuple):
    """How a scan folds, or None if that is left open."""

    pulsing: Pulsing | None
    note: str | None = None
    """Why that is not what the header says; ``{used}`` and ``{stated}`` stand for speeds."""


def judge(claims: Sequence[Claim], *, is_given: bool) -> list[Verdict]:
    """Weigh the claims of a volume. If they are the user's (`is_given`), they always stand."""
    seen = [interval_of(claim.velocity) for claim in claims]
    stated = [float(np.median(x.pulsing.nyquist)) if x.pulsing else None for x in claims]
    proven = [_proven(claim, interval) for claim, interval in zip(claims, seen, strict=True)]
    is_fitted = any(
        claim.reach and interval.fastest > _REACHED * claim.reach
        for claim, interval in zip(claims, seen, strict=True)
    )
    # A packing that starts and ends at the data's own extremes changes with the wind.
    spans = [
        claim.reach
        for claim, interval in zip(claims, seen, strict=True)
        if claim.reach and _is_own_span(claim)
    ]
    verdicts = []
    for claim, interval, said, own in zip(claims, seen, stated, proven, strict=True):
        # A scan without folds follows those with the same header that have them.
        alike = [
            shown
            for shown, other, theirs in zip(proven, claims, stated, strict=True)
            if shown
            and (theirs, other.reach) == (said, claim.reach)
            and (shown > interval.fastest or same_speed(interval.fastest, shown))
        ]
        shown = own or min(alike, default=None)
        reach = max(spans) if claim.reach in spans else claim.reach
        if claim.pulsing is None or said is None:
            verdicts.append(_unstated(claim, shown, reach if is_fitted else None, bool(spans)))
        elif claim.is_certain:
            verdicts.append(Verdict(claim.pulsing))
        elif is_given:
            is_off = own and not same_speed(own, said)
            note = f"the data fold at {own or 0:.1f} m/s, but {{stated}} m/s was given and is used"
            verdicts.append(Verdict(claim.pulsing, note if is_off else None))
        else:
            verdicts.append(_checked(claim, claim.pulsing, interval, shown, reach))
    return verdicts


def _proven(claim: Claim, interval: Interval) -> float | None:
    """The Nyquist velocity that the data show."""
    if claim.pulsing and not is_uniform(claim.pulsing):
        return None
    # The noise of a processor with several PRFs spills over its interval, so only folds count,
    # unless the field is the velocity at one of those PRFs.
    singles = (claim.pulsing and claim.pulsing.singles) or ()
    is_combined = singles and not any(same_speed(interval.half_span, one) for one in singles)
    is_shown = interval.folded if is_combined else interval.filled
    return interval.half_span if is_shown else None


def _is_own_span(claim: Claim) -> bool:
    values = claim.velocity[np.isfinite(claim.velocity)]
    levels = np.unique(values)
    if levels.size < 2:
        return False
    step = np.diff(levels).min()
    return bool(np.ptp(levels) > 252.5 * step and abs(levels[0] + levels[-1]) > 2.5 * step)


def _instead(claim: Claim, nyquist: float, note: str) -> Verdict:
    rays = claim.velocity.shape[0] if claim.pulsing is None else claim.pulsing.nyquist.size
    return Verdict(Pulsing(np.full(rays, nyquist), None), note + "; --nyquist overrides it")


def _unstated(claim: Claim, shown: float | None, reach: float | None, is_span: bool) -> Verdict:
    lack = "no Nyquist velocity is stated"
    if shown and not (reach and same_speed(shown, reach)):
        return _instead(claim, shown, f"{lack}; the data fold at {{used}} m/s, which is used")
    if reach:
        source = "the span of the packed data" if is_span else "the limit of the packing"
        return _instead(claim, shown or reach, f"{lack}; {source}, {{used}} m/s, stands for it")
    return Verdict(None)


def _checked(
    claim: Claim, pulsing: Pulsing, interval: Interval, shown: float | None, reach: float | None
) -> Verdict:
    said = float(pulsing.nyquist.max())
    claimed = "the header's Nyquist velocity is {stated} m/s, but"
    if shown and is_uniform(pulsing):
        if abs(shown - said) <= max(_ROUNDING * said, interval.step):
            return Verdict(pulsing)
        return _instead(claim, shown, f"{claimed} the data fold at {{used}} m/s, which is used")
    spill = pulsing.singles[-1] if pulsing.singles else 0.0
    if interval.fastest < said + spill or same_speed(interval.fastest, said):
        return Verdict(pulsing)
    if has_jumps(claim.velocity, 2 * said):
        return Verdict(pulsing)  # They were unfolded before, and not all of them rightly.
    if reach:
        note = f"{claimed} the data go beyond it; the limit of their packing, {{used}} m/s, is used"
        return _instead(claim, reach, note)
    note = f"{claimed} the data reach {{used}} m/s without folding there, so that is used"
    return _instead(claim, interval.fastest, note)
