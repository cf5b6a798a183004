"""Functions of numbers that compile to a few instructions, where the standard library's cost a call into Python."""

from math import exp, floor, sqrt
from typing import Any

# Below this, 1 - exp(-x) would lose digits, and four terms of its series lose none.
SMALL = 1e-3
# A scaled value is exact to far less than this margin, as long as it stays below this size.
NEAR_HALF, MAX_SCALED = 0.499, 1e12


def norm(a: float, b: float, c: float = 0.0, d: float = 0.0) -> float:
    """math.hypot, for values whose squares do not overflow."""
    return sqrt(a * a + b * b + c * c + d * d)


def norm_of(values: list[float]) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return sqrt(total)


def percent(value: float) -> float:
    """The nearest value from 0 to 100."""
    return 0.0 if value < 0 else 100.0 if value > 100 else value


def outside(limits: tuple[float, float], value: float) -> float:
    return max(max(limits[0] - value, value - limits[1]), 0.0)


def filled(x: float) -> float:
    """1 - exp(-x): how far a lag has followed after x time constants."""
    return x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4))) if abs(x) < SMALL else 1 - exp(-x)


def nearest(value: float, last: int) -> int:
    """round(value), within 0 to `last`."""
    if not 0 < value < last:
        return last if value > 0 else 0
    whole = int(value + 0.5)
    return whole - whole % 2 if whole - value == 0.5 else whole


def rounded(value: float, decimals: int) -> float:
    """round(value, decimals), but never -0.0."""
    scale = 1.0
    for _ in range(decimals):
        scale *= 10
    if abs(scaled := value * scale) < MAX_SCALED:
        whole = float(floor(scaled + 0.5))
        if abs(scaled - whole) < NEAR_HALF:
            return whole / scale
    return round(value, decimals) + 0.0


def rounded_or_none(value: Any, decimals: int) -> float | None:
    """None for None, and for a number that is not finite."""
    if value is None:
        return None
    number = float(value)
    return rounded(number, decimals) if number - number == 0 else None
