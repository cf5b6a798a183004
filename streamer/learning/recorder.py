"""Thin the samples as they come, and cut them into drives and charges."""

from collections.abc import Iterator
from itertools import chain, islice
from math import inf, isnan, nan
from typing import cast

import numpy as np

from streamer.estimation.features.gaps import CHARGING_C
from streamer.learning.history import History
from streamer.learning.labels import JUMP_PCT
from streamer.learning.rows import ROW

Row = tuple[float, float, float, float, float, float, float, float, int]

# A row is kept when the current has changed by this much, and otherwise this often.
CHANGE_C, STEADY_S = 0.02, 10.0
# A drive or a charge has ended after this long with less than this current, or without samples. Of the rest before a
# segment, this much is kept whole. Before that it keeps so many rows this far apart, which show the voltage at rest.
ENDED_S, RESTING_C, LEAD_S = 1800.0, 0.01, 120.0
REST_ROWS, REST_STEP_S = 24, 600.0
# It has also ended once the other has gone on this long: no hill regenerates without a break for so long.
TURNED_S = 300.0
# Rows go to the file this often, which is what a cut can lose.
FLUSH_S = 30.0
# A segment that never ends must not fill the disk. This is a day at 1 Hz.
MAX_SEGMENT_ROWS = 86_400


class Thinner:
    """At most one row a second, the mean of its samples so that the count stays right; fewer while nothing changes."""

    def __init__(self, capacity_ah: float) -> None:
        self._change_a = CHANGE_C * capacity_ah
        self._second: list[Row] = []
        self._kept_s, self._kept_a = -inf, 0.0
        self._skipped: list[Row] = []

    def add(self, row: Row) -> list[Row]:
        rows = self.finish() if self._second and row[0] - self._second[0][0] > 1 - 1e-3 else []
        self._second.append(row)
        return rows

    def finish(self) -> list[Row]:
        """The rows that are due once the present second is over."""
        if not (second := self._second):
            return []
        row, self._second = second[0] if len(second) == 1 else _merged(second), []
        time_s, current_a = row[0], row[2]
        changed = abs(current_a - self._kept_a) > self._change_a
        if not changed and time_s - self._kept_s < STEADY_S:
            self._skipped = [row]
            return []
        # The row before a change or a gap shows how long the steady current lasted.
        rows = [*self._skipped, row] if changed or time_s - self._kept_s > 2 * STEADY_S else [row]
        self._kept_s, self._kept_a, self._skipped = time_s, current_a, []
        return rows

    def state(self) -> list[float]:
        return [self._change_a, self._kept_s, self._kept_a, *numbers_of(self._second), *numbers_of(self._skipped)]

    def restore(self, state: Iterator[float]) -> None:
        self._change_a, self._kept_s, self._kept_a = islice(state, 3)
        self._second, self._skipped = rows_from(state), rows_from(state)


def _merged(second: list[Row]) -> Row:
    time_s, voltage_v, current_a = (sum(row[k] for row in second) / len(second) for k in range(3))
    battery_c, ambient_c = (next((row[k] for row in reversed(second) if not isnan(row[k])), nan) for k in (3, 4))
    judged = next((row for row in reversed(second) if not isnan(row[5])), second[-1])[5:8]
    if any(abs(row[5] - judged[0]) > JUMP_PCT for row in second):  # Two figures at once: either may be wrong.
        judged = (nan, *judged[1:])
    return time_s, voltage_v, current_a, battery_c, ambient_c, *judged, max(row[8] for row in second)


def numbers_of(rows: list[Row]) -> list[float]:
    """Their count, and then their values."""
    return [len(rows), *chain.from_iterable(rows)]


def rows_from(numbers: Iterator[float]) -> list[Row]:
    return [cast(Row, (*islice(numbers, len(ROW.descr) - 1), int(next(numbers)))) for _ in range(int(next(numbers)))]


