"""Fitting the small networks that calibrate estimates and their errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries.optimizers import adam

from bayesrv.moments.gate.estimate import WEIGHTS, Network

CELL = 64  # gates in a row that share all that a user would call their conditions
COVER_WEIGHT = 4.0
HONEST, HONEST_WEIGHTS = (0.83, 0.955), (12.0, 24.0)  # the cover that each cell should keep within
RIVALRY_WEIGHT = 6.0
ROWS = 1024


def interval_loss(error, sd, usable, bias_weights, score=None):
    """Least for estimates without bias whose intervals of 1.645 SDs hold 90% of the errors.

    `score` is the error in SDs, if the bias is to vanish on another scale than the error's own.
    """
    score = error / jax.lax.stop_gradient(sd) if score is None else score
    centres = 9 * (jnp.sqrt(1 + (score / 3) ** 2) - 1)
    beyond = jnp.log(jax.lax.stop_gradient(abs(error)) / (1.645 * sd) + 1e-3)
    spreads = jnp.maximum(0.9 * beyond, -0.1 * beyond)
    # Users meet one spectrum at a time, so bias and coverage should also be right in each cell.
    inside = jax.nn.sigmoid(6 * (1.645 - abs(error) / sd)) - 0.89
    fairness = _in_common(3 * jnp.tanh(score / 3), usable) @ jnp.array(bias_weights)
    fairness += COVER_WEIGHT * _in_common(inside, usable).sum()
    cover, counted = _by_cell(jax.nn.sigmoid(10 * (1.645 - abs(error) / sd)), usable)
    outside = jax.nn.relu(HONEST[0] - cover), jax.nn.relu(cover - HONEST[1])
    fairness += sum(w * (counted @ o).sum() for w, o in zip(HONEST_WEIGHTS, outside, strict=True))
    return jnp.mean(usable * (2 * centres + 3 * spreads).sum(axis=1)) + fairness


def rivalry_loss(error, classic, usable):
    """Zero if in each cell the RMS errors are no greater than the `classic` ones."""
    (ours, counted), (theirs, _) = (_by_cell(e**2, usable) for e in (error, classic))
    return (
        RIVALRY_WEIGHT * (counted @ jax.nn.relu(jnp.log((ours + 1e-12) / (theirs + 1e-12)))).sum()
    )


def _by_cell(values, usable):
    """Each cell's means over its usable gates, and its weight."""
    usable = usable.reshape(-1, CELL, 1)
    count = usable.sum(axis=1)
    sums = (values.reshape(len(usable), CELL, -1) * usable).sum(axis=1)
    return sums / jnp.maximum(count, 1), (count[:, 0] / CELL) ** 2 / len(count)


def _in_common(values, usable):
    """The mean square of the cells' means, without the part that is chance."""
    values = (values * usable[:, None]).reshape(-1, CELL, values.shape[1])
    return (values.sum(axis=1) ** 2 - (values**2).sum(axis=1)).mean(axis=0) / (CELL * (CELL - 1))


def fit(data, loss, n_outputs, *, steps, hidden):
    """The network that minimises ``loss(network, data)``; the features are those of ``data[0]``."""
    rng, features = np.random.default_rng(0), data[0].features
    span = np.float32(np.quantile(features, [0.0002, 0.9998], axis=0) + np.array([[-0.01], [0.01]]))
    sizes = features.shape[1], hidden, hidden, n_outputs
    layers = [
        rng.normal(0, gain / n**0.5, (n + 1, m)).astype("f4")
        for n, m, gain in zip(sizes, sizes[1:], (1, 1.3, 0.01), strict=False)
    ]
    begin, update, weights = adam(lambda i: 3e-3 * jnp.minimum(i / 200, 1.001 - i / steps))

    @jax.jit
    def run(state, data):
        def step(state, i):
            cells = jax.random.randint(
                jax.random.key(i), (ROWS // CELL, 1), 0, len(features) // CELL
            )
            rows = jax.tree.map(lambda a: a[(CELL * cells + np.arange(CELL)).ravel()], data)
            value, slope = jax.value_and_grad(lambda w: loss(Network(*span, *w), rows))(
                weights(state)
            )
            norm = jnp.sqrt(sum((a**2).sum() for a in slope))
            return update(i, [a / jnp.maximum(norm / 5, 1) for a in slope], state), value

        return jax.lax.scan(step, state, jnp.arange(steps))

    state, values = run(begin(layers), data)
    print("loss", np.asarray(values).reshape(10, -1).mean(axis=1).round(3), flush=True)
    return Network(*span, *map(np.asarray, weights(state)))


def store(name, network):
    """Put `network` into the package's file of weights, beside the others."""
    with np.load(WEIGHTS) as old:
        stored = dict(old) | {f"{name}_{part}": value for part, value in network._asdict().items()}
    np.savez(WEIGHTS, **stored)
