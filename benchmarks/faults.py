"""Real trips with a sensor or a setting made wrong, on four vehicles. The reference stays true."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import datasets
from streamer import Estimator, load_model
from streamer.estimation.model.model import Battery
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Metrics, measure
from streamer.records.trip import Trip
from streamer.training.train import train

Rows = NDArray[np.bool_]
# A charge is this many rows of charging in a row, and the rows around it are a few hours.
MIN_CHARGE_ROWS, ROWS_BEFORE, ROWS_AFTER = 150, 900, 300
# A sensor freezes under at least this load. Both frozen at rest are a parked car, as far as the samples can tell.
FROZEN_C = 0.1


@dataclass(frozen=True)
class Subject:
    """A trip, and the rows of it in which a passing fault strikes."""

    name: str
    model: Battery
    trip: Trip
    struck: Rows


def changed(trip: Trip, rows: Rows, **values: float) -> Trip:
    columns: dict[str, Any] = {key: np.where(rows, value, getattr(trip, key)) for key, value in values.items()}
    return replace(trip, **columns)


def _frozen(s: Subject, *columns: str) -> Trip:
    row = np.argmax(s.struck & (np.abs(s.trip.current_a) > FROZEN_C * s.model.capacity_ah))
    return changed(
        s.trip, s.struck & (np.arange(len(s.trip)) >= row), **{key: getattr(s.trip, key)[row] for key in columns}
    )


def _scaled(s: Subject, factor: float) -> Trip:
    return replace(s.trip, current_a=factor * s.trip.current_a)


def _clipped(s: Subject) -> Trip:
    limit_a = np.quantile(np.abs(s.trip.current_a[s.struck]), 0.9) / 2
    return replace(s.trip, current_a=s.trip.current_a.clip(-limit_a, limit_a))


def _for(s: Subject, seconds: float, *, first: bool = False) -> Rows:
    since_s = s.trip.time_s - s.trip.time_s[0 if first else np.argmax(s.struck)]
    return np.asarray((since_s >= 0) & (since_s < seconds))


FAULTS: dict[str, Callable[[Subject], Trip]] = {
    "frozen voltage": lambda s: _frozen(s, "voltage_v"),
    "frozen current": lambda s: _frozen(s, "current_a"),
    "both frozen": lambda s: _frozen(s, "voltage_v", "current_a"),
    "current of 0": lambda s: changed(s.trip, s.struck, current_a=0.0),
    "inverted": lambda s: _scaled(s, -1).rows(s.struck),
    "doubled": lambda s: _scaled(s, 2),
    "a tenth": lambda s: _scaled(s, 0.1),
    "clipped": _clipped,
    "511 A for 20 s": lambda s: changed(s.trip, _for(s, 20), current_a=511.0),
    "-40 C for a minute": lambda s: changed(s.trip, _for(s, 60, first=True), battery_temp_c=-40.0),
    "aged to 70 %": lambda s: replace(s.trip, time_s=0.7 * s.trip.time_s),
    "clean": lambda s: s.trip,
}


def drive(name: str, model: Battery, trip: Trip) -> Subject:
    """The fault strikes for the middle third."""
    return Subject(name, model, trip, np.abs(np.arange(len(trip)) / len(trip) - 0.5) < 1 / 6)


def charge(name: str, model: Battery, trip: Trip, number: int = 2, before: int = ROWS_BEFORE) -> Subject:
    """The fault strikes for the whole of one long charge."""
    edges = np.flatnonzero(np.diff(trip.current_a > 0, prepend=False, append=False)).reshape(-1, 2)
    first, last = [(a, b) for a, b in edges.tolist() if b - a > MIN_CHARGE_ROWS and a > before][number]
    rows = np.arange(first - before, min(last + ROWS_AFTER, len(trip)))
    return Subject(name, model, trip.rows(rows), (rows >= first) & (rows < last))


def start_pct(fault: str, trip: Trip) -> float | None:
    """An aged pack is given its true start, since only then does its count decide."""
    return float(trip.soc_pct[np.isfinite(trip.soc_pct)][0]) if fault.startswith("aged") else None


def results() -> Iterator[tuple[str, Metrics]]:
    car = train(datasets.fleet_car("train"), name="car", cells=91)
    bus = train(datasets.lfp_bus("bus_a", "train"), name="bus", cells=156)
    leaf = train(datasets.leaf("train"), name="leaf", cells=96)
    subjects = [
        drive("i3 drive", load_model("bmw-i3-60ah"), datasets.bmw_i3("test")[-2].rows(slice(None, None, 10))),
        drive("Leaf day", leaf, datasets.leaf("test")[1]),
        charge("Fleet car charge", car, datasets.fleet_car("test")[0]),
        charge("bus_a charge", bus, datasets.lfp_bus("bus_a", "test")[0]),
    ]
    for subject in subjects:
        for fault, alter in FAULTS.items():
            trip = alter(subject)
            estimator = Estimator(subject.model, initial_soc_pct=start_pct(fault, trip))
            yield f"{subject.name}, {fault}", measure(run_trip(estimator, trip).fused)
