"""Rolling features of one cell's share of the pack, in constant memory and at any sample rate."""

from dataclasses import dataclass, field
from math import expm1, inf
from typing import Final

import numpy as np

from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.estimation.kernel import Array, blend
from streamer.estimation.model.terms import (
    CHARGING_PAIR,
    FRAME_SHAPE,
    LOADS,
    PCT_PER_C_SECOND,
    RC_TAUS_S,
    WINDOWS_S,
    circuit_terms,
)

# How much of the first current each pair is taken to have seen already: a log rarely starts at rest.
RC_START_SHARES: Final[tuple[float, ...]] = (0.9, 0.5, 0.2, 0.05, 0.0)
# A log that joins a drive was probably loaded before as it is since. So each pair is also taken to have seen this share
# of the mean current since the start, a mean that counts MEAN_PRIOR_S of rest besides.
RC_PAST_SHARES, MEAN_PRIOR_S = (0.0, 0.3, 0.7, 0.85, 0.7), 60.0
# A first current outside this range shows that it did join one; inside, this chance is left.
IDLE_C, IDLE_JOINED_CHANCE = (-0.35, 0.02), 0.15
# Charge and discharge lie on two curves, and this much charge takes a cell from one to the other.
HYSTERESIS_SWING_PCT = 4.0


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
    """Takes every sample, and gives a frame once a second."""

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
    terms: list[float] = field(default_factory=list)
    frame: Array = field(default_factory=lambda: np.zeros(FRAME_SHAPE))

    def add(self, elapsed_s: float, current_c: float, unseen_s: float = 0.0) -> None:
        """Count one sample. The `unseen_s` before it were a gap, though samples came."""
        step_s = inf if self.time_s is None else elapsed_s - self.time_s + unseen_s
        if step_s > MAX_COUNTED_GAP_S:
            self._restart(step_s, current_c)
        elif step_s > 0:
            self._count(step_s, current_c)
        self.time_s = elapsed_s

    def tick(self, cell_v: float, temp_c: float) -> Interval:
        """Bring `frame` up to date, and return what happened since the last tick."""
        interval, self.interval = self.interval, Interval()
        # Exponential means, each divided by its own total weight so that a young window is not pulled towards 0.
        gains, weights, step_s = [], self.window_weights, max(interval.counted_s, 0.5)
        for k, window_s in enumerate(WINDOWS_S):
            share = -expm1(-step_s / window_s)
            weights[k] += share * (1 - weights[k])
            gains.append(share / weights[k])
        self.terms = circuit_terms(self._likely_loads(), temp_c, self.hysteresis)
        blend(self.frame, [*self.terms, cell_v, self.count_pct, self.age_s, self.first_flow], gains)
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
