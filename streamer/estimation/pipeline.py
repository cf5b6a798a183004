"""Our own method: the stages in their order. Each keeps its own state, and hands on a record that is only read."""

from streamer.estimation.bounds import judge, report
from streamer.estimation.checks.sensors import Faults, SensorChecks
from streamer.estimation.counter import Counter
from streamer.estimation.features.clock import Clock
from streamer.estimation.features.gaps import Metered
from streamer.estimation.features.ticks import Features, Tick
from streamer.estimation.filter.fusion import Belief, Fusion
from streamer.estimation.model.circuit import invert, value_at
from streamer.estimation.model.model import Model
from streamer.estimation.types import Estimate, Sample


class Pipeline:
    def __init__(self, model: Model, initial_soc_pct: float | None, *, use_forest: bool) -> None:
        self.model, self.features = model, Features(model, model.forest if use_forest else None)
        self.checks, self.filter, self.counter = SensorChecks(model), Fusion(model), Counter(initial_soc_pct)
        self.forest_pct: float | None = None

    def step(self, sample: Sample, clock: Clock, metered: Metered | None, unconfirmed: bool) -> Estimate | None:
        if (reading := self.features.screen.admit(sample, clock.elapsed_s)) is None:
            return None
        current_c, unseen_s = self.checks.countable(reading.counted_c)
        self.features.rolling.add(reading.elapsed_s, current_c, unseen_s)
        if not clock.tick():
            return None
        tick, given_pct = self.features.tick(reading), self.counter.initial_soc_pct
        point = self.filter.predict(tick, given_pct, metered)
        faults = self.checks.watch(tick, point, given=given_pct is not None)
        belief = self.filter.correct(tick, point, faults)
        verdict = judge(self.model, tick, faults, belief, unconfirmed=unconfirmed)
        self.features.feed_back(point.resistances, blind=faults.blind)
        counted_pct, forest_pct = self._counted_pct(tick, belief), self._by_forest(tick, faults, belief)
        return report(self.model, reading, verdict, counted_pct, forest_pct)

    def rest_v(self) -> float:
        """The cell's voltage at the present SOC, once it had rested."""
        return value_at(self.features.rest_curve().tolist(), self.filter.ekf.prediction()[0])

    def take_over(self, capacity_ratio: float, rest_v: float | None, *, with_grid: bool, measured: bool) -> None:
        """Go on from the state of another model, whose `rest_v` that was. The rest is as for `Fusion.take_over`."""
        # A model that has learnt has seen the car's SOC move with the count, which bears out the current's sign.
        self.checks.start_afresh(sign_proven=self.model.segments > 0)
        self.features.rescale(capacity_ratio)
        # The SOC was read off the other curve, so it may be as far off as the two are apart.
        ours_pct = None if rest_v is None else invert(self.features.rest_curve(), [rest_v])[0]
        self.filter.take_over(capacity_ratio, ours_pct, with_grid=with_grid, measured=measured)

    def _counted_pct(self, tick: Tick, belief: Belief) -> float:
        jumped = tick.interval.gap_s > 0 and abs(belief.jump_pct) > self.model.noise.bound_sigmas * belief.sigma_pct
        return self.counter.count(tick.interval.charge_pct, belief.soc_pct, jumped=jumped)

    def _by_forest(self, tick: Tick, faults: Faults, belief: Belief) -> float | None:
        """The forest runs when the filter is corrected. In between, its last answer is counted on from."""
        if faults.blind or self.forest_pct is None or belief.corrected:
            answer = None if faults.blind else tick.curves.by_forest()
            self.forest_pct = answer[0] if answer else None
        else:
            self.forest_pct += tick.interval.charge_pct
        return self.forest_pct
