"""How long a charge will take: it goes on as earlier ones at a like current did, pauses as it has, and tapers."""

from dataclasses import dataclass, field
from math import exp, expm1, log

import numpy as np

from streamer.estimation.model.terms import PCT_PER_C_SECOND
from streamer.estimation.outlook.activity import PAUSE_S, TRICKLE_C

# The sizes here are chosen on the first halves of the fleet car's and the buses' months.
BIN_PCT, BINS, REMEMBERED = 2.5, 40, 8
# A charger takes this long to reach its current. After that, the level is a mean over about this long.
RAMP_S, LEVEL_S = 75.0, 120.0
# A bin counts once a charge has spent this long in it.
MIN_BIN_S = 20.0
# Two currents are alike within about this factor, as a logarithm. Levels are told apart in steps of the second.
ALIKE, LEVEL_STEP = 0.15, 0.02
# What a battery usually takes at each SOC. This weighs as much as half of a charge that was just like the present one.
USUAL_C: list[float] = np.interp(
    (np.arange(BINS) + 0.5) * BIN_PCT, (0, 50, 70, 85, 95, 100), (1.5, 1.3, 0.95, 0.6, 0.35, 0.2)
).tolist()
USUAL_WEIGHT, RAMP_USUAL_WEIGHT = 0.5, 0.01
# A charge that resumes within this long has only paused, as one from solar panels does under a cloud.
MAX_PAUSE_S = 1800.0
# Pauses are forgotten over about this much charging, in which the weather changes. Their share is taken as if the
# charge had begun with the second time unbroken, so that one early pause is not taken for the rule.
PAUSES_S, UNBROKEN_S = 3 * 3600.0, 1800.0
# A stop is probably the end once it is this many times as long as the pauses so far, taken together.
PATIENCE = 4.0
# With more seconds of pause than this for each of charging, the currents were the supply's, and say nothing of the car.
FITFUL_SHARE = 0.1


@dataclass(slots=True)
class Charges:
    past: list[list[float]] = field(default_factory=list)
    """For each of the last charges, the mean current in each bin; 0 where it did not pass."""
    age_s: float = 0.0
    level_c: float = 0.0
    bins: list[list[float]] = field(default_factory=list)
    """The time and the charge that the present one has had in each."""
    stopped_s: float = 0.0
    """The length of the present stop, which may be a pause or the end."""
    paused_s: float = 0.0
    """That of the pauses before it, less what is forgotten."""
    _paces: tuple[tuple[int, int, bool], list[float]] | None = None

    def follow(self, step_s: float, soc_pct: float, current_c: float) -> None:
        """Take a second of a charge, or of a stop in it."""
        if current_c <= TRICKLE_C:
            self.stopped_s += step_s
            # What stops before it has reached its current was a false start.
            if self.stopped_s > (MAX_PAUSE_S if self.age_s > RAMP_S else PAUSE_S["charging"]):
                self.end()
            return
        if not self.bins:
            self.bins, step_s, self.stopped_s = [[0.0, 0.0] for _ in range(BINS)], 0.0, 0.0
        self.age_s += step_s
        self.paused_s, self.stopped_s = (self.paused_s + self.stopped_s) * exp(-step_s / PAUSES_S), 0.0
        if self.age_s <= RAMP_S:
            self.level_c = max(self.level_c, current_c)
            return
        level_s = LEVEL_S + self.paused_s  # A supply that pauses also wanders, so its level needs a longer mean.
        share = min(expm1(-step_s / level_s) / expm1((RAMP_S - self.age_s) / level_s), 1.0)
        self.level_c += share * (current_c - self.level_c)
        here = self.bins[_bin(soc_pct)]
        here[0], here[1] = here[0] + step_s, here[1] + step_s * current_c

    def end(self) -> None:
        currents_c = [round(charge / time_s, 4) if time_s > MIN_BIN_S else 0 for time_s, charge in self.bins]
        if sum(map(bool, currents_c)) > 1 and self._share(self.paused_s) <= FITFUL_SHARE:
            self.past = [*self.past, currents_c][-REMEMBERED:]
        self.age_s, self.level_c, self.bins, self._paces = 0.0, 0.0, [], None
        self.stopped_s, self.paused_s = 0.0, 0.0

    def may_resume(self) -> bool:
        """Whether the pauses so far make the present stop likely to be another."""
        return self.stopped_s < PATIENCE * self.paused_s

    def time_to_s(self, soc_pct: float, target_pct: float) -> float | None:
        if soc_pct >= target_pct or not self.level_c:
            return 0.0 if self.level_c else None
        key = (_bin(soc_pct), round(log(self.level_c) / LEVEL_STEP), self.age_s <= RAMP_S)
        if self._paces is None or self._paces[0] != key:
            self._paces = key, self._paces_s(key[0], exp(key[1] * LEVEL_STEP), ramping=key[2])
        paces_s = self._paces[1]
        time_s = 0.0
        for k in range(key[0], _bin(target_pct) + 1):
            time_s += paces_s[k] * (min((k + 1) * BIN_PCT, target_pct) - max(k * BIN_PCT, soc_pct))
        return time_s * (1 + self._share(self.paused_s + (self.stopped_s if self.may_resume() else 0.0)))

    def _share(self, paused_s: float) -> float:
        """The seconds of pause for each second of charging."""
        return paused_s / (PAUSES_S * -expm1(-(self.age_s + UNBROKEN_S) / PAUSES_S))

    def _paces_s(self, here: int, level_c: float, *, ramping: bool) -> list[float]:
        """The seconds that a point will take in each bin."""
        usual_c = np.minimum(level_c, np.array(USUAL_C) * max(level_c / USUAL_C[here], 1.0))
        weights = np.full(BINS, RAMP_USUAL_WEIGHT if ramping else USUAL_WEIGHT)
        total = weights / usual_c
        for currents_c in map(np.array, self.past):
            passed = np.flatnonzero(currents_c)
            ratio = level_c / currents_c[passed[np.argmin(np.abs(passed - here))]]
            ratio = max(ratio, 1.0) if ramping else ratio  # It may yet rise to that one's current.
            weight = exp(-((log(ratio) / ALIKE) ** 2) / 2)
            weights[passed] += weight
            total[passed] += weight / (ratio * currents_c[passed])
        return list((total / weights / PCT_PER_C_SECOND).tolist())


def _bin(soc_pct: float) -> int:
    return min(int(soc_pct / BIN_PCT), BINS - 1)
