"""Stream trips through the estimator and set its answers beside the reference.

measure(pool(run_trip(Estimator(model), trip).fused for trip in trips)).rmse_pct
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.features.screen import refuse_other_battery
from streamer.estimation.model.model import Battery, Model
from streamer.evaluation.metrics import Metrics, Track, measure, pool
from streamer.records.trip import Trip

METHODS = ("fused", "forest", "counter", "circuit")


@dataclass(frozen=True)
class Run:
    """What one estimator said over one trip. Only `fused` has bounds and a status."""

    fused: Track
    forest: Track
    counter: Track


@dataclass(frozen=True)
class Evaluation:
    """A track and its metrics for each of METHODS, over one trip or several."""

    name: str
    tracks: Mapping[str, Track]
    metrics: Mapping[str, Metrics]

    @classmethod
    def from_tracks(cls, name: str, tracks: Mapping[str, Track]) -> Self:
        return cls(name, tracks, {method: measure(track) for method, track in tracks.items()})


def run_trip(estimator: Estimator, trip: Trip) -> Run:
    """Give each row the newest estimate at or before it: what a subscriber would hold at that moment."""
    answers: list[tuple[float | None, ...]] = [(None,) * 6]
    newest = np.empty(len(trip), dtype=np.intp)
    for row, sample in enumerate(trip.samples()):
        if e := estimator.step(sample):
            answers.append(
                (e.soc_pct, e.soc_low_pct, e.soc_high_pct, e.status == "ok", e.forest_soc_pct, e.coulomb_soc_pct)
            )
        newest[row] = len(answers) - 1
    soc, low, high, ok, forest, counter = np.array(answers, dtype=np.float64)[newest].T
    elapsed_s = trip.time_s - trip.time_s[:1]
    unbounded = np.full(len(trip), np.nan)
    return Run(
        fused=Track(elapsed_s, trip.soc_pct, soc, low, high, ok),
        forest=Track(elapsed_s, trip.soc_pct, forest, unbounded, unbounded),
        counter=Track(elapsed_s, trip.soc_pct, counter, unbounded, unbounded),
    )


def evaluate_trip(model: Battery, trip: Trip, *, initial_soc_pct: float | None = None) -> Evaluation:
    """Score the fused estimate and each of its parts alone."""
    if np.isnan(trip.soc_pct).all():
        raise InputError(
            f"{trip.name}: no reference SOC to score against. Name its column with --column soc_pct=NAME, "
            "or use --replay to estimate without one."
        )
    refuse_other_battery(model, trip.voltage_v.tolist(), trip.name)
    whole = Estimator(model, initial_soc_pct=initial_soc_pct)
    without_forest = Estimator(model, initial_soc_pct=initial_soc_pct, use_forest=False)
    run = run_trip(whole, trip)
    # A published method has neither part, so both stay empty.
    circuit = run_trip(without_forest, trip).fused if isinstance(model, Model) else run.forest
    return Evaluation.from_tracks(
        trip.name, {"fused": run.fused, "forest": run.forest, "counter": run.counter, "circuit": circuit}
    )


def pool_evaluations(evaluations: Sequence[Evaluation]) -> Evaluation:
    """Score the rows of several trips together."""
    return Evaluation.from_tracks("pooled", {method: pool(e.tracks[method] for e in evaluations) for method in METHODS})
