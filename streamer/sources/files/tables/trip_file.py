"""Trip files as people save them, streamed as readings. docs/trip-files.md lists what is understood."""

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from streamer.estimation.types import new_sample
from streamer.records.reading import Reading, new_reading
from streamer.sources.files.tables.header import read_header
from streamer.sources.files.tables.rows import Row, TripRows
from streamer.sources.files.tables.signals import are_scattered, joined, reports_in
from streamer.sources.files.tables.skipped import Skipped
from streamer.sources.files.tables.text_table import number_rows
from streamer.sources.files.tables.time_stamps import US_PER_S
from streamer.sources.files.tables.timeline import in_time_order
from streamer.sources.files.text_file import read_lines
from streamer.sources.files.trip_settings import TripOptions

__all__ = ["TripOptions", "read_trip"]

DEFAULT_OPTIONS = TripOptions()


def read_trip(path: Path, options: TripOptions = DEFAULT_OPTIONS) -> Generator[Reading, None, None]:
    """Yield a trip's readings, with `time_s` counted from the first. Skipped rows are reported when reading ends."""
    with closing(read_lines(path, options.encoding)) as lines:
        yield from read_table(path, lines, options)


def read_table(
    path: Path, lines: Iterator[str], options: TripOptions, *, app: bool = False
) -> Generator[Reading, None, None]:
    """The same, from the lines of a file that is already open. An `app` writes each value as it arrives."""
    header, below = read_header(path, number_rows(lines), options.columns, app=app)
    skipped = Skipped(path)
    table = TripRows(path, header, options, skipped.add)
    rows, scattered = (table.read(below), True) if app else are_scattered(table.read(below))
    if scattered:
        readings = joined(reports_in(rows), lambda: table.dated, skipped.add)
    else:
        readings = _readings(in_time_order(path, rows, skipped.add), table)
    yield from skipped.reported_after(readings, header.columns, table.soc)


def _readings(rows: Iterator[Row], table: TripRows) -> Iterator[Reading]:
    start_us = None
    for _, stamp_us, voltage_v, current_a, battery_c, ambient_c, soc_pct in rows:
        if start_us is None:
            start_us = stamp_us
        sample = new_sample((stamp_us - start_us) / US_PER_S, voltage_v, current_a, battery_c, ambient_c)
        yield new_reading(sample, soc_pct, stamp_us / US_PER_S if table.dated else None)
