"""fleet.sqlite3: the samples that no saved state holds yet, those states, and the estimates that are not delivered.

After a kill, each vehicle takes its samples again from its last saved state, and so comes to the same estimates.
docs/reference/formats.md describes the tables.
"""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import orjson

from streamer.fleet.vehicle import Item
from streamer.storage.checksum import sealed, whole_rows
from streamer.storage.compression import compressed, expanded
from streamer.storage.database import Database, locked_folder
from streamer.storage.released import upgraded_fleet
from streamer.storage.salvage import Format, is_damage

log = logging.getLogger(__name__)

FILE_NAME, VERSION = "fleet.sqlite3", 3
SCHEMA = """
CREATE TABLE runs (running INTEGER, kills INTEGER, answered INTEGER, checksum INTEGER);
CREATE TABLE vehicles (id TEXT PRIMARY KEY, snapshot BLOB, kills INTEGER, through INTEGER, checksum INTEGER);
CREATE TABLE inbox (page INTEGER PRIMARY KEY, received REAL, entries BLOB, checksum INTEGER);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, held INTEGER, count INTEGER, lines BLOB, checksum INTEGER);
CREATE INDEX held ON outbox (held, id, count);
"""
# Each commit writes a few pages that it hardly changes, but each page costs two system calls.
FORMAT = Format(VERSION, SCHEMA, upgraded_fleet, page_bytes=2048)
# `seq` skips this many values for each of `kills`.
RESERVED_SEQS = 100_000
RETRY_WRITE_S = 2.0
# A vehicle's state for another pack has its id, this, and a number. No id holds a space.
ASIDE = " "

Entries = list[tuple[str, list[Item]]]
Page = tuple[int, float, Entries]
"""Its number, when it was received, and each vehicle's items in order."""


class Journal:
    """Changes wait in memory until `commit`, which writes them all or none."""

    def __init__(self, database: Database, path: Path) -> None:
        self.db, self.path, self._mark = database.db, path, database.mark
        db, marked = self.db, self._mark.counts or (0, 0, 0)
        [(inbox, through)] = db.execute("SELECT (SELECT max(page) FROM inbox), max(through) FROM vehicles")
        running, kills, answered, *_ = db.execute("SELECT * FROM runs").fetchone() or (None, 0, through or 0)
        self.last_page: int = max(answered, inbox or 0, through or 0)
        if any(found < count for found, count in zip((kills, answered, self.last_page), marked, strict=True)):
            database.report_rolled_back()
        self.after_kill = bool(running or database.damaged - {"vehicles"})
        self.kills: int = max(kills, marked[0])
        self.answered: int = answered
        """The estimates of the pages up to this one are in the outbox, or have left it."""
        self.known = {name for (name,) in db.execute("SELECT id FROM vehicles") if ASIDE not in name}
        """The ids of every vehicle so far."""
        self.problem: str | None = None
        self._changes: list[tuple[str, tuple[Any, ...]]] = []
        self._failed_s, self._trimmed = 0.0, -1
        if database.may_be_behind(closed=running == 0):
            self._skip_seqs(only_of_the_lost=False)
        elif database.damaged - {"outbox"}:
            self._skip_seqs(only_of_the_lost=database.damaged <= {"vehicles", "outbox"})
        self._note_run()

    @property
    def waiting(self) -> bool:
        return bool(self._changes)

    def pages(self) -> Iterator[Page]:
        for page, received_s, stored, _ in self.read("SELECT * FROM inbox ORDER BY page"):
            yield page, received_s, orjson.loads(expanded(stored))

    def read(self, query: str, *values: Any) -> Iterator[tuple[Any, ...]]:
        """Whole rows, each with its checksum."""
        with stopping_at_damage(self.path):
            yield from whole_rows(self.db, query, *values)

    def add_page(self, entries: Entries) -> Page:
        self.last_page, received_s = self.last_page + 1, time.time()
        row = sealed(self.last_page, received_s, compressed(orjson.dumps(entries).decode()))
        self.change("INSERT INTO inbox VALUES (?, ?, ?, ?)", *row)
        return self.last_page, received_s, entries

    def save(self, vehicle: str, snapshot: bytes, through: int) -> None:
        self._save(vehicle, snapshot, self.kills, through)

    def advance(self, answered: int, saved: int) -> None:
        """Say up to which page all workers have answered, and up to which the saved states hold everything."""
        if answered > self.answered:
            self.answered = answered
            self._note_run()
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
                # A plain update of this row cannot know its other values.
                if any(statement.startswith("UPDATE runs") for statement, _ in self._changes):
                    row = db.execute("SELECT running, kills, answered FROM runs").fetchone()
                    db.execute("UPDATE runs SET checksum = ?", sealed(*row)[-1:])
        except sqlite3.Error as error:
            if is_damage(error):
                raise _damaged(self.path) from None
            if not self.problem:
                log.error("%s: cannot be written (%s). Samples wait at the broker; make room.", self.path, error)
            self.problem, self._failed_s = "the state cannot be saved", time.monotonic()
            return False
        if self.problem:
            log.info("%s can be written again.", self.path)
        self._changes, self.problem = [], None
        self._mark.note(self.kills, self.answered, self.last_page)
        return True

    def _save(self, *row: Any) -> None:
        """In place, which leaves the index of ids as it is."""
        update = "UPDATE SET snapshot = ?2, kills = ?3, through = ?4, checksum = ?5"
        self.change(f"INSERT INTO vehicles VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (id) DO {update}", *sealed(*row))

    def _note_run(self) -> None:
        statement = "INSERT OR REPLACE INTO runs (rowid, running, kills, answered, checksum) VALUES (1, ?, ?, ?, ?)"
        self.change(statement, *sealed(True, self.kills, self.answered))

    def _skip_seqs(self, *, only_of_the_lost: bool) -> None:
        skipped = clock_seq() // RESERVED_SEQS
        self.kills += skipped
        if only_of_the_lost:
            for vehicle, snapshot, kills, through, _ in self.read("SELECT * FROM vehicles"):
                self._save(vehicle, snapshot, kills + skipped, through)


def clock_seq() -> int:
    """For a vehicle whose last `seq` is lost: a stream in real time cannot have overtaken the clock."""
    return int(time.time())


@contextmanager
def stopping_at_damage(path: Path) -> Iterator[None]:
    """The workers have the file open too, so it can be mended only at a start."""
    try:
        yield
    except sqlite3.Error as error:
        raise _damaged(path) if is_damage(error) else OSError(f"{path}: cannot be read ({error}).") from None


def _damaged(path: Path) -> OSError:
    return OSError(f"{path} has been damaged while in use. Start again: that mends it, and keeps all that is whole.")


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    path = folder / FILE_NAME
    with locked_folder(folder) as held, closing(Database(held and path, FORMAT)) as database:
        database.db.execute("PRAGMA synchronous = FULL")
        journal = Journal(database, path)
        if database.path is None or not journal.commit():
            raise OSError(f"{folder}: a fleet cannot run without its state. Make room, or give another --state-dir.")
        yield journal
