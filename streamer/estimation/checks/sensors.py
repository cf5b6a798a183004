"""The stage that runs the three checks, and says what they find."""

from dataclasses import dataclass
from math import exp, expm1, hypot, sqrt
from typing import Literal

from streamer.estimation.checks.change import Change
from streamer.estimation.checks.charge_balance import ChargeBalanceCheck
from streamer.estimation.checks.resistance import ResistanceCheck
from streamer.estimation.checks.stuck import StuckCheck
from streamer.estimation.features.gaps import CHARGING_C, MAX_COUNTED_GAP_S, MIN_JUMP_GAP_S
from streamer.estimation.features.ticks import Tick
from streamer.estimation.model.circuit import GRID_END_PCT, GRID_START_PCT, KNEE_PCT, secant_v, value_at
from streamer.estimation.model.model import Model
from streamer.estimation.model.operating_point import NO_TEMP_SCALE, OperatingPoint
from streamer.estimation.model.terms import RC_TAUS_S

# No car charges faster than this, or this factor of its training data. A current that did is a fault for this long.
MAX_CHARGE_C, MAX_CHARGE_FACTOR, IMPOSSIBLE_S = 3.5, 1.25, 30.0
# A cell this far beyond both the curve and the training data has been miscounted.
BEYOND_CURVE_V = 0.2
# A charger holds the voltage only this near the top of the training data.
HELD_BELOW_TOP_V = 0.15
# Below this SOC, as above the knee of a charge, a small error in it moves the voltage too far to judge by. On a flat
# curve that knee may come as much sooner than the estimate expects.
MARGIN_PCT = 15.0
# While the current was at fault, this much may have flowed. After this long the battery has forgotten it.
UNCOUNTED_C, SETTLED_S = 0.8, 5 * RC_TAUS_S[-1]
# The slope of the curve is taken over this far to either side.
SLOPE_SPAN_PCT = 3.0
# Within the charge balance's memory, the true curve parts from the model's by this share of its uncertainty.
SHAPE_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Faults:
    """What is wrong at a tick."""

    lost: str | None = None
    """Why there is no usable sample."""
    impossible: Literal["voltage", "current"] | None = None
    """The signal that no SOC of this battery explains."""
    inverted: bool = False
    misscaled: bool = False
    unbalanced: bool = False
    """The voltage has lately parted too far from the count."""
    voltage_stuck: bool = False
    current_stuck: bool = False
    overdue: bool = False
    """The voltage should have moved by now, though it is too soon to call it stuck."""
    repeated_pct: float = 0.0
    """The charge counted since the current last moved."""
    unsettled_v: float = 0.0
    """What the RC pairs may still hold of a current that went uncounted."""
    below_pct: float = 0.0
    above_pct: float = 0.0
    """How much lower and higher the SOC may be, if a fault that has been found or not yet ruled out is real."""

    @property
    def blind(self) -> bool:
        """Whether the voltage says nothing of the SOC."""
        return bool(self.lost or self.impossible) or self.voltage_stuck or self.current_stuck

    @property
    def miscounted(self) -> bool:
        """Whether the current that is counted is not the one that flows."""
        return self.inverted or self.misscaled or self.unbalanced or self.impossible is not None


