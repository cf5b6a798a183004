"""Imperfect sensors, and input unlike the training data."""

import math

import numpy as np
import pytest

from streamer import Estimator, Sample
from streamer.estimation.errors import WrongBatteryError
from streamer.estimation.features.screen import refuse_other_battery
from streamer.estimation.model.circuit import value_at

FAULT = slice(200, 400)
WILD = [
    *(("voltage_v", value) for value in (0, 300, 440, 6553.5, math.nan)),
    *(("current_a", value) for value in (-3276.8, -600, 1000, math.inf)),
    *(("battery_temp_c", value) for value in (-40, 80, 215)),
]


@pytest.mark.parametrize(("column", "value"), WILD)
def test_single_wild_reading_is_gated_and_counted(drive, altered, follow, column, value):
    trip = drive.rows(slice(260))
    run = follow(altered(trip, 200, **{column: value}))
    assert run.rejected_samples[[199, 200, -1]].tolist() == [0, 1, 1]
    assert run.soc_pct == pytest.approx(follow(trip).soc_pct, abs=0.5)
    assert set(run.status) == {"ok"}


@pytest.mark.parametrize(("column", "value"), [("voltage_v", 300), ("current_a", 1000)])
def test_wild_first_reading_is_forgotten(i3_trip, altered, follow, column, value):
    trip = i3_trip("B16", 0, 200)
    assert follow(altered(trip, 0, **{column: value})).soc_pct[60:] == pytest.approx(follow(trip).soc_pct[60:], abs=1.5)


@pytest.mark.parametrize(("column", "value"), [("voltage_v", 300), ("current_a", 1000)])
def test_wild_first_reading_after_a_gap_is_undone(drive, altered, chained, follow, column, value):
    trip = chained(drive.rows(slice(300)), drive.rows(slice(300, 400)), gap_s=3600)
    run = follow(altered(trip, 300, **{column: value}))
    without = follow(trip.rows(np.r_[:300, 302:400]))
    assert run.soc_pct[302:] == pytest.approx(without.soc_pct[300:])
    assert run.inside[300:302].all()  # Those that rest on the wild reading.
    assert run.rejected_samples[-1] == 1


def test_wild_current_among_sparse_samples_is_not_counted(i3_trip, altered, follow):
    trip = i3_trip("A02", 0, 600, step_s=10)
    run = follow(altered(trip, 30, current_a=1000))
    assert run.coulomb_soc_pct == pytest.approx(follow(trip).coulomb_soc_pct, abs=1)
    assert run.soc_pct == pytest.approx(follow(trip).soc_pct, abs=3)


def test_impossible_readings_give_no_estimate_until_a_possible_one_comes(model):
    estimator = Estimator(model)
    assert [estimator.step(Sample(time_s, 48.0, 0.0, 20.0)) for time_s in range(5)] == [None] * 5
    assert "48 V" in estimator.refusal
    assert estimator.step(Sample(5.0, 380.0, 0.0, 20.0)).rejected_samples == 5
    assert estimator.refusal is None


def test_other_battery_is_refused_but_open_contactors_are_not(model):
    refuse_other_battery(model, [0.0] * 50 + [380.0] * 5, "trip.csv")
    with pytest.raises(WrongBatteryError, match=r"trip\.csv: 48 V .* --model"):
        refuse_other_battery(model, [0.0] * 50 + [48.0] * 5, "trip.csv")


def test_lost_voltage_degrades_and_the_count_goes_on(drive, altered, follow):
    run = follow(altered(drive, FAULT, voltage_v=0))
    assert all("0 V" in reason for reason in run.reason[210:400])
    assert run.rejected_samples[-1] == 200
    assert run.error_pct[399] == pytest.approx(run.error_pct[199], abs=1)
    assert run.width_pct[399] > run.width_pct[199]
    assert set(run.status[410:]) == {"ok"}


@pytest.mark.parametrize(
    ("columns", "reason", "found_by"),
    [
        (["voltage_v"], "the voltage sensor is stuck", 260),
        (["current_a"], "the current sensor is stuck", 260),
        (["voltage_v", "current_a"], "voltage and current are stuck", 320),
    ],
)
def test_stuck_sensor_is_named_until_it_moves_again(drive, altered, follow, columns, reason, found_by):
    run = follow(altered(drive, FAULT, **{column: getattr(drive, column)[200] for column in columns}))
    assert set(run.reason[found_by:400]) == {reason}
    assert run.width_pct[399] > run.width_pct[199]
    assert set(run.status[:200]) | set(run.status[460:]) == {"ok"}


def test_stuck_voltage_leaves_the_estimate_to_the_count(drive, altered, follow):
    run = follow(altered(drive, FAULT, voltage_v=drive.voltage_v[200]))
    assert run.error_pct[399] == pytest.approx(run.error_pct[260], abs=0.5)
    assert run.inside[200:].all()


