"""What may have happened in a gap between samples. The shares and chances are from the cars and buses in training."""

from dataclasses import dataclass
from math import hypot

from streamer.estimation.model.terms import PCT_PER_C_SECOND

# Slowest polling seen in phone apps is 17 s; past this the current in between is unknown.
MAX_COUNTED_GAP_S = 30.0
# In a gap up to this long, the battery moves by this share of what the currents at the edges suggest, give or take half
# of them and of this rate. Parked, it drifts by this much a day.
MAX_BRIDGED_S, BRIDGED_SHARE, SHORT_GAP_RATE_C, PARKED_PCT_PER_DAY = 600.0, 0.75, 0.1, 0.5
# Even a source that reports only changes has been off if it is silent for longer than the first. In its gaps the
# current strays by the second share of that at their edges.
MAX_STEADY_S, STEADY_SHARE = 6 * 3600.0, 0.3
# Between the lone samples of a battery in use, that rate is this: the pedal was anywhere.
SPARSE_RATE_C = 0.7
# A gap longer than this may hide a charge or a drive, at up to these rates.
MIN_JUMP_GAP_S, UNSEEN_RATE_C, UNSEEN_DRIVE_C = 120.0, 1.0, 0.3
# One this long does so with these chances, and a shorter one with its share of them.
LONG_GAP_S, CHARGE_CHANCE, DRIVE_CHANCE = 3 * 3600.0, 0.035, 0.015
# A logger that always breaks off in use misses whole charges and drives this much more often. None is certain to.
PATCHY_FACTOR, MAX_CHANCE = 10.0, 0.85
# Currents beyond these are a charger's and a drive's. What ran at an edge of a gap went on in it with the first chance,
# and a charge that was under way before it with the second.
CHARGING_C, DRIVING_C, EDGE_CHANCE, CHARGED_ON_CHANCE = 0.03, -0.025, 0.25, 0.65
# A drive that goes on takes up to this rate, and this much in all.
DRIVE_ON_C, DRIVE_ON_PCT = 0.12, 15.0
# What a wallbox counted went elsewhere, in part or whole, with this chance.
MISMETERED_CHANCE = 0.02


@dataclass(frozen=True, slots=True)
class Metered:
    """The charge that a wallbox counted in a gap, and its standard deviation."""

    charge_pct: float
    sigma_pct: float


@dataclass(frozen=True, slots=True)
class Gap:
    length_s: float
    before_c: float
    after_c: float
    sparse: bool = False
    steady: bool = False
    """Whether the source reports only changes, so that the current goes on through its long gaps too."""
    metered: Metered | None = None

    @property
    def went_on(self) -> bool:
        """Whether it is brief, and either the source's own pace or in the middle of a charge."""
        return self.length_s <= MIN_JUMP_GAP_S and (self.sparse or min(self.before_c, self.after_c) > CHARGING_C)

    @property
    def charge_pct(self) -> float:
        """The likely charge."""
        if self.metered:
            return self.metered.charge_pct
        if self.steady and self.length_s <= MAX_STEADY_S:
            return self.interpolated_pct
        if self.length_s > MAX_BRIDGED_S:
            return 0.0
        return (1.0 if self.went_on else BRIDGED_SHARE) * self.interpolated_pct

    @property
    def interpolated_pct(self) -> float:
        return (self.before_c + self.after_c) / 2 * self.length_s * PCT_PER_C_SECOND

    @property
    def variance_pct2(self) -> float:
        """That of the charge, a jump aside."""
        parked_pct2 = PARKED_PCT_PER_DAY**2 * min(self.length_s / 86400, 365.0)
        if self.metered:
            return self.metered.sigma_pct**2 + parked_pct2
        moving_s = self.length_s if self.length_s <= MAX_BRIDGED_S else MIN_JUMP_GAP_S
        rate_c = SPARSE_RATE_C if self.sparse and self.cut_off else SHORT_GAP_RATE_C
        unseen_pct = hypot(self.before_c, self.after_c, rate_c) * moving_s * PCT_PER_C_SECOND / 2
        if self.steady and MAX_BRIDGED_S < self.length_s <= MAX_STEADY_S:
            unseen_pct = hypot(self.before_c, self.after_c) * self.length_s * PCT_PER_C_SECOND * STEADY_SHARE
        return unseen_pct**2 + parked_pct2

    @property
    def cut_off(self) -> bool:
        """Whether the logger stopped or started while the battery was in use."""
        return min(self.before_c, self.after_c) < DRIVING_C or max(self.before_c, self.after_c) > CHARGING_C

    def jumps(self, patchiness: float = 0.0, usual_share: float = 1.0) -> list[tuple[float, float]]:
        """The chance of each thing that may have gone unseen, and how far at most it moved the SOC.

        `patchiness` is the share of this logger's long gaps that were `cut_off`. `usual_share` scales every chance but
        that of a charge which was under way.
        """
        if self.length_s <= MIN_JUMP_GAP_S:
            return []
        low_c, high_c = sorted((self.before_c, self.after_c))
        span_pct, share = self.length_s * PCT_PER_C_SECOND, min(self.length_s / LONG_GAP_S, 1.0)
        share *= (1 + PATCHY_FACTOR * patchiness) * usual_share
        edge_chance = EDGE_CHANCE * usual_share
        jumps = [(share * CHARGE_CHANCE, UNSEEN_RATE_C * span_pct), (share * DRIVE_CHANCE, -UNSEEN_DRIVE_C * span_pct)]
        if self.metered:
            jumps.append((MISMETERED_CHANCE, -self.metered.charge_pct))
        elif self.length_s > MAX_BRIDGED_S and high_c > CHARGING_C:
            jumps.append((CHARGED_ON_CHANCE if self.before_c > CHARGING_C else edge_chance, 2 * high_c * span_pct))
        if self.length_s > MAX_BRIDGED_S and low_c < DRIVING_C:
            jumps.append((edge_chance, -min(DRIVE_ON_C * span_pct, DRIVE_ON_PCT)))
        total = sum([chance for chance, _ in jumps])
        return [(chance * min(MAX_CHANCE / total, 1.0), reach_pct) for chance, reach_pct in jumps]
