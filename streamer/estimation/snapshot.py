"""An estimator's state, and its stored form: a checksum, a line of JSON, then three arrays of little-endian doubles."""

import json
import zlib
from dataclasses import dataclass, field, fields, is_dataclass

import numpy as np

from streamer.estimation.battery.features import FRAME_SHAPE, Interval, RollingFeatures
from streamer.estimation.battery.model import Model
from streamer.estimation.checks.health import Health, Swing
from streamer.estimation.checks.screen import Screen
from streamer.estimation.errors import InputError
from streamer.estimation.filter.ekf import STATES, SocFilter
from streamer.estimation.filter.suspects import Suspect

# The names of the fields below, and the order of the filter's states, are part of this format.
STATE_VERSION = 1
CHECKSUM_BYTES = 4
DAMAGED = "the saved estimator state is damaged. Start without it."


@dataclass(slots=True)
class Progress:
    """Where the estimator is in its input."""

    initial_soc_pct: float | None
    origin_s: float | None = None
    """The sample time at which `elapsed_s` is 0."""
    elapsed_s: float = 0.0
    good_s: float | None = None
    """When the last good sample came."""
    before_first: str | None = None
    """The stored state from before the first reading after a start or gap, in hex, until another bears that out."""
    backward_samples: int = 0
    rejected_samples: int = 0
    coulomb_pct: float | None = None
    uncorrected_s: float = 0.0
    fade: float = 0.0
    """The share of the model's capacity that is lost."""
    ticks: list[list[float]] = field(default_factory=list)
    """The last few, for a published method."""
    screen: Screen = field(default_factory=Screen)
    health: Health = field(default_factory=Health)
    features: RollingFeatures = field(default_factory=RollingFeatures)


def pack_state(model: Model, progress: Progress, soc_filter: SocFilter) -> bytes:
    """Store everything that the next estimate depends on."""
    head = {"version": STATE_VERSION, "model": model.fingerprint, "progress": progress, "suspects": soc_filter.suspects}
    arrays = np.concatenate([soc_filter.ekf.x, soc_filter.ekf.P.ravel(), progress.features.frame.ravel()])
    body = json.dumps(head, default=_fields, separators=(",", ":")).encode() + b"\n" + arrays.astype("<f8").tobytes()
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES) + body


def unpack_state(model: Model, snapshot: bytes) -> tuple[Progress, SocFilter]:
    """The reverse of `pack_state`."""
    body = snapshot[CHECKSUM_BYTES:]
    if not body or zlib.crc32(body) != int.from_bytes(snapshot[:CHECKSUM_BYTES]):
        raise InputError(DAMAGED)
    try:
        return _unpack(model, body)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(DAMAGED) from None


def _unpack(model: Model, body: bytes) -> tuple[Progress, SocFilter]:
    line, _, numbers = body.partition(b"\n")
    head = json.loads(line)
    if head["version"] > STATE_VERSION:
        raise InputError("the estimator state was saved by a newer soc-stream. Upgrade, or start without it.")
    if head["model"] != model.fingerprint:
        raise InputError(f"the estimator state was saved with another model than {model.name}. Start without it.")

    soc_filter, saved = SocFilter(model), head["progress"]
    mean, covariance, frame = np.split(np.frombuffer(numbers, "<f8").astype(np.float64), [STATES, STATES + STATES**2])
    soc_filter.ekf.x, soc_filter.ekf.P = mean, covariance.reshape(STATES, STATES)
    soc_filter.suspects = [Suspect(**suspect) for suspect in head["suspects"]]
    features, health = saved["features"], saved["health"]
    features |= {"interval": Interval(**features["interval"]), "frame": frame.reshape(FRAME_SHAPE)}
    health |= {name: Swing(**health[name]) for name in ("drop_swing", "voltage_swing")}
    saved |= {"screen": Screen(**saved["screen"]), "health": Health(**health), "features": RollingFeatures(**features)}
    return Progress(**saved), soc_filter


def _fields(value: object) -> object:
    if is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in fields(value) if f.name != "frame"}
    if isinstance(value, np.generic):  # A caller's samples may hold NumPy's numbers.
        return value.item()
    raise TypeError(f"cannot store {type(value).__name__}")
