"""A sensor is stuck when it stands still although the other one shows that it must have moved."""

from dataclasses import dataclass, field
from math import inf

from streamer.estimation.checks.change import Change

# A current that stays exactly the same while the cell voltage swings up and down by this much is stuck.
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
# Two values that stay the same while the first charge moves are stuck too, or the second once the voltage is.
FROZEN_CHARGE_PCT, STUCK_CHARGE_PCT = 5.0, 1.0


@dataclass(slots=True)
class Swing:
    """How far the voltage has risen and fallen while the current stood still."""

    still_s: float = 0.0
    low: float = 0.0
    high: float = 0.0
    rise: float = 0.0
    fall: float = 0.0

    def follow(self, cell_v: float, step_s: float) -> bool:
        """Return whether the current is stuck. A swing one way is just a charge at constant current."""
        self.still_s += step_s
        self.low, self.high = min(self.low, cell_v), max(self.high, cell_v)
        self.rise, self.fall = max(self.rise, cell_v - self.low), max(self.fall, self.high - cell_v)
        return self.still_s >= MIN_STUCK_S and min(self.rise, self.fall) >= STUCK_SWING_V


@dataclass(slots=True)
class StuckCheck:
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
    voltage_still_s: float = 0.0
    swing: Swing = field(default_factory=Swing)

    @property
    def step_v(self) -> float:
        """The voltage sensor's resolution, as far as it has shown."""
        return self.finest_step_v or COARSE_STEP_V

    def watch(self, change: Change) -> None:
        step_s, gap, modelled_v = change.step_s, not change.step_s, change.by_load_v + change.by_charge_v
        voltage_moved = change.measured_v != 0 or (gap and not self.voltage_stuck)
        current_moved = change.current_step_c != 0 or gap
        if change.measured_v:
            self.finest_step_v = min(self.finest_step_v or inf, abs(change.measured_v))
        self.repeats = 0 if voltage_moved else self.repeats + 1
        self.voltage_still_s = 0.0 if voltage_moved else self.voltage_still_s + step_s
        if voltage_moved:
            self.unanswered_v, self.answered_c = 0.0, change.current_c
        elif change.near_top and 0 < change.current_c < TAPERED_SHARE * self.answered_c:
            self.unanswered_v = 0.0
        else:
            self.unanswered_v += modelled_v / change.tolerance
        if current_moved or self.swing.still_s < SETTLED_S or change.current_c > RESTING_C:
            self.risen_v = 0.0
        else:
            self.risen_v = max(self.risen_v + change.measured_v - 2 * max(modelled_v, 0.0), -self.step_v)
        self.repeated_pct = 0.0 if current_moved else self.repeated_pct + change.charge_pct
        self.frozen_pct = 0.0 if voltage_moved or current_moved else self.frozen_pct + abs(change.charge_pct)

        excess_v, frozen = abs(self.unanswered_v) - self.step_v, self.frozen_pct > FROZEN_CHARGE_PCT
        unanswered = excess_v > UNANSWERED_V and self.voltage_still_s >= MIN_STUCK_S and self.repeats >= MIN_REPEATS
        self.overdue = excess_v > OVERDUE_V
        self.voltage_stuck = unanswered or frozen or (self.voltage_stuck and not voltage_moved)
        if current_moved:
            self.current_stuck, self.swing = False, Swing(low=change.cell_v, high=change.cell_v)
        else:
            self.current_stuck |= self.swing.follow(change.cell_v, step_s) or self.risen_v > RISEN_V + self.step_v
            self.current_stuck |= self.voltage_stuck and self.frozen_pct > STUCK_CHARGE_PCT
