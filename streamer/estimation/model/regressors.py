"""The published methods' regressors, run from plain arrays. Each maps inputs[row, time, input] to one value a row."""

from collections.abc import Callable

import numpy as np

from streamer.estimation.model.archive import Arrays
from streamer.estimation.model.terms import Array

# Bounds the memory that a large batch takes.
BATCH_ROWS = 1000


def trees(a: Arrays, inputs: Array) -> Array:
    """The arrays of `forest.Forest`, walked for all trees and rows at once."""
    x, count = inputs[:, -1].astype(np.float32), len(a["roots"])
    node, row = np.tile(a["roots"], len(x)), np.repeat(np.arange(len(x)), count)
    walking = np.arange(len(node))
    while len(walking := walking[a["feature"][node[walking]] >= 0]):
        at = node[walking]
        node[walking] = np.where(x[row[walking], a["feature"][at]] <= a["value"][at], at + 1, a["right"][at])
    return np.asarray(a["value"][node].reshape(-1, count).mean(axis=1))


def linear(a: Arrays, inputs: Array) -> Array:
    return np.asarray(inputs[:, -1] @ a["out"] + a["out_bias"])


def sigmoid_network(a: Arrays, inputs: Array) -> Array:
    return linear(a, _sigmoid(inputs @ a["hidden"] + a["hidden_bias"]))


def relu_network(a: Arrays, inputs: Array) -> Array:
    return linear(a, np.maximum(inputs @ a["hidden"] + a["hidden_bias"], 0.0))


def kernel(a: Arrays, inputs: Array) -> Array:
    """A weighted sum of radial basis functions, one on each support vector."""
    return linear(a, np.exp(-a["gamma"] * ((inputs[:, :, None] - a["vectors"]) ** 2).sum(axis=-1)))


def cnn_lstm(a: Arrays, inputs: Array) -> Array:
    """Convolutions over time, each with a ReLU, then an LSTM whose gates are in PyTorch's order."""
    x = inputs
    for layer in range(sum(name.startswith("filters") for name in a)):
        filters = a[f"filters{layer}"]
        windows = np.lib.stride_tricks.sliding_window_view(x, filters.shape[2], axis=1)
        x = np.maximum(np.tensordot(windows, filters, axes=((2, 3), (1, 2))) + a[f"bias{layer}"], 0.0)
    size = len(a["out"])
    state = cell = np.zeros((len(x), size))
    for fed in (x @ a["gates"] + a["gates_bias"]).transpose(1, 0, 2):
        gates = (fed + state @ a["recurrent"]).reshape(-1, 4, size)
        opened = _sigmoid(gates)
        cell = opened[:, 1] * cell + opened[:, 0] * np.tanh(gates[:, 2])
        state = opened[:, 3] * np.tanh(cell)
    return linear(a, state[:, None])


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(x / 2)


REGRESSORS: dict[str, Callable[[Arrays, Array], Array]] = {
    function.__name__: function for function in (trees, linear, sigmoid_network, relu_network, kernel, cnn_lstm)
}
