from math import nan

import numpy as np
import pytest

from streamer.learning import history as histories
from streamer.learning.counting import count
from streamer.learning.history import History
from streamer.learning.recorder import Recorder, Thinner
from streamer.learning.rows import read_rows


@pytest.fixture
def history(tmp_path):
    return History(tmp_path)


def record(history, segments, step_s=1.0):
    """Stretches of (amperes, seconds). Return the times at which one was said to have ended."""
    recorder, time_s, ended = Recorder(history, 100.0), 0.0, []
    for current_a, duration_s in segments:
        for _ in range(round(duration_s / step_s)):
            time_s += step_s
            if recorder.add((time_s, 370.0 + time_s / 1e4, current_a, 20.0, nan, 50.0, 50.0, 1.0, 0)):
                ended.append(round(time_s))
    return ended


def test_drive_has_not_ended_at_a_stop_or_on_a_hill_but_after_half_an_hour_of_rest(history):
    assert record(history, [(-30, 600), (0, 900), (20, 200), (-30, 600), (0, 2000)]) == [2300 + 1801]
    assert len(history.segments()) == 1


def test_charge_ends_a_drive_and_none_of_its_rows_go_with_it(history):
    assert record(history, [(-30, 600), (40, 900)]) == [pytest.approx(900, abs=15)]
    assert read_rows(history.segments()[0].path)["current_a"].max() < 0


def test_thinning_keeps_the_count_of_a_fast_and_uneven_current(history):
    record(history, [(-100, 0.3), (0, 0.7)] * 300 + [(-10, 600), (0, 1900)], step_s=0.1)
    rows = read_rows(history.segments()[0].path)
    assert len(rows) < 400
    assert count(rows, 100.0).counted_pct[-1] == pytest.approx(-(30 * 300 + 10 * 600) / 3600, abs=0.05)


@pytest.mark.parametrize("tail", [b"torn", bytes(200)], ids=["torn row", "zeros"])
def test_cut_while_writing_loses_no_whole_row(history, segment, tmp_path, tail):
    history.append(segment()[:100])
    with (tmp_path / "open.rows").open("ab") as file:
        file.write(tail)
    history.append(segment()[100:])
    assert history.end_segment(100.0)
    assert np.array_equal(read_rows(history.segments()[0].path), segment())


def test_log_that_is_replayed_again_counts_once(history, segment):
    added = []
    for rows in (segment()[:200], segment(), segment()):
        history.append(rows)
        added.append(history.end_segment(100.0))
    assert added == [True, True, False]
    assert [round(each.travel_pct) for each in history.segments()] == [20]


def test_long_summer_stays_within_the_limit_and_leaves_winter_and_the_newest(history, segment, monkeypatch):
    monkeypatch.setattr(histories, "MAX_ROWS", 3600)
    for day, temp_c in enumerate([-5.0] + [25.0] * 40):
        history.append(segment(day * 86400.0, temp_c=temp_c))
        history.end_segment(100.0)
        history.prune()
    days = [each.start_s // 86400 for each in history.segments()]
    assert len(days) <= 10
    assert days == [0, *range(42 - len(days), 41)]


def test_long_rest_is_kept_as_a_few_rows_before_the_drive(history):
    record(history, [(0, 86400), (-30, 600), (0, 1900)], step_s=10)
    rows = read_rows(history.segments()[0].path)
    resting_s = rows["time_s"][rows["time_s"] < 86400 - 200]
    assert (len(resting_s), np.diff(resting_s).min()) == (pytest.approx(24, abs=1), 600)


def test_second_with_two_different_figures_is_no_label():
    thinner = Thinner(100.0)
    for time_s, figure_pct in [(0.0, 80.0), (0.5, 72.0)]:
        thinner.add((time_s, 370.0, -30.0, 20.0, nan, figure_pct, 80.0, 1.0, 0))
    assert np.isnan(thinner.finish()[0][5])
