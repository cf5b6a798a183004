"""Keep readings that no battery could give away from the estimate."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite
from statistics import median
from typing import Literal

from streamer.estimation.battery.features import coldness
from streamer.estimation.battery.model import Model
from streamer.estimation.errors import WrongBatteryError

# Outside this share of the training data's voltages it is another battery, or the contactors are open.
LOWEST_VOLTAGE_SHARE, HIGHEST_VOLTAGE_SHARE = 0.7, 1.15
# No current is believed beyond the larger of this rate and three times the training data's.
MAX_RATE_C, MAX_RATE_FACTOR = 20.0, 3.0
MIN_TEMP_C, MAX_TEMP_C = -45.0, 90.0
# A step in voltage may differ from resistance x the step in current by this much, plus a factor either way.
STEP_TOLERANCE_V, STEP_FACTOR = 0.08, 4.0
MAX_TEMP_STEP_C = 8.0


def voltage_range_v(model: Model) -> tuple[float, float]:
    """The pack voltages that can come from the model's battery."""
    low_v, high_v = model.coverage.cell_v
    low_v, high_v = min(low_v, model.circuit.ocv_v[0]), max(high_v, model.circuit.ocv_v[-1])
    return model.cells * low_v * LOWEST_VOLTAGE_SHARE, model.cells * high_v * HIGHEST_VOLTAGE_SHARE


def refuse_other_battery(model: Model, voltages_v: Iterable[float], place: str) -> None:
    """Raise WrongBatteryError if most of the voltages that are not 0 cannot come from the model's battery."""
    live_v = [voltage_v for voltage_v in voltages_v if voltage_v] or [0.0]
    low_v, high_v = voltage_range_v(model)
    if 2 * sum(low_v <= voltage_v <= high_v for voltage_v in live_v) < len(live_v):
        raise WrongBatteryError(
            f"{place}: {median(live_v):.4g} V is not from the battery of model {model.name}, which takes "
            f"{low_v:.4g} to {high_v:.4g} V. Choose another with --vehicle, or with --model, --cells and "
            "--capacity-ah; or train one."
        )


@dataclass(frozen=True, slots=True)
class Limits:
    """What `Screen` needs to know of a model."""

    low_v: float
    high_v: float
    rate_c: float

    @classmethod
    def of(cls, model: Model) -> "Limits":
        low_v, high_v = voltage_range_v(model)
        rate_c = max(MAX_RATE_C, MAX_RATE_FACTOR * max(map(abs, model.coverage.current_c)))
        return cls(low_v / model.cells, high_v / model.cells, rate_c)

    def allow(self, cell_v: float, current_c: float) -> bool:
        """Whether a reading is possible at all. NaN is not."""
        return self.low_v <= cell_v <= self.high_v and abs(current_c) <= self.rate_c


@dataclass(slots=True)
class Screen:
    """Holds the last good reading. A sudden step is refused once, and believed if the next sample bears it out."""

    cell_v: float = 0.0
    current_c: float = 0.0
    temp_c: float | None = None
    temp_time_s: float = 0.0
    resistance_v: float = 0.0
    """The quick part of the cell's resistance, in volts per C."""
    last_step_v: float = 0.0
    doubted_step: bool = False
    doubted_temp_c: float | None = None

    def accept(self, cell_v: float, current_c: float, *, follows: bool) -> bool:
        """Take a possible reading unless voltage and current disagree on how much changed since the one it follows."""
        if follows and not self.doubted_step and self.wild_signal(cell_v, current_c):
            self.doubted_step = True
            return False
        self.last_step_v = abs(cell_v - self.cell_v) if follows else 0.0
        self.cell_v, self.current_c, self.doubted_step = cell_v, current_c, False
        return True

    def wild_signal(self, cell_v: float, current_c: float) -> Literal["voltage", "current"] | None:
        """The signal that has moved further from the last good reading than the other explains, if one has."""
        step_v, expected_v = abs(cell_v - self.cell_v), self.resistance_v * abs(current_c - self.current_c)
        # A cell relaxes after a pulse, and falls ever faster when nearly empty.
        if step_v > STEP_FACTOR * expected_v + STEP_TOLERANCE_V + 2 * self.last_step_v:
            return "voltage"
        # A logger may show a step in the voltage one sample before that in the current.
        return "current" if expected_v > STEP_FACTOR * step_v + 2 * STEP_TOLERANCE_V + self.last_step_v else None

    def accept_temperature(self, temp_c: float, elapsed_s: float, *, follows: bool) -> bool:
        """Take a temperature unless it is impossible, or a step that no earlier sample bears out."""
        if not (isfinite(temp_c) and MIN_TEMP_C <= temp_c <= MAX_TEMP_C):
            return False
        if follows and self.temp_c is not None and abs(temp_c - self.temp_c) > MAX_TEMP_STEP_C:
            doubted_c, self.doubted_temp_c = self.doubted_temp_c, temp_c
            if doubted_c is None or abs(temp_c - doubted_c) > MAX_TEMP_STEP_C:
                return False
        self.temp_c, self.temp_time_s, self.doubted_temp_c = temp_c, elapsed_s, None
        return True

    def calibrate(self, model: Model, soc_pct: float, temp_c: float) -> None:
        """Follow the resistance as SOC and temperature move."""
        self.resistance_v = max(sum(model.circuit.resistances(soc_pct, coldness(temp_c))[:2]), 0.0)