class SensorChecks:
    def __init__(self, model: Model) -> None:
        self._model, self._shift_pct, self._level_v = model, model.noise.shift_pct, model.noise.level_v
        self._rest, (self._low_v, self._high_v) = model.circuit.ocv_v, model.coverage.cell_v
        self._max_charge_c = max(MAX_CHARGE_C, MAX_CHARGE_FACTOR * model.coverage.current_c[1])
        self.stuck, self.resistance, self.balance = StuckCheck(), ResistanceCheck(), ChargeBalanceCheck()
        self.last_soc_pct: float | None = None
        self.last_v = self.last_c = self.last_drop_v = self.since_s = self.since_pct = 0.0
        """The last good tick's voltage, current and modelled drop, and the time and the charge since."""
        self.impossible_s = 0.0
        """How much longer the current is a fault for having been impossible."""
        self.sound_s, self.fault_s = SETTLED_S, 0.0
        """The time since the current was last at fault, and for how long it was."""
        self.waking = False
        self.unproven_count_pct: float | None = 0.0
        """All charge so far, until the voltage has borne out the current's sign."""

    def countable(self, current_c: float) -> tuple[float, float]:
        """The current to count: none while its sensor stands still. Once it moves, that time was a gap this long."""
        if current_c > self._max_charge_c or (self.stuck.current_stuck and current_c == self.last_c):
            return 0.0, 0.0
        was_stuck, self.stuck.current_stuck = self.stuck.current_stuck, False
        return current_c, max(self.stuck.swing.still_s, 2 * MAX_COUNTED_GAP_S) if was_stuck else 0.0

    def watch(self, tick: Tick, point: OperatingPoint, *, given: bool) -> Faults:
        """`given` says that the filter started from the user's figure."""
        reading, stuck, soc_pct = tick.reading, self.stuck, point.soc_pct
        step_s = tick.interval.counted_s + tick.interval.gap_s
        self.since_s += step_s
        self.since_pct += tick.interval.charge_pct / (1 - point.fade)
        slope_v = secant_v(self._rest, soc_pct, SLOPE_SPAN_PCT, soc_pct)
        if tick.temp_corrected:
            self.start_afresh(sign_proven=False)
        if reading.good:
            self._compare(tick, point, slope_v)
        too_fast, unbalanced = reading.current_c > self._max_charge_c, self.balance.disagrees
        self.impossible_s = IMPOSSIBLE_S if too_fast else max(self.impossible_s - step_s, 0.0)
        beyond = not self._low_v < reading.cell_v < self._high_v and self._beyond_curve(tick)
        if stuck.current_stuck or unbalanced:
            self.sound_s, self.fault_s = 0.0, (stuck.swing.still_s if self.sound_s else self.fault_s) + step_s
        else:  # The gap that ends such a fault is the fault itself, and no rest.
            self.sound_s += step_s if self.sound_s else max(tick.interval.counted_s, 1.0)
        inverted, off_pct = self.resistance.inverted or self.balance.inverted, 0.0
        if inverted or self.resistance.misscaled or self.impossible_s or beyond:
            off_pct = 100.0  # Neither the count nor the drop under load is known.
        elif unbalanced:
            off_pct = abs(tick.curves.implied_pct - soc_pct) + abs(self.balance.drift_v / slope_v)
        unproven_pct = self._unproven_pct(tick, soc_pct, slope_v, given=given)
        return Faults(
            lost=reading.lost,
            impossible="current" if self.impossible_s else "voltage" if beyond else None,
            inverted=inverted,
            misscaled=self.resistance.misscaled,
            unbalanced=unbalanced,
            voltage_stuck=stuck.voltage_stuck,
            current_stuck=stuck.current_stuck,
            overdue=stuck.overdue,
            repeated_pct=stuck.repeated_pct,
            unsettled_v=self._unsettled_v(point.resistances) if self.sound_s < SETTLED_S else 0.0,
            below_pct=max(off_pct, -unproven_pct),
            above_pct=max(off_pct, unproven_pct),
        )

    def start_afresh(self, *, sign_proven: bool) -> None:
        """The model's voltage has stepped by itself, so nothing before can be compared with what follows."""
        self.last_soc_pct = None
        self.resistance.forget_scale()
        if sign_proven:
            self.balance.inverted, self.balance.sign_proven, self.unproven_count_pct = False, True, None

    def _beyond_curve(self, tick: Tick) -> bool:
        low_v = min(self._low_v, tick.curves.now_v(GRID_START_PCT)) - BEYOND_CURVE_V
        return not low_v < tick.reading.cell_v < max(self._high_v, tick.curves.now_v(GRID_END_PCT)) + BEYOND_CURVE_V

    def _unproven_pct(self, tick: Tick, soc_pct: float, slope_v: float, *, given: bool) -> float:
        """How far the SOC would move if the current proved to have the wrong sign or scale, or to be a repeat."""
        stuck, rest = self.stuck, self._rest
        repeated_pct = stuck.repeated_pct if stuck.overdue and stuck.frozen_pct and not stuck.current_stuck else 0.0
        if given:
            return -2 * (self.unproven_count_pct or 0.0) - repeated_pct
        # The share of the drop under load that may yet prove to be wrong.
        if not (share := -2.0 if self.unproven_count_pct is not None else self.resistance.excess_share):
            return -repeated_pct
        wrong_v = -share * (value_at(tick.curves.minute, soc_pct) - value_at(rest, soc_pct))
        return wrong_v / secant_v(rest, soc_pct, SLOPE_SPAN_PCT, soc_pct + wrong_v / slope_v) - repeated_pct

    def _unsettled_v(self, resistances: list[float]) -> float:
        pairs = zip(resistances[1:], RC_TAUS_S, strict=True)
        return UNCOUNTED_C * sum([-abs(r) * expm1(-self.fault_s / tau) * exp(-self.sound_s / tau) for r, tau in pairs])

    def _change(self, tick: Tick, point: OperatingPoint, slope_v: float) -> Change:
        """The model's steps start from the last SOC, so that the filter's corrections stay out of them."""
        reading, rest = tick.reading, self._rest
        step_s = measured_v = by_load_v = by_charge_v = 0.0
        if (before_pct := self.last_soc_pct) is not None:
            step_s, measured_v = self.since_s if tick.interval.step_s else 0.0, reading.cell_v - self.last_v
            rest_v = value_at(rest, before_pct + self.since_pct)
            by_load_v = tick.curves.now_v(before_pct + self.since_pct) - rest_v - self.last_drop_v
            by_charge_v = rest_v - value_at(rest, before_pct)
        return Change(
            step_s=step_s,
            charge_pct=self.since_pct,
            cell_v=reading.cell_v,
            current_c=reading.current_c,
            current_step_c=reading.current_c - self.last_c,
            measured_v=measured_v,
            by_load_v=by_load_v,
            by_charge_v=by_charge_v,
            miscount_v=slope_v * sqrt(tick.interval.roughness_pct2 / 2),
            near_top=reading.cell_v > self._high_v - HELD_BELOW_TOP_V,
            tolerance=(1 + 3 * point.error.resistance_share) * (NO_TEMP_SCALE if tick.temp_guessed else 1.0),
        )

    def _compare(self, tick: Tick, point: OperatingPoint, slope_v: float) -> None:
        model, stuck, balance, soc_pct, error = self._model, self.stuck, self.balance, point.soc_pct, point.error
        change, first, step_s = self._change(tick, point, slope_v), self.last_soc_pct is None, self.since_s
        self.last_soc_pct, self.last_v, self.last_c = soc_pct, change.cell_v, change.current_c
        self.last_drop_v = tick.curves.now_v(soc_pct) - value_at(self._rest, soc_pct)
        self.since_s = self.since_pct = 0.0
        frozen = stuck.voltage_stuck or stuck.current_stuck
        stuck.watch(change)
        frozen |= stuck.voltage_stuck or stuck.current_stuck
        if not (frozen or stuck.overdue) and soc_pct > MARGIN_PCT:
            self.resistance.watch(change, stuck.step_v)
        # A full cell overshoots while it is charged, and then sinks back. There only a rise with no charge is a fault.
        charging = change.current_c > CHARGING_C
        overshooting = soc_pct > KNEE_PCT - MARGIN_PCT * (model.flat and charging) and (charging or balance.drift_v < 0)
        at_knee = (overshooting or soc_pct < MARGIN_PCT) and not balance.disagrees
        # A logger that wakes may repeat its old voltage at first, and the step from that is no fault.
        woke, self.waking = self.waking or step_s > MIN_JUMP_GAP_S, False
        if first or frozen or at_knee or woke or tick.interval.sparse:
            self.waking = woke and not change.measured_v
            balance.restart(sum(map(abs, point.resistances[-3:])), change.current_c)
        else:
            noise_v = tick.noise_scale * hypot(self._shift_pct * slope_v, self._level_v)
            shape_v = SHAPE_SHARE * hypot(error.curve_v, error.aged_pct * slope_v)
            wander_v = hypot(noise_v, shape_v, stuck.step_v / 3)
            balance.watch(change, step_s, wander_v, error.resistance_share, model.posterior.capacity_share)
        if self.resistance.sign_proven:
            balance.inverted, balance.sign_proven = False, True
        if self.unproven_count_pct is not None:
            self.unproven_count_pct = None if balance.sign_proven else self.unproven_count_pct + change.charge_pct
