from dataclasses import replace

import pytest

from streamer import Estimator, Sample, load_model
from streamer.estimation.outlook.activity import Activity
from streamer.estimation.outlook.charges import Charges
from streamer.estimation.outlook.outlook import Outlook
from streamer.records.nameplate import DisplayScale, Nameplate
from streamer.records.payload import PayloadBuilder, as_stale
from streamer.records.reading import Reading


@pytest.mark.parametrize(
    ("segments", "doing"),
    [
        ([(60, -0.5), (40, 0.8)], "driving"),
        ([(60, -0.5), (120, -0.01)], "driving"),
        ([(60, -0.5), (200, -0.01)], "parked"),
        ([(60, -0.5), (60, 0), (40, 1.5)], "charging"),
        ([(60, -0.5), (400, 0.2)], "charging"),
        ([(10, 0), (5, 0.016)], "charging"),
        ([(100, 0.2), (30, 0)], "charging"),
        ([(100, 0.2), (90, 0)], "parked"),
    ],
    ids=["braking", "lights", "arrived", "plugged in", "long inflow", "trickle", "pause", "charge over"],
)
def test_activity_follows_from_the_current(segments, doing):
    activity = Activity()
    for length_s, current_c in segments:
        for _ in range(length_s):
            activity.follow(1.0, current_c)
    assert activity.doing == doing


@pytest.mark.parametrize(
    ("samples", "doings"),
    [
        ([(10, 0.1), (960, -0.3)], "dd"),
        ([(200, 0.1), (960, -0.3)], "dd"),
        ([(10, 0.5), (400, 0.1), (10, 0.3), (10, -0.3)], "dddd"),
        ([(40, 0.0), (60, 0.1), (10, -0.3)], "ddd"),
        ([(600, 0.1), (600, -0.3), (600, 0.1), (600, 0.4)], "dddd"),
        ([(300, 0.9), (10, 1.1), (10, 1.1), (10, 1.1)], "dddc"),
        ([(600, 0.13), (600, 0.13)], "dc"),
        ([(600, 0.03), (600, 0.07), (600, 0.04), (600, 0.06)], "dddc"),
        ([(8 * 3600, 0.13)], "c"),
    ],
    ids=[
        "brake before a gap",
        "brake between gaps",
        "brakes around a gap",
        "brake after the lights",
        "slow reports of a drive",
        "plugged in during a gap",
        "slow reports of a charge",
        "slow reports of a solar charge",
        "next morning",
    ],
)
def test_gap_in_a_drive_does_not_make_a_charge_of_braking(estimate, samples, doings):
    outlook, time_s, found = Outlook(), 0.0, ""
    for step_s, current_c in [(0, -0.3), *samples]:
        time_s += step_s
        outlook.follow(replace(estimate, elapsed_s=time_s), current_c * estimate.capacity_ah)
        found += outlook.activity.doing[0]
    assert found[1:] == doings


def charge(charges, current_c_at, from_pct, to_pct):
    soc_pct = from_pct
    while soc_pct < to_pct:
        charges.follow(10.0, soc_pct, current_c_at(soc_pct))
        soc_pct += current_c_at(soc_pct) * 10 / 36


def test_cars_own_steps_in_current_are_foreseen_but_do_not_slow_a_slow_charge():
    def stepped(soc_pct):
        return 1.0 if soc_pct < 50 else 0.25

    charges = Charges()
    for _ in range(8):
        charge(charges, stepped, 20, 80)
        charges.end()
    charge(charges, stepped, 20, 30)
    assert charges.time_to_s(30, 70) == pytest.approx(20 * 36 + 20 * 144, rel=0.08)
    charges.end()
    charge(charges, lambda _: 0.1, 29, 30)
    assert charges.time_to_s(30, 70) == pytest.approx(40 * 360, rel=0.02)
    assert charges.time_to_s(71, 70) == 0


