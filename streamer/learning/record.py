"""A vehicle's record: how its estimates erred on segments before they were learnt from, and what its gaps hid."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from streamer.estimation.features.gaps import MAX_BRIDGED_S, MAX_STEADY_S, MIN_JUMP_GAP_S
from streamer.estimation.model.terms import Array
from streamer.learning.counting import gaps
from streamer.learning.rows import Rows

# The settings here are chosen on the early parts of the lives in benchmarks/lives.py.
# A few segments cannot show where the last 5 % of the scores lie. So the first share of them is found, and the bounds
# stand as far beyond it as the second share of a normal distribution does. Real tails are heavier, so that holds 95 %.
QUANTILE, NORMAL_SHARE = 0.85, 0.97
_SIGMAS = NormalDist().inv_cdf((1 + NORMAL_SHARE) / 2)
_BEYOND = _SIGMAS / NormalDist().inv_cdf((1 + QUANTILE) / 2)
# However well a quiet month has gone, the bounds keep this many standard deviations.
MIN_SIGMAS = 0.9
# A segment is kept as the middles of this many equal shares of its scores.
SHARES = (np.arange(10) + 0.5) / 10
# Its weight is its length in units of the first, up to the second. Errors last, so a long one says little more.
# A row stands for no longer than the third.
UNIT_S, MAX_WEIGHT, MAX_ROW_S = 1800.0, 4.0, 60.0
# It fades by e over a memory's weight of newer ones. The long memory gives the usual width, and the short one widens
# the bounds after a single bad drive, whose cause tends to last. So many segments are kept.
MEMORIES, MAX_SEGMENTS = (40.0, 2.0), 120
# Before there is a record, normal errors stand in, with this share of a memory's weight and bounds of this width.
PRIOR_SHARE, PRIOR_SIGMAS = 0.1, 2.4
_NORMAL = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in (np.arange(40) + 0.5) / 40])
_PRIOR = _NORMAL * PRIOR_SIGMAS / _SIGMAS

# A label that moves further than this in a gap has jumped. Only what may reach twice as far is expected to show.
JUMP_PCT = 3.0
# Gaps are remembered over about this many expected jumps. One more is taken to have been seen, so that a lucky week
# does not pass for a habit.
JUMP_MEMORY = 30.0
# The current is taken to go on through long gaps once that has erred half as much as counting nothing, and by these
# points less. Each long gap keeps this share of the sums.
STEADY_PCT, STEADY_KEPT = 3.0, 0.99


@dataclass
class Record:
    segments: list[list[float]] = field(default_factory=list)
    """Oldest first, each one's weight and then its scores: errors over the estimate's own standard deviation."""
    expected_jumps: float = 0.0
    seen_jumps: float = 0.0
    missed_pct: float = 0.0
    overcounted_pct: float = 0.0
    """The summed errors of counting nothing in long gaps, and of interpolating the current through them."""

    def score(self, rows: Rows, labels_pct: Array) -> None:
        scores = np.abs(labels_pct - rows["estimate_pct"]) / rows["sigma_pct"]
        if (known := np.isfinite(scores)).any():
            lasted_s = np.minimum(np.diff(rows["time_s"], prepend=rows["time_s"][0]), MAX_ROW_S)[known].sum()
            entry = [min(lasted_s / UNIT_S, MAX_WEIGHT), *np.quantile(scores[known], SHARES)]
            self.segments = [*self.segments, np.round(entry, 3).tolist()][-MAX_SEGMENTS:]

    def bound_sigmas(self) -> float:
        """The factor that puts 95 % of the labels inside the bounds, as in conformal prediction."""
        return max(MIN_SIGMAS, *(_BEYOND * self._quantile(memory) for memory in MEMORIES))

    def watch_gaps(self, rows: Rows, capacity_ah: float) -> None:
        """`rows` begins with the last of the segment before."""
        for k, gap in gaps(rows, capacity_ah).items():
            if not np.isfinite(moved_pct := float(rows["soc_pct"][k + 1] - rows["soc_pct"][k])):
                continue
            if MAX_BRIDGED_S < gap.length_s <= MAX_STEADY_S:
                self.missed_pct = STEADY_KEPT * self.missed_pct + abs(moved_pct)
                self.overcounted_pct = STEADY_KEPT * self.overcounted_pct + abs(moved_pct - gap.interpolated_pct)
            moved_pct -= replace(gap, steady=self.steady_gaps()).charge_pct
            if gap.length_s > MIN_JUMP_GAP_S:
                expected = sum(chance for chance, reach_pct in gap.jumps() if abs(reach_pct) > 2 * JUMP_PCT)
                kept = 1 - expected / JUMP_MEMORY
                self.expected_jumps = kept * self.expected_jumps + expected
                self.seen_jumps = kept * self.seen_jumps + (abs(moved_pct) > JUMP_PCT)

    def steady_gaps(self) -> bool:
        return self.missed_pct > 2 * self.overcounted_pct + STEADY_PCT

    def jump_share(self) -> float:
        """The share of the usual chance of a jump that this logger's gaps have."""
        return min((self.seen_jumps + 1) / (self.expected_jumps + 1), 1.0)

    def _quantile(self, memory: float) -> float:
        table = np.array(self.segments).reshape(-1, 1 + len(SHARES))
        weights = table[:, 0] * np.exp((np.cumsum(table[:, 0]) - table[:, 0].sum()) / memory) / len(SHARES)
        weights = np.append(np.repeat(weights, len(SHARES)), [PRIOR_SHARE * memory / len(_PRIOR)] * len(_PRIOR))
        scores = np.append(table[:, 1:], _PRIOR)
        order = np.argsort(scores)
        return float(np.interp(QUANTILE * weights.sum(), np.cumsum(weights[order]), scores[order]))
