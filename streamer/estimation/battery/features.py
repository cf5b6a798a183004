"""Rolling features of one cell's share of the pack, in constant memory and at any sample rate.

Voltage is per cell and current is in C (multiples of the capacity), so that one set of constants serves any pack.
"""

from dataclasses import dataclass, field
from math import asinh, exp, expm1
from typing import Final

import numpy as np

from streamer.estimation.kernel import Array as Array
from streamer.estimation.kernel import blend

# Slowest polling seen in phone apps is 17 s; past this the current in between is unknown.
MAX_COUNTED_GAP_S = 30.0
PCT_PER_C_SECOND: Final = 100 / 3600
# Time constants of the RC pairs, a factor of five apart: from charge transfer to diffusion.
RC_TAUS_S: Final[tuple[float, ...]] = (2.0, 10.0, 50.0, 250.0, 1500.0)
# How much of the first current each pair is taken to have seen already: a log rarely starts at rest.
RC_START_SHARES: Final[tuple[float, ...]] = (0.9, 0.5, 0.2, 0.05, 0.0)
# A log that joins a drive was probably loaded before as it is since. So each pair is also taken to have seen this share
# of the mean current since the start, a mean that counts MEAN_PRIOR_S of rest besides.
RC_PAST_SHARES, MEAN_PRIOR_S = (0.0, 0.3, 0.7, 0.85, 0.7), 60.0
# A first current outside this range shows that it did join one; inside, this chance is left.
IDLE_C, IDLE_JOINED_CHANCE = (-0.35, 0.02), 0.15
WINDOWS_S: Final[tuple[float, ...]] = (10.0, 60.0, 300.0, 1500.0)
REFERENCE_TEMP_C = 25.0
# Resistance goes roughly as g = exp(-0.03 (T - 25)); the fit mixes 1, g and g^2 to get each pair's own rate.
COLDNESS_PER_C = 0.03
# Charge transfer follows asinh(k i), after Butler and Volmer. Only the current and the three fast pairs bend.
BEND_PER_C, BENT_LOADS = 1.5, 4
# Charge and discharge lie on two curves, and this much charge takes a cell from one to the other.
HYSTERESIS_SWING_PCT = 4.0
# A charge lifts the voltage by more than a discharge lowers it, most of all near full. This pair's current tells.
CHARGING_PAIR = 3

# The columns of a frame. The first TERMS are what the circuit's voltage is linear in; see `circuit_terms`.
LOADS: Final = 1 + len(RC_TAUS_S)
CURRENT, WARMTH = 1, 1 + 3 * LOADS + 2 * BENT_LOADS
HYSTERESIS, CHARGING, TERMS = range(WARMTH + 2, WARMTH + 5)
VOLTAGE, COUNT, AGE, FIRST_FLOW = range(TERMS, TERMS + 4)
FRAME_SHAPE = (1 + len(WINDOWS_S), TERMS + 4)


def coldness(temp_c: float) -> float:
    """g: the factor by which resistance roughly exceeds its value at 25 C."""
    return exp(-COLDNESS_PER_C * (temp_c - REFERENCE_TEMP_C))


def circuit_terms(loads: list[float], temp_c: float, hysteresis: float) -> list[float]:
    """1, x, g x, g^2 x, asinh(k g x), asinh(k g^2 x), (T - 25) / 25, g - 1, h and g c.

    x is the current and each pair's, h the hysteresis, and c the recent charging current.
    """
    g = coldness(temp_c)
    cold = [g * x for x in loads]
    colder = [g * x for x in cold]
    bent = [asinh(BEND_PER_C * x) for x in cold[:BENT_LOADS] + colder[:BENT_LOADS]]
    rest = [temp_c / REFERENCE_TEMP_C - 1, g - 1, hysteresis, max(cold[CHARGING_PAIR], 0.0)]
    return [1.0, *loads, *cold, *colder, *bent, *rest]


@dataclass(slots=True)
class Interval:
    """What happened between two ticks."""

    counted_s: float = 0.0
    gap_s: float = 0.0
    charge_pct: float = 0.0
    throughput_pct: float = 0.0
    roughness_pct2: float = 0.0
    """The sum of (change in current x time step)^2: how much the count may have missed between samples."""
    before_gap_c: float = 0.0
    after_gap_c: float = 0.0
    sparse: bool = False
    """Whether the gap follows a lone sample. It is then how seldom the source reports, and no break in its log."""

    @property
    def step_s(self) -> float:
        """The time since the last tick, or 0 at the first after a start or a gap."""
        return 0.0 if self.gap_s else self.counted_s


