"""--learn, through the real command: python -m benchmarks.learning [ROW... | month | kills]

Each row replays early data from a generic model, and then later data without its SOC into the same folder.
"""

import csv
import json
import logging
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import datasets
from streamer.evaluation.metrics import Metrics, Track, measure, pool
from streamer.evaluation.plots import COLOURS, png
from streamer.records.trip import Trip

DAY_S = 86400.0
CAR, BUS = ("--model", "nmc", "--cells", "91"), ("--model", "lfp", "--cells", "156")
MAX_MEMORY_MB, MAX_MISLEADING_PCT = 500, 2.0
MONTH_PLOT = Path(__file__).parents[1] / "docs/learning.png"
FIGURES = itemgetter("time", "soc_pct", "soc_low_pct", "soc_high_pct")
KILLS, KILL_AFTER_S = 50, (0.5, 5.0)


@dataclass(frozen=True)
class Row:
    label: str
    early: Callable[[], list[Trip]]
    later: Callable[[], list[Trip]]
    options: tuple[str, ...]
    labelled: bool
    rmse: float
    inside: float
    half_width: float


def first_days(trips: list[Trip], days: float) -> list[Trip]:
    return [trips[0].rows(trips[0].time_s - trips[0].time_s[0] < days * DAY_S)]


def _car(split: str, days: float = np.inf) -> Callable[[], list[Trip]]:
    return lambda: first_days(datasets.fleet_car(split), days)


def _bus(split: str, days: float = np.inf) -> Callable[[], list[Trip]]:
    return lambda: first_days(datasets.lfp_bus("bus_a", split), days)


LEAF = (lambda: datasets.leaf("train"), lambda: datasets.leaf("test"), ("--vehicle", "nissan-leaf-24kwh"))
ROWS = {
    "car": Row("Fleet car, 3 days", _car("train", 3), _car("test"), (*CAR, "--capacity-ah", "150"), True, 0.8, 90, 3),
    "leaf": Row("Leaf, 15 days", *LEAF, True, 2.0, 88, 5),
    "bus": Row("bus_a, 7 days", _bus("train", 7), _bus("test"), (*BUS, "--capacity-ah", "645"), True, 3.0, 88, 6),
    "car-alone": Row("Fleet car, no SOC", _car("train"), _car("test"), (*CAR, "--capacity-ah", "139"), False, 3, 88, 8),
    "bus-alone": Row("bus_a, no SOC", _bus("train"), _bus("test"), (*BUS, "--capacity-ah", "585"), False, 3, 88, 8),
}


