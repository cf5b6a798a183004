"""Quantities that arrive one by one, each at its own rate, become samples."""

from collections.abc import Mapping
from math import inf

from streamer.estimation.types import Sample
from streamer.records.reading import Reading

# Voltage and current further apart than this no longer describe one moment. The others change slowly.
MAX_AGES_S = {"voltage_v": 2.0, "current_a": 2.0, "battery_temp_c": 120.0, "ambient_temp_c": 300.0, "soc_pct": 30.0}


class Sampler:
    """Gives a reading for each new current that has a voltage near it in time."""

    def __init__(self, max_ages_s: Mapping[str, float] = MAX_AGES_S) -> None:
        self._max_ages_s = max_ages_s
        self._values: dict[str, tuple[float | None, float]] = dict.fromkeys(MAX_AGES_S, (None, -inf))
        self._current_is_new = False

    def put(self, time_s: float, quantity: str, value: float | None) -> None:
        """None withdraws the last value: its sender says that it does not know."""
        self._values[quantity] = value, time_s
        self._current_is_new |= quantity == "current_a"

    def take(self, time_s: float) -> Reading | None:
        if not self._current_is_new:
            return None
        voltage_v, current_a, battery_c, ambient_c, soc_pct = [
            value if time_s - at_s <= self._max_ages_s[quantity] else None
            for quantity, (value, at_s) in self._values.items()
        ]
        if voltage_v is None or current_a is None:
            return None
        self._current_is_new = False
        return Reading(Sample(time_s, voltage_v, current_a, battery_c, ambient_c), soc_pct)
