"""One vehicle's learning: record its readings, learn from each segment as it ends, and hand on the model."""

import logging
import re
import struct
import time
from collections.abc import AsyncIterable, AsyncIterator
from copy import deepcopy
from dataclasses import replace
from itertools import islice
from math import inf, isfinite, isnan, nan
from pathlib import Path

import numpy as np

from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.model.model import Battery, Model
from streamer.learning import undo
from streamer.learning.folder import check_learnable, pack_of, read_pack
from streamer.learning.history import History, Segment
from streamer.learning.judged import estimate_again, judged
from streamer.learning.ledger import Ledger
from streamer.learning.progress import describe
from streamer.learning.recorder import ENDED_S, Recorder, Row, numbers_of, rows_from
from streamer.learning.teacher import Teacher
from streamer.records.reading import MAX_SOC_PCT, MIN_SOC_PCT, Event, Reading
from streamer.tracker import Tracker

log = logging.getLogger(__name__)

# After a write has failed, as on a full disk, learning rests this long.
RETRY_S = 600.0
# A log without dates is taken to be from the day after the last one.
UNDATED_GAP_S = 86400.0
# By whether the model before was learnt from the car's SOC.
OTHER_SCALE = {
    True: "what the car's SOC taught is set aside. Learning starts again, from full charges and --capacity-ah.",
    False: "what full charges taught is set aside. Learning starts again, from the car's SOC.",
}


def learnt_model(folder: Path, base: Battery, profile: str | None = None) -> Battery:
    """The model to run: the one that has been learnt, or else `base`. Unlike `open_learnt`, this changes no file."""
    check_learnable(base)
    if (ledger := Ledger.read(folder)).current is None:
        return base
    model, saved, pack = ledger.load(folder, ledger.current), read_pack(folder), pack_of(base, profile)
    if saved and profile is None:
        pack = replace(pack, profile=saved.profile, by_profile=False)
    if model.cells != base.cells or (saved and not saved.is_same(pack)):
        raise InputError(f"{folder} was learnt for {saved or f'{model.cells} cells'}, not {pack}. Give that battery.")
    return model


def _after(teacher: Teacher, segment: Segment, earlier: list[Segment]) -> Teacher:
    """A copy that has taken the segment. One that breaks the update is left out, or every start would fail on it."""
    taught = deepcopy(teacher)
    try:
        with np.errstate(over="raise", invalid="raise"):
            taught.take(segment, earlier)
    except (ArithmeticError, MemoryError, ValueError) as error:
        log.warning("%s cannot be learnt from (%s), and is left out.", segment.path, error)
        return teacher
    return taught


def position_in(saved: bytes) -> int:
    """That of the ledger when a learner's snapshot was taken."""
    return int(struct.unpack_from("<d", saved)[0]) if saved else Ledger().position


def _storable(temp_c: float | None) -> float:
    return temp_c if temp_c is not None and abs(temp_c) < 1e4 else nan


