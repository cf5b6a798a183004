"""How well a model knows its battery: a Gaussian over corrections to the circuit's table, and one over the capacity.

    table' = table + sum_k w_k basis_k        w ~ N(0, covariance)

The voltage is linear in w, so labelled rows update the Gaussian in closed form, and its variance under any load, at any
SOC and temperature, is design' covariance design. The bases and their order are part of the model's file format.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import sqrt
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from streamer.estimation.model.circuit import GRID_START_PCT, GRID_STEP_PCT, SOC_GRID_PCT, Circuit
from streamer.estimation.model.terms import (
    BENT_LOADS,
    CHARGING,
    CURRENT,
    HYSTERESIS,
    LOADS,
    REFERENCE_TEMP_C,
    TERMS,
    WARMTH,
    Array,
    circuit_terms,
)

CURVE_KNOTS_PCT = SOC_GRID_PCT[::2]
# What changes slowly along the curve has these knots. A charge lifts the voltage most in its last few points.
COARSE_KNOTS_PCT, CHARGE_KNOTS_PCT = np.linspace(0, 100, 5), np.array([0.0, 25, 50, 70, 85, 92, 96, 100])
# Resistance climbs towards empty over about this many points.
EMPTY_RISE_PCT = 8.0

# The priors from here on are chosen on the early parts of the lives in benchmarks/lives.py.
# Two batteries' curves differ by a sum of smooth parts: each has this share of the variance, and this length in points.
CURVE_PARTS = ((0.5, 1e3), (0.42, 40.0), (0.07, 12.0), (0.01, 3.0))
# Their voltage's change with warmth and with cold, and their hysteresis, differ by these shares of what its level does.
WARMTH_SHARE, COLD_SHARE, HYSTERESIS_SHARE = 0.6, 0.4, 0.3
# Where the whole drop is unsure by its own size, so is each single resistance by this many volts per C. Its change
# along the curve, near empty and with temperature is unsure by these shares of that.
RESISTANCE_V, RESISTANCE_SHARES = 0.03, (1.0, 0.5, 1.0, 0.5, 0.5)
# Of the variance of the drop as a whole, this share is common to its fast and its slow part.
COMMON_DROP_SHARE, DROP_SHARE = 0.8, 0.85
# On a plateau the ends of the curve define empty and full, so a shift in SOC fades out towards them at this rate.
END_SHIFT_PCT, SHIFT_PER_PCT = 1.0, 1 / 6
# One steep curve may be flatter than another: a Leaf's lies 0.14 V above an NMC cell's at half, and below it at full.
# This is the standard deviation of that, and its share at each SOC.
BOW_V, BOW_SHAPE = 0.2, ((0, 40, 60, 80, 100), (1.0, 1.0, 0.75, -0.1, -0.4))
# Plateaus differ by this much in level and in hysteresis, and their steps by this much over this many points.
PLATEAU_LEVEL_V, PLATEAU_LAG_V, STEP_V, STEP_PCT = 0.01, 0.012, 0.004, 5.0
# A fit's change with temperature is this many times less sure than a real cell's. Chosen by cross-validation.
FITTED_TEMPERATURE_FACTOR = 5.0

# The resistance is judged by a discharge of 0.5 C that began some seconds ago, at this SOC and these temperatures.
_PULSE_C, _PULSE_PCT = [-0.5, -0.5, -0.3, -0.1, 0.0, 0.0], 50.0
LOWEST_TEMP_C = -45.0
_TEMPS_C = np.arange(LOWEST_TEMP_C, 91.0, 5.0)
_PULSES = np.array([np.subtract(circuit_terms(_PULSE_C, t, 0), circuit_terms([0.0] * LOADS, t, 0)) for t in _TEMPS_C])


def hats(soc_pct: Array, knots_pct: Array) -> Array:
    """A column for each knot, which is 1 there and falls to 0 at its neighbours."""
    return np.column_stack([np.interp(soc_pct, knots_pct, row) for row in np.eye(len(knots_pct))])


def _blocks() -> list[tuple[Array, Array]]:
    """Each is a mix of the circuit's terms, and the shapes over SOC that multiply it."""
    term, coarse = np.eye(TERMS), hats(SOC_GRID_PCT, COARSE_KNOTS_PCT)
    inside_pct = np.clip(SOC_GRID_PCT, 0, 100)
    along = np.column_stack([np.ones_like(inside_pct), inside_pct / 50 - 1, np.exp(-inside_pct / EMPTY_RISE_PCT)])
    blocks = [(term[0], hats(SOC_GRID_PCT, CURVE_KNOTS_PCT)), (term[WARMTH], coarse), (term[WARMTH + 1], coarse)]
    blocks += [(term[HYSTERESIS], coarse), (term[CHARGING], hats(SOC_GRID_PCT, CHARGE_KNOTS_PCT))]
    for plain, cold, colder in term[CURRENT : CURRENT + 3 * LOADS].reshape(3, LOADS, TERMS).swapaxes(0, 1):
        blocks += [(cold, along), (plain - cold, along[:, :1]), (colder - cold, along[:, :1])]
    return blocks


