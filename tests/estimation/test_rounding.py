import math

import numpy as np
import pytest

from streamer.estimation.rounding import rounded, rounded_or_none


def test_rounded_gives_no_negative_zero_and_none_for_what_is_no_number():
    assert [str(rounded(value, 3)) for value in (-0.0, -1e-9, -0.0004999)] == ["0.0"] * 3
    assert [rounded_or_none(value, 1) for value in (None, math.nan, -math.inf, np.float32(1.26))] == [None] * 3 + [1.3]


@pytest.mark.parametrize("decimals", [0, 2, 3, 6])
def test_rounded_is_round_even_on_a_tie_and_for_a_huge_value(decimals):
    rng = np.random.default_rng(0)
    ties = (rng.integers(-(10**7), 10**7, 3000) + 0.5) / 10**decimals
    spread = rng.normal(size=3000) * 10.0 ** rng.uniform(-9, 18, 3000)
    values = np.concatenate([ties, np.nextafter(ties, 0), spread, 1.8e9 + rng.random(3000), [1e308]]).tolist()
    assert [rounded(value, decimals) for value in values] == [round(value, decimals) for value in values]
