import math

import pytest

from streamer.estimation.features.clock import RESET_GAP_S, RESET_SAMPLES, Clock


def test_first_sample_of_each_second_is_a_tick():
    clock = Clock()
    assert [k for k in range(25) if clock.place(1.7e9 + k / 10) and clock.tick()] == [0, 10, 20]


@pytest.mark.parametrize("time_s", [99.0, math.nan, math.inf, 1e12])
def test_sample_out_of_time_moves_nothing(time_s):
    clock = Clock()
    assert [clock.place(100.0), clock.place(105.0), clock.place(time_s)] == [True, True, False]
    assert clock.elapsed_s == 5


def test_clock_that_stays_behind_was_reset_and_counts_as_a_gap():
    clock = Clock()
    clock.place(1000.0)
    assert [clock.place(k) for k in range(RESET_SAMPLES)] == [False] * (RESET_SAMPLES - 1) + [True]
    assert clock.elapsed_s == RESET_GAP_S
