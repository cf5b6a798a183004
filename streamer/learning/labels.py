"""From the history to labelled rows, without what a faulty sensor or BMS would teach."""

from collections.abc import Sequence

import numpy as np

from streamer.estimation.battery.features import MAX_COUNTED_GAP_S
from streamer.learning.history import BMS_DISAGREES, ROW, SENSOR_FAULT, Rows, counted_pct
from streamer.records.trip import COLUMNS, Trip

# A fault has lasted up to this long by the time that it is named.
UNNOTICED_S = 300.0
# A spell is not believed if the car's figure was outside a learnt model's bounds for this share of it,
MAX_DISAGREEING_SHARE = 0.2
# or if that figure parts from the count by this much and this share of the travel: it is stuck, has jumped or drifts.
MAX_PARTING_PCT, MAX_PARTING_SHARE = 4.0, 0.15
# The capacity that they are judged by comes from spells that travel at least this far.
MIN_TRAVEL_PCT = 3.0


def without_sensor_faults(rows: Rows) -> Rows:
    faults_s = np.append(rows["time_s"][rows["flags"] & SENSOR_FAULT > 0], np.inf)
    # One wild sample is no spell of trouble.
    faults_s = faults_s[np.append(np.diff(faults_s) <= MAX_COUNTED_GAP_S, True)]
    return np.asarray(rows[faults_s[np.searchsorted(faults_s, rows["time_s"])] - rows["time_s"] > UNNOTICED_S])


def with_believed_labels(spells: Sequence[Rows], capacity_ah: float) -> list[Rows]:
    """The spells, with NaN for the car's figure throughout those in which it went wrong."""
    moves = [_moves(rows, capacity_ah) for rows in spells]
    slopes = [
        (np.polyfit(count, label, 1)[0], np.ptp(count)) for label, count in moves if np.ptp(count) >= MIN_TRAVEL_PCT
    ]
    scale = float(np.median([slope for slope, travel_pct in slopes for _ in range(round(travel_pct))] or [1.0]))
    believed = []
    for rows, (label_pct, count_pct) in zip(spells, moves, strict=True):
        parted = np.ptp(label_pct - scale * count_pct) > MAX_PARTING_PCT + MAX_PARTING_SHARE * np.ptp(scale * count_pct)
        believed.append(rows.copy())
        if parted or (rows["flags"] & BMS_DISAGREES > 0).sum() > MAX_DISAGREEING_SHARE * len(rows):
            believed[-1]["soc_pct"] = np.nan
    return believed


def joined(spells: Sequence[Rows]) -> Rows:
    """In order of time. Where logs overlap, each second counts once."""
    rows = np.concatenate([np.empty(0, ROW), *spells])
    return rows[np.unique(rows["time_s"].round(1), return_index=True)[1]]


def as_trip(rows: Rows) -> Trip:
    columns = {name: rows[name].astype(np.float64) for name in COLUMNS}
    return Trip("the history", **columns, start_unix_s=float(rows["time_s"][0]) if len(rows) else None)


def _moves(rows: Rows, capacity_ah: float) -> tuple[Rows, Rows]:
    """How far the car's figure and the count have moved at each row that has a figure. Neither moves in a gap."""
    known = np.isfinite(rows["soc_pct"])
    if not known.any():
        return np.zeros(1), np.zeros(1)
    gaps = np.cumsum(np.diff(rows["time_s"], prepend=rows["time_s"][0]) > MAX_COUNTED_GAP_S)[known]
    steps = np.diff([rows["soc_pct"][known], counted_pct(rows, capacity_ah)[known]]) * (np.diff(gaps) == 0)
    label_pct, count_pct = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    return label_pct, count_pct
