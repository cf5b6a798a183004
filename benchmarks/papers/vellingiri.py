"""Vellingiri et al.'s CNN-LSTM on CALCE's cycles, and its optimiser: python -m benchmarks.papers.vellingiri"""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks import datasets
from benchmarks.papers.output import table, write
from streamer.estimation.model.terms import Array
from streamer.evaluation.metrics import measure
from streamer.evaluation.plots import png
from streamer.papers.barnacles import Cost, barnacles, random_search
from streamer.papers.catalogue import METHODS
from streamer.papers.train import examples, fit, searched, track

PACK, CYCLES, SEARCHES = (1, 2.0), ("BJDST", "US06", "FUDS"), (barnacles, random_search)
POPULATION, GENERATIONS, SEEDS, TUNING_SEEDS, BLOCK_ROWS = 30, 50, 20, 3, 1000


def rastrigin(x: Array) -> float:
    return float(np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)))


# Each has its least value, 0, inside -5..5 in five dimensions.
FUNCTIONS: dict[str, Cost] = {
    "Sphere at 0": lambda x: float(x @ x),
    "Sphere at 2": lambda x: float((x - 2) @ (x - 2)),
    "Rastrigin at 0": rastrigin,
    "Rastrigin at 2": lambda x: rastrigin(x - 2),
}


def main() -> None:
    box, rows = (np.full(5, -5.0), np.full(5, 5.0), POPULATION, GENERATIONS), list[list[object]]()
    for name, cost in FUNCTIONS.items():
        rows.append([name, *(float(np.median([s(cost, *box, seed)[1] for seed in range(SEEDS)])) for s in SEARCHES)])

    # With one training cycle at each temperature, every fourth stretch of each is held out to judge the settings.
    trips = datasets.calce_nmc("DST")
    blocks = [trip.rows(slice(k, k + BLOCK_ROWS)) for trip in trips for k in range(0, len(trip), BLOCK_ROWS)]
    seen, unseen = [block for k, block in enumerate(blocks) if k % 4 != 1], blocks[1::4]
    found = [
        [searched(METHODS["cnn-lstm"], seen, unseen, PACK, seed, s) for seed in range(TUNING_SEEDS)] for s in SEARCHES
    ]
    rows.append(["CNN-LSTM, held-out MSE", *(float(np.median([cost for _, cost in runs])) for runs in found)])
    table("vellingiri-optimiser", ["Median of the least cost", "Barnacles", "Random search"], rows)

    method = found[0][0][0].having(epochs=100)
    print(dict(method.settings))
    published, _ = fit(method, *examples(method, trips, PACK))
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = iter(figure.subplots(3, 3, sharey=True).ravel())

    def results() -> Iterator[list[object]]:
        for cycle in CYCLES:
            for trip in datasets.calce_nmc(cycle):
                m, axes = measure(run := track(published, trip, PACK)), next(panels)
                label, spread = (
                    f"{cycle}, {trip.battery_temp_c[0]:.0f} C",
                    f"{run.error_pct.min():.1f} to {run.error_pct.max():.1f}",
                )
                axes.plot(run.elapsed_s / 60, run.error_pct, lw=0.5)
                axes.set(title=label, xlabel="Minutes", ylabel="Error (points)")
                yield [label, (m.rmse_pct or 0.0) ** 2, m.rmse_pct, m.mae_pct, m.mape_pct, spread]

    table("vellingiri", ["Cycle", "MSE", "RMSE", "MAE", "MAPE", "Error range"], results())
    write("vellingiri.png", png(figure))


if __name__ == "__main__":
    main()
