"""The terms that a cell's voltage is linear in, and the layout of the frame that holds them.

Voltage is per cell and current is in C (multiples of the capacity), so that one set of constants serves any pack.
"""

from math import asinh, exp
from typing import Final

from streamer.estimation.kernel import Array as Array

PCT_PER_C_SECOND: Final = 100 / 3600
# Time constants of the RC pairs, a factor of five apart: from charge transfer to diffusion.
RC_TAUS_S: Final[tuple[float, ...]] = (2.0, 10.0, 50.0, 250.0, 1500.0)
# Resistance goes roughly as g = exp(-0.03 (T - 25)); the fit mixes 1, g and g^2 to get each pair's own rate.
COLDNESS_PER_C, REFERENCE_TEMP_C = 0.03, 25.0
# Charge transfer follows asinh(k i), after Butler and Volmer. Only the current and the three fast pairs bend.
BEND_PER_C, BENT_LOADS = 1.5, 4
# A charge lifts the voltage by more than a discharge lowers it, most of all near full. This pair's current tells.
CHARGING_PAIR = 3

# Row 0 of a frame holds the present values, and each later row their mean over one of these windows.
WINDOWS_S: Final[tuple[float, ...]] = (10.0, 60.0, 300.0, 1500.0)
MINUTE_ROW = 2
# Its columns. The first TERMS are those of `circuit_terms`.
LOADS: Final = 1 + len(RC_TAUS_S)
CURRENT, WARMTH = 1, 1 + 3 * LOADS + 2 * BENT_LOADS
HYSTERESIS, CHARGING, TERMS = range(WARMTH + 2, WARMTH + 5)
VOLTAGE, COUNT, AGE, FIRST_FLOW = range(TERMS, TERMS + 4)
FRAME_SHAPE = (1 + len(WINDOWS_S), TERMS + 4)


def percent(value: float) -> float:
    """The nearest value from 0 to 100."""
    return 0.0 if value < 0 else 100.0 if value > 100 else value


def coldness(temp_c: float) -> float:
    """g: the factor by which resistance roughly exceeds its value at 25 C."""
    return exp(-COLDNESS_PER_C * (temp_c - REFERENCE_TEMP_C))


def circuit_terms(loads: list[float], temp_c: float, hysteresis: float) -> list[float]:
    """1, x, g x, g^2 x, asinh(k g x), asinh(k g^2 x), (T - 25) / 25, g - 1, h and g c.

    x is the current and each pair's, h the hysteresis, and c the recent charging current.
    """
    g = coldness(temp_c)
    cold = [g * x for x in loads]
    colder = [g * x for x in cold]
    bent = [asinh(BEND_PER_C * x) for x in cold[:BENT_LOADS] + colder[:BENT_LOADS]]
    rest = [temp_c / REFERENCE_TEMP_C - 1, g - 1, hysteresis, max(cold[CHARGING_PAIR], 0.0)]
    return [1.0, *loads, *cold, *colder, *bent, *rest]
