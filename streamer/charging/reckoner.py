"""Keep the reckoning: take samples and wallbox reports, and settle each silence once the battery is heard again."""

from copy import copy
from dataclasses import dataclass, field
from math import hypot, inf

from streamer.charging.energy import MAX_JOINED_S, Energy
from streamer.charging.given import Given
from streamer.charging.losses import GATE_SIGMAS, Losses
from streamer.charging.projection import FULL_PCT, Anchor, Projection, Projector
from streamer.charging.tally import Tally
from streamer.charging.wallbox import LAG_S, Wallbox
from streamer.estimation.features.gaps import MIN_JUMP_GAP_S, Metered
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.estimation.model.terms import PCT_PER_C_SECOND
from streamer.estimation.types import Estimate
from streamer.records.reading import ChargerReading

# After a silence, the voltage needs this long to show the SOC: a fast charge leaves it high for minutes.
SETTLED_S = 600.0
# Where the voltage can tell the SOC, the filter takes the wallbox's count as no surer than this share of it. So the
# estimate is a fair test of that count.
HINT_SHARE = 0.15
# A charge shows whose it was if it comes to this many standard deviations of the estimates before and after.
TELLING_SIGMAS = 4.0
# The standard deviation of a difference of two of the car's own SOCs, with the count between them.
LABELS_PCT = 0.6
# While car and wallbox are both heard, the losses are measured this often, to within this share.
COMPARE_EVERY_S, COMPARED_SHARE = 600.0, 0.03


@dataclass(slots=True)
class Review:
    """A silence that has ended, until the estimate has settled."""

    tally: Tally
    before_pct: float
    """The SOC before it, moved on by the charge that has been counted after it."""
    before_sigma_pct: float
    advanced_kwh: float
    label_above_pct: float | None
    """By how much the car's own SOC was above the estimate before it."""
    heard_s: float = 0.0


