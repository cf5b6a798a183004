"""The resistance check: voltage steps with the current, which shows the current's sign and scale."""

from dataclasses import dataclass, field
from math import exp, log

from streamer.estimation.checks.change import Change

# A step of this size is one vote on the sign, and votes fade over ten minutes.
SIGN_STEP_V, SIGN_MEMORY_S, MIN_SIGN_VOTES, SIGN_MAJORITY = 0.01, 600.0, 5.0, 3.0
# This many votes for the right sign are enough to stop allowing for the wrong one.
PROVING_VOTES = 1.5
# The scale is judged on about this many steps, of those that are large enough to vote, and on no fewer than this.
SCALE_MEMORY_STEPS, MIN_SCALE_STEPS = 60.0, 8.0
# On the battery in training, the measured steps stay within this factor of the modelled ones.
SCALE_TOLERANCE = 1.45
# Beyond this one, the bounds allow for a wrong scale before it is named.
UNUSUAL_FACTOR = 1.3
# Once it is named, the scale must come back to this share of the tolerance.
RECOVERED_SHARE = 0.7


@dataclass(slots=True)
class ResistanceCheck:
    inverted: bool = False
    misscaled: bool = False
    sign_votes: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """Fading sums of the steps in which voltage and current moved the same way, and opposite ways."""
    steps: float = 0.0
    measured_v: float = 0.0
    modelled_v: float = 0.0
    excess_share: float = 0.0
    """By what share the drop under load seems larger than the model's, if that is more than chance."""

    @property
    def sign_proven(self) -> bool:
        along, against = self.sign_votes
        return along > PROVING_VOTES + against

    def watch(self, change: Change, resolution_v: float) -> None:
        if not change.step_s:
            return
        measured_v, modelled_v = abs(change.measured_v), abs(change.by_load_v)
        kept, vote = exp(-change.step_s / SIGN_MEMORY_S), min(min(measured_v, modelled_v), SIGN_STEP_V) / SIGN_STEP_V
        along, against = kept * self.sign_votes[0], kept * self.sign_votes[1]
        self.sign_votes = (
            [along, against + vote] if change.measured_v * change.by_load_v < 0 else [along + vote, against]
        )
        if along + against > MIN_SIGN_VOTES:
            self.inverted = against > SIGN_MAJORITY * along
        # Sizes are compared, and not products, since a logger may show a step in one signal a sample before the other.
        if max(measured_v, modelled_v) > SIGN_STEP_V + resolution_v and change.current_step_c:
            kept = 1 - 1 / SCALE_MEMORY_STEPS
            self.steps = kept * self.steps + 1
            self.measured_v, self.modelled_v = kept * self.measured_v + measured_v, kept * self.modelled_v + modelled_v
            ratio = (self.measured_v + 1e-6) / (self.modelled_v + 1e-6)
            unusual = self.steps > MIN_SCALE_STEPS / 2 and abs(log(ratio)) > log(UNUSUAL_FACTOR * change.tolerance)
            self.excess_share = ratio - 1 if unusual else 0.0
            if self.steps > MIN_SCALE_STEPS:
                allowed = log(SCALE_TOLERANCE * change.tolerance) + 1 / self.steps
                self.misscaled = abs(log(ratio)) > allowed * (RECOVERED_SHARE if self.misscaled else 1.0)

    def forget_scale(self) -> None:
        self.steps = self.measured_v = self.modelled_v = self.excess_share = 0.0
        self.misscaled = False
