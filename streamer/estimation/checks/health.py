"""Notice, tick by tick, when the sensors are faulty or the input is unlike the training data."""

from dataclasses import dataclass, field
from math import expm1

from streamer.estimation.battery.features import MAX_COUNTED_GAP_S
from streamer.estimation.battery.model import Coverage, Range

# A value that stays exactly the same while the other swings up and down by this much cell voltage is stuck.
STUCK_SWING_V, MIN_STUCK_S = 0.04, 15.0
# So are two values that stay the same while this much charge moves.
FROZEN_CHARGE_PCT = 5.0
# A steady charge may read the same for minutes, but a drive does not. If both moved in this share of the last half
# minute's ticks, this much charge is enough.
LIVELY_SHARE, LIVELY_MEMORY_TICKS, LIVELY_FROZEN_CHARGE_PCT = 0.6, 30, 1.0
# Voltage steps with the current. A step of this size is one vote on the sign, and votes fade over ten minutes.
SIGN_STEP_V, SIGN_MEMORY_S, MIN_SIGN_VOTES, SIGN_MAJORITY = 0.01, 600.0, 5.0, 3.0
# The voltage does not fit once it has put the SOC this many of its own standard deviations off for about half a minute.
MISFIT_SIGMAS, MISFIT_MEMORY_S = 4.0, 30.0
# Input is unfamiliar once it is this far outside the training data, and then the errors are taken to have doubled.
TEMP_MARGIN_C, SOC_MARGIN_PCT, CURRENT_MARGIN_SHARE = 4.0, 8.0, 0.5
MAX_DOUBT = 5.0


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
class Faults:
    """What is wrong at a tick."""

    lost: str | None = None
    """Why there is no usable sample."""
    inverted: bool = False
    voltage_stuck: bool = False
    current_stuck: bool = False
    misfit: bool = False
    no_temp: bool = False
    unfamiliar: str | None = None
    """How the input lies outside the training data."""
    unconfirmed: bool = False
    """One reading is all that there has been since the last gap."""

    @property
    def blind(self) -> bool:
        """Whether the voltage says nothing of the SOC."""
        return bool(self.lost) or self.voltage_stuck or self.current_stuck


@dataclass(slots=True)
class Health:
    """The faults that only show over many ticks."""

    voltage_stuck: bool = False
    current_stuck: bool = False
    inverted: bool = False
    misfit_sigmas: float = 0.0
    cell_v: float = 0.0
    current_c: float = 0.0
    frozen_pct: float = 0.0
    liveliness: float = 0.0
    """The fading share of ticks in which voltage and current both moved."""
    froze_lively: bool = False
    drop_swing: Swing = field(default_factory=Swing)
    voltage_swing: Swing = field(default_factory=Swing)
    sign_votes: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """Fading sums of the steps in which voltage and current moved the same way, and opposite ways."""

    def faults(self, lost: str | None) -> Faults:
        return Faults(lost, self.inverted, self.voltage_stuck, self.current_stuck, self.misfit_sigmas > MISFIT_SIGMAS)

    def countable(self, current_c: float) -> tuple[float, float]:
        """The current to count: none while its sensor stands still. Once it moves, that spell was a gap this long."""
        if not self.current_stuck or self.voltage_stuck:
            return current_c, 0.0
        if current_c == self.current_c:
            return 0.0, 0.0
        self.current_stuck = False
        return current_c, max(self.voltage_swing.still_s, 2 * MAX_COUNTED_GAP_S)

    def watch(self, cell_v: float, current_c: float, resistance_v: float, step_s: float, charge_pct: float) -> None:
        """Take one tick. A `step_s` of 0 marks the first after a start or a gap."""
        step_v, step_drop_v = cell_v - self.cell_v, resistance_v * (current_c - self.current_c)
        voltage_moved, current_moved = step_v != 0 or not step_s, current_c != self.current_c or not step_s
        self.cell_v, self.current_c = cell_v, current_c
        both_moved = voltage_moved and current_moved
        self.liveliness = self.liveliness + (both_moved - self.liveliness) / LIVELY_MEMORY_TICKS if step_s else 0.0
        if voltage_moved or current_moved:
            self.frozen_pct, self.froze_lively = 0.0, self.liveliness > LIVELY_SHARE
        else:
            self.frozen_pct += abs(charge_pct)
        frozen = self.frozen_pct > (LIVELY_FROZEN_CHARGE_PCT if self.froze_lively else FROZEN_CHARGE_PCT)
        self.voltage_stuck = (
            self.drop_swing.follow(resistance_v * current_c, step_s, other_moved=voltage_moved) or frozen
        )
        self.current_stuck = self.voltage_swing.follow(cell_v, step_s, other_moved=current_moved) or frozen
        if step_s:
            kept = 1 + expm1(-step_s / SIGN_MEMORY_S)
            vote = min(abs(step_v), abs(step_drop_v), SIGN_STEP_V) / SIGN_STEP_V
            along, against = (kept * votes for votes in self.sign_votes)
            self.sign_votes = [along, against + vote] if step_v * step_drop_v < 0 else [along + vote, against]
            if along + against > MIN_SIGN_VOTES:
                self.inverted = against > SIGN_MAJORITY * along

    def watch_fit(self, sigmas: float, step_s: float) -> None:
        """Take the distance from the estimate to the SOC that the voltage implies."""
        self.misfit_sigmas += -expm1(-step_s / MISFIT_MEMORY_S) * (min(sigmas, 3 * MISFIT_SIGMAS) - self.misfit_sigmas)


def novelty(coverage: Coverage, soc_pct: float, current_c: float, temp_c: float) -> tuple[float, str | None]:
    """The factor by which errors are expected to exceed those in training, and the reason if it is 2 or more."""
    low_c, high_c = coverage.current_c
    temp = _outside(coverage.temp_c, temp_c) / TEMP_MARGIN_C if coverage.temp_c else 0.0
    soc = _outside(coverage.soc_pct, soc_pct) / SOC_MARGIN_PCT
    current = _outside(coverage.current_c, current_c) / (CURRENT_MARGIN_SHARE * max(high_c - low_c, 0.1))
    worst = max(temp, soc, current)
    if worst < 1:
        return 1 + worst, None
    if worst == temp and coverage.temp_c:
        what, (low, high), unit = "battery temperature", coverage.temp_c, "C"
    elif worst == soc:
        what, (low, high), unit = "SOC", coverage.soc_pct, "%"
    else:
        what, (low, high), unit = "current", coverage.current_c, "times the capacity per hour"
    return min(1 + worst, MAX_DOUBT), f"{what} is outside the training data's {low:.3g} to {high:.3g} {unit}"


def _outside(limits: Range, value: float) -> float:
    return max(limits[0] - value, value - limits[1], 0.0)
