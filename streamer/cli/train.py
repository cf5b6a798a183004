"""soc-stream train: learn a model of a battery from recorded trips."""

import argparse
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from streamer.cli.options import model_options, trip_options
from streamer.estimation.errors import InputError
from streamer.estimation.model.model_file import save_model
from streamer.papers.catalogue import METHODS
from streamer.papers.train import train_method
from streamer.records.trip import Trip
from streamer.sources.files.recording import open_recording
from streamer.training.card import describe
from streamer.training.segments import MIN_LIVE_V, guess_cells, with_counted_reference
from streamer.training.train import STEPS, train

log = logging.getLogger(__name__)

# Nominal and usable capacity differ by a few percent; more is worth a word.
CAPACITY_SURPRISE = 0.1
# From a NiMH cell to the highest lithium one.
MIN_CELL_V, MAX_CELL_V = 1.0, 5.0


def run(namespace: argparse.Namespace) -> int:
    """Train, write the model, and print what it covers and how far off it was on trips held out."""
    out: Path = namespace.out
    _check_out(out)
    with _progress(len(namespace.files) + STEPS) as progress:
        trips: list[Trip] = []
        for path in namespace.files:
            progress(f"Reading {path.name!r}")
            trip = _read(path, namespace)
            # A trip given twice would test itself, and the bounds would come out too narrow.
            if twin := next((earlier for earlier in trips if _same_samples(trip, earlier)), None):
                log.warning("%s: left out, since it repeats %s.", path, twin.name)
            else:
                trips.append(trip)
        _check_cells(namespace.cells, trips)
        capacity_ah = _capacity_ah(namespace, trips)
        if capacity_ah and namespace.initial_soc is not None:
            start = namespace.initial_soc
            trips = [each if _has_soc(each) else with_counted_reference(each, start, capacity_ah) for each in trips]
        learn = train if namespace.method == "fused" else partial(train_method, METHODS[namespace.method])
        model = learn(
            trips,
            name=out.stem,
            cells=namespace.cells,
            capacity_ah=capacity_ah,
            seed=namespace.seed,
            progress=progress,
        )
    save_model(model, out)
    print(describe(model), flush=True)
    if namespace.cells is None:
        log.info("The cells in series are a guess from the voltage. It only sets a scale; --cells gives the true one.")
    if capacity_ah and abs(model.capacity_ah / capacity_ah - 1) > CAPACITY_SURPRISE:
        log.warning(
            "100 points of the reference SOC are %.4g Ah, not the %g Ah given. The model follows the reference.",
            model.capacity_ah,
            capacity_ah,
        )
    if thin := model.card["thin"]:
        log.warning(
            "the data is thin: %s. The bounds are widened for that; record more and train again.", "; ".join(thin)
        )
    log.info("Wrote %s. Use it with --model %s", out, out)
    return 0


def _read(path: Path, namespace: argparse.Namespace) -> Trip:
    recording = open_recording(path, trip_options.from_arguments(namespace), model_options.profile_of(namespace))
    trip = Trip.from_readings(str(path), recording.readings)
    if not _has_soc(trip) and (namespace.initial_soc is None or not (namespace.capacity_ah or namespace.capacity_kwh)):
        raise InputError(
            f"{path}: no SOC to learn from. Name its column with --column soc_pct=NAME; or, if every log starts "
            "full, give --starts-full and --capacity-ah or --capacity-kwh."
        )
    return trip


def _has_soc(trip: Trip) -> bool:
    return bool(np.isfinite(trip.soc_pct).any())


def _capacity_ah(namespace: argparse.Namespace, trips: list[Trip]) -> float | None:
    """With no profile the chemistry is not known, so the trips' own mean voltage turns kWh into Ah."""
    if (kwh := namespace.capacity_kwh) is None:
        return float(namespace.capacity_ah) if namespace.capacity_ah else None
    profile = model_options.profile_of(namespace)
    if namespace.vehicle and (cells := namespace.cells or profile.cells):
        return model_options.capacity_ah_of(kwh, profile.model, cells)
    voltages_v = np.concatenate([trip.voltage_v[trip.voltage_v > MIN_LIVE_V] for trip in trips])
    if not voltages_v.size:
        raise InputError("--capacity-kwh: the trips have no voltage to turn it into Ah with. Check their columns.")
    capacity_ah = round(1000 * float(kwh) / float(voltages_v.mean()), 2)
    log.info("%g kWh is %.4g Ah at the trips' mean of %.1f V.", kwh, capacity_ah, voltages_v.mean())
    return capacity_ah


def _same_samples(one: Trip, other: Trip) -> bool:
    return np.array_equal(one.voltage_v, other.voltage_v) and np.array_equal(one.current_a, other.current_a)


def _check_cells(cells: int | None, trips: list[Trip]) -> None:
    live = [trip.rows(trip.voltage_v > MIN_LIVE_V) for trip in trips]
    if cells is None or not any(live):
        return
    cell_v = float(np.median(np.concatenate([trip.voltage_v for trip in live]))) / cells
    if not MIN_CELL_V <= cell_v <= MAX_CELL_V:
        raise InputError(
            f"--cells {cells}: that is {cell_v:.3g} V a cell. Give the number in series, about {guess_cells(live)} "
            "for lithium cells, or leave it out."
        )


def _check_out(path: Path) -> None:
    # `--out *.csv` would otherwise write the model over the first trip.
    if path.suffix.lower() != ".npz" or path.is_dir():
        raise InputError(f"--out {path}: a model is an .npz file. Give a name that ends in .npz.")
    if not path.parent.is_dir():
        raise InputError(f"--out {path}: there is no folder {path.parent}. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"--out {path}: cannot write in {path.parent}. Choose another folder.")


@contextmanager
def _progress(steps: int) -> Iterator[Callable[[str], object]]:
    """A bar on a terminal, and a line for each step elsewhere."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda step: log.info("%s", step)
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("", total=steps + 1)
        yield lambda step: bar.update(task, description=escape(step), advance=1)
