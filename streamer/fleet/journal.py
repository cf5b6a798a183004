"""fleet.sqlite3: the samples that no saved state holds yet, those states, and the estimates that are not delivered.

After a kill, each vehicle takes its samples again from its last saved state, and so comes to the same estimates.
docs/fleet.md describes the tables.
"""

import json
import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamer.fleet.vehicle import Item
from streamer.storage.database import locked_folder, open_database

log = logging.getLogger(__name__)

FILE_NAME, VERSION = "fleet.sqlite3", 2
_FIRST = """
CREATE TABLE vehicles (id TEXT PRIMARY KEY, snapshot BLOB NOT NULL, kills INTEGER NOT NULL);
CREATE TABLE runs (running INTEGER NOT NULL, kills INTEGER NOT NULL);
INSERT INTO runs VALUES (0, 0);
"""
# To version 2. A kill of version 1 lost samples, and `seq` must skip what they may have used.
UPGRADES = {
    1: """
UPDATE runs SET kills = kills + running;
ALTER TABLE runs ADD answered INTEGER NOT NULL DEFAULT 0;
ALTER TABLE vehicles ADD through INTEGER NOT NULL DEFAULT 0;
CREATE TABLE inbox (page INTEGER PRIMARY KEY, received REAL NOT NULL, entries TEXT NOT NULL);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, held INTEGER NOT NULL, count INTEGER NOT NULL, lines TEXT NOT NULL);
CREATE INDEX held ON outbox (held, id, count);
"""
}
SCHEMA = _FIRST + UPGRADES[1]
# `seq` skips this many values for each of `kills`.
RESERVED_SEQS = 100_000
RETRY_WRITE_S = 2.0
# Each page written costs two system calls, and a row is tens of kilobytes.
PAGE_BYTES = 8192

Entries = list[tuple[str, list[Item]]]
Page = tuple[int, float, Entries]
"""Its number, when it was received, and each vehicle's items in order."""


class Journal:
    """Changes wait in memory until `commit`, which writes them all or none."""

    def __init__(self, db: sqlite3.Connection, path: Path, *, replaced: bool = False) -> None:
        self.db, self.path = db, path
        [(running, kills, answered)] = db.execute("SELECT running, kills, answered FROM runs")
        self.after_kill = bool(running)
        # With the file goes each last `seq`, but a stream in real time cannot have overtaken the clock.
        self.kills: int = kills + replaced * (int(time.time()) // RESERVED_SEQS)
        self.answered: int = answered
        """The estimates of the pages up to this one are in the outbox, or have left it."""
        self.last_page: int = max(answered, db.execute("SELECT max(page) FROM inbox").fetchone()[0] or 0)
        self.known = {name for (name,) in db.execute("SELECT id FROM vehicles")}
        """The ids of every vehicle so far."""
        self.problem: str | None = None
        self._changes: list[tuple[str, tuple[Any, ...]]] = []
        self._failed_s, self._trimmed = 0.0, -1
        self.change("UPDATE runs SET running = 1, kills = ?", self.kills)

    @property
    def waiting(self) -> bool:
        return bool(self._changes)

    def pages(self) -> Iterator[Page]:
        for page, received_s, text in self.db.execute("SELECT page, received, entries FROM inbox ORDER BY page"):
            yield page, received_s, json.loads(text)

    def add_page(self, entries: Entries) -> Page:
        self.last_page, received_s = self.last_page + 1, time.time()
        self.change("INSERT INTO inbox VALUES (?, ?, ?)", self.last_page, received_s, json.dumps(entries))
        return self.last_page, received_s, entries

    def save(self, vehicle: str, snapshot: bytes, through: int) -> None:
        self.change("INSERT OR REPLACE INTO vehicles VALUES (?, ?, ?, ?)", vehicle, snapshot, self.kills, through)

    def advance(self, answered: int, saved: int) -> None:
        """Say up to which page all workers have answered, and up to which the saved states hold everything."""
        if answered > self.answered:
            self.answered = answered
            self.change("UPDATE runs SET answered = ?", answered)
        if saved > self._trimmed:
            self._trimmed = saved
            self.change("DELETE FROM inbox WHERE page <= ?", saved)

    def change(self, statement: str, *values: Any) -> None:
        self._changes.append((statement, values))

    def commit(self) -> bool:
        """Return whether everything is on the disk."""
        if self.problem and time.monotonic() - self._failed_s < RETRY_WRITE_S:
            return False
        try:
            with self.db as db:
                for change in self._changes:
                    db.execute(*change)
        except sqlite3.Error as error:
            if not self.problem:
                log.error("%s: cannot be written (%s). Samples wait at the broker; make room.", self.path, error)
            self.problem, self._failed_s = "the state cannot be saved", time.monotonic()
            return False
        if self.problem:
            log.info("%s can be written again.", self.path)
        self._changes, self.problem = [], None
        return True


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    path = folder / FILE_NAME
    with (
        locked_folder(folder) as held,
        open_database(held and path, SCHEMA, VERSION, UPGRADES, PAGE_BYTES) as (db, state),
    ):
        db.execute("PRAGMA synchronous = FULL")
        journal = Journal(db, path, replaced=state == "replaced")
        if state == "memory" or not journal.commit():
            raise OSError(f"{folder}: a fleet cannot run without its state. Make room, or give another --state-dir.")
        yield journal
