"""Each paper's methods, with its settings. docs/method/papers.md gives our choices where a paper is silent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from streamer.estimation.model.terms import Array
from streamer.papers import cnn_lstm, fits
from streamer.papers.fits import Fitted, Settings


@dataclass(frozen=True)
class Method:
    name: str
    inputs: tuple[str, ...]
    fit: Callable[[Array, Array, Settings, int], Fitted]
    settings: Settings
    max_rows: int
    """It is fitted to a random sample of at most this many ticks, which bounds its time and size."""
    window: int = 1
    clean: bool = False
    """Whether duplicates and outliers are dropped first."""
    joined: bool = False
    """Whether it also learns from trips joined part-way, so that elapsed time cannot give the SOC away."""
    searched: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """Settings that the barnacles mating optimiser chooses, with their limits."""

    def having(self, **settings: Any) -> Self:
        return replace(self, settings={**self.settings, **settings})


BASIC = ("voltage", "current", "temperature")
SULAIMAN = (*BASIC, "ambient")
LI = (*BASIC, "elapsed time", "voltage change", "current change", "temperature change")

METHODS = {
    method.name: method
    for method in (
        Method("sulaiman-rf", SULAIMAN, fits.forest, {"n_estimators": 25}, 100_000),
        Method("elm", SULAIMAN, fits.extreme_learning_machine, {"hidden": 50, "alpha": 1e-6}, 100_000),
        # R's randomForest, which the paper uses, does not split five rows or fewer.
        Method("li-rf", LI, fits.forest, {"n_estimators": 500, "max_features": 2, "min_samples_split": 6}, 8000),
        Method(
            "bp",
            LI,
            fits.network,
            {
                "hidden_layer_sizes": 6,
                "activation": "logistic",
                "solver": "lbfgs",
                "max_iter": 1000,
                "tol": 1e-9,
                "alpha": 0.0,
            },
            20_000,
        ),
        Method("mlr", BASIC, fits.linear, {}, 200_000, clean=True),
        Method("svr", BASIC, fits.support_vectors, {}, 6000, clean=True),
        Method("eid-rf", BASIC, fits.forest, {"n_estimators": 100}, 20_000, clean=True),
        Method(
            "mlp", BASIC, fits.network, {"hidden_layer_sizes": 100, "max_iter": 500, "tol": 1e-6}, 20_000, clean=True
        ),
        Method("cnn-lstm", BASIC, cnn_lstm.fit, {"epochs": 20}, 10_000, window=30, searched=cnn_lstm.SEARCHED),
    )
}
