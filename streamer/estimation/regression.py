"""A published method behind the same screen as ours."""

from math import hypot

from streamer.estimation.bounds import OUTSIDE, Verdict, report
from streamer.estimation.counter import Counter
from streamer.estimation.features.clock import Clock
from streamer.estimation.features.gaps import Metered
from streamer.estimation.features.thermometer import MAX_TEMP_C, MIN_TEMP_C
from streamer.estimation.features.ticks import Features
from streamer.estimation.model.model import Coverage
from streamer.estimation.model.published import PublishedModel
from streamer.estimation.model.terms import coldness, percent
from streamer.estimation.types import Estimate, Sample

# A regression does not know when it extrapolates, so input this far outside its training data is named.
TEMP_MARGIN_C, SOC_MARGIN_PCT, CURRENT_MARGIN_SHARE = 4.0, 8.0, 0.5


class Regression:
    def __init__(self, model: PublishedModel, initial_soc_pct: float | None) -> None:
        self.model, self.features, self.counter = model, Features(model, None), Counter(initial_soc_pct)
        self.ticks: list[list[float]] = []

    def step(self, sample: Sample, clock: Clock, metered: Metered | None, unconfirmed: bool) -> Estimate | None:
        if (reading := self.features.screen.admit(sample, clock.elapsed_s)) is None:
            return None
        self.features.rolling.add(reading.elapsed_s, reading.counted_c)
        if not clock.tick():
            return None
        method, tick, air_c = self.model.published, self.features.tick(reading), sample.ambient_temp_c
        air_c = air_c if air_c is not None and MIN_TEMP_C <= air_c <= MAX_TEMP_C else tick.temp_c
        newest = [tick.age_s, reading.cell_v, reading.current_c, tick.temp_c, air_c]
        self.ticks = [*self.ticks[-method.window :], newest]
        soc_pct = percent(method.newest_pct(self.ticks))
        self.features.feed_back(self.model.circuit.resistances(soc_pct, coldness(tick.temp_c)), blind=False)
        reason = reading.lost or _beyond(self.model.coverage, soc_pct, reading.current_c, tick.temp_c)
        half_pct = hypot(method.half_width_pct, 2 * self.model.other_battery_pct)
        verdict = Verdict(soc_pct, soc_pct - half_pct, soc_pct + half_pct, reason)
        return report(self.model, reading, verdict, self.counter.count(tick.interval.charge_pct, soc_pct))


def _beyond(coverage: Coverage, soc_pct: float, current_c: float, temp_c: float) -> str | None:
    current_margin_c = CURRENT_MARGIN_SHARE * max(coverage.current_c[1] - coverage.current_c[0], 0.1)
    for what, limits, value, margin, unit in (
        ("battery temperature", coverage.temp_c, temp_c, TEMP_MARGIN_C, "C"),
        ("SOC", coverage.soc_pct, soc_pct, SOC_MARGIN_PCT, "%"),
        ("current", coverage.current_c, current_c, current_margin_c, "times the capacity per hour"),
    ):
        if limits and not limits[0] - margin < value < limits[1] + margin:
            return f"{what} is {OUTSIDE} {limits[0]:.3g} to {limits[1]:.3g} {unit}"
    return None
