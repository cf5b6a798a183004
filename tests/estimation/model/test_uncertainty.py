import numpy as np
import pytest

from streamer import load_model
from streamer.estimation.model.circuit import SOC_GRID_PCT
from streamer.estimation.model.terms import circuit_terms
from streamer.estimation.model.uncertainty import WEIGHTS

REST, DRIVE = [0.0] * 6, [-1.0, -0.9, -0.8, -0.6, -0.4, -0.2]
I3 = load_model("bmw-i3-60ah").on_own_battery()


def sigma_v(model, loads=REST, soc_pct=60.0, temp_c=20.0):
    terms = np.array(circuit_terms(loads, temp_c, -1.0))
    return model.uncertainty.sigma_v(terms, int(np.searchsorted(SOC_GRID_PCT, soc_pct)))


def test_variance_is_that_of_the_voltages_of_tables_drawn_from_it():
    uncertainty, terms = I3.uncertainty, np.array(circuit_terms(DRIVE, 5.0, -1.0))
    weights = np.random.default_rng(0).multivariate_normal(np.zeros(WEIGHTS), uncertainty.covariance, 3000)
    drawn_v = np.array([terms @ uncertainty.correction(each) for each in weights])
    assert drawn_v.std(axis=0) == pytest.approx(uncertainty.sigmas_v(terms), rel=0.06)
    assert uncertainty.design(terms[None], SOC_GRID_PCT[[40]]) @ weights[0] == pytest.approx(drawn_v[0, 40])


@pytest.mark.parametrize("beyond", [{"soc_pct": 5.0}, {"soc_pct": 100.0}, {"temp_c": -20.0, "loads": DRIVE}])
def test_model_is_less_sure_beyond_its_data(beyond):
    assert sigma_v(I3, **beyond) > 3 * sigma_v(I3, beyond.get("loads", REST))


def test_another_battery_of_its_type_is_known_less_well_and_a_chemistry_least():
    generic = load_model("nca", cells=96, capacity_ah=60)
    assert I3.shift_sigma_pct < 1
    assert I3.for_other_battery().shift_sigma_pct == pytest.approx(3.5, abs=0.5)
    assert generic.shift_sigma_pct > 2 * I3.for_other_battery().shift_sigma_pct
    assert I3.slow_drop_share < generic.slow_drop_share / 2