def command(trips: Sequence[Trip], folder: Path, options: Sequence[str], *, labelled: bool) -> list[str]:
    """Write the trips as one plain trip, and return what replays it."""
    columns = ["voltage_v", "current_a", "battery_temp_c", *["soc_pct"] * labelled]
    with (folder / "trip.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *columns])
        for trip in trips:
            times = (datetime.fromtimestamp(s, UTC).isoformat() for s in _unix_s(trip).tolist())
            cells = (["" if x != x else x for x in getattr(trip, column).tolist()] for column in columns)
            writer.writerows(zip(times, *cells, strict=True))
    replay = ["--replay", str(folder / "trip.csv"), "--speed", "max", "--no-mqtt", "--output", "-"]
    return [sys.executable, "-m", "streamer", *replay, "--learn", "--state-dir", str(folder / "state"), *options]


def replay(trips: Sequence[Trip], folder: Path, options: Sequence[str], *, labelled: bool) -> tuple[Track, list[str]]:
    """Each row against the newest estimate at or before it, and the model that gave that."""
    # Only a little of each line is kept, since a child's peak of memory starts from this process's size.
    with (folder / "out.jsonl").open("w+") as output:
        arguments = command(trips, folder, options, labelled=labelled)
        done = subprocess.run(arguments, stdout=output, stderr=subprocess.PIPE, text=True, check=True)
        output.seek(0)
        rows = [(*FIGURES(p), p["status"] == "ok", sys.intern(p["model"])) for p in map(json.loads, output)]
    print(*(line for line in done.stderr.splitlines() if "Next:" in line), sep="\n", file=sys.stderr)
    unix_s, table = np.concatenate([_unix_s(trip) for trip in trips]), np.array([row[:-1] for row in rows])
    newest = np.maximum(np.searchsorted(table[:, 0], unix_s + 1e-3) - 1, 0)
    _, soc, low, high, ok = table[newest].T
    track = Track(unix_s - unix_s[0], np.concatenate([trip.soc_pct for trip in trips]), soc, low, high, ok)
    return track, [rows[k][-1] for k in newest.tolist()]


def score(row: Row) -> bool:
    with tempfile.TemporaryDirectory() as name:
        for trip in row.early():
            replay([trip], Path(name), row.options, labelled=row.labelled)
        m = measure(pool(replay([trip], Path(name), row.options, labelled=False)[0] for trip in row.later()))
    met = (
        (m.rmse_pct or 0) <= row.rmse
        and (m.coverage_pct or 0) >= row.inside
        and (m.half_width_pct or 0) <= row.half_width
    )
    return _print(row.label, m, met=met)


def month() -> bool:
    """The fleet car's whole month as one run with its SOC, from the generic model. Draws docs/learning.png."""
    trips = [*datasets.fleet_car("train"), *datasets.fleet_car("test")]
    with tempfile.TemporaryDirectory() as name:
        track, models = replay(trips, Path(name), ROWS["car"].options, labelled=True)
    day = (track.elapsed_s // DAY_S).astype(int)
    days = {k: measure(track.rows(day == k)) for k in np.unique(day).tolist()}
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots()
    noons, half_widths, errors = np.array([(k + 0.5, m.half_width_pct, m.rmse_pct) for k, m in days.items()], float).T
    axes.plot(noons, half_widths, "o-", color=COLOURS["counter"], label="Half-width of the bounds")
    axes.plot(noons, errors, "o-", color=COLOURS["fused"], label="Error (RMSE)")
    changes = [track.elapsed_s[k] / DAY_S for k in range(1, len(models)) if models[k] != models[k - 1]]
    axes.vlines(changes, 0, 1, "grey", "dotted", transform=axes.get_xaxis_transform(), label="A new model")
    axes.set(xlabel="Days", ylabel="Points of SOC", xlim=(0, max(days) + 1), ylim=(0, None))
    MONTH_PLOT.write_bytes(png(figure))
    m = measure(track)
    return _print("Fleet car, all along its month", m, met=(m.misleading_pct or 0) <= MAX_MISLEADING_PCT)


def _print(label: str, m: Metrics, *, met: bool) -> bool:
    figures = f"{m.rmse_pct:.2f} | {m.coverage_pct:.1f} % | {m.half_width_pct:.1f} | {m.misleading_pct:.1f} %"
    print(f"| {label} | {figures} |", *(() if met else ("MISSED",)), flush=True)
    return met


def kills() -> bool:
    """Cut off service and trainer together, again and again. Each model and the history must end as they do uncut."""
    import psutil

    trips, rng, done = first_days(datasets.fleet_car("train"), 1.6), random.Random(0), 0

    def learnt(folder: Path) -> dict[str, bytes]:
        kept = [*folder.glob("state/learnt/history/*_*"), *folder.glob("state/learnt/model-*")]
        return {path.name: path.read_bytes() for path in kept}

    with tempfile.TemporaryDirectory() as name:
        # One replay fills the history and is cut at its first training. Short runs then have to finish that.
        def begin(folder: Path) -> list[str]:
            folder.mkdir()
            with subprocess.Popen(command(trips, folder, ROWS["car"].options, labelled=True), **QUIET) as process:
                while not (folder / "state/learnt/job/request.json").exists() and process.poll() is None:
                    time.sleep(0.01)
                process.kill()
            return command([trips[0].rows(slice(3))], folder, ROWS["car"].options, labelled=True)

        subprocess.run(begin(Path(name, "uncut")), check=True, **QUIET)
        expected, rounds = learnt(Path(name, "uncut")), 0
        while done < KILLS:
            short_run, rounds = begin(folder := Path(name, f"cut-{rounds}")), rounds + 1
            while True:
                with subprocess.Popen(short_run, **QUIET) as process:
                    while not (trainers := psutil.Process(process.pid).children()) and process.poll() is None:
                        time.sleep(0.02)
                    try:
                        process.wait(rng.uniform(*KILL_AFTER_S))
                        break
                    except subprocess.TimeoutExpired:
                        process.kill()
                        psutil.wait_procs(trainers)
                        done += 1
            if process.returncode or learnt(folder) != expected or not any("model" in each for each in expected):
                print(f"After {done} kills, what was learnt differs from an uncut run. MISSED")
                return False
    print(f"{done} kills over {rounds} trainings: each ended with the same bytes as an uncut run", flush=True)
    return True


QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def _unix_s(trip: Trip) -> np.typing.NDArray[np.float64]:
    return np.asarray((trip.start_unix_s or 0.0) + trip.time_s - trip.time_s[0])


def main() -> int:
    logging.disable(logging.WARNING)
    others = {"month": month, "kills": kills}
    if unknown := set(names := sys.argv[1:] or [*ROWS, *others]) - {*ROWS, *others}:
        raise SystemExit(f"No row {unknown.pop()}. Choose from: {', '.join([*ROWS, *others])}.")
    print("| Learnt from | RMSE | Inside | Half-width | Misleading |\n|---|---|---|---|---|", flush=True)
    with ThreadPoolExecutor(2) as threads:
        met = list(threads.map(lambda name: score(ROWS[name]) if name in ROWS else others[name](), names))
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"The largest process took {peak_mb:.0f} MB")
    return 0 if all(met) and peak_mb <= MAX_MEMORY_MB else 1


if __name__ == "__main__":
    raise SystemExit(main())
