import asyncio
import math
from types import SimpleNamespace

import pytest

from streamer.estimation.types import Sample
from streamer.records.reading import Reading
from streamer.sources.files import replay


@pytest.mark.parametrize(("speed", "due_s"), [(1, [0, 1, 2, 102]), (4, [0, 0.25, 0.5, 25.5]), (math.inf, [0, 0, 0, 0])])
def test_readings_arrive_unchanged_and_late_sleeps_do_not_add_up(monkeypatch, speed, due_s):
    clock = SimpleNamespace(now_s=0.0)

    async def oversleep(seconds):
        clock.now_s += seconds + 0.01

    monkeypatch.setattr(replay, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    monkeypatch.setattr(replay, "asyncio", SimpleNamespace(sleep=oversleep))
    readings = [Reading(Sample(time_s, 370.0, 0.0)) for time_s in (500, 501, 502, 602)]

    async def play():
        return {reading: clock.now_s async for reading in replay.paced(readings, speed)}

    arrivals = asyncio.run(play())
    assert list(arrivals) == readings
    assert list(arrivals.values()) == pytest.approx(due_s, abs=0.011)
