"""LeafSpy's logs: a table like any other, once its columns, sign and scales are named."""

import logging
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from streamer.records.reading import Reading
from streamer.sources.files.tables.columns import header_key
from streamer.sources.files.tables.text_table import split_cells, split_header
from streamer.sources.files.tables.trip_file import read_table
from streamer.sources.files.trip_settings import TripOptions

log = logging.getLogger(__name__)

COLUMNS = {
    "voltage_v": "Pack Volts [V]",
    "current_a": "Pack Amps [A]",
    "battery_temp_c": "Pack T1 C [C]",
    "ambient_temp_c": "Ambient [C]",
    "soc_pct": "SOC [ppm]",
}
# The ambient is in the phone's unit, unnamed. It is the one that brings it this much nearer to the pack's temperature.
CLEARLY_NEARER_C = 10.0
# The column AHr counts in ten-thousandths.
AHR_PER_AH = 10_000


def is_leafspy(line: str) -> bool:
    return "gids" in line.lower() and all(word in header_key(line) for word in ("packvolts", "packamps"))


def logged_capacity_ah(header: str, lines: Sequence[str]) -> float | None:
    """The capacity that the car reports, from the first of these lines that has one."""
    delimiter, names = split_header(header)
    keys = [header_key(name) for name in names]
    for line in lines:
        cell = dict(zip(keys, split_cells(line, delimiter), strict=False)).get("ahr", "").strip()
        if cell.isdecimal() and float(cell) >= AHR_PER_AH:
            return float(cell) / AHR_PER_AH
    return None


def read_leafspy(path: Path, header: str, lines: Iterator[str], options: TripOptions) -> Generator[Reading, None, None]:
    """Its current is positive when discharging, and its SOC is 0 when it does not know."""
    present = header_key(header)
    columns = {name: text for name, text in COLUMNS.items() if header_key(text.partition("[")[0]) in present}
    columns["time_s"] = "epoch time" if "epochtime" in present else "Date/Time"
    as_logged = replace(options, columns=columns | dict(options.columns), invert_current=not options.invert_current)
    fahrenheit = False if "ambient_temp_c" in options.columns else None
    for reading in read_table(path, lines, as_logged):
        ambient, pack_c = reading.sample.ambient_temp_c, reading.sample.battery_temp_c
        if fahrenheit is None and ambient is not None and pack_c is not None:
            nearer_c = abs(ambient - pack_c) - abs((ambient - 32) / 1.8 - pack_c)
            fahrenheit = nearer_c > 0 if abs(nearer_c) > CLEARLY_NEARER_C else None
        if ambient is not None:
            ambient = None if fahrenheit is None else (ambient - 32) / 1.8 if fahrenheit else ambient
        sample = replace(reading.sample, ambient_temp_c=ambient)
        yield Reading(sample, reading.reference_soc_pct or None, reading.unix_time_s)
    if fahrenheit is None and "ambient_temp_c" in columns:
        log.warning("%s: left out Ambient, whose unit is unclear. Give it: --column 'ambient_temp_c=Ambient [F]'", path)
