"""A free-shape spectrum, fitted to the whitened power in narrow bands of velocity.

Let C be a reference covariance near the truth, ``u = C^-1 z``, and ``T_b`` the covariance of a
narrow bump of spectrum. The band power ``u^H T_b u`` is, up to a constant, the score of the exact
likelihood for that bump, and its mean is linear in any spectrum: ``tr(C^-1 T_b C^-1 cov(z))``. So
a Gamma likelihood for the band powers is as good as the exact one near the reference, stays
unbiased far from it, and costs no algebra on the pulses.

The log of the spectrum is a parabola plus a smooth random deviation. Moments are the
power-weighted ones of that spectrum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from bayesrv.errors import BayesrvError

CENTRES = np.linspace(-5, 5, 21, dtype=np.float32)
"""Of the bumps, in reference widths from the reference velocity."""
BUMP = 0.28
"""Their SD, in reference widths."""
N_ROWS = CENTRES.size + 2
"""The bands, then the clutter's band, then the whole whitened power ``z^H C^-1 z``."""
_DEVIATION = {"free": 5.0, "gaussian": 1e-3}
"""Prior SD of the deviation at the middle of the spectrum, in nats, for each choice of shape."""
POWER, CLUTTER, BACKGROUND, N_NAMED = 0, 3, 4, 5
"""The unknowns are the parabola's three terms, two log scales, and the deviation's modes."""

_N_MODES, _SMOOTHNESS = 9, 0.55
"""Of the deviation; its correlation length is in reference widths."""
_PARABOLA_SD = (10.0, 3.0, 1.5)
"""Only keeps the parabola from running away: the priors that matter are on the moments."""
_STEPS = 4
_NEAR = 4.0
"""Squared length, in posterior SDs, of the longest last step."""
_LEAK = 0.005
"""Added to relative band powers, as those far under the reference's are only leakage."""
_WIDENING, _PRIOR_SHARE = np.array([3.0, 4.5, 2.0], "f4"), 0.8
"""Weights of two terms of the covariance, set for 90% coverage over a range of spectra."""
_LOG_ROOT_TWO_PI = 0.9189385


def _basis() -> np.ndarray:
    """(bump, unknown) change of the log spectrum; the deviation's modes have a unit prior."""
    x = CENTRES.astype(float)
    kernel = np.exp(-0.5 * (np.subtract.outer(x, x) / _SMOOTHNESS) ** 2)
    # Far tails fold onto the other side of the spectrum, so they get less freedom.
    size = (1 + (x / 1.5) ** 2) ** -0.5
    # Few modes are kept, so let them resolve the middle, where the power is.
    visible = np.exp(-(x**2) / 16)
    values, vectors = np.linalg.eigh(kernel * np.outer(visible, visible))
    modes = vectors[:, -_N_MODES:] * np.sqrt(values[-_N_MODES:]) * (size / visible)[:, None]
    return np.column_stack([x**0, x, x**2 - 1, 0 * x, 0 * x, modes]).astype(np.float32)


_BASIS = _basis()
N_UNKNOWNS = _BASIS.shape[1]
_UNIT = np.eye(N_UNKNOWNS, dtype=np.float32)
_LOG_GAUSSIAN = -0.5 * CENTRES**2 / (1 - BUMP**2)
_LOG_GAUSSIAN -= np.log(np.exp(_LOG_GAUSSIAN).sum())


class Response(NamedTuple):
    """Mean band powers, relative to the reference's, per unit of each part of the model."""

    bumps: Float[Array, "row bump"]
    """Per share of the reference's power."""
    clutter: Float[Array, " row"]
    background: Float[Array, " row"]
    """Of the noise and all other echoes."""
    covariance: Float[Array, "row row"]
    """Of the relative band powers."""
    weight: Float[Array, " row"]
    """Independent samples that each row adds to the others."""


class Prior(NamedTuple):
    """Independent normal priors, relative to the reference, and the shape's freedom.

    They are on the spectrum's log power, mean and log SD (in reference widths), the log of the
    clutter's power, and the log scale of the background.
    """

    mean: Float[Array, " 5"]
    sd: Float[Array, " 5"]
    deviation: Float[Array, ""]


class BandFit(NamedTuple):
    """The MAP spectrum and the Gaussian approximation around it, relative to the reference."""

    x: Float[Array, " x"]
    root: Float[Array, "x x"]
    """``root @ root.T`` is the inverse curvature of `log_density`."""
    moments: Float[Array, " 3"]
    """Log power, mean and SD."""
    covariance: Float[Array, "3 3"]
    mean_bumps: Float[Array, " bump"]
    """Posterior mean power of each bump: above the MAP where the data say little."""
    gain: Float[Array, ""]
    """Log evidence less the log likelihood of the reference."""
    misfit: Float[Array, ""]
    freedom: Float[Array, ""]
    converged: Bool[Array, ""]


