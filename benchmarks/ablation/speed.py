"""What each speed trick gains: python -m benchmarks.ablation.speed [TRICK...]

A copy of the package without the trick is compiled, and takes turns with the usual one. It exits 1 if a trick gains
under a tenth of every kind of step.
"""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import datasets
from benchmarks.ablation.copies import copy_with
from benchmarks.ablation.mechanisms import Edit

MIN_GAIN, TURNS = 0.1, 15
FOLDER = "streamer/estimation"
# It steps through the job whose number it reads, and prints the time that took.
WORKER = """
import pickle, sys, time
from streamer import Estimator, load_model
jobs = [(load_model(name, **size), samples) for name, size, samples in pickle.load(open(sys.argv[1], "rb"))]
for line in sys.stdin:
    model, samples = jobs[int(line)]
    estimator, start_s = Estimator(model), time.process_time()
    for sample in samples:
        estimator.step(sample)
    print(time.process_time() - start_s, flush=True)
"""


def _plain_loop(name: str) -> Edit:
    return Edit(f"{FOLDER}/kernel.py", "for name in PLAIN})", f"for name in PLAIN if name != {name!r}}})")


TRICKS = {
    "mypyc": ("Compiling with mypyc", Edit("setup.py", "    found.append(", "    found = []\n    found.append(")),
    "records": ("Compiled records and constants", Edit("setup.py", "for node in statements:", "for node in []:")),
    "blend": ("The rolling means in C", _plain_loop("blend")),
    "steps_below": ("Inverting a curve in C", _plain_loop("steps_below")),
    "walk": ("Walking the forest in C", _plain_loop("walk")),
    "lazy": (
        "Predicting all states only for a correction",
        Edit(f"{FOLDER}/filter/lazy_ekf.py", "        if gap_s:\n", "        if True:\n"),
    ),
    "fifth": ("Correcting every 5 s", Edit(f"{FOLDER}/filter/fusion.py", "tick.age_s < EAGER_S", "True")),
    "orjson": ("Snapshots through orjson", Edit(f"{FOLDER}/snapshot.py", "if orjson.loads(", "if 0 and orjson.loads(")),
}


def built(name: str, folder: Path) -> dict[str, str]:
    """The environment of a compiled copy without the trick."""
    edits = [TRICKS[name][1]] if name in TRICKS else []
    if name == "mypyc":
        edits.append(Edit(f"{FOLDER}/kernel.py", "if compiled.in_use():", "if True:"))
    environment = copy_with(edits, folder / name)
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", "."]
    subprocess.run(build, cwd=folder / name, check=True, capture_output=True)
    return environment


def main() -> int:
    if unknown := set(names := sys.argv[1:] or list(TRICKS)) - set(TRICKS):
        raise SystemExit(f"No trick {unknown.pop()}. Choose from: {', '.join(TRICKS)}.")
    [trip], [car] = datasets.trip_files("bmw_i3/train/TripA02*"), datasets.fleet_car("train")
    size, rows = {"cells": 91, "capacity_ah": 150}, list(car.rows(slice(600)).samples())
    jobs = [("bmw-i3-60ah", {}, list(trip.samples())[:10_000:10]), ("nmc", size, rows), ("nmc", size, rows[::6])]
    with TemporaryDirectory() as name, ThreadPoolExecutor(2) as threads, ExitStack() as stack:
        (path := Path(name, "jobs.pickle")).write_bytes(pickle.dumps(jobs))
        environments = list(threads.map(lambda trick: built(trick, Path(name)), ["usual", *names]))
        command, pipe = [sys.executable, "-P", "-c", WORKER, str(path)], subprocess.PIPE
        workers = [
            stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment))
            for environment in environments
        ]
        times_s = np.array([[[_time_s(w, k) for w in workers] for k in range(len(jobs))] for _ in range(TURNS)])
    gains = np.median(times_s[..., 1:] / times_s[..., :1], axis=0).T - 1
    print("| Without | At 1 Hz | Every 10 s | Every minute |\n|---|---|---|---|")
    for trick, row in zip(names, gains, strict=True):
        print(f"| {TRICKS[trick][0]} | {' | '.join(f'{100 * gain:+z.0f} %' for gain in row)} |")
    return 0 if gains.max(axis=1).min() >= MIN_GAIN else 1


def _time_s(worker: subprocess.Popen[str], job: int) -> float:
    assert worker.stdin and worker.stdout
    print(job, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    raise SystemExit(main())
