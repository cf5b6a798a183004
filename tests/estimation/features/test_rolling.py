from math import exp

import numpy as np
import pytest

from streamer.estimation.features.clock import Clock
from streamer.estimation.features.rolling import RollingFeatures
from streamer.estimation.model.terms import AGE, COUNT, RC_TAUS_S, VOLTAGE, WINDOWS_S

pytestmark = pytest.mark.parametrize("step_s", [0.01, 0.1, 0.4, 1.0, 2.5, 10.0, 20.0])
END_S = 600.0
RAMP_C_S = -1 / END_S


def feed(step_s, *, current_c=lambda t: 0.0, cell_v=lambda t: 3.7):
    clock, features, ticks_s = Clock(), RollingFeatures(), []
    for time_s in (k * step_s for k in range(round(END_S / step_s) + 1)):
        features.add(time_s, current_c(time_s))
        if clock.place(time_s) and clock.tick():
            features.tick(cell_v(time_s), 25.0)
            ticks_s.append(time_s)
    return features, ticks_s


def test_one_tick_a_second_or_one_a_sample(step_s):
    features, ticks_s = feed(step_s)
    assert len(ticks_s) == END_S / max(step_s, 1) + 1
    assert features.frame[0, AGE] == pytest.approx(END_S)


def test_count_is_the_integral_of_the_current(step_s):
    features, _ = feed(step_s, current_c=lambda t: RAMP_C_S * t)
    assert features.frame[0, COUNT] == pytest.approx(100 * RAMP_C_S * END_S**2 / 2 / 3600)


def test_rc_pairs_lag_a_ramp_as_the_differential_equation_says(step_s):
    features, _ = feed(step_s, current_c=lambda t: RAMP_C_S * t)
    expected_c = [RAMP_C_S * (END_S - tau_s * (1 - exp(-END_S / tau_s))) for tau_s in RC_TAUS_S]
    assert features.loads[1:] == pytest.approx(expected_c)


def test_window_mean_of_a_ramp_lags_by_the_windows_mean_age(step_s):
    features, _ = feed(step_s, cell_v=lambda t: 4.0 - t / 1000)
    ages_s = [window_s - END_S / (exp(END_S / window_s) - 1) for window_s in WINDOWS_S]
    lags_s = 1000 * (features.frame[1:, VOLTAGE] - features.frame[0, VOLTAGE])
    assert lags_s == pytest.approx(ages_s, abs=max(step_s, 1))


def test_gap_counts_no_charge_and_forgets_the_load_and_the_means(step_s):
    features, _ = feed(step_s, current_c=lambda t: -1.0)
    features.add(END_S + 86400, 0.0)
    interval = features.tick(4.1, 25.0)
    assert (interval.charge_pct, interval.gap_s) == pytest.approx((0, 86400))
    assert np.abs(features.loads).max() < 1e-9
    assert features.frame[:, VOLTAGE] == pytest.approx(4.1)
