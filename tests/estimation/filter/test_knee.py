import numpy as np
import pytest

from streamer.estimation.filter.point_mass import at_knee


@pytest.fixture
def knees_pct(lfp, ticks):
    """The SOCs of a trip at which the knee is seen."""

    def find(trip):
        return [pct for tick, pct in zip(ticks(lfp, trip.samples()), trip.soc_pct, strict=True) if at_knee(lfp, tick)]

    return find


@pytest.mark.parametrize("rate_c", [0.3, 1.0])
def test_knee_shows_in_the_last_points_of_a_charge_and_not_at_the_step_between_the_plateaus(
    lfp, obeying, knees_pct, rate_c
):
    found_pct = knees_pct(obeying(lfp, 40, [(rate_c, 0.6 * 3600 / rate_c)]))
    assert 93 < min(found_pct) < 100


def test_slow_charge_shows_its_knee_as_it_climbs_to_the_chargers_limit(lfp, obeying, altered, knees_pct):
    """At 0.1 C the model's own curve rises by less than a knee, so the pack is given a charger's 3.55 V at full."""
    trip = obeying(lfp, 40, [(0.1, 6 * 3600)], step_s=20)
    climb_v = lfp.cells * np.interp(trip.soc_pct, (97, 100), (3.2, 3.55))
    assert 97 < min(knees_pct(altered(trip, voltage_v=np.maximum(trip.voltage_v, climb_v)))) < 100


def test_charge_that_is_stopped_at_80_shows_no_knee(lfp, obeying, knees_pct):
    assert knees_pct(obeying(lfp, 40, [(0.3, 4800), (0, 1800)])) == []


def test_burst_of_braking_is_no_knee_however_high_the_voltage(lfp, obeying, altered, knees_pct):
    trip = obeying(lfp, 80, [(-0.3, 1200), (0.8, 60)])
    assert knees_pct(altered(trip, slice(120, None), voltage_v=3.6 * lfp.cells)) == []
