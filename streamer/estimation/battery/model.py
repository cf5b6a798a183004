"""Everything that training learns about a battery."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot
from typing import Any, Self

import numpy as np

from streamer.estimation.battery.circuit import Circuit
from streamer.estimation.battery.familiarity import DAYS_SHAPE, Familiarity
from streamer.estimation.battery.features import coldness
from streamer.estimation.battery.forest import LEAF, Forest
from streamer.estimation.battery.noise import FOREST_SIZES, VOLTAGE_SIZES, Noise, Spread
from streamer.estimation.published.method import Published

Range = tuple[float, float]
# A pack this much warmer than the air has twice the variance in its errors. Chosen by cross-validation.
BUSY_C = 7.0


@dataclass(frozen=True, slots=True)
class Coverage:
    """The lowest and highest values in the training data."""

    soc_pct: Range
    cell_v: Range
    current_c: Range
    temp_c: Range | None
    """None if the trips had no temperature; the model then ignores it."""
    typical_temp_c: float


@dataclass(frozen=True, eq=False)
class Model:
    """A battery of `cells` in series. All but the pack's size is per cell and per unit of capacity."""

    name: str
    cells: int
    capacity_ah: float
    circuit: Circuit = field(repr=False)
    forest: Forest = field(repr=False)
    noise: Noise = field(repr=False)
    coverage: Coverage = field(repr=False)
    familiarity: Familiarity = field(repr=False)
    spread: Spread = field(default=Spread(), repr=False)
    generic: bool = False
    """Whether it stands for a chemistry, and must be given a pack's size."""
    card: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """What training measured. The estimator does not read it."""
    published: Published | None = field(default=None, repr=False)
    """A paper's method, which then gives the SOC in place of the filter."""

    @classmethod
    def of_method(
        cls,
        published: Published,
        name: str,
        cells: int,
        capacity_ah: float,
        circuit: Circuit,
        coverage: Coverage,
        card: Mapping[str, Any],
    ) -> Self:
        """A model whose forest, errors and count of days are blank, since only the filter uses them."""
        leaf = Forest(np.zeros(1, np.int32), np.full(1, LEAF, np.int8), np.zeros(1), np.zeros(1, np.int32))
        noise = Noise((0.0,) * VOLTAGE_SIZES, (0.0,) * FOREST_SIZES, 0.5, 0.0, 1.0)
        days = Familiarity(np.zeros(DAYS_SHAPE))
        return cls(name, cells, capacity_ah, circuit, leaf, noise, coverage, days, card=card, published=published)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models if an estimator's state carries over from one to the other."""
        digest = hashlib.sha256(f"{self.cells} {float(self.capacity_ah)!r}".encode())
        digest.update(self.published.method.encode() if self.published else b"")
        for array in (self.circuit.table, self.forest.value):
            digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def doubt(self, soc_pct: float, temp_c: float, novelty: float, above_air_c: float) -> float:
        """The factor on the fitted errors.

        They grow where training data is scarce, with resistance in the cold, and when the pack is warmer than the air,
        which tells of a recent charge or drive.
        """
        scarcity = self.familiarity.doubt(soc_pct, temp_c) + novelty - 1
        history = hypot(1.0, above_air_c / BUSY_C) if above_air_c > 0 else 1.0
        return scarcity * history * coldness(temp_c) / coldness(self.coverage.typical_temp_c)

    def for_other_battery(self, spread_pct: float) -> Self:
        """The model for another battery of its type, whose curve may be off by this standard deviation in points."""
        return replace(self, spread=replace(self.spread, soc_pct=max(self.spread.soc_pct, spread_pct)))
