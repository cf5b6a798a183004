"""From the last estimate and a tally to the SOC of the present, with its bounds."""

from dataclasses import dataclass
from math import hypot

from streamer.charging.losses import Losses
from streamer.charging.tally import Tally
from streamer.estimation.features.gaps import DRIVE_ON_PCT, DRIVING_C, PARKED_PCT_PER_DAY, UNSEEN_DRIVE_C
from streamer.estimation.features.thermometer import MAX_TEMP_C, MIN_TEMP_C
from streamer.estimation.model.circuit import value_at
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.estimation.model.terms import LOADS, PCT_PER_C_SECOND, REFERENCE_TEMP_C, circuit_terms
from streamer.records.payload import Payload

# A charge that is under way may speed up by this factor, and a drive by the second.
FASTER_CHARGE, FASTER_DRIVE = 1.1, 1.5
# A car that stood still when it was last heard, and then came to the plug, used no more than this rate in between.
STANDING_C = 0.1
# Once nothing shows it at the plug, it may be driven off at this rate.
DRIVEN_OFF_C = 1.0
# A full battery reads this far below the top of its scale, or above the dashboard's.
FULL_WITHIN_PCT = 4.0
# A battery above this may be full. If its model has seen more, the most that it has seen may be.
FULL_PCT = 85.0
# A charger's voltage is at most this many times the resting one.
MAX_LIFT = 1.1


@dataclass(slots=True)
class Anchor:
    """The last estimate from the battery, or the SOC that the owner has set since."""

    payload: Payload
    heard_s: float
    current_c: float = 0.0
    drive_c: float = 0.0
    """The last current that was believed, and the mean one of recent driving."""
    vetoed: bool = False
    label_pct: float | None = None
    """The car's own SOC, if it is heeded and agrees."""


@dataclass(frozen=True, slots=True)
class Projection:
    soc_pct: float
    low_pct: float
    high_pct: float


@dataclass(frozen=True, slots=True)
class Projector:
    model: Battery
    anchor: Anchor
    losses: Losses
    max_charge_w: float
    full_pct: float

    def points_per_joule(self, tally: Tally, power_w: float) -> float:
        """The power is divided by the circuit's voltage under that steady load."""
        last, circuit, cells = self.anchor.payload, self.model.circuit, self.model.cells
        soc_pct = min(max(last["soc_pct"] + self.losses.net(tally.wall_pct, tally.per_watt_pct), 0.0), 100.0)
        capacity_ah, cell_v = last["capacity_ah"] or self.model.capacity_ah, value_at(circuit.ocv_v, soc_pct)
        if power_w and isinstance(self.model, Model):
            temp_c = last["battery_temp_c"]
            temp_c = temp_c if temp_c is not None and MIN_TEMP_C <= temp_c <= MAX_TEMP_C else REFERENCE_TEMP_C
            terms = circuit_terms([power_w / (cells * cell_v * self.model.capacity_ah)] * LOADS, temp_c, 1.0)
            cell_v = min(max(value_at((terms @ circuit.table).tolist(), soc_pct), cell_v), MAX_LIFT * cell_v)
        return PCT_PER_C_SECOND / (cells * cell_v * capacity_ah)

    def stored_kwh(self, soc_pct: float) -> float:
        capacity_ah = self.anchor.payload["capacity_ah"] or self.model.capacity_ah
        return self.model.cells * capacity_ah * self.model.circuit.energy_wh_per_ah(soc_pct) / 1000

    def metered(self, tally: Tally) -> tuple[float, float]:
        """The charge that the wallbox has put in, and its standard deviation."""
        net_pct = self.losses.net(tally.wall_pct, tally.per_watt_pct)
        capacity_share = self.model.uncertainty.capacity_share if isinstance(self.model, Model) else 0.0
        return net_pct, hypot(self.losses.sigma(tally.wall_pct, tally.per_watt_pct), capacity_share * net_pct)

    def at(self, tally: Tally) -> Projection:
        """What may be wrong either way adds in squares. What an unheard charger could put in adds in full."""
        anchor, last = self.anchor, self.anchor.payload
        net_pct, sigma_pct = self.metered(tally)
        went_on_pct, short_pct = self._under_way(tally)
        either_pct = hypot(NORMAL_SIGMAS * sigma_pct, PARKED_PCT_PER_DAY * (tally.to_s - tally.from_s) / 86400)
        fastest = self.max_charge_w * self.points_per_joule(Tally(), 0.0)
        away_pct = max(fastest, FASTER_CHARGE * anchor.current_c * PCT_PER_C_SECOND) * tally.away_s
        counted_pct, below_pct = last["soc_pct"] + net_pct, last["soc_pct"] - last["soc_low_pct"]
        high_pct = counted_pct + hypot(last["soc_high_pct"] - last["soc_pct"], either_pct, tally.uncounted_pct)
        high_pct += away_pct + fastest * tally.blind_s
        soc_pct = counted_pct + went_on_pct
        low_pct = soc_pct - hypot(below_pct, either_pct, short_pct, tally.unsure_pct + tally.heater_pct)
        # Power may go on flowing to a full battery.
        top_pct = max(self.full_pct, last["soc_pct"])
        full_pct, seen_pct = top_pct - max(FULL_WITHIN_PCT, below_pct), self.model.coverage.soc_pct[1]
        low_pct = min(low_pct, max(min(full_pct, seen_pct) if seen_pct > FULL_PCT else full_pct, last["soc_low_pct"]))
        high_pct = min(high_pct, max(top_pct + FULL_WITHIN_PCT, last["soc_high_pct"]), 100.0)
        return Projection(min(max(soc_pct, 0.0), top_pct), max(low_pct, 0.0), max(high_pct, 0.0))

    def _under_way(self, tally: Tally) -> tuple[float, float]:
        """How far the charge or the drive of the last sample has likely gone on, and how far below that it may be."""
        anchor, doing = self.anchor, self.anchor.payload["activity"]
        left_pct = DRIVEN_OFF_C * PCT_PER_C_SECOND * tally.away_s * tally.arrived
        if doing == "charging" and not tally.arrived:
            went_on_pct = max(anchor.current_c, 0.0) * PCT_PER_C_SECOND * tally.away_s
            return went_on_pct, went_on_pct
        if doing != "driving":
            return 0.0, left_pct
        span_pct = (tally.driven_s if tally.arrived else tally.away_s) * PCT_PER_C_SECOND
        if tally.arrived and abs(anchor.current_c) < -DRIVING_C:
            return 0.0, STANDING_C * span_pct + left_pct
        used_pct = min(max(-anchor.drive_c, 0.0) * span_pct, DRIVE_ON_PCT)
        return -used_pct, max(UNSEEN_DRIVE_C, -FASTER_DRIVE * anchor.drive_c) * span_pct - used_pct + left_pct
