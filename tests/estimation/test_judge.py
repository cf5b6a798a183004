from dataclasses import replace

import pytest

from streamer import Sample
from streamer.estimation.battery.circuit import value_at
from streamer.estimation.battery.features import Interval, RollingFeatures
from streamer.estimation.checks.faults import Faults
from streamer.estimation.checks.screen import Screen
from streamer.estimation.filter.ekf import Belief
from streamer.estimation.filter.evidence import Evidence
from streamer.estimation.filter.search import Whereabouts
from streamer.estimation.judge import judge, report
from streamer.estimation.tick import Tick

AT_50 = Belief(soc_pct=50.0, sigma_pct=1.0, offset_c=0.0, fade=0.0, jump_pct=0.0, cold_start_s=None)


@pytest.fixture
def judged(model):
    """The estimate for a belief and faults, while the voltage alone says 70 %."""
    reading = Screen(model).admit(Sample(0.0, 380.0, 0.0, 20.0), 0.0)
    (features := RollingFeatures()).tick(0.0, 20.0)
    features.tick(value_at(model.circuit.curves(features.frame)[0].tolist(), 70.0), 20.0)
    features.frame[:] = features.frame[0]
    tick = Tick(reading, Interval(1.0), 100.0, 20.0, False, Evidence(model, features, 20.0, use_forest=False))

    def run(belief=AT_50, battery=model, **faults):
        return report(battery, reading, judge(battery, belief, Faults(**faults), tick), 50.0)

    return run


def test_sound_estimate_is_ok_with_about_two_standard_deviations_to_either_side(judged):
    estimate = judged()
    assert (estimate.status, estimate.reason) == ("ok", None)
    assert (estimate.soc_low_pct, estimate.soc_high_pct) == pytest.approx((48, 52), abs=0.5)


@pytest.mark.parametrize(
    ("faults", "named", "held_pct"),
    [
        ({"inverted": True}, "sign looks inverted", (0, 100)),
        ({"misscaled": True}, "current's scale", (0, 100)),
        ({"impossible": "voltage"}, "--cells", (0, 100)),
        ({"impossible": "current"}, "current's decoding", (0, 100)),
        ({"drift_pct": 10.0}, "counted charge", (40, 70)),
        ({"absurd": True}, "counted charge", (50, 70)),
        ({"misfit": True}, "does not fit", (50, 70)),
        ({"voltage_stuck": True}, "voltage sensor", (47, 53)),
        ({"current_stuck": True}, "current sensor", (47, 53)),
        ({"voltage_stuck": True, "current_stuck": True}, "voltage and current", (47, 53)),
        ({"no_temp": True}, "temperature", (47, 53)),
        ({"inverted": True, "misfit": True, "drift_pct": 10.0}, "sign looks inverted", (0, 100)),
    ],
)
def test_fault_is_named_and_the_bounds_hold_what_it_leaves_open(judged, faults, named, held_pct):
    estimate = judged(**faults)
    assert (estimate.status, estimate.soc_pct) == ("degraded", 50)
    assert named in estimate.reason
    assert estimate.soc_low_pct <= held_pct[0]
    assert estimate.soc_high_pct >= held_pct[1]


def test_unproven_sign_widens_one_side_and_is_no_fault(judged):
    estimate = judged(unproven_pct=-10.0)
    assert (estimate.status, estimate.soc_high_pct) == ("ok", judged().soc_high_pct)
    assert estimate.soc_low_pct < 40


def test_bounds_reach_as_far_as_the_search(judged):
    estimate = judged(replace(AT_50, search=Whereabouts(50.0, 1.0, 49.0, 95.0)))
    assert (estimate.soc_low_pct, estimate.soc_high_pct) == (judged().soc_low_pct, 95)


def test_unmeasured_capacity_of_another_battery_may_be_30_percent_less(judged, model):
    belief = replace(AT_50, scale_gain_pct=-14.0)  # Of a pack at 70 %, that count is 20 points.
    assert judged(belief, model.for_other_battery()).soc_low_pct <= 44
    assert judged(belief).soc_low_pct == judged().soc_low_pct
