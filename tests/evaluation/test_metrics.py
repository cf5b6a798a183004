import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics as sklearn_metrics

from streamer.evaluation.metrics import Metrics, Track, measure, pool

NAN = float("nan")


def track(reference, soc, half_width=NAN):
    reference, soc = np.array(reference, dtype=float), np.array(soc, dtype=float)
    return Track(np.arange(len(soc), dtype=float), reference, soc, soc - half_width, soc + half_width)


def test_errors_equal_scikit_learns():
    random = np.random.default_rng(0)
    reference = random.uniform(10, 90, 200)
    soc = reference + random.normal(1, 3, 200)
    metrics = measure(track(reference, soc))
    assert metrics.rmse_pct == pytest.approx(sklearn_metrics.root_mean_squared_error(reference, soc))
    assert metrics.mae_pct == pytest.approx(sklearn_metrics.mean_absolute_error(reference, soc))
    assert metrics.max_error_pct == pytest.approx(sklearn_metrics.max_error(reference, soc))
    assert metrics.mape_pct == pytest.approx(100 * sklearn_metrics.mean_absolute_percentage_error(reference, soc))
    assert metrics.r2 == pytest.approx(sklearn_metrics.r2_score(reference, soc))


def test_standard_deviation_is_of_the_signed_error():
    assert measure(track([50, 50], [54, 48])).error_std_pct == 3


def test_reference_on_a_bound_is_inside():
    metrics = measure(track([48, 50, 52, 52.1], [50] * 4, half_width=2))
    assert (metrics.coverage_pct, metrics.half_width_pct) == (75, 2)


def test_estimate_without_bounds_has_no_coverage():
    metrics = measure(track([50], [51]))
    assert (metrics.coverage_pct, metrics.half_width_pct) == (None, None)


def test_rows_lacking_a_reference_or_an_estimate_are_not_scored():
    metrics = measure(track([NAN, 50, 50], [10, NAN, 53]))
    assert (metrics.rows, metrics.rmse_pct) == (1, 3)


def test_no_rows_give_no_figures():
    assert measure(track([50], [NAN])) == measure(pool([])) == Metrics(rows=0)


def test_mape_leaves_out_an_empty_battery():
    assert measure(track([0, 1e-9, 50], [5, 5, 55])).mape_pct == pytest.approx(10)
    assert measure(track([0, 0], [1, 2])).mape_pct is None


def test_constant_reference_has_no_r2():
    assert measure(track([61.7] * 1000, [60] * 1000)).r2 is None


def test_pooling_counts_rows_not_trips():
    assert measure(pool([track([50] * 3, [50] * 3), track([50], [54])])).mae_pct == 1


percent = st.integers(0, 1000).map(lambda tenths: tenths / 10) | st.just(NAN)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(percent, percent), min_size=1, max_size=6))
def test_figures_are_never_nan_or_infinite(rows):
    figures = asdict(measure(track(*zip(*rows, strict=True), half_width=1)))
    assert json.loads(json.dumps(figures, allow_nan=False)) == figures


def test_misleading_is_ok_and_over_2_points_outside_as_a_share_of_all_rows():
    rows = replace(track([50, 53, 53.1, 46.9, 90, NAN], [50] * 6, half_width=1), ok=np.array([1.0, 1, 1, 1, 0, 1]))
    metrics = measure(pool([rows, rows]))
    assert (metrics.misleading_pct, metrics.ok_pct) == (40, 80)


def test_track_without_a_status_has_neither_share():
    metrics = measure(track([50], [60], half_width=1))
    assert (metrics.misleading_pct, metrics.ok_pct) == (None, None)
