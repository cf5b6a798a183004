"""A worker's share of the vehicles: estimate, save, repeat their state, and let go of the idle."""

import logging
import signal
import sqlite3
import time
from contextlib import closing
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.fleet.learning import Learning
from streamer.fleet.vehicle import Assignments, Item, Vehicle
from streamer.records.payload import Payload, as_stale, to_json
from streamer.records.reading import Reading

FILE_NAME, VERSION = "fleet.sqlite3", 1
SCHEMA = """
CREATE TABLE vehicles (id TEXT PRIMARY KEY, snapshot BLOB NOT NULL, kills INTEGER NOT NULL);
CREATE TABLE runs (running INTEGER NOT NULL, kills INTEGER NOT NULL);
INSERT INTO runs VALUES (0, 0);
"""
SAVE_EVERY_S, HEARTBEAT_S, STALE_AFTER_S, IDLE_AFTER_S = 30.0, 10.0, 30.0, 600.0
# A sample this much older than our clock is history, and must not pass for the present.
HISTORY_AFTER_S = 120.0
# A vehicle is saved before it has used half this many values of `seq` since the last time. After a kill it skips them.
RESERVED_SEQS = 100_000
SWEEP_EVERY_S, BUSY_TIMEOUT_S = 1.0, 30.0

Batch = list[tuple[str, list[Item]]]


@dataclass(slots=True)
class Answer:
    """Messages as (vehicle, last level of the topic, text), warnings for the log, and counts for the metrics."""

    messages: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    late: int = 0
    active: int = 0
    unsaved: bool = False


@dataclass(slots=True)
class _Active:
    vehicle: Vehicle
    heard_s: float
    saved_seq: int
    changed_s: float | None = None
    newest: Payload | None = None
    estimated_s: float = 0.0
    stated_s: float = 0.0
    refused: bool = False
    watched: bool = False
    """Whether its gateway's feed has yet to say that it is silent. It may rightly send nothing for minutes."""


