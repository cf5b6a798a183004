"""What the checks compare: how the voltage moved from one good tick to the next, and how the model says it should."""

from dataclasses import dataclass

from streamer.estimation.battery.circuit import Curve, value_at


@dataclass(slots=True)
class Change:
    step_s: float
    """0 after a start or a gap."""
    charge_pct: float
    cell_v: float
    current_c: float
    current_step_c: float
    quick_drop_v: float
    """The drop over the quick part of the resistance, which needs no knowledge of the past."""
    measured_v: float
    by_load_v: float
    by_charge_v: float
    miscount_v: float
    """The standard deviation of `by_charge_v`, from what the count missed between samples."""
    near_top: bool
    """The voltage is high enough for a charger to hold it."""
    leeway: float
    """The factor by which this battery's steps may be smaller than the model's."""

    @property
    def modelled_v(self) -> float:
        return self.by_load_v + self.by_charge_v


@dataclass(slots=True)
class LastTick:
    cell_v: float = 0.0
    current_c: float = 0.0
    soc_pct: float | None = None
    drop_v: float = 0.0

    def modelled_steps_v(self, curve: Curve, rest: Curve, soc_pct: float, charge_pct: float) -> tuple[float, float]:
        """By the load and by the charge. Both start from the last SOC, so that the filter's corrections stay out."""
        steps_v = 0.0, 0.0
        if self.soc_pct is not None:
            rest_v = value_at(rest, self.soc_pct + charge_pct)
            steps_v = (
                value_at(curve, self.soc_pct + charge_pct) - rest_v - self.drop_v,
                rest_v - value_at(rest, self.soc_pct),
            )
        self.soc_pct, self.drop_v = soc_pct, value_at(curve, soc_pct) - value_at(rest, soc_pct)
        return steps_v
