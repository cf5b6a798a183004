"""Models of versions 1 and 2 have no covariance. It is made from what they hold in its place."""

from dataclasses import replace
from itertools import product

import numpy as np

from streamer.estimation.model.circuit import Circuit
from streamer.estimation.model.noise import START_ERRORS, Noise
from streamer.estimation.model.terms import LOADS, Array, circuit_terms
from streamer.estimation.model.uncertainty import WEIGHTS, Uncertainty, difference, of_chemistry

# Their `days` says how many training days came near each of these SOCs and temperatures.
SOCS_PCT, TEMPS_C = np.arange(0.0, 101.0, 2.0), np.arange(-30.0, 61.0)
# A day counted as near within about this many steps of either. It fixed the voltage there to about this much.
NEAR_STEPS, DAY_SIGMA_V, NEAR_DAYS = 4, 0.012, 0.5
# Their errors were fitted as multiples of sqrt(first + second / (days + third)).
SCARCITY = (0.4, 8.0, 0.7)


def upgraded(circuit: Circuit, noise: Noise, days: Array, spread: dict[str, float]) -> tuple[Noise, Uncertainty]:
    """`spread` holds the standard deviations by which the battery at hand may differ from the one in training."""
    if days.shape != (len(SOCS_PCT), len(TEMPS_C)) or days.min() < 0:
        raise ValueError("its count of training days is not one")
    typical = float(np.average(np.sqrt(SCARCITY[0] + SCARCITY[1] / (days + SCARCITY[2])), weights=days**2 + 1e-12))
    voltage = tuple(size if k in START_ERRORS else typical * size for k, size in enumerate(noise.voltage))
    noise = replace(noise, voltage=voltage, forest=tuple(typical * size for size in noise.forest))

    prior, information = of_chemistry(circuit), np.zeros((WEIGHTS, WEIGHTS))
    loads = [*np.eye(LOADS).tolist(), *(-np.eye(LOADS)).tolist()]
    for temp_c, near in zip(TEMPS_C[::NEAR_STEPS].tolist(), days[::NEAR_STEPS, ::NEAR_STEPS].T, strict=True):
        if len(seen := np.flatnonzero(near > NEAR_DAYS)):
            terms = np.array([circuit_terms(load, temp_c, way) for load, way in product(loads, (-1.0, 1.0))])
            points = np.repeat(seen, len(terms))
            design = prior.design(np.tile(terms, (len(seen), 1)), SOCS_PCT[::NEAR_STEPS][points])
            information += (design.T * near[points]) @ design / (len(terms) * DAY_SIGMA_V**2)
    covariance = np.linalg.solve(np.eye(WEIGHTS) + prior.covariance @ information, prior.covariance)
    other = difference(circuit, spread["soc_pct"], spread["cell_v"], spread["resistance_share"])
    return noise, Uncertainty((covariance + covariance.T) / 2 + other, circuit.table, spread["capacity_share"])
