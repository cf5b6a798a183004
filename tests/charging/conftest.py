from dataclasses import replace

import numpy as np
import pytest

from streamer import Estimator, Sample, load_model
from streamer.estimation.features.rolling import RollingFeatures
from streamer.estimation.model.circuit import value_at
from streamer.records.payload import PayloadBuilder
from streamer.records.reading import ChargerReading, Reading
from streamer.tracker import Tracker


class Garage:
    """A made-up pack of 150 Ah that obeys its model's circuit, and a wallbox that reports every 30 s."""

    def __init__(self, model, soc_pct, loss=(0.07, 250.0)):
        self.model, self.soc_pct, self.loss = model, soc_pct, loss
        self.tracker = Tracker(Estimator(model, initial_soc_pct=soc_pct), PayloadBuilder("car", 0.0))
        self.time_s = self.origin_s = self.charged_kwh = 0.0
        self.voltage_v = model.cells * value_at(model.circuit.ocv_v, soc_pct)
        self._features, self._rng, self.payloads = RollingFeatures(), np.random.default_rng(0), []
        self.run(300, heard=True)

    def run(self, seconds, *, pack_w=-50.0, wall_w=None, plugged=True, heard=False, **report):
        """Return the payloads, each with the true SOC. Without `wall_w` the wallbox says nothing."""
        payloads = []
        for _ in range(round(seconds / 10)):
            self.time_s += 10
            current_a, clock_s = pack_w / self.voltage_v + self._rng.normal(0, 0.1), self.time_s - self.origin_s
            self._features.add(self.time_s, current_a / self.model.capacity_ah)
            self.soc_pct += self._features.tick(0.0, 22.0).charge_pct
            cell_v = value_at(self.model.circuit.curves(self._features.frame)[0].tolist(), self.soc_pct)
            self.voltage_v = self.model.cells * (cell_v + self._rng.normal(0, 0.0005))
            self.charged_kwh += max(pack_w, 0) / 360_000
            events = []
            if wall_w is not None and self.time_s % 30 == 0:
                events.append(ChargerReading(clock_s, wall_w, plugged, 1.7e9 + self.time_s, quiet=heard, **report))
            if heard:
                sample = Sample(clock_s, self.voltage_v, current_a, 22.0, 22.0)
                events.append(Reading(sample, round(self.soc_pct, 1), 1.7e9 + self.time_s))
            payloads += [each | {"true": self.soc_pct} for each in filter(None, map(self.tracker.step, events))]
        self.payloads += payloads
        return payloads

    def charge(self, seconds, wall_w, **how):
        return self.run(seconds, pack_w=wall_w * (1 - self.loss[0]) - self.loss[1], wall_w=wall_w, **how)

    def idle(self, seconds, **how):
        return self.run(seconds, pack_w=0.0, wall_w=0.0, **how)

    def drive(self, points, **how):
        seconds = points / 100 * self.model.capacity_ah * self.voltage_v * 3600 / 25_000
        return self.run(seconds, pack_w=-25_000.0, heard=True, **{"wall_w": 0.0, "plugged": False} | how)

    def park(self, seconds=300):
        return self.run(seconds, heard=True, wall_w=0.0, plugged=False)

    def now(self):
        return self.tracker.present(self.time_s - self.origin_s) | {"true": self.soc_pct}

    @property
    def betrayals(self):
        return [
            p for p in self.payloads if p["trusted"] and not p["soc_low_pct"] - 1 <= p["true"] <= p["soc_high_pct"] + 1
        ]


@pytest.fixture(scope="session")
def known_model():
    """The i3's, as if it had been trained on this larger pack."""
    return replace(load_model("bmw-i3-60ah", capacity_ah=150), other_battery_pct=0.0)


@pytest.fixture
def garage_at(known_model):
    return lambda soc_pct, model=known_model, **how: Garage(model, soc_pct, **how)


@pytest.fixture
def garage(garage_at):
    return garage_at(40.0)
