"""What a source yields: a sample, and the facts beside it that the estimator must not see."""

import time
from dataclasses import dataclass

from streamer.estimation.types import Sample

# A reference counted against nominal capacity overshoots its ends a little; beyond this it is a marker or a scale.
MIN_SOC_PCT, MAX_SOC_PCT = -10.0, 110.0


@dataclass(frozen=True, slots=True)
class Reading:
    """A sample with the car's own SOC and the wall-clock time, where the source knows them."""

    sample: Sample
    reference_soc_pct: float | None = None
    unix_time_s: float | None = None
    filled: bool = False
    """Whether it only fills the time between two reports of a gateway. It is counted, and not published."""
    sign_unknown: bool = False
    """Whether its current may be the wrong way round. It is shown, but never trusted, counted or learnt from."""


@dataclass(frozen=True, slots=True)
class Silence:
    """A live source has stopped giving samples."""

    reason: str


@dataclass(frozen=True, slots=True)
class ChargerReading:
    """What a wallbox says, on the same clock as the samples. Unknown is None."""

    time_s: float
    power_w: float | None
    """At the wall, and positive into the car."""
    plugged: bool | None = None
    unix_time_s: float | None = None
    problem: str | None = None
    """Why the wallbox cannot be heard from here on. The other values then mean nothing."""
    other_car: str | None = None
    """The name that the wallbox gives the car at its plug, if that is not ours."""
    quiet: bool = False
    """Whether it is only counted, and gives no estimate: a sample of the battery is at hand, or it is too soon."""
    name: str | None = None
    """The name that it gives that car, where the user has not said which is ours."""


Event = Reading | ChargerReading | Silence


class SourceClock:
    """Seconds since a live run began, which all its sources share. `speed` makes it run fast, as an emulator's does."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed, self._start_s = speed, steady_s()

    def __call__(self) -> float:
        return (steady_s() - self._start_s) * self.speed


def steady_s() -> float:
    """A clock that the wall clock's steps do not touch. On Linux it also runs while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()
