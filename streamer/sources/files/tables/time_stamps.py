"""Time stamps of every kind, as whole microseconds, so that all kinds give exactly the same intervals."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import chain, islice, pairwise

from streamer.sources.files.tables.number_cells import number_reader, parse_number
from streamer.sources.files.tables.text_table import CellError
from streamer.sources.files.tables.units import DAY, SECOND, TIME_UNITS, Unit

US_PER_S = 1_000_000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
# 1990 to 2100. No trip lasts twenty years, so a number in this range is a date.
UNIX_RANGE_S = (631_152_000, 4_102_444_800)
# The same years as spreadsheets count them, in days from 30 December 1899.
SERIAL_RANGE_DAYS = (32_874, 73_051)
SERIAL_EPOCH_DAYS = 25_569
# A step below this is 13 minutes as days, but faster than battery loggers (100 Hz) as seconds.
MAX_SERIAL_STEP = 0.009
# Loggers write at least once a minute, so steadily larger steps may well be milliseconds.
MAX_UNITLESS_STEP = 65
# Further steps to see before that is concluded: one or two long ones are only a pause.
STEPS_CHECKED = 3
# Keeps a stamp within what a float holds to the microsecond.
MAX_STAMP_S = 9e9

DATE_ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
CLOCK = r"(?P<h>\d{1,4}):(?P<m>\d\d?)(?::(?P<s>\d\d?)(?:[.,:](?P<f>\d{1,9}))?)?\s*(?P<half>[ap]\.?m\.?)?"
TIME_OF_DAY = re.compile(CLOCK, re.IGNORECASE)
MINUTES_SECONDS = re.compile(r"(\d{1,4}):(\d\d)[.,](\d{1,9})")
DATE_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d\d?|[a-z]{3,9})[-/., ]{1,2}(?P<c>\d{1,4})"
    rf"(?:[t_, ]+{CLOCK}\s*(?:z|utc|gmt)?\s*(?P<offset>[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Clock:
    """Reads one column's stamps: microseconds (Unix time if `dated`), or None for an unreadable cell."""

    read: Callable[[str], int | None]
    dated: bool


def number_clock(first: str, later: Iterable[str], unit: Unit | None, decimal_mark: str | None) -> Clock | None:
    """A clock for counted time, if `first` is a number. `later` is read only where the unit is in doubt."""
    value, suffix = parse_number(first, decimal_mark, may_group=decimal_mark is not None)
    if math.isnan(value) or (suffix and suffix.strip().lower() not in TIME_UNITS):
        return None
    unit = unit or TIME_UNITS.get(suffix.strip().lower()) or _infer_unit(value, later, decimal_mark)
    if unit is SECOND and UNIX_RANGE_S[0] * 1e3 <= value <= UNIX_RANGE_S[1] * 1e3:
        unit = TIME_UNITS["ms"]
    read_s = number_reader(unit, TIME_UNITS, decimal_mark, large=True)

    def read(cell: str) -> int | None:
        seconds = read_s(cell)
        return round(seconds * US_PER_S) if -MAX_STAMP_S < seconds < MAX_STAMP_S else None

    def read_serial(cell: str) -> int | None:
        # Spreadsheets keep milliseconds; the digits beyond are rounding noise.
        seconds = read_s(cell) - SERIAL_EPOCH_DAYS * 86_400
        return round(seconds * 1000) * 1000 if 0 < seconds < MAX_STAMP_S else None

    if unit is DAY and SERIAL_RANGE_DAYS[0] <= value <= SERIAL_RANGE_DAYS[1]:
        return Clock(read_serial, dated=True)
    return Clock(read, dated=UNIX_RANGE_S[0] <= read_s(first) <= UNIX_RANGE_S[1])


def _infer_unit(value: float, later: Iterable[str], mark: str | None) -> Unit:
    for symbol in ("ms", "us", "ns"):
        if UNIX_RANGE_S[0] <= TIME_UNITS[symbol].to_base(value) <= UNIX_RANGE_S[1]:
            return TIME_UNITS[symbol]
    if UNIX_RANGE_S[0] <= value <= UNIX_RANGE_S[1]:
        return SECOND
    stamps = chain([value], (parse_number(cell, mark, may_group=mark is not None)[0] for cell in later))
    steps = (after - before for before, after in pairwise(stamps) if after > before)
    step = next(steps, None)
    if step is None:
        return SECOND
    if SERIAL_RANGE_DAYS[0] <= value <= SERIAL_RANGE_DAYS[1] and step < MAX_SERIAL_STEP:
        return DAY
    if step > MAX_UNITLESS_STEP and all(step > MAX_UNITLESS_STEP for step in islice(steps, STEPS_CHECKED)):
        raise CellError(
            f"the time has no unit and rises by {step:g} a row, which may be seconds or milliseconds. "
            "Say which with --column 'time_s=HEADER [s]' or 'time_s=HEADER [ms]'."
        )
    return SECOND


