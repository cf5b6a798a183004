"""Keep readings that no battery could give away from the estimate."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median
from typing import Literal

from streamer.estimation.errors import WrongBatteryError
from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.estimation.features.thermometer import Thermometer
from streamer.estimation.model.model import Battery
from streamer.estimation.types import Sample

# A step in voltage may differ from resistance x the step in current by this much, plus a factor either way.
STEP_TOLERANCE_V, STEP_FACTOR = 0.08, 4.0
# The last good reading stands in for wild ones for this long.
MAX_HELD_S = 5.0
UNANSWERED_CURRENT = "the voltage does not bear out the current: check the current's decoding and invalid markers"


def refuse_other_battery(model: Battery, voltages_v: Iterable[float], place: str) -> None:
    """Raise WrongBatteryError if most of the voltages that are not 0 cannot come from the model's battery."""
    live_v = [voltage_v for voltage_v in voltages_v if voltage_v] or [0.0]
    low_v, high_v = model.voltage_range_v
    if 2 * sum(low_v <= voltage_v <= high_v for voltage_v in live_v) < len(live_v):
        raise WrongBatteryError(
            f"{place}: {median(live_v):.4g} V is not from the battery of model {model.name}, which takes "
            f"{low_v:.4g} to {high_v:.4g} V. Choose another with --vehicle, or with --model, --cells and "
            "--capacity-ah; or train one. If a file's wrong column was read, name the pack's: --column voltage_v=NAME."
        )


@dataclass(frozen=True, slots=True)
class Admitted:
    """What the estimator goes by at a sample: its own values if they are good, and otherwise the last good ones."""

    sample: Sample
    elapsed_s: float
    cell_v: float
    current_c: float
    counted_c: float
    """The current to count, which may be the sample's though its voltage is lost."""
    good: bool
    lost: str | None
    """Why there has been no good sample for too long, if there has not."""
    rejected_samples: int


class Screen:
    """Holds the last good reading. A sudden step is refused once, and believed if the next sample bears it out."""

    def __init__(self, battery: Battery) -> None:
        self.battery, self._cells, self._capacity_ah = battery, float(battery.cells), float(battery.capacity_ah)
        self._low_v, self._high_v, self._rate_c = battery.limits
        self.cell_v = self.current_c = self.last_step_v = self.resistance_v = 0.0
        """The last is the quick part of the cell's resistance, in volts per C."""
        self.good_s: float | None = None
        self.marker_c: float | None = None
        """A large current that the voltage did not bear out. To repeat it exactly does not make it true."""
        self.refused_step, self.rejected_samples, self.thermometer = False, 0, Thermometer()

    def admit(self, sample: Sample, elapsed_s: float) -> Admitted | None:
        """None until there has been a good sample."""
        cell_v, current_c = self._per_cell(sample)
        possible, follows = self.possible(sample), self.follows(elapsed_s)
        wild_current = possible and self._wild_signal(sample) == "current"
        good = possible and not (wild_current and current_c == self.marker_c) and (not follows or self.believes(sample))
        if possible:
            self.marker_c = current_c if not good and wild_current and abs(current_c) > abs(self.current_c) else None
        if good:
            self.last_step_v = abs(cell_v - self.cell_v) if follows else 0.0
            self.cell_v, self.current_c, self.good_s = cell_v, current_c, elapsed_s
        if possible:
            self.refused_step = not good
        good_temp = self.thermometer.accept(self.battery.coverage, sample.battery_temp_c, elapsed_s, follows=follows)
        self.rejected_samples += not (good and good_temp)
        if self.good_s is None:
            return None
        lost = None
        if elapsed_s - self.good_s > MAX_HELD_S:
            lost = self.refusal(sample) or (UNANSWERED_CURRENT if wild_current else "the readings jump about")
        if not lost or wild_current:
            current_c = self.current_c
        elif not abs(current_c) <= self._rate_c:
            current_c = 0.0
        return Admitted(sample, elapsed_s, self.cell_v, self.current_c, current_c, good, lost, self.rejected_samples)

    def possible(self, sample: Sample) -> bool:
        """Whether the battery could give this reading at all. NaN is not possible."""
        cell_v, current_c = self._per_cell(sample)
        return self._low_v <= cell_v <= self._high_v and abs(current_c) <= self._rate_c

    def refusal(self, sample: Sample) -> str | None:
        """Why it could not."""
        if self.possible(sample):
            return None
        name, (low_v, high_v) = self.battery.name, self.battery.voltage_range_v
        if low_v <= sample.voltage_v <= high_v:
            return f"{sample.current_a:g} A is not possible for the {self.battery.capacity_ah:.3g} Ah of model {name}"
        return f"{sample.voltage_v:g} V is not possible for model {name}, which takes {low_v:.3g} to {high_v:.3g} V"

    def follows(self, elapsed_s: float) -> bool:
        """Whether the last good reading is recent enough to judge the next by."""
        return self.good_s is not None and elapsed_s - self.good_s <= MAX_COUNTED_GAP_S

    def believes(self, sample: Sample) -> bool:
        """Whether voltage and current agree on how much has changed, or the sample before saw the same step."""
        return self.refused_step or not self._wild_signal(sample)

    def contradicted_twice(self, sample: Sample) -> bool:
        """Whether this sample and the one before both disagree with the last good reading."""
        return self.refused_step and self._wild_signal(sample) is not None

    def calibrate(self, resistances: list[float]) -> None:
        """Follow the resistance as SOC and temperature move."""
        self.resistance_v = max(resistances[0] + resistances[1], 0.0)

    def _per_cell(self, sample: Sample) -> tuple[float, float]:
        return sample.voltage_v / self._cells, sample.current_a / self._capacity_ah

    def _wild_signal(self, sample: Sample) -> Literal["voltage", "current"] | None:
        """The signal that has moved further from the last good reading than the other explains, if one has."""
        cell_v, current_c = self._per_cell(sample)
        step_v, expected_v = abs(cell_v - self.cell_v), self.resistance_v * abs(current_c - self.current_c)
        # A cell relaxes after a pulse, and falls ever faster when nearly empty.
        if step_v > STEP_FACTOR * expected_v + STEP_TOLERANCE_V + 2 * self.last_step_v:
            return "voltage"
        # A logger may show a step in the voltage one sample before that in the current.
        return "current" if expected_v > STEP_FACTOR * step_v + 2 * STEP_TOLERANCE_V + self.last_step_v else None
