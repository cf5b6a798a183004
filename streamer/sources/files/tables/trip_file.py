"""Trip files as people save them, streamed as readings. docs/reference/files.md lists what is understood."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import cast

from streamer.estimation.types import Sample
from streamer.records.reading import ChargerReading, Reading
from streamer.sources.files.tables.header import read_header
from streamer.sources.files.tables.names import WALLBOX
from streamer.sources.files.tables.rows import Row, TripRows
from streamer.sources.files.tables.signals import are_scattered, joined, reports_in
from streamer.sources.files.tables.skipped import Skipped
from streamer.sources.files.tables.text_table import number_rows
from streamer.sources.files.tables.time_stamps import US_PER_S
from streamer.sources.files.tables.timeline import in_time_order
from streamer.sources.files.tables.wallbox import WallboxColumns
from streamer.sources.files.text_file import read_lines
from streamer.sources.files.trip_settings import TripOptions

__all__ = ["TripOptions", "read_trip"]

DEFAULT_OPTIONS = TripOptions()


def read_trip(path: Path, options: TripOptions = DEFAULT_OPTIONS) -> Generator[Reading, None, None]:
    """Yield a trip's readings, with `time_s` counted from the first. Skipped rows are reported when reading ends."""
    with closing(read_lines(path, options.encoding)) as lines:
        yield from read_table(path, lines, options)


def read_table(
    path: Path, lines: Iterator[str], options: TripOptions, *, app: bool = False, first_line: int = 1
) -> Generator[Reading, None, None]:
    """The same, from the lines of a file that is already open. An `app` writes each value as it arrives."""
    events = read_events(path, lines, options, app=app, charger=False, first_line=first_line)
    return cast("Generator[Reading, None, None]", events)


def read_events(
    path: Path,
    lines: Iterator[str],
    options: TripOptions,
    *,
    app: bool = False,
    charger: bool = True,
    first_line: int = 1,
) -> Generator[Reading | ChargerReading, None, None]:
    """The readings and, with `charger`, what the wallbox says among them. `time_s` is counted from the first of all."""
    header, below = read_header(path, number_rows(lines, first_line), options.columns, app=app)
    skipped = Skipped(path)
    has_wallbox = any(name in header.columns for name in WALLBOX)
    wallbox = WallboxColumns(path, header.columns, skipped.add, charger) if has_wallbox else None
    table = TripRows(path, header, options, skipped, wallbox)
    rows, scattered = (table.read(below), True) if app else are_scattered(table.read(below))
    origin_us: list[int] = []
    if scattered:
        readings = joined(reports_in(rows), lambda: table.dated, skipped.add, began=origin_us.append)
    else:
        if wallbox:
            rows = (row for row in rows if row[0] not in table.wallbox_lines)
        readings = _readings(in_time_order(path, rows, skipped.add), table, origin_us.append)
    events: Iterator[Reading | ChargerReading] = readings
    if wallbox:
        events = wallbox.among(readings, lambda: origin_us[0], lambda: table.dated)
    yield from skipped.reported_after(events, header.columns, table.soc, table.temperature)


def _readings(rows: Iterator[Row], table: TripRows, began: Callable[[int], None]) -> Iterator[Reading]:
    start_us = None
    for _, stamp_us, voltage_v, current_a, battery_c, ambient_c, soc_pct in rows:
        if start_us is None:
            began(start_us := stamp_us)
        sample = Sample((stamp_us - start_us) / US_PER_S, voltage_v, current_a, battery_c, ambient_c)
        yield Reading(sample, soc_pct, stamp_us / US_PER_S if table.dated else None)
