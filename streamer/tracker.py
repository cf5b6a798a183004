"""One vehicle's readings in, its payloads out. The stream, the fleet and Spark all run this."""

import json
from copy import copy
from dataclasses import replace
from math import inf
from typing import cast

import orjson

from streamer.charging import stored, wallbox
from streamer.charging.given import GIVEN_WITHIN_PCT, Given
from streamer.charging.present import carried, with_soc
from streamer.charging.projection import Anchor, Projection, Projector
from streamer.charging.reckoner import Reckoner
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.features.gaps import MIN_JUMP_GAP_S
from streamer.estimation.model.terms import percent
from streamer.estimation.rounding import rounded
from streamer.estimation.types import Estimate
from streamer.records.pack import Pack, carries_over, is_another
from streamer.records.payload import Payload, PayloadBuilder, as_stale
from streamer.records.reading import ChargerReading, Event, Reading, Silence, SourceClock
from streamer.records.settings import DEFAULT_MAX_CHARGE_KW, STALE_AFTER_S

# Estimates of a 1 Hz stream come a little early or late.
INTERVAL_SLACK_S = 0.5
RESTARTED = "no sample since the restart"
SIGN_UNKNOWN = "the current's sign is not known yet: drive or charge, or use a profile that states it"


class OtherPackError(InputError):
    """A state is whole, but is another battery's."""


