"""Car Scanner's wide export: a table with a column for each PID, whose current is positive when discharging."""

import re
from itertools import pairwise

from streamer.sources.files.tables.text_table import split_cells, split_header

STAMP = re.compile(r"\s*\d\d?:\d\d:\d\d[.,]\d+\s*")
AS_EXPORTED = re.compile(r'time([,;])".*"\1\s*')


def is_wide_export(head: list[str]) -> bool:
    """By its times of day under `time`, and its header or, once a spreadsheet has saved it, its scattered values."""
    for at, header in enumerate(head):
        delimiter, names = split_header(header)
        names = [name.strip().lower() for name in names]
        if "time" in names and re.search("[(\N{FULLWIDTH LEFT PARENTHESIS}]", header):
            time_at, rows = names.index("time"), (split_cells(row, delimiter) for row in head[at + 1 :])
            timed = (cells for cells in rows if len(cells) > time_at and STAMP.fullmatch(cells[time_at]))
            filled = [{k for k, cell in enumerate(cells) if cell.strip()} for cells in timed]
            scattered = sum(bool(a - b and b - a) for a, b in pairwise(filled)) > len(filled) / 2
            return scattered or bool(filled and AS_EXPORTED.fullmatch(header))
    return False
