"""How often this vehicle's logger misses a charge or a drive. Most miss far fewer than an unknown one may."""

from statistics import fmean

import numpy as np

from streamer.estimation.filter.gaps import MAX_BRIDGED_S, MIN_JUMP_GAP_S, Gap
from streamer.records.trip import Trip

# A label that moves further than this in a gap has jumped. Only what may reach twice as far is expected to show.
JUMP_PCT = 3.0
# Old spells are pruned, which leaves gaps that the logger never had. So only the newest count.
NEWEST_GAPS = 300
# The count is doubled, and one added, so that a lucky week does not pass for a habit. No logger is trusted beyond this.
CAUTION, LEAST_SHARE = 2.0, 0.2


def jump_share(trip: Trip, capacity_ah: float) -> float:
    """The share of the usual chance of a jump that this logger's gaps have."""
    step_s, current_c = np.diff(trip.time_s), trip.current_a / capacity_ah
    before = np.flatnonzero(step_s > MIN_JUMP_GAP_S)[-NEWEST_GAPS:]
    before = before[np.isfinite(trip.soc_pct[before] + trip.soc_pct[before + 1])]
    gaps = [Gap(step_s[k], current_c[k], current_c[k + 1]) for k in before.tolist()]
    if not gaps:
        return 1.0
    patchiness = fmean([gap.cut_off for gap in gaps if gap.length_s > MAX_BRIDGED_S] or [False])
    expected = sum(chance for gap in gaps for chance, reach in gap.jumps(patchiness) if abs(reach) > 2 * JUMP_PCT)
    moved_pct = trip.soc_pct[before + 1] - trip.soc_pct[before] - [gap.charge_pct for gap in gaps]
    # Labels are dropped where they do not add up, and a jump may be why.
    dropped = np.count_nonzero(np.diff(np.isnan(trip.soc_pct[before[0] :]).astype(int)) > 0)
    seen = np.count_nonzero(np.abs(moved_pct) > JUMP_PCT) + dropped
    return float(np.clip(CAUTION * (seen + 1) / max(expected, 1.0), LEAST_SHARE, 1.0))
