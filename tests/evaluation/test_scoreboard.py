from streamer.evaluation.evaluate import METHODS, Evaluation
from streamer.evaluation.metrics import Metrics
from streamer.evaluation.scoreboard import as_text, figures


def test_worst_figures_fit_80_columns():
    worst = Metrics(10**8, 100, 100, 100, 100, 9900, -4e9, 100, 50, 100, 100)
    trip = Evaluation("trip.csv", {}, dict.fromkeys(METHODS, worst))
    lines = as_text([trip, trip], trip).splitlines()
    assert max(map(len, lines)) < 80
    assert lines[2].split() == ["fused", *["100.00"] * 4, "9900.00", "<-999", "100.0", "50.00", "100.0", "100.0"]


def test_undefined_figure_is_a_dash_and_zero_is_zero():
    assert figures(Metrics(rows=1, rmse_pct=0.0)) == ["0.00", *["-"] * 9]
