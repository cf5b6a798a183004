from math import nan

import numpy as np
import pytest

from streamer.learning import history as histories
from streamer.learning.history import History, counted_pct, read_rows
from streamer.learning.spells import Recorder


@pytest.fixture
def history(tmp_path):
    return History(tmp_path)


def record(history, spells, step_s=1.0):
    """Spells of (amperes, seconds). Return the times at which one was said to have ended."""
    recorder, time_s, ended = Recorder(history, 100.0), 0.0, []
    for current_a, duration_s in spells:
        for _ in range(round(duration_s / step_s)):
            time_s += step_s
            if recorder.add((time_s, 370.0 + time_s / 1e4, current_a, 20.0, nan, 50.0, 50.0, 0)):
                ended.append(round(time_s))
    return ended


def test_drive_has_not_ended_at_a_stop_or_on_a_hill_but_after_half_an_hour_of_rest(history):
    assert record(history, [(-30, 600), (0, 900), (20, 200), (-30, 600), (0, 2000)]) == [2300 + 1801]
    assert len(history.spells()) == 1


def test_charge_ends_a_drive_and_none_of_its_rows_go_with_it(history):
    assert record(history, [(-30, 600), (40, 900)]) == [pytest.approx(900, abs=15)]
    assert read_rows(history.spells()[0].path)["current_a"].max() < 0


def test_thinning_keeps_the_count_of_a_fast_and_uneven_current(history):
    record(history, [(-100, 0.3), (0, 0.7)] * 300 + [(-10, 600), (0, 1900)], step_s=0.1)
    rows = read_rows(history.spells()[0].path)
    assert len(rows) < 400
    assert counted_pct(rows, 100.0)[-1] == pytest.approx(-(30 * 300 + 10 * 600) / 3600, abs=0.05)


@pytest.mark.parametrize("tail", [b"torn", bytes(200)], ids=["torn row", "zeros"])
def test_cut_while_writing_loses_no_whole_row(history, spell, tmp_path, tail):
    history.append(spell()[:100])
    with (tmp_path / "open.rows").open("ab") as file:
        file.write(tail)
    history.append(spell()[100:])
    assert history.end_spell(100.0)
    assert np.array_equal(read_rows(history.spells()[0].path), spell())


def test_log_that_is_replayed_again_counts_once(history, spell):
    added = []
    for rows in (spell()[:200], spell(), spell()):
        history.append(rows)
        added.append(history.end_spell(100.0))
    assert added == [True, True, False]
    assert [round(each.travel_pct) for each in history.spells()] == [20]


def test_long_summer_stays_within_the_limit_and_leaves_winter_and_the_newest(history, spell, monkeypatch):
    monkeypatch.setattr(histories, "MAX_ROWS", 3600)
    for day, temp_c in enumerate([-5.0] + [25.0] * 40):
        history.append(spell(day * 86400.0, temp_c=temp_c))
        history.end_spell(100.0)
        history.prune()
    days = [each.start_s // 86400 for each in history.spells()]
    assert len(days) <= 10
    assert days == [0, *range(42 - len(days), 41)]
