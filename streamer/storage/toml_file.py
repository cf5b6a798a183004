"""Read a TOML file that a person edits, so that every complaint names its line."""

import difflib
import math
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from streamer.estimation.errors import InputError

# These files are pages of text; anything near this size is some other file.
MAX_TOML_BYTES = 4 << 20
KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false", list: "a list"}

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Table:
    """A table of the file. `start` is the index of the line that it begins on."""

    path: Path
    lines: list[str]
    values: dict[str, Any]
    start: int = 0

    def error(self, key: str, message: str) -> InputError:
        """An error at the key's line, or at the table's if it has no such key."""
        return InputError(f"{self.path}, line {self._find(key) + 1}: {message}")

    def allow(self, known: Collection[str]) -> None:
        """Refuse any other key."""
        for key in self.values:
            if key not in known:
                near = difflib.get_close_matches(key, known, 1)
                cure = f"Did you mean {near[0]}?" if near else f"The keys here are: {', '.join(known)}."
                raise self.error(key, f"unknown key {key!r}. {cure}")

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
        return replace(self, values=values, start=self._find(key))

    def tables(self, key: str) -> list[Self]:
        """An array of tables."""
        found, start = [], self.start - 1
        for values in self.get(key, list) or ():
            if not isinstance(values, dict):
                raise self.error(key, f"{key} must be tables, each under a [[{key}]] line.")
            start = replace(self, start=start + 1)._find(key)
            found.append(replace(self, values=values, start=start))
        return found

    def file(self, name: str) -> Path:
        """A path as written in the file, which counts from the file's folder."""
        return self.path.absolute().parent / Path(name).expanduser()

    def check_version(self, newest: int) -> None:
        """A file that names no version is of the first."""
        if (self.positive("version", int) or 1) > newest:
            raise self.error("version", "this version is newer than the program reads. Upgrade soc-stream.")

    def _find(self, key: str) -> int:
        pattern = re.compile(rf"""(^|[\[{{,.])\s*["']?{re.escape(key)}["']?\s*[=\].]""")
        lines = enumerate(self.lines[self.start :], self.start)
        return next((k for k, line in lines if pattern.search(line.partition("#")[0])), self.start)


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
    try:
        return Table(path, lines, tomllib.loads("\n".join([*lines, ""])))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. Correct it; text needs straight quotes.") from None
