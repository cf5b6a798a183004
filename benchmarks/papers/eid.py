"""Eid et al.'s protocol on the Panasonic cell: python -m benchmarks.papers.eid"""

from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import datasets
from benchmarks.papers.output import scored, table, write
from streamer.evaluation.plots import png
from streamer.papers.catalogue import BASIC, METHODS
from streamer.papers.train import examples, fit

NAMES, PACK, TRAINING_SHARE, PLOTTED_ROWS = ("mlr", "mlp", "svr", "eid-rf"), (1, 2.9), 0.8, 3000


def main() -> None:
    x, y = examples(METHODS["mlr"], datasets.panasonic("train"), PACK)
    seen, unseen = np.split(np.random.default_rng(0).permutation(len(y)), [int(TRAINING_SHARE * len(y))])
    predictions = {}

    def rows() -> Iterator[list[object]]:
        for name in NAMES:
            some, start_s = seen[: METHODS[name].max_rows], process_time()
            published, fitted_s = fit(METHODS[name], x[some], y[some])[0], process_time()
            predictions[name] = published.predict_pct(x[unseen])
            m = scored(y[unseen], predictions[name])
            yield [name, m.mae_pct, m.mape_pct, m.rmse_pct, m.r2, fitted_s - start_s, process_time() - fitted_s]

    table("eid", ["Method", "MAE", "MAPE", "RMSE", "R2", "Fit, s", "Test, s"], rows())

    figure = Figure(figsize=(12, 7), layout="constrained")
    layout: list[Any] = [["correlation"] * 2 + ["residuals"] * 2, [*NAMES]]
    axes = figure.subplot_mosaic(layout)
    correlation, labels = np.corrcoef(np.column_stack([x[:, -1], y]).T), [*BASIC, "SOC"]
    axes["correlation"].imshow(correlation, vmin=-1, vmax=1, cmap="coolwarm")
    axes["correlation"].set(
        xticks=range(4), xticklabels=["V", "I", "T", "SOC"], yticks=range(4), yticklabels=labels, title="Correlation"
    )
    for (row, column), value in np.ndenumerate(correlation):
        axes["correlation"].text(column, row, f"{value:.2f}", ha="center", va="center")
    reference = y[unseen][:PLOTTED_ROWS]
    axes["residuals"].violinplot([predictions[name][:PLOTTED_ROWS] - reference for name in NAMES], showmedians=True)
    axes["residuals"].set(xticks=range(1, 5), xticklabels=NAMES, ylabel="Error (points)", title="Residuals")
    for name in NAMES:
        axes[name].plot(reference, predictions[name][:PLOTTED_ROWS], ".", ms=1.5)
        axes[name].plot([0, 100], [0, 100], "k", lw=1)
        axes[name].set(title=name, xlabel="Reference (%)", ylabel="Predicted (%)", ylim=(0, 110))
    write("eid.png", png(figure))


if __name__ == "__main__":
    main()
