"""What a source yields: a sample, and the facts beside it that the estimator must not see."""

import time
from dataclasses import dataclass

from streamer.estimation.frozen import maker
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


new_reading = maker(Reading)


@dataclass(frozen=True, slots=True)
class Silence:
    """A live source has stopped giving samples."""

    reason: str


def steady_s() -> float:
    """A clock that the wall clock's steps do not touch. On Linux it also runs while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()
