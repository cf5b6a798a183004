"""The flat object that is published: an estimate, with what the estimator must not know added beside it."""

import json
import math
from dataclasses import dataclass, field
from typing import Literal, TypedDict

import orjson

from streamer.estimation.bounds import is_sensor_fault
from streamer.estimation.outlook.activity import Doing
from streamer.estimation.outlook.outlook import Outlook
from streamer.estimation.rounding import rounded, rounded_or_none
from streamer.estimation.types import Estimate, Status
from streamer.records.nameplate import Nameplate
from streamer.records.reading import MAX_SOC_PCT, MIN_SOC_PCT, Reading
from streamer.records.settings import DEFAULT_MAX_ERROR_PCT, DEFAULT_TARGET_SOC_PCT

Basis = Literal["battery", "charger", "held"]

SCHEMA = 1
# A car's figure that grazes a bound crosses it every few seconds; one that is really off stays out far longer.
DISAGREES_AFTER_S = 30.0
# One that is this far outside withdraws `trusted` at once: no rounding explains it. Where samples then come without
# the car's figure, its word stands for this long.
PLAINLY_OUTSIDE_PCT, DISAGREEMENT_STANDS_S = 1.0, 1800.0
# It stands this long even if the car then agrees, so that two figures that take turns do not switch a charger.
AGREES_AFTER_S = 5.0
# SOC is published in thousandths of a point, finer than any car reports it.
SOC_DECIMALS = 3
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)


class Payload(TypedDict):
    """One estimate as it goes to MQTT and to --output. Unknown is None."""

    schema: int
    vehicle: str
    seq: int
    time: float
    elapsed_s: float
    soc_pct: float
    soc_low_pct: float
    soc_high_pct: float
    forest_soc_pct: float | None
    coulomb_soc_pct: float | None
    bms_soc_pct: float | None
    bms_disagrees: bool | None
    voltage_v: float | None
    current_a: float | None
    battery_temp_c: float | None
    ambient_temp_c: float | None
    capacity_ah: float | None
    energy_kwh: float | None
    current_offset_a: float | None
    rejected_samples: int
    status: Status
    reason: str | None
    model: str | None
    trusted: bool
    activity: Doing | None
    display_soc_pct: float | None
    soh_pct: float | None
    soh_low_pct: float | None
    soh_high_pct: float | None
    time_to_target_s: float | None
    time_to_empty_s: float | None
    basis: Basis
    age_s: float | None
    charged_kwh: float | None
    discharged_kwh: float | None


