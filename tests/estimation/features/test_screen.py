import pytest

from streamer import Estimator, Sample
from streamer.estimation.features.screen import Screen
from streamer.estimation.model.terms import coldness


@pytest.fixture
def screen(model):
    screen = Screen(model)
    screen.calibrate(screen.battery.circuit.resistances(60.0, coldness(20.0)))
    return screen


def admit(screen, voltages_v):
    return [screen.admit(Sample(k, voltage_v, 0.0, 20.0), k) for k, voltage_v in enumerate(voltages_v)]


def test_step_in_voltage_alone_is_refused_once_and_then_believed(screen):
    readings = admit(screen, [380, 340, 340])
    assert [(r.good, round(96 * r.cell_v)) for r in readings] == [(True, 380), (False, 380), (True, 340)]
    assert readings[-1].rejected_samples == 1


def test_last_good_reading_stands_in_for_five_seconds(screen):
    readings = admit(screen, [380] + [0] * 6)
    assert [r.lost is None for r in readings] == [True] * 6 + [False]
    assert "0 V is not possible" in readings[-1].lost


@pytest.mark.parametrize(("voltages_v", "kept_v"), [([300, 380, 380], 380), ([380, 380, 381], 380)])
def test_first_sample_is_undone_only_if_the_next_two_contradict_it(model, voltages_v, kept_v):
    estimator = Estimator(model)
    *_, last = (estimator.step(Sample(k, voltage_v, 0.0, 20.0)) for k, voltage_v in enumerate(voltages_v))
    assert last.coulomb_soc_pct == Estimator(model).step(Sample(0, kept_v, 0.0, 20.0)).coulomb_soc_pct
