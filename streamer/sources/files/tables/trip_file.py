"""Trip files as people save them, streamed as readings. docs/trip-files.md lists what is understood."""

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.estimation.types import Sample
from streamer.records.reading import Reading
from streamer.sources.files.tables.header import read_header
from streamer.sources.files.tables.rows import TripRows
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


def read_table(path: Path, lines: Iterator[str], options: TripOptions) -> Generator[Reading, None, None]:
    """The same, from the lines of a file that is already open."""
    header, below = read_header(path, number_rows(lines), options.columns)
    rows = TripRows(path, header, options)
    ordered = in_time_order(path, rows.read(below), rows.skip)
    start_us = None
    try:
        for _, stamp_us, voltage_v, current_a, battery_c, ambient_c, soc_pct in ordered:
            if start_us is None:
                start_us = stamp_us
            sample = Sample((stamp_us - start_us) / US_PER_S, voltage_v, current_a, battery_c, ambient_c)
            yield Reading(sample, soc_pct, stamp_us / US_PER_S if rows.dated else None)
    finally:
        if start_us is not None:
            rows.report()
    if start_us is None and rows.skipped:
        raise InputError(
            f"{path}: no usable row: {rows.describe_skipped()}. "
            "Each row needs a time, a voltage and a current; choose other columns with --column NAME=HEADER."
        )
    if start_us is None:
        raise InputError(f"{path}: there are no rows below the header. Export the trip again.")
