"""The rows that are kept of a drive or a charge, and their file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S

Rows = NDArray[Any]


def _layout(*values: str) -> np.dtype[Any]:
    return np.dtype([("time_s", "<f8"), *((name, "<f4") for name in values), ("flags", "<u4")])


# A file is a line that holds its version, and then rows of that version's layout. Unknown is NaN.
# `sigma_pct` is the estimate's standard deviation on the side of the car's SOC, before the record scales it.
_FIRST = ("voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct", "estimate_pct")
MAGIC, ROW = b"soc-stream rows 2\n", _layout(*_FIRST, "sigma_pct")
SEALED = np.dtype([("row", ROW), ("checksum", "<u4")])
_UNSEALED = {b"soc-stream rows 1\n": _layout(*_FIRST)}
# A row's checksum is 1 plus the sum of its 32-bit words, times the powers of this. They are odd, so any change within
# one word shows; and unlike a CRC it takes one array operation for a whole file.
_FACTORS = np.array([pow(0x9E3779B1, k + 1, 2**32) for k in range(ROW.itemsize // 4)], np.uint32)
# A row without a checksum is damaged if it holds more than this, or lies this long after the first.
_LIMITS = dict(zip(_FIRST, (1e4, 1e4, 1e4, 1e4, 200.0, 200.0), strict=True))
_LONGEST_S = 365 * 86400.0
# A sensor gave no usable value; or the current did not fit the model, which may be the fault of either.
SENSOR_FAULT, CURRENT_MISFIT = 1, 4
# A fault has lasted up to this long by the time that it is named.
UNNOTICED_S = 300.0


def sealed_rows(rows: Rows) -> bytes:
    stored = np.empty(len(rows), SEALED)
    stored["row"], stored["checksum"] = rows, _checksums(rows)
    return stored.tobytes()


def read_rows(path: Path) -> Rows:
    """Those that are whole."""
    return parsed_rows(path.read_bytes() if path.exists() else b"")[0]


def parsed_rows(content: bytes) -> tuple[Rows, bool]:
    """Those that are whole, and whether any is damaged. Zeros or a torn last row are what a power cut leaves."""
    magic, body = content[: len(MAGIC)], content[len(MAGIC) :]
    if (layout := SEALED if magic == MAGIC else _UNSEALED.get(magic)) is None:
        return np.empty(0, ROW), not MAGIC.startswith(content.rstrip(b"\0"))
    stored = np.frombuffer(body, layout, len(body) // layout.itemsize)
    if layout is SEALED:
        rows, written = stored["row"], stored["checksum"] != 0
        whole = stored["checksum"] == _checksums(rows)
    else:
        rows, written = np.zeros(len(stored), ROW), stored["voltage_v"] != 0
        rows["sigma_pct"] = np.nan
        for name in layout.names or ():
            rows[name] = stored[name]
        whole = _plausible(rows)
    usable = (rows["voltage_v"] > 0) & np.isfinite(rows["current_a"]) & np.isfinite(rows["time_s"])
    return np.asarray(rows[whole & usable]), bool((written & ~whole).any())


def _checksums(rows: Rows) -> Rows:
    words = np.frombuffer(rows.tobytes(), "<u4").reshape(-1, len(_FACTORS))
    return np.asarray(words @ _FACTORS + np.uint32(1))


def _plausible(rows: Rows) -> Rows:
    """Time must not run backwards: the count over such a step would be boundless."""
    time_s, written = rows["time_s"], rows["voltage_v"] > 0
    with np.errstate(invalid="ignore", over="ignore"):
        whole = written & (np.abs(time_s - np.median(time_s[written] if written.any() else 0.0)) < _LONGEST_S)
        for name, limit in _LIMITS.items():
            whole &= ~(np.abs(rows[name]) > limit)
    return np.asarray(whole & (time_s >= np.maximum.accumulate(np.where(whole, time_s, -np.inf))))


def without(rows: Rows, flags: int) -> Rows:
    """Less those with any of these flags, and those just before them."""
    faults_s = np.append(rows["time_s"][rows["flags"] & flags > 0], np.inf)
    # One wild sample is no lasting fault.
    faults_s = faults_s[np.append(np.diff(faults_s) <= MAX_COUNTED_GAP_S, True)]
    return np.asarray(rows[faults_s[np.searchsorted(faults_s, rows["time_s"])] - rows["time_s"] > UNNOTICED_S])


def joined(segments: Sequence[Rows]) -> Rows:
    """In order of time. Where logs overlap, each second counts once."""
    rows = np.concatenate([np.empty(0, ROW), *segments])
    return rows[np.unique(rows["time_s"].round(1), return_index=True)[1]]
