"""One vehicle of a fleet, whose samples carry Unix time and may come twice or late."""

import struct
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from math import inf, isnan, nan
from pathlib import Path
from typing import Any

from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.model.model import Battery
from streamer.estimation.rounding import rounded
from streamer.estimation.types import Sample
from streamer.learning import undo
from streamer.learning.folder import open_learnt, pack_of
from streamer.learning.learner import Learner, position_in
from streamer.records.nameplate import Nameplate
from streamer.records.payload import Payload, PayloadBuilder
from streamer.records.reading import ChargerReading, Reading, Silence
from streamer.records.settings import DEFAULT_MAX_CHARGE_KW, DEFAULT_MAX_ERROR_PCT, DEFAULT_TARGET_SOC_PCT
from streamer.tracker import SIGN_UNKNOWN, Tracker

Row = tuple[float, float, float, float | None, float | None, float | None]
"""A row of the plain trip, with its time in Unix time."""
Item = tuple[Any, ...] | list[Any] | str
"""A row. A gateway's has a seventh value, which says whether it is filled in; and its silence is just the reason.

With the wallbox's two values a row has eight, and may lack its voltage and current.
"""
KEYS = ("time_s", "voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct")
WALLBOX_KEYS = ("charger_power_w", "plugged")

SNAPSHOT_VERSION = 3
# By version: that, the first and the last time, and since 2 the times before and after the last leap.
# 3 adds the wallbox's last time, and its tracker's part says when the car last disagreed and what was metered.
# A learner's part may come next, after this mark and its length.
_LEARNING, _LENGTH = b"L", struct.Struct("<I")
_HEADS = {1: struct.Struct("<Bdd"), 2: struct.Struct("<Bdddd"), 3: struct.Struct("<Bddddd")}
# A time that leaps this far, to this far ahead of our clock, may be wrong.
LEAP_S = 120.0


@dataclass(frozen=True)
class Assignments:
    """Models by patterns of ids, such as van-*. The first that fits wins. The other settings hold for all."""

    default: Battery
    by_pattern: tuple[tuple[str, Battery], ...] = ()
    max_error_pct: float = DEFAULT_MAX_ERROR_PCT
    target_soc_pct: float = DEFAULT_TARGET_SOC_PCT
    nameplates: tuple[tuple[str, Nameplate], ...] = ()
    ignore_car_soc: bool = False
    max_charge_kw: float = DEFAULT_MAX_CHARGE_KW

    def model_for(self, vehicle: str) -> Battery:
        return next((model for pattern, model in self.by_pattern if fnmatchcase(vehicle, pattern)), self.default)

    def nameplate_for(self, vehicle: str) -> Nameplate:
        found = (nameplate for pattern, nameplate in self.nameplates if fnmatchcase(vehicle, pattern))
        return next(found, None) or Nameplate(self.model_for(vehicle).capacity_ah)

    def new_vehicle(self, name: str, learnt: Battery | None = None) -> "Vehicle":
        vehicle = Vehicle(name, learnt or self.model_for(name), self.max_error_pct, self.max_charge_kw)
        payloads = vehicle.tracker.payloads
        payloads.target_soc_pct, payloads.nameplate = self.target_soc_pct, self.nameplate_for(name)
        payloads.ignore_car_soc = self.ignore_car_soc
        vehicle.tracker.pack = pack_of(self.model_for(name), payloads.nameplate.profile)
        return vehicle

    def new_learning_vehicle(self, name: str, folder: Path, snapshot: bytes | None = b"") -> "Vehicle":
        """With its learnt model, ready to `restore` that snapshot. A folder that is of no use raises InputError.

        All the rows since the snapshot must come again. If some are lost, give None.
        """
        base, saved = self.model_for(name), _parts(snapshot)[1] if snapshot else snapshot
        if saved is not None:
            undo.go_back(folder, position_in(saved))
        vehicle = self.new_vehicle(name, open_learnt(folder, base, pack_of(base, self.nameplate_for(name).profile)))
        vehicle.learner = Learner(folder, base, vehicle.tracker, dated=True, saved=saved)
        return vehicle


