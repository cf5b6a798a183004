"""Everything that training learns about a battery."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot
from typing import Any, Self

import numpy as np

from streamer.estimation.model.circuit import PLATEAU_V, SOC_GRID_PCT, Circuit, grid_index
from streamer.estimation.model.forest import Forest
from streamer.estimation.model.noise import Noise
from streamer.estimation.model.terms import HYSTERESIS, LOADS, Array, circuit_terms
from streamer.estimation.model.uncertainty import Uncertainty, difference

Range = tuple[float, float]
# Rated and usable capacity differ by up to this much.
SAME_CAPACITY_SHARE = 0.1
# Up to an error of this many points, a straightened curve serves even on a plateau, as it does in a laboratory.
FLAT_ERROR_PCT = 2.5
# The middle of a curve reaches this far to either side of 50 %.
MIDDLE_PCT = 30.0
# Other cars of a type sit 4 to 7 points off the curve of the one in training: two of these cover that.
OTHER_BATTERY_PCT = 3.5
# Outside this share of the training data's voltages it is another battery, or the contactors are open.
LOWEST_VOLTAGE_SHARE, HIGHEST_VOLTAGE_SHARE = 0.7, 1.15
# No current is believed beyond the larger of this rate and three times the training data's.
MAX_RATE_C, MAX_RATE_FACTOR = 20.0, 3.0
# The two slowest pairs, once a discharge of 0.5 C has filled them.
SLOW_LOADS_C = [0.0, 0.0, 0.0, 0.0, -0.5, -0.5]


@dataclass(frozen=True, slots=True)
class Coverage:
    """The lowest and highest values in the training data."""

    soc_pct: Range
    cell_v: Range
    current_c: Range
    temp_c: Range | None
    """None if the trips had no temperature; the model then ignores it."""
    typical_temp_c: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Battery:
    """What every model knows of `cells` in series. All but the pack's size is per cell and per unit of capacity."""

    name: str
    cells: int
    capacity_ah: float
    circuit: Circuit = field(repr=False)
    coverage: Coverage = field(repr=False)
    other_battery_pct: float = 0.0
    """On another battery of its type, the standard deviation of that one's curve from its own. Otherwise 0."""
    generic: bool = False
    """Whether it stands for a chemistry, and must be given a pack's size."""
    given_capacity: bool = False
    """Whether its labels were counted against a capacity that was given, so that they measure none."""
    card: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """What training measured. The estimator does not read it."""
    earlier: tuple[Array, Array] | None = field(default=None, repr=False)
    """The circuit and the forest's values in the build of version 1, whose states name it only by a hash of those."""

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes, so copies of an estimator share it.

    @cached_property
    def limits(self) -> tuple[float, float, float]:
        """The lowest and highest cell voltage, and the largest current, that a reading of this battery can have."""
        (low_v, high_v), ocv_v = self.coverage.cell_v, self.circuit.ocv_v
        low_v, high_v = min(low_v, ocv_v[0]) * LOWEST_VOLTAGE_SHARE, max(high_v, ocv_v[-1]) * HIGHEST_VOLTAGE_SHARE
        return low_v, high_v, max(MAX_RATE_C, MAX_RATE_FACTOR * max(map(abs, self.coverage.current_c)))

    @property
    def voltage_range_v(self) -> Range:
        """The pack voltages that can come from this battery."""
        return self.cells * self.limits[0], self.cells * self.limits[1]

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models if an estimator's state carries over exactly from one to the other."""
        table, (method, learnt) = self.circuit.table, self._identity()
        return self._fingerprint(method, table if table[HYSTERESIS:].any() else table[:HYSTERESIS], learnt)

    @cached_property
    def earlier_fingerprint(self) -> str | None:
        return self.earlier and self._fingerprint("", *self.earlier)

    def for_other_battery(self, shift_pct: float = OTHER_BATTERY_PCT) -> Self:
        """The model for another battery of its type, whose curve may be off by this standard deviation in points."""
        return replace(self, other_battery_pct=max(self.other_battery_pct, shift_pct))

    def on_own_battery(self) -> Self:
        """The model for the very battery that it was trained on."""
        return replace(self, other_battery_pct=0.0)

    def _fingerprint(self, method: str, table: Array, learnt: Array) -> str:
        digest = hashlib.sha256(f"{self.cells} {float(self.capacity_ah)!r}{method}".encode())
        for array in (table, learnt):
            digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def _identity(self) -> tuple[str, Array]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Battery):
    """A battery with what the filter needs: the forest, and how it and the circuit err."""

    forest: Forest = field(repr=False)
    noise: Noise = field(repr=False)
    posterior: Uncertainty = field(repr=False)
    """How well its own battery is known. For a generic model that is any battery of its chemistry."""
    segments: int = 0
    """How many drives and charges of the vehicle at hand --learn has updated it with."""

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """How well the battery at hand is known."""
        shift_pct = self.other_battery_pct
        return self.posterior.plus(difference(self.circuit, shift_pct)) if shift_pct else self.posterior

    @cached_property
    def resistance_shares(self) -> list[float]:
        return self.uncertainty.resistance_shares(self.circuit)

    @cached_property
    def slow_drop_share(self) -> float:
        """The uncertain share of the drop over the slowest pairs, which a steady load cannot tell from the curve."""
        temp_c, at = self.coverage.typical_temp_c, grid_index(50.0)
        terms = np.subtract(circuit_terms(SLOW_LOADS_C, temp_c, 0), circuit_terms([0.0] * LOADS, temp_c, 0))
        sigma_v = self.uncertainty.sigma_v(terms, at)
        return sigma_v / max(abs(float(terms @ self.circuit.table[:, at])), sigma_v + 1e-9)

    @cached_property
    def rest_sigmas_v(self) -> Array:
        """The standard deviation of the voltage at rest after a drive, at each SOC of the grid."""
        return self.uncertainty.sigmas_v(np.array(circuit_terms([0.0] * LOADS, self.coverage.typical_temp_c, -1.0)))

    @cached_property
    def level_sigma_v(self) -> float:
        """The least of those, which is a shift in voltage that no shift in SOC explains."""
        return float(self.rest_sigmas_v.min())

    @cached_property
    def shift_sigma_pct(self) -> float:
        """The standard deviation in points, where the middle of the curve is known best."""
        sigmas_pct = self.rest_sigmas_v / np.gradient(self.circuit.table[0], SOC_GRID_PCT)
        return float(sigmas_pct[np.abs(SOC_GRID_PCT - 50) <= MIDDLE_PCT].min())

    @cached_property
    def flat(self) -> bool:
        """Whether its curve has a plateau on which its errors are worth many points, as that of any LFP pack has."""
        slope_v = self.circuit.typical_slope_v(*self.coverage.soc_pct)
        if self.segments:  # A week's data may cover only the step between two plateaus.
            return self.circuit.has_plateau
        error_v = hypot(self.noise.level_v, self.level_sigma_v)
        return bool(slope_v < PLATEAU_V and error_v > FLAT_ERROR_PCT * slope_v)

    def _identity(self) -> tuple[str, Array]:
        return "", self.forest.value
