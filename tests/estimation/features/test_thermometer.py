import pytest

from streamer.estimation.features.thermometer import Thermometer


@pytest.fixture
def after(model):
    """A thermometer that has been given these temperatures, a second apart."""

    def feed(*temps_c):
        thermometer = Thermometer()
        for second, temp_c in enumerate(temps_c):
            thermometer.accept(model.coverage, temp_c, second, follows=True)
        return thermometer

    return feed


@pytest.mark.parametrize("temps_c", [(20, 45), (20, 215, 215), (20, -40, -40, -40), (20, None)])
def test_spike_marker_or_silence_leaves_the_last_temperature_standing(model, after, temps_c):
    thermometer = after(*temps_c)
    assert thermometer.read(model.coverage, 5.0, None) == (20, False)
    assert not thermometer.take_correction()


def test_marker_at_the_start_gives_way_to_two_usual_readings_and_that_is_told_once(after):
    assert after(-40, -40, 20).temp_c == -40
    thermometer = after(-40, -40, 20, 20)
    assert (thermometer.temp_c, thermometer.take_correction(), thermometer.take_correction()) == (20, True, False)


def test_pack_may_have_cooled_in_a_gap(model, after):
    thermometer = after(20)
    assert thermometer.accept(model.coverage, -10, 86400.0, follows=False)
    assert (thermometer.temp_c, thermometer.take_correction()) == (-10, False)


def test_temperature_is_a_guess_when_it_is_an_hour_old_or_comes_from_the_air(model, after):
    assert after(20).read(model.coverage, 3600.0, None) == (20, True)
    temp_c, guessed = after().read(model.coverage, 0.0, 0.0)
    assert guessed
    assert 0 < temp_c < model.coverage.typical_temp_c
