"""Follow the estimates, and say when the battery will reach a SOC. Nothing here feeds back into them."""

from dataclasses import dataclass, field
from math import expm1, inf

from streamer.estimation.features.gaps import MAX_BRIDGED_S, MAX_COUNTED_GAP_S
from streamer.estimation.model.terms import PCT_PER_C_SECOND
from streamer.estimation.outlook.activity import SILENCE_S, TRICKLE_C, Activity
from streamer.estimation.outlook.charges import Charges
from streamer.estimation.types import Estimate

# The rate of a drive is a mean over about this much driving, earlier drives included. It needs the second at least.
DRIVE_S, MIN_DRIVEN_S = 1200.0, 60.0


@dataclass(slots=True)
class Outlook:
    activity: Activity = field(default_factory=Activity)
    charges: Charges = field(default_factory=Charges)
    elapsed_s: float | None = None
    """That of the last estimate, or None if it was on another clock."""
    driven_s: float = 0.0
    drive_c: float = 0.0

    def follow(self, estimate: Estimate, current_a: float) -> None:
        """`current_a` is the last one that was believed."""
        step_s = inf if self.elapsed_s is None else estimate.elapsed_s - self.elapsed_s
        self.elapsed_s, current_c = estimate.elapsed_s, (current_a - estimate.current_offset_a) / estimate.capacity_ah
        self.activity.follow(min(step_s, SILENCE_S), current_c)
        doing = self.activity.doing
        if self.charges.bins and (doing == "driving" or step_s > MAX_BRIDGED_S):
            self.charges.end()
        if doing == "charging" or self.charges.bins:
            self.charges.follow(step_s, estimate.soc_pct, current_c)
        elif doing == "driving" and step_s:
            step_s = min(step_s, MAX_COUNTED_GAP_S) if step_s <= MAX_BRIDGED_S else 1.0
            self.driven_s += step_s
            self.drive_c += expm1(-step_s / DRIVE_S) / expm1(-self.driven_s / DRIVE_S) * (current_c - self.drive_c)

    def time_to_target_s(self, soc_pct: float, target_pct: float) -> float | None:
        """None unless it is charging, or in what is probably a pause of a charge."""
        if self.activity.doing != "charging" and not self.charges.may_resume():
            return None
        return self.charges.time_to_s(soc_pct, target_pct)

    def time_to_empty_s(self, soc_pct: float, empty_pct: float = 0.0) -> float | None:
        """None unless it is driving, and using charge on the whole."""
        if self.activity.doing != "driving" or self.driven_s < MIN_DRIVEN_S or self.drive_c > -TRICKLE_C:
            return None
        return max(soc_pct - empty_pct, 0.0) / (-self.drive_c * PCT_PER_C_SECOND)
