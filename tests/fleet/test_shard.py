import contextlib
import json
import sqlite3
import time

from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import load_model
from streamer.fleet import shard
from streamer.fleet.inputs import OWN_ROUTE, Inputs
from streamer.fleet.vehicle import KEYS, Assignments, Vehicle
from streamer.sources.live.gateways.messages import BadPayloadError

MODEL = load_model("bmw-i3-60ah")
VALUES = st.none() | st.floats() | st.integers() | st.text(max_size=5) | st.sampled_from([375, -2, 1.7e9, [], {}])


def test_quiet_vehicle_goes_stale_then_leaves_memory_and_comes_back_where_it_was():
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript(shard.SCHEMA)
        ours, row = (
            shard.Shard(db, Assignments(MODEL, max_error_pct=50), 0),
            (time.time(), 375.0, -2.0, 20.0, None, None),
        )
        assert ours.handle([("van", [row])], 1.0).active == 1
        states = [json.loads(ours.handle([], now_s).messages[0][2]) for now_s in (12.0, 40.0)]
        assert [(state["status"], state["trusted"]) for state in states] == [("ok", True), ("stale", False)]
        gone = ours.handle([], 700.0)
        assert (gone.active, gone.messages) == (0, [("van", "availability", "offline")])
        back = ours.handle([("van", [row, (row[0] + 700, *row[1:])])], 701.0)
        assert (back.late, json.loads(back.messages[0][2])["seq"]) == (1, 1)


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