def test_bounds_hold_while_the_current_is_stuck_and_narrow_again_after(drive, altered, follow):
    run = follow(altered(drive, FAULT, current_a=drive.current_a[200]))
    assert run.inside[FAULT].mean() > 0.88
    assert np.abs(run.error_pct[FAULT]).max() < 5
    assert abs(run.error_pct[-1]) < 3
    assert run.width_pct[-1] < 12


def test_steady_charge_read_in_whole_volts_is_not_stuck(model):
    estimator, reasons = Estimator(model), set()
    for second in range(0, 7200, 5):  # 0.2 C, on the model's own curve.
        cell_v = value_at(model.circuit.ocv_v, 35 + 0.2 * second / 36) + 0.025
        reasons.add(estimator.step(Sample(second, round(96 * cell_v), 0.2 * model.capacity_ah, 20.0)).reason)
    assert reasons == {None}


@pytest.mark.parametrize("ambient", [{}, {"ambient_temp_c": np.nan}], ids=["with ambient", "without"])
def test_missing_battery_temperature_degrades_and_the_bounds_hold(drive, altered, follow, ambient):
    run = follow(altered(drive, battery_temp_c=np.nan, **ambient))
    assert set(run.reason) == {"no battery temperature"}
    assert set(run.battery_temp_c) == {None}
    assert run.inside.mean() > 0.88
    assert run.width_pct[-1] > follow(drive).width_pct[-1]


def test_temperature_that_comes_once_a_minute_is_enough(drive, altered, follow):
    second = np.arange(len(drive))
    run = follow(altered(drive, second % 60 != 0, battery_temp_c=np.nan, ambient_temp_c=np.nan))
    last = second - second % 60
    held = follow(altered(drive, battery_temp_c=drive.battery_temp_c[last], ambient_temp_c=drive.ambient_temp_c[last]))
    assert set(run.status) == {"ok"}
    assert np.array([run.soc_pct, run.width_pct]) == pytest.approx(np.array([held.soc_pct, held.width_pct]))
    assert run.soc_pct[120:] == pytest.approx(follow(drive).soc_pct[120:], abs=0.5)


def test_inverted_sign_is_named_within_a_minute_and_the_bounds_give_way(drive, altered, follow):
    run = follow(altered(drive, current_a=-drive.current_a))
    assert all("inverted" in reason for reason in run.reason[60:])
    assert set(run.status[60:]) == {"degraded"}
    assert run.inside[60:].all()


@pytest.mark.parametrize(("temp_c", "last_seen_c"), [(-20, 1), (50, 32)])
def test_temperature_beyond_the_training_data_widens_the_bounds_and_is_no_fault(model, temp_c, last_seen_c):
    def rested(each_c):
        estimator = Estimator(model)
        return [estimator.step(Sample(time_s, 375.0, 0.0, each_c)) for time_s in range(600)][-1]

    usual, unseen = rested(last_seen_c), rested(temp_c)
    assert unseen.status == "ok"
    assert unseen.soc_high_pct - unseen.soc_low_pct > 1.5 * (usual.soc_high_pct - usual.soc_low_pct)


@pytest.mark.parametrize("temp_c", [-20, 50])
def test_temperature_that_is_far_off_soon_degrades_with_bounds_that_hold(i3_trip, altered, follow, temp_c):
    run = follow(altered(i3_trip("B16", 0, 200), battery_temp_c=temp_c))
    assert (set(run.status[60:]), run.inside[60:].all()) == ({"degraded"}, True)


def test_soc_beyond_the_training_data_widens_the_bounds(model):
    usual, empty = (Estimator(model).step(Sample(0.0, voltage_v, 0.0, 20.0)) for voltage_v in (370.0, 300.0))
    assert empty.soc_pct < 15
    assert empty.soc_high_pct - empty.soc_pct > 1.3 * (usual.soc_high_pct - usual.soc_pct)


def test_current_beyond_the_training_data_gives_no_narrow_bounds(model):
    estimate = Estimator(model).step(Sample(0.0, 300.0, -900.0, 20.0))
    assert estimate.soc_high_pct - estimate.soc_low_pct > 50


@pytest.mark.parametrize("time_s", [-1e6, 50.0, math.nan, math.inf])
def test_single_sample_out_of_time_is_dropped(demo_drive, altered, follow, time_s):
    trip = demo_drive.rows(slice(200))
    run = follow(altered(trip, 100, time_s=time_s))
    assert (len(run.all), run.rejected_samples[-1]) == (199, 1)
    assert run.soc_pct[-1] == pytest.approx(follow(trip).soc_pct[-1], abs=0.3)


def test_estimates_resume_after_the_clock_is_set_back(demo_drive, altered, follow):
    trip = demo_drive.rows(slice(400))
    run = follow(altered(trip, FAULT, time_s=trip.time_s[FAULT] - 3600))
    assert len(run.all) > 340
    assert (np.diff(run.elapsed_s) > 0).all()
    assert run.inside[-1]
