"""Driving, charging or parked, by the current alone."""

from dataclasses import dataclass
from typing import Literal

from streamer.estimation.filter.gaps import DRIVING_C

Doing = Literal["driving", "charging", "parked"]

# Half of what the slowest charger, 1.2 kW, gives a large pack.
TRICKLE_C = 0.008
# A drive goes on through a stop at the lights, and a charge through a charger's pause, of up to this long.
PAUSE_S: dict[Doing, float] = {"driving": 180.0, "charging": 60.0, "parked": 0.0}
# In a drive, a charging current is the brake's until it has lasted as no hill does. After a standstill this long
# there is nothing to brake, and it need only outlast a roll.
HILL_S, STANDSTILL_S, ROLL_S = 300.0, 30.0, 30.0
# Samples further apart than this say nothing of the time between them.
MAX_STEP_S = 120.0


@dataclass(slots=True)
class Activity:
    doing: Doing = "parked"
    still_s: float = 0.0
    """The length of the present standstill, or of the one that a charging current has ended."""
    inflow_s: float = 0.0

    def follow(self, step_s: float, current_c: float) -> None:
        if current_c < DRIVING_C:
            self.doing, self.still_s, self.inflow_s = "driving", 0.0, 0.0
        elif current_c > TRICKLE_C:
            self.inflow_s += step_s
            needed_s = ROLL_S if self.still_s >= STANDSTILL_S else HILL_S
            if self.doing != "driving" or step_s > MAX_STEP_S or self.inflow_s > needed_s:
                self.doing, self.still_s = "charging", 0.0
        else:
            self.still_s, self.inflow_s = (0.0 if self.inflow_s else self.still_s) + step_s, 0.0
            if self.still_s > PAUSE_S[self.doing]:
                self.doing = "parked"
