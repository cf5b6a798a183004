"""Real vehicles' whole lives, each as one replay with --learn: python -m benchmarks.lives [LIFE...]

The car's own SOC is the reference, and teaches once its drive or charge has ended. The life `car` also draws
docs/learning.png.
"""

import logging
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks import datasets
from benchmarks.learning import DAY_S, replay, unix_times_s
from streamer.evaluation.metrics import Track, measure
from streamer.evaluation.plots import COLOURS, png
from streamer.records.trip import COLUMNS, Trip

PICTURE = Path(__file__).parents[1] / "docs/learning.png"
# Scoring starts after the first pause of this length, or a day after a change.
PAUSE_S = 1800.0
SHARP_PCT, MISS_PCT = 5.0, 2.0
MIN_INSIDE, MAX_MISLEADING, MAX_BETRAYED = 88.0, 2.0, 1.0
CHANGE_DAY, LAST_DAY = 8, 16
CAR = "--model nmc --cells 91 --capacity-ah 150"


@dataclass(frozen=True)
class Life:
    label: str
    trip: Callable[[], Trip]
    options: str
    rmse: float
    sharp: float
    change: Callable[[Trip], Trip] | None = None


def joined(read: Callable[[str], Sequence[Trip]], every: int = 1) -> Trip:
    """Training and test trips together, on their own dates."""
    return in_order([*read("train"), *read("test")], every)


def in_order(trips: Sequence[Trip], every: int = 1) -> Trip:
    trips = [trip.rows(slice(None, None, every)) for trip in trips]
    columns = {name: np.concatenate([getattr(trip, name) for trip in trips]) for name in COLUMNS}
    unix_s = np.concatenate([unix_times_s(trip) for trip in trips])
    columns["time_s"] = unix_s - unix_s.min()
    return Trip("life", **columns, start_unix_s=float(unix_s.min())).rows(np.unique(unix_s, return_index=True)[1])


def car() -> Trip:
    return joined(datasets.fleet_car)


def bus(name: str) -> Callable[[], Trip]:
    return lambda: joined(lambda split: datasets.lfp_bus(name, split))


def each_minute(trip: Trip) -> Trip:
    kept = [0]
    while (row := int(np.searchsorted(trip.time_s, trip.time_s[kept[-1]] + 60))) < len(trip):
        kept.append(row)
    return trip.rows(np.array(kept))


def home() -> Trip:
    return datasets.trip_files("sparse_logs/home_lfp*")[0]


def other_cells(trip: Trip) -> Trip:
    return replace(trip, voltage_v=(trip.voltage_v - 91 * 0.06).round())


def recalibrated(trip: Trip) -> Trip:
    return replace(trip, soc_pct=trip.soc_pct - 8)


def larger_pack(trip: Trip) -> Trip:
    return replace(trip, current_a=(1.6 * trip.current_a).round(1))


LIVES = {
    "car": Life("Fleet car, a month", car, CAR, 0.7, 97),
    "leaf": Life(
        "Nissan Leaf, 20 days of driving", lambda: joined(datasets.leaf), "--vehicle nissan-leaf-24kwh", 1.8, 85
    ),
    "i3": Life(
        "BMW i3, June to February",
        lambda: joined(datasets.bmw_i3, 20),
        "--model nca --cells 96 --capacity-ah 60",
        3,
        50,
    ),
    "bus_a": Life("LFP `bus_a`, a month", bus("bus_a"), "--model lfp --cells 156 --capacity-ah 645", 2.2, 60),
    "bus_b": Life(
        "LFP `bus_b`, whose logger loses charges", bus("bus_b"), "--model lfp --cells 180 --capacity-ah 645", 4.46, 8
    ),
    "home": Life("LFP home battery, a few rows an hour", home, "--model lfp --cells 8 --capacity-ah 630", 10.3, 0),
    "each-minute": Life("The car, with a sample a minute", lambda: each_minute(car()), CAR, 1.2, 90),
    "wrong-size": Life(
        "The car, given 52 Ah for 139", lambda: car().rows(slice(30_000)), CAR.replace("150", "52"), 1.2, 90
    ),
    "other-cells": Life("The car, with cells 60 mV lower from day 8", car, CAR, 1.7, 80, other_cells),
    "recalibrated": Life("The car, reading 8 points less from day 8", car, CAR, 1.7, 80, recalibrated),
    "larger-pack": Life("The car, with 1.6 times the pack from day 8", car, CAR, 1.7, 80, larger_pack),
}


