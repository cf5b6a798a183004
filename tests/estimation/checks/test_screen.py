import pickle
from types import SimpleNamespace

import pytest

from streamer import Sample
from streamer.estimation.battery.features import coldness
from streamer.estimation.checks.probation import Probation
from streamer.estimation.checks.screen import Screen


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


@pytest.mark.parametrize(("voltages_v", "kept"), [([300, 380, 380], [380]), ([380, 380, 381], [380, 380, 381])])
def test_first_reading_is_undone_only_if_the_next_two_contradict_it(screen, voltages_v, kept):
    def pack(stages):
        return pickle.dumps(([getattr(stages.screen, name) for name in kept_fields], stages.seen))

    def unpack(packed):
        values, seen = pickle.loads(packed)
        return SimpleNamespace(screen=Screen(screen.battery, **dict(zip(kept_fields, values, strict=True))), seen=seen)

    kept_fields = ("cell_v", "current_c", "good_s", "resistance_v")
    probation, stages = Probation(), SimpleNamespace(screen=screen, seen=[])
    for k, voltage_v in enumerate(voltages_v):
        sample = Sample(k, voltage_v, 0.0, 20.0)
        stages = probation.review(stages, sample, k, pack, unpack)
        if stages.screen.admit(sample, k).good:
            stages.seen.append(voltage_v)
    assert stages.seen == kept
