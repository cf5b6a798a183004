"""Read a TOML file that a person edits, so that every complaint names its line."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeVar

from streamer.estimation.errors import InputError

# These files are pages of text; anything near this size is some other file.
MAX_TOML_BYTES = 4 << 20
KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false", list: "a list"}
# tomllib's time and memory grow with the square of a dotted key's length. Ours have four parts at most.
DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')[ \t]*+){32}""")
# tomllib refuses an endless decimal number, but lets this through, and Python then refuses to print it.
ENDLESS_NUMBER = re.compile(r"\b0[xob]\w{1000}")
MAX_KEY_SHOWN = 80

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Table:
    """A table of the file. `trail` leads to it: each key, and how many tables of that key come first."""

    path: Path
    lines: list[str]
    values: dict[str, Any]
    trail: tuple[tuple[str, int], ...] = ()

    def error(self, key: str, message: str) -> InputError:
        """An error at the key's line, or at the table's if it has no such key."""
        line = 0
        for name, earlier in (*self.trail, (key, 0)):
            line = max(islice(self._lines_with(name, line), earlier + 1), default=line)
        return InputError(f"{self.path}, line {line + 1}: {message}")

    def allow(self, known: Collection[str]) -> None:
        """Refuse any other key."""
        for key in self.values:
            if key not in known:
                near = difflib.get_close_matches(key, known, 1)
                cure = f"Did you mean {near[0]}?" if near else f"The keys here are: {', '.join(known)}."
                raise self.error(key, f"unknown key {key[:MAX_KEY_SHOWN]!r}. {cure}")

    def get(self, key: str, kind: type[T]) -> T | None:
        """The key's value, if it is there. A whole number will do for a float."""
        value = self.values.get(key)
        if kind is float and type(value) is int and abs(value) < 2**63:
            value = float(value)
        endless = isinstance(value, float) and not math.isfinite(value)
        if value is not None and (endless or type(value) is not kind):
            raise self.error(key, f"{key} must be {KINDS[kind]}.")
        return value

    def need(self, key: str, kind: type[T]) -> T:
        if (value := self.get(key, kind)) is None:
            raise self.error(key, f"{key} is missing. Add it, as {KINDS[kind]}.")
        return value

    def positive(self, key: str, kind: type[T]) -> T | None:
        value = self.get(key, kind)
        if isinstance(value, int | float) and value <= 0:
            raise self.error(key, f"{key} must be above 0.")
        return value

    def table(self, key: str) -> Self:
        """A table inside this one; empty if it is not there."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"{key} is not a table. Put its keys under a [{key}] line.")
        return replace(self, values=values, trail=(*self.trail, (key, 0)))

    def tables(self, key: str) -> list[Self]:
        """An array of tables."""
        found = []
        for index, values in enumerate(self.get(key, list) or ()):
            if not isinstance(values, dict):
                raise self.error(key, f"{key} must be tables, each under a [[{key}]] line.")
            found.append(replace(self, values=values, trail=(*self.trail, (key, index))))
        return found

    def file(self, name: str) -> Path:
        """A path as written in the file, which counts from the file's folder."""
        if "\0" in name:
            raise InputError(f"{self.path}: the path {name!r} has a NUL in it. Remove it.")
        return self.path.absolute().parent / os.path.expanduser(name)

    def check_version(self, newest: int) -> None:
        """A file that names no version is of the first."""
        if (self.positive("version", int) or 1) > newest:
            raise self.error("version", "this version is newer than the program reads. Upgrade soc-stream.")

    def _lines_with(self, key: str, start: int) -> Iterator[int]:
        pattern = re.compile(rf"""(^|[\[{{,.])\s*["']?{re.escape(key[:MAX_KEY_SHOWN])}["']?\s*[=\].]""")
        return (k for k in range(start, len(self.lines)) if pattern.search(self.lines[k].partition("#")[0]))


def read_toml(path: Path, cure: str = "Check the path.") -> Table:
    """Read a file as editors save it: with a byte-order mark, in UTF-16, or with any line ends."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). {cure}") from None
    if len(content) > MAX_TOML_BYTES:
        raise InputError(f"{path}: over {MAX_TOML_BYTES >> 20} MiB, too large for a TOML file. {cure}")
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from None
    lines = re.split(r"\r\n|\r|\n", text)
    for pattern, excess in ((DEEP_KEY, "a key has too many dots"), (ENDLESS_NUMBER, "a number has too many digits")):
        if at := next((k for k, text in enumerate(lines, 1) if pattern.search(text)), None):
            raise InputError(f"{path}, line {at}: {excess} to be a setting. Correct or delete that line.")
    try:
        return Table(path, lines, tomllib.loads("\n".join([*lines, ""])))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. Correct it; text needs straight quotes.") from None
