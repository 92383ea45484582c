"""Gates with a covariance of their own: clutter, other echoes, or unusual gaps.

One call is one round: search, weigh the aliases, whiten by the current spectrum, fit the bands.
The fit is the next round's reference, so rounds converge on the exact likelihood's answer. The
covariance is factorised in double precision where JAX allows it, since clutter may stand 80 dB
over the noise; all that follows is well conditioned, and stays in single.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Int

from bayesrv.inversion.gate import bands, model
from bayesrv.inversion.gate.clutter import Ground
from bayesrv.inversion.gate.grids import Grids
from bayesrv.inversion.gate.model import GateFit, Reference, Residual
from bayesrv.inversion.gate.search import Candidates, search

_REACH = 5.4
"""The bank of filters spans this many reference widths on either side."""
_TAILS = 0.01
"""White share of the Gaussian spectra that weigh the aliases, in place of unknown tails."""
_OCCAM = 8.0
"""Nats: more than a Gaussian spectrum's three unknowns cost."""
_NOTCH_MODES = 8
_SURE_ECHO = 8.0
"""Score of the search past which the hypothesis of no echo goes unweighed."""
_DOUBT = 1e-4
"""A white floor this far under the clutter may exist though no phase noise was stated."""
_UNDER_CLUTTER = 0.4
"""The deviation shrinks by this, or it would put weather where the clutter hides it."""
_MOST_EXACT = 6
"""Aliases past this many keep their rough likelihood."""


class Gate(NamedTuple):
    """The samples of one range, and everything in them that is not its echo."""

    samples: Complex[Array, " pulse"]
    """By the pulse that made the echo, in its phase; 0 where not recorded."""
    recorded: Float[Array, " pulse"]
    power_prior: Float[Array, " 2"]
    others: Complex[Array, "pulse pulse"] | None = None
    """Covariance of what is left of other ranges' echoes."""
    slip: Float[Array, " pulse"] | None = None
    """Gates by which each sample misses the range, where intervals are not whole gates."""


class State(NamedTuple):
    """The reference for the next round."""

    power: Float[Array, ""]
    width: Float[Array, ""]
    """0 to take it from the search."""
    clutter: Float[Array, ""]
    """0 for the hypothesis of none."""
    spread: Int[Array, ""]
    """Which of the clutter's widths."""
    floor: Float[Array, ""]
    """White power beyond the noise."""
    shape: Float[Array, " x"]


class Round(NamedTuple):
    """The outcome of a round."""

    fit: GateFit
    state: State
    settled: Bool[Array, ""]
    """Whether the fit is so near its reference that another round would change little."""
    mean_bumps: Float[Array, " bump"]
    """The posterior mean spectrum, on bumps around the reference."""
    reference: Reference
    residual: Residual


def first_state(power: Array, clutter: Array | float = 0, spread: Array | int = 0) -> State:
    """The state of gates of which only rough powers are known. Works on NumPy arrays too."""
    zero = (0 * power).astype(np.float32)
    return State(
        power=power.astype(np.float32),
        width=zero + 0,
        clutter=(zero + clutter).astype(np.float32),
        spread=(zero + spread).astype(np.int32),
        floor=zero + 0,
        shape=zero[:, None] + np.zeros(bands.N_UNKNOWNS, np.float32),
    )


def ground_of(ground: Ground, states: State) -> Ground:
    """Each gate's row of the clutter tables."""
    return jax.tree.map(lambda table: table[states.spread], ground)


def invert_dense(
    grids: Grids, ground: Ground, deviation: Float[Array, ""], gates: Gate, states: State
) -> Round:
    """One round for a block of gates. It is quicker if every gate's alias is beyond doubt."""
    own = ground_of(ground, states)
    candidates, states = jax.vmap(partial(_search, grids))(own, gates, states)

    def exact() -> tuple[Array, Array]:
        return jax.vmap(partial(_weigh, grids))(own, gates, states, candidates)

    def rough() -> tuple[Array, Array]:
        return candidates.handicap + candidates.log_prior, jnp.full_like(candidates.score, -1e30)

    sure = (candidates.decisive & (candidates.score > _SURE_ECHO)).all()
    weighed = jax.lax.cond(sure, rough, exact)
    return jax.vmap(partial(_refine, grids, deviation))(own, gates, states, candidates, *weighed)


