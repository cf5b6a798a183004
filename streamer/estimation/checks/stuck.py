"""A sensor is stuck when it stands still although the other one shows that it must have moved."""

from dataclasses import dataclass, field
from math import inf

from streamer.estimation.checks.change import Change

# A value that stays exactly the same while the other swings up and down by this much cell voltage is stuck.
STUCK_SWING_V, MIN_STUCK_S = 0.04, 15.0
# A voltage is no evidence once the model has moved by one step of the sensor and the first of these without it, and is
# stuck at the second. Whole volts of a car's pack are the coarsest steps that are usual.
OVERDUE_V, UNANSWERED_V, COARSE_STEP_V = 0.004, 0.015, 0.011
# A charger that holds the voltage lets the current fall, soon to below this share.
TAPERED_SHARE = 0.9
# Fewer repeats of a value may be chance.
MIN_REPEATS = 3
# A resting battery settles within this long. If its voltage then rises by this much more than the model's while the
# current stays the same, it is being charged.
SETTLED_S, RISEN_V, RESTING_C = 240.0, 0.006, 0.02
# Two values that stay the same while this much charge moves are stuck too.
FROZEN_CHARGE_PCT = 5.0
# A steady charge may read the same for minutes, but a drive does not. If both moved in this share of the last half
# minute's ticks, this much charge is enough.
LIVELY_SHARE, LIVELY_MEMORY_TICKS, LIVELY_FROZEN_CHARGE_PCT = 0.6, 30, 1.0


@dataclass(slots=True)
class Swing:
    """How far one signal has risen and fallen while another stood still."""

    still_s: float = 0.0
    low: float = 0.0
    high: float = 0.0
    rise: float = 0.0
    fall: float = 0.0

    def follow(self, value: float, step_s: float, *, other_moved: bool) -> bool:
        """Return whether the other signal is stuck. A swing one way is just a charge at constant current or voltage."""
        if other_moved:
            self.still_s = self.rise = self.fall = 0.0
            self.low = self.high = value
            return False
        self.still_s += step_s
        self.low, self.high = min(self.low, value), max(self.high, value)
        self.rise, self.fall = max(self.rise, value - self.low), max(self.fall, self.high - value)
        return self.still_s >= MIN_STUCK_S and min(self.rise, self.fall) >= STUCK_SWING_V


@dataclass(slots=True)
class Stillness:
    voltage_stuck: bool = False
    current_stuck: bool = False
    overdue: bool = False
    """The voltage should have moved by now, though that is not yet proof."""
    finest_step_v: float | None = None
    unanswered_v: float = 0.0
    """How far the model's voltage has moved since the measured one did."""
    answered_c: float = 0.0
    """The current at that time."""
    repeats: int = 0
    risen_v: float = 0.0
    repeated_pct: float = 0.0
    """The charge counted since the current last moved."""
    frozen_pct: float = 0.0
    """And since either did."""
    liveliness: float = 0.0
    """The fading share of ticks in which voltage and current both moved."""
    froze_lively: bool = False
    drop_swing: Swing = field(default_factory=Swing)
    voltage_swing: Swing = field(default_factory=Swing)

    @property
    def step_v(self) -> float:
        """The voltage sensor's resolution, as far as it has shown."""
        return self.finest_step_v or COARSE_STEP_V

    def watch(self, change: Change) -> None:
        step_s, gap = change.step_s, not change.step_s
        voltage_moved = change.measured_v != 0 or (gap and not self.voltage_stuck)
        current_moved = change.current_step_c != 0 or gap
        both_moved = voltage_moved and current_moved
        self.liveliness = 0.0 if gap else self.liveliness + (both_moved - self.liveliness) / LIVELY_MEMORY_TICKS
        if change.measured_v:
            self.finest_step_v = min(self.finest_step_v or inf, abs(change.measured_v))
        self.repeats = 0 if voltage_moved else self.repeats + 1
        if voltage_moved:
            self.unanswered_v, self.answered_c = 0.0, change.current_c
        elif change.near_top and 0 < change.current_c < TAPERED_SHARE * self.answered_c:
            self.unanswered_v = 0.0
        else:
            self.unanswered_v += change.modelled_v / change.leeway
        self.repeated_pct = 0.0 if current_moved else self.repeated_pct + change.charge_pct
        if current_moved or self.voltage_swing.still_s < SETTLED_S or change.current_c > RESTING_C:
            self.risen_v = 0.0
        else:
            self.risen_v = max(self.risen_v + change.measured_v - 2 * max(change.modelled_v, 0.0), -self.step_v)
        if voltage_moved or current_moved:
            self.frozen_pct, self.froze_lively = 0.0, self.liveliness > LIVELY_SHARE
        else:
            self.frozen_pct += abs(change.charge_pct)

        swung = self.drop_swing.follow(change.quick_drop_v, step_s, other_moved=voltage_moved)
        excess_v = abs(self.unanswered_v) - self.step_v
        unanswered = excess_v > UNANSWERED_V and self.drop_swing.still_s >= MIN_STUCK_S and self.repeats >= MIN_REPEATS
        frozen = self.frozen_pct > (LIVELY_FROZEN_CHARGE_PCT if self.froze_lively else FROZEN_CHARGE_PCT)
        self.overdue = excess_v > OVERDUE_V
        self.voltage_stuck = swung or unanswered or frozen or (self.voltage_stuck and not voltage_moved)
        self.current_stuck = (
            self.voltage_swing.follow(change.cell_v, step_s, other_moved=current_moved)
            or self.risen_v > RISEN_V + self.step_v
            or (self.current_stuck and not current_moved)
            or frozen
            or (self.voltage_stuck and self.frozen_pct > LIVELY_FROZEN_CHARGE_PCT)
        )
