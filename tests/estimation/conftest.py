"""The shipped i3 model, and a trip's estimates as arrays."""

from dataclasses import fields

import numpy as np
import pytest

from streamer import Estimate, Estimator, load_model


class Estimates:
    """An array for each field of the estimates, and for how they stand to the reference."""

    def __init__(self, estimator, trip):
        answers = zip(map(estimator.step, trip.samples()), trip.soc_pct, strict=True)
        self.all, reference_pct = zip(*((e, soc_pct) for e, soc_pct in answers if e), strict=True)
        for field in fields(Estimate):
            setattr(self, field.name, np.array([getattr(e, field.name) for e in self.all]))
        self.error_pct = self.soc_pct - reference_pct
        self.width_pct = self.soc_high_pct - self.soc_low_pct
        self.inside = (self.soc_low_pct <= reference_pct) & (self.soc_high_pct >= reference_pct)


@pytest.fixture(scope="session")
def model():
    return load_model("bmw-i3-60ah").on_own_battery()


@pytest.fixture(scope="session")
def follow(model):
    """Run a trip through a new estimator, or through the one given."""
    return lambda trip, estimator=None, **options: Estimates(estimator or Estimator(model, **options), trip)


@pytest.fixture(params=["A02", "B16"], ids=["summer", "winter"])
def drive(request, i3_trip):
    """Ten minutes of real driving at 1 Hz. The model was trained on it, so it shows behaviour and not accuracy."""
    return i3_trip(request.param, 0, 600)
