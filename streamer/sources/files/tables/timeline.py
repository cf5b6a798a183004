"""Puts a trip's rows on a time line that only moves forward."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.sources.files.tables.rows import Row
from streamer.sources.files.tables.time_stamps import US_PER_S

# A few late rows are jitter; more in a run mean that the clock was set back or another trip begins.
MAX_ROWS_BEHIND = 20
# 100 Hz under stamps of whole minutes.
MAX_ROWS_PER_STAMP = 6_000


def in_time_order(path: Path, rows: Iterator[Row], skip: Callable[[str, int], None]) -> Iterator[Row]:
    """Yield whole rows with rising stamps. Rows that share a stamp are spread over the tick that it stands for.

    Their times are known only once the next stamp is, so repeats of the file's last stamp are skipped: a file cut
    short gives fewer rows, never different ones.
    """
    last = next((row for row in rows if not _lacks_a_value(row, skip)), None)
    if last is None:
        return
    yield last
    first_us, tick_us = last[1], math.inf
    repeats: list[Row] = []
    behind: list[Row] = []
    for row in rows:
        if math.isnan(row[2] + row[3]) and _lacks_a_value(row, skip):
            continue
        step_us = row[1] - last[1]
        if step_us > 0:
            if step_us < tick_us:
                tick_us = step_us
            if repeats:
                yield from _spread(last, repeats, int(tick_us), skip)
                repeats.clear()
            if behind:
                behind.clear()
            last = row
            yield row
        elif step_us == 0:
            repeats.append(row)
            if len(repeats) > MAX_ROWS_PER_STAMP:
                raise _stands_still(path, last)
        else:
            behind.append(row)
            skip("earlier than the row before", row[0])
            if len(behind) > MAX_ROWS_BEHIND:
                raise _goes_back(path, last, behind[0])
    if last[1] == first_us and behind:
        raise _goes_back(path, last, behind[0])
    if last[1] == first_us and len(repeats) > MAX_ROWS_BEHIND:
        raise _stands_still(path, last)
    for row in repeats:
        skip("repeating the last time stamp", row[0])


def _lacks_a_value(row: Row, skip: Callable[[str, int], None]) -> bool:
    if lacks := math.isnan(row[2] + row[3]):
        skip(f"without a readable {'voltage' if math.isnan(row[2]) else 'current'}", row[0])
    return lacks


def _spread(first: Row, repeats: list[Row], tick_us: int, skip: Callable[[str, int], None]) -> Iterator[Row]:
    if len(repeats) == 1 and repeats[0][2:6] == first[2:6]:
        skip("written twice", repeats[0][0])
        return
    for place, row in enumerate(repeats, 1):
        yield (row[0], row[1] + tick_us * place // (len(repeats) + 1), *row[2:])


def _goes_back(path: Path, last: Row, row: Row) -> InputError:
    return InputError(
        f"{path}, line {row[0]}: time goes back by {(last[1] - row[1]) / US_PER_S:g} s from line {last[0]}. Sort the "
        "rows oldest first, and save each trip in its own file. If summer time ended here, give --time-zone."
    )


def _stands_still(path: Path, row: Row) -> InputError:
    return InputError(
        f"{path}, line {row[0]}: time stands still from here on. Save the stamps with all their digits, "
        "or name a finer column with --column time_s=HEADER."
    )
