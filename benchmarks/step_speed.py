"""One 1 Hz step, against scikit-learn's one-row predict plus a filterpy step: python -m benchmarks.step_speed"""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from sklearn.ensemble import RandomForestRegressor

from benchmarks.datasets import bmw_i3, trip_files
from streamer import Estimator, Sample, load_model
from streamer.learning.learner import Learner, learnt_model
from streamer.records.payload import PayloadBuilder
from streamer.records.reading import Reading
from streamer.records.trip import Trip
from streamer.tracker import Tracker

MIN_SPEEDUP = 30.0
TREES = 25  # As in the published forest.
ROWS_PER_S = 10  # The i3 trips are logged at 10 Hz.
# The contenders take turns, so that a change in the machine's load or clock falls on all of them alike.
TURN_S = 50
PCT_PER_AMPERE_SECOND = 100 / 3600 / 60


class Baseline:
    """The plain way: a forest on voltage, current and two temperatures corrects a count in a one-state EKF.

    Only its cost is measured, so its noise terms are left at filterpy's defaults.
    """

    def __init__(self, trips: Sequence[Trip]) -> None:
        columns = [(t.voltage_v, t.current_a, t.battery_temp_c, t.ambient_temp_c, t.soc_pct) for t in trips]
        table = np.vstack([np.column_stack(trip)[::ROWS_PER_S] for trip in columns])
        table = table[np.isfinite(table).all(axis=1)]
        self.rows = len(table)
        self.forest = RandomForestRegressor(TREES, random_state=0).fit(table[:, :-1], table[:, -1])
        self.jacobian = np.eye(1)
        self.ekf = ExtendedKalmanFilter(dim_x=1, dim_z=1, dim_u=1)
        self.ekf.B = np.array([[PCT_PER_AMPERE_SECOND]])

    def step(self, sample: Sample) -> None:
        row = np.array([[sample.voltage_v, sample.current_a, sample.battery_temp_c, sample.ambient_temp_c]])
        self.ekf.predict(u=np.array([[sample.current_a]]))
        self.ekf.update(self.forest.predict(row), lambda _: self.jacobian, lambda x: x)


class Learning:
    """An estimator that has learnt from an earlier trip, and records this one. It builds no payload."""

    def __init__(self, folder: Path, earlier: Trip, trip: Trip) -> None:
        base = load_model("bmw-i3-60ah")
        for each in (earlier, trip):
            self._tracker = Tracker(Estimator(learnt_model(folder, base)), PayloadBuilder("car", 0.0))
            self.learner = Learner(folder, base, self._tracker, dated=False)
            self._labels_pct = iter(each.soc_pct[::ROWS_PER_S].tolist())
            if each is earlier:
                cpu_time_s(self.step, list(each.samples())[::ROWS_PER_S])
                self.learner.end_segment()

    def step(self, sample: Sample) -> None:
        self.learner.hear(Reading(sample, next(self._labels_pct), None, False))
        self._tracker.newest = self._tracker.estimator.step(sample)


def cpu_time_s(step: Callable[[Sample], object], samples: Sequence[Sample]) -> float:
    start_s = process_time()
    for sample in samples:
        step(sample)
    return process_time() - start_s


def main() -> int:
    [trip] = trip_files("bmw_i3/test/TripB29.csv")
    baseline, model = Baseline(bmw_i3("train")), load_model("bmw-i3-60ah")
    at_1_hz, at_10_hz = Estimator(model), Estimator(model)
    samples, folder = list(trip.samples()), TemporaryDirectory()
    learning = Learning(Path(folder.name), bmw_i3("train")[0], trip)

    baseline_s = at_1_hz_s = at_10_hz_s = learning_s = 0.0
    for start in range(0, len(samples), TURN_S * ROWS_PER_S):
        turn = samples[start : start + TURN_S * ROWS_PER_S]
        baseline_s += cpu_time_s(baseline.step, turn[::ROWS_PER_S])
        at_1_hz_s += cpu_time_s(at_1_hz.step, turn[::ROWS_PER_S])
        at_10_hz_s += cpu_time_s(at_10_hz.step, turn)
        learning_s += cpu_time_s(learning.step, turn[::ROWS_PER_S])
    update_s = cpu_time_s(lambda _: learning.learner.end_segment(), samples[:1])
    folder.cleanup()

    steps = len(samples[::ROWS_PER_S])
    print(f"Mean CPU time per second of {trip.name}, over {steps} s")
    for label, total_s in (
        (f"scikit-learn ({TREES} trees, {baseline.rows:,} rows) + filterpy", baseline_s),
        ("Estimator.step, one sample", at_1_hz_s),
        ("Estimator.step, all ten samples", at_10_hz_s),
        ("A learnt model's step, recorded for learning", learning_s),
        ("The same, with its share of the update at the end", learning_s + update_s),
    ):
        print(f"{label:52}{1e6 * total_s / steps:8.0f} us{baseline_s / total_s:8.1f}x")
    met = baseline_s / learning_s >= MIN_SPEEDUP
    print(f"A learning step at least {MIN_SPEEDUP:g} times faster: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
