"""A point-mass (grid) filter, for batteries whose curve is flat.

On a plateau a millivolt is worth many points, so a filter that linearises the curve around one SOC leaps to wherever
the voltage fits best. This keeps a probability for every half point instead, and for each the lasting errors that it
would need to explain the voltage. Only a step or the knee at the end of a charge can then tell them apart.
"""

from dataclasses import dataclass
from math import ceil, exp, fsum, hypot, sqrt

import numpy as np

from streamer.estimation.features.gaps import CHARGING_C, MAX_BRIDGED_S, Gap
from streamer.estimation.features.rolling import HYSTERESIS_SWING_PCT, Interval
from streamer.estimation.features.ticks import Tick
from streamer.estimation.filter.mixture import TINY
from streamer.estimation.model.circuit import KNEE_PCT, SOC_GRID_PCT, grid_index
from streamer.estimation.model.model import Model
from streamer.estimation.model.operating_point import OperatingPoint
from streamer.estimation.model.terms import CHARGING_PAIR, COUNT, HYSTERESIS, LOADS, MINUTE_ROW, VOLTAGE, Array

STEP_PCT = 0.5
SOCS_PCT = np.arange(0.0, 100 + STEP_PCT / 2, STEP_PCT)
POINTS = len(SOCS_PCT)
# The lasting errors, each of unit variance: a shift in voltage, one in SOC, a share of the drop, and a slow drop.
ERRORS = 4
# None grows beyond this. Otherwise a SOC that has been ruled out would in time explain any steady voltage, and return.
MAX_ERROR_SIGMAS = 3.0
# The columns of the table: the errors' means, their covariance, and the hysteresis.
_MEAN, _COVARIANCE, _LAG = slice(ERRORS), slice(ERRORS, ERRORS + ERRORS**2), ERRORS + ERRORS**2
_PRIOR = np.array([*np.zeros(ERRORS), *np.eye(ERRORS).ravel(), 0.0])
_ROWS = np.arange(POINTS)

# The sizes from here to FRESH_S are chosen on the buses' first halves.
# The errors are forgotten over this much charge, or this long.
ERROR_PCT, ERROR_S = 25.0, 86400.0
# However well a model fitted, a pack's plateau wanders by this many volts, its steps by these points, and its drop by
# this share.
LEAST_ERRORS = (0.006, 2.0, 0.1)
# The ends of the curve define empty and full, so only what lies between can be shifted further than this.
_MAX_SHIFT_PCT = 1 + np.minimum(SOCS_PCT, 100 - SOCS_PCT) / 6
# The slow pairs' resistance in volts per C.
SLOW_V = 0.08
# A curve rises, so however unsure its steep ends are, they cannot lie beyond the plateau: this is about its one step.
MAX_UNKNOWN_V = 0.04
# What is left beside the errors, in volts, points and shares of the drop.
ROUGH_V, ROUGH_PCT, ROUGH_SHARE = 0.004, 0.3, 0.1
# After a start or gap the slow pairs' drop is unknown, by this much for about this long.
UNSETTLED_V, UNSETTLED_S = 0.008, 120.0
# A full cell overshoots by up to this much, and with time settles this little above the plateau.
OVERSHOOT_V, SETTLED_FULL_V = 0.15, 0.008
_OVERSHOOT_V = OVERSHOOT_V * np.maximum((SOCS_PCT - KNEE_PCT) / (100 - KNEE_PCT), 0.0) ** 3
# At the knee the voltage is above the upper plateau's, which lies at this SOC, and has lately risen, by more than the
# step between LFP's plateaus. The start of a charge lifts it too, so the mean hysteresis must show a lasting one.
PLATEAU_PCT, KNEE_V, LASTING_HYSTERESIS = 80.0, 0.04, 0.6
# A charge that has reached its knee is above the first SOC and likely above the second, unless the sign of it is false.
ANCHOR_PCT, FALSE_ANCHOR = (93.0, 97.0), 1e-3
_ANCHOR = FALSE_ANCHOR ** np.interp(SOCS_PCT, ANCHOR_PCT, (1.0, 0.0)) ** 2
# An LFP cell ages by losing lithium, and its step stays as many ampere-hours above empty. So beyond this loss of
# capacity the middle of the curve moves up, by this many points for all of it.
STEP_FADE, STEP_PER_FADE_PCT = 0.08, 55.0
_MIDDLE = np.interp(SOCS_PCT, (0.0, 55.0, 72.0, 100.0), (0.0, 1.0, 1.0, 0.0))
# The voltage is read this often, and this much of it counts as one reading.
READ_EVERY_S, FRESH_S = 35.0, 900.0
# While the SOC is less sure than this there is no count to protect, and each reading is worth this share of one.
LOST_PCT, LOST_FRESH = 15.0, 0.5