def live(life: Life) -> tuple[Track, NDArray[np.bool_], float]:
    """Its estimates, which of them were trusted, and when scoring starts."""
    trips = [trip := life.trip()]
    elapsed_s = trip.time_s - trip.time_s[0]
    wakings_s = elapsed_s[1:][np.diff(elapsed_s) > PAUSE_S]
    scored_s = float(wakings_s[0])
    if life.change:
        changed_s = float(wakings_s[wakings_s > CHANGE_DAY * DAY_S][0])
        later = trip.rows((elapsed_s >= changed_s) & (elapsed_s < LAST_DAY * DAY_S))
        trips, scored_s = [trip.rows(elapsed_s < changed_s), life.change(later)], changed_s + DAY_S
    with tempfile.TemporaryDirectory() as folder:
        return *replay(trips, Path(folder), life.options.split(), labelled=True), scored_s


def report(life: Life, track: Track, trusted: NDArray[np.bool_], scored_s: float) -> bool:
    known = np.isfinite(track.error_pct)
    miss_pct = np.abs(track.error_pct) - np.where(track.error_pct > 0, *_reaches_pct(track))
    betrayed = 100 * float(np.mean((trusted & (miss_pct > MISS_PCT))[known]))
    scored = track.rows(known & (track.elapsed_s >= scored_s))
    m, sharp = measure(scored), 100 * float(np.mean((scored.ok > 0) & (np.maximum(*_reaches_pct(scored)) <= SHARP_PCT)))
    met = (m.rmse_pct or 0) <= life.rmse and sharp >= life.sharp and betrayed <= MAX_BETRAYED
    met &= (m.coverage_pct or 0) >= MIN_INSIDE and (m.misleading_pct or 0) <= MAX_MISLEADING
    figures = (
        f"{m.rmse_pct:.2f} | {m.coverage_pct:.0f} % | {m.half_width_pct:.1f} | {sharp:.0f} % | {m.misleading_pct:.1f} %"
    )
    aims = f"{life.rmse:g}, {life.sharp:g} %{'' if met else '; missed'}"
    print(f"| {life.label} | {figures} | {betrayed:.1f} % | {aims} |", flush=True)
    return met


def _reaches_pct(track: Track) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    return track.soc_pct - track.low_pct, track.high_pct - track.soc_pct


def draw(track: Track) -> None:
    """Against hours of driving and charging, so that the nights take no room."""
    hours = np.cumsum(np.minimum(np.diff(track.elapsed_s, prepend=0.0), 30.0)) / 3600
    figure = Figure(figsize=(9, 5), layout="constrained")
    first, whole = figure.subplots(2)
    early, estimate, car_pct = hours < 20, COLOURS["fused"], track.reference_pct
    first.fill_between(
        hours[early], track.low_pct[early], track.high_pct[early], color=estimate, alpha=0.25, lw=0, label="Bounds"
    )
    first.plot(hours[early], track.soc_pct[early], color=estimate, label="Estimate")
    first.plot(hours[early], car_pct[early], color="black", lw=0.8, label="The car's own SOC")
    first.set(
        title="From the first drive",
        xlabel="Hours of driving and charging",
        ylabel="SOC, %",
        xlim=(0, 20),
        ylim=(0, 102),
    )
    below_pct, above_pct = _reaches_pct(track)
    whole.fill_between(hours, -below_pct, above_pct, color=estimate, alpha=0.25, lw=0)
    whole.plot(hours, -track.error_pct, color="black", lw=0.3)
    whole.set(title="The whole month", xlabel="Hours of driving and charging", ylabel="Car less estimate, points")
    whole.set(xlim=(0, hours[-1]), ylim=(-10, 10))
    PICTURE.write_bytes(png(figure))


def main() -> int:
    logging.disable(logging.WARNING)
    if unknown := set(names := sys.argv[1:] or list(LIVES)) - set(LIVES):
        raise SystemExit(f"No life {unknown.pop()}. Choose from: {', '.join(LIVES)}.")
    print("| Life | RMSE | Inside | Half-width | Sharp | Misleading | Betrayed | Aims for RMSE and sharp |")
    print("|---" * 8 + "|", flush=True)
    met = True
    with ThreadPoolExecutor(2) as threads:
        for name, lived in zip(names, threads.map(live, [LIVES[name] for name in names]), strict=True):
            met &= report(LIVES[name], *lived)
            if name == "car":
                draw(lived[0])
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
