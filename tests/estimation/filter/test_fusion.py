from dataclasses import replace

import pytest

from streamer import Sample
from streamer.estimation.checks.sensors import Faults
from streamer.estimation.features.rolling import Interval
from streamer.estimation.filter.fusion import Fusion
from streamer.estimation.filter.lazy_ekf import OFFSET, SCALE


@pytest.fixture
def tick(model, ticks):
    return next(ticks(model, [Sample(0.0, 370.0, 0.0, 20.0)]))


@pytest.fixture
def fusion(model):
    return Fusion(model)


@pytest.fixture(autouse=True)
def correct(fusion, tick):
    """Let time pass with no voltage to weigh in.

    It starts at 60 %, sure enough of a poor sensor and an aged pack to believe whatever is put in their states.
    """
    point = fusion.predict(tick, 60.0, None)
    fusion.ekf.offset.weight = fusion.ekf.scale.weight = 0.0

    def run(step_s=1.0, **found):
        return fusion.correct(replace(tick, interval=Interval(step_s), age_s=100.0), point, Faults(**found))

    return run


@pytest.mark.parametrize(
    ("state", "value"),
    [(OFFSET, 0.4), (OFFSET, -0.4), (SCALE, -0.5), (SCALE, 1.0)],
    ids=["offset of 0.4 C", "offset of -0.4 C", "twice the capacity", "half the capacity"],
)
def test_value_that_no_battery_could_have_is_a_fault_and_is_given_up(fusion, correct, state, value):
    fusion.ekf.lazy.whole().x[state] = value
    belief = correct()
    assert belief.absurd
    assert (belief.soc_pct, belief.offset_c, belief.fade) == pytest.approx((60, 0, 0), abs=1e-6)
    assert belief.sigma_pct > 3
    assert correct(600.0).absurd
    assert not correct(3600.0).absurd


def test_poor_sensor_and_aged_pack_are_kept(fusion, correct):
    fusion.ekf.lazy.whole().x[[OFFSET, SCALE]] = 0.04, 1 / 0.7 - 1
    belief = correct()
    assert not belief.absurd
    assert (belief.offset_c, belief.fade) == pytest.approx((0.04, 0.3), abs=1e-3)


@pytest.mark.parametrize("fault", [{"misscaled": True}, {"unbalanced": True}, {"current_stuck": True}])
def test_fault_in_the_current_undoes_what_was_learnt_of_late_and_keeps_what_is_older(fusion, correct, fault):
    fusion.ekf.lazy.whole().x[SCALE] = 1 / 0.9 - 1
    for _ in range(60):
        correct(60.0)
    fusion.ekf.lazy.whole().x[[OFFSET, SCALE]] = 0.05, 1 / 0.7 - 1
    for _ in range(10):
        correct(60.0)
    belief = correct(**fault)
    assert (belief.offset_c, belief.fade) == pytest.approx((0, 0.1), abs=1e-3)
