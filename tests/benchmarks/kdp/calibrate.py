"""Fit the constants of `bayesrv.phase.prior.Prior`, from their present values, and print them.

The loss is minus the log density of the true KDP under each gate's estimate and SD. The density is
Student's t with 16 degrees of freedom, so that a few wild gates do not set the errors of all. Half
of the weight is on strong echo. The benchmark and the tests use other seeds.
"""

import jax.numpy as jnp
import numpy as np

from bayesrv.phase.prior import Prior
from bayesrv.phase.profile import UNKNOWN_ICE, Measured, invert_rays
from tests.phase.storms import storm

_FIRST_SEED = 1000
_RESOLUTION = 0.02
"""Degrees a km at 10 cm, under which an error is of no interest."""
# Band, noise, gate length, whether the melting layer is known, and whether RhoHV is.
_CASES = [
    *[("S", 1.5, 250, False, True), ("S", 3, 250, True, True), ("S", 4.5, 250, False, False)],
    *[("C", 1, 150, True, True), ("C", 3, 250, False, True), ("C", 4, 450, False, True)],
    *[("X", 1, 100, False, True), ("X", 2.5, 150, False, False), ("X", 4, 250, True, True)],
]


def cases():
    for seed, (band, noise, step, knows_ice, has_rhohv) in enumerate(_CASES, _FIRST_SEED):
        truth = storm(band, seed, noise=noise, step=step)
        unknown = np.full_like(truth.phase, np.nan)
        ice = truth.ice if knows_ice else np.full_like(unknown, UNKNOWN_ICE)
        rhohv = truth.rhohv if has_rhohv else unknown
        given = truth.phase, unknown, truth.dbz, rhohv, ice, unknown[:, 0], unknown[:, 0]
        yield truth, Measured(*(jnp.asarray(x, "float32") for x in given))


def loss(prior, data):
    total = []
    for truth, measured in data:
        radar = (jnp.asarray(x, "float32") for x in (truth.ranges, truth.wavelength, 360))
        found = invert_rays(measured, *radar, prior)
        unit = 0.1 / truth.wavelength
        variance = (np.asarray(found.sd) / unit) ** 2 + _RESOLUTION**2
        squares = (
            ((np.asarray(found.estimate) - truth.kdp) / unit) ** 2 + _RESOLUTION**2
        ) / variance
        score = np.log(variance) / 2 + 8.5 * np.log1p(squares / 14)
        # Chosen by the reflectivity: a choice by the true KDP would bias the fit.
        strong = truth.echo & (truth.true_dbz > 38)
        total += [np.nanmean(score[truth.echo]), np.nanmean(score[strong])]
    return float(np.mean(total))


def main():
    data, prior = list(cases()), Prior()
    best = loss(prior, data)
    for step in (0.4, 0.25):
        for name in Prior._fields:
            start, size = getattr(prior, name), step / 15 if name == "hail_dbz" else step
            for sign in (1, -1):
                trial = prior._replace(**{name: float(start * np.exp(sign * size))})
                if (value := loss(trial, data)) < best - 2e-4:
                    prior, best = trial, value
                    break
        print(f"loss {best:.4f}", *(f"{k}={x:.3g}" for k, x in prior._asdict().items()), flush=True)


if __name__ == "__main__":
    main()
