"""filterpy's filter, with its predictions put off until something needs the whole state.

Between corrections only the first four states are read, and they move among themselves. So they are kept up each
second in plain numbers, and the rest catch up in one prediction, which comes to the same.
"""

import threading
from math import exp
from typing import Final

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from streamer.estimation.filter.mixture import Moments
from streamer.estimation.kernel import Array
from streamer.estimation.model.noise import FOREST_HORIZONS, START_ERRORS, VOLTAGE_HORIZONS

SOC, OFFSET, SCALE, JUMP, CURVE, RESISTANCE, ERRORS = range(7)
HORIZONS = VOLTAGE_HORIZONS + FOREST_HORIZONS
STATES: Final = ERRORS + len(HORIZONS)
# The rate at which each error is forgotten, per second and per point of charge moved; and whether it is a start's.
_FORGETTING = [(1 / h.time_s, 1 / h.throughput_pct, k in START_ERRORS) for k, h in enumerate(HORIZONS)]
# Filters share every matrix but their covariance, F and Q within a thread. A fleet mostly waits for memory.
_IDENTITY, _SHARED = np.eye(STATES), threading.local()


class LazyEkf:
    def __init__(self, variances: list[float]) -> None:
        self._ekf = ExtendedKalmanFilter(dim_x=STATES, dim_z=2, dim_u=1)
        self._ekf.x, self._ekf.P, self._ekf.B = np.zeros(STATES), np.diag(variances), np.eye(STATES)[SOC]
        self._ekf._I = _IDENTITY
        self._ekf.F = self._ekf.Q = self._ekf.P_prior = self._ekf.P_post = None
        self._first: Moments | None = None
        self.charge_pct = self.drift_pct = self.duration_s = self.throughput_pct = 0.0
        """The sums of the steps that the other states have yet to take."""

    def first(self) -> Moments:
        """The mean and the covariance of the first four states. They may be changed in place."""
        if self._first is None:
            self._first = self._ekf.x[:CURVE].tolist(), self._ekf.P[:CURVE, :CURVE].tolist()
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
            x, covariance, (first_x, block) = self._ekf.x.data, self._ekf.P.data, self._first
            for k in range(CURVE):
                x[k] = first_x[k]
                for j in range(CURVE):
                    covariance[k, j] = block[k][j]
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

    def update(self, jacobian: Array, innovation: Array, noise: Array) -> None:
        """Correct the whole state."""
        ekf = self.whole()
        ekf.R = noise
        ekf.update(0.0, lambda _: jacobian, lambda _: 0.0, residual=lambda *_: innovation)
        ekf.P_post = None

    def _catch_up(self, gap_s: float) -> None:
        if not hasattr(_SHARED, "matrices"):
            _SHARED.matrices = np.eye(STATES), np.zeros((STATES, STATES))
        ekf, first = self._ekf, self.first()
        ekf.F, ekf.Q = _SHARED.matrices
        moves, fresh = ekf.F.ravel().data, ekf.Q.ravel().data
        for k, (per_s, per_pct, start) in enumerate(_FORGETTING):
            at, kept = (ERRORS + k) * (STATES + 1), exp(-per_s * self.duration_s - per_pct * self.throughput_pct)
            moves[at], fresh[at] = kept, (1 - exp(-per_s * gap_s)) ** 2 if start else 1 - kept * kept
        moves[OFFSET], moves[SCALE] = self.drift_pct, self.charge_pct  # In the row of the SOC, which is the first.
        ekf.predict(self.charge_pct)
        self._first, ekf.P_prior = first, None
        self.charge_pct = self.drift_pct = self.duration_s = self.throughput_pct = 0.0
