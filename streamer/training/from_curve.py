"""A generic model that is moved on to a profile's curve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamer.estimation.model.circuit import SOC_GRID_PCT, Circuit
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.terms import LOADS, circuit_terms
from streamer.estimation.model.uncertainty import CURVE_KNOTS_PCT, difference
from streamer.training.curve import rising

# The points are taken to be from a pack at this temperature, between a charge and a drive.
TEMP_C = 20.0
# One car differs from its type's curve by these standard deviations: in points, in volts, and as a share of the
# resistance, which the curve does not tell. Checked on the replies that the Hyundai and Kia curves were made from.
DIFFERENCE = (3.5, 0.01, 0.5)
# Beyond its first and last point, the chemistry's own uncertainty returns over this many points.
BEYOND_PCT = 20.0


def with_curve(model: Battery, points: Sequence[tuple[float, float]]) -> Battery:
    """`points` are a SOC and a cell's resting voltage. A trained model knows its own curve, and stays as it is."""
    if not (points and model.generic and isinstance(model, Model)):
        return model
    socs_pct, volts = np.transpose(points)
    rest_v = model.circuit.curves(np.array(circuit_terms([0.0] * LOADS, TEMP_C, 0.0)))
    table = model.circuit.table.copy()
    table[0] += np.interp(SOC_GRID_PCT, socs_pct, volts - np.interp(socs_pct, SOC_GRID_PCT, rest_v))
    table[0] = rising(table[0], np.ones(len(SOC_GRID_PCT), np.bool_), float(np.median(socs_pct)))
    circuit = Circuit(table)
    covariance = difference(circuit, *DIFFERENCE)
    beyond = np.clip(np.maximum(socs_pct[0] - CURVE_KNOTS_PCT, CURVE_KNOTS_PCT - socs_pct[-1]) / BEYOND_PCT, 0, 1)
    beyond = np.pad(beyond, (0, len(covariance) - len(beyond)))
    covariance += np.outer(beyond, beyond) * model.posterior.covariance
    # The forest's answers mended the laboratory cell's curve.
    forest = replace(model.forest, value=np.where(model.forest.feature < 0, 0.0, model.forest.value))
    posterior = replace(model.posterior, covariance=covariance)
    model = replace(model, coverage=replace(model.coverage, soc_pct=(points[0][0], points[-1][0])), earlier=None)
    card = {"curve": [list(point) for point in points]}
    return replace(model, circuit=circuit, posterior=posterior, forest=forest, card=card)
