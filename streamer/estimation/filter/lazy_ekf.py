"""filterpy's filter, with its predictions put off until something needs the whole state.

Between corrections only the first four states are read, and they move among themselves. So they are kept up each
second in plain numbers, and the rest catch up in one prediction, which comes to the same.
"""

from math import expm1

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from streamer.estimation.battery.features import Array
from streamer.estimation.battery.noise import FOREST_HORIZONS, START_ERRORS, VOLTAGE_HORIZONS
from streamer.estimation.filter.suspects import Moments

SOC, OFFSET, SCALE, JUMP, CURVE, RESISTANCE, ERRORS = range(7)
HORIZONS = VOLTAGE_HORIZONS + FOREST_HORIZONS
STATES = ERRORS + len(HORIZONS)
_STARTS = [ERRORS + k for k in START_ERRORS]
# The rate at which each state is forgotten, per second and per point of charge moved.
_FORGETTING = np.array([(0.0, 0.0)] * ERRORS + [(-1 / h.time_s, -1 / h.throughput_pct) for h in HORIZONS])
_RENEWED = np.array([k >= ERRORS and k not in _STARTS for k in range(STATES)], dtype=np.float64)
_FIRST = slice(CURVE)
_BLOCK = (_FIRST, _FIRST)


class LazyEkf:
    def __init__(self, variances: list[float]) -> None:
        self._ekf = ExtendedKalmanFilter(dim_x=STATES, dim_z=1, dim_u=1)
        self._ekf.x, self._ekf.P, self._ekf.B = np.zeros(STATES), np.diag(variances), np.eye(STATES)[SOC]
        self._kept: Array = self._ekf.F.reshape(-1)[:: STATES + 1]
        self._fresh: Array = self._ekf.Q.reshape(-1)[:: STATES + 1]
        self._first: Moments | None = None
        self.charge_pct = self.drift_pct = self.duration_s = self.throughput_pct = 0.0
        """The sums of the steps that the other states have yet to take."""

    def first(self) -> Moments:
        """The mean and the covariance of the first four states. They may be changed in place."""
        if self._first is None:
            self._first = self._ekf.x[_FIRST].tolist(), self._ekf.P[_BLOCK].tolist()
        return self._first

    def whole(self) -> ExtendedKalmanFilter:
        """The filter, up to date. It may be changed, until the next call of `first` or `predict`."""
        if self.duration_s:
            self._catch_up(0.0)
        return self.behind

    @property
    def behind(self) -> ExtendedKalmanFilter:
        """The filter without the steps that are put off, as it is stored."""
        if self._first is not None:
            self._ekf.x[_FIRST], self._ekf.P[_BLOCK] = self._first
            self._first = None
        return self._ekf

    def predict(self, charge_pct: float, drift_pct: float, variances: tuple[float, float, float]) -> None:
        """s' = s + (1 + k) charge + b drift, and noise for each of s, b and k. `elapse` must follow."""
        x, covariance = self.first()
        soc, offset, scale = covariance[SOC], covariance[OFFSET], covariance[SCALE]
        x[SOC] += drift_pct * x[OFFSET] + charge_pct * x[SCALE] + charge_pct
        for k in range(4):
            soc[k] += drift_pct * offset[k] + charge_pct * scale[k]
        soc[SOC] += drift_pct * soc[OFFSET] + charge_pct * soc[SCALE] + variances[0]
        for k in range(1, 4):
            covariance[k][SOC] = soc[k]
        offset[OFFSET] += variances[1]
        scale[SCALE] += variances[2]
        self.charge_pct += charge_pct
        self.drift_pct += drift_pct

    def elapse(self, duration_s: float, throughput_pct: float, gap_s: float) -> None:
        """Let the errors be forgotten. After a gap, the pairs' start is unknown again."""
        self.duration_s += duration_s
        self.throughput_pct += throughput_pct
        if gap_s:
            self._catch_up(gap_s)

    def _catch_up(self, gap_s: float) -> None:
        ekf, first = self._ekf, self.first()
        kept = np.exp(_FORGETTING.dot((self.duration_s, self.throughput_pct)), out=self._kept)
        np.multiply(1 - kept * kept, _RENEWED, out=self._fresh)
        if gap_s:
            for k in _STARTS:
                self._fresh[k] = expm1(gap_s * _FORGETTING[k, 0]) ** 2
        ekf.F[SOC, OFFSET], ekf.F[SOC, SCALE] = self.drift_pct, self.charge_pct
        ekf.predict(self.charge_pct)
        self._first = first
        self.charge_pct = self.drift_pct = self.duration_s = self.throughput_pct = 0.0
