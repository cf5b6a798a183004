"""Set the width of the bounds from the errors of the real estimator on segments that its model did not see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamer.estimation.estimator import Estimator
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Track, pool
from streamer.records.trip import Trip
from streamer.training.ticks import ticks_in, window

COVERAGE = 0.95
# Errors last a whole segment, so n groups are about n observations: aim higher when they are few, as conformal
# prediction does, but not at the single worst second.
MAX_AIM = 0.99
# However lucky the segments, never claim much more than the filter itself does: later trips are less alike than these.
MIN_SIGMAS = 1.7
# These bound the time that calibration takes.
MAX_WHOLE_TICKS, MAX_SEGMENT_S = 70_000, 4 * 3600.0
JOINS, JOIN_S = 40, 900.0


@dataclass(frozen=True)
class Trials:
    """Held-out estimates of whole segments, and of segments joined part-way; neither with a starting SOC."""

    whole: Track
    joined: Track


def run_trials(unseen: Sequence[tuple[Model, Trip]], rng: np.random.Generator) -> Trials:
    """Run each segment with the model beside it, which must not have been fitted to it."""
    whole, budget = [], MAX_WHOLE_TICKS
    for k in rng.permutation(len(unseen)).tolist():
        model, segment = unseen[k]
        if budget > 0:
            part = window(segment, 0, MAX_SEGMENT_S)
            whole.append(run_trip(Estimator(model), part).fused)
            budget -= ticks_in(part)
    ticks = np.array([ticks_in(segment) for _, segment in unseen])
    joined = []
    for k in rng.choice(len(unseen), JOINS, p=ticks / ticks.sum()).tolist():
        model, segment = unseen[k]
        joined.append(run_trip(Estimator(model), window(segment, int(rng.integers(len(segment))), JOIN_S)).fused)
    return Trials(pool(whole), pool(joined))


def bound_sigmas(trials: Trials, groups: int) -> float:
    """The factor that puts enough of each kind of trial inside its bounds. They must have run at NORMAL_SIGMAS."""
    aim = min(COVERAGE * (groups + 1) / groups, MAX_AIM)
    ratios = (np.abs(track.error_pct) / _half_width_pct(track) for track in (trials.whole, trials.joined))
    return max([MIN_SIGMAS, *(NORMAL_SIGMAS * float(np.nanquantile(r, aim)) for r in ratios if np.isfinite(r).any())])


def rescaled(track: Track, sigmas: float) -> Track:
    """The track with the bounds that this factor would have given."""
    half_pct = _half_width_pct(track) * sigmas / NORMAL_SIGMAS
    return replace(
        track, low_pct=np.maximum(track.soc_pct - half_pct, 0), high_pct=np.minimum(track.soc_pct + half_pct, 100)
    )


def _half_width_pct(track: Track) -> np.typing.NDArray[np.float64]:
    # One side may be cut off at 0 or 100.
    return np.maximum(track.high_pct - track.soc_pct, track.soc_pct - track.low_pct)
