"""One vehicle's saved state and unsent estimates, in one SQLite file.

Every estimate is committed before anyone sees it, which survives a killed process. The file is forced to the card
only when the state is saved, so a power cut can lose the rest; `seq` then skips past all that may have been used.
"""

import logging
import sqlite3
import time
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import islice, starmap
from pathlib import Path
from typing import Any

from streamer.estimation.errors import InputError
from streamer.storage.checksum import sealed, whole_rows
from streamer.storage.compression import compressed, expanded
from streamer.storage.database import Database, boot_id, locked_folder
from streamer.storage.released import upgraded_state
from streamer.storage.salvage import Format, is_damage

log = logging.getLogger(__name__)

FILE_NAME, VERSION = "state.sqlite3", 2
SCHEMA = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value, checksum INTEGER) WITHOUT ROWID;
CREATE TABLE outbox (seq INTEGER PRIMARY KEY, payload BLOB NOT NULL, checksum INTEGER);
"""
# Each commit writes whole pages, so small ones spare an SD card.
FORMAT = Format(VERSION, SCHEMA, upgraded_state, page_bytes=512)
# Over eight days at 1 Hz, in about 180 MB; and where there is no file to write to, half a day.
MAX_OUTBOX, MAX_IN_MEMORY = 700_000, 50_000
# Each save vouches for this many further values of `seq`. After a run that could not save, a year's are skipped.
RESERVED_SEQS, UNSAVED_SEQS = 1000, 32_000_000
# An empty file that is there while writing works. Even a full disk lets it be deleted.
WRITABLE_NAME = "writable"
RETRY_WRITE_S = 10.0
# A card that keeps damaging the file must not have it copied over and over.
MEND_EVERY_S = 600.0
# Delivered estimates leave the file this many at a time, so a kill repeats about as many.
DELETE_EVERY = 100
_SEQ_FACTS = {"next_seq", "reserved_seq", "running"}

Row = tuple[int, str]


@dataclass(frozen=True, slots=True)
class Saved:
    """An estimator's snapshot, and when its last sample came: by the wall clock, and by this boot's steady clock."""

    snapshot: bytes
    """Empty if it has been lost or put aside, and only the reckoning is left."""
    unix_s: float
    steady_s: float | None
    payload: str | None = None
    """The newest one at that time. Only releases that kept no reckoning wrote it."""
    reckoning: bytes | None = None
    """The state of `streamer.charging`, which may have gone on since that sample."""
    pack: str | None = None
    """The battery that it is for, as JSON. Releases did not say."""


class Store:
    """The outbox, and beside it the saved state. Without a folder, both are in memory."""

    def __init__(self, database: Database) -> None:
        self._database, self.folder = database, database.path and database.path.parent
        db, self._boot = database.db, zlib.crc32(boot_id().encode())
        facts: dict[str, Any] = dict(db.execute("SELECT name, value FROM facts"))
        same_boot = bool(boot_id()) and facts.get("boot") == boot_id()
        first, last, count = db.execute("SELECT min(seq), max(seq), count(*) FROM outbox").fetchone()
        self.vehicle: str | None = facts.get("vehicle")
        self.other_packs: str | None = facts.get("other_packs")
        """The states that are kept for other batteries, as JSON. The next save writes a change."""
        self._other_packs_saved = self.other_packs
        self.next_seq: int = max(facts.get("next_seq", 0), 0 if last is None else last + 1)
        if not self._is_complete(facts):
            # The last `seq` is not known, but a stream in real time cannot have overtaken the clock.
            self.next_seq = max(self.next_seq, int(time.time()), (database.mark.counts or (0,))[0])
            same_boot = False
        elif facts.get("running") and self.folder and not (self.folder / WRITABLE_NAME).exists():
            self.next_seq += UNSAVED_SEQS
        elif facts.get("running") and not same_boot:
            self.next_seq = max(self.next_seq, facts["reserved_seq"])
        self.saved = _saved(facts, same_boot, whole="facts" not in database.damaged)
        newest = db.execute("SELECT payload FROM outbox WHERE seq = ?", (last,)).fetchone() or ()
        self.latest: list[str] = [text for text in (*map(expanded, newest), facts.get("meters")) if text]
        """JSON objects with the energy meters, which may be newer than the saved state."""
        self.unsent: int = count
        self.dropped = 0
        self._done_seq = self._deleted_seq = -1 if first is None else first - 1
        self._reserved_seq = 0
        self._unwritten: deque[Row] = deque()
        self._failed_at_s: float | None = None
        self._mended_at_s = -MEND_EVERY_S

    def add(self, seq: int, payload: str | None, meters: str | None = None) -> None:
        """Note that a `seq` is used, and queue its payload. If there is none, `meters` is kept in its place."""
        self.next_seq = seq + 1
        if payload is not None:
            self._unwritten.append((seq, payload))
            self.unsent += 1
        if seq >= self._reserved_seq:
            self.save()
        elif payload is not None or self.folder:
            self._write({} if payload is not None else {"next_seq": self.next_seq, "meters": meters})
        if self.unsent > (MAX_OUTBOX if self.folder else MAX_IN_MEMORY) or len(self._unwritten) > MAX_IN_MEMORY:
            self._drop_oldest()

    def pending(self, limit: int) -> list[Row]:
        """The oldest estimates that are not yet delivered."""
        rows: list[Row] = []
        try:
            rows = self._stored(limit)
        except sqlite3.Error as error:
            if is_damage(error) and self._mend():
                return self.pending(limit)
            self._fail(error)
        return [*rows, *islice(self._unwritten, limit - len(rows))]

    def delivered(self, rows: list[Row]) -> None:
        """Take rows from `pending` as done with."""
        self.unsent -= sum(seq > self._done_seq for seq, _ in rows)
        self._done_seq = max(self._done_seq, rows[-1][0])
        while self._unwritten and self._unwritten[0][0] <= self._done_seq:
            self._unwritten.popleft()

    def save(self, saved: Saved | None = None, *, closing: bool = False) -> None:
        """Write the state with the outbox in one transaction, and force both to the card."""
        self.saved = saved or self.saved
        facts: dict[str, Any] = {"vehicle": self.vehicle, "next_seq": self.next_seq, "boot": boot_id()}
        facts |= {"running": not closing, "reserved_seq": self.next_seq + RESERVED_SEQS}
        if self.saved:
            facts |= asdict(self.saved)
        if self.other_packs != self._other_packs_saved:
            facts["other_packs"] = self.other_packs
        if closing and self._failed_at_s is not None:
            self._failed_at_s -= RETRY_WRITE_S
        if self._write(facts, durable=True):
            self._other_packs_saved = self.other_packs
            with suppress(OSError):
                if self.folder and not (self.folder / WRITABLE_NAME).exists():
                    (self.folder / WRITABLE_NAME).touch()

    @property
    def _db(self) -> sqlite3.Connection:
        return self._database.db

    def _is_complete(self, facts: dict[str, Any]) -> bool:
        """Whether the file still tells which values of `seq` have been used."""
        database = self._database
        if (counts := database.mark.counts) is None:
            return not (database.damaged or database.may_be_behind(closed=facts.get("running") == 0))
        reserved_seq, next_seq, boot = counts
        # What a power cut takes is no damage, and is within the reserve.
        if facts.get("reserved_seq", 0) < reserved_seq or (
            boot_id() and boot == self._boot and self.next_seq < next_seq
        ):
            database.report_rolled_back()
            return False
        return facts.keys() >= _SEQ_FACTS or not (reserved_seq or database.damaged)

    def _stored(self, limit: int) -> list[Row]:
        query = "SELECT * FROM outbox WHERE seq > ? ORDER BY seq LIMIT ?"
        return [(seq, expanded(stored)) for seq, stored, _ in whole_rows(self._db, query, self._done_seq, limit)]

    def _mend(self) -> bool:
        """The state is in memory, so only damaged estimates are lost. Return whether the file is whole again."""
        if not self.folder or time.monotonic() - self._mended_at_s < MEND_EVERY_S:
            return False
        self._mended_at_s = time.monotonic()
        try:
            self._database.reopen()
            [(count,)] = self._db.execute("SELECT count(*) FROM outbox WHERE seq > ?", (self._done_seq,))
        except (sqlite3.Error, OSError):
            return False
        self.unsent, self._reserved_seq, self._other_packs_saved = count + len(self._unwritten), 0, None
        return True

    def _write(self, facts: dict[str, Any], *, durable: bool = False) -> bool:
        if self._failed_at_s is not None and (not durable or time.monotonic() - self._failed_at_s < RETRY_WRITE_S):
            return False
        try:
            self._commit(facts, list(self._unwritten), durable)
        except sqlite3.Error as error:
            if is_damage(error) and self._mend():
                return self._write(facts, durable=durable)
            self._fail(error)
            return False
        if self._failed_at_s is not None:
            log.info("%s can be written again.", self.folder)
        self._unwritten.clear()
        self._failed_at_s, self._reserved_seq = None, facts.get("reserved_seq", self._reserved_seq)
        self._database.mark.note(self._reserved_seq, self.next_seq, self._boot)
        return True

    def _commit(self, facts: dict[str, Any], rows: list[Row], durable: bool) -> None:
        if durable:
            self._db.execute("PRAGMA synchronous = FULL")
        try:
            with self._db as db:
                if durable or self._done_seq - self._deleted_seq >= DELETE_EVERY:
                    db.execute("DELETE FROM outbox WHERE seq <= ?", (self._done_seq,))
                    self._deleted_seq = self._done_seq
                db.executemany("INSERT INTO outbox VALUES (?, ?, ?)", (sealed(k, compressed(text)) for k, text in rows))
                db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?)", starmap(sealed, facts.items()))
        finally:
            if durable:
                self._db.execute("PRAGMA synchronous = NORMAL")

    def _fail(self, error: sqlite3.Error) -> None:
        if self._failed_at_s is None:
            log.error(
                "%s: cannot write the state (%s). Estimation goes on, and unsent estimates wait in memory. "
                "If the disk is full, make room; writing then resumes.",
                self.folder,
                error,
            )
            with suppress(OSError):
                if self.folder:
                    (self.folder / WRITABLE_NAME).unlink()
        self._failed_at_s = time.monotonic()

    def _drop_oldest(self) -> None:
        if len(self._unwritten) > MAX_IN_MEMORY:
            self._unwritten.popleft()
            self.unsent -= 1
        else:
            self.delivered(self.pending(1))
        if self.dropped % 3600 == 0:
            log.warning("The outbox is full, so the oldest estimates are dropped: %d so far.", self.dropped + 1)
        self.dropped += 1


def _saved(facts: dict[str, Any], same_boot: bool, *, whole: bool) -> Saved | None:
    """A snapshot is of use only with its time and its pack."""
    if not any(facts.get(name) for name in ("snapshot", "reckoning", "payload")):
        return None
    usable = "unix_s" in facts and (whole or "pack" in facts)
    snapshot, steady_s = facts.get("snapshot", b"") if usable else b"", facts.get("steady_s") if same_boot else None
    return Saved(snapshot, facts.get("unix_s", 0.0), steady_s, *map(facts.get, ("payload", "reckoning", "pack")))


@contextmanager
def open_store(folder: Path | None, vehicle: str) -> Iterator[Store]:
    """Hold the folder for this process. If it cannot be written, say so and go on in memory."""
    with locked_folder(folder) as held, closing(Database(held and held / FILE_NAME, FORMAT)) as database:
        store = Store(database)
        if store.vehicle not in (None, vehicle):
            raise InputError(f"{folder} holds the state of {store.vehicle}. Give that --id, or another --state-dir.")
        store.vehicle = vehicle
        if folder and not store.folder:  # The last `seq` is not known.
            store.next_seq = int(time.time())
        store.save()
        try:
            yield store
        finally:
            store.save(closing=True)
