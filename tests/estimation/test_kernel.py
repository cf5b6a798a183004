"""Each loop gives known values both ways, the compiled one agrees with NumPy's, and it stays inside its arrays."""

import numpy as np
import pytest

from streamer.estimation import kernel
from streamer.estimation.battery.forest import INPUT_NAMES

IN_USE = {name: getattr(kernel, name) for name in kernel.PLAIN}
compiled_only = pytest.mark.skipif(not kernel.NATIVE, reason="the kernel is not compiled: install a C compiler")


@pytest.fixture(params=[kernel.PLAIN, IN_USE], ids=["plain", "in use"])
def loops(request):
    return request.param


def test_take_and_put_follow_the_shape_of_their_indices(loops):
    table = np.zeros((3, 3))
    loops["put"](table, ((0, 1), (3, 8)), [[1.0, 2], [np.float64(3), -1.0]])
    assert table.tolist() == [[1, 2, 0], [3, 0, 0], [0, 0, -1]]
    assert loops["take"](table, (8, 1)) == [-1, 2]
    assert loops["take"](table, ((3,), (0,))) == [[3], [1]]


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


def test_walk_agrees_on_more_trees_than_go_side_by_side_and_on_any_kind_of_integer(model, monkeypatch):
    forest = model.forest
    leaves = np.where(forest.feature < 0, -200, forest.feature.astype(">i8"))
    arrays = np.tile(forest.roots, 4).astype(">i8"), leaves, forest.value.astype(">f8"), forest.right.astype(np.int64)
    in_use = kernel.lay_out(*arrays)
    monkeypatch.setattr(kernel, "NATIVE", False)
    plain = kernel.lay_out(*arrays)
    thresholds = [forest.value[forest.feature == k] for k in range(len(INPUT_NAMES))]
    rng = np.random.default_rng(0)
    for _ in range(100):
        inputs = [float(rng.choice(each)) if len(each) else 0.0 for each in thresholds]
        assert kernel.walk(in_use, inputs) == pytest.approx(kernel.PLAIN["walk"](plain, inputs), abs=1e-9)


def tree(roots=(0,), feature=(0, -1, -1), right=(2, 0, 0)):
    return np.array(roots, np.int32), np.array(feature, np.int8), np.zeros(3), np.array(right, np.int32)


@compiled_only
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("take", (np.zeros(4), (4,))),
        ("take", (np.zeros(4), (-1,))),
        ("take", (np.zeros(4, np.float32), (3,))),
        ("take", (np.zeros(4, ">f8"), (3,))),
        ("take", (np.zeros(8)[::2], (3,))),
        ("take", (np.zeros(4),)),
        ("put", (np.zeros(4), (0, 1), [1.0])),
        ("put", (np.zeros(4), (0,), ["1"])),
        ("put", (np.frombuffer(bytes(8)), (0,), [1.0])),
        ("blend", (np.zeros((2, 2)), [1.0, 1.0], [1.0, 1.0])),
        ("steps_below", (np.zeros((2, 5)), [1.0] * 3, 0.1)),
        ("steps_below", (np.zeros(()), [1.0], 0.1)),
        ("walk", (tree(roots=[3]), [1.0])),
        ("walk", (tree(feature=[1, -1, -1]), [1.0])),
        ("walk", (tree(feature=[0, -1]), [1.0])),
        ("walk", (tree(right=[0, 0, 0]), [1.0])),
        ("walk", (tree(right=[3, 0, 0]), [1.0])),
        ("walk", (tree(), [1.0] * 1000)),
    ],
)
def test_compiled_loop_refuses_what_would_take_it_outside_an_array(name, arguments):
    with pytest.raises(ValueError):
        IN_USE[name](*arguments)
