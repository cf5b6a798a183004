import numpy as np
import pytest

from streamer import Sample
from streamer.estimation.model.forest import INPUT_NAMES, MAX_AGE_S, forest_inputs
from streamer.training.fit_forest import export_forest, fit_forest


@pytest.fixture(scope="module")
def fitted():
    inputs = np.random.default_rng(0).normal(size=(1000, len(INPUT_NAMES))).astype(np.float32)
    return fit_forest(inputs, np.sin(3 * inputs[:, 0]) + inputs[:, 1] * inputs[:, -1], seed=0)


def test_flat_forest_gives_scikit_learns_mean_and_the_spread_of_its_trees(fitted):
    inputs = np.random.default_rng(1).normal(0, 2, (300, len(INPUT_NAMES))).astype(np.float32)
    means, spreads = np.transpose(list(map(export_forest(fitted).predict, inputs)))
    assert means == pytest.approx(fitted.predict(inputs), abs=1e-12)
    assert spreads == pytest.approx(np.std([tree.predict(inputs) for tree in fitted.estimators_], axis=0), abs=1e-6)


def test_input_on_a_threshold_goes_the_way_it_does_in_scikit_learn():
    whole = np.random.default_rng(2).integers(0, 4, (500, len(INPUT_NAMES))).astype(np.float32)
    fitted = fit_forest(whole, whole.sum(axis=1), seed=0)
    halves = whole + np.float32(0.5)
    forest = export_forest(fitted)
    assert [forest.predict(row)[0] for row in halves] == pytest.approx(fitted.predict(halves), abs=1e-12)


def test_forest_of_single_leaves_is_sound_and_gives_their_value():
    forest = export_forest(fit_forest(np.zeros((20, len(INPUT_NAMES)), np.float32), np.full(20, 3.0), seed=0))
    assert forest.is_sound(len(INPUT_NAMES))
    assert forest.predict(np.zeros(len(INPUT_NAMES), np.float32)) == pytest.approx((3.0, 0.0))


def test_one_tick_gives_the_answer_that_training_takes_from_many(model, ticks):
    load = [(time_s, np.sin(time_s / 90)) for time_s in range(0, 2400, 20)]
    for tick in ticks(model, [Sample(t, 384 - t / 60 + 5 * x, 60 * x - 24, 10 + t / 300) for t, x in load]):
        [implied_pct], frames = model.circuit.implied_soc_pct(tick.frame[None]), tick.frame[None]
        [inputs] = forest_inputs(frames, implied_pct[None])
        assert tick.curves.by_forest()[0] == pytest.approx(implied_pct[2] + model.forest.predict(inputs)[0])
    assert inputs[INPUT_NAMES.index("elapsed time")] == MAX_AGE_S