@dataclass(slots=True)
class RollingFeatures:
    """Takes every sample, and gives a frame once a second.

    Row 0 of a frame holds the present values, and each later row their mean over one of WINDOWS_S.
    """

    time_s: float | None = None
    age_s: float = 0.0
    """Seconds since the start or the last gap."""
    count_pct: float = 0.0
    loads: list[float] = field(default_factory=lambda: [0.0] * LOADS)
    """The current, then the current through each RC pair's resistor."""
    hysteresis: float = 0.0
    """From -1 after a discharge to 1 after a charge."""
    start_count_pct: float = 0.0
    first_flow: float = 0.0
    """The sign of the first current, or 0 if that was no more than a car draws at a standstill."""
    unseen: list[float] = field(default_factory=lambda: [0.0] * len(RC_TAUS_S))
    """How much of the mean current since the start each pair still holds from before it."""
    window_weights: list[float] = field(default_factory=lambda: [0.0] * len(WINDOWS_S))
    interval: Interval = field(default_factory=Interval)
    frame: Array = field(default_factory=lambda: np.zeros(FRAME_SHAPE))

    def add(self, elapsed_s: float, current_c: float, unseen_s: float = 0.0) -> None:
        """Count one sample. The `unseen_s` before it were a gap, though samples came."""
        step_s = float("inf") if self.time_s is None else elapsed_s - self.time_s + unseen_s
        if step_s > MAX_COUNTED_GAP_S:
            self._restart(step_s, current_c)
        elif step_s > 0:
            self._count(step_s, current_c)
        self.time_s = elapsed_s

    def lengthen_step(self, by_s: float) -> None:
        """The next sample comes this much later than its time says."""
        if self.time_s is not None:
            self.time_s -= by_s

    def tick(self, cell_v: float, temp_c: float) -> Interval:
        """Bring `frame` up to date, and return what happened since the last tick."""
        interval, self.interval = self.interval, Interval()
        # Exponential means, each divided by its own total weight so that a young window is not pulled towards 0.
        gains, weights, step_s = [], self.window_weights, max(interval.counted_s, 0.5)
        for k, window_s in enumerate(WINDOWS_S):
            share = -expm1(-step_s / window_s)
            weights[k] += share * (1 - weights[k])
            gains.append(share / weights[k])
        now = circuit_terms(self._likely_loads(), temp_c, self.hysteresis)
        now += [cell_v, self.count_pct, self.age_s, self.first_flow]
        blend(self.frame, now, gains)
        return interval

    def forget_windows(self) -> None:
        """Start the means afresh at the next tick."""
        self.window_weights = [0.0] * len(WINDOWS_S)

    def _likely_loads(self) -> list[float]:
        mean_c = (self.count_pct - self.start_count_pct) / PCT_PER_C_SECOND / (self.age_s + MEAN_PRIOR_S)
        loads = self.loads.copy()
        for k, share in enumerate(self.unseen):
            loads[k + 1] += share * mean_c
        return loads

    def _count(self, step_s: float, current_c: float) -> None:
        loads, interval = self.loads, self.interval
        before_c = loads[0]
        change_c = current_c - before_c
        charge_pct = (before_c + change_c / 2) * step_s * PCT_PER_C_SECOND
        self.count_pct += charge_pct
        self.hysteresis = min(max(self.hysteresis + 2 * charge_pct / HYSTERESIS_SWING_PCT, -1.0), 1.0)
        self.age_s += step_s
        interval.counted_s += step_s
        interval.charge_pct += charge_pct
        interval.throughput_pct += abs(charge_pct)
        interval.roughness_pct2 += (change_c * step_s * PCT_PER_C_SECOND) ** 2
        loads[0] = current_c
        # The exact response of an RC pair to a current that runs in a straight line between the samples.
        for k in range(1, len(loads)):
            tau_s = RC_TAUS_S[k - 1]
            share = -expm1(-step_s / tau_s)
            loads[k] += share * (before_c - loads[k]) + change_c * (1 - share * tau_s / step_s)
            self.unseen[k - 1] *= 1 - share

    def _restart(self, gap_s: float, current_c: float) -> None:
        if self.time_s is not None:
            self.interval.gap_s += gap_s
            # The pair evens out the pedal and the brake. A charger that has stopped shows in the current at once.
            recent_c = self.loads[CHARGING_PAIR]
            self.interval.before_gap_c = min(recent_c, max(self.loads[0], 0.0)) if self.age_s else self.loads[0]
            self.interval.after_gap_c, self.interval.sparse = current_c, not self.age_s
        self.loads = self._likely_loads()
        self.age_s, self.start_count_pct = 0.0, self.count_pct
        self.first_flow = 1.0 if current_c > IDLE_C[1] else -1.0 if current_c < IDLE_C[0] else 0.0
        joined = 1.0 if self.first_flow else IDLE_JOINED_CHANCE
        self.forget_windows()
        self.loads[0] = current_c
        for k, (tau_s, share) in enumerate(zip(RC_TAUS_S, RC_START_SHARES, strict=True), 1):
            self.loads[k] += -expm1(-gap_s / tau_s) * (share * current_c - self.loads[k])
            self.unseen[k - 1] = -expm1(-gap_s / tau_s) * joined * RC_PAST_SHARES[k - 1]
