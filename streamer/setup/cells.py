"""How many cells in series a pack's voltage allows."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor

from streamer.estimation.model.circuit import value_at
from streamer.estimation.model.model import Battery
from streamer.records.reading import Reading
from streamer.setup.heard import with_voltage

# A car's own SOC may be on the dashboard's scale, and its cells may lie this far off the model's curve.
SOC_DOUBT_PCT, CURVE_DOUBT_V = 15.0, 0.1
# What a load of 1 C may add to a cold cell, or take from it.
LOAD_V_PER_C = 0.25
# An LFP cell at the end of its charge stands this far above the top of its curve.
FULL_V = 0.3
# Below this share of the usual voltage, the contactors were still closing.
SETTLED_SHARE = 0.75


@dataclass(frozen=True, slots=True)
class Counts:
    voltage_v: float
    possible: range
    """At any SOC."""
    likely: range
    """At the car's own SOC, if it tells that."""


def cell_counts(readings: Sequence[Reading], model: Battery) -> Counts | None:
    """Judged at the lightest load. The model's own number of cells plays no part."""
    if not (live := with_voltage(readings)):
        return None
    usual_v = sorted(each.sample.voltage_v for each in live)[len(live) // 2]
    settled = (each for each in live if SETTLED_SHARE < each.sample.voltage_v / usual_v < 1 / SETTLED_SHARE)
    calmest = min(settled, key=lambda each: (each.reference_soc_pct is None, abs(each.sample.current_a)))
    voltage_v, soc_pct = calmest.sample.voltage_v, calmest.reference_soc_pct
    # Either way, since the sign is not yet known.
    slack_v = CURVE_DOUBT_V + LOAD_V_PER_C * min(abs(calmest.sample.current_a) / model.capacity_ah, 2.0)

    def between(low_pct: float, high_pct: float) -> range:
        low_v, high_v = (value_at(model.circuit.ocv_v, min(max(pct, 0.0), 100.0)) for pct in (low_pct, high_pct))
        high_v += FULL_V if high_pct >= 100 and getattr(model, "flat", False) else 0.0
        return range(ceil(voltage_v / (high_v + slack_v)), floor(voltage_v / max(low_v - slack_v, low_v / 2)) + 1)

    possible = between(0.0, 100.0)
    likely = possible if soc_pct is None else between(soc_pct - SOC_DOUBT_PCT, soc_pct + SOC_DOUBT_PCT)
    return Counts(voltage_v, possible, likely or possible)


def span(counts: range) -> str:
    return f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0]) if counts else "no whole number"
