"""What the checks compare: how the voltage moved from one good tick to the next, and how the model says it should."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Change:
    step_s: float
    """0 after a start or a gap."""
    charge_pct: float
    cell_v: float
    current_c: float
    current_step_c: float
    measured_v: float
    by_load_v: float
    by_charge_v: float
    miscount_v: float
    """The standard deviation of `by_charge_v`, from what the count missed between samples."""
    near_top: bool
    """The voltage is high enough for a charger to hold it."""
    tolerance: float
    """The factor by which this battery's steps may differ from the model's."""
