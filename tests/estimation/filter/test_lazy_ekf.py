import numpy as np
import pytest

from streamer.estimation.filter.lazy_ekf import ERRORS, HORIZONS, OFFSET, SCALE, SOC, STATES, LazyEkf
from streamer.estimation.model.noise import START_ERRORS


@pytest.mark.parametrize("rows", [1, 2])
def test_predictions_that_are_put_off_come_to_the_textbook_filter(rows):
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.5, 2, STATES)
    lazy, x, p = LazyEkf(variances.tolist()), np.zeros(STATES), np.diag(variances)
    for second in range(40):
        (charge, drift), noise = rng.normal(0, 0.3, 2).tolist(), rng.uniform(0, 0.01, 3).tolist()
        gap_s = 400.0 * (second == 17)
        lazy.predict(charge, drift, tuple(noise))
        lazy.elapse(1 + gap_s, abs(charge), gap_s)
        f, q = np.eye(STATES), np.diag(noise + [0.0] * (STATES - 3))
        f[SOC, [OFFSET, SCALE]] = drift, charge
        for k, h in enumerate(HORIZONS, ERRORS):
            f[k, k] = np.exp(-(1 + gap_s) / h.time_s - abs(charge) / h.throughput_pct)
            q[k, k] = np.expm1(-gap_s / h.time_s) ** 2 if k - ERRORS in START_ERRORS else 1 - f[k, k] ** 2
        x, p = f @ x + charge * np.eye(STATES)[SOC], f @ p @ f.T + q
        if second % 5 == 0:
            h, innovation, r = rng.normal(size=(rows, STATES)), rng.normal(size=rows), np.eye(rows)
            lazy.update(h, innovation, r)
            gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
            x, p = x + gain @ innovation, p - gain @ h @ p
        assert lazy.first()[0] == pytest.approx(x[:4], abs=1e-9)
    assert lazy.whole().x == pytest.approx(x, abs=1e-9)
    assert np.abs(lazy.whole().P - p).max() < 1e-9
