"""Nothing vouches for the first reading after a start or gap, so it is undone if the next two contradict it."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from streamer.estimation.checks.screen import Screen
from streamer.estimation.types import Sample


class Screened(Protocol):
    screen: Screen


Stages = TypeVar("Stages", bound=Screened)


class Probation(Generic[Stages]):
    def __init__(self) -> None:
        self.before: bytes | None = None
        """The stages as they were before that reading, until another bears it out."""

    def review(
        self,
        stages: Stages,
        sample: Sample,
        elapsed_s: float,
        pack: Callable[[Stages], bytes],
        unpack: Callable[[bytes], Stages],
    ) -> Stages:
        """The stages that are to take this sample."""
        screen = stages.screen
        if (self.before is None and screen.follows(elapsed_s)) or not screen.possible(sample):
            return stages
        if self.before and screen.follows(elapsed_s) and screen.contradicted_twice(sample):
            stages, self.before = unpack(self.before), None
            stages.screen.rejected_samples = screen.rejected_samples
        if not stages.screen.follows(elapsed_s):
            self.before = pack(stages)
        elif self.before and stages.screen.believes(sample):
            self.before = None
        return stages
