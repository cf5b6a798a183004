"""What a source yields: a sample, and the facts beside it that the estimator must not see."""

from dataclasses import dataclass

from streamer.estimation.types import Sample


@dataclass(frozen=True, slots=True)
class Reading:
    """A sample with the car's own SOC and the wall-clock time, where the source knows them."""

    sample: Sample
    reference_soc_pct: float | None = None
    unix_time_s: float | None = None
