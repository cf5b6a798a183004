"""Sound sensors: any start, any sample rate, and nothing but the past."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from streamer import Estimator, InputError, Sample, load_model
from streamer.records.payload import PayloadBuilder
from streamer.records.reading import Reading

I3_AH = 61.7


def test_cold_start_narrows_onto_the_reference(drive, follow):
    run = follow(drive)
    assert run.elapsed_s[0] == 0
    assert run.inside.mean() > 0.88
    assert abs(run.error_pct[-1]) < 3.5
    assert run.width_pct[-1] < min(12, run.width_pct[0])


@pytest.mark.parametrize("step_s", [0.1, 1, 10, 20])
@pytest.mark.parametrize("name", ["A02", "A07", "B16", "B27"])
def test_clean_trip_is_never_degraded_and_nothing_is_rejected(i3_trip, follow, name, step_s):
    run = follow(i3_trip(name, 0, 400 if step_s <= 1 else None, step_s=step_s))
    assert set(run.reason) == {None}
    assert set(run.status) == {"ok"}
    assert run.rejected_samples[-1] == 0


def test_demo_drive_is_never_degraded(demo_drive, follow):
    run = follow(demo_drive)
    assert set(run.status) == {"ok"}
    assert run.rejected_samples[-1] == 0
    assert run.inside.all()


@pytest.mark.parametrize("step_s", [1, 10, 20])
def test_joining_mid_drive_under_load(i3_trip, follow, step_s):
    runs = [
        follow(i3_trip(name, start_s, start_s + 300, step_s=step_s))
        for name in ("A02", "A07", "A15", "A32", "B03", "B16", "B17", "B27")
        for start_s in (300, 900)
    ]
    assert np.sqrt(np.mean([run.error_pct**2 for run in runs])) < 3.5
    assert np.mean([run.inside for run in runs]) > 0.85


def test_right_starting_value_is_kept_with_narrow_bounds(drive, follow):
    run = follow(drive, initial_soc_pct=drive.soc_pct[0])
    assert np.abs(run.error_pct).max() < 1
    assert run.inside.all()
    assert run.width_pct[-1] < follow(drive).width_pct[-1]


@pytest.mark.parametrize("initial_soc_pct", [0, 40, 100])
def test_plainly_wrong_starting_value_is_dropped_within_a_minute(drive, follow, initial_soc_pct):
    run = follow(drive, initial_soc_pct=initial_soc_pct)
    assert run.coulomb_soc_pct[0] == initial_soc_pct
    assert np.abs(run.error_pct[60:]).max() < 5
    assert run.inside[60:].mean() > 0.88


@pytest.mark.parametrize("initial_soc_pct", [-0.1, 100.1, math.nan, math.inf])
def test_impossible_starting_value_is_refused(model, initial_soc_pct):
    with pytest.raises(InputError, match="0 to 100"):
        Estimator(model, initial_soc_pct=initial_soc_pct)


def test_charge_between_two_estimates_is_counted(model):
    estimator = Estimator(model, initial_soc_pct=60)
    # 50 A flows in four samples out of ten, and never in the one on the whole second.
    currents_a = [-50.0 if 3 <= k % 10 <= 6 else 0.0 for k in range(1001)]
    answers = [estimator.step(Sample(k / 10, 378 + 0.08 * a, a, 20.0)) for k, a in enumerate(currents_a)]
    assert [k for k, answer in enumerate(answers) if answer] == list(range(0, 1001, 10))
    assert answers[-1].coulomb_soc_pct == pytest.approx(60 - 100 * (20 * 100 / 3600) / model.capacity_ah)


def test_100_hz_gives_the_estimates_of_10_hz(i3_trip, follow):
    slow = i3_trip("A02", 0, 120, step_s=0.1)
    time_s = np.arange(11_900) / 100
    columns = ("voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct")
    fast = replace(slow, time_s=time_s, **{c: np.interp(time_s, slow.time_s, getattr(slow, c)) for c in columns})
    assert follow(fast).soc_pct == pytest.approx(follow(slow).soc_pct[:119], abs=0.1)


def test_clocks_origin_changes_nothing(demo_drive, follow):
    trip = demo_drive.rows(slice(200))
    assert follow(replace(trip, time_s=trip.time_s + 1.7e9)).all == follow(trip).all


def test_cutting_a_file_or_removing_its_soc_changes_no_estimate(i3_trip, run_command, tmp_path):
    trip = i3_trip("A02", 0, 100, step_s=0.1)
    table = np.column_stack([trip.time_s, trip.voltage_v, trip.current_a, trip.battery_temp_c, trip.soc_pct])
    names = ["time_s", "voltage_v", "current_a", "battery_temp_c", "soc_pct"]

    def replay(rows, columns):
        path = tmp_path / "trip.csv"
        np.savetxt(path, table[:rows, :columns], "%.2f", ",", header=",".join(names[:columns]), comments="")
        lines = run_command("--replay", path, "--speed", "max", "--no-mqtt", "--output", "-").stdout.splitlines()
        return [json.loads(line) | dict.fromkeys(("time", "bms_soc_pct", "bms_disagrees")) for line in lines]

    whole = replay(1000, 5)
    assert len(whole) == 100
    assert replay(501, 4) == whole[:51]


def test_current_offset_is_estimated_and_drifts_less_than_the_counter(i3_trip, altered, follow):
    trip, offset_a = i3_trip("A07"), 3.0
    plus, minus = (
        follow(altered(trip, current_a=trip.current_a + a), initial_soc_pct=trip.soc_pct[0])
        for a in (offset_a, -offset_a)
    )
    assert offset_a / 3 < (plus.current_offset_a[-1] - minus.current_offset_a[-1]) / 2 < 1.5 * offset_a
    drift_pct = 100 * offset_a * trip.time_s[-1] / 3600 / I3_AH
    assert (plus.coulomb_soc_pct[-1] - minus.coulomb_soc_pct[-1]) / 2 == pytest.approx(drift_pct, rel=0.05)
    assert abs(plus.soc_pct[-1] - minus.soc_pct[-1]) / 2 < 0.8 * drift_pct


def test_energy_is_the_charge_left_at_about_the_nominal_voltage(demo_drive, follow):
    last = follow(demo_drive.rows(slice(60))).all[-1]
    assert last.capacity_ah == pytest.approx(I3_AH, rel=0.02)
    assert last.energy_kwh == pytest.approx(last.soc_pct / 100 * I3_AH * 96 * 3.75 / 1000, rel=0.05)


def test_pack_of_another_size_has_the_same_soc(model, demo_drive, follow):
    trip = demo_drive.rows(slice(200))
    larger = load_model("bmw-i3-60ah", cells=2 * model.cells, capacity_ah=4 * model.capacity_ah).on_own_battery()
    run = follow(replace(trip, voltage_v=2 * trip.voltage_v, current_a=4 * trip.current_a), Estimator(larger))
    assert run.soc_pct == pytest.approx(follow(trip).soc_pct)
    assert run.energy_kwh == pytest.approx(8 * follow(trip).energy_kwh)


def test_circuit_filter_runs_without_the_forest(drive, follow):
    run = follow(drive, use_forest=False)
    assert set(run.forest_soc_pct) == {None}
    assert abs(run.error_pct[-1]) < 5


@pytest.mark.parametrize(("off_pct", "disagrees"), [(0, False), (-15, True), (15, True)])
def test_car_disagrees_only_when_its_figure_is_off(drive, follow, off_pct, disagrees):
    builder = PayloadBuilder("car", start_unix_s=0.0)
    rows = zip(follow(drive).all, drive.samples(), drive.soc_pct + off_pct, strict=True)
    flags = [builder.build(e, Reading(sample, figure_pct))["bms_disagrees"] for e, sample, figure_pct in rows]
    assert set(flags[120:]) == {disagrees}


def test_wrong_start_is_dropped_even_where_the_voltage_is_much_doubted(i3_trip, follow, model):
    trip = i3_trip("B27", 0, 200)
    run = follow(trip, Estimator(model.for_other_battery(7.0), initial_soc_pct=trip.soc_pct[0] + 30))
    assert abs(run.error_pct[-1]) < 8
