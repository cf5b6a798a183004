"""How many training days came near each SOC and temperature. Errors are larger where few did."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from mypy_extensions import mypyc_attr

from streamer.estimation.arithmetic import nearest
from streamer.estimation.battery.features import Array

SOC_STEP_PCT, LOWEST_TEMP_C, TEMP_STEP_C = 2.0, -30.0, 1.0
SOCS_PCT = np.arange(0.0, 101.0, SOC_STEP_PCT)
TEMPS_C = np.arange(LOWEST_TEMP_C, 61.0, TEMP_STEP_C)
DAYS_SHAPE = (len(SOCS_PCT), len(TEMPS_C))
# With n days, the variance of an error goes as FLOOR + SCARCITY_DAYS / (n + PRIOR_DAYS). Chosen by cross-validation.
FLOOR, SCARCITY_DAYS, PRIOR_DAYS = 0.4, 8.0, 0.7


@mypyc_attr(native_class=False)
@dataclass(frozen=True, eq=False)
class Familiarity:
    """Each day counts from 0 to 1 at a point of the grid, by how near it came."""

    days: Array

    def doubt(self, soc_pct: float, temp_c: float) -> float:
        """The factor by which errors at the nearest point of the grid exceed those where a dozen days came near."""
        row = nearest(soc_pct / SOC_STEP_PCT, DAYS_SHAPE[0] - 1)
        column = nearest((temp_c - LOWEST_TEMP_C) / TEMP_STEP_C, DAYS_SHAPE[1] - 1)
        days: float = self.days.item(row, column)
        return sqrt(FLOOR + SCARCITY_DAYS / (days + PRIOR_DAYS))
