"""Driving, charging or parked, by the current alone."""

from dataclasses import dataclass
from typing import Literal

from streamer.estimation.features.gaps import DRIVING_C

Doing = Literal["driving", "charging", "parked"]

# Half of what the slowest charger, 1.2 kW, gives a large pack.
TRICKLE_C = 0.008
# A drive goes on through a stop at the lights, and a charge through a charger's pause, of up to this long.
PAUSE_S: dict[Doing, float] = {"driving": 180.0, "charging": 60.0, "parked": 0.0}
# In a drive, a charging current is the brake's until it has lasted as no hill does. After a standstill this long
# there is nothing to brake, and it need only outlast a roll.
HILL_S, STANDSTILL_S, ROLL_S = 300.0, 30.0, 30.0
# A gap longer than this may hide a standstill, and the plugging in.
MAX_STEP_S = 120.0
# One this long ends a drive: the slowest gateways report every 10 minutes, and may miss a turn.
SILENCE_S = 1500.0
# A charger holds its current to within this share, and a brake does not. So a charging current has lasted since the
# sample before only if that one had it too. Otherwise it stands for no longer than a touch of the brake, in seconds.
HELD_SHARE, TOUCH_S = 0.1, 10.0


@dataclass(slots=True)
class Activity:
    doing: Doing = "parked"
    still_s: float = 0.0
    """The length of the present standstill, or of the one that a charging current has ended."""
    inflow_s: float = 0.0
    last_c: float = 0.0

    def follow(self, step_s: float, current_c: float) -> None:
        if current_c < DRIVING_C:
            self.doing, self.still_s, self.inflow_s = "driving", 0.0, 0.0
        elif current_c > TRICKLE_C:
            held = abs(current_c - self.last_c) <= HELD_SHARE * current_c
            self.inflow_s += step_s if held else min(step_s, TOUCH_S)
            if step_s > MAX_STEP_S:
                self.still_s = step_s
            needed_s = ROLL_S if self.still_s >= STANDSTILL_S else HILL_S
            if self.doing != "driving" or step_s >= SILENCE_S or self.inflow_s > needed_s:
                self.doing, self.still_s = "charging", 0.0
        else:
            self.still_s, self.inflow_s = (0.0 if self.inflow_s else self.still_s) + step_s, 0.0
            if self.still_s > PAUSE_S[self.doing]:
                self.doing = "parked"
        self.last_c = current_c
