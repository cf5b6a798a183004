"""Update the Gaussian over a model's table with the labelled rows of one drive or charge.

    residual = design w + errors        w ~ N(0, covariance)        errors ~ N(0, sum_m size_m^2 part_m)

The errors are the filter's own: most of them last, so an hour of rows is worth about one reading of the curve's level.
"""

from dataclasses import dataclass, replace
from math import exp

import numpy as np

from streamer.estimation.filter.measurements import WHITE_DROP_SHARE, WHITE_SOC_PCT, voltage_bases
from streamer.estimation.model.circuit import MIN_SLOPE_V, SOC_GRID_PCT
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import START_ERRORS, VOLTAGE_HORIZONS, Horizon
from streamer.estimation.model.operating_point import noise_scale
from streamer.estimation.model.terms import AGE, CURRENT, LOADS, MINUTE_ROW, TERMS, VOLTAGE, WARMTH, Array
from streamer.estimation.model.uncertainty import Uncertainty, difference, hats
from streamer.training.ticks import Ticks

# More rows of one segment than these take longer, and tell little more.
MAX_ROWS = 160
# The sizes of a vehicle's errors on the road, before any are known: about the mean of those of the cars in training.
ROAD_NOISE = (0.9, 0.003, 0.03, 0.1, 0.4, 0.002, 0.04, 0.015, 0.35, 0.3, 0.2, 0.1, 0.002, 0.03)
# A table that is fitted to next to nothing is off by these points, volts and share of its resistance, and its capacity
# by the last share, however well the data agrees with itself. They fall by e for each so many points that the segments
# cover.
UNFITTED, FITTING_PCT = (7.0, 0.01, 0.3, 0.1), 70.0
# The slope of the curve is taken over this far to either side.
SLOPE_SPAN_PCT = 2.5
# No voltage is read finer than this.
LEAST_V = 5e-4


@dataclass(frozen=True)
class Observation:
    """What the rows of one segment say about a model's table."""

    design: Array
    residual_v: Array
    slope_v: Array
    noise_scale: Array
    parts: Array
    """For each of the errors that `Noise.voltage` sizes, its covariance between the rows at a size of 1."""
    white_v2: Array

    def total(self, covariance: Array, sizes: Array) -> Array:
        """The covariance of the residuals, for one of the weights."""
        noise = np.tensordot(sizes**2, self.parts, 1) + np.diag(self.white_v2)
        return np.asarray(self.design @ covariance @ self.design.T + noise)


def observe(model: Model, rows: Ticks) -> Observation:
    rows = rows[np.arange(0, len(rows), -(-len(rows) // MAX_ROWS))]
    now, soc_pct, circuit = rows.frames[:, 0], rows.soc_pct, model.circuit
    here, above, below = (hats(soc_pct + by_pct, SOC_GRID_PCT) for by_pct in (0, SLOPE_SPAN_PCT, -SLOPE_SPAN_PCT))
    expected_v = np.sum(circuit.curves(now) * here, axis=1)
    rise_v = np.sum(circuit.curves(rows.frames[:, MINUTE_ROW]) * (above - below), axis=1)
    slope_v, drop_v = np.maximum(rise_v / (2 * SLOPE_SPAN_PCT), MIN_SLOPE_V), expected_v - here @ circuit.table[0]

    columns = (soc_pct, now[:, WARMTH + 1] + 1, slope_v, drop_v, now[:, CURRENT : CURRENT + LOADS])
    each = zip(*(column.tolist() for column in columns), strict=True)
    bases = np.array([voltage_bases(s, d, loads, circuit.resistances(soc, g)) for soc, g, s, d, loads in each])
    warmths = zip(rows.temp_c.tolist(), rows.above_air_c.tolist(), strict=True)
    scale = np.array([noise_scale(model.coverage, *pair) for pair in warmths])
    parts = error_parts(rows, scale[:, None] * bases, VOLTAGE_HORIZONS)
    started_s = (rows.elapsed_s - now[:, AGE]).round()
    for m in START_ERRORS:  # Each start has its own, which decays.
        left = bases[:, m] * np.exp(-now[:, AGE] / VOLTAGE_HORIZONS[m].time_s)
        parts[m] = np.outer(left, left) * (np.abs(started_s[:, None] - started_s) <= 1)
    white_v2 = LEAST_V**2 + (WHITE_SOC_PCT * slope_v) ** 2 + (scale * WHITE_DROP_SHARE * drop_v) ** 2
    design = model.posterior.design(now[:, :TERMS], soc_pct)
    return Observation(design, now[:, VOLTAGE] - expected_v, slope_v, scale, parts, white_v2)


def error_parts(rows: Ticks, bases: Array, horizons: tuple[Horizon, ...]) -> Array:
    """For each column of `bases`, its error's covariance between the rows. Those without a horizon are white."""
    apart_s, apart_pct = (np.abs(x[:, None] - x) for x in (rows.elapsed_s, rows.throughput_pct))
    kept = {h: np.exp(-apart_s / h.time_s - apart_pct / h.throughput_pct) for h in set(horizons)}
    correlations = [kept[h] for h in horizons] + [np.eye(len(rows))] * (bases.shape[1] - len(horizons))
    return np.array([np.outer(basis, basis) * each for basis, each in zip(bases.T, correlations, strict=True)])


def conditioned(covariance: Array, seen: Observation, total: Array) -> tuple[Array, Array]:
    """The weights' mean and covariance afterwards. `total` is the covariance of the residuals."""
    cross = covariance @ seen.design.T
    gain = np.linalg.solve(total, cross.T).T
    left = covariance - gain @ cross.T
    return gain @ seen.residual_v, (left + left.T) / 2


def trained_posterior(model: Model, rows: Ticks) -> Uncertainty:
    """What is left of `model.posterior` after these whole segments, which its table has been fitted to already."""
    segments = [rows[rows.segment == segment] for segment in np.unique(rows.segment)]
    covariance, sizes = model.posterior.covariance, np.array(model.noise.voltage)
    for segment in segments:
        seen = observe(model, segment)
        covariance = conditioned(covariance, seen, seen.total(covariance, sizes))[1]
    share = exp(-sum(float(np.ptp(segment.soc_pct)) for segment in segments) / FITTING_PCT)
    *unfitted, capacity_share = (share * size for size in UNFITTED)
    covariance = covariance + difference(model.circuit, *unfitted)
    return replace(model.posterior, covariance=covariance, capacity_share=capacity_share)
