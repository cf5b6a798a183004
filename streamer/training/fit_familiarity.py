"""Count the training days that came near each SOC and temperature."""

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.battery.familiarity import DAYS_SHAPE, SOCS_PCT, TEMPS_C, Familiarity
from streamer.estimation.battery.features import REFERENCE_TEMP_C, WARMTH
from streamer.training.passages import Rows

# A day counts as exp(-distance^2 / 2), with the distance in these units.
NEAR_PCT, NEAR_C = 6.0, 4.0


def fit_familiarity(rows: Rows, group_of: NDArray[np.intp]) -> Familiarity:
    """`group_of` gives each outing's day."""
    rows = rows[rows.whole]
    points = np.column_stack([rows.soc_pct, (rows.frames[:, 0, WARMTH] + 1) * REFERENCE_TEMP_C]).round()
    days, groups = np.zeros(DAYS_SHAPE), group_of[rows.outing]
    for group in np.unique(groups):
        soc_pct, temp_c = np.unique(points[groups == group], axis=0).T
        squares = ((SOCS_PCT[:, None, None] - soc_pct) / NEAR_PCT) ** 2 + ((TEMPS_C[:, None] - temp_c) / NEAR_C) ** 2
        days += np.exp(-squares.min(axis=-1) / 2)
    return Familiarity(days.round(3))
