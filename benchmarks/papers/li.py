"""Li et al.'s steady and dynamic protocols: python -m benchmarks.papers.li"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import datasets
from benchmarks.papers.output import scored, table, write
from streamer.estimation.model.terms import Array
from streamer.evaluation.plots import importance_plot, png
from streamer.papers.catalogue import LI, METHODS
from streamer.papers.train import examples, fit

PACK, TRAINING_SHARE = (1, 2.0), 0.6
STEADY = tuple(name for name in LI if name != "current change")


def out_of_bag_importance(forest: Any, inputs: Array, target: Array) -> Array:
    """For each input, how much shuffling it raises a tree's mean square error on the rows that it did not draw."""
    rng, rises = np.random.default_rng(0), np.zeros(inputs.shape[1])
    for tree, drawn in zip(forest.estimators_, forest.estimators_samples_, strict=True):
        x, y = np.delete(inputs, drawn, axis=0), np.delete(target, drawn)
        plain = np.mean((tree.predict(x) - y) ** 2)
        for k in range(len(rises)):
            shuffled = x.copy()
            shuffled[:, k] = rng.permutation(x[:, k])
            rises[k] += np.mean((tree.predict(shuffled) - y) ** 2) - plain
    return rises / len(forest.estimators_)


def compare(
    label: str, names: tuple[str, ...], x: Array, y: Array, test_x: Array, test_y: Array
) -> Iterator[list[object]]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    for name in ("li-rf", "bp"):
        published, fitted = fit(replace(METHODS[name], inputs=names), x, y)
        metrics = scored(test_y, predicted := published.predict_pct(test_x))
        axes.plot(predicted - test_y, lw=0.7, label=name)
        if name == "li-rf":
            scaled = (x[:, -1] - published.arrays["low"]) / published.arrays["span"]
            rises = 1e4 * out_of_bag_importance(fitted.library, scaled, y / 100)
            plot = importance_plot(
                dict(zip(names, rises.tolist(), strict=True)), "Rise in out-of-bag mean square error"
            )
            write(f"li-{label}-importance.png", plot)
        yield [label, name, metrics.rmse_pct, metrics.max_error_pct]
    axes.set(xlabel="Test row", ylabel="Error (points)")
    write(f"li-{label}.png", png(figure))


def main() -> None:
    cycles, steady = [trip for trip, _ in datasets.nasa()], replace(METHODS["bp"], inputs=STEADY)
    rows = [*compare("steady", STEADY, *examples(steady, cycles[:4], PACK), *examples(steady, cycles[6:7], PACK))]
    first, second = datasets.panasonic("train")[:2]
    (x, y), other = (examples(METHODS["bp"], [trip], PACK) for trip in (first, second))
    seen = np.random.default_rng(0).permutation(len(y)) < TRAINING_SHARE * len(y)
    rows += compare("dynamic", LI, x[seen], y[seen], x[~seen], y[~seen])
    rows += compare("next-cycle", LI, x[seen], y[seen], *other)
    table("li", ["Case", "Method", "RMSE", "Max"], rows)


if __name__ == "__main__":
    main()
