"""The wind profile over a radar: gates into cells, cells into layers, and each layer's mean wind.

The posterior of a layer's wind is the mixture, over the trial variances t of `layer`, with weights

    w(t) = prior(t) evidence(t) product over the other layers of evidence'(t)**k,

where k falls with the distance between the layers and sums to about one. So a layer with few cells
takes the strength of its eddies from those above and below it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesrv.aliases.field.process import TYPICAL, Places, cell_error, fall_speed
from bayesrv.status import Status
from bayesrv.winds.layer import VARIANCES, LayerCells, fit_layer

SURE = 0.95
"""A doubt that is rarer than this does not bear on a 90% interval."""
_SECTORS, _RINGS = 24, 4
_CELLS = _SECTORS * _RINGS
_FEWEST_GATES, _FEWEST_CELLS = 3, 3
_USUAL, _LOG_VARIANCE_SD = np.array(TYPICAL[1:]) / 4, np.log(10.0)
"""The prior of the log of each variance. Most layers are calmer than the weather that folds."""
_ALIKE_KM = 1.0
"""Layers this far apart have eddies of much the same strength."""
_UNDETERMINED_SD = 5.0
"""m/s: a wind that is no better known in some direction is little more than its prior."""
# Birds scatter by over 2 m/s, and have a RhoHV under 0.95: the limits that bioRad uses. An echo of
# over so many dBZ is taken for precipitation, and so is one over so many km above the ground.
_BIRD_SCATTER, _BIRD_RHOHV, _BIRD_DBZ, _BIRD_KM = 2.0, 0.95, 20.0, 5.0


class Gates(NamedTuple):
    """Gates whose velocity is more likely the air's than not. Arrays are (gate, ...)."""

    position: np.ndarray
    """km east and north of the disc's centre, and above the ground."""
    direction: np.ndarray
    velocity: np.ndarray
    """Over the ground, m/s."""
    sd: np.ndarray
    air_probability: np.ndarray
    alias_probability: np.ndarray
    fold: np.ndarray
    """The step between aliases, m/s."""
    reflectivity: np.ndarray
    """dBZ, or NaN."""
    rhohv: np.ndarray
    """Or NaN."""

    def take(self, index: np.ndarray) -> "Gates":
        """These gates alone."""
        return Gates._make(part[index] for part in self)


class Profile(NamedTuple):
    """Arrays are (layer, ...), with NaN in a layer without data."""

    wind: np.ndarray
    """Eastward and northward, m/s."""
    covariance: np.ndarray
    status: np.ndarray
    n_gates: np.ndarray
    """The gates that were used."""


def mean_wind(gates: Gates, radius: float, heights: np.ndarray, thickness: float) -> Profile:
    """The wind over a disc of this `radius`, in layers about these `heights`; all in km."""
    layer = np.floor((gates.position[:, 2] - heights[0]) / thickness + 0.5).astype(int)
    inside = np.flatnonzero((layer >= 0) & (layer < heights.size))
    gates, layer = gates.take(inside), layer[inside]
    cells, count = _cells(gates, layer, radius, heights.size)
    filled = np.flatnonzero(np.count_nonzero(count, axis=1) >= _FEWEST_CELLS)
    wind, covariance = np.full((heights.size, 2), np.nan), np.full((heights.size, 2, 2), np.nan)
    status = np.full(heights.size, Status.NO_DATA.value, np.int16)
    if filled.size:
        trials = [
            fit_layer(_of_layer(cells, k), np.array([0, 0, heights[k]], "f4"), np.float32(radius))
            for k in filled.tolist()
        ]
        log_evidence, means, covariances = (np.array(x, float) for x in zip(*trials, strict=True))
        weight = _weights(log_evidence, heights[filled], thickness)
        wind[filled] = np.einsum("lt,lti->li", weight, np.nan_to_num(means))
        off = means - wind[filled, None]
        second = np.nan_to_num(covariances + off[..., None] * off[..., None, :])
        covariance[filled] = np.einsum("lt,ltij->lij", weight, second)
        is_open = np.linalg.eigvalsh(covariance[filled])[:, -1] > _UNDETERMINED_SD**2
        is_birds = _scatters_like_birds(gates, layer, heights.size)[filled]
        status[filled] = is_open * Status.UNDETERMINED.value + is_birds * Status.BIRDS.value
    return Profile(wind, covariance, status, count.sum(axis=1) * np.isfinite(wind[:, 0]))


