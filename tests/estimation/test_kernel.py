"""Each loop gives known values both ways, the compiled one agrees with NumPy's, and it stays inside its arrays."""

import numpy as np
import pytest

from streamer.estimation import kernel
from streamer.estimation.model.forest import INPUT_NAMES

IN_USE = {name: getattr(kernel, name) for name in kernel.PLAIN}
compiled_only = pytest.mark.skipif(not kernel.NATIVE, reason="the kernel is not compiled: install a C compiler")


@pytest.fixture(params=[kernel.PLAIN, IN_USE], ids=["plain", "in use"])
def loops(request):
    return request.param


def test_blend_moves_each_mean_by_its_gain(loops):
    rows = np.full((3, 2), 10.0)
    loops["blend"](rows, [2.0, 30.0], [1.0, 0.25])
    assert rows.tolist() == [[2, 30], [2, 30], [8, 15]]


def test_steps_below_inverts_a_line_and_stops_at_its_ends(loops):
    line = np.arange(11.0)
    assert loops["steps_below"](line, [-3.0, 2.25, 5.0, 99.0], 0.1) == pytest.approx([0, 2.25, 5, 10])
    assert loops["steps_below"](np.array([line, 2 * line]), [8.0, 8.0], 0.1) == pytest.approx([8, 4])


def test_steps_below_agrees_on_curves_with_plateaus_and_dips():
    rng = np.random.default_rng(0)
    curves, levels = np.cumsum(rng.normal(0.002, 0.004, (200, 89)), axis=1), rng.uniform(-0.05, 0.25, 200).tolist()
    plain = kernel.PLAIN["steps_below"](curves, levels, 0.005)
    assert kernel.steps_below(curves, levels, 0.005) == pytest.approx(plain, abs=1e-12)


def test_walk_agrees_on_inputs_that_lie_on_thresholds(model):
    forest, rng = model.forest, np.random.default_rng(0)
    thresholds = [forest.value[forest.feature == k] for k in range(len(INPUT_NAMES))]
    for _ in range(100):
        inputs = np.array([rng.choice(each) if len(each) else 0.0 for each in thresholds], np.float32)
        arrays = forest.roots, forest.feature, forest.value, forest.right, inputs
        assert kernel.walk(*arrays) == pytest.approx(kernel.PLAIN["walk"](*arrays), abs=1e-9)


def tree(roots=(0,), feature=(0, -1, -1), right=(2, 0, 0)):
    arrays = np.array(roots, np.int32), np.array(feature, np.int8), np.zeros(3), np.array(right, np.int32)
    return *arrays, np.ones(1, np.float32)


@compiled_only
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("blend", (np.zeros((1, 2), np.float32), [1.0, 1.0], [])),
        ("blend", (np.zeros((1, 2), ">f8"), [1.0, 1.0], [])),
        ("blend", (np.zeros(4)[::2], [1.0, 1.0], [])),
        ("blend", (np.frombuffer(bytes(8)), [1.0], [])),
        ("blend", (np.zeros((1, 1)), ["1"], [])),
        ("blend", (np.zeros((2, 2)), [1.0, 1.0], [1.0, 1.0])),
        ("steps_below", (np.zeros((2, 5)), [1.0] * 3, 0.1)),
        ("steps_below", (np.zeros(()), [1.0], 0.1)),
        ("walk", tree(roots=[3])),
        ("walk", tree(feature=[1, -1, -1])),
        ("walk", tree(feature=[0, -1])),
        ("walk", tree(right=[0, 0, 0])),
        ("walk", tree(right=[3, 0, 0])),
        ("walk", tree()[:4]),
    ],
)
def test_compiled_loop_refuses_what_would_take_it_outside_an_array(name, arguments):
    with pytest.raises(ValueError):
        IN_USE[name](*arguments)
