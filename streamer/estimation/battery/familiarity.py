"""How many training days came near each SOC and temperature. Errors are larger where few did."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from streamer.estimation.battery.features import Array

SOC_STEP_PCT, LOWEST_TEMP_C, TEMP_STEP_C = 2.0, -30.0, 1.0
SOCS_PCT = np.arange(0.0, 101.0, SOC_STEP_PCT)
TEMPS_C = np.arange(LOWEST_TEMP_C, 61.0, TEMP_STEP_C)
DAYS_SHAPE = (len(SOCS_PCT), len(TEMPS_C))
# With n days, the variance of an error goes as FLOOR + SCARCITY_DAYS / (n + PRIOR_DAYS). Chosen by cross-validation.
FLOOR, SCARCITY_DAYS, PRIOR_DAYS = 0.4, 8.0, 0.7


@dataclass(frozen=True, eq=False)
class Familiarity:
    """Each day counts from 0 to 1 at a point of the grid, by how near it came."""

    days: Array

    @cached_property
    def _rows(self) -> list[list[float]]:
        return list(self.days.tolist())

    def days_at(self, soc_pct: float, temp_c: float) -> float:
        """The count at the nearest point of the grid."""
        row = self._rows[min(max(round(soc_pct / SOC_STEP_PCT), 0), DAYS_SHAPE[0] - 1)]
        return row[min(max(round((temp_c - LOWEST_TEMP_C) / TEMP_STEP_C), 0), DAYS_SHAPE[1] - 1)]

    def doubt(self, soc_pct: float, temp_c: float) -> float:
        """The factor by which errors here exceed those where a dozen days came near."""
        return sqrt(FLOOR + SCARCITY_DAYS / (self.days_at(soc_pct, temp_c) + PRIOR_DAYS))
