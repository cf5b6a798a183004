import numpy as np
import pytest

from streamer.evaluation.evaluate import Evaluation
from streamer.evaluation.metrics import Track
from streamer.evaluation.verdict import verdict_on

ROWS = np.arange(100.0)


def trip(error=1.0, half_width=3.0, ok=1.0, span=60.0, name="trip"):
    reference = np.linspace(20, 20 + span, len(ROWS))
    soc = reference + error
    track = Track(ROWS, reference, soc, soc - half_width, soc + half_width, ok * np.ones(len(ROWS)))
    return Evaluation.from_tracks(name, {"fused": track})


@pytest.mark.parametrize(
    ("how", "grade", "words"),
    [
        ({}, "yes", "Good enough"),
        ({"error": 8}, "no", "often wrong while it says trusted"),
        ({"half_width": 12}, "no", "too seldom sure"),
        ({"half_width": np.nan}, "no", "It gives none"),
        ({"ok": 0}, "no", "mostly not ok"),
        ({"error": 4}, "partly", "only with a margin"),
        ({"ok": ROWS < 70}, "partly", "70 % of the time"),
        ({"span": 5}, "unknown", "only 20 to 25 %"),
        ({"error": np.nan}, "unknown", "No verdict"),
    ],
)
def test_verdict_follows_what_a_charger_would_meet(how, grade, words):
    verdict = verdict_on([trip(**how)], trip(**how))
    assert verdict.grade == grade
    assert words in " ".join([verdict.headline, *dict(verdict.findings).values()])
    assert verdict.findings[-1][0] == "What next?"


def test_findings_give_the_errors_the_worst_trip_and_the_bounds():
    pooled = trip(error=np.where(ROWS < 98, 1.0, -11.0))
    errors, bounds, trust, _ = dict(verdict_on([trip(), trip(2, name="cold.csv")], pooled).findings).values()
    assert errors.startswith("By 1.2 points on average, by no more than 1.0 for 95 % of the time, and by 11.0 at worst")
    assert "cold.csv, at 2.0" in errors
    assert bounds.startswith("Yes. The reference is inside them 98 %")
    assert trust.startswith("100 % of the time, and 2 % of those")