class _Point(NamedTuple):
    """The model at one value of the unknowns, with its derivatives."""

    bumps: Float[Array, " bump"]
    expected: Float[Array, " row"]
    slopes: Float[Array, "row x"]
    """Of the log of `expected`."""
    named: Float[Array, " 5"]
    """The quantities that `Prior` speaks of."""
    named_slopes: Float[Array, "5 x"]


def deviation_of(shape: str) -> np.float32:
    """The freedom of the spectrum that a user's choice of `shape` stands for."""
    if shape not in _DEVIATION:
        raise BayesrvError(f"unknown shape {shape!r}; use 'free' or 'gaussian'")
    return np.float32(_DEVIATION[shape])


def bump_powers(x: Float[Array, " x"]) -> Float[Array, " bump"]:
    """The spectrum at `x`. At zero it is a Gaussian of unit power and width."""
    return jnp.exp(jnp.clip(_LOG_GAUSSIAN + _BASIS @ x, -25, 20))


def line_shares(lines: np.ndarray, spread: float) -> np.ndarray:
    """(line, band) how `lines` add up to bands of SD `spread`, both in reference widths."""
    shares = np.exp(-0.5 * ((lines[:, None] - CENTRES) / spread) ** 2)
    shares = np.where(shares > 1e-3, shares, 0)
    return shares / shares.sum(axis=0)


def independent_counts(covariance: Array) -> Array:
    """Weights that make correlated powers count as independent ones: ``covariance @ w = 1``.

    `covariance` (row, row) is that of the relative band powers. Multiplicative updates keep the
    weights nonnegative. Works on NumPy arrays too.
    """
    count = 1 / covariance.sum(axis=-1)
    for _ in range(6):
        count = count / (covariance * count).sum(axis=-1)
    return count


def moments(x: Float[Array, " x"]) -> Float[Array, " 3"]:
    """Log power, mean and SD of the spectrum at `x`."""
    named, _ = _log_moments(bump_powers(x))
    return named.at[2].set(jnp.exp(named[2]))


def log_density(
    x: Float[Array, " x"], powers: Float[Array, " row"], response: Response, prior: Prior
) -> Float[Array, ""]:
    """Log of prior times likelihood, less the log likelihood of the reference."""
    point, sd = _evaluate(x, response), _shape_sd(prior)
    expected, powers = point.expected / (1 + _LEAK), (powers + _LEAK) / (1 + _LEAK)
    likelihood = -response.weight @ (jnp.log(expected) + powers / expected - powers)
    squares = (((point.named - prior.mean) / prior.sd) ** 2).sum() + ((x / sd) ** 2).sum()
    volume = jnp.log(prior.sd).sum() + jnp.log(sd[N_NAMED:]).sum() + x.size * _LOG_ROOT_TWO_PI
    return likelihood - 0.5 * squares - volume


def fit_bands(
    powers: Float[Array, " row"], response: Response, prior: Prior, start: Float[Array, " x"]
) -> BandFit:
    """Maximise `log_density` by Fisher scoring from `start`, the spectrum of the reference."""
    sd = _shape_sd(prior)

    def advance(index: Array, state: tuple) -> tuple:
        x = state[0] + state[1]
        point = _evaluate(x, response)
        excess = (powers + _LEAK) / point.expected - 1
        # Where a band is too strong the curvature exceeds Fisher's, and plain steps overshoot.
        # The last pass measures the errors, so it is left undamped and its step is kept short.
        damping = 1 + 0.5 * jnp.maximum(excess, 0) * (index < _STEPS - 1)
        rows = jnp.concatenate([point.slopes, point.named_slopes])
        weights = jnp.concatenate([response.weight * damping, prior.sd**-2])
        strain = (prior.mean - point.named) / prior.sd**2
        pulls = jnp.concatenate([response.weight * excess, strain])
        scaled = rows * sd
        factor = jax.lax.linalg.cholesky(
            (scaled.T * weights) @ scaled + _UNIT, symmetrize_input=False
        )
        root = sd[:, None] * solve_triangular(factor, _UNIT, lower=True).T
        white = (pulls @ rows - x / sd**2) @ root
        step = root @ white
        size = jnp.maximum(jnp.abs(point.slopes @ step).max(), jnp.abs(step[:N_NAMED]).max())
        # A bump too weak to show has no slope, yet must not leap over everything else.
        showing = (0.3 / point.expected) @ response.bumps * point.bumps
        leap = (_BASIS @ step / (2.5 - jnp.log(jnp.clip(showing, 1e-12, 1)))).max()
        return x, step / jnp.maximum(jnp.maximum(size / 3, leap), 1), root, white @ white

    zero = jnp.zeros_like(start)
    state = start, zero, zero + _UNIT, zero[0]
    x, step, root, distance = jax.lax.fori_loop(0, _STEPS, advance, state)
    before = _evaluate(x, response)
    x += step / jnp.maximum(distance / _NEAR, 1) ** 0.5

    point, estimate = _evaluate(x, response), moments(x)
    covariance = _covariance(before, root, response, prior, bump_powers(start))
    unit = jnp.ones_like(estimate).at[2].set(estimate[2])
    ratio = (powers + _LEAK) / point.expected
    fitted = (before.slopes @ root) * response.weight[:, None]
    log_volume = (jnp.log(jnp.diagonal(root)) + _LOG_ROOT_TWO_PI).sum()
    return BandFit(
        x=x,
        root=root,
        # The log of a sum of few powers runs low, by about its variance here.
        moments=estimate.at[0].add(jnp.minimum(covariance[0, 0], 0.15)),
        covariance=covariance * unit[:, None] * unit,
        mean_bumps=point.bumps * jnp.exp(jnp.minimum(0.5 * ((_BASIS @ root) ** 2).sum(axis=1), 2)),
        gain=log_density(x, powers, response, prior) + log_volume,
        misfit=2 * response.weight @ (ratio - 1 - jnp.log(ratio)),
        freedom=response.weight @ jnp.diagonal(response.covariance)
        - jnp.trace(fitted.T @ response.covariance @ fitted),
        converged=distance < 3 * _NEAR,
    )


