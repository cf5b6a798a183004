"""Turn trips into what the fits learn from: frames of rolling features beside the reference SOC."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.features.clock import Clock
from streamer.estimation.features.rolling import HYSTERESIS_SWING_PCT, RollingFeatures
from streamer.estimation.model.forest import MAX_AGE_S
from streamer.estimation.model.terms import FRAME_SHAPE, REFERENCE_TEMP_C, WARMTH, Array
from streamer.records.trip import Trip

# More rows than these make training slower and no better.
WHOLE_ROWS = 16_000
# Windows that join a segment part-way, by length in seconds: many for the first minutes, fewer for the slowest pair.
JOINED_LENGTHS_S = (300.0,) * 150 + (1000.0,) * 200 + (MAX_AGE_S * 1.5,) * 60
ROWS_PER_JOINED = 40
Row = tuple[Array, float, float, float, float]
"""The first five fields of `Ticks`, for one row."""


@dataclass(frozen=True)
class Ticks:
    """Ticks that have a reference, from any number of runs, each run's in order."""

    frames: Array
    soc_pct: Array
    elapsed_s: Array
    throughput_pct: Array
    above_air_c: Array
    """How much warmer the pack is than the air; NaN if that is not known."""
    segment: NDArray[np.intp]
    run: NDArray[np.intp]
    """One run of the features: a whole segment, numbered as it is, or a window that joins one part-way."""

    def __len__(self) -> int:
        return len(self.soc_pct)

    def __getitem__(self, selection: NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[selection] for field in fields(self)})

    @property
    def temp_c(self) -> Array:
        return (self.frames[:, 0, WARMTH] + 1) * REFERENCE_TEMP_C

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which rows are from a run that began with its segment."""
        return np.equal(self.run, self.segment)


def ticks_in(trip: Trip) -> int:
    """About how many estimates a trip gives."""
    return int(np.minimum(np.diff(trip.time_s), 1.0).sum()) + 1


def window(trip: Trip, first: int, length_s: float) -> Trip:
    return trip.rows(slice(first, int(np.searchsorted(trip.time_s, trip.time_s[first] + length_s))))


def collect_rows(
    segments: Sequence[Trip],
    cells: int,
    capacity_ah: float,
    rng: np.random.Generator,
    joined_lengths_s: Sequence[float] = JOINED_LENGTHS_S,
) -> Ticks:
    """Run the features over every segment, and over windows that start anywhere, as a user may."""
    ticks = np.array([ticks_in(segment) for segment in segments])
    stride = -(-int(ticks.sum()) // WHOLE_ROWS)
    cuts = [(k, segment, stride) for k, segment in enumerate(segments)]
    for length_s in joined_lengths_s:
        k = int(rng.choice(len(segments), p=ticks / ticks.sum()))
        cut = window(segments[k], int(rng.integers(len(segments[k]))), length_s)
        cuts.append((k, cut, ticks_in(cut) // ROWS_PER_JOINED + 1))

    before, runs = _hysteresis_before(segments), []
    for run, (segment, trip, stride) in enumerate(cuts):
        features = RollingFeatures(hysteresis=before[run] if run < len(segments) else 0.0)
        runs.append((segment, _ticks(features, trip, cells, capacity_ah, stride)))
    return _stacked(runs)


def segment_rows(trip: Trip, cells: int, capacity_ah: float, most: int) -> Ticks:
    """Run the features over one trip, and keep up to so many of its ticks that have a reference."""
    stride = int(np.isfinite(trip.soc_pct).sum()) // most + 1
    return _stacked([(0, _ticks(RollingFeatures(), trip, cells, capacity_ah, stride))])


def _stacked(runs: Sequence[tuple[int, Iterator[Row]]]) -> Ticks:
    frames, facts = [], []
    for run, (segment, ticks) in enumerate(runs):
        for frame, *fact in ticks:
            frames.append(frame)
            facts.append((*fact, segment, run))
    soc_pct, elapsed_s, throughput_pct, above_air_c, *ids = np.array(facts).reshape(-1, 6).T
    stacked = np.array(frames).reshape(-1, *FRAME_SHAPE)
    return Ticks(stacked, soc_pct, elapsed_s, throughput_pct, above_air_c, *np.array(ids, dtype=np.intp))


def _hysteresis_before(segments: Sequence[Trip]) -> list[float]:
    """At each segment's start, by the way that the reference last moved in the same file."""
    found, hysteresis, last = [], 0.0, ("", 0.0)
    for segment in segments:
        socs_pct = segment.soc_pct[np.isfinite(segment.soc_pct)].tolist()
        if segment.name != last[0]:
            hysteresis, last = 0.0, (segment.name, socs_pct[0] if socs_pct else 0.0)
        for k, soc_pct in enumerate(socs_pct or [last[1]]):
            hysteresis = min(max(hysteresis + 2 * (soc_pct - last[1]) / HYSTERESIS_SWING_PCT, -1.0), 1.0)
            last = (segment.name, soc_pct)
            if k == 0:
                found.append(hysteresis)
    return found


def _ticks(features: RollingFeatures, trip: Trip, cells: int, capacity_ah: float, stride: int) -> Iterator[Row]:
    clock, throughput_pct, tick = Clock(), 0.0, 0
    temp_c = np.nan_to_num(trip.battery_temp_c, nan=REFERENCE_TEMP_C)
    elapsed_s = (trip.time_s - trip.time_s[0]).tolist()
    for row, current_c in enumerate((trip.current_a / capacity_ah).tolist()):
        features.add(elapsed_s[row], current_c)
        if clock.place(elapsed_s[row]) and clock.tick():
            throughput_pct += features.tick(float(trip.voltage_v[row]) / cells, float(temp_c[row])).throughput_pct
            if tick % stride == 0 and np.isfinite(trip.soc_pct[row]):
                above_air_c = trip.battery_temp_c[row] - trip.ambient_temp_c[row]
                yield features.frame.copy(), trip.soc_pct[row], elapsed_s[row], throughput_pct, above_air_c
            tick += 1
