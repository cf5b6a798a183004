"""A random forest in flat arrays. It corrects the SOC that the voltage implies, so it need not extrapolate."""

from array import array
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from mypy_extensions import mypyc_attr
from numpy.typing import NDArray

from streamer.estimation.kernel import Array, walk
from streamer.estimation.model import terms
from streamer.estimation.model.terms import AGE, CURRENT, FIRST_FLOW, MINUTE_ROW, RC_TAUS_S, VOLTAGE, WARMTH

LEAF = -1
# Lab cycles all start full, so the time since the start gives their SOC away. Training has windows of this length that
# start anywhere; beyond it the forest is not told the time.
MAX_AGE_S = 2000.0

_ROW_NAMES = ("now", *(f"over {window_s:g} s" for window_s in terms.WINDOWS_S))
_ROWS, _COLUMNS = terms.FRAME_SHAPE


def _cell(row: int, column: int) -> int:
    return _ROWS + row * _COLUMNS + column


# Each input is one value, or the difference of two, out of the implied SOCs followed by the flattened frame.
_INPUTS: dict[str, tuple[int, int | None]] = {
    "implied SOC": (MINUTE_ROW, None),
    **{f"implied SOC {name}, less that": (row, MINUTE_ROW) for row, name in enumerate(_ROW_NAMES) if row != MINUTE_ROW},
    "voltage": (_cell(0, VOLTAGE), None),
    "voltage change": (_cell(0, VOLTAGE), _cell(1, VOLTAGE)),
    "temperature": (_cell(0, WARMTH), None),
    "temperature change": (_cell(0, WARMTH), _cell(3, WARMTH)),
    **{f"current {name}": (_cell(row, CURRENT), None) for row, name in enumerate(_ROW_NAMES)},
    **{f"{tau_s:g} s pair's current": (_cell(0, CURRENT + k), None) for k, tau_s in enumerate(RC_TAUS_S, 1)},
    "sign of the first current": (_cell(0, FIRST_FLOW), None),
    "elapsed time": (_cell(0, AGE), None),
}
INPUT_NAMES = tuple(_INPUTS)
_PAIRS = list(_INPUTS.values())


def forest_inputs(frames: Array, implied_pct: Array) -> NDArray[np.float32]:
    """The values named by INPUT_NAMES, in the single precision that scikit-learn splits on."""
    values = np.hstack([implied_pct, frames.reshape(len(frames), -1)]).T
    inputs = [values[plus] - (0.0 if minus is None else values[minus]) for plus, minus in _PAIRS]
    return np.column_stack([*inputs[:-1], np.minimum(inputs[-1], MAX_AGE_S)]).astype(np.float32)


def frame_inputs(frame: Array, implied_pct: list[float]) -> Any:
    """The same for one frame."""
    cells = frame.ravel().data
    inputs = [_at(cells, implied_pct, plus) - _at(cells, implied_pct, minus) for plus, minus in _PAIRS]
    inputs[-1] = min(inputs[-1], MAX_AGE_S)
    return array("f", inputs)


def _at(cells: Any, implied_pct: list[float], at: int | None) -> float:
    return 0.0 if at is None else implied_pct[at] if at < len(implied_pct) else float(cells[at - len(implied_pct)])


@mypyc_attr(native_class=False)
@dataclass(frozen=True, eq=False)
class Forest:
    """Trees end to end, each in depth-first order, so that a node's left child is the next node."""

    roots: NDArray[np.int32]
    feature: NDArray[np.int8]
    """The input that a node splits on, or LEAF."""
    value: Array
    """A node's threshold, or a leaf's answer."""
    right: NDArray[np.int32]
    rows: Array | None = None
    """In a forest whose leaves --learn keeps up, the weight of the rows that each answer rests on."""

    def predict(self, inputs: Any) -> tuple[float, float]:
        """The mean of the trees' answers, and their standard deviation, for inputs in single precision."""
        total, squares = walk(self.roots, self.feature, self.value, self.right, inputs)
        mean = total / len(self.roots)
        return mean, sqrt(max(squares / len(self.roots) - mean * mean, 0.0))

    def is_sound(self, input_count: int) -> bool:
        """Whether every walk from a root ends at a leaf of its own tree."""
        nodes = len(self.feature)
        if not len(self.roots) or not nodes == len(self.value) == len(self.right):
            return False
        splits, starts = np.flatnonzero(self.feature >= 0), np.unique(np.append(self.roots, nodes))
        ends = starts[np.minimum(np.searchsorted(starts, splits, "right"), len(starts) - 1)]
        return bool(
            ((self.roots >= 0) & (self.roots < nodes)).all()
            and (self.feature < input_count).all()
            and ((self.right[splits] > splits + 1) & (self.right[splits] < ends)).all()
        )
