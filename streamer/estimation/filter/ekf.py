"""The extended Kalman filter that fuses the count with the voltage and the forest.

    s' = s + (1 + k) dq - b dt      s: SOC   dq: counted charge   k: the count's scale error   b: the sensor's offset

Besides these it holds j, the charge that moved unseen in the last gap; how far this battery's curve and resistance are
from the model's; and the lasting errors of circuit and forest that `noise` describes.
"""

from math import exp, hypot, sqrt
from typing import Any, cast

import numpy as np

from streamer.estimation.features.gaps import MIN_JUMP_GAP_S, UNSEEN_RATE_C, Gap
from streamer.estimation.features.rolling import Interval
from streamer.estimation.filter.lazy_ekf import CURVE, ERRORS, JUMP, OFFSET, RESISTANCE, SCALE, SOC, STATES, LazyEkf
from streamer.estimation.filter.measurements import Measurement
from streamer.estimation.filter.mixture import MIN_VARIANCE, MixturePrior, Moments, settle, weigh
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import VOLTAGE_STATES
from streamer.estimation.model.terms import PCT_PER_C_SECOND

# The standard deviation of a SOC that may be anywhere from 0 to 100.
UNKNOWN_SOC_PCT = 30.0
# A given SOC is read off a dashboard, and is seldom wrong. When it is, it is far off.
GIVEN_SOC_PCT, GIVEN_SOC_WEIGHT, PLAINLY_WRONG_PCT = 0.3, 0.998, 16.0
# Without one, a battery is often full, give or take this much.
FULL_PCT, FULL_WEIGHT = 0.3, 0.2
# Most current sensors are within 0.2 % of the one-hour rate; a poor one is off by several percent.
GOOD_OFFSET_C, POOR_OFFSET_C, GOOD_OFFSET_WEIGHT = 0.002, 0.04, 0.75
# A flat curve says little of it, and what it seems to say is mostly wrong. A learnt model has seen this sensor work.
FIRM_OFFSET_WEIGHT = 0.99
OFFSET_DRIFT_S = 1e6
# The capacity is usually the model's; an aged battery's is not, and moves by up to 1 % in a cycle.
AGED_SCALE, SAME_SCALE_WEIGHT, SCALE_DRIFT_PER_CYCLE = 0.1, 0.85, 0.007
# A flat curve shows it only at its step and its ends, so those must be free to say more.
FLAT_AGED_SCALE = 0.15
# A generic model's uncertainty holds most of that already, and the error in its curve's slope must not pass for age.
GENERIC_AGED_SCALE = 0.05
# A capacity that has just been measured may yet be off by this share.
MEASURED_SCALE = 0.02
MAX_SCALE = 1.0
# On a plateau whose place is not known, a knee that comes late means that the SOC was put too high, and not that the
# pack has grown: none holds more than its rating by over this share.
MAX_GAIN = 0.03
# The weight of the count's roughness in its variance. The first is chosen by cross-validation, and leaves room for the
# voltage to correct it. On a flat curve it cannot, so the second is near the 0.5 of a current that is pure noise.
ROUGHNESS_WEIGHT, FLAT_ROUGHNESS_WEIGHT = 2.0, 0.7
# Most long gaps hide no charge or drive.
NO_JUMP_WEIGHT = 0.9
# A reading further out than this many standard deviations is weighed as if it were at that distance.
GATE_SIGMAS = 3.0
# For about this long after a start the SOC may lie beyond empty or full, since the next reading may undo that itself.
SETTLING_S = 60.0
# After a start or a possible jump, each reading supersedes those before it, which saw less of the load's history. So
# what they told of the jump is forgotten, at this rate per share of its age, for about this long.
SUPERSEDED_RATE, SUPERSEDED_S, NEWBORN_S = 2.0, 400.0, 10.0
# The point-mass filter has found another SOC, and not just a better figure for this one, when they are this far apart.
ELSEWHERE_SIGMAS, ELSEWHERE_PCT = 2.5, 1.0
# A filter that is less sure than this has no SOC of its own, and learns nothing from where it turns out to be.
UNPLACED_PCT = 8.0
# Its variance is taken over when it is beyond this factor of the filter's, so that no evidence is counted twice.
CHANGED_FACTOR = 1.35
_LEARNT = slice(OFFSET, SCALE + 1)
# The states that the voltage's measurement bears on, and those that the forest's does.
_ERRORS = range(ERRORS, ERRORS + VOLTAGE_STATES), range(ERRORS + VOLTAGE_STATES, STATES)
_MEASURED = [[SOC, OFFSET, CURVE, RESISTANCE, *errors] for errors in _ERRORS]


