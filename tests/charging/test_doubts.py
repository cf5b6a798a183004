"""A wallbox's power that does not go into our car's pack, or that is not known."""

import pytest

from streamer import Sample
from streamer.charging.present import DROVE_ON, LEFT
from streamer.charging.wallbox import DIVERTED, DRIVEN, LATE, REFUTED_BEFORE, REPLUGGED
from streamer.records.reading import ChargerReading, Reading, Silence

HOUR_S = 3600


def other_car_charges(garage, seconds=2 * HOUR_S, **how):
    return garage.run(seconds, pack_w=0.0, wall_w=11_000.0, **how)


def assert_doubted(garage, reason):
    last = garage.payloads[-1]
    assert (garage.betrayals, last["trusted"], last["reason"]) == ([], False, reason)
    assert last["soc_low_pct"] <= last["true"] <= last["soc_high_pct"]


def test_car_that_is_plugged_in_hours_after_ours_was_heard(garage):
    garage.idle(2 * HOUR_S, plugged=False)
    assert other_car_charges(garage)[-1]["charged_kwh"] == 0
    assert_doubted(garage, LATE)


def test_car_that_takes_the_plug_from_ours(garage):
    garage.idle(600)
    garage.idle(60, plugged=False)
    other_car_charges(garage)
    assert_doubted(garage, REPLUGGED)


def test_car_that_the_wallbox_names(garage):
    last = other_car_charges(garage, other_car="van")[-1]
    assert "van" in last["reason"] and "--charger-vehicle" in last["reason"]
    assert_doubted(garage, last["reason"])


def test_car_that_is_at_the_plug_while_ours_is_driven(garage):
    garage.drive(5, plugged=True)
    garage.idle(300, heard=True)
    other_car_charges(garage)
    assert_doubted(garage, DRIVEN)


def test_power_that_our_car_is_heard_not_to_take(garage):
    other_car_charges(garage, 180, heard=True)
    other_car_charges(garage)
    assert_doubted(garage, DIVERTED)


def test_wallbox_that_lags_the_end_of_a_charge_raises_no_doubt(garage):
    garage.charge(600, 11_000, heard=True)
    other_car_charges(garage, 30, heard=True)
    assert garage.idle(HOUR_S)[-1]["trusted"]


@pytest.mark.parametrize("plugged", [True, None], ids=["wallbox", "bare meter"])
def test_late_charges_are_trusted_once_one_has_proved_ours_and_until_one_has_not(garage, plugged):
    trusted = []
    for ours in (True, True, False, True):
        garage.idle(2 * HOUR_S, plugged=plugged and False)
        charge = garage.charge if ours else lambda seconds, _, **how: other_car_charges(garage, seconds, **how)
        trusted.append(charge(HOUR_S, 11_000, plugged=plugged)[-1]["trusted"])
        garage.park(900)
        garage.drive(10)
        garage.park()
    assert trusted == [False, True, True, False]


def test_after_a_charge_that_went_elsewhere_the_next_is_not_believed(garage):
    other_car_charges(garage)
    assert garage.park(900)[-1]["soc_pct"] == pytest.approx(garage.soc_pct, abs=3)
    garage.payloads.clear()
    other_car_charges(garage)
    assert_doubted(garage, REFUTED_BEFORE)


def test_heater_that_wakes_a_sleeping_car_is_inside_the_bounds(garage):
    garage.idle(2 * HOUR_S)
    garage.run(1800, pack_w=0.0, wall_w=5000.0)
    last = garage.idle(600)[-1]
    assert last["soc_low_pct"] <= last["true"]


def test_charge_on_a_timer_is_trusted_once_it_has_outlasted_a_heater(garage):
    garage.idle(2 * HOUR_S)
    last = garage.charge(HOUR_S, 3700)[-1]
    assert last["trusted"]
    assert last["soc_pct"] - last["soc_low_pct"] < 3


def test_power_too_low_for_a_charge_is_not_counted(garage):
    last = garage.run(8 * HOUR_S, pack_w=0.0, wall_w=400.0)[-1]
    assert (last["soc_pct"], garage.betrayals) == (pytest.approx(40, abs=0.3), [])


@pytest.mark.parametrize("pack_w", [0.0, 10_000.0], ids=["stopped", "went on"])
def test_wallbox_that_goes_offline_in_a_charge(garage, pack_w):
    garage.charge(1800, 11_000)
    garage.tracker.step(Silence("asleep"))
    offline = garage.tracker.step(ChargerReading(garage.time_s, None, problem="the wallbox is offline"))
    assert (offline["status"], offline["reason"]) == ("stale", "the wallbox is offline")
    garage.run(HOUR_S, pack_w=pack_w)
    garage.idle(120)
    assert_doubted(garage, REPLUGGED)


