"""The thinned rows of ended drives and charges, one file for each, and which of them to keep."""

import logging
import os
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamer.learning.counting import count
from streamer.learning.rows import (
    CURRENT_MISFIT,
    MAGIC,
    SEALED,
    SENSOR_FAULT,
    Rows,
    parsed_rows,
    read_rows,
    sealed_rows,
    without,
)
from streamer.storage.aside import set_aside
from streamer.storage.whole_file import read_stored, write_whole

log = logging.getLogger(__name__)

# 13 MB, which is some 150 hours of driving. The count of files is limited too, since each takes a block.
MAX_ROWS, MAX_SEGMENTS, PRUNED_SHARE = 300_000, 600, 0.9
MIN_SEGMENT_ROWS = 3
# What a segment covers: each of these cells of SOC and temperature, with and without charging.
CELL_PCT, CELL_C = 10.0, 5.0
_NAME = re.compile(r"(-?\d+)_([0-9a-f]{8})_(\d+)_(labelled|unlabelled)\.rows")


@dataclass(frozen=True, order=True)
class Segment:
    """An ended drive or charge. Its file's name says all of this."""

    start_s: int
    checksum: str
    travel_pct: float
    """How many points of SOC lie between its highest and its lowest, by the count."""
    labelled: bool
    path: Path


class History:
    def __init__(self, folder: Path) -> None:
        self._folder, self._open = folder, folder / "open.rows"
        self._checked: set[str] = set()

    def segments(self) -> list[Segment]:
        """Oldest first."""
        names = (_NAME.fullmatch(path.name) for path in self._folder.glob("*.rows"))
        return sorted(
            Segment(int(m[1]), m[2], int(m[3]) / 10, m[4] == "labelled", self._folder / m[0]) for m in names if m
        )

    def latest_s(self) -> float | None:
        """The time of the newest row of an ended segment."""
        segments = self.segments()
        return float(read_rows(segments[-1].path)["time_s"].max(initial=segments[-1].start_s)) if segments else None

    def append(self, rows: Rows) -> None:
        """Add to the segment that is under way. A cut can tear only the last rows, which reading drops."""
        if not os.path.isdir(self._folder):
            self._folder.mkdir(parents=True)
        with open(self._open, "ab") as file:
            size = file.tell()
            if (whole := 0 if size < len(MAGIC) else size - (size - len(MAGIC)) % SEALED.itemsize) < size:
                file.truncate(whole)
            file.write(MAGIC * (not whole) + sealed_rows(rows))

    def later(self, taken: set[str]) -> list[Path]:
        """The segments whose checksums are not among these."""
        return [segment.path for segment in self.segments() if segment.checksum not in taken]

    def reopen(self, taken: set[str]) -> None:
        """The first segment that is not among these is under way again, and the later ones are yet to come."""
        if later := self.later(taken):
            for path in reversed(later[1:]):
                path.unlink()
            later[0].replace(self._open)

    def cut_back(self, rows: int) -> None:
        """Leave so many in the segment that is under way."""
        if self._open.exists() and len(self.open_rows()) > rows:
            os.truncate(self._open, len(MAGIC) + rows * SEALED.itemsize)

    def end_segment(self, capacity_ah: float) -> bool:
        """Return whether it added anything: one that is tiny, or that was replayed before, does not."""
        rows, segments = self.open_rows(), self.segments()
        checksum = _checksum(rows)
        if len(rows) < MIN_SEGMENT_ROWS or any(segment.checksum == checksum for segment in segments):
            self._open.unlink(missing_ok=True)
            return False
        start_s, travel_pct = int(rows["time_s"][0]), float(np.ptp(count(rows, capacity_ah).counted_pct))
        kind = "labelled" if np.isfinite(rows["soc_pct"]).any() else "unlabelled"
        with self._open.open("ab") as file:
            os.fsync(file.fileno())
        self._open.replace(self._folder / f"{start_s}_{checksum}_{round(10 * travel_pct)}_{kind}.rows")
        for part in segments:
            if part.start_s == start_s:  # Left by a replay that was cut short.
                part.path.unlink()
        return True

    def whole_segments(self) -> list[Segment]:
        """Set aside those that are damaged. Each is read once for this; later, `read_rows` still drops a bad row."""
        whole = []
        for segment in self.segments():
            if segment.checksum in self._checked or _is_whole(segment):
                whole.append(segment)
            else:
                kept = set_aside(segment.path)
                log.warning("%s is damaged. It is kept as %s, and is left out of learning.", segment.path, kept)
        self._checked = {segment.checksum for segment in whole}
        return whole

    def prune(self) -> None:
        """Over the limits, drop the segments that newer ones cover best. So one winter's stay until the next."""
        segments = self.segments()
        sizes = {segment: segment.path.stat().st_size // SEALED.itemsize for segment in segments}
        if sum(sizes.values()) <= MAX_ROWS and len(sizes) <= MAX_SEGMENTS:
            return
        newer, covered = Counter[tuple[float, ...]](), {}
        for segment in reversed(segments):
            cells = _cells(read_rows(segment.path))
            covered[segment] = min((newer[cell] for cell in cells), default=len(segments))
            newer.update(cells)
        for segment in sorted(segments, key=lambda segment: -covered[segment]):
            if sum(sizes.values()) > PRUNED_SHARE * MAX_ROWS or len(sizes) > PRUNED_SHARE * MAX_SEGMENTS:
                segment.path.unlink()
                del sizes[segment]

    def keep_newest(self, rows: int) -> None:
        """As many segments as it takes to hold so many rows without a fault."""
        for segment in reversed(self.segments()):
            if rows <= 0:
                segment.path.unlink()
            else:
                rows -= len(without(read_rows(segment.path), SENSOR_FAULT | CURRENT_MISFIT))

    def open_rows(self) -> Rows:
        rows, damaged = parsed_rows(read_stored(self._open) if self._open.exists() else b"")
        if damaged:
            kept = set_aside(self._open, copy=True)
            log.warning("%s is damaged. It is kept as %s, and its %d whole rows go on.", self._open, kept, len(rows))
            write_whole(self._open, MAGIC + sealed_rows(rows))
        return rows


def _is_whole(segment: Segment) -> bool:
    """The checksum in its name shows a cut, and a wrong voltage or current in a file whose rows have none."""
    rows, damaged = parsed_rows(read_stored(segment.path))
    return not damaged and _checksum(rows) == segment.checksum


def _checksum(rows: Rows) -> str:
    return f"{zlib.crc32(rows['voltage_v'].tobytes() + rows['current_a'].tobytes()):08x}"


def _cells(rows: Rows) -> set[tuple[float, ...]]:
    soc_pct = np.where(np.isfinite(rows["soc_pct"]), rows["soc_pct"], rows["estimate_pct"])
    charging = np.full(len(rows), rows["current_a"].sum() > 0)
    labelled = np.full(len(rows), np.isfinite(rows["soc_pct"]).any())
    table = np.column_stack([soc_pct // CELL_PCT, rows["battery_temp_c"] // CELL_C, charging, labelled])
    return set(map(tuple, np.unique(np.nan_to_num(table, nan=-99), axis=0).tolist()))
