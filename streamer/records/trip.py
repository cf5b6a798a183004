"""A whole trip in memory, as training and evaluation need it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import isnan, nan
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.errors import InputError
from streamer.estimation.types import Sample
from streamer.records.reading import Reading

COLUMNS = ("time_s", "voltage_v", "current_a", "battery_temp_c", "ambient_temp_c", "soc_pct")


@dataclass(frozen=True)
class Trip:
    """One array per column of the plain trip, with NaN where a value is missing."""

    name: str
    time_s: NDArray[np.float64]
    voltage_v: NDArray[np.float64]
    current_a: NDArray[np.float64]
    battery_temp_c: NDArray[np.float64]
    ambient_temp_c: NDArray[np.float64]
    soc_pct: NDArray[np.float64]
    start_unix_s: float | None = None

    @classmethod
    def from_readings(cls, name: str, readings: Iterable[Reading]) -> Self:
        """Readings whose current has no known sign are left out."""
        start_unix_s, unsigned = None, False

        def rows() -> Iterator[tuple[float, ...]]:
            nonlocal start_unix_s, unsigned
            for reading in readings:
                if reading.sign_unknown:
                    unsigned = True
                    continue
                if start_unix_s is None:
                    start_unix_s = reading.unix_time_s
                s = reading.sample
                optional = (s.battery_temp_c, s.ambient_temp_c, reading.reference_soc_pct)
                yield (s.time_s, s.voltage_v, s.current_a, *(nan if value is None else value for value in optional))

        table = np.fromiter(rows(), dtype=np.dtype((np.float64, len(COLUMNS))))
        if unsigned and not len(table):
            raise InputError(f"{name}: nothing in it shows the current's sign. Give a --vehicle that states the sign.")
        return cls(name, **dict(zip(COLUMNS, table.T.copy(), strict=True)), start_unix_s=start_unix_s)

    def __len__(self) -> int:
        return len(self.time_s)

    def rows(self, selection: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        """Return the trip cut to some of its rows."""
        return replace(self, **{column: getattr(self, column)[selection] for column in COLUMNS})

    def samples(self) -> Iterator[Sample]:
        """Yield what the estimator may see: everything but the reference SOC."""
        columns = (getattr(self, column).tolist() for column in COLUMNS[:5])
        for time_s, voltage_v, current_a, battery_c, ambient_c in zip(*columns, strict=True):
            yield Sample(
                time_s,
                voltage_v,
                current_a,
                None if isnan(battery_c) else battery_c,
                None if isnan(ambient_c) else ambient_c,
            )