_MIXES = np.hstack([np.repeat(mix[:, None], shapes.shape[1], axis=1) for mix, shapes in _blocks()])
_SHAPES = np.hstack([shapes for _, shapes in _blocks()])
# Two more weights scale the drop that the model came with: that of the current and the two fastest pairs, and the rest.
_PAIR = np.array([*range(LOADS)] * 3 + [*range(BENT_LOADS)] * 2)
_DROPS = np.zeros((2, TERMS))
_DROPS[:, CURRENT:WARMTH] = _PAIR < 3, _PAIR >= 3
WEIGHTS = _SHAPES.shape[1] + len(_DROPS)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Array = field(repr=False)
    scaled: Array = field(repr=False)
    """The table whose drop the last two weights scale. It stays as the model's own is corrected."""
    capacity_share: float = 0.0
    """The standard deviation of the capacity, as a share of it."""

    def plus(self, covariance: Array) -> Self:
        return replace(self, covariance=self.covariance + covariance)

    def design(self, terms: Array, soc_pct: Array) -> Array:
        """What each weight adds to the voltage, for rows of the circuit's terms and their SOCs."""
        at = np.clip((soc_pct - GRID_START_PCT) / GRID_STEP_PCT, 0, len(SOC_GRID_PCT) - 1.001)
        left = at.astype(np.intp)
        share = (at - left)[:, None]
        shapes, scaled = (each[left] * (1 - share) + each[left + 1] * share for each in (_SHAPES, self.scaled.T))
        return np.hstack([(terms @ _MIXES) * shapes, (terms * scaled) @ _DROPS.T])

    def correction(self, weights: Array) -> Array:
        """What these weights add to the table."""
        shaped, drops = np.split(weights, [-len(_DROPS)])
        return np.asarray((_MIXES * shaped) @ _SHAPES.T + (drops @ _DROPS)[:, None] * self.scaled)

    def sigma_v(self, terms: Array, at: int) -> float:
        """The standard deviation of the voltage under one load, at one point of the grid."""
        if (of_terms := self._of_terms.get(at)) is None:
            design = np.hstack([_MIXES * _SHAPES[at], _DROPS.T * self.scaled[:, at, None]])
            self._of_terms[at] = of_terms = design @ self.covariance @ design.T
        return sqrt(max(float(of_terms.dot(terms).dot(terms)), 0.0))

    def sigmas_v(self, terms: Array) -> Array:
        """The same at every point of the grid."""
        return self._sigmas(np.hstack([terms.dot(_MIXES) * _SHAPES, (self.scaled.T * terms) @ _DROPS.T]))

    def resistance_shares(self, circuit: Circuit) -> list[float]:
        """The standard deviation of the resistance as a share of it, at each degree from LOWEST_TEMP_C up."""
        drops_v = _PULSES @ circuit.table[:, np.searchsorted(SOC_GRID_PCT, _PULSE_PCT)]
        sigmas_v = self._sigmas(self.design(_PULSES, np.full(len(_PULSES), _PULSE_PCT)))
        shares = sigmas_v / np.maximum(np.abs(drops_v), sigmas_v + 1e-9)
        return list(np.interp(np.arange(_TEMPS_C[0], _TEMPS_C[-1] + 1), _TEMPS_C, shares).tolist())

    @cached_property
    def _of_terms(self) -> dict[int, Array]:
        """The covariance of the table's column, at each point of the grid that has been asked for."""
        return {}

    def _sigmas(self, design: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->i", design @ self.covariance, design), 0.0)))


def difference(circuit: Circuit, shift_pct: float, level_v: float = 0.0, resistance_share: float = 0.0) -> Array:
    """The covariance of a battery that may differ from the circuit's by these standard deviations."""
    ocv_v, knots_pct = circuit.table[0], CURVE_KNOTS_PCT
    shifts_pct = np.full(len(knots_pct), shift_pct)
    if circuit.has_plateau:
        shifts_pct = np.minimum(shift_pct, END_SHIFT_PCT + SHIFT_PER_PCT * np.maximum(50 - np.abs(knots_pct - 50), 0))
    low_pct, high_pct = (np.clip(knots_pct + way * (shifts_pct + 2) / 2, *knots_pct[[0, -1]]) for way in (-1, 1))
    rises_v = np.interp(high_pct, SOC_GRID_PCT, ocv_v) - np.interp(low_pct, SOC_GRID_PCT, ocv_v)
    shift_v = shifts_pct * rises_v / (high_pct - low_pct)
    coarse, single_v = _correlation(COARSE_KNOTS_PCT), RESISTANCE_V * resistance_share
    blocks = [
        (np.outer(shift_v, shift_v) + level_v**2) * _correlation(knots_pct),
        *((share * level_v) ** 2 * coarse for share in (WARMTH_SHARE, COLD_SHARE, HYSTERESIS_SHARE)),
        single_v**2 * _correlation(CHARGE_KNOTS_PCT),
        np.diag(np.tile(single_v * np.array(RESISTANCE_SHARES), LOADS) ** 2),
        (DROP_SHARE * resistance_share) ** 2 * (COMMON_DROP_SHARE + (1 - COMMON_DROP_SHARE) * np.eye(len(_DROPS))),
    ]
    return np.asarray(block_diag(*blocks))


def of_chemistry(circuit: Circuit) -> Uncertainty:
    """For a battery of which only the chemistry is known.

    At equal voltage an NMC cell and the i3 are up to 25 points apart, and their resistances by a factor of 1.7. A rated
    capacity is often a tenth above the usable one. LFP's ends are sharp, so it differs by millivolts more than points.
    """
    if circuit.has_plateau:
        return Uncertainty(difference(circuit, 5.0, 0.01, 0.5), circuit.table, 0.12)
    return Uncertainty(difference(circuit, 12.0, 0.02, 0.5), circuit.table, 0.1)


def of_fit(circuit: Circuit) -> Uncertainty:
    """For a table that is fitted from nothing. At a temperature far from its data, that is worse than any cell's."""
    prior = of_chemistry(circuit)
    at_reference = np.array(circuit_terms([1.0] * LOADS, REFERENCE_TEMP_C, 1.0)) @ _MIXES
    factors = np.pad(np.where(at_reference == 0, FITTED_TEMPERATURE_FACTOR, 1.0), (0, len(_DROPS)), constant_values=1)
    return replace(prior, covariance=prior.covariance * np.outer(factors, factors))


def of_design(circuit: Circuit) -> Array:
    """The covariance of the shape by which a cell's design sets it apart, which only its own labels can show."""
    n = len(CURVE_KNOTS_PCT)
    if not circuit.has_plateau:
        bow_v = np.pad(BOW_V * np.interp(CURVE_KNOTS_PCT, *BOW_SHAPE), (0, WEIGHTS - n))
        return np.outer(bow_v, bow_v)
    covariance, lag = difference(circuit, 0.0, PLATEAU_LEVEL_V), np.flatnonzero(_MIXES[HYSTERESIS])
    covariance[:n, :n] += STEP_V**2 * _bell(CURVE_KNOTS_PCT, STEP_PCT)
    covariance[np.ix_(lag, lag)] += PLATEAU_LAG_V**2 * _correlation(COARSE_KNOTS_PCT)
    return covariance


def _bell(knots_pct: Array, length_pct: float) -> Array:
    return np.asarray(np.exp(-(((knots_pct[:, None] - knots_pct) / length_pct) ** 2) / 2))


def _correlation(knots_pct: Array) -> Array:
    return np.asarray(sum(share * _bell(knots_pct, length_pct) for share, length_pct in CURVE_PARTS))