class SocFilter:
    def __init__(self, model: Model) -> None:
        self.model = model
        same_scale = hypot(model.noise.capacity_share, model.posterior.capacity_share)
        aged_scale = FLAT_AGED_SCALE if model.flat else GENERIC_AGED_SCALE if model.generic else AGED_SCALE
        aged_scale = hypot(aged_scale, same_scale)
        offset_weight = FIRM_OFFSET_WEIGHT if model.flat or model.segments else GOOD_OFFSET_WEIGHT
        self.jump = MixturePrior(JUMP, 0.0, 0.0, 1.0)
        self.offset = MixturePrior(OFFSET, POOR_OFFSET_C**2, GOOD_OFFSET_C**2, offset_weight)
        self.scale = MixturePrior(SCALE, aged_scale**2, same_scale**2, SAME_SCALE_WEIGHT)
        self.lazy = LazyEkf([0.0, POOR_OFFSET_C**2, aged_scale**2, 0.0] + [1.0] * (STATES - CURVE))
        self._roughness_weight = FLAT_ROUGHNESS_WEIGHT if model.flat else ROUGHNESS_WEIGHT

    def start(self, soc_pct: float, *, given: bool) -> None:
        """Begin at a SOC that the user gave, or at a first guess."""
        self.lazy.first()[0][SOC] = soc_pct
        self.allow_jump(UNKNOWN_SOC_PCT, GIVEN_SOC_WEIGHT)
        if given:
            self.widen(GIVEN_SOC_PCT)
            self.jump.limit = PLAINLY_WRONG_PCT
        else:
            self.lazy.whole().x[JUMP] = soc_pct  # The whole SOC is the jump, from nothing.
            # A profile's curve ends where its car stops charging, which may be well below 100.
            weight = 0.0 if self.model.generic and self.model.coverage.soc_pct[1] < 99 else FULL_WEIGHT
            self.jump = MixturePrior(JUMP, UNKNOWN_SOC_PCT**2, FULL_PCT**2, weight, start=True)

    def predict(self, interval: Interval, gap: Gap | None, blind_pct: float) -> tuple[float, float, float]:
        """Move on by the count. Return the charge, the change for each C of offset, and the variance that was added.

        `blind_pct` is charge that a faulty sensor may have missed.
        """
        charge_pct, drift_pct = interval.charge_pct, -interval.counted_s * PCT_PER_C_SECOND
        variance = self._roughness_weight * interval.roughness_pct2 + blind_pct * blind_pct
        if gap:
            charge_pct += gap.charge_pct
            variance += gap.variance_pct2
        ageing = SCALE_DRIFT_PER_CYCLE**2 * interval.throughput_pct / 100
        self.scale.wide_variance += ageing
        wander = GOOD_OFFSET_C**2 * interval.counted_s / OFFSET_DRIFT_S
        self.lazy.predict(charge_pct, drift_pct, (variance, wander, ageing))
        self.lazy.elapse(interval.counted_s + interval.gap_s, interval.throughput_pct, interval.gap_s)
        return charge_pct, drift_pct, variance

    def follow_jumps(self, step_s: float, gap: Gap | None) -> None:
        """Where the curve is steep enough, the filter decides by itself whether a gap hid a jump."""
        self._supersede(step_s)
        if gap and gap.length_s > MIN_JUMP_GAP_S:
            reach_pct = max(UNSEEN_RATE_C, abs(gap.before_c)) * gap.length_s * PCT_PER_C_SECOND
            reach_pct = max(reach_pct, abs(gap.charge_pct)) if gap.metered else reach_pct
            self.allow_jump(min(reach_pct, UNKNOWN_SOC_PCT), NO_JUMP_WEIGHT)

    def follow(self, soc_pct: float, sigma_pct: float) -> None:
        """Where it is not, take over the point-mass filter's posterior."""
        (mean, covariance), (x, open_covariance) = self.weighed(), self.lazy.first()
        residual_pct, variance, wanted = soc_pct - mean[SOC], max(covariance[SOC][SOC], MIN_VARIANCE), sigma_pct**2
        if (
            residual_pct**2 > ELSEWHERE_SIGMAS**2 * max(variance, open_covariance[SOC][SOC]) + ELSEWHERE_PCT**2
            or variance > UNPLACED_PCT**2
        ):
            self.place(soc_pct, sigma_pct)
        elif wanted < variance / CHANGED_FACTOR:
            # The one measurement that leads to the same belief. So the end of a charge tells of the capacity too.
            noise, row = 1 / (1 / wanted - 1 / variance), np.eye(1, STATES, SOC)
            innovation = mean[SOC] + residual_pct * (1 + noise / variance) - x[SOC]
            self.lazy.update(row, np.array([innovation]), np.array([[noise]]))
            if self.model.generic:
                self._limit(SCALE, -MAX_GAIN, MAX_SCALE)
            self._keep_in_range(0.0)
        elif wanted > variance * CHANGED_FACTOR:
            x[SOC] += residual_pct * (1 - variance / wanted)
            open_covariance[SOC][SOC] += wanted - variance

    def place(self, soc_pct: float, sigma_pct: float) -> None:
        """Set the SOC, which then says nothing of the other states."""
        ekf = self.lazy.whole()
        ekf.x[SOC], ekf.P[SOC, :], ekf.P[:, SOC], ekf.P[SOC, SOC] = soc_pct, 0.0, 0.0, sigma_pct**2

    def shift(self, by_pct: float) -> None:
        self.lazy.first()[0][SOC] += by_pct

    def widen(self, sigma_pct: float) -> None:
        self.lazy.first()[1][SOC][SOC] += sigma_pct**2

    def learnt(self) -> list[float]:
        """The offset and the scale, with their covariance."""
        x, covariance = self.lazy.first()
        return [*x[_LEARNT], *covariance[OFFSET][_LEARNT], *covariance[SCALE][_LEARNT]]

    def unlearn(self, learnt: list[float]) -> None:
        """Go back to what `learnt` gave, and leave the SOC where it seems to be."""
        soc_pct = self.weighed()[0][SOC]
        x, covariance = self.lazy.whole().x, self.lazy.whole().P
        covariance[_LEARNT, :] = covariance[:, _LEARNT] = 0.0
        x[_LEARNT], covariance[_LEARNT, _LEARNT] = learnt[:2], np.reshape(learnt[2:], (2, 2))
        self.shift(soc_pct - self.weighed()[0][SOC])

    def take_models_capacity(self) -> None:
        """The model has just measured this very battery's capacity, so it has had no time to age."""
        fresh = SocFilter(self.model)
        self.offset, self.scale = fresh.offset, fresh.scale
        fresh.lazy.whole().P[SCALE, SCALE] = self.scale.narrow_variance + MEASURED_SCALE**2
        self.unlearn(fresh.learnt())

    def rescale(self, capacity_ratio: float) -> None:
        """Keep the offset and the capacity as they were under a model with this many times our capacity."""
        ekf = self.lazy.whole()
        ekf.x[OFFSET] *= capacity_ratio
        if capacity_ratio != 1:
            ekf.x, ekf.P = settle(ekf.x, ekf.P, self.scale)
            ekf.x[SCALE], self.scale.weight = (1 + ekf.x[SCALE]) / capacity_ratio - 1, 0.0

    def forget_errors(self) -> None:
        x, covariance = self.lazy.whole().x, self.lazy.whole().P
        x[CURVE:] = covariance[CURVE:, :] = covariance[:, CURVE:] = 0.0
        covariance[CURVE:, CURVE:] = np.eye(STATES - CURVE)

    def allow_jump(self, sigma_pct: float, weight: float) -> None:
        """Close the question of the last jump, and open that of a new one: s' = s + j."""
        ekf = self.lazy.whole()
        ekf.x, ekf.P = settle(ekf.x, ekf.P, self.jump)
        ekf.x[JUMP] = ekf.P[JUMP, :] = ekf.P[:, JUMP] = 0.0
        ekf.P[np.ix_((SOC, JUMP), (SOC, JUMP))] += sigma_pct**2
        self.jump = MixturePrior(JUMP, sigma_pct**2, 0.0, weight)

    def prediction(self) -> tuple[float, float]:
        """The SOC and its standard deviation, with every mixture at its wide prior."""
        x, covariance = self.lazy.first()
        return x[SOC], sqrt(max(covariance[SOC][SOC], 0.0))

    def update(self, measurements: list[Measurement], age_s: float) -> None:
        """Weigh in the voltage and, if there is one, the forest, `age_s` after the start or the last gap."""
        soc_pct, ekf, count = self.prediction()[0], self.lazy.whole(), len(measurements)
        jacobian, noise, innovation = np.zeros((count, STATES)), np.zeros((count, count)), np.zeros(count)
        gains, x = cast(Any, jacobian.ravel().data), ekf.x.data
        for k, m in enumerate(measurements):
            row, expected = [m.slope, m.offset_gain, m.curve_gain, m.resistance_gain, *m.loadings], -m.slope * soc_pct
            for j, gain in enumerate(row):
                gains[k * STATES + (state := _MEASURED[k][j])] = gain
                expected += gain * float(x[state])
            innovation[k], variance = m.residual - expected, m.white_variance
            if (gated := ((m.residual - expected) / GATE_SIGMAS) ** 2) > variance:
                variance = max(variance, gated - float(jacobian[k].dot(ekf.P).dot(jacobian[k])))
            noise[k, k] = variance
        self.lazy.update(jacobian, innovation, noise)
        self._keep_in_range(GATE_SIGMAS * self.prediction()[1] * exp(-age_s / SETTLING_S))

    def weighed(self) -> Moments:
        """The mean and the covariance of the first four states, with each mixture prior weighed by the evidence."""
        x, covariance = self.lazy.first()
        return weigh(x, covariance, [self.jump, self.offset, self.scale])

    def scale_sigma(self) -> float:
        """The standard deviation of the count's scale, if the battery may have aged."""
        return sqrt(max(self.lazy.first()[1][SCALE][SCALE], 0.0))

    def _supersede(self, step_s: float) -> None:
        """The noise enters s and j alike, so what is known if there was no jump stays known."""
        jump, (x, covariance) = self.jump, self.lazy.first()
        jump.age_s += step_s
        if jump.age_s < 5 * SUPERSEDED_S:
            share = SUPERSEDED_RATE * step_s / (jump.age_s + NEWBORN_S) * exp(-jump.age_s / SUPERSEDED_S)
            share *= jump.chance_of_wide(x[JUMP], covariance[JUMP][JUMP])
            noise = min(share * covariance[SOC][SOC], max(jump.wide_variance - covariance[JUMP][JUMP], 0.0))
            for row in (covariance[SOC], covariance[JUMP]):
                row[SOC] += noise
                row[JUMP] += noise

    def _keep_in_range(self, slack_pct: float) -> None:
        self._limit(SCALE, -MAX_SCALE / 2, MAX_SCALE)
        self._limit(SOC, -FULL_PCT - slack_pct, 100 + FULL_PCT + slack_pct)

    def _limit(self, state: int, low: float, high: float) -> None:
        if not low <= (value := self.lazy.first()[0][state]) <= high:
            x, covariance = self.lazy.whole().x, self.lazy.whole().P
            # The likeliest state on the limit: the others move with this one as far as they are correlated.
            x += covariance[state] * ((min(max(value, low), high) - value) / covariance[state, state])
