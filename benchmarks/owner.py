"""The dashboard's figure, state of health and time to target: python -m benchmarks.owner [display | health | target]"""

import csv
import gzip
import logging
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from benchmarks import datasets
from streamer import Estimator, load_model
from streamer.estimation.model.model import Battery
from streamer.records.nameplate import Nameplate
from streamer.records.payload import Payload, PayloadBuilder
from streamer.records.reading import Reading
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip
from streamer.sources.files.trip_settings import TripOptions
from streamer.training.train import train
from streamer.vehicles.profile import DEFAULT_PROFILE, load_profile

MAX_DISPLAY_RMSE_PCT, MIN_INSIDE_PCT = 2.0, 90.0
TARGETS_PCT = (80.0, 90.0)
# A charge is scored if it was logged without a longer gap than this.
MAX_GAP_S = 600.0


def readings(trip: Trip) -> Iterator[Reading]:
    start_s = 0.0 if trip.start_unix_s is None else trip.start_unix_s - trip.time_s[0]
    return map(Reading, replace(trip, time_s=trip.time_s + start_s).samples(), trip.soc_pct.tolist())


def payloads(estimator: Estimator, trip: Trip, *builders: PayloadBuilder) -> Iterator[list[Payload]]:
    for reading in readings(trip):
        if estimate := estimator.step(reading.sample):
            yield [builder.build(estimate, reading, estimator.outlook) for builder in builders]


def display() -> bool:
    builder = PayloadBuilder("i3", 0.0, nameplate=Nameplate(display=load_profile(DEFAULT_PROFILE).display))
    errors = []
    for path, trip in zip(datasets.find("bmw_i3/test/Trip*"), datasets.trip_files("bmw_i3/test/Trip*"), strict=True):
        shown = Trip.from_readings("", read_trip(path, TripOptions(columns={"soc_pct": "displayed SoC [%]"})))
        start_pct = float(trip.soc_pct[np.isfinite(trip.soc_pct)][0])
        estimator = Estimator(load_model(DEFAULT_PROFILE), initial_soc_pct=start_pct)
        errors += [
            (p["display_soc_pct"] or 0.0) - p["bms_soc_pct"]
            for (p,) in payloads(estimator, shown, builder)
            if p["bms_soc_pct"]
        ]
    rmse_pct = float(np.sqrt(np.mean(np.square(errors))))
    print(f"The i3's dashboard, from a known start: RMSE {rmse_pct:.2f}, at most {np.abs(errors).max():.1f}")
    return rmse_pct <= MAX_DISPLAY_RMSE_PCT


def health() -> bool:
    nasa, days = datasets.nasa(), datasets.leaf("train") + datasets.leaf("test")
    logged = []
    for day, path in zip(days, datasets.find("leafspy/train/*.gz") + datasets.find("leafspy/test/*.gz"), strict=True):
        with gzip.open(path, "rt") as file:
            logged.append((day, float(np.median([float(row["AHr"]) for row in csv.DictReader(file)])) / 1e4))
    logged.sort(key=lambda day: day[0].start_unix_s or 0.0)
    bus = {name: load_model("lfp", cells=cells, capacity_ah=645) for name, cells in datasets.BUS_CELLS.items()}
    rows = {
        "NASA cell, trained on its first 10 cycles": (train([t for t, _ in nasa[:10]], name="", cells=1), 2, nasa[10:]),
        "Leaf's `AHr`, trained": (train(datasets.leaf("train"), name="", cells=96), 66, logged),
        "Leaf's `AHr`, generic": (load_model("nmc", cells=96, capacity_ah=66), 66, logged),
        **{
            f"`{name}`, generic": (model, 645, [(datasets.lfp_bus(name, "test")[0], datasets.BUS_REAL_AH[name])])
            for name, model in bus.items()
        },
    }
    print("| Health of | Rows with one | Inside | Mean error | Half-width |\n|---|---|---|---|---|")
    return all([_health(label, *row) for label, row in rows.items()])


def _health(label: str, model: Battery, rated_ah: float, trips: Sequence[tuple[Trip, float]]) -> bool:
    estimator, builder = Estimator(model), PayloadBuilder("car", 0.0, nameplate=Nameplate(rated_ah))
    table = np.array(
        [
            (100 * true_ah / rated_ah, p["soh_pct"], p["soh_low_pct"], p["soh_high_pct"])
            for trip, true_ah in trips
            for (p,) in payloads(estimator, trip, builder)
        ],
        float,
    )
    true, soh, low, high = table[np.isfinite(table[:, 1])].T
    if not len(true):
        print(f"| {label} | 0 % | | | |", flush=True)
        return True
    inside_pct = 100 * float(np.mean((low <= true) & (true <= high)))
    figures = f"{inside_pct:.1f} % | {np.mean(soh - true):+.1f} | {np.mean(high - low) / 2:.1f}"
    print(f"| {label} | {100 * len(true) / len(table):.0f} % | {figures} |", flush=True)
    return inside_pct >= MIN_INSIDE_PCT


def target() -> bool:
    print("| Minutes off: ours / the present current's | To 80 % | To 90 % |\n|---|---|---|")
    met = True
    for name in ("fleet_car", *datasets.BUS_CELLS):
        if name == "fleet_car":
            [early], [late] = datasets.fleet_car("train"), datasets.fleet_car("test")
            model: Battery = train([early.rows(early.time_s - early.time_s[0] < 4 * 86400)], name="", cells=91)
        else:
            [late] = datasets.lfp_bus(name, "test")
            model = load_model("lfp", cells=datasets.BUS_CELLS[name], capacity_ah=645)
        builders = [PayloadBuilder("car", 0.0, target_soc_pct=target_pct) for target_pct in TARGETS_PCT]
        runs = zip(*payloads(Estimator(model), late, *builders), strict=True)
        errors = [_minutes_off(run, target_pct) for run, target_pct in zip(runs, TARGETS_PCT, strict=True)]
        met &= all(ours < plain for ours, plain in errors)
        print(f"| `{name}` | {' | '.join(f'{ours:.1f} / {plain:.1f}' for ours, plain in errors)} |", flush=True)
    return met


def _minutes_off(run: Sequence[Payload], target_pct: float) -> tuple[float, float]:
    """The mean absolute error against the time at which `soc_pct` did reach the target, over all such charges."""
    errors = []
    for charge in (list(rows) for doing, rows in groupby(run, lambda p: p["activity"]) if doing == "charging"):
        end = next((k for k, p in enumerate(charge) if p["soc_pct"] >= target_pct), 0)
        if end and np.diff([p["elapsed_s"] for p in charge[: end + 1]]).max() <= MAX_GAP_S:
            for p in charge[:end]:
                current_c, true_s = (p["current_a"] or 0) / (p["capacity_ah"] or 1), charge[end]["elapsed_s"]
                # The plain rule is spared the moments in which next to nothing flows.
                if current_c > 0.02:
                    guesses_s = np.array([p["time_to_target_s"], (target_pct - p["soc_pct"]) * 36 / current_c])
                    errors.append(guesses_s - (true_s - p["elapsed_s"]))
    ours, plain = np.abs(errors).mean(axis=0) / 60
    return float(ours), float(plain)


def main() -> int:
    logging.disable(logging.WARNING)
    parts = {"display": display, "health": health, "target": target}
    if unknown := set(names := sys.argv[1:] or list(parts)) - set(parts):
        raise SystemExit(f"No part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    return 0 if all([parts[name]() for name in names]) else 1


if __name__ == "__main__":
    raise SystemExit(main())
