from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from streamer import Estimator, InputError, load_model
from streamer.estimation.errors import WrongBatteryError
from streamer.evaluation.evaluate import evaluate_trip, run_trip
from streamer.records.trip import Trip
from streamer.replay import demo_trip


@pytest.fixture(scope="module")
def model():
    return load_model("bmw-i3-60ah")


@pytest.fixture(scope="module")
def trip():
    return Trip.from_readings("drive.csv", islice(demo_trip.readings(), 300))


class AnswersEveryOtherSample:
    def step(self, sample):
        row = round(sample.time_s * 10)
        if row % 2:
            status = "ok" if row == 1 else "degraded"
            return SimpleNamespace(
                status=status, soc_pct=row, soc_low_pct=0, soc_high_pct=9, forest_soc_pct=None, coulomb_soc_pct=7
            )


def test_each_row_holds_the_newest_estimate_and_never_a_later_one(trip):
    run = run_trip(AnswersEveryOtherSample(), trip.rows(slice(5)))
    np.testing.assert_array_equal(run.fused.soc_pct, [np.nan, 1, 1, 3, 3])
    np.testing.assert_array_equal(run.counter.soc_pct, [np.nan, 7, 7, 7, 7])
    np.testing.assert_array_equal(run.fused.ok, [np.nan, 1, 1, 0, 0])
    assert np.isnan(run.forest.soc_pct).all()


def test_only_the_filters_have_bounds(model, trip):
    metrics = evaluate_trip(model, trip).metrics
    assert [method for method in metrics if metrics[method].coverage_pct is not None] == ["fused", "circuit"]


def test_circuit_is_the_estimator_without_its_forest(model, trip):
    alone = run_trip(Estimator(model, use_forest=False), trip).fused
    np.testing.assert_array_equal(evaluate_trip(model, trip).tracks["circuit"].soc_pct, alone.soc_pct)


def test_another_reference_changes_no_estimate(model, trip):
    before, after = evaluate_trip(model, trip), evaluate_trip(model, replace(trip, soc_pct=trip.soc_pct - 40))
    for method, track in before.tracks.items():
        np.testing.assert_array_equal(track.soc_pct, after.tracks[method].soc_pct)


def test_trip_without_a_reference_is_refused_with_the_cure(model, trip):
    with pytest.raises(InputError, match=r"drive\.csv: no reference SOC.*--column soc_pct="):
        evaluate_trip(model, replace(trip, soc_pct=trip.soc_pct * np.nan))


def test_wrong_battery_is_refused_by_file_name(model, trip):
    with pytest.raises(WrongBatteryError, match=r"^drive\.csv: "):
        evaluate_trip(model, replace(trip, voltage_v=trip.voltage_v / 8))