class Learner:
    """The tracker runs `open_learnt(folder, base, pack)`. `dated` says that the readings' dates are the data's own.

    `saved` is from `snapshot`, or empty for the very start: all the readings since then will come again. Without it, a
    cut has ended the segment that was under way.
    """

    def __init__(
        self, folder: Path, base: Battery, tracker: Tracker, *, dated: bool, saved: bytes | None = None
    ) -> None:
        assert isinstance(base, Model)
        self._folder, self._base, self._tracker, self._dated = folder, base, tracker, dated
        self._ledger, self._history = Ledger.read(folder), History(folder / "history")
        self._recorder = Recorder(self._history, self._model.capacity_ah)
        self.position = self._ledger.position
        """It changes with each segment that is taken. A snapshot from before that no longer fits the folder."""
        self._offset_s: float | None = None
        self._last_s = self._failed_s = -inf
        self._unanswered: tuple[float, Reading] | None = None
        """The newest reading and its time. It is recorded with the estimate that it gives."""
        self._answered: list[Row] = []
        """The same as a row, after a restore."""
        self.undoable, self._has_undo = False, True
        """Whether to keep what it takes to go back from each update, and whether any may be kept."""
        self.progress = ""
        """What has been learnt and what is still needed, in words."""
        if saved is None:
            self.end_segment()
        elif not self._resume(saved):
            self._last_s = max(self._recorder.pick_up(), self._history.latest_s() or -inf)
        self._report()

    def snapshot(self) -> bytes:
        """All that the folder does not hold yet, as little-endian doubles."""
        newest = [self._row(*self._unanswered)] if self._unanswered else self._answered
        clock_s = self._last_s, nan if self._offset_s is None else self._offset_s
        numbers = [self.position, *clock_s, *numbers_of(newest), *self._recorder.state()]
        return struct.pack(f"<{len(numbers)}d", *numbers)

    def forget_undo(self) -> None:
        """A snapshot from after the last update is on the disk."""
        if self._has_undo:
            undo.forget(self._folder)
            self._has_undo = False

    def hear(self, reading: Reading) -> None:
        """Take a reading before the estimator does. If a segment has ended by then, it is learnt from first."""
        if reading.sign_unknown or time.monotonic() - self._failed_s < RETRY_S:
            return
        try:
            ended = self._record()
            if self._tracker.estimator.takes(reading.sample):
                if self._offset_s is None:
                    self._offset_s = self._start_s(reading) - reading.sample.time_s
                if isfinite(time_s := reading.sample.time_s + self._offset_s) and time_s > self._last_s:
                    self._last_s, self._unanswered = time_s, (time_s, reading)
                    ended |= self._recorder.reach(time_s)
            if ended:
                self._learn()
        except (OSError, InputError) as error:
            self._fail(error)

    def restart_clock(self) -> None:
        """The times so far were wrong, and the next may be earlier."""
        self.end_segment()
        self._recorder, self._offset_s, self._last_s = Recorder(self._history, self._model.capacity_ah), None, -inf

    def end_segment(self) -> None:
        try:
            self._record()
            self._recorder.finish()
            self._learn()
        except (OSError, InputError) as error:
            self._fail(error)

    def close(self) -> None:
        """Stop. The next run learns from the segment that was under way."""
        try:
            self._record()
            self._recorder.flush()
        except (OSError, InputError) as error:
            self._fail(error)

    async def listening(self, source: AsyncIterable[Event]) -> AsyncIterator[Event]:
        """The same readings."""
        async for item in source:
            if isinstance(item, Reading):
                self.hear(item)
            yield item
        self.end_segment()

    @property
    def _model(self) -> Model:
        model = self._tracker.estimator.model
        assert isinstance(model, Model)
        return model

    def _resume(self, saved: bytes) -> bool:
        """Return False if the folder has gone on to a later segment."""
        saved = saved or struct.pack("<d", position_in(saved)) + self.snapshot()[8:]
        numbers = iter(struct.unpack(f"<{len(saved) // 8}d", saved))
        self._learn()
        if next(numbers) != self.position:
            return False
        self._last_s, offset_s = islice(numbers, 2)
        self._offset_s, self._answered = None if isnan(offset_s) else offset_s, rows_from(numbers)
        self._recorder.restore(numbers)
        return True

    def _start_s(self, reading: Reading) -> float:
        """Where this run begins on the history's clock. A live one always comes last, whatever the wall clock says."""
        if self._dated and reading.unix_time_s is not None:
            return reading.unix_time_s
        latest_s = self._history.latest_s() or 0.0
        if reading.unix_time_s is None:
            return latest_s + UNDATED_GAP_S
        return max(reading.unix_time_s, latest_s + 2 * ENDED_S)

    def _record(self) -> bool:
        """Return whether a segment has ended."""
        if unanswered := self._unanswered:
            self._unanswered = None
            return self._recorder.add(self._row(*unanswered))
        return bool(self._answered) and self._recorder.add(self._answered.pop())

    def _row(self, time_s: float, reading: Reading) -> Row:
        s, label_pct = reading.sample, reading.reference_soc_pct
        if label_pct is None or not MIN_SOC_PCT <= label_pct <= MAX_SOC_PCT:
            label_pct = nan
        battery_c, ambient_c = _storable(s.battery_temp_c), _storable(s.ambient_temp_c)
        estimate_pct, sigma_pct, flags = judged(self._tracker.newest, label_pct, self._model)
        return time_s, s.voltage_v, s.current_a, battery_c, ambient_c, label_pct, estimate_pct, sigma_pct, flags

    def _learn(self) -> None:
        """Take each segment that the ledger does not name. A cut at any point leaves it to be taken again."""
        segments, taken = self._history.whole_segments(), set(self._ledger.taken)
        due = [k for k, segment in enumerate(segments) if segment.checksum not in taken]
        if not (due or self._ledger.estimates_outdated):
            return
        if self.undoable:
            undo.remember(self._folder, self._ledger)
            self._has_undo = True
        payloads = self._tracker.payloads
        teacher = Teacher(self._base, self._model, self._ledger, payloads.ignore_car_soc)
        estimator = Estimator(self._base) if self._ledger.estimates_outdated else None
        for k in due:
            if estimator:
                estimate_again(segments[k], estimator, teacher.model)
            teacher = _after(teacher, segments[k], segments[:k])
        ledger = replace(teacher.ledger, estimates_outdated=False)
        if (model := teacher.model) is not self._model:
            ledger.previous, ledger.current = ledger.current, None
            if model is not self._base:
                ledger.current = ledger.updates = ledger.updates + 1
                model = replace(model, name=f"{payloads.vehicle}-learnt-{ledger.current}")
                ledger.add(self._folder, model)
        if teacher.changes:
            ledger.change, ledger.changed_at = teacher.changes[-1], ledger.updates
        if self._ledger.labelled is not None and ledger.labelled is not self._ledger.labelled:
            log.warning("%s: %s", payloads.vehicle, OTHER_SCALE[bool(self._ledger.labelled)])
        ledger.taken = [segment.checksum for segment in segments]
        ledger.write(self._folder)
        self._ledger, self.position, self._recorder.capacity_ah = ledger, ledger.position, model.capacity_ah
        if model is not self._model:
            self._tracker.estimator.adopt(model)
        self._history.prune()
        self._report()

    def _fail(self, error: OSError | InputError) -> None:
        log.error(
            "%s: cannot learn for now (%s). Estimation goes on; if the disk is full, make room.", self._folder, error
        )
        self._failed_s, self._unanswered = time.monotonic(), None

    def _report(self) -> None:
        """The log is told only when more than the model's number has changed."""
        payloads, before = self._tracker.payloads, self.progress
        payloads.car_soc_faulty = self._ledger.standing.fault is not None
        self.progress = describe(self._ledger, self._model)
        if re.sub(r"model \d+", "", self.progress) != re.sub(r"model \d+", "", before):
            log.info("%s: %s", payloads.vehicle, self.progress)
