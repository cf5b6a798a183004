"""Everything that training learns about a battery."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot
from typing import Any, Self

from streamer.estimation.battery.circuit import PLATEAU_V, Circuit
from streamer.estimation.battery.familiarity import Familiarity
from streamer.estimation.battery.features import HYSTERESIS, Array
from streamer.estimation.battery.forest import Forest
from streamer.estimation.battery.noise import Noise, Spread

Range = tuple[float, float]
# Rated and usable capacity differ by up to this much.
SAME_CAPACITY_SHARE = 0.1
# Up to an error of this many points, a straightened curve serves even on a plateau, as it does in a laboratory.
FLAT_ERROR_PCT = 2.5
# Other cars of a type sit 4 to 7 points off the curve of the one in training: two of these cover that.
OTHER_BATTERY_PCT = 3.5
# Outside this share of the training data's voltages it is another battery, or the contactors are open.
LOWEST_VOLTAGE_SHARE, HIGHEST_VOLTAGE_SHARE = 0.7, 1.15
# No current is believed beyond the larger of this rate and three times the training data's.
MAX_RATE_C, MAX_RATE_FACTOR = 20.0, 3.0


@dataclass(frozen=True, slots=True)
class Coverage:
    """The lowest and highest values in the training data."""

    soc_pct: Range
    cell_v: Range
    current_c: Range
    temp_c: Range | None
    """None if the trips had no temperature; the model then ignores it."""
    typical_temp_c: float


@dataclass(frozen=True, slots=True)
class Limits:
    """The cell voltages and the current beyond which a reading is not from this battery."""

    low_v: float
    high_v: float
    rate_c: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Battery:
    """What every model knows of `cells` in series. All but the pack's size is per cell and per unit of capacity."""

    name: str
    cells: int
    capacity_ah: float
    circuit: Circuit = field(repr=False)
    coverage: Coverage = field(repr=False)
    spread: Spread = field(default=Spread(), repr=False)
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
    def limits(self) -> Limits:
        (low_v, high_v), ocv_v = self.coverage.cell_v, self.circuit.ocv_v
        rate_c = max(MAX_RATE_C, MAX_RATE_FACTOR * max(map(abs, self.coverage.current_c)))
        return Limits(
            min(low_v, ocv_v[0]) * LOWEST_VOLTAGE_SHARE, max(high_v, ocv_v[-1]) * HIGHEST_VOLTAGE_SHARE, rate_c
        )

    @property
    def voltage_range_v(self) -> Range:
        """The pack voltages that can come from this battery."""
        return self.cells * self.limits.low_v, self.cells * self.limits.high_v

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models if an estimator's state carries over exactly from one to the other."""
        table, (method, learnt) = self.circuit.table, self._identity()
        return self._fingerprint(method, table if table[HYSTERESIS:].any() else table[:HYSTERESIS], learnt)

    @cached_property
    def earlier_fingerprint(self) -> str | None:
        return self.earlier and self._fingerprint("", *self.earlier)

    def for_other_battery(self, spread_pct: float = OTHER_BATTERY_PCT) -> Self:
        """The model for another battery of its type, whose curve may be off by this standard deviation in points."""
        return replace(self, spread=replace(self.spread, soc_pct=max(self.spread.soc_pct, spread_pct)))

    def on_own_battery(self) -> Self:
        """The model for the very battery that it was trained on."""
        return self if self.generic else replace(self, spread=Spread())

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
    familiarity: Familiarity = field(repr=False)

    @cached_property
    def flat(self) -> bool:
        """Whether its curve has a plateau on which its errors are worth many points, as that of any LFP pack has."""
        slope_v = self.circuit.typical_slope_v(*self.coverage.soc_pct)
        return bool(slope_v < PLATEAU_V and hypot(self.noise.level_v, self.spread.cell_v) > FLAT_ERROR_PCT * slope_v)

    def _identity(self) -> tuple[str, Array]:
        return "", self.forest.value