class Tracker:
    """With `interval_s`, it gives a payload only that often, or when `status` or `trusted` changes."""

    def __init__(
        self,
        estimator: Estimator,
        payloads: PayloadBuilder,
        interval_s: float = 0.0,
        max_charge_kw: float = DEFAULT_MAX_CHARGE_KW,
    ) -> None:
        self.estimator, self.payloads, self.reckoner = estimator, payloads, Reckoner()
        self._interval_s, self.max_charge_kw = interval_s, max_charge_kw
        self.patience_s = STALE_AFTER_S
        """For this long after a sample, `present` is not stale."""
        self.clock: SourceClock | None = None
        """That of a live source. It dates a silence and a SOC that is set."""
        self.pack: Pack | None = None
        """The battery that the options name. The state of another is refused."""
        self.notice: str | None = None
        """A warning for the user. Whoever gives it clears it."""
        self.newest: Estimate | None = None
        self._last: Payload | None = None
        self._restarted = self._redate = False
        self._given_s = inf
        self._waited_s = 0.0
        """How long a wallbox gave the estimates of this run before its first sample."""
        self._stand_in: Estimator | None = None
        """A copy that takes the samples whose sign is unknown. To the estimator and the meters, they are a gap."""
        self._unsigned: Anchor | None = None
        """The stand-in's newest payload."""

    def step(self, item: Event) -> Payload | None:
        """Silence repeats the last figures as stale, if there are any and no wallbox vouches for the car."""
        if self._redate and not isinstance(item, Silence):
            self._take_date(item.sample.time_s if isinstance(item, Reading) else item.time_s, item.unix_time_s)
        if isinstance(item, Reading):
            payload = self._unsigned_sample(item) if item.sign_unknown else self._sample(item)
        else:
            payload = self._silence(item) if isinstance(item, Silence) else self._report(item)
        if payload is None:
            return None
        last, since_s = None if isinstance(item, Silence) else self._last, inf
        if last and (last["status"], last["trusted"]) == (payload["status"], payload["trusted"]):
            since_s = abs(payload["elapsed_s"] - last["elapsed_s"])
        if since_s < self._interval_s - INTERVAL_SLACK_S:
            self.payloads.next_seq -= 1
            return None
        self._last = payload
        return payload

    def present(self, time_s: float) -> Payload | None:
        """The newest figures, brought up to a time on the samples' clock. It changes nothing."""
        if unsigned := self._unsigned:
            age_s = max(time_s - unsigned.heard_s, 0.0)
            held = cast(Payload, {**unsigned.payload, "basis": "held", "age_s": rounded(age_s, 1)})
            return as_stale(held, SIGN_UNKNOWN) if age_s >= self.patience_s else held
        if (projector := self._projector()) is None:
            return None
        payload = carried(self.reckoner, projector, self.payloads, time_s, self.patience_s)
        payload["seq"] = max(self.payloads.next_seq - 1, 0)
        return payload

    def vouched(self, time_s: float) -> bool:
        """Whether a wallbox speaks for the car at this time."""
        return self.reckoner.wallbox.vouches(time_s)

    def set_soc(self, soc_pct: float) -> None:
        """The owner says what the SOC is now."""
        self.estimator.set_soc(soc_pct)
        if self._stand_in:
            self._stand_in.set_soc(soc_pct)
        low_pct, high_pct = percent(soc_pct - GIVEN_WITHIN_PCT), percent(soc_pct + GIVEN_WITHIN_PCT)
        reckoner, overruled = self.reckoner, self.reckoner.given
        reckoner.given = Given(soc_pct, low_pct, high_pct)
        self._given_s = self.clock() if self.clock else inf
        if projector := self._projector():
            old = projector.anchor
            payload = with_soc(old.payload, Projection(soc_pct, low_pct, high_pct), projector, self.payloads)
            if overruled and payload["reason"] == overruled.reason:
                payload["status"], payload["reason"] = "ok", None
            if reckoner.silence and payload["activity"] == "driving":
                payload["activity"] = "parked"
            figure_pct = None if reckoner.silence or not old.vetoed else payload["bms_soc_pct"]
            vetoed = figure_pct is not None and not low_pct <= figure_pct <= high_pct
            time_s = self.clock() if self.clock else reckoner.tally.to_s if reckoner.tally else old.heard_s
            reckoner.start_from(Anchor(payload, old.heard_s, old.current_c, old.drive_c, vetoed), time_s)

    def recall(self, payload: Payload) -> None:
        """Go on from the newest payload of a run that kept no reckoning."""
        payload = cast(Payload, {**payload, "basis": "held", "age_s": None, "charged_kwh": 0.0, "discharged_kwh": 0.0})
        self.reckoner.anchor, self.reckoner.sampled_s = Anchor(payload, 0.0), 0.0

    def interrupt(self, off_s: float, *, at_least_s: float = 0.0, by_dates: bool = False) -> None:
        """The clock starts again from 0, `off_s` after the last sample and `at_least_s` after the last report.

        With `by_dates`, the reckoning takes that time from the readings' own dates, if they have any.
        """
        self.estimator.interrupt(off_s)
        self._stand_in = self._unsigned = None
        self.payloads.outside_since_s = self.payloads.disagreed_s = self.newest = None
        reckoner, box = self.reckoner, self.reckoner.wallbox
        heard_s = reckoner.anchor.heard_s if reckoner.anchor else box.reported_s or 0.0
        last_s = max(heard_s, reckoner.tally.to_s if reckoner.tally else -inf, box.reported_s or -inf)
        self._shift(-max(heard_s + off_s * (self.clock.speed if self.clock else 1.0), last_s + at_least_s))
        if box.reported_s is not None:
            box.problem = box.problem or wallbox.RESTARTED
        reckoner.silence, self._restarted, self._redate, self._waited_s = RESTARTED, True, by_dates, 0.0

    def snapshot(self) -> bytes:
        """Everything that later payloads depend on: a line of JSON, then the estimator's own snapshot."""
        p = self.payloads
        head = [p.next_seq, p.outside_since_s, p.disagreed_s, self._restarted, self._waited_s]
        line = json.dumps(head).encode()[:-1] + b"," + stored.pack(self.reckoner) + b","
        line += orjson.dumps(self.pack, default=float) + b"]"
        return line + b"\n" + self.estimator.snapshot()

    def restore(self, snapshot: bytes, *, any_model: bool = False) -> None:
        """Go on exactly. If the estimator refuses its part, InputError is raised, and `seq` and the meters go on."""
        line, _, rest = snapshot.partition(b"\n")
        try:
            next_seq, outside_since_s, *since_version_3 = json.loads(line)
            disagreed_s, restarted, waited_s, reckoning, *named = since_version_3 or (None, False, 0.0, None)
            pack = Pack(**named[0]) if named and named[0] else None
            if not (type(next_seq) is int and next_seq >= 0 and isinstance(outside_since_s, int | float | None)):
                raise ValueError
        except (ValueError, TypeError):
            raise InputError("the saved state is damaged. Start without it.") from None
        self.payloads.next_seq, reckoner = next_seq, stored.unpacked(reckoning) if reckoning else Reckoner()
        self.reckoner = reckoner.afresh()
        if is_another(pack, self.pack):
            self.reckoner = Reckoner(energy=self.reckoner.energy)
            raise OtherPackError(f"the state was saved with another model or pack ({pack}). Start without it.")
        self.estimator.restore(rest, any_model=any_model and carries_over(pack, self.pack))
        self.payloads.outside_since_s, self.payloads.disagreed_s = outside_since_s, disagreed_s
        self.reckoner, self._restarted, self._waited_s = reckoner, restarted, waited_s

    def _unsigned_sample(self, reading: Reading) -> Payload | None:
        self._stand_in = self._stand_in or copy(self.estimator)
        if (estimate := self._stand_in.step(reading.sample)) is None:
            return None
        payload, energy = replace(self.payloads).build(estimate, reading), self.reckoner.energy
        payload["status"], payload["reason"], payload["trusted"] = "degraded", SIGN_UNKNOWN, False
        payload["elapsed_s"] = rounded(estimate.elapsed_s + self._waited_s, 6)
        payload["charged_kwh"] = rounded(energy.charged_kwh, 3)
        payload["discharged_kwh"] = rounded(energy.discharged_kwh, 3)
        self._unsigned = Anchor(payload, reading.sample.time_s)
        return self._numbered(payload)

    def _sample(self, reading: Reading) -> Payload | None:
        reckoner, estimator, time_s, metered = self.reckoner, self.estimator, reading.sample.time_s, None
        if self._restarted:  # The car has slept on since, and the estimator's new clock starts only with this sample.
            self._restarted, self._waited_s = False, time_s if reckoner.tally and reckoner.tally.to_s >= 0 else 0.0
            if time_s > MIN_JUMP_GAP_S:
                estimator.interrupt(time_s)
        if reckoner.anchor is None and time_s - self._given_s > MIN_JUMP_GAP_S:
            reckoner.given = None  # Nothing has carried it on since it was set.
        if (reckoner.tally or reckoner.given) and (projector := self._projector()):
            metered = reckoner.awake(time_s, projector)
        if (estimate := estimator.step(reading.sample, metered)) is None:
            if reading.reference_soc_pct is not None and self.newest:
                self.payloads.overhear(reading.reference_soc_pct, self.newest)
            return None
        if unsigned := self._unsigned:  # `elapsed_s` goes on from the stand-in's.
            self._waited_s = unsigned.payload["elapsed_s"] + time_s - unsigned.heard_s - estimate.elapsed_s
            self.payloads.start_unix_s = unsigned.payload["time"] + time_s - unsigned.heard_s - estimate.elapsed_s
            self._stand_in = self._unsigned = None
        self.newest, (current_a, voltage_v) = estimate, estimator.believed()
        overruled = reckoner.given is not None and reckoner.given.overruled
        reckoner.count(time_s, estimate, current_a, voltage_v, estimator.model)
        if (given := reckoner.given) and given.overruled and not overruled:
            self.notice = f"The voltage rules out a SOC of {given.soc_pct:g} %, so no estimate is trusted for a day. "
            self.notice += "Check it, and set it again."
        if reading.filled:
            return None
        payload, energy = self.payloads.build(estimate, reading, estimator.outlook), reckoner.energy
        payload["charged_kwh"] = rounded(energy.charged_kwh, 3)
        payload["discharged_kwh"] = rounded(energy.discharged_kwh, 3)
        if self._waited_s:
            payload["elapsed_s"] = rounded(estimate.elapsed_s + self._waited_s, 6)
        if given and given.overruled and payload["status"] == "ok":
            payload["status"], payload["reason"], payload["trusted"] = "degraded", given.reason, False
        vetoed, current_c = self.payloads.vetoed(estimate), current_a / estimate.capacity_ah
        label_pct = payload["bms_soc_pct"] if self.payloads.heeds_car and not vetoed else None
        reckoner.hear(Anchor(payload, time_s, current_c, estimator.outlook.drive_c, vetoed, label_pct))
        reckoner.origin_unix_s = reading.unix_time_s and reading.unix_time_s - time_s
        return payload

    def _report(self, reading: ChargerReading) -> Payload | None:
        box = self.reckoner.wallbox
        if box.reported_s is not None and reading.time_s < box.reported_s:
            return None
        self.reckoner.report(reading, self._projector())
        # Of a time before the last sample, nothing is kept to estimate from.
        if reading.quiet or self._unsigned or reading.time_s < self.reckoner.sampled_s - wallbox.LAG_S:
            return None
        if (payload := self.present(reading.time_s)) is None:
            return None
        if reading.unix_time_s is not None:
            payload["time"] = rounded(reading.unix_time_s, 3)
        return self._numbered(payload)

    def _silence(self, silence: Silence) -> Payload | None:
        reckoner, box = self.reckoner, self.reckoner.wallbox
        reckoner.silence, time_s = silence.reason, self.clock() if self.clock else None
        if self._unsigned:
            return self._numbered(as_stale(self._unsigned.payload, silence.reason))
        if reckoner.anchor is None or self.vouched(max(box.reported_s or -inf, reckoner.sampled_s, time_s or -inf)):
            return None
        if reckoner.tally and (payload := self.present(time_s or reckoner.tally.to_s)):
            return self._numbered(as_stale(payload, box.problem or box.doubt or silence.reason))
        payload, energy = as_stale(reckoner.anchor.payload, silence.reason), reckoner.energy
        payload["charged_kwh"] = rounded(energy.charged_kwh, 3)
        payload["discharged_kwh"] = rounded(energy.discharged_kwh, 3)
        payload["elapsed_s"] = max(payload["elapsed_s"], 0.0)
        payload["age_s"] = time_s and rounded(max(time_s - reckoner.anchor.heard_s, 0.0), 1)
        return self._numbered(payload)

    def _numbered(self, payload: Payload) -> Payload:
        payload["seq"] = self.payloads.next_seq
        self.payloads.next_seq += 1
        return payload

    def _projector(self) -> Projector | None:
        if (anchor := self.reckoner.anchor) is None:
            return None
        full_pct = display.full_pct if (display := self.payloads.nameplate.display) else 100.0
        return Projector(self.estimator.model, anchor, self.reckoner.losses, 1000 * self.max_charge_kw, full_pct)

    def _take_date(self, time_s: float, unix_s: float | None) -> None:
        reckoner, self._redate = self.reckoner, False
        if unix_s is None or reckoner.origin_unix_s is None or reckoner.anchor is None:
            return
        by_s = reckoner.origin_unix_s - (unix_s - time_s)
        if max(reckoner.anchor.heard_s, reckoner.tally.to_s if reckoner.tally else -inf) + by_s <= time_s:
            self._shift(by_s)

    def _shift(self, by_s: float) -> None:
        self.reckoner.shift(by_s)
        if anchor := self.reckoner.anchor:  # So that `elapsed_s` counts from the start of this run.
            anchor.payload = anchor.payload.copy()
            anchor.payload["elapsed_s"] = anchor.heard_s
