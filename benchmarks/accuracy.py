"""Every accuracy figure, from the original files: python -m benchmarks.accuracy [SET...]"""

import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from math import hypot, inf

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.scenarios import SCENARIOS, score
from streamer import Estimator, load_model
from streamer.estimation.battery.model import Model
from streamer.estimation.battery.noise import FOREST_HORIZONS, VOLTAGE_HORIZONS
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Metrics, Track, measure, pool
from streamer.training.outings import split_outings
from streamer.training.train import FOLDS, train

MIN_INSIDE_PCT, MIN_GENERIC_INSIDE_PCT = 88.0, 90.0
I3_RMSE_BARS = {"cold": 3.0, "mid": 3.5, "offset": 3.5, "sparse": 3.3, "known": 1.0, "wrong": 3.3}
NASA_TRAINING_CYCLES, NASA_SCORED_CYCLES, NASA_BAR_PCT = 10, 20, 3.0


@dataclass(frozen=True)
class Row:
    """A line of the table, and the bars that it must meet."""

    label: str
    metrics: Metrics
    rmse: float = inf
    mae: float = inf
    inside: tuple[float, float] = (MIN_INSIDE_PCT, 100.0)
    half_width: float = inf

    def __str__(self) -> str:
        m = self.metrics
        bounds = "| | |" if m.coverage_pct is None else f"| {m.coverage_pct:.1f} % | {m.half_width_pct:.1f} |"
        return f"| {self.label} | {m.rmse_pct:.2f} | {m.mae_pct:.2f} | {m.max_error_pct:.1f} {bounds}"

    @property
    def met(self) -> bool:
        m = self.metrics
        return (
            (m.rmse_pct or 0) <= self.rmse
            and (m.mae_pct or 0) <= self.mae
            and self.inside[0] <= (m.coverage_pct or 0) <= self.inside[1]
            and (m.half_width_pct or 0) <= self.half_width
        )


@dataclass(frozen=True)
class Claim:
    """A bar that is not a line of the table."""

    text: str
    met: bool

    def __str__(self) -> str:
        return self.text


Results = Iterator[Row | Claim]


def i3_test() -> Results:
    model, trips = load_model("bmw-i3-60ah"), datasets.bmw_i3("test")
    for scenario in SCENARIOS:
        metrics = score(model, trips, scenario, rated_ah=60.0)
        yield Row(f"i3 test, {scenario}", metrics, I3_RMSE_BARS[scenario], half_width=6 if scenario == "cold" else inf)


def i3_cross_validation() -> Results:
    """The whole of training, calibration included, is repeated without each fifth of the days."""
    trips = datasets.bmw_i3("train")
    _, days = split_outings(trips)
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
    yield from (Row(f"i3 train, by day: {name}", metrics, inside=(0, 100)) for name, metrics in figures.items())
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
    yield Row("Panasonic NCA, from full", score(model, trips, "cold"), mae=0.5)
    yield Row("Panasonic NCA, mid", score(model, trips, "mid"), 1.5)


def calce() -> Results:
    model, trips = train(datasets.calce_nmc("DST"), name="calce"), datasets.calce_nmc("FUDS", "US06", "BJDST")
    yield Row("CALCE NMC, from 80 %", score(model, trips, "cold"), 0.5)
    yield Row("CALCE NMC, mid", score(model, trips, "mid"), 1.0)


def a123() -> Results:
    model, trips = train(datasets.calce_lfp("train"), name="a123"), datasets.calce_lfp("test")
    yield Row("A123 LFP, from full", score(model, trips, "cold"))
    yield Row("A123 LFP, mid", score(model, trips, "mid"), 2.0)


def fleet_car() -> Results:
    model = train(datasets.fleet_car("train"), name="fleet", cells=91)
    yield Row("Fleet car, one run", score(model, datasets.fleet_car("test"), "cold"), 0.8)


def leaf() -> Results:
    model = train(datasets.leaf("train"), name="leaf", cells=96)
    yield Row("Leaf, each day", score(model, datasets.leaf("test"), "cold"), 1.8)


def nasa() -> Results:
    """One estimator follows the cell through its life. It sees the discharges only."""
    cycles = datasets.nasa()
    estimator = Estimator(train([trip for trip, _ in cycles[:NASA_TRAINING_CYCLES]], name="nasa"))
    tracks, errors_pct = [], []
    for trip, measured_ah in cycles:
        estimates = [estimate for sample in trip.samples() if (estimate := estimator.step(sample))]
        columns = np.array([(e.soc_pct, e.soc_low_pct, e.soc_high_pct) for e in estimates]).T
        tracks.append(Track(trip.time_s, trip.soc_pct, *columns))
        errors_pct.append(abs(100 * (estimates[-1].capacity_ah / measured_ah - 1)))
    yield Row("NASA B0005, last 20 cycles", measure(pool(tracks[-NASA_SCORED_CYCLES:])))
    last = errors_pct[-NASA_SCORED_CYCLES:]
    text = f"NASA B0005, last 20 cycles: capacity off by {np.mean(last):.1f} % on average, {max(last):.1f} % at most"
    yield Claim(text, max(last) <= NASA_BAR_PCT)


def generic() -> Results:
    """Each pack is given its rated size."""
    for label, trips, cells, rated_ah in (
        ("Leaf", datasets.leaf("test"), 96, 66.0),
        ("fleet car", datasets.fleet_car("test"), 91, 150.0),
    ):
        metrics = score(load_model("nmc", cells=cells, capacity_ah=rated_ah), trips, "cold")
        yield Row(f"Generic nmc on the {label}", metrics, inside=(MIN_GENERIC_INSIDE_PCT, 100))


SETS: dict[str, Callable[[], Results]] = {
    function.__name__.replace("_", "-"): function
    for function in (i3_cross_validation, i3_test, panasonic, calce, a123, fleet_car, leaf, nasa, generic)
}


def _run(name: str) -> list[Row | Claim]:
    logging.disable(logging.WARNING)  # The readers' remarks on these files are the same every time.
    with threadpool_limits(1):
        return list(SETS[name]())


def main() -> int:
    if unknown := set(sys.argv[1:]) - set(SETS):
        raise SystemExit(f"No set {unknown.pop()}. Choose from: {', '.join(SETS)}.")
    print("| Data | RMSE | MAE | Max | Inside | Half-width |\n|---|---|---|---|---|---|", flush=True)
    met = True
    with ProcessPoolExecutor() as processes:
        for results in processes.map(_run, sys.argv[1:] or SETS):
            for result in results:
                print(result, *(() if result.met else ("MISSED",)), flush=True)
                met &= result.met
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
