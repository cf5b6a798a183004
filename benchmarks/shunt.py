"""The baseline for LFP: a shunt monitor, which counts charge and resets to 100 % at the end of a charge."""

import numpy as np

from streamer.estimation.model.terms import percent
from streamer.evaluation.metrics import Track
from streamer.records.trip import Trip

# Nothing is counted across a longer step.
MAX_STEP_S = 130.0
# A charge has ended when the cells are above this voltage at no more than this rate.
FULL_CELL_V, TAIL_C = 3.48, 0.35


def shunt_track(trip: Trip, cells: int, capacity_ah: float) -> Track:
    """What the monitor shows, given the true start. It has no bounds."""
    step_s, rate_c = np.diff(trip.time_s, prepend=trip.time_s[0]), trip.current_a / capacity_ah
    mean_c = rate_c - np.diff(rate_c, prepend=rate_c[0]) / 2
    flowed_pct = np.where(step_s <= MAX_STEP_S, 100 * mean_c * step_s / 3600, 0.0)
    full = (trip.voltage_v / cells > FULL_CELL_V) & (rate_c > 0) & (rate_c <= TAIL_C)
    soc_pct, shown = float(trip.soc_pct[np.isfinite(trip.soc_pct)][0]), []
    for step_pct, is_full in zip(flowed_pct.tolist(), full.tolist(), strict=True):
        soc_pct = 100.0 if is_full else percent(soc_pct + step_pct)
        shown.append(soc_pct)
    unbounded = np.full(len(trip), np.nan)
    return Track(trip.time_s - trip.time_s[0], trip.soc_pct, np.array(shown), unbounded, unbounded)
