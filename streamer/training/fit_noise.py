"""Fit the size of each lasting error to residuals on segments that circuit and forest did not see.

A handful of rows from one run is a draw from N(0, sum_m size_m^2 basis_m basis_m' * correlation_m). The sizes are
the maximum-likelihood variance components, with Student's t weights so that one bad run does not set them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from streamer.estimation.filter.measurements import forest_bases
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import FOREST_HORIZONS, NORMAL_SIGMAS, Noise
from streamer.estimation.model.terms import Array
from streamer.training.fit_forest import forest_problem
from streamer.training.posterior import ROAD_NOISE, error_parts, observe
from streamer.training.ticks import Ticks

DRAW_ROWS, ROUNDS, DEGREES_OF_FREEDOM = 32, 40, 12.0
# A long segment gives one draw for every so many rows.
ROWS_PER_DRAW = 250
# Errors in other conditions than those of n groups of segments have 1 + this / n times their variance.
UNLIKE_GROUPS = 3.0
MIN_VOLTAGE_SHARE, MAX_VOLTAGE_SHARE = 0.05, 0.7


Residuals = tuple[Array, Array, Array]
"""Their values, each error's part of their covariance, and the part that is the model's uncertainty and no noise."""


@dataclass(frozen=True)
class Draw:
    """A few rows of one run. The forest's residuals are in points of SOC, and so are those of the circuit alone."""

    voltage: Residuals
    forest: Residuals
    circuit_pct: Array


def draw_residuals(model: Model, unseen: Ticks, rng: np.random.Generator) -> list[Draw]:
    """Sample each run of rows that the model was not fitted to."""
    draws = []
    for run in np.unique(unseen.run):
        mine = np.flatnonzero(unseen.run == run)
        for _ in range(len(mine) // ROWS_PER_DRAW + 1):
            draws.append(_draw(model, unseen[np.sort(rng.choice(mine, min(DRAW_ROWS, len(mine)), replace=False))]))
    return draws


def fit_noise(draws: Sequence[Draw], capacity_share: float, groups: int) -> Noise:
    """Fit the sizes of the voltage's errors and of the forest's, and weigh the two by their mean square errors.

    A few `groups` of segments may all be lucky, so the usual sizes count as one more.
    """
    forest = np.mean(np.concatenate([d.forest[0] for d in draws]) ** 2)
    circuit = np.mean(np.concatenate([d.circuit_pct for d in draws]) ** 2)
    voltage = np.sqrt((groups * _variances([d.voltage for d in draws]) + np.square(ROAD_NOISE)) / (groups + 1))
    trees = np.sqrt(_variances([d.forest for d in draws]))
    # Under a load unlike these trips', the forest cannot be counted on to undo the circuit's lasting shifts.
    trees[:2], unlike = np.maximum(trees[:2], voltage[:2]), sqrt(1 + UNLIKE_GROUPS / groups)
    share = float(np.clip(forest / (circuit + 1e-12), MIN_VOLTAGE_SHARE, MAX_VOLTAGE_SHARE))
    of_voltage, of_forest = (tuple((unlike * sizes).tolist()) for sizes in (voltage, trees))
    return Noise(of_voltage, of_forest, share, capacity_share, NORMAL_SIGMAS)


def _draw(model: Model, rows: Ticks) -> Draw:
    """Everything is divided by the noise's scale."""
    seen, (inputs, targets) = observe(model, rows), forest_problem(rows, model.circuit)
    corrections_pct, spreads_pct = np.transpose([model.forest.predict(row) for row in inputs])
    bases = np.array([forest_bases(*pair) for pair in zip(spreads_pct.tolist(), seen.slope_v.tolist(), strict=True)])
    scale, scales = seen.noise_scale, np.outer(seen.noise_scale, seen.noise_scale)
    unknown_v2 = seen.design @ model.posterior.covariance @ seen.design.T / scales
    parts, unknown_pct2 = error_parts(rows, bases, FOREST_HORIZONS), unknown_v2 / np.outer(seen.slope_v, seen.slope_v)
    voltage = seen.residual_v / scale, seen.parts / scales, unknown_v2
    return Draw(voltage, ((corrections_pct - targets) / scale, parts, unknown_pct2), targets / scale)


def _variances(draws: Sequence[Residuals]) -> Array:
    count, lengths = len(draws[0][1]), np.array([len(draw[0]) for draw in draws])
    # Short draws are padded with rows of unit variance and no residual, which change nothing.
    residuals, parts = np.zeros((len(draws), DRAW_ROWS)), np.zeros((len(draws), count, DRAW_ROWS, DRAW_ROWS))
    padding = np.eye(DRAW_ROWS) * (np.arange(DRAW_ROWS) >= lengths[:, None])[:, None, :]
    for d, n in enumerate(lengths):
        residuals[d, :n], parts[d, :, :n, :n], padding[d, :n, :n] = draws[d]
    mean_square = float(np.sum(residuals**2) / lengths.sum()) + 1e-12
    variances = mean_square / count / (np.einsum("dmii->m", parts) / lengths.sum() + 1e-12)
    flat = parts.reshape(len(draws), count, -1)
    for _ in range(ROUNDS):
        covariance = (variances @ flat).reshape(padding.shape) + padding + 1e-6 * mean_square * np.eye(DRAW_ROWS)
        inverse = np.linalg.inv(covariance)
        solved = np.einsum("dij,dj->di", inverse, residuals)
        weights = (DEGREES_OF_FREEDOM + lengths) / (DEGREES_OF_FREEDOM + np.sum(solved * residuals, axis=1))
        outer = weights[:, None, None] * solved[:, :, None] * solved[:, None, :]
        # The minorise-maximise step of Zhou, Hu, Zhou and Lange: it never lowers the likelihood.
        seen, expected = ((flat @ a.reshape(len(draws), -1, 1)).sum(axis=0)[:, 0] for a in (outer, inverse))
        variances *= np.sqrt(np.maximum(seen, 0.0) / (expected + 1e-300))
    return np.asarray(variances)