def test_drive_ends_at_the_dashboards_empty_and_a_stale_payload_foretells_nothing(estimate):
    outlook, builder = Outlook(), PayloadBuilder("car", 0.0, nameplate=Nameplate(60.0, DisplayScale(10, 90)))
    for time_s in range(100):
        outlook.follow(replace(estimate, elapsed_s=time_s), -30.0)
    payload = builder.build(estimate, Reading(Sample(0, 370, -30)), outlook)
    figures = ("activity", "display_soc_pct", "time_to_empty_s", "time_to_target_s")
    assert [payload[key] for key in figures] == ["driving", 50, 0.4 * 2 * 3600, None]
    assert [as_stale(payload, "gone")[key] for key in figures] == [None, 50, None, None]


def test_health_is_a_share_of_the_rated_capacity_once_it_has_bounds(estimate):
    builder, keys = PayloadBuilder("car", 0.0, nameplate=Nameplate(80.0)), ("soh_low_pct", "soh_pct", "soh_high_pct")
    reading, measured = Reading(Sample(0, 370, -30)), replace(estimate, capacity_low_ah=56.0, capacity_high_ah=64.0)
    assert [builder.build(estimate, reading)[key] for key in keys] == [None] * 3
    assert [builder.build(measured, reading)[key] for key in keys] == [70, 75, 80]


def test_capacity_has_bounds_only_once_a_trained_model_has_measured_it(i3_trip, chained):
    def bounds(model):
        estimator = Estimator(model, initial_soc_pct=trip.soc_pct[0])
        found = list(filter(None, map(estimator.step, trip.samples())))
        return [(each.capacity_low_ah, each.capacity_high_ah) for each in (found[60], found[-1])]

    trip = chained(i3_trip("A32", step_s=2), i3_trip("A07", step_s=2), gap_s=86400)
    own = load_model("bmw-i3-60ah").on_own_battery()
    early, (low_ah, high_ah) = bounds(own)
    assert early == (None, None)
    assert low_ah < 61.7 < high_ah
    for model in (load_model("nmc", cells=96, capacity_ah=60), replace(own, given_capacity=True)):
        assert bounds(model)[1] == (None, None)


def test_forecast_survives_a_snapshot():
    one, other = Estimator(load_model("bmw-i3-60ah")), Estimator(load_model("bmw-i3-60ah"))
    for time_s in range(0, 300, 5):
        one.step(Sample(time_s, 370 + time_s / 100, 30 + time_s % 3, 20))
    other.restore(one.snapshot())
    assert other.outlook.time_to_target_s(50, 80) == one.outlook.time_to_target_s(50, 80) > 30 * 36 * 1.9


@pytest.mark.parametrize(("name", "cell_v"), [("nmc", 3.75), ("lfp", 3.29)])
def test_soc_that_is_set_is_kept_and_counted_on_from(name, cell_v):
    estimator = Estimator(load_model(name, cells=1, capacity_ah=100))
    before = [estimator.step(Sample(time_s, cell_v, 0.0, 25)) for time_s in range(100)][-1]
    estimator.set_soc(wanted_pct := before.soc_pct - 8)
    after = [estimator.step(Sample(time_s, cell_v, 0.0, 25)) for time_s in range(100, 400)][-1]
    assert (after.soc_pct, after.coulomb_soc_pct) == pytest.approx((wanted_pct, wanted_pct), abs=0.5)
    assert after.soc_high_pct - after.soc_low_pct < 4


def test_soc_that_the_voltage_rules_out_changes_nothing_and_a_restart_does_not_end_a_drive(demo_drive):
    told, untold = (Estimator(load_model("bmw-i3-60ah"), initial_soc_pct=demo_drive.soc_pct[0]) for _ in range(2))
    for k, sample in enumerate(demo_drive.rows(slice(120)).samples()):
        if k == 100:
            told.set_soc(20)
        assert told.step(sample) == untold.step(sample)
    assert told.set_aside_pct == 20
    told.interrupt(15)
    told.step(replace(sample, current_a=60.0))
    assert told.outlook.activity.doing == "driving"
