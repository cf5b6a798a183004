"""The thinned rows of ended drives and charges, one file for each, and which of them to keep."""

import os
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.battery.features import MAX_COUNTED_GAP_S, PCT_PER_C_SECOND

Rows = NDArray[Any]

# A file is this line, which holds its version, and then rows of this layout. Unknown is NaN.
MAGIC = b"soc-stream rows 1\n"
VALUES = ("voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct", "estimate_pct")
ROW = np.dtype([("time_s", "<f8"), *((name, "<f4") for name in VALUES), ("flags", "<u4")])
SENSOR_FAULT, BMS_DISAGREES = 1, 2
# 11 MB, which is some 150 hours of driving. The count of files is limited too, since each takes a block.
MAX_ROWS, MAX_SPELLS, PRUNED_SHARE = 300_000, 600, 0.9
MIN_SPELL_ROWS = 10
# What a spell covers: each of these cells of SOC and temperature, with and without charging.
CELL_PCT, CELL_C = 10.0, 5.0
_NAME = re.compile(r"(-?\d+)_([0-9a-f]{8})_(\d+)_(labelled|unlabelled)\.rows")


@dataclass(frozen=True, order=True)
class Spell:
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

    def spells(self) -> list[Spell]:
        """Oldest first."""
        names = (_NAME.fullmatch(path.name) for path in self._folder.glob("*.rows"))
        return sorted(
            Spell(int(m[1]), m[2], int(m[3]) / 10, m[4] == "labelled", self._folder / m[0]) for m in names if m
        )

    def latest_s(self) -> float | None:
        """The time of the newest row of an ended spell."""
        spells = self.spells()
        return float(read_rows(spells[-1].path)["time_s"].max(initial=spells[-1].start_s)) if spells else None

    def append(self, rows: Rows) -> None:
        """Add to the spell that is under way. A cut can tear only the last rows, which reading drops."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._open.open("ab") as file:
            size = file.tell()
            whole = 0 if size < len(MAGIC) else size - (size - len(MAGIC)) % ROW.itemsize
            file.truncate(whole)
            file.write(MAGIC * (not whole) + rows.tobytes())

    def end_spell(self, capacity_ah: float) -> bool:
        """Return whether it added anything: one that is tiny, or that was replayed before, does not."""
        rows, spells = read_rows(self._open), self.spells()
        checksum = f"{zlib.crc32(rows['voltage_v'].tobytes() + rows['current_a'].tobytes()):08x}"
        if len(rows) < MIN_SPELL_ROWS or any(spell.checksum == checksum for spell in spells):
            self._open.unlink(missing_ok=True)
            return False
        start_s, travel_pct = int(rows["time_s"][0]), float(np.ptp(counted_pct(rows, capacity_ah)))
        kind = "labelled" if np.isfinite(rows["soc_pct"]).any() else "unlabelled"
        with self._open.open("ab") as file:
            os.fsync(file.fileno())
        self._open.replace(self._folder / f"{start_s}_{checksum}_{round(10 * travel_pct)}_{kind}.rows")
        for part in (spell for spell in spells if spell.start_s == start_s):  # Left by a replay that was cut short.
            part.path.unlink()
        return True

    def prune(self) -> None:
        """Over the limits, drop the spells that newer ones cover best. So one winter's stay until the next."""
        spells = self.spells()
        sizes = {spell: spell.path.stat().st_size // ROW.itemsize for spell in spells}
        if sum(sizes.values()) <= MAX_ROWS and len(sizes) <= MAX_SPELLS:
            return
        newer, covered = Counter[tuple[float, ...]](), {}
        for spell in reversed(spells):
            cells = _cells(read_rows(spell.path))
            covered[spell] = min((newer[cell] for cell in cells), default=len(spells))
            newer.update(cells)
        for spell in sorted(spells, key=lambda spell: -covered[spell]):
            if sum(sizes.values()) > PRUNED_SHARE * MAX_ROWS or len(sizes) > PRUNED_SHARE * MAX_SPELLS:
                spell.path.unlink()
                del sizes[spell]


def read_rows(path: Path) -> Rows:
    """Those that are whole. A power cut can leave zeros where rows should be."""
    content = path.read_bytes() if path.exists() else b""
    body = content[len(MAGIC) :] if content.startswith(MAGIC) else b""
    rows = np.frombuffer(body, ROW, len(body) // ROW.itemsize)
    return np.asarray(rows[(rows["voltage_v"] > 0) & np.isfinite(rows["current_a"]) & np.isfinite(rows["time_s"])])


def counted_pct(rows: Rows, capacity_ah: float) -> NDArray[np.float64]:
    """Charge since the first row, leaving out gaps."""
    step_s, current_c = np.diff(rows["time_s"]), rows["current_a"] / capacity_ah
    steps_pct = (step_s <= MAX_COUNTED_GAP_S) * step_s * (current_c[1:] + current_c[:-1]) / 2 * PCT_PER_C_SECOND
    return np.concatenate([[0.0], np.cumsum(steps_pct)])


def _cells(rows: Rows) -> set[tuple[float, ...]]:
    soc_pct = np.where(np.isfinite(rows["soc_pct"]), rows["soc_pct"], rows["estimate_pct"])
    charging = np.full(len(rows), rows["current_a"].sum() > 0)
    labelled = np.full(len(rows), np.isfinite(rows["soc_pct"]).any())
    table = np.column_stack([soc_pct // CELL_PCT, rows["battery_temp_c"] // CELL_C, charging, labelled])
    return set(map(tuple, np.unique(np.nan_to_num(table, nan=-99), axis=0).tolist()))