def test_last_report_of_a_charge_does_not_stand_for_ever(garage):
    garage.charge(1800, 11_000)
    garage.run(600, pack_w=0.0)
    assert garage.now()["status"] == "stale"


def test_car_that_disagreed_when_last_heard_keeps_the_count_from_being_trusted(garage):
    sample = Sample(garage.time_s + 1, garage.voltage_v, -0.1, 22.0, 22.0)
    garage.tracker.step(Reading(sample, 70.0))
    assert not any(each["trusted"] for each in garage.charge(HOUR_S, 11_000))


def test_bare_meter_cannot_say_that_the_car_stays_after_a_charge(garage):
    garage.charge(HOUR_S, 11_000, plugged=None)
    garage.run(1500, pack_w=-15_000.0, wall_w=0.0, plugged=None)
    assert_doubted(garage, LEFT)


def test_car_that_fell_silent_in_a_drive_may_have_driven_on_until_it_was_plugged_in(garage):
    garage.drive(3)
    garage.run(1500, pack_w=0.0, wall_w=0.0, plugged=False)
    garage.charge(600, 11_000)
    assert_doubted(garage, DROVE_ON)


def test_bare_meter_goes_on_after_a_pause(garage):
    garage.charge(1800, 11_000, plugged=None)
    garage.idle(1200, plugged=None)
    last = garage.charge(1800, 11_000, plugged=None)[-1]
    assert (last["trusted"], last["soc_pct"]) == (True, pytest.approx(last["true"], abs=1))


@pytest.mark.parametrize(("wall_w", "hole_w"), [(0.0, 10_000.0), (22_000.0, 0.0)], ids=["at rest", "in a charge"])
def test_hole_between_two_like_reports_is_not_taken_for_more_of_the_same(garage, wall_w, hole_w):
    garage.run(300, pack_w=0.92 * wall_w, wall_w=wall_w)
    garage.run(780 if wall_w else 1700, pack_w=hole_w)
    garage.run(60, pack_w=0.92 * wall_w, wall_w=wall_w)
    assert garage.betrayals == []


def test_hourly_reports_are_enough(garage):
    start_s, start_pct = garage.time_s, garage.soc_pct
    last = [garage.tracker.step(ChargerReading(start_s + 30 + k * HOUR_S, 3700.0, True)) for k in range(4)][-1]
    assert (last["trusted"], last["soc_pct"] - start_pct) == (True, pytest.approx(100 * 3 * 3.24 / 54, abs=1))


def test_name_of_the_first_car_that_is_believed_is_ours_and_any_other_is_not(garage):
    assert garage.charge(600, 11_000, name="db:1")[-1]["trusted"]
    garage.charge(120, 11_000, name="db:1", heard=True)
    last = other_car_charges(garage, name="db:2")[-1]
    assert "db:2" in last["reason"]
    assert_doubted(garage, last["reason"])


def test_heater_that_is_heard_leaves_the_sleep_after_it_trusted(garage):
    garage.run(900, pack_w=0.0, wall_w=4000.0, heard=True)
    assert garage.idle(5 * HOUR_S)[-1]["trusted"]


def test_heater_soon_after_a_charge_is_inside_the_bounds(garage):
    garage.charge(HOUR_S, 11_000)
    garage.idle(900)
    last = garage.run(1800, pack_w=0.0, wall_w=5000.0)[-1]
    assert last["soc_low_pct"] <= last["true"]


def test_bursts_from_solar_panels_are_no_heater(garage):
    for _ in range(6):
        garage.charge(900, 3000)
        last = garage.idle(600)[-1]
    assert (last["trusted"], last["charged_kwh"]) == (True, pytest.approx(garage.charged_kwh, rel=0.05))


def test_charge_that_was_heard_does_not_go_on_once_the_plug_is_out(garage):
    last = garage.charge(300, 11_000, heard=True)[-1]
    assert garage.idle(1800, plugged=False)[-1]["soc_pct"] == pytest.approx(last["soc_pct"], abs=0.2)


def test_owner_who_sets_the_soc_vouches_for_a_late_charge(garage):
    garage.idle(2 * HOUR_S, plugged=False)
    garage.idle(60)
    garage.tracker.set_soc(40)
    assert garage.charge(HOUR_S, 11_000)[-1]["trusted"]
