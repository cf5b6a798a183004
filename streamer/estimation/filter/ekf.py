"""The extended Kalman filter that fuses the count with the voltage and the forest.

    s' = s + (1 + k) dq - b dt      s: SOC   dq: counted charge   k: the count's scale error   b: the sensor's offset

Besides these it holds j, the charge that moved unseen in the last gap; how far this battery's curve and resistance are
from the model's; and the lasting errors of circuit and forest that `noise` describes.
"""

from dataclasses import dataclass
from math import exp, expm1, hypot, sqrt

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from streamer.estimation.battery.features import PCT_PER_C_SECOND, Interval
from streamer.estimation.battery.model import Model
from streamer.estimation.battery.noise import FOREST_HORIZONS, START_ERRORS, VOLTAGE_HORIZONS
from streamer.estimation.checks.health import Faults
from streamer.estimation.filter.evidence import WHITE_SPACING_S, Measurement
from streamer.estimation.filter.suspects import Suspect, settle, weigh
from streamer.estimation.types import percent

SOC, OFFSET, SCALE, JUMP, CURVE, RESISTANCE, ERRORS = range(7)
HORIZONS = VOLTAGE_HORIZONS + FOREST_HORIZONS
STATES = ERRORS + len(HORIZONS)
_STARTS = [ERRORS + k for k in START_ERRORS]
# The rate at which each state is forgotten, per second and per point of charge moved.
_FORGETTING = np.array([(0.0, 0.0)] * ERRORS + [(-1 / h.time_s, -1 / h.throughput_pct) for h in HORIZONS])
_RENEWED = np.array([k >= ERRORS and k not in _STARTS for k in range(STATES)], dtype=np.float64)
_VOLTAGE_PADDING, _FOREST_PADDING = [0.0] * len(FOREST_HORIZONS), [0.0] * len(VOLTAGE_HORIZONS)

# The standard deviation of a SOC that may be anywhere from 0 to 100.
UNKNOWN_SOC_PCT = 30.0
# A given SOC is read off a dashboard, and is seldom wrong. When it is, it is far off.
GIVEN_SOC_PCT, GIVEN_SOC_TRUST, PLAINLY_WRONG_PCT = 0.3, 0.998, 16.0
# Without one, a battery is often full, give or take this much.
FULL_PCT, FULL_TRUST = 0.3, 0.2
# Most current sensors are within 0.2 % of the one-hour rate; a poor one is off by several percent.
GOOD_OFFSET_C, POOR_OFFSET_C, GOOD_OFFSET_TRUST = 0.002, 0.04, 0.75
OFFSET_DRIFT_S = 1e6
# The capacity is usually the model's; an aged battery's is not, and moves by up to 1 % in a cycle.
AGED_SCALE, SAME_SCALE_TRUST, SCALE_DRIFT_PER_CYCLE = 0.06, 0.85, 0.007
MAX_SCALE = 1.0
# The weight of the count's roughness in its variance. Chosen by cross-validation.
ROUGHNESS_WEIGHT = 2.0
# A gap longer than this may hide a charge or a drive, at up to this rate. Most hide none.
MIN_JUMP_GAP_S, UNSEEN_RATE_C, NO_JUMP_TRUST = 120.0, 1.0, 0.9
# In a shorter one the battery goes on much as before, give or take this rate. Parked, it drifts by this much a day.
SHORT_GAP_RATE_C, PARKED_PCT_PER_DAY = 0.3, 0.5
# A reading further out than this many standard deviations is weighed as if it were at that distance.
GATE_SIGMAS = 3.0
SETTLING_S = 60.0
# After a start or a possible jump, each reading supersedes those before it, which saw less of the load's history. So
# what they told of the jump is forgotten, at this rate per share of its age, for about this long.
SUPERSEDED_RATE, SUPERSEDED_S, NEWBORN_S = 2.0, 400.0, 10.0
# What may flow while the current sensor is stuck, for about as long as a manoeuvre.
BLIND_RATE_C, BLIND_SPELL_S = 1.0, 300.0
# While the voltage does not fit, the count is doubted by this much in a second, so that the estimate can recover.
MISFIT_DRIFT_PCT = 0.3
# The filter is corrected at every tick for this long after a start or gap, and then whenever there is fresh evidence.
EAGER_S = 20.0


