"""Prepare trips for training: split long logs into segments, learn the pack's size, and clean the reference."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from streamer.estimation.errors import InputError
from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.estimation.features.thermometer import MAX_TEMP_C, MIN_TEMP_C
from streamer.estimation.model.terms import Array
from streamer.records.trip import Trip

log = logging.getLogger(__name__)

# After a pause this long the battery has rested, and what follows is another segment.
SEGMENT_GAP_S = 1800.0
MIN_SEGMENT_SAMPLES = 10
# A log with pauses has a gap after one row in a hundred or so. With this share, the gaps are its pace.
SPARSE_SHARE = 0.25
DAY_S = 86400.0
NOMINAL_CELL_V = 3.7
# Capacity is measured over unbroken stretches in which the reference moves by at least this much.
MIN_SWING_PCT = 3.0
# Scatter of the capacity is judged on stretches that move this far, where the reference's rounding matters little.
LONG_SWING_PCT = 15.0
MIN_CAPACITY_SCATTER, UNKNOWN_CAPACITY_SCATTER = 0.003, 0.02
# A value this far from the median of its neighbours is a glitch of the logger.
GLITCH_ROWS, GLITCH_PCT, GLITCH_VOLTAGE_SHARE, GLITCH_CURRENT_FACTOR = 9, 5.0, 0.4, 5.0
# References come in whole points at worst. One that parts from the count by more than this has stepped or stuck.
MAX_UNEXPLAINED_PCT = 2.0
# That is judged by a rough capacity, from this many windows of each stretch, which may be off by this share.
MIN_ROUGH_WINDOWS, MAX_ROUGH_WINDOWS, ROUGH_SHARE = 3, 12, 0.5
# A reference this near to 0 or 100 may be waiting there for the charge to end, and is not stuck.
END_PCT = 1.0
# A reference counted from the start may pass empty or full by this much before the capacity must be wrong.
COUNT_OVERSHOOT_PCT = 10.0
# No cell reads less; a pack does while its contactors are open.
MIN_LIVE_V = 0.5
# A step by these shares of the voltage and of the peak current is a vote on the sign. This many, 3 to 1, settle it.
SIGN_VOLTAGE_SHARE, SIGN_CURRENT_SHARE, MIN_SIGN_VOTES, SIGN_MAJORITY = 0.003, 0.1, 10, 3
# A battery's median voltage differs by less than this factor between a trip near full and one near empty.
MAX_VOLTAGE_RATIO = 1.5


def counted_ah(trip: Trip) -> Array:
    """Charge since the first row, leaving out gaps."""
    step_s = np.diff(trip.time_s)
    charge = np.where(step_s <= MAX_COUNTED_GAP_S, step_s, 0.0) * (trip.current_a[1:] + trip.current_a[:-1]) / 7200
    return np.concatenate([[0.0], np.cumsum(charge)])


def with_counted_reference(trip: Trip, initial_soc_pct: float, capacity_ah: float) -> Trip:
    """Give a trip a reference by counting from a known start. Nothing may flow in its gaps."""
    trip = _without_glitches(trip)
    if not len(trip):
        return trip
    _refuse_inverted(trip)
    soc_pct = initial_soc_pct + 100 * counted_ah(trip) / capacity_ah
    worst_pct = soc_pct[np.argmax(np.abs(soc_pct - 50))]
    if abs(worst_pct - 50) > 50 + COUNT_OVERSHOOT_PCT:
        raise InputError(
            f"{trip.name}: counting from {initial_soc_pct:g} % over {capacity_ah:g} Ah reaches {worst_pct:.0f} %. "
            "Check --capacity-ah and the current's sign (--invert-current), and start a new file after each unlogged "
            "charge."
        )
    return replace(trip, soc_pct=soc_pct)


def split_segments(trips: Sequence[Trip]) -> tuple[list[Trip], list[int]]:
    """Return clean segments, and for each a group: its day where trips are dated or span days, or else its file."""
    segments, keys = [], []
    with_temperature = any(np.isfinite(trip.battery_temp_c).any() for trip in trips)
    for number, whole in enumerate(trips):
        trip = _without_glitches(whole)
        if not len(trip):
            log.warning("%s: left out, since its voltage is never above %g V.", trip.name, MIN_LIVE_V)
            continue
        _refuse_inverted(trip)
        trip = _without_stale_rows(trip, _rough_pct_per_ah([trip]))
        known = (trip.battery_temp_c >= MIN_TEMP_C) & (trip.battery_temp_c <= MAX_TEMP_C)
        if known.any():
            trip = replace(trip, battery_temp_c=np.interp(trip.time_s, trip.time_s[known], trip.battery_temp_c[known]))
        elif with_temperature:
            log.warning("%s: left out, since it has no battery temperature and other trips do.", trip.name)
            continue
        for part in _stretches(trip, SEGMENT_GAP_S):
            if len(part) >= MIN_SEGMENT_SAMPLES and np.isfinite(part.soc_pct).any():
                day = (part.time_s[0] - whole.time_s[0] + (whole.start_unix_s or 0.0)) // DAY_S
                segments.append(part)
                keys.append((number if whole.start_unix_s is None else -1, day))
    if segments:
        _refuse_unfit(segments)
    order = {key: group for group, key in enumerate(dict.fromkeys(keys))}
    return segments, [order[key] for key in keys]


def guess_cells(segments: Sequence[Trip]) -> int:
    """The number of lithium cells that gives the pack's voltage. It only sets a scale, so one too few does no harm."""
    return max(1, round(float(np.median(np.concatenate([o.voltage_v for o in segments]))) / NOMINAL_CELL_V))


