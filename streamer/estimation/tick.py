"""What the stages of the fused estimator pass on, once a second."""

from dataclasses import dataclass

from streamer.estimation.battery.features import Interval
from streamer.estimation.checks.screen import Admitted
from streamer.estimation.filter.evidence import Evidence


@dataclass(slots=True)
class Tick:
    """The first reading in a second, and what happened since the last such."""

    reading: Admitted
    interval: Interval
    age_s: float
    """The time since the start or the last gap."""
    temp_c: float
    temp_guessed: bool
    evidence: Evidence
    novelty: float = 1.0
    """The factor on the model's errors for a temperature outside its training data."""
    unfamiliar: str | None = None
    """How the input lies far outside that data, if it does."""
    doubt: float = 1.0
    """The factor on those errors, all things considered."""
