"""The ways in which a trip is put to an estimator. None but `known` and `wrong` gives it a starting SOC."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamer.estimation.estimator import Estimator
from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.estimation.model.model import Battery
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Metrics, measure, pool
from streamer.records.trip import Trip

SCENARIOS = ("cold", "mid", "offset", "sparse", "known", "wrong")
OFFSET_C = 0.065
SPARSE_STEP_S, SILENCE_S = 5.0, 30.0
WRONG_BY_PCT, WRONG_UNSCORED_S = 30.0, 120.0


@dataclass(frozen=True)
class Case:
    trip: Trip
    initial_soc_pct: float | None = None
    unscored_s: float = 0.0


def cases(scenario: str, trip: Trip, capacity_ah: float) -> Iterator[Case]:
    """Yield what one scenario makes of a trip."""
    start_pct = float(trip.soc_pct[np.isfinite(trip.soc_pct)][0])
    match scenario:
        case "cold":
            yield Case(trip)
        case "mid":
            yield from (Case(trip.rows(slice(len(trip) * third // 3, None))) for third in (1, 2))
        case "offset":
            yield from (Case(replace(trip, current_a=trip.current_a + k * OFFSET_C * capacity_ah)) for k in (1, -1))
        case "sparse":
            yield Case(_thinned(trip))
        case "known":
            yield Case(trip, start_pct)
        case "wrong":
            yield Case(trip, start_pct + (-WRONG_BY_PCT if start_pct > 50 else WRONG_BY_PCT), WRONG_UNSCORED_S)
        case _:
            raise ValueError(f"no scenario {scenario}")


def score(
    model: Battery, trips: Iterable[Trip], scenario: str, rated_ah: float | None = None, *, use_forest: bool = True
) -> Metrics:
    """Pool every case of a scenario. `rated_ah` sizes the offset."""
    tracks = []
    for case in (case for trip in trips for case in cases(scenario, trip, rated_ah or model.capacity_ah)):
        track = run_trip(Estimator(model, initial_soc_pct=case.initial_soc_pct, use_forest=use_forest), case.trip).fused
        tracks.append(track.rows(track.elapsed_s >= case.unscored_s))
    return measure(pool(tracks))


def first_logged(trips: Sequence[Trip], duration_s: float) -> list[Trip]:
    """What an owner has after logging for this long. Gaps do not count."""
    taken = []
    for trip in trips:
        step_s = np.diff(trip.time_s, prepend=trip.time_s[0])
        logged_s = np.cumsum(np.where(step_s <= MAX_COUNTED_GAP_S, step_s, 0.0))
        taken.append(trip.rows(logged_s <= duration_s))
        if (duration_s := duration_s - logged_s[-1]) <= 0:
            break
    return taken


def _thinned(trip: Trip) -> Trip:
    time_s, kept = trip.time_s.tolist(), [0]
    silent_s = time_s[len(time_s) // 2]
    for row, now_s in enumerate(time_s):
        if now_s - time_s[kept[-1]] > SPARSE_STEP_S - 1e-3 and not 0 <= now_s - silent_s < SILENCE_S:
            kept.append(row)
    return trip.rows(np.array(kept))
