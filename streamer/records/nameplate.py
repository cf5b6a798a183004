"""What is known of a vehicle beside its model, which the estimator does not need."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class DisplayScale:
    """The absolute SOCs at which the dashboard shows 0 and 100."""

    empty_pct: float
    full_pct: float

    def shown_pct(self, soc_pct: float) -> float:
        return min(max(100 * (soc_pct - self.empty_pct) / (self.full_pct - self.empty_pct), 0.0), 100.0)

    def absolute_pct(self, shown_pct: float) -> float:
        return self.empty_pct + shown_pct / 100 * (self.full_pct - self.empty_pct)


@dataclass(frozen=True, slots=True)
class Nameplate:
    rated_ah: float | None = None
    display: DisplayScale | None = None
    profile: str | None = None
    """The name or the path of its profile, if one was given."""
