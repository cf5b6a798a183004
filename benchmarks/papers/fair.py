"""Every method on whole unseen trips, with no starting SOC: python -m benchmarks.papers.fair [i3|panasonic|calce...]"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from time import process_time

import numpy as np

from benchmarks import datasets
from benchmarks.papers.output import table
from benchmarks.scenarios import score
from streamer import Estimator
from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import save_model
from streamer.estimation.model.published import PublishedModel
from streamer.evaluation.metrics import Metrics, measure, pool
from streamer.papers import train as rivals
from streamer.papers.catalogue import METHODS, Method
from streamer.records.trip import Trip
from streamer.training.train import train

SETS: dict[str, Callable[[], tuple[list[Trip], list[Trip]]]] = {
    "i3": lambda: (datasets.bmw_i3("train"), datasets.bmw_i3("test")),
    "panasonic": lambda: (datasets.panasonic("train"), datasets.panasonic("test")),
    "calce": lambda: (datasets.calce_nmc("DST"), datasets.calce_nmc("FUDS", "US06", "BJDST")),
}
# Tried beside each paper's own settings.
ALTERNATIVES: dict[str, list[dict[str, object]]] = {
    "sulaiman-rf": [{"min_samples_leaf": 10}, {"min_samples_leaf": 10, "max_features": 2}],
    "elm": [{"hidden": 10}, {"hidden": 200}, {"hidden": 200, "alpha": 1e-2}],
    "li-rf": [{"n_estimators": 100, "max_features": 5}],
    "bp": [{"hidden_layer_sizes": 16}],
    "svr": [{"C": 100.0}],
    "eid-rf": [{"min_samples_leaf": 10}],
    "mlp": [{"solver": "lbfgs", "hidden_layer_sizes": 30}],
}
TIMED_STEPS, BLOCK_ROWS, SCORED_EVERY = 300, 1000, 3


def candidates(method: Method) -> list[Method]:
    """The paper's method; then without its cleaning and with joined trips to learn from, in each alternative."""
    mended = replace(method, clean=False, joined="elapsed time" in method.inputs)
    return [method, *[mended] * (mended != method), *(mended.having(**s) for s in ALTERNATIVES.get(method.name, []))]


def rival(method: Method, trips: list[Trip], ours: Battery) -> Battery:
    """Every fourth trip chooses the settings and sets the bounds; or every fourth stretch, where trips are few."""
    pack, parts = (ours.cells, ours.capacity_ah), trips
    if len(trips) < 8:
        parts = [trip.rows(slice(k, k + BLOCK_ROWS)) for trip in trips for k in range(0, len(trip), BLOCK_ROWS)]
    split = [part for k, part in enumerate(parts) if k % 4 != 1], parts[1::4]
    options = [rivals.searched(method, *split, pack)[0]] if method.searched else candidates(method)
    trials = [rivals.held_out(option, *split, pack) for option in options]
    best = int(np.argmin([sum(measure(track).rmse_pct or 0.0 for track in trial) for trial in trials]))
    published, _ = rivals.fit(options[best], *rivals.examples(options[best], trips, pack))
    published = replace(published, half_width_pct=rivals.half_width_pct(trials[best]))
    return PublishedModel(
        name=method.name,
        cells=ours.cells,
        capacity_ah=ours.capacity_ah,
        circuit=ours.circuit,
        coverage=ours.coverage,
        published=published,
    )


def scores(model: Battery, trips: list[Trip]) -> list[Metrics]:
    if not isinstance(model, PublishedModel):
        return [score(model, trips, scenario) for scenario in ("cold", "mid")]
    pack = model.cells, model.capacity_ah
    return [
        measure(pool(rivals.track(model.published, t, pack, SCORED_EVERY) for t in some))
        for some in (trips, rivals.joined_part_way(trips))
    ]


def rows(trips: list[Trip], tests: list[Trip]) -> Iterator[list[object]]:
    ours = train(trips, name="fused")
    samples = list(islice(rivals.ticks_of(tests[0], (1, 1.0))[1].samples(), TIMED_STEPS + 1))
    for method in (None, *METHODS.values()):
        model = rival(method, trips, ours) if method else ours
        (cold, mid), estimator = scores(model, tests), Estimator(model)
        estimator.step(samples[0])
        start_s = process_time()
        steps = sum(estimator.step(sample) is not None for sample in samples[1:])
        step_us = round(1e6 * (process_time() - start_s) / steps)
        with tempfile.TemporaryDirectory() as folder:
            save_model(model, path := Path(folder) / "model.npz")
            size_kb = round(path.stat().st_size / 1000)
        yield [
            model.name,
            cold.rmse_pct,
            mid.rmse_pct,
            f"{cold.coverage_pct:.0f} %",
            f"{cold.half_width_pct:.1f}",
            step_us,
            size_kb,
        ]


if __name__ == "__main__":
    for name in sys.argv[1:] or SETS:
        table(
            f"fair-{name}",
            [name, "RMSE cold", "RMSE mid", "Inside", "Half-width", "Step, us", "Size, kB"],
            rows(*SETS[name]()),
        )
