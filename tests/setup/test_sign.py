"""The sign check on real drives and charges, as often as gateways report."""

from dataclasses import replace

import pytest

from streamer.estimation.types import Sample
from streamer.records.reading import Reading
from streamer.setup.sign import by_count, by_steps, check_sign


def readings_of(trip, factor=1.0, *, voltage_late=0):
    voltages_v = [trip.voltage_v[0]] * voltage_late + list(trip.voltage_v)
    return [Reading(Sample(t, v, factor * i)) for t, v, i in zip(trip.time_s, voltages_v, trip.current_a, strict=False)]


def windows(readings, count):
    return [readings[k : k + count] for k in range(0, len(readings) - count, count)]


def charge(current_a, pct_per_minute):
    return [Reading(Sample(60.0 * k, 370.0, current_a), 50 + round(2 * pct_per_minute * k) / 2) for k in range(9)]


@pytest.mark.parametrize("factor", [1, -1])
@pytest.mark.parametrize(("step_s", "count"), [(0.1, 300), (1, 60), (5, 12), (10, 12)])
def test_most_of_a_drive_tells_the_sign_and_none_of_it_tells_the_wrong_one(i3_trip, factor, step_s, count):
    found = [by_steps(each) for each in windows(readings_of(i3_trip("A02", step_s=step_s), factor), count)]
    assert -factor not in found
    assert found.count(factor) > 0.6 * len(found)


def test_voltage_that_comes_a_report_late_does_not_reverse_the_sign(i3_trip):
    late = readings_of(i3_trip("A02", step_s=10), voltage_late=1)
    assert -1 not in [by_steps(each) for each in windows(late, 12)]


@pytest.mark.parametrize(("current_a", "direction"), [(18, 1), (-18, -1), (0.5, 0), (-500, 0)])
def test_steady_charge_is_told_by_an_soc_that_moves_as_far_as_the_count(current_a, direction):
    assert check_sign(charge(current_a, 0.5), 60).direction == direction


def test_one_step_of_the_cars_soc_tells_nothing():
    assert by_count(charge(2, 0.06), 60) == 0


def test_tests_that_disagree_leave_the_sign_open(i3_trip):
    drive, soc_pct = readings_of(i3_trip("A02", 300, 600)), 50.0
    for k, reading in enumerate(drive):
        soc_pct -= reading.sample.current_a / 36 / 60
        drive[k] = replace(reading, reference_soc_pct=soc_pct)
    sign = check_sign(drive, 60)
    assert (sign.direction, "disagree" in sign.why) == (0, True)
