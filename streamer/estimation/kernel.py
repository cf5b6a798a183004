"""Five loops over small arrays, on which NumPy's overhead is many times the work.

Where _kernel.c has been compiled, its functions of the same names take over.
"""

from array import array
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamer.estimation import compiled

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = tuple[Any, ...]
"""Into the flattened array. Tuples of them stand for lists of lists."""


def take(values: Array, at: Indices) -> list[Any]:
    found: list[Any] = values.take(at).tolist()
    return found


def put(values: Array, at: Indices, new: list[Any]) -> None:
    values.put(at, new)


def blend(rows: Array, newest: list[float], gains: list[float]) -> None:
    """Set the first row, and move each later one towards it by its gain."""
    rows[0], gain = newest, np.array(gains)[:, None]
    rows[1:] += gain * (rows[0] - rows[1:])


def steps_below(curves: Array, levels: list[float], least_rise: float) -> list[float]:
    """`all_steps_below`, with one curve for each level or one for all."""
    found: list[float] = all_steps_below(curves, np.array(levels), least_rise).tolist()
    return found


def all_steps_below(curves: Array, levels: Array, least_rise: float) -> Array:
    """How many of a curve's steps lie below a level. Each is taken to rise by at least so much."""
    left, right = curves[..., :-1], curves[..., 1:]
    shares = (levels[..., None] - (left + right) / 2) / np.maximum(np.abs(right - left), least_rise) + 0.5
    return np.asarray(np.minimum(np.maximum(shares, 0.0), 1.0).sum(axis=-1))


def walk(trees: Any, inputs: list[float]) -> tuple[float, float]:
    """The sum of the trees' answers, and of their squares. Inputs are rounded to single precision, as in training."""
    total = squares = 0.0
    inputs = array("f", inputs).tolist()
    for node in trees:
        while type(node) is tuple:
            node = node[2] if inputs[node[0]] <= node[1] else node[3]
        total += node
        squares += node * node
    return total, squares


def lay_out(roots: NDArray[np.int32], feature: NDArray[np.int8], value: Array, right: NDArray[np.int32]) -> Any:
    """A forest's trees as `walk` takes them. In Python, a node is (input, threshold, left, right), or an answer."""
    if NATIVE:
        arrays = zip((roots, feature.clip(-1), value, right), (np.int32, np.int8, np.float64, np.int32), strict=True)
        return tuple(np.require(values, kind, ["C", "A"]) for values, kind in arrays)
    trees, ends = [], dict(pairwise(sorted({*roots.tolist(), len(value)})))
    for root in roots.tolist():  # One tree at a time, which keeps the peak of memory low.
        tree = slice(root, ends[root])
        nodes: list[Any] = value[tree].astype(np.float64).tolist()
        inputs, rights = feature[tree].tolist(), (right[tree] - root).tolist()
        for k in np.flatnonzero(feature[tree] >= 0)[::-1].tolist():
            nodes[k] = (inputs[k], nodes[k], nodes[k + 1], nodes[rights[k]])
        trees.append(nodes[0])
    return trees


PLAIN = {function.__name__: function for function in (take, put, blend, steps_below, walk)}
NATIVE = False
if compiled.in_use():
    with suppress(ImportError):
        globals().update({name: getattr(import_module("streamer.estimation._kernel"), name) for name in PLAIN})
        NATIVE = True