def envelope(grids: Grids, gate: Gate, width: Array) -> Float[Array, "pulse pulse"]:
    """Correlation of the gate's samples for a Gaussian spectrum at rest."""
    correlation = model.correlation(grids.rate, width) * (grids.carriers.T @ grids.carriers)
    if gate.slip is not None:
        # Two samples share the scatterers that lie within a gate's length of both.
        correlation *= jnp.maximum(1 - jnp.abs(gate.slip[:, None] - gate.slip), 0)
    return correlation


def echo_covariance(
    grids: Grids, gate: Gate, velocity: Array, width: Array, bumps: Float[Array, " bump"]
) -> Complex[Array, "pulse pulse"]:
    """Of a spectrum of `bumps` around `velocity` and `width`."""
    lines = _comb(grids, velocity, width * bands.CENTRES)
    return (lines.T * bumps) @ lines.conj() * envelope(grids, gate, bands.BUMP * width)


def _comb(grids: Grids, centre: Array, offsets: Array) -> Complex[Array, "line pulse"]:
    """Signals at evenly spaced `offsets`, as products of few coarse and fine ones."""
    side = int(np.ceil(offsets.size**0.5))
    coarse = model.signals(grids, centre + offsets[::side])
    fine = model.signals(grids, offsets[:side] - offsets[0])
    return (coarse[:, None] * fine).reshape(-1, grids.rate.size)[: offsets.size]


def factorise(
    ground: Ground, gate: Gate, state: State, echo: Array, power: Array, white: Array | float = 0.0
) -> Array:
    """Cholesky factor of the samples' covariance, given an `echo` of `power` and a `white` one."""
    covariance = echo if gate.others is None else echo + gate.others
    wide = jnp.promote_types(ground.correlation.dtype, jnp.complex64)
    rounding = 3e-6 if wide == jnp.complex128 else 3e-5
    diagonal = noise(gate, state) + white + own_floor(ground, state)
    diagonal += rounding * (power + _diagonal(gate))
    covariance = covariance.astype(wide) + state.clutter * ground.correlation
    covariance *= gate.recorded[:, None] * gate.recorded
    covariance += np.eye(diagonal.size, dtype=np.float32) * jnp.where(gate.recorded > 0, diagonal, 1)
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


def noise(gate: Gate, state: State) -> Float[Array, " pulse"]:
    """White power that belongs to no echo."""
    return (1 + state.floor) * gate.recorded


def own_floor(ground: Ground, state: State) -> Float[Array, ""]:
    """White power that the transmitter's phase noise scatters out of this range's echoes."""
    return ground.phase_variance * (state.power + state.clutter)


def _diagonal(gate: Gate) -> Array | float:
    return 0.0 if gate.others is None else jnp.abs(jnp.diagonal(gate.others).real)


def _whiten(factor: Array, columns: Array) -> Array:
    return solve_triangular(factor.astype(jnp.complex64), columns, lower=True)


def _log_likelihood(factor: Array, square: Array, gate: Gate) -> tuple[Array, Array]:
    fitted, scale = model.rescaled(square, gate.recorded.sum())
    return fitted - 2 * jnp.log(jnp.diagonal(factor).real.astype(square.dtype)).sum(), scale


def _search(grids: Grids, ground: Ground, gate: Gate, state: State) -> tuple[Candidates, State]:
    """Search the samples after a filter that knows the echo's power, but not its spectrum."""
    nothing = jnp.zeros_like(grids.kernels[0])
    factor = factorise(ground, gate, state, nothing, state.power, state.power).astype(jnp.complex64)
    level = state.power + 1 + state.floor
    filtered = jax.scipy.linalg.cho_solve((factor, True), gate.samples) * level
    weight = gate.recorded * level / (level + _diagonal(gate))
    strength = state.clutter * (ground.modes**2).sum(axis=0)
    notch = (ground.modes * jnp.sqrt(state.clutter / (strength + level))).T[:_NOTCH_MODES]
    width = state.width * bands.moments(state.shape)[2]
    candidates = search(grids, filtered, weight, notch=notch, least_width=0.8 * width)
    width = jnp.where(state.width > 0, state.width, 1.4 * candidates.width)
    return candidates, state._replace(width=jnp.clip(width, grids.min_width, grids.max_width))


