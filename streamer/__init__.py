"""Battery state of charge, with bounds, from voltage, current and temperature."""

from streamer.estimation.battery.model_file import load_model
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.types import Estimate, Sample

__all__ = ["Estimate", "Estimator", "InputError", "Sample", "load_model"]
