"""The frames in a CAN log, whichever tool wrote it. Formats are known by content."""

import gzip
import io
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from streamer.estimation.errors import InputError
from streamer.sources.files.tables.columns import header_key
from streamer.sources.files.tables.text_table import DELIMITERS, shown, split_cells
from streamer.sources.files.text_file import GZIP_SIGNATURE

Frame = tuple[float, str, int, bool, bytes]
"""Time in seconds, bus, id, whether that has 29 bits, and data. Error and remote frames are left out."""
Skip = Callable[[], None]
Parser = Callable[[Iterator[str], Skip], Iterator[Frame]]

BINARY_READERS = {b"LOGG": "BLFReader", b"MDF     ": "MF4Reader", b"UnFinMF ": "MF4Reader", b"SQLite f": "SqliteReader"}
MAX_CAN_ID = 0x1FFFFFFF
MAX_HEADER_LINES = 100
HEX = "[0-9A-Fa-f]"
# candump -l, and its output on a terminal, with or without times.
CANDUMP = re.compile(
    rf"\s*(?:\(\s*(-?\d{{1,12}}(?:\.\d+)?)\)\s+)?(\S+)\s+({HEX}{{3}}|{HEX}{{8}})"
    rf"(?:#(?:#{HEX})?((?:{HEX}{{2}})*)(?:_{HEX})?|\s+\[\d+\]((?:\s+{HEX}{{2}})*)(?:\s+'.*')?)(?:\s+[RT])?\s*"
)
CRTD = re.compile(rf"\s*(\d{{1,12}}\.\d+) (\d?)[RT](11|29) ({HEX}{{1,8}})((?: {HEX}{{1,2}})*)\s*")
CRTD_REMARK = re.compile(r"\s*\d+\.\d+ \d?C[A-Z]{2}\b")


def text_parser(head: list[str]) -> Parser | None:
    """The parser for a log that starts with these lines; None if they are not from a CAN log."""
    for line in head:
        key = header_key(line)
        if key.startswith("timestampidextended"):
            return _gvret
        if key.startswith("timestamparbitrationid"):
            return _python_can("CSVReader", lambda line: line.startswith("timestamp"))
        if re.match(r"base\s+(hex|dec)\s+timestamps", line):
            return _python_can("ASCReader", lambda line: not line.strip()[:1].isdigit(), "\n")
        if line.startswith((";$FILEVERSION", ";$STARTTIME")) or re.match(r";.*Message Number", line):
            return _python_can("TRCReader", lambda line: line.startswith(";"))
        if CRTD.fullmatch(line) or CRTD_REMARK.match(line):
            return _crtd
        if CANDUMP.fullmatch(line):
            return _candump
    return None


def binary_frames(path: Path) -> Iterator[Frame] | None:
    """The frames of a BLF, MF4 or SQLite log; None for any other file."""
    try:
        if not path.is_file():  # A pipe can be read only once, and these formats need to seek.
            return None
        with path.open("rb") as file:
            packed = file.read(2) == GZIP_SIGNATURE
        with (gzip.open if packed else open)(path, "rb") as content:
            start = content.read(8)
    except Exception:  # Reading it as text gives the message.
        return None
    names = (name for signature, name in BINARY_READERS.items() if start.startswith(signature))
    return next((_read_binary(path, name, packed) for name in names), None)


def _read_binary(path: Path, name: str, packed: bool) -> Iterator[Frame]:
    import can

    logging.getLogger("can").setLevel(logging.CRITICAL)
    try:
        with ExitStack() as stack:
            source: Any = (
                path if name == "SqliteReader" else stack.enter_context((gzip.open if packed else open)(path, "rb"))
            )
            yield from _frames_of(stack.enter_context(getattr(can, name)(source)))
    except NotImplementedError:
        raise InputError(f"{path}: an MF4 log needs an extra. Install it: pip install 'soc-stream[mf4]'") from None
    except Exception as error:  # Each reader fails in its own ways.
        raise InputError(f"{path}: a damaged log, or not one of CAN ({shown(str(error))}). Export it again.") from None


def _frames_of(messages: Any) -> Iterator[Frame]:
    for m in messages:
        if not (m.is_error_frame or m.is_remote_frame):
            yield float(m.timestamp), str(m.channel), int(m.arbitration_id), bool(m.is_extended_id), bytes(m.data)


class _Lines(io.TextIOBase):
    """Lines as the file that python-can's readers want."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return next(self._lines, "")


def _python_can(name: str, in_header: Callable[[str], bool], *filler: str) -> Parser:
    """`filler` follows the header, for a reader that swallows the next line."""

    def parse(lines: Iterator[str], skip: Skip) -> Iterator[Frame]:
        import can

        logging.getLogger("can").setLevel(logging.CRITICAL)
        header: list[str] = []
        begun = False
        # Its readers stop at a bad line, so a new one takes over from the next.
        for line in lines:
            if not begun and in_header(line) and len(header) < MAX_HEADER_LINES:
                header.append(line)
                continue
            begun = True
            try:
                yield from _frames_of(getattr(can, name)(_Lines(chain(header, filler, [line], lines))))
            except InputError:
                raise
            except Exception:
                skip()

    return parse


def _candump(lines: Iterator[str], skip: Skip) -> Iterator[Frame]:
    for line in lines:
        if found := CANDUMP.fullmatch(line):
            stamp, bus, can_id, packed, spaced = found.groups("")
            if int(can_id, 16) <= MAX_CAN_ID:  # Above it are error frames.
                yield (
                    float(stamp or 0),
                    bus,
                    int(can_id, 16),
                    len(can_id) > 3,
                    bytes.fromhex("".join((packed + spaced).split())),
                )
        elif line.strip() and not re.search("#R|remote request|ERRORFRAME", line):
            skip()


def _crtd(lines: Iterator[str], skip: Skip) -> Iterator[Frame]:
    for line in lines:
        if found := CRTD.fullmatch(line):
            data = bytes(int(byte, 16) for byte in found[5].split())
            yield float(found[1]), found[2] or "1", int(found[4], 16), found[3] == "29", data
        elif line.strip() and not CRTD_REMARK.match(line):
            skip()


def _gvret(lines: Iterator[str], skip: Skip) -> Iterator[Frame]:
    header = next(line for line in lines if header_key(line).startswith("timestampidextended"))
    delimiter = max(DELIMITERS, key=header.count)
    names = [header_key(cell) for cell in split_cells(header, delimiter)]
    length_at = names.index("len") if "len" in names else len(names)
    for line in lines:
        cells = [cell.strip() for cell in split_cells(line, delimiter)]
        try:
            length = int(cells[length_at])
            data = bytes(int(cells[length_at + 1 + k], 16) for k in range(length))
            # Whole microseconds; some versions write seconds with a fraction.
            time_s = float(cells[0]) if "." in cells[0] else int(cells[0]) / 1e6
            frame = (
                time_s,
                cells[length_at - 1] if "bus" in names else "0",
                int(cells[1], 16),
                cells[2].lower() == "true",
                data,
            )
        except (ValueError, IndexError, OverflowError):
            if any(cells):
                skip()
        else:
            yield frame
