"""From the cells of a trip file's rows to numbers in the plain trip's units."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.sources.files.tables.columns import DATE_HEADERS, QUANTITIES, header_key, unit_of
from streamer.sources.files.tables.header import Header, Rows, is_another_header
from streamer.sources.files.tables.number_cells import find_decimal_mark, looks_whole, number_reader
from streamer.sources.files.tables.reference_soc import ReferenceSoc
from streamer.sources.files.tables.text_table import CellError, is_blank, split_cells
from streamer.sources.files.tables.time_stamps import Clock, date_clock, number_clock, time_of_day_clock
from streamer.sources.files.tables.units import TIME_UNITS, unit_key
from streamer.sources.files.trip_settings import DECIMAL_MARKS, TripOptions

log = logging.getLogger(__name__)

# How far to look for further time stamps, when only their step tells the unit.
MAX_ROWS_AHEAD = 100

# Line number, stamp in microseconds, voltage, current, battery and ambient temperature, reference SOC.
Row = tuple[int, int, float, float, float | None, float | None, float | None]
Cells = Iterator[tuple[int, list[str]]]


class TripRows:
    """The usable rows below a header. The others are counted in `skipped`, by cause."""

    def __init__(self, path: Path, header: Header, options: TripOptions) -> None:
        self._path, self._header, self._options = path, header, options
        soc_column = header.columns.get("soc_pct")
        self._soc = ReferenceSoc(path, soc_column) if soc_column else None
        self.dated = False
        self.skipped: Counter[str] = Counter()
        self._first_skipped: dict[str, int] = {}

    def skip(self, cause: str, line: int) -> None:
        self.skipped[cause] += 1
        self._first_skipped.setdefault(cause, line)

    def describe_skipped(self) -> str:
        return "; ".join(
            f"{count} {cause} ({'first at ' if count > 1 else ''}line {self._first_skipped[cause]})"
            for cause, count in self.skipped.items()
        )

    def report(self) -> None:
        if total := self.skipped.total():
            log.warning("%s: skipped %d row%s: %s.", self._path, total, "s" * (total > 1), self.describe_skipped())
        if self._soc:
            self._soc.report()

    def read(self, rows: Rows) -> Iterator[Row]:
        columns, soc, line = self._header.columns, self._soc, 0
        table = self._split(rows)
        try:
            for line, cells in table:
                ahead: list[tuple[int, list[str]]] = []
                mark = self._decimal_mark(cells)
                if found := self._find_clock(cells, _remembered(table, ahead), mark):
                    break
                self._skip_untimed(line, cells)
            else:
                return
            clock, date_at = found
            self.dated, read_stamp = clock.dated, clock.read
            time_at = columns["time_s"].index
            (volts_at, volts), (amps_at, amps), (battery_at, battery), (ambient_at, ambient) = (
                self._number_column(name, mark)
                for name in ("voltage_v", "current_a", "battery_temp_c", "ambient_temp_c")
            )
            soc_at = columns["soc_pct"].index if soc else 0
            sign = -1.0 if self._options.invert_current else 1.0
            for line, cells in chain([(line, cells)], ahead, table):  # noqa: B020
                stamp_us = read_stamp(cells[time_at] if date_at is None else _dated(cells, date_at, time_at))
                if stamp_us is None:
                    self._skip_untimed(line, cells)
                    continue
                voltage_v, current_a = volts(cells[volts_at]), amps(cells[amps_at])
                if math.isnan(voltage_v + current_a):
                    self.skip(f"without a readable {'voltage' if math.isnan(voltage_v) else 'current'}", line)
                    continue
                battery_c, ambient_c = battery(cells[battery_at]), ambient(cells[ambient_at])
                yield (
                    line,
                    stamp_us,
                    voltage_v,
                    sign * current_a + 0.0,  # Adding zero turns -0.0 into 0.0.
                    None if math.isnan(battery_c) else battery_c,
                    None if math.isnan(ambient_c) else ambient_c,
                    soc.read(cells[soc_at]) if soc else None,
                )
        except CellError as error:
            raise InputError(f"{self._path}, line {line}: {error}") from None

    def _split(self, rows: Rows) -> Cells:
        """Yield rows that have a cell under every header."""
        delimiter, width = self._header.delimiter, len(self._header.cells)
        above: list[str] = []
        for line, row in rows:
            cells = split_cells(row, delimiter)
            if row[-1] != "\n" and not is_blank(cells) and not self._mend_last_row(row, cells, above):
                self.skip("that may be cut short, as the file ends within it", line)
                continue
            if len(cells) > 1:
                above = cells
            if len(cells) != width:
                if not is_blank(cells[width:]):
                    self.skip("with more cells than the header", line)
                    continue
                cells = cells + [""] * (width - len(cells))
            yield line, cells

    def _mend_last_row(self, row: str, cells: list[str], above: list[str]) -> bool:
        """Whether a row without a line end holds its whole sample. A doubtful SOC is blanked."""
        columns, last = self._header.columns, len(cells) - 1
        if last < len(above or self._header.cells) - 1 or row.count('"') % 2:
            whole = False
        elif row.endswith('"') or last >= len(above):
            whole = row.endswith('"')
        else:
            whole = looks_whole(cells[last], above[last], steady=last != columns["current_a"].index)
        if not whole:
            cells[last] = ""
        return whole or all(column.index < last for name, column in columns.items() if name != "soc_pct")

    def _skip_untimed(self, line: int, cells: list[str]) -> None:
        if is_blank(cells):
            return
        has_number = any(cell.strip().lstrip("-")[:1].isdigit() for cell in cells)
        if not has_number and is_another_header(cells, self._header, self._options.columns):
            raise CellError("another table starts here, with other columns. Save each table in its own file.")
        self.skip("without a readable time", line)

    def _decimal_mark(self, cells: list[str]) -> str | None:
        if self._options.decimal:
            return DECIMAL_MARKS[self._options.decimal]
        shown_mark = find_decimal_mark(cells[c.index] for name, c in self._header.columns.items() if name != "soc_pct")
        return shown_mark or ("." if self._header.delimiter == "," else None)

    def _find_clock(self, cells: list[str], later: Cells, mark: str | None) -> tuple[Clock, int | None] | None:
        """The clock that reads this row's stamp, and the index of the date where that has its own column."""
        column, options = self._header.columns["time_s"], self._options
        stamp = cells[column.index]
        for date_at, header in enumerate(self._header.cells):
            if date_at != column.index and header_key(header.split("(")[0].split("[")[0]) in DATE_HEADERS:
                both = _dated(cells, date_at, column.index)
                if ":" in stamp and (clock := date_clock(both, options.date_order, options.zone())):
                    return clock, date_at
        later_stamps = (row[column.index] for _, row in later)
        # Beside a date, brackets hold a format or a zone rather than a unit; only a number needs a known one.
        if clock := number_clock(stamp, later_stamps, TIME_UNITS.get(unit_key(column.unit_text)), mark):
            if not clock.dated:
                unit_of("time_s", column)
            return clock, None
        clock = time_of_day_clock(stamp) or date_clock(stamp, options.date_order, options.zone())
        return (clock, None) if clock else None

    def _number_column(self, name: str, mark: str | None) -> tuple[int, Callable[[str], float]]:
        if (column := self._header.columns.get(name)) is None:
            return 0, lambda _: math.nan
        return column.index, number_reader(unit_of(name, column), QUANTITIES[name].units, mark)


def _dated(cells: list[str], date_at: int, time_at: int) -> str:
    return f"{cells[date_at].strip()} {cells[time_at].strip()}" if cells[time_at].strip() else ""


def _remembered(table: Cells, seen: list[tuple[int, list[str]]]) -> Cells:
    for row in islice(table, MAX_ROWS_AHEAD):
        seen.append(row)
        yield row
