"""Three loops over small arrays, on which NumPy's overhead is many times the work.

Where _kernel.c has been compiled, its functions of the same names take over.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamer.estimation import compiled

Array: TypeAlias = NDArray[np.float64]


def blend(rows: Array, newest: list[float], gains: list[float]) -> None:
    """Set the first row, and move each later one towards it by its gain."""
    rows[0], gain = newest, np.array(gains)[:, None]
    rows[1:] += gain * (rows[0] - rows[1:])


def steps_below(curves: Array, levels: list[float], least_rise: float) -> list[float]:
    """`all_steps_below`, with one curve for each level or one for all."""
    return list(all_steps_below(curves, np.array(levels), least_rise).tolist())


def all_steps_below(curves: Array, levels: Array, least_rise: float) -> Array:
    """How many of a curve's steps lie below a level. Each is taken to rise by at least so much."""
    left, right = curves[..., :-1], curves[..., 1:]
    shares = (levels[..., None] - (left + right) / 2) / np.maximum(np.abs(right - left), least_rise) + 0.5
    return np.asarray(np.minimum(np.maximum(shares, 0.0), 1.0).sum(axis=-1))


def walk(*arrays: Any) -> tuple[float, float]:
    """The sum of the trees' answers, and of their squares, for a forest's four arrays and then the inputs."""
    roots, feature, value, right, inputs = (memoryview(array) for array in arrays)
    total = squares = 0.0
    for node in roots:
        while (split := feature[node]) >= 0:
            node = node + 1 if inputs[split] <= value[node] else right[node]
        total, squares = total + value[node], squares + value[node] ** 2
    return total, squares


PLAIN, NATIVE = {function.__name__: function for function in (blend, steps_below, walk)}, False
if compiled.in_use():
    with suppress(ImportError):
        globals().update({name: getattr(import_module("streamer.estimation._kernel"), name) for name in PLAIN})
        NATIVE = True
