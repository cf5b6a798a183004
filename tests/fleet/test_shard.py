import contextlib
import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import load_model
from streamer.fleet.inputs import OWN_ROUTE, Inputs
from streamer.fleet.journal import open_journal
from streamer.fleet.shard import Batch, Shard
from streamer.fleet.vehicle import KEYS, Assignments, Vehicle
from streamer.sources.live.gateways.messages import BadPayloadError

MODEL = load_model("bmw-i3-60ah")
VALUES = st.none() | st.floats() | st.integers() | st.text(max_size=5) | st.sampled_from([375, -2, 1.7e9, [], {}])


def test_quiet_vehicle_goes_stale_then_leaves_memory_and_comes_back_where_it_was(tmp_path):
    def handle(now_s, page=None, *rows):
        answer = ours.handle(Batch([(page, time.time(), [("van", rows)])] if page else []), now_s)
        for snapshot in answer.snapshots:
            journal.save(*snapshot)
        assert journal.commit()
        return answer

    with open_journal(tmp_path) as journal:
        ours = Shard(journal.db, Assignments(MODEL, max_error_pct=50), 0)
        row = (time.time(), 375.0, -2.0, 20.0, None, None)
        assert (handle(1.0, 1, row).active, handle(2.0).unsaved_page) == (1, 1)
        states = [json.loads(handle(now_s).notices[0][2]) for now_s in (12.0, 40.0)]
        assert [(state["status"], state["trusted"]) for state in states] == [("ok", True), ("stale", False)]
        gone = handle(700.0)
        assert (gone.active, gone.unsaved_page, gone.notices) == (0, None, [("van", "availability", "offline")])
        back = handle(701.0, 2, row, (row[0] + 700, *row[1:]))
        assert (back.late, json.loads(back.estimates[0].removeprefix("van "))["seq"]) == (1, 1)


@pytest.mark.parametrize(
    ("times_s", "taken"),
    [
        ([3600, 10, 20, 20, 30], [True, True, True, False, True]),
        ([0, 3610, 3620, 0, 30], [True, True, True, False, True]),
        ([3600, 3610, 3600, 3630], [True, True, False, True]),
    ],
    ids=["the first is an hour ahead", "two later ones are", "all are"],
)
def test_time_in_the_future_does_not_make_right_samples_late_even_across_a_restart(times_s, taken):
    vehicle, found = Vehicle("van", MODEL), []
    for k, time_s in enumerate(times_s):
        found.append(vehicle.step((1.7e9 + time_s, 375.0, -2.0, 20.0, None, None), 1.7e9 + 10 * k) is not None)
        snapshot, vehicle = vehicle.snapshot(), Vehicle("van", MODEL)
        vehicle.restore(snapshot)
    assert found == taken


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.binary()
    | st.lists(st.fixed_dictionaries(dict.fromkeys([*KEYS, "time"], VALUES)), max_size=6).map(
        lambda x: json.dumps(x).encode()
    )
)
def test_no_payload_crashes_the_reader_or_a_vehicle(payload):
    vehicle = Vehicle("van", MODEL)
    vehicle.step((0.0, 375.0, -2.0, 20.0, None, None))
    with contextlib.suppress(BadPayloadError):
        rows, _ = Inputs([OWN_ROUTE], Assignments(MODEL).nameplate_for).read("van", OWN_ROUTE, payload, 1.8e9)
        for estimate in filter(None, map(vehicle.step, rows)):
            assert 0 <= json.loads(json.dumps(estimate, allow_nan=False))["soc_pct"] <= 100


def test_samples_that_are_taken_again_give_nothing_and_are_saved_once_it_has_caught_up(tmp_path):
    pages = [(k, 1.7e9, [("van", [(1.7e9 + k, 375.0, -2.0, 20.0, None, None)])]) for k in (1, 2)]
    with open_journal(tmp_path) as journal:
        ours = Shard(journal.db, Assignments(MODEL), 0)
        old, new = (ours.handle(Batch([page], answered=1), 1.0) for page in pages)
    assert (old.estimates, old.snapshots) == ([], [])
    assert json.loads(new.estimates[0].removeprefix("van "))["seq"] == 1
    assert [(name, page) for name, _, page in new.snapshots] == [("van", 2)]
