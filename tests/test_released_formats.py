"""Files as each released format wrote them. They are never rewritten: later code must open them as they are.

The model is bmw-i3-60ah cut to one tree. The states are from a made-up minute at 375 V and -2 A.
"""

import shutil
from pathlib import Path

import pytest

from streamer import Estimator, Sample, load_model
from streamer.fleet.vehicle import Vehicle
from streamer.storage.store import open_store

FIRST = Path(__file__).parent / "released/1"
SAVED_SOC_PCT = pytest.approx(55.615, abs=0.05)


def test_first_state_file_opens_whole(tmp_path):
    shutil.copy(FIRST / "state.sqlite3", tmp_path)
    estimator = Estimator(load_model(FIRST / "model.npz"))
    with open_store(tmp_path, "car") as store:
        assert (store.next_seq, store.pending(9)) == (60, [(59, '{"seq":59}')])
        estimator.restore(store.saved.snapshot)
    assert estimator.step(Sample(60.0, 375.0, -2.0, 20.0, 15.0)).soc_pct == SAVED_SOC_PCT


def test_first_snapshot_of_a_fleet_or_spark_vehicle_opens_whole():
    vehicle = Vehicle("car", load_model(FIRST / "model.npz"))
    vehicle.restore((FIRST / "vehicle.snapshot").read_bytes())
    payload = vehicle.step((1.7e9 + 60, 375.0, -2.0, 20.0, 15.0, None))
    assert (payload["seq"], payload["elapsed_s"], payload["soc_pct"]) == (60, 60, SAVED_SOC_PCT)