class Shard:
    """Takes the steady clock as an argument. `kills` counts the runs that ended without saving."""

    def __init__(
        self, db: sqlite3.Connection, assignments: Assignments, kills: int, learning: Learning | None = None
    ) -> None:
        self._db, self._assignments, self._kills = db, assignments, kills
        self._learning = learning
        self._active: dict[str, _Active] = {}
        self._swept_s = 0.0
        self._unsaved = False

    def handle(self, batch: Batch, now_s: float, *, closing: bool = False) -> Answer:
        answer, estimated = Answer(), dict[str, _Active]()
        for name, rows in batch:
            active = self._active.get(name) or self._load(name, now_s, answer)
            active.heard_s, active.changed_s = now_s, active.changed_s or now_s
            active.watched = isinstance(rows[-1], Reading)
            for payload in filter(None, map(active.vehicle.step, rows)):
                answer.messages.append((name, "estimates", to_json(payload)))
                active.newest, active.estimated_s, estimated[name] = payload, now_s, active
            answer.late += active.vehicle.late
            active.vehicle.late = 0
            if active.newest is None and not active.refused and (why := active.vehicle.tracker.estimator.refusal):
                active.refused = True
                answer.warnings.append(f"{name}: {why}. Assign it another model in the config.")
            if active.vehicle.tracker.payloads.next_seq - active.saved_seq > RESERVED_SEQS / 2:
                self._save([name], answer)
        for name, active in estimated.items():
            self._state(name, active, now_s, answer)
        if closing or now_s - self._swept_s >= SWEEP_EVERY_S:
            self._sweep(now_s, answer, closing)
        answer.active, answer.unsaved = len(self._active), self._unsaved
        return answer

    def _load(self, name: str, now_s: float, answer: Answer) -> _Active:
        vehicle = self._new_vehicle(name, answer)
        snapshot, kills = self._db.execute("SELECT snapshot, kills FROM vehicles WHERE id = ?", (name,)).fetchone() or (
            None,
            0,
        )
        try:
            if snapshot:
                vehicle.restore(snapshot)
        except InputError as error:
            answer.warnings.append(f"{name}: {str(error).rpartition('. ')[0]}. Its estimate starts afresh.")
        vehicle.tracker.payloads.next_seq += RESERVED_SEQS * (self._kills - kills)
        self._active[name] = active = _Active(vehicle, now_s, vehicle.tracker.payloads.next_seq)
        return active

    def _new_vehicle(self, name: str, answer: Answer) -> Vehicle:
        try:
            if self._learning:
                return self._learning.new_vehicle(name, self._assignments)
        except (InputError, OSError) as error:
            answer.warnings.append(f"{name} runs without learning: {error}")
        return self._assignments.new_vehicle(name)

    def _state(self, name: str, active: _Active, now_s: float, answer: Answer) -> None:
        if (state := active.newest) is None:
            return
        age_s = time.time() - state["time"]
        old = age_s > HISTORY_AFTER_S or now_s - active.estimated_s >= STALE_AFTER_S
        # A feed cannot tell that the estimator has no use for its readings.
        if old and state["status"] != "stale" and not (active.watched and active.estimated_s == active.heard_s):
            state = as_stale(state, f"the newest sample is {max(age_s, now_s - active.estimated_s):.0f} s old")
        answer.messages.append((name, "state", to_json(state)))
        if not active.stated_s:
            answer.messages.append((name, "availability", "online"))
        active.stated_s = now_s

    def _sweep(self, now_s: float, answer: Answer, closing: bool) -> None:
        self._swept_s, everyone = now_s, self._active.items()
        self._save([n for n, a in everyone if a.changed_s and (closing or now_s - a.changed_s >= SAVE_EVERY_S)], answer)
        for name, active in list(everyone):
            idle = now_s - active.heard_s >= IDLE_AFTER_S and not (active.changed_s or active.watched)
            if (learner := active.vehicle.learner) and closing:
                learner.close()
            elif learner:
                if idle:
                    learner.end_spell()
                learner.poll()
                idle &= not learner.busy
            if closing or idle:
                if self._active.pop(name).stated_s:
                    answer.messages.append((name, "availability", "offline"))
            elif now_s - active.stated_s >= HEARTBEAT_S:
                self._state(name, active, now_s, answer)

    def _save(self, names: list[str], answer: Answer) -> None:
        if not names:
            return
        rows = [(name, self._active[name].vehicle.snapshot(), self._kills) for name in names]
        try:
            with self._db as db:
                db.executemany("INSERT OR REPLACE INTO vehicles VALUES (?, ?, ?)", rows)
        except sqlite3.Error as error:
            if not self._unsaved:
                answer.warnings.append(f"The state cannot be saved ({error}). Estimation goes on; make room.")
            self._unsaved = True
            return
        self._unsaved = False
        for active in map(self._active.__getitem__, names):
            active.changed_s, active.saved_seq = None, active.vehicle.tracker.payloads.next_seq


def work(pipe: Connection, path: Path, assignments: Assignments, kills: int, learning: Learning | None = None) -> None:
    """Answer each batch, until None asks for a last save or the other end is gone."""
    for number in (signal.SIGINT, signal.SIGTERM):  # They reach the whole group, and the parent ends us in order.
        signal.signal(number, signal.SIG_IGN)
    logging.basicConfig(format="soc-stream: %(message)s", level=logging.INFO)  # For the learners.
    with closing(sqlite3.connect(path, timeout=BUSY_TIMEOUT_S)) as db:
        shard = Shard(db, assignments, kills, learning)
        try:
            while (received := pipe.recv()) is not None:
                pipe.send(shard.handle(received, time.monotonic()))
            pipe.send(shard.handle([], time.monotonic(), closing=True))
        except (EOFError, OSError):
            return
