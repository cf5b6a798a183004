"""The time between a gateway's reports: when it can be counted, and when it is silence.

Nothing is counted ahead of a report, so a gateway that dies or repeats itself makes no phantom charge.
"""

from dataclasses import replace
from math import ceil, inf

from streamer.estimation.features.gaps import DRIVING_C, MAX_COUNTED_GAP_S
from streamer.estimation.model.terms import PCT_PER_C_SECOND
from streamer.estimation.types import Sample
from streamer.records.reading import Reading, Silence
from streamer.sources.live.gateways.mapping import Gateway

# Two currents agree within this rate, and within this share of the larger or the trickle of a parked car.
AGREEING_C, AGREEING_SHARE, TRICKLE_C = 0.1, 0.3, 0.01
# The voltage must bear that out: it moves by no more than this share, and the second for each point of charge.
VOLTAGE_SHARE, SHARE_PER_PCT = 0.002, 0.004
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
        self._heard_s, self._finest_v = -inf, inf
        self.stale_s = inf
        """When the last reading stops standing; never, if that has been said."""

    def add(self, reading: Reading) -> list[Reading | Silence]:
        """The reading, after those that fill the time since the last."""
        gateway, last, now = self._gateway, self._last, reading.sample
        if last and now.voltage_v != last.voltage_v:
            self._finest_v = min(self._finest_v, abs(now.voltage_v - last.voltage_v))
        agree, filled = last is not None and self._agree(last, now), []
        # In a drive, two reports agree by chance.
        if last and agree and (self._steady or now.current_a > DRIVING_C * self._capacity_ah):
            filled = self._between(last, now, sloping=True)
        elif last and gateway.on_change and self._steady and now.time_s <= self.stale_s < inf:
            filled = self._between(last, now, sloping=False)  # It went on until this report that it has changed.
        rate_c = abs(now.current_a) / self._capacity_ah
        self._last, self._steady = now, agree or rate_c < TRICKLE_C
        interval_s = now.time_s - self._heard_s
        stands_s = STANDS_INTERVALS * interval_s if interval_s <= gateway.max_silence_s else FIRST_STANDS_S
        if self._steady and (gateway.on_change or gateway.repeats):
            unseen_s = UNSEEN_PCT / (rate_c * PCT_PER_C_SECOND) if rate_c else inf
            stands_s = max(stands_s, min(unseen_s, REPEATED_S if gateway.repeats else inf))
        self._heard_s, self.stale_s = now.time_s, now.time_s + max(min(stands_s, gateway.max_silence_s), LEAST_STANDS_S)
        return [reading] if reading.sign_unknown else [*filled, reading]

    def hear_repeat(self, now_s: float) -> None:
        self._heard_s = now_s

    def fall_silent(self, reason: str) -> list[Reading | Silence]:
        said, self.stale_s = self.stale_s == inf, inf
        return [] if said else [Silence(reason)]

    def break_off(self, reason: str) -> list[Reading | Silence]:
        """What happens from here to the next report is not known."""
        last, self._last, self._heard_s, self.stale_s = self._last, None, -inf, inf
        return [Silence(reason)] if last else []

    def _agree(self, last: Sample, now: Sample) -> bool:
        last_c, now_c = last.current_a / self._capacity_ah, now.current_a / self._capacity_ah
        larger_c = max(abs(last_c), abs(now_c))
        if abs(now_c - last_c) > min(max(AGREEING_SHARE * larger_c, TRICKLE_C), AGREEING_C):
            return False
        moved_pct = larger_c * (now.time_s - last.time_s) * PCT_PER_C_SECOND
        return abs(now.voltage_v - last.voltage_v) <= (VOLTAGE_SHARE + SHARE_PER_PCT * moved_pct) * now.voltage_v

    def _between(self, last: Sample, now: Sample, *, sloping: bool) -> list[Reading]:
        step_s, idle = now.time_s - last.time_s, abs(last.current_a) < NOTHING_C * self._capacity_ah
        if not MAX_COUNTED_GAP_S < step_s <= (self._gateway.max_silence_s if idle else MAX_FILLED_S):
            return []
        count, end = ceil(step_s / FILL_STEP_S), now if sloping else last
        # In the sensor's own steps, since the estimator judges the voltage by how fine those are.
        rise_v = end.voltage_v - last.voltage_v
        steps = max(abs(rise_v) / self._finest_v, 1.0)
        samples = (
            replace(
                last,
                time_s=last.time_s + share * step_s,
                voltage_v=last.voltage_v + (share * steps + 0.5) // 1 / steps * rise_v,
                current_a=last.current_a + share * (end.current_a - last.current_a),
            )
            for share in (k / count for k in range(1, count))
        )
        return [Reading(sample, filled=True) for sample in samples]
