"""Our own method: the count, the circuit and the forest, fused in the filter."""

from dataclasses import dataclass
from math import hypot

from streamer.estimation.battery.features import Interval, RollingFeatures
from streamer.estimation.battery.model import Model
from streamer.estimation.checks.clock import Clock
from streamer.estimation.checks.health import Faults, Health, novelty
from streamer.estimation.checks.screen import Admitted, Screen
from streamer.estimation.counter import Counter
from streamer.estimation.filter.ekf import Belief, SocFilter, blind_pct
from streamer.estimation.filter.evidence import Evidence
from streamer.estimation.judge import judge, report
from streamer.estimation.types import Estimate, Sample

# Without a temperature, errors are taken to be this many times as large.
NO_TEMP_DOUBT = 2.0
# A pack warmer than the air by more than this is heated, or the air is misread.
MAX_ABOVE_AIR_C = 20.0


@dataclass(slots=True)
class Tick:
    """The first reading in a second, and what happened since the last such."""

    reading: Admitted
    interval: Interval
    temp_c: float
    temp_guessed: bool
    evidence: Evidence


class Fused:
    """The stages, each with its own state."""

    def __init__(self, model: Model, initial_soc_pct: float | None, *, use_forest: bool) -> None:
        self.model, self._use_forest = model, use_forest
        _ = model.forest.trees  # Unpacked once for each model, here, so that it does not delay the first estimate.
        self.screen, self.features, self.health = Screen(model), RollingFeatures(), Health()
        self.filter, self.counter = SocFilter(model), Counter(initial_soc_pct)

    def step(self, sample: Sample, clock: Clock, *, unconfirmed: bool) -> Estimate | None:
        if (reading := self.screen.admit(sample, clock.elapsed_s)) is None:
            return None
        self._count(reading)
        if not clock.tick():
            return None
        tick = self._tick(reading)
        self._predict(tick)
        faults = self._watch(tick)
        belief, faults = self._correct(tick, faults)
        faults.unconfirmed = unconfirmed
        return self._answer(tick, belief, faults)

    def _count(self, reading: Admitted) -> None:
        current_c, unseen_s = self.health.countable(reading.counted_c)
        self.features.lengthen_step(unseen_s)
        self.features.add(reading.elapsed_s, current_c)

    def _tick(self, reading: Admitted) -> Tick:
        temp_c, guessed = self.screen.temperature(reading)
        interval = self.features.tick(reading.cell_v, temp_c)
        evidence = Evidence(self.model, self.features, temp_c, use_forest=self._use_forest)
        return Tick(reading, interval, temp_c, guessed, evidence)

    def _predict(self, tick: Tick) -> None:
        if self.counter.soc_pct is None:
            given = self.counter.initial_soc_pct
            self.filter.start(tick.evidence.implied_pct if given is None else given, given=given is not None)
        else:
            missed_pct = blind_pct(
                self.health.faults(tick.reading.lost), tick.reading.current_c, tick.interval.counted_s
            )
            self.filter.predict(tick.interval, rate_c=self.health.current_c, blind_pct=missed_pct)

    def _watch(self, tick: Tick) -> Faults:
        reading, interval = tick.reading, tick.interval
        if self.filter.due(self.features.age_s):
            self.screen.calibrate(self.filter.prediction()[0], tick.temp_c)
        if reading.good:
            resistance_v = self.screen.resistance_v
            self.health.watch(reading.cell_v, reading.current_c, resistance_v, interval.step_s, interval.charge_pct)
        return self.health.faults(reading.lost)

    def _correct(self, tick: Tick, faults: Faults) -> tuple[Belief, Faults]:
        (soc_pct, sigma_pct), evidence, air_c = (
            self.filter.prediction(),
            tick.evidence,
            tick.reading.sample.ambient_temp_c,
        )
        doubt, unfamiliar = novelty(self.model.coverage, soc_pct, tick.reading.current_c, tick.temp_c)
        if faults.blind:
            self.features.forget_windows()
            evidence.forest_pct = None
        elif tick.reading.good and self.filter.due(self.features.age_s):
            above_air_c = 0.0 if air_c is None else min(tick.temp_c - air_c, MAX_ABOVE_AIR_C)
            doubt = self.model.doubt(soc_pct, tick.temp_c, doubt, above_air_c) * (
                NO_TEMP_DOUBT if tick.temp_guessed else 1.0
            )
            step_s = self.filter.uncorrected_s
            measurements = evidence.measurements(soc_pct, sigma_pct, step_s, doubt, self.filter.fade)
            self.filter.update(measurements, self.features.age_s)
            allowed_pct = hypot(sigma_pct, measurements[0].error_sigma_pct())
            self.health.watch_fit(abs(evidence.implied_pct - soc_pct) / allowed_pct, step_s)
            faults = self.health.faults(tick.reading.lost)
        faults.no_temp, faults.unfamiliar = tick.temp_guessed, unfamiliar
        return self.filter.belief(), faults

    def _answer(self, tick: Tick, belief: Belief, faults: Faults) -> Estimate:
        interval, evidence, sigmas = tick.interval, tick.evidence, self.model.noise.bound_sigmas
        verdict = judge(
            belief, faults, bound_sigmas=sigmas, step_s=interval.counted_s, implied_pct=evidence.implied_pct
        )
        coulomb_pct = self.counter.count(
            interval.charge_pct, belief.soc_pct, jumped=verdict.jumped and interval.gap_s > 0
        )
        return report(self.model, tick.reading, verdict, coulomb_pct, evidence.forest_pct, belief)
