"""How the errors of ZDR and RhoHV are correlated with the error of the power in H.

ZDR is the log power of H less that of V. So its covariance with the first is the part of its
variance that comes from H: half of it if the two SNRs are equal, and else the share

    (1 - rho^2 + k / SNR_h) / (2 (1 - rho^2) + k / SNR_h + k / SNR_v).

RhoHV rises with the power, since a dwell in which the channels' common echo happens to be strong
correlates better. For plain sums in strong echo the correlation is ``rho / sqrt(2)``. For our
estimates, which also whiten and lean on a prior, it is ``a rho^b / (1 + c / SNR_h)``.

The error of PhiDP changes sign when the samples are conjugated, and that of the power does not, so
the two are uncorrelated. ``python -m tests.benchmarks.error_correlations`` fits k, a, b and c.
"""

from typing import NamedTuple

import numpy as np

from bayesrv.moments.polar.variables import Variables

_UNRELATED = 0.5**0.5
"""The correlation of ZDR with the power if H and V are independent and equally well known."""


class Constants(NamedTuple):
    """Of the two formulas above."""

    k: float
    a: float
    b: float
    c: float


FITTED = Constants(k=0.36, a=0.58, b=0.67, c=2.5)


def with_power(
    log_snr: np.ndarray, log_snr_sd: np.ndarray, variables: Variables, fitted: Constants = FITTED
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of ZDR and of RhoHV with H's SNR, whose natural log is given."""
    ratio, rho = variables.estimate[..., 0], variables.estimate[..., 2]
    noise_h, noise_v = np.exp(-log_snr), np.exp(ratio - log_snr)
    from_h, from_v = (1 - rho**2 + fitted.k * noise for noise in (noise_h, noise_v))
    zdr = from_h / (from_h + from_v) * variables.sd[..., 0] / log_snr_sd
    return np.minimum(zdr, _UNRELATED), fitted.a * rho**fitted.b / (1 + fitted.c * noise_h)