def time_of_day_clock(first: str) -> Clock | None:
    """A clock for h:mm:ss, or the mm:ss.f that spreadsheets show. Both may run past the top of their dial."""
    if (match := TIME_OF_DAY.fullmatch(first.strip())) and not match["s"] and not match["half"]:
        raise CellError(f"'{first.strip()}' may be hours and minutes, or minutes and seconds. Save times as h:mm:ss.")
    if not match and not MINUTES_SECONDS.fullmatch(first.strip()):
        return None
    dial_us = (86_400 if match else 3_600) * US_PER_S
    previous_us = 0

    def read(cell: str) -> int | None:
        nonlocal previous_us
        if match and (parts := TIME_OF_DAY.fullmatch(cell.strip())):
            hour, minute, second, fraction_us = _clock_fields(parts)
            stamp_us = ((hour * 60 + minute) * 60 + second) * US_PER_S + fraction_us
        elif not match and (parts := MINUTES_SECONDS.fullmatch(cell.strip())):
            stamp_us = (int(parts[1]) * 60 + int(parts[2])) * US_PER_S + _fraction_us(parts[3])
        else:
            return None
        turns = max(0, round((previous_us - stamp_us) / dial_us))
        previous_us = stamp_us + turns * dial_us
        return previous_us

    return Clock(read, dated=False)


def date_clock(first: str, date_order: str | None, zone: tzinfo) -> Clock | None:
    """A clock for dates with times. Those without an offset of their own are in `zone`."""
    match = DATE_TIME.fullmatch(first.strip())
    order = _date_order(match, date_order) if match else "ymd"
    if _parse_date(first.strip(), order) is None:
        return None
    previous_us = -math.inf

    def read(cell: str) -> int | None:
        nonlocal previous_us
        moment = _parse_date(cell.strip(), order)
        if moment is None:
            return None
        local = moment if moment.tzinfo else moment.replace(tzinfo=zone)
        stamp_us = (local - EPOCH) // MICROSECOND
        if stamp_us < previous_us:
            # When summer time ends an hour comes twice; take the pass nearer to the row above.
            again_us = (local.replace(fold=1) - EPOCH) // MICROSECOND
            if abs(again_us - previous_us) < previous_us - stamp_us:
                stamp_us = again_us
        previous_us = stamp_us
        return stamp_us

    return Clock(read, dated=True)


def _date_order(match: re.Match[str], chosen: str | None) -> str:
    a, b = match["a"], match["b"]
    if a.isalpha():
        return "mdy"
    if len(a) == 4:
        return "ymd"
    if chosen:
        return chosen
    if b.isalpha() or match["mark"] == ".":
        return "dmy"
    if len(match["c"]) == 4 or match["mark"] == "/":
        if int(a) > 12:
            return "dmy"
        if int(b) > 12:
            return "mdy"
    raise CellError(
        f"the date in '{match[0]}' can be read in more than one order. "
        "Say which with --date-order dmy (day first), mdy (month first) or ymd."
    )


def _parse_date(text: str, order: str) -> datetime | None:

    try:
        return datetime.fromisoformat(text)
    except ValueError:
        match = DATE_TIME.fullmatch(text)
    if not match:
        return None
    fields = dict(zip(order, (match["a"], match["b"], match["c"]), strict=True))
    try:
        month = MONTHS.index(fields["m"][:3].lower()) + 1 if fields["m"].isalpha() else int(fields["m"])
        year = int(fields["y"]) + (2000 if len(fields["y"]) <= 2 else 0)
        moment = datetime(year, month, int(fields["d"]), *(_clock_fields(match) if match["h"] else (0, 0, 0, 0)))
        offset = match["offset"] or ("Z" if text.lower().endswith(("z", "utc", "gmt")) else "")
        return datetime.fromisoformat(moment.isoformat() + offset) if offset else moment
    except ValueError:
        return None


def _clock_fields(match: re.Match[str]) -> tuple[int, int, int, int]:
    hour = int(match["h"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    return hour, int(match["m"]), int(match["s"] or 0), _fraction_us(match["f"] or "")


def _fraction_us(digits: str) -> int:
    return int(digits[:6].ljust(6, "0"))
