"""A SOC that the owner has set, watched for whether the estimate stays with it."""

from dataclasses import dataclass

from streamer.estimation.features.gaps import MIN_JUMP_GAP_S
from streamer.estimation.model.terms import PCT_PER_C_SECOND

# A dashboard shows whole points, and the owner reads it a little earlier.
GIVEN_WITHIN_PCT = 1.5
# It is overruled if, within this long, the estimate leaves its bounds by these points and this share of the count.
WATCHED_S, SLACK_PCT, SLACK_SHARE = 3600.0, 1.5, 0.15
# One of the two is then wrong, and nothing is trusted for this long. That is a day of drives to learn from.
OVERRULED_S = 86400.0


@dataclass(slots=True)
class Given:
    soc_pct: float
    low_pct: float
    high_pct: float
    """Where the SOC is by now, if it was right."""
    age_s: float | None = None
    """The time since the first estimate after it."""
    overruled: bool = False

    @property
    def reason(self) -> str:
        return f"the voltage rules out the SOC of {self.soc_pct:g} % that was set. Check it, and set it again"

    def follow(self, step_s: float, current_c: float, estimate_pct: float) -> bool:
        """Return whether it still matters."""
        step_s = 0.0 if self.age_s is None else step_s
        self.age_s = (self.age_s or 0.0) + step_s
        if self.overruled:
            return self.age_s < OVERRULED_S
        if step_s > MIN_JUMP_GAP_S or self.age_s > WATCHED_S:
            return False
        moved_pct = current_c * step_s * PCT_PER_C_SECOND
        self.low_pct += moved_pct - SLACK_SHARE * abs(moved_pct)
        self.high_pct += moved_pct + SLACK_SHARE * abs(moved_pct)
        self.overruled = not min(self.low_pct, 100) - SLACK_PCT <= estimate_pct <= max(self.high_pct, 0) + SLACK_PCT
        return True
