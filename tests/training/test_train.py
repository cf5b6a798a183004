from streamer import Estimator
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import measure, pool
from streamer.training.train import thin_spread, train


def test_spread_falls_as_more_is_seen_and_then_goes(i3_trip):
    trip = i3_trip("A07", step_s=10)
    spreads_pct = [thin_spread([trip] * count).soc_pct for count in (1, 3, 30)]
    assert spreads_pct[0] > spreads_pct[1] > spreads_pct[2] == 0


def test_model_of_twenty_minutes_misleads_on_no_other_trip(i3_trip):
    model = train([i3_trip("A07", 0, 1200, step_s=4)], name="thin", cells=96)
    others = (i3_trip(name, 0, 900, step_s=4) for name in ("A02", "A15", "A32", "B17"))
    metrics = measure(pool(run_trip(Estimator(model), trip).fused for trip in others))
    assert metrics.rmse_pct > 2
    assert metrics.misleading_pct <= 3
