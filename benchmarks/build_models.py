"""Rebuild the shipped models from the public data: python -m benchmarks.build_models [NAME...]"""

import sys
from dataclasses import replace
from math import isclose
from pathlib import Path

import numpy as np

from benchmarks import datasets
from streamer.estimation.model.circuit import SOC_GRID_PCT, Circuit
from streamer.estimation.model.model import Model
from streamer.estimation.model.model_file import load_model, read_model, save_model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.estimation.model.terms import CHARGING, HYSTERESIS
from streamer.estimation.model.uncertainty import of_chemistry
from streamer.training.card import describe
from streamer.training.posterior import ROAD_NOISE
from streamer.training.train import train

MODELS = Path(__file__).parents[1] / "models"
I3 = "bmw-i3-60ah"
# Settings for large LFP cells, chosen on the buses' first halves. Their step between the plateaus lies this much lower,
# with the move fading out over this span.
STEP_MOVED_PCT, STEP_SPAN_PCT = 10.0, [10.0, 55.0, 68.0, 95.0]
# The upper plateau is level. What the cell shows above it is left from its charge, so it becomes the knee of a charge
# at this rate.
PLATEAU_FROM_PCT, PLATEAU_SLOPE_V, KNEE_RATE_C = 72.0, 0.0002, 0.5
# Charge and discharge lie this far either side of a curve that is this far above the cell's.
HYSTERESIS_V, MID_CURVE_V = 0.008, 0.005
# A forest errs this many times as much on other cells. Chosen on the training days of the Leaf and the fleet car.
OTHER_CELLS_FOREST = 3.0


def bmw_i3() -> Model:
    """The same as: soc-stream train bmw_i3/train/* --cells 96 --out bmw-i3-60ah.npz"""
    return train(datasets.trip_files("bmw_i3/train/Trip*"), name=I3, cells=96)


def nmc() -> Model:
    """A laboratory cell, with its circuit moved half way to the i3's: cars keep a reserve and blend their cathodes."""
    cell = train(datasets.calce_nmc("DST", whole=True), name="nmc", cells=1)
    circuit = Circuit((cell.circuit.table + load_model(MODELS / f"{I3}.npz").circuit.table) / 2)
    return _generic(cell, circuit)


def nca() -> Model:
    cell = train(datasets.panasonic("train"), name="nca", cells=1)
    return _generic(cell, cell.circuit)


def lfp() -> Model:
    """A small laboratory cell that was only discharged, with its curve redrawn for a large one that is charged too."""
    cell = train(datasets.calce_lfp("train"), name="lfp", cells=1)
    table, grid_pct = cell.circuit.table.copy(), SOC_GRID_PCT
    moved_v = np.interp(
        grid_pct + np.interp(grid_pct, STEP_SPAN_PCT, [0, STEP_MOVED_PCT, STEP_MOVED_PCT, 0]), grid_pct, table[0]
    )
    plateau_v = np.interp(PLATEAU_FROM_PCT, grid_pct, moved_v)
    table[0] = np.minimum(moved_v, plateau_v + PLATEAU_SLOPE_V * (grid_pct - PLATEAU_FROM_PCT)) + MID_CURVE_V
    table[HYSTERESIS] = HYSTERESIS_V
    table[CHARGING] = np.maximum(moved_v - plateau_v, 0.0) / KNEE_RATE_C
    return _generic(cell, Circuit(table))


def _generic(cell: Model, circuit: Circuit) -> Model:
    """What was calibrated on one cell says nothing of how far another may be from it."""
    noise = replace(cell.noise, bound_sigmas=NORMAL_SIGMAS)
    if not circuit.has_plateau:
        noise = replace(noise, voltage=ROAD_NOISE, forest=tuple(OTHER_CELLS_FOREST * size for size in noise.forest))
    return replace(cell, circuit=circuit, noise=noise, posterior=of_chemistry(circuit), generic=True)


def as_rebuilt(model: Model) -> Model:
    """A state of version 1 knows a shipped model by a hash of its first build, which each build hands on."""
    shipped = read_model(MODELS / f"{model.name}.npz")
    assert isinstance(shipped, Model)
    if isclose(model.capacity_ah, shipped.capacity_ah):  # The hash holds its last digit, which varies by machine.
        model = replace(model, capacity_ah=shipped.capacity_ah)
    return replace(model, earlier=shipped.earlier or (shipped.circuit.table[:HYSTERESIS], shipped.forest.value))


def main() -> int:
    builders = {I3: bmw_i3, "nmc": nmc, "nca": nca, "lfp": lfp}
    if unknown := set(sys.argv[1:]) - set(builders):
        raise SystemExit(f"No model {unknown.pop()}. Choose from: {', '.join(builders)}.")
    for name in sys.argv[1:] or builders:
        model = as_rebuilt(builders[name]())
        save_model(model, MODELS / f"{name}.npz")
        print(f"{name}\n{describe(model)}\n", flush=True)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
