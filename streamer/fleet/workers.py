"""Worker processes, each with the vehicles whose ids hash to it, and the state file that they share."""

import multiprocessing
import sqlite3
import time
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

from streamer.fleet import shard
from streamer.fleet.learning import Learning
from streamer.fleet.shard import Answer, Batch
from streamer.fleet.vehicle import Assignments, Item
from streamer.storage.database import locked_folder, open_database

# A batch takes a worker about a tenth of a second.
BATCH_ROWS = 250
EXIT_TIMEOUT_S = 2.0


@dataclass(slots=True)
class Worker:
    """It has one batch at a time, so that neither end of the pipe ever waits for the other to read."""

    pipe: Connection
    queue: deque[tuple[str, list[Item]]] = field(default_factory=deque)
    rows: int = 0
    busy: bool = False
    sent_s: float = 0.0

    def fileno(self) -> int:
        return self.pipe.fileno()

    def feed(self, now_s: float) -> None:
        """An empty batch now and then lets it keep time."""
        if self.busy or not (self.queue or now_s - self.sent_s >= shard.SWEEP_EVERY_S):
            return
        batch: Batch = []
        before = self.rows
        while self.queue and before - self.rows < BATCH_ROWS:
            batch.append(self.queue.popleft())
            self.rows -= len(batch[-1][1])
        self.pipe.send(batch)
        self.busy, self.sent_s = True, now_s

    def answer(self) -> Answer:
        try:
            answer: Answer = self.pipe.recv()
        except EOFError:
            raise OSError("a worker process has died. Start the fleet again; it resumes from its last save.") from None
        self.busy = False
        return answer


@dataclass(slots=True)
class Workers:
    all: list[Worker]
    known: set[str]
    """The ids of every vehicle so far, in earlier runs too."""
    after_kill: bool
    saved: bool = False

    def put(self, vehicle: str, rows: list[Item]) -> None:
        worker = self.all[zlib.crc32(vehicle.encode()) % len(self.all)]
        worker.queue.append((vehicle, rows))
        worker.rows += len(rows)

    def finish(self) -> list[Answer]:
        """Have them save and end. They must be idle."""
        for worker in self.all:
            worker.pipe.send(None)
        answers = [worker.answer() for worker in self.all]
        self.saved = not any(answer.unsaved for answer in answers)
        return answers


@contextmanager
def open_workers(
    folder: Path, assignments: Assignments, count: int, learning: Learning | None = None
) -> Iterator[Workers]:
    path, context = folder / shard.FILE_NAME, multiprocessing.get_context("spawn")
    with locked_folder(folder) as held, open_database(held and path, shard.SCHEMA, shard.VERSION) as (db, state):
        if state == "memory":
            raise OSError(f"{folder}: a fleet cannot run without its state. Give another --state-dir.")
        [(running, kills)] = db.execute("SELECT running, kills FROM runs")
        # With the file goes each last `seq`, but a stream in real time cannot have overtaken the clock.
        kills += int(time.time()) // shard.RESERVED_SEQS if state == "replaced" else running
        _note_run(db, path, True, kills)
        workers = Workers([], {name for (name,) in db.execute("SELECT id FROM vehicles")}, bool(running))
        processes = []
        try:
            for _ in range(count):
                ours, theirs = context.Pipe()
                processes.append(context.Process(target=shard.work, args=(theirs, path, assignments, kills, learning)))
                processes[-1].start()
                theirs.close()
                workers.all.append(Worker(ours))
            yield workers
        finally:
            for worker in workers.all:
                worker.pipe.close()
            for process in processes:
                process.join(EXIT_TIMEOUT_S)
                process.kill()
        _note_run(db, path, not workers.saved, kills)


def _note_run(db: sqlite3.Connection, path: Path, running: bool, kills: int) -> None:
    try:
        db.execute("PRAGMA synchronous = FULL")
        with db:
            db.execute("UPDATE runs SET running = ?, kills = ?", (running, kills))
    except sqlite3.Error as error:
        raise OSError(f"{path}: cannot be written ({error}). Make room, or give another --state-dir.") from None
