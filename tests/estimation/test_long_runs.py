"""Gaps, charges and weeks of use."""

from math import exp

import numpy as np
import pytest

from streamer import Estimator
from streamer.records.trip import Trip
from streamer.replay import demo_trip as demo

HOUR_S, DAY_S = 3600.0, 86400.0


def simulated(segments, *, step_s, capacity_ah=demo.CAPACITY_AH):
    """The demo's pack through segments of (mean current, seconds, logged). A discharge is as uneven as a drive."""
    rng, rows = np.random.default_rng(0), []
    time_s, soc_pct, fast_v, slow_v = 0.0, 80.0, 0.0, 0.0
    for mean_a, duration_s, logged in segments:
        for _ in range(int(duration_s / step_s) if logged else 1):
            span_s = step_s if logged else duration_s
            current_a = mean_a * (1 + 0.7 * np.sin(time_s / 13) * (logged and mean_a < 0))
            time_s += span_s
            soc_pct += 100 * current_a * span_s / HOUR_S / capacity_ah
            fast_v += (demo.FAST_OHM * current_a - fast_v) * (1 - exp(-span_s / demo.FAST_TIME_CONSTANT_S))
            slow_v += (demo.SLOW_OHM * current_a - slow_v) * (1 - exp(-span_s / demo.SLOW_TIME_CONSTANT_S))
            rest_v = np.interp(soc_pct, demo.CURVE_SOC_PCT, demo.CURVE_VOLTAGE_V)
            voltage_v = rest_v + demo.SERIES_OHM * current_a + fast_v + slow_v + rng.normal(0, 0.05)
            if logged:
                rows.append((time_s, voltage_v, current_a + rng.normal(0, 0.1), 20.0, 19.0, soc_pct))
    return Trip("simulated", *np.transpose(rows))


def test_no_jump_between_drive_rest_and_charge(follow, model):
    trip = simulated([(-40, 1200, True), (0, 600, True), (30, 1200, True), (-40, 300, True)], step_s=1)
    run = follow(trip, Estimator(model.for_other_battery(1.0)))  # The simulated pack is about a point off the real one.
    assert np.abs(np.diff(run.error_pct[300:])).max() < 0.3
    assert run.inside.all()
    assert set(run.status) == {"ok"}


def test_bounds_widen_with_the_length_of_a_gap(demo_drive, chained, follow):
    before, after = demo_drive.rows(slice(300)), demo_drive.rows(slice(300, 301))
    widths_pct = [
        follow(chained(before, after, gap_s=gap_s), initial_soc_pct=80).width_pct[-1] for gap_s in (1, 100, 30 * DAY_S)
    ]
    assert widths_pct[0] < widths_pct[1] < widths_pct[2]


def test_parking_without_a_charge_moves_nothing(i3_trip, chained, follow):
    before = i3_trip("A13")
    run = follow(chained(before, i3_trip("A14", 0, 120), gap_s=HOUR_S), initial_soc_pct=before.soc_pct[0])
    assert np.abs(run.error_pct).max() < 1.5
    assert run.inside.all()


@pytest.mark.parametrize(("before", "after"), [("A07", "A08"), ("B17", "B19"), ("A08", "B17")])
def test_unseen_charge_or_drive_is_found_within_a_minute(i3_trip, chained, follow, before, after):
    trip = chained(i3_trip(before).rows(slice(-310, -10)), i3_trip(after, 0, 200), gap_s=8 * HOUR_S)
    run = follow(trip)
    assert abs(trip.soc_pct[300] - trip.soc_pct[299]) > 20
    assert np.abs(run.error_pct[360:]).max() < 4
    assert run.inside[360:].mean() > 0.88
    assert set(run.status[360:]) == {"ok"}


def test_rested_voltage_re_anchors_after_a_month_of_self_discharge(follow):
    run = follow(simulated([(-30, 300, True), (-0.012, 30 * DAY_S, False), (0, 120, True)], step_s=1))
    assert abs(run.error_pct[-1]) < 3
    assert run.inside[-1]


def test_three_weeks_of_driving_charging_and_parking_do_not_drift(follow):
    def day(number):
        return [(-30, 1500, True), (0, 8 * HOUR_S, False), (12.5, HOUR_S, number % 2 == 0), (0, 14.5 * HOUR_S, False)]

    run = follow(simulated([segment for number in range(21) for segment in day(number)], step_s=10))
    assert run.inside.mean() > 0.88
    assert np.abs(run.error_pct[-500:]).mean() < 3
    assert set(run.status) == {"ok"}
    assert run.capacity_ah[-1] == pytest.approx(demo.CAPACITY_AH, rel=0.05)


def test_lost_capacity_is_found_over_some_cycles(follow):
    aged_ah = 0.8 * demo.CAPACITY_AH
    cycle = [(-25, 2000, True), (0, 1200, True), (25, 2000, True), (0, 1200, True)]
    run = follow(simulated(cycle * 12, step_s=20, capacity_ah=aged_ah))
    assert run.capacity_ah[-1] == pytest.approx(aged_ah, rel=0.1)
