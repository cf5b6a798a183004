"""The time between a gateway's reports: when it can be counted, and when it is silence.

Nothing is counted ahead of a report, so a gateway that dies or repeats itself makes no phantom charge.
"""

from dataclasses import replace
from math import ceil, inf

from streamer.estimation.battery.features import MAX_COUNTED_GAP_S, PCT_PER_C_SECOND
from streamer.estimation.types import Sample
from streamer.records.reading import Reading, Silence
from streamer.sources.live.gateways.mapping import Gateway

# Two currents agree within this rate, and within this share of the larger or the trickle of a parked car.
AGREEING_C, AGREEING_SHARE, TRICKLE_C = 0.1, 0.3, 0.01
# Between reports that agree, the current is taken to have gone on: for a little over the slowest period in use, or,
# below this rate, for as long as the gateway may be silent. A stale current that is resent for hours is thus no drain.
MAX_FILLED_S, NOTHING_C = 660.0, 0.002
FILL_STEP_S = 20.0
# A reading stands for this many of the gateway's intervals; and at least this long, or the second if that is unknown.
STANDS_INTERVALS, LEAST_STANDS_S, FIRST_STANDS_S = 3, 30.0, 90.0
# Where no news can mean no change, a steady one stands until it has moved this much; but only this long on repeats.
UNSEEN_PCT, REPEATED_S = 1.0, 90.0


class Reports:
    def __init__(self, gateway: Gateway, capacity_ah: float) -> None:
        self._gateway, self._capacity_ah = gateway, capacity_ah
        self._last: Sample | None = None
        self._steady = False
        self._heard_s = -inf
        self.stale_s = inf
        """When the last reading stops standing; never, if that has been said."""

    def add(self, reading: Reading) -> list[Reading | Silence]:
        """The reading, after those that fill the time since the last."""
        gateway, last, now = self._gateway, self._last, reading.sample
        agree = last is not None and self._agree(last.current_a, now.current_a)
        # If only changes are sent, a steady current went on until the report that it has changed.
        unchanged = gateway.on_change and self._steady
        filled = self._between(last, now, sloping=agree) if last and (agree or unchanged) else []
        rate_c = abs(now.current_a) / self._capacity_ah
        self._last, self._steady = now, agree or rate_c < TRICKLE_C
        interval_s = now.time_s - self._heard_s
        stands_s = STANDS_INTERVALS * interval_s if interval_s <= gateway.max_silence_s else FIRST_STANDS_S
        if self._steady and (gateway.on_change or gateway.repeats):
            unseen_s = UNSEEN_PCT / (rate_c * PCT_PER_C_SECOND) if rate_c else inf
            stands_s = max(stands_s, min(unseen_s, REPEATED_S if gateway.repeats else inf))
        self._heard_s, self.stale_s = now.time_s, now.time_s + max(min(stands_s, gateway.max_silence_s), LEAST_STANDS_S)
        return [*filled, reading]

    def hear_repeat(self, now_s: float) -> None:
        self._heard_s = now_s

    def fall_silent(self, reason: str) -> list[Reading | Silence]:
        said, self.stale_s = self.stale_s == inf, inf
        return [] if said else [Silence(reason)]

    def break_off(self, reason: str) -> list[Reading | Silence]:
        """What happens from here to the next report is not known."""
        last, self._last, self._heard_s, self.stale_s = self._last, None, -inf, inf
        return [Silence(reason)] if last else []

    def _agree(self, one_a: float, other_a: float) -> bool:
        step_c, larger_c = abs(one_a - other_a) / self._capacity_ah, max(abs(one_a), abs(other_a)) / self._capacity_ah
        return step_c <= min(max(AGREEING_SHARE * larger_c, TRICKLE_C), AGREEING_C)

    def _between(self, last: Sample, now: Sample, *, sloping: bool) -> list[Reading]:
        step_s, idle = now.time_s - last.time_s, abs(last.current_a) < NOTHING_C * self._capacity_ah
        if not MAX_COUNTED_GAP_S < step_s <= (self._gateway.max_silence_s if idle else MAX_FILLED_S):
            return []
        count, end = ceil(step_s / FILL_STEP_S), now if sloping else last
        samples = (
            replace(
                last,
                time_s=last.time_s + share * step_s,
                voltage_v=last.voltage_v + share * (end.voltage_v - last.voltage_v),
                current_a=last.current_a + share * (end.current_a - last.current_a),
            )
            for share in (k / count for k in range(1, count))
        )
        return [Reading(sample, filled=True) for sample in samples]
