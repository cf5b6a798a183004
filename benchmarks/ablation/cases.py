"""The runs that are scored. They decide what the estimator keeps, so all are from the training data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks import datasets, faults, lives
from benchmarks.learning import DAY_S, first_days
from benchmarks.scenarios import Case, cases
from streamer import load_model
from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import save_model
from streamer.records.trip import Trip
from streamer.training.train import train

GROUPS = LIVES, TRIPS, FAULTS = "Lives", "Trips", "Sensor faults"
# The battery changes after this many days of a life, and is scored from half a day later.
CHANGE_DAYS = 2.0
# A start matters most in the first minutes, so a joined trip is cut to this many rows.
JOINED_ROWS = 200


@dataclass(frozen=True)
class Run:
    """Cases that share a model, and whose rows are scored together."""

    group: str
    name: str
    model: Path
    flat: bool
    cases: Sequence[Case]
    altered: bool = False
    """Whether it is a life that is there only to test learning."""
    taught_by: Sequence[Trip] = ()
    """The trips of its model, if it is to be trained again for a mechanism of training."""


class Maker:
    """It keeps the models as files, which each altered copy of the package reads for itself."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._paths = folder, dict[Battery, Path]()
        self._taught_by = dict[Battery, Sequence[Trip]]()

    def trained(self, trips: Sequence[Trip], cells: int) -> Battery:
        self._taught_by[model := train(trips, name="own", cells=cells)] = trips
        return model

    def run(self, group: str, name: str, model: Battery, found: Sequence[Case]) -> Run:
        if model not in self._paths:
            self._paths[model] = self._folder / f"model-{len(self._paths)}.npz"
            save_model(model, self._paths[model])
        return Run(
            group,
            name,
            self._paths[model],
            getattr(model, "flat", False),
            found,
            taught_by=self._taught_by.get(model, ()),
        )

    def life(self, name: str, model: Battery, trip: Trip, from_s: float = 0.0) -> Run:
        """It is scored from the first waking after `from_s`."""
        elapsed_s = trip.time_s - trip.time_s[0]
        wakings_s = elapsed_s[1:][np.diff(elapsed_s) > lives.PAUSE_S]
        return self.run(LIVES, name, model, [Case(trip, None, wakings_s[wakings_s > from_s][0])])


