"""Car Scanner's wide export: a table with a column for each PID, whose current is positive when discharging."""

import re
from itertools import pairwise

from streamer.sources.files.tables.text_table import is_blank, split_cells, split_header

STAMP = re.compile(r"\s*\d\d?:\d\d:\d\d[.,]\d+\s*")
AS_EXPORTED = re.compile(r'time([,;])".*"\1\s*')


def is_wide_export(head: list[str]) -> bool:
    """By its times of day under `time`, and its header or, once a spreadsheet has saved it, its scattered values."""
    start = next((at for at, row in enumerate(head) if re.match(r'[\s,;]*"?time"? *[,;\t|]', row, re.IGNORECASE)), None)
    if start is None:
        return False
    delimiter, names = split_header(head[start])
    time_at = next((at for at, name in enumerate(names) if name.strip()), 0)
    rows = [
        cells[time_at:] for row in head[start + 1 :] if not is_blank((cells := split_cells(row, delimiter))[time_at:])
    ]
    if not any(STAMP.fullmatch(cells[0]) for cells in rows) or not any("(" in name for name in names):
        return False
    filled = [[at for at, cell in enumerate(cells) if cell.strip()] for cells in rows]
    return bool(AS_EXPORTED.fullmatch(head[start])) or sum(a != b for a, b in pairwise(filled)) > len(rows) / 2
