"""Save and load models. docs/reference/formats.md describes the file."""

from dataclasses import asdict, replace
from importlib import resources
from math import inf
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from streamer.estimation.errors import InputError
from streamer.estimation.model.archive import Arrays, damaged, read_archive, write_archive
from streamer.estimation.model.circuit import TABLE_SHAPE, Circuit
from streamer.estimation.model.earlier_versions import upgraded
from streamer.estimation.model.forest import INPUT_NAMES, Forest
from streamer.estimation.model.model import SAME_CAPACITY_SHARE, Battery, Coverage, Model, Range
from streamer.estimation.model.noise import FINEST_REFERENCE_PCT, FOREST_SIZES, VOLTAGE_SIZES, Noise
from streamer.estimation.model.published import Published, PublishedModel
from streamer.estimation.model.terms import HYSTERESIS
from streamer.estimation.model.uncertainty import WEIGHTS, Uncertainty

# The meaning of the arrays rests on the constants of this folder and of the rolling features. Changing those
# that shape them needs a new version, and a way to run this one.
MODEL_VERSION = 3
METHOD_PREFIX = "method_"
# No number in a model comes near this; larger ones could overflow the filter.
MAX_MAGNITUDE = 1e6
# Temperature enters an exponent, so its limits are tighter.
TEMP_LIMITS_C = (-100.0, 200.0)
_UPPER = np.triu_indices(WEIGHTS)


def shipped_models() -> dict[str, Path]:
    """The models that come with the package, by name."""
    files = (Path(str(file)) for file in resources.files("streamer.models").iterdir())
    return {file.stem: file for file in sorted(files) if file.suffix == ".npz"}


def load_model(name: str | PathLike[str], *, cells: int | None = None, capacity_ah: float | None = None) -> Battery:
    """Load a shipped model by name, or any by path, scaled to a pack's size if one is given. A generic one needs it."""
    shipped = shipped_models()
    path = shipped.get(name, Path(name)) if isinstance(name, str) else Path(name)
    if not path.is_file():
        raise InputError(
            f"{name}: no such model. Give a file from `soc-stream train`, or one of: {', '.join(shipped)}."
        )
    model = read_model(path)
    sized = _sized(model, cells, capacity_ah)
    # A shipped model is from somebody else's battery, and so is one that had to be given another size.
    resized = sized.cells != model.cells or abs(sized.capacity_ah / model.capacity_ah - 1) > SAME_CAPACITY_SHARE
    return sized.for_other_battery() if not model.generic and (resized or name in shipped) else sized


def read_model(path: Path) -> Battery:
    """The model just as it was saved."""
    metadata, arrays = read_archive(path)
    version = metadata.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no version")
    if version > MODEL_VERSION:
        raise InputError(f"{path}: model version {version} is newer than this program reads. Upgrade soc-stream.")
    try:
        return _model(metadata, arrays)
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None
    except (TypeError, ValueError) as error:
        raise damaged(path, error) from None


def save_model(model: Battery, path: Path) -> None:
    """Write a model; the same model always gives the same bytes."""
    metadata = {
        "version": MODEL_VERSION,
        **{key: getattr(model, key) for key in ("name", "cells", "capacity_ah", "generic", "given_capacity", "card")},
        "coverage": asdict(model.coverage),
        "other_battery_pct": model.other_battery_pct,
    }
    arrays: dict[str, Any] = {"circuit": model.circuit.table}
    if model.earlier:
        arrays["earlier_circuit"], arrays["earlier_forest"] = model.earlier
    if isinstance(model, Model):
        metadata |= {"noise": asdict(model.noise), "segments": model.segments}
        metadata["capacity_share"] = model.posterior.capacity_share
        arrays |= {"covariance": model.posterior.covariance[_UPPER], "scaled": model.posterior.scaled}
        if model.forest.rows is not None:
            arrays["forest_rows"] = model.forest.rows
        arrays |= {f"forest_{key}": getattr(model.forest, key) for key in ("roots", "feature", "value", "right")}
    elif isinstance(model, PublishedModel):
        metadata["published"] = model.published.description()
        arrays |= {METHOD_PREFIX + name: array for name, array in model.published.arrays.items()}
    write_archive(path, metadata, arrays)


def _sized(model: Battery, cells: int | None, capacity_ah: float | None) -> Battery:
    if model.generic and (cells is None or capacity_ah is None):
        raise InputError(f"model {model.name} is generic, and needs the pack's size. Give --cells and --capacity-ah.")
    if cells is not None and not (isinstance(cells, Integral) and 0 < cells < MAX_MAGNITUDE):
        raise InputError(f"{cells!r} is not a number of cells. Give the number in series, such as 96.")
    if capacity_ah is not None and not 1 / MAX_MAGNITUDE < capacity_ah < MAX_MAGNITUDE:
        raise InputError(f"{capacity_ah!r} is not a capacity. Give it in ampere-hours, such as 60.")
    return replace(model, cells=int(cells or model.cells), capacity_ah=float(capacity_ah or model.capacity_ah))


