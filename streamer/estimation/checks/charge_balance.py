"""The charge balance check: voltage against counted charge, over about twenty minutes. It works in a steady charge."""

from dataclasses import dataclass
from math import exp, expm1, hypot

from streamer.estimation.checks.change import Change

MEMORY_S, SMOOTHING_S = 1200.0, 30.0
# The two disagree at this many standard deviations, and until they are back within this many.
DISAGREE_SIGMAS, AGREE_SIGMAS = 4.0, 1.5
# However well the model fitted, the voltage wanders by this much, and these shares of what load and charge did to it.
LEAST_V, LOAD_SHARE, CHARGE_SHARE = 0.004, 0.12, 0.1
# A log may begin after a load like this, or this share of the first, which then fades unseen from the slow pairs.
UNSEEN_LOAD_C, UNSEEN_LOAD_SHARE = 0.1, 0.3
# Samples this far apart miss as much of the load as they see, and the drop is then off by this share of its steps.
SPARSE_S, JITTER_SHARE = 20.0, 0.4
# Where the voltage moves against the model, by within this factor as far, the sign is the likeliest cause.
INVERTED_FACTOR = 4.0


@dataclass(slots=True)
class ChargeBalanceCheck:
    """Fading sums of the voltage's steps: as measured, and as the model explains them."""

    measured_v: float = 0.0
    by_load_v: float = 0.0
    by_charge_v: float = 0.0
    unseen_v: float = 0.0
    drift_v: float = 0.0
    """What is left unexplained, smoothed."""
    load_v: float = 0.0
    jitter_v: float = 0.0
    miscount_v: float = 0.0
    disagrees: bool = False
    inverted: bool = False
    sign_proven: bool = False

    def restart(self, slow_resistance_v: float, current_c: float) -> None:
        """After a gap in which anything may have happened."""
        self.measured_v = self.by_load_v = self.by_charge_v = self.drift_v = self.load_v = self.miscount_v = 0.0
        self.unseen_v = max(UNSEEN_LOAD_C, abs(current_c) * UNSEEN_LOAD_SHARE) * slow_resistance_v
        self.disagrees = False

    def watch(
        self, change: Change, step_s: float, wander_v: float, resistance_share: float, capacity_share: float
    ) -> None:
        """`wander_v` is how far the model's own errors may move the voltage in that time."""
        kept, share = exp(-step_s / MEMORY_S), -expm1(-min(step_s, SMOOTHING_S / 2) / SMOOTHING_S)
        self.measured_v = kept * self.measured_v + change.measured_v
        self.by_load_v = kept * self.by_load_v + change.by_load_v
        self.by_charge_v = kept * self.by_charge_v + change.by_charge_v
        self.unseen_v *= kept
        self.miscount_v = hypot(kept * self.miscount_v, change.miscount_v)
        modelled_v = self.by_load_v + self.by_charge_v
        self.drift_v += share * (self.measured_v - modelled_v - self.drift_v)
        self.load_v += share * (abs(self.by_load_v) - self.load_v)
        self.jitter_v += share * (abs(change.by_load_v) * min(step_s / SPARSE_S, 1.0) - self.jitter_v)
        load_v = hypot(LOAD_SHARE, resistance_share) * self.load_v
        charge_v = hypot(CHARGE_SHARE, 2 * capacity_share) * self.by_charge_v
        own_v = hypot(LEAST_V, wander_v, self.unseen_v, self.miscount_v)
        sigma_v = hypot(own_v, JITTER_SHARE * self.jitter_v, load_v, charge_v)
        self.disagrees = abs(self.drift_v) > sigma_v * (AGREE_SIGMAS if self.disagrees else DISAGREE_SIGMAS)
        ratio = self.measured_v / modelled_v if modelled_v else 0.0
        if self.disagrees and not self.sign_proven and 1 / INVERTED_FACTOR < -ratio < INVERTED_FACTOR:
            self.inverted = True
        elif not self.inverted and abs(self.measured_v - modelled_v) < AGREE_SIGMAS * sigma_v < abs(modelled_v):
            self.sign_proven = True
