"""Numbers as they are published. A payload has twenty, on which `round` would spend a fifth of a step."""

from math import floor
from typing import Any

# A scaled value is exact to far less than this margin, as long as it stays below this size.
NEAR_HALF, MAX_SCALED = 0.499, 1e12


def rounded(value: float, decimals: int) -> float:
    """round(value, decimals), but never -0.0."""
    scale = 1.0
    for _ in range(decimals):
        scale *= 10
    if abs(scaled := value * scale) < MAX_SCALED and abs(scaled - (whole := float(floor(scaled + 0.5)))) < NEAR_HALF:
        return whole / scale
    return round(value, decimals) + 0.0


def rounded_or_none(value: Any, decimals: int) -> float | None:
    """None for None, and for a number that is not finite."""
    return None if value is None or (number := float(value)) - number != 0 else rounded(number, decimals)
