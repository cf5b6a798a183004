"""Turn each mechanism off in turn, and print by how much the scores get worse. All figures go to build/ablation.

The models that the runs need are kept there too: delete that folder after a change to training.
"""

import json
import logging
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.ablation import cases
from benchmarks.ablation.copies import copy_with
from benchmarks.ablation.mechanisms import FLAT, LEARNING, MECHANISMS, STEEP, TRAINING, Mechanism
from benchmarks.release import ROOT

FOLDER = ROOT / "build/ablation"
Scores = dict[str, dict[str, float]]
# Each figure, how it is written, and the least change in it that matters.
FIGURES = {"rmse_pct": ("RMSE {:+.1f}", 0.1), "half_width_pct": ("width {:+.1f}", 0.3)}
FIGURES["misleading_pct"] = ("misleading {:+.1f}", 0.5)


def bears_on(scope: str, run: cases.Run) -> bool:
    if scope in (LEARNING, TRAINING):
        return run.group == cases.LIVES if scope == LEARNING else bool(run.taught_by)
    return not run.altered and {STEEP: not run.flat, FLAT: run.flat}.get(scope, True)


def scored(name: str, mechanism: Mechanism | None, runs: list[cases.Run]) -> Scores:
    chosen = [run for run in runs if mechanism is None or bears_on(mechanism.scope, run)]
    with TemporaryDirectory() as folder:
        environment = copy_with([mechanism.edit] if mechanism else [], Path(folder))
        (path := Path(folder, "runs.pickle")).write_bytes(pickle.dumps(chosen))
        retrain = ["retrain"] * bool(mechanism and mechanism.scope == TRAINING)
        command = [sys.executable, "-P", "-m", "benchmarks.ablation.score", str(path), *retrain]
        (FOLDER / f"{name}.json").write_bytes(found := subprocess.check_output(command, env=environment))
    return dict(json.loads(found))


def cell(group: str, without: Scores, usual: Scores) -> str:
    """For each figure, the most by which one of the group's runs gets worse, if that matters."""
    if not (names := [name for name in without if name.startswith(group)]):
        return ""
    changes = []
    for figure, (form, least) in FIGURES.items():
        if group != cases.FAULTS or figure != "rmse_pct":  # Under a fault it is enough to be degraded.
            change = max(without[name][figure] - usual[name][figure] for name in names)
            changes += [form.format(change)] * (change >= least)
    return ", ".join(changes) or "none"


def row(name: str, without: Scores, usual: Scores) -> str:
    """It ends with the most by which the RMSE of a life or a trip gets better."""
    sound = (run for run in without if not run.startswith(cases.FAULTS))
    best_pct = min(without[run]["rmse_pct"] - usual[run]["rmse_pct"] for run in sound)
    cells = [*(cell(group, without, usual) for group in cases.GROUPS), f"{min(best_pct, 0.0):z.1f}"]
    return f"| {MECHANISMS[name].label} | {' | '.join(cells)} |"


def main() -> None:
    logging.disable(logging.WARNING)
    if unknown := set(names := sys.argv[1:] or list(MECHANISMS)) - set(MECHANISMS):
        raise SystemExit(f"No mechanism {unknown.pop()}. Choose from: {', '.join(MECHANISMS)}.")
    if not (kept := FOLDER / "runs.pickle").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(pickle.dumps(list(cases.runs(FOLDER))))
    runs = pickle.loads(kept.read_bytes())
    print(f"| Without | {' | '.join(cases.GROUPS)} | RMSE at best |\n|---|---|---|---|---|", flush=True)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        results = threads.map(lambda name: scored(name, MECHANISMS.get(name), runs), ["usual", *names])
        usual = next(results)
        for name, without in zip(names, results, strict=True):
            print(row(name, without, usual), flush=True)


if __name__ == "__main__":
    main()
