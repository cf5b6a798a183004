import importlib
import sys

import numpy as np
import pytest

from streamer.records.trip import Trip


@pytest.fixture
def memory(monkeypatch, pytestconfig):
    """The benchmarks are not installed with the package."""
    monkeypatch.syspath_prepend(pytestconfig.rootpath)
    return importlib.import_module("benchmarks.memory")


def test_peak_is_the_commands_own_and_counts_memory_since_freed(memory):
    idle_mb = memory.peak_resident_mb(sys.executable, "-c", "pass")
    busy_mb = memory.peak_resident_mb(sys.executable, "-c", "len(b'x' * 50_000_000)")
    assert busy_mb - idle_mb == pytest.approx(50, abs=8)


def test_failed_command_gives_no_figure(memory):
    with pytest.raises(SystemExit, match="exited with 3"):
        memory.peak_resident_mb(sys.executable, "-c", "raise SystemExit(3)")


def test_laps_follow_each_other_at_the_trips_own_rate(memory, tmp_path):
    trip = Trip("trip", np.array([5.0, 5.5, 6.0]), *np.ones((5, 3)))
    assert memory.write_laps(tmp_path / "laps.csv", trip, 2) == 3
    assert np.loadtxt(tmp_path / "laps.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [5, 5.5, 6, 6.5, 7, 7.5]


@pytest.mark.parametrize(("short_mb", "long_mb", "met"), [(90, 91, True), (90, 95, False), (201, 201, False)])
def test_bar_is_both_small_and_flat(memory, short_mb, long_mb, met):
    assert memory.meets_bar(short_mb, long_mb) is met
