import sys
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import accuracy
from benchmarks.scenarios import first_logged
from benchmarks.shunt import shunt_track
from streamer.evaluation.metrics import Metrics


def shares(misleading_pct, ok_pct):
    return Metrics(
        9, 1.0, 1.0, 1.0, coverage_pct=50.0, half_width_pct=2.0, misleading_pct=misleading_pct, ok_pct=ok_pct
    )


def test_faults_may_be_degraded_but_not_misleading_and_clean_runs_must_be_ok(monkeypatch):
    found = [("stuck", shares(5, 0)), ("stuck", shares(6, 100)), ("clean", shares(0, 95)), ("clean", shares(0, 94))]
    monkeypatch.setitem(sys.modules, "benchmarks.faults", SimpleNamespace(results=lambda: found))
    assert [row.met for row in accuracy.faults()] == [True, False, True, False]


@pytest.mark.parametrize("metrics", [shares(0, 100), shares(None, None), Metrics(9, 1.0, 1.0, 1.0), Metrics(0)])
def test_row_has_a_cell_under_each_heading(metrics):
    assert str(accuracy.Row("car", metrics)).count("|") == len(accuracy.HEADINGS) + 1


def test_shunt_counts_skips_gaps_and_resets_only_at_the_tail_of_a_charge(demo_drive, altered):
    rows = {
        "time_s": [0, 36, 1000, 1036, 1072],
        "current_a": [-100, -100, 100, 100, 10],
        "voltage_v": [3.3] * 3 + [3.5] * 2,
    }
    trip = altered(demo_drive.rows(slice(5)), soc_pct=50, **rows)
    assert shunt_track(trip, 1, 100).soc_pct == pytest.approx([50, 49, 49, 50, 100])


def test_logged_time_runs_across_files_and_leaves_out_gaps(demo_drive, chained):
    minute = demo_drive.rows(slice(61))
    taken = first_logged([chained(minute, minute, gap_s=9000), minute, minute], 150.5)
    np.testing.assert_array_equal([len(trip) for trip in taken], [122, 31])
