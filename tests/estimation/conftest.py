"""The shipped i3 model, and a trip's estimates as arrays."""

from dataclasses import fields

import numpy as np
import pytest

from streamer import Estimate, Estimator, load_model
from streamer.estimation.features.rolling import RollingFeatures
from streamer.estimation.features.ticks import Features
from streamer.estimation.model.circuit import value_at
from streamer.records.trip import Trip


class Estimates:
    """An array for each field of the estimates, and for how they stand to the reference."""

    def __init__(self, estimator, trip):
        answers = zip(map(estimator.step, trip.samples()), trip.soc_pct, strict=True)
        self.all, reference_pct = zip(*((e, soc_pct) for e, soc_pct in answers if e), strict=True)
        for field in fields(Estimate):
            setattr(self, field.name, np.array([getattr(e, field.name) for e in self.all]))
        self.error_pct = self.soc_pct - reference_pct
        self.width_pct = self.soc_high_pct - self.soc_low_pct
        miss_pct = np.maximum(self.soc_low_pct - reference_pct, reference_pct - self.soc_high_pct)
        self.misleading = (self.status == "ok") & (miss_pct > 2)
        self.inside = (self.soc_low_pct <= reference_pct) & (self.soc_high_pct >= reference_pct)


@pytest.fixture(scope="session")
def model():
    return load_model("bmw-i3-60ah").on_own_battery()


@pytest.fixture(scope="session")
def follow(model):
    """Run a trip through a new estimator, or through the one given."""
    return lambda trip, estimator=None, **options: Estimates(estimator or Estimator(model, **options), trip)


@pytest.fixture(scope="session")
def ticks():
    """A tick for each sample, from the first stage alone."""

    def run(model, samples):
        features = Features(model, model.forest)
        for sample in samples:
            reading = features.screen.admit(sample, sample.time_s)
            features.rolling.add(reading.elapsed_s, reading.counted_c)
            yield features.tick(reading)

    return run


@pytest.fixture(params=["A02", "B16"], ids=["summer", "winter"])
def drive(request, i3_trip):
    """Ten minutes of real driving at 1 Hz. The model was trained on it, so it shows behaviour and not accuracy."""
    return i3_trip(request.param, 0, 600)


@pytest.fixture(scope="session")
def lfp():
    return load_model("lfp", cells=16, capacity_ah=100)


@pytest.fixture(scope="session")
def obeying():
    """A pack that does just what its model's circuit says, through segments of (C, seconds). None for C is a gap."""

    def simulate(model, soc_pct, segments, *, step_s=10.0, lively=False):
        rng, features, time_s, rows = np.random.default_rng(0), RollingFeatures(), 0.0, []
        for rate_c, duration_s in segments:
            time_s += duration_s if rate_c is None else 0.0
            for _ in range(0 if rate_c is None else int(duration_s / step_s)):
                time_s += step_s
                current_c = rate_c * (1 + 0.7 * np.sin(time_s / 13) * (lively and rate_c < 0)) + rng.normal(0, 0.001)
                features.add(time_s, current_c)
                soc_pct += features.tick(0.0, 22.0).charge_pct
                cell_v = value_at(model.circuit.curves(features.frame)[0].tolist(), soc_pct) + rng.normal(0, 0.0005)
                rows.append((time_s, model.cells * cell_v, current_c * model.capacity_ah, 22.0, 22.0, soc_pct))
        return Trip("simulated", *np.transpose(rows))

    return simulate