def speed_and_direction(wind: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Speed, the direction in degrees that the wind comes from, and the SDs of both."""
    angle = np.arctan2(-wind[:, 0], -wind[:, 1])
    along, across = (np.stack([np.sin(x), np.cos(x)], axis=1) for x in (angle, angle + np.pi / 2))
    speed_sd, across_sd = (
        np.sqrt(np.einsum("li,lij,lj->l", unit, covariance, unit)) for unit in (along, across)
    )
    speed = np.hypot(*wind.T)
    # No direction is worse known than one that is uniform on the circle.
    direction_sd = np.minimum(across_sd / np.maximum(speed, 1e-9), np.pi / 3**0.5)
    return speed, np.degrees(angle) % 360, speed_sd, np.degrees(direction_sd)


def _cells(
    gates: Gates, layer: np.ndarray, radius: float, n_layers: int
) -> tuple[LayerCells, np.ndarray]:
    """Means over sectors of rings, as (layer, cell, ...), and the number of gates in each."""
    east, north, height = gates.position.T
    sector = (np.arctan2(east, north) % (2 * np.pi) * (_SECTORS / (2 * np.pi))).astype(
        int
    ) % _SECTORS
    ring = np.minimum(np.hypot(east, north) * (_RINGS / radius), _RINGS - 1).astype(int)
    cell, size = (layer * _RINGS + ring) * _SECTORS + sector, n_layers * _CELLS
    is_air = gates.air_probability >= SURE
    is_sure = is_air & (gates.alias_probability >= SURE)
    # Gates of doubtful fold stand in only where they are most of a cell.
    n_air, n_sure = (np.bincount(cell, x, size) for x in (is_air, is_sure))
    used = np.where((2 * n_sure >= n_air)[cell], is_sure, is_air) & (n_air >= _FEWEST_GATES)[cell]
    count = np.bincount(cell, used, size).reshape(n_layers, _CELLS)

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(cell, used * values, size).reshape(count.shape)
        return (total / np.maximum(count, 1)).astype(np.float32)

    position, direction = (np.stack([mean(x) for x in part.T], axis=-1) for part in gates[:2])
    velocity = mean(gates.velocity + fall_speed(height)[0] * gates.direction[:, 2])
    doubt = mean(~is_sure * (1 - gates.alias_probability) * gates.fold**2)
    error = np.where(count > 0, cell_error(count), 0).astype(np.float32)
    return LayerCells(Places(position, direction), velocity, error, np.sqrt(doubt)), count.astype(
        int
    )


def _of_layer(cells: LayerCells, k: int) -> LayerCells:
    places = Places._make(np.asarray(part)[k] for part in cells.places)
    return LayerCells(places, *(np.asarray(part)[k] for part in cells[1:]))


def _weights(log_evidence: np.ndarray, heights: np.ndarray, thickness: float) -> np.ndarray:
    """(layer, trial). A trial whose covariance could not be factorised gets none."""
    failed = ~np.isfinite(log_evidence)
    log_evidence = np.where(failed, np.nanmin(log_evidence, axis=1, keepdims=True), log_evidence)
    shared = thickness / (2 * _ALIKE_KM) * np.exp(-np.abs(heights[:, None] - heights) / _ALIKE_KM)
    np.fill_diagonal(shared, 1)
    log_prior = -np.sum(np.log(VARIANCES / _USUAL) ** 2, axis=1) / (2 * _LOG_VARIANCE_SD**2)
    return softmax(np.where(failed, -np.inf, log_prior + shared @ log_evidence), axis=1)


def _scatters_like_birds(gates: Gates, layer: np.ndarray, n_layers: int) -> np.ndarray:
    """Whether each layer's velocities scatter from gate to gate, and it is not precipitation."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(layer, values, n_layers) / np.bincount(layer, None, n_layers).clip(1)

    is_precipitation = (gates.rhohv > _BIRD_RHOHV) | (gates.reflectivity > _BIRD_DBZ)
    is_precipitation |= gates.position[:, 2] > _BIRD_KM
    return (mean(gates.sd**2) > _BIRD_SCATTER**2) & (mean(is_precipitation) < 0.5)
