"""Numbers as people and spreadsheets write them. An unreadable cell is NaN."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

from streamer.sources.files.tables.text_table import CellError
from streamer.sources.files.tables.units import Unit, unit_key

NUMBER = re.compile(
    r"'?(?P<before>[-+(]?) ?(?P<digits>[.,]?\d(?:[\d.,]|[ '\u2019](?=\d{3}))*)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<after>[-)]?) ?(?P<unit>[^\d]*)"
)
# 1,234 and 1.234 may each be a little over one, or over a thousand.
MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}([.,])\d{3}\s*")
THOUSANDS = {
    ".": re.compile(r"[1-9]\d{0,2}(?:[, '\u2019]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}(?:[. '\u2019]\d{3})+(?:,\d*)?"),
}
DECIMAL = re.compile(r"\s*[-+]?\d*([.,])\d+\s*")
MINUS_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011", "----")


def remembering(read: Callable[[str], float]) -> Callable[[str], float]:
    """For a column whose cells mostly repeat those above them."""
    return lru_cache(64)(read)


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if these cells show exactly one beyond doubt."""
    marks = {match[1] for cell in cells if (match := DECIMAL.fullmatch(cell)) and not MAYBE_THOUSANDS.fullmatch(cell)}
    return marks.pop() if len(marks) == 1 else None


def number_reader(
    unit: Unit | None, units: Mapping[str, Unit], decimal_mark: str | None, *, large: bool = False
) -> Callable[[str], float]:
    """A function from a column's cell to its value in the plain trip's unit.

    Volts, amperes and degrees stay below a thousand, so a lone comma or point in them is a decimal mark. In
    thousandths of them, or in a column of `large` numbers, it may group digits, and `decimal_mark` decides.
    """
    may_group = (unit is not None and unit.per_base > 1) or (large and decimal_mark is not None)

    def read_any(cell: str) -> float:
        value, suffix = parse_number(cell, decimal_mark, may_group=may_group)
        if not suffix.strip("\xb0"):
            return unit.to_base(value) if unit else value
        written = units.get(unit_key(suffix))
        return written.to_base(value) if written else math.nan

    def read_plain(cell: str) -> float:
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return read_any(cell)
        return value + (value - value)  # Turns infinity into NaN.

    def read_converted(cell: str) -> float:
        if unit is None or (may_group and len(cell) > 4 and MAYBE_THOUSANDS.fullmatch(cell)):
            return read_any(cell)
        try:
            value = float(cell)
        except ValueError:
            return read_any(cell)
        return unit.to_base(value + (value - value))

    return read_plain if unit is None or (unit.to_base(1.0) == 1 and not may_group) else read_converted


def parse_number(cell: str, decimal_mark: str | None, *, may_group: bool) -> tuple[float, str]:
    """The number in a cell, and the text after it."""
    match = NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).translate(MINUS_SIGNS).strip())
    if not match or (match["before"] == "(") != (match["after"] == ")"):
        return math.nan, ""
    digits = match["digits"]
    if lone := MAYBE_THOUSANDS.fullmatch(digits):
        if may_group and decimal_mark is None:
            raise CellError(
                f"'{digits}' may have a decimal mark or a thousands separator. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )
        decimal_mark = decimal_mark if may_group else lone[1]
    else:
        decimal_mark = next((mark for mark, grouped in THOUSANDS.items() if grouped.fullmatch(digits)), None)
    if decimal_mark:
        digits = re.sub(rf"[^\d{decimal_mark}]", "", digits)
    try:
        value = float(digits.replace(",", ".") + (match["exponent"] or ""))
    except ValueError:
        return math.nan, ""
    if math.isinf(value):
        return math.nan, ""
    return -value if match["before"] == "-" or match["after"] else value, match["unit"]


def looks_whole(cell: str, above: str, *, steady: bool) -> bool:
    """Whether the cell at the very end of a file is complete, judged by the cell above it.

    It is when it has as many decimals. A whole number can be judged only in a column that changes slowly (`steady`):
    it must be nearer to the one above than it would be with another digit.
    """
    cell, above = cell.strip(), above.strip()
    if not steady and cell.lstrip("-").isdecimal():
        return False
    if cell == above:
        return True
    if cell.lstrip("-").isdecimal() and above.lstrip("-").isdecimal():
        value, previous = parse_number(cell, None, may_group=False)[0], parse_number(above, None, may_group=False)[0]
        return len(cell) >= len(above) - 1 and abs(value - previous) < abs(10 * value - previous)
    shape, shape_above = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d+", "", text)) for text in (cell, above))
    return bool(shape.strip(".,-+")) and shape.startswith(shape_above) and shape[-1] in "0" + shape_above[-1:]