def runs(folder: Path) -> Iterator[Run]:
    make, i3, leaf = Maker(folder), datasets.bmw_i3("train"), datasets.leaf("train")
    [car], [bus_a], [bus_b] = datasets.fleet_car("train"), *(datasets.lfp_bus(b, "train") for b in datasets.BUS_CELLS)
    nmc, lfp_a = load_model("nmc", cells=91, capacity_ah=150), load_model("lfp", cells=156, capacity_ah=645)
    lfp_b, leaf_nmc = load_model("lfp", cells=180, capacity_ah=645), load_model("nmc", cells=96, capacity_ah=66)

    yield make.life("car", nmc, _days(car, 0, 4))
    yield make.life("Leaf", leaf_nmc, lives.in_order(leaf[:8]))
    yield make.life("i3", load_model("nca", cells=96, capacity_ah=60), lives.in_order(i3, 100))
    yield make.life("car, each minute", nmc, lives.each_minute(_days(car, 0, 8)))
    altered = [make.life("car, wrong size", replace(nmc, capacity_ah=52.0), _days(car, 0, 2))]
    for change in (lives.other_cells, lives.larger_pack):
        trip = lives.in_order([_days(car, 0, CHANGE_DAYS), change(_days(car, CHANGE_DAYS, 2 * CHANGE_DAYS))])
        altered.append(make.life(f"car, {change.__name__}", nmc, trip, (CHANGE_DAYS + 0.5) * DAY_S))
    yield from (replace(run, altered=True) for run in altered)
    yield make.life("bus_a", lfp_a, _days(bus_a, 0, 7))
    yield make.life("bus_b", lfp_b, _days(bus_b, 0, 4))
    yield make.life("home", load_model("lfp", cells=8, capacity_ah=630), _days(lives.home(), 0, 7))

    own_i3, unseen = make.trained([t for k, t in enumerate(i3) if k // 3 % 3], 96), i3[::9] + i3[2::9]
    own_car, own_leaf = make.trained([_days(car, 0, 7)], 91), train(leaf[:10], name="leaf", cells=96)
    own_bus, cells, aged = train([_days(bus_a, 0, 8)], name="bus", cells=156), datasets.panasonic("train"), _aged()
    own_cell = train([t.rows(slice(None, None, 10)) for k, t in enumerate(cells) if k % 4], name="cell")
    slow, fast = [t.rows(slice(None, None, 100)) for t in unseen], [t.rows(slice(None, None, 10)) for t in unseen]
    for scenario in ("cold", "offset", "known", "wrong"):
        yield make.run(TRIPS, f"i3, {scenario}", own_i3, [c for t in slow for c in cases(scenario, t, 60.0)])
    yield make.run(TRIPS, "i3, every 20 s", own_i3, [Case(t.rows(slice(None, None, 2))) for t in slow])
    yield make.run(TRIPS, "i3, joined", own_i3, _joined(fast))
    yield make.run(TRIPS, "i3 as another car", own_i3.for_other_battery(), [Case(t) for t in slow])
    yield make.run(TRIPS, "cell, joined", own_cell, _joined([t.rows(slice(None, None, 10)) for t in cells[::4]], 6))
    yield make.run(TRIPS, "cell, from full", own_cell, [Case(t.rows(slice(0, 8000, 10))) for t in cells[::4]])
    yield make.run(TRIPS, "cell, ageing", train(aged[:10], name="aged"), [Case(lives.in_order(aged[10::8]))])
    yield make.run(TRIPS, "car", own_car, [Case(_days(car, 8, 9.5))])
    yield make.run(TRIPS, "Leaf", own_leaf, [Case(day.rows(slice(500))) for day in leaf[10:]])
    yield make.run(TRIPS, "car, generic", nmc, [Case(_days(car, 8, 11))])
    yield make.run(TRIPS, "Leaf, generic", leaf_nmc, [Case(day.rows(slice(600))) for day in leaf[::2]])
    cold, mild, hot = datasets.calce_nmc("DST")
    yield make.run(TRIPS, "cell, one profile", train([cold, hot], name="cell"), [Case(mild.rows(slice(None, None, 2)))])
    yield make.run(TRIPS, "bus_a", own_bus, [Case(_days(bus_a, 9, 14))])
    yield make.run(TRIPS, "bus_a, generic", lfp_a, [Case(_days(bus_a, 9, 14))])
    yield make.run(TRIPS, "bus_b, generic", lfp_b, [Case(bus_b)])

    subjects = [
        faults.drive("i3", own_i3.for_other_battery(), max(fast, key=len).rows(slice(1200))),
        faults.drive("Leaf", own_leaf, leaf[11].rows(slice(600))),
        faults.charge("car", own_car, _days(car, 7, 15), 1, before=300),
        faults.charge("bus_a", own_bus, _days(bus_a, 8, 15), 1, before=300),
    ]
    lone = slice(None, None, 6)
    subjects.append(faults.Subject("car, each minute", own_car, subjects[2].trip.rows(lone), subjects[2].struck[lone]))
    for subject in subjects:
        for fault, alter in (faults.FAULTS | {"wild readings": _wild}).items():
            trip = alter(subject)
            case = Case(trip, faults.start_pct(fault, trip))
            yield make.run(FAULTS, f"{subject.name}, {fault}", subject.model, [case])


def _wild(subject: faults.Subject) -> Trip:
    """The first reading, and every fiftieth, is a tenth too low."""
    trip = subject.trip
    return replace(trip, voltage_v=trip.voltage_v * np.where(np.arange(len(trip)) % 50, 1.0, 0.9))


def _days(trip: Trip, first: float, last: float) -> Trip:
    [early] = first_days([trip], last)
    return early.rows(early.time_s - trip.time_s[0] >= first * DAY_S)


def _joined(trips: Sequence[Trip], parts: int = 3) -> list[Case]:
    firsts = ((trip, len(trip) * k // parts) for trip in trips for k in range(1, parts))
    return [Case(trip.rows(slice(first, first + JOINED_ROWS))) for trip, first in firsts]


def _aged() -> list[Trip]:
    """The NASA cell's cycles, less those on which its accuracy is stated."""
    return [trip for trip, _ in islice(datasets.nasa(), 140)]
