"""Prepare trips for training: split long logs into outings, learn the pack's size, and clean the reference."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from streamer.estimation.errors import InputError
from streamer.estimation.features import MAX_COUNTED_GAP_S, Array
from streamer.estimation.screen import MAX_TEMP_C, MIN_TEMP_C
from streamer.training.trip import Trip

log = logging.getLogger(__name__)

# After a pause this long the battery has rested, and what follows is another outing.
OUTING_GAP_S = 1800.0
MIN_OUTING_SAMPLES = 10
DAY_S = 86400.0
NOMINAL_CELL_V = 3.7
# Capacity is measured over unbroken stretches in which the reference moves by at least this much.
MIN_SWING_PCT = 3.0
# Scatter of the capacity is judged on stretches that move this far, where the reference's rounding matters little.
LONG_SWING_PCT = 15.0
MIN_CAPACITY_SCATTER, UNKNOWN_CAPACITY_SCATTER = 0.003, 0.02
# A value this far from the median of its neighbours is a glitch of the logger.
GLITCH_ROWS, GLITCH_PCT, GLITCH_VOLTAGE_SHARE, GLITCH_CURRENT_FACTOR = 9, 5.0, 0.4, 5.0
# A reference counted from the start may pass empty or full by this much before the capacity must be wrong.
COUNT_OVERSHOOT_PCT = 10.0


def counted_ah(trip: Trip) -> Array:
    """Charge since the first row, leaving out gaps."""
    step_s = np.diff(trip.time_s)
    charge = np.where(step_s <= MAX_COUNTED_GAP_S, step_s, 0.0) * (trip.current_a[1:] + trip.current_a[:-1]) / 7200
    return np.concatenate([[0.0], np.cumsum(charge)])


def with_counted_reference(trip: Trip, initial_soc_pct: float, capacity_ah: float) -> Trip:
    """Give a trip a reference by counting from a known start. Nothing may flow in its gaps."""
    trip = _without_glitches(trip)
    soc_pct = initial_soc_pct + 100 * counted_ah(trip) / capacity_ah
    worst_pct = soc_pct[np.argmax(np.abs(soc_pct - 50))]
    if abs(worst_pct - 50) > 50 + COUNT_OVERSHOOT_PCT:
        raise InputError(
            f"{trip.name}: counting from {initial_soc_pct:g} % over {capacity_ah:g} Ah reaches {worst_pct:.0f} %. Check "
            "--capacity-ah and the current's sign (--invert-current), and start a new file after each unlogged charge."
        )
    return replace(trip, soc_pct=soc_pct)


def split_outings(trips: Sequence[Trip]) -> tuple[list[Trip], list[int]]:
    """Return clean outings, and for each a group: its day where trips are dated or span days, or else its file."""
    outings, keys = [], []
    with_temperature = any(np.isfinite(trip.battery_temp_c).any() for trip in trips)
    for number, whole in enumerate(trips):
        trip = _without_glitches(whole)
        known = (trip.battery_temp_c >= MIN_TEMP_C) & (trip.battery_temp_c <= MAX_TEMP_C)
        if known.any():
            trip = replace(trip, battery_temp_c=np.interp(trip.time_s, trip.time_s[known], trip.battery_temp_c[known]))
        elif with_temperature:
            log.warning("%s: left out, since it has no battery temperature and other trips do.", trip.name)
            continue
        for part in _stretches(trip, OUTING_GAP_S):
            if len(part) >= MIN_OUTING_SAMPLES and np.isfinite(part.soc_pct).any():
                day = (part.time_s[0] - whole.time_s[0] + (whole.start_unix_s or 0.0)) // DAY_S
                outings.append(part)
                keys.append((number if whole.start_unix_s is None else -1, day))
    order = {key: group for group, key in enumerate(dict.fromkeys(keys))}
    return outings, [order[key] for key in keys]


def guess_cells(outings: Sequence[Trip]) -> int:
    """The number of lithium cells that gives the pack's voltage. It only sets a scale, so one too few does no harm."""
    return max(1, round(float(np.median(np.concatenate([o.voltage_v for o in outings]))) / NOMINAL_CELL_V))


def learn_capacity(outings: Sequence[Trip]) -> tuple[float, float] | None:
    """The charge per 100 points of the reference, and its scatter as a share; None if the reference hardly moves."""
    found = []
    for stretch in (part for outing in outings for part in _stretches(outing, MAX_COUNTED_GAP_S)):
        known = np.isfinite(stretch.soc_pct)
        soc_pct, charge_ah = stretch.soc_pct[known], counted_ah(stretch)[known]
        if known.any() and np.ptp(soc_pct) >= MIN_SWING_PCT and np.ptp(charge_ah) > 0:
            pct_per_ah = np.cov(soc_pct, charge_ah)[0, 1] / np.var(charge_ah, ddof=1)
            found.append((pct_per_ah, np.ptp(soc_pct)))
    if not found:
        return None
    pct_per_ah, swing_pct = np.array(found).T
    typical = _weighted_median(pct_per_ah, swing_pct**2)
    if typical <= 0:
        raise InputError(
            "the reference SOC falls while the current is positive, but positive must charge. Add --invert-current."
        )
    long = swing_pct >= LONG_SWING_PCT
    if long.sum() < 3:
        return 100 / typical, UNKNOWN_CAPACITY_SCATTER
    scatter = float(np.quantile(np.abs(pct_per_ah[long] / typical - 1), 0.8)) / 1.28  # 1.28 sigma holds 80 %.
    return 100 / typical, max(scatter, MIN_CAPACITY_SCATTER)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _stretches(trip: Trip, gap_s: float) -> list[Trip]:
    edges = [0, *(np.flatnonzero(np.diff(trip.time_s) > gap_s) + 1).tolist(), len(trip)]
    return [trip.rows(slice(start, end)) for start, end in zip(edges, edges[1:], strict=False)]


def _without_glitches(trip: Trip) -> Trip:
    typical_v, size_a = np.median(trip.voltage_v), np.abs(trip.current_a)
    sound: NDArray[np.bool_] = np.abs(trip.voltage_v - typical_v) <= GLITCH_VOLTAGE_SHARE * abs(typical_v)
    if size_a.any():
        sound &= size_a <= GLITCH_CURRENT_FACTOR * np.quantile(size_a[size_a > 0], 0.99)
    trip = trip.rows(sound)
    soc_pct, known = trip.soc_pct.copy(), np.flatnonzero(np.isfinite(trip.soc_pct))
    soc_pct[known[np.abs(soc_pct[known] - median_filter(soc_pct[known], GLITCH_ROWS, mode="mirror")) > GLITCH_PCT]] = (
        np.nan
    )
    return replace(trip, soc_pct=soc_pct)
