"""Lines of text from a file or pipe, however it was compressed and encoded."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path

from streamer.estimation.errors import InputError

log = logging.getLogger(__name__)

# Far above any logger's row; keeps a file without line ends from filling memory.
MAX_LINE_CHARS = 65_536
# Enough to hold every signature below.
SNIFFED_BYTES = 128

GZIP_SIGNATURE = b"\x1f\x8b"
# UTF-32 first: its little-endian mark starts with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = {
    b"PK\x03\x04": "an .xlsx workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an .xls workbook. Save the sheet as CSV",
    b"MATLAB 5.0 MAT": "a MATLAB file. Export it as CSV",
    b"MATLAB 7.3 MAT": "a MATLAB file. Export it as CSV",
    b"MDF     ": "an MDF recording. Export it as CSV",
    b"UnFinMF ": "an MDF recording. Export it as CSV",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF document. Export the data as CSV",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    GZIP_SIGNATURE: "compressed twice. Unpack it once with gunzip",
}
CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits and separators are the same in all code pages, so falling back can misspell a header but not a value.
WINDOWS_FALLBACK = "soc-stream-windows-1252"
codecs.register_error(WINDOWS_FALLBACK, _as_windows_1252)


def read_lines(path: Path, encoding: str | None = None) -> Generator[str, None, None]:
    """Yield each line, ending in "\\n" unless the file ends without one. Reads once, so pipes work."""
    count = 0
    try:
        with ExitStack() as stack:
            text = _open_text(path, encoding, stack)
            while line := text.readline(MAX_LINE_CHARS + 1):
                count += 1
                if len(line) > MAX_LINE_CHARS and line[-1] != "\n":
                    raise InputError(
                        f"{path}, line {count}: longer than {MAX_LINE_CHARS} characters. Save one row per line."
                    )
                yield line
    except EOFError:
        log.warning("%s: the gzip file is cut short; only its first %d lines could be read.", path, count)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Download or copy it again.") from error
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}). Name its encoding with --encoding.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}. Check the path.") from error


def _open_text(path: Path, encoding: str | None, stack: ExitStack) -> io.TextIOWrapper:
    stream: io.BufferedReader | gzip.GzipFile = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if stream.peek(SNIFFED_BYTES).startswith(GZIP_SIGNATURE):
        stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
    encoding = _choose_encoding(path, stream.peek(SNIFFED_BYTES)[:SNIFFED_BYTES], encoding)
    errors = WINDOWS_FALLBACK if encoding.startswith("utf-8") else "replace"
    try:
        return stack.enter_context(io.TextIOWrapper(stream, encoding=encoding, errors=errors))
    except LookupError:
        raise InputError(f"--encoding {encoding}: no such text encoding. Use a name such as cp1251.") from None


def _choose_encoding(path: Path, head: bytes, named: str | None) -> str:
    for signature, description in NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"{path}: this is {description}.")
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if named:
        return named
    if not CONTROL_BYTE.search(head):
        return "utf-8"
    # UTF-16 without a mark: in Latin text, every other byte is zero.
    for encoding, low, high in (("utf-16-le", head[0::2], head[1::2]), ("utf-16-be", head[1::2], head[0::2])):
        if high.count(0) > len(high) / 2 and not CONTROL_BYTE.search(low):
            return encoding
    # Some CAN tools end each cell with a zero byte.
    if head.count(0) < len(head) / 4 and head.isascii() and not CONTROL_BYTE.search(head.replace(b"\0", b"")):
        return "utf-8"
    raise InputError(f"{path}: this is a binary file, not text. Export the data as CSV.")