@dataclass(slots=True)
class Belief:
    """What the filter holds, with each suspect weighed by the evidence."""

    soc_pct: float
    sigma_pct: float
    offset_c: float
    fade: float
    """The share of the model's capacity that is lost."""
    jump_pct: float
    """The charge that moved unseen in the last gap; after a start with no SOC, all of it."""
    cold_start_s: float | None
    """The time since a start with no SOC, until the first gap that may hide a jump."""


class SocFilter:
    def __init__(self, model: Model) -> None:
        self.uncorrected_s = self.fade = 0.0
        aged_scale = hypot(AGED_SCALE, model.noise.capacity_share, model.spread.capacity_share)
        same_scale = hypot(model.noise.capacity_share, model.spread.capacity_share)
        self.suspects = [
            Suspect(JUMP, 0.0, 0.0, 1.0),
            Suspect(OFFSET, POOR_OFFSET_C**2, GOOD_OFFSET_C**2, GOOD_OFFSET_TRUST),
            Suspect(SCALE, aged_scale**2, same_scale**2, SAME_SCALE_TRUST),
        ]
        self.ekf = ExtendedKalmanFilter(dim_x=STATES, dim_z=1, dim_u=1)
        self.ekf.x = np.zeros(STATES)
        self.ekf.P = np.diag([0.0, POOR_OFFSET_C**2, aged_scale**2, 0.0] + [1.0] * (STATES - CURVE))
        self.ekf.B = np.eye(STATES)[SOC]

    def start(self, soc_pct: float, *, given: bool) -> None:
        """Begin at a SOC that the user gave, or at a first guess."""
        self.allow_jump(UNKNOWN_SOC_PCT, GIVEN_SOC_TRUST)
        self.ekf.x[SOC] = soc_pct
        if given:
            self.ekf.P[SOC, SOC] += GIVEN_SOC_PCT**2
            self.suspects[0].limit = PLAINLY_WRONG_PCT
        else:
            self.ekf.x[JUMP] = soc_pct  # The whole SOC is the jump, from nothing.
            self.suspects[0] = Suspect(JUMP, UNKNOWN_SOC_PCT**2, FULL_PCT**2, FULL_TRUST, start=True)

    def predict(self, interval: Interval, *, rate_c: float, blind_pct: float = 0.0) -> None:
        """Move on by the counted charge. `blind_pct` is charge that a faulty sensor may have missed."""
        self.uncorrected_s = self.uncorrected_s + interval.step_s if interval.step_s else 0.0
        ekf, duration_s = self.ekf, interval.counted_s + interval.gap_s
        kept = np.exp(_FORGETTING @ (duration_s, interval.throughput_pct))
        fresh = (1 - kept * kept) * _RENEWED
        fresh[SOC] = ROUGHNESS_WEIGHT * interval.roughness_pct2 + blind_pct**2
        fresh[OFFSET] = GOOD_OFFSET_C**2 * interval.counted_s / OFFSET_DRIFT_S
        fresh[SCALE] = drift = SCALE_DRIFT_PER_CYCLE**2 * interval.throughput_pct / 100
        self.suspects[2].wide_variance += drift
        if gap_s := interval.gap_s:
            unseen_pct = hypot(rate_c, SHORT_GAP_RATE_C) * min(gap_s, MIN_JUMP_GAP_S) * PCT_PER_C_SECOND / 2
            fresh[SOC] += unseen_pct**2 + PARKED_PCT_PER_DAY**2 * min(gap_s / 86400, 365.0)
            for k in _STARTS:
                fresh[k] = expm1(gap_s * _FORGETTING[k, 0]) ** 2
        ekf.F.flat[:: STATES + 1] = kept
        ekf.F[SOC, OFFSET] = -interval.counted_s * PCT_PER_C_SECOND
        ekf.F[SOC, SCALE] = interval.charge_pct
        ekf.Q.flat[:: STATES + 1] = fresh
        ekf.predict(interval.charge_pct)
        self._supersede(interval.counted_s)
        if gap_s > MIN_JUMP_GAP_S:
            self.allow_jump(
                min(max(UNSEEN_RATE_C, abs(rate_c)) * gap_s * PCT_PER_C_SECOND, UNKNOWN_SOC_PCT), NO_JUMP_TRUST
            )

    def allow_jump(self, sigma_pct: float, trust: float) -> None:
        """Close the question of the last jump, and open that of a new one: s' = s + j."""
        ekf = self.ekf
        ekf.x, ekf.P = settle(ekf.x, ekf.P, self.suspects[0])
        ekf.x[JUMP] = ekf.P[JUMP, :] = ekf.P[:, JUMP] = 0.0
        ekf.P[np.ix_((SOC, JUMP), (SOC, JUMP))] += sigma_pct**2
        self.suspects[0] = Suspect(JUMP, sigma_pct**2, 0.0, trust)

    def prediction(self) -> tuple[float, float]:
        """The SOC and its standard deviation, with every suspect left open."""
        return float(self.ekf.x[SOC]), sqrt(max(self.ekf.P[SOC, SOC], 0.0))

    def due(self, age_s: float) -> bool:
        """Whether it is time for a correction, `age_s` after the start or the last gap."""
        return age_s < EAGER_S or self.uncorrected_s > WHITE_SPACING_S - 0.5

    def update(self, measurements: list[Measurement], age_s: float) -> None:
        """Weigh in the voltage and, if there is one, the forest, `age_s` after the start or the last gap."""
        ekf = self.ekf
        rows = [[m.slope, m.offset_gain, 0.0, 0.0, m.curve_gain, m.resistance_gain] for m in measurements]
        rows[0] += measurements[0].loadings + _VOLTAGE_PADDING
        if len(rows) > 1:
            rows[1] += _FOREST_PADDING + measurements[1].loadings
        jacobian = np.array(rows)
        explained = jacobian[:, OFFSET:] @ ekf.x[OFFSET:]
        expected_variances = (jacobian @ ekf.P @ jacobian.T).tolist()
        white = np.zeros((len(rows), len(rows)))
        for k, (m, known) in enumerate(zip(measurements, explained.tolist(), strict=True)):
            white[k, k] = max(m.white_variance, ((m.innovation - known) / GATE_SIGMAS) ** 2 - expected_variances[k][k])
        ekf.update(np.array([m.innovation for m in measurements]), lambda _: jacobian, lambda _: explained, R=white)
        self._keep_in_range(age_s)
        self.uncorrected_s = 0.0

    def belief(self) -> Belief:
        mean, covariance = weigh(self.ekf.x[:CURVE].tolist(), self.ekf.P[:CURVE, :CURVE].tolist(), self.suspects)
        self.fade = 1 - 1 / (1 + min(max(mean[SCALE], -MAX_SCALE / 2), MAX_SCALE))
        soc_pct, sigma_pct, jump = percent(mean[SOC]), sqrt(max(covariance[SOC][SOC], 0.0)), self.suspects[0]
        return Belief(soc_pct, sigma_pct, mean[OFFSET], self.fade, mean[JUMP], jump.age_s if jump.start else None)

    def _supersede(self, step_s: float) -> None:
        """The noise enters s and j alike, so what is known if there was no jump stays known."""
        jump, covariance = self.suspects[0], self.ekf.P
        jump.age_s += step_s
        if jump.age_s < 5 * SUPERSEDED_S:
            share = SUPERSEDED_RATE * step_s / (jump.age_s + NEWBORN_S) * exp(-jump.age_s / SUPERSEDED_S)
            share *= jump.chance_of_wide(float(self.ekf.x[JUMP]), float(covariance[JUMP, JUMP]))
            room = max(jump.wide_variance - covariance[JUMP, JUMP], 0.0)
            covariance[SOC : JUMP + 1 : JUMP, SOC : JUMP + 1 : JUMP] += min(share * covariance[SOC, SOC], room)

    def _keep_in_range(self, age_s: float) -> None:
        x, covariance = self.ekf.x, self.ekf.P
        # Just after a start, the next reading may undo an excess by itself, and it would be undone twice.
        slack_pct = FULL_PCT + GATE_SIGMAS * sqrt(max(covariance[SOC, SOC], 0.0)) * exp(-age_s / SETTLING_S)
        for state, low, high in ((SCALE, -MAX_SCALE / 2, MAX_SCALE), (SOC, -slack_pct, 100 + slack_pct)):
            if not low <= (value := x[state]) <= high:
                # The likeliest state on the limit: the others move with this one as far as they are correlated.
                x += covariance[state] * ((min(max(value, low), high) - value) / covariance[state, state])


def blind_pct(faults: Faults, current_c: float, step_s: float) -> float:
    """The standard deviation of the charge that the count may have missed in a step."""
    if faults.lost or faults.current_stuck:
        return hypot(BLIND_RATE_C, current_c) * PCT_PER_C_SECOND * sqrt(BLIND_SPELL_S * step_s)
    return MISFIT_DRIFT_PCT * sqrt(step_s) if faults.misfit else 0.0
