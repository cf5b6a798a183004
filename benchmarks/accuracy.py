"""Every accuracy figure, from the original files: python -m benchmarks.accuracy [SET...]"""

import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from math import hypot, inf

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.scenarios import SCENARIOS, first_logged, score
from benchmarks.shunt import shunt_track
from streamer import Estimator, InputError, load_model
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.noise import FOREST_HORIZONS, VOLTAGE_HORIZONS
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Metrics, Track, measure, pool
from streamer.records.trip import Trip
from streamer.training.segments import DAY_S, split_segments
from streamer.training.train import FOLDS, train

MIN_INSIDE_PCT, MIN_GENERIC_INSIDE_PCT = 88.0, 90.0
I3_RMSE_BARS = {"cold": 3.0, "mid": 3.5, "offset": 3.5, "sparse": 3.3, "known": 1.0, "wrong": 3.3}
NASA_TRAINING_CYCLES, NASA_SCORED_CYCLES, NASA_BAR_PCT = 10, 20, 3.0
TRIP_61 = "TripB29"
# For the generic model with the true start, and the trained one with it and without.
BUS_RMSE_BARS = {"bus_a": (4.2, 2.5, 3.0), "bus_b": (12.0, 7.0, 7.5)}
MAX_BUS_MISLEADING_PCT, MIN_BUS_OK_PCT = 2.0, 80.0
MAX_THIN_MISLEADING_PCT, THIN_LOGS_S = 3.0, {"20 minutes": 1200.0, "2 hours": 7200.0}
MAX_FAULT_MISLEADING_PCT, MIN_CLEAN_OK_PCT = 5.0, 95.0
ANY_SHARE = (0.0, 100.0)
HEADINGS = ("Data", "RMSE", "MAE", "Max", "Inside", "Half-width", "Misleading", "ok")


@dataclass(frozen=True)
class Row:
    """A line of the table, and the bars that it must meet."""

    label: str
    metrics: Metrics
    rmse: float = inf
    mae: float = inf
    inside: tuple[float, float] = (MIN_INSIDE_PCT, 100.0)
    half_width: float = inf
    misleading: float = 100.0
    ok: float = 0.0

    def __str__(self) -> str:
        m = self.metrics
        bounds = "| | |" if m.coverage_pct is None else f"| {m.coverage_pct:.1f} % | {m.half_width_pct:.1f} |"
        shares = "| |" if m.ok_pct is None else f"{m.misleading_pct:.1f} % | {m.ok_pct:.1f} % |"
        errors = f"{m.rmse_pct:.2f} | {m.mae_pct:.2f} | {m.max_error_pct:.1f}" if m.rows else "| |"
        return f"| {self.label} | {errors} {bounds} {shares}"

    @property
    def met(self) -> bool:
        m = self.metrics
        return (
            (m.rmse_pct or 0) <= self.rmse
            and (m.mae_pct or 0) <= self.mae
            and self.inside[0] <= (m.coverage_pct or 0) <= self.inside[1]
            and (m.half_width_pct or 0) <= self.half_width
            and (100 if m.misleading_pct is None else m.misleading_pct) <= self.misleading
            and (m.ok_pct or 0) >= self.ok
        )


@dataclass(frozen=True)
class Claim:
    """A bar that is not a line of the table."""

    text: str
    met: bool

    def __str__(self) -> str:
        return self.text


Results = Iterator[Row | Claim]


def _compared(
    label: str,
    model: Battery,
    trips: Sequence[Trip],
    scenario: str,
    row: Callable[[str, Metrics], Row] = Row,
    rated_ah: float | None = None,
) -> Results:
    """The fused estimate, held to the bars of `row`, and under it the circuit filter alone, held to none."""
    yield row(label, score(model, trips, scenario, rated_ah))
    yield Row(f"{label}: circuit alone", score(model, trips, scenario, rated_ah, use_forest=False), inside=ANY_SHARE)


def i3_test() -> Results:
    """The shipped model on the car that it was trained on."""
    model, trips = load_model("bmw-i3-60ah").on_own_battery(), datasets.bmw_i3("test")
    for scenario in SCENARIOS:
        row = partial(Row, rmse=I3_RMSE_BARS[scenario], half_width=6 if scenario == "cold" else inf)
        yield from _compared(f"i3 test, {scenario}", model, trips, scenario, row, rated_ah=60.0)
    example = [trip for trip in trips if trip.name.startswith(TRIP_61)]
    yield from _compared("i3 trip 61, cold", model, example, "cold", partial(Row, inside=ANY_SHARE))


def i3_plain() -> Results:
    """The same trips as a plain replay gets them: as the model of another car."""
    model, trips = load_model("bmw-i3-60ah"), datasets.bmw_i3("test")
    for scenario in SCENARIOS:
        yield Row(f"i3 test as another car, {scenario}", score(model, trips, scenario, 60.0), I3_RMSE_BARS[scenario])


