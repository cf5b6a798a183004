"""What the checks tell the filter and the judge."""

from dataclasses import dataclass
from typing import Literal


@dataclass(slots=True)
class Faults:
    """What is wrong at a tick."""

    lost: str | None = None
    """Why there is no usable sample."""
    impossible: Literal["voltage", "current"] | None = None
    """The signal that no SOC of this battery explains."""
    inverted: bool = False
    misscaled: bool = False
    voltage_stuck: bool = False
    current_stuck: bool = False
    repeated_pct: float = 0.0
    """The charge counted since the current last moved."""
    overdue: bool = False
    """The voltage should have moved by now, though it is too soon to call it stuck."""
    drift_pct: float | None = None
    """How far the voltage has lately parted from the count, if that is too far."""
    misfit: bool = False
    absurd: bool = False
    """The filter has lately learnt an offset or a capacity that no battery could have."""
    no_temp: bool = False
    unfamiliar: str | None = None
    """How the input lies outside the training data."""
    unconfirmed: bool = False
    """One reading is all that there has been since the last gap."""
    unproven_pct: float = 0.0
    """How far the SOC would move if the current proved to have the wrong sign, or to be a repeat."""
    unsettled_pct: float = 0.0
    """How far the voltage may still mislead, after a fault in the current."""

    @property
    def blind(self) -> bool:
        """Whether the voltage says nothing of the SOC."""
        return bool(self.lost or self.impossible) or self.voltage_stuck or self.current_stuck

    @property
    def miscounted(self) -> bool:
        """Whether the current that is counted is not the one that flows."""
        return self.inverted or self.misscaled or self.drift_pct is not None or self.impossible is not None
