"""Nothing vouches for the first reading after a start or gap, so it is undone if the next two contradict it."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from streamer.estimation.checks.screen import Screen
from streamer.estimation.types import Sample


class Screened(Protocol):
    screen: Screen


Stages = TypeVar("Stages", bound=Screened)


@dataclass(slots=True)
class Probation(Generic[Stages]):
    before: Stages | None = None
    """The stages as they were before that reading, until another bears it out."""

    def review(self, stages: Stages, sample: Sample, elapsed_s: float) -> Stages:
        """The stages that are to take this sample."""
        if not stages.screen.possible(sample):
            return stages
        if self.before and stages.screen.follows(elapsed_s) and stages.screen.contradicted_twice(sample):
            self.before.screen.rejected_samples = stages.screen.rejected_samples
            stages, self.before = self.before, None
        if not stages.screen.follows(elapsed_s):
            self.before = deepcopy(stages)
        elif self.before and stages.screen.believes(sample):
            self.before = None
        return stages