# Student's t, for heavy tails.
DEGREES_OF_FREEDOM = 4.0
# A count errs in proportion to how far it has come, which is about this far.
TYPICAL_DEPTH_PCT = 30.0
# Of the unseen charges that had the time, this share ran to within about this much of full.
TO_FULL_SHARE, FULL_PCT = 0.6, 1.0
# A logger's habits are judged on about this many long gaps.
# One that always breaks off in use misses this many times more of the count.
PATCHY_GAPS, PATCHY_VARIANCE = 20, 3.0
# No SOC is ever ruled out for good.
LEAST_CHANCE = 1e-9
# The bounds, and between them the middle 80 %, which is this many standard deviations wide. A remote chance of a jump
# thus widens the bounds and leaves the estimate alone.
_QUANTILES, MIDDLE_SIGMAS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]), 2.56


@dataclass(frozen=True, slots=True)
class Posterior:
    """The likely SOC, its standard deviation, and its 95 % bounds."""

    soc_pct: float
    sigma_pct: float
    low_pct: float
    high_pct: float


class PointMassFilter:
    """`chance[k]` is that of a SOC of `SOCS_PCT[k] + shift_pct`, and `table[k]` holds what goes with it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.chance = np.full(POINTS, 1 / POINTS)
        self.table = np.tile(_PRIOR, (POINTS, 1))
        self.shift_pct = self.variance_pct2 = self.unread_s = self.unread_pct = self.patchiness = 0.0
        self._quantiles: tuple[Array, list[float]] | None = None
        """Those of a `chance`, which is replaced whenever it changes."""

    def start(self, soc_pct: float, sigma_pct: float, weight: float) -> None:
        """The SOC is near this one with a chance of `weight`, and otherwise anywhere."""
        self.chance = weight * _bell(soc_pct, sigma_pct) + (1 - weight) / POINTS
        self.table[:], self.shift_pct = _PRIOR, 0.0

    def widen_errors(self) -> None:
        """The model has changed. The errors keep their means, or the same voltage would be counted twice."""
        self.table[:, _COVARIANCE] = _PRIOR[_COVARIANCE]

    def predict(self, interval: Interval, moved_pct: float, variance_pct2: float, scale_sigma: float) -> None:
        """Move on by the filter's count, whose scale is known to `scale_sigma`."""
        self.shift_pct += moved_pct
        counted_pct2 = (1 + PATCHY_VARIANCE * self._missing) * variance_pct2
        self.variance_pct2 += counted_pct2 + scale_sigma**2 * TYPICAL_DEPTH_PCT * abs(moved_pct)
        self.unread_s += interval.counted_s + interval.gap_s
        self.unread_pct += moved_pct

    def allow_jump(self, gap: Gap) -> None:
        """Let some of each SOC's chance go wherever a charge or a drive in the gap could have taken it."""
        self._catch_up()
        if gap.length_s > MAX_BRIDGED_S:
            self.patchiness += (gap.cut_off - self.patchiness) / PATCHY_GAPS
        if not (jumps := gap.jumps(self._missing, self._model.noise.jump_share)):
            return
        errors = self.chance @ self.table
        chances = (1 - fsum(share for share, _ in jumps)) * self.chance
        weighed = chances[:, None] * self.table
        for share, reach_pct in jumps:
            moved = share * self._spread_by(reach_pct)
            chances, weighed = chances + moved, weighed + moved[:, None] * np.append(errors[:_LAG], np.sign(reach_pct))
        self.chance = chances + TINY
        self.table = weighed / self.chance[:, None]

    def due(self, age_s: float) -> bool:
        return self.unread_s >= READ_EVERY_S or not age_s

    def update(self, tick: Tick, point: OperatingPoint) -> None:
        """Weigh each SOC by how well it explains the last minute's voltage, and correct its errors."""
        fresh = (min(max(self.unread_s, 1.0), FRESH_S / 2) if tick.age_s else READ_EVERY_S) / FRESH_S
        self._catch_up()
        if self.posterior().sigma_pct > LOST_PCT:
            fresh = max(fresh, LOST_FRESH)
        table, (residual_v, loadings, rough) = self.table, self._explain(tick, point)
        column = np.einsum("kij,kj->ki", table[:, _COVARIANCE].reshape(POINTS, ERRORS, ERRORS), loadings)
        lasting = np.einsum("ki,ki->k", column, loadings)
        innovation = residual_v - np.einsum("ki,ki->k", table[:, _MEAN], loadings)
        # cost = -2 log(likelihood ^ fresh), with the errors integrated out. An overshoot costs nothing: a cell
        # whose voltage is high is probably full, but one whose voltage has settled may be full too.
        cost = np.log1p(fresh * lasting / rough) + fresh * np.log(rough)
        rough += (innovation > 0) * _OVERSHOOT_V**2
        tails = 1 + innovation**2 / (lasting + rough) / DEGREES_OF_FREEDOM
        cost += (DEGREES_OF_FREEDOM + 1) * np.log(tails) * (lasting + rough) / (lasting + rough / fresh)
        self.chance = self.chance * np.exp((cost.min() - cost) / 2) + TINY
        if at_knee(self._model, tick):
            self.chance *= _ANCHOR
        self.chance = self.chance / self.chance.sum() + LEAST_CHANCE * fresh
        gain = column / (lasting + tails * rough / fresh)[:, None]
        table[:, _MEAN] = np.clip(table[:, _MEAN] + gain * innovation[:, None], -MAX_ERROR_SIGMAS, MAX_ERROR_SIGMAS)
        table[:, _COVARIANCE] -= (gain[:, :, None] * column[:, None, :]).reshape(POINTS, -1)

    def posterior(self) -> Posterior:
        if self._quantiles is None or self._quantiles[0] is not self.chance:
            chance = self.chance / self.chance.sum()
            self._quantiles = self.chance, np.interp(_QUANTILES, np.cumsum(chance) - chance / 2, SOCS_PCT).tolist()
        low_pct, *middle, high_pct = [soc_pct + self.shift_pct for soc_pct in self._quantiles[1]]
        sigma_pct = sqrt(((middle[-1] - middle[0]) / MIDDLE_SIGMAS) ** 2 + STEP_PCT**2 / 12 + self.variance_pct2)
        return Posterior(sum(middle) / len(middle), sigma_pct, low_pct, high_pct)

    @property
    def _missing(self) -> float:
        """Breaking off in use is only a sign that a logger misses things. Labels can show that this one does not."""
        return self.patchiness * self._model.noise.jump_share

    def _explain(self, tick: Tick, point: OperatingPoint) -> tuple[Array, Array, Array]:
        """At each SOC: the voltage less the circuit's, the size of each lasting error, and the variance of the rest."""
        model, row = self._model, tick.frame[MINUTE_ROW]
        socs_pct = SOCS_PCT + (self.shift_pct + row[COUNT] - tick.frame[0, COUNT])
        socs_pct -= STEP_PER_FADE_PCT * max(point.fade - STEP_FADE, 0.0) * _MIDDLE
        curve, (rest, lag) = tick.curves.by_row[MINUTE_ROW], model.circuit.table[[0, HYSTERESIS]]
        below_knee_pct = np.minimum(socs_pct, KNEE_PCT)
        drop_v = np.interp(below_knee_pct, SOC_GRID_PCT, curve - rest - row[HYSTERESIS] * lag)
        if not _charging(tick):
            curve = np.minimum(curve, np.interp(KNEE_PCT, SOC_GRID_PCT, curve) + SETTLED_FULL_V)
        below_v, expected_v, above_v = (np.interp(socs_pct + by_pct, SOC_GRID_PCT, curve) for by_pct in (-2, 0, 2))
        expected_v += np.interp(below_knee_pct, SOC_GRID_PCT, lag) * (self.table[:, _LAG] - tick.frame[0, HYSTERESIS])
        slope_v = np.abs(above_v - below_v) / 4

        own = (model.noise.level_v, model.noise.shift_pct, model.noise.drop_share)
        level_v, shift_pct, share = [hypot(a, tick.noise_scale * b) for a, b in zip(LEAST_ERRORS, own, strict=True)]
        level_v, share = hypot(level_v, model.level_sigma_v), hypot(share, point.error.resistance_share)
        # What the model does not know of its curve, beyond the level, is mostly where the steps lie.
        unknown_v2 = np.interp(socs_pct, SOC_GRID_PCT, model.rest_sigmas_v**2 - model.level_sigma_v**2)
        shift_v = np.sqrt(
            (np.minimum(shift_pct, _MAX_SHIFT_PCT) * slope_v) ** 2 + np.clip(unknown_v2, 0.0, MAX_UNKNOWN_V**2)
        )
        slow_v = np.full(POINTS, share * SLOW_V * row[LOADS - 1 : LOADS + 1].sum())
        loadings = np.column_stack([np.full(POINTS, level_v), shift_v, share * drop_v, slow_v])
        rough_v2 = ROUGH_V**2 + (UNSETTLED_V * exp(-tick.age_s / UNSETTLED_S)) ** 2 + (ROUGH_PCT * slope_v) ** 2
        return row[VOLTAGE] - expected_v, loadings, rough_v2 + (ROUGH_SHARE * drop_v) ** 2

    def _catch_up(self) -> None:
        """Bring the grid up to the count. That is put off until it is needed, as it costs more than counting."""
        table, kept = self.table, exp(-self.unread_s / ERROR_S - abs(self.unread_pct) / ERROR_PCT)
        table[:, _MEAN] *= kept
        table[:, _COVARIANCE] += (1 - kept * kept) * (_PRIOR[_COVARIANCE] - table[:, _COVARIANCE])
        table[:, _LAG] = np.clip(table[:, _LAG] + 2 * self.unread_pct / HYSTERESIS_SWING_PCT, -1.0, 1.0)
        self.unread_s = self.unread_pct = 0.0
        steps = round(self.shift_pct / STEP_PCT)
        if not steps and self.variance_pct2 < STEP_PCT**2 / 2:
            return
        self.shift_pct -= steps * STEP_PCT
        kernel = np.ones(1)
        if self.variance_pct2 >= STEP_PCT**2 / 2:
            sigma = min(sqrt(self.variance_pct2) / STEP_PCT, POINTS)
            kernel = np.exp(-((np.arange(-ceil(4 * sigma), ceil(4 * sigma) + 1) / sigma) ** 2) / 2)
            self.variance_pct2 = 0.0
        # A battery goes no further than empty and full, so what the count takes past them stays there.
        moved = np.zeros((POINTS, POINTS))
        for by, weight in enumerate((kernel / kernel.sum()).tolist(), steps - len(kernel) // 2):
            moved[np.clip(_ROWS + by, 0, POINTS - 1), _ROWS] += weight * self.chance
        moved[_ROWS, _ROWS] += TINY
        self.chance = moved.sum(axis=1)
        self.table = moved @ table / self.chance[:, None]

    def _spread_by(self, reach_pct: float) -> Array:
        """The chances after a move of anything up to this far."""
        distance_pct = (SOCS_PCT[:, None] - SOCS_PCT) * np.sign(reach_pct)
        moves = ((distance_pct >= 0) & (distance_pct <= abs(reach_pct))).astype(np.float64)
        moves /= moves.sum(axis=0)
        to_full = self.chance * TO_FULL_SHARE * (SOCS_PCT + reach_pct >= 100) * (reach_pct > 0)
        return np.asarray(moves @ (self.chance - to_full) + to_full.sum() * _bell(100 - FULL_PCT, FULL_PCT))


def at_knee(model: Model, tick: Tick) -> bool:
    """Whether a charge has reached the last few points before full, which the charger's stopping does not show."""
    if not _charging(tick) or tick.frame[-1, HYSTERESIS] < LASTING_HYSTERESIS:
        return False
    at = grid_index(PLATEAU_PCT)
    now_v, before_v = (float(tick.frame[row, VOLTAGE] - tick.curves.by_row[row, at]) for row in (1, -1))
    return now_v > hypot(KNEE_V, float(model.rest_sigmas_v[at])) and now_v - before_v > KNEE_V


def _charging(tick: Tick) -> bool:
    return min(tick.loads[0], tick.loads[CHARGING_PAIR]) >= CHARGING_C


def _bell(centre_pct: float, sigma_pct: float) -> Array:
    bell = np.exp(-(((SOCS_PCT - centre_pct) / max(sigma_pct, STEP_PCT / 2)) ** 2) / 2)
    return np.asarray(bell / bell.sum())
