"""Sulaiman and Mustaffa's protocol on the i3: python -m benchmarks.papers.sulaiman"""

from collections.abc import Iterator
from dataclasses import replace
from time import process_time

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import KFold

from benchmarks import datasets
from benchmarks.papers.output import scored, table, write
from streamer.estimation.model.published import Published
from streamer.estimation.model.terms import Array
from streamer.evaluation.plots import png
from streamer.papers.catalogue import METHODS
from streamer.papers.train import examples, fit

PACK, TREES, RUNS = (96, 60.0), (25, 50, 75, 100), 5


def by_trees(published: Published, inputs: Array) -> list[Array]:
    """A forest's first n trees are a forest of n, so one fit serves every size."""
    roots = published.arrays["roots"]
    return [replace(published, arrays={**published.arrays, "roots": roots[:n]}).predict_pct(inputs) for n in TREES]


def main() -> None:
    forest, elm = METHODS["sulaiman-rf"].having(n_estimators=max(TREES)), METHODS["elm"]
    x, y = examples(forest, datasets.bmw_i3("train"), PACK)
    test_x, test_y = examples(forest, datasets.bmw_i3("test"), PACK)
    folds = {}
    for label, shuffle in (("in order", False), ("shuffled", True)):
        predicted = np.empty((len(TREES), len(y)))
        for seen, unseen in KFold(5, shuffle=shuffle, random_state=0 if shuffle else None).split(x):
            predicted[:, unseen] = by_trees(fit(forest, x[seen], y[seen])[0], x[unseen])
        folds[label] = [scored(y, each).rmse_pct for each in predicted]
    table("sulaiman-folds", ["5-fold RMSE, rows", *map(str, TREES)], ([label, *row] for label, row in folds.items()))

    runs, seconds = [], np.zeros(2)
    for seed in range(RUNS):
        start_s = process_time()
        trees, middle_s = fit(forest, x, y, seed)[0], process_time()
        machine = fit(elm, x, y, seed)[0]
        seconds += np.diff([start_s, middle_s, process_time()]) / RUNS
        runs.append([*by_trees(trees, test_x), machine.predict_pct(test_x)])

    def rows() -> Iterator[list[object]]:
        costs = [*(seconds[0] * n / max(TREES) for n in TREES), seconds[1]]
        for k, label in enumerate([*(f"{n} trees" for n in TREES), "ELM"]):
            figures = np.array(
                [
                    (m.rmse_pct, m.mae_pct, m.max_error_pct, m.error_std_pct)
                    for m in (scored(test_y, run[k]) for run in runs)
                ]
            )
            best, mean = figures[figures[:, 0].argmin()], figures.mean(axis=0)
            yield [label, *(f"{a:.2f} / {b:.2f}" for a, b in zip(best, mean, strict=True)), float(costs[k])]

    table("sulaiman", ["Best run / mean", "RMSE", "MAE", "Max", "Std", "Fit, s"], rows())
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    for values, label in ((runs[0][-1], "ELM"), (runs[0][0], "25 trees"), (test_y, "reference")):
        axes.plot(values, lw=2 if label == "reference" else 0.4, label=label)
    axes.set(xlabel="Seconds of the test trips, end to end", ylabel="SOC (%)", ylim=(0, 100))
    write("sulaiman.png", png(figure))


if __name__ == "__main__":
    main()