def _evaluate(x: Float[Array, " x"], response: Response) -> _Point:
    bumps = bump_powers(x)
    clutter = response.clutter * jnp.exp(x[CLUTTER])
    background = response.background * jnp.exp(x[BACKGROUND])
    expected = response.bumps @ bumps + clutter + background + _LEAK
    slopes = (response.bumps * bumps) @ _BASIS
    slopes += clutter[:, None] * _UNIT[CLUTTER] + background[:, None] * _UNIT[BACKGROUND]

    named, pulls = _log_moments(bumps)
    return _Point(
        bumps,
        expected,
        slopes / expected[:, None],
        jnp.concatenate([named, x[CLUTTER:N_NAMED]]),
        jnp.concatenate([pulls @ _BASIS, _UNIT[CLUTTER:N_NAMED]]),
    )


def _log_moments(bumps: Float[Array, " bump"]) -> tuple[Array, Float[Array, "3 bump"]]:
    """Log power, mean and log SD, and their derivatives by the log of each bump."""
    share = bumps / bumps.sum()
    mean = share @ CENTRES
    square = (CENTRES - mean) ** 2 + BUMP**2
    variance = share @ square
    named = jnp.stack([jnp.log(bumps.sum()), mean, 0.5 * jnp.log(variance)])
    pulls = share * jnp.stack([jnp.ones_like(share), CENTRES - mean, (square / variance - 1) / 2])
    return named, pulls


def _shape_sd(prior: Prior) -> Float[Array, " x"]:
    """Prior SD of each unknown; the two scales have theirs in `prior`."""
    named = np.array([*_PARABOLA_SD, 1e3, 1e3], np.float32)
    return jnp.concatenate([named, jnp.full(_N_MODES, prior.deviation)])


def _covariance(
    point: _Point, root: Array, response: Response, prior: Prior, reference: Array
) -> Float[Array, "3 3"]:
    """Of log power, mean and log SD.

    The bands overlap, so the Gamma curvature overstates the errors of fine detail. The sampling
    error is taken from their true covariance, and the prior adds what the data leave open.
    """
    influence = (point.named_slopes[:3] @ root) @ root.T
    by_row = influence @ point.slopes.T * response.weight
    by_prior = jnp.hstack(
        [influence / _shape_sd(prior), influence @ point.named_slopes.T / prior.sd]
    )
    covariance = by_row @ response.covariance @ by_row.T + _PRIOR_SHARE * by_prior @ by_prior.T

    # Bands that one sharp peak feeds fluctuate together, more than under the reference.
    own = by_row * jnp.sqrt(jnp.diagonal(response.covariance))

    def together(bumps: Array) -> Array:
        parts = response.bumps * bumps
        total = parts.sum(axis=1) + response.background + response.clutter
        shares = jnp.sqrt(parts / jnp.maximum(total, _LEAK)[:, None])
        return jnp.diagonal(own @ (shares @ shares.T) ** 2 @ own.T)

    extra = jnp.maximum(together(point.bumps) - together(reference), 0)
    widening = jnp.sqrt(1 + _WIDENING * extra / jnp.diagonal(covariance))
    return covariance * widening[:, None] * widening
