"""Open a versioned SQLite file in a folder that one process holds."""

import errno
import fcntl
import logging
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from typing import Literal

from streamer.estimation.errors import InputError

log = logging.getLogger(__name__)

APPLICATION_ID = int.from_bytes(b"SoCs")
DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
# Each commit writes whole pages, so small ones spare an SD card.
PAGE_BYTES = 2048

State = Literal["opened", "replaced", "memory"]


@cache
def boot_id() -> str:
    """Differs after every start of the machine; empty where the system has none."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def default_folder(name: str) -> Path:
    """Where the XDG convention keeps a program's state."""
    return Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser() / "soc-stream" / name


@contextmanager
def locked_folder(folder: Path | None) -> Iterator[Path | None]:
    """Create the folder and keep other processes out. Yield None for no folder, or one on a full or read-only disk."""
    with ExitStack() as stack:
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder} is in use by another soc-stream. Stop it, or give another --state-dir."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise InputError(
                    f"{folder}: cannot keep state here ({error.strerror}). Give another --state-dir."
                ) from None
            _report_unwritable(folder, error.strerror)
            folder = None
        yield folder


@contextmanager
def open_database(
    path: Path | None,
    schema: str,
    version: int,
    upgrades: Mapping[int, str] | None = None,
    page_bytes: int = PAGE_BYTES,
) -> Iterator[tuple[sqlite3.Connection, State]]:
    """A damaged file is set aside and replaced. With no file, or one that cannot be written, it is in memory.

    `upgrades` has the statements that take each earlier version to the next.
    """
    state: State = "opened"
    db = None
    try:
        if path and (db := _connect(path, schema, version, upgrades or {}, page_bytes)) is None:
            _set_aside(path)
            state, db = "replaced", _connect(path, schema, version, {}, page_bytes)
    except (sqlite3.Error, OSError) as error:
        _report_unwritable(path, error)
    if db is None:
        state, db = "memory", sqlite3.connect(":memory:")
        db.executescript(schema)
    with closing(db):
        yield db, state


def _connect(
    path: Path, schema: str, version: int, upgrades: Mapping[int, str], page_bytes: int
) -> sqlite3.Connection | None:
    """None if the file is damaged, or is not ours."""
    with ExitStack() as stack:
        db = stack.enter_context(closing(sqlite3.connect(path)))
        try:
            application, found = (db.execute(f"PRAGMA {n}").fetchone()[0] for n in ("application_id", "user_version"))
            if application == APPLICATION_ID and found > version:
                raise InputError(f"{path} is from a newer soc-stream. Upgrade, or give another --state-dir.")
            empty = not db.execute("SELECT 1 FROM sqlite_master").fetchall()
            if not empty and (
                application != APPLICATION_ID or db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok"
            ):
                return None
            db.executescript(f"PRAGMA page_size = {page_bytes}; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
            if empty:
                db.executescript(
                    f"BEGIN; {schema} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version}; COMMIT"
                )
            elif steps := "".join(step for earlier, step in sorted(upgrades.items()) if earlier >= found):
                db.executescript(f"BEGIN; {steps} PRAGMA user_version = {version}; COMMIT")
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF in DAMAGE_CODES:
                return None
            raise
        stack.pop_all()
        return db


def _set_aside(path: Path) -> None:
    kept = next(name for k in count(1) if not (name := Path(f"{path}.damaged-{k}")).exists())
    for suffix in ("-wal", "-shm", ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{kept}{suffix}")
    log.warning("%s is damaged. It is kept as %s, and the state starts afresh.", path, kept.name)


def _report_unwritable(place: Path | None, cause: object) -> None:
    log.error("%s: cannot be written (%s). Nothing is saved until you make room and restart.", place, cause)
