"""A simulated drive in a car like the 60 Ah BMW i3. Nothing here was measured, so it shows no accuracy.

A driver follows a route, the road load gives the power, and a circuit gives the pack's current and voltage.
It shares no code and no model file with the estimator.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sin, sqrt, tau
from random import Random

import numpy as np

from streamer.estimation.types import Sample
from streamer.records.reading import Reading

SEED = 61
RATE_HZ = 10  # As the real trips are logged.
STEP_S = 1 / RATE_HZ

# Legs of (speed in km/h, duration in s): 28 minutes from town by country road and motorway back to town.
TOWN = ((0, 15), (30, 50), (50, 70), (0, 30), (50, 90), (30, 30), (0, 25))
COUNTRY_ROAD = ((70, 80), (90, 130), (50, 40))
MOTORWAY = ((110, 150), (125, 110), (85, 50), (115, 130), (60, 50))
ROUTE = (*TOWN, *COUNTRY_ROAD, *MOTORWAY, *COUNTRY_ROAD[::-1], *TOWN[::-1], (0, 70))

# An unhurried driver in light traffic, on a gently rolling road.
SPEED_RESPONSE_S = 4.0
PEDAL_RESPONSE_S = 0.8
MAX_ACCELERATION_M_S2 = 1.5
MAX_BRAKING_M_S2 = 1.3
TRAFFIC_SPEED_SHARE = 0.06
TRAFFIC_MEMORY_S = 15.0
HILL_SLOPE = 0.012
HILL_LENGTH_M = 2500.0

# Round figures for a small electric car with its driver.
MASS_KG = 1350.0
GRAVITY_M_S2 = 9.81
ROLLING_RESISTANCE = 0.010
DRAG_N_S2_M2 = 0.41  # Half of air density x drag coefficient x frontal area.
DRIVE_EFFICIENCY = 0.88
AUXILIARY_W = 900.0

# The pack has 96 cells. Voltages and resistances are rounded from a least-squares fit to i3 trips at 17 to 25 C.
CAPACITY_AH = 61.7
START_SOC_PCT = 80.0
CURVE_SOC_PCT = (50.0, 60.0, 70.0, 80.0, 90.0)
CURVE_VOLTAGE_V = (373.2, 378.0, 384.9, 389.0, 393.3)
SERIES_OHM = 0.082
FAST_OHM, FAST_TIME_CONSTANT_S = 0.045, 15.0
SLOW_OHM, SLOW_TIME_CONSTANT_S = 0.076, 200.0
START_TEMP_C = 20.0
AMBIENT_TEMP_C = 19.0
HEAT_CAPACITY_J_K = 200_000.0  # About 200 kg of cells; half an hour is too short for cooling to matter.

# Of the order of the scatter in the real trips.
VOLTAGE_NOISE_V = 0.05
CURRENT_NOISE_A = 0.2


@dataclass
class _Pack:
    """An open-circuit voltage behind a resistor and two RC pairs. Positive current charges."""

    soc_pct: float = START_SOC_PCT
    temp_c: float = START_TEMP_C
    fast_v: float = 0.0
    slow_v: float = 0.0

    def draw(self, power_w: float) -> tuple[float, float]:
        """Deliver power for one step, and return the voltage and current at the terminals."""
        open_circuit_v = float(np.interp(self.soc_pct, CURVE_SOC_PCT, CURVE_VOLTAGE_V))
        inner_v = open_circuit_v + self.fast_v + self.slow_v
        # -P = V I and V = E + R I, solved for I.
        current_a = (sqrt(inner_v**2 - 4 * SERIES_OHM * power_w) - inner_v) / (2 * SERIES_OHM)
        voltage_v = inner_v + SERIES_OHM * current_a
        self.fast_v += (FAST_OHM * current_a - self.fast_v) * STEP_S / FAST_TIME_CONSTANT_S
        self.slow_v += (SLOW_OHM * current_a - self.slow_v) * STEP_S / SLOW_TIME_CONSTANT_S
        self.soc_pct += 100 * current_a * STEP_S / 3600 / CAPACITY_AH
        self.temp_c += (voltage_v - open_circuit_v) * current_a * STEP_S / HEAT_CAPACITY_J_K
        return voltage_v, current_a


def _power_demand_w(random: Random) -> Iterator[float]:
    """Drive the route, and yield the power that each step takes from the pack."""
    speed_m_s = acceleration_m_s2 = distance_m = traffic = 0.0
    for leg_km_h, duration_s in ROUTE:
        for _ in range(duration_s * RATE_HZ):
            # An Ornstein-Uhlenbeck process of unit variance.
            traffic += random.gauss(0, sqrt(2 * STEP_S / TRAFFIC_MEMORY_S)) - traffic * STEP_S / TRAFFIC_MEMORY_S
            target_m_s = leg_km_h / 3.6 * (1 + TRAFFIC_SPEED_SHARE * traffic)
            wanted_m_s2 = min(
                max((target_m_s - speed_m_s) / SPEED_RESPONSE_S, -MAX_BRAKING_M_S2), MAX_ACCELERATION_M_S2
            )
            acceleration_m_s2 += (wanted_m_s2 - acceleration_m_s2) * STEP_S / PEDAL_RESPONSE_S
            speed_m_s = max(speed_m_s + acceleration_m_s2 * STEP_S, 0.0)
            distance_m += speed_m_s * STEP_S
            slope = HILL_SLOPE * sin(tau * distance_m / HILL_LENGTH_M)
            inertia_and_road_n = MASS_KG * (acceleration_m_s2 + GRAVITY_M_S2 * (ROLLING_RESISTANCE + slope))
            wheel_w = (inertia_and_road_n + DRAG_N_S2_M2 * speed_m_s**2) * speed_m_s
            yield AUXILIARY_W + (wheel_w / DRIVE_EFFICIENCY if wheel_w > 0 else wheel_w * DRIVE_EFFICIENCY)


def readings() -> Iterator[Reading]:
    """Yield the same drive every time, rounded as the real trips are, with the simulated SOC as the reference."""
    random, pack = Random(SEED), _Pack()
    for step, power_w in enumerate(_power_demand_w(random)):
        voltage_v, current_a = pack.draw(power_w)
        sample = Sample(
            time_s=step / RATE_HZ,
            voltage_v=round(random.gauss(voltage_v, VOLTAGE_NOISE_V), 2),
            current_a=round(random.gauss(current_a, CURRENT_NOISE_A), 2),
            battery_temp_c=float(round(pack.temp_c)),
            ambient_temp_c=AMBIENT_TEMP_C,
        )
        yield Reading(sample, reference_soc_pct=round(pack.soc_pct, 1))
