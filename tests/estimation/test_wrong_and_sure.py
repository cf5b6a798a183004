"""Faults in a steady charge, wrong scales and markers: never `ok` with bounds that are far off."""

from dataclasses import replace

import numpy as np
import pytest

from streamer import Estimator, Sample

CHARGE = slice(120, 360)


@pytest.fixture(scope="module")
def segment(model, obeying):
    """A drive, 40 minutes of charging from 40 to 80 %, and another drive."""
    return obeying(model, 50, [(-0.3, 1200), (0.6, 2400), (-0.3, 3600)], lively=True)


def test_sound_charge_is_ok_throughout(segment, follow):
    run = follow(segment)
    assert set(run.status) == {"ok"}
    assert run.inside.all()


def test_voltage_that_freezes_in_a_charge_is_named_within_five_points_and_the_count_goes_on(
    segment, altered, follow, model
):
    run = follow(altered(segment, slice(180, 360), voltage_v=segment.voltage_v[180]))
    assert set(run.reason[210:360]) == {"the voltage sensor is stuck"}
    assert abs(run.error_pct[359]) < 3
    assert run.capacity_ah[-1] == pytest.approx(model.capacity_ah, rel=0.04)


def test_charge_that_the_current_sensor_misses_is_degraded_and_found_afterwards(segment, altered, follow):
    run = follow(altered(segment, CHARGE, current_a=0.0))
    assert set(run.status[160:360]) == {"degraded"}
    assert run.misleading.mean() < 0.05
    assert run.inside[160:360].all()
    assert abs(run.error_pct[-1]) < 2
    assert abs(run.current_offset_a[-1]) < 1


def test_inverted_charge_is_named_within_five_minutes(segment, follow):
    run = follow(replace(segment, current_a=-segment.current_a).rows(slice(125, 360)))
    assert all("inverted" in reason for reason in run.reason[30:])
    assert not run.misleading.any()


def test_clipped_charge_misleads_seldom_and_teaches_nothing(segment, follow, model):
    run = follow(replace(segment, current_a=np.minimum(segment.current_a, 0.25 * model.capacity_ah)))
    assert run.misleading.mean() < 0.05
    assert run.capacity_ah[-1] == pytest.approx(model.capacity_ah, rel=0.1)


@pytest.mark.parametrize("factor", [0.1, 2])
def test_current_of_the_wrong_scale_is_named(drive, follow, factor):
    run = follow(replace(drive, current_a=factor * drive.current_a))
    assert all("current's" in reason for reason in run.reason[200:])
    assert run.misleading.mean() < 0.05


def test_repeated_marker_in_the_current_is_not_counted(drive, altered, follow):
    run = follow(altered(drive, slice(200, 220), current_a=511), initial_soc_pct=drive.soc_pct[0])
    assert "current's decoding" in run.reason[219]
    assert abs(run.error_pct[-1]) < 2


@pytest.mark.parametrize("rows", [slice(60), slice(200, 260)], ids=["at the start", "later"])
def test_nothing_stays_of_a_minute_at_minus_forty(drive, altered, follow, rows):
    run = follow(altered(drive, rows, battery_temp_c=-40))
    assert run.soc_pct[-1] == pytest.approx(follow(drive).soc_pct[-1], abs=1.5)
    assert not run.misleading.any()


def test_bounds_for_another_battery_hold_for_one_that_has_lost_30_percent(i3_trip, follow, model):
    trip = i3_trip("A07")
    estimator = Estimator(model.for_other_battery(), initial_soc_pct=trip.soc_pct[0])
    run = follow(replace(trip, time_s=0.7 * trip.time_s), estimator)
    assert run.error_pct[-1] > 4
    assert not run.misleading.any()


def test_load_that_a_logger_repeats_for_hours_is_taken_back(model, obeying, altered, follow):
    trip = obeying(model, 80, [(-0.3, 1200), (-0.1, 4 * 3600)], lively=True)
    frozen = altered(trip, slice(130, None), voltage_v=trip.voltage_v[130], current_a=trip.current_a[130])
    run = follow(frozen, initial_soc_pct=80)
    assert run.reason[-1] == "voltage and current are stuck"
    assert run.soc_pct[-1] == pytest.approx(trip.soc_pct[130], abs=2)


@pytest.mark.parametrize(
    ("voltage_v", "current_a", "named"), [(26.6, -1.0, "--cells"), (53.0, 450.0, "current's decoding")]
)
def test_reading_that_no_soc_explains_names_the_likely_cause(lfp, voltage_v, current_a, named):
    estimate = Estimator(lfp).step(Sample(0.0, voltage_v, current_a, 25.0))
    assert named in estimate.reason
    assert (estimate.soc_low_pct, estimate.soc_high_pct) == (0, 100)


def test_restoring_before_every_sample_changes_nothing_under_faults(model, segment, altered):
    trip = altered(altered(segment, slice(130, 200), current_a=0.0), slice(230, 260), voltage_v=380.0).rows(slice(300))
    steady, snapshot = Estimator(model), Estimator(model).snapshot()
    for sample in trip.samples():
        reborn = Estimator(model)
        reborn.restore(snapshot)
        assert reborn.step(sample) == steady.step(sample)
        snapshot = reborn.snapshot()
