"""One vehicle of a fleet, whose samples carry Unix time and may come twice or late."""

import struct
from dataclasses import dataclass
from fnmatch import fnmatchcase
from math import inf, nan

from streamer.estimation.battery.model import Battery
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.types import Sample
from streamer.learning.learner import Learner
from streamer.records.nameplate import Nameplate
from streamer.records.payload import Payload, PayloadBuilder
from streamer.records.reading import Reading, Silence
from streamer.records.settings import DEFAULT_MAX_ERROR_PCT, DEFAULT_TARGET_SOC_PCT
from streamer.tracker import Tracker

Row = tuple[float, float, float, float | None, float | None, float | None]
"""A row of the plain trip, with its time in Unix time."""
Item = Row | Reading | Silence
"""A gateway gives the last two, also in Unix time."""
KEYS = ("time_s", "voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct")

SNAPSHOT_VERSION = 1
_HEAD = struct.Struct("<Bdd")


@dataclass(frozen=True)
class Assignments:
    """Models by patterns of ids, such as van-*. The first that fits wins. The two figures hold for all."""

    default: Battery
    by_pattern: tuple[tuple[str, Battery], ...] = ()
    max_error_pct: float = DEFAULT_MAX_ERROR_PCT
    target_soc_pct: float = DEFAULT_TARGET_SOC_PCT
    nameplates: tuple[tuple[str, Nameplate], ...] = ()

    def model_for(self, vehicle: str) -> Battery:
        return next((model for pattern, model in self.by_pattern if fnmatchcase(vehicle, pattern)), self.default)

    def nameplate_for(self, vehicle: str) -> Nameplate:
        found = (nameplate for pattern, nameplate in self.nameplates if fnmatchcase(vehicle, pattern))
        return next(found, None) or Nameplate(self.model_for(vehicle).capacity_ah)

    def new_vehicle(self, name: str, learnt: Battery | None = None) -> "Vehicle":
        vehicle = Vehicle(name, learnt or self.model_for(name), self.max_error_pct)
        payloads = vehicle.tracker.payloads
        payloads.target_soc_pct, payloads.nameplate = self.target_soc_pct, self.nameplate_for(name)
        return vehicle


class Vehicle:
    def __init__(self, name: str, model: Battery, max_error_pct: float = DEFAULT_MAX_ERROR_PCT) -> None:
        self.tracker = Tracker(Estimator(model), PayloadBuilder(name, start_unix_s=0.0, max_error_pct=max_error_pct))
        self.learner: Learner | None = None
        self.late = 0
        """Rows dropped because they were no newer than the last."""
        self._origin_s, self._last_s = nan, -inf

    def step(self, item: Item) -> Payload | None:
        if isinstance(item, Silence):
            return self.tracker.step(item)
        row, filled = (_as_row(item), item.filled) if isinstance(item, Reading) else (item, False)
        time_s, voltage_v, current_a, battery_c, ambient_c, soc_pct = row
        if not time_s > self._last_s:
            self.late += 1
            return None
        if self._last_s == -inf:
            self._origin_s = time_s
        self._last_s = time_s
        # In whole microseconds from the first, as a replay has it.
        sample = Sample(round(time_s - self._origin_s, 6), voltage_v, current_a, battery_c, ambient_c)
        reading = Reading(sample, soc_pct, time_s, filled)
        if self.learner:
            self.learner.hear(reading)
        return self.tracker.step(reading)

    def snapshot(self) -> bytes:
        return _HEAD.pack(SNAPSHOT_VERSION, self._origin_s, self._last_s) + self.tracker.snapshot()

    def restore(self, snapshot: bytes, *, any_model: bool = False) -> None:
        """On InputError the estimate starts afresh, but `seq` and the time of the last row go on where they can."""
        if len(snapshot) < _HEAD.size or snapshot[0] != SNAPSHOT_VERSION:
            raise InputError("the saved state is damaged, or from a newer soc-stream. Start without it.")
        _, self._origin_s, self._last_s = _HEAD.unpack_from(snapshot)
        self.tracker.restore(snapshot[_HEAD.size :], any_model=any_model or self.learner is not None)


def _as_row(reading: Reading) -> Row:
    s = reading.sample
    return s.time_s, s.voltage_v, s.current_a, s.battery_temp_c, s.ambient_temp_c, reading.reference_soc_pct