class Vehicle:
    def __init__(
        self,
        name: str,
        model: Battery,
        max_error_pct: float = DEFAULT_MAX_ERROR_PCT,
        max_charge_kw: float = DEFAULT_MAX_CHARGE_KW,
    ) -> None:
        payloads = PayloadBuilder(name, start_unix_s=0.0, max_error_pct=max_error_pct)
        self.tracker = Tracker(Estimator(model), payloads, max_charge_kw=max_charge_kw)
        self.learner: Learner | None = None
        self.late = 0
        """Rows dropped because they were no newer than the last of their kind."""
        self.notice: str | None = None
        """What the user should be told of its clock."""
        self._origin_s, self._last_s, self._leap_s = nan, -inf, (nan, nan)
        self._wallbox_s, self._wallbox_ahead = -inf, False

    @property
    def has_wallbox(self) -> bool:
        return self._wallbox_s > -inf

    def step(self, item: Item, received_s: float = inf) -> Payload | None:
        """`received_s` is when it arrived, by our clock."""
        if isinstance(item, str):
            return self.tracker.step(Silence(item))
        time_s, voltage_v, current_a, battery_c, ambient_c, soc_pct, *filled = item
        if len(filled) == len(WALLBOX_KEYS):
            return self._step_with_wallbox(item, received_s)
        if not self._place(time_s, received_s):
            self.late += 1
            return None
        # In whole microseconds from the first, as a replay has it.
        sample = Sample(rounded(time_s - self._origin_s, 6), voltage_v, current_a, battery_c, ambient_c)
        reading = Reading(sample, soc_pct, time_s, any(filled))
        if self.learner:
            self.learner.hear(reading)
        return self.tracker.step(reading)

    def present(self, unix_s: float, patience_s: float) -> Payload | None:
        """The newest figures brought up to this time. They are stale if nothing has vouched for `patience_s`."""
        usual_s, self.tracker.patience_s = self.tracker.patience_s, patience_s
        try:
            return self.tracker.present(self._clock_s(unix_s))
        finally:
            self.tracker.patience_s = usual_s

    def vouched(self, unix_s: float) -> bool:
        """Whether its wallbox's last report still stands."""
        return self.tracker.vouched(self._clock_s(unix_s))

    def snapshot(self) -> bytes:
        times_s = self._origin_s, self._last_s, *self._leap_s, self._wallbox_s
        head = _HEADS[SNAPSHOT_VERSION].pack(SNAPSHOT_VERSION, *times_s)
        if self.learner:
            head += _LEARNING + _LENGTH.pack(len(learning := self.learner.snapshot())) + learning
        return head + self.tracker.snapshot()

    def restore(self, snapshot: bytes, *, any_model: bool = False) -> None:
        """On InputError the estimate starts afresh, but `seq` and the time of the last row go on where they can."""
        times_s, _, tracking = _parts(snapshot)
        if not times_s:
            raise InputError("the saved state is damaged, or from a newer soc-stream. Start without it.")
        times_s += (nan, -inf, nan, nan, -inf)[len(times_s) :]
        self._origin_s, self._last_s, before_s, after_s, self._wallbox_s = times_s
        self._leap_s = before_s, after_s
        self.tracker.restore(tracking, any_model=any_model or self.learner is not None)

    def go_back_to(self, snapshot: bytes) -> bool:
        """Take the estimate from an older state, if that is this pack's. `seq`, the meters and the clock go on."""
        tracker, older = self.tracker, Vehicle("", self.tracker.estimator.model)
        older.tracker.pack = tracker.pack
        try:
            older.restore(snapshot, any_model=self.learner is not None)
        except InputError:
            return False
        tracker.estimator = older.tracker.estimator
        tracker.reckoner = replace(older.tracker.reckoner, energy=tracker.reckoner.energy).afresh()
        if older._origin_s != self._origin_s:
            tracker.estimator.interrupt(self._last_s - older._last_s)
        return True

    def _clock_s(self, unix_s: float) -> float:
        return rounded(unix_s - self._origin_s, 6)

    def _step_with_wallbox(self, row: tuple[Any, ...] | list[Any], received_s: float) -> Payload | None:
        """Each part is late only against its own kind, since they may have different senders."""
        time_s, voltage_v, current_a, *_, power_w, plugged = row
        sampled = voltage_v is not None and current_a is not None
        if power_w is not None or plugged is not None:
            if (
                time_s > received_s + LEAP_S
            ):  # It would count a charge that is yet to come, and make the next rows late.
                if not self._wallbox_ahead:
                    ahead = f"{time_s - received_s:.0f} s ahead"
                    self.notice = f"the wallbox's rows are {ahead}, and are left out. Check its clock and time zone."
                self._wallbox_ahead = True
            elif time_s > self._wallbox_s:
                if isnan(self._origin_s):
                    self._origin_s = time_s
                self._wallbox_s, self._wallbox_ahead = time_s, False
                plugged = None if plugged is None else bool(plugged)
                report = ChargerReading(self._clock_s(time_s), power_w, plugged, time_s, quiet=sampled)
                payload = self.tracker.step(report)
                if not sampled:
                    return payload
            elif not sampled:
                self.late += 1
        return self.step(row[: len(KEYS)], received_s) if sampled else None

    def _place(self, time_s: float, received_s: float) -> bool:
        """Whether the row is new. One from the time that a leap into the future skipped shows that leap to be wrong."""
        before_s, after_s = self._leap_s
        if before_s < time_s < after_s and after_s > received_s:
            self.notice = "its clock has come back, and its samples are taken again."
            self.tracker.interrupt(time_s - before_s)
            self._origin_s, self._leap_s = time_s, (nan, nan)
            if self.learner:
                self.learner.restart_clock()
        elif not time_s > self._last_s:
            return False
        elif time_s > max(self._last_s, received_s) + LEAP_S and not after_s > received_s:
            self.notice = f"a sample's time is {time_s - received_s:.0f} s ahead. Check its clock and time zone."
            self._leap_s = self._last_s, time_s
        if isnan(self._origin_s):
            self._origin_s = time_s
        self._last_s = time_s
        return True


def _parts(snapshot: bytes) -> tuple[tuple[float, ...], bytes | None, bytes]:
    """The times, the learner's part and the tracker's. There are no times if it cannot be read."""
    if not (head := _HEADS.get(snapshot[0] if snapshot else 0)) or len(snapshot) < head.size:
        return (), None, b""
    times_s, rest, start = head.unpack_from(snapshot)[1:], snapshot[head.size :], len(_LEARNING) + _LENGTH.size
    if snapshot[0] < SNAPSHOT_VERSION or not rest.startswith(_LEARNING):
        return times_s, None, rest
    end = start + _LENGTH.unpack_from(rest, len(_LEARNING))[0]
    return times_s, rest[start:end], rest[end:]


def is_wallbox_only(item: Item) -> bool:
    return not isinstance(item, str) and (item[1] is None or item[2] is None)


def as_item(given: Reading | Silence) -> Item:
    """From a gateway's feed that runs on Unix time."""
    if isinstance(given, Silence):
        return given.reason
    if given.sign_unknown:
        return SIGN_UNKNOWN
    s = given.sample
    return s.time_s, s.voltage_v, s.current_a, s.battery_temp_c, s.ambient_temp_c, given.reference_soc_pct, given.filled
