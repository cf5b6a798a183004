from dataclasses import replace

import numpy as np
import pytest

from streamer import InputError
from streamer.training.segments import counted_ah, guess_cells, learn_capacity, split_segments, with_counted_reference

HOUR_S = 3600.0


def test_long_log_splits_at_rests_and_is_grouped_by_day(demo_drive, chained):
    segments, groups = split_segments([chained(*[demo_drive] * 5, gap_s=8 * HOUR_S)])
    assert [len(segment) for segment in segments] == [len(demo_drive)] * 5
    assert groups == [0, 0, 0, 1, 1]


def test_files_share_a_group_only_if_dated_the_same_day(demo_drive):
    dated = [replace(demo_drive, start_unix_s=hour * HOUR_S) for hour in (8, 17, 32)]
    assert split_segments([*dated, demo_drive, demo_drive])[1] == [0, 0, 1, 2, 3]


def test_glitches_are_taken_out(demo_drive, altered):
    trip = altered(altered(altered(demo_drive, 10, voltage_v=6553.5), 20, current_a=-3276.8), 30, soc_pct=0)
    [segment], _ = split_segments([altered(trip, 40, battery_temp_c=215)])
    assert set(demo_drive.time_s) - set(segment.time_s) == {10, 20}
    assert segment.time_s[np.isnan(segment.soc_pct)].tolist() == [30]
    assert segment.battery_temp_c.max() == demo_drive.battery_temp_c.max()


def test_drive_survives_in_a_log_that_is_nearly_all_parking(demo_drive, altered, chained):
    rows = 200 * len(demo_drive)
    parked = altered(demo_drive.rows(np.zeros(rows, np.intp)), time_s=np.arange(rows), current_a=-0.1)
    [segment], _ = split_segments([chained(parked, demo_drive, gap_s=1)])
    assert len(segment) == rows + len(demo_drive)


def test_drive_survives_in_a_log_whose_contactors_are_mostly_open(demo_drive, altered):
    [segment], _ = split_segments([altered(demo_drive, slice(600, None), voltage_v=0, current_a=0)])
    assert segment.voltage_v.tolist() == demo_drive.voltage_v[:600].tolist()


@pytest.mark.parametrize("lacking", [{"battery_temp_c": np.nan}, {"voltage_v": 0}, {"voltage_v": -370}])
def test_trip_that_lacks_a_signal_is_left_out_with_a_warning(demo_drive, altered, caplog, lacking):
    segments, _ = split_segments([demo_drive, replace(altered(demo_drive, **lacking), name="odd.csv")])
    assert [segment.name for segment in segments] == ["demo"]
    assert "odd.csv: left out" in caplog.text


def test_one_odd_file_among_sound_ones_is_named(demo_drive):
    with pytest.raises(InputError, match=r"^odd\.csv: .*--invert-current"):
        split_segments([demo_drive, replace(demo_drive, name="odd.csv", current_a=-demo_drive.current_a)])
    with pytest.raises(InputError, match=r"^odd\.csv is at 47.* V .*one battery"):
        split_segments([demo_drive, replace(demo_drive, name="odd.csv", voltage_v=demo_drive.voltage_v / 8)])


def test_charge_at_constant_power_is_not_taken_for_an_inverted_sign(demo_drive, altered):
    voltage_v = np.linspace(350, 395, len(demo_drive)).round()
    [segment], _ = split_segments([altered(demo_drive, voltage_v=voltage_v, current_a=7000 / voltage_v)])
    assert len(segment) == len(demo_drive)


def test_capacity_is_learnt_in_spite_of_a_reference_that_ignores_the_current(i3_trip):
    capacity_ah, _ = learn_capacity([i3_trip(name) for name in ("A02", "A06", "A07", "B16", "B17")])
    assert capacity_ah == pytest.approx(61.7, rel=0.01)


@pytest.mark.parametrize(("voltage_v", "cells"), [(2.3, 1), (3.3, 1), (4.1, 1), (48, 13), (800, 216)])
def test_cells_are_guessed_at_3_7_v_each(demo_drive, altered, voltage_v, cells):
    assert guess_cells([altered(demo_drive, voltage_v=voltage_v)]) == cells


def test_nothing_is_counted_across_a_gap(demo_drive, altered, chained):
    six_minutes = altered(demo_drive.rows(slice(361)), current_a=-10)
    assert counted_ah(chained(six_minutes, six_minutes, gap_s=HOUR_S))[-1] == pytest.approx(-2)


def test_counted_reference_is_the_true_soc(demo_drive, altered):
    counted = with_counted_reference(altered(demo_drive, soc_pct=np.nan), 80, 61.7)
    assert counted.soc_pct == pytest.approx(demo_drive.soc_pct, abs=0.2)


@pytest.mark.parametrize("count", [1, 3, 8, 60])
@pytest.mark.parametrize("end", ["first", "last"])
def test_stale_rows_at_an_end_of_a_stretch_are_left_out(demo_drive, altered, chained, end, count):
    old = altered(demo_drive.rows(slice(80)), voltage_v=362, current_a=0, soc_pct=21)
    stale = altered(
        demo_drive, slice(count) if end == "first" else slice(-count, None), voltage_v=362, current_a=0, soc_pct=21
    )
    segments, _ = split_segments([chained(old, stale, old, gap_s=8 * HOUR_S)])
    assert [len(segment) for segment in segments] == [80, len(demo_drive) - count, 80]
    assert segments[1].soc_pct.min() > 21
    assert learn_capacity(segments)[0] == pytest.approx(61.7, rel=0.01)


@pytest.mark.parametrize("step_pct", [-4, 15])
def test_step_of_the_reference_is_not_taken_for_charge(demo_drive, altered, step_pct):
    stepped = altered(demo_drive, slice(900, None), soc_pct=demo_drive.soc_pct[900:] + step_pct)
    assert learn_capacity(split_segments([stepped])[0])[0] == pytest.approx(61.7, rel=0.01)


def test_reference_that_sticks_while_current_flows_is_no_label(demo_drive, altered):
    [segment], _ = split_segments([altered(demo_drive, slice(900, None), soc_pct=demo_drive.soc_pct[900])])
    assert np.isnan(segment.soc_pct[900:]).all()
    assert np.isfinite(segment.soc_pct[:850]).all()
    assert learn_capacity([segment])[0] == pytest.approx(61.7, rel=0.01)


@pytest.mark.parametrize("every", [1, 50])
def test_coarse_or_rare_reference_keeps_every_label(demo_drive, altered, every):
    soc_pct = np.where(np.arange(len(demo_drive)) % every == 0, demo_drive.soc_pct.round(), np.nan)
    trip = altered(demo_drive, soc_pct=soc_pct).rows(slice(1001))
    np.testing.assert_array_equal(split_segments([trip])[0][0].soc_pct, trip.soc_pct)
