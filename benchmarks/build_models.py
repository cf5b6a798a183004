"""Rebuild the shipped models from the public data: python -m benchmarks.build_models [NAME...]"""

import sys
from dataclasses import replace
from pathlib import Path

from benchmarks import datasets
from streamer.estimation.battery.circuit import Circuit
from streamer.estimation.battery.model import Model
from streamer.estimation.battery.model_file import load_model, save_model
from streamer.estimation.battery.noise import Spread
from streamer.training.card import describe
from streamer.training.train import train

MODELS = Path(__file__).parents[1] / "models"
I3 = "bmw-i3-60ah"
# At equal voltage the NMC cell and the i3 are up to 25 points apart, and their resistances by a factor of 1.7. A rated
# capacity is often a tenth above the usable one. LFP's ends are sharp, so it differs by millivolts rather than points.
LAYERED_OXIDE = Spread(soc_pct=12.0, cell_v=0.02, resistance_share=0.5, capacity_share=0.1)
IRON_PHOSPHATE = Spread(soc_pct=3.0, cell_v=0.02, resistance_share=0.5, capacity_share=0.1)


def bmw_i3() -> Model:
    """The same as: soc-stream train bmw_i3/train/* --cells 96 --out bmw-i3-60ah.npz"""
    return train(datasets.trip_files("bmw_i3/train/Trip*"), name=I3, cells=96)


def nmc() -> Model:
    """A laboratory cell, with its circuit moved half way to the i3's: cars keep a reserve and blend their cathodes."""
    cell = train(datasets.calce_nmc("DST", whole=True), name="nmc", cells=1)
    circuit = Circuit((cell.circuit.table + load_model(MODELS / f"{I3}.npz").circuit.table) / 2)
    return replace(cell, circuit=circuit, spread=LAYERED_OXIDE, generic=True)


def nca() -> Model:
    return replace(train(datasets.panasonic("train"), name="nca", cells=1), spread=LAYERED_OXIDE, generic=True)


def lfp() -> Model:
    return replace(train(datasets.calce_lfp("train"), name="lfp", cells=1), spread=IRON_PHOSPHATE, generic=True)


def main() -> int:
    builders = {I3: bmw_i3, "nmc": nmc, "nca": nca, "lfp": lfp}
    if unknown := set(sys.argv[1:]) - set(builders):
        raise SystemExit(f"No model {unknown.pop()}. Choose from: {', '.join(builders)}.")
    for name in sys.argv[1:] or builders:
        model = builders[name]()
        save_model(model, MODELS / f"{name}.npz")
        print(f"{name}\n{describe(model)}\n", flush=True)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
