"""Keep the forest fitted to what the circuit leaves. Its splits stay, and each leaf is a running mean."""

from dataclasses import replace

import numpy as np

from streamer.estimation.model.circuit import Circuit
from streamer.estimation.model.forest import LEAF, Forest, forest_inputs
from streamer.estimation.model.terms import MINUTE_ROW
from streamer.training.ticks import Ticks

# The settings here are chosen on the early parts of the lives in benchmarks/lives.py.
# A vehicle's first weeks fill the leaves of trees this deep.
DEPTH = 7
# Weights are in segments. A leaf starts with the first, and holds at most the second, so that it follows the circuit.
PRIOR_WEIGHT, MAX_WEIGHT = 0.3, 3.0
# A row that the circuit misses by more points than this is a glitch.
MAX_TARGET_PCT = 10.0


def pruned(forest: Forest, *, keep_answers: bool) -> Forest:
    """Its trees down to DEPTH. Each new leaf answers 0, or with the mean of those that it replaces."""
    nodes: list[list[float]] = []

    def copy(node: int, end: int, depth: int) -> None:
        if forest.feature[node] < 0 or depth == DEPTH:
            answers = forest.value[node:end][forest.feature[node:end] < 0]
            nodes.append([LEAF, float(answers.mean()) if keep_answers else 0.0, 0])
            return
        nodes.append(split := [forest.feature[node], forest.value[node], 0])
        copy(node + 1, int(forest.right[node]), depth + 1)
        split[2] = len(nodes)
        copy(int(forest.right[node]), end, depth + 1)

    roots, starts = [], sorted(set(forest.roots.tolist()))
    for root, end in zip(starts, [*starts[1:], len(forest.value)], strict=True):
        roots.append(len(nodes))
        copy(root, end, 0)
    feature, value, right = np.array(nodes, np.float64).T
    weights = np.full(len(nodes), PRIOR_WEIGHT)
    return Forest(np.array(roots, np.int32), feature.astype(np.int8), value.copy(), right.astype(np.int32), weights)


def refitted(forest: Forest, circuit: Circuit, rows: Ticks) -> Forest:
    """After one more segment."""
    assert forest.rows is not None
    implied_pct = circuit.implied_soc_pct(rows.frames)
    inputs, target = forest_inputs(rows.frames, implied_pct), rows.soc_pct - implied_pct[:, MINUTE_ROW]
    target = np.clip(target, -MAX_TARGET_PCT, MAX_TARGET_PCT)
    row, node = np.arange(len(rows))[:, None], np.tile(forest.roots, (len(rows), 1))
    while (splits := forest.feature[node] >= 0).any():
        left = inputs[row, forest.feature[node]] <= forest.value[node]
        node = np.where(splits, np.where(left, node + 1, forest.right[node]), node)
    weights, sums = (
        np.bincount(node.ravel(), np.repeat(x / len(rows), node.shape[1]), len(forest.value))
        for x in (np.ones(len(rows)), target)
    )
    value = forest.value + (sums - weights * forest.value) / (forest.rows + weights)
    return replace(forest, value=value, rows=np.minimum(forest.rows + weights, MAX_WEIGHT))
