"""The stage that drives the filter: what it is told at each tick, and what it must give up when a fault shows."""

from dataclasses import dataclass
from math import hypot, sqrt

from streamer.estimation.checks.sensors import Faults
from streamer.estimation.features.gaps import Gap, Metered
from streamer.estimation.features.ticks import Tick
from streamer.estimation.filter import ekf as kalman
from streamer.estimation.filter.lazy_ekf import JUMP, OFFSET, SCALE, SOC
from streamer.estimation.filter.measurements import WHITE_SPACING_S, measurements
from streamer.estimation.filter.point_mass import PointMassFilter
from streamer.estimation.model.circuit import KNEE_PCT, value_at
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.estimation.model.operating_point import ModelError, OperatingPoint, model_error
from streamer.estimation.model.terms import PCT_PER_C_SECOND, coldness, percent

# The filter is corrected at every tick for this long after a start or gap, and then whenever there is fresh evidence.
EAGER_S = 20.0
# What may flow while the current sensor is stuck, for about as long as a manoeuvre.
BLIND_RATE_C, BLIND_S = 1.0, 300.0
# While the count is wrong, it gets this process noise in a second, so that the estimate follows the voltage.
MISCOUNT_PCT = 0.3
# A fault is found within this long, so what was learnt before that is kept.
SAFE_AFTER_S = 1200.0
# After a fault, the SOC is about where it seems to be with this chance.
RECOVERED_WEIGHT, RECOVERED_PCT = 0.5, 3.0
# Another battery may have lost 30 % of its capacity, and then moves this much further than counted. It has not gained.
# On a steep curve, the voltage catches up with such a count within the second.
WORN_SCALE, MAX_UNANCHORED_PCT = 0.43, 15.0
# After a fault, nothing is learnt of offset and capacity until the voltage misleads by less than this.
UNSETTLED_V = 0.007
# No sensor is off by more than this, and no battery has more or less than these shares of its model's capacity.
MAX_OFFSET_C, CAPACITY_SHARES = 0.12, (0.51, 1.4)


@dataclass(frozen=True, slots=True)
class Belief:
    """The filter's posterior after a tick."""

    soc_pct: float
    sigma_pct: float
    below_pct: float
    above_pct: float
    """The SOC's standard deviation to either side. They differ where the posterior is skewed."""
    offset_c: float = 0.0
    fade: float = 0.0
    jump_pct: float = 0.0
    """The charge that moved unseen in the last gap; after a start with no SOC, all of it."""
    cold_start: bool = False
    """Whether it started with no SOC, and has had no gap since that may hide a jump."""
    scale_sigma: float = 0.0
    unknown_scale_share: float = 1.0
    """From 1 while nothing is known of the capacity, towards 0 as it is measured."""
    corrected: bool = False
    absurd: bool = False
    """Whether it has lately learnt an offset or a capacity that no battery could have."""