def _weigh(
    grids: Grids, ground: Ground, gate: Gate, state: State, candidates: Candidates
) -> tuple[Float[Array, " alias"], Float[Array, ""]]:
    """Log likelihood times prior of each alias, and the log likelihood of no echo."""
    power, _, width = bands.moments(state.shape)
    n_exact = min(grids.ranks.size, _MOST_EXACT)
    powers = jnp.append(jnp.full(n_exact, state.power * jnp.exp(power)), 0)
    velocities = jnp.append(candidates.velocity[:n_exact], 0)

    correlation = envelope(grids, gate, width * state.width)

    def one(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        power, signal = trial
        echo = (power * signal)[:, None] * signal.conj() * correlation
        factor = factorise(ground, gate, state, echo, power, _TAILS * power)
        square = model.square(_whiten(factor, gate.samples)).sum()
        return _log_likelihood(factor, square, gate)

    exact, scales = jax.lax.map(one, (powers, model.signals(grids, velocities)))
    rough = exact[:-1].min() + candidates.handicap[n_exact:] - candidates.handicap[n_exact - 1]
    log_weights = jnp.concatenate([exact[:-1], rough]) + candidates.log_prior
    return log_weights, model.log_empty(exact[-1], scales[-1])


def _refine(
    grids: Grids,
    deviation: Array,
    ground: Ground,
    gate: Gate,
    state: State,
    candidates: Candidates,
    log_weights: Array,
    log_empty: Array,
) -> Round:
    velocity = candidates.velocity[jnp.argmax(log_weights)]
    bumps = bands.bump_powers(state.shape)
    echo = state.power * echo_covariance(grids, gate, velocity, state.width, bumps)
    factor = factorise(ground, gate, state, echo, state.power)
    powers, response, square, still = _measure(grids, ground, gate, state, factor, velocity)
    log_likelihood = -square + _log_likelihood(factor, 0 * square, gate)[0]
    reference = Reference(
        state.power, velocity, state.width, state.clutter, 1 + state.floor, log_likelihood, still
    )

    level = 1 + state.floor + own_floor(ground, state)
    level = gate.recorded.sum() / (gate.recorded / (level + _diagonal(gate))).sum()
    unstated = jnp.minimum(_DOUBT * state.clutter, state.power) / (level - state.floor)
    doubtful = (state.floor > 0) | (model.rescaled(square, gate.recorded.sum())[1] > 1)
    usual = model.KNOWN_BACKGROUND if gate.others is None else 0.2
    background = (
        jnp.where(unstated > 1, 0.75 * jnp.log(unstated) - jnp.log(level / (level - state.floor)), 0),
        jnp.where(doubtful | (unstated > 1), model.UNKNOWN_BACKGROUND, usual),
    )
    deviation *= jnp.where(state.clutter > 0, _UNDER_CLUTTER, 1)
    snr = state.power / level
    prior = model.band_prior(grids, reference, snr, gate.power_prior, background, deviation)
    found = bands.fit_bands(powers, response, prior, state.shape)

    # Without an echo the clutter's power is still unknown, and pays its Occam factor too.
    log_empty -= 2.3 * (state.clutter > 0)
    fit = model.conclude(
        grids, found, reference, candidates.velocity, log_weights, candidates.log_prior, log_empty
    )
    # Far from its reference the band fit misjudges the evidence; the Gaussian spectra do not.
    plain_odds = jax.nn.logsumexp(log_weights) - _OCCAM - log_empty
    fit = fit._replace(log_odds=jnp.maximum(fit.log_odds, plain_odds))
    most = jnp.inf
    if gate.others is not None:
        # A free floor would take the place of echoes that other ranges need to hear of.
        most = _DOUBT * (state.clutter + jnp.mean(_diagonal(gate))) + _TAILS * state.power
    state, settled = _next_state(grids, state, found, level, most)
    error = jax.scipy.linalg.cho_solve((factor.astype(jnp.complex64), True), gate.samples)
    error *= jax.lax.rsqrt(model.square(error).sum() / gate.recorded.sum())
    residual = Residual(error, model.square(error) * (1 + state.floor))
    return Round(fit, state, settled, found.mean_bumps * reference.power, reference, residual)


def _measure(
    grids: Grids, ground: Ground, gate: Gate, state: State, factor: Array, velocity: Array
) -> tuple[Array, bands.Response, Array, Array]:
    """Band powers and their response, through a bank of filters on evenly spaced lines."""
    n_lines = max(48, 16 * -(-grids.rate.size // (16 * len(grids.carriers))))
    offsets = np.linspace(-_REACH, _REACH, n_lines, dtype=np.float32)
    shares = np.exp(-0.5 * ((offsets[:, None] - bands.CENTRES) / bands.BUMP) ** 2)
    shares = np.where(shares > 1e-9, shares, 0) / shares.sum(axis=0)
    shares = np.tile(shares, (len(grids.carriers), 1))
    n_modes = ground.modes.shape[1]
    weights = jax.scipy.linalg.block_diag(shares, np.ones((n_modes, 1), np.float32))

    signals = _comb(grids, velocity, state.width * offsets).T
    columns = [signals * carrier[:, None] for carrier in grids.carriers]
    columns += [ground.modes, gate.samples[:, None]]
    white = _whiten(factor, jnp.hstack(columns) * gate.recorded[:, None])
    gram = white.conj().T @ white
    cross = model.square(gram)
    square, own = gram[-1, -1].real, jnp.diagonal(gram).real[:-1]
    means = own @ weights
    relative = weights / means
    overlap = relative.T @ cross[:-1, :-1] @ relative

    count = gate.recorded.sum()
    powers = jnp.append(cross[-1, :-1] @ relative, square / count)
    covariance = jnp.pad(overlap, (0, 1), constant_values=1 / count)
    response = covariance[:, :-1] * means
    # Lines too sparse for the dwell hear lags at which the true spectrum has no correlation.
    turn, spread = grids.rate[::3, None] - grids.rate, bands.BUMP * state.width
    period = 2 * np.pi / (state.width * (offsets[1] - offsets[0]))
    heard = turn - period * jnp.round(turn / period)
    true = jnp.exp(-((turn * spread) ** 2)).sum() / jnp.exp(-((heard * spread) ** 2)).sum()
    to_bumps = state.power * response[:, :-1].at[:-2].multiply(true)
    to_clutter = state.clutter * response[:, -1]
    explained = to_bumps @ bands.bump_powers(state.shape) + to_clutter
    cut = 1 / jnp.maximum(explained, 1)
    result = bands.Response(
        bumps=to_bumps * cut[:, None],
        clutter=to_clutter * cut,
        background=jnp.maximum(1 - explained, 0),
        covariance=covariance,
        count=bands.independent_counts(covariance),
    )
    return powers, result, square, cross[-1, -1 - n_modes] / own[-n_modes]


def _next_state(
    grids: Grids, state: State, found: bands.BandFit, level: Array, most_floor: Array | float
) -> tuple[State, Bool[Array, ""]]:
    """Make the fit the reference, on new bumps if it has outgrown the old."""
    power, shift, width = bands.moments(found.x)
    growth = found.x[bands.BACKGROUND]
    floor = state.floor + level * jnp.expm1(growth) * (jnp.abs(growth) > 0.4)
    # Power that the floor may not take must lie outside the bumps.
    width = jnp.where((growth > 1) & (floor > most_floor), jnp.maximum(width, 1.6), width)
    floor = jnp.minimum(floor, most_floor)
    wanted = jnp.clip(1.15 * width * state.width, grids.min_width, grids.max_width) / state.width
    framed = (wanted > 0.55) & (wanted < 1.3) & (jnp.abs(shift) < 1.5)
    scales = np.array([bands.CLUTTER, bands.BACKGROUND])
    shape = found.x.at[scales].set(0).at[bands.POWER].add(-power)
    following = State(
        power=jnp.maximum(state.power * jnp.exp(power), 0.03 * level),
        width=state.width * jnp.where(framed, 1, wanted),
        clutter=state.clutter * jnp.exp(found.x[bands.CLUTTER]),
        spread=state.spread,
        floor=jnp.where(floor > 0.3, floor, 0),
        shape=jnp.where(framed, shape, 0),
    )
    moves = jnp.stack([following.power / state.power, (1 + following.floor) / (1 + state.floor)])
    near = (jnp.abs(jnp.log(moves)).max() < 1) & (jnp.abs(found.x[bands.CLUTTER]) < 2)
    return following, framed & near & found.converged
