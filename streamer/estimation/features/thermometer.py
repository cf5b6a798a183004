"""The pack's temperature: the last believable one, or a guess."""

from dataclasses import dataclass
from math import isfinite

from streamer.estimation.model.model import Coverage

MIN_TEMP_C, MAX_TEMP_C = -45.0, 90.0
MAX_STEP_C = 8.0
# A pack's temperature holds for about this long.
MAX_AGE_S = 1800.0


@dataclass(slots=True)
class Thermometer:
    temp_c: float | None = None
    time_s: float = 0.0
    refused_c: float | None = None
    corrected: bool = False

    def accept(self, coverage: Coverage, temp_c: float | None, elapsed_s: float, *, follows: bool) -> bool:
        """False for a temperature that is impossible, or a step that no earlier sample bears out."""
        if temp_c is None:
            return True
        if not MIN_TEMP_C <= temp_c <= MAX_TEMP_C:
            return False
        if follows and self.temp_c is not None and abs(temp_c - self.temp_c) > MAX_STEP_C:
            refused_c, self.refused_c = self.refused_c, temp_c
            if refused_c is None or abs(temp_c - refused_c) > MAX_STEP_C:
                return False
            # No pack warms or cools so fast, so one of the two is a marker: the one further from the usual.
            typical_c = coverage.typical_temp_c
            if abs(temp_c - typical_c) > abs(self.temp_c - typical_c) + MAX_STEP_C:
                return False
            self.corrected = True
        self.temp_c, self.time_s, self.refused_c = temp_c, elapsed_s, None
        return True

    def take_correction(self) -> bool:
        """True once after the temperature has turned out to be wrong."""
        corrected, self.corrected = self.corrected, False
        return corrected

    def read(self, coverage: Coverage, elapsed_s: float, ambient_c: float | None) -> tuple[float, bool]:
        """The temperature to go by, and whether it is a guess."""
        if coverage.temp_c is None:
            return coverage.typical_temp_c, False
        if self.temp_c is not None:
            return self.temp_c, elapsed_s - self.time_s > MAX_AGE_S
        if ambient_c is None or not isfinite(ambient_c):
            return coverage.typical_temp_c, True
        # A pack in use is warmer than the air, and a garaged one milder.
        guess_c = (ambient_c + coverage.typical_temp_c) / 2
        return min(max(guess_c, coverage.temp_c[0]), coverage.temp_c[1]), True
