import math

import numpy as np

from streamer.records.rounding import rounded, rounded_or_none


def test_rounded_gives_no_negative_zero_and_none_for_what_is_no_number():
    assert [str(rounded(value, 3)) for value in (-0.0, -1e-9, -0.0004999)] == ["0.0"] * 3
    assert [rounded_or_none(value, 1) for value in (None, math.nan, -math.inf, np.float32(1.26))] == [None] * 3 + [1.3]
