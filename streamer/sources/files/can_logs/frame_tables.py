"""CAN logs that are tables: their cells are found by their headers or, where there are none, by their shape."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise, repeat
from math import ceil, isnan
from pathlib import Path

from streamer.sources.files.tables.columns import candidates, header_key
from streamer.sources.files.tables.number_cells import parse_number
from streamer.sources.files.tables.text_table import DELIMITERS, is_blank, number_rows, split_cells, split_header
from streamer.sources.files.tables.time_stamps import UNIX_RANGE_S, US_PER_S, date_clock, time_of_day_clock
from streamer.sources.files.tables.units import TIME_UNITS
from streamer.sources.files.trip_settings import TripOptions

log = logging.getLogger(__name__)

Frame = tuple[float, str, int, bool, bytes]
"""Time in seconds, bus, id, whether that has 29 bits, and data. Error and remote frames are left out."""
Skip = Callable[[], None]
Peek = Callable[[], list[str]]
"""Gives more of the first lines, and leaves them to be read."""
Parser = Callable[[Iterator[str], Skip], Iterator[Frame]]
Written = tuple[str, str, int, bool, bytes]
"""A frame whose time is still as it was written."""

MAX_STANDARD_ID = 0x7FF
# Room for the 64 bytes of CAN FD, each in its column.
MAX_HEADERS = 100
# Enough to have met a letter, if numbers are hexadecimal.
BASE_ROWS = 200
# The busiest id of a bus comes every 2 ms to 1 s, which leaves one unit for a whole number. Seconds are far the
# commonest unit of a stamp with decimals, and microseconds of SavvyCAN's, so those need stronger evidence.
MIN_STEP_US, MIN_DECIMAL_STEP_MS, MIN_SAVVYCAN_STEP_US = 1_500, 5, 100
HEADERS = {
    "time": r"(?:abs|absolute|system)?(?:time|timestamps?|timescale|timeoffset|ts)(?:epoch)?(?P<unit>[mun]?s|sec)?",
    "id": r"(?:can|frame|message|msg|arbitration|arb)?(?:id|identifier)(?:hex|dec)?|addr|address",
    "data": r"(?:can|frame)?(?:data|payload)(?:bytes)?(?:hex)?|bytes|(?P<first>(?:d|b|byte|data|db)[01])",
    "length": r"len|length|datalength|datalen|dlc",
    "bus": r"bus|ch|chn|channel|buschannel",
    "extended": r"extended|ext|ide|isextended|frameformat",
}
EXTENDED = ("true", "True", "TRUE", "1", "ext", "Ext", "EXT")
HEX = "[0-9A-Fa-f]"
_STAMP, _ID, _GAP = r"(?P<time>\d[\d.,:]{0,20})", rf"(?:0x)?(?P<id>{HEX}{{1,8}})", r"[ \t,;]+"
_DATA = rf"\[?(?P<length>\d\d?)\]?(?P<data>(?:[ \t,;]{{1,4}}{HEX}{{2}}\b){{0,64}})(?:[\s,;].*)?"
# Each with the seconds after which its clock starts again.
SHAPES = tuple(
    (re.compile(pattern, re.DOTALL), dial_s)
    for pattern, dial_s in (
        (rf"(?P<time>\d\d?[.,]\d+)\t(?P<bus>\d+)\t{HEX}+\t{_ID}\t{_DATA}", 60),  # CANHacker and CARBUS
        (rf"(?P<time>\d\d[.,]\d{{3}}) +{_ID} +{_DATA}", 60),  # The first CANHacker
        (rf"{_STAMP} [RT]x (?P<bus>\d+) {_ID} [sx] {_DATA}", 0),  # BUSMASTER
        (rf"(?P<time>\d[\d.:]{{0,20}}){_GAP}{_ID}{_GAP}{_DATA}", 0),  # Time, id, length and data
        (rf"\((?P<time>[-\d]{{10}} [\d:.]{{8,18}})\) +(?P<bus>\S+) +{_ID} +{_DATA}", 0),  # candump -tA
        (rf">?(?P<id>{HEX}{{3}}|{HEX}{{8}})(?: \d(?= ))?(?P<data>(?: ?{HEX}{{2}}){{1,8}})(?: *<.*)?", 0),  # ELM327
    )
)


def table_parser(path: Path, head: list[str], peek: Peek, options: TripOptions) -> Parser | None:
    """The parser for a table of frames that starts with these lines; None for any other file."""
    for number, row in number_rows(iter(head)):
        names = _splitter(row)(row)[:MAX_HEADERS] if re.search("id|addr", row.lower()) else []
        if _places(names) and not (candidates("current_a", names, {}) or "current_a" in options.columns):
            savvycan = header_key(row).startswith("timestampidextended") and "len" in map(header_key, names)
            unit = next((found["unit"] for name in names if (found := _fits("time", name))), None)
            return _timed(path, partial(_by_headers, number, peek()), peek, options, unit, savvycan=savvycan)
    lines = [line.strip() for line in head if line.strip()[:1].isalnum() or line.startswith("(")]
    for shape, dial_s in SHAPES:
        frames = list(_by_shape(shape, iter(lines), lambda: None))
        # Rows of a trip may have the same shape, but have no letters among their digits.
        if len(frames) >= len(lines) / 2 and any(
            re.search("[a-df]", f"{frame[2]:x}{frame[4].hex()}") for frame in frames
        ):
            return _timed(path, partial(_by_shape, shape), peek, options, "s" if dial_s else None, dial_s=dial_s)
    return None


def _by_shape(shape: re.Pattern[str], lines: Iterator[str], skip: Skip) -> Iterator[Written]:
    for line in lines:
        if found := shape.fullmatch(line.strip()):
            parts, can_id = found.groupdict(), int(found["id"], 16)
            data = bytes.fromhex(re.sub(r"\W", "", found["data"]))
            if len(data) >= (length := int(parts.get("length", len(data)))):
                yield parts.get("time", "0"), parts.get("bus", "0"), can_id, can_id > MAX_STANDARD_ID, data[:length]
                continue
        if line.strip()[:1].isdigit():
            skip()


def _splitter(header: str) -> Callable[[str], list[str]]:
    if any(delimiter in header for delimiter in DELIMITERS):
        return partial(split_cells, delimiter=split_header(header)[0])
    return lambda row: re.split(r"[\s\0]{2,}|\0", row.strip(" \n\0"))


def _fits(role: str, name: str) -> re.Match[str] | None:
    return re.fullmatch(HEADERS[role], header_key(name.replace("\N{MICRO SIGN}", "u")))


def _places(names: list[str]) -> dict[str, int]:
    """Where each part of a frame is; nothing, unless there is an id and data. Of DLC and a length, the last counts."""
    found = {role: [at for at, name in enumerate(names) if _fits(role, name)] for role in HEADERS}
    places = {role: ats[-1 if role == "length" else 0] for role, ats in found.items() if ats}
    return places if "id" in places and "data" in places else {}


def _by_headers(header_line: int, head: list[str], lines: Iterator[str], skip: Skip) -> Iterator[Written]:
    rows = (row for _, row in number_rows(islice(lines, header_line - 1, None)))
    split = _splitter(header := next(rows))
    names = split(header)
    time_at, id_at, data_at, length_at, bus_at, extended_at = map(_places(names).get, HEADERS)
    if id_at is None or data_at is None:
        return
    spread = bool((found := _fits("data", names[data_at])) and found["first"])
    whole = [cells for row in head[header_line:][:BASE_ROWS] if len(cells := split(row)) > max(id_at, data_at)]
    id_base = _base([cells[id_at] for cells in whole], 4, MAX_STANDARD_ID)
    base = _base([cell for cells in whole for cell in cells[data_at : data_at + 8]], 3, 0xFF) if spread else 16
    bases = repeat(base)
    for row in rows:
        cells = split(row)
        try:
            length = None if length_at is None else int(cells[length_at])
            if spread:
                parts = cells[data_at : data_at + (8 if length is None else length)]
                data = bytes(map(int, parts if length else filter(str.strip, parts), bases))
            else:
                parts = cells[data_at].lower().replace("0x", "").replace("x|", "").split()
                data = bytes.fromhex("".join(part.zfill(2) for part in parts))[:length]
            can_id = int(cells[id_at], id_base)
            extended = can_id > MAX_STANDARD_ID or (
                extended_at is not None and cells[extended_at].lstrip().startswith(EXTENDED)
            )
            stamp, bus = "0" if time_at is None else cells[time_at], "0" if bus_at is None else cells[bus_at].strip()
            if length in (None, len(data)):
                yield stamp, bus, can_id, extended, data
                continue
        except (ValueError, IndexError):
            pass
        if not is_blank(cells):
            skip()


def _base(cells: list[str], digits: int, highest: int) -> int:
    """Hexadecimal, unless there are no letters and some number with this many digits fits only as a decimal."""
    cells = [cell for cell in map(str.strip, cells) if re.fullmatch(rf"(?:0x)?{HEX}+", cell)]
    decimal = all(map(str.isdecimal, cells)) and any(
        len(c) == digits and c[0] != "0" and int(c) <= highest for c in cells
    )
    return 10 if decimal else 16


def _timed(
    path: Path,
    written: Callable[[Iterator[str], Skip], Iterator[Written]],
    peek: Peek,
    options: TripOptions,
    unit: str | None,
    *,
    savvycan: bool = False,
    dial_s: int = 0,
) -> Parser:
    def parse(lines: Iterator[str], skip: Skip) -> Iterator[Frame]:
        head = list(written(iter(peek()), lambda: None))
        first, clock, time_s = head[0][0] if head else "", None, 0.0
        if ":" in first:
            clock = time_of_day_clock(first) or date_clock(first, options.date_order, options.zone())
        per_s = US_PER_S if clock else TIME_UNITS[unit].per_base if unit else _ticks_per_s(path, head, savvycan)
        read = clock.read if clock else _number
        for stamp, bus, can_id, extended, data in written(lines, skip):
            if (ticks := read(stamp)) is None:
                skip()
                continue
            # A step back of over a second is a turn of the dial, however long the bus was silent.
            time_s = ticks / per_s + (dial_s and dial_s * max(0, ceil((time_s - 1 - ticks / per_s) / dial_s)))
            yield time_s, bus, can_id, extended, data

    return parse


def _number(stamp: str) -> float | None:
    try:
        return float(stamp.replace(",", "."))
    except ValueError:
        value, suffix = parse_number(stamp, None, may_group=False)
        return None if suffix or isnan(value) else value


def _ticks_per_s(path: Path, head: list[Written], savvycan: bool) -> float:
    """The unit of stamps that name none: by their size if they are dates, or else by the pace of the busiest id."""
    stamps = [(frame[1:3], stamp) for frame in head if (stamp := _number(frame[0])) is not None]
    if not stamps:
        return 1.0
    for per_s in (1.0, 1e3, 1e6, 1e9):
        if not savvycan and per_s > 1 and UNIX_RANGE_S[0] < stamps[0][1] / per_s < UNIX_RANGE_S[1]:
            return per_s
    busiest = Counter(key for key, _ in stamps).most_common(1)[0][0]
    steps = sorted(abs(b - a) for a, b in pairwise(stamp for key, stamp in stamps if key == busiest))
    steps = steps[: len(steps) - len(steps) // 20]  # Less the silences.
    step, distinct = sum(steps) / max(len(steps), 1), len({stamp for _, stamp in stamps})
    if any(re.fullmatch(r"[^.,]*[.,][^.,]*", frame[0]) for frame in head):
        per_s = 1e3 if step >= MIN_DECIMAL_STEP_MS and not savvycan else 1.0
    elif savvycan:  # Its stamps may only count rows, and then they never repeat.
        per_s = 1e3 if 2 < step < MIN_SAVVYCAN_STEP_US and distinct < 0.9 * len(stamps) else 1e6
    else:
        counts_rows = all(b[1] - a[1] == 1 for a, b in pairwise(stamps))
        per_s = 1e6 if step >= MIN_STEP_US or counts_rows else 1e3 if step >= MIN_STEP_US / 1e3 else 1.0
    if per_s == 1e3:
        log.info("%s: the time has no unit, and is read as milliseconds. A header such as 'Time (us)' sets it.", path)
    return per_s
