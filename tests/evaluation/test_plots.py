import numpy as np
import pytest

from streamer.evaluation.evaluate import METHODS, Evaluation
from streamer.evaluation.metrics import Track
from streamer.evaluation.plots import broken_at_gaps, error_distribution_plot, trip_plot

NAN = np.nan


def pen(times, values):
    return broken_at_gaps(np.array(times, dtype=float), np.array(values, dtype=float))[1]


def test_silence_is_not_drawn_as_a_line():
    np.testing.assert_array_equal(pen([0, 1, 2, 32, 33], [1, 2, 3, 4, 5]), [1, 2, 3, NAN, 4, 5])


def test_long_run_of_missing_values_is_not_drawn_as_a_line():
    np.testing.assert_array_equal(pen(range(24), [1, 2, *[NAN] * 20, 3, 4]), [1, 2, NAN, 3, 4])


def test_slow_logger_is_drawn_as_a_line():
    np.testing.assert_array_equal(pen([0, 60, 120], [1, 2, 3]), [1, 2, 3])


def test_reference_logged_less_often_than_the_rest_is_drawn_as_a_line():
    np.testing.assert_array_equal(pen(range(5), [1, NAN, 2, NAN, 3]), [1, 2, 3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("soc_pct", [50.0, NAN])
def test_single_row_is_plotted_with_or_without_an_estimate(soc_pct):
    track = Track(*np.array([[0], [50], [soc_pct], [NAN], [NAN]]))
    evaluation = Evaluation.from_tracks("one row", dict.fromkeys(METHODS, track))
    assert trip_plot(evaluation).startswith(b"\x89PNG")
    assert error_distribution_plot(evaluation).startswith(b"\x89PNG")
