"""Open any recording, known by its content: a trip, a phone app's export or a CAN log."""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Literal

from streamer.records.reading import Reading
from streamer.sources.files.apps.car_scanner import is_car_scanner, read_car_scanner
from streamer.sources.files.apps.leafspy import is_leafspy, logged_capacity_ah, read_leafspy
from streamer.sources.files.can_logs.frames import Frame, binary_frames, text_parser
from streamer.sources.files.tables.trip_file import read_table
from streamer.sources.files.text_file import read_lines
from streamer.sources.files.trip_settings import TripOptions
from streamer.vehicles.profile import Profile

log = logging.getLogger(__name__)

# Every format shows itself within this many lines.
SNIFFED_LINES = 30


@dataclass(frozen=True, slots=True)
class Recording:
    """Readings with `time_s` counted from the first, and what the file's format tells of the battery."""

    readings: Generator[Reading, None, None]
    origin: Literal["leafspy"] | None = None
    capacity_ah: float | None = None
    """As the car reports it. It serves only to choose among the packs of a make."""


class _Lines:
    """A file's lines, and a count of those that its reader could not use."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._rest = path, read_lines(path, encoding)
        self.head = list(islice(self._rest, SNIFFED_LINES))
        self._number = self._skipped = self._first_skipped = 0

    def __iter__(self) -> Iterator[str]:
        for line in chain(self.head, self._rest):
            self._number += 1
            yield line

    def skip(self) -> None:
        self._skipped += 1
        self._first_skipped = self._first_skipped or self._number

    def closed_after(self, readings: Generator[Reading, None, None]) -> Generator[Reading, None, None]:
        with closing(self._rest):
            try:
                yield from readings
            finally:
                if self._skipped:
                    log.warning(
                        "%s: skipped %d unreadable lines, first line %d.",
                        self._path,
                        self._skipped,
                        self._first_skipped,
                    )


def open_recording(path: Path, options: TripOptions, profile: Profile) -> Recording:
    """`profile` is needed only for a CAN log."""
    if (frames := binary_frames(path)) is not None:
        return Recording(_decoded(path, frames, options, profile))
    lines = _Lines(path, options.encoding)
    if parser := text_parser(lines.head):
        return Recording(lines.closed_after(_decoded(path, parser(iter(lines), lines.skip), options, profile)))
    if header := next(filter(is_leafspy, lines.head), None):
        readings = read_leafspy(path, header, iter(lines), options)
        return Recording(lines.closed_after(readings), "leafspy", logged_capacity_ah(header, lines.head))
    if any(map(is_car_scanner, lines.head)):
        readings = read_car_scanner(path, iter(lines), options, lines.skip)
    else:
        readings = read_table(path, iter(lines), options)
    return Recording(lines.closed_after(readings))


def _decoded(
    path: Path, frames: Iterator[Frame], options: TripOptions, profile: Profile
) -> Generator[Reading, None, None]:
    from streamer.sources.files.can_logs.can_log import read_can_log  # The CAN libraries are slow to load.

    return read_can_log(path, frames, options, profile)
