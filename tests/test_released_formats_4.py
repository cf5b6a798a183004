"""Version 4 of the estimator's snapshot, and a flat curve's in each version that holds one. They are never rewritten.

Each is from a made-up minute at -2 A: with the first release's model at 375 V, or on 16 LFP cells from a given 70 %.
"""

from pathlib import Path

import pytest

from streamer import Estimator, Sample, load_model

RELEASED = Path(__file__).parent / "released"


def two_minutes_on(model, snapshot, voltage_v):
    estimator = Estimator(model)
    estimator.restore((RELEASED / snapshot).read_bytes())
    *_, e = (estimator.step(Sample(time_s, voltage_v, -2.0, 20.0, 15.0)) for time_s in range(60, 180))
    assert e.elapsed_s == 179
    return e.soc_low_pct, e.soc_pct, e.soc_high_pct


def test_snapshot_opens_whole():
    found = two_minutes_on(load_model(RELEASED / "1/model.npz"), "4/estimator.snapshot", 375.0)
    assert found == pytest.approx((50.51, 54.63, 57.29), abs=0.05)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_snapshot_on_a_flat_curve_opens_whole(version):
    found = two_minutes_on(load_model("lfp", cells=16, capacity_ah=100), f"{version}/lfp.snapshot", 52.7)
    assert found == pytest.approx((68.95, 69.9, 71.0), abs=0.1)
