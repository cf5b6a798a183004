"""What goes into the estimator and what comes out."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "degraded", "stale"]


@dataclass(frozen=True, slots=True)
class Sample:
    """One measurement of the battery. Positive current charges.

    `time_s` may have any origin, but must not step with the wall clock. There is no field for the car's own SOC,
    so it cannot reach the estimator.
    """

    time_s: float
    voltage_v: float
    current_a: float
    battery_temp_c: float | None = None
    ambient_temp_c: float | None = None


@dataclass(frozen=True, slots=True)
class Estimate:
    """The state of charge at one sample, with 95 % bounds. Unknown is None."""

    elapsed_s: float
    soc_pct: float
    soc_low_pct: float
    soc_high_pct: float
    forest_soc_pct: float | None
    coulomb_soc_pct: float
    voltage_v: float
    current_a: float
    battery_temp_c: float | None
    ambient_temp_c: float | None
    capacity_ah: float
    energy_kwh: float
    current_offset_a: float
    rejected_samples: int
    status: Status
    reason: str | None
    model: str = ""
    capacity_low_ah: float | None = None
    capacity_high_ah: float | None = None
    """The capacity's 95 % bounds, once it has been measured."""
