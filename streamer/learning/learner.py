"""One vehicle's learning: record, have a model trained when one is due, and hand it to the estimator."""

import asyncio
import fcntl
import logging
import os
import shutil
import subprocess
import sys
import time
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from contextlib import ExitStack
from math import inf, isfinite, nan
from pathlib import Path

from streamer.estimation.battery.model import Battery, Model
from streamer.estimation.battery.model_file import load_model, save_model
from streamer.estimation.errors import InputError
from streamer.estimation.judge import is_sensor_fault
from streamer.estimation.types import Estimate
from streamer.learning import job
from streamer.learning.history import BMS_DISAGREES, SENSOR_FAULT, History
from streamer.learning.ledger import START_AFRESH, Ledger, model_path
from streamer.learning.progress import describe
from streamer.learning.spells import ENDED_S, Recorder
from streamer.records.reading import MAX_SOC_PCT, MIN_SOC_PCT, Reading, Silence
from streamer.tracker import Tracker

log = logging.getLogger(__name__)

POLL_S = 0.2
# After a write has failed, as on a full disk, learning rests this long.
RETRY_S = 600.0
# A log without dates is taken to be from the day after the last one.
UNDATED_GAP_S = 86400.0
# The car's figure is no label where it is this far outside a learnt model's bounds.
DISAGREEING_PCT = 2.0
# The trainer keeps to one core.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")


def learnt_model(folder: Path, base: Battery) -> Battery:
    """The model to run: the one that has been learnt, or else `base`."""
    if not isinstance(base, Model):
        raise InputError(f"--learn cannot improve on the published method of {base.name}. Choose another --model.")
    if (number := Ledger.read(folder).current) is None:
        return base
    try:
        model = load_model(model_path(folder, number))
    except InputError as error:
        raise InputError(f"{str(error).partition('. ')[0]}. {START_AFRESH}") from None
    if model.cells != base.cells:
        raise InputError(f"{folder} was learnt with {model.cells} cells in series, not {base.cells}. {START_AFRESH}")
    return model


