"""Battery state of charge, with bounds, from voltage, current and temperature."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamer.estimation.errors import InputError
    from streamer.estimation.estimator import Estimator
    from streamer.estimation.model.model_file import load_model
    from streamer.estimation.types import Estimate, Sample

__all__ = ["Estimate", "Estimator", "InputError", "Sample", "load_model"]
_HOMES = dict(zip(__all__, ("types", "estimator", "errors", "types", "model.model_file"), strict=True))


def __getattr__(name: str) -> Any:
    """filterpy takes a second to load, so these wait until they are used."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.estimation.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