@dataclass(slots=True)
class Reckoner:
    """Its fields are all of its state. Times are on the samples' clock."""

    anchor: Anchor | None = None
    sampled_s: float = -inf
    """The time of the last estimate, one for a filled-in sample too."""
    tally: Tally | None = None
    """None while nothing has happened since the anchor."""
    wallbox: Wallbox = field(default_factory=Wallbox)
    losses: Losses = field(default_factory=Losses)
    energy: Energy = field(default_factory=Energy)
    review: Review | None = None
    vouched_s: float = -inf
    """When the wallbox last spoke for our car."""
    compared_s: float = -inf
    given: Given | None = None
    silence: str | None = None
    """Why the source has fallen silent, if it has."""
    origin_unix_s: float | None = None
    """The Unix time at which the clock read 0, if the readings have dates."""

    def tally_at(self, time_s: float, projector: Projector, then: ChargerReading | None = None) -> Tally:
        tally = copy(self.tally) or Tally(projector.anchor.heard_s, projector.anchor.heard_s)
        tally.advance(time_s, self.wallbox, projector.points_per_joule, then)
        return tally

    def project(self, time_s: float, projector: Projector) -> tuple[Projection, Tally]:
        return projector.at(tally := self.tally_at(time_s, projector)), tally

    def report(self, reading: ChargerReading, projector: Projector | None) -> None:
        box, time_s = self.wallbox, reading.time_s
        if projector is None:
            box.report(reading, time_s)
            return
        self.tally = tally = self.tally_at(time_s, projector, reading)
        unwatched = box.reported_s is None or box.problem is not None
        if box.ours and time_s <= box.stands_until_s(reading):
            self.vouched_s = time_s
        if box.report(reading, tally.from_s):
            if unwatched and box.drawing:  # It may have been drawing for all that time.
                tally.uncounted_pct += box.power_w * tally.away_s * projector.points_per_joule(tally, box.power_w)
            tally.arrive()
        if box.ours and not box.problem:
            self.vouched_s = time_s
        sure_pct = projector.metered(tally)[0] - tally.unsure_pct - tally.heater_pct
        last_pct = projector.anchor.payload["soc_pct"]
        reached_pct = min(last_pct + sure_pct, max(projector.full_pct, last_pct))
        self.energy.advance(projector.stored_kwh(reached_pct) - projector.stored_kwh(last_pct))

    def awake(self, time_s: float, projector: Projector) -> Metered | None:
        """A sample has come at this time. Return what to tell the filter of the gap before it."""
        if self.given and self.given.age_s is None:
            projection = self.project(time_s, projector)[0]
            self.given.low_pct, self.given.high_pct = projection.low_pct, projection.high_pct
        if self.tally is None or not self.tally.wall_pct or time_s - self.sampled_s <= MIN_JUMP_GAP_S:
            return None
        tally, model = self.tally_at(time_s, projector), projector.model
        net_pct, sigma_pct = projector.metered(tally)
        net_pct = min(net_pct, max(projector.full_pct - projector.anchor.payload["soc_pct"], 0.0))
        if not (isinstance(model, Model) and model.flat):
            sigma_pct = max(sigma_pct, HINT_SHARE * net_pct)
        unsure_pct = min(tally.unsure_pct + tally.heater_pct, abs(net_pct))
        # The filter counts in points of the model's capacity, and applies its own correction.
        scale = (projector.anchor.payload["capacity_ah"] or model.capacity_ah) / model.capacity_ah
        return Metered(scale * (net_pct - unsure_pct / 2), hypot(sigma_pct, unsure_pct / 2, tally.uncounted_pct / 2))

    def count(self, time_s: float, estimate: Estimate, current_a: float, voltage_v: float, model: Battery) -> None:
        """Take any estimate. `current_a` and `voltage_v` are the last that were believed."""
        step_s, self.sampled_s = max(time_s - self.sampled_s, 0.0), time_s
        if step_s > MIN_JUMP_GAP_S and self.anchor:
            self._open_review(self.anchor, step_s, model)
        elif review := self.review:
            review.before_pct += current_a / estimate.capacity_ah * PCT_PER_C_SECOND * step_s
            review.heard_s += step_s
            if review.heard_s > SETTLED_S and self.anchor:
                self._close_review(self.anchor, model)
        if self.given and not self.given.follow(step_s, current_a / estimate.capacity_ah, estimate.soc_pct):
            self.given = None
        metered = self._overtaken(time_s) and current_a > 0
        self.energy.sample(step_s, 0.0 if metered else voltage_v * current_a)

    def hear(self, anchor: Anchor) -> None:
        """Take the estimate of a real sample, after `count`."""
        if self._overtaken(anchor.heard_s):
            return
        if not self.tally or anchor.heard_s > self.tally.to_s - LAG_S:
            self.energy.advanced_kwh = 0.0
        self.anchor, self.tally, self.silence = anchor, None, None
        box, time_s, pack_w = self.wallbox, anchor.heard_s, self.energy.power_w
        agree = box.session and anchor.payload["status"] == "ok" and box.compare(time_s, pack_w, anchor.current_c)
        if agree and time_s - self.compared_s >= COMPARE_EVERY_S:
            self.compared_s = time_s
            self.losses.learn(box.power_w, 1.0, pack_w, COMPARED_SHARE * box.power_w)

    def start_from(self, anchor: Anchor, time_s: float) -> None:
        """The owner has said what the SOC is at this time."""
        self.anchor, self.tally, self.review, self.energy.advanced_kwh = anchor, Tally(time_s, time_s), None, 0.0
        self.wallbox.claim()

    def afresh(self) -> "Reckoner":
        """For an estimate that starts anew: only what belongs to the car and its wallbox is kept."""
        box = Wallbox(prompt_credit=self.wallbox.prompt_credit, late_credit=self.wallbox.late_credit)
        box.own_name = self.wallbox.own_name
        return Reckoner(
            wallbox=box, losses=self.losses, energy=Energy(self.energy.charged_kwh, self.energy.discharged_kwh)
        )

    def shift(self, by_s: float) -> None:
        """Move every time on to another clock."""
        self.sampled_s += by_s
        self.vouched_s += by_s
        self.compared_s += by_s
        self.origin_unix_s = self.origin_unix_s and self.origin_unix_s - by_s
        self.wallbox.shift(by_s)
        if self.tally:
            self.tally.shift(by_s)
        if self.anchor:
            self.anchor.heard_s += by_s

    def _overtaken(self, time_s: float) -> bool:
        """Whether a sample comes so late that a charge which was counted after it has since stopped or resumed."""
        return bool(self.tally and self.tally.wall_pct and time_s < self.wallbox.changed_s - LAG_S)

    def _open_review(self, anchor: Anchor, gap_s: float, model: Battery) -> None:
        self._close_review(anchor, model)
        tally, last = self.tally or Tally(), anchor.payload
        if (tally.wall_pct or gap_s > MAX_JOINED_S) and last["status"] == "ok":
            advanced_kwh = self.energy.advanced_kwh
            self.review = Review(tally, last["soc_pct"], _sigma_pct(anchor), advanced_kwh, _label_above_pct(anchor))

    def _close_review(self, anchor: Anchor, model: Battery) -> None:
        """Set what the estimate has moved by against what was metered."""
        review, self.review, last = self.review, None, anchor.payload
        if review is None or last["status"] != "ok":
            return
        tally, moved_pct = review.tally, last["soc_pct"] - review.before_pct
        sigma_pct = hypot(review.before_sigma_pct, _sigma_pct(anchor))
        unmetered_kwh = _kwh(model, last["capacity_ah"], review.before_pct, last["soc_pct"]) - review.advanced_kwh
        least_kwh = NORMAL_SIGMAS * sigma_pct * _kwh(model, last["capacity_ah"], 49.5, 50.5)
        if unmetered_kwh > least_kwh or (unmetered_kwh < -least_kwh and not review.advanced_kwh):
            self.energy.add(unmetered_kwh)
        elif tally.wall_pct:  # What was held back as the heater's, or as another car's, may have gone in.
            held_kwh = _kwh(model, last["capacity_ah"], 50, 50 + tally.heater_pct + tally.unsure_pct)
            self.energy.add(min(max(unmetered_kwh, 0.0), held_kwh))
        net_pct = self.losses.net(tally.wall_pct, tally.per_watt_pct)
        if tally.kind is None or net_pct <= 0:
            return
        # The car's own SOC is the finer measure, but it may teach only once the charge has ended.
        before_pct, after_pct = review.label_above_pct, _label_above_pct(anchor)
        if before_pct is not None and after_pct is not None and self.wallbox.session is None:
            moved_pct, sigma_pct = moved_pct + after_pct - before_pct, LABELS_PCT
        elif isinstance(model, Model) and model.flat:  # The estimate rests on the wallbox's count, and cannot test it.
            return
        if review.before_pct + net_pct > 100 + GATE_SIGMAS * sigma_pct and review.before_pct + moved_pct > FULL_PCT:
            return  # The rest may have flowed to a full battery.
        if net_pct - tally.heater_pct > TELLING_SIGMAS * sigma_pct:
            self.wallbox.judge(tally.kind, ours=moved_pct > (net_pct - tally.heater_pct) / 2)
        if tally.away_s <= SETTLED_S:
            unsure_pct = tally.heater_pct + tally.uncounted_pct + (tally.unsure_pct if tally.blind_s else 0.0)
            self.losses.learn(tally.wall_pct, tally.per_watt_pct, moved_pct, hypot(sigma_pct, unsure_pct))


def _label_above_pct(anchor: Anchor) -> float | None:
    return None if anchor.label_pct is None else anchor.label_pct - anchor.payload["soc_pct"]


def _sigma_pct(anchor: Anchor) -> float:
    return (anchor.payload["soc_high_pct"] - anchor.payload["soc_low_pct"]) / 2 / NORMAL_SIGMAS


def _kwh(model: Battery, capacity_ah: float | None, from_pct: float, to_pct: float) -> float:
    stored = model.circuit.energy_wh_per_ah
    return model.cells * (capacity_ah or model.capacity_ah) * (stored(to_pct) - stored(from_pct)) / 1000
