"""Keep a fitted curve of open-circuit voltage rising, so that each voltage has one SOC."""

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.model.circuit import GRID_STEP_PCT, PLATEAU_V, SOC_GRID_PCT
from streamer.estimation.model.terms import Array

# The open-circuit voltage rises by at least this much a point, and outside the data by at least the second, or
# the third beside a plateau.
MIN_OCV_SLOPE_V, MIN_OUTSIDE_SLOPE_V, MIN_FLAT_OUTSIDE_SLOPE_V = 1e-4, 4e-3, 1e-3


def rising(ocv_v: Array, inside: NDArray[np.bool_], middle_pct: float) -> Array:
    """The curve, mended outwards from `middle_pct`. `inside` marks the SOCs of the grid that the data covers."""
    seen = inside[1:] | inside[:-1]
    flat = seen.any() and np.median(np.diff(ocv_v)[seen]) < PLATEAU_V * GRID_STEP_PCT
    least_v = GRID_STEP_PCT * np.where(seen, MIN_OCV_SLOPE_V, MIN_FLAT_OUTSIDE_SLOPE_V if flat else MIN_OUTSIDE_SLOPE_V)
    ramp_v = np.concatenate([[0.0], np.cumsum(least_v)])
    level_v, middle = ocv_v - ramp_v, int(np.searchsorted(SOC_GRID_PCT, middle_pct))
    level_v[middle:] = np.maximum.accumulate(level_v[middle:])
    level_v[middle::-1] = np.minimum.accumulate(level_v[middle::-1])
    return np.asarray(level_v + ramp_v)
