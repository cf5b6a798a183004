"""Car Scanner's exports, which have one value a row: SECONDS, PID, VALUE, UNITS."""

import logging
import math
import re
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.records.reading import Reading
from streamer.sources.files.tables.columns import QUANTITIES, header_key
from streamer.sources.files.tables.text_table import DELIMITERS, is_blank, shown, split_cells
from streamer.sources.files.tables.units import Unit, unit_key
from streamer.sources.files.trip_settings import TripOptions
from streamer.sources.sampler import Sampler

log = logging.getLogger(__name__)

Row = tuple[float, str, float, str]

# Each car's profile in the app has its own names. The first pattern that any PID fits wins.
PATTERNS = {
    "current_a": (r"\b(hv|traction|pack)\b.*current", r"battery.*current"),
    "voltage_v": (r"\b(hv|traction)\b.*voltage", r"pack.*voltage", r"battery.*voltage"),
    "battery_temp_c": (r"(battery|pack).*(average|avg|mean).*temp", r"(battery|pack).*temp"),
    "ambient_temp_c": (r"(ambient|outdoor|outside).*temp",),
    "soc_pct": (r"(state of charge|\bsoc\b).*bms", r"state of charge|\bsoc\b"),
}
OTHER_THINGS = re.compile(r"12 ?v|aux|cell|module|limit|cumulative|display|inlet|coolant|heater|available")
# Enough for every PID to have come round.
SURVEYED_ROWS = 2000
DAY_S = 86400.0


def is_car_scanner(line: str) -> bool:
    return header_key(line).startswith("secondspidvalueunits")


def read_car_scanner(
    path: Path, lines: Iterator[str], options: TripOptions, skip: Callable[[], None]
) -> Generator[Reading, None, None]:
    """Its current is positive when discharging, and its time counts from midnight."""
    rows = _rows(lines, skip)
    start = list(islice(rows, SURVEYED_ROWS))
    if not start:
        raise InputError(f"{path}: no row has a plain number under SECONDS and VALUE. Export it again from the app.")
    chosen = _choose(path, {pid: unit for _, pid, _, unit in start}, options)
    sampler, sign = Sampler(), 1.0 if options.invert_current else -1.0
    first_s, last_s, days_s = None, -math.inf, 0.0
    for stamp_s, pid, value, _ in chain(start, rows):
        if pid not in chosen:
            continue
        if stamp_s + days_s < last_s - DAY_S / 2:
            days_s += DAY_S
        if stamp_s + days_s < last_s:
            skip()
            continue
        (quantity, unit), last_s = chosen[pid], stamp_s + days_s
        value = unit.to_base(value) if unit else value
        sampler.put(last_s, quantity, sign * value + 0.0 if quantity == "current_a" else value)
        if reading := sampler.take(last_s):
            first_s = last_s if first_s is None else first_s
            yield replace(reading, sample=replace(reading.sample, time_s=round(last_s - first_s, 6)))
    if first_s is None:
        raise InputError(f"{path}: voltage and current never come within 2 s of each other. Log fewer PIDs.")


def _rows(lines: Iterator[str], skip: Callable[[], None]) -> Iterator[Row]:
    delimiter = max(DELIMITERS, key=next(filter(is_car_scanner, lines)).count)
    for line in lines:
        cells = split_cells(line, delimiter)
        try:
            stamp_s, value = (float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")) for cell in cells[0:3:2])
            row = stamp_s, " ".join(cells[1].split()), value, cells[3].strip()
        except (ValueError, IndexError):
            row = None
        if row and math.isfinite(stamp_s + value):
            yield row
        elif not is_blank(cells):
            skip()


def _choose(path: Path, units: dict[str, str], options: TripOptions) -> dict[str, tuple[str, Unit | None]]:
    """The quantity and unit of each PID that is used."""
    chosen, listed = {}, ", ".join(shown(pid) for pid in islice(units, 40))
    for quantity, patterns in PATTERNS.items():
        named, label = options.columns.get(quantity), QUANTITIES[quantity].label
        if named is None:
            usable = [pid for pid in units if not OTHER_THINGS.search(pid.lower())]
            found = next(filter(None, ([pid for pid in usable if re.search(p, pid.lower())] for p in patterns)), [])
        else:
            found = [pid for pid in units if named and header_key(pid) == header_key(named)]
        cure = f"Name it with --column '{quantity}=PID'. The PIDs are: {listed}."
        if named or quantity in ("voltage_v", "current_a"):
            if len(found) != 1:
                raise InputError(f"{path}: {'several PIDs' if found else 'no PID'} for the {label}. {cure}")
        elif not found and named is None and quantity == "battery_temp_c":
            log.warning("%s: no PID is clearly the %s. %s", path, label, cure)
        if found:
            chosen[found[0]] = quantity, QUANTITIES[quantity].units.get(unit_key(units[found[0]]))
    return chosen
