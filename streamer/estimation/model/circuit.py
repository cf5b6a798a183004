"""The equivalent circuit: V(s) = terms(load, T) . table(s), with the open-circuit voltage as the first row."""

from collections.abc import Sequence
from typing import Any, Final, TypeAlias

import numpy as np

from streamer.estimation.kernel import Array, all_steps_below, steps_below
from streamer.estimation.model.terms import BEND_PER_C, BENT_LOADS, COUNT, CURRENT, LOADS, TERMS, VOLTAGE

Curve: TypeAlias = Sequence[float]
"""A value at each SOC of the grid."""

# The grid runs past empty and full, so that noise at either end is not folded back into a bias.
GRID_START_PCT, GRID_END_PCT, GRID_STEP_PCT = -5.0, 105.0, 1.25
SOC_GRID_PCT = np.arange(GRID_START_PCT, GRID_END_PCT + GRID_STEP_PCT / 2, GRID_STEP_PCT)
LAST_STEP: Final = len(SOC_GRID_PCT) - 2
TABLE_SHAPE = (TERMS, len(SOC_GRID_PCT))
# Where a curve rises by less than this in a step of the grid, as on LFP's plateau, its inverse is smoothed.
LEVEL_V = 0.005
# LFP rises by less than this a point over most of its range, and other lithium cells by three times as much.
PLATEAU_V = 0.002
# The knee at the end of a charge begins here.
KNEE_PCT = 93.0
# No curve is taken as flatter than this, in volts per point: LFP's plateau is three times as steep.
MIN_SLOPE_V = 1e-4


class Circuit:
    """One cell's voltage, for any load and temperature, at each SOC of the grid. It never changes."""

    def __init__(self, table: Array) -> None:
        stored = (np.cumsum(table[0]) - (table[0] + table[0, 0]) / 2) * GRID_STEP_PCT
        self.table: Final = table
        self.ocv_v: Final[list[float]] = table[0].tolist()
        self._columns: list[list[float]] = table.T.tolist()
        self._stored_v_pct: list[float] = (stored - np.interp(0.0, SOC_GRID_PCT, stored)).tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return Circuit, (self.table,)

    def typical_slope_v(self, low_pct: float, high_pct: float) -> float:
        """The median rise for each point, between two SOCs."""
        points = np.linspace(low_pct, high_pct, len(SOC_GRID_PCT))
        return float(np.median(np.interp(points, SOC_GRID_PCT, np.gradient(self.table[0], GRID_STEP_PCT))))

    @property
    def has_plateau(self) -> bool:
        return self.typical_slope_v(0.0, 100.0) < PLATEAU_V

    def curves(self, frames: Array) -> Array:
        """The voltage at each SOC of the grid, under the load of each row of a frame."""
        return frames[..., :TERMS] @ self.table

    def voltage(self, terms: list[float], soc_pct: float) -> float:
        """`value_at` on the curve for these terms."""
        k, share = _place(soc_pct)
        left, right, total = self._columns[k], self._columns[k + 1], 0.0
        for j, term in enumerate(terms):
            total += term * (left[j] + share * (right[j] - left[j]))
        return total

    def implied_soc_pct(self, frames: Array) -> Array:
        """The present SOC by each row's load-compensated voltage, carried forward by the charge counted since."""
        steps = all_steps_below(self.curves(frames), frames[..., VOLTAGE], LEVEL_V)
        return GRID_START_PCT + GRID_STEP_PCT * steps + (frames[..., :1, COUNT] - frames[..., COUNT])

    def resistances(self, soc_pct: float, g: float) -> list[float]:
        """dV/dx at light load, in volts per C, for the current and for each RC pair."""
        column = self._columns[grid_index(soc_pct)]
        result = []
        for k in range(LOADS):
            at = CURRENT + k
            resistance = column[at] + g * (column[at + LOADS] + g * column[at + 2 * LOADS])
            if k < BENT_LOADS:
                resistance += BEND_PER_C * g * (column[at + 3 * LOADS] + g * column[at + 3 * LOADS + BENT_LOADS])
            result.append(resistance)
        return result

    def energy_wh_per_ah(self, soc_pct: float) -> float:
        """The energy that one cell holds above empty, at no load."""
        return max(0.0, value_at(self._stored_v_pct, soc_pct) / 100)


def grid_index(soc_pct: float) -> int:
    """That of the nearest SOC on the grid."""
    return int((min(max(soc_pct, GRID_START_PCT), GRID_END_PCT) - GRID_START_PCT) / GRID_STEP_PCT + 0.5)


def value_at(curve: Curve, soc_pct: float) -> float:
    """Interpolate a curve on the grid, and extend it in a straight line."""
    k, share = _place(soc_pct)
    left = curve[k]
    return left + share * (curve[k + 1] - left)


def _place(soc_pct: float) -> tuple[int, float]:
    position = (soc_pct - GRID_START_PCT) / GRID_STEP_PCT
    k = 0 if position < 0 else LAST_STEP if position > LAST_STEP else int(position)
    return k, position - k


def invert(curves: Array, cell_v: list[float]) -> list[float]:
    """The SOC at each voltage. It measures how much of the curve is below the voltage, so a dip is no harm."""
    return [GRID_START_PCT + GRID_STEP_PCT * steps for steps in steps_below(curves, cell_v, LEVEL_V)]


def secant_v(curve: Curve, soc_pct: float, span_pct: float, reach_pct: float) -> float:
    """The curve's slope in volts per point around a SOC, over a span that is stretched to take in `reach_pct`."""
    low_pct = max(min(min(soc_pct - span_pct, reach_pct), GRID_END_PCT - span_pct), GRID_START_PCT)
    high_pct = min(max(max(soc_pct + span_pct, reach_pct), GRID_START_PCT + span_pct), GRID_END_PCT)
    return max((value_at(curve, high_pct) - value_at(curve, low_pct)) / (high_pct - low_pct), MIN_SLOPE_V)