def i3_cross_validation() -> Results:
    """The whole of training, calibration included, is repeated without each fifth of the days."""
    trips = datasets.bmw_i3("train")
    _, days = split_segments(trips)
    tracks: defaultdict[str, list[Track]] = defaultdict(list)
    for fold in range(FOLDS):
        model = train([t for t, day in zip(trips, days, strict=True) if day % FOLDS != fold], name="fold", cells=96)
        for trip in (t for t, day in zip(trips, days, strict=True) if day % FOLDS == fold):
            run = run_trip(Estimator(model), trip)
            tracks["fused"].append(run.fused)
            tracks["forest alone"].append(run.forest)
            tracks["counter alone"].append(run.counter)
            tracks["circuit filter alone"].append(run_trip(Estimator(model, use_forest=False), trip).fused)
            tracks["errors taken as fresh"].append(run_trip(Estimator(_without_lasting_errors(model)), trip).fused)
    figures = {name: measure(pool(listed)) for name, listed in tracks.items()}
    fused = figures.pop("fused")
    yield Row("i3 train, by day", fused, 1.5, inside=(92, 98), half_width=4)
    yield from (Row(f"i3 train, by day: {name}", metrics, inside=ANY_SHARE) for name, metrics in figures.items())
    yield Claim("Fused beats each part", all((m.rmse_pct or 0) > (fused.rmse_pct or 0) for m in figures.values()))


def _without_lasting_errors(model: Model) -> Model:
    """The usual filter: the same errors, each moved to the white noise of the same basis."""
    v, f = model.noise.voltage, model.noise.forest
    voltage = (hypot(v[0], v[4], v[11]), hypot(v[1], v[5], v[12]), hypot(v[2], v[6], v[7], v[13]))
    forest = (hypot(f[0], f[2], f[4]), hypot(f[3], f[5]))
    noise = replace(
        model.noise, voltage=(0.0,) * len(VOLTAGE_HORIZONS) + voltage, forest=(0.0,) * len(FOREST_HORIZONS) + forest
    )
    return replace(model, noise=noise)


def panasonic() -> Results:
    model, trips = train(datasets.panasonic("train"), name="panasonic"), datasets.panasonic("test")
    yield from _compared("Panasonic NCA, from full", model, trips, "cold", partial(Row, mae=0.5))
    yield from _compared("Panasonic NCA, mid", model, trips, "mid", partial(Row, rmse=1.5))


def calce() -> Results:
    model, trips = train(datasets.calce_nmc("DST"), name="calce"), datasets.calce_nmc("FUDS", "US06", "BJDST")
    yield from _compared("CALCE NMC, from 80 %", model, trips, "cold", partial(Row, rmse=0.5))
    yield from _compared("CALCE NMC, mid", model, trips, "mid", partial(Row, rmse=1.0))


def a123() -> Results:
    model, trips = train(datasets.calce_lfp("train"), name="a123"), datasets.calce_lfp("test")
    yield from _compared("A123 LFP, from full", model, trips, "cold")
    yield from _compared("A123 LFP, mid", model, trips, "mid", partial(Row, rmse=2.0))


def fleet_car() -> Results:
    model = train(datasets.fleet_car("train"), name="fleet", cells=91)
    yield from _compared("Fleet car, one run", model, datasets.fleet_car("test"), "cold", partial(Row, rmse=0.8))


def leaf() -> Results:
    model = train(datasets.leaf("train"), name="leaf", cells=96)
    yield from _compared("Leaf, each day", model, datasets.leaf("test"), "cold", partial(Row, rmse=1.8))


def bus_a() -> Results:
    return _bus("bus_a")


def bus_b() -> Results:
    return _bus("bus_b")


def _bus(name: str) -> Results:
    """The second half of the month, as one run."""
    cells, trips = datasets.BUS_CELLS[name], datasets.lfp_bus(name, "test")
    generic_bar, known_bar, cold_bar = BUS_RMSE_BARS[name]
    row = partial(Row, inside=ANY_SHARE, misleading=MAX_BUS_MISLEADING_PCT, ok=MIN_BUS_OK_PCT)
    model = load_model("lfp", cells=cells, capacity_ah=datasets.BUS_RATED_AH)
    yield from _compared(f"{name}, generic lfp, true start", model, trips, "known", partial(row, rmse=generic_bar))
    yield from _compared(f"{name}, generic lfp, no start", model, trips, "cold", row)
    model = train(datasets.lfp_bus(name, "train"), name=name, cells=cells)
    yield from _compared(f"{name}, trained, true start", model, trips, "known", partial(row, rmse=known_bar))
    yield from _compared(f"{name}, trained, no start", model, trips, "cold", partial(row, rmse=cold_bar))


def shunt() -> Results:
    """The baseline for the buses, on the same runs."""
    for name, cells in datasets.BUS_CELLS.items():
        [trip] = datasets.lfp_bus(name, "test")
        for kind, capacity_ah in (("rated", datasets.BUS_RATED_AH), ("real", datasets.BUS_REAL_AH[name])):
            metrics = measure(shunt_track(trip, cells, capacity_ah))
            yield Row(f"{name}, shunt monitor, true start, {kind} capacity", metrics, inside=ANY_SHARE)


