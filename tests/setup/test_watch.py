import pytest

from streamer.estimation.types import Sample
from streamer.records.reading import Reading
from streamer.setup import watch
from streamer.setup.dialogue import Dialogue


@pytest.mark.parametrize(
    ("currents_a", "ends_s"),
    [([0, 0, 0], 60), ([0, -40, 10], 180), ([0, -40, 10, -30, 5, -60], 12)],
    ids=["parked", "driven", "clear"],
)
def test_listening_lasts_as_long_as_it_can_still_tell_the_sign(monkeypatch, currents_a, ends_s):
    now_s = 0
    monkeypatch.setattr(watch, "steady_s", lambda: now_s)
    watching = watch.Watch(Dialogue(), 60, 12, 1, 180)
    watching.show({"car": [Reading(Sample(10.0 * k, 370 + 0.1 * each, each)) for k, each in enumerate(currents_a)]})
    while not watching.over:
        now_s += 1
    assert now_s == ends_s