class Recorder:
    """Hands rows to the history, and ends a segment only when it is plainly over."""

    def __init__(self, history: History, capacity_ah: float) -> None:
        self._history, self.capacity_ah, self._thinner = history, capacity_ah, Thinner(capacity_ah)
        self._waiting: list[Row] = []
        self._way = self._written = 0
        """1 in a charge, -1 in a drive and 0 between them; and the rows of the segment so far."""
        self._flowed_s = self._flushed_s = -inf
        self._turned_s: float | None = None

    def reach(self, time_s: float) -> bool:
        """Return whether a segment has ended by this time, and added to the history."""
        return bool(self._way) and time_s - self._flowed_s > ENDED_S and self.finish()

    def add(self, row: Row) -> bool:
        """The same for the time of this row, which is never part of that segment."""
        ended = self.reach(row[0])
        for thinned in self._thinner.add(row):
            ended |= self._take(thinned)
        if abs(row[2]) > RESTING_C * self.capacity_ah:
            self._flowed_s = row[0]
        return ended

    def finish(self) -> bool:
        """End the segment here."""
        self.flush()
        self._way = self._written = 0
        return self._history.end_segment(self.capacity_ah)

    def flush(self) -> None:
        """Write all that is waiting, and leave the segment open."""
        for row in self._thinner.finish():
            self._waiting.append(row)
        self._turned_s = None
        self._write(inf if self._way else -inf)

    def state(self) -> list[float]:
        times_s = self._flowed_s, self._flushed_s, nan if self._turned_s is None else self._turned_s
        return [self._way, self._written, *times_s, *numbers_of(self._waiting), *self._thinner.state()]

    def restore(self, state: Iterator[float]) -> None:
        """The rows that have gone to the history since then are taken out, since they will come again."""
        way, written, self._flowed_s, self._flushed_s, turned_s = islice(state, 5)
        self._way, self._written, self._turned_s = int(way), int(written), None if isnan(turned_s) else turned_s
        self._waiting = rows_from(state)
        self._thinner.restore(state)
        self._history.cut_back(self._written)

    def pick_up(self) -> float:
        """With no state to restore, go on from the history's unfinished segment. Return the time of its last row."""
        if len(rows := self._history.open_rows()):
            self._way, self._written = 1 if rows["current_a"].sum() > 0 else -1, len(rows)
            self._flowed_s = float(rows["time_s"][-1])
        return self._flowed_s

    def _take(self, row: Row) -> bool:
        time_s, current_c, ended = row[0], row[2] / self.capacity_ah, False
        way = 1 if current_c > CHARGING_C else -1 if current_c < -RESTING_C else 0
        self._waiting.append(row)
        if not self._way:
            self._thin_rest(time_s - LEAD_S)
            self._way = way or int(current_c > RESTING_C)
        if way == self._way or not way:
            self._turned_s = None
        elif self._turned_s is None:
            self._turned_s = time_s
        elif time_s - self._turned_s >= TURNED_S:
            self._write(self._turned_s)
            ended, self._way, self._written, self._turned_s = self._history.end_segment(self.capacity_ah), way, 0, None
        if self._way and time_s - self._flushed_s >= FLUSH_S:
            self._write(inf if self._turned_s is None else self._turned_s)
            self._flushed_s = time_s
        return ended

    def _thin_rest(self, before_s: float) -> None:
        kept: list[Row] = []
        for row in self._waiting:
            if row[0] >= before_s or not kept or row[0] - kept[-1][0] >= REST_STEP_S:
                kept.append(row)
        self._waiting = kept[max(sum(row[0] < before_s for row in kept) - REST_ROWS, 0) :]

    def _write(self, before_s: float) -> None:
        due = [row for row in self._waiting if row[0] < before_s]
        self._waiting = self._waiting[len(due) :]
        if due and self._written < MAX_SEGMENT_ROWS:
            self._history.append(np.array(due, ROW))
            self._written += len(due)