class Fusion:
    def __init__(self, model: Model) -> None:
        self._model, self.ekf = model, kalman.SocFilter(model)
        self.grid = PointMassFilter(model) if model.flat else None
        self.started = self.miscounting = self.counting_blind = self.current_stuck = False
        self.uncorrected_s = self.sound_s = self.absurd_s = self.fade = 0.0
        self.unanchored_pct = 0.0
        """The charge counted since the SOC was last pinned down."""
        self.learnt = [self.ekf.learnt()] * 2
        """The sensor's offset and the capacity as they stood at two earlier times, the older first."""
        self.error = ModelError(0.0, 0.0, 0.0)
        """As it was at the last correction."""

    def predict(self, tick: Tick, given_pct: float | None, metered: Metered | None) -> OperatingPoint:
        """Move on by the count. `metered` is for the gap before this tick."""
        circuit, step_s = self._model.circuit, tick.interval.step_s
        if tick.temp_corrected:
            self._give_up()
        self.uncorrected_s = self.uncorrected_s + step_s if step_s else 0.0
        if self.started:
            self._count(tick, metered)
        else:
            self._start(tick.curves.implied_pct, given_pct)
        soc_pct = self.ekf.prediction()[0]
        if self._due(tick) or not self.error.curve_v:  # A state from before version 3 holds no error.
            drop_v = value_at(tick.curves.minute, soc_pct) - value_at(circuit.ocv_v, soc_pct)
            self.error = model_error(self._model, tick.frame, soc_pct, tick.temp_c, drop_v, self.fade)
        return OperatingPoint(soc_pct, self.fade, circuit.resistances(soc_pct, coldness(tick.temp_c)), self.error)

    def correct(self, tick: Tick, point: OperatingPoint, faults: Faults) -> Belief:
        """Weigh in the voltage, if it is time and it can be believed."""
        self._take_faults(faults, tick.interval.counted_s)
        if self._due(tick) and tick.reading.good and not (faults.blind or faults.overdue):
            self._weigh_in(tick, point, faults.unsettled_v)
            if faults.unsettled_v > UNSETTLED_V:
                self._unlearn()
            self.uncorrected_s = 0.0
        belief = self._belief()
        if abs(belief.offset_c) > MAX_OFFSET_C or not CAPACITY_SHARES[0] < 1 - belief.fade < CAPACITY_SHARES[1]:
            self.absurd_s, self.learnt = SAFE_AFTER_S, [kalman.SocFilter(self._model).learnt()] * 2
            self._give_up()
            belief = self._belief()
        self.fade = belief.fade
        return belief

    def give(self, soc_pct: float) -> None:
        """The user says that this is the SOC."""
        if self.started:
            self.ekf.allow_jump(0.0, 1.0)
            self.ekf.forget_errors()
            self.ekf.place(soc_pct, 0.0)
            self.unanchored_pct = 0.0
            self._start(soc_pct, soc_pct)
            self.uncorrected_s = WHITE_SPACING_S  # So that the voltage has its say before the next estimate.

    def take_over(self, capacity_ratio: float, read_pct: float | None, *, with_grid: bool, measured: bool) -> None:
        """Go on from the filter of a model with this many times our capacity, whose SOC our curve puts at `read_pct`.

        `with_grid` says that its point-mass filter is restored too. A `measured` capacity of ours replaces that one's.
        """
        if measured:
            self.ekf.take_models_capacity()
            self.fade = self.absurd_s = 0.0
        else:
            self.ekf.rescale(capacity_ratio)
        self.ekf.allow_jump(0.0, 1.0)
        self.ekf.forget_errors()
        self.learnt = [self.ekf.learnt()] * 2
        if self.grid and with_grid:
            self.grid.widen_errors()
        elif self.grid and self.started:
            belief = self._belief()
            self.grid.start(belief.soc_pct, belief.sigma_pct, kalman.GIVEN_SOC_WEIGHT)
        elif self.started and read_pct is not None:
            self.ekf.widen(read_pct - self.ekf.prediction()[0])

    def _due(self, tick: Tick) -> bool:
        return tick.age_s < EAGER_S or self.uncorrected_s > WHITE_SPACING_S - 0.5

    def _start(self, implied_pct: float, given_pct: float | None) -> None:
        self.started = True
        if not self.grid:
            return self.ekf.start(implied_pct if given_pct is None else given_pct, given=given_pct is not None)
        if given_pct is None:
            self.grid.start(100.0, kalman.FULL_PCT, kalman.FULL_WEIGHT)
        else:
            self.grid.start(given_pct, kalman.GIVEN_SOC_PCT, kalman.GIVEN_SOC_WEIGHT)
        self.ekf.place(self.grid.posterior().soc_pct, self.grid.posterior().sigma_pct)

    def _count(self, tick: Tick, metered: Metered | None) -> None:
        span, steady, blind_pct = tick.interval, self._model.noise.steady_gaps, 0.0
        gap = Gap(span.gap_s, span.before_gap_c, span.after_gap_c, span.sparse, steady, metered) if span.gap_s else None
        if tick.reading.lost or self.counting_blind:
            blind_pct = hypot(BLIND_RATE_C, tick.reading.current_c) * PCT_PER_C_SECOND * sqrt(BLIND_S * span.counted_s)
        elif self.miscounting:
            blind_pct = MISCOUNT_PCT * sqrt(span.counted_s)
        charge_pct, drift_pct, variance_pct2 = self.ekf.predict(span, gap, blind_pct)
        self.unanchored_pct += charge_pct
        if self.grid:
            mean, covariance = self.ekf.weighed()
            moved_pct = (1 + mean[SCALE]) * charge_pct + mean[OFFSET] * drift_pct
            self.grid.predict(span, moved_pct, variance_pct2, sqrt(max(covariance[SCALE][SCALE], 0.0)))
            if gap:
                self.grid.allow_jump(gap)
        else:
            self.unanchored_pct = min(max(self.unanchored_pct, -MAX_UNANCHORED_PCT), MAX_UNANCHORED_PCT)
            self.ekf.follow_jumps(span.counted_s, gap)

    def _weigh_in(self, tick: Tick, point: OperatingPoint, unsettled_v: float) -> None:
        if self.grid:
            if self.grid.due(tick.age_s):
                self.grid.update(tick, point)
            if (posterior := self.grid.posterior()).low_pct > KNEE_PCT:
                self.unanchored_pct = 0.0
            return self.ekf.follow(posterior.soc_pct, posterior.sigma_pct)
        soc_pct, sigma_pct = self.ekf.prediction()  # A fault may have moved it since the prediction.
        point = OperatingPoint(soc_pct, point.fade, point.resistances, point.error)
        self.ekf.update(measurements(self._model, tick, point, sigma_pct, self.uncorrected_s, unsettled_v), tick.age_s)

    def _belief(self) -> Belief:
        (mean, covariance), scale_sigma = self.ekf.weighed(), self.ekf.scale_sigma()
        soc_pct, unknown_share = percent(mean[SOC]), scale_sigma / sqrt(self.ekf.scale.wide_variance)
        below_pct = above_pct = sigma_pct = sqrt(max(covariance[SOC][SOC], 0.0))
        if self._model.generic or self._model.other_battery_pct:
            worn_pct = WORN_SCALE * self.unanchored_pct * unknown_share / NORMAL_SIGMAS
            below_pct, above_pct = hypot(sigma_pct, min(worn_pct, 0.0)), hypot(sigma_pct, max(worn_pct, 0.0))
        if self.grid:
            posterior = self.grid.posterior()
            below_pct = max(below_pct, (soc_pct - posterior.low_pct) / NORMAL_SIGMAS)
            above_pct = max(above_pct, (posterior.high_pct - soc_pct) / NORMAL_SIGMAS)
        return Belief(
            soc_pct=soc_pct,
            sigma_pct=sigma_pct,
            below_pct=below_pct,
            above_pct=above_pct,
            offset_c=mean[OFFSET],
            fade=1 - 1 / (1 + min(max(mean[SCALE], -kalman.MAX_SCALE / 2), kalman.MAX_SCALE)),
            jump_pct=mean[JUMP],
            cold_start=self.ekf.jump.start,
            scale_sigma=scale_sigma,
            unknown_scale_share=unknown_share,
            corrected=not self.uncorrected_s,
            absurd=self.absurd_s > 0,
        )

    def _take_faults(self, faults: Faults, step_s: float) -> None:
        self.absurd_s = max(self.absurd_s - step_s, 0.0)
        if (miscounting := faults.miscounted or self.absurd_s > 0) != self.miscounting:
            self._give_up()
        if faults.current_stuck and not self.current_stuck:
            self._unlearn()
            self.ekf.shift(-faults.repeated_pct)
            if self.grid:
                self.grid.shift_pct -= faults.repeated_pct
        self.miscounting, self.current_stuck = miscounting, faults.current_stuck
        self.counting_blind = faults.current_stuck or faults.impossible == "current"
        self.sound_s += 0.0 if miscounting or faults.blind else step_s
        if self.sound_s > SAFE_AFTER_S:
            self.learnt, self.sound_s = [self.learnt[1], self.ekf.learnt()], 0.0

    def _give_up(self) -> None:
        """Forget what was learnt of late, and open the question of the SOC again."""
        if not self.started:
            return
        self._unlearn()
        soc_pct = self.ekf.prediction()[0]
        self.ekf.forget_errors()
        if self.grid:
            self.grid.start(soc_pct, RECOVERED_PCT, RECOVERED_WEIGHT)
        else:
            self.ekf.allow_jump(kalman.UNKNOWN_SOC_PCT, RECOVERED_WEIGHT)
            self.ekf.widen(RECOVERED_PCT)

    def _unlearn(self) -> None:
        self.learnt, self.sound_s = [self.learnt[0]] * 2, 0.0
        self.ekf.unlearn(self.learnt[0])
