import numpy as np
import pytest

from streamer.evaluation.metrics import Track
from streamer.learning.attempt import compare
from streamer.learning.history import BMS_DISAGREES, ROW, SENSOR_FAULT
from streamer.learning.labels import with_believed_labels, without_sensor_faults
from streamer.learning.own_labels import own_labels
from streamer.learning.unseen import jump_share
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip

WRONGS = {
    "stuck": lambda rows: rows["soc_pct"].fill(80),
    "jumps": lambda rows: np.add.at(rows["soc_pct"], slice(180, None), 12),
    "drifts": lambda rows: np.copyto(rows["soc_pct"], 80 + 1.6 * (rows["soc_pct"] - 80)),
    "disagrees": lambda rows: rows["flags"].fill(BMS_DISAGREES),
}


@pytest.mark.parametrize("wrong", WRONGS)
def test_drive_in_which_the_cars_figure_goes_wrong_gives_no_labels(spell, wrong):
    spells = [spell(day * 86400.0) for day in range(4)]
    WRONGS[wrong](spells[2])
    labelled = [np.isfinite(rows["soc_pct"]).all() for rows in with_believed_labels(spells, 120.0)]
    assert labelled == [True, True, False, True]


def test_fault_goes_with_the_five_minutes_before_it(spell):
    rows = spell()
    rows["flags"][100:150] = SENSOR_FAULT
    kept_s = without_sensor_faults(rows)["time_s"]
    assert (kept_s[kept_s < 1400].max(), kept_s[kept_s > 1400].min()) == (690, pytest.approx(1500, abs=10))


@pytest.mark.parametrize(
    ("name", "cells", "capacity_ah", "flat"), [("fleet_car", 91, 139, False), ("lfp_buses/bus_a", 156, 585, True)]
)
def test_count_and_full_charges_alone_give_nearly_the_cars_own_figure(data_dir, name, cells, capacity_ah, flat):
    trip = Trip.from_readings(name, read_trip(data_dir / name / "train.csv.gz"))
    trip = trip.rows((trip.time_s < 5 * 86400) & (trip.voltage_v > 100) & (trip.voltage_v < 1000))
    rows = np.zeros(len(trip), ROW)
    for key in ("time_s", "voltage_v", "current_a", "battery_temp_c"):
        rows[key] = getattr(trip, key)
    rows["estimate_pct"] = 0.8 * trip.soc_pct  # As a generic model may have it.
    assert np.sqrt(np.nanmean((own_labels(rows, cells, capacity_ah, flat=flat) - trip.soc_pct) ** 2)) < 3


def test_without_a_full_charge_there_are_no_labels(spell):
    assert own_labels(spell(soc_pct=40, current_a=30), 96, 100.0, flat=False) is None


@pytest.mark.parametrize(
    ("error_pct", "half_pct", "better"),
    [(1, 2, True), (1, 0.5, False), (1, 9, False), (4, 4.5, False)],
    ids=["better", "sure and wrong", "wider", "further off"],
)
def test_new_model_takes_over_only_if_it_is_better_and_its_bounds_hold(error_pct, half_pct, better):
    def track(error_pct, half_pct):
        soc_pct = np.full(99, 50.0 + error_pct)
        return Track(np.arange(99.0), np.full(99, 50.0), soc_pct, soc_pct - half_pct, soc_pct + half_pct, np.ones(99))

    assert compare(track(error_pct, half_pct), track(3, 6))[0] is better


def test_logger_is_trusted_as_far_as_its_gaps_have_hidden_nothing(data_dir):
    def share(name, capacity_ah):
        return jump_share(
            Trip.from_readings(name, read_trip(data_dir / "lfp_buses" / name / "train.csv.gz")), capacity_ah
        )

    assert share("bus_a", 585) < 0.5
    assert share("bus_b", 480) == 1
