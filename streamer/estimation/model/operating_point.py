"""The circuit at one moment: its resistances, and how far off it may be."""

from dataclasses import dataclass
from math import hypot, sqrt

from streamer.estimation.model.circuit import grid_index
from streamer.estimation.model.model import Coverage, Model
from streamer.estimation.model.terms import MINUTE_ROW, TERMS, Array, coldness
from streamer.estimation.model.uncertainty import LOWEST_TEMP_C

# An aged battery is another battery: losing 10 % of its capacity may bend its curve by 4 points and add 16 % to its
# resistance. Chosen on the first 140 cycles of the NASA cell.
FADE_TOLERANCE, FADE_SHAPE_PCT, FADE_RESISTANCE = 0.02, 45.0, 2.0
# A pack this much warmer than the air has twice the variance in its errors. Chosen by cross-validation.
# One that is warmer by more than the second is heated, or the air is misread.
BUSY_C, MAX_ABOVE_AIR_C = 7.0, 20.0
# Without a temperature, the noise is taken to be this many times as large.
NO_TEMP_SCALE = 2.5
# However much of the model's uncertainty its resistance explains, this share of it is put down to the curve.
MIN_CURVE_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class ModelError:
    """Standard deviations of the model's lasting error. `aged_pct` is how far ageing may have bent the curve."""

    curve_v: float
    resistance_share: float
    aged_pct: float


@dataclass(frozen=True, slots=True)
class OperatingPoint:
    """The filter's prediction, and the circuit there. `fade` is the share of the model's capacity that is lost."""

    soc_pct: float
    fade: float
    resistances: list[float]
    error: ModelError


def model_error(model: Model, frame: Array, soc_pct: float, temp_c: float, drop_v: float, fade: float) -> ModelError:
    """Under the last minute's load, which drops the voltage by `drop_v`."""
    whole_v, shares = model.uncertainty.sigma_v(frame[MINUTE_ROW, :TERMS], grid_index(soc_pct)), model.resistance_shares
    share, fade = shares[min(max(round(temp_c - LOWEST_TEMP_C), 0), len(shares) - 1)], max(fade - FADE_TOLERANCE, 0.0)
    # Training at one steady load leaves the resistance open, and yet fixes the voltage under that load.
    share = min(share, whole_v / (abs(drop_v) + 1e-9))
    curve_v = sqrt(max(whole_v**2 - (share * drop_v) ** 2, (MIN_CURVE_SHARE * whole_v) ** 2))
    return ModelError(curve_v, hypot(share, FADE_RESISTANCE * fade), FADE_SHAPE_PCT * fade)


def noise_scale(coverage: Coverage, temp_c: float, above_air_c: float) -> float:
    """The factor on the fitted noise.

    It grows with resistance in the cold, and when the pack is warmer than the air, which tells of a recent charge or
    drive. It does not go on shrinking beyond the warmest that has been seen. `above_air_c` is NaN if it is not known.
    """
    if seen_c := coverage.temp_c:
        temp_c = min(temp_c, max(seen_c[1], coverage.typical_temp_c))
    history = hypot(1.0, min(above_air_c, MAX_ABOVE_AIR_C) / BUSY_C) if above_air_c > 0 else 1.0
    return history * coldness(temp_c) / coldness(coverage.typical_temp_c)
