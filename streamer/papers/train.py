"""From trips to a model of a published method, with bounds from the errors on held-out trips."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamer.estimation.features.clock import TICK_TOLERANCE_S
from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.estimation.model.published import Published, PublishedModel, windows
from streamer.estimation.model.terms import REFERENCE_TEMP_C, Array
from streamer.evaluation.metrics import Track, measure, pool
from streamer.papers.barnacles import barnacles
from streamer.papers.catalogue import Method
from streamer.papers.fits import Fitted
from streamer.records.trip import Trip
from streamer.training.calibrate import COVERAGE
from streamer.training.fit_circuit import fit_circuit
from streamer.training.ticks import collect_rows
from streamer.training.train import coverage_of, prepare, refuse_too_little, summary

FOLDS = 3
# Values further than this many interquartile ranges beyond the quartiles are outliers.
IQR_FENCE = 1.5
# The optimiser's budget, and the short training by which it judges each candidate.
POPULATION, GENERATIONS, TRIAL_ROWS, TRIAL_EPOCHS = 5, 3, 3000, 6
# Held-out trips are scored on every so many ticks.
SCORED_EVERY = 10

Pack = tuple[int, float]
"""Cells in series, and capacity in Ah."""


def ticks_of(trip: Trip, pack: Pack) -> tuple[Array, Trip]:
    """The table that the estimator would build from a trip, and the rows of the trip that it is from."""
    steps_s = np.diff(trip.time_s, prepend=-np.inf)
    age_s = trip.time_s - np.maximum.accumulate(np.where(steps_s > MAX_COUNTED_GAP_S, trip.time_s, -np.inf))
    _, rows = np.unique((trip.time_s - trip.time_s[0] + TICK_TOLERANCE_S) // 1, return_index=True)
    t = trip.rows(rows)
    temp_c = np.nan_to_num(t.battery_temp_c, nan=REFERENCE_TEMP_C)
    ambient_c = np.where(np.isnan(t.ambient_temp_c), temp_c, t.ambient_temp_c)
    return np.column_stack([age_s[rows], t.voltage_v / pack[0], t.current_a / pack[1], temp_c, ambient_c]), t


def joined_part_way(trips: Sequence[Trip], parts: int = 3) -> list[Trip]:
    return [trip.rows(slice(len(trip) * k // parts, None)) for trip in trips for k in range(1, parts)]


def examples(method: Method, trips: Sequence[Trip], pack: Pack, seed: int = 0) -> tuple[Array, Array]:
    """inputs[row, time, input] and the reference SOC, for up to `max_rows` ticks."""
    tables = [ticks_of(trip, pack) for trip in [*trips, *(joined_part_way(trips, 10) if method.joined else ())]]
    known = [np.flatnonzero(np.isfinite(t.soc_pct)) for _, t in tables]
    rng, share = np.random.default_rng(seed), method.max_rows / sum(map(len, known))
    known = [rows[rng.random(len(rows)) < share] for rows in known]
    inputs = [
        windows(ticks, method.inputs, method.window, rows) for (ticks, _), rows in zip(tables, known, strict=True)
    ]
    x, y = np.concatenate(inputs), np.concatenate([t.soc_pct[rows] for (_, t), rows in zip(tables, known, strict=True)])
    return cleaned(x, y) if method.clean else (x, y)


def cleaned(inputs: Array, soc_pct: Array) -> tuple[Array, Array]:
    """Without duplicate rows, and without rows that hold an outlier."""
    table = np.unique(np.column_stack([inputs[:, -1], soc_pct]), axis=0)
    first, third = np.quantile(table, [0.25, 0.75], axis=0)
    inside = np.abs(table - (first + third) / 2) <= (IQR_FENCE + 0.5) * (third - first)
    table = table[(inside | (first == third)).all(axis=1)]
    return table[:, None, :-1], table[:, -1]


def fit(method: Method, inputs: Array, soc_pct: Array, seed: int = 0) -> tuple[Published, Fitted]:
    """Scale the inputs to 0..1 and fit. The result has no bounds yet."""
    low, span = inputs.min(axis=(0, 1)), np.ptp(inputs, axis=(0, 1))
    span[span == 0] = 1.0
    fitted = method.fit((inputs - low) / span, soc_pct / 100, method.settings, seed)
    arrays = {**fitted.arrays, "low": low, "span": span}
    return Published(method.name, fitted.regressor, method.inputs, method.window, 0.0, arrays), fitted


def track(published: Published, trip: Trip, pack: Pack, every: int = 1) -> Track:
    """What streaming the trip would give at its ticks, worked out for all at once."""
    ticks, t = ticks_of(trip, pack)
    rows, half_pct = slice(None, None, every), published.half_width_pct
    soc_pct = published.predict_pct(windows(ticks, published.inputs, published.window, rows)).clip(0, 100)
    return _bounded(Track(t.time_s[rows] - t.time_s[0], t.soc_pct[rows], soc_pct, soc_pct, soc_pct), half_pct)


def held_out(method: Method, seen: Sequence[Trip], unseen: Sequence[Trip], pack: Pack, seed: int = 0) -> list[Track]:
    """Fit to some trips and run on others: from their start, and joined part-way."""
    published, _ = fit(method, *examples(method, seen, pack, seed), seed)
    return [pool(track(published, t, pack, SCORED_EVERY) for t in some) for some in (unseen, joined_part_way(unseen))]


def half_width_pct(tracks: Sequence[Track]) -> float:
    """What puts enough of each kind of trial inside the bounds."""
    errors = (np.abs(t.error_pct) for t in tracks)
    return min(max(float(np.nanquantile(e, COVERAGE)) for e in errors if np.isfinite(e).any()), 100.0)


def searched(
    method: Method,
    seen: Sequence[Trip],
    unseen: Sequence[Trip],
    pack: Pack,
    seed: int = 0,
    search: Callable[..., Any] = barnacles,
) -> tuple[Method, float]:
    """The method with its searched settings chosen, and the mean square error of that choice on the unseen trips."""

    def candidate(point: Array) -> Method:
        return replace(method.having(**dict(zip(method.searched, map(round, point), strict=True))), searched={})

    def cost(point: Array) -> float:
        trial = replace(candidate(point).having(epochs=TRIAL_EPOCHS), max_rows=TRIAL_ROWS)
        return float(np.nanmean(held_out(trial, seen, unseen, pack, seed)[0].error_pct ** 2))

    best, least = search(
        cost, *np.array(list(method.searched.values()), dtype=np.float64).T, POPULATION, GENERATIONS, seed
    )
    return candidate(best), least


def train_method(
    method: Method,
    trips: Sequence[Trip],
    *,
    name: str,
    cells: int | None = None,
    capacity_ah: float | None = None,
    seed: int = 0,
    progress: Callable[[str], object] = lambda step: None,
) -> PublishedModel:
    """As `train`. A circuit is fitted too, but only to screen the samples and to give the energy left."""
    data = prepare(trips, cells, capacity_ah)
    pack, dealt = (data.cells, data.capacity_ah), list(zip(data.segments, data.groups, strict=True))
    rows = collect_rows(data.segments, *pack, np.random.default_rng(seed), joined_lengths_s=())
    refuse_too_little(rows)
    folds = [([o for o, g in dealt if g % FOLDS != k], [o for o, g in dealt if g % FOLDS == k]) for k in range(FOLDS)]
    if method.searched:
        progress("Choosing the settings")
        method, _ = searched(method, *folds[1], pack, seed)
    trials = []
    for k, (seen, unseen) in enumerate(folds, 1):
        progress(f"Fitting without fold {k} of {FOLDS}")
        trials.append(held_out(method, seen, unseen, pack, seed))
    whole, joined = map(pool, zip(*trials, strict=True))
    half_pct = half_width_pct([whole, joined])

    progress("Fitting on all trips")
    published, _ = fit(method, *examples(method, data.segments, pack, seed), seed)
    coverage = coverage_of(rows, data.with_temperature)
    card = summary(data, coverage, seed) | {"settings": dict(method.settings)}
    card |= {"whole": asdict(measure(_bounded(whole, half_pct))), "joined": asdict(measure(_bounded(joined, half_pct)))}
    published = replace(published, half_width_pct=half_pct)
    return PublishedModel(
        name=name,
        cells=data.cells,
        capacity_ah=data.capacity_ah,
        circuit=fit_circuit(rows),
        coverage=coverage,
        card=card,
        published=published,
    )


def _bounded(some: Track, half_pct: float) -> Track:
    return replace(some, low_pct=(some.soc_pct - half_pct).clip(0), high_pct=(some.soc_pct + half_pct).clip(0, 100))
