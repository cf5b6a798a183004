"""Our own method: the count, the circuit and the forest, fused in the filter."""

from streamer.estimation.battery.features import RollingFeatures, coldness
from streamer.estimation.battery.model import Model
from streamer.estimation.checks.clock import Clock
from streamer.estimation.checks.faults import Faults
from streamer.estimation.checks.health import Health
from streamer.estimation.checks.novelty import error_factor, novelty, temperature_novelty
from streamer.estimation.checks.screen import Admitted, Screen
from streamer.estimation.counter import Counter
from streamer.estimation.filter.ekf import Belief
from streamer.estimation.filter.evidence import Evidence
from streamer.estimation.filter.fusion import Fusion
from streamer.estimation.judge import judge, report
from streamer.estimation.tick import Tick
from streamer.estimation.types import Estimate, Sample

# Without a temperature, errors are taken to be this many times as large.
NO_TEMP_DOUBT = 2.0
# A pack warmer than the air by more than this is heated, or the air is misread.
MAX_ABOVE_AIR_C = 20.0


class Fused:
    """The stages, each with its own state."""

    def __init__(self, model: Model, initial_soc_pct: float | None, *, use_forest: bool) -> None:
        self.model, self._use_forest = model, use_forest
        _ = model.forest.trees  # Unpacked once for each model, here, so that it does not delay the first estimate.
        self.screen, self.features, self.health = Screen(model), RollingFeatures(), Health(model)
        self.fusion, self.counter = Fusion(model), Counter(initial_soc_pct)
        self.forest_pct: float | None = None

    def step(self, sample: Sample, clock: Clock, *, unconfirmed: bool) -> Estimate | None:
        if (reading := self.screen.admit(sample, clock.elapsed_s)) is None:
            return None
        self.features.add(reading.elapsed_s, *self.health.countable(reading.counted_c))
        if not clock.tick():
            return None
        tick = self._tick(reading)
        soc_pct = self.fusion.predict(tick, self.counter.initial_soc_pct)
        faults = self._watch(tick, soc_pct)
        belief = self.fusion.correct(tick, faults)
        faults.unconfirmed = unconfirmed
        return self._answer(tick, belief, faults)

    def _tick(self, reading: Admitted) -> Tick:
        temp_c, guessed = self.screen.temperature(reading)
        if self.screen.thermometer.take_correction():
            self.features.forget_windows()
            self.health.start_afresh()
            self.fusion.give_up()
        interval = self.features.tick(reading.cell_v, temp_c)
        evidence = Evidence(self.model, self.features, temp_c, use_forest=self._use_forest)
        return Tick(reading, interval, self.features.age_s, temp_c, guessed, evidence)

    def _watch(self, tick: Tick, soc_pct: float) -> Faults:
        air_c = tick.reading.sample.ambient_temp_c
        above_air_c = 0.0 if air_c is None else min(tick.temp_c - air_c, MAX_ABOVE_AIR_C)
        factor, tick.unfamiliar = novelty(self.model.coverage, soc_pct, tick.reading.current_c, tick.temp_c)
        tick.doubt = error_factor(self.model, soc_pct, tick.temp_c, factor, above_air_c)
        tick.novelty = temperature_novelty(self.model.coverage, tick.temp_c)
        if tick.temp_guessed:
            tick.novelty, tick.doubt = NO_TEMP_DOUBT * tick.novelty, NO_TEMP_DOUBT * tick.doubt
        resistances = self.model.circuit.resistances(soc_pct, coldness(tick.temp_c))
        self.screen.calibrate(resistances)
        given = self.counter.initial_soc_pct is not None
        faults = self.health.watch(tick, soc_pct, resistances, self.fusion.fade, given=given)
        if faults.blind:
            self.features.forget_windows()
        return faults

    def _answer(self, tick: Tick, belief: Belief, faults: Faults) -> Estimate:
        verdict = judge(self.model, belief, faults, tick)
        jumped = verdict.jumped and tick.interval.gap_s > 0
        coulomb_pct = self.counter.count(tick.interval.charge_pct, belief.soc_pct, jumped=jumped)
        # The forest runs when the filter is corrected. In between, its last answer is counted on from.
        if faults.blind:
            self.forest_pct = None
        elif self.forest_pct is None or not self.fusion.uncorrected_s:
            self.forest_pct = tick.evidence.forest_pct
        else:
            self.forest_pct += tick.interval.charge_pct
        return report(self.model, tick.reading, verdict, coulomb_pct, self.forest_pct, belief)