class Learner:
    """`dated` says that the readings' dates are the data's own. A training must lock one of `slots`, if any."""

    def __init__(
        self, folder: Path, base: Battery, tracker: Tracker, *, dated: bool, slots: Sequence[Path] = ()
    ) -> None:
        self._folder, self._base, self._tracker, self._dated, self._slots = folder, base, tracker, dated, slots
        self._ledger, self._history = Ledger.read(folder), History(folder / "history")
        self._recorder = Recorder(self._history, base.capacity_ah)
        self._offset_s: float | None = None
        self._last_s = self._polled_s = self._failed_s = -inf
        self._trainer: subprocess.Popen[bytes] | None = None
        self._held = ExitStack()
        self._pending = True
        """Whether an attempt may be due."""
        self.progress = ""
        """What has been learnt and what is still needed, in words."""
        self.end_spell()  # A cut ended the one that was under way.
        self._report()

    @property
    def busy(self) -> bool:
        return self._pending or self._trainer is not None

    def hear(self, reading: Reading) -> None:
        """Take a reading before the estimator does."""
        s, label_pct = reading.sample, reading.reference_soc_pct
        if time.monotonic() - self._failed_s < RETRY_S or not self._tracker.estimator.takes(s):
            return
        if self._offset_s is None:
            self._offset_s = self._start_s(reading) - s.time_s
        if not (isfinite(time_s := s.time_s + self._offset_s) and time_s > self._last_s):
            return
        estimate = self._tracker.newest if time_s - self._last_s < ENDED_S else None
        self._last_s = time_s
        if label_pct is None or not MIN_SOC_PCT <= label_pct <= MAX_SOC_PCT:
            label_pct = nan
        battery_c, ambient_c = (
            nan if c is None or not abs(c) < 1e4 else c for c in (s.battery_temp_c, s.ambient_temp_c)
        )
        judged = (nan, 0) if estimate is None else (estimate.soc_pct, self._flags(estimate, label_pct))
        try:
            self._pending |= self._recorder.add(
                (time_s, s.voltage_v, s.current_a, battery_c, ambient_c, label_pct, *judged)
            )
        except OSError as error:
            self._fail(error)

    def restart_clock(self) -> None:
        """The times so far were wrong, and the next may be earlier."""
        self.end_spell()
        self._recorder, self._offset_s, self._last_s = Recorder(self._history, self._base.capacity_ah), None, -inf

    def end_spell(self) -> None:
        try:
            self._pending |= self._recorder.finish()
        except OSError as error:
            self._fail(error)

    def poll(self, *, at_once: bool = False) -> None:
        """Start the training that is due, or take the answer of one that has ended. It never waits."""
        if not self.busy or (not at_once and time.monotonic() - self._polled_s < POLL_S):
            return
        self._polled_s = time.monotonic()
        try:
            if self._trainer is None:
                self._start()
            elif self._trainer.poll() is not None:
                self._conclude(self._trainer.returncode)
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        """Stop. A training goes on from its last step in the next run."""
        self._stop_trainer()
        try:
            self._recorder.flush()
        except OSError as error:
            self._fail(error)

    async def listening(
        self, source: AsyncIterable[Reading | Silence], *, live: bool
    ) -> AsyncIterator[Reading | Silence]:
        """The same readings. A replay waits for each training, so that its result does not depend on the machine."""
        async for item in source:
            if isinstance(item, Reading):
                self.hear(item)
            if live:
                self.poll()
            elif self.busy:
                await self._catch_up()
            yield item
        self.end_spell()
        await self._catch_up()

    async def _catch_up(self) -> None:
        self.poll(at_once=True)
        while self.busy:
            await asyncio.sleep(POLL_S)
            self.poll(at_once=True)

    def _start_s(self, reading: Reading) -> float:
        """Where this run begins on the history's clock. A live one always comes last, whatever the wall clock says."""
        if self._dated and reading.unix_time_s is not None:
            return reading.unix_time_s
        latest_s = self._history.latest_s() or 0.0
        return (
            latest_s + UNDATED_GAP_S
            if reading.unix_time_s is None
            else max(reading.unix_time_s, latest_s + 2 * ENDED_S)
        )

    def _flags(self, estimate: Estimate, label_pct: float) -> int:
        if is_sensor_fault(estimate.reason):
            return SENSOR_FAULT
        miss_pct = max(estimate.soc_low_pct - label_pct, label_pct - estimate.soc_high_pct)
        return BMS_DISAGREES * bool(self._ledger.labelled and miss_pct > DISAGREEING_PCT)

    def _start(self) -> None:
        request = job.Request.read(self._folder)
        if request is None or request.number <= self._ledger.attempts:
            shutil.rmtree(self._folder / "job", ignore_errors=True)
            self._history.prune()
            spells = job.usable(self._history.spells(), self._ledger)
            request = job.request(spells, self._ledger, self._tracker.payloads.vehicle, self._base.capacity_ah)
            if request is None:
                self._pending = False
                return self._report()
            (self._folder / "job").mkdir()
            save_model(self._tracker.estimator.model, self._folder / "job" / "rival.npz")
            request.write(self._folder)
        if self._take_slot():
            command = [sys.executable, "-P", "-m", "streamer.learning.trainer", str(self._folder)]
            self._trainer = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=os.environ | ONE_THREAD, process_group=0
            )
            self._report()

    def _take_slot(self) -> bool:
        for slot in self._slots:
            try:
                fcntl.flock(self._held.enter_context(slot.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except BlockingIOError:
                self._held.close()
        return not self._slots

    def _conclude(self, code: int) -> None:
        self._stop_trainer()
        folder, ledger = self._folder, self._ledger
        request, answer = job.Request.read(folder), job.Answer.read(folder)
        if request is None or (answer is None and code < 0):
            raise OSError("the training was stopped from outside")
        answer = answer or job.Answer(False, "the last training failed; the log says why")
        if answer.better:
            model = load_model(model_path(folder, request.number))
            ledger.previous, ledger.current, ledger.labelled = ledger.current, request.number, request.labelled
        ledger.attempts, ledger.tried, ledger.outcome = request.number, request.spells, answer.outcome
        ledger.needs = answer.needs
        ledger.write(folder)
        if answer.better:
            self._tracker.estimator.adopt(model)
        self._report()

    def _stop_trainer(self) -> None:
        if self._trainer:
            with self._trainer as trainer:
                trainer.kill()
        self._trainer = None
        self._held.close()

    def _fail(self, error: OSError) -> None:
        log.error(
            "%s: cannot learn for now (%s). Estimation goes on; if the disk is full, make room.", self._folder, error
        )
        self._stop_trainer()
        self._failed_s, self._pending = time.monotonic(), False

    def _report(self) -> None:
        before = self.progress.partition("Next:")[0]
        self.progress = describe(self._history.spells(), self._ledger, training=self._trainer is not None)
        if self.progress.partition("Next:")[0] != before:
            log.info("%s: %s", self._tracker.payloads.vehicle, self.progress)
