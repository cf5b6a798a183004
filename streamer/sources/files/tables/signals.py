"""Signals that lie on different rows become readings, as those on a bus do."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from math import ceil, inf, isnan

from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S
from streamer.records.reading import Reading
from streamer.sources.files.tables.rows import MAX_ROWS_AHEAD, Row
from streamer.sources.files.tables.time_stamps import US_PER_S
from streamer.sources.live.gateways.reports import FILL_STEP_S, MAX_FILLED_S
from streamer.sources.sampler import MAX_AGES_S, Sampler

Report = tuple[int, int, dict[str, float | None]]
"""Line number, stamp in microseconds, and the values given then. None withdraws one."""

# A table is scattered once each of voltage and current has come alone this often, and never with the other.
LONE_ROWS = 3
# A held value may be that of a device that has gone quiet, so it fills no more than a gateway's report does. It
# stands for longer if it is zero or outlasts the time; but not for the hour between Home Assistant's statistics.
MAX_STEADY_S = 3300.0
# A thermometer may belong to another device, so its changes do not show that the battery's values are still fresh.
SIGNS_OF_LIFE = frozenset({"voltage_v", "current_a", "soc_pct"})


def are_scattered(rows: Iterator[Row]) -> tuple[Iterator[Row], bool]:
    """The same rows, and whether voltage and current take turns in them. It reads no further than a whole row."""
    seen, voltages, currents = [], 0, 0
    for row in islice(rows, MAX_ROWS_AHEAD):
        seen.append(row)
        if not isnan(row[2] + row[3]):
            return chain(seen, rows), False
        voltages, currents = voltages + (not isnan(row[2])), currents + (not isnan(row[3]))
        if min(voltages, currents) >= LONE_ROWS:
            break
    return chain(seen, rows), min(voltages, currents) > 0


def reports_in(rows: Iterator[Row]) -> Iterator[Report]:
    for row in rows:
        values = zip(MAX_AGES_S, row[2:], strict=True)
        yield row[0], row[1], {name: value for name, value in values if value is not None and not isnan(value)}


def joined(
    reports: Iterator[Report],
    dated: Callable[[], bool],
    skip: Callable[[str, int], None],
    *,
    held: bool = False,
    began: Callable[[int], None] | None = None,
) -> Iterator[Reading]:
    """A reading for each current, or for each change if values are `held` until they change.

    `began` is told the stamp from which the readings count their time.
    """
    sampler = Sampler(dict.fromkeys(MAX_AGES_S, inf) if held else MAX_AGES_S)
    start_us, latest_us, read_us, waiting_line = None, -inf, -inf, 0
    standing: Reading | None = None
    current_a: float | None = None
    unpaired = "without a voltage and a current " + ("at once" if held else f"within {MAX_AGES_S['voltage_v']:g} s")
    for line, stamp_us, values in reports:
        if stamp_us < latest_us:
            skip("earlier than the row before", line)
            continue
        latest_us, time_s, current_a = stamp_us, stamp_us / US_PER_S, values.get("current_a", current_a)
        alive = held and not SIGNS_OF_LIFE.isdisjoint(values)
        if alive and standing:
            yield from _filled(standing, (stamp_us - read_us) / US_PER_S, current_a)
            standing = None
        if values.get("current_a") is not None:
            if waiting_line:
                skip(unpaired, waiting_line)
            waiting_line = line
        for name, value in (values | {"current_a": current_a} if alive else values).items():
            sampler.put(time_s, name, value)
        if stamp_us > read_us and (taken := sampler.take(time_s)):
            if start_us is None and began:
                began(stamp_us)
            start_us, read_us, waiting_line = stamp_us if start_us is None else start_us, stamp_us, 0
            sample = replace(taken.sample, time_s=(stamp_us - start_us) / US_PER_S)
            standing = Reading(sample, taken.reference_soc_pct, time_s if dated() else None)
            yield standing
    if start_us is None and latest_us > -inf:
        skip(unpaired, waiting_line or line)


def _filled(last: Reading, spell_s: float, next_current_a: float | None) -> Iterator[Reading]:
    """Repeats of a reading through the time in which nothing changed, close enough for its charge to be counted."""
    steady = last.sample.current_a in (0, next_current_a)
    if MAX_COUNTED_GAP_S < spell_s <= (MAX_STEADY_S if steady else MAX_FILLED_S):
        # The last comes just before the change, or half a step of the new current would be counted with it.
        count = ceil(spell_s / FILL_STEP_S)
        for after_s in (k * (spell_s - 1) / count for k in range(1, count + 1)):
            sample = replace(last.sample, time_s=last.sample.time_s + after_s)
            yield Reading(sample, last.reference_soc_pct, last.unix_time_s and last.unix_time_s + after_s, filled=True)
