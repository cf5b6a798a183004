"""The equivalent circuit: V(s) = terms(load, T) . table(s), with the open-circuit voltage as the first row."""

from dataclasses import dataclass, field

import numpy as np
from mypy_extensions import mypyc_attr

from streamer.estimation.battery.features import (
    BEND_PER_C,
    BENT_LOADS,
    COUNT,
    CURRENT,
    FRAME_SHAPE,
    LOADS,
    TERMS,
    VOLTAGE,
    Array,
)

# The grid runs past empty and full, so that noise at either end is not folded back into a bias.
GRID_START_PCT, GRID_END_PCT, GRID_STEP_PCT = -5.0, 105.0, 1.25
SOC_GRID_PCT = np.arange(GRID_START_PCT, GRID_END_PCT + GRID_STEP_PCT / 2, GRID_STEP_PCT)
LAST_SEGMENT = len(SOC_GRID_PCT) - 2
TABLE_SHAPE = (TERMS, len(SOC_GRID_PCT))
# Where a curve rises by less than this in a step of the grid, as on LFP's plateau, its inverse is smoothed.
LEVEL_V = 0.005
# LFP rises by less than this a point over most of its range, and other lithium cells by three times as much.
PLATEAU_V = 0.002
# As arrays, which NumPy need not convert at each use.
_LEVEL_V, _LESS_HALF, _HALF, _MIDDLE_PCT = map(np.array, (LEVEL_V, -0.5, 0.5, (GRID_START_PCT + GRID_END_PCT) / 2))
_STEPS_PCT = np.diff(SOC_GRID_PCT)


@mypyc_attr(native_class=False)
@dataclass(frozen=True, eq=False)
class Circuit:
    """One cell's voltage, for any load and temperature, at each SOC of the grid."""

    table: Array
    ocv_v: list[float] = field(init=False, repr=False)
    _columns: list[list[float]] = field(init=False, repr=False)
    _stored_v_pct: list[float] = field(init=False, repr=False)
    _by_frame: tuple[Array, Array, Array] = field(init=False, repr=False)
    """What a frame is multiplied by to give each curve, its segments' rises, and the voltage above their middles."""

    def __post_init__(self) -> None:
        ocv_v = self.table[0]
        stored = (np.cumsum(ocv_v) - (ocv_v + ocv_v[0]) / 2) * GRID_STEP_PCT
        object.__setattr__(self, "ocv_v", ocv_v.tolist())
        object.__setattr__(self, "_columns", self.table.T.tolist())
        object.__setattr__(self, "_stored_v_pct", (stored - np.interp(0.0, SOC_GRID_PCT, stored)).tolist())
        padded = np.vstack([self.table, np.zeros((FRAME_SHAPE[1] - TERMS, len(SOC_GRID_PCT)))])
        above = -(padded[:, 1:] + padded[:, :-1]) / 2
        above[VOLTAGE] = 1.0
        object.__setattr__(self, "_by_frame", (padded, np.diff(padded), above))

    def typical_slope_v(self, low_pct: float, high_pct: float) -> float:
        """The median rise for each point, between two SOCs."""
        points = np.linspace(low_pct, high_pct, len(SOC_GRID_PCT))
        return float(np.median(np.interp(points, SOC_GRID_PCT, np.gradient(self.table[0], GRID_STEP_PCT))))

    def curves(self, frames: Array) -> Array:
        """The voltage at each SOC of the grid, under the load of each row of a frame."""
        return frames @ self._by_frame[0]

    def implied_soc_pct(self, frames: Array) -> Array:
        """The present SOC by each row's load-compensated voltage, carried forward by the charge counted since."""
        _, rises, above = self._by_frame
        return _soc_below(frames @ above, frames @ rises) + (frames[..., :1, COUNT] - frames[..., COUNT])

    def resistances(self, soc_pct: float, g: float) -> list[float]:
        """dV/dx at light load, in volts per C, for the current and for each RC pair."""
        column = self._columns[min(max(round((soc_pct - GRID_START_PCT) / GRID_STEP_PCT), 0), LAST_SEGMENT + 1)]
        result = [column[k] + g * (column[k + LOADS] + g * column[k + 2 * LOADS]) for k in range(CURRENT, LOADS + 1)]
        for k in range(BENT_LOADS):
            bent = CURRENT + 3 * LOADS + k
            result[k] += BEND_PER_C * g * (column[bent] + g * column[bent + BENT_LOADS])
        return result

    def energy_wh_per_ah(self, soc_pct: float) -> float:
        """The energy that one cell holds above empty, at no load."""
        return max(0.0, value_at(self._stored_v_pct, soc_pct) / 100)


def value_at(curve: list[float], soc_pct: float) -> float:
    """Interpolate a curve on the grid, and extend it in a straight line."""
    position = (soc_pct - GRID_START_PCT) / GRID_STEP_PCT
    k = 0 if position < 0 else LAST_SEGMENT if position > LAST_SEGMENT else int(position)
    return curve[k] + (position - k) * (curve[k + 1] - curve[k])


def invert(curve: Array, cell_v: Array) -> Array:
    """The SOC at which a curve has each voltage."""
    left, right = curve[..., :-1], curve[..., 1:]
    return _soc_below(cell_v[..., None] - (left + right) / 2, right - left)


def _soc_below(above_v: Array, rise_v: Array) -> Array:
    """It measures how much of the curve is below the voltage, so a dip is no harm. It overwrites both arguments."""
    np.maximum(np.abs(rise_v, rise_v), _LEVEL_V, out=rise_v)
    np.minimum(np.maximum(np.divide(above_v, rise_v, above_v), _LESS_HALF, out=above_v), _HALF, out=above_v)
    soc_pct: Array = above_v.dot(_STEPS_PCT) + _MIDDLE_PCT
    return soc_pct
