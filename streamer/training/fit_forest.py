"""Train the forest with scikit-learn, and export it to flat arrays."""

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import RandomForestRegressor

from streamer.estimation.model.circuit import Circuit
from streamer.estimation.model.forest import LEAF, Forest, forest_inputs
from streamer.estimation.model.terms import MINUTE_ROW, REFERENCE_TEMP_C, WARMTH, Array
from streamer.training.ticks import Ticks

# Chosen by cross-validation: larger forests were slower and no better.
TREES, MIN_LEAF_ROWS, MAX_DEPTH, FEATURE_SHARE = 20, 5, 22, 0.4
# Segments this far apart in temperature are still alike.
ALIKE_C = 4.0
# Bounds the memory that the curves take.
BATCH_ROWS = 2000


def forest_problem(rows: Ticks, circuit: Circuit) -> tuple[NDArray[np.float32], Array]:
    """The forest's inputs, and its target: the reference less the SOC that the circuit implies."""
    batches = np.array_split(rows.frames, len(rows) // BATCH_ROWS + 1)
    implied_pct = np.concatenate([circuit.implied_soc_pct(frames) for frames in batches])
    return forest_inputs(rows.frames, implied_pct), rows.soc_pct - implied_pct[:, MINUTE_ROW]


def without_segment_offsets(rows: Ticks, target: Array) -> Array:
    """The target less what sets each segment apart from others at its temperature.

    That part comes from the day's history, such as a recent charge. The forest would learn to tell the day by its SOC
    and temperature, and pass the offset on to any trip that looks alike.
    """
    counts = np.bincount(rows.segment, rows.whole)
    seen = counts > 0
    temp_c = rows.frames[:, 0, WARMTH] * REFERENCE_TEMP_C
    means, temps_c = (np.bincount(rows.segment, rows.whole * x)[seen] / counts[seen] for x in (target, temp_c))
    weights = counts[seen] * np.exp(-(((temps_c[:, None] - temps_c) / ALIKE_C) ** 2) / 2)
    offsets = np.zeros(len(counts))
    offsets[seen] = means - weights @ means / weights.sum(axis=1)
    return target - offsets[rows.segment]


def fit_forest(inputs: NDArray[np.float32], target: Array, seed: int) -> RandomForestRegressor:
    """The same inputs and seed give the same trees on any number of cores."""
    forest = RandomForestRegressor(
        TREES,
        min_samples_leaf=MIN_LEAF_ROWS,
        max_depth=MAX_DEPTH,
        max_features=FEATURE_SHARE,
        random_state=seed,
        n_jobs=-1,
    )
    return forest.fit(inputs, target)


def export_forest(fitted: RandomForestRegressor) -> Forest:
    """Lay the trees end to end. scikit-learn builds depth first unless it is given `max_leaf_nodes`."""
    trees = [estimator.tree_ for estimator in fitted.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    leaf = np.concatenate([tree.children_left < 0 for tree in trees])
    answers = np.concatenate([tree.value[:, 0, 0] for tree in trees])
    right = np.concatenate([tree.children_right + root for tree, root in zip(trees, roots, strict=True)])
    return Forest(
        roots=roots.astype(np.int32),
        feature=np.where(leaf, LEAF, np.concatenate([tree.feature for tree in trees])).astype(np.int8),
        value=np.where(leaf, answers, np.concatenate([tree.threshold for tree in trees])),
        right=np.where(leaf, 0, right).astype(np.int32),
    )