def _model(metadata: dict[str, Any], arrays: Arrays) -> Battery:
    battery = _battery(metadata, arrays)
    if "published" in metadata:
        own = {key.removeprefix(METHOD_PREFIX): a for key, a in arrays.items() if key.startswith(METHOD_PREFIX)}
        if metadata["version"] < 3:
            battery["other_battery_pct"] = _spread(metadata)["soc_pct"]
        return PublishedModel(**battery, published=Published.checked(metadata["published"], own))
    roots, feature, value, right = (arrays[f"forest_{key}"] for key in ("roots", "feature", "value", "right"))
    if any(a.ndim != 1 or a.dtype.kind != "i" for a in (roots, feature, right)) or value.ndim != 1:
        raise ValueError("its forest has the wrong shape")
    rows = arrays["forest_rows"].astype(np.float64) if "forest_rows" in arrays else None
    if rows is not None and (rows.shape != value.shape or rows.min(initial=1) <= 0):
        raise ValueError("its forest has the wrong shape")
    if not Forest(roots, feature, value, right).is_sound(len(INPUT_NAMES)) or np.abs(value).max() > MAX_MAGNITUDE:
        raise ValueError("its trees are broken")
    forest = Forest(roots.astype("i4"), feature.clip(-1).astype("i1"), value.astype("f8"), right.astype("i4"), rows)
    noise = _noise(metadata["noise"])
    if metadata["version"] < 3:
        noise, posterior = upgraded(battery["circuit"], noise, arrays["days"].astype(np.float64), _spread(metadata))
    else:
        posterior = _posterior(metadata, arrays)
    segments = int(_number(metadata.get("segments", 0), 0))
    return Model(**battery, forest=forest, noise=noise, posterior=posterior, segments=segments)


def _posterior(metadata: dict[str, Any], arrays: Arrays) -> Uncertainty:
    upper, scaled, covariance = arrays["covariance"], arrays["scaled"], np.zeros((WEIGHTS, WEIGHTS))
    if (upper.shape, scaled.shape) != (_UPPER[0].shape, TABLE_SHAPE) or np.abs(scaled).max() > MAX_MAGNITUDE:
        raise ValueError("its uncertainty has the wrong shape")
    covariance[_UPPER] = covariance.T[_UPPER] = upper
    if np.abs(upper).max() > MAX_MAGNITUDE or np.linalg.eigvalsh(covariance)[0] < -1 / MAX_MAGNITUDE:
        raise ValueError("its covariance is not one")
    return Uncertainty(covariance, scaled.astype(np.float64), _number(metadata["capacity_share"], 0))


def _spread(metadata: dict[str, Any]) -> dict[str, float]:
    return {key: _number(value, 0) for key, value in dict(metadata["spread"]).items()}


def _battery(metadata: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    table = arrays["circuit"].astype(np.float64)
    if metadata["version"] == 1:  # It has no terms for hysteresis and charging.
        table = np.vstack([table, np.zeros((TABLE_SHAPE[0] - HYSTERESIS, TABLE_SHAPE[1]))])
    if table.shape != TABLE_SHAPE or np.abs(table).max() > MAX_MAGNITUDE or (np.diff(table[0]) <= 0).any():
        raise ValueError("its circuit is not one")
    name, cells, card, coverage = (metadata[key] for key in ("name", "cells", "card", "coverage"))
    if not (isinstance(name, str) and type(cells) is int and 0 < cells < MAX_MAGNITUDE and isinstance(card, dict)):
        raise ValueError("its name, cells or card are not valid")
    return {
        "name": name,
        "cells": cells,
        "capacity_ah": _number(metadata["capacity_ah"], 1 / MAX_MAGNITUDE),
        "circuit": Circuit(table),
        "coverage": Coverage(
            soc_pct=_range(coverage["soc_pct"]),
            cell_v=_range(coverage["cell_v"]),
            current_c=_range(coverage["current_c"]),
            temp_c=None if coverage["temp_c"] is None else _range(coverage["temp_c"], *TEMP_LIMITS_C),
            typical_temp_c=_number(coverage["typical_temp_c"], *TEMP_LIMITS_C),
        ),
        "other_battery_pct": _number(metadata.get("other_battery_pct", 0), 0),
        "generic": bool(metadata["generic"]),
        "given_capacity": bool(metadata.get("given_capacity")),
        "card": card,
        "earlier": (arrays["earlier_circuit"], arrays["earlier_forest"]) if "earlier_circuit" in arrays else None,
    }


def _noise(noise: dict[str, Any]) -> Noise:
    return Noise(
        voltage=_sizes(noise["voltage"], VOLTAGE_SIZES),
        forest=_sizes(noise["forest"], FOREST_SIZES),
        voltage_share=_number(noise["voltage_share"], 0.01, 0.99),
        capacity_share=_number(noise["capacity_share"], 0),
        bound_sigmas=_number(noise["bound_sigmas"], 0.1),
        jump_share=_number(noise.get("jump_share", 1), 0, 1),
        reference_pct=_number(noise.get("reference_pct", FINEST_REFERENCE_PCT), 0),
        reference_share=_number(noise.get("reference_share", 0), 0, 1),
        steady_gaps=bool(noise.get("steady_gaps")),
    )


def _number(value: Any, low: float = -MAX_MAGNITUDE, high: float = inf) -> float:
    if type(value) not in (int, float) or not low <= value <= min(high, MAX_MAGNITUDE):
        raise ValueError(f"{str(value)[:40]} is out of range")
    return float(value)


def _sizes(values: Any, count: int) -> tuple[float, ...]:
    if len(values) != count:
        raise ValueError("its errors have the wrong shape")
    return tuple(_number(value, 0) for value in values)


def _range(values: Any, lowest: float = -MAX_MAGNITUDE, highest: float = inf) -> Range:
    low, high = values
    return _number(low, lowest), _number(high, low, highest)
