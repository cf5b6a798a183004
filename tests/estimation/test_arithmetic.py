"""Each stand-in against the function of the standard library that it stands in for."""

import copy
import math
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from streamer.estimation.arithmetic import filled, nearest, rounded, rounded_or_none
from streamer.estimation.types import Sample, new_sample


@pytest.mark.parametrize("decimals", [0, 2, 3, 6])
def test_rounded_is_round_even_on_a_tie_and_for_a_huge_value(decimals):
    rng = np.random.default_rng(0)
    ties = (rng.integers(-(10**7), 10**7, 3000) + 0.5) / 10**decimals
    spread = rng.normal(size=3000) * 10.0 ** rng.uniform(-9, 18, 3000)
    values = np.concatenate([ties, np.nextafter(ties, 0), spread, 1.8e9 + rng.random(3000), [1e308]]).tolist()
    assert [rounded(value, decimals) for value in values] == [round(value, decimals) for value in values]


def test_rounded_gives_no_negative_zero_and_none_for_what_is_no_number():
    assert [str(rounded(value, 3)) for value in (-0.0, -1e-9, -0.0004999)] == ["0.0"] * 3
    assert [rounded_or_none(value, 1) for value in (None, math.nan, -math.inf, np.float32(1.26))] == [None] * 3 + [1.3]


def test_filled_keeps_its_digits_for_the_shortest_step():
    for x in [0.0, math.inf, *(10.0 ** np.arange(-12, 3, 0.1)).tolist()]:
        assert filled(x) == pytest.approx(-math.expm1(-x), rel=1e-12, abs=0)


def test_nearest_rounds_a_half_to_even_and_stays_in_range():
    values = np.arange(-2, 12, 0.25).tolist()
    assert [nearest(value, 9) for value in values] == [min(max(round(value), 0), 9) for value in values]
    assert [nearest(value, 9) for value in (-math.inf, math.nan, math.inf)] == [0, 0, 9]


def test_quickly_made_record_is_the_class_own():
    quick, usual = new_sample(1.0, 370.0, current_a=-3.0), Sample(1.0, 370.0, -3.0)
    assert (type(quick), quick, hash(quick), repr(quick)) == (Sample, usual, hash(usual), repr(usual))
    assert pickle.loads(pickle.dumps(quick)) == copy.copy(quick) == replace(quick) == usual
    with pytest.raises(FrozenInstanceError):
        quick.time_s = 2.0
