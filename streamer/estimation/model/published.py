"""A published method: one regression from the last few ticks to the SOC, with no counting and no filter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from streamer.estimation.model.archive import Arrays
from streamer.estimation.model.forest import Forest
from streamer.estimation.model.model import Battery
from streamer.estimation.model.regressors import BATCH_ROWS, REGRESSORS
from streamer.estimation.model.terms import Array

# The columns of a table of ticks: seconds since the start or a gap, volts a cell, C, and degrees.
COLUMNS = ("elapsed time", "voltage", "current", "temperature", "ambient")
INPUTS = (*COLUMNS, *(f"{column} change" for column in COLUMNS))
MAX_WINDOW = 1000


def windows(ticks: Array, inputs: Sequence[str], length: int, rows: Any = slice(None)) -> Array:
    """inputs[row, time, input] for the chosen rows. Before the first tick, that one is repeated."""
    table = np.hstack([ticks, np.diff(ticks, axis=0, prepend=ticks[:1])])[:, [INPUTS.index(name) for name in inputs]]
    return np.asarray(table[np.maximum(np.arange(len(ticks))[rows, None] + np.arange(1 - length, 1), 0)])


@dataclass(frozen=True, eq=False)
class Published:
    """Its regressor takes inputs less `arrays["low"]` over `arrays["span"]`, and gives the SOC as a share."""

    method: str
    regressor: str
    inputs: tuple[str, ...]
    window: int
    half_width_pct: float
    arrays: Arrays

    def predict_pct(self, inputs: Array) -> Array:
        scaled = (inputs - self.arrays["low"]) / self.arrays["span"]
        batches = (scaled[k : k + BATCH_ROWS] for k in range(0, len(scaled), BATCH_ROWS))
        return 100 * np.concatenate([REGRESSORS[self.regressor](self.arrays, batch) for batch in batches])

    def newest_pct(self, ticks: list[list[float]]) -> float:
        """The SOC at the last tick. It needs `window` more before that, where there are any."""
        return float(self.predict_pct(windows(np.array(ticks), self.inputs, self.window, [-1]))[0])

    def description(self) -> dict[str, Any]:
        """All but the arrays, for a model file."""
        return {key: getattr(self, key) for key in ("method", "regressor", "inputs", "window", "half_width_pct")}

    @classmethod
    def checked(cls, d: dict[str, Any], arrays: Arrays) -> Self:
        """The reverse. Anything that would not run raises KeyError, TypeError or ValueError."""
        self = cls(str(d["method"]), d["regressor"], tuple(d["inputs"]), d["window"], d["half_width_pct"], arrays)
        if not (0 < self.window <= MAX_WINDOW and 0 <= self.half_width_pct <= 100 and (arrays["span"] > 0).all()):
            raise ValueError("its method's window, bounds or scale are out of range")
        if self.regressor == "trees":
            forest = Forest(*(arrays[key] for key in ("roots", "feature", "value", "right")))
            if not forest.is_sound(len(self.inputs)):
                raise ValueError("its trees are broken")
        try:
            if not np.isfinite(self.newest_pct([[0.0, 3.7, 0.0, 25.0, 25.0]])):
                raise ValueError("its method gives no number")
        except IndexError as error:
            raise ValueError(error) from None
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedModel(Battery):
    """A battery whose SOC a paper's method gives. Its circuit only screens samples and gives the energy left."""

    published: Published = field(repr=False)

    def _identity(self) -> tuple[str, Array]:
        return self.published.method, np.zeros(1)