def thin() -> Results:
    """Models from the first data that an owner would have, on all of the test data."""
    [weeks], days, test_days = datasets.fleet_car("train"), datasets.leaf("train"), datasets.leaf("test")
    first_day = weeks.rows(weeks.time_s - weeks.time_s[0] < DAY_S)
    yield from _thin("Fleet car", [weeks], first_day, datasets.fleet_car("test"), cells=91)
    yield from _thin("Leaf", days, days[0], test_days, cells=96)
    metrics = score(train(days[:5], name="thin", cells=96), test_days, "cold")
    yield Row("Leaf, trained on five days", metrics, misleading=MAX_THIN_MISLEADING_PCT)


def _thin(battery: str, logs: list[Trip], first_day: Trip, tests: list[Trip], cells: int) -> Results:
    amounts = {amount: first_logged(logs, duration_s) for amount, duration_s in THIN_LOGS_S.items()}
    for amount, trips in (amounts | {"one day": [first_day]}).items():
        label = f"{battery}, trained on {amount}"
        try:
            model = train(trips, name="thin", cells=cells)
        except InputError as error:
            yield Claim(f"{label}: refused: {error}", True)
        else:
            yield Row(label, score(model, tests, "cold"), inside=ANY_SHARE, misleading=MAX_THIN_MISLEADING_PCT)


def faults() -> Results:
    """Faulty sensors and wrong set-ups, and the clean runs that they are made from."""
    from benchmarks.faults import results

    for label, metrics in results():
        ok = MIN_CLEAN_OK_PCT if label.endswith("clean") else 0.0
        yield Row(label, metrics, inside=ANY_SHARE, misleading=MAX_FAULT_MISLEADING_PCT, ok=ok)


def nasa() -> Results:
    """One estimator follows the cell through its life. It sees the discharges only."""
    cycles, label = datasets.nasa(), "NASA B0005, last 20 cycles"
    model = train([trip for trip, _ in cycles[:NASA_TRAINING_CYCLES]], name="nasa")
    metrics, errors_pct = _through_life(Estimator(model), cycles)
    yield Row(label, metrics)
    alone, _ = _through_life(Estimator(model, use_forest=False), cycles)
    yield Row(f"{label}: circuit alone", alone, inside=ANY_SHARE)
    text = f"{label}: capacity off by {np.mean(errors_pct):.1f} % on average, {max(errors_pct):.1f} % at most"
    yield Claim(text, max(errors_pct) <= NASA_BAR_PCT)


def _through_life(estimator: Estimator, cycles: list[tuple[Trip, float]]) -> tuple[Metrics, list[float]]:
    """The figures of the last cycles, and the error of the capacity after each of them."""
    tracks, errors_pct = [], []
    for trip, measured_ah in cycles:
        estimates = [estimate for sample in trip.samples() if (estimate := estimator.step(sample))]
        columns = np.array([(e.soc_pct, e.soc_low_pct, e.soc_high_pct, e.status == "ok") for e in estimates]).T
        tracks.append(Track(trip.time_s, trip.soc_pct, *columns))
        errors_pct.append(abs(100 * (estimates[-1].capacity_ah / measured_ah - 1)))
    return measure(pool(tracks[-NASA_SCORED_CYCLES:])), errors_pct[-NASA_SCORED_CYCLES:]


def generic() -> Results:
    """Each pack is given its rated size."""
    row = partial(Row, inside=(MIN_GENERIC_INSIDE_PCT, 100.0))
    for label, trips, cells, rated_ah in (
        ("Leaf", datasets.leaf("test"), 96, 66.0),
        ("fleet car", datasets.fleet_car("test"), 91, 150.0),
    ):
        model = load_model("nmc", cells=cells, capacity_ah=rated_ah)
        yield from _compared(f"Generic nmc on the {label}", model, trips, "cold", row)


SETS: dict[str, Callable[[], Results]] = {
    function.__name__.replace("_", "-"): function
    for functions in (
        (i3_cross_validation, i3_test, i3_plain, panasonic, calce, a123, fleet_car, leaf, nasa, generic),
        (bus_a, bus_b, shunt, thin, faults),
    )
    for function in functions
}


def _run(name: str) -> list[Row | Claim]:
    logging.disable(logging.WARNING)  # The readers' remarks on these files are the same every time.
    with threadpool_limits(1):
        return list(SETS[name]())


def main() -> int:
    if unknown := set(sys.argv[1:]) - set(SETS):
        raise SystemExit(f"No set {unknown.pop()}. Choose from: {', '.join(SETS)}.")
    print(f"| {' | '.join(HEADINGS)} |\n|{'---|' * len(HEADINGS)}", flush=True)
    met = True
    with ProcessPoolExecutor() as processes:
        for results in processes.map(_run, sys.argv[1:] or SETS):
            for result in results:
                print(result, *(() if result.met else ("MISSED",)), flush=True)
                met &= result.met
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