@dataclass(slots=True)
class PayloadBuilder:
    """Makes one vehicle's payloads, in order. It reads no clock, and its fields are all of its state."""

    vehicle: str
    start_unix_s: float
    """The time of the first sample, for readings that carry no date."""
    next_seq: int = 0
    outside_since_s: float | None = None
    max_error_pct: float = DEFAULT_MAX_ERROR_PCT
    """An estimate is trusted only if neither bound is further from it than this."""
    target_soc_pct: float = DEFAULT_TARGET_SOC_PCT
    nameplate: Nameplate = field(default_factory=Nameplate)
    ignore_car_soc: bool = False
    car_soc_faulty: bool = False
    """The car's figure has no say in `trusted` if the user says so, or if learning has named a fault in it."""
    disagreed_s: float | None = None
    """When the car last disagreed, unless it has agreed since."""

    @property
    def heeds_car(self) -> bool:
        return not (self.ignore_car_soc or self.car_soc_faulty)

    def build(self, estimate: Estimate, reading: Reading, outlook: Outlook | None = None) -> Payload:
        """Return the payload for an estimate and the reading that gave it."""
        time_s = self.start_unix_s + estimate.elapsed_s if reading.unix_time_s is None else reading.unix_time_s
        scale = 10.0**SOC_DECIMALS
        low_pct = math.floor(estimate.soc_low_pct * scale) / scale
        high_pct = math.ceil(estimate.soc_high_pct * scale) / scale
        soc_pct = rounded(estimate.soc_pct, SOC_DECIMALS)
        # From the figures as they are published, so that a subscriber who checks comes to the same answer.
        error_pct = rounded(max(soc_pct - low_pct, high_pct - soc_pct), SOC_DECIMALS)
        bms_pct = rounded_or_none(reading.reference_soc_pct, SOC_DECIMALS)
        if bms_pct is not None and not MIN_SOC_PCT <= bms_pct <= MAX_SOC_PCT:
            bms_pct = None
        disagrees = None if bms_pct is None else self._disagrees(max(low_pct - bms_pct, bms_pct - high_pct), estimate)
        display, outlook = self.nameplate.display, None if is_sensor_fault(estimate.reason) else outlook
        soh_pct, soh_low_pct, soh_high_pct = self._health_pct(estimate)
        to_target_s = outlook.time_to_target_s(soc_pct, self.target_soc_pct) if outlook else None
        to_empty_s = outlook.time_to_empty_s(soc_pct, display.empty_pct if display else 0.0) if outlook else None
        payload: Payload = {
            "schema": SCHEMA,
            "vehicle": self.vehicle,
            "seq": self.next_seq,
            "time": rounded(time_s, 3),
            "elapsed_s": rounded(estimate.elapsed_s, 6),
            "soc_pct": soc_pct,
            "soc_low_pct": low_pct,
            "soc_high_pct": high_pct,
            "forest_soc_pct": rounded_or_none(estimate.forest_soc_pct, SOC_DECIMALS),
            "coulomb_soc_pct": rounded_or_none(estimate.coulomb_soc_pct, SOC_DECIMALS),
            "bms_soc_pct": bms_pct,
            "bms_disagrees": disagrees,
            # These keep enough decimals for a single cell as well as a pack.
            "voltage_v": rounded_or_none(estimate.voltage_v, 5),
            "current_a": rounded_or_none(estimate.current_a, 5),
            "battery_temp_c": rounded_or_none(estimate.battery_temp_c, 3),
            "ambient_temp_c": rounded_or_none(estimate.ambient_temp_c, 3),
            "capacity_ah": rounded_or_none(estimate.capacity_ah, 4),
            "energy_kwh": rounded_or_none(estimate.energy_kwh, 6),
            "current_offset_a": rounded_or_none(estimate.current_offset_a, 4),
            "rejected_samples": estimate.rejected_samples,
            "status": estimate.status,
            "reason": estimate.reason,
            "model": estimate.model or None,
            "trusted": estimate.status == "ok" and bool(error_pct <= self.max_error_pct) and not self.vetoed(estimate),
            "activity": outlook.activity.doing if outlook else None,
            "display_soc_pct": rounded(display.shown_pct(soc_pct), SOC_DECIMALS) if display else None,
            "soh_pct": soh_pct,
            "soh_low_pct": soh_low_pct,
            "soh_high_pct": soh_high_pct,
            "time_to_target_s": rounded_or_none(to_target_s, 0),
            "time_to_empty_s": rounded_or_none(to_empty_s, 0),
            "basis": "battery",
            "age_s": 0.0,
            "charged_kwh": None,
            "discharged_kwh": None,
        }
        self.next_seq += 1
        return payload

    def overhear(self, figure_pct: float, estimate: Estimate) -> None:
        """Take a figure of the car's that came with no estimate of its own. `estimate` is the newest."""
        outside_pct = max(estimate.soc_low_pct - figure_pct, figure_pct - estimate.soc_high_pct)
        if outside_pct > PLAINLY_OUTSIDE_PCT and MIN_SOC_PCT <= figure_pct <= MAX_SOC_PCT:
            self.disagreed_s = estimate.elapsed_s

    def _health_pct(self, estimate: Estimate) -> tuple[float, float, float] | tuple[None, None, None]:
        low_ah, high_ah, rated_ah = estimate.capacity_low_ah, estimate.capacity_high_ah, self.nameplate.rated_ah
        if not (low_ah and high_ah and rated_ah):
            return None, None, None
        share = 100 / rated_ah
        return rounded(share * estimate.capacity_ah, 2), rounded(share * low_ah, 2), rounded(share * high_ah, 2)

    def _disagrees(self, outside_pct: float, estimate: Estimate) -> bool:
        if outside_pct <= 0:
            self.outside_since_s = None
            if self.disagreed_s is not None and estimate.elapsed_s - self.disagreed_s >= AGREES_AFTER_S:
                self.disagreed_s = None
            return False
        if self.outside_since_s is None:
            self.outside_since_s = estimate.elapsed_s
        lasting = estimate.elapsed_s - self.outside_since_s >= DISAGREES_AFTER_S
        if lasting or outside_pct > PLAINLY_OUTSIDE_PCT:
            self.disagreed_s = estimate.elapsed_s
        return lasting

    def vetoed(self, estimate: Estimate) -> bool:
        """Whether the car's own figure has withdrawn `trusted`."""
        if self.disagreed_s is None or not self.heeds_car:
            return False
        return estimate.elapsed_s - self.disagreed_s <= DISAGREEMENT_STANDS_S


def as_stale(payload: Payload, reason: str) -> Payload:
    """The same figures, marked as too old to act on. What the vehicle is doing by now is not known."""
    stale = payload.copy()
    stale["status"], stale["reason"], stale["trusted"] = "stale", reason, False
    stale["basis"] = "charger" if stale.get("basis") == "charger" else "held"
    stale["activity"] = stale["time_to_target_s"] = stale["time_to_empty_s"] = None
    return stale


def to_json(payload: Payload) -> str:
    """Encode a payload as one line of strict JSON, in ASCII."""
    try:
        return orjson.dumps(payload).decode("ascii")
    except (TypeError, UnicodeDecodeError):  # A name beyond ASCII, or one of NumPy's numbers.
        return _ENCODER.encode(payload)
