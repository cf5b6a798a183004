from dataclasses import replace

import pytest

from streamer import Sample
from streamer.estimation.bounds import judge, report
from streamer.estimation.checks.sensors import Faults
from streamer.estimation.filter.fusion import Belief

AT_50 = Belief(soc_pct=50.0, sigma_pct=1.0, below_pct=1.0, above_pct=1.0)


@pytest.fixture
def judged(model, ticks):
    """Each finding goes to the stage's record that has a field of its name."""
    tick = next(ticks(model, [Sample(0.0, 380.0, 0.0, 20.0)]))

    def run(belief=AT_50, battery=model, *, no_temp=False, **found):
        belief = replace(belief, absurd=found.pop("absurd", False))
        verdict = judge(battery, replace(tick, temp_guessed=no_temp), Faults(**found), belief)
        return report(battery, tick.reading, verdict, 50.0)

    return run


def test_sound_estimate_is_ok_with_about_two_standard_deviations_to_either_side(judged):
    estimate = judged()
    assert (estimate.status, estimate.reason) == ("ok", None)
    assert (estimate.soc_low_pct, estimate.soc_high_pct) == pytest.approx((48, 52), abs=0.5)


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({"inverted": True}, "sign looks inverted"),
        ({"misscaled": True}, "current's scale"),
        ({"impossible": "voltage"}, "--cells"),
        ({"impossible": "current"}, "current's decoding"),
        ({"unbalanced": True}, "counted charge"),
        ({"absurd": True}, "counted charge"),
        ({"voltage_stuck": True}, "voltage sensor"),
        ({"current_stuck": True}, "current sensor"),
        ({"voltage_stuck": True, "current_stuck": True}, "voltage and current"),
        ({"no_temp": True}, "temperature"),
        ({"inverted": True, "absurd": True, "unbalanced": True}, "sign looks inverted"),
    ],
)
def test_fault_is_named(judged, faults, named):
    estimate = judged(**faults)
    assert (estimate.status, estimate.soc_pct) == ("degraded", 50)
    assert named in estimate.reason


def test_fault_that_is_not_ruled_out_widens_one_side_and_is_no_fault(judged):
    estimate = judged(below_pct=10.0)
    assert (estimate.status, estimate.soc_high_pct) == ("ok", judged().soc_high_pct)
    assert estimate.soc_low_pct == pytest.approx(judged().soc_low_pct - 10)


def test_record_scales_each_side_of_a_skewed_belief(judged, model):
    scaled = replace(model, noise=replace(model.noise, bound_sigmas=3.0))
    estimate = judged(replace(AT_50, above_pct=10.0), scaled)
    assert (estimate.soc_low_pct, estimate.soc_high_pct) == pytest.approx((47, 80), abs=0.01)


def test_labels_that_were_counted_from_full_are_less_sure_further_down(judged, model):
    counted = replace(model, noise=replace(model.noise, reference_share=0.1))
    exact = replace(AT_50, below_pct=0.0)
    lows_pct = [judged(replace(exact, soc_pct=soc_pct), counted).soc_low_pct for soc_pct in (80.0, 50.0)]
    assert lows_pct == pytest.approx([78, 45], abs=0.02)