def learn_capacity(segments: Sequence[Trip]) -> tuple[float, float] | None:
    """The charge per 100 points of the reference, and its scatter as a share; None if the reference hardly moves."""
    found, rough = [], _rough_pct_per_ah(segments)
    for stretch in (part for segment in segments for part in _stretches(segment, MAX_COUNTED_GAP_S)):
        counted = counted_ah(stretch)
        for rows in _between_steps(stretch, rough):
            soc_pct, charge_ah = stretch.soc_pct[rows], counted[rows]
            if np.ptp(soc_pct) >= MIN_SWING_PCT and np.ptp(charge_ah) > 0:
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


def _rough_pct_per_ah(trips: Sequence[Trip]) -> float | None:
    """The median over windows from one change of the reference to a later one. A stale row can spoil only its own."""
    moved_pct, flowed_ah = [np.empty(0)], [np.empty(0)]
    for stretch in (part for trip in trips for part in _stretches(trip, MAX_COUNTED_GAP_S)):
        known = np.flatnonzero(np.isfinite(stretch.soc_pct))
        changes = known[1:][np.diff(stretch.soc_pct[known]) != 0]
        edges = changes[:: len(changes) // MAX_ROUGH_WINDOWS + 1]
        moved_pct.append(np.diff(stretch.soc_pct[edges]))
        flowed_ah.append(np.diff(counted_ah(stretch)[edges]))
    pct, ah = np.concatenate(moved_pct), np.concatenate(flowed_ah)
    pct, ah = pct[ah != 0], ah[ah != 0]
    return _weighted_median(pct / ah, np.abs(ah)) if len(ah) >= MIN_ROUGH_WINDOWS else None


def _between_steps(stretch: Trip, pct_per_ah: float | None) -> list[NDArray[np.intp]]:
    """The rows whose reference is not stuck, split wherever it takes a step that the count does not explain."""
    rows = np.flatnonzero(np.isfinite(stretch.soc_pct))
    if not len(rows):
        return []
    counted_pct = (pct_per_ah or 0.0) * counted_ah(stretch)

    # Of a value that is held while the count moves on, no row can be told to be the fresh one.
    starts = np.flatnonzero(np.diff(stretch.soc_pct[rows], prepend=np.inf))
    passed_pct = np.maximum.reduceat(counted_pct[rows], starts) - np.minimum.reduceat(counted_pct[rows], starts)
    at_end = np.abs(stretch.soc_pct[rows[starts]] - 50) >= 50 - END_PCT
    stuck = (passed_pct > (1 + ROUGH_SHARE) * MAX_UNEXPLAINED_PCT) & ~at_end
    rows = rows[~np.repeat(stuck, np.diff(starts, append=len(rows)))]

    expected_pct = np.diff(counted_pct[rows])
    unexplained_pct = np.abs(np.diff(stretch.soc_pct[rows]) - expected_pct)
    stepped = unexplained_pct > MAX_UNEXPLAINED_PCT + ROUGH_SHARE * np.abs(expected_pct)
    if pct_per_ah is None:  # Then nothing says how far it may move between values that are far apart.
        stepped &= np.diff(stretch.time_s[rows]) <= MAX_COUNTED_GAP_S
    return np.split(rows, np.flatnonzero(stepped) + 1) if len(rows) else []


def _without_stale_rows(trip: Trip, pct_per_ah: float | None) -> Trip:
    """Take the reference from rows where it is stuck, or where a step cuts it off from the rest and it does not move.

    A logger that wakes or falls asleep repeats whole rows. Those go altogether, since their voltage is as old.
    """
    labelled, kept, first = np.zeros(len(trip), np.bool_), np.ones(len(trip), np.bool_), 0
    for stretch in _stretches(trip, MAX_COUNTED_GAP_S):
        pieces = [first + rows for rows in _between_steps(stretch, pct_per_ah)]
        signs_of_life = [(np.ptp(trip.soc_pct[p]) > 0, np.ptp(trip.voltage_v[p]) > 0, len(p)) for p in pieces]
        liveliest = max(signs_of_life, default=None)
        for rows, signs in zip(pieces, signs_of_life, strict=True):
            reference_moves, voltage_moves, length = signs
            if signs == liveliest or (reference_moves and length >= MIN_SEGMENT_SAMPLES):
                labelled[rows] = True
            elif not voltage_moves and (rows[0] == first or rows[-1] == first + len(stretch) - 1):
                kept[rows] = False
        first += len(stretch)
    return replace(trip, soc_pct=np.where(labelled, trip.soc_pct, np.nan)).rows(kept)


def _refuse_inverted(trip: Trip) -> None:
    """Voltage rises with a charging current, which shows the sign even where there is no reference."""
    step_v, step_a = np.diff(trip.voltage_v), np.diff(trip.current_a)
    votes = np.sign(step_v * step_a)[
        (np.diff(trip.time_s) <= MAX_COUNTED_GAP_S)
        & (np.abs(step_v) > SIGN_VOLTAGE_SHARE * trip.voltage_v[1:])
        & (np.abs(step_a) > SIGN_CURRENT_SHARE * np.abs(trip.current_a).max())
    ]
    if (votes < 0).sum() > max(MIN_SIGN_VOTES, SIGN_MAJORITY * (votes > 0).sum()):
        raise InputError(
            f"{trip.name}: the voltage falls as the current rises, but positive current must charge. Add "
            "--invert-current, or drop it if it is given; all files must have the same sign."
        )


def refuse_sparse(trips: Sequence[Trip]) -> None:
    """For data that has proved too little: name the cause, if that is the time between its rows."""
    steps_s = np.concatenate([np.empty(0), *(np.diff(trip.time_s) for trip in trips)])
    gaps_s = steps_s[steps_s > MAX_COUNTED_GAP_S]
    if len(gaps_s) > SPARSE_SHARE * len(steps_s):
        raise InputError(
            f"{_place(trips)}: the rows are too far apart to count the charge between them: {len(gaps_s)} of "
            f"{len(steps_s)} are more than {MAX_COUNTED_GAP_S:g} s apart, typically {np.median(gaps_s):.0f} s. "
            "Check the time's unit, or log more often."
        )


def _place(trips: Sequence[Trip]) -> str:
    return trips[0].name if len({trip.name for trip in trips}) == 1 else f"{trips[0].name} and the others"


def _refuse_unfit(segments: Sequence[Trip]) -> None:
    """Refuse data from which a model could be fitted, but would mean nothing."""
    place = _place(segments)
    medians = [(float(np.median(o.voltage_v)), o.name) for o in segments]
    (low_v, low_name), (high_v, high_name) = min(medians), max(medians)
    if high_v > MAX_VOLTAGE_RATIO * low_v and low_name != high_name:
        raise InputError(
            f"{low_name} is at {low_v:.4g} V and {high_name} at {high_v:.4g} V. Train on one battery at a time."
        )
    if sum(int((np.diff(o.time_s) <= MAX_COUNTED_GAP_S).sum()) for o in segments) < MIN_SEGMENT_SAMPLES - 1:
        refuse_sparse(segments)
    if not any(np.ptp(o.voltage_v) for o in segments):
        raise InputError(f"{place}: the voltage never changes. Choose another column with --column voltage_v=NAME.")
    if not any(o.current_a.any() for o in segments):
        raise InputError(f"{place}: the current is always 0. Choose another column with --column current_a=NAME.")


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _stretches(trip: Trip, gap_s: float) -> list[Trip]:
    edges = [0, *(np.flatnonzero(np.diff(trip.time_s) > gap_s) + 1).tolist(), len(trip)]
    return [trip.rows(slice(start, end)) for start, end in pairwise(edges)]


def _without_glitches(trip: Trip) -> Trip:
    trip = trip.rows(trip.voltage_v > MIN_LIVE_V)
    if not len(trip):
        return trip
    typical_v, size_a = np.median(trip.voltage_v), np.abs(trip.current_a)
    sound: NDArray[np.bool_] = np.abs(trip.voltage_v - typical_v) <= GLITCH_VOLTAGE_SHARE * typical_v
    if size_a.any():
        # In a log that is nearly all parking, the drives are rare but sustained.
        sustained_a = median_filter(size_a, GLITCH_ROWS, mode="mirror").max()
        sound &= size_a <= GLITCH_CURRENT_FACTOR * max(np.quantile(size_a[size_a > 0], 0.99), sustained_a)
    trip = trip.rows(sound)
    soc_pct, known = trip.soc_pct.copy(), np.flatnonzero(np.isfinite(trip.soc_pct))
    neighbours_pct = median_filter(soc_pct[known], GLITCH_ROWS, mode="mirror")
    soc_pct[known[np.abs(soc_pct[known] - neighbours_pct) > GLITCH_PCT]] = np.nan
    return replace(trip, soc_pct=soc_pct)
