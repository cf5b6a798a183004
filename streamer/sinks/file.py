"""--output: estimates as JSON Lines or CSV, to a file or to stdout."""

import asyncio
import csv
import io
import logging
import os
import select
import shutil
import stat
import tempfile
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.records.payload import Payload, to_json

log = logging.getLogger(__name__)

STDOUT = "-"
STDOUT_FD = 1
# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Far longer than any header of ours.
MAX_HEADER_BYTES = 65536


class FileSink:
    """Writes each estimate at once and whole, so the file can be followed while it grows."""

    def __init__(self, target: str, cleanup: ExitStack, append: bool) -> None:
        self._target, self._append = target, append
        self._cleanup = cleanup
        self._is_csv = target.lower().endswith(".csv")
        self._fd: int | None = None
        self._columns: list[str] = []
        self._failing = self._may_block = False

    async def send(self, payload: Payload) -> None:
        """Write one line. Unless it appends, the first one replaces what the file held."""
        text = ""
        try:
            if self._fd is None:
                self._fd = STDOUT_FD if is_stdout(self._target) else self._open()
                self._columns, self._may_block = list(payload), not stat.S_ISREG(os.fstat(self._fd).st_mode)
                if self._is_csv and self._append and os.fstat(self._fd).st_size:
                    self._follow_header()
                elif self._is_csv:
                    text = _csv_line(self._columns)
            text += _csv_line(map(payload.get, self._columns)) if self._is_csv else to_json(payload) + "\n"
            data = text.encode()
            while data:
                if self._may_block:
                    await _writable(self._fd)
                data = data[os.write(self._fd, data) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            message = f"{self._target}: cannot write ({error.strerror}). Choose another --output."
            if not self._append:
                raise OSError(message) from None
            if not self._failing:  # A service goes on without its file.
                log.error("%s", message)
            self._failing = True
        else:
            self._failing = False

    def _follow_header(self) -> None:
        """Keep to the columns that the file has, so that it stays one table when the payload gains keys."""
        try:
            with open(self._target, "rb") as file:
                line = file.readline(MAX_HEADER_BYTES).decode("utf-8-sig", "replace")
        except OSError:
            return
        header = [cell.strip().strip('"') for cell in line.split(",")]
        if "soc_pct" not in header:
            return
        if missing := [key for key in self._columns if key not in header]:
            log.warning(
                "%s has no column for %s, so the rows go without. Give --output a new file to have them all.",
                self._target,
                ", ".join(missing),
            )
        self._columns = header

    def _open(self) -> int:
        path = Path(self._target)
        if path.is_file() and not self._append:
            self._cleanup.enter_context(_restored_on_refusal(path))
        return self._cleanup.enter_context(path.open("ab" if self._append else "wb", buffering=0)).fileno()


@asynccontextmanager
async def open_file(target: str, *, append: bool = False) -> AsyncIterator[FileSink]:
    """Write to `target`, or to stdout for "-". An existing file outlives an input that is refused."""
    with ExitStack() as cleanup:
        yield FileSink(target, cleanup, append)


def is_stdout(target: str) -> bool:
    """Whether `target` is stdout, as "-" or by another name such as /dev/stdout."""
    try:
        return target == STDOUT or os.path.samestat(os.stat(target), os.fstat(STDOUT_FD))
    except OSError:
        return False


def check_target(target: str, inputs: Iterable[str]) -> None:
    """Refuse a target that cannot be written or is one of the inputs, without touching it."""
    if target == STDOUT:
        return
    path = Path(target)
    exists = os.path.exists(path)
    if exists and any(os.path.isfile(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{target}: this is an input, and --output would overwrite it. Choose another name.")
    if os.path.isdir(path) or target.endswith(os.sep):
        raise InputError(f"{target}: this is a folder. Give --output a file name, such as estimates.csv.")
    if not os.path.isdir(path.parent):
        raise InputError(f"{target}: there is no folder {path.parent}. Create it, or choose another --output.")
    if not os.access(path if exists else path.parent, os.W_OK):
        raise InputError(f"{target}: no permission to write here. Choose another --output.")


@contextmanager
def _restored_on_refusal(path: Path) -> Iterator[None]:
    """Put the file's content back if the input turns out to be bad part-way through."""
    with tempfile.TemporaryFile() as backup:
        with path.open("rb") as file:
            shutil.copyfileobj(file, backup)
        try:
            yield
        except InputError:
            backup.seek(0)
            with path.open("wb") as file:
                shutil.copyfileobj(backup, file)
            raise


async def _writable(fd: int) -> None:
    """Wait out a full pipe on the event loop; a blocked write would stall signals and the broker's keep-alive."""
    if select.select([], [fd], [], 0)[1]:
        return
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(fd, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(fd)


def _csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_csv_cell, values))
    return line.getvalue()


def _csv_cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return "'" + value
    return value
