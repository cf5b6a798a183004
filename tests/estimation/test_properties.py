"""No finite input gives an exception, NaN, unordered bounds or a value outside 0..100."""

import math
import random
from dataclasses import astuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Estimator, Sample, load_model
from streamer.estimation.model.model_file import shipped_models

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CELLS, CAPACITY_AH = 96, 60.0
FINITE = st.floats(allow_nan=False, allow_infinity=False)
ODD_STEPS_S = [0.0, 5e-324, 1e-9, 0.01, 1.0, 30.0, 30.001, 121.0, 1e5, 1e9, -1.0]
ROWS = st.tuples(
    st.sampled_from(ODD_STEPS_S) | FINITE,
    st.floats(200, 470) | FINITE,
    st.floats(-1300, 1300) | FINITE,
    st.none() | st.floats(-45, 90) | FINITE,
    st.none() | FINITE,
)


@pytest.fixture(scope="module", params=shipped_models())
def any_model(request):
    return load_model(request.param, cells=CELLS, capacity_ah=CAPACITY_AH)


def count_sound_estimates(estimator, time_s, rows):
    estimates = []
    for step_s, *values in rows:
        time_s = time_s + step_s if math.isfinite(time_s + step_s) else step_s
        if e := estimator.step(Sample(time_s, *values)):
            assert all(math.isfinite(value) for value in astuple(e) if isinstance(value, float))
            assert 0 <= e.soc_low_pct <= e.soc_pct <= e.soc_high_pct <= 100
            assert e.soc_low_pct < e.soc_high_pct
            assert all(0 <= part <= 100 for part in (e.coulomb_soc_pct, e.forest_soc_pct or 0))
            assert e.capacity_ah > 0 <= e.energy_kwh
            assert (e.status == "ok") == (e.reason is None)
            assert not estimates or e.elapsed_s > estimates[-1].elapsed_s
            estimates.append(e)
    return len(estimates)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(initial_soc_pct=st.none() | st.floats(0, 100), start_s=FINITE, rows=st.lists(ROWS, max_size=25))
def test_any_finite_samples(any_model, initial_soc_pct, start_s, rows):
    estimator = Estimator(any_model, initial_soc_pct=initial_soc_pct)
    assert count_sound_estimates(estimator, start_s, [(0.0, 330.0, 0.0, 20.0, None), *rows]) >= 1


@pytest.mark.parametrize("steps_s", [[1.0], [30.0], [1e9], ODD_STEPS_S], ids=["1 s", "30 s", "decades", "mixed"])
def test_long_segments_at_the_edge_of_the_possible(any_model, steps_s):
    rng, rows = random.Random(0), []
    for _ in range(25):
        voltage_v = rng.choice([240, 340, rng.uniform(200, 470)])
        current_a = rng.choice([0, 1199, -1199, rng.uniform(-300, 300)])
        temp_c, noise = rng.choice([None, -45, 20, 90]), rng.choice([0, 1, 50])
        rows += [
            (rng.choice(steps_s), rng.gauss(voltage_v, noise), rng.gauss(current_a, noise), temp_c, None)
            for _ in range(rng.choice([1, 2, 10, 60]))
        ]
    assert count_sound_estimates(Estimator(any_model), 0.0, rows) > 50
