import subprocess
import sys

import numpy as np
import pytest

from streamer.records.trip import Trip
from streamer.replay import demo_trip


@pytest.fixture(scope="module")
def trip():
    return Trip.from_readings("demo", demo_trip.readings())


def test_every_run_is_the_same_drive():
    assert list(demo_trip.readings()) == list(demo_trip.readings())


def test_drive_lasts_under_half_an_hour_at_10_hz(trip):
    assert 25 * 60 <= trip.time_s[-1] <= 30 * 60
    assert np.diff(trip.time_s) == pytest.approx(0.1)


def test_reference_follows_the_charge_through_a_61_7_ah_pack(trip):
    counted_pct = 80 + np.cumsum(trip.current_a) * 0.1 / 3600 / 61.7 * 100
    assert np.abs(trip.soc_pct - counted_pct).max() < 0.1


def test_drive_brakes_and_accelerates_within_an_i3s_limits(trip):
    assert -360 < trip.current_a.min() < -100
    assert 30 < trip.current_a.max() < 140
    assert 3.5 < trip.voltage_v.min() / 96 < trip.voltage_v.max() / 96 < 4.15
    assert set(trip.battery_temp_c) <= {20, 21, 22, 23, 24, 25}


def test_soc_stays_on_the_fitted_voltage_curve(trip):
    assert demo_trip.CURVE_SOC_PCT[0] < trip.soc_pct.min() < 70


def test_demo_loads_neither_scikit_learn_nor_matplotlib():
    code = "import sys, streamer.replay.demo_trip; print({'sklearn', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
