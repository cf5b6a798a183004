"""How far the input is from the training data."""

from streamer.estimation.arithmetic import norm, outside
from streamer.estimation.battery.features import coldness
from streamer.estimation.battery.model import Coverage, Model

# Input is unfamiliar once it is this far outside the training data, and then the errors are taken to have doubled.
TEMP_MARGIN_C, SOC_MARGIN_PCT, CURRENT_MARGIN_SHARE = 4.0, 8.0, 0.5
MAX_DOUBT = 5.0
# A pack this much warmer than the air has twice the variance in its errors. Chosen by cross-validation.
BUSY_C = 7.0
OUTSIDE = "is outside the training data's"


def novelty(coverage: Coverage, soc_pct: float, current_c: float, temp_c: float) -> tuple[float, str | None]:
    """The factor by which errors are expected to exceed those in training, and the reason if it is 2 or more."""
    low_c, high_c = coverage.current_c
    temp = outside(coverage.temp_c, temp_c) / TEMP_MARGIN_C if coverage.temp_c else 0.0
    soc = outside(coverage.soc_pct, soc_pct) / SOC_MARGIN_PCT
    current = outside(coverage.current_c, current_c) / (CURRENT_MARGIN_SHARE * max(high_c - low_c, 0.1))
    worst = max(max(temp, soc), current)
    if worst < 1:
        return 1 + worst, None
    if worst == temp and coverage.temp_c:
        what, (low, high), unit = "battery temperature", coverage.temp_c, "C"
    elif worst == soc:
        what, (low, high), unit = "SOC", coverage.soc_pct, "%"
    else:
        what, (low, high), unit = "current", coverage.current_c, "times the capacity per hour"
    return min(1 + worst, MAX_DOUBT), f"{what} {OUTSIDE} {low:.3g} to {high:.3g} {unit}"


def temperature_novelty(coverage: Coverage, temp_c: float) -> float:
    """The factor for the temperature alone. A wrong current makes itself and the SOC unfamiliar, which is no excuse."""
    return min(1 + outside(coverage.temp_c, temp_c) / TEMP_MARGIN_C, MAX_DOUBT) if coverage.temp_c else 1.0


def error_factor(model: Model, soc_pct: float, temp_c: float, novelty: float, above_air_c: float) -> float:
    """The factor on the fitted errors.

    They grow where training data is scarce, with resistance in the cold, and when the pack is warmer than the air,
    which tells of a recent charge or drive.
    """
    scarcity = model.familiarity.doubt(soc_pct, temp_c) + novelty - 1
    history = norm(1.0, above_air_c / BUSY_C) if above_air_c > 0 else 1.0
    return scarcity * history * coldness(temp_c) / coldness(model.coverage.typical_temp_c)
