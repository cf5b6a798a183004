import numpy as np
import pytest

from streamer.estimation.features.gaps import Gap
from streamer.learning.record import MIN_SIGMAS, Record
from streamer.learning.rows import ROW
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip


def scored(segment, sigmas_pct):
    """After segments whose errors have these standard deviations, where the estimator said 1."""
    record, rng = Record(), np.random.default_rng(0)
    for sigma_pct in sigmas_pct:
        rows = segment()
        rows["sigma_pct"] = 1.0
        record.score(rows, rows["estimate_pct"] + rng.normal(0, sigma_pct, len(rows)))
    return record.bound_sigmas()


@pytest.mark.parametrize("sigma_pct", [0.7, 1.0, 3.0])
def test_bounds_come_to_hold_97_percent_of_normal_errors(segment, sigma_pct):
    assert scored(segment, [sigma_pct] * 60) == pytest.approx(2.17 * sigma_pct, rel=0.12)


def test_old_errors_fade_and_no_luck_closes_the_bounds(segment):
    assert scored(segment, [3.0] * 30 + [1.0] * 80) == pytest.approx(2.2, abs=0.2)
    assert scored(segment, [0.0] * 100) == MIN_SIGMAS


def test_one_bad_drive_widens_the_bounds_at_once_and_not_for_long(segment):
    assert scored(segment, [1.0] * 30 + [3.0]) > 2 * 2.17
    assert scored(segment, [1.0] * 30 + [3.0] + [1.0] * 3) < 2.6


def test_logger_is_trusted_as_far_as_its_gaps_have_hidden_nothing(data_dir):
    def share(name, capacity_ah):
        trip = Trip.from_readings(name, read_trip(data_dir / "lfp_buses" / name / "train.csv.gz"))
        rows, record = np.zeros(len(trip), ROW), Record()
        for key in ("time_s", "current_a", "soc_pct"):
            rows[key] = getattr(trip, key)
        record.watch_gaps(rows, capacity_ah)
        return record.jump_share()

    assert share("bus_a", 585) < 0.5
    assert share("bus_b", 480) > 0.9


@pytest.mark.parametrize(
    ("path", "capacity_ah", "steady"),
    [("sparse_logs/home_lfp.csv.gz", 630, True), ("fleet_car/train.csv.gz", 139, False)],
)
def test_current_goes_on_through_gaps_only_where_the_soc_has_borne_that_out(data_dir, path, capacity_ah, steady):
    trip = Trip.from_readings(path, read_trip(data_dir / path))
    trip = trip.rows(trip.time_s < 7 * 86400)
    rows, record = np.zeros(len(trip), ROW), Record()
    for key in ("time_s", "current_a", "soc_pct"):
        rows[key] = getattr(trip, key)
    record.watch_gaps(rows, capacity_ah)
    assert record.steady_gaps() is steady
    assert Gap(3600.0, 0.04, 0.06, steady=record.steady_gaps()).charge_pct == pytest.approx(5 * steady)
