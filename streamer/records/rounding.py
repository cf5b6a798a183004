"""Numbers as they are published."""

from math import isfinite


def rounded(value: float, decimals: int) -> float:
    """Never -0.0."""
    return round(float(value), decimals) + 0.0


def rounded_or_none(value: float | None, decimals: int) -> float | None:
    """None for None, and for a number that is not finite."""
    return round(float(value), decimals) + 0.0 if value is not None and isfinite(value) else None
