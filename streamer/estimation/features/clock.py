"""Put samples on a time line that only moves forward, and say when an estimate is due."""

from dataclasses import dataclass
from math import isfinite

# Samples that go back in time are ignored, until this many in a row show that the clock was reset. That then
# counts as a gap in which anything may have happened.
RESET_SAMPLES, RESET_GAP_S = 30, 3600.0
# Longer than any battery lives, and short enough that seconds keep their fractions.
MAX_STEP_S = 1e9
# Sample times that should fall on a whole second miss it by rounding.
TICK_TOLERANCE_S = 1e-6


@dataclass(slots=True)
class Clock:
    origin_s: float | None = None
    """The sample time at which `elapsed_s` is 0."""
    elapsed_s: float = 0.0
    due_s: float = 0.0
    backward_samples: int = 0

    def place(self, time_s: float) -> bool:
        """Move on to a sample's time, unless it is out of order."""
        if not isfinite(time_s):
            return False
        if self.origin_s is None:
            self.origin_s = time_s
        elapsed_s = time_s - self.origin_s
        if not 0 <= elapsed_s - self.elapsed_s <= MAX_STEP_S:
            self.backward_samples += 1
            if self.backward_samples < RESET_SAMPLES:
                return False
            elapsed_s = self.elapsed_s + RESET_GAP_S
            self.origin_s = time_s - elapsed_s
        self.elapsed_s, self.backward_samples = elapsed_s, 0
        return True

    def tick(self) -> bool:
        """True once in each second."""
        if self.elapsed_s < self.due_s:
            return False
        self.due_s = (self.elapsed_s + TICK_TOLERANCE_S) // 1 + 1 - TICK_TOLERANCE_S
        return True
